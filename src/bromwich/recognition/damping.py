"""Splitting a damping matrix into ``alpha M + beta K`` and a semidefinite rest."""

from dataclasses import dataclass

import numpy as np

from bromwich._arguments import EPS, Array, Sparse
from bromwich.guarantee.spectrum import DAMPING_ROUNDING
from bromwich.linalg.definiteness import is_semidefinite
from bromwich.linalg.pencil import Combination
from bromwich.models.blocks import entries_where

# These only tune the fit, which is checked on every row.
_SAMPLES = 400
_KEPT_SHARES = (1.0, 0.8, 0.6, 0.6)
_SHARES = (1 - 1e-6, 0.5, 0.05)  # of the largest factor that the diagonal allows


@dataclass(frozen=True)
class Damping:
    """``D = alpha M + beta K + rest``, up to rounding. Neither factor is negative."""

    alpha: float = 0.0
    beta: float = 0.0
    rest: Sparse | None = None


def proportional_damping(M: Sparse, D: Sparse, K: Sparse) -> Damping | None:
    """If the fit leaves nothing over."""
    alpha, beta, is_exact = _fitted(M, D, K)
    return Damping(alpha, beta) if is_exact else None


def split_damping(M: Sparse, D: Sparse, K: Sparse) -> Damping | None:
    """Of Hermitian matrices; None if no rest can be shown to be semidefinite."""
    diagonal = D.diagonal().real
    *fit, is_exact = _fitted(M, D, K)
    if is_exact:
        return Damping(*fit)
    if not diagonal.any() or (diagonal < 0).any():
        return None
    terms = Combination((D, M, K))
    by_stiffness = ((0.0, beta) for beta in _factors(diagonal, K))
    by_mass = ((alpha, 0.0) for alpha in _factors(diagonal, M))
    for alpha, beta in dict.fromkeys(
        [*[(fit[0], fit[1])] * any(fit), *by_stiffness, *by_mass, (0, 0)]
    ):
        rest = without_rounding(terms.assemble((1, -alpha, -beta)), diagonal)
        if not rest.nnz or is_semidefinite(rest, DAMPING_ROUNDING * diagonal):
            return Damping(alpha, beta, rest if rest.nnz else None)
    return None


def without_rounding(rest: Sparse, diagonal: Array) -> Sparse:
    """Drops from a CSC array what may be the rounding of a damping matrix with that diagonal."""
    roots = np.sqrt(np.abs(diagonal))
    floor = roots[rest.indices] * np.repeat(DAMPING_ROUNDING * roots, np.diff(rest.indptr))
    return entries_where(rest, np.abs(rest.data) > floor)


def _factors(damping: Array, matrix: Sparse) -> list[float]:
    diagonal = matrix.diagonal().real
    most = (damping[diagonal > 0] / diagonal[diagonal > 0]).min(initial=np.inf)
    return [float(share * most) for share in _SHARES] if 0 < most < np.inf else []


def _fitted(M: Sparse, D: Sparse, K: Sparse) -> tuple[float, float, bool]:
    """Alpha and beta, and whether they leave only rounding.

    The fit is to the products with a random vector, in which every entry shows; the diagonals of
    a uniform mesh cannot tell M from K. Rows that dashpots have moved are left out of it. The check
    takes another vector, since two factors fit any two rows of the first.
    """
    roots, random = np.sqrt(np.abs(D.diagonal())), np.random.default_rng(0)
    if not len(damped := np.flatnonzero(roots)):
        return 0.0, 0.0, not D.nnz
    units = np.where(roots > 0, roots, EPS * roots[damped].min())

    def random_products() -> list[Array]:
        x = random.uniform(-2, 2, len(roots)) / units
        return [(matrix @ x) / units for matrix in (D, M, K)]

    d, m, k = random_products()
    rows = np.r_[random.choice(damped, _SAMPLES), damped[np.argmax(np.abs(m[damped]))]]
    terms = np.c_[m[rows], k[rows]].real
    sizes = np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)
    if not (np.isfinite(sizes).all() and np.isfinite(d).all()):
        return 0.0, 0.0, False
    terms /= sizes
    shares, misfit = np.zeros(2), d[rows].real
    for share in _KEPT_SHARES:
        kept = np.argsort(np.abs(misfit))[: int(share * len(rows))]
        shares += np.linalg.lstsq(terms[kept], misfit[kept], rcond=1e-10)[0]
        misfit = d[rows].real - terms @ shares
    alpha, beta = np.where(shares < DAMPING_ROUNDING / 8, 0, shares / sizes).tolist()
    d, m, k = random_products()
    return alpha, beta, bool((np.abs(d - alpha * m - beta * k) <= 4 * DAMPING_ROUNDING).all())
