"""What one attempt gave, and the best that all attempts of a solve have given."""

from dataclasses import replace

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.budget.tolerance import Miss, Tolerance, Verdict
from bromwich.errors import AccuracyError
from bromwich.methods.problem import Attempt
from bromwich.transient.peaks import PeakSearch

# Above this size, outputs that the last resort excuses get only so many attempts. Both tune speed.
_LARGE = 2000
_PATIENCE = 2


class Outcome:
    """The best sums so far at each time, and the verdict on them. It aims at `margin`.

    Without `peaks` it serves another solve, which will have the last word. If there are sums for
    the `start`, they stand in for every attempt's at the first time.
    """

    def __init__(
        self, tolerance: Tolerance, margin: float, peaks: PeakSearch | None = None
    ) -> None:
        self._tolerance, self._margin, self._peaks = tolerance, margin, peaks
        self.attempts: list[Attempt] = []  # without their sums
        self._verdict: Verdict | None = None
        self.missed = np.empty(0, int)
        self.start: Sums | None = None
        self._givers = np.empty(0, int)  # the attempt that gave each time
        self._names: tuple[str, ...] = ()

    @property
    def methods(self) -> tuple[str, ...]:
        """The names of those that gave the result, in order."""
        names = (self.attempts[k].names for k in sorted(set(self._givers.tolist())))
        return self._names or tuple(dict.fromkeys(name for each in names for name in each))

    @property
    def verdict(self) -> Verdict:
        assert self._verdict is not None
        return self._verdict

    def take(self, attempt: Attempt, rows: Array) -> Miss | None:
        """Keeps what is better in an attempt at some of the times, and judges the whole anew.

        Returns the attempt's worst error at the times that are still missed, if it has one.
        """
        self.attempts.append(replace(attempt, sums=None))
        self.missed = rows
        if attempt.sums is None:
            return None
        if attempt.is_exhausted:
            self._peaks = None
        if self.start is not None and rows[0] == 0:
            attempt.sums.take(rows[:1], self.start, rows[:1])
        if self._verdict is None:
            best, self._givers = attempt.sums, np.full(len(rows), len(self.attempts) - 1)
        else:
            best, improved = self.verdict.sums, self._improved(attempt.sums, rows)
            best.take(rows[improved], attempt.sums, improved)
            self._givers[rows[improved]] = len(self.attempts) - 1
        # Peaks come first for states. Outputs are relative to their own, and must try for that.
        self._judge(best, self._margin, False, searches=not self._tolerance.on_outputs)
        if not len(self.missed):
            return None
        # An output that the last resort would excuse does not steer while another is worse off.
        steering = self._excused()
        steering = steering if len(steering.missed) else self.verdict
        open_rows = np.isin(rows, steering.missed)
        allowed = steering.allowed[rows]
        if self._tolerance.on_outputs:  # an output that the best sums have lost has no size in them
            allowed = np.fmax(allowed, self._margin * self._tolerance.absolute(attempt.sums))
        return Verdict(attempt.sums, self._tolerance, allowed).worst(open_rows)

    def prefer(self, attempt: Attempt | None, rows: Array) -> None:
        """Takes an attempt at some of the times wherever it is within tolerance too."""
        if attempt is not None and attempt.sums is not None:
            self.attempts.append(replace(attempt, sums=None))
            verdict = Verdict(attempt.sums, self._tolerance, self.verdict.allowed[rows])
            met = np.setdiff1d(np.arange(len(rows)), verdict.missed)
            self.verdict.sums.take(rows[met], attempt.sums, met)
            self._givers[rows[met]] = len(self.attempts) - 1
            self._judge(self.verdict.sums, 1.0, True, searches=False)

    def is_final(self, miss: Miss | None) -> bool:
        """Whether the tolerance is met, or no retry is worth making."""
        if self._verdict is None:
            return self.attempts[-1].is_too_large
        if not len(self.missed) or (miss is not None and miss.is_below_rounding):
            return True
        if self.attempts[-1].effort.radians is not None and self.attempts[-1].failure:
            return True
        is_spent = len(self.attempts) >= _PATIENCE or "projection" in self.attempts[-1].names
        is_dear = self._peaks is None or (self.verdict.sums.gauge.n > _LARGE and is_spent)
        return is_dear and not len(self._excused().missed)

    def closed(self) -> "Outcome":
        """Itself, judged for the last time. Raises if there is no result to show."""
        failure = next((a.failure for a in self.attempts if a.failure), "")
        if self._verdict is None:
            raise AccuracyError(failure)
        if failure and not np.isfinite(self.verdict.sums.sizes()[self.missed]).all():
            raise AccuracyError(failure)
        if len(self.missed):
            self.judge(self.verdict.sums)
        if self._peaks and self._tolerance.on_outputs and self._tolerance.atol is None:
            self._look_for_outputs(self._peaks)
        return self

    def _look_for_outputs(self, peaks: PeakSearch) -> None:
        """One that rounding excuses may cancel to nothing, or else have been drowned by growth."""
        sums = self.verdict.sums
        is_excused = sums.error[:, 1:] > 2 * self._tolerance.absolute(sums)
        if is_excused.any() and (shown := peaks.earlier_visibility(sums)) is not None:
            self._tolerance = replace(self._tolerance, shown=shown)
            self.judge(sums)

    def judge(self, sums: Sums, names: tuple[str, ...] = ()) -> None:
        """Takes these sums for the result, and holds them to the whole tolerance. They may come
        from methods of other `names`."""
        self._names = names
        self._judge(sums, 1.0, True, searches=True)

    def explain(self, times: Array) -> str:
        """Why some time is missed."""
        miss = self.verdict.worst()
        stopped = [a.failure for a in self.attempts if a.is_too_large]
        further = f". A further attempt was not made, since {stopped[0]}" if stopped else ""
        return miss.explain(times[miss.position]) + self.verdict.within_reach() + further

    def _judge(self, sums: Sums, margin: float, last_resort: bool, searches: bool) -> None:
        while True:
            self._verdict = Verdict.on(sums, self._tolerance, margin, last_resort)
            self.missed = self._verdict.missed
            if not searches or not len(self.missed) or self._tolerance.atol is not None:
                return
            norms = self._peaks.earlier_norms(self._verdict, last_resort) if self._peaks else None
            if norms is None:
                return
            earlier = np.maximum(norms, self._tolerance.earlier)
            self._tolerance = replace(self._tolerance, earlier=earlier)

    def _excused(self) -> Verdict:
        if not self._tolerance.on_outputs:
            return self.verdict
        return Verdict.on(self.verdict.sums, self._tolerance, self._margin, last_resort=True)

    def _improved(self, sums: Sums, rows: Array) -> Array:
        best, judged = self.verdict.sums, self._tolerance.judged
        old, new = judged(best.error[rows]), judged(sums.error)
        unit = np.fmax(
            self.verdict.allowed[rows], np.fmin(EPS * np.minimum(old, new), 1e300) + 1e-320
        )
        return np.flatnonzero((new / unit).max(axis=1) < (old / unit).max(axis=1))
