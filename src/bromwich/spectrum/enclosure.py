"""Where the eigenvalues that matter in a window of time can be: proved, or else searched."""

from dataclasses import dataclass, field

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Shifts
from bromwich.models.system import System
from bromwich.spectrum.bounds import Bounds
from bromwich.spectrum.numerical_range import NumericalRange, numerical_range
from bromwich.spectrum.search import MARGIN, Search, staircase, window_shift
from bromwich.spectrum.sounding import Sounder
from bromwich.spectrum.survey import survey_of
from bromwich.spectrum.suspects import Band, extent_of

# A mode is left out once it has decayed by exp(-DEPTH), which is to rounding level.
DEPTH = 36.0
# Height times t up to which a proved outline is not worth improving by a search; tunes speed.
_LOW = 280.0


@dataclass(frozen=True)
class Enclosure:
    """Bounds on the eigenvalues with ``Re z * t0 > -depth``.

    Each lies within ``POLE_RADIUS / t1`` of one of the `poles`, or is covered by a point p of the
    `outline`: ``Re z <= Re p`` and ``|Im z| <= Im p``.

    More may be known: that those of the outline are all under its `base`, or in one of the `bands`.
    """

    outline: Array
    poles: Array
    proved: bool
    bands: tuple[Band, ...] = ()
    base: Array = field(default_factory=lambda: np.empty(0, complex))

    @property
    def extent(self) -> float:
        """The height, without the gaps between the bands."""
        return extent_of(self.base if self.bands else self.outline, self.bands)

    @property
    def height(self) -> float:
        """Of the outline."""
        return float(self.outline.imag.max(initial=0.0))

    def shifted(self, origin: float) -> "Enclosure":
        """The enclosure of the pencil with ``A + origin E``."""
        bands = tuple(Band(floor, corner + origin) for floor, corner in self.bands)
        outline, poles, base = (z + origin for z in (self.outline, self.poles, self.base))
        return Enclosure(outline, poles, self.proved, bands, base)


def enclose(
    system: System,
    window: tuple[float, float],
    *,
    depth: float = DEPTH,
    shifts: Shifts | None = None,
    max_height: float = np.inf,
    patience: float = np.inf,
) -> Enclosure:
    """The enclosure for a window with ``0 < t0 <= t1``.

    The search shares the factorizations in `shifts`. It does not refine an outline whose extent
    stays above `max_height`, which the caller is then expected to refuse. It waits up to
    `patience` seconds for a band to fade; with none, it gives up at the first sign of that height.
    """
    first, last = window
    bounds = numerical_range(system)
    proved = None if bounds is None else _prove(bounds, first, last, depth)
    if proved is not None and (proved.height * last <= _LOW or _is_transport(bounds)):
        return proved
    survey = survey_of(system)
    with survey.lock:
        search = Search(survey, shifts or Shifts(pencil_of(system)), bounds, window, depth)
        suspects = search.run(max_height, patience)
    poles, (base, bands) = suspects.poles, suspects.split()
    poles = np.r_[poles, poles[poles.imag > 0].conj() if survey.is_real else []]
    searched = Enclosure(staircase(suspects.corners), poles, False, bands, staircase(base))
    if proved is None:
        return searched
    gain = (0.75 * proved.height - searched.extent) * last
    return searched if gain > 5 * len(searched.poles) else proved


def slowest_decay(window: tuple[float, float], shifts: Shifts) -> float:
    """An estimate of the largest real part of an eigenvalue. It proves nothing."""
    shift = window_shift(*window)
    sounder = Sounder(shifts.near(shift, shift / 2), shifts, seed=0)
    sounding = sounder.sound(np.array([-1e9 * shift + 0j]))  # out of reach, so every step is taken
    return float(sounding.firm_values().real.max(initial=-np.inf)) if sounding else -np.inf


def _is_transport(bounds: Bounds | None) -> bool:
    """Whether the range is an ellipse, as with convection. The resolvent is then large all over
    it, and a search would clear nothing."""
    axes = bounds.ellipse(0) if isinstance(bounds, NumericalRange) else None
    return axes is not None and bounds is not None and axes[1] <= 1.05 * bounds.height


def _prove(bounds: Bounds, first: float, last: float, depth: float) -> Enclosure | None:
    """The outline that structure gives, if that reaches no further right than a search would."""

    def outline() -> Enclosure | None:
        right = max(bounds.abscissa, -depth / first)
        if right * last > MARGIN:
            return None
        x = right - np.r_[0, np.geomspace(0.3 / last, right + (depth + 1) / first, 30)]
        heights = np.maximum(bounds.height_at(x[1:]), 0)
        if not np.isfinite(heights).all():
            return None
        return Enclosure(x[:-1] + 1j * heights, np.empty(0, complex), proved=True)

    found = outline()
    if found is not None and (found.height * last <= _LOW or _is_transport(bounds)):
        return found
    slopes = [0.0] if bounds.is_real else [0.25, 0.1, 0.0]
    if found is not None:
        slopes = slopes[:1]
    for slope in slopes:
        if bounds.prove(slope, (0.5 if slope == 0 else 1.5) / last):
            return outline()
    return found
