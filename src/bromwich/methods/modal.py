"""Modal superposition, for small systems: every pole as a residue, at any time for the same cost.

This is the paper's solution formula for the quasi-Weierstrass form, with the slow part
diagonalised. Reduced models are summed over their modes here too. The error estimate is the
difference from twins, computed from the same pencil so that every rounding differs. Defective modes
go through the matrix exponential.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.errors import AccuracyError, SingularPencilError
from bromwich.guarantee.solves import (
    FEWEST_TWINS,
    LOST_ENTRY,
    MODAL_ROUNDINGS,
    MOST_TWINS,
    TWIN_DOUBT,
    TWIN_SAFETY,
)
from bromwich.linalg.arnoldi import row_norms, stable_norm
from bromwich.linalg.costs import dense_time
from bromwich.linalg.scaling import Scaling
from bromwich.loads.cancellation import MOST_DERIVATIVES
from bromwich.loads.forcing import Carry, Events, Load, Past
from bromwich.methods.flows import exponentials
from bromwich.methods.problem import Attempt, Job, Problem
from bromwich.models.blocks import as_slice
from bromwich.models.facts import Fact
from bromwich.models.forms import is_real, state_count, structure_of
from bromwich.models.system import System
from bromwich.parallel import batches, thread_map
from bromwich.recognition.structure import is_connected, small_blocks
from bromwich.signals.parts import polynomials_at
from bromwich.spectrum.modes import Modes, block_modes, dense_modes

_PRECISE = min(2 * float(np.finfo(np.longdouble).eps) / EPS, 1.0)
# These only tune speed and memory.
_CHUNK_ENTRIES, _FEWEST_ROWS = 100_000, 8
ALWAYS_DENSE, _ALWAYS_DENSE_IF_FULL, LARGEST_DENSE, _LARGEST_FORCED = 128, 400, 2000, 4000  # states
_MOST_MODAL_WORK = 3e6
_THREADED_SIZE = 60
_MOST_EXPONENTIAL_WORK = 3e7


def cost(job: Job, least: float) -> float:
    problem, loads = job.problem, job.loads
    n, system = problem.gauge.n, problem.system
    if any(load.has_transform for load in loads):
        return np.inf
    if n <= ALWAYS_DENSE or (n <= _ALWAYS_DENSE_IF_FULL and is_full(system)):
        return 0.0
    work = sum(len(part.columns) for load in loads for part in load.events)
    work += sum(len(part.record.breaks) for load in loads for part in load.pasts)
    is_light = n * max(work, len(job.times)) <= _MOST_MODAL_WORK
    if problem.workspace.is_projected or (is_light and falls_apart(system)):
        return 0.0  # the blocks of a projected model are either full or tiny
    if not loads or n > LARGEST_DENSE:
        return np.inf
    if _decompositions(system).get(polish := job.effort.polish):
        return 0.0
    # Where another method has failed, two twins seldom settle it. Polish doubles the work of each.
    twins = MOST_TWINS if polish or job.effort.spent or problem.ledger.given_up else FEWEST_TWINS
    return (1 + polish) * twins / FEWEST_TWINS * dense_time(n, is_real(system))


def attempt(job: Job) -> Attempt | str:
    problem, loads, times = job.problem, job.loads, job.times
    system, workers, tolerance = problem.system, problem.options.workers, problem.tolerance
    if problem.gauge.n > _LARGEST_FORCED and not (
        problem.workspace.is_projected or falls_apart(system)
    ):
        return f"the model has {problem.gauge.n} coupled states, and the most is {_LARGEST_FORCED}"
    if any(load.has_transform for load in loads):
        return "an input is known only by its transform"
    with problem.ledger.timed("dense"):
        sums = problem.new_sums(len(times))
        summed = ModalSums(loads, times, problem.workspace.coordinates.to_user, sums, workers)
        for count in (FEWEST_TWINS, MOST_TWINS):
            if (twins := _twin_modes(system, count, workers, job.effort.polish)) is None:
                if job.effort.is_forced:
                    problem.workspace.shifts.require_regular(1 / (times[-1] or 1.0))
                return "rounding keeps the pencil's modes from being told apart"
            if not _is_affordable(twins, loads):
                return "defective modes cannot follow a record, or so many times"
            if count == MOST_TWINS:
                summed.confirm(twins, doubtful_times(problem, sums))
                break
            summed.add(twins)
            if not len(doubtful_times(problem, sums)):
                break
    is_lost = summed.is_lost & (times > 0)
    is_lost &= is_lost.any() and not tolerance.on_outputs and is_positive(system)
    return Attempt(job.effort, problem.with_feedthrough(sums, times), is_dense=True, lost=is_lost)


def doubtful_times(problem: Problem, sums: Sums) -> Array:
    """The positions of those at which two twins are too few to be believed."""
    tolerance = problem.tolerance
    doubt = TWIN_DOUBT * tolerance.judged(sums.errors["modes"])
    is_doubtful = (doubt > tolerance.allowed(sums)).any(axis=1)
    # The feedthrough is still to come, and may cancel much of an output.
    is_doubtful |= tolerance.on_outputs and problem.workspace.system.D.any()
    return np.flatnonzero(is_doubtful)


def is_full(system: System) -> bool:
    return bool(10 * system.A.nnz > state_count(system) ** 2)


def is_positive(system: System) -> bool:
    """Whether each unknown only feeds the others, as amounts and probabilities do."""
    E, A = system.E, system.A
    is_real = E.dtype.kind != "c" and A.dtype.kind != "c"
    is_lumped = is_real and E.nnz == A.shape[0] and (E.diagonal() > 0).all()
    return bool(is_lumped and np.count_nonzero(A.data < 0) == np.count_nonzero(A.diagonal() < 0))


def falls_apart(system: System) -> bool:
    """Whether the system is made of small uncoupled ones, which suit this method at any size."""
    return _blocks(system) is not None


@Fact
def _blocks(system: System) -> list[Array] | None:
    given = structure_of(system) or ()
    if state_count(system) <= _THREADED_SIZE or any(map(is_connected, given[:3])):
        return None
    return small_blocks(system.E, system.A)


@Fact
def _decompositions(system: System) -> dict[bool, Sequence[Modes] | None]:
    """Those made so far, polished or not."""
    return {}


def _twin_modes(system: System, count: int, workers: int, polish: bool) -> Sequence[Modes] | None:
    """So many decompositions, kept with the system; None if the pencil defies them."""
    kept, blocks = _decompositions(system), _blocks(system)
    twins = kept.get(polish, ())
    # Newton's method on defective modes settles on the same wrong answer in every twin.
    is_defective = any(modes.generator is not None for modes in kept.get(False) or ())
    if twins is None or (polish and (blocks or is_defective)):
        return None
    if len(twins) >= count:
        return twins[:count]
    E, A = system.E, system.A
    decompose = (
        partial(block_modes, E, A, blocks)
        if blocks
        else partial(dense_modes, E.toarray(), A.toarray(), polish)
    )
    threads = workers if A.shape[0] > _THREADED_SIZE else 1
    try:
        twins = [*twins, *thread_map(decompose, range(len(twins), count), threads)]
        agree = len({len(modes.rates) for modes in twins}) == 1
        agree &= all(np.isfinite(modes.rates).all() for modes in twins)
        kept[polish] = twins if agree and twins[0].index <= MOST_DERIVATIVES else None
    except (AccuracyError, SingularPencilError, np.linalg.LinAlgError):
        kept[polish] = None
    return kept[polish] and twins


def _is_affordable(twins: Sequence[Modes], loads: Sequence[Load]) -> bool:
    """Defective modes take a matrix exponential for each lag, and cannot follow a record."""
    if all(modes.generator is None for modes in twins):
        return True
    lags = sum(len(events.lags) for load in loads for events in load.events)
    work = lags * (len(twins[0].rates) + 40) ** 3
    return work <= _MOST_EXPONENTIAL_WORK and not any(load.pasts for load in loads)


class ModalSums:
    """Writes the solution at increasing times into empty sums, and compares it with twins."""

    def __init__(
        self, loads: Sequence[Load], times: Array, to_user: Scaling, sums: Sums, workers: int
    ) -> None:
        self._loads, self._times, self._sums = loads, times, sums
        self._superposed = partial(_Superposition, loads, to_user, sums.gauge.is_real, workers)
        self._differences = np.zeros_like(sums.gross)
        self.is_lost = np.zeros(len(times), bool)  # whether some entry is, at each time

    def add(self, twins: Sequence[Modes]) -> None:
        """By the first of two decompositions; or by one alone, if that is in closed form."""
        sums, gauge = self._sums, self._sums.gauge
        for rows, ((states, terms), *others) in self._runs(twins, np.arange(len(self._times))):
            sums.errors["rounding"][rows] = EPS * sums.add_states(rows, states)
            sums.gross[rows] = gauge.terms(terms, row_norms(terms))
            for gaps in (states - other for other, _ in others):
                self._differences[rows] = gauge.sizes(gauge.read(gaps))
                self.is_lost[rows] = (np.abs(gaps) > LOST_ENTRY * np.abs(states)).any(axis=1)
        self._estimate(slice(None), FEWEST_TWINS)

    def confirm(self, twins: Sequence[Modes], doubtful: Array) -> None:
        """Compares with the further decompositions at some of the times."""
        gauge, readings = self._sums.gauge, self._sums.readings
        for rows, others in self._runs(twins[FEWEST_TWINS:], doubtful):
            sizes = (gauge.sizes(gauge.read(states) - readings[rows]) for states, _ in others)
            self._differences[rows] = np.max([self._differences[rows], *sizes], axis=0)
        self._estimate(doubtful, len(twins))

    def _runs(self, twins: Sequence[Modes], rows: Array) -> Iterator[tuple[Any, list[Any]]]:
        """Some rows, and what each decomposition gives there."""
        superpositions = [self._superposed(modes) for modes in twins]
        for run in batches(rows, max(_CHUNK_ENTRIES // self._sums.gauge.n, _FEWEST_ROWS)):
            is_whole = len(run) == len(self._times)
            loads = self._loads if is_whole else [load.only(run) for load in self._loads]
            yield as_slice(run), [each.at(self._times[run], loads) for each in superpositions]

    def _estimate(self, rows: Array | slice, twins: int) -> None:
        rounding = MODAL_ROUNDINGS * EPS * self._sums.gross[rows]
        self._sums.errors["modes"][rows] = TWIN_SAFETY[twins] * self._differences[rows] + rounding


class _Superposition:
    """The response of one decomposition to some loads, at one run of times after another."""

    def __init__(
        self, loads: Sequence[Load], to_user: Scaling, is_real: bool, workers: int, modes: Modes
    ) -> None:
        self._modes, self._to_user, self._is_real, self._workers = modes, to_user, is_real, workers
        if modes.generator is not None:
            return
        # Of a real system's conjugate modes, one counts for both.
        kept = np.flatnonzero((modes.rates.imag >= 0) | (not is_real))
        self._rates, left, self._right = modes.rates[kept], modes.left[kept], modes.right[:, kept].T
        self._precise = None if modes.precise_rates is None else modes.precise_rates[kept]
        counts = (1 + (self._rates.imag > 0) * is_real)[:, None]
        vectors = np.array([load.vector for load in loads]).reshape(-1, len(modes.fast_right)).T
        self._shares, self._spans = counts * (left @ vectors), counts * (abs(left) @ abs(vectors))
        self._moduli, self._carry = abs(self._right), Carry()

    def at(self, times: Array, loads: Sequence[Load]) -> tuple[Array, Array]:
        """The states, and the sizes that the rounding of their entries is relative to."""
        modes, to_user = self._modes, self._to_user.state
        if modes.generator is None:
            states, gross = self._slow_part(times, loads)
        else:
            states, gross = _slow_by_exponentials(modes, modes.generator, loads, len(times))
        _add_fast_part(modes, loads, states, gross)
        return to_user(states.real if self._is_real else states), to_user(gross)

    def _slow_part(self, times: Array, loads: Sequence[Load]) -> tuple[Array, Array]:
        rates, precise = self._rates, self._precise
        amplitudes = np.zeros((len(rates), len(times)), complex)
        sizes = np.zeros(amplitudes.shape)
        # A rate is off by eps |rate|, for as long as its mode remembers.
        memories = 10 / np.maximum(-rates.real, 1e-300)[:, None]
        angles = np.abs(rates)[:, None] / MODAL_ROUNDINGS * np.minimum(times, memories)
        for j, load in enumerate(loads):
            parts: list[Events | Past] = [*load.events, *load.pasts]
            for part in parts:
                columns = as_slice(part.columns)
                if isinstance(part, Past):
                    response, size = part.at(rates, self._workers, self._carry)
                    phases = angles[:, columns]
                elif part.lags.any() or (part.lowest < 0 and part.weights[:, 0].any()):
                    response, size = part.responses(rates, precise)
                    phases = angles[:, columns] + abs(part.rate.imag) / MODAL_ROUNDINGS * part.lags
                    if precise is not None:  # but a lag after a delay is itself rounded
                        phases *= np.where(part.lags == times[columns], _PRECISE, 1.0)
                else:
                    continue
                amplitudes[:, columns] += self._shares[:, j, None] * response
                sizes[:, columns] += self._spans[:, j, None] * size * (1 + phases)
        return amplitudes.T @ self._right, sizes.T @ self._moduli


def _add_fast_part(modes: Modes, loads: Sequence[Load], states: Array, gross: Array) -> None:
    """``-sum of N^k b u^(k)``"""
    for load, events in ((each, e) for each in loads if modes.index for e in each.events):
        fast, weights = modes.fast_left @ load.vector, events.polynomial + 0j
        span = np.abs(modes.fast_left) @ np.abs(load.vector)
        for _ in range(modes.index):
            if row_norms(fast[None]) <= 4 * EPS * row_norms(span[None]):
                break
            values = polynomials_at(weights, events.lags) * np.exp(events.rate * events.lags)
            states[events.columns] -= np.outer(values, modes.fast_right @ fast)
            gross[events.columns] += np.outer(np.abs(values), np.abs(modes.fast_right) @ span)
            fast, span = modes.N @ fast, np.abs(modes.N) @ span
            weights = events.rate * weights + weights @ np.eye(weights.shape[1], k=-1)


def _slow_by_exponentials(
    modes: Modes, generator: Array, loads: Sequence[Load], times: int
) -> tuple[Array, Array]:
    """The input joins the state as a Jordan block, with time in units of each lag."""
    size = len(generator)
    slow, gross = np.zeros((times, size), complex), np.zeros(times)
    for load in loads:
        b = modes.left @ load.vector
        scale = stable_norm(np.abs(modes.left) @ np.abs(load.vector)) or 1.0
        for events in load.events:
            lags, powers = events.lags[:, None], events.lowest + np.arange(events.weights.shape[1])
            extra = powers[-1] + 1
            joined = np.zeros((len(lags), size + extra, size + extra), complex)
            joined[:, :size, :size] = lags[..., None] * generator
            joined[:, :size, size : size + 1] = (b / scale)[:, None]
            links = np.arange(size, size + extra)
            joined[:, links, links], joined[:, links[:-1], links[1:]] = events.rate * lags, 1
            flow = exponentials(joined)[:, :size]
            free = flow[..., :size] @ b[:, None] / scale
            shapes = np.concatenate([free, flow[..., size:]], axis=2)[..., powers + 1]
            weights = scale * events.weights * lags ** (powers + 1)
            slow[events.columns] += (shapes @ weights[..., None])[..., 0]
            angles = 1 + max(np.abs(modes.rates).max(), abs(events.rate)) * events.lags
            terms = np.linalg.norm(shapes, axis=1) * np.abs(weights)
            gross[events.columns] += angles * terms.sum(axis=1)
    return slow @ modes.right.T, gross[:, None] * row_norms(modes.right)


def modal_responses(rates: Array, load: Load, times: int) -> Array:
    """The solution of ``a' = rate a + u`` for each rate, at each of the load's times."""
    responses = np.zeros((len(rates), times), complex)
    for events in load.events:
        responses[:, events.columns] += events.responses(rates)[0]
    for past in load.pasts:
        responses[:, past.columns] += past.at(rates, 1)[0]
    return responses
