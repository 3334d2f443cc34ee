"""What a source has done before each of some times, as a fixed vector with a scalar history.

The solution at t is a sum of responses to past events, each taken at its lag. A contour serves
a window of lags, so no delay ever appears as a factor ``exp(-tau z)``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.guarantee.inputs import BREAK_ULPS
from bromwich.guarantee.solves import CONTINUOUS_ROUNDINGS
from bromwich.linalg.arnoldi import stable_norm
from bromwich.loads.data import Source
from bromwich.signals.parts import (
    Mode,
    Record,
    Transform,
    carried,
    elapsed,
    piece_at,
    polynomials_at,
)
from bromwich.signals.signal import Signal
from bromwich.signals.transforms import transform_values

_FEW_LAGS, _FEW_IMPULSES, _STEEP = 32, 4, 1e5  # tune speed

Carry = dict[tuple[Record, float, float], tuple[float, Any]]


@dataclass(frozen=True)
class Events:
    """Inputs that began `lags` before the times in `columns`, which increase.

    Their transform is the sum over k of ``weights[:, k] / (z - rate)**(lowest + k + 1)``, times
    the user's `transform` if there is one.
    """

    columns: Array
    lags: Array
    weights: Array
    rate: complex = 0.0
    lowest: int = 0
    transform: Transform | None = None
    speed: float = 0.0  # of the exponentials that a Taylor series stands for

    def chosen(self, mask: Array) -> "Events":
        arrays = (self.columns[mask], self.lags[mask], self.weights[mask])
        return Events(*arrays, self.rate, self.lowest, self.transform, self.speed)

    def nonzero(self) -> "Events":
        return self.chosen(np.count_nonzero(self.weights, axis=1) > 0)

    def responses(self, rates: Array, precise: Array | None = None) -> tuple[Array, Array]:
        """The solution of ``a' = rate a + u`` for each rate and event, and the size of its terms.
        The rates may also be known in long double."""
        return _core.respond(self.lags, self.weights, self.lowest, self.rate, rates, precise)

    @property
    def polynomial(self) -> Array:
        """The derivatives at the start, of the factor of the exponential."""
        zeros = np.zeros((len(self.lags), self.lowest + 1))
        return np.concatenate([zeros, self.weights], axis=1)[:, 1:]

    def transforms(self, nodes: Array) -> tuple[Array, Array]:
        """The transform for each node and event, and the size of what was summed for it."""
        powers = self.lowest + 1 + np.arange(self.weights.shape[1])
        shapes = (1 / (nodes[:, None] - self.rate)) ** powers  # far out this underflows, not over
        if self.transform is not None:
            shapes = shapes * transform_values(self.transform, nodes)[:, None]
        return shapes @ self.weights.T, np.abs(shapes) @ np.abs(self.weights.T)

    def overshoot(self, later: Array | float) -> Array:
        """How much larger each event's polynomial gets if it goes on for so much longer."""
        if self.lowest + self.weights.shape[1] <= 2:
            return np.ones(len(self.lags))
        sizes = np.abs(self.polynomial)
        now, then = (polynomials_at(sizes, lags) for lags in (self.lags, self.lags + later))
        return np.nan_to_num(then / now.max(), nan=1.0)


