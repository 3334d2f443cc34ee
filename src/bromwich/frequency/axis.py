"""The poles along the imaginary axis that a frequency response has to be followed past.

A small model's are all computed. Those of a projection are all that matter where its bound holds.
Any other model is searched by probes from random vectors, section by section. Of one with memory
only the poles without it are known, as hints.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from bromwich._arguments import Array, as_real_array, flattened
from bromwich.errors import AccuracyError, InputError, SingularPencilError
from bromwich.frequency.request import Aim
from bromwich.frequency.stability import unstable_poles
from bromwich.frequency.transfer import SMALL, Sweep
from bromwich.guarantee.projection import (
    CIRCLE_POINTS,
    CIRCLE_SAFETY,
    CLEAR_GROWTH,
    FAINTEST_POLE,
    ON_AXIS,
)
from bromwich.linalg.memory import delays_in, operator_of
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Shifts
from bromwich.models.forms import (
    has_memory,
    has_pencil,
    port_counts,
    state_count,
    without_memory,
    without_ratio,
)
from bromwich.models.system import System
from bromwich.reduction.memory.equations import equations_of
from bromwich.reduction.memory.stability import Dissipation
from bromwich.spectrum.exclusion import Prober
from bromwich.spectrum.modes import finite_poles
from bromwich.spectrum.numerical_range import numerical_range
from bromwich.spectrum.poles import Poles, eigenvalues_found, poles_at_all_scales, slow_poles
from bromwich.spectrum.roots import has_no_growth

# These only tune speed, and limit the work.
STAGE, _CLEAR, _TARGETS, _MOST_PROBES = 100.0, 4.0, 24, 600
_PER_DECADE, _EVEN, _MOST_RADIANS, _HINTED = 20, 100, 300.0, 1e-5


def as_band(band: Any) -> tuple[float, float]:
    """Its upper end may be infinite."""
    is_open = isinstance(band, tuple | list) and len(band) == 2 and np.all(band[1] == np.inf)
    ends = flattened(as_real_array("band", [band[0], np.finfo(float).max] if is_open else band))
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"band must be (low, high) with 0 <= low < high, got {band!r}")
    return float(ends[0]), np.inf if is_open else float(ends[1])


def require_ports(system: System) -> None:
    if not all(port_counts(system)):
        raise InputError("system has no inputs or no outputs, and so no transfer function")


class Axis:
    """A system over a band. `plain` has a pencil, and the same scales."""

    def __init__(self, system: System, band: tuple[float, float], workers: int) -> None:
        self.system, self.band, self.sweep = system, band, Sweep(system, "auto", workers)
        self.plain = system if has_pencil(system) else without_ratio(without_memory(system))
        self.delays = np.array(
            delays_in(operator_of(without_ratio(system))) if has_memory(system) else []
        )
        self._search, self._probes, self._parts = cache(self._searched), 0, dict[System, Axis]()

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(pencil_of(self.plain))

    @cached_property
    def all_poles(self) -> Array | None:
        with suppress(AccuracyError):  # rounding hides which are finite
            if (n := state_count(self.system)) <= SMALL and not has_memory(self.system):
                return finite_poles(self.plain.E, self.plain.A) if n else np.empty(0, complex)
        return None

    @cached_property
    def some_poles(self) -> Poles:
        """Of every size that the band has to be told."""
        found = Poles(np.empty(0, complex), False)
        with suppress(*[SingularPencilError] * has_memory(self.system)):
            if state_count(self.system):
                found = (poles_at_all_scales if self.band[1] == np.inf else slow_poles)(self.shifts)
        # The double pole of a free body may give no firm Ritz value.
        is_suspect = found.has_zero or (self.all_poles is not None and len(self.all_poles) > 0)
        has_zero = is_suspect and not has_memory(self.system) and not self.shifts.at(0.0, 0.0)
        return Poles(np.r_[found.values, -1 / self.delays], has_zero)

    @cached_property
    def reach(self) -> tuple[float, float]:
        """Frequencies well below all poles but those at zero, and well above all."""
        sizes = np.abs(self.some_poles.values)
        if self.all_poles is not None:
            least = sizes.min(initial=np.inf) if self.some_poles.has_zero else 0
            sizes = np.r_[sizes, [size for size in np.abs(self.all_poles) if size > least]]
        return (sizes.min() / _CLEAR, sizes.max() * _CLEAR) if len(sizes) else (0.5, 2.0)

    def stages(self) -> Array:
        """Edges, about two decades apart. The stages from 0 and to infinity hold no pole."""
        low, high = self.band
        first = low or min(self.reach[0], high / 2)
        last = high if high < np.inf else max(self.reach[1], 2 * first)
        count = int(np.ceil(np.log(last / first) / np.log(STAGE)))
        return np.unique([low, *np.geomspace(first, last, count + 1), high])

    def poles(self, low: float, high: float) -> Array:
        """Those of a stage that has been swept."""
        if not low or high == np.inf:
            return np.empty(0, complex)
        left = self.sweep.unbounded
        if has_memory(self.system):
            poles = np.empty(0, complex)
            with suppress(SingularPencilError):
                poles = poles if self.is_smooth(high) else self._hints(low, high)
            poles = np.where(is_on_axis(poles), poles - _HINTED * np.abs(poles), poles)
        elif self.all_poles is not None:
            poles = self.all_poles
        elif ((left.real == 0) & (low <= abs(left)) & (abs(left) <= high)).any():
            poles = self._search(low, high)
        else:
            used = [each for each, top in self.sweep.projections.items() if top >= low]
            poles = np.concatenate([[], *(each.closed.poles for each in used)])
        return poles[(low / 1.1 < np.abs(poles)) & (np.abs(poles) < 1.1 * high)]

    def growing_poles(self) -> Iterator[Array]:
        """Of a large model whose band has been swept, however fast they are. A loop's come from
        a proof. Otherwise, or if that fails, they are those that a solve would have to enclose."""
        system, low, used = self.system, self.band[0], self.sweep.projections
        if used:
            if not (loop := next(iter(used)).closed.loop).D.size:  # nothing is fed back to a plant
                yield _growing(np.concatenate([each.closed.loop_poles for each in used]))
                return
            poles, is_proved = unstable_poles(loop, self.band, self.sweep.workers)
            yield poles
            if is_proved:
                return
            if not has_pencil(system):
                raise AccuracyError(
                    "the loop could not be shown to be stable far above the band, where a mode "
                    "beyond the basis may return its signal; lower its gain at high frequencies"
                )
        if not ((bounds := numerical_range(system)) and bounds.prove(0.0, CLEAR_GROWTH * low)):
            yield _growing(eigenvalues_found(system, (1 / low, 1 / low)))

    @property
    def locates_poles(self) -> bool:
        """Whether the sweeps so far had a pencil or a projection, to tell the unstable ones."""
        return has_pencil(self.system) or bool(self.sweep.projections)

    @np.errstate(all="ignore")
    def is_dissipative(self) -> bool:
        """Whether its memory is such that no root grows, as far as the band could tell."""
        sigma = CLEAR_GROWTH * self.band[0]
        with suppress(AccuracyError):
            T = equations_of(self.system).T
            return Dissipation(T, sigma, partial(has_no_growth, sigma=sigma)).holds
        return False

    def is_smooth(self, omega: float) -> bool:
        """Whether delays turn so little below this frequency that H itself can be resolved."""
        return bool((omega * self.delays <= _MOST_RADIANS).all())

    def _hints(self, low: float, high: float) -> Array:
        """The poles without the memory. A search would miss a damping ratio, and take every mode
        for a spike, so beside one each part gives its own."""
        if without_ratio(self.system) is self.system or not self.sweep.parts:
            return self._search(low, high)
        return np.concatenate([self._of(part).poles(low, high) for part in self.sweep.parts])

    def _of(self, part: System) -> "Axis":
        if part not in self._parts:
            self._parts[part] = Axis(part, self.band, self.sweep.workers)
            self._parts[part].sweep = self.sweep.parts[part]
        return self._parts[part]

    def _searched(self, low: float, high: float) -> Array:
        """A section is halved until a probe excludes points all along it. An eigenvalue between
        those is then one of its Ritz values."""
        signs = (1,) if self.shifts.pencil.is_real else (1, -1)
        sections, found = [(low, high, sign) for sign in signs], []
        while sections:
            (low, high, sign), self._probes = sections.pop(), self._probes + 1
            if self._probes > _MOST_PROBES:
                raise AccuracyError(
                    f"the search for resonances finds no end near omega = {low:.3g}, where there "
                    "may be too many; keep to a narrower band"
                )
            middle, gap = np.sqrt(low * high), (high - low) / 20
            shift = middle if high > 10.1 * low else complex(gap, sign * middle)
            inverse, targets = self.shifts.at(shift, gap / 20), np.geomspace(low, high, _TARGETS)
            probe = inverse and Prober(inverse, self.shifts, 0).probe(1j * sign * targets)
            if inverse and not probe:  # there is no finite eigenvalue
                continue
            if probe and probe.outgrows(1j * sign * targets).all():
                sizes = np.abs(probe.ritz.candidates)
                found += list(probe.ritz.candidates[(low - gap < sizes) & (sizes < high + gap)])
            else:
                sections += [(middle, high, sign), (low, middle, sign)]
            found += [z for z in probe.ritz.firm if z.real > gap / 20] if probe else []
        return np.array(found, complex)


def shown(
    sweep: Sweep,
    centre: complex,
    radius: float,
    powers: Sequence[int],
    least: float = FAINTEST_POLE,
) -> Array:
    """The entries of H that have some of these powers in their Laurent series on a circle.

    The highest powers that its points can tell apart show what aliasing and rounding add.
    """
    turns = np.exp(2j * np.pi * (np.arange(CIRCLE_POINTS) + 0.5) / CIRCLE_POINTS)
    H, errors = sweep(centre + radius * turns, Aim(1e-7))
    terms, half = np.abs(np.fft.fft(H, axis=0)) / len(H), len(H) // 2
    noise = CIRCLE_SAFETY * terms[half - 2 : half + 3].max(axis=0) + errors.mean(axis=0)
    return terms[list(powers)].max(axis=0) > noise + least * np.abs(H).max()


def _growing(poles: Array) -> Array:
    return poles[poles.real > CLEAR_GROWTH * np.abs(poles)]


def is_on_axis(poles: Array) -> Array:
    return np.abs(poles.real) <= ON_AXIS * np.abs(poles)


def frequencies(band: tuple[float, float], poles: Array) -> Array:
    """Enough to follow a response with these poles. They keep off those on the axis."""
    (low, high), sizes = band, np.abs(poles)
    lowest = low or max(min(sizes.min(initial=high), high) / 10, 1e-16 * high)
    count = 2 + int(_PER_DECADE * np.log10(high / lowest))
    sharp, on_axis = poles[np.abs(poles.imag) > np.abs(poles.real)], poles[is_on_axis(poles)]
    peaks = np.abs(sharp.imag)[:, None] + np.outer(sharp.real, [-1, 0, 1])
    omega = np.r_[np.linspace(low, high, _EVEN), np.geomspace(lowest, high, count), peaks.ravel()]
    omega = np.unique(omega[(omega >= low) & (omega <= high)])
    omega = omega[np.diff(omega, prepend=-np.inf) > 1e-12 * omega]  # conjugates give each twice
    gaps = np.abs(omega[:, None] - np.abs(on_axis.imag)) / np.maximum(np.abs(on_axis), 1e-300)
    return omega[(gaps > 1e-3).all(axis=1)]
