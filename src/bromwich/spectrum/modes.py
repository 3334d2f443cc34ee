"""The resolvent as a sum over its poles, for small systems and for many small uncoupled ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bromwich._arguments import Array, Sparse
from bromwich.spectrum.wong import decouple

_LARGEST_BLOCK = 12
_WORST_BLOCK_CONDITION = 1e8


@dataclass(frozen=True)
class Modes:
    """``(zE - A)^{-1} = right diag(1 / (z - rates)) left - fast_right (I - zN)^{-1} fast_left``

    `right` and `left` may be sparse.
    """

    rates: Array
    right: Any
    left: Any
    N: Array
    fast_right: Array
    fast_left: Array
    index: int


def dense_modes(E: Array, A: Array, rows: Array, columns: Array) -> Modes:
    """Computed from the pencil with its rows and columns scaled."""
    form = decouple(rows[:, None] * E * columns, rows[:, None] * A * columns)
    S, T, slow = form.S * rows, columns[:, None] * form.T, len(form.J)
    rates, vectors = np.linalg.eig(form.J)
    right, left = T[:, :slow] @ vectors, np.linalg.solve(vectors, S[:slow])
    return Modes(rates + 0j, right, left, form.N, T[:, slow:], S[slow:], form.index)


def small_blocks(E: Sparse, A: Sparse) -> list[Array] | None:
    """If the system falls into small uncoupled ODEs, their unknowns: one array for each size."""
    if not np.diff(E.indptr).all() or _reaches_far(A, A.shape[0] // 2):
        return None
    labels = connected_components(abs(E) + abs(A), directed=False)[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max() > _LARGEST_BLOCK:
        return None
    order = np.argsort(labels, kind="stable")
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def _reaches_far(A: Sparse, start: int) -> bool:
    """A quick look at one unknown's neighbourhood, which settles most large systems."""
    seen, fresh = {start}, [start]
    while fresh and len(seen) <= _LARGEST_BLOCK:
        j = fresh.pop()
        new = set(A.indices[A.indptr[j] : A.indptr[j + 1]].tolist()) - seen
        seen |= new
        fresh += new
    return len(seen) > _LARGEST_BLOCK


def block_modes(E: Sparse, A: Sparse, blocks: list[Array], rows: Array, columns: Array) -> Modes:
    """As `dense_modes`, block by block. Raises `LinAlgError` unless each block is an ODE."""
    n = A.shape[0]
    rates = np.empty(n, complex)
    entries = []
    for members in blocks:
        down, across = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        masses, forces = (
            np.reshape(M[down.ravel(), across.ravel()], down.shape) * rows[down] * columns[across]
            for M in (E, A)
        )
        inverse = np.linalg.inv(masses)
        if not (np.abs(inverse) @ np.abs(masses)).max() < _WORST_BLOCK_CONDITION:
            raise np.linalg.LinAlgError("a block of E is singular")
        rates[members], vectors = np.linalg.eig(inverse @ forces)
        left = np.linalg.solve(vectors, inverse) * rows[across]
        entries.append([part.ravel() for part in (down, across, vectors * columns[down], left)])
    down, across, *values = map(np.concatenate, zip(*entries, strict=True))
    right, left = (sp.csr_array((data, (down, across)), shape=(n, n)) for data in values)
    return Modes(rates, right, left, np.zeros((0, 0)), np.zeros((n, 0)), np.zeros((0, n)), 0)
