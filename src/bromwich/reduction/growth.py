"""The one growth loop: extend a reduction, judge it, and go on or give up.

Time, frequency and parameters differ in the judge alone. Nothing here carries the guarantee, since
the judge has the last word.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from bromwich._arguments import Array

logger = logging.getLogger(__name__)

_KEPT_BYTES, _LEAST_BYTES = 1e9, 5e6  # tune memory; each may hold on to a factorization
_REMEMBERED_LOADS = 1000

_Hint = TypeVar("_Hint")
_Kept = TypeVar("_Kept")
_TakenHint = TypeVar("_TakenHint", contravariant=True)


class Reduction(Protocol[_TakenHint]):
    """A basis for an operator and its ports, which is only ever extended."""

    @property
    def steps(self) -> int:
        """How far it has grown: in vectors, or else in rounds."""

    def extend(self, steps: int, hint: _TakenHint, /) -> None:
        """To about so many steps in all, where the hint says that they are needed."""


@dataclass
class Schedule:
    """When to judge: after the `first` steps, and from there on where the errors should have
    fallen to `aim` times what is allowed, if they go on as they last did.

    Checks are `least` steps apart, or up to `growth` times the steps so far. Only a `share` of the
    forecast is taken where convergence speeds up. An error that has not been seen to fall is given
    so many `steps_per_fold` of e. One that would take more than `patience` times the `most` steps
    is left to another method.
    """

    first: int
    most: int
    least: int = 1
    growth: float = 0.0
    aim: float = 1.0
    share: float = 1.0
    patience: float = np.inf
    steps_per_fold: float = np.inf
    history: list[tuple[int, Array]] = field(default_factory=list)
    expects_last: bool = False  # whether the coming check should pass

    def after(self, steps: int, excesses: Array) -> int:
        """The steps for the next check, after one that missed; no more than now to give up."""
        self.history.append((steps, excesses))
        needed = self.forecast()
        if len(self.history) > 2:
            needed = needed[steps + needed <= self.patience * self.most]
        if not len(needed):
            return steps
        furthest = steps * (self.growth if len(self.history) > 1 else min(self.growth, 1.0))
        self.expects_last = needed.max() <= furthest
        return min(steps + max(int(min(needed.max(), furthest)), self.least), self.most)

    def forecast(self) -> Array:
        """The further steps that each open error needs."""
        (earlier, before), (steps, excesses) = (self.history * 2)[-2:]
        with np.errstate(all="ignore"):
            rates = np.log(before / excesses) / max(steps - earlier, 1)
            each = np.where((rates > 0) & (rates < np.inf), self.share / rates, self.steps_per_fold)
            needed = np.fmin(each * np.log(excesses / self.aim), np.inf)  # NaN gives infinity
        return needed[~(excesses <= 1)]


def grow(
    reduction: Reduction[_Hint],
    judge: Callable[[], tuple[Array | float, _Hint]],
    schedule: Schedule,
    hint: _Hint,
) -> bool:
    """Whether the reduction could be brought to satisfy the judge.

    That returns errors in units of what is allowed, and a hint for the next extension. A reduction
    that is large enough already is judged as it is.
    """
    goal, judged_at = max(min(schedule.first, schedule.most), reduction.steps), -1
    while True:
        reduction.extend(goal, hint)
        if (steps := reduction.steps) == judged_at:
            return False
        (excess, hint), judged_at = judge(), steps
        excesses = np.atleast_1d(excess)
        logger.debug("%d steps leave %.3g of the tolerance", steps, excesses.max())
        if (excesses <= 1).all():
            return True
        if (goal := schedule.after(steps, excesses)) <= steps:
            return False


class _Entry(NamedTuple):
    reduction: object
    size: float
    mark: float | None


class Store:
    """Reductions that later solves may extend, up to a size; the latest is kept in any case.

    One is taken out while it is in use. So threads never share it, and Ctrl-C drops it.
    """

    def __init__(self, room: float = _KEPT_BYTES) -> None:
        self._kept, self._room, self._lock = list[_Entry](), room, threading.Lock()
        self._loads, self._earlier_loads = set[float](), deque[float](maxlen=_REMEMBERED_LOADS)

    def take(
        self, kind: type[_Kept], fits: Callable[[_Kept], object], mark: float | None = None
    ) -> _Kept | None:
        with self._lock:
            for k, (kept, _, own) in enumerate(self._kept):
                if own == mark and isinstance(kept, kind) and fits(kept):
                    del self._kept[k]
                    return kept
        return None

    def put(self, reduction: object, size: float, mark: float | None = None) -> None:
        """With its size in bytes. One that serves a single load has a `mark` for that load."""
        with self._lock:
            self._kept.insert(0, _Entry(reduction, size, mark))
            totals = accumulate(max(entry.size, _LEAST_BYTES) for entry in self._kept)
            del self._kept[max(sum(total <= self._room for total in totals), 1) :]
            self._loads |= set() if mark is None else {mark}

    def end_solve(self) -> None:
        """Drops what is large and serves a load that only one earlier solve had. A loop over ever
        new loads would otherwise fill the store, and spend a quarter of its time on fresh pages."""
        with self._lock:
            loads, earlier, self._loads = self._loads, self._earlier_loads, set()
            self._kept = [
                entry
                for entry in self._kept
                if entry.size <= _LEAST_BYTES
                or entry.mark is None
                or entry.mark in loads
                or earlier.count(entry.mark) > 1
            ]
            earlier.extend(loads)
