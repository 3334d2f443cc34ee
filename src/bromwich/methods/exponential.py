"""The matrix exponential, for an explicit ODE that is small and evenly sampled, or not stiff.

A sparse one acts by a truncated series, as in SciPy's ``expm_multiply`` after Al-Mohy and Higham.
Contours would need a factorization there, which a graph of spins fills completely, or a node for
each radian of a wave. The error estimate is the difference from twins, as in the dense method.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.guarantee.solves import (
    EVEN_ROUNDINGS,
    FEWEST_TWINS,
    MOST_TWINS,
    TWIN_DOUBT,
    TWIN_SAFETY,
)
from bromwich.guarantee.spectrum import MARGIN
from bromwich.linalg.costs import Costs, dense_time, series_time
from bromwich.linalg.definiteness import adjoint_of
from bromwich.linalg.pencil import is_regular_diagonal, pencil_of
from bromwich.linalg.scaling import Scaling
from bromwich.methods.contour.method import SEARCH_SHARE
from bromwich.methods.elimination import Explicit, algebraic_inverse, explicit_form
from bromwich.methods.flows import Flow, Run, Series
from bromwich.methods.modal import (
    ALWAYS_DENSE,
    LARGEST_DENSE,
    doubtful_times,
    falls_apart,
    is_full,
    is_positive,
)
from bromwich.methods.problem import Attempt, Job, Problem
from bromwich.models.blocks import as_slice
from bromwich.models.forms import structure_of
from bromwich.models.system import System
from bromwich.parallel import thread_map
from bromwich.recognition.structure import symmetric_structure
from bromwich.signals.generator import Generator, knots_of, unevenness
from bromwich.signals.signal import Signal, events_of
from bromwich.spectrum.numerical_range import explicit_range

# These only tune speed. The terms of a series may grow by e to the first.
_MOST_GROWTH = 8.0
_MOST_TIME, _LAST_RESORT, _RUN_TIME = 6e11, 6e10, 1e8  # nanoseconds; Ctrl-C is heard between runs
_FEWEST_KNOTS, _MOST_MODES, _MOST_SOURCES = 30, 200, 32
_THREADED_SIZE, _THREADED_WORK = 100, 2e6

_Way = Callable[[int], Iterator[Run]]


class _Plan(NamedTuple):
    """A `way` through the knots for each twin, and its predicted `time`. Rounding moves the state
    by eps times the `speed`."""

    way: _Way
    knots: Array
    speed: float
    time: float
    is_dense: bool
    is_large: bool


def cost(job: Job, least: float) -> float:
    """A small system gains only if it is sampled at many times. A series that is cut off loses the
    small amounts of a positive system, in every twin alike. A structure comes here once its
    projection has missed, since too many of its modes ring."""
    problem, n = job.problem, job.problem.gauge.n
    is_small, has_missed = n <= ALWAYS_DENSE, "structure" in job.effort.spent
    if job.drive is None or (is_small and len(job.times) < _FEWEST_KNOTS):
        return np.inf
    if not (is_small or has_missed) and structure_of(problem.workspace.system):
        return np.inf
    system = problem.system
    if (
        (is_small and not is_regular_diagonal(system.E))
        or is_positive(system)
        or falls_apart(system)
    ):
        return np.inf
    with problem.ledger.timed("exponential"):
        job.notes["exponential"] = plan = _planned(job)
    if isinstance(plan, str) or (has_missed and plan.time > _LAST_RESORT):
        return np.inf
    if plan.is_dense or SEARCH_SHARE * plan.time < Costs.setting_out(system.A.nnz):
        return 0.0
    return plan.time * (SEARCH_SHARE * plan.time > Costs(pencil_of(system)).shared(25))


def attempt(job: Job) -> Attempt | str:
    problem, times = job.problem, job.times
    with problem.ledger.timed("exponential"):
        if isinstance(plan := job.notes.get("exponential") or _planned(job), str):
            return plan
        workers = problem.options.workers if plan.is_large else 1
        sums = _compared_sums(problem, plan.way, np.searchsorted(plan.knots, times), workers)
        phases = plan.speed * times + EVEN_ROUNDINGS * plan.is_dense * len(plan.knots)
        sums.errors["rounding"][:] += EPS * phases[:, None] * _largest_of_late(sums.gross)
        if not plan.is_dense:  # a series stops short of an output that is many couplings away
            reach = np.outer((times > 0) * sums.gross[:, 0], problem.gauge.gains())
            sums.errors["truncation"][:, 1:] += EPS / 4 * reach
        return Attempt(job.effort, problem.with_feedthrough(sums, times), is_dense=plan.is_dense)


def _planned(job: Job) -> _Plan | str:
    problem, times, system, last = job.problem, job.times, job.problem.system, job.times[-1]
    if system.E.nnz > np.count_nonzero(system.E.diagonal()):
        return "E is not diagonal"
    if job.drive is None or not last:
        return "there is no time to carry the state through"
    if algebraic_inverse(system) is None:
        return "the diagonal of E has zeros whose unknowns cannot be eliminated locally"
    sources = problem.workspace.sources(job.drive)
    if not _have_a_generator(signals := [source.signal for source in sources]):
        return "the inputs are none, too many, or known only by their transforms"
    form = partial(explicit_form, system, np.array([source.vector for source in sources]).T)
    ode, n, is_real = form(), problem.gauge.n, problem.gauge.is_real
    is_dense = ode.lift is None and (n <= ALWAYS_DENSE or (n <= LARGEST_DENSE and is_full(system)))
    is_dense = is_dense and (len(times) >= _FEWEST_KNOTS or job.effort.is_forced)
    if is_dense or ode.lift is not None or (box := _box_of_energy(system)) is None:
        box = _box_round(ode)
    centre, radius = box.mean(), np.ptp(box.real) / 2 + np.ptp(box.imag) / 2
    # Rounding in J moves the solution by about this share of itself.
    drift = EPS * (abs(centre) + radius) * last
    rtol = job.effort.margin * (problem.tolerance.rtol or 1e-8)
    too_stiff = f"the model is too stiff, with rates up to {abs(centre) + radius:.2g}"
    if not 10 * drift < rtol:
        return too_stiff
    poles = [mode.rate for signal in signals for mode in signal._modes if mode.power >= 0]
    rates = np.array(poles + [0] * any(signal._records for signal in signals), complex)
    fastest = np.abs(rates).max(initial=0.0)
    speed = abs(centre) + radius + fastest
    if is_dense and unevenness(knots := knots_of(signals, times), np.arange(len(knots))) < np.inf:
        flow = Flow(ode, Generator(signals, knots, is_real), knots)
        way = partial(flow.by_powers, max(abs(centre) + radius, fastest) * knots[1])
        return _Plan(way, knots, speed, 0.0, True, n > _THREADED_SIZE)

    growth = float(np.clip(np.log(rtol / (TWIN_DOUBT * (drift + EPS))), 1, _MOST_GROWTH))
    points = np.r_[box, rates]
    corners = np.array([f(points.real) + 1j * f(points.imag) for f in (np.min, np.max)])
    series = Series.round(corners, 1 / last, growth)
    time_for = partial(_series_time, job, -centre.real > radius / 2, corners[1])
    if not is_dense and time_for(series.products(last)) == np.inf:
        return too_stiff
    count = series.products(last, int((np.union1d(0, events_of(signals)) <= last).sum()))
    if (time := time_for(count)) == np.inf:
        return f"it would take {count:.2g} products with A"
    pauses = np.linspace(0, last, 2 + int(time / _RUN_TIME))
    knots = knots_of(signals, np.union1d(times, pauses))
    generator = Generator(signals, knots, is_real)
    shared, inputs = Flow(ode, generator, knots), generator.starts @ generator.readout

    def by_series(twin: int) -> Iterator[Run]:
        own = form(twin) if twin and ode.lift is not None else ode
        flow = shared if own is ode else Flow(own, generator, knots)
        for first, states, spreads in flow.by_series(series, pauses[1], twin):
            if own.lift is not None:
                states = np.c_[states, inputs[first : first + len(states)]] @ own.lift.T
            yield first, states, spreads

    return _Plan(by_series, knots, speed, time, False, count * ode.J.nnz > _THREADED_WORK)


def _series_time(job: Job, may_diffuse: bool, corner: complex, products: float) -> float:
    """Infinite where that is too long; or, unless this method is forced, longer than modes, shared
    solves, or Chebyshev's polynomials, which suit diffusion. No mode lies beyond the `corner`."""
    system, gauge, last = job.problem.system, job.problem.gauge, job.times[-1]
    time = series_time(products, system.A.nnz, gauge.n, len(job.times), gauge.is_real)
    if time > _MOST_TIME or job.effort.is_forced:
        return time if time <= _MOST_TIME else np.inf
    if gauge.n <= ALWAYS_DENSE:
        return np.inf
    if may_diffuse and (bounds := explicit_range(system)) and bounds.ellipse(1 / last):
        return np.inf
    if time < 2 * Costs.setting_out(system.A.nnz):
        return time
    pencil = pencil_of(system)
    shared = Costs(pencil).shared(25 + 0.8 * abs(corner.imag) * last, corner.real * last <= MARGIN)
    modes = dense_time(gauge.n, pencil.is_real) if gauge.n <= LARGEST_DENSE else np.inf
    return time if time < min(shared, modes) else np.inf


