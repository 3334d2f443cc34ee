"""Runs of steps on a small model, and their errors: the distance from a coarser twin."""

from copy import copy
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse, to_dense
from bromwich.budget.sums import Sums
from bromwich.budget.tolerance import Verdict, excess
from bromwich.errors import AccuracyError, InputError
from bromwich.guarantee.memory import (
    HARMLESS_GROWTH,
    RINGING_BAND,
    RUN_SAFETY,
    TWIN_LEVELS,
)
from bromwich.linalg.memory import (
    Factor,
    Filter,
    collected,
    delays_in,
    factors_of,
    operator_of,
    realised,
    square,
)
from bromwich.linalg.operator import Operator
from bromwich.loads.data import Drive
from bromwich.methods.problem import Job
from bromwich.methods.steps.marching import Model, integrated, march
from bromwich.models.forms import (
    rate_outputs,
    reads_accelerations,
    stated_outputs,
    without_ratio,
)
from bromwich.models.kernels import Power
from bromwich.models.system import System
from bromwich.reduction.memory.equations import Equations, Modulus, equations_of
from bromwich.reduction.memory.projection import Projection
from bromwich.signals.merging import UNIT_STEP
from bromwich.signals.parts import Mode
from bromwich.signals.signal import Signal, events_of
from bromwich.spectrum.roots import (
    UPWARDS,
    Ladder,
    Ringing,
    has_no_growth,
    impulse_orders,
    ladders,
)

# All of these only tune speed, and limit the work.
_FIRST_LEVEL, _LOWEST_LEVEL, _MOST_RUNS = 0.2, 2e-14, 6
_RINGING_SHARE, _FARTHEST_FALL = 0.5, 100.0  # of the tolerance; of the level, from run to run
_UNSEEN = 1e3  # how much faster than its projection a whole model is taken to be

_NO_TIMES = np.empty(0)


