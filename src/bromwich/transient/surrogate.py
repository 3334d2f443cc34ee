"""A small stand-in for the transform of a solution: one Krylov space for each load."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.contours.roaming import ProjectedPencil
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.shifted_systems import ShiftedSystems
from bromwich.linalg.shifts import ShiftInvert
from bromwich.transient.forcing import Load
from bromwich.transient.sums import View
from bromwich.transient.windows import lag_range

_FIRST_STEPS = 16
_MOST_STEPS = 120


@dataclass(frozen=True)
class Quadrature:
    """A rule's sum on the stand-in, with one row or entry for each time.

    The `states` are sketches. `residual` estimates how far the full system's sum lies from them,
    and `gross` is the sum of the terms' norms.
    """

    states: Array
    residual: Array
    rounding: Array
    gross: Array


class Surrogate:
    """The integrand anywhere in the plane, at no cost of order n."""

    def __init__(self, inverse: ShiftInvert, view: View, loads: Sequence[Load], times: int) -> None:
        self._shift, self._view, self._loads, self._times = inverse.shift, view, loads, times
        self._longest = lag_range(loads)[1]
        self.noise = 2 * EPS + 3 * inverse.noise  # the relative error of a term
        self._spaces = [
            ShiftedSystems.by_inverse(inverse, load.vector, _MOST_STEPS, 1e-10, False)
            for load in loads
        ]
        self._sketches: list[Array] = [np.empty((0, view.sketch_width))] * len(loads)
        self._extend(_FIRST_STEPS)

    def pencils(self) -> list[ProjectedPencil]:
        return [ProjectedPencil(s.process.projection().T, self._shift) for s in self._spaces]

    def sizes(self, z: Array) -> Array:
        """A bound on ``|exp(z t) xhat(z)|`` for each point and time."""
        z = z.astype(complex)
        sizes = np.zeros((len(z), self._times))
        for load, space, sketches in zip(self._loads, self._spaces, self._sketches, strict=True):
            coordinates = space.coordinates(z, space.process.steps)
            norms = row_norms(coordinates @ sketches[:-1])
            sizes += norms[:, None] * np.abs(load.at(z, self._times)[0])
        return sizes

    def converge(
        self, nodes: Array, weights: Array, allowed: Callable[[Array], Array]
    ) -> Quadrature:
        """The rule's sum, on spaces enlarged until its residual is `allowed` for its norms."""
        factors = [load.at(nodes, self._times)[0] * weights[:, None] for load in self._loads]
        while True:
            result = self._sum(nodes, factors)
            goal = np.maximum(allowed(row_norms(result.states)), EPS * result.gross)
            processes = [space.process for space in self._spaces]
            if (result.residual <= goal).all() or all(p.exhausted for p in processes):
                return result
            self._extend(int(1.25 * max(p.steps for p in processes)))

    def _sum(self, nodes: Array, factors: Sequence[Array]) -> Quadrature:
        states = np.zeros((self._times, self._view.sketch_width), self._view.dtype)
        residual, scatter, gross = np.zeros((3, self._times))
        for factor, space, sketches in zip(factors, self._spaces, self._sketches, strict=True):
            coordinates = space.coordinates(nodes, space.process.steps)
            lengths = row_norms(sketches)
            states += self._view.combine(coordinates.T @ factor, sketches[:-1])
            terms = row_norms(coordinates * lengths[:-1]) * np.abs(factor.T)
            gross += terms.sum(axis=1)
            # The errors of the solves and of z t differ from node to node: a random walk.
            scatter += row_norms(terms * (self.noise + EPS * np.abs(nodes) * self._longest))
            # The resolvent magnifies the residual at least as much as it does the start.
            gains = np.maximum(row_norms(coordinates) / space.process.start_norm, 1)
            errors = space.residuals(nodes, coordinates) * gains * lengths[-3:].max()
            residual += errors @ np.abs(factor)
        return Quadrature(states, residual, 2 * EPS * gross + scatter, gross)

    def _extend(self, steps: int) -> None:
        for k, space in enumerate(self._spaces):
            space.process.extend(steps)
            new = space.process.basis[len(self._sketches[k]) : space.process.steps + 1]
            self._sketches[k] = np.r_[
                self._sketches[k], self._view.sketch(space.scaling.state(new))
            ]
