"""Training a reduced model: the basis and the contour improve where the estimate is worst."""

import logging
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.placement import Demand
from bromwich.errors import AccuracyError, InputError
from bromwich.parametric.balancing import Balanced
from bromwich.parametric.box import Box, Landmarks
from bromwich.parametric.coefficients import spell
from bromwich.parametric.cover import Cover, affordable_visits, misfit
from bromwich.parametric.excitation import Excitation
from bromwich.parametric.members import Members
from bromwich.parametric.quadrature import Quadrature
from bromwich.parametric.snapshots import Snapshot, SnapshotJob, shown_gains
from bromwich.parametric.subspace import Subspace
from bromwich.parametric.surrogate import CREDIBLE, Effort, Surrogate
from bromwich.progress import remark
from bromwich.transient.tolerance import Tolerance, excess

logger = logging.getLogger(__name__)

# In units of the tolerance: the aim at the training points, which leaves room for all others,
# and the part of it that the quadrature may use.
_TARGET = 0.25
_LOOSEST_TARGET = 0.9  # once rounding stands in the way
_RULE_TARGET = 0.08
_QUICK_MISSES = 0.05
_CANDIDATES = 24
_SPOT_CHECKS = 4
_REMOTE_BATCH = 4
_MOST_NODES = 20_000
_MOST_DIGITS = 60.0
_MOST_ROUNDS = 400
_LARGEST_ORDER = 600


