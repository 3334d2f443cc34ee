"""Galerkin projection of a system with memory, part by part.

Shifted solves share no Krylov space here. So a basis grows by the residuals of the whole along the
Bromwich line, each solved with a factorization nearby. For a pencil, that is its Krylov space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, cycle, islice
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse, as_sparse, to_dense
from bromwich.errors import AccuracyError
from bromwich.guarantee.spectrum import RIGID_ROUNDINGS
from bromwich.linalg.definiteness import hermitian_and_skew
from bromwich.linalg.gauge import Gauge, output_gains
from bromwich.linalg.memory import (
    Factor,
    collected,
    factors_of,
    memory_terms,
    operator_of,
    split_delays,
)
from bromwich.linalg.operator import Operator
from bromwich.linalg.pencil import Breakdown, Pencil
from bromwich.linalg.scaling import balanced
from bromwich.linalg.shifts import Tally
from bromwich.models.blocks import as_slice, entries_where, placed, submatrix
from bromwich.models.facts import Fact
from bromwich.models.forms import parts_of, state_count, structure_of, without_memory, without_ratio
from bromwich.models.structure import normal_modes
from bromwich.models.system import System
from bromwich.parallel import batches
from bromwich.reduction.basis import Basis

# All of these only tune speed, and limit the work.
SMALL_PART, LARGEST_SMALL = 60, 400  # unknowns
_FEW_COLUMNS, MOST_PORTS, _CHUNK_ENTRIES = 40, 100, 2_000_000
_HEIGHTS, _FADING, _SHARE = np.geomspace(0.1, 1e5, 13), 2.0, 0.05  # of residuals, round a shift
_CLOSE = 0.3  # that share, for the residuals at given points

Solve = Callable[[Array], Array]  # on rows
Shift = tuple[complex, float]  # and how far off its residuals are taken


@dataclass(frozen=True)
class Modulus:
    """``|z|^power``. Modal damping is no sparse matrix. While a basis grows, the Rayleigh damping
    ``ratio (|z| M + K / |z|)`` stands in for it, which is the same for the modes that resonate."""

    power: int

    def __call__(self, z: Any) -> Any:
        return np.abs(z) ** float(self.power)


OF_MASS, OF_STIFFNESS = Factor(1, Modulus(1)), Factor(1, Modulus(-1))


class Equations:
    """``T(z) q``, where the state is ``lifts[0] q + lifts[1] q'``: a structure's velocities are
    gone, and so are all `rows` but these. Each part has its unknowns."""

    def __init__(self, system: System) -> None:
        n, first, modal = state_count(system), 0, []
        self.parts, self.rows, is_kept = list[Array](), np.ones(n, bool), np.ones(n, bool)
        for part in parts_of(without_memory(system)):
            half = state_count(part) // 2 if structure_of(part) else 0
            self.rows[first : first + half] = is_kept[first + half : first + 2 * half] = False
            self.parts.append(is_kept[:first].sum() + np.arange(state_count(part) - half))
            first += state_count(part)
            if (structure := structure_of(part)) and structure.ratio:
                modal.append((structure, self.parts[-1][0]))
        self.size, self.lifts = int(is_kept.sum()), [sp.eye_array(n, format="csc")[:, is_kept]]
        if bare := structure_of(without_memory(system)):  # whose first-order form would be dear
            terms = [(Factor(1), bare.D), (Factor(2), bare.M), (Factor(), bare.K)]
            whole = memory_terms(system)
        else:
            stated = operator_of(without_ratio(system))
            terms, whole = [], [*zip(factors_of(stated), stated.matrices, strict=True)]
        if len(velocities := np.flatnonzero(~is_kept)):
            places = velocities, np.flatnonzero(~self.rows[is_kept])
            self.lifts.append(sp.csc_array((np.ones(len(velocities)), places), self.lifts[0].shape))
            whole = [
                (Factor(f.power + k, f.kernel), _lifted(M, np.flatnonzero(self.rows), lift))
                for f, M in whole
                for k, lift in enumerate(self.lifts)
            ]
        whole += [
            (f, placed(structure.ratio * M, start, start, self.size))
            for structure, start in modal
            for f, M in ((OF_MASS, structure.M), (OF_STIFFNESS, structure.K))
        ]
        self.T = Operator(tuple(t for t in collected(terms + whole).terms if t.matrix.nnz))

    def large_parts(self) -> list[Array]:
        """Without the unknowns that delays read, if those are few. With them go a few multipliers
        and what they constrain, whose impulses a basis would spread over all its vectors."""
        if self.size <= SMALL_PART:
            return []
        late = split_delays(self.T)[1].matrices
        whole: Any = sum(abs(M) for M in self.T.matrices)
        is_read = sum((np.diff(M.indptr) for M in late), np.zeros(self.size)) > 0
        is_free = whole.diagonal() == 0
        is_kept = is_read | is_free | (whole.T @ is_free > 0)
        parts = []
        for own in self.parts:
            few = (X for X in (is_kept[own], is_read[own]) if X.sum() <= _FEW_COLUMNS)
            parts.append(own[~next(few, np.zeros(len(own), bool))] if is_read[own].any() else own)
        return [own for own in parts if len(own) > SMALL_PART]

    def within(self, own: Array) -> Operator:
        matrices = self.T.matrices
        return (
            self.T.with_matrices([submatrix(M, own, own) for M in matrices])
            if len(own) < self.size
            else self.T
        )


equations_of = Fact(Equations)


def _lifted(matrix: Sparse, rows: Array, lift: Sparse) -> Sparse:
    """``matrix[rows] @ lift``, where no column of the lift has more than a one."""
    part = submatrix(matrix, rows, lift.indices)
    return part if lift.nnz == lift.shape[1] else part @ lift[lift.indices]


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


class Projection:
    """Of equations under some loads, with a `Block` for each of some parts. The `kept` unknowns
    come first in the small model. Each part gets so many random loads besides.

    The matrices `between` hold all entries outside the parts. The blocks had the `earlier` sizes
    before they were last extended.
    """

    def __init__(
        self, equations: Equations, loads: Array, parts: list[tuple[Array, int]], *how: Any
    ) -> None:
        self.T, self.blocks, n = equations.T, list[Block](), equations.size
        self.between, draw = self.T.matrices, np.random.default_rng(0).standard_normal
        self.kept = np.setdiff1d(np.arange(n), np.concatenate([[], *(own for own, _ in parts)]))
        self.earlier, self.has_all_ports = [0] * len(parts), True
        for own, randoms in parts:
            is_out = ~np.isin(np.arange(n), own)
            self.between = [
                entries_where(M, is_out[M.indices] | is_out.repeat(np.diff(M.indptr)))
                for M in self.between
            ]
            others: Sparse = sp.hstack([M[own] for M in self.between], "csc")
            others = others[:, np.flatnonzero(abs(others).sum(axis=0))]
            if others.shape[1] > MOST_PORTS:
                others, self.has_all_ports = others @ draw((others.shape[1], MOST_PORTS)), False
            # A random state's own load breaks no constraint.
            T, states = equations.within(own), draw((len(own), randoms))
            moving = (M @ states / abs(M).max() for M, f, _ in T.terms if f != Factor() and M.nnz)
            columns = np.c_[loads[own], to_dense(others), sum(moving, 0 * states)]
            self.blocks.append(Block(T, own, columns, *how))

    @cached_property
    def reads(self) -> list[Array]:
        """For each block, rows that span what is read of it. Of many, only the first."""
        reads = []
        for block in self.blocks:
            rows = sp.vstack([M[:, block.own] for M in self.between], "csr")
            rows = rows[np.flatnonzero(abs(rows).sum(axis=1))]
            self.has_all_ports &= rows.shape[0] <= MOST_PORTS
            reads.append(block.spanning(rows[:MOST_PORTS].toarray()))
        return reads

    def seek_outputs(self, block: Block, outputs: Sparse) -> None:
        """A light part may ring where it is read, though it holds next to none of the energy that
        the loads bring. By reciprocity, it stands out under a force along what reads it."""
        rows = sp.vstack([sp.csr_array(M[:, block.own]) for M in (outputs, *self.between)])
        draws = np.random.default_rng(0).standard_normal(rows.shape[0])
        force = rows.T.conj() @ (draws / np.where((gains := output_gains(rows)) > 0, gains, 1))
        is_constraint = sum(np.abs(M.diagonal()) for M in block.T.matrices) == 0
        block.seek(np.where(is_constraint, 0, force)[None])

    @property
    def sizes(self) -> list[int]:
        return [block.basis.size for block in self.blocks]

    @property
    def steps(self) -> int:
        return sum(self.sizes)

    @property
    def is_complete(self) -> bool:
        return all(block.is_complete for block in self.blocks)

    def extend(self, steps: int, shifts: Sequence[Shift]) -> None:
        """Each block in proportion, round these shifts too."""
        if steps <= self.steps:
            return
        self.earlier, growth = self.sizes, steps / max(self.steps, 1)
        for block, size in zip(self.blocks, self.earlier, strict=True):
            for shift in shifts if not block.is_complete else ():
                block.add_shift(*shift)
            block.extend(int(np.ceil(growth * max(size, 1))))

    def spread(self, each: Sequence[Array]) -> Array:
        """A row for each kept unknown, and then those of each block, on all unknowns."""
        first, n = len(self.kept), self.between[0].shape[0]
        rows = np.zeros((first + sum(map(len, each)), n), np.result_type(float, *each))
        rows[np.arange(first), self.kept] = 1
        for block, own in zip(self.blocks, each, strict=True):
            rows[first : (first := first + len(own)), as_slice(block.own)] = own
        return rows

    def coupling(self, left: Array, right: Array) -> list[Array]:
        """``left^H M right`` for each of the matrices between the parts, from rows."""
        places = ((np.unique(M.indices), np.flatnonzero(np.diff(M.indptr))) for M in self.between)
        return [
            left[:, driven].conj() @ (submatrix(M, driven, read) @ right[:, read].T)
            for M, (driven, read) in zip(self.between, places, strict=True)
        ]

    def small(self, sizes: Sequence[int], is_twin: bool = False) -> tuple[Operator, Array]:
        """On so many vectors of each block, and the rows of that basis. A twin's matrices are off
        by the rounding of long sums."""
        bases = [block.basis.vectors[:size] for block, size in zip(self.blocks, sizes, strict=True)]
        rows, draw = self.spread(bases), np.random.default_rng(1).standard_normal
        if not self.blocks:
            return _modally_damped(self.T, [M.toarray() for M in self.between], rows), rows
        matrices = self.coupling(rows, rows)
        for j, between in enumerate(matrices):
            owns = [np.zeros((len(self.kept),) * 2)]
            for block, V in zip(self.blocks, bases, strict=True):
                owns.append(block.small[j, : len(V), : len(V)])
                if is_twin:
                    diagonal, noise = np.abs(block.T.matrices[j].diagonal()), draw(owns[-1].shape)
                    gross = (np.square(np.square(np.abs(V))) @ diagonal**2) ** 0.25
                    owns[-1] = owns[-1] + EPS * np.outer(gross, gross) * (noise + noise.T)
            matrices[j] = between + scipy.linalg.block_diag(*owns)
        return _modally_damped(self.T, matrices, rows), rows


def _modally_damped(T: Operator, small: Sequence[Array], rows: Array) -> Operator:
    """T on a basis, with the ratio in each of its own modes in place of what stood in for that."""
    matrices, whole = (dict(zip(factors_of(T), X, strict=True)) for X in (small, T.matrices))
    M, K = (matrices.pop(f, 0 * small[0]) for f in (OF_MASS, OF_STIFFNESS))
    if not (M.any() and K.any()):
        return collected(matrices.items())
    masses, springs = whole[OF_MASS].real, whole[OF_STIFFNESS].real
    G = springs[:, (masses.diagonal() == 0) & (springs.diagonal() == 0)]
    if G.nnz or np.iscomplexobj(rows):
        W = _motions(rows, masses, springs, G[:, np.diff(G.indptr) > 0])
        M, K, inertia = (
            X @ (Y @ W.T) for X, Y in ((W, masses), (W, springs), (rows.conj(), masses))
        )
    else:
        own = M.any(axis=0) | K.any(axis=0)
        W, M, K, inertia = rows[own], M[own][:, own].real, K[own][:, own].real, M[:, own]
    # Rounding in these sums is all the stiffness of a rigid mode, and may be negative.
    gross, has_mass = W**2 @ springs.diagonal(), M.diagonal() > 0
    lift = np.sqrt(EPS) * np.median(gross[has_mass] / M.diagonal()[has_mass])
    shapes = normal_modes(M, K + lift * M)[1]
    squares, forces = np.sum(shapes * (K @ shapes), axis=0), inertia @ shapes
    squares[squares <= RIGID_ROUNDINGS * EPS * (gross @ shapes**2)] = 0
    damping = (np.sqrt(squares) * forces) @ forces.T.conj()
    return collected([*matrices.items(), (Factor(1), damping + damping.T.conj())])


def _motions(rows: Array, M: Sparse, K: Sparse, G: Sparse) -> Array:
    """A real basis of what the rows hold of the motions with ``G^T q = 0``. A basis drifts off its
    constraints, and its own modes would then be those of another structure."""
    sizes = np.sqrt(sum(X.diagonal() / X.diagonal().max() for X in (M, K)))
    rows = np.r_[rows.real, rows.imag] if np.iscomplexobj(rows) else rows
    rows = rows[np.abs(rows) @ sizes > 0] * (sizes > 0)
    rows /= np.linalg.norm(rows * sizes, axis=1, keepdims=True)
    if G.nnz:
        rows -= (solver_of(as_sparse("K", G.T @ G), Tally(), "auto")(rows @ G)) @ G.T
    basis = Basis(len(sizes), float, lambda rows: rows * sizes**2)
    basis.absorb(rows, 1e-12)
    return basis.vectors


def chunks(z: Array, size: int) -> list[Array]:
    """Of points, at each of which a dense matrix of that size is needed."""
    return batches(z, 1 + _CHUNK_ENTRIES // max(size, 1) ** 2)
