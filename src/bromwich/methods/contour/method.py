"""The Bromwich integral by the trapezoidal rule, on hyperbolic contours of Talbot's kind.

This is the method of Guglielmi and Manucci, "Contour integral methods and structured perturbations
for linear differential-algebraic equations". It serves any regular pencil, and is the last resort.

A plan is priced, and then carried out: the node solvers' pieces go into the sums as they come. The
state at the very instant of an event is a sum of fixed vectors, the coefficients of
``(zE - A)^{-1} b`` at infinity, times the impulse and the derivatives of the input. An ODE has only
the first, ``E^{-1} b``.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.integral import Integral, LoadWeights
from bromwich.budget.sums import Sums
from bromwich.budget.tolerance import Tolerance, certain_sizes
from bromwich.contours.contour import Contour
from bromwich.errors import AccuracyError
from bromwich.guarantee.solves import (
    CANCELLED,
    INVISIBLE_COEFFICIENT,
    NOISY_CHANGE,
    PEAK_SHARE,
    ZERO_COEFFICIENT,
)
from bromwich.linalg.costs import Costs
from bromwich.linalg.gauge import Gauge
from bromwich.loads.cancellation import MOST_DERIVATIVES
from bromwich.loads.forcing import Events, Load, lag_range
from bromwich.methods.contour.planning import Limits, Plan, Planner, Task
from bromwich.methods.options import Effort
from bromwich.methods.problem import Attempt, Job, Problem, Workspace
from bromwich.nodes.chebyshev import Chebyshev
from bromwich.nodes.direct import Direct
from bromwich.nodes.request import NodeSolutions, NodeSolver, Request, solve_nodes
from bromwich.nodes.shift_invert import ShiftInvertArnoldi
from bromwich.progress import phase
from bromwich.spectrum.numerical_range import explicit_range

# All of these only tune speed: the finished sum is judged again, at every time.
SEARCH_SHARE = 1 / 8  # of a rival's time, for finding out whether contours beat it
_NODES_PER_WINDOW, _SHARED_STEPS = 200.0, (100, 200, 300, 450)
_NO_SEARCH, _QUICK_SEARCH = 700, 4000  # states
_QUICK_TIME, _FEW_NODES = 6e10, 400
_THREADED_SIZE, _THREADED_ENTRIES = 5000, 50_000
_STRAY = 1e-3  # Gershgorin discs that reach this far right cannot support products
_SAMPLE_TIMES = 12
_ROUGHLY_RIGHT = 0.1  # a relative error up to which a size can be believed


def cost(job: Job, least: float) -> float:
    """Only a plan can tell. It is made if there is a rival, and stops where that would win."""
    if least == np.inf or not job.loads:
        return float(np.finfo(float).max)
    problem, (shortest, longest) = job.problem, lag_range(job.loads)
    costs, is_small = Costs(problem.workspace.shifts.pencil), problem.gauge.n <= _NO_SEARCH
    windows = 1 + np.log10(longest / shortest) if shortest > 0 else 3
    # Where factors fill in, one shared space serves far more nodes than sections do.
    steps = max((s for s in _SHARED_STEPS if not is_small and costs.shared(s) < least), default=0)
    # In a small model, the search for a node costs about what a section would save on its LU.
    each = costs.planned_node + is_small * costs.direct(1, 1)
    nodes = max(least / each, _NODES_PER_WINDOW * windows, 4.0 * steps)
    limits = Limits(
        min(nodes, max(problem.nodes_left, 1)), 0 if is_small else 1e-9 * SEARCH_SHARE * least
    )
    if _is_foregone(job, limits.max_nodes) or (plan := plan_within(job, limits)) is None:
        return np.inf
    job.notes["plan"] = plan
    return least * plan.nodes / (limits.max_nodes + 1)


def attempt(job: Job) -> Attempt:
    return carry_out([job.problem], job, full_plan(job))[0]


def plan_within(job: Job, limits: Limits) -> Plan | None:
    """None if contours do not stay within the limits."""
    try:
        plan = _planned(job, limits)
    except AccuracyError:
        return None
    return plan if plan.nodes <= min(limits.max_nodes, job.problem.nodes_left) else None


def fits_quickly(job: Job, limits: Limits) -> bool:
    """Whether contours stay within the limits, if it is quick to find that out."""
    return job.problem.gauge.n <= _QUICK_SEARCH and plan_within(job, limits) is not None


def full_plan(job: Job) -> Plan:
    """The contours, as far as the call's nodes reach."""
    if "plan" in job.notes:
        return job.notes["plan"]
    if not job.loads:
        job.problem.workspace.shifts.require_regular(1 / (job.times[-1] or 1.0))
        return Plan()
    if _is_foregone(job, nodes := max(_affordable_nodes(job), 1)):
        return Plan(nodes=job.effort.radians or 0, is_forecast=True)
    return _planned(job, Limits(nodes, prefetch=_may_prefetch(job)))


