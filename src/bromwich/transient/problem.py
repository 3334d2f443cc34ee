"""One initial value problem, from checked arguments to its `Solution`."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bromwich._arguments import Array, as_array
from bromwich.errors import AccuracyError, InputError
from bromwich.models.system import System, is_real, observes_state
from bromwich.parallel import serial_blas
from bromwich.signals.approximation import approximate
from bromwich.signals.signal import Signal, as_signals
from bromwich.transient.attempts import Attempts, Workspace
from bromwich.transient.control import Control, Outcome
from bromwich.transient.forcing import sources_of
from bromwich.transient.options import Options
from bromwich.transient.remedies import Miss, first_effort
from bromwich.transient.solution import Solution, Stats
from bromwich.transient.sums import View


@dataclass(frozen=True)
class Data:
    """An initial state, if there is one, and a signal for each input."""

    x0: Array | None
    signals: tuple[Signal, ...]


def as_data(system: System, x0: Any, u: Any) -> Data:
    """The checked arguments ``x0`` and ``u``."""
    n = system.A.shape[0]
    state = None if x0 is None else as_array("x0", x0)
    if state is not None:
        if state.shape not in ((n,), (n, 1)) and not (n == 1 and state.ndim == 0):
            raise InputError(f"x0 must have {n} entries, one for each state, got {state.shape}")
        state = state.reshape(n)
    return Data(state, as_signals(u, system.D.shape[1]))


def solve_problem(workspace: Workspace, data: Data, t: Array) -> Solution:
    """The solution at checked times, or an `AccuracyError` that holds the best one."""
    start = time.perf_counter()
    system, options = workspace.system, workspace.options
    counts_before, analysed_before = workspace.counts()[0], workspace.analysed()
    times, order = np.unique(t, return_inverse=True)
    versions = _approximations(data.signals, times)
    real = is_real(system) and all(s._is_real for signals in versions for s in signals)
    real &= data.x0 is None or data.x0.dtype.kind != "c"
    real &= options.states or observes_state(system) or system.C.dtype.kind != "c"
    attempts = Attempts(workspace, View(system, options.states, real))
    with serial_blas, np.errstate(all="ignore"):
        outcome = _controlled(attempts, data.x0, versions, times)
        miss = Miss.worst(outcome.sums, outcome.tolerance) if len(outcome.missed) else None
        kept = outcome.sums.values
        kept = (kept if np.array_equal(times, t) else kept[order]).T
        y = _outputs(system, kept, attempts.view.keeps_states, data.signals, t)

    counts, backends = workspace.counts()
    counts.subtract(counts_before)
    stats = Stats(
        analyses=len(backends - analysed_before),
        factorizations=counts["factorizations"],
        solves=counts["solves"],
        nodes=sum(len(contour.nodes) for contour in attempts.contours),
        backend=_backend_name(backends, attempts),
        seconds=attempts.seconds | {"total": time.perf_counter() - start},
    )
    solution = Solution(
        t=t,
        x=kept if options.states else None,
        y=y,
        error=outcome.sums.error[order],
        contours=tuple(attempts.contours),
        enclosure="proved" if attempts.proved else "searched",
        stats=stats,
        _states_at=Resolver(system, options, data),
    )
    finite = np.isfinite(kept).all() and np.isfinite(y).all()
    if miss is not None:
        raise AccuracyError(miss.explain(times[miss.position]), solution if finite else None)
    if not finite:
        raise AccuracyError("the outputs overflow; rescale C and D, or ask for earlier times")
    return solution


class Resolver:
    """Solves the same problem at other times. It keeps factorizations only once it is used."""

    def __init__(self, system: System, options: Options, data: Data) -> None:
        self._arguments = (system, replace(options, states=True, executor=None, contour=None), data)
        self._workspace: Workspace | None = None

    def __call__(self, t: Array) -> Array:
        system, options, data = self._arguments
        self._workspace = self._workspace or Workspace(system, options)
        return solve_problem(self._workspace, data, t).x

    def __reduce__(self) -> tuple[Any, ...]:
        return Resolver, self._arguments


def _approximations(signals: Sequence[Signal], times: Array) -> list[Sequence[Signal]]:
    """The signals; or, if they hold plain functions, two independent approximations."""
    if not any(signal._functions for signal in signals):
        return [signals]

    def approximated(signal: Signal, variant: int) -> Signal:
        records = (
            approximate(part, times[-1], variant=variant, times=times) for part in signal._functions
        )
        return replace(signal, _records=(*signal._records, *records), _functions=())

    return [[approximated(signal, variant) for signal in signals] for variant in (0, 1)]


def _controlled(
    attempts: Attempts, x0: Array | None, versions: list[Sequence[Signal]], times: Array
) -> Outcome:
    """The outcome, with what only a comparison can show counted in its error."""
    options = attempts.options
    control = Control(attempts, sources_of(attempts.system, x0, versions[0]), times)
    if options.contour is None and len(versions) == 1:
        return control.run(options.method)
    # The parts of a comparison share the tolerance.
    method = options.method if options.contour is None else "auto"
    outcome = control.run(method, margin=0.2 if options.contour is None else 0.05)
    if len(versions) > 1:
        scout = Attempts(attempts.workspace, attempts.view)
        twin = Control(scout, sources_of(attempts.system, x0, versions[1]), times)
        outcome.sums.errors["input"][:] += 2 * outcome.sums.distance(twin.run(method, 0.2).sums)
    if options.contour is None or len(outcome.missed):
        return outcome
    effort = first_effort(0.2 * options.rtol, options.method)
    if control.effort is not None:
        effort = replace(effort, solves=control.effort.solves, extended=control.effort.extended)
    given = attempts.run_on(options.contour, control.loads, len(times), effort)
    for cause, error in outcome.sums.errors.items():
        given.errors[cause][:] = error
    given.errors["contour"][:] = given.distance(outcome.sums)
    return Outcome(given, control.settle(given, 1.0))


def _outputs(
    system: System, kept: Array, is_state: bool, signals: Sequence[Signal], t: Array
) -> Array:
    y = system.C @ kept if is_state and not observes_state(system) else kept
    D = system.D
    fed = np.flatnonzero(D.any(axis=0))
    return y + D[:, fed] @ np.array([signals[j](t) for j in fed.tolist()]) if len(fed) else y


def _backend_name(backends: set[str], attempts: Attempts) -> str:
    if attempts.seconds["dense"] > 0 and not attempts.contours:
        return "dense"
    return max(backends, key=lambda name: name != "cholmod", default="none")
