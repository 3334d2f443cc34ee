"""The energy norm of a passive model, and what it proves about the dynamic stiffness.

Let ``Z(z)`` be ``z^2 M + z D + K``, or ``z E - A``, and S the symmetric part of ``Z(shift)``. If S
has a Cholesky factorization, no mode grows faster than ``exp(shift t)``, so a shift below ``1 / t``
proves stability without a search, rigid-body modes included. Further, with ``s = z - shift``,

    Z(z) = base(s) S + sum of polynomial_j(s) matrix_j,

where each matrix is semidefinite or skew. So for ``x^H S x = 1`` the number ``x^H Z x`` lies in a
known polygon, whose distance from zero bounds the inverse of Z.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations
from operator import call
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array
from bromwich.guarantee.projection import UNREFINABLE
from bromwich.linalg.definiteness import is_dominant
from bromwich.linalg.operator import Operator, Polynomial, Term
from bromwich.linalg.pencil import Combination, Factorization
from bromwich.linalg.shifts import Tally
from bromwich.parallel import thread_map
from bromwich.recognition.passivity import Passive
from bromwich.spectrum.enclosure import OVERFLOW

# Times the last time. A bound pays exp(2 shift t), and rigid-body modes lose digits to a low shift.
SHIFT = 0.2
_GROWTH_RESOLUTION = 1.5  # the same, for how closely a buckled model's growth is bracketed
_THREADED_SIZE = 1000  # tunes speed


class Energy:
    """The matrix S of a model at one shift, factorized. No mode grows faster than `growth`."""

    def __init__(
        self,
        model: Passive,
        shift: float,
        growth: float,
        factorization: Factorization,
        diagonal: Array,
    ) -> None:
        self.model, self.shift, self.growth, self.diagonal = model, shift, growth, diagonal
        self._factorization, self.is_moved = factorization, shift > growth
        self.operator, self.base_slope = _about(model, shift), _slope(model, shift)
        self.base, self.terms = self.operator.terms[0].factor, self.operator.terms[1:]

    @staticmethod
    def proved(
        model: Passive, horizon: float, tally: Tally, workers: int, shift: float = 0.0
    ) -> "Energy | None":
        """At a low shift; for a buckled structure, at about the least that can be proved. A higher
        `shift` is factorized beside the proof."""

        def at(exponent: float) -> Energy | None:
            return _factorized(model, exponent / horizon, exponent / horizon, tally)

        low, high = SHIFT, OVERFLOW / 2
        tasks: list[Callable[[], Any]] = [partial(at, low), model.mass.is_semidefinite]
        if shift:
            tasks[:1] = [partial(_factorized, model, shift, low / horizon, tally)]
            tasks.insert(1, lambda: is_dominant(model.stiffness) or at(low))
        energy, *proofs = thread_map(call, tasks, workers if model.n > _THREADED_SIZE else 1)
        if not all(proofs):
            return None
        if energy is not None or model.order == 1 or (energy := at(high)) is None:
            return energy
        while high - low > _GROWTH_RESOLUTION:
            middle = float(np.sqrt(low * high))
            trial = at(middle)
            energy, low, high = (energy, middle, high) if trial is None else (trial, low, middle)
        return energy

    def moved(self, shift: float, tally: Tally) -> "Energy":
        """At a higher shift, with the same proof."""
        energy = _factorized(self.model, shift, self.growth, tally) or self
        energy.is_moved = True
        return energy

    @property
    def factor_entries(self) -> float:
        return self._factorization.native.entries

    @property
    def stiffness_damping(self) -> float:
        """The beta of ``D >= beta S``, where that lets a contour bend to the left."""
        if self.model.skew is not None:
            return 0.0
        return _slope(self.model, self.growth) if self.model.order == 2 else np.inf

    def solve(self, force: Array) -> Array:
        """``S^{-1} force``"""
        return self._factorization.native.solve(force, False, None)[0]

    def solve_rows(self, forces: Array) -> Array:
        """The same for each row, with one pass over the factor."""
        if len(forces) < 2:
            return self.solve(forces[0])[None] if len(forces) else forces
        return self._factorization.solve_block(forces.T).T.copy()

    def product(self, x: Array) -> Array:
        """``S x``. Its terms cancel for a smooth x, so they are summed in extended precision."""
        matrices, weights = self._factorization.source, self._factorization.coefficients
        return matrices.native.extended_adjoint_product(weights, x)

    def restoring_force(self, x: Array) -> Array:
        """``K x``, in the same way."""
        matrices = self._factorization.source
        return matrices.native.extended_adjoint_product([0, 1, 0][: len(matrices.terms)], x)

    def damping_force(self, x: Array) -> Array:
        """``D x``, in the same way, with any skew part."""
        force = self._damping.native.extended_adjoint_product([1], x)
        return force if self.model.skew is None else force + self.model.skew @ x

    def damping_defect(self, x: Array) -> float:
        """What the split of the damping has dropped of ``x^T D x``."""
        model, damping = self.model, self.model.damping
        if model.D is None or not (damping.alpha or damping.beta):
            return 0.0
        matrices = self._factorization.source
        weights = [damping.alpha, damping.beta, 1.0][: len(matrices.terms)]
        split = matrices.native.extended_adjoint_product(weights, x)
        return abs(float(x @ (self.damping_force(x) - split)))

    def towards_solution(self, x: Array) -> Array:
        """``Z(shift)^{-1} S x``. Only a first-order model's skew part makes that far from x."""
        return self._unsymmetric.solve(self.product(x), check=False)

    def coercivity(self, z: Array) -> Array:
        """A lower bound on ``|x^H Z(z) x|`` for ``x^H S x = 1``; zero where there is none."""
        # Each matrix adds its value at z to x^H Z x, and its value at the shift to x^H S x.
        values: list[Array] = []
        costs: list[float] = []
        for _, factor, is_skew in _about(self.model, self.growth).terms:
            value = factor(z)
            values += [1j * value, -1j * value] if is_skew else [value]
            costs += [0.0, 0.0] if is_skew else [float(factor(self.shift).real)]
        # The nearest point is a corner or lies on an edge. Each gives a direction to look in.
        corners = list(zip(values, costs, strict=True))
        edges = [v * d - w * c for (v, c), (w, d) in combinations(corners, 2) if c or d]
        directions = np.array([*values, *(1j * e for e in edges), *(-1j * e for e in edges)]).conj()
        directions /= np.abs(directions)
        distances = np.full(directions.shape, np.inf)
        for value, cost in corners:
            reach = (directions * value).real
            is_behind = reach < -4 * EPS * np.abs(value)
            distances = np.minimum(
                distances, reach / cost if cost else np.where(is_behind, 0, np.inf)
            )
        return np.fmax.reduce(distances, initial=0.0)

    @cached_property
    def _damping(self) -> Combination:
        return Combination((self.model.D,))

    @cached_property
    def _unsymmetric(self) -> Factorization:
        model = self.model
        terms = Combination((model.mass.matrix, model.stiffness, sp.csc_array(model.skew)))
        return terms.factorize_sum((self.shift, 1, 1))