def _have_a_generator(signals: Sequence[Signal]) -> bool:
    """Whether they solve a small ODE."""
    if not 0 < len(signals) <= _MOST_SOURCES or any(signal._transforms for signal in signals):
        return False
    return sum(len(signal._modes) for signal in signals) <= _MOST_MODES


def _box_round(ode: Explicit) -> Array:
    """The lower left and the upper right corner, round the numerical range. Units change neither
    the terms of a series nor their rounding, so those of the energy judge if they are better."""
    units, turns = np.sqrt(np.abs(ode.masses)), np.array([-1, 1j, 1, -1j])
    views = [(ode.J, ode.adjoint)]
    if np.ptp(units):
        views += [(J := Scaling(units, 1 / units).apply(ode.J), adjoint_of(J))]
    ones = np.ones(len(units))
    boxes = (_core.range_bounds(_core.Matrix(J), _core.Matrix(H), ones, turns) for J, H in views)
    return min(boxes, key=np.sum).view(complex) * [-1, 1]


def _box_of_energy(system: System) -> Array | None:
    """Those corners for a structure, whose J is skew in the energy norm but for its damping."""
    if (model := symmetric_structure(system)) is None or not (model.M.diagonal().real > 0).all():
        return None
    units = model.M.diagonal().real ** -0.5
    stiffest, losses = ((units * (abs(X) @ units)).max() for X in (model.K, model.D))
    height = np.sqrt(stiffest) + losses
    return np.array([-losses - 1j * height, 1j * height])


