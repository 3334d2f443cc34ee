"""The basis for one part of a system with memory.

Shifted solves share no Krylov space here. So a basis grows by the residuals of the whole along the
Bromwich line, each solved with a factorization nearby. For a pencil, that is its Krylov space.
"""

from collections.abc import Callable
from itertools import compress, cycle, islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse, as_sparse
from bromwich.errors import AccuracyError
from bromwich.linalg.definiteness import hermitian_and_skew
from bromwich.linalg.gauge import Gauge
from bromwich.linalg.operator import Operator
from bromwich.linalg.pencil import Breakdown, Pencil
from bromwich.linalg.scaling import balanced
from bromwich.linalg.shifts import Tally
from bromwich.parallel import batches
from bromwich.reduction.basis import Basis

# All of these only tune speed and memory.
_CHUNK_ENTRIES = 2_000_000
_HEIGHTS, _FADING, _SHARE = np.geomspace(0.1, 1e5, 13), 2.0, 0.05  # of residuals, round a shift
_CLOSE = 0.3  # that share, for the residuals at given points

Solve = Callable[[Array], Array]  # on rows
Shift = tuple[complex, float]  # and how far off its residuals are taken


def solver_of(matrix: Sparse, tally: Tally, backend: str, layout: Any = None) -> Solve:
    """Raises `Breakdown` if the matrix is singular."""
    if matrix.dtype.kind != "c" and hermitian_and_skew(matrix)[1] is None:
        matrix = as_sparse("T", (matrix + matrix.T) / 2)
    pencil, scaling = balanced(Pencil(matrix, sp.csc_array(matrix.shape), backend, layout), 1.0)
    lu = pencil.factorize(1.0)
    tally.add(factorizations=1)

    def solve(rows: Array) -> Array:
        tally.add(solves=len(rows))
        forces = scaling.source(rows).T
        states = lu.solve_block(forces) if lu.is_cholesky else lu.solve(forces)
        return scaling.state(states.T.copy())

    return solve