def carry_out(problems: Sequence[Problem], job: Job, plan: Plan) -> list[Attempt]:
    """Solves at a plan's nodes and sums, if the call can still afford them. Several problems, which
    differ in their input alone, have rows of their own in the job's loads."""
    problem, times, effort = job.problem, job.times, job.effort
    if plan.nodes > _affordable_nodes(job):
        failure = _too_many_nodes(problem, plan)
        return [Attempt(effort, failure=failure, is_too_large=True)] * len(problems)
    problem.ledger.nodes += plan.nodes
    with problem.ledger.timed("quadrature"):
        integrator = _Integrator(problem, _solvers(job), effort)
        sums = integrator.run(plan, len(times), len(problems))
    names = tuple(integrator.names or ["direct"])
    return [
        Attempt(effort, each.with_feedthrough(part, times), plan.contours, plan.proved, names=names)
        for each, part in zip(problems, sums.split(len(problems)), strict=True)
    ]


def _planned(job: Job, limits: Limits) -> Plan:
    problem = job.problem
    workspace, ledger = problem.workspace.planned_by or problem.workspace, problem.ledger
    with ledger.timed("enclosure"):
        system, is_real = workspace.coordinates.system, problem.gauge.is_real
        planner = Planner(system, workspace.shifts, is_real, limits, ledger.enclosures)
        return planner.plan(job.loads, job.effort.demand)


def _is_foregone(job: Job, nodes: float) -> bool:
    """Whether a projection's poles foretell more than so many nodes, and a search would be slow."""
    return (job.effort.radians or 0) > nodes and job.problem.gauge.n > _QUICK_SEARCH


def _affordable_nodes(job: Job) -> float:
    """Those that the call has left; fewer if only a quick attempt is worth making."""
    if job.effort.radians is None:
        return job.problem.nodes_left
    each = Costs(job.problem.workspace.shifts.pencil).planned_node
    return min(job.problem.nodes_left, max(_QUICK_TIME / each, _FEW_NODES))


def _solvers(job: Job) -> list[NodeSolver]:
    """The node solvers that the options allow, the cheapest first."""
    workspace, options, effort = job.problem.workspace, job.problem.options, job.effort
    shifts, precision, workers = workspace.shifts, effort.precision, options.workers

    def make(may_multiply: bool) -> list[NodeSolver]:
        direct, costs = Direct(shifts, precision, workers, options.executor), Costs(shifts.pencil)
        if effort.method == "direct":
            return [direct]
        store = workspace.store if workspace.is_lasting else None
        shared = ShiftInvertArnoldi(
            shifts, costs, precision, workers, effort.method == "shared", store
        )
        may_multiply &= options.backend == "auto" and not precision.extended
        may_multiply &= not shifts.to_user.changes_states
        if may_multiply and (bounds := explicit_range(job.problem.system)) is not None:
            return [Chebyshev(bounds, costs, workers), shared, direct]
        return [shared, direct]

    return workspace.node_solvers(make)


