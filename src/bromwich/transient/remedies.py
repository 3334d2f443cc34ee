"""What to try next when an attempt misses the tolerance, and what to tell the user in the end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.contours.placement import Demand
from bromwich.spectrum.enclosure import slowest_decay
from bromwich.transient.attempts import Effort, Workspace
from bromwich.transient.forcing import Load
from bromwich.transient.instant import mass_inverse
from bromwich.transient.planning import Division
from bromwich.transient.sums import Sums
from bromwich.transient.windows import lag_range

_MOST_DIGITS = 70.0

_ADVICE = {
    "quadrature": "the quadrature does not converge; if an input is a transform, list all its "
    "singularities and let its branch cuts run to the left",
    "truncation": "the integrand does not decay along the contour; if an input is a transform, "
    "write a delay with .delayed(tau) instead of exp(-tau * z)",
    "krylov": "the shared solves do not converge; try method='direct'",
    "solves": "zE - A is too ill-conditioned on the contour; raise rtol or atol",
    "rounding": "rounding errors are larger than that; raise rtol, or raise atol if the solution "
    "has decayed",
    "input": "the input function, or a derivative of it that the DAE follows, cannot be "
    "approximated that closely; raise rtol, or build the input from bromwich.signals",
    "contour": "the given contour is too coarse, does not span these times, or leaves out an "
    "eigenvalue or a pole of the input; design another, or leave contour unset",
}


@dataclass(frozen=True)
class Miss:
    """An attempt's error at the time where it is furthest over the tolerance."""

    errors: dict[str, float]
    tolerance: float
    size: float
    gross: float
    position: int

    @staticmethod
    def worst(sums: Sums, tolerance: Array) -> "Miss":
        k = int(np.argmax(np.nan_to_num(sums.error / np.maximum(tolerance, 1e-300), nan=np.inf)))
        errors = {c: float(np.nan_to_num(e[k], nan=np.inf)) for c, e in sums.errors.items()}
        return Miss(errors, float(tolerance[k]), float(sums.sizes()[k]), float(sums.gross[k]), k)

    @property
    def total(self) -> float:
        return sum(self.errors.values())

    @property
    def is_below_rounding(self) -> bool:
        """Whether not even the nearest floating-point vector could be relied on to do."""
        return self.tolerance < EPS * self.size and self.total < 1e-3 * self.size < np.inf

    def explain(self, time: float) -> str:
        cause = max(self.errors, key=lambda cause: self.errors[cause])
        advice = _ADVICE["rounding" if self.is_below_rounding else cause]
        return (
            f"at t = {time:.6g} the estimated error is {self.total:.2g}, but the tolerance is "
            f"{self.tolerance:.2g} for a state of norm {self.size:.2g}: {advice}"
        )


def first_effort(rtol: float, method: str) -> Effort:
    """The effort that suits most problems."""
    rtol = min(max(rtol, 1e-14), 1e-2) if rtol > 0 else 1e-8
    digits = np.log(1 / rtol) + (3 if method == "direct" else 5)
    return Effort(Division(Demand(digits)), method, krylov=0.25 * rtol, solves=1e-3 * rtol)


class Remedies:
    """Proposes efforts one after another. A change stays in force only if it helped."""

    def __init__(self, workspace: Workspace, effort: Effort) -> None:
        self._workspace = workspace
        self._latest = self._best = effort
        self._best_excess = np.inf
        self._tried: set[str] = set()

    def propose(self, miss: Miss | None, loads: Sequence[Load], went_dense: bool) -> Effort | None:
        """The next effort, after the latest has missed, or has failed outright (None)."""
        if went_dense:
            mendable = not self._best.polish and miss is not None and miss.total < 0.1 * miss.gross
            self._latest = self._best = replace(self._best, dense=mendable, polish=mendable)
            return self._latest
        if miss is not None:
            sharper = self._sharpen(self._latest, miss)
            if sharper is not None:
                self._latest = sharper
                return sharper
            excess = miss.total / max(miss.tolerance, 1e-300)
            if excess < self._best_excess or self._best_excess == np.inf:
                self._best, self._best_excess = self._latest, excess
        for name, change in self._changes(miss, loads):
            if name not in self._tried:
                self._tried.add(name)
                effort = change(self._best)
                if effort is not None and effort != self._best:
                    self._latest = effort
                    return effort
        return None

    @staticmethod
    def _sharpen(effort: Effort, miss: Miss) -> Effort | None:
        """More nodes or more Krylov steps, where their lack is what dominates the error."""
        errors, demand = miss.errors, effort.division.demand
        floor = errors["rounding"] + errors["solves"]
        bar = max(miss.tolerance / 4, floor if floor > miss.tolerance else 0)
        rule, krylov = errors["quadrature"] + errors["truncation"], errors["krylov"]
        sharper = effort
        if bar < rule < np.inf and demand.digits < _MOST_DIGITS:
            digits = min(demand.digits + min(np.log(rule / bar), 20) + 3, _MOST_DIGITS)
            sharper = _with_demand(sharper, digits=digits)
        if krylov > bar and effort.krylov > EPS:
            gain = min(max(bar / krylov, 1e-6) / 4, 0.03)
            sharper = replace(sharper, krylov=effort.krylov * gain)
        return sharper if sharper != effort else None

    def _changes(
        self, miss: Miss | None, loads: Sequence[Load]
    ) -> list[tuple[str, Callable[[Effort], Effort | None]]]:
        system = self._workspace.system

        def refine(effort: Effort) -> Effort:
            return replace(effort, solves=4 * EPS, extended=self._workspace.shifts.is_exact)

        def follow_decay(effort: Effort) -> Effort | None:
            first, last = lag_range(loads)
            singular = np.concatenate([np.r_[load.poles, load.branch_points] for load in loads])
            origin = singular.real.max(initial=-np.inf)
            if first == 0 or origin * last > -2:
                return None
            origin = max(origin, slowest_decay((last, last), self._workspace.shifts))
            return _with_demand(effort, origin=origin) if -700 < origin * last < -2 else None

        def centre(width: float) -> Callable[[Effort], Effort | None]:
            return lambda e: replace(e, division=replace(e.division, central=width))

        def reshape(ratio: float, clearance: float) -> Callable[[Effort], Effort]:
            return lambda e: _with_demand(
                replace(e, division=replace(e.division, ratio=ratio)), clearance=clearance
            )

        if miss is None:
            return [("central 1", centre(1))]
        changes: list[tuple[str, Callable[[Effort], Effort | None]]] = []
        if miss.size < 1e-3 * miss.gross:
            changes.append(("decay", follow_decay))
        if miss.errors["solves"] > miss.tolerance / 4:
            changes.append(("refine", refine))
        is_dae = mass_inverse(system) is None
        changes += [("central 1", centre(1))] if is_dae else []
        changes += [
            ("near", reshape(2.5, 1.5)),
            ("direct", lambda effort: replace(effort, method="direct")),
            ("far", reshape(1.5, 8.0)),
        ]
        changes += [(f"central {width}", centre(width)) for width in (30, 1000, 0) if is_dae]
        if miss.size < 1e-3 * miss.gross:
            changes.append(("further", reshape(1.2, 20.0)))
        return changes


def _with_demand(effort: Effort, **changes: Any) -> Effort:
    demand = replace(effort.division.demand, **changes)
    return replace(effort, division=replace(effort.division, demand=demand))
