"""The search for eigenvalues that matter in a window of time.

Test points cover the plane right of ``-depth / t0``. Soundings at a ladder of real shifts clear
most of them. Complex shifts then resolve what stands high above the rest, and powers of the
Cayley transform clear what has died out, and press the remainder against the imaginary axis.
"""

import logging

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.costs import Costs
from bromwich.linalg.shifts import ShiftInvert, Shifts
from bromwich.spectrum.bounds import Bounds
from bromwich.spectrum.survey import SLACK, SPAN, Survey, require_reach
from bromwich.spectrum.suspects import POLE_RADIUS, RING, Band, Grid, Suspects

logger = logging.getLogger(__name__)

# No number in this file carries the guarantee: what is not cleared stays inside the contour.
# These four are in units of 1 / t1.
MARGIN = 2.5  # how far right of the true abscissa an outline may end
OVERFLOW = 700.0  # a growth rate that no float can follow
_TALL = 200.0
_VERY_TALL = 5000.0

_MAX_SOUNDINGS = 60
_MOST_BANDS = 24
_MOST_STRAYS = 6
_FIRST_PASSES, _LOWER_LEVEL = 500, 2.0
# By the cost model: for trying whether a band fades, and for one that is seen to.
_TRIAL_SECONDS, _FADING_SECONDS = 4.0, 30.0
_SPARE_FADING = 2.0  # a log, for the scatter between soundings


def window_shift(first: float, last: float) -> float:
    """The real shift that serves a window best when the spectrum hugs the negative axis."""
    return 12 / (first**0.4 * last**0.6)