@dataclass(frozen=True)
class Past:
    """The stretch of a record from `starts` to `ends`, as felt at `times`.

    If they `are_impulses`, the record holds the area of one at each of its breaks.
    """

    record: Record
    columns: Array
    times: Array
    starts: Array
    ends: Array
    are_impulses: bool = False

    def chosen(self, mask: Array) -> "Past":
        arrays = (self.columns[mask], self.times[mask], self.starts[mask], self.ends[mask])
        return Past(self.record, *arrays, self.are_impulses)

    def between(self, after: float, last: float) -> "Past":
        """The part whose lags lie in ``(after, last]``."""
        past = self.chosen((self.times - self.starts > after) & (self.times - self.ends <= last))
        starts = np.where(past.times - past.starts <= last, past.starts, past.times - last)
        ends = np.where(past.times - past.ends > after, past.ends, past.times - after)
        starts, ends = np.maximum.accumulate(starts), np.maximum.accumulate(ends)
        return replace(past, starts=starts, ends=ends)

    def at(self, nodes: Array, workers: int, carry: Carry | None = None) -> tuple[Array, Array]:
        """The integral of ``exp(z (t - s)) u(s)``, and a size that its rounding is relative to.

        Calls at the same nodes for one run of times after another go on from their `carry`.
        """
        record, starts, ends = self.record, self.starts, self.ends
        key, carry = (record, starts[0], starts[-1]), {} if carry is None else carry
        reached, before = carry.get(key, (np.inf, None))
        if reached <= ends[0] and starts[0] == starts[-1]:
            starts = np.full(len(ends), reached)
        else:
            before = None
        first, last = np.searchsorted(record.breaks, [starts[0], ends[-1]], side="right")
        used = slice(max(first - 1, 0), last + 1)
        pieces = record.breaks[used], record.derivatives[used]
        values = _core.convolve(*pieces, starts, ends, nodes, workers, self.are_impulses, before)
        carry[key] = ends[-1], values[:, -1].copy()
        values *= _growth(nodes, self.times - ends)
        counts = np.diff(np.searchsorted(record.breaks, [self.starts, ends], side="right"), axis=0)
        return values, np.abs(values) * np.sqrt(counts + 4)


@dataclass(frozen=True)
class Load:
    """All that one source has done before each of the times. `signal` is the source's own."""

    vector: Array
    signal: Signal
    events: tuple[Events, ...]
    pasts: tuple[Past, ...]

    @staticmethod
    def of(source: Source, times: Array) -> "Load":
        """The load at increasing times. Plain functions must have been approximated."""
        signal, modes = source.signal, source.signal._modes
        splits = [_split(record, times) for record in signal._records]
        if len(impulses := [mode for mode in modes if mode.power < 0]) > _FEW_IMPULSES:
            splits.append(_split_train(impulses, times))
            modes = tuple(mode for mode in modes if mode.power >= 0)
        events = [_started(times, mode) for mode in modes]
        for part in signal._transforms:
            events.append(_started(times, Mode(1.0, power=-1, delay=part.delay), part))
        events += [part for recent, _ in splits for part in recent]
        pasts = [past for _, past in splits]
        # A power of two keeps the solves clear of overflow, and rounds nothing.
        scale = 2.0 ** np.round(np.log2(stable_norm(source.vector)))
        if 1e-50 < scale < 1e50:
            return Load(source.vector, signal, (), ()).with_parts(events, pasts)
        return Load.of(Source(source.vector / scale, scale * signal), times)

    def with_parts(self, events: Iterable[Events], pasts: Iterable[Past]) -> "Load":
        """The same source, with those of these parts that act at any time."""
        kept = tuple(part for part in events if len(part.columns))
        return Load(self.vector, self.signal, kept, tuple(p for p in pasts if len(p.columns)))

    def __bool__(self) -> bool:
        return bool(self.events or self.pasts)

    def between(self, after: float, last: float) -> "Load":
        """The part whose lags lie in ``(after, last]``."""
        events = [part.chosen((part.lags > after) & (part.lags <= last)) for part in self.events]
        return self.with_parts(events, [past.between(after, last) for past in self.pasts])

    def only(self, columns: Array) -> "Load":
        """The load at some of the times, given in increasing order and numbered anew."""

        def renumbered(part: Any) -> Any:
            part = part.chosen(slice(*np.searchsorted(part.columns, [columns[0], columns[-1] + 1])))
            places = np.minimum(np.searchsorted(columns, part.columns), len(columns) - 1)
            return replace(part, columns=places).chosen(columns[places] == part.columns)

        return self.with_parts(map(renumbered, self.events), map(renumbered, self.pasts))

    def without_first_time(self) -> "Load":
        """If that is 0, where there is no past."""
        return self.with_parts([part.chosen(part.columns > 0) for part in self.events], self.pasts)

    def moved(self, offset: int) -> "Load":
        """The load with its times numbered from `offset` on."""
        events = [replace(part, columns=part.columns + offset) for part in self.events]
        return self.with_parts(events, [replace(p, columns=p.columns + offset) for p in self.pasts])

    @property
    def columns(self) -> Array:
        """The times at which there is any load."""
        parts: list[Events | Past] = [*self.events, *self.pasts]
        return np.unique(np.concatenate([part.columns for part in parts]))

    @property
    def poles(self) -> Array:
        """Of the transform."""
        orders = ((part.rate, part.lowest + part.weights.shape[1]) for part in self.events)
        return np.array(list({rate for rate, order in orders if order > 0}), complex)

    @property
    def speed(self) -> float:
        """The largest rate of an exponential in it."""
        return max((max(abs(part.rate), part.speed) for part in self.events), default=0.0)

    @property
    def has_transform(self) -> bool:
        return any(part.transform is not None for part in self.events)

    def derivatives(self, times: int, count: int) -> tuple[Array, Array]:
        """So many of the input, from the 0th on, at each time; and the sizes of their terms. It
        must have no transform."""
        values, gross = np.zeros((count, times), complex), np.zeros((count, times))
        for events in self.events:
            weights = events.polynomial + 0j
            for k in range(count):
                terms = polynomials_at(weights, events.lags) * np.exp(events.rate * events.lags)
                values[k, events.columns] += terms
                gross[k, events.columns] += np.abs(terms)
                weights = events.rate * weights + weights @ np.eye(weights.shape[1], k=-1)
        return values, gross

    def at(self, nodes: Array, times: int, workers: int = 1) -> tuple[Array, Array]:
        """The factor of ``(zE - A)^{-1} vector`` for each node and time, and its gross size."""
        values = np.zeros((len(nodes), times), complex)
        sizes = np.zeros(values.shape)

        def add(columns: Array, value: Array, size: Array) -> None:
            where = slice(None) if len(columns) == times else columns
            values[:, where] += value
            sizes[:, where] += size

        together: dict[bytes, list[Events]] = {}
        for events in self.events:
            together.setdefault(events.columns.tobytes() + events.lags.tobytes(), []).append(events)
        for first, *others in together.values():
            value, size = first.transforms(nodes)
            for more, more_size in (events.transforms(nodes) for events in others):
                value, size = value + more, size + more_size
            growth, moduli = (_growth(z, first.lags) for z in (nodes, nodes.real))
            add(first.columns, value * growth, size * moduli)
        for past in self.pasts:
            add(past.columns, *past.at(nodes, workers))
        return values, sizes