def _too_many_nodes(problem: Problem, plan: Plan) -> str:
    needed, limit = plan.nodes + problem.ledger.nodes, problem.options.max_nodes
    if plan.is_forecast:
        return (
            f"the modes found so far suggest that contours need {plan.nodes:.2g} nodes or more; "
            "method='shared' tries them all the same"
        )
    if needed <= limit:
        return (
            f"contours would need {plan.nodes:.3g} nodes or more, which may take minutes; "
            "method='shared' takes them all the same"
        )
    count = f"this needs {needed:.3g} nodes or more, and max_nodes is {limit:.3g}"
    if plan.obstacle is None:
        return f"{count}; raise max_nodes"
    height, last = plan.obstacle
    return (
        f"{count}: oscillations up to {height:.3g} rad per unit time, lasting until "
        f"t = {last:.3g}, could not be ruled out. Ask for earlier times, add damping, or "
        "raise max_nodes"
    )


def _may_prefetch(job: Job) -> bool:
    problem, effort = job.problem, job.effort
    n, system = problem.gauge.n, problem.system
    is_large = n >= _THREADED_SIZE or system.A.nnz >= _THREADED_ENTRIES
    if problem.options.workers == 1 or not is_large or effort.method == "direct":
        return False
    if problem.workspace.planned_by:  # its factorizations would be of no use
        return False
    # Products with A may make the factorization needless, and it could be huge.
    bounds = explicit_range(system) if system.E.nnz == n else None
    return bounds is None or bounds.abscissa > _STRAY * bounds.radius


@dataclass(frozen=True)
class Allowance:
    """The Krylov error that an integral may have: `relative` to its own size, or else
    `absolute`."""

    tolerance: Tolerance
    relative: float
    absolute: Array | float = 0.0


