"""All the probes of one system, and the radius within which its finite eigenvalues lie."""

import threading
from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from bromwich._arguments import Array
from bromwich.errors import AccuracyError, SingularPencilError
from bromwich.guarantee.spectrum import DRIFT_SAFETY, LOW_NOISE, MOST_NOISE
from bromwich.linalg.arnoldi import stable_norm
from bromwich.linalg.pencil import Pencil, is_regular_diagonal, pencil_of
from bromwich.linalg.shifts import ShiftInvert, Shifts
from bromwich.models.facts import Fact
from bromwich.models.system import System
from bromwich.spectrum.deflation import Deflation, deflate
from bromwich.spectrum.exclusion import Probe, Prober, ritz_values, undecided
from bromwich.spectrum.modes import finite_poles
from bromwich.spectrum.numerical_range import numerical_range
from bromwich.spectrum.scales import EntryScales, entry_scales, tropical_radius

# A probe answers for the points within this factor of its shift.
SPAN = 6.0
# Test circles lie this factor apart, so a bound on the moduli is widened by it.
SLACK = 1.25
# Moduli need be known only to this share, which is well within that slack.
_RESOLUTION = 0.05
# An eigenvalue comes back within this factor at the next shift, and one made by rounding does not.
_SAME_MODULUS = 2.5
# This far beyond the entries' scale, solves are still of use at index 1, and no longer at index 2.
_FAR = 1e9
_GROWN = np.sqrt(_FAR)  # halfway between what index 1 and index 2 do to a vector there
# A probe notices an eigenvalue this many times beyond its shift, even beside a high index.
_NOTICED = 1e3
# These limit the work. Above the first size, an assignment may take longer than the search.
_MATCHED = 50_000
_MAX_MOVES = 40
_SMALL = 200


class OutOfReachError(AccuracyError):
    """A contour would have to go round modes where solves are mostly rounding."""


