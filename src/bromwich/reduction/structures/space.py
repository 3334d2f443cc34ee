"""A rational Krylov space in the energy inner product, which also holds its own residuals.

The vectors W are orthonormal in S. They span ``S^{-1} A v`` for every matrix A of the model and
every vector v of the basis, which is the part ``Q W`` of them. Of each force f they either span
``S^{-1} f`` too, or the norm of what they leave of it is known.
So the residual of any solution in the basis has an exact norm, without a long vector. With a single
matrix this is the shift-and-invert Lanczos method with full reorthogonalization (A. Ruhe, in
Templates for the Solution of Algebraic Eigenvalue Problems), in a band if there are several forces.
With more matrices, each step adds a preconditioned residual, as Davidson's method does.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import compress, cycle, groupby, islice
from typing import NamedTuple

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.guarantee.projection import CLEAR_LEFTOVER
from bromwich.linalg.arnoldi import stable_norm
from bromwich.linalg.shifts import Tally
from bromwich.loads.data import ratio_of
from bromwich.parallel import allowed_threads, batches
from bromwich.reduction.basis import Basis
from bromwich.reduction.structures.energy import Energy
from bromwich.reduction.structures.orthonormal import Orthonormal

# All of these only tune speed.
_REFINED = 0.1  # of the goal: the error above which a solve is refined
_NEW_DIRECTION = 1e-7  # a direction with less than this outside the basis is dropped
_UNREACHED, _TOGETHER, _SOLVED = 0.3, 3, 16
# A basis for so many unknowns may have to become complete, which rids its bound of rounding. Then W
# holds all forces, since only through the random ones does it come to modes that no load reaches.
_COMPLETABLE = 1000
_NO_SHARE = EPS**1.5  # of a vector of W in one of the basis, which is far below its rounding


class Wish(NamedTuple):
    """For a better response at z to a port's force, of the model or of its transpose."""

    port: int
    z: complex
    adjoint: bool = False
    plant: int = 0


