"""Test points over the part of the plane that matters in a window, and those not yet cleared."""

from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.spectrum.bounds import Bounds
from bromwich.spectrum.sounding import uncleared
from bromwich.spectrum.survey import Survey

POLE_RADIUS = 0.25  # in units of 1 / t1
_DEEPER = 3.0
_LIGHT_DAMPING = 0.1
RING = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)


@dataclass(frozen=True)
class Suspects:
    """Uncleared test points, the outer corners of their cells, and the isolated eigenvalues."""

    points: Array
    corners: Array
    poles: Array

    @property
    def height(self) -> float:
        return float(self.corners.imag.max(initial=0.0))


class Grid:
    """The test points right of `left` and within `radius`; `unit` is 1 / t1."""

    def __init__(
        self, survey: Survey, bounds: Bounds | None, left: float, radius: float, unit: float
    ) -> None:
        self._survey, self._bounds = survey, bounds
        # A bound can be attained, and a Ritz value then lies on either side of it.
        self._left, self._radius, self._unit = left, 1.02 * radius + unit, unit
        reach = 2 * max(radius, unit)
        self._xs = np.r_[-_ladder(unit, -left, 1.5)[::-1], 0, _ladder(unit / 2, reach, 1.45)]
        self._xs[0] = left
        self._ys = np.empty(0)
        self._open = np.empty(0, complex)
        self._applied = 0
        self.add_heights(np.r_[0, _ladder(unit / 2, reach, 1.09)])

    def add_heights(self, heights: Array) -> None:
        """Adds a row of test points at each new height."""
        heights = np.setdiff1d(heights, self._ys)
        self._ys = np.union1d(self._ys, heights)
        rows = heights if self._survey.is_real else np.r_[heights, -heights[heights > 0]]
        z = (self._xs + 1j * rows[:, None]).ravel()
        z = z[((z.imag == 0) | (np.abs(z.imag) > np.abs(z.real) / 8)) & self._is_bounded(z)]
        earlier = self._survey.soundings[: self._applied]
        self._open = np.concatenate([self._open, z[uncleared(earlier, z, self._resolution(z))]])

    def suspects(self) -> Suspects:
        """As the survey's soundings now leave them."""
        soundings, rim = self._survey.soundings, POLE_RADIUS * self._unit
        z = self._open
        self._open = z[uncleared(soundings[self._applied :], z, self._resolution(z))]
        self._applied = len(soundings)

        ritz = self._survey.candidates(self._resolution)
        ritz = _distinct(ritz[np.abs(ritz) <= self._radius], 1e-3 * rim)
        # An island too small for the grid is still met at the height of its Ritz value, which may
        # itself lie further left.
        heights = np.abs(ritz.imag)
        # Repeated modes in cascade outlast their eigenvalue, and a contour far below sees nothing
        # of them. So lightly damped ones are followed much deeper.
        is_light = (ritz.real > _DEEPER * self._left) & (-ritz.real < _LIGHT_DAMPING * heights)
        wanted = self._is_bounded(ritz) & ((ritz.real >= self._left) | is_light)
        rows = heights[~wanted & (-ritz.real < heights)]
        ritz = ritz[wanted]
        isolated = np.ones(len(ritz), bool)
        for spokes in (RING[:1], RING[1:]):  # most fail at the first point
            rings = ritz[isolated, None] + rim * spokes
            blocked = uncleared(soundings, rings.ravel(), np.full(rings.size, rim))
            isolated[isolated] = ~blocked.reshape(rings.shape).any(axis=1)
        poles, others = ritz[isolated], ritz[~isolated]
        self.add_heights(np.r_[rows, np.abs(others.imag)])
        others = np.where(others.real < self._left, self._left / _DEEPER + 1j * others.imag, others)
        z = np.concatenate([self._open, others])
        if len(poles):
            z = z[np.abs(z[:, None] - poles).min(axis=1) > rim]
        return Suspects(z, self._corners(z), poles)

    def _corners(self, z: Array) -> Array:
        def next_in(values: Array, floors: Array) -> Array:
            return values[np.minimum(np.searchsorted(values, floors, "right"), len(values) - 1)]

        right = next_in(self._xs, z.real)
        above = next_in(self._ys, np.maximum(np.abs(z.imag), np.abs(z.real) / 8))
        if self._bounds is not None:
            right = np.minimum(right, self._bounds.abscissa)
            above = np.minimum(above, self._bounds.height)
        return right + 1j * above

    def _resolution(self, z: Array) -> Array:
        return 0.3 * np.maximum(np.maximum(np.abs(z.real), 0.01 * np.abs(z)), self._unit)

    def _is_bounded(self, z: Array) -> Array:
        """Which points the radius and the proved bounds leave possible."""
        possible = np.abs(z) <= self._radius
        if self._bounds is not None and self._bounds.half_planes:
            possible &= self._bounds.distance(z) <= self._resolution(z)
        return possible


def _ladder(start: float, stop: float, ratio: float) -> Array:
    return start * ratio ** np.arange(max(np.ceil(np.log(stop / start) / np.log(ratio)), 0) + 1)


def _distinct(points: Array, tolerance: float) -> Array:
    repeats = np.tril(np.abs(points[:, None] - points) <= tolerance, -1)
    return points[~repeats.any(axis=1)]
