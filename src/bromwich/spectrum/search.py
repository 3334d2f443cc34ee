"""The search for eigenvalues that matter in a window of time.

Test points cover the plane right of ``-depth / t0``. Soundings at a ladder of real shifts clear
most of them. Complex shifts then resolve what stands high above the rest, and powers of the
Cayley transform press the remainder against the imaginary axis.
"""

import logging
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.shifts import ShiftInvert, Shifts
from bromwich.spectrum.numerical_range import NumericalRange
from bromwich.spectrum.sounding import uncleared
from bromwich.spectrum.survey import SPAN, Survey

logger = logging.getLogger(__name__)

# These three are in units of 1 / t1.
MARGIN = 2.5  # how far right of the true abscissa an outline may end
POLE_RADIUS = 0.25
_TALL = 100.0

_RING = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)
_MAX_SOUNDINGS = 60


def window_shift(first: float, last: float) -> float:
    """The real shift that serves a window best when the spectrum hugs the negative axis."""
    return 16 / (first**0.4 * last**0.6)


@dataclass(frozen=True)
class _Suspects:
    """Uncleared test points, the outer corners of their cells, and the isolated eigenvalues."""

    points: Array
    corners: Array
    poles: Array

    @property
    def height(self) -> float:
        return float(self.corners.imag.max(initial=0.0))


