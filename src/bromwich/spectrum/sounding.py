"""One Arnoldi process from a random vector, and the part of the plane that it clears.

If y is a unit left eigenvector of K for the eigenvalue mu, and ``v_{k+1} = p_k(K) v_1`` are
orthonormal, Bessel's inequality gives ``|y^H v_1| <= 1 / sqrt(sum |p_k(mu)|^2)``. A random unit
``v_1`` has ``|y^H v_1| >= chance / sqrt(n)``, except with a probability below `chance`. So a point
where the polynomials have grown past ``sqrt(n) / chance`` is not an eigenvalue.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.linalg.arnoldi import Arnoldi, stable_norm
from bromwich.linalg.shifts import ShiftInvert, Tally

CHANCE = 1e-4
_CHECKS = (8, 12, 17, 23, 30, 38, 48)
# Beyond this many shifts away, rounding mixes an eigenvalue up with the infinite ones.
_REACH = 300.0
_LOG_MOST_GROWTH = np.log(1e13)
_SOLVE_GOAL = 1e-11


@dataclass(frozen=True, eq=False)
class Sounding:
    """The small matrix of an Arnoldi process on ``K = (shift E - A)^{-1} E``.

    Its start may have been multiplied `passes` times by the Cayley transform ``2 shift K - I``,
    which favours the right half-plane. `log_bar` is the growth that a point must then pass.
    """

    shift: complex
    columns: Array
    noise: float
    log_bar: float
    passes: int = 0

    def _log_needed(self, z: Array) -> Array:
        if self.passes == 0:
            return np.full(z.shape, self.log_bar)
        with np.errstate(divide="ignore"):
            return self.log_bar - self.passes * np.log(np.abs((self.shift + z) / (self.shift - z)))

    @cached_property
    def _blur(self) -> float:
        """Rounding moves an eigenvalue by about this times its squared distance from the shift."""
        return 10 * max(self.noise / abs(self.shift), EPS * np.abs(self.columns).max())

    def clears(self, z: Array, resolution: Array) -> Array:
        """Where there is no eigenvalue, with positions good to `resolution`."""
        distance = np.abs(self.shift - z)
        cleared = distance < 1e-9 * abs(self.shift)  # the shift itself was factorized
        within_reach = ~cleared & (distance <= _REACH * abs(self.shift))
        seen = np.flatnonzero(within_reach & (self._blur * distance**2 <= resolution))
        needed = self._log_needed(z[seen])
        seen, needed = seen[needed < _LOG_MOST_GROWTH], needed[needed < _LOG_MOST_GROWTH]
        points = 1 / (self.shift - z[seen])
        growth = _core.polynomial_growth(self.columns, len(self.columns), points, needed)
        cleared[seen] = growth > needed
        return cleared

    @cached_property
    def _ritz(self) -> tuple[Array, Array, Array]:
        values, left, right = scipy.linalg.eig(self.columns[:, :-1].T, left=True)
        finite = np.abs(values * self.shift) > 1e-14
        residuals = np.abs(self.columns[-1, -1] * right[-1])
        return values[finite], np.abs(left[0, finite]), residuals[finite]

    @cached_property
    def candidates(self) -> tuple[Array, Array]:
        """The Ritz values that the process does not clear, and the residual of each, as lengths.

        Every island of uncleared points holds one. The recurrence is unstable right at a
        converged Ritz value, so there the left eigenvector gives the growth.
        """
        values, weights, residuals = self._ritz
        z = self.shift - 1 / values
        heavy = np.log(np.maximum(weights, 1e-300)) >= -self._log_needed(z) - 1
        return z[heavy], (residuals / np.abs(values) ** 2)[heavy]

    def firm_values(self) -> Array:
        """Converged Ritz values that rounding alone would not move far."""
        values, _, residuals = self._ritz
        H = self.columns[:, :-1].T
        jolt = 30 * self.noise * np.abs(H).max() * np.random.default_rng(0).uniform(-1, 1, H.shape)
        moves = np.abs(values[:, None] - scipy.linalg.eigvals(H + jolt)).min(axis=1, initial=np.inf)
        return self.shift - 1 / values[np.maximum(moves, residuals) < 0.05 * np.abs(values)]


def uncleared(soundings: Iterable[Sounding], z: Array, resolution: Array) -> Array:
    """Which points none of the soundings clears."""
    open_points = np.ones(z.shape, bool)
    for sounding in soundings:
        left = np.flatnonzero(open_points)
        open_points[left] = ~sounding.clears(z[left], resolution[left])
    return open_points


class Sounder:
    """Takes soundings at one shift, from one random vector."""

    def __init__(self, inverse: ShiftInvert, tally: Tally, seed: int) -> None:
        self._inverse, self._tally = inverse, tally
        factorization = inverse.factorization
        refinement = inverse.refinement(_SOLVE_GOAL)
        self._operator = _core.Operator(factorization.native, refinement)
        self._noise = max(inverse.noise, 0 if refinement else factorization.probe_quality.first)
        n = factorization.source.n
        draws = np.random.default_rng(seed).standard_normal(n * (1 + factorization.is_complex))
        self._start = draws.view(complex if factorization.is_complex else float)
        # Each unit vector's overlap with the draws is standard normal.
        self._log_bar = np.log(stable_norm(self._start) / CHANCE)
        self._start /= stable_norm(self._start)
        self.passes = 0

    def favour_growth(self, passes: int) -> None:
        """Applies the Cayley transform until that has been done `passes` times in all."""
        scale = 2 * self._inverse.shift.real
        run = max(1, 2_000_000 // self._start.size)
        while self.passes < passes:
            steps = min(run, passes - self.passes)
            start = self._start.copy()
            growth = _core.cayley_power(self._operator, start, scale, steps)
            self._tally.add(solves=steps)
            if not np.isfinite(growth):
                return
            self._start, self._log_bar = start, self._log_bar + growth
            self.passes += steps

    def sound(self, targets: Array, resolution: Array) -> Sounding | None:
        """Takes Arnoldi steps until the targets are cleared, or more would not be cheap."""
        process = Arnoldi(self._operator, self._start, _CHECKS[-1])
        sounding = None
        for steps in _CHECKS:
            process.extend(steps)
            if process.steps == 0:
                break
            sounding = Sounding(
                self._inverse.shift, process.projection(), self._noise, self._log_bar, self.passes
            )
            left = ~sounding.clears(targets, resolution)
            targets, resolution = targets[left], resolution[left]
            if process.exhausted or not left.any():
                break
        self._tally.add(solves=process.steps)
        return sounding