class Trainer:
    """Builds the `Surrogate` of a family on a box, and its `subspace`."""

    def __init__(
        self,
        members: Members,
        box: Box,
        landmarks: Landmarks,
        window: tuple[float, float],
        excitation: Excitation,
        balanced: Balanced,
        tolerance: Tolerance,
        is_real: bool,
    ) -> None:
        self._members, self._excitation, self._balanced = members, excitation, balanced
        self._tolerance, self._is_real = tolerance, is_real
        self._times, self._near_break = excitation.watched_times(window)
        self._watched = np.ones(len(self._times), bool)
        self._checkpoints = np.r_[landmarks.points, box.sample(_SPOT_CHECKS, seed=2)]
        count = 100 + 150 * box.dimension if box.dimension else 0
        self._pool = np.r_[self._checkpoints, box.sample(count, seed=3)]
        self._factors = [members.family._coefficients(mu) for mu in self._pool]
        self._last_excess = np.full(len(self._pool), np.inf)

        relative = float(np.clip(tolerance.rtol or 1e-6, 1e-14, 1e-2))
        deeper = balanced.to_user.log_spread
        self._demand = Demand(np.log(1 / relative) + 4, deeper=deeper)
        self._accuracy = 1e-3 * relative
        self._horizon, self._steps, self._target = np.inf, 1, _TARGET
        self._quick: Effort | None = None
        lags = excitation.lag_window(window)
        self.cover = Cover(members, landmarks.values, lags, _MOST_NODES, deeper)
        terms = members.family._terms
        self.cover.visit(self._pool[: len(self._checkpoints) + affordable_visits(terms.n, box)])
        self._place()

        nodes = self._rule.contour.nodes
        shift = max(nodes.real.max(), 0) + 2 / np.sqrt(window[0] * window[1])
        sources = excitation.vectors(terms, balanced.x0)
        self.subspace = Subspace(
            terms, self._factors[0], shift, sources, is_real, 1e-6 * relative, balanced.to_user
        )

    @property
    def surrogate(self) -> Surrogate:
        projected = self.subspace.projected
        full = Effort(projected.order, self._steps)
        quick = self._quick or full
        return Surrogate(
            projected,
            quick,
            full,
            self._rule,
            self._site.shift.real,
            self._tolerance,
            self._gains,
            self._horizon,
        )

    @property
    def watched_times(self) -> Array:
        """The times at which the model is trained."""
        return self._times[self._watched]

    def run(self, advance: Callable[[int], object]) -> Array:
        """Trains until every check passes. Returns the parameters, hardest first."""
        self._start_basis()
        first_points = min(len(self._pool), len(self._checkpoints) + 2 * _CANDIDATES)
        self._train(first_points, self._gains_hold, advance)
        self._sort_basis(first_points)
        self._train(len(self._pool), self._passes_last_checks, advance)
        return self._pool[np.argsort(-self._last_excess)]

    def _start_basis(self) -> None:
        for mu in self._checkpoints:
            snapshots = None
            while snapshots is None:  # until the rule has settled
                snapshots = self._snapshots(mu[None])
            if self.subspace.enrich(snapshots[0].vectors):
                return
        raise InputError("x0 and u leave the state at zero, so there is nothing to reduce")

    def _train(
        self, points: int, is_done: Callable[[], bool], advance: Callable[[int], object]
    ) -> None:
        """Brings the first points of the pool on target."""
        batch = 1 if self._members.executor is None else _REMOTE_BATCH
        for _ in range(_MOST_ROUNDS):
            worst = self._worst(points, batch)
            if len(worst):
                self._learn(self._pool[worst])
                advance(len(worst))
            elif is_done():
                return
        raise self._failure("the training does not converge")

    def _place(self) -> None:
        """A new rule, on which nothing is known about the gains."""
        poles, branch_points = self._excitation.singularities(self._times)
        self._rule, self._site = self.cover.rule(self._demand, self._is_real, poles, branch_points)
        self._quadrature = Quadrature.at(self._rule, self._excitation, self._times)
        self._gains = np.ones(len(self._rule.signs))
        self._references: list[tuple[Array, Snapshot]] = []
        logger.debug("%s for %s", self._rule.contour, self._demand)

    def _excess(self, surrogate: Surrogate, index: int) -> float:
        """The worst estimate of a quick answer at a point of the pool, over the tolerance."""
        answer = surrogate.answer(self._factors[index], self._quadrature, surrogate.quick)
        return np.inf if answer is None else answer.excess[self._watched].max(initial=0.0)

    def _sort_basis(self, points: int) -> None:
        """Sorts the basis by use at the first points, and finds a part that serves most."""
        order, surrogate = len(self.subspace.basis), self.surrogate
        gram = np.zeros((order, order), complex)
        for factors in self._factors[:points]:
            answer = surrogate.answer(factors, self._quadrature, surrogate.full)
            assert answer is not None  # the point is on target
            weights = self._quadrature.importance(answer.tolerances, self._watched) * self._gains
            rows = (weights[..., None] * answer.transforms).reshape(-1, order)
            gram += rows.T @ rows.conj()
        mixtures = np.linalg.eigh(gram.real if self._is_real else gram)[1]
        self.subspace.rotate(mixtures.T[::-1])
        typical = range(min(len(self._checkpoints), points - 1), points)

        def serves_most(effort: Effort) -> bool:
            trial = replace(self.surrogate, quick=effort)
            misses = (j for j in typical if self._excess(trial, j) > 1)
            return next(islice(misses, int(_QUICK_MISSES * len(typical)), None), None) is None

        steps = self._steps
        order = bisect_left(range(order), True, 1, key=lambda k: serves_most(Effort(k, steps)))
        steps = bisect_left(range(steps), True, 1, key=lambda k: serves_most(Effort(order, k)))
        self._quick = Effort(order, steps + 2)
        logger.debug("%s serves most queries", self._quick)

    def _worst(self, points: int, batch: int) -> Array:
        """Some of the worst among the first points; none only if all are on target.

        Estimates mostly fall as the basis grows, so the last ones say where to look first.
        """
        order = np.argsort(-self._last_excess[:points], kind="stable")
        largest, surrogate = 0.0, replace(self.surrogate, quick=self.surrogate.full)
        for done, index in enumerate(order, start=1):
            self._last_excess[index] = self._excess(surrogate, index)
            largest = max(largest, self._last_excess[index])
            if largest > self._target and done >= _CANDIDATES:
                break
        seen = order[:done]
        worst = seen[np.argsort(-self._last_excess[seen], kind="stable")[:batch]]
        logger.debug("order %d: estimate %.2g of the tolerance", len(self.subspace.basis), largest)
        remark(f"order {len(self.subspace.basis)}, error {largest:.2g} times the tolerance")
        return worst[self._last_excess[worst] > self._target]

    def _learn(self, mus: Array) -> None:
        """Full solves at some parameters improve the rule, or else the basis."""
        order, watched, accuracy = len(self.subspace.basis), self._watched.sum(), self._accuracy
        snapshots = self._snapshots(mus)
        if snapshots is None:
            return
        for mu, snapshot in zip(mus, snapshots, strict=True):
            self._calibrate(mu, snapshot)
        strength = max(self.subspace.enrich(snapshot.vectors) for snapshot in snapshots)
        if strength < 1e-3:  # what is new may be the snapshots' own error
            self._accuracy = max(self._accuracy / 30, 1e-16)
        if len(self.subspace.basis) > _LARGEST_ORDER:
            raise self._failure(f"{_LARGEST_ORDER} basis vectors are not enough")
        if (order, watched, accuracy) == (
            len(self.subspace.basis),
            self._watched.sum(),
            self._accuracy,
        ):
            if self._target == _LOOSEST_TARGET:
                raise self._failure("rounding errors keep the residuals from falling")
            self._target = _LOOSEST_TARGET

    def _snapshots(self, mus: Array) -> list[Snapshot] | None:
        """Snapshots, which are kept as references; None if they call for a new rule."""
        job = SnapshotJob(
            self._excitation,
            self._balanced.x0,
            self._balanced.to_user,
            self._rule,
            self._site,
            self._times,
            self._watched,
            self._tolerance,
            self._gains,
            self._accuracy,
        )
        snapshots = self._members.map(job, mus)
        for mu, snapshot in zip(mus, snapshots, strict=True):
            if not self._rule_serves(mu, snapshot):
                return None
            self._steps = max(self._steps, snapshot.steps + 4)
            self._references.append((mu, replace(snapshot, vectors=np.empty(0))))
        return snapshots

    def _encloses(self, mus: Array) -> bool:
        """Whether the contour is round these members' spectra. If not, it is placed anew."""
        known = self.cover.visits
        points = self.cover.visit(mus)
        errors = misfit(self._rule.contour, points)
        if self.cover.visits == known or (errors < np.exp(-min(self._demand.digits, 25))).all():
            return True
        self._place()
        return False

    def _rule_serves(self, mu: Array, snapshot: Snapshot) -> bool:
        """Whether the rule is fine enough for a snapshot. If not, it is sharpened."""
        response, demand = snapshot.response, self._demand
        tolerances = self._tolerance.on_norms(response.sizes)
        errors = excess(response.quadrature + response.rounding, tolerances)
        # A DAE may jump at a break, and no rule serves that. Such a query raises.
        self._watched = self._watched & ~(self._near_break & (errors > 30))
        worst = errors[self._watched].max(initial=0.0)
        if worst <= _RULE_TARGET:
            return True
        if not self._encloses(mu[None]):
            return False
        rounding = excess(response.rounding, tolerances)[self._watched].max()
        if rounding < _RULE_TARGET / 2 and demand.digits < _MOST_DIGITS:
            digits = demand.digits + min(np.log(worst / _RULE_TARGET), 10) + 1.5
            self._demand = replace(demand, digits=min(digits, _MOST_DIGITS))
        elif demand.clearance > 1.5:
            self._demand = replace(demand, clearance=1.5)
        elif (self._watched & self._near_break & (errors > _RULE_TARGET)).any():
            self._watched = self._watched & ~(self._near_break & (errors > _RULE_TARGET))
        else:
            k = np.flatnonzero(self._watched)[errors[self._watched].argmax()]
            raise AccuracyError(
                f"no one contour can serve: at mu = {spell(mu)} and t = {self._times[k]:.6g} it "
                f"leaves {worst:.2g} times the tolerance, for a state of norm "
                f"{response.sizes[k]:.2g}; raise rtol or atol, or narrow the bounds or the window"
            )
        self._place()
        return False

    def _calibrate(self, mu: Array, snapshot: Snapshot) -> None:
        """Raises the gains to the ratios of error to residual that a snapshot shows."""
        surrogate, factors = self.surrogate, self._members.family._coefficients(mu)
        tolerances = self._tolerance.on_norms(snapshot.response.sizes)
        importance = self._quadrature.importance(tolerances, self._watched)
        for effort in {surrogate.quick, surrogate.full}:
            answer = surrogate.answer(factors, self._quadrature, effort)
            if answer is not None:
                shown = shown_gains(
                    answer, snapshot, self.subspace.sketches[: effort.order], importance
                )
                self._gains = np.maximum(self._gains, shown)

    def _gains_hold(self) -> bool:
        """Whether the estimate, with the final basis, covers the errors at all checkpoints."""
        known = {mu.tobytes() for mu, _ in self._references}
        mus = self._checkpoints[[mu.tobytes() not in known for mu in self._checkpoints]]
        for batch in np.array_split(mus, 1 + len(mus) // 16) if len(mus) else []:
            if self._snapshots(batch) is None:
                return False
        before = self._gains
        for mu, snapshot in self._references:
            self._calibrate(mu, snapshot)
        logger.debug("largest gain %.3g", self._gains.max())
        return bool((self._gains <= 1.3 * before).all())

    def _passes_last_checks(self) -> bool:
        hardest = self._pool[np.argsort(-self._last_excess)[:_SPOT_CHECKS]]
        return self._encloses(hardest) and self._gains_hold() and self._spectra_stay_inside()

    def _spectra_stay_inside(self) -> bool:
        """Whether no small pencil of the pool shows a true eigenvalue outside the contour."""
        if self.cover.proved:
            return True
        projected = self.subspace.projected
        for mu, factors in zip(self._pool, self._factors, strict=True):
            strays = self.surrogate.strays(projected.at(factors, self._site.shift), 100 * CREDIBLE)
            if len(strays):
                if not self._encloses(mu[None]):
                    return False
                self._horizon = np.abs(strays).min() / 2
                logger.debug("eigenvalues beyond %.3g are artefacts", self._horizon)
        return True

    def _failure(self, cause: str) -> AccuracyError:
        known = np.where(np.isfinite(self._last_excess), self._last_excess, -1)
        worst = known.argmax()
        return AccuracyError(
            f"{cause}: at mu = {spell(self._pool[worst])} the estimated error is still "
            f"{self._last_excess[worst]:.2g} times the tolerance; raise rtol or atol, or narrow "
            "the bounds or the window"
        )
