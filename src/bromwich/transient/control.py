"""Error control: attempts until the contract holds at every time, or nothing more helps."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.errors import AccuracyError
from bromwich.transient.attempts import Attempts, Effort
from bromwich.transient.cancellation import (
    with_merged_instants,
    with_short_lags_expanded,
    with_switches_recorded,
)
from bromwich.transient.forcing import Load, Source
from bromwich.transient.planning import TooManyNodesError
from bromwich.transient.remedies import Miss, Remedies, first_effort
from bromwich.transient.sums import Sums

logger = logging.getLogger(__name__)

PEAK_SHARE = 1e-4  # the default atol is this times rtol times the largest size so far
_MAX_ATTEMPTS = 16


@dataclass
class Outcome:
    """The best sums, and the tolerance at each time."""

    sums: Sums
    tolerance: Array

    @property
    def missed(self) -> Array:
        """The positions of the times that are not within tolerance."""
        return np.flatnonzero(~(self.sums.error <= self.tolerance))


class Control:
    """Brings the solution for some sources, at increasing times, within tolerance."""

    def __init__(self, attempts: Attempts, sources: Sequence[Source], times: Array) -> None:
        self._attempts, self._sources, self._times = attempts, sources, times
        self._options = attempts.options
        self.loads = _loads(sources, times)
        self.effort: Effort | None = None  # the last one tried
        self._peaks = np.zeros(len(times))  # known from other times than those asked for
        self._searches_left = 2

    def run(self, method: str, margin: float = 1.0) -> Outcome:
        """Aims at `margin` times the tolerance."""
        attempts, count = self._attempts, len(self._times)
        effort: Effort | None = first_effort(margin * self._options.rtol, method)
        assert effort is not None
        remedies = Remedies(attempts.workspace, effort)
        absolute = np.full(count, 0.25 * margin * (self._options.atol or 0.0))
        best: Sums | None = None
        failure: AccuracyError | None = None
        missed = np.arange(count)
        for _ in range(_MAX_ATTEMPTS):
            loads = self.loads
            if len(missed) < count:
                loads = [part for load in loads if (part := load.only(missed))]
            self.effort = effort
            try:
                sums = attempts.run(loads, self._times[missed], effort, absolute[missed])
            except AccuracyError as error:
                failure = failure or error
                if best is None and isinstance(error, TooManyNodesError):
                    raise AccuracyError(str(error)) from None
                effort = remedies.propose(None, loads, went_dense=False)
            else:
                went_dense = attempts.went_dense
                best = _better(best, sums, missed)
                tolerance = self.settle(best, margin)
                tried, missed = missed, Outcome(best, margin * tolerance).missed
                if not len(missed):
                    return Outcome(best, tolerance)
                # Times that are within tolerance by now no longer steer the effort.
                lenient = np.where(np.isin(tried, missed), margin * tolerance[tried], np.inf)
                miss = Miss.worst(sums, lenient)
                logger.debug("%s missed: %s", effort, miss)
                if miss.is_below_rounding:
                    break
                effort = remedies.propose(miss, loads, went_dense)
            if effort is None:
                break
        if best is None or (failure is not None and not np.isfinite(best.sizes()[missed]).all()):
            raise AccuracyError(str(failure))
        return Outcome(best, self.tolerance(best))

    def tolerance(self, sums: Sums) -> Array:
        """``atol + rtol ||x||`` at each time."""
        rtol, atol = self._options.rtol, self._options.atol
        sizes = sums.sizes()
        sizes[sizes == np.inf] = 0
        peaks = np.maximum(np.maximum.accumulate(_certain(sizes, sums)), self._peaks)
        return rtol * sizes + (PEAK_SHARE * rtol * peaks if atol is None else atol)

    def settle(self, sums: Sums, margin: float) -> Array:
        """The tolerance, after looking for a larger earlier state wherever that could matter."""
        while True:
            tolerance = self.tolerance(sums)
            missed = Outcome(sums, margin * tolerance).missed
            if self._options.atol is not None or not len(missed) or not self._searches_left:
                return tolerance
            floor = sums.errors["rounding"] + sums.errors["solves"]
            hopeless = (sums.sizes() <= 0.01 * sums.gross) | (floor > 100 * tolerance)
            decayed = self._times[missed[hopeless[missed]]]
            if not len(decayed):
                return tolerance
            self._searches_left -= 1
            if self._searches_left:
                self._sample_peaks(_starts(self._sources, self._times[-1]))
            else:
                self._sample_peaks(_spread(self._sources, decayed[[0, -1]]))

    def _sample_peaks(self, times: Array) -> None:
        scout = Attempts(self._attempts.workspace, self._attempts.view)
        effort = first_effort(1e-3, "auto")
        try:
            sums = scout.run(_loads(self._sources, times), times, effort, np.zeros(len(times)))
        except AccuracyError:
            return
        sizes = _certain(sums.sizes(), sums)
        earlier = np.searchsorted(times, self._times, side="right")
        self._peaks = np.maximum(self._peaks, np.r_[0, np.maximum.accumulate(sizes)][earlier])


def _loads(sources: Sequence[Source], times: Array) -> list[Load]:
    loads = (Load.of(Source(s.vector, with_switches_recorded(s.signal)), times) for s in sources)
    return [
        tidy for load in loads if (tidy := with_short_lags_expanded(with_merged_instants(load)))
    ]


def _better(best: Sums | None, sums: Sums, positions: Array) -> Sums:
    if best is None:
        return sums
    improved = np.flatnonzero(sums.error < best.error[positions])
    best.take(positions[improved], sums, improved)
    return best


def _certain(sizes: Array, sums: Sums) -> Array:
    """A size that each state has for certain."""
    return np.where(sizes < np.inf, np.maximum(sizes - 3 * sums.error, 0), 0)


def _starts(sources: Sequence[Source], last: float) -> Array:
    """Time 0, and the first few times at which an input starts."""
    delays = [mode.delay for source in sources for mode in source.signal._modes]
    delays += [part.delay for source in sources for part in source.signal._transforms]
    starts = np.unique([0.0, *delays])
    return starts[starts <= last][:8]


def _spread(sources: Sequence[Source], ends: Array) -> Array:
    """Times at which the state may have peaked: after each start, and at a record's extremes."""
    fractions = np.array([1e-3, 1e-2, 0.1, 0.3, 0.6])
    times = [(s + (end - s) * fractions) for end in ends for s in _starts(sources, end)[:3]]
    for record in (record for source in sources for record in source.signal._records):
        for end in ends:
            begun = record.breaks < end
            if begun.any():
                peak = np.argmax(np.abs(record.derivatives[begun, 0]))
                times.append(np.minimum(record.breaks[peak : peak + 3], end))
    return np.unique(np.concatenate(times))
