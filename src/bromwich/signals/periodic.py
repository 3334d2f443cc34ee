"""A waveform of straight pieces that repeats for ever."""

from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.errors import InputError
from bromwich.signals.evaluation import BREAK_ULPS, record_values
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

    def advanced(self, lead: float) -> "Periodic":
        """The waveform ``u(t + lead)``."""
        slack = BREAK_ULPS * np.spacing(lead)
        phase = (lead + slack) % self.period - slack
        j = int(np.searchsorted(self.starts, phase + slack, side="right")) - 1
        starts, levels = np.r_[self.starts[j:], self.starts[:j] + self.period], self.levels
        levels = np.roll(levels, -j, axis=0)
        if phase - starts[0] <= slack:
            return Periodic(self.period, starts - starts[0], levels)
        ends = starts[0], np.r_[starts, starts[0] + self.period][1]
        level = np.interp(phase, ends, levels[0])
        levels = np.r_[[[level, levels[0, 1]]], levels[1:], [[levels[0, 0], level]]]
        return Periodic(
            self.period, np.r_[phase, starts[1:], ends[0] + self.period] - phase, levels
        )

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
