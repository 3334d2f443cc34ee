"""What kind of matrix E is: regular, or singular by its empty rows and columns, or by rounding."""

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Sparse
from bromwich.linalg.iterative import diagonal_inverse
from bromwich.linalg.pencil import (
    Breakdown,
    Combination,
    Factorization,
    IterativeFactorization,
    Pencil,
)
from bromwich.models.system import Fact, System

# A refinement step changes a solve with a singular matrix by about its own size.
_CLEARLY_REGULAR = 1e-3
_WELL_CONDITIONED = 1e-13
# In a mesh of so many unknowns and entries for each, iteration beats a factorization.
_LARGE, _MESH_ENTRIES = 10_000, 5
_SMALLEST_MESH = 500


def iterated_mass(E: Sparse) -> Factorization | None:
    """Of a large mesh's E, if a few conjugate gradients show that it is symmetric and definite."""
    n = E.shape[0]
    if (
        n < _LARGE
        or E.nnz < _MESH_ENTRIES * n
        or E.dtype.kind == "c"
        or not (E.diagonal() > 0).all()
    ):
        return None
    mass = Combination((E,))
    if not mass.is_hermitian or not (inverse := diagonal_inverse(E)).shows_definite():
        return None
    return IterativeFactorization(mass, (1,), inverse)


@Fact
def definite_mass(system: System) -> Factorization | None:
    """The system's `iterated_mass`."""
    return iterated_mass(system.E)


def factorize_mass(E: Sparse) -> Factorization | None:
    """A factorization of E, if it is clearly regular."""
    return iterated_mass(E) or _factors(E)


def _factors(E: Sparse) -> Factorization | None:
    if not np.diff(E.indptr).all():
        return None
    # A pencil finds out whether Cholesky will do, which pays for a mesh.
    is_mesh = E.shape[0] >= _SMALLEST_MESH and E.nnz >= _MESH_ENTRIES * E.shape[0]
    try:
        if is_mesh and (E.diagonal().real > 0).all():
            factorization = Pencil(E, sp.csc_array(E.shape)).factorize(1.0)
        else:
            factorization = Combination((E,)).factorize_sum((1,))
    except Breakdown:
        return None
    quality = factorization.probe_quality
    return factorization if max(quality.first, quality.error) < _CLEARLY_REGULAR else None


@Fact
def mass_inverse(system: System) -> Factorization | None:
    """A factorization of E, if the system is clearly an ODE."""
    return definite_mass(system) or _factors(system.E)


def is_exact(E: Sparse) -> bool:
    """Whether E, without its empty rows and columns, is well-conditioned.

    Only then do exact residuals pay. They solve the pencil as it is stored, which is not the one
    that was meant if E is singular only up to rounding, and they leave the rounding of ``E x``.
    """
    rows, columns = np.unique(E.indices), np.flatnonzero(np.diff(E.indptr))
    if len(rows) != len(columns):
        return False
    if E.nnz == len(rows):
        return True
    factorization = factorize_mass(sp.csc_array(E[:, columns][rows, :]).sorted_indices())
    return factorization is not None and factorization.probe_quality.error < _WELL_CONDITIONED