class Search:
    """One search. It adds its soundings to the survey, and starts from those already there."""

    def __init__(
        self,
        survey: Survey,
        shifts: Shifts,
        bounds: Bounds | None,
        window: tuple[float, float],
        depth: float,
    ) -> None:
        self._survey, self._shifts = survey, shifts
        self._base, self._unit = window_shift(*window), 1 / window[1]
        seen = survey.radius(shifts, self._base / SPAN, None if survey.soundings else self._base)
        radius = live_radius(survey, shifts, window, depth, seen)
        if radius > seen:
            require_reach(shifts, radius)
        self._grid = Grid(survey, bounds, -depth / window[0], radius, self._unit)

    def run(self, max_height: float, patience: float) -> Suspects:
        """What is left uncleared. `patience` is in seconds, for waiting until a band fades. With
        none, it gives up once it passes `max_height`."""
        suspects = self._climb(np.inf if patience else max_height)
        if patience or suspects.height <= max_height:
            suspects = self._lower(suspects)
        if patience:
            suspects = self._fade(self._narrow(suspects), patience)
        if suspects.extent <= max_height:
            suspects = self._press(suspects)
        poles, count = suspects.poles, len(self._survey.soundings)
        logger.debug("%d soundings: extent %.3g, %d poles", count, suspects.extent, len(poles))
        return suspects

    def _base_inverse(self) -> ShiftInvert:
        return self._shifts.near(self._base, self._base / 2)

    def _sound(self, inverse: ShiftInvert, targets: Array) -> None:
        self._survey.add(self._survey.sounder(inverse, self._shifts), targets)

    def _is_costly(self, z: Array) -> Array:
        """Which points lie outside the sector that any contour holds with ease."""
        x, y = z.real / self._unit, np.abs(z.imag) / self._unit
        return (x > 0.6 * MARGIN) | (y > 8 + 0.5 * np.abs(x))

    def _climb(self, hopeless: float) -> Suspects:
        """Takes a sounding within reach of every costly suspect."""
        levels = [s.shift.real for s in self._survey.soundings if s.shift.imag == 0]
        for _ in range(_MAX_SOUNDINGS):
            suspects = self._grid.suspects()
            # A pole seen only from afar needs a sounding of its own too.
            costly = np.r_[suspects.points, suspects.poles + POLE_RADIUS * self._unit * RING[0]]
            costly = costly[self._is_costly(costly)]
            sizes = np.maximum(np.abs(costly), self._base / 2)
            far = np.abs(np.log(sizes[:, None] / levels)).min(axis=1, initial=np.inf) > np.log(SPAN)
            if not far.any() or (np.abs(costly[~far].imag) > hopeless).any():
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

    def _lower(self, suspects: Suspects) -> Suspects:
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
            near = points[np.abs(points - shift) <= 0.3 * top]
            inverse = self._shifts.at(shift, gap / 4) if top > 0 and len(near) else None
            if inverse is None and len(near):
                break
            self._grid.add_heights(top * np.linspace(0.9, 1.04, 8))
            if inverse is not None:
                self._sound(inverse, (near[:, None] + POLE_RADIUS * self._unit * RING[:2]).ravel())
            before, suspects = suspects, self._grid.suspects()
            saved = (before.height - suspects.height) / self._unit
            worthwhile = saved > 100 + 5 * (len(suspects.poles) - len(before.poles))
            if not worthwhile and suspects.height <= 10 * _TALL * self._unit:
                break
            setbacks = 0 if worthwhile and suspects.height < 0.97 * before.height else setbacks + 1
        return suspects

    def _narrow(self, suspects: Suspects) -> Suspects:
        """Closes in on each band that stands free, for as long as that makes it much narrower."""
        for _ in range(_MAX_SOUNDINGS):
            bands = [band for band in suspects.split()[1] if band.width > _TALL * self._unit]
            if not bands or len(bands) > _MOST_BANDS:
                break
            before = suspects.extent
            for band in bands:
                self._grid.follow(band)
            suspects = self._grid.suspects()
            if suspects.extent > before / 2:
                for band in suspects.split()[1]:
                    points = _within(band, suspects.points)
                    for inverse in self._beside(band, points):
                        self._sound(inverse, points)
                suspects = self._grid.suspects()
            if suspects.extent > 0.7 * before:
                break
        return suspects

    def _beside(self, band: Band, points: Array) -> list[ShiftInvert]:
        """Factorizations right of a band, on each side of the real axis where it has points."""
        gap = band.width / 2 + 10 * self._unit
        shifts = (complex(gap, sign * (band.floor + band.width / 2)) for sign in (1, -1))
        needed = (shift for shift in shifts if (points.imag * shift.imag > 0).any())
        return [inverse for shift in needed if (inverse := self._shifts.at(shift, gap / 4))]

    def _fade(self, suspects: Suspects, patience: float) -> Suspects:
        """Clears a band of lightly damped modes that has died out, from the top down."""
        while suspects.extent > _VERY_TALL * self._unit:
            height = suspects.height
            inverse = self._shifts.at(0.9 * height, height / 8)
            if inverse is None:
                break
            suspects = self._fade_with(inverse, suspects, patience)
            if suspects.height > height / 3:
                break
        return suspects

    def _fade_with(self, inverse: ShiftInvert, suspects: Suspects, patience: float) -> Suspects:
        """Powers of the Cayley transform damp a band in the random vector, as time does in the
        solution. They may cost a part of what the contour round the band would.

        What the soundings lack on the imaginary axis falls by the same with each pass, unless the
        band is undamped. A trial that shows the end to be near is carried on to it.
        """
        height, sounder = suspects.height, self._survey.sounder(inverse, self._shifts)
        axis = 1j * np.linspace(height / 3, height, 64)
        axis = axis if self._survey.is_real else np.r_[axis, -axis]
        costs, worthwhile = Costs(self._shifts.pencil), suspects.extent / self._unit / 2
        most, longest = (
            int(min(costs.solves_within(min(seconds, patience)), worthwhile))
            for seconds in (_TRIAL_SECONDS, _FADING_SECONDS)
        )
        passes, lack = 0, np.inf
        while suspects.height > height / 3 and passes < most:
            more = min(max(passes, _FIRST_PASSES), most - passes)
            passes += more
            sounder.favour_growth(passes)
            targets = suspects.points[suspects.corners.imag > height / 30]
            sounding = self._survey.add(sounder, targets)
            suspects = self._grid.suspects()
            before, lack = lack, sounding.shortfall(axis) if sounding else np.inf
            if 0 < lack < before:
                forecast = passes + more * (lack + _SPARE_FADING) / (before - lack)
                most = max(most, int(forecast)) if forecast <= longest else most
        return suspects

    def _press(self, suspects: Suspects) -> Suspects:
        """Brings the right edge of the outline to within the margin of the true abscissa."""
        for band in suspects.split()[1][:_MOST_BANDS]:
            for inverse in self._beside(band, _within(band, self._strays(suspects))):
                suspects = self._press_with(inverse, suspects, band)
        level = np.inf
        while len(strays := self._strays(suspects)) and self._level(strays) < level / _LOWER_LEVEL:
            level = self._level(strays)
            suspects = self._press_with(self._shifts.near(level, level / 4), suspects, None)
        # An unstable pole outgrows all else in those powers, and hides what is left of it.
        for _ in range(_MOST_STRAYS):
            strays = self._strays(suspects)
            if not len(strays) or not (suspects.poles.real > self._unit).any():
                break
            z = strays[np.argmax(strays.real)]
            if beside := self._shifts.at(z + self._unit, self._unit):
                self._sound(beside, strays)
            suspects = self._grid.suspects()
            if len(self._strays(suspects)) >= len(strays):
                break
        return suspects

    def _level(self, strays: Array) -> float:
        """The shift at which a pass lifts the outermost of these points most."""
        return max(float(np.abs(strays).max()), self._base)

    def _strays(self, suspects: Suspects) -> Array:
        edge = suspects.poles.real.max(initial=0.0) + MARGIN * self._unit
        return suspects.points[suspects.corners.real > edge]

    def _press_with(self, inverse: ShiftInvert, suspects: Suspects, band: Band | None) -> Suspects:
        def strays() -> Array:
            z = self._strays(suspects)
            return z if band is None else _within(band, z[z.imag * inverse.shift.imag > 0])

        sounder = self._survey.sounder(inverse, self._shifts)
        # A pass lifts a point x right of the axis by at least exp(x / shift).
        enough = 10 * inverse.shift.real / self._unit
        passes = min(enough / 20, _FIRST_PASSES)
        first = self._level(strays()) if len(strays()) else 0.0
        while len(strays()) and passes < 3 * enough:
            sounder.favour_growth(int(min(passes, enough)))
            sounding = self._survey.add(sounder, strays())
            suspects, passes = self._grid.suspects(), 3 * passes
            if sounding and (sounding.firm_values().real > OVERFLOW * self._unit).any():
                break
            # The work is in proportion to the shift, so what is left may deserve a lower one.
            if band is None and len(strays()) and self._level(strays()) < first / _LOWER_LEVEL:
                break
        return suspects


def live_radius(
    survey: Survey, shifts: Shifts, window: tuple[float, float], depth: float, seen: float
) -> float:
    """The radius that solves have `seen`, widened for the modes that only the deflation shows,
    unless they have died out by the window."""
    with survey.lock:
        full, quiet = survey.full_radius(shifts, window_shift(*window) / SPAN), survey.deflated
        if quiet is None or full <= seen:
            return seen
        shifts = quiet.shifts_beside(shifts)
        depth += quiet.drift(shifts, seen, full) * window[0]
        left = Search(quiet, shifts, None, window, depth).run(seen, patience=0)
    outermost = np.abs(np.r_[left.corners, left.poles]).max(initial=0.0)
    return max(min(SLACK * float(outermost), full), seen)


def _within(band: Band, z: Array) -> Array:
    return z[(np.abs(z.imag) >= band.floor) & (np.abs(z.imag) <= band.corner.imag)]


def staircase(points: Array) -> Array:
    """The points that no other one covers, from right to left."""
    points = points[np.lexsort((-points.imag, -points.real))]
    return points[points.imag > np.maximum.accumulate(np.append(-1.0, points.imag))[:-1]]
