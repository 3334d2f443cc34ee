"""The row of the table for systems with memory.

No contour that opens to the left holds the roots of a delay. So the model is made small, and that
is stepped. The error is the distance from a run on a smaller basis, and from a coarser one.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bromwich._arguments import Array
from bromwich.budget.sums import Sums
from bromwich.errors import AccuracyError, InputError, SingularPencilError
from bromwich.guarantee.memory import BASIS_GROWTH, BASIS_SAFETY
from bromwich.linalg.memory import square
from bromwich.loads.data import Drive
from bromwich.methods.problem import Attempt, Job
from bromwich.methods.steps.marching import Model
from bromwich.methods.steps.nearby import Nearby, lags_since
from bromwich.methods.steps.runs import Runs
from bromwich.reduction.growth import Schedule, grow
from bromwich.reduction.memory.block import Shift
from bromwich.reduction.memory.projection import LARGEST_SMALL, Projection
from bromwich.reduction.memory.stability import (
    Dissipation,
    doubted_points,
    loop_round,
    probe,
    unstable_shifts,
)
from bromwich.signals.approximation import with_records
from bromwich.signals.signal import Signal
from bromwich.spectrum.roots import (
    line_of,
    resolving,
    ringing_beside,
    unstable_radius,
)

# All of these only tune speed, and limit the work.
_SMALL_COUNT = 20  # unknowns, up to which a count of roots is quicker than a proof
_SMALL_UNPROVED, _LARGEST_RECOUNT = 150, 80  # the same for a search, and after one
_FEW_EVENTS = 10
_BASIS_SHARE, _WORTH_PROJECTING = 0.9, 0.5  # of the tolerance, and of a small model
_SHIFT_RANGE, _FIRST_VECTORS, _SLOW_FALL, _LONGER, _SHORTER = 3e3, 8, 0.1, 30.0, 1.5

_FAILURES = AccuracyError, SingularPencilError, np.linalg.LinAlgError


def cost(job: Job, least: float) -> float:
    """It serves only where no other row does, or by name."""
    return np.inf


def attempt(job: Job) -> Attempt | str:
    problem = job.problem
    if problem.options.contour is not None:
        raise InputError("a system with memory is not solved on a contour; leave contour unset")
    if any(signal._transforms for signal in problem.data.signals):
        raise InputError("steps need the input's values; give signals.laplace as a plain function")
    drive = job.drive or problem.data.drive()
    waveforms = [w._replace(signal=with_records(w.signal, job.times[-1])) for w in drive.waveforms]
    with problem.ledger.timed("steps"), np.errstate(all="ignore"):
        return _attempt(job, Runs(job, Drive(drive.x0, waveforms)))


def _attempt(job: Job, runs: Runs) -> Attempt:
    workspace, size = job.problem.workspace, runs.equations.size
    kept = workspace.store.take(_Reduced, lambda reduced: reduced.serves(job, runs))
    reduced = kept or _Reduced(job, runs, runs.equations.large_parts())
    judge = _Judge(runs, reduced)
    sums, reduced = _projected_or_whole(job, runs, reduced, judge)
    if (blocks := reduced.projection.blocks) and workspace.is_lasting:
        workspace.store.put(reduced, sum(2 * block.basis.vectors.nbytes for block in blocks))
    names = ("projection",) * bool(blocks) + ("steps",)
    is_dense = not blocks and size <= LARGEST_SMALL
    attempt = Attempt(job.effort, sums, proved=reduced.is_proved, names=names, is_dense=is_dense)
    return replace(attempt, is_exhausted=bool(blocks) and judge.is_exhausted)


def _projected_or_whole(
    job: Job, runs: Runs, reduced: "_Reduced", judge: "_Judge"
) -> tuple[Sums, "_Reduced"]:
    """A model whose projection fails is stepped whole. If it is large and dissipative, that can
    only help where the basis has run out, and may well fail too."""
    level, is_sound = runs.level, reduced.is_dissipative and runs.equations.size > LARGEST_SMALL

    def is_last() -> bool:
        is_futile = is_sound and not (judge.is_exhausted and runs.may_be_whole)
        return not reduced.projection.blocks or is_futile or job.problem.nodes_left < 0

    def whole() -> tuple[Sums, _Reduced]:
        runs.level, radius = level, judge.radius() if is_sound else reduced.radius
        unreduced = _Reduced(job, runs, [], radius)
        if runs.equations.size <= LARGEST_SMALL:
            return _Judge(runs, unreduced).settled(), unreduced
        return runs.refined(model := runs.whole(radius or 0.0), model), unreduced

    try:
        reached = runs.with_states(judge.settled())
    except _FAILURES:
        if is_last():
            raise
        reached = None
    if reached and ((excess := runs.latest) <= 1 or is_last()):
        return reached, reduced
    if not (reached and is_sound):
        sums, unreduced = whole()
        return runs.with_states(sums), unreduced
    with suppress(*_FAILURES):
        sums, unreduced = whole()
        if runs.latest < excess:
            return runs.with_states(sums), unreduced
    return reached, reduced


class _Reduced:
    """The projection of some parts, and what is known of the roots beyond it.

    Its first vectors hold any modes that may grow. Those of a dissipative part can do so only if it
    `is_in_a_loop`. Otherwise they are searched, and then all that grow lie within the `radius`.
    """

    def __init__(
        self, job: Job, runs: Runs, parts: list[Array], radius: float | None = None
    ) -> None:
        equations, problem = runs.equations, job.problem
        self._sigma, self.radius = runs.sigma, radius
        each = (
            (own, Dissipation(equations.within(own), runs.sigma, runs.is_stable)) for own in parts
        )
        chosen = [(own, D) for own, D in each if D.holds or len(own) > _SMALL_UNPROVED]
        self.dissipations = [dissipation for _, dissipation in chosen]
        self.is_dissipative = all(dissipation.holds for dissipation in self.dissipations)
        self.is_in_a_loop = any(len(loop_round(equations.T, own)) > len(own) for own, _ in chosen)
        feared = [] if self.is_dissipative else self.search(runs)
        randoms = [(own, min(len(feared), 1)) for own, _ in chosen]
        how = problem.workspace.tally, problem.options.backend
        self.projection = Projection(equations, np.hstack(runs.loads.matrices), randoms, *how)
        self.is_proved = len(chosen) == 1 and self.is_dissipative and not len(self.projection.kept)
        self.diffuses = self.is_proved and self.dissipations[0].diffuses
        if not parts and equations.size > _SMALL_COUNT:
            whole = Dissipation(equations.T, runs.sigma, runs.is_stable)
            self.is_proved, self.diffuses = whole.holds, whole.diffuses
        real = _first_shifts(runs) if chosen else [(np.inf, np.inf)]
        self._fastest, self._dtype = real[-1][1], problem.gauge.dtype
        for block, dissipation in zip(self.projection.blocks, self.dissipations, strict=True):
            if not dissipation.diffuses:
                self.projection.seek_outputs(block, runs.judged_rows)
            block.absorb((equations.lifts[0].T @ runs.start)[None, block.own])
            for shift in [*real, *feared]:
                block.add_shift(*shift)
            block.extend(block.basis.size + _FIRST_VECTORS * len(real) * min(len(block.sought), 2))

    def search(self, runs: Runs) -> list[Shift]:
        found = unstable_shifts(runs.equations.T, self._sigma, runs.horizon)
        self.radius, self.is_in_a_loop = 2 * max(map(abs, found), default=0.0), False
        return [(z, z.real) for z in found]

    def serves(self, job: Job, runs: Runs) -> bool:
        """A basis and its twin would lack the same modes for other loads, or at shorter lags."""
        loads, blocks = np.hstack(runs.loads.matrices), self.projection.blocks
        return (
            self._dtype is job.problem.gauge.dtype
            and self._sigma <= runs.sigma <= _LONGER * self._sigma
            and _first_shifts(runs)[-1][1] <= _SHORTER * self._fastest
            and all(block.is_loaded_by(loads[block.own]) for block in blocks)
        )


class _Judge:
    """Of a growing basis. Its first comparison is coarse in the steps too, so that two runs will
    often do. It `is_exhausted` once the basis may grow no more."""

    def __init__(self, runs: Runs, reduced: _Reduced) -> None:
        self._runs, self._reduced, self._projection = runs, reduced, reduced.projection
        self._tones = _tones(runs.signals, runs.horizon) if self._projection.blocks else []
        # Thin layers need higher shifts. The modes of a structure come in order from any.
        self._spare_shifts = 5 - 2 * len(runs.equations.lifts)
        size, self._excesses = runs.equations.size, [np.inf]
        self._most = LARGEST_SMALL if size > LARGEST_SMALL else int(_WORTH_PROJECTING * size)
        self._nearby = Nearby(runs.times, runs.events)
        self._run: tuple[Sums, Sums] | None = None
        self.is_exhausted = False

    def settled(self) -> Sums:
        projection, runs = self._projection, self._runs
        first = int(projection.steps * (1 if any(projection.earlier) else BASIS_GROWTH))
        # No extension is cut short, since the judge gives up before one would pass the most.
        schedule = Schedule(first, 2 * self._most, least=4, growth=BASIS_GROWTH - 1, share=np.inf)
        is_met = first <= self._most and grow(projection, self, schedule, list[Shift]())
        if projection.is_complete:
            self._run, self._model, self._sizes = None, self._small(), projection.sizes
        elif not is_met:
            raise AccuracyError(f"a basis of {projection.steps} vectors does not settle")
        elif self._run and (len(self._excesses) == 2 or self.is_exhausted):
            return self._run[0]
        return runs.refined(
            self._model, self._twin(self._sizes), self._run[0] if self._run else None
        )

    def __call__(self) -> tuple[float, list[Shift]]:
        projection, runs, excesses = self._projection, self._runs, self._excesses
        if projection.is_complete:
            return 0.0, []
        self._model, self._sizes = self._small(), projection.sizes
        before = self._run or runs.run(self._twin(projection.earlier), 0, self._nearby.times)
        self._run = sums, nearby = runs.run(self._model, 1, self._nearby.times)
        self._nearby.widen(distances := sums.distance(before[0]), sums, nearby, before[1])
        sums.errors["basis"][:] = BASIS_SAFETY * distances
        excess = runs.excess(sums) / _BASIS_SHARE
        shifts = self._missed_tones() if excess <= 1 or len(excesses) > 1 else []
        if excess <= 1 and not shifts:
            if (doubts := self._doubted_roots()) is None:
                excesses.append(excess)
                return excess, []
            shifts = doubts
        elif not shifts and excess > _SLOW_FALL * excesses[-1] and self._spare_shifts > 0:
            self._spare_shifts -= 1
            highest = max(z.real for b in projection.blocks for z, *_ in b.shifts if not z.imag)
            shifts = [(20 * highest, 20 * highest)]
        if excess > max(excesses[-1], 1):  # which may be the error of the steps
            runs.level /= 3
        is_lost = not self._reduced.is_dissipative and excess > max(excesses[-1] / 2, 100)
        excesses.append(excess)
        if is_lost or projection.steps * BASIS_GROWTH > self._most:
            self.is_exhausted = True
            if self._reduced.is_dissipative and 1 < runs.latest < np.inf:
                return 0.0, []  # a refusal shows what was reached
            raise AccuracyError(f"a basis of {projection.steps} vectors does not settle")
        return np.inf, shifts

    def radius(self) -> float:
        """One that holds all growing roots of the whole, as far as can be found."""
        self._doubted_roots()
        return max(self._reduced.radius or 0.0, self._small().unstable)

    def _small(self) -> Model:
        """With the radius of its growing roots. A dissipative part has none, but in a loop."""
        runs, reduced, kept = self._runs, self._reduced, len(self._projection.kept)
        T, rows = runs.small(self._projection, self._projection.sizes)
        both, whole, radius, line = runs.ladders(T), square(T), 0.0, None
        if reduced.radius is not None and len(whole.matrices[0]) > _LARGEST_RECOUNT:
            radius = reduced.radius
        elif not reduced.is_proved:
            looped = whole
            if kept and reduced.is_dissipative and len(self._projection.blocks) == 1:
                own = loop_round(whole, np.arange(kept))
                looped = square(whole.with_matrices([M[own][:, own] for M in whole.matrices]))
            counted = line_of(looped, runs.sigma, both)
            radius, gains = unstable_radius(looped, runs.sigma, counted)
            self._resolving = partial(resolving, looped, runs.sigma, counted.w, gains)
            line = counted if len(looped.matrices[0]) == len(whole.matrices[0]) else None
        if reduced.diffuses:
            return runs.model(T, rows, radius, [])
        if (
            not line
            and len(whole.matrices[0]) > _LARGEST_RECOUNT
            and len(runs.events) < _FEW_EVENTS
        ):
            return runs.model(T, rows, radius)  # finer steps cost less than a trace
        line = line or line_of(whole, runs.sigma, both, is_rough=True)
        return runs.model(T, rows, radius, ringing_beside(line, runs.sigma))

    def _twin(self, sizes: list[int]) -> Model:
        if not sizes:
            return self._model
        T, rows = self._runs.small(self._projection, sizes, True)
        return self._runs.model(T, rows, self._model.unstable, self._model.ringing)

    def _missed_tones(self) -> list[Shift]:
        """Where an input dwells on a frequency that a basis lacks, a mode may ring."""
        sigma, tones, self._tones = self._runs.sigma, self._tones, []
        return [
            (z, max(sigma, abs(z) / 100))
            for z in sigma + 1j * np.array(tones)
            if not all(b.is_complete or b.misses(z[None]) < 1e-3 for b in self._projection.blocks)
        ]

    def _doubted_roots(self) -> list[Shift] | None:
        """None if no mode beyond the basis is unstable in the loop, as far as can be found.
        Otherwise the basis has to grow, perhaps round some more shifts."""
        reduced, projection = self._reduced, self._projection
        if not reduced.is_in_a_loop:
            return None
        if not (projection.reads and projection.has_all_ports):
            return reduced.search(self._runs) or None
        if not len(z := doubted_points(projection, reduced.dissipations, *self._resolving())):
            return None
        if self._runs.equations.size <= LARGEST_SMALL:
            raise AccuracyError("the whole model is small enough for a count of its roots")
        reduced.is_in_a_loop = False
        probe(projection, np.abs(z).min(), np.abs(z).max())
        return [] if self._small().unstable else None


def _first_shifts(runs: Runs) -> list[Shift]:
    """Real ones, for the lags of the times since the inputs' events."""
    lags, horizon = lags_since(runs.events, runs.times), runs.horizon
    span = horizon / np.quantile(
        np.r_[lags[lags > 0], horizon], 0.2 * (len(runs.events) >= _FEW_EVENTS)
    )
    count = int(np.log(span) / np.log(_SHIFT_RANGE)) + 1
    return [(z, z) for z in 4 / horizon * span ** ((np.arange(count) + 0.5) / count)]


def _tones(signals: list[Signal], horizon: float) -> list[float]:
    """The frequencies of sines, and the one at which each record's slope is strongest."""
    tones = {abs(mode.rate.imag) for signal in signals for mode in signal._modes}
    for record in (r for signal in signals for r in signal._records if len(r.breaks) > 8):
        values = record.at(np.linspace(0, horizon, min(16 * len(record.breaks), 2**20)))
        tones.add(np.argmax(np.abs(np.fft.rfft(np.diff(values.real)))) * 2 * np.pi / horizon)
    return sorted(tone for tone in tones if tone * horizon > 20)
