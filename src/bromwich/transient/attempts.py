"""One attempt at the solution, with a given effort."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.contour import Contour, both_halves
from bromwich.contours.rules import Rule
from bromwich.linalg.costs import Costs
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Shifts
from bromwich.models.system import System, recalled
from bromwich.spectrum.numerical_range import numerical_range
from bromwich.spectrum.search import window_shift
from bromwich.transient.forcing import Load
from bromwich.transient.instant import add_jumps, mass_inverse
from bromwich.transient.integration import Integrator
from bromwich.transient.modal import modal_sums, twin_modes
from bromwich.transient.options import Options
from bromwich.transient.planning import Division, Plan, Planner, Task, TooManyNodesError
from bromwich.transient.projection import Allowance
from bromwich.transient.shared import SharedRoute
from bromwich.transient.sums import Sums, View
from bromwich.transient.windows import lag_range

_ALWAYS_DENSE = 128
_LARGEST_DENSE = 2500


@dataclass(frozen=True)
class Effort:
    """How an attempt goes about its work.

    `krylov` and `solves` are relative errors to aim for. `dense` allows the dense route.
    """

    division: Division
    method: str
    krylov: float
    solves: float
    extended: bool = False
    dense: bool = True


class Workspace:
    """What one system's solves can reuse."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options = system, options
        self._shifts: Shifts | None = None

    @property
    def shifts(self) -> Shifts:
        # Made on demand: the dense route has no use for a sparse pencil.
        if self._shifts is None:
            self._shifts = Shifts(pencil_of(self.system, self.options.backend))
        return self._shifts

    def analysed(self) -> set[str]:
        """The backends that have analysed the system's pencil."""
        pencil = recalled(self.system, "pencil")
        return pencil.layout.analysed() if pencil else set()

    def counts(self) -> tuple[Counter[str], set[str]]:
        """The work done so far, and the backends that did it."""
        if self._shifts is None:
            return Counter(), set()
        return self._shifts.tally.snapshot(), set(self._shifts.backends)


class Attempts:
    """The attempts of one solve, and their record."""

    def __init__(self, workspace: Workspace, view: View) -> None:
        self.workspace, self.view = workspace, view
        self.system, self.options = workspace.system, workspace.options
        self.contours: list[Contour] = []
        self.proved = True
        self.went_dense = False  # in the latest attempt
        self.seconds = dict.fromkeys(("enclosure", "quadrature", "dense"), 0.0)

    def run(self, loads: Sequence[Load], times: Array, effort: Effort, absolute: Array) -> Sums:
        """The solution at increasing times. `absolute` is an error that Krylov solves may leave."""
        self.went_dense = False
        sums = self._dense(loads, times, effort) if self.view.n <= _ALWAYS_DENSE else None
        if sums is not None:
            return sums
        if not loads:
            self.workspace.shifts.require_regular(1 / (times[-1] or 1.0))
            return Sums(self.view, len(times))
        limit = float(self.options.max_nodes)
        if self.view.n <= _LARGEST_DENSE and self._may_go_dense(loads, effort):
            costs = Costs(self.workspace.shifts.pencil)
            affordable = max(costs.dense() / costs.direct(1, 1), 400.0 * self._windows(loads))
            try:
                plan = self._plan(loads, effort, min(limit, affordable))
            except TooManyNodesError:
                sums = self._dense(loads, times, effort)
                if sums is not None:
                    return sums
            else:
                return self._integrate(plan, len(times), effort, absolute)
        return self._integrate(self._plan(loads, effort, limit), len(times), effort, absolute)

    def run_on(self, contour: Contour, loads: Sequence[Load], times: int, effort: Effort) -> Sums:
        """The sum over the user's contour. Its estimate leaves out the error of the rule itself."""
        at_zero = [part for load in loads if (part := load.between(-1, 0))]
        later = [part for load in loads if (part := load.between(0, np.inf))]
        plan = Plan([], [], True)
        if at_zero:
            plan = self._plan(at_zero, effort, self.options.max_nodes)
        if later:
            nodes, weights = contour.nodes, contour.weights
            if not self.view.is_real:
                nodes, weights = both_halves(contour)
            used = replace(contour, nodes=nodes, weights=weights, symmetric=self.view.is_real)
            shift = window_shift(*lag_range(later)) + max(nodes.real.max(), 0)
            rule = Rule(used, np.zeros(len(nodes)), np.zeros(len(nodes)), shift, shift / 2)
            plan.tasks.append(Task(rule, later))
        sums = self._integrate(plan, times, effort, np.zeros(times))
        self.contours = [contour]
        return sums

    @staticmethod
    def _windows(loads: Sequence[Load]) -> float:
        shortest, longest = lag_range(loads)
        return 1 + np.log10(longest / shortest) if shortest > 0 else 3

    def _may_go_dense(self, loads: Sequence[Load], effort: Effort) -> bool:
        options = self.options
        unforced = effort.method == options.backend == "auto" and options.executor is None
        return effort.dense and unforced and not any(load.has_transform for load in loads)

    def _dense(self, loads: Sequence[Load], times: Array, effort: Effort) -> Sums | None:
        if not self._may_go_dense(loads, effort):
            return None
        with self._timed("dense"):
            twins = twin_modes(self.system, self.options.workers)
            if twins is None:
                return None
            self.went_dense = True
            return modal_sums(twins, loads, times, self.view, self.options.workers)

    def _plan(self, loads: Sequence[Load], effort: Effort, max_nodes: float) -> Plan:
        with self._timed("enclosure"):
            planner = Planner(self.system, self.workspace.shifts, self.view.is_real, max_nodes)
            return planner.plan(loads, effort.division)

    def _integrate(self, plan: Plan, times: int, effort: Effort, absolute: Array) -> Sums:
        options, shifts = self.options, self.workspace.shifts
        bounds = numerical_range(self.system)
        explicit = bounds and bounds.masses is not None and bounds.pencil.n == self.view.n
        explicit = explicit and options.backend == "auto" and not effort.extended
        route = SharedRoute(
            shifts,
            Costs(shifts.pencil),
            effort.method == "shared",
            effort.solves,
            effort.extended,
            options.workers,
            bounds if explicit else None,
        )
        sums = Sums(self.view, times)
        with self._timed("quadrature"):
            if plan.instant and (inverse := mass_inverse(self.system)):
                add_jumps(inverse, plan.instant, sums)
            integrator = Integrator(
                route, effort.method != "direct", options.executor, options.progress
            )
            integrator.run(plan.tasks, Allowance(effort.krylov, absolute), sums)
        self.contours += [task.rule.contour for task in plan.tasks]
        self.proved &= plan.proved
        return sums

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - start