def _growth(nodes: Array, lags: Array) -> Array:
    """``exp(z lag)`` for each node and lag. Even samples share a few lags."""
    if len(lags) <= _FEW_LAGS:
        return np.exp(np.outer(nodes, lags))
    distinct, repeats = np.unique(lags, return_inverse=True)
    return np.exp(np.outer(nodes, distinct)).take(repeats, axis=1)


def _started(times: Array, mode: Mode, transform: Transform | None = None) -> Events:
    lags = elapsed(times, mode.delay)
    columns = np.flatnonzero(lags >= 0)
    weights = np.full((len(columns), 1), mode.weight)
    return Events(columns, lags[columns], weights, mode.rate, mode.power, transform)


def jumps_between(record: Record, pieces: Array) -> Array:
    """Of each derivative, from the piece before each of these to its start."""
    breaks, derivatives, earlier = record.breaks, record.derivatives, np.maximum(pieces - 1, 0)
    before, gross = carried(
        derivatives[earlier] * (pieces > 0)[:, None], breaks[pieces] - breaks[earlier]
    )
    jumps = derivatives[pieces] - before
    jumps[np.abs(jumps) <= CONTINUOUS_ROUNDINGS * EPS * gross] = 0
    return jumps


def _split_train(impulses: Sequence[Mode], times: Array) -> tuple[list[Events], Past]:
    """The latest impulse, and all before it as a past, whose cost is linear in their number."""
    delays, areas = np.array([m.delay for m in impulses]), np.array([m.weight for m in impulses])
    order = np.argsort(delays)
    delays = delays[order]
    firsts = np.flatnonzero(np.diff(delays, prepend=-1) > 2 * BREAK_ULPS * np.spacing(delays))
    breaks, areas = delays[firsts], np.add.reduceat(areas[order], firsts)[:, None]
    latest = piece_at(breaks, times)
    columns = np.flatnonzero(latest >= 0)
    times, latest = times[columns], latest[columns]
    recent = Events(columns, elapsed(times, breaks[latest]), areas[latest], lowest=-1)
    starts, ends = np.full(len(times), breaks[0]), (breaks[latest - 1] + breaks[latest]) / 2
    past = Past(Record(breaks, areas), columns, times, starts, ends, are_impulses=True)
    return [recent], past.chosen(latest > 0)


