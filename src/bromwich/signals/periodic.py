"""A waveform of straight pieces that repeats for ever."""

from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.errors import InputError
from bromwich.signals.evaluation import record_values
from bromwich.signals.parts import Record

MOST_PIECES = 20_000_000  # their record takes half a gigabyte


@dataclass(frozen=True, eq=False)
class Periodic:
    """A plain function whose pieces are known exactly, up to any time.

    In each period, piece j runs from ``levels[j, 0]`` at ``starts[j]`` to ``levels[j, 1]``. The
    first starts at 0.
    """

    period: float
    starts: Array
    levels: Array

    def __call__(self, t: float) -> float:
        nearby = np.arange(-1, 2) + t // self.period
        return float(record_values(self._record(nearby), np.array([t]))[0])

    def unrolled(self, span: float, delay: float) -> Record:
        """From the delay on, for more than that span."""
        periods = span // self.period + 2
        if periods * len(self.starts) > MOST_PIECES:
            raise InputError(
                f"an input repeats {periods:.3g} times by t = {delay + span:g}, which makes "
                f"more than {MOST_PIECES:,} pieces; ask for earlier times"
            )
        return self._record(np.arange(periods), delay)

    def _record(self, periods: Array, delay: float = 0.0) -> Record:
        # The slopes follow the rounded breaks, so that the pieces still meet.
        breaks = np.maximum.accumulate(
            np.add.outer(delay + periods * self.period, self.starts).ravel()
        )
        lengths = np.diff(breaks, append=delay + (periods[-1] + 1) * self.period)
        first, last = np.tile(self.levels, (len(periods), 1))[lengths > 0].T
        return Record(breaks[lengths > 0], np.c_[first, (last - first) / lengths[lengths > 0]])