class Space:
    """For a relative error of `goal`. It has `steps` basis vectors, in the `span` W."""

    def __init__(self, energy: Energy, goal: float, tally: Tally) -> None:
        self.energy, self._tally = energy, tally
        self.span = Orthonormal(energy, _REFINED * goal, tally)
        self.steps, self.goal = 0, goal
        self._kept = Basis(energy.model.n)  # only as a store: the forces are not orthogonal
        self._alike: dict[int, list[int]] = {}
        self._held: set[int] = set()  # the forces whose solutions are in W
        self._compliances: dict[int, tuple[float, float]] = {}  # of the others, with their errors
        self._basis, self._loads = np.zeros((2, 0, 0))
        self._images, self._projected = np.zeros((2, len(energy.terms), 0, 0))
        self._acted_on = [np.flatnonzero(np.diff(term.matrix.indptr)) for term in energy.terms]
        self._heads: list[Array] = []  # where the Krylov sequences have got to
        self._started: set[int] = set()
        self._answered: set[int] = set()
        self._inertias: dict[int, float] = {}

    @property
    def size(self) -> int:
        return self.span.size

    @property
    def forces(self) -> Array:
        return self._kept.vectors

    @property
    def basis(self) -> Array:
        """Q"""
        return self._basis[: self.steps, : self.size]

    @property
    def loads(self) -> Array:
        """``W f``, with a row for each force."""
        (count, size), forces, vectors = self._loads.shape, self.forces, self.span.vectors
        if size < len(vectors):
            self._loads = np.hstack([self._loads, forces[:count] @ vectors[size:].T])
        if count < len(forces):
            self._loads = np.vstack([self._loads, forces[count:] @ vectors.T])
        return self._loads

    @property
    def images(self) -> Array:
        """``W A v``, for each matrix and each basis vector."""
        return self._images[:, : self.steps, : self.size]

    @property
    def projected(self) -> Array:
        """``V^T A V``, for each matrix."""
        return self._projected[:, : self.steps, : self.steps]

    def inertia(self, port: int) -> float:
        """That of a port's force, as `Mass.inertia` has it."""
        if port not in self._inertias:
            self._inertias[port] = self.energy.model.mass.inertia(self.forces[port])
        return self._inertias[port]

    def add_force(self, force: Array) -> tuple[int, float]:
        """The number of its port, and the factor by which it exceeds the one kept."""
        rows = np.flatnonzero(force)
        alike = self._alike.setdefault(hash(rows.tobytes()), [])
        for port in alike:
            if (ratio := ratio_of(self.forces[port], force, rows)) is not None:
                return port, ratio
        size = 2.0 ** round(np.log2(stable_norm(force)))
        alike.append(len(self.forces))
        self._kept.append(force[None] / size)
        return alike[-1], size

    def deflections(self, ports: Sequence[int]) -> Array:
        """``S^{-1} f`` for some forces, without refinement."""
        forces = self.forces[ports]
        solutions = self.energy.solve_rows(forces)
        self._tally.add(solves=len(ports))
        for port, force, x in zip(ports, forces, solutions, strict=True):
            self._compliances[port] = x @ force, EPS * (x @ (self.energy.diagonal * x))
        return solutions

    def leftovers(self) -> Array:
        """The norm of each force's part outside W.

        That is a difference of squares. A force joins W where rounding could be much of it, and
        otherwise costs one solve and lengthens no pass.
        """
        others = [port for port in range(len(self.forces)) if port not in self._held]
        for some in batches([port for port in others if port not in self._compliances], _SOLVED):
            self.deflections(some)
        whole, errors = np.reshape([self._compliances[port] for port in others], (-1, 2)).T
        squares = whole - np.sum(self.loads[others] ** 2, axis=1)
        is_clear = squares > CLEAR_LEFTOVER * (errors + self.span.defect * whole)
        if not is_clear.all():
            self._hold(list(compress(others, ~is_clear)))
            return self.leftovers()
        norms = np.zeros(len(self.forces))
        norms[others] = np.sqrt(squares)
        return norms

    def add_state(self, x: Array) -> None:
        """Makes a vector part of the basis."""
        self._continue([self._adopt(x / stable_norm(x))], least=self.size * EPS)

    def extend(self, steps: int, wishes: Sequence[Wish]) -> None:
        """Up to so many vectors in all, for the wishes in turn."""
        self._hold([wish.port for wish in wishes])
        if len(self.energy.terms) > 1:
            turns = [*islice(cycle(wishes), max(steps - self.steps, 0))]
            for some in batches(turns, min(len(set(wishes)), _TOGETHER)):
                if self.steps < steps:
                    self._correct(self._directions(some))
            return
        # Each Krylov sequence adds one direction to the residual, the same at every z. None can be
        # left behind, since the others keep running into it.
        if fresh := [w for w in wishes if w.z == wishes[-1].z and w.port not in self._started]:
            self._start_sequences(fresh)
        while self._heads and self.steps < steps:
            heads, self._heads = (
                self._heads[: steps - self.steps],
                self._heads[steps - self.steps :],
            )
            self._continue(heads)

    def _hold(self, ports: Sequence[int]) -> None:
        """Together, their solutions cost about as much as one."""
        if self.energy.model.n <= _COMPLETABLE:
            ports = range(len(self.forces))
        if new := [port for port in dict.fromkeys(ports) if port not in self._held]:
            self._absorb(self.forces[new])
            self._held.update(new)

    def _continue(self, directions: Sequence[Array], least: float = _NEW_DIRECTION) -> None:
        """Takes some directions, and goes on with a sequence from each."""
        first = self.steps
        self._take(directions, least)
        self._heads.extend(self.images[0, first:].copy())

    def _start_sequences(self, wishes: Sequence[Wish]) -> None:
        """From the part of each residual that the sequences so far do not reach, if it is large."""
        heads = np.reshape([*map(self._beyond_basis, self._heads)], (-1, self.size))
        reached = np.linalg.qr(heads.T)[0].T
        for wish, direction in zip(wishes, self._directions(wishes), strict=True):
            rest = direction - (reached @ direction) @ reached
            if (length := stable_norm(rest)) > _UNREACHED:
                reached = np.vstack([reached, rest / length])
                self._heads.append(rest)
                self._started.add(wish.port)

    def _correct(self, directions: Array) -> None:
        """Adds the directions of some residuals, preconditioned by ``Z(shift)``."""
        energy, parts = self.energy, []
        for direction in directions if energy.model.order == 1 else ():
            self._tally.add(solves=1)
            x = energy.towards_solution(direction @ self.span.vectors[: len(direction)])
            parts += [self._adopt(x * field) for field in energy.model.fields if x[field].any()]
        if not self._take(parts):
            self._take(directions)

    def _beyond_basis(self, direction: Array) -> Array:
        rest, basis = np.zeros(self.size), self.basis
        rest[: len(direction)] = direction
        for _ in range(2):
            rest -= (basis @ rest) @ basis
        return rest

    def _directions(self, wishes: Sequence[Wish]) -> Array:
        """For each, the major axis of the ellipse that its residual runs through, of length one."""
        operator = self.energy.operator.with_matrices([np.eye(self.steps), *self.projected])
        basis, residuals = self.basis, []
        for (z, adjoint), alike in groupby(wishes, lambda wish: (complex(wish.z), wish.adjoint)):
            loads = self.loads[[wish.port for wish in alike]]
            parts = np.array([loads, 0 * loads])
            with suppress(np.linalg.LinAlgError):
                solutions = np.linalg.solve(operator.at(z, adjoint), basis @ loads.T).T
                for factor, images in zip(
                    operator.weights(z, adjoint)[1:], self.images, strict=True
                ):
                    parts -= np.array([(part := factor * solutions).real, part.imag]) @ images
            residuals.append((parts - (parts @ basis.T) @ basis).swapaxes(0, 1))
        _, sizes, axes = np.linalg.svd(np.nan_to_num(np.concatenate(residuals)), False)
        return axes[:, 0] * (sizes[:, :1] > 0)

    def _take(self, directions: Iterable[Array], least: float = _NEW_DIRECTION) -> int:
        """Moves directions in W into the basis, and their images into W. Counts the new ones."""
        first = self.steps
        for direction in directions:
            q = self._beyond_basis(direction)
            if self.steps < self.size and q @ q > least**2 * (direction @ direction):
                self._basis[self.steps, : self.size] = q / np.sqrt(q @ q)
                self.steps += 1
        if self.steps == first:
            return 0
        new = slice(first, self.steps)
        # While all that W holds has a sequence, a new vector is made of its latest few.
        mixtures = self._basis[new, : self.size]
        start = np.argmax(np.abs(mixtures).max(axis=0) > _NO_SHARE)
        vectors = _core.mixed(mixtures[:, start:], self.span.vectors[start:], allowed_threads())
        for j, term in enumerate(self.energy.terms):
            images = self._image(j, np.array([term.matrix @ v for v in vectors]))
            self._images[j, new, : self.size] = images
            sign, columns = -1 if term.is_skew else 1, self.basis @ images.T
            columns[new] = (columns[new] + sign * columns[new].T) / 2
            self._projected[j, new, : self.steps] = sign * columns.T
            self._projected[j, : self.steps, new] = columns
        return len(vectors)

    def _image(self, term: int, forces: Array) -> Array:
        """Dashpots act on few unknowns. Once W answers to each of those, their forces add
        nothing."""
        rows, n = self._acted_on[term], forces.shape[1]
        if len(rows) > 2 * self.steps or 4 * len(rows) > n:
            return self._absorb(forces)
        if term not in self._answered:
            self._answered.add(term)
            self._absorb(1.0 * (np.arange(n) == rows[:, None]))
        return forces[:, rows] @ self.span.vectors[:, rows].T

    def _absorb(self, forces: Array) -> Array:
        return self._with_room(self.span.absorb(forces))

    def _adopt(self, x: Array) -> Array:
        return self._with_room(self.span.adopt(x))

    def _with_room(self, coordinates: Array) -> Array:
        """Passes coordinates on, once any new vector has its place in the small arrays."""
        if self.size > (room := len(self._basis)):
            more = max(room // 2, 48, self.size - room)
            self._basis = np.pad(self._basis, (0, more))
            self._images, self._projected = (
                np.pad(x, [(0, 0), (0, more), (0, more)]) for x in (self._images, self._projected)
            )
        return coordinates