def _compared_sums(problem: Problem, way: _Way, wanted: Array, workers: int) -> Sums:
    """At the `wanted` knots, with more twins if two leave a close call."""
    gauge, to_user = problem.gauge, problem.workspace.coordinates.to_user
    sums = problem.new_sums(len(wanted))

    def readings(twin: int) -> Array:
        result = np.empty_like(sums.readings) if twin else sums.readings
        for first, states, spreads in way(twin):
            rows = slice(*np.searchsorted(wanted, [first, first + len(states)]))
            chosen = as_slice(wanted[rows] - first)
            states = to_user.state(states[chosen])
            if twin:
                result[rows] = gauge.read(states)
            else:
                sums.gross[rows] = sums.add_states(rows, states)
                sums.errors["rounding"][rows] = EPS * (2 + spreads[chosen, None]) * sums.gross[rows]
        return result

    differences = np.zeros_like(sums.gross)
    for twins in (range(FEWEST_TWINS), range(FEWEST_TWINS, MOST_TWINS)):
        for other in thread_map(readings, twins, workers)[0 in twins :]:
            other -= sums.readings
            differences = np.maximum(differences, sums.upper_sizes(other))
        sums.errors["modes"][:] = TWIN_SAFETY[twins.stop] * _largest_of_late(differences)
        if not len(doubtful_times(problem, sums)):
            break
    return sums


def _largest_of_late(errors: Array) -> Array:
    """Over the times before each. One draw of an error passes through zero where another would
    not, but a flow carries no error backwards."""
    reach = 1 + len(errors) // 40
    return maximum_filter1d(errors, 2 * reach + 1, axis=0, mode="nearest", origin=reach)