class Runs:
    """Of one job. Roots that lie left of `sigma` are harmless. Each step may be off by `level`."""

    def __init__(self, job: Job, drive: Drive) -> None:
        self._job, self._problem, self.times = job, job.problem, job.times
        self._system = system = job.problem.workspace.system
        self.equations = equations = equations_of(system)
        self.loads, self.signals = _loads(system, equations, drive)
        self.horizon = job.times[-1] or min(delays_in(equations.T), default=1.0)
        self.sigma = HARMLESS_GROWTH / self.horizon
        self.is_stable = cache(partial(has_no_growth, sigma=self.sigma))
        lift, self._tolerance = equations.lifts[0], job.problem.tolerance
        self.start = np.zeros(lift.shape[0]) if drive.x0 is None else lift @ (lift.T @ drive.x0)
        self._aim = job.effort.margin * min(self._tolerance.rtol or 1e-8, 1e-2)
        self.level = _FIRST_LEVEL * self._aim
        self.events = np.union1d(0, events_of(self.signals))
        self._scales: tuple[Ladder, Array, float] | None = None

    def small(
        self, projection: Projection, sizes: list[int], is_twin: bool = False
    ) -> tuple[Operator, Array]:
        """With a column for each signal, and with the unknowns of some filters. Also its basis."""
        small, rows = projection.small(sizes, is_twin)
        T = self._with_loads(small, rows.conj(), np.hstack, np.zeros)
        return realised(T, self._needs_unknowns), rows

    def ladders(self, T: Operator) -> tuple[Ladder, Ladder]:
        """Of a small model, from which all later runs take their scales."""
        both = ladders(square(T), self.sigma, UPWARDS)
        self._scales = both[1], impulse_orders(T, both[1]), np.exp(both[0].settled(0.3))
        return both

    @property
    def may_be_whole(self) -> bool:
        """Whether sparse matrices hold the model as it is."""
        kernels = [factor.kernel for factor in factors_of(self.equations.T)]
        return not any(
            isinstance(k, Modulus) or (isinstance(k, Filter) and self._needs_unknowns(k))
            for k in kernels
        )

    def whole(self, unstable: float) -> Model:
        """With sparse factorizations. Its steps stay below each delay, so that they share the
        modes of the rule."""
        T, rows = self.equations.T, sp.eye_array(self.equations.size, format="csc")
        if not (self._scales and self.may_be_whole):
            raise AccuracyError("the model's projection fails, and it is too large to step whole")
        T = self._with_loads(T, rows, sp.hstack, sp.csc_array)
        return self.model(T, rows, unstable, speed=_UNSEEN)

    def model(
        self,
        T: Operator,
        rows: Any,
        unstable: float,
        ringing: Ringing | None = None,
        speed: float = 1,
    ) -> Model:
        """Unless that is known, any root may ring for ever. They may be so many times faster than
        those of the last small model."""
        assert self._scales
        read, offset = self._reader
        readings = np.array([to_dense(X @ rows.T).T for X in read])
        (ladder, known, fastest), width = self._scales, T.matrices[0].shape[1]
        orders = np.full(width, known.max())
        if known.any() and not sp.issparse(rows):
            orders = known if len(known) == width else impulse_orders(T, ladder)
        if ringing is None:
            bands = np.arange(*np.log([self.sigma, RINGING_BAND * speed * fastest, RINGING_BAND]))
            ringing = [(band, 0.0) for band in np.exp(bands)]
        speeds = speed * fastest, np.exp(ladder.w[-1].real), unstable
        T, orders = integrated(T, orders)
        return Model(T, orders, rows, self.signals, readings, offset, *speeds, ringing)

    def run(self, model: Model, number: int, further: Array = _NO_TIMES) -> tuple[Sums, Sums]:
        """At the job's times, and the readings at any further ones.

        Run 0 is coarse, and the states come from the last of the others. Successive ones differ in
        their degree. The level falls until the ringing that the steps damp leaves room.
        """
        room, judged = _RINGING_SHARE * (1 if number else TWIN_LEVELS), self._tolerance.judged
        for _ in range(_MOST_RUNS):
            sums, others = self._marched(model, number, further)
            losses = judged(sums.errors["steps"])
            if (
                not losses.any()
                or (lost := excess(losses, self._verdict(sums).allowed).max()) < room
            ):
                break
            self.level /= np.clip(4 * lost / room, TWIN_LEVELS, _FARTHEST_FALL)
        return sums, others

    def _marched(self, model: Model, number: int, further: Array) -> tuple[Sums, Sums]:
        problem, times, gauge = self._problem, self.times, self._problem.gauge
        size = int(np.clip(4 - np.log10(self._aim), 7, 12)) + number % 3
        level = max(self.level, _LOWEST_LEVEL) * (1 if number else TWIN_LEVELS)
        if self.level <= _LOWEST_LEVEL:  # what is still damped is no more than rounding
            model = model._replace(ringing=[])
        every = np.union1d(times, further)
        found = march(model, problem, every, self.horizon, size, level)
        coordinates, doubts, losses, norms = (X[every.searchsorted(times)] for X in found)
        if number:
            self._last = coordinates, model.basis
        if not self._tolerance.on_outputs:
            earlier = np.maximum(norms / 2, self._tolerance.earlier)
            self._tolerance = replace(self._tolerance, earlier=earlier)
        sums, flat = problem.new_sums(len(times)), coordinates.reshape(len(times), -1)
        readings, others = model.readings.reshape(flat.shape[1], -1), Sums(gauge, len(further))
        sums.readings[:] = flat @ readings + model.offset
        flat_others = found[0][every.searchsorted(further)].reshape(-1, len(readings))
        others.readings[:] = flat_others @ readings + model.offset
        sums.gross[:] = np.abs(flat) @ gauge.sizes(readings) + gauge.sizes(model.offset[None])
        sums.errors["rounding"][:] = 8 * EPS * sums.gross
        self._tolerance.judged(sums.errors["rounding"])[:] += doubts
        self._tolerance.judged(sums.errors["steps"])[:] = losses
        return problem.with_feedthrough(sums, times, stated_outputs(self._system)[1]), others

    def refined(self, model: Model, twin: Model, sums: Sums | None = None) -> Sums:
        """Compares a run with a coarser one, and tightens the steps while that helps. Any error of
        the basis is carried along."""
        before, sums, excesses = self.run(twin, 0)[0], sums or self.run(model, 1)[0], [np.inf] * 2
        basis = sums.errors["basis"]
        for number in range(2, _MOST_RUNS + 1):
            sums.errors["basis"][:] = basis
            sums.errors["steps"][:] += (distances := RUN_SAFETY * sums.distance(before))
            excesses.append(self.excess(sums))
            if excesses[-1] <= 1:
                break
            # One poor run spoils two distances.
            is_stuck = self.level <= _LOWEST_LEVEL or max(excesses[-3:]) < 2 * min(excesses[-3:])
            if is_stuck or number == _MOST_RUNS:
                self._blame_rounding(sums, distances)
                break
            self.level /= TWIN_LEVELS
            before, sums = sums, self.run(model if number % 2 else twin, number)[0]
        return sums

    def _blame_rounding(self, sums: Sums, distances: Array) -> None:
        """For the outputs that finer steps leave without a digit. One that is nothing but impulses
        is the derivative of a constant between them."""
        is_noise = sums.sizes().max(axis=0) <= distances.max(axis=0)
        sums.errors["steps"][:] = np.maximum(sums.errors["steps"] - is_noise * distances, 0)
        sums.errors["rounding"][:] += is_noise * distances
        self.excess(sums)

    def excess(self, sums: Sums) -> float:
        self.latest = float(self._verdict(sums).excess.max())
        return self.latest

    def _verdict(self, sums: Sums) -> Verdict:
        """On sums whose states are not there yet."""
        read = copy(sums)
        read._states = sums._states[:, :0]
        return Verdict.on(read, self._tolerance, self._job.effort.margin, True)

    def with_states(self, sums: Sums) -> Sums:
        """Adds those of the last run."""
        coordinates, rows = self._last
        if sums._states.size:
            for k, lift in enumerate(self.equations.lifts):
                basis = rows[:, np.flatnonzero(np.diff(lift.indptr))]
                sums.add_entries(lift.indices, coordinates[:, k], basis)
            sums.states[:] += self.start
        return sums

    @property
    def judged_rows(self) -> Sparse:
        """What the tolerance reads of the unknowns, or of any of their derivatives."""
        first = self._problem.gauge.sketch_width
        judged = slice(first, None) if self._tolerance.on_outputs else slice(first)
        return sp.vstack([sp.csr_array(X)[judged] for X in self._reader[0]], "csr")

    @cached_property
    def _reader(self) -> tuple[list[Any], Array]:
        """The gauge's matrix on each derivative of the unknowns, and its readings at the start."""
        gauge, lifts = self._problem.gauge, self.equations.lifts
        matrix = gauge.matrix()
        read = [matrix @ lift for lift in lifts]
        if reads_accelerations(self._system):
            rates = sp.csr_array(rate_outputs(self._system))
            rates = sp.vstack([sp.csr_array((gauge.sketch_width, gauge.n)), rates])
            read = [
                X + rates @ lift for X, lift in zip([*read, 0], [0 * lifts[0], *lifts], strict=True)
            ]
        return read, matrix @ self.start

    def _with_loads(self, T: Operator, rows: Any, join: Any, zeros: Any) -> Operator:
        size, inputs = rows.shape[0], len(self.signals)
        terms = [(f, join([M, zeros((size, inputs))])) for M, f, _ in T.terms]
        terms += [(f, join([zeros((size, size)), rows @ F])) for F, f, _ in self.loads.terms]
        return collected(term for j, term in enumerate(terms) if abs(term[1]).sum() or not j)

    def _needs_unknowns(self, kernel: Filter) -> bool:
        return bool(delays_in(kernel.T)) or not self.is_stable(kernel)


