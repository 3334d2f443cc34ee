"""Boundary values that are imposed by their row alone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse


def without_boundary_columns(E: Sparse, A: Sparse) -> tuple[Sparse, Sparse] | None:
    """E and A, in which rows with only a diagonal have such columns; None if there is no such
    row."""
    masses, diagonal, alone = E.diagonal(), A.diagonal(), lone_rows((E, A))
    if not alone.any():
        return None
    diagonal = np.where(masses == 0, -np.abs(diagonal), diagonal)  # the sign of 0 = a x is free
    return cleared(E, alone, masses), cleared(A, alone, diagonal)


def lone_rows(matrices: Sequence[Sparse]) -> Array:
    """Which rows have nothing off the diagonal in any of the matrices."""
    n = matrices[0].shape[0]
    counts = [np.bincount(M.indices, minlength=n) - (M.diagonal() != 0) for M in matrices]
    return ~np.any(counts, axis=0)


def cleared(matrix: Sparse, alone: Array, diagonal: Array) -> Sparse:
    """With nothing but the `diagonal` in some columns."""
    columns = np.repeat(np.arange(len(alone)), np.diff(matrix.indptr))
    places = np.flatnonzero(alone[columns])
    values, rows = matrix.data.copy(), matrix.indices[places]
    values[places] = np.where(rows == columns[places], diagonal[rows], 0)
    result = sp.csc_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    result.eliminate_zeros()
    return result
