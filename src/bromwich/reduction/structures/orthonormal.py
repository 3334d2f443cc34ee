"""Vectors that are orthonormal in the energy, each kept with the force that holds it.

A new force is orthogonalized before it is solved for, so that no product with S is needed, and a
solve's error is relative to what is new in it.
"""

from typing import NamedTuple

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.guarantee.projection import (
    DOT_ROUNDINGS,
    LITTLE_CANCELLED,
    LITTLE_REMOVED,
    SMOOTH_VECTORS,
)
from bromwich.linalg.shifts import Tally
from bromwich.parallel import allowed_threads, batches, checkpoint
from bromwich.reduction.basis import Basis
from bromwich.reduction.structures.energy import Energy

_WIDE_EPS = float(np.finfo(np.longdouble).eps)
_MOST_REFINEMENTS = 4
_RECENT, _WIDEST, _RESERVED = 4, 8, 2**24  # tune speed


class Noise(NamedTuple):
    """How far the projected S is from the identity, and the projected damping from its split.

    Projecting the stored matrices anew, in extended precision, would leave only the `floor`.
    """

    stiffness: float
    damping: float
    floor: float


class Orthonormal:
    """The rows of W, with ``W S W^T = I``. Solves aim at a relative error of `goal`."""

    def __init__(self, energy: Energy, goal: float, tally: Tally) -> None:
        self._energy, self.goal, self._tally = energy, max(goal, EPS), tally
        self.solve_error, self._latest, self._softest = EPS, 0.0, 0.0
        n = energy.model.n
        self._states, self._duals = (Basis(n, capacity=min(n, _RESERVED // n)) for _ in range(2))
        self.cancellations: list[float] = []  # of each vector: diagonal . x^2, where x^T S x is 1
        self.size, self.vectors, self._forces = 0, self._states.vectors, self._duals.vectors
        self._measured: tuple[list[int], Noise] | None = None

    @property
    def defect(self) -> float:
        """About how far ``W S W^T`` is from the identity, at worst."""
        return EPS * (self._softest + self.size) + self.solve_error

    def absorb(self, forces: Array) -> Array:
        """Adds ``S^{-1} force`` for each row, and returns their coordinates ``W force``."""
        first, known = self.size, [self._add(block) for block in batches(forces, _WIDEST)]
        # All are inner products, so that a projected matrix does not inherit the solves' errors.
        older = np.concatenate([each[:, :first] for each in known])
        return np.concatenate([older, forces @ self.vectors[first:].T], axis=1)

    def _add(self, forces: Array) -> Array:
        """The rows share their passes and their solve. One that the others cancel is taken again on
        its own. Returns their coordinates in the span as it was."""
        checkpoint()
        coordinates, block, removed = self._outside(forces)
        first, again = self.size, []
        for force, x, square in zip(block, self._energy.solve_rows(block), removed, strict=True):
            work = self._refine(force, x)
            for _ in range(2 * (first < self.size)):
                self._take_out(force, x, first)
            if not square < LITTLE_REMOVED * (left := x @ force):
                square, left = self._take_out(force, x, 0), x @ force
            if left > max(square / LITTLE_REMOVED, LITTLE_CANCELLED * work) and self.size < len(x):
                self._latest = left
                self._append(x, force, left)
            elif first < self.size:  # or else only rounding is left
                again.append(force)
        for force in again:
            self._add(force[None])
        return coordinates

    def _outside(self, forces: Array) -> tuple[Array, Array, Array]:
        """The coordinates of some forces; what is left of them without the span, unless that is
        negligible; and the squares of what the last pass took out of each."""
        # Most of a Lanczos vector's image lies along the last few, so the first pass is short. The
        # length of what is left is not yet known, and the latest stands in for it.
        recent, little = _RECENT * len(forces), LITTLE_REMOVED * self._latest
        coordinates, block, removed, most = _core.take_outside(
            forces, self.vectors, self._forces, recent, little, allowed_threads()
        )
        # The solves err by more than a force does that could push the softest mode no further.
        squares = np.einsum("ij,ij->i", block, block / self._energy.diagonal)
        is_left = squares * (self._softest or 1.0) > self.solve_error**2 * most
        return coordinates, block[is_left], removed[is_left]

    def _take_out(self, force: Array, x: Array, first: int) -> float:
        """The vectors from the `first` on, in place. Returns the square of what there was."""
        overlaps = self.vectors[first:] @ force
        force -= overlaps @ self._forces[first:]
        x -= overlaps @ self.vectors[first:]
        return float(overlaps @ overlaps)

    def adopt(self, x: Array) -> Array:
        """Adds a vector, and returns its coordinates."""
        coordinates = self.coordinates(x)
        rest = x - coordinates @ self.vectors
        rest -= (self._forces @ rest) @ self.vectors
        force = self._energy.product(rest)
        left = rest @ force
        if self.size < len(x) and left > EPS**2 * self.size * (coordinates @ coordinates):
            self._append(rest, force, left)
        return self.coordinates(x)

    def coordinates(self, x: Array) -> Array:
        """Those of a vector's part in W."""
        first = self._forces @ x
        return first + self._forces @ (x - first @ self.vectors)

    def noise(self, is_measured: bool) -> Noise:
        """Or else the worst case, which also stands where it is within the goal."""
        energy = self._energy
        smoothest = np.argsort(self.cancellations)[-SMOOTH_VECTORS:].tolist()
        worst = EPS * self.cancellations[smoothest[-1]]
        floor = DOT_ROUNDINGS * EPS + 4 * _WIDE_EPS / EPS * worst / np.sqrt(energy.model.n)
        summed = energy.model.summed
        floor += EPS * (self.vectors[:, summed] ** 2 @ energy.diagonal[summed]).max()
        if worst <= self.goal or not is_measured:
            return Noise(worst + floor, worst * energy.base_slope, floor)
        if self._measured is None or self._measured[0] != smoothest:
            smooth = self.vectors[smoothest]
            gram = smooth @ np.array([energy.product(x) for x in smooth]).T
            defect = np.abs(gram - np.eye(len(gram))).max() + floor
            damping = max(map(energy.damping_defect, smooth))
            self._measured = smoothest, Noise(defect, damping, floor)
        noise = self._measured[1]
        return noise._replace(stiffness=noise.stiffness + self.solve_error)

    def _refine(self, force: Array, x: Array) -> float:
        """A solution in place, where it is so smooth that it needs that. Returns its energy."""
        energy, solves = self._energy, 1
        work = abs(x @ force)
        error = EPS * (x @ (energy.diagonal * x)) / work
        while error > self.goal and solves <= _MOST_REFINEMENTS:
            residual = force - energy.product(x)
            correction, solves = energy.solve(residual), solves + 1
            x += correction
            # A step gains the factor by which a plain solve errs.
            change = np.sqrt(abs(correction @ residual) / work)
            error = change * min(error, 1.0)
        self._tally.add(solves=solves)
        self.solve_error = max(self.solve_error, error)
        return float(work)

    def _append(self, x: Array, force: Array, work: float) -> None:
        x = x * (scale := work**-0.5)
        self._states.append(x[None])
        self._duals.append(scale * force[None])
        self.size, self.vectors = self._states.size, self._states.vectors
        self._forces = self._duals.vectors
        self.cancellations.append(float(x @ (self._energy.diagonal * x)))
        self._softest = max(self._softest, self.cancellations[-1])