class _Integrator:
    """Sums a plan for a problem. `names` are those of the solvers that have served."""

    def __init__(self, problem: Problem, solvers: Sequence[NodeSolver], effort: Effort) -> None:
        self._problem, self._solvers, self._effort = problem, solvers, effort
        self.names: dict[str, None] = {}

    def run(self, plan: Plan, times: int, drives: int) -> Sums:
        """All that the plan holds, at so many times for each of so many drives."""
        problem, effort, tolerance = self._problem, self._effort, self._problem.tolerance
        sums = problem.new_sums(drives * times)
        # The integrals that meet at one time share its tolerance.
        meeting = np.zeros(len(sums))
        for load in (load for task in plan.tasks for load in task.loads):
            meeting[load.columns] += 1
        parts = max(meeting.max(), 1)
        work = sum(len(task.rule.signs) * len(task.loads) for task in plan.tasks)
        work += len(plan.circle.rule.signs) * len(plan.instant) if plan.circle else 0
        with phase("solving on contours", work, "nodes") as self._advance:
            for task in plan.tasks:
                levels = (effort.krylov_share * tolerance.absolute(s) for s in sums.split(drives))
                shares = [Allowance(tolerance, effort.krylov / parts, a / parts) for a in levels]
                self._add(shares, task, sums)
            for load in plan.instant:
                if plan.circle is None:
                    add_ode_instants(problem.workspace, load, sums)
                else:
                    add = partial(self._add, [Allowance(tolerance, effort.krylov)])
                    add_dae_instants(add, plan.circle, load, sums)
        return sums

    def _add(self, allowances: list[Allowance], task: Task, sums: Sums) -> None:
        """There is an allowance for each drive."""
        gauge, contour, workers = sums.gauge, task.rule.contour, self._problem.options.workers
        rows = [whole.columns for whole in task.loads]
        weights, integrals, targets = [], [], []
        for whole, chosen in zip(task.loads, rows, strict=True):
            load, times = whole.only(chosen), len(chosen)
            allowance = allowances[chosen[0] * len(allowances) // len(sums)]
            weights.append(LoadWeights(contour, load, times, workers))
            integrals.append(Integral(task.rule, gauge, times))
            targets.append(SumTarget(contour, load, times, gauge, allowance, integrals[-1]))
        left = [len(contour.nodes)] * len(rows)
        sources, times = [load.vector for load in task.loads], max(map(len, rows))
        poles = [pole for load in task.loads for pole in load.poles]
        pending = [np.arange(len(contour.nodes))] * len(sources)
        request = Request(contour, task.site, sources, targets, pending, gauge, False, times, poles)
        for solutions in solve_nodes(self._solvers, request):
            k = solutions.source
            self.names["direct" if solutions.coordinates is None else "shared"] = None
            sums.add_combination(rows[k], integrals[k].add(solutions, weights[k]), workers)
            if solutions.is_final:
                weights[k].release()
                self._advance(len(solutions.indices))
                left[k] -= len(solutions.indices)
            del solutions  # its basis must not outlive it while the next is built
            if not left[k]:
                sums.add_integral(rows[k], integrals[k])
                integrals[k].release()


def add_ode_instants(workspace: Workspace, load: Load, sums: Sums) -> None:
    """Adds ``E^{-1} vector`` for each impulse of a merged load at lag 0."""
    for events in load.events:
        if events.weights[:, 0].any():
            if events.transform is not None:  # its weights mark what is unknown
                raise AccuracyError(
                    "the transform of an input does not show its impulse at the very start, where "
                    "the state may be infinite; ask for a later time"
                )
            jump = workspace.jump(load.vector, sums.gauge, sums.keeps_states)
            sums.add_mixture(events.columns, events.weights[:, :1], jump)


def starts_at_zero(sums: Sums, rtol: float) -> bool:
    """Whether the first state is what rounding leaves of zero, as after a blow that only a
    multiplier feels. It must also be too small to matter beside the later ones."""
    sizes, errors = sums.sizes()[:, 0], sums.error[:, 0]
    later = PEAK_SHARE * rtol * certain_sizes(sizes, errors).max()
    return bool(sizes[0] + errors[0] <= min(ZERO_COEFFICIENT * sums.gross[0, 0], later))


def add_dae_instants(
    integrate: Callable[[Task, Sums], None], circle: Task, load: Load, sums: Sums
) -> None:
    """Adds a merged load at lag 0. The `circle` goes round all finite eigenvalues."""
    orders = [np.flatnonzero(events.weights.any(axis=0)) for events in load.events]
    pairs = list(zip(load.events, orders, strict=True))
    width = 1 + max(int(used[0 if events.transform else -1]) for events, used in pairs)
    units = Events(np.arange(width), np.zeros(width), np.eye(width), lowest=-1)
    coefficients = Sums(sums.gauge, width, sums.keeps_states)
    integrate(replace(circle, loads=[replace(load, events=(units,))]), coefficients)

    # From the second on they are N^k b for a nilpotent N, so they end at the first that is zero.
    sizes, errors = coefficients.sizes()[:, 0], coefficients.error[:, 0]
    gross = coefficients.gross[:, 0]
    visible = np.flatnonzero(
        (certain_sizes(sizes, errors) > 0) & (sizes > INVISIBLE_COEFFICIENT * gross)
    )
    if len(visible) and visible[-1] + 1 < width:
        last = visible[-1]
        # Zero means far below the last one, in units of the circle. Otherwise its error counts.
        is_zero = errors[last + 1] / gross[last + 1] <= ZERO_COEFFICIENT * sizes[last] / gross[last]
        width = last + 2 - is_zero
    elif width > MOST_DERIVATIVES:
        coefficients.errors["solves"][:] = np.inf
    for events, used in pairs:
        if events.transform is None:
            sums.add_mixture(events.columns, events.weights[:, :width], coefficients)
        elif used[0] < width:
            raise AccuracyError(
                "the state follows the input, or a derivative of it, whose value at the very start "
                "its transform does not show; ask for a later time, or give the input as a plain "
                "function of t"
            )


class SumTarget:
    """The `Target` for one load. What is already in its `integral` counts towards its size."""

    def __init__(
        self,
        contour: Contour,
        load: Load,
        times: int,
        gauge: Gauge,
        allowance: Allowance,
        integral: Integral | None = None,
    ) -> None:
        self._gauge, self._allowance, self._integral = gauge, allowance, integral
        self._sample, self._nodes = _sample_times(times), len(contour.nodes)
        self._weights = LoadWeights(contour, load.only(self._sample), len(self._sample))
        self._kept: dict[float, Array] = {}

    @property
    def digits(self) -> float:
        return float(-np.log(max(self._allowance.relative, EPS / 2)))

    def excess(self, solutions: NodeSolutions) -> float:
        errors, allowed, gross = self._assess(solutions)
        if solutions.change is not None:
            changes = self._judged_sizes(solutions.change.T @ self._at(solutions), solutions)
            noise = NOISY_CHANGE * solutions.drift * gross
            errors = np.maximum(errors, changes / (1 + noise / allowed))
        return float(np.fmin(errors / allowed, np.inf).max(initial=0.0))

    def settled(self, solutions: NodeSolutions) -> Array:
        assert solutions.residual is not None and solutions.readings is not None
        judged, (at_nodes, channels) = self._allowance.tolerance.judged, solutions.residual
        errors = judged(at_nodes @ channels)
        if solutions.change is not None:
            changes = self._gauge.sizes(solutions.change @ solutions.readings)
            errors = np.maximum(errors, judged(changes))
        allowed, moduli = self._assess(solutions)[1], np.abs(self._at(solutions))
        shares = [(errors / limits).max(axis=1, initial=0.0) for limits in allowed]
        return (np.array(shares).T * moduli).max(axis=1) * self._nodes <= 1

    def emphasis(self, indices: Array) -> Array:
        moduli = np.abs(self._everywhere(0.0))
        return np.nan_to_num(moduli[indices] / moduli.max(axis=0)).max(axis=1)

    def share(self, parts: float) -> "SumTarget":
        whole, part = self._allowance, copy(self)
        part._allowance = Allowance(
            whole.tolerance, whole.relative / parts**0.5, whole.absolute / parts
        )
        part._integral = None
        return part

    def _everywhere(self, offset: float) -> Array:
        if offset not in self._kept:
            self._kept[offset] = self._weights(np.arange(self._nodes), offset)[0]
            self._weights.release()
        return self._kept[offset]

    def _at(self, solutions: NodeSolutions, offset: float = 0.0) -> Array:
        return self._everywhere(offset)[solutions.indices]

    def _judged_sizes(self, coefficients: Array, solutions: NodeSolutions) -> Array:
        assert solutions.readings is not None
        readings = self._gauge.combine(coefficients, solutions.readings)
        return self._allowance.tolerance.judged(self._gauge.sizes(readings))

    def _assess(self, solutions: NodeSolutions) -> tuple[Array, Array, Array]:
        """For each sample time and judged channel: the residual's error, the allowed one, and the
        gross size."""
        gauge, allowance, sizes = self._gauge, self._allowance, solutions.sizes
        assert sizes is not None and solutions.residual is not None
        weights = self._at(solutions)
        errors = solutions.residual.summed(np.abs(self._at(solutions, solutions.offset)))
        is_sound = solutions.residual.norms < _ROUGHLY_RIGHT**2 * sizes.norms
        gross = sizes.chosen(is_sound).summed(np.abs(weights[is_sound]))

        readings = np.zeros((len(self._sample), gauge.width), gauge.dtype)
        if self._integral is not None:
            readings += self._integral.readings[self._sample]
        if solutions.readings is not None:
            mixed = weights if solutions.coordinates is None else solutions.coordinates.T @ weights
            readings += gauge.combine(mixed, solutions.readings)
        size = gauge.sizes(readings)
        size = np.where(errors < _ROUGHLY_RIGHT * size, size, np.minimum(size, CANCELLED * gross))

        judged = allowance.tolerance.judged
        wanted = allowance.relative * allowance.tolerance.scales(size, gauge)
        allowed = np.fmax(np.fmax(wanted, allowance.absolute), np.fmax(EPS * judged(gross), 1e-300))
        return judged(errors), allowed, judged(gross)


def _sample_times(times: int) -> Array:
    """Some of the times, spread both evenly and geometrically."""
    if times <= _SAMPLE_TIMES:
        return np.arange(times)
    count = _SAMPLE_TIMES // 2
    spread = np.r_[np.linspace(0, times - 1, count), np.geomspace(1, times, count) - 1]
    return np.unique(np.round(spread).astype(int))