def _split(record: Record, times: Array) -> tuple[list[Events], Past]:
    """A polynomial that starts at a recent break, and the past before it.

    Just after a break, that polynomial is the previous piece, and the break adds only its jump.
    Otherwise the two sides would cancel in large terms.
    """
    breaks, derivatives = record.breaks, record.derivatives
    pieces = piece_at(breaks, times)
    columns = np.flatnonzero(pieces >= 0)
    times, pieces = times[columns], pieces[columns]
    lags = elapsed(times, breaks[pieces])
    lengths = np.r_[0, np.diff(breaks)][pieces]
    early = lags < lengths / 4
    current = pieces - early
    recent = Events(columns, np.where(early, times - breaks[current], lags), derivatives[current])

    events = [recent, Events(columns[early], lags[early], jumps_between(record, pieces[early]))]
    past = Past(record, columns, times, np.full(len(times), breaks[0]), breaks[current])
    return [part.nonzero() for part in events], past.chosen(current > 0)


@dataclass(frozen=True)
class Window:
    """The lags in ``(after, last]``, none of which is below `first`."""

    after: float
    first: float
    last: float

    @property
    def span(self) -> tuple[float, float]:
        return self.first, self.last


def singularities(loads: Sequence[Load]) -> tuple[Array, Array]:
    """The poles, and the singularities of the user's transforms, from which cuts may run left."""
    transforms = (part.transform for load in loads for part in load.events if part.transform)
    branch_points = np.array([z for part in transforms for z in part.singularities], complex)
    return np.unique(np.concatenate([load.poles for load in loads])), branch_points


def lag_range(loads: Sequence[Load]) -> tuple[float, float]:
    """The shortest and the longest lag."""
    lags = [events.lags for load in loads for events in load.events]
    lags += [p.times - edge for load in loads for p in load.pasts for edge in (p.starts, p.ends)]
    return min(values.min() for values in lags), max(values.max() for values in lags)


def split_lags(loads: Sequence[Load], above: float, ratio: float) -> list[Window]:
    """Windows of at most this ratio for the lags above a bound, the latest first."""
    points = [events.lags for load in loads for events in load.events]
    for past in (past for load in loads for past in load.pasts):
        shortest = max((past.times - past.ends).min(), above)
        longest = (past.times - past.starts).max()
        if longest > shortest > 0:
            steps = int(np.ceil(np.log(longest / shortest) / np.log(ratio)))
            points.append(np.geomspace(shortest, longest, 8 * steps + 1))
    lags = np.unique(np.concatenate([[], *points]))
    lags = lags[lags > above]
    has_past = any(load.pasts for load in loads)
    events = (part for load in loads for part in load.events if part.weights.shape[1] > 4)
    ends = np.array([e.lags.max() for e in events if e.overshoot(10 * e.lags).max() > _STEEP])
    windows = []
    while len(lags):
        start = int(np.searchsorted(lags, lags[-1] / ratio))
        # A polynomial that would run far beyond its own piece ends a window.
        cuts = ends[(ends >= lags[start]) & (ends < lags[-1] / 2)]
        start = int(np.searchsorted(lags, cuts.max(), "right")) if len(cuts) else start
        after = lags[start - 1] if start else above
        # A record fills the gap below the first lag, unless it has none that short.
        reaches = has_past and any(load.between(after, lags[start]).pasts for load in loads)
        first = max(after, lags[start] / ratio ** (1 / 7)) if reaches else lags[start]
        windows.append(Window(float(after), float(first), float(lags[-1])))
        lags = lags[:start]
    return windows
