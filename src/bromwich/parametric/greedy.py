"""Training a reduced model: the basis and the contour improve where the estimate is worst."""

import logging
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.placement import CENTRAL_LAG, Demand, central_rule
from bromwich.contours.rules import joined
from bromwich.errors import AccuracyError, InputError
from bromwich.parametric.balancing import Balanced
from bromwich.parametric.box import Box, Landmarks
from bromwich.parametric.coefficients import Factors, spell
from bromwich.parametric.cover import Cover, affordable_visits, misfit
from bromwich.parametric.excitation import Excitation
from bromwich.parametric.gains import Comparison, shown_on_outputs, shown_on_states
from bromwich.parametric.goal import Goal, relative_goal
from bromwich.parametric.members import Members
from bromwich.parametric.quadrature import Quadrature
from bromwich.parametric.snapshots import Snapshot, SnapshotJob
from bromwich.parametric.subspace import Subspace
from bromwich.parametric.surrogate import CREDIBLE, Effort, Surrogate
from bromwich.parametric.trials import Trials, training_failure
from bromwich.progress import remark
from bromwich.spectrum.search import window_shift
from bromwich.transient.tolerance import excess

logger = logging.getLogger(__name__)

# In units of the tolerance: the aim at the training points, which leaves room for all others,
# and the part of it that the quadrature may use.
_TARGET, _TARGET_ON_OUTPUTS = 0.25, 0.5
_LOOSEST_TARGET = 0.9  # once rounding stands in the way
_RULE_TARGET = 0.08
_QUICK_MISSES = 0.05
_CANDIDATES = 24
_SPOT_CHECKS = 4
_EARLY = 0.01  # of a window from 0, before which little of the solution is
_LOCAL_BATCH, _REMOTE_BATCH = 2, 4
_SHORTENED = 0.7  # of the target, which leaves room for the rest of the pool
_TOP_UP = 6  # vectors from one snapshot, once the basis has been shortened
_SOWN = 0.5  # in units of the tolerance: the weakest direction that is sown
_MOST_SNAPSHOTS = 24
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
        goal: Goal,
        is_real: bool,
    ) -> None:
        self._members, self._excitation, self._balanced = members, excitation, balanced
        self._goal, self._on_outputs, self._is_real = goal, goal.tolerance.on_outputs, is_real
        self._times, self._near_break = excitation.watched_times(window)
        self._watched = np.ones(len(self._times), bool)
        spots = box.sample(_SPOT_CHECKS * (1 + self._on_outputs), seed=2)
        self._checkpoints = np.r_[landmarks.points, spots]
        count = 100 + 150 * box.dimension if box.dimension else 0
        self._pool = np.r_[self._checkpoints, box.sample(count, seed=3)]
        self._factors = [members.family._coefficients(mu) for mu in self._pool]
        self._last_excess = np.full(len(self._pool), np.inf)

        relative = relative_goal(goal.tolerance)
        deeper = balanced.to_user.log_spread
        self._demand = Demand(np.log(1 / relative) + 4, deeper=deeper)
        self._accuracy = (1e-2 if self._on_outputs else 1e-3) * relative
        self._horizon, self._steps = np.inf, 1
        self._target = _TARGET_ON_OUTPUTS if self._on_outputs else _TARGET
        self._quick: Effort | None = None
        self._is_shortened = False
        lags = excitation.lag_window(window)
        self.cover = Cover(members, landmarks.values, lags, _MOST_NODES, deeper)
        terms = members.family._terms
        self.cover.visit(self._pool[: len(self._checkpoints) + affordable_visits(terms.n, box)])
        self._place()

        first, nodes = window[0] or _EARLY * window[1], self._rule.contours[0].nodes
        shift = max(nodes.real.max(), 0) + 2 / np.sqrt(first * window[1])
        self._low_shift = max(nodes.real.max(), 0) + window_shift(first, window[1])
        self.subspace = Subspace(
            terms,
            self._factors[0],
            shift,
            excitation.vectors(terms, balanced.x0),
            is_real,
            1e-6 * relative,
            balanced.to_user,
            is_galerkin=self.cover.proved and excitation.is_ode,
            reads_outputs=self._on_outputs,
        )

    @property
    def surrogate(self) -> Surrogate:
        projected = self.subspace.projected
        full = Effort(projected.order, self._steps)
        quick = self._quick or full
        quick = quick._replace(order=full.order) if self._on_outputs else quick
        return Surrogate(
            projected,
            quick,
            full,
            self._rule,
            self._low_shift if self._rule.central else self._site.shift.real,
            self._goal,
            self._gains,
            self._horizon,
            self._envelope if self._on_outputs else None,
        )

    @property
    def watched_times(self) -> Array:
        """The times at which the model is trained."""
        return self._times[self._watched]

    def run(self, advance: Callable[[int], object]) -> Array:
        """Trains until every check passes. Returns the parameters, hardest first."""
        self._start_basis()
        first_points = min(len(self._pool), len(self._checkpoints) + 2 * _CANDIDATES)
        if self._on_outputs:
            self._sow(advance)
        self._train(first_points, self._gains_hold, advance)
        (self._shorten_basis if self._on_outputs else self._sort_basis)(first_points)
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

    def _sow(self, advance: Callable[[int], object]) -> None:
        """The checkpoints have to be solved anyway, so most give a generous basis at once. The
        rest stay out of it, and show the gains as a new parameter would."""
        while True:
            for mus in _batches(self._checkpoints[1 : -_SPOT_CHECKS // 2]):
                if (snapshots := self._snapshots(mus)) is None:
                    break
                weakest = _SOWN / np.sqrt(len(snapshots))  # below it, all together give nothing
                vectors = np.concatenate(
                    [snapshot.vectors_above(weakest) for snapshot in snapshots]
                )
                room = (_LARGEST_ORDER - len(self.subspace.basis)) // 2
                self.subspace.enrich(vectors, _SOWN, room)
                advance(len(mus))
            else:
                self._gains_hold()
                self._choose_steps(self._factors[: len(self._checkpoints)][-4:], 0)
                return

    def _train(
        self, points: int, is_done: Callable[[], bool], advance: Callable[[int], object]
    ) -> None:
        """Brings the first points of the pool on target."""
        batch = _LOCAL_BATCH if self._members.executor is None else _REMOTE_BATCH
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
        if lag := self._excitation.central_lag:
            circle = central_rule(CENTRAL_LAG / lag, self._demand.digits, self._is_real)
            self._rule = replace(joined([self._rule, circle]), central=len(circle.signs))
        self._quadrature = Quadrature.at(self._rule, self._excitation, self._times)
        self._envelope = self._quadrature.moduli.max(axis=2)
        channels = 1 + self._members.family._terms.outputs * self._on_outputs
        self._gains = np.full((channels, len(self._rule.signs)), 1.0 - self._on_outputs)
        self._needs: Array | None = None
        self._references: list[tuple[Array, Snapshot]] = []
        logger.debug("%s for %s", self._rule.contour, self._demand)

    def _trials(self) -> Trials:
        return Trials(self.surrogate, self._quadrature, self._watched, self._members.workers)

    def _sort_basis(self, points: int) -> None:
        """Sorts the basis by use at the first points, and finds a part that serves most."""
        self.subspace.rotate(self._trials().mixtures_by_use(self._factors[:points], self._steps))
        typical = self._factors[min(len(self._checkpoints), points - 1) : points]
        trials, misses = self._trials(), int(_QUICK_MISSES * len(typical))

        def serves(order: int) -> bool:
            return trials.serves(typical, Effort(order, self._steps), 1, misses)

        order = bisect_left(range(len(self.subspace.basis)), True, 1, key=serves)
        self._quick = Effort(order, trials.fewest_steps(typical, order, 1, misses) + 2)
        logger.debug("%s serves most queries", self._quick)

    def _shorten_basis(self, points: int) -> None:
        """Sorts it likewise, and drops what the hardest of those points do not need."""
        steps = self.surrogate.quick.steps
        self.subspace.rotate(self._trials().mixtures_by_use(self._factors[:points:2], steps))
        hardest = np.argsort(-self._last_excess[:points])[: _CANDIDATES // 2]
        members, references = [self._factors[j] for j in hardest], self._references[::-3]

        def serves(order: int) -> bool:
            effort = Effort(order, steps)
            gains = self._shown_on_outputs(references, effort)
            trials = replace(self._trials(), surrogate=replace(self.surrogate, gains=gains))
            return trials.serves(members, effort, _SHORTENED * self._target)

        whole = len(self.subspace.basis)
        orders = np.unique(np.ceil(whole * np.geomspace(0.3, 1, 16))).astype(int).tolist()
        order = orders[bisect_left(orders, True, hi=len(orders) - 1, key=serves)]
        self.subspace.rotate(np.eye(order, whole))
        self._calibrate(len(self._references))
        self._choose_steps(members[:4], _SHORTENED * self._target)
        self._is_shortened = True
        logger.debug("shortened to %s", self._quick)

    def _choose_steps(self, members: list[Factors], level: float) -> None:
        """Those of the quick effort on outputs, for which the gains are then calibrated."""
        steps = self._trials().enough_steps(members, level)
        self._quick = Effort(len(self.subspace.basis), min(int(1.15 * steps) + 2, self._steps))
        self._calibrate(len(self._references))

    def _worst(self, points: int, batch: int) -> Array:
        """Some of the worst among the first points; none only if all are on target.

        Estimates mostly fall as the basis grows, so the last ones say where to look first.
        """
        order = np.argsort(-self._last_excess[:points], kind="stable")
        trials, done, largest = self._trials(), 0, 0.0
        while done < points and largest <= self._target:
            tried = order[done : done + _CANDIDATES]
            self._last_excess[tried] = trials.excesses(
                [self._factors[j] for j in tried], self._target
            )
            done, largest = done + len(tried), max(largest, self._last_excess[tried].max())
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
        self._calibrate(len(snapshots))
        most = _TOP_UP if self._is_shortened else None
        strength = max(self.subspace.enrich(snapshot.vectors, most=most) for snapshot in snapshots)
        if self._is_shortened:  # or else the last check would send the whole pool round again
            shown = self._shown_on_outputs(self._references, self.surrogate.quick)
            self._gains = np.maximum(self._gains, shown)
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
            self._balanced.x0,
            self._balanced.to_user,
            self._quadrature,
            self._site,
            self._watched,
            self._goal,
            self._gains[0],
            self._needs,
            self._accuracy,
        )
        snapshots = self._members.map(job, mus)
        for mu, snapshot in zip(mus, snapshots, strict=True):
            if not self._rule_serves(mu, snapshot):
                return None
            self._needs = (
                snapshot.needs if self._needs is None else np.fmax(self._needs, snapshot.needs)
            )
            self._steps = max(self._steps, snapshot.steps + 4)
            self._references.append((mu, replace(snapshot, vectors=np.empty(0))))
        return snapshots

    def _encloses(self, mus: Array) -> bool:
        """Whether the contour is round these members' spectra. If not, it is placed anew."""
        known = self.cover.visits
        points = self.cover.visit(mus)
        errors = misfit(self._rule.contours[0], points)
        if self.cover.visits == known or (errors < np.exp(-min(self._demand.digits, 25))).all():
            return True
        self._place()
        return False

    def _rule_serves(self, mu: Array, snapshot: Snapshot) -> bool:
        """Whether the rule is fine enough for a snapshot. If not, it is sharpened."""
        response, demand = snapshot.response, self._demand
        errors, rounding = (
            self._goal.tolerance.judged(excess(error, snapshot.tolerances)).max(axis=1)
            for error in (response.quadrature + response.rounding, response.rounding)
        )
        # A DAE may jump at a break, and no rule serves that. Such a query raises.
        self._watched = self._watched & ~(self._near_break & (errors > 30))
        worst = errors[self._watched].max(initial=0.0)
        if worst <= _RULE_TARGET:
            return True
        if not self._encloses(mu[None]):
            return False
        if rounding[self._watched].max() < _RULE_TARGET / 2 and demand.digits < _MOST_DIGITS:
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
                f"{response.sizes[k, 0]:.2g}; raise rtol or atol, or narrow the bounds or the "
                "window"
            )
        self._place()
        return False

    def _calibrate(self, latest: int) -> None:
        """On states, the latest references raise the gains. On outputs, all set them anew."""
        surrogate = self.surrogate
        if self._on_outputs:
            self._gains = self._shown_on_outputs(self._references, surrogate.quick)
            return
        for effort in {surrogate.quick, surrogate.full}:
            for comparison in self._comparisons(self._references[-latest:], effort):
                self._gains = np.maximum(self._gains, shown_on_states(comparison))

    def _shown_on_outputs(self, references: list[tuple[Array, Snapshot]], effort: Effort) -> Array:
        comparisons = self._comparisons(references, effort)
        return (
            shown_on_outputs(comparisons, self._envelope, self._watched)
            if comparisons
            else self._gains
        )

    def _comparisons(
        self, references: list[tuple[Array, Snapshot]], effort: Effort
    ) -> list[Comparison]:
        pairs = [(self._members.family._coefficients(mu), snapshot) for mu, snapshot in references]
        return self._trials().comparisons(pairs, self.subspace.sketches, effort)

    def _gains_hold(self) -> bool:
        """Whether the estimate, with the final basis, covers the errors at all checkpoints."""
        known = {mu.tobytes() for mu, _ in self._references}
        mus = self._checkpoints[[mu.tobytes() not in known for mu in self._checkpoints]]
        for batch in _batches(mus):
            if self._snapshots(batch) is None:
                return False
        before = self._gains
        self._calibrate(len(self._references))
        logger.debug("largest gain %.3g", self._gains.max())
        return bool((self._gains <= 1.3 * before).all())

    def _passes_last_checks(self) -> bool:
        hardest = self._pool[np.argsort(-self._last_excess)[:_SPOT_CHECKS]]
        return self._encloses(hardest) and self._gains_hold() and self._spectra_stay_inside()

    def _spectra_stay_inside(self) -> bool:
        """Whether no small pencil of the pool shows a true eigenvalue outside the contour."""
        if self.cover.proved:
            return True
        for mu, factors in zip(self._pool, self._factors, strict=True):
            strays = self.surrogate.strays(factors, len(self.subspace.basis), 100 * CREDIBLE)
            if len(strays):
                if not self._encloses(mu[None]):
                    return False
                self._horizon = np.abs(strays).min() / 2
                logger.debug("eigenvalues beyond %.3g are artefacts", self._horizon)
        return True

    def _failure(self, cause: str) -> AccuracyError:
        return training_failure(cause, self._pool, self._last_excess)


def _batches(mus: Array) -> list[Array]:
    """So that the snapshots of one fit in memory."""
    return np.array_split(mus, 1 + len(mus) // _MOST_SNAPSHOTS) if len(mus) else []