def _slope(model: Passive, shift: float) -> float:
    """Of the base."""
    return model.damping.beta / (1 + shift * model.damping.beta)


def _about(model: Passive, shift: float) -> Operator:
    """Z, with S as its first matrix. That is left out, since a basis makes it the identity."""
    terms: list[tuple[Any, tuple[complex, ...], bool]]
    terms = [(None, (1.0,), False), (model.mass.matrix, (0.0, 1.0), False)]
    if model.order == 2:
        damping, loss = model.damping, model.loss
        share = 1 / (1 + shift * damping.beta)
        alpha = share * (damping.alpha - damping.beta * shift**2)
        # K = share (S - (shift^2 + alpha shift) M - shift rest), and a loss factor multiplies that.
        lossy = 1j * share * loss.beta if loss else 0.0
        mass = (1j * loss.alpha if loss else 0.0) - lossy * shift * (shift + damping.alpha)
        terms[0] = None, (1.0 + lossy, _slope(model, shift)), False
        terms[1] = model.mass.matrix, (mass, 2 * shift + alpha, 1.0), False
        terms += [(damping.rest, (-lossy * shift, share), False)] * (damping.rest is not None)
        terms += [(loss.rest, (1j,), False)] if loss and loss.rest is not None else []
    if model.skew is not None:
        terms.append((model.skew, (shift, 1.0) if model.order == 2 else (1.0,), True))
    return Operator(tuple(Term(M, Polynomial(p, shift), is_skew) for M, p, is_skew in terms))


def _factorized(model: Passive, shift: float, growth: float, tally: Tally) -> Energy | None:
    matrices, weights = model.operator.combination, model.operator.weights(shift)
    diagonal = np.dot(weights, [matrix.diagonal() for matrix in matrices.terms])
    if not (diagonal > 0).all():
        return None
    tally.add(factorizations=1)
    if (factorization := matrices.cholesky(weights)) is None:
        return None
    energy = Energy(model, shift, growth, factorization, diagonal)
    # A matrix that is singular up to rounding may pass, but its softest mode gives it away.
    force = np.sqrt(diagonal) * np.random.default_rng(0).standard_normal(model.n)
    x = energy.solve(force)
    return energy if EPS * (x @ (diagonal * x)) < UNREFINABLE * (x @ force) else None
