"""Poles that follow from the eigenvalues s of a real symmetric ``K x = s M x``, M semidefinite.

By Sylvester's law ``K - s M`` gains a negative eigenvalue at each, which proves a list whole.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array, Sparse
from bromwich.errors import AccuracyError, InputError
from bromwich.guarantee.spectrum import COUNT_MARGIN, EXPORT_ROUNDING, RIGID_ROUNDINGS
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.definiteness import is_semidefinite
from bromwich.linalg.krylov_schur import KrylovSchur
from bromwich.linalg.pencil import Breakdown, Combination, Factorization
from bromwich.models.structure import NOT_SEMIDEFINITE, normal_modes
from bromwich.parallel import as_workers, thread_map
from bromwich.spectrum.nearest import Found, Request, by_size, crowded, most_poles

_WIDE_EPS = float(np.finfo(np.longdouble).eps)
_OUTWARD = np.array([-1, 1])
# These only choose the way.
_SHIFTS, _OFFSET, _WIDER = 12, 0.01, 1e-4
_STEPS, _STEPS_EACH = 100, 6
_LOOSEST = 1e-7  # residual, so that the modes can be told from the ends of a count


@dataclass(frozen=True)
class Roots:
    """Of ``z^2 + (alpha + beta s + 2 ratio sqrt(s)) z + s``; or without inertia, of ``z + s``."""

    has_inertia: bool = False
    alpha: float = 0.0
    beta: float = 0.0
    ratio: float = 0.0

    def nearest(self, s: Array, near: complex) -> Array:
        """For each s the upper root; or of two real ones the nearer, and at a tie the right one."""
        if not self.has_inertia:
            return 0j - s
        half, root = self._parts(s)
        fast = -half - np.where(half < 0, -1, 1) * root.real
        slow = s / np.where(fast == 0, 1, fast)
        real = np.where(abs(slow - near) <= abs(fast - near) * (1 + 8 * EPS), slow, fast)
        return np.where(root.imag > 0, root - half, real)

    def move(self, s: Array, z: Array, change: Array) -> Array:
        """How far a root z goes if s changes so much, also where it is double."""
        if not self.has_inertia:
            return change
        change = change + np.finfo(float).tiny  # a lone mass has no rounding at all
        push = change + abs(z) * change * (self.beta + 2 * self.ratio / np.sqrt(abs(s) + change))
        return push / np.maximum(2 * abs(self._parts(s)[1]), np.sqrt(push))

    def _parts(self, s: Array) -> tuple[Array, Array]:
        half = (self.alpha + self.beta * s) / 2 + self.ratio * np.sqrt(np.maximum(s, 0))
        return half, np.sqrt(half * half - s + 0j)


class NormalModes:
    """One request, on one pair of matrices. Unknowns without a diagonal entry are multipliers."""

    def __init__(self, M: Sparse, K: Sparse, roots: Roots, request: Request) -> None:
        self._M, self._K, self._roots, self._request = M, K, roots, request
        self._terms = Combination((K, M))
        masses, self._stiffness = M.diagonal(), np.abs(K.diagonal())
        self._is_multiplier = (masses == 0) & (self._stiffness == 0)
        ratios = self._stiffness[masses > 0] / masses[masses > 0]
        self._ratios = ratios[ratios > 0] if ratios.any() else np.ones(1)
        self._lowest = -np.inf  # no eigenvalue is below it

    def find(self) -> Found | None:
        """None if the matrices turn out not to be of this kind."""
        masses = self._M.diagonal()
        if not self._M.nnz or (masses < 0).any():
            return None
        most = int(np.count_nonzero(masses))
        return by_size(len(masses), most, self._request, self._by_lanczos, self._dense)

    def _dense(self) -> Found | None:
        M, K, held = self._M.toarray(), self._K.toarray(), self._is_multiplier
        for lift in (0, *self._ratios.max() * np.logspace(-6, 6, 5)):  # for a K that has buckled
            with suppress(InputError):
                X = normal_modes(M, K + lift * M)[1]
                break
        else:
            return None
        forces, momenta = self._K @ X, self._M @ X
        residuals = forces - momenta * (s := np.einsum("ij,ij->j", X, forces))
        error = _second_order(np.abs(X.T @ residuals), np.abs(s - s[:, None])).sum(axis=0)
        X[held] = -np.linalg.lstsq(K[np.ix_(~held, held)], residuals[~held], rcond=None)[0]
        return self._found(X, error, True)

    def _found(self, X: Array, error: Array, is_proved: bool) -> Found:
        """By Rayleigh quotients, which have this `error` from the residuals of X."""
        s, gross = self._quotients(X)
        rounding, rtol = EPS * gross, self._request.rtol
        for j in np.flatnonzero(RIGID_ROUNDINGS * rounding > rtol * np.abs(s)):
            s[j] = X[:, j] @ self._terms.native.extended_adjoint_product([1, 0], X[:, j])
            rounding[j] = _WIDE_EPS * gross[j]
        gaps = np.abs(s - s[:, None]) + np.diag(np.abs(s))
        error = error + _second_order(EPS * gross, gaps.min(axis=0, initial=np.inf))
        if self._roots.ratio and (s < -EXPORT_ROUNDING * gross).any():
            raise InputError(NOT_SEMIDEFINITE)
        blur = RIGID_ROUNDINGS * EPS * gross
        is_rigid = np.abs(s) <= blur
        error, s = error + rounding + 8 * EPS * np.abs(s) + is_rigid * np.abs(s), s * ~is_rigid
        poles = self._roots.nearest(s, self._request.near)
        error, blur = (self._roots.move(s, poles, change) for change in (error, 2 * blur))
        chosen, blur[is_rigid] = self._request.chosen(poles), np.inf
        return Found(poles[chosen], X[:, chosen], error[chosen], blur[chosen], is_proved)

    def _quotients(self, X: Array) -> tuple[Array, Array]:
        """``x^T K x``, and the size of the terms that cancel in it."""
        return np.einsum("ij,ij->j", X, self._K @ X), self._stiffness @ X**2

    def _distance(self, s: Array) -> Array:
        return np.abs(self._roots.nearest(s, self._request.near) - self._request.near)

    @cached_property
    def _grid(self) -> Array:
        """Wherever an eigenvalue can be told from zero and from infinity."""
        sizes = np.geomspace(EPS**2 * self._ratios.min(), self._ratios.max() / np.sqrt(EPS), 2000)
        return np.r_[-sizes[::-1], 0, sizes]

    def _windows(self, radius: float, s: Array) -> Array:
        """Rows with the ends of the intervals in which an eigenvalue has a pole within a radius."""
        grid = np.sort(np.r_[self._grid, s])
        steps = np.diff(1 * (self._distance(grid) <= radius), prepend=0, append=0)
        starts, ends = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
        grid = np.r_[grid[0], grid, grid[-1]]
        inner, outer = grid[np.c_[starts + 1, ends]], grid[np.c_[starts, ends + 1]]
        for _ in range(48):
            is_inside = self._distance(middle := (inner + outer) / 2) <= radius
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        return inner

    def _first_shift(self) -> float:
        """Beside the best eigenvalue there could be; for zero to its left, where a free body has a
        Cholesky factor."""
        grid, top = self._grid, 10 * self._ratios.max()
        for _ in range(3):
            best = int(np.argmin(self._distance(grid)))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 200)
        soft, target = np.sqrt(EPS) * np.median(self._ratios), np.clip(grid[0], -top, top)
        if target < EPS * soft and (target > -soft or self._cholesky(-soft)):
            return float(-soft)
        return float(target * (1 + _WIDER / 10))

    def _by_lanczos(self) -> Found | None:
        M, count, shift = self._M, self._request.pole_count, self._first_shift()
        is_massive = partial(is_semidefinite, M, EXPORT_ROUNDING * M.diagonal())
        works: list[Any] = [partial(self._factorized, shift), is_massive]
        lu, is_of_kind = thread_map(lambda work: work(), works, as_workers(None))
        for _ in range(_SHIFTS):
            if not is_of_kind or not (lu := lu or self._factorized(shift := 1.01 * shift)):
                return None
            search = self._search(lu, shift)
            is_fit = not (search.has_stalled or search.is_lopsided(count))
            found = self._completed(search, shift) if is_fit else None
            if found and not found.misses(self._request.rtol).any():
                return found
            s = shift + 1 / search.latest[search.latest != 0]
            s = s[np.argsort(np.abs(s - shift))[: count + 1]]
            is_close = np.abs(s[0] - shift) < _OFFSET**2 * np.ptp(s)
            if found and not is_close and np.abs(s[0] - shift) < np.abs(s[0]) + np.ptp(s):
                return found  # no other shift would do better
            # From nearer by, a crowd looks wider.
            shift = s[0] + _OFFSET * (-np.ptp(s) if is_close else shift - s[0])
            lu = self._factorized(shift)
        raise crowded()

    def _cholesky(self, shift: float) -> Factorization | None:
        has_pivots = (self._K.diagonal() > shift * self._M.diagonal()) | self._is_multiplier
        if HAS_SUITESPARSE and has_pivots.all() and (factor := self._terms.cholesky((1, -shift))):
            self._lowest = max(self._lowest, shift)
            return factor
        return None

    def _factorized(self, shift: float) -> Factorization | None:
        """None if ``K - shift M`` is singular."""
        try:
            lu = self._cholesky(shift) or self._terms.factorize_sum((1, -shift))
        except Breakdown:
            return None
        return None if self._may_grow(lu) and lu.is_singular() else lu

    def _may_grow(self, lu: Factorization) -> bool:
        return not lu.is_cholesky or bool(self._is_multiplier.any())

    def _search(self, lu: Factorization, shift: float) -> KrylovSchur:
        """After its first start."""
        M, count = self._M, self._request.pole_count
        # It is relative to the distance from the shift, which for a positive one may exceed s.
        tolerance = np.clip(self._request.rtol * (0.25 if shift < 0 else _WIDER), EPS, _LOOSEST)
        solve = partial(lu.solve, check=self._may_grow(lu))
        search = KrylovSchur(solve, M.shape[0], False, tolerance, M)
        search.lock(count, _STEPS + _STEPS_EACH * count)
        return search

    def _completed(self, search: KrylovSchur, shift: float) -> Found:
        """By new starts, while the count shows modes to be missing, or else while they find any."""
        count, rtol = self._request.pole_count, self._request.rtol
        known, asked, radius, missing = 0, count, np.inf, None
        while (size := len(search.values)) <= most_poles(count):
            X, floor = search.vectors.T, 0.0
            s, gross = self._quotients(X)
            blur = COUNT_MARGIN * EPS * gross.max(initial=0.0)
            distances = self._distance(s * (np.abs(s) > RIGID_ROUNDINGS * EPS * gross))
            is_stale = (distances[known:] >= radius * (1 - rtol)).all()
            if size >= count:
                radius = np.sort(distances)[count - 1]
                ends = self._windows(radius, np.r_[s, 0])
                wider = _OUTWARD * (blur + _WIDER * np.abs(ends - shift))
                is_tail = (ends[:, 1] == self._grid[-1]) & (shift < np.median(self._ratios))
                if self._roots.beta and self._missing(ends[is_tail], wider[is_tail], s, X) != 0:
                    raise _overdamped(self._roots.beta)
                ends, wider = ends[~is_tail], wider[~is_tail]
                missing = self._missing(ends, wider, s, X)
                if missing != 0 and is_stale:  # those that tie with the last need not be found
                    missing = self._missing(ends, -_OUTWARD * (blur + rtol * np.abs(ends)), s, X)
                floor = 1 / np.abs(np.maximum(ends + wider, self._lowest) - shift).max(initial=blur)
            if missing == 0 or (missing is None and is_stale and size - known < asked):
                offsets = np.abs(s - shift)  # whatever was not found is further off
                residuals = (search.residuals + EPS / offsets.min(initial=np.inf)) * offsets**2
                error = _second_order(residuals, offsets.max(initial=0.0) - offsets)
                return self._found(X, error, missing == 0)
            asked = min(missing or count + size, count + size) if size >= count else count - size
            if size == known or not search.lock(
                asked, _STEPS + _STEPS_EACH * (size + asked), floor
            ):
                break
            known = size
        raise crowded()

    def _missing(self, ends: Array, margins: Array, s: Array, X: Array) -> int | None:
        """How many eigenvalues besides s lie between the ends, moved by the margins. None if the
        rounding of the count could take one across."""
        layout, missing = self._terms.layout, 0
        for window, slack in zip(ends + margins, np.abs(margins), strict=True):
            for sign, end, margin in zip((-1, 1), window, slack, strict=True):
                below = int(self._is_multiplier.sum())
                if window[0] < window[1] and end > self._lowest:
                    if not HAS_SUITESPARSE:
                        return None
                    try:
                        below, growth = layout.inertia(
                            self._terms.native.assemble([1, -end], False)
                        )
                    except Breakdown:
                        return None
                    doubt = RIGID_ROUNDINGS * EPS * (growth @ X**2)
                    if not (doubt <= np.minimum(margin, np.abs(s - end))).all():
                        return None
                    below -= int((s < end).sum())
                missing += sign * below
        return missing if missing >= 0 else None


def _second_order(couplings: Array, gaps: Array) -> Array:
    """How far a coupling moves two eigenvalues that are a gap apart."""
    return couplings * (couplings / np.maximum(gaps, couplings + np.finfo(float).tiny))


def _overdamped(beta: float) -> AccuracyError:
    return AccuracyError(
        f"the damping {beta:.3g} K makes high modes overdamped, and their poles crowd at "
        f"{-1 / beta:.4g}, which is as near as some that you ask for. Ask for fewer, or for the "
        "modes of the model without D"
    )