class Survey:
    """What has been found out about a spectrum. Hold `lock` while using it."""

    def __init__(self, pencil: Pencil, radius: float) -> None:
        self.lock = threading.RLock()
        self.pencil, self.is_real, self.proved_radius = pencil, pencil.is_real, radius
        self.probes: list[Probe] = []
        self._radius = self._floor = np.inf
        self._has_ranks_in_doubt = False

    @cached_property
    def scales(self) -> EntryScales:
        return entry_scales(self.pencil)

    @cached_property
    def _chained_scale(self) -> float:
        """That of eigenvalues too far beyond the entries' scale for a probe there to notice."""
        if self.pencil.n > _MATCHED or not self.scales.largest or self.proved_radius < np.inf:
            return 0.0
        return tropical_radius(self.pencil, _NOTICED * self.scales.largest)

    def prober(self, inverse: ShiftInvert, shifts: Shifts) -> Prober:
        """One with a random vector of its own."""
        return Prober(inverse, shifts, seed=len(self.probes))

    def add(self, prober: Prober, targets: Array) -> Probe | None:
        """Takes a probe and keeps it."""
        probe = prober.probe(targets)
        if probe is not None:
            self.probes.append(probe)
        return probe

    def radius(self, shifts: Shifts, floor: float) -> float:
        """A bound on the moduli of the finite eigenvalues, not refined below `floor`. It leaves out
        those that only `full_radius` sees."""
        is_proved = np.isfinite(self.proved_radius)
        return self.proved_radius if is_proved else self._searched_radius(shifts, floor)

    def tightest_radius(self, shifts: Shifts, floor: float) -> float:
        """As `radius`, but searched even beside a proof, which may be far from sharp; and without
        what noisy solves show and the deflation does not."""
        with self.lock:
            seen = self._searched_radius(shifts, floor)
            return seen if self.deflated is None else min(seen, self.full_radius(shifts, floor))

    def full_radius(self, shifts: Shifts, floor: float) -> float:
        """A bound that also holds where rounding drowns the solves; 0 if `radius` has to do."""
        with self.lock:
            if deflated := self.deflated:
                return deflated.radius(shifts.beside(deflated.pencil), floor)
            if self._has_ranks_in_doubt:
                raise OutOfReachError(
                    "E is singular only up to rounding, and that rounding hides which eigenvalues "
                    "are finite, so a fast mode could not be ruled out; write the algebraic "
                    "equations with exact zeros in E"
                )
            return 0.0

    def _searched_radius(self, shifts: Shifts, floor: float) -> float:
        with self.lock:
            if self._floor > floor and not self._floor < self._radius < np.inf:
                found = self._find_radius(shifts, floor)
                self._radius, self._floor = max(found, SLACK * self._dense_radius), floor
            return min(self._radius, self.proved_radius)

    @cached_property
    def deflated(self) -> "DeflatedSurvey | None":
        """That of a pencil with the same finite eigenvalues and accurate solves, if needed."""
        pencil, shifts = self.pencil, Shifts(self.pencil)
        if np.isfinite(self.proved_radius) or shifts.is_exact or not self.scales.largest:
            return None
        shifts.is_regular = True  # so far out, a singular matrix says nothing about the pencil
        far = shifts.around(_FAR * self.scales.largest, MOST_NOISE)
        # Triangular mixing keeps solves accurate at any index, but a long chain hides a far mode
        # from the probes all the same.
        if far and not _grows(pencil, far):
            return None
        try:
            deflation = deflate(pencil, is_precaution=far is not None)
        except AccuracyError:
            deflation, self._has_ranks_in_doubt = None, far is None
        return DeflatedSurvey(deflation) if deflation else None

    @cached_property
    def _dense_radius(self) -> float:
        """The largest modulus of a small DAE's eigenvalues, or else 0.

        Beside a high index, solves can be too noisy to confirm an eigenvalue that ranks still show.
        """
        if self.pencil.n > _SMALL or is_regular_diagonal(self.pencil.E) or self.deflated:
            return 0.0
        try:
            return float(np.abs(finite_poles(*self.pencil.terms)).max(initial=0.0))
        except (AccuracyError, SingularPencilError):
            return 0.0

    def _find_radius(self, shifts: Shifts, floor: float) -> float:
        scale = max(min(max(self.scales.largest, self._chained_scale), self.proved_radius), floor)
        top = self._highest_accurate(shifts, scale)
        if top is None:
            return scale
        for _ in range(_MAX_MOVES):
            if (higher := self._climb(shifts, top)) is None:
                break
            top = higher
        ceiling, level = SPAN * top.shift.real, top.shift.real
        if (certain := float(np.abs(top.ritz.certain).max(initial=0.0))) > ceiling:
            return SLACK * certain  # solves beside it were too noisy to climb there
        if level < scale / 2:
            floor = min(floor, level / SPAN**3)
        for _ in range(_MAX_MOVES):
            lowest = max(level / SPAN**2, floor)
            outermost = self._outermost(lowest, ceiling)
            if outermost >= level / SPAN or max(outermost, lowest) <= floor:
                break
            ceiling = max(outermost, lowest)
            level = ceiling / (SPAN / 2)
            if self._probe_circles(shifts, shifts.around(level, LOW_NOISE)) is None:
                return ceiling
        return max(outermost, lowest)

    def _highest_accurate(self, shifts: Shifts, level: float) -> Probe | None:
        for _ in range(_MAX_MOVES // 2):
            inverse = shifts.around(level)
            if inverse is not None and inverse.noise <= LOW_NOISE:
                return self._probe_circles(shifts, inverse)
            level /= SPAN if inverse else SPAN**2
        return None

    def _climb(self, shifts: Shifts, top: Probe) -> Probe | None:
        """A probe further out, if there are signs of eigenvalues there and they hold up."""
        level = top.shift.real
        is_at_edge = self._outermost(level, SPAN * level) >= SPAN * level / 2
        inverse = shifts.around(SPAN**2 * level / 2, LOW_NOISE) if is_at_edge else None
        if higher := self._probe_circles(shifts, inverse):
            return higher
        tried = np.inf
        for far in np.unique(np.abs(top.ritz.steady))[::-1]:
            if far <= 0.9 * SPAN * level or far > tried / 2:
                continue
            tried, higher = far, self._probe_circles(shifts, shifts.around(1.7 * far, MOST_NOISE))
            if higher is None:
                continue
            ratios = np.abs(higher.ritz.steady) / far
            if ((ratios < _SAME_MODULUS) & (ratios > 1 / _SAME_MODULUS)).any():
                return higher
            if higher.noise < LOW_NOISE**2 and self._outermost(far / 3, 3 * far) > 0:
                return higher
            self.probes.pop()
        return None

    def _probe_circles(self, shifts: Shifts, inverse: ShiftInvert | None) -> Probe | None:
        """A probe for the circles round a real shift."""
        if inverse is None:
            return None
        z = self._circles(inverse.shift.real / SPAN, SPAN * inverse.shift.real)
        return self.add(self.prober(inverse, shifts), z)

    def _circles(self, inner: float, outer: float) -> Array:
        radii = np.geomspace(inner, outer, 2 + int(np.log(outer / inner) / np.log(SLACK)))
        angles = np.linspace(0 if self.is_real else -np.pi, np.pi, 13 if self.is_real else 25)
        return np.outer(radii, np.exp(1j * angles)).ravel()

    def _outermost(self, inner: float, outer: float) -> float:
        """A bound on the undecided moduli in a ring, or 0 if it is clear."""
        z = self._circles(inner, max(inner, outer))
        moduli = np.abs(z[undecided(self.probes, z, _RESOLUTION * np.abs(z))])
        moduli = np.r_[moduli, np.abs(self.candidates(lambda z: _RESOLUTION * np.abs(z)))]
        is_within = (moduli >= 0.999 * inner) & (moduli <= 1.001 * outer)
        return SLACK * moduli[is_within].max(initial=0.0)

    def candidates(self, *resolutions: Callable[[Array], Array]) -> Array:
        """The Ritz values that may be eigenvalues; of a real pencil, those in the upper half.

        Those that a probe excludes, at any of the resolutions, are left out.
        """
        own = [probe.ritz.candidates for probe in self.probes]
        z = np.concatenate([np.empty(0, complex), *own])
        z = z.real + 1j * np.abs(z.imag) if self.is_real else z
        for resolution, (probe, theirs) in product(resolutions, zip(self.probes, own, strict=True)):
            lengths = resolution(z)
            excluded = np.flatnonzero(probe.excludes(z, lengths))
            # Rounding lets a process exclude the very points at which it has converged. Their
            # mirror images are not among those: a complex shift sees the other half only from afar.
            gaps = np.abs(z[excluded, None] - theirs).min(axis=1, initial=np.inf)
            z = np.delete(z, excluded[gaps > lengths[excluded]])
        return z


class DeflatedSurvey(Survey):
    """The survey of a deflation's pencil."""

    def __init__(self, deflation: Deflation) -> None:
        super().__init__(deflation.pencil, np.inf)
        self._twins, self.scales = deflation.twins, EntryScales(deflation.scale, deflation.scale)
        self.deflated, self._dense_radius, self._chained_scale = None, 0.0, 0.0

    def drift(self, shifts: Shifts, inner: float, outer: float) -> float:
        """How far rounding in the data may have moved the eigenvalues with moduli in a ring."""
        drift, level = 0.0, outer
        while level > inner:
            each = map(shifts.beside, (self.pencil, *self._twins))
            z, *others = (ritz_values(own.around(level), own).candidates for own in each)
            z = z[(np.abs(z) > max(inner / SLACK, level / SPAN**2)) & (np.abs(z) <= level)]
            for theirs in others:
                gaps = np.abs(z[:, None] - theirs).min(axis=1, initial=outer)
                drift = gaps.max(initial=drift)
            level /= SPAN**2
        return DRIFT_SAFETY * drift


def require_reach(shifts: Shifts, radius: float) -> None:
    """Refuses to go out to modes of this modulus, if solves there cannot show them."""
    if not shifts.around(radius, MOST_NOISE):
        raise OutOfReachError(
            f"modes with rates up to {radius:.3g} could not be ruled out at the times asked for, "
            "and solves with zE - A keep fewer than three digits that far out, as E is singular "
            "only up to rounding; write the algebraic equations with exact zeros in E"
        )


def _grows(pencil: Pencil, far: ShiftInvert) -> bool:
    """Whether ``shift K`` is large far out. It stays bounded at index 1, and else grows with the
    shift."""
    x = np.random.default_rng(0).standard_normal(pencil.n)
    solved = far.factorization.solve(far.scaling.source(pencil.E @ x), check=False)
    return not abs(far.shift) * stable_norm(far.scaling.state(solved)) < _GROWN * stable_norm(x)


@Fact
def survey_of(system: System) -> Survey:
    """The survey that is kept with the system."""
    bounds = numerical_range(system)
    return Survey(pencil_of(system), bounds.radius if bounds else np.inf)
