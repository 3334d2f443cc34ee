"""The tolerance: what is measured, how large its error may be, and the verdict on some sums.

No other code knows any of these.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.guarantee.solves import CERTAIN_SIZE, MOST_ROUNDING, PEAK_SHARE, ROUNDING_ROOM
from bromwich.linalg.gauge import Gauge
from bromwich.models.forms import (
    has_memory,
    observes_state,
    parts_of,
    port_counts,
    rate_outputs,
    reads_accelerations,
    state_count,
    stated_outputs,
    without_memory,
)
from bromwich.models.system import System

# These two only tune speed. Outputs below this share of an even spread of the state are first
# solved as if they were that large, and so many are followed even if the tolerance is on states.
_FAINT = 1e-8
_FEW_OUTPUTS = 32
_ROUNDING_ADVICE = (
    "rounding errors could be larger than that; raise rtol, or raise atol if the solution has "
    "decayed"
)
_ADVICE = {
    "steps": "two runs with steps of different degrees still differ; raise rtol or atol",
    "quadrature": "the quadrature has not converged; raise rtol or atol, and if an input is a "
    "transform, list all its singularities and let its branch cuts run to the left",
    "truncation": "the terms at the ends of the contour stay too large; raise rtol or atol, and if "
    "an input is a transform, write a delay with .delayed(tau) instead of exp(-tau * z)",
    "krylov": "the shared solves do not converge; try method='direct'",
    "basis": "that much could not be ruled out in lightly damped modes beyond the basis; raise "
    "rtol or atol, or add the damping that the real system has",
    "solves": "solves with zE - A lose too many digits on the contour; raise rtol or atol",
    "rounding": _ROUNDING_ADVICE,
    "modes": _ROUNDING_ADVICE,
    "input": "the input function, or a derivative of it that the DAE follows, cannot be "
    "approximated that closely; raise rtol, or build the input from bromwich.signals",
    "contour": "the given contour is too coarse, does not span these times, or leaves out an "
    "eigenvalue or a pole of the input; design another, or leave contour unset",
}


@dataclass(frozen=True, eq=False)
class Tolerance:
    """``atol + rtol size``, for the norm of the state or for each output.

    `earlier` is a norm that the state is known to have had before each time. `shown` holds what
    `visibility` has found at other times. The outputs of a field share one peak.
    """

    rtol: float
    atol: float | Array | None = None
    on_outputs: bool = False
    earlier: float | Array = 0.0
    shown: float | Array = 0.0
    on_field: bool = False

    def gauge(self, system: System, keeps_states: bool, is_real: bool) -> Gauge:
        """What has to be read off the states. `is_real` says that those are."""
        n, outputs = state_count(system), port_counts(system)[0]
        if observes_state(system):
            return Gauge(n, is_real, sp.eye_array(n) if self.on_outputs else None)
        C, D = stated_outputs(system)
        rates = (
            rate_outputs(part)
            for part in parts_of(without_memory(system))
            if reads_accelerations(part)
        )
        stays_real = not any(X.dtype.kind == "c" for X in (C, D, *rates))
        if reads_accelerations(system):
            whole = None if has_memory(system) else lambda: system.C
            return Gauge(n, is_real and stays_real, C, whole=whole)
        is_cheap = outputs <= _FEW_OUTPUTS and (stays_real or not is_real)
        if self.on_outputs or not keeps_states or is_cheap:
            return Gauge(n, is_real and stays_real, C)
        return Gauge(n, is_real)

    def peaks(self, sizes: Array) -> Array:
        """What each output's default atol is relative to, from its sizes at some times."""
        peaks = sizes.max(axis=0)
        return np.full_like(peaks, peaks.max(initial=0.0)) if self.on_field else peaks

    def judged(self, channels: Array) -> Array:
        """Of all channels, along the last axis, those that the tolerance is on."""
        return channels[..., 1:] if self.on_outputs else channels[..., :1]

    def on_norms(self, norms: Array, certain: Array | None = None) -> Array:
        """The tolerance on states with these norms at increasing times."""
        if self.atol is not None:
            return self.atol + self.rtol * norms
        return self.rtol * (norms + PEAK_SHARE * self._peaks(norms if certain is None else certain))

    def allowed(self, sums: Sums, last_resort: bool = False) -> Array:
        """The error that each time and judged channel may have.

        As a `last_resort`, rounding in a sum over modes excuses an output too, and so does an error
        that is lost in the rounding of the state as a whole.
        """
        sizes = sums.sizes()
        certain = certain_sizes(sizes, sums.error)
        sizes[sizes == np.inf] = 0
        if not self.on_outputs:
            return self.on_norms(sizes[:, 0], certain[:, 0])[:, None]
        if self.atol is not None:
            return self.atol + self.rtol * sizes[:, 1:]
        causes = ("rounding", "solves", "modes")[: 2 + last_resort]
        rounding = np.max(sum(sums.errors[cause] for cause in causes), axis=0)
        scale = sums.reach * sums.gauge.gains() * self._peaks(certain[:, 0])[-1]
        excused = np.fmin(
            ROUNDING_ROOM * rounding[1:],
            MOST_ROUNDING * (scale + certain[:, 1:].max(axis=0)),
        )
        excused = np.maximum(excused, EPS * scale * last_resort)
        atol = self.rtol * self.peaks(certain[:, 1:])
        if not (excused <= atol).all():
            # An output that has once shown the state keeps that scale, however a hidden mode grows.
            peaks, shares = np.maximum(self.visibility(sums, certain), self.shown)
            most = peaks * np.maximum(MOST_ROUNDING / shares, self.rtol)
            atol = np.maximum(atol, np.fmin(excused, most))
        return atol + self.rtol * sizes[:, 1:]

    def visibility(self, sums: Sums, certain: Array) -> Array:
        """For each output: its peak, and the largest share of ``|c| |x|`` that it has been."""
        whole = np.outer(self._peaks(certain[:, 0]), sums.reach * sums.gauge.gains())
        np.maximum(whole, certain[:, 1:], out=whole)  # in place, since a field's are large
        shares = np.divide(certain[:, 1:], np.maximum(whole, 1e-300, out=whole), out=whole)
        return np.array([certain[:, 1:].max(axis=0), shares.max(axis=0)])

    def absolute(self, sums: Sums) -> Array:
        """The atol of each judged channel, as far as unfinished sums tell it."""
        if self.on_outputs and self.atol is None:
            return self.rtol * self.peaks(np.nan_to_num(np.abs(sums.outputs), posinf=0))
        return self.judged(np.zeros(sums.gauge.channels)) + (0 if self.atol is None else self.atol)

    def scales(self, sizes: Array, gauge: Gauge) -> Array:
        """What a part of the solution, with these sizes at some times, should be accurate
        against."""
        if not self.on_outputs:
            return sizes[:, :1]
        own = sizes[:, 1:] if self.atol is not None else self.peaks(sizes[:, 1:])
        is_relative = True if self.atol is None else self.atol == 0
        return np.maximum(own, _FAINT * sizes[:, :1] * gauge.evenly_spread() * is_relative)

    def _peaks(self, norms: Array) -> Array:
        return np.maximum(np.maximum.accumulate(norms), self.earlier)


