"""Training for a tolerance on outputs: most of the basis at once, and then a few top-ups."""

import logging
from bisect import bisect_left
from dataclasses import replace
from statistics import median

import numpy as np

from bromwich._arguments import Array
from bromwich.parametric.gains import covering_outputs, shapes_on_outputs
from bromwich.parametric.greedy import (
    CANDIDATES,
    LARGEST_ORDER,
    SPOT_CHECKS,
    Advance,
    Trainer,
    batches,
)
from bromwich.parametric.references import Reference
from bromwich.parametric.snapshots import Snapshot
from bromwich.parametric.surrogate import Effort, Surrogate

logger = logging.getLogger(__name__)

# A basis leaves hardly any error at the members that it was made from, and so shows no gains
# there. They are read off a part of it that leaves this share of the tolerance.
_REVEALING = 0.05
# The rest tune speed and size. That part is found from so many members, in steps of this ratio.
_PROBES, _CUT = 8, 0.87
_SOWN = 0.4  # in units of the tolerance: the weakest direction that is sown
_NEARLY, _TOP_UP = 4.0, 6  # within this many tolerances, a snapshot adds only so many vectors
_ROOMY, _SHORTENED = 0.2, 0.4  # the estimates before a basis is worth shortening, and after
_SPARE_STEPS = 1.2


class OutputTrainer(Trainer):
    """Its gains are set anew while the basis is far from enough, and only rise after that."""

    target, density, edges = 0.7, 25, SPOT_CHECKS
    _checked = 0, Effort(0, 0)  # the number of references that the gains cover, at which effort

    @property
    def surrogate(self) -> Surrogate:
        plain = super().surrogate
        quick = plain.quick._replace(order=plain.full.order)
        return replace(plain, quick=quick, envelope=self.references.envelope)

    def _start_basis(self, advance: Advance) -> None:
        """The checkpoints have to be solved anyway, so they give their vectors. Those on edges stay
        out. That is where a basis from corners is worst, and they show the gains there."""
        # The first two show how accurate the rest must be.
        first, rest = np.split(self._checkpoints[: -self.edges], [2])
        while not all(self._sow(mus, advance) for mus in (first, *batches(rest))):
            pass
        if order := len(self.subspace.basis):
            usual = median(snapshot.steps for _, snapshot in self.references.taken)
            self._quick = self._with_spare_steps(order, usual)
            self._gains_hold()

    def _sow(self, mus: Array, advance: Advance) -> bool:
        """False if the rule has changed."""
        if (snapshots := self.references.take(mus)) is None:
            return False
        vectors = np.concatenate([snapshot.vectors_above(_SOWN / 2) for snapshot in snapshots])
        self.subspace.enrich(vectors, _SOWN, (LARGEST_ORDER - len(self.subspace.basis)) // 2)
        for snapshot in snapshots:
            if not len(self.subspace.basis):  # all of it is within a generous atol
                self.subspace.enrich(snapshot.vectors)
        advance(len(mus))
        return True

    def _with_spare_steps(self, order: int, steps: float) -> Effort:
        return Effort(order, min(int(_SPARE_STEPS * steps) + 2, self.references.steps))

    def _doubtful(self, points: int) -> int:
        """A few more vectors spoil no point that was on target."""
        return int(np.count_nonzero(self._last_excess[:points] > self.target))

    def _doubt_all(self) -> None:
        self._last_excess += 1  # which keeps their order

    def _sort_basis(self) -> None:
        """And drops what the hardest of them do not need, if they have room to spare."""
        points = self._first_points
        hardest = np.argsort(-self._last_excess[:points])[: CANDIDATES // 2]
        if self._last_excess[hardest[0]] > _ROOMY:
            return
        members, steps = [self._factors[j] for j in hardest], self.references.steps
        self.subspace.rotate(self._trials().mixtures_by_use(self._factors[:points:2], steps))
        trials, whole = self._trials(), len(self.subspace.basis)

        def serves(order: int) -> bool:
            return trials.serves(members, Effort(order, steps), _SHORTENED)

        orders = np.unique(np.ceil(whole * np.geomspace(0.3, 1, 16))).astype(int).tolist()
        order = orders[bisect_left(orders, True, hi=len(orders) - 1, key=serves)]
        self.subspace.rotate(np.eye(order, whole))
        enough = self._trials().enough_steps(members[:4], _SHORTENED)
        self._quick = self._with_spare_steps(order, enough)
        self._doubt_all()
        self._calibrate()
        logger.debug("shortened to %s", self._quick)

    def _take_in(self, snapshots: list[Snapshot], excess: float) -> float:
        references = self.references
        if is_near := references.gains.any() and excess < _NEARLY:
            self._raise_gains(references.taken[-len(snapshots) :])
        most = _TOP_UP if is_near else None
        strength = max(self.subspace.enrich(snapshot.vectors, most=most) for snapshot in snapshots)
        if not is_near:
            self._set_gains()
        return strength

    def _calibrate(self) -> None:
        references = self.references
        if not references.gains.any():
            self._set_gains()
        elif self._checked != (state := (len(references.taken), self.surrogate.quick)):
            self._raise_gains(references.taken)
            self._checked = state

    def _set_gains(self) -> None:
        references, effort = self.references, self.surrogate.quick
        probes = references.taken[:: -max(len(references.taken) // _PROBES, 1)]
        while effort.order > 1 and not any(
            each.excess(references.watched) > _REVEALING
            for each in self._comparisons(probes, effort)
        ):
            effort = effort._replace(order=int(_CUT * effort.order))
        if comparisons := self._comparisons(references.taken, effort):
            references.gains = covering_outputs(
                shapes_on_outputs(comparisons), comparisons, references.envelope, references.watched
            )
        self._doubt_all()
        self._checked = 0, effort

    def _raise_gains(self, taken: list[Reference]) -> None:
        references, comparisons = self.references, self._comparisons(taken, self.surrogate.quick)
        before = references.gains
        references.gains = covering_outputs(
            before, comparisons, references.envelope, references.watched
        )
        self._last_excess *= np.nanmax(references.gains[1:] / before[1:], initial=1.0)
