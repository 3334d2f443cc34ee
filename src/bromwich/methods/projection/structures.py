"""Galerkin projection of a passive model on a rational Krylov space, which grows until the bound
on its error meets the tolerance. `reduction.structures` has the space, its sources and the
bound. Of a connected system each large part is projected, and the loop is closed in the small
model.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums, largest_nearby
from bromwich.budget.tolerance import Verdict, excess
from bromwich.errors import AccuracyError, InputError, SingularPencilError
from bromwich.guarantee.solves import DRAW_SAFETY
from bromwich.guarantee.spectrum import DEPTH
from bromwich.linalg.pencil import pencil_of
from bromwich.loads.envelope import Envelope, epochs_of
from bromwich.loads.forcing import Load
from bromwich.methods.contour import method as contour
from bromwich.methods.contour.planning import Limits
from bromwich.methods.modal import LARGEST_DENSE
from bromwich.methods.problem import Attempt, Job
from bromwich.methods.projection.instants import Instants
from bromwich.methods.projection.lifting import Lifting
from bromwich.methods.projection.multipliers import judges_rates, loop_for, without_multipliers
from bromwich.models.facts import Fact
from bromwich.models.forms import has_pencil, stated_outputs, structure_of, wiring_of
from bromwich.models.structure import NOT_SEMIDEFINITE
from bromwich.models.system import System
from bromwich.progress import phase
from bromwich.recognition.loop import loop_of
from bromwich.recognition.structure import (
    band_frequency,
    held_band_frequency,
    second_order_form,
    symmetric_structure,
)
from bromwich.reduction.growth import grow
from bromwich.reduction.structures.bound import Bound, error_bound
from bromwich.reduction.structures.closed import Closed, Key
from bromwich.reduction.structures.energy import Energy
from bromwich.reduction.structures.ports import CONTROLLER, READ_OUTPUTS, Outputs, Port, Spaces
from bromwich.reduction.structures.reduced import ANEW, MOST_DENSE, WORST_CASE
from bromwich.reduction.structures.schedule import CostedSchedule
from bromwich.reduction.structures.space import Space, Wish
from bromwich.spectrum.numerical_range import numerical_range

# All of these only tune speed: the sums are judged with the bound in their error.
_AIM, _SMALL_SHARE = 0.9, 0.1  # of the tolerance, for the bound and for the small system
_STALE, _MANY = 5, 200  # a basis that has grown by the one, to the other, shows the sizes anew
_MOST = 0.4  # of the unknowns
_SPARE_FORCES, _REFINED = 16, 100 * EPS
_FOR_REACTIONS = 1e-3  # of the solves' error, which a stiffness magnifies in a reaction
_SEARCH_RADIANS = 2500  # what the search for a loop's poles would cost contours
_DIFFUSION_SHIFT, _SHORTEST = 2.0, 1e-4  # over the geometric mean of the first time and the last
# Up to so many radians and states, contours take all modes sooner than a basis takes enough.
_FEW_RADIANS, _FEW_RADIANS_ON_STATES, _CHEAP_STRUCTURE = 150, 6000, 20_000
_MANY_NODES = 3000
_FEW_OUTPUTS = 3  # so many get basis vectors of their own
_DUAL = 3  # loads for each output, from which only the outputs do
_MINOR_LOAD = 0.1  # of the largest share in the error
_AT_REST = 15.0  # times the shift
_GAP = 3.0  # the ratio of two frequencies that are not in one band
_LOW_MODES = 0.2  # the quantile of a structure's moving modes that its shift is moved to
_BUCKLED = 1.0  # times the last time: a growth that only a negative stiffness explains
_EARLY = 0.01  # of the last time: if only such times are left, contours may serve them better

_MOST_OF_THE_MODEL = "its basis would be most of the model"

# Within this factor of its floor, a bound counts as rounding, which no larger basis would lessen.
_NEAR_FLOOR = 100.0


def cost(job: Job, least: float) -> float:
    """It is ahead where contours would be tall. Its schedule yields if that turns out wrong."""
    problem, last = job.problem, job.times[-1]
    needs_most = problem.ledger.given_up is _MOST_OF_THE_MODEL
    if problem.workspace.is_projected or needs_most or not last or not job.loads:
        return np.inf
    on_outputs = problem.tolerance.on_outputs
    few = _FEW_RADIANS if on_outputs else _FEW_RADIANS_ON_STATES
    # Constraints only narrow the band, and eliminating them can take as long as short contours.
    is_stated = structure_of(problem.system) is not None
    if not is_stated and held_band_frequency(problem.system) * last <= few:
        return np.inf
    is_plain_pencil = not (
        is_stated or second_order_form(problem.system) or wiring_of(problem.system)
    )
    system = problem.system if is_plain_pencil else without_multipliers(problem.system)
    if symmetric_structure(system) is not None:
        return 0.0 if _radians(job) > few or problem.gauge.n > _CHEAP_STRUCTURE else np.inf
    # Contours win on a first-order model, unless it carries waves.
    if problem.gauge.n <= LARGEST_DENSE or not on_outputs or pencil_of(system).is_hermitian:
        return np.inf
    bounds = numerical_range(system)
    is_tall = (
        bounds is not None and bounds.height * last >= _MANY_NODES and _radians(job) > _MANY_NODES
    )
    return 0.0 if is_tall and not contour.plan_within(job, Limits(_MANY_NODES, 0)) else np.inf


def attempt(job: Job) -> Attempt | str:
    problem, last, goal = job.problem, job.times[-1] or 1.0, job.effort.precision.goal
    ledger, workspace, workers = problem.ledger, problem.workspace, problem.options.workers
    with ledger.timed("enclosure"):
        if isinstance(loop := loop_for(job), str):
            return loop
        first = max(job.times[job.times > 0].min(initial=last), _SHORTEST * last)
        energies = []
        for model in (plant.model for plant in loop.plants):
            diffuses = model.order == 1 and model.skew is None
            shift = diffuses * _DIFFUSION_SHIFT / np.sqrt(first * last)
            energy = workspace.energy(model, last, workers, shift)
            if model.ratio and (energy is None or energy.growth * last > _BUCKLED):
                if not has_pencil(problem.system):
                    raise InputError(NOT_SEMIDEFINITE)
                energy = None  # the matrix of the damping will tell
            if energy is None:
                return "its energy cannot be shown to be positive"
            energies.append(energy)
    # Many outputs are bounded by their norm, which overstates the solves' errors in each.
    goal /= np.sqrt(max(problem.gauge.outputs / READ_OUTPUTS, 1))
    if not problem.tolerance.on_outputs and loop.has_reactions:
        goal = min(goal, max(goal * _FOR_REACTIONS, _REFINED))
    # A space that has met many other loads is slower than a new one.
    most = 2 * (len(job.loads) + min(problem.gauge.outputs, 50) + sum(loop.D.shape)) + _SPARE_FORCES

    def space_for(energy: Energy) -> Space:
        def fits(kept: Space) -> bool:
            return kept.energy is energy and kept.goal <= goal and len(kept.forces) <= most

        return workspace.store.take(Space, fits) or Space(energy, goal, workspace.tally)

    with ledger.timed("projection"):
        spaces = [*map(space_for, energies)]
        try:
            while isinstance(result := _Projection(job, Spaces(loop, spaces)).run(), _Move):
                energy = spaces[result.plant].energy
                goal = goal if result.shift else _REFINED
                moved = workspace.move_energy(energy, result.shift) if result.shift else energy
                spaces[result.plant] = space_for(moved)
        except (AccuracyError, SingularPencilError, np.linalg.LinAlgError) as error:
            return f"its projection cannot be solved: {error}"
    for space in spaces:
        workspace.store.put(space, 2 * space.span.vectors.nbytes)
    return result


def _radians(job: Job) -> float:
    """Those that a contour would have to follow."""
    system, last = without_multipliers(job.problem.system), job.times[-1]
    if judges_rates(job.problem):
        return np.inf
    if not job.problem.workspace.is_by_parts and symmetric_structure(system):
        return max(_band_frequency(system) * last, 1.0)
    if (loop := loop_of(system)) is None:
        return 0.0
    waves = max(plant.model.wave_frequency for plant in loop.plants) * last
    return waves if loop.is_bare else max(waves, _SEARCH_RADIANS)


@Fact
def _band_frequency(system: System) -> float:
    given = symmetric_structure(system)
    return band_frequency(given.M, given.K) if given else 0.0


class _Move(NamedTuple):
    """A better shift for a plant; or none, if its solves have to be refined."""

    plant: int
    shift: float


@dataclass(frozen=True)
class _Check:
    """The errors by epoch and channel, as its `bound` has them by epoch and port."""

    closed: Closed
    bound: Bound
    basis: Array
    unseen: Array
    matrices: Array
    floor: Array


class _Projection:
    """The judge of a space in time. The small system is solved only where that could end its
    growth."""

    def __init__(self, job: Job, spaces: Spaces) -> None:
        problem, times, gauge = job.problem, job.times, job.problem.gauge.stated
        self._problem, self._spaces, self._times, self._effort = problem, spaces, times, job.effort
        self._starts = epochs_of(times)
        self._epochs = np.searchsorted(self._starts, np.arange(len(times)), side="right") - 1
        self._instants = Instants(problem, spaces)
        self._loads: list[Load] = []
        self._ports: list[tuple[Port, Envelope]] = []
        for whole in job.loads:
            load, ports, is_exact = self._instants.admit(whole)
            if load:
                envelope = Envelope(load.signal, times, with_instants=not is_exact)
                self._ports += [(port, envelope) for port in ports]
                self._loads.append(load)
        self._outputs = Outputs(spaces, gauge.n, gauge.C, problem.tolerance.on_outputs)
        self._lifting = Lifting(problem, spaces, self._loads, times)
        # To any other method, modal damping is a full matrix.
        is_full = gauge.n > LARGEST_DENSE and any(plant.model.ratio for plant in spaces.loop.plants)
        self._is_alone = job.effort.is_forced or is_full

        def contours_fit(*limits: Any) -> bool:
            is_rival = not (self._is_alone or judges_rates(problem))
            return is_rival and contour.fits_quickly(job, Limits(*limits))

        # By reciprocity, a basis that is right for a few outputs is right for them under any load.
        loads, read = (
            [port for port, _ in self._ports],
            self._outputs.ports[self._outputs.first_read :],
        )
        self._is_dual = problem.tolerance.on_outputs and 0 < _DUAL * len(read) < len(loads)
        self._first = self._wished(read if self._is_dual else [], loads, [0j])
        radians = np.inf if self._is_alone else _radians(job)
        self._schedule = CostedSchedule(spaces, len(self._first), radians, contours_fit)
        if problem.ledger.given_up is spaces.each[0]:
            self._schedule.most = spaces.steps
        self._solved_at, self._room, self._care = 0, np.zeros(1), WORST_CASE
        self._is_rough = False  # whether the sizes behind the room may be all wrong
        self._ending: str | _Move | None = None

    def run(self) -> Attempt | _Move | str:
        """The attempt, a better shift to start again from, or why another method is better."""
        spaces, schedule = self._spaces, self._schedule
        if not self._loads:
            return Attempt(self._effort, self._sums(None), radians=0)
        if not self._instants.has_accelerations([port for port, _ in self._ports]):
            return "Ca reads an unknown without mass, which a load or a damper moves on its own"
        wishes = [w._replace(z=spaces.each[w.plant].energy.shift) for w in self._first]
        with phase("projecting", None, "vectors") as advance:
            self._advance, self._shown = advance, spaces.steps
            grow(spaces, self._judge, schedule, wishes)
        if self._ending is None and self._solved_at < spaces.steps:
            self._solve()
            self._ending = self._better_shift(self._latest)
        result = self._ending or self._finished(self._latest)
        if schedule.has_yielded or result is _MOST_OF_THE_MODEL:
            self._problem.ledger.given_up = (
                result if result is _MOST_OF_THE_MODEL else spaces.each[0]
            )
        return result

    def _judge(self) -> tuple[float, list[Wish]]:
        steps, schedule = self._spaces.steps, self._schedule
        self._advance(steps - self._shown)
        self._latest, self._shown = (check := self._check()), steps
        is_dense = not self._spaces.loop.is_bare or check.closed.each[0].is_dense
        if is_dense and self._is_most_of_the_model():
            self._ending = _MOST_OF_THE_MODEL
            return 0.0, []
        is_stale = self._is_rough and steps >= max(_STALE * self._solved_at, _MANY)
        if not self._solved_at or is_stale or self._excess(check).max() <= 1:
            self._solve()
        excesses = self._excess(check)
        is_noisy = self._care < ANEW and any(each.is_noisy for each in check.closed.each)
        # What is unseen shrinks with the residuals, so it counts only at the end.
        rounding = check.matrices + check.unseen * (excesses.max() <= 1)
        if is_noisy and self._is_over(rounding, 0.25):
            self._care, self._solved_at = self._care + 1, 0
            return self._judge()
        self._ending = self._better_shift(check)
        if self._ending or excesses.max() <= 1:
            self._ending = self._ending or self._finer_solves(check)
            return 0.0, []
        wishes, schedule.falls_slowly = self._wishes(check, excesses)
        is_early = (
            self._times[excesses.max(axis=1)[self._epochs] > 1][-1] <= _EARLY * self._times[-1]
        )
        schedule.are_near = is_early and not self._is_alone
        return excesses.max(), wishes

    def _is_over(self, errors: Array, share: float) -> bool:
        """Whether some take more than a share of the room."""
        return bool((self._problem.tolerance.judged(errors) > share * self._room).any())

    def _solve(self) -> None:
        self._solution = self._problem.new_sums(0)  # a field's is large
        self._solution, self._solved_at = self._sums(self._latest.closed), self._spaces.steps
        # Once the bound is in the error, a little less of each peak is certain.
        tolerance = self._problem.tolerance
        self._allowed = tolerance.allowed(self._solution, last_resort=True)
        self._allowed *= self._effort.margin / (1 + 6 * tolerance.rtol)
        self._room = _AIM * np.minimum.reduceat(self._allowed, self._starts)
        self._is_rough = self._is_over(self._latest.basis, 1 / tolerance.rtol)

    def _is_most_of_the_model(self) -> bool:
        """Whether the dense method is nearer."""
        unknowns = sum(plant.model.n for plant in self._spaces.loop.plants)
        is_small = self._problem.gauge.n <= LARGEST_DENSE
        return not self._is_alone and is_small and self._spaces.steps > _MOST * unknowns

    def _with_care(self, check: _Check) -> Array | None:
        """Solves again with more care for rounding, if that can still help. Returns the errors
        from the matrices; or None if the dense method would do better."""
        judged, aim = self._problem.tolerance.judged, _SMALL_SHARE * self._effort.margin
        room = self._allowed - judged(check.basis + check.unseen)[self._epochs]
        matrices = check.matrices[self._epochs]

        def is_over_room(errors: Array) -> bool:
            return bool(((judged(errors) > room) & (room > 0)).any())

        if not is_over_room(self._solution.error + matrices):
            return matrices
        if self._is_most_of_the_model():
            return None
        if is_over_room(self._solution.error / _SMALL_SHARE):
            self._solution = self._sums(check.closed, aim)
        if is_over_room(self._solution.error + matrices) and self._spaces.steps <= 2 * MOST_DENSE:
            with suppress(AccuracyError):
                distance = self._solution.distance(self._sums(check.closed, aim, is_twin=True))
                return np.fmin(matrices, DRAW_SAFETY * largest_nearby(distance))
        return matrices

    def _finished(self, check: _Check) -> Attempt | str:
        """With the bound in its error."""
        if (matrices := self._with_care(check)) is None:
            return _MOST_OF_THE_MODEL
        problem, sums, epochs = self._problem, self._solution, self._epochs
        is_rounding = check.basis <= _NEAR_FLOOR * check.floor
        sums.errors["basis"][:] += np.where(is_rounding, 0, check.basis)[epochs]
        rounding = np.where(is_rounding, check.basis, 0) + check.unseen
        sums.errors["rounding"][:] += rounding[epochs] + matrices
        radians, is_met = 0, (problem.tolerance.judged(sums.error) <= self._allowed).all()
        if not is_met and not self._schedule.has_lost:  # or else a plan knows better
            missed = Verdict.on(sums, problem.tolerance, self._effort.margin).missed
            radians = _radians_of_bands(check.closed.poles, self._times[missed].max(initial=0.0))
        attempt = Attempt(self._effort, sums, proved=self._lifting.proved, radians=radians)
        # A basis rounds the reactions more than a contour does, which is then worth any wait.
        is_rounded = self._spaces.loop.has_reactions and not problem.tolerance.on_outputs
        return replace(attempt, radians=None) if is_rounded else attempt

    def _check(self) -> _Check:
        closed, outputs = Closed(self._spaces, self._care), self._outputs
        bound = error_bound(closed, self._ports, outputs.ports, self._times[-1] or 1.0)
        unseen, matrices, floor = bound.rounding
        errors = [outputs.in_channels(bound.basis), *map(outputs.estimated, (unseen, matrices))]
        errors.append(outputs.in_channels(floor))
        return _Check(closed, bound, *errors)

    def _excess(self, check: _Check) -> Array:
        """Of the parts that more vectors lessen. The residuals have a floor in rounding."""
        judged, allowed = self._problem.tolerance.judged, self._room
        room = allowed - np.fmin(judged(check.unseen + check.matrices), allowed / 2)
        floor = np.nan_to_num(judged(np.fmax(check.floor, check.unseen / 4)), posinf=0)
        return excess(judged(check.basis), np.fmax(room, floor))

    def _better_shift(self, check: _Check) -> _Move | None:
        """At a low shift, modes at rest swamp the others in rounding, or through damping."""
        for plant, reduced in enumerate(check.closed.each):
            energy, rates = reduced.energy, np.abs(reduced.poles)
            at_rest = rates < _AT_REST * energy.shift
            if energy.is_moved or not at_rest.any() or at_rest.all():
                continue
            is_noisy = self._is_over(check.matrices, 0.25)
            is_slow = not reduced.is_diagonal and self._excess(check).max() > 1
            share = _LOW_MODES * (energy.model.order - 1)
            shift = float(np.quantile(rates[~at_rest], share, method="lower"))
            if (is_noisy or is_slow) and shift > 3 * _AT_REST * energy.shift:
                return _Move(plant, shift)
        return None

    def _finer_solves(self, check: _Check) -> _Move | None:
        """The errors of the solves add up over many loads and outputs."""
        errors = [space.span.solve_error * (space.goal > _REFINED) for space in self._spaces.each]
        is_over = self._is_over(check.unseen, 0.25) and self._is_over(check.basis + check.unseen, 1)
        return _Move(int(np.argmax(errors)), 0.0) if is_over and max(errors) > _REFINED else None

    def _wishes(self, check: _Check, excesses: Array) -> tuple[list[Wish], bool]:
        """For the next extensions; and whether the error will only fall slowly."""
        bound, outputs, on_outputs = check.bound, self._outputs, self._problem.tolerance.on_outputs
        epoch, channel = np.unravel_index(np.argmax(excesses), excesses.shape)
        behind = outputs.behind(int(channel) + on_outputs)
        worst = int(epoch), behind[int(np.argmax(bound.basis[epoch, behind]))]
        # A sequence cannot be stopped again, so only the worst of a few outputs starts one.
        is_few = self._is_dual or np.count_nonzero(excesses.max(axis=0) > 1) <= _FEW_OUTPUTS
        read = [outputs.ports[worst[1]]] if is_few and worst[1] >= outputs.first_read else []
        shares, points = bound.shares[:, *worst], bound.frequencies(*worst)
        pairs = zip(self._ports, shares, strict=True)
        loads = [port for (port, _), share in pairs if share >= _MINOR_LOAD * shares.max()]
        wishes = self._wished(read, loads, points)
        if not bound.is_stable:
            wishes += self._wished([*chain(*self._spaces.sensors)], [], points)
        is_rounding = bound.basis[worst] <= _NEAR_FLOOR * bound.rounding[2][worst]
        return wishes, bool(is_rounding or bound.falls_slowly[worst])

    def _wished(self, read: Sequence[Port], loads: Sequence[Port], points: Any) -> list[Wish]:
        """For some outputs and some loads, each with the ports that a loop joins to them."""
        spaces, ports = self._spaces, dict[Key, bool]()
        if read and (self._is_dual or len(spaces.sensors) <= _FEW_OUTPUTS):
            read = [*read, *chain(*spaces.sensors)]
        ports |= {port.key: True for port in read}
        if not (self._is_dual and read):
            ports |= {port.key: False for port in (*loads, *chain(*spaces.actuators))}
        pairs = product(points, ports.items())
        return [Wish(f, z, adjoint, k) for z, ((k, f), adjoint) in pairs if k != CONTROLLER]

    def _sums(self, closed: Closed | None, aim: float | None = None, is_twin: bool = False) -> Sums:
        """Without the bound. The arguments are those of `Lifting.add`."""
        problem = self._problem
        sums = problem.new_sums(len(self._times))
        if closed is not None:
            peaks, gains = self._lifting.add(closed, sums, aim, is_twin), self._outputs.gains
            # In some units the velocities dwarf the positions, but they do not round those.
            whole = np.hypot.reduce(gains) * np.hypot.reduce(peaks)
            if closed.loop.has_reactions:  # nor do the reactions
                whole = sums.gauge.stated.gains() * sums.sizes()[:, 0].max()
            sums.reach = np.fmin(peaks @ gains / whole, 1)
        self._instants.add_to(sums, closed)
        return problem.with_feedthrough(
            sums, self._times, stated_outputs(problem.workspace.system)[1]
        )


def _radians_of_bands(poles: Array, time: float) -> int:
    """The radians that the bands among some poles span, for as long as they last. A contour needs
    a node for each, but only a few for a lone pole or a tight cluster."""
    poles = poles[poles.imag > 0]
    poles = poles[np.argsort(poles.imag)]
    lasting = np.minimum(time, DEPTH / np.maximum(-poles.real, 1e-300))
    is_band = poles.imag[1:] < _GAP * poles.imag[:-1]
    return int((np.diff(poles.imag) * lasting[1:])[is_band].sum())
