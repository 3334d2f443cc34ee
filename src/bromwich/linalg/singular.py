"""The smallest singular triplet of a factorized sparse matrix."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse, as_sparse
from bromwich.errors import AccuracyError
from bromwich.linalg.pencil import Breakdown, Combination, Factorization
from bromwich.linalg.singular_lanczos import Ritz, largest_eigenpair, length, random_direction

TOLERANCE = 1e-8
# Up to this size the inverse costs less than the interpreter spends on a Lanczos process.
DENSE_SIZE = 32
_ROUGH_STEPS = 12
_SHIFTED_STEPS = 24
_MAX_SHIFTS = 24
# A solve with this relative error shows a matrix that is singular to working precision.
_NO_DIGITS = 0.1


@dataclass(frozen=True)
class Triplet:
    """``M v = sigma u`` and ``M^H u = sigma v``, with unit vectors."""

    sigma: float
    u: Array
    v: Array


def smallest_triplet(
    factorization: Factorization,
    *,
    start: Array | None = None,
    tol: float = TOLERANCE,
    trust_start: bool = False,
) -> Triplet:
    """The smallest singular value, to the relative accuracy `tol`, with its vectors.

    `start` is a guess at v, such as that of a nearby matrix. It is mixed with a random vector, so
    it cannot hide a smaller singular value. `trust_start` drops that guard for speed: sigma is
    then only an upper bound, which suits the trial steps of a minimisation.

    sigma is 0 if the matrix is singular to working precision. Raises `Breakdown` if a solve
    overflows, which means the same.
    """
    n = factorization.source.n
    if n <= DENSE_SIZE:
        inverse = factorization.solve(np.eye(n))
        scale = length(inverse.ravel())
        left, values, _ = np.linalg.svd(inverse / scale)
        return _complete(factorization, left[:, 0], 1 / (scale * values[0]))[0]
    # Go on for about as long as the factorizations of a shifted search would take.
    steps = int(np.clip(2 * factorization.native.entries / n, 30, max(30, min(120, 2e7 / n))))
    share = 0.0 if trust_start and start is not None else 1.0
    for check in (False, True):
        sigma, ritz = _iterate(factorization, start, tol, share, steps, check)
        v = ritz.vector
        if not ritz.converged:
            sigma, v = _search_cluster(factorization, sigma, ritz, tol, check)
        triplet, error = _complete(factorization, v, sigma)
        if error <= tol or triplet.sigma == 0:
            break
        start = v  # the plain solves were not accurate enough: refine each of them
    return triplet


def rough_triplet(factorization: Factorization, start: Array | None, tol: float) -> Triplet:
    """An upper bound on sigma from a few steps. It is right to `tol` only if they suffice."""
    if factorization.source.n <= DENSE_SIZE:
        return smallest_triplet(factorization)
    sigma, ritz = _iterate(factorization, start, tol, 0.0, _ROUGH_STEPS, False)
    return _complete(factorization, ritz.vector, sigma)[0]


def norm_bound(matrix: Sparse) -> float:
    """An upper bound on the 2-norm."""
    if matrix.nnz == 0:
        return 0.0
    sizes = abs(matrix)
    by_sums = sizes.sum(axis=0).max() ** 0.5 * sizes.sum(axis=1).max() ** 0.5
    return min(float(by_sums), length(matrix.data))


def _complete(factorization: Factorization, v: Array, sigma: float) -> tuple[Triplet, float]:
    """The triplet of v by a refined solve, and its relative distance from the estimate."""
    u, quality = factorization.refined_solve(sigma * v, adjoint=True, goal=1e-9)
    size = length(u)
    refined = float(sigma / size) if quality.error < _NO_DIGITS else 0.0
    return Triplet(refined, u / size, v), abs(size - 1)


def _iterate(
    factorization: Factorization,
    start: Array | None,
    tol: float,
    share: float,
    steps: int,
    check: bool,
) -> tuple[float, Ritz]:
    """sigma from the largest eigenvalue of ``M^{-1} M^{-H}``; the start gets a `share` of noise."""
    noise = random_direction(factorization.source.n, factorization.is_complex)
    guess = noise if start is None else _like(start, noise) + share * noise
    scale = 0.0  # near sigma, so that 1 / sigma^2 is never formed

    def apply(x: Array) -> Array:
        nonlocal scale
        y = factorization.solve(x, adjoint=True, check=check)
        scale = scale or 1 / length(y)
        y *= scale
        y = factorization.solve(y, check=check)
        y *= scale
        return y

    ritz = largest_eigenpair(apply, guess, steps, lambda value: 2 * tol * value, share)
    if not ritz.value > 0:
        raise Breakdown("the solves are rounding noise")
    return scale / ritz.value**0.5, ritz


def _like(start: Array, model: Array) -> Array:
    """The guess as a unit vector of the model's type."""
    if start.dtype.kind == "c" and model.dtype.kind != "c":
        start = max(start.real, start.imag, key=length)
    size = length(start)
    return (start / size).astype(model.dtype, copy=False) if size else model


def _search_cluster(
    factorization: Factorization, sigma: float, ritz: Ritz, tol: float, check: bool
) -> tuple[float, Array]:
    """Spreads a cluster by inverting ``M^H M - tau^2 I``, for shifts that rise towards sigma."""
    source = factorization.source
    n = source.n
    M = source.assemble(factorization.coefficients)
    swap = sp.diags_array([np.ones(n), np.ones(n)], offsets=[-n, n])
    terms = [as_sparse("M", term) for term in (sp.block_diag([M, M.conj().T]), swap)]
    doubled = Combination(terms, source.requested_backend)
    noise = random_direction(n, factorization.is_complex)
    margin, v = ritz.residual / ritz.value, ritz.vector
    for _ in range(_MAX_SHIFTS):
        margin = max(margin, tol, 64 * EPS)
        tau = sigma / (1 + margin)
        try:
            shifted = doubled.factorize_sum((1, -tau), force_complex=factorization.is_complex)
            ritz = _shifted_eigenpair(shifted, tau, v + noise, tol, check)
        except Breakdown:
            margin *= 3
            continue
        if ritz.lowest < -1:  # there is a singular value below the shift
            sigma, margin = tau * (1 + 1 / ritz.lowest) ** 0.5, 4 * margin
        elif ritz.value <= 0:
            margin *= 4
        else:
            sigma, v = tau * (1 + 1 / ritz.value) ** 0.5, ritz.vector
            if ritz.converged:
                return sigma, v
            margin = ritz.residual / (ritz.value * (ritz.value + 1))
    raise AccuracyError(
        f"the smallest singular value, about {sigma:.3g}, did not converge; rounding in the "
        "solves is the likely cause, so scale the equations and unknowns to similar sizes"
    )


def _shifted_eigenpair(
    shifted: Factorization, tau: float, start: Array, tol: float, check: bool
) -> Ritz:
    """The largest eigenvalue ``tau^2 / (sigma^2 - tau^2)``."""
    n = len(start)

    def apply(x: Array) -> Array:
        # [[M, -tau I], [-tau I, M^H]] [y; w] = [0; tau x] gives (M^H M - tau^2 I) y = tau^2 x.
        return shifted.solve(np.concatenate([np.zeros_like(x), tau * x]), check=check)[:n]

    def allowed(value: float) -> float:
        return 2 * tol * value * (value + 1)

    return largest_eigenpair(apply, start, _SHIFTED_STEPS, allowed, 1.0)
