"""Osborne's balancing: a diagonal similarity that evens each row's sum with its column's.

LAPACK's GEBAL does this for dense matrices. Here all unknowns move at once, by half a step, so that
a sweep is two sparse products. The diagonal counts in both sums, which keeps a triangular matrix
from being scaled without end.
"""

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array
from bromwich.linalg.pencil import Pencil

# All of these only decide where balancing is worthwhile, and how far it is carried.
_LOPSIDED = 16.0
_EVEN = 1.2
_LEAST_GAIN = 4.0
_MOST_SWEEPS = 1000
_MOST_WORK = 1e8


def is_lopsided(pencil: Pencil) -> bool:
    """Whether some differential unknown drives far more than it is driven, or far less."""
    if pencil.is_hermitian:
        return False
    weights = _weights(pencil)
    rows, columns = (pencil.native.magnitude_product([0, 1], weights, t) for t in (False, True))
    least, most = np.minimum(rows, columns), np.maximum(rows, columns)
    return bool(((most > _LOPSIDED * least) & (least * weights > 0)).any())


def balancing_units(pencil: Pencil) -> Array | None:
    """Powers of two d such that ``A d / d[:, None]`` is far smaller than A; None if there are none.

    Entries count relative to the diagonal of E, and algebraic unknowns keep their units.
    """
    n, weights, A = pencil.n, _weights(pencil), pencil.A
    moduli = np.abs(A.data) * weights[A.indices] * np.repeat(weights, np.diff(A.indptr))
    moduli /= moduli.max()  # so that products with the units stay in range
    sizes = sp.csc_array((moduli, A.indices, A.indptr), A.shape)
    transposed, units = sizes.T, np.ones(n)
    for _ in range(min(_MOST_SWEEPS, 30 + int(_MOST_WORK / A.nnz))):
        rows, columns = sizes @ units / units, transposed @ (1 / units) * units
        ratios = np.divide(rows, columns, out=np.ones(n), where=(rows > 0) & (columns > 0))
        if max(ratios.max(), 1 / ratios.min()) < _EVEN:
            break
        units *= np.sqrt(np.sqrt(ratios))
    is_smaller = _LEAST_GAIN * (sizes @ units / units).sum() < moduli.sum()
    if not (is_smaller and 1e-140 < units.min() <= units.max() < 1e140):
        return None
    return np.exp2(np.round(np.log2(units)))


def _weights(pencil: Pencil) -> Array:
    masses = np.abs(pencil.E.diagonal())
    return np.divide(1, np.sqrt(masses), out=np.zeros(pencil.n), where=masses > 0)