def _loads(system: System, equations: Equations, drive: Drive) -> tuple[Operator, list[Signal]]:
    """The columns that join T for some signals, with the state counted from x0."""
    columns: list[tuple[Signal, list[tuple[Factor, Array]]]] = []
    for signal, inputs, factors in drive.waveforms:
        vector = -(system.B[:, inputs] @ np.array(factors))
        kicks = Signal(tuple(replace(m, rate=0.0, power=0) for m in signal._modes if m.power < 0))
        rest = replace(signal, _modes=tuple(m for m in signal._modes if m.power >= 0))
        columns += [(s, [(Factor(k), vector)]) for k, s in enumerate((rest, kicks)) if s._parts]
    if (x0 := drive.x0) is not None and x0.any():
        T, (positions, *rates) = operator_of(without_ratio(system)), equations.lifts
        terms = [(f, M) for f, M in zip(factors_of(T), T.matrices, strict=True) if (M @ x0).any()]
        if not np.isfinite(
            held := sum((np.real_if_close(f(0.0)) * (M @ x0) for f, M in terms), 0 * x0)
        ).all():
            raise InputError("a kernel integrates, so the state cannot have rested at x0 for ever")
        speeds = rates[0].T @ x0 if rates else np.zeros(equations.size)
        moving = rates[0] @ speeds if rates else 0 * x0
        kicked = [(f, -(M @ moving)) for f, M in zip(factors_of(T), T.matrices, strict=True)]
        columns.append((UNIT_STEP, [(Factor(), held), *kicked]))
        # Caputo's derivative of an order above 1 counts from the initial velocity too.
        ramps = []
        for f, M in zip(factors_of(T), T.matrices, strict=True) if speeds.any() else ():
            if f.power and isinstance(f.kernel, Power):
                ramps.append((f, -(M @ (positions @ speeds))))
        columns += [(Signal((Mode(1.0, power=1),)), ramps)] * bool(ramps)
    columns = columns or [(UNIT_STEP, [(Factor(), np.zeros(len(equations.rows)))])]
    ports = np.eye(len(columns))
    spread = (
        (f, np.outer(v[equations.rows], ports[j]))
        for j, (_, own) in enumerate(columns)
        for f, v in own
    )
    return collected(spread), [signal for signal, _ in columns]
