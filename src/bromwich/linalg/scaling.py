"""Row and column scaling of a pencil, for unknowns whose units lie far apart."""

from dataclasses import dataclass
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import Array, Sparse
from bromwich.linalg.pencil import Pencil
from bromwich.parallel import interruptible

# These only decide where scaling is worthwhile: for a column this much lighter than the rows it
# stands in, or for rows this far apart, unless that would spoil a symmetry.
_LIGHT_COLUMN = 1e-4
_WIDE_ROWS = 1e6
_SWEEPS, _MOST_SWEEPS, _SWEEP_WORK = 20, 200, 2e6
_SETTLED = 1.2
_KEPT_SCALINGS = 12
_scalings: "WeakKeyDictionary[Pencil, dict[float, Scaling]]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Scaling:
    """``M^{-1} b = mixer @ (columns * (scaled M)^{-1} (rows * (source_mixer @ b)))``.

    None stands for ones, or for the identity. A mixer has ones on its diagonal.
    """

    rows: Array | None = None
    columns: Array | None = None
    mixer: Sparse | None = None
    source_mixer: Sparse | None = None

    @property
    def changes_states(self) -> bool:
        return self.columns is not None or self.mixer is not None

    @property
    def log_spread(self) -> float:
        """The log of the factor by which the user's units can magnify a mode."""
        units = self.columns
        return 0.0 if units is None else float(np.log(units.max()) - np.log(units.min()))

    def source(self, b: Array) -> Array:
        """Right-hand sides, along the last axis, for the scaled matrix."""
        b = b if self.source_mixer is None else _Mixing(self.source_mixer).apply(b.copy())
        return b if self.rows is None else b * self.rows

    def state(self, x: Array) -> Array:
        """Solutions of the scaled matrix, along the last axis, in the user's units."""
        scaled = x if self.columns is None else x * self.columns
        if self.mixer is None:
            return scaled
        return self._mixing.apply(x.copy() if scaled is x else scaled)

    @cached_property
    def _mixing(self) -> "_Mixing":
        return _Mixing(self.mixer)

    def then(self, outer: "Scaling") -> "Scaling":
        """This scaling, followed by another's change of the state."""
        columns = self.columns if outer.columns is None else outer.columns
        if self.columns is not None and outer.columns is not None:
            columns = self.columns * outer.columns
        return Scaling(self.rows, columns, outer.mixer)

    def adjoint(self) -> "Scaling":
        """The scaling for solves with the adjoint."""
        mixers = (None if M is None else M.T for M in (self.source_mixer, self.mixer))
        return Scaling(self.columns, self.rows, *mixers)

    def apply(self, matrix: Sparse) -> Sparse:
        """The scaled matrix."""
        if self.rows is None or self.columns is None:
            return matrix
        factors = self.rows[matrix.indices] * np.repeat(self.columns, np.diff(matrix.indptr))
        return sp.csc_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)


class _Mixing:
    """The product with a mixer. Most unknowns stay as they are, and are not touched."""

    def __init__(self, mixer: Sparse) -> None:
        entries = sp.coo_array(mixer)
        off = entries.row != entries.col
        self._rows, rows = np.unique(entries.row[off], return_inverse=True)
        self._columns, columns = np.unique(entries.col[off], return_inverse=True)
        shape = len(self._rows), len(self._columns)
        self._block = sp.csr_array((entries.data[off], (rows, columns)), shape)

    def apply(self, vectors: Array) -> Array:
        """In place, with each vector along the last axis."""
        read = vectors[..., self._columns].reshape(-1, len(self._columns))
        shape = *vectors.shape[:-1], len(self._rows)
        vectors[..., self._rows] += (self._block @ read.T).T.reshape(shape)
        return vectors


def balanced(pencil: Pencil, size: float) -> tuple[Pencil, Scaling]:
    """The pencil scaled for ``|z|`` near `size`, or itself where it needs no scaling.

    Sinkhorn's iteration brings the row and column sums of ``size |E| + |A|`` towards one. The
    factors are powers of two, so they round nothing.
    """
    size = size and 4.0 ** np.round(np.log2(size) / 2)  # so that nearby sizes share the work
    kept = _scalings.setdefault(pencil, {})
    if (scaling := kept.get(size)) is None:
        if len(kept) >= _KEPT_SCALINGS:
            kept.clear()
        scaling = kept[size] = _sinkhorn(pencil, size)
    if scaling.rows is None:
        return pencil, scaling
    E, A = scaling.apply(pencil.E), scaling.apply(pencil.A)
    return Pencil(E, A, pencil.requested_backend, pencil.layout), scaling


def _sinkhorn(pencil: Pencil, size: float) -> Scaling:
    def inverse_sums(weights: Array, transpose: bool) -> Array:
        sums = pencil.native.magnitude_product([size, 1], weights, transpose)
        return 1 / np.where(sums > 0, sums, 1.0)

    rows = inverse_sums(np.ones(pencil.n), False)
    columns = inverse_sums(rows, True)
    is_wide = rows.max() > _WIDE_ROWS * rows.min() and not pencil.is_hermitian
    if columns.max() * _LIGHT_COLUMN <= 1 and not is_wide:
        return Scaling()
    entries = pencil.layout.pattern.entries
    sweeps = int(np.clip(_SWEEP_WORK / (entries + 1), _SWEEPS, _MOST_SWEEPS))
    iterate = partial(_core.sinkhorn, pencil.native, [size, 1], columns, sweeps, _SETTLED)
    rows, columns = interruptible(iterate) if entries > _SWEEP_WORK else iterate()
    return Scaling(np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns))))