def certain_sizes(sizes: Array, errors: Array) -> Array:
    """Sizes that the exact values have at least."""
    certain = -CERTAIN_SIZE * errors  # the rest is in place, since a field's are large
    certain += sizes
    certain[~(sizes < np.inf)] = 0
    return np.maximum(certain, 0, out=certain)


def excess(errors: Array, allowed: Array) -> Array:
    """Errors in units of the tolerance; a value that is exactly zero has none."""
    ratios = np.where(errors == 0, 0.0, errors / allowed)
    return np.where(np.isfinite(allowed) & ~np.isnan(ratios), ratios, np.inf)


@dataclass(frozen=True)
class Miss:
    """The error at one `position` among the times, in the norm or in one `output`."""

    errors: dict[str, float]
    tolerance: float
    size: float
    gross: float
    position: int
    output: int | None

    @property
    def total(self) -> float:
        return sum(self.errors.values())

    @property
    def is_below_rounding(self) -> bool:
        """Whether not even the nearest floating-point value could be relied on to do."""
        return self.tolerance < EPS * self.size and self.total < 1e-3 * self.size < np.inf

    def explain(self, time: float) -> str:
        cause = max(self.errors, key=lambda cause: self.errors[cause])
        advice = _ADVICE["rounding" if self.is_below_rounding else cause]
        subject = "a state of norm" if self.output is None else f"y[{self.output}], of size"
        return (
            f"at t = {time:.6g} the estimated error is {self.total:.2g}, but the tolerance is "
            f"{self.tolerance:.2g} for {subject} {self.size:.2g}: {advice}"
        )


@dataclass(frozen=True)
class Verdict:
    """Sums, and the error `allowed` for each of their times and judged channels."""

    sums: Sums
    tolerance: Tolerance
    allowed: Array

    @staticmethod
    def on(
        sums: Sums, tolerance: Tolerance, margin: float = 1.0, last_resort: bool = False
    ) -> "Verdict":
        """Against `margin` times the tolerance."""
        return Verdict(sums, tolerance, margin * tolerance.allowed(sums, last_resort))

    @cached_property
    def excess(self) -> Array:
        return excess(self.tolerance.judged(self.sums.error), self.allowed)

    @cached_property
    def missed(self) -> Array:
        """The positions of the times that are not within tolerance."""
        return np.flatnonzero((self.excess > 1).any(axis=1))

    def within_reach(self) -> str:
        """Sentences on the tolerances that these very sums meet, where those are of any use."""
        sums, tolerance = self.sums, self.tolerance
        if tolerance.atol is not None:
            return ""
        rtol = _least_rtol(sums, tolerance)
        text = f". The best solution meets rtol={rtol:g}" if rtol else ""
        if sums.gauge.outputs and not tolerance.on_outputs:
            on_outputs = _least_rtol(sums, replace(tolerance, on_outputs=True))
            if on_outputs and on_outputs < (rtol or np.inf):
                whose = "it" if rtol else "the best solution"
                text += f". With error_on='outputs', {whose} meets rtol={on_outputs:g}"
        return text

    def worst(self, counted: Array | bool = True) -> Miss:
        """Where the error is furthest over the tolerance, among the `counted` times."""
        sums, judged = self.sums, self.tolerance.judged
        at = np.unravel_index(np.argmax(np.where(counted, self.excess.T, -1).T), self.excess.shape)
        errors = {c: float(np.fmin(judged(e)[at], np.inf)) for c, e in sums.errors.items()}
        size, gross = (float(judged(values)[at]) for values in (sums.sizes(), sums.gross))
        output = int(at[1]) if self.tolerance.on_outputs else None
        return Miss(errors, float(self.allowed[at]), size, gross, int(at[0]), output)


def _least_rtol(sums: Sums, tolerance: Tolerance) -> float | None:
    """The least power of ten that is met with room to spare, if any up to a tenth is."""
    for digits in range(14, 0, -1):
        verdict = Verdict.on(sums, replace(tolerance, rtol=10.0**-digits), 0.5, last_resort=True)
        if not len(verdict.missed):
            return 10.0**-digits
    return None
