"""Boundary values that are imposed by their row alone."""

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse


def without_boundary_columns(E: Sparse, A: Sparse) -> tuple[Sparse, Sparse] | None:
    """E and A, in which rows with only a diagonal have such columns; None if there is no such
    row."""
    n, masses, diagonal = A.shape[0], E.diagonal(), A.diagonal()
    entries = np.bincount(E.indices, minlength=n) + np.bincount(A.indices, minlength=n)
    alone = entries - (masses != 0) - (diagonal != 0) == 0
    if not alone.any():
        return None
    diagonal = np.where(masses == 0, -np.abs(diagonal), diagonal)  # the sign of 0 = a x is free
    return _cleared(E, alone, masses), _cleared(A, alone, diagonal)


def _cleared(matrix: Sparse, alone: Array, diagonal: Array) -> Sparse:
    """With nothing but the `diagonal` in some columns."""
    columns = np.repeat(np.arange(len(alone)), np.diff(matrix.indptr))
    places = np.flatnonzero(alone[columns])
    values, rows = matrix.data.copy(), matrix.indices[places]
    values[places] = np.where(rows == columns[places], diagonal[rows], 0)
    cleared = sp.csc_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    cleared.eliminate_zeros()
    return cleared
