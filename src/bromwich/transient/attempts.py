"""One attempt at the solution, with a given effort."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.contour import Contour, both_halves
from bromwich.contours.rules import Rule
from bromwich.linalg.costs import Costs
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Shifts
from bromwich.models.system import System, recalled
from bromwich.spectrum.numerical_range import explicit_range
from bromwich.spectrum.search import window_shift
from bromwich.transient.forcing import Load
from bromwich.transient.instant import add_dae_instants, add_ode_instants, mass_inverse
from bromwich.transient.integration import Integrator
from bromwich.transient.modal import falls_apart, is_affordable, modal_sums, twin_modes
from bromwich.transient.options import Options
from bromwich.transient.planning import Division, Limits, Plan, Planner, Task, TooManyNodesError
from bromwich.transient.projection import Allowance
from bromwich.transient.shared import SharedRoute
from bromwich.transient.sums import Sums, View
from bromwich.transient.windows import lag_range

_ALWAYS_DENSE = 128
_ALWAYS_DENSE_IF_FULL = 400
_MOST_MODAL_WORK = 3e6
_QUICK_DENSE = 700
_LARGEST_DENSE = 2000
_SEARCH_PER_NODE = 2e5  # nanoseconds, like the other costs
_THREADED_SIZE = 5000
_STRAY = 1e-3  # Gershgorin discs that reach this far right cannot support products


@dataclass(frozen=True)
class Effort:
    """How an attempt goes about its work.

    `krylov` and `solves` are relative errors to aim for. `dense` allows the dense route, and
    `polish` has it work in extended precision.
    """

    division: Division
    method: str
    krylov: float
    solves: float
    extended: bool = False
    dense: bool = True
    polish: bool = False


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
        sums = self._dense(loads, times, effort) if self._is_plainly_dense(loads, times) else None
        if sums is not None:
            return sums
        if not loads:
            self.workspace.shifts.require_regular(1 / (times[-1] or 1.0))
            return Sums(self.view, len(times))
        limits = Limits(self.options.max_nodes, prefetch=self._may_prefetch(effort))
        plan = None
        if self.view.n <= _LARGEST_DENSE and self._may_go_dense(loads, effort):
            try:
                if recalled(self.system, "modes") is None:
                    plan = self._plan(loads, effort, self._dense_limits(loads))
            except TooManyNodesError:
                pass
            if plan is None and (sums := self._dense(loads, times, effort)) is not None:
                return sums
        plan = plan or self._plan(loads, effort, limits)
        return self._integrate(plan, len(times), effort, absolute)

    def run_on(self, contour: Contour, loads: Sequence[Load], times: int, effort: Effort) -> Sums:
        """The sum over the user's contour. Its estimate leaves out the error of the rule itself."""
        at_zero = [part for load in loads if (part := load.between(-1, 0))]
        later = [part for load in loads if (part := load.between(0, np.inf))]
        plan = Plan([], [], None, True)
        if at_zero:
            plan = self._plan(at_zero, effort, Limits(self.options.max_nodes))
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

    def _is_plainly_dense(self, loads: Sequence[Load], times: Array) -> bool:
        n = self.view.n
        if n <= _ALWAYS_DENSE or (n <= _ALWAYS_DENSE_IF_FULL and 10 * self.system.A.nnz > n * n):
            return True
        work = sum(len(part.columns) for load in loads for part in load.events)
        work += sum(len(part.record.breaks) for load in loads for part in load.pasts)
        return n * max(work, len(times)) <= _MOST_MODAL_WORK and falls_apart(self.system)

    def _dense_limits(self, loads: Sequence[Load]) -> Limits:
        """The nodes beyond which the dense route is faster, the search for them included."""
        costs = Costs(self.workspace.shifts.pencil)
        shortest, longest = lag_range(loads)
        windows = 1 + np.log10(longest / shortest) if shortest > 0 else 3
        nodes = max(costs.dense() / (costs.direct(1, 1) + _SEARCH_PER_NODE), 200.0 * windows)
        return Limits(min(nodes, self.options.max_nodes), patient=self.view.n > _QUICK_DENSE)

    def _may_prefetch(self, effort: Effort) -> bool:
        if self.options.workers == 1 or self.view.n < _THREADED_SIZE or effort.method == "direct":
            return False
        # Products with A may make the factorization needless, and it could be huge.
        bounds = explicit_range(self.system) if self.system.E.nnz == self.view.n else None
        return bounds is None or bounds.abscissa > _STRAY * bounds.radius

    def _may_go_dense(self, loads: Sequence[Load], effort: Effort) -> bool:
        options = self.options
        unforced = effort.method == options.backend == "auto" and options.executor is None
        return effort.dense and unforced and not any(load.has_transform for load in loads)

    def _dense(self, loads: Sequence[Load], times: Array, effort: Effort) -> Sums | None:
        if not self._may_go_dense(loads, effort):
            return None
        with self._timed("dense"):
            twins = twin_modes(self.system, self.options.workers, effort.polish)
            if twins is None or not is_affordable(twins, loads):
                return None
            self.went_dense = True
            return modal_sums(twins, loads, times, self.view, self.options.workers)

    def _plan(self, loads: Sequence[Load], effort: Effort, limits: Limits) -> Plan:
        with self._timed("enclosure"):
            planner = Planner(self.system, self.workspace.shifts, self.view.is_real, limits)
            return planner.plan(loads, effort.division)

    def _integrate(self, plan: Plan, times: int, effort: Effort, absolute: Array) -> Sums:
        options, shifts = self.options, self.workspace.shifts
        explicit = explicit_range(self.system)
        route = SharedRoute(
            shifts,
            Costs(shifts.pencil),
            effort.method == "shared",
            effort.solves,
            effort.extended,
            options.workers,
            explicit if options.backend == "auto" and not effort.extended else None,
        )
        sums = Sums(self.view, times)
        with self._timed("quadrature"):
            integrator = Integrator(
                route, effort.method != "direct", options.executor, options.progress
            )
            integrator.run(plan.tasks, Allowance(effort.krylov, absolute), sums)
            for load in plan.instant:
                if plan.circle is not None:
                    add_dae_instants(
                        partial(integrator.run_one, plan.circle, effort.krylov), load, sums
                    )
                elif inverse := mass_inverse(self.system):
                    add_ode_instants(inverse, load, sums)
        self.contours += [plan.circle.contour] if plan.circle else []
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