class Block:
    """The basis of some unknowns. It grows in turn round each shift, for each of some constant
    forces. Those that drive it span the `loads`."""

    def __init__(self, T: Operator, own: Array, loads: Array, tally: Tally, backend: str) -> None:
        dtype = np.result_type(loads, *T.matrices, np.real_if_close(T.weights(1.0)))
        self.T, self.own = T, own
        self.how, self._gauge = (tally, backend), Gauge(len(own), True)
        self._units = 1 / np.sqrt(
            sum(abs(M).sum(axis=1) / abs(M).max() for M in T.matrices if M.nnz) + 1e-300
        )
        # In these units a light part keeps its digits beside the heavy ones.
        self.basis = Basis(len(own), dtype, lambda rows: rows / self._units**2)
        self._are_skew = [hermitian_and_skew(M)[1] is not None for M in T.matrices]  # in part
        self.small = np.zeros((len(T.terms), 0, 0), dtype)
        self._sketches = np.zeros((len(T.terms), 0, self._gauge.width), dtype)
        self.shifts: list[tuple[complex, float, Solve]] = []
        self.loads, self.sought = self.spanning(loads.T), self._normalised(loads.T)
        if len(self.sought) > len(self.loads):
            self.sought = self.loads
        self.is_complete = not len(self.loads)

    def seek(self, rows: Array) -> None:
        """Has it hold the responses to these forces too."""
        for row in self._normalised(rows) if len(self.loads) else ():
            if len(self.spanning(more := np.r_[self.sought, [row]])) == len(more):
                self.sought, self.is_complete = more, False

    def spanning(self, rows: Array) -> Array:
        """Orthonormal rows with the same span."""
        spanned = Basis(len(self.own), self.basis.vectors.dtype)
        spanned.absorb(self._normalised(rows), 1e-14)
        return spanned.vectors.copy()

    def is_loaded_by(self, columns: Array) -> bool:
        """Whether they lie in the span of its loads."""
        rows = self._normalised(columns.T)
        return bool(
            np.abs(rows - (rows @ self.loads.T.conj()) @ self.loads).max(initial=0.0) < 1e-12
        )

    def add_shift(self, z: complex, width: float) -> None:
        whole = self.T.combination
        matrix = as_sparse("T", whole.assemble(self.T.weights(z)))
        try:
            solve = solver_of(matrix, *self.how, whole.layout)
        except Breakdown:
            raise AccuracyError(f"a part of the model is singular at z = {z:.6g}") from None
        self.shifts.append((z, width, solve))
        self.absorb(solve(self.sought))

    def absorb(self, rows: Array) -> int:
        """Returns how many directions were new."""
        first = self.basis.size
        self.basis.absorb(self._normalised(rows / self._units) * self._units, 1e-13)
        V, new = self.basis.vectors, self.basis.vectors[first:]
        if count := len(new):
            images = np.empty((len(self.T.terms) + sum(self._are_skew), count, V.shape[1]), V.dtype)
            for j, M in enumerate(
                [*self.T.matrices, *(M.T.conj() for M in compress(self.T.matrices, self._are_skew))]
            ):
                images[j] = (M @ new.T).T
            products = (V @ images.reshape(-1, V.shape[1]).T.conj()).reshape(len(V), -1, count)
            columns = products[:, : len(self.small)].swapaxes(0, 1).conj()
            rows = np.conj(columns)
            rows[self._are_skew] = products[:, len(self.small) :].swapaxes(0, 1)
            self.small = np.pad(self.small, [(0, 0), (0, count), (0, count)])
            self.small[:, first:], self.small[..., first:] = rows.swapaxes(1, 2), columns
            sketches = [self._gauge.read(image * self._units) for image in images[: len(rows)]]
            self._sketches = np.concatenate([self._sketches, sketches], axis=1)
        return count

    def extend(self, size: int, first: int = 0) -> None:
        """Round the shifts from the `first` on. It is complete only if all of them add nothing."""
        idle, shifts = 0, self.shifts[first:]
        for z, width, solve in islice(cycle(shifts), 4 * size):
            if self.is_complete or self.basis.size >= size or idle >= len(shifts):
                return
            heights = (
                width * _HEIGHTS if not z.imag else width * np.outer([1, -1], _HEIGHTS[::2]).ravel()
            )
            line = z.real if z.imag else min(z.real, *(s.real for s, *_ in self.shifts)) / 10
            weights = (1 + np.abs(heights) / width) ** -_FADING
            points = line + 1j * (z.imag + heights)
            residuals = self.residuals(self.sought, points, _SHARE, weights)[1]
            residuals = residuals[: max(size - self.basis.size, len(self.sought))]
            has_grown = len(residuals) and (self.absorb(solve(residuals)) or self.absorb(residuals))
            idle = 0 if has_grown else idle + 1
            self.is_complete = idle >= len(self.shifts) or self.basis.size == len(self.own)

    def correct(self, z: Array) -> int:
        """Adds the residuals at some points. Returns how many directions were new."""
        rows = self.residuals(self.sought, z, _CLOSE)[1]
        return len(rows) and (self.absorb(self._solver_near(z[0])(rows)) or self.absorb(rows))

    def misses(self, z: Array) -> Array:
        """About the relative error at some points, by the factorization nearest to the first. Each
        takes one mixture of the loads, in which their responses weigh alike."""
        V, signs = self.basis.vectors, np.random.default_rng(0).choice([-1, 1], len(self.loads))

        def at(z: Array) -> Array:
            solutions = self.solutions(z, V.conj() @ self.loads.T)
            shares = signs / np.linalg.norm(solutions, axis=1)
            states = np.einsum("kil,kl->ki", solutions, shares) @ V
            errors = self._solver_near(z[0])(self.T.times(z, states.T).T - shares @ self.loads)
            sizes = np.linalg.norm(states, axis=1) / np.sqrt(len(signs))
            return np.linalg.norm(errors, axis=1) / sizes

        length = max(len(V), int(np.sqrt(V.shape[1])))
        return np.concatenate([np.empty(0), *map(at, chunks(z, length))])

    def _solver_near(self, z: complex) -> Solve:
        return min(self.shifts, key=lambda shift: abs(shift[0] - z))[2]

    def solutions(self, z: Array, forces: Array) -> Array:
        """Of the small model, by point, coordinate and force."""
        small = np.tensordot(np.transpose(self.T.weights(z)), self.small, 1)
        small += EPS**2 * np.abs(small).max(axis=(1, 2), keepdims=True) * np.eye(len(forces))
        return np.linalg.solve(small, forces[None])

    def residuals(
        self, loads: Array, z: Array, share: float, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Of each load at some points, as coordinates and rows. What is only rounding is left out,
        and so are directions below a `share` of the strongest. All loads weigh alike, so that none
        is left behind, and by default all points do too."""
        V, count, size = self.basis.vectors, len(loads), self.basis.size
        forces = V.conj() @ loads.T

        def mixtures_at(z: Array) -> Array:
            images = np.einsum("tk,kil->klti", self.T.weights(z), self.solutions(z, forces))
            return np.c_[images.reshape(len(z) * count, -1), np.tile(-np.eye(count), (len(z), 1))]

        mixtures = np.vstack([*map(mixtures_at, chunks(z, size))])
        sketches = np.vstack([*self._sketches, self._gauge.read(loads * self._units)])
        residuals, gross = mixtures @ sketches, np.abs(mixtures) @ np.linalg.norm(sketches, axis=1)
        if not (is_open := (norms := np.linalg.norm(residuals, axis=1)) > 50 * EPS * gross).any():
            return np.zeros((len(z), count, 0)), V[:0]
        sizes = (norms + np.sqrt(EPS) * gross).reshape(len(z), count)
        if weights is not None:
            sizes = (weights[:, None] * sizes).max(axis=0) / weights[:, None]
        scales = 1 / sizes.reshape(-1, 1)[is_open]
        left, sizes, right = np.linalg.svd(self._real_rows(scales * residuals[is_open]), False)
        rank = np.sum(sizes > share * sizes[0])
        mixtures = (left[:, :rank] / sizes[:rank]).T.conj() @ self._real_rows(
            scales * mixtures[is_open]
        )
        states = (mixtures[:, :-count].reshape(-1, size) @ V).reshape(rank, -1, V.shape[1])
        terms = ((M @ states[:, j].T).T for j, M in enumerate(self.T.matrices))
        coordinates = (is_open[:, None] * residuals @ right[:rank].T.conj()).reshape(
            -1, count, rank
        )
        return coordinates, sum(terms, mixtures[:, -count:] @ loads)

    def _real_rows(self, rows: Array) -> Array:
        is_split = np.iscomplexobj(rows) and not np.iscomplexobj(self.basis.vectors)
        return np.r_[rows.real, rows.imag] if is_split else rows

    def _normalised(self, rows: Array) -> Array:
        rows = self._real_rows(rows).astype(self.basis.vectors.dtype)
        rows = rows[np.isfinite(largest := np.abs(rows).max(axis=1)) & (largest > 0)]
        rows /= np.abs(rows).max(axis=1, keepdims=True, initial=0.0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def chunks(z: Array, size: int) -> list[Array]:
    """Of points, at each of which a dense matrix of that size is needed."""
    return batches(z, 1 + _CHUNK_ENTRIES // max(size, 1) ** 2)
