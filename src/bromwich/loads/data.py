"""The arguments ``t``, ``x0``, ``u`` and ``t0``: from every form that users give, to sources."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array, as_array, as_number, as_times, flattened
from bromwich.errors import InputError, warn_user
from bromwich.guarantee.solves import STEADY_ROUNDINGS
from bromwich.linalg.memory import with_ports
from bromwich.models.forms import is_real, port_counts, state_count, wiring_of, without_memory
from bromwich.models.system import System
from bromwich.signals.catalogue import sampled
from bromwich.signals.merging import Waveform, waveforms_of, without_offset
from bromwich.signals.parts import Mode, elapsed, piece_at
from bromwich.signals.signal import Advanced, Signal, as_signals, events_of, is_sequence, seen_from

IMPULSE = Signal((Mode(1.0, power=-1),))


@dataclass(frozen=True)
class Data:
    """An initial state, if there is one, and a signal for each input.

    The signals count their time from `t0`. The `events` are their breaks, in the user's time.
    """

    x0: Array | None
    signals: tuple[Signal, ...]
    t0: float = 0.0
    events: Array = field(default_factory=lambda: np.empty(0))

    def drive(self) -> "Drive":
        return Drive(self.x0, waveforms_of(self.signals))

    def lags(self, t: Array) -> Array:
        """``t - t0``. A time that only rounding tells from an event stays on that event."""
        if not self.t0:
            return t
        latest = self.events[np.maximum(piece_at(self.events, t), 0)]
        return np.maximum(np.where(elapsed(t, latest) == 0, latest, t) - self.t0, 0)

    def feedthrough(self, D: Array, times: Array) -> tuple[Array, Array] | None:
        """The columns of D that are not zero, and their inputs at some times."""
        # The zeros of a system without D are one broadcast number, for as many outputs as states.
        fed = np.flatnonzero((D if D.strides[0] else D[:1]).any(axis=0))
        if not len(fed):
            return None
        return D[:, fed], np.array([self.signals[j](times) for j in fed.tolist()])


@dataclass(frozen=True)
class Drive:
    """The data, with each waveform once."""

    x0: Array | None
    waveforms: Sequence[Waveform]

    def is_real(self, system: System) -> bool:
        """Whether the state is. Plain functions must have been approximated."""
        has_real_start = self.x0 is None or self.x0.dtype.kind != "c"
        return is_real(system) and has_real_start and all(w.signal._is_real for w in self.waveforms)


def as_data(system: System, x0: Any, u: Any) -> Data:
    """The checked arguments ``x0`` and ``u``, for a start at t = 0."""
    n = state_count(system)
    state = None if x0 is None else flattened(as_array("x0", x0))
    wiring = wiring_of(without_memory(system))
    if state is not None and wiring and state.shape == (wiring.states,):
        state = with_ports(system, state)
    if state is not None and state.shape != (n,):
        if state.size != 1 or (n != 1 and (state.any() or np.ndim(x0) == 1)):
            raise InputError(f"x0 must have {n} entries, one for each state, got {state.shape}")
        state = state.reshape(1) if n == 1 else None
    return Data(state, as_signals(_as_rows(u, port_counts(system)[1]), port_counts(system)[1]))


def as_timed_data(system: System, t: Any, x0: Any, u: Any, t0: Any) -> tuple[Data, Array]:
    """The data as they are seen from t0, and the checked times."""
    u = _as_rows(u, port_counts(system)[1])
    start = None if t0 is None else as_number("t0", t0)
    times = as_times(t, earliest=-np.inf)
    if (entries := _with_samples(u, port_counts(system)[1], times)) is not None:
        u, start = entries, times[0] if start is None else start
    data = as_data(system, x0, u)
    if start is None:
        _warn_of_a_late_record(data)
    times = as_times(times, earliest=start or 0.0)
    if not start:
        return data, times
    given = u if is_sequence(u) else [u] * len(data.signals)
    signals = tuple(_seen_from(*pair, start) for pair in zip(given, data.signals, strict=True))
    events = np.union1d(start, events_of(data.signals))
    return replace(data, signals=signals, t0=float(start), events=events), times


def _as_rows(u: Any, inputs: int) -> Any:
    """Constants may lie in one row, as MATLAB keeps them."""
    u = np.asarray(u) if isinstance(u, np.matrix) else u
    return u.T if isinstance(u, np.ndarray) and u.shape == (1, inputs) else u


def _with_samples(u: Any, inputs: int, times: Array) -> list[Any] | None:
    """One entry for each input, with a record for each row of samples; None if `u` holds none."""
    count = len(times)
    if count == 1 or not is_sequence(u):
        return None
    if len(u) == count != inputs and not any(map(callable, u)):  # as lsim takes them
        samples = as_array("u", u)
        if samples.size == count * inputs and samples.ndim <= 2:
            u = samples.reshape(count, inputs).T
    if len(u) != inputs or not any(is_sequence(entry) and np.size(entry) > 1 for entry in u):
        return None
    if (np.diff(times) <= 0).any():
        raise InputError("t must increase strictly, since u holds samples at those times")
    entries = list(u)
    for j, entry in enumerate(entries):
        if is_sequence(entry) and (samples := flattened(as_array(f"u[{j}]", entry))).size > 1:
            if samples.shape != times.shape:
                raise InputError(
                    f"u[{j}] must have one sample for each of the {count} times, got shape "
                    f"{samples.shape}; for samples at other times use signals.sampled"
                )
            entries[j] = sampled(times, samples)
    return entries


def _seen_from(given: Any, signal: Signal, t0: float) -> Signal:
    """A number or a plain function has no start of its own, and acts from t0."""
    if not isinstance(given, Signal):
        functions = (replace(f, function=Advanced(f.function, t0)) for f in signal._functions)
        return replace(signal, _functions=tuple(functions))
    if t0 < 0 and any((m.rate or m.power > 0) and not m.delay for m in signal._modes):
        warn_user(
            f"{signal} is zero from t0 = {t0:g} until t = 0, as every signal is; for an input that "
            "acts before t = 0, pass a plain function, a number or samples"
        )
    return seen_from(signal, t0)


def _warn_of_a_late_record(data: Data) -> None:
    moves = data.x0 is not None and data.x0.any()
    for record in (record for signal in data.signals for record in signal._records):
        if record.first_sample > 0 and (moves or record.derivatives[0, 0]):
            first = record.first_sample
            warn_user(
                f"the samples start at t = {first:g}, but the solve starts at t = 0 and holds the "
                f"first of them until then; pass t0={first:g} to start with them, or t0=0 if this "
                "is meant"
            )
            return


@dataclass(frozen=True)
class Source:
    """The term ``vector * signal(t)``. The initial state is an impulse along ``E x0``."""

    vector: Array
    signal: Signal


def sources_of(B: Any, waveforms: Sequence[Waveform], start: Array | None = None) -> list[Source]:
    """``E x0 + B u`` as few terms, since each costs a Krylov process: one for each waveform, unless
    their vectors differ only by a factor. `start` is ``E x0``."""
    terms = [
        Source(B[:, inputs] @ np.array(factors), signal) for signal, inputs, factors in waveforms
    ]
    terms += [] if start is None else [Source(start, IMPULSE)]
    merged: list[Source] = []
    alike: dict[int, list[int]] = {}
    for term in terms:
        if not len(rows := np.flatnonzero(term.vector)):
            continue
        others = alike.setdefault(hash(rows.tobytes()), [])
        for j in others:
            if (ratio := ratio_of(merged[j].vector, term.vector, rows)) is not None:
                merged[j] = Source(merged[j].vector, merged[j].signal + ratio * term.signal)
                break
        else:
            others.append(len(merged))
            merged.append(term)
    return [source for source in merged if source.signal._parts]


def ratio_of(first: Array, second: Array, rows: Array | None = None) -> float | None:
    """The real r with ``second = r * first``, if there is one. The second is not 0 in the
    `rows`."""
    if not len(rows := np.flatnonzero(second) if rows is None else rows):
        return None
    ratio = float((second[rows[0]] / (first[rows[0]] or np.nan)).real)
    for part in (rows[-1:], slice(None)):  # one entry mostly decides
        if not (np.abs(second[part] - ratio * first[part]) <= 2 * EPS * np.abs(second[part])).all():
            return None
    return ratio


def from_rest(system: System, drive: Drive) -> Drive | None:
    """What drives the system away from x0, if that is a steady state of the inputs at t = 0.

    There ``E x0`` cancels against the constant inputs, and at t = 0 an index of 2 magnifies what
    rounding leaves of that. Counted from x0, nothing cancels.
    """
    if drive.x0 is None or not drive.waveforms or not drive.x0.any():
        return None
    levels, waveforms = np.zeros(port_counts(system)[1]), []
    for waveform in drive.waveforms:
        offset, signal = without_offset(waveform.signal)
        levels[waveform.inputs] += offset * np.array(waveform.factors)
        waveforms.append(waveform._replace(signal=signal))
    if not levels.any():
        return None
    A, B, sizes = system.A, system.B, np.abs(drive.x0)
    # An unknown that is zero may come out of a solve as the square of the rounding.
    gross = abs(A) @ (sizes + EPS * sizes.max()) + abs(B) @ np.abs(levels)
    is_steady = (np.abs(A @ drive.x0 + B @ levels) <= STEADY_ROUNDINGS * EPS * gross).all()
    return Drive(None, [w for w in waveforms if w.signal._parts]) if is_steady else None