class Search:
    """One search. It adds its soundings to the survey, and starts from those already there."""

    def __init__(
        self,
        survey: Survey,
        shifts: Shifts,
        bounds: NumericalRange | None,
        window: tuple[float, float],
        depth: float,
    ) -> None:
        self._survey, self._shifts, self._bounds = survey, shifts, bounds
        self._base = window_shift(*window)
        self._unit = 1 / window[1]
        self._left = -depth / window[0]
        self._radius = np.inf
        self._extra_heights = np.empty(0)

    def run(self, max_height: float) -> tuple[Array, Array]:
        """The outline and the poles."""
        at_hand = None if self._survey.soundings else self._base_inverse()
        self._radius = self._survey.radius(self._shifts, self._base / SPAN, at_hand)
        suspects = self._lower(self._climb())
        if suspects.height <= max_height:
            suspects = self._press(suspects)
        poles = suspects.poles
        logger.debug(
            "%d soundings: radius %.3g, height %.3g, %d poles",
            *(len(self._survey.soundings), self._radius, suspects.height, len(poles)),
        )
        mirrored = poles[poles.imag > 0].conj() if self._survey.is_real else poles[:0]
        return staircase(suspects.corners), np.r_[poles, mirrored]

    def _base_inverse(self) -> ShiftInvert:
        return self._shifts.near(self._base, self._base / 2)

    def _resolution(self, z: Array) -> Array:
        return 0.3 * np.maximum(np.maximum(np.abs(z.real), 0.01 * np.abs(z)), self._unit)

    def _is_costly(self, z: Array) -> Array:
        """Which points lie outside the sector that any contour holds with ease."""
        x, y = z.real / self._unit, np.abs(z.imag) / self._unit
        return (x > 0.6 * MARGIN) | (y > 8 + 0.5 * np.abs(x))

    def _may_hold_eigenvalue(self, z: Array) -> Array:
        possible = (z.real >= self._left) & (np.abs(z) <= self._radius)
        if self._bounds is not None:
            slack = POLE_RADIUS * self._unit
            possible &= np.abs(z.imag) - slack <= self._bounds.height_at(z.real - slack)
            possible &= z.real - slack <= self._bounds.abscissa
        return possible

    def _suspects(self) -> _Suspects:
        soundings, unit = self._survey.soundings, self._unit
        ritz = self._survey.candidates(self._resolution)
        ritz = ritz[self._may_hold_eigenvalue(ritz)]
        rings = (ritz[:, None] + POLE_RADIUS * unit * _RING).ravel()
        blocked = uncleared(soundings, rings, np.full(rings.shape, POLE_RADIUS * unit))
        isolated = ~blocked.reshape(-1, len(_RING)).any(axis=1)
        poles = _distinct(ritz[isolated], 1e-3 * POLE_RADIUS * unit)

        reach = 2 * max(self._radius, unit)
        xs = np.r_[-_ladder(unit, -self._left, 1.5)[::-1], 0, _ladder(unit / 2, reach, 1.45)]
        xs[0] = self._left
        heights = np.r_[0, _ladder(unit / 2, reach, 1.09), self._extra_heights]
        # An island too small for the grid is still met at the height of its Ritz value.
        ys = np.unique(np.r_[heights, np.abs(ritz[~isolated].imag)])
        rows = ys if self._survey.is_real else np.r_[ys, -ys[1:]]
        x, y = np.meshgrid(xs, rows)
        z = (x + 1j * y)[(y == 0) | (np.abs(y) > np.abs(x) / 8)]
        z = z[self._may_hold_eigenvalue(z)]
        z = np.r_[z[uncleared(soundings[::-1], z, self._resolution(z))], ritz[~isolated]]
        if len(poles):
            z = z[np.abs(z[:, None] - poles).min(axis=1) > POLE_RADIUS * unit]

        right = xs[np.minimum(np.searchsorted(xs, z.real, "right"), len(xs) - 1)]
        floors = np.maximum(np.abs(z.imag), np.abs(z.real) / 8)
        above = ys[np.minimum(np.searchsorted(ys, floors, "right"), len(ys) - 1)]
        if self._bounds is not None:
            right = np.minimum(right, self._bounds.abscissa)
            above = np.minimum(above, self._bounds.height)
        return _Suspects(z, right + 1j * above, poles)

    def _sound(self, inverse: ShiftInvert, targets: Array) -> None:
        sounder = self._survey.sounder(inverse, self._shifts)
        self._survey.add(sounder, targets)

    def _climb(self) -> _Suspects:
        """Takes a sounding within reach of every costly suspect."""
        levels = [s.shift.real for s in self._survey.soundings if s.shift.imag == 0]
        for _ in range(_MAX_SOUNDINGS):
            suspects = self._suspects()
            # A pole seen only from afar needs a sounding of its own too.
            rims = suspects.poles + POLE_RADIUS * self._unit * _RING[0]
            costly = np.r_[suspects.points, rims]
            costly = costly[self._is_costly(costly)]
            sizes = np.maximum(np.abs(costly), self._base / 2)
            far = np.abs(np.log(sizes[:, None] / levels)).min(axis=1, initial=np.inf) > np.log(SPAN)
            if not far.any():
                break
            inverse: ShiftInvert | None
            if sizes[far].min() <= SPAN * self._base / 2:
                level, inverse = self._base, self._base_inverse()
            else:
                level = min(0.95 * SPAN * sizes[far].min(), sizes[far].max())
                inverse = self._shifts.at(level, level / 50)
            levels.append(level)
            if inverse is not None:
                self._sound(inverse, costly[far & (sizes <= SPAN * level)])
        return suspects

    def _lower(self, suspects: _Suspects) -> _Suspects:
        """Sounds beside the highest suspects for as long as that saves more nodes than it costs."""
        setbacks = 0
        for _ in range(_MAX_SOUNDINGS):
            if suspects.height <= _TALL * self._unit or setbacks == 2:
                break
            points = suspects.points
            top = np.abs(points.imag).max()
            crest = points[np.abs(points.imag) >= 0.98 * top]
            peak = crest[np.argmax(crest.real)]
            gap = 0.04 * top
            shift = complex(min(max(peak.real, 0), gap) + gap, 0.97 * peak.imag)
            inverse = self._shifts.at(shift, gap / 4)
            if inverse is None:
                break
            self._extra_heights = np.r_[self._extra_heights, top * np.linspace(0.9, 1.04, 8)]
            near = points[np.abs(points - shift) <= 0.3 * top]
            rings = near[:, None] + POLE_RADIUS * self._unit * _RING[:2]
            self._sound(inverse, rings.ravel())
            before, suspects = suspects, self._suspects()
            saved = (before.height - suspects.height) / self._unit
            worthwhile = saved > 60 + 3 * (len(suspects.poles) - len(before.poles))
            if not worthwhile and suspects.height <= 10 * _TALL * self._unit:
                break
            setbacks = 0 if worthwhile and suspects.height < 0.97 * before.height else setbacks + 1
        return suspects

    def _press(self, suspects: _Suspects) -> _Suspects:
        """Brings the right edge of the outline to within the margin of the true abscissa."""

        def strays() -> Array:
            edge = suspects.poles.real.max(initial=0.0) + MARGIN * self._unit
            return suspects.points[suspects.corners.real > edge]

        if not len(strays()):
            return suspects
        level = max(np.abs(strays()).max(), self._base)
        inverse = self._shifts.near(level, level / 2)
        sounder = self._survey.sounder(inverse, self._shifts)
        # A pass lifts a point x right of the axis by at least exp(x / shift).
        for lift in (0, 0.5, 1.5, 4, 10):
            sounder.favour_growth(int(lift * inverse.shift.real / self._unit))
            self._survey.add(sounder, strays())
            suspects = self._suspects()
            if not len(strays()):
                break
        return suspects


def staircase(points: Array) -> Array:
    """The points that no other one covers, from right to left."""
    points = points[np.lexsort((-points.imag, -points.real))]
    return points[points.imag > np.r_[-1.0, np.maximum.accumulate(points.imag)[:-1]]]


def _ladder(start: float, stop: float, ratio: float) -> Array:
    return start * ratio ** np.arange(max(np.ceil(np.log(stop / start) / np.log(ratio)), 0) + 1)


def _distinct(points: Array, tolerance: float) -> Array:
    repeats = np.tril(np.abs(points[:, None] - points) <= tolerance, -1)
    return points[~repeats.any(axis=1)]
