"""The Lanczos process for the largest eigenvalue of a Hermitian operator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dstev

from bromwich._arguments import EPS, Array
from bromwich.linalg.pencil import Breakdown

_RISK = 1e-9


@dataclass(frozen=True)
class Ritz:
    """The largest Ritz value, its residual norm and unit vector, and the smallest Ritz value."""

    value: float
    residual: float
    vector: Array
    lowest: float
    converged: bool


@lru_cache(maxsize=4)
def random_direction(n: int, is_complex: bool, seed: int = 0) -> Array:
    """A fixed, read-only unit vector with no preferred direction."""
    vector = np.random.default_rng([seed, n]).standard_normal(2 * n if is_complex else n)
    vector /= np.linalg.norm(vector)
    vector.flags.writeable = False
    return vector.view(complex) if is_complex else vector


def length(vector: Array) -> float:
    """The 2-norm, free of overflow and underflow. Raises `Breakdown` unless it is finite."""
    square = np.vdot(vector, vector).real
    if 1e-280 < square < 1e280:
        return float(square) ** 0.5
    largest = float(np.abs(vector).max())
    if not largest < 1e300:
        raise Breakdown("a solve overflowed")
    return largest * float(np.linalg.norm(vector / largest)) if largest > 1e-300 else largest


class _Lanczos:
    """``K Q = Q T + w e_k^T``, with Q kept orthonormal."""

    def __init__(self, apply: Callable[[Array], Array], start: Array, steps: int) -> None:
        self.apply = apply
        self.basis = np.empty((min(steps, len(start)), len(start)), start.dtype)
        self.rest, self.rest_norm = start, length(start)

    def __iter__(self) -> Iterator[tuple[Array, Array, bool]]:
        """Yields the eigenvalues and eigenvectors of T, and whether the space is invariant."""
        basis = self.basis
        diagonal, beside = np.zeros(len(basis)), np.zeros(len(basis))
        for k in range(len(basis)):
            np.multiply(self.rest, 1 / self.rest_norm, out=basis[k])
            w = self.apply(basis[k])
            length(w)
            diagonal[k] = np.vdot(basis[k], w).real
            w -= diagonal[k] * basis[k]
            if k:
                w -= beside[k - 1] * basis[k - 1]
            w -= (basis[: k + 1] @ w.conj()).conj() @ basis[: k + 1]
            self.rest = w
            self.rest_norm = beside[k] = length(w)
            values, vectors, _ = dstev(diagonal[: k + 1], beside[: max(k, 1)])
            scale = max(-values[0], values[-1])
            yield values, vectors, k + 1 == len(w) or self.rest_norm <= 4 * EPS * scale


def largest_eigenpair(
    apply: Callable[[Array], Array],
    start: Array,
    steps: int,
    allowed: Callable[[float], float],
    random_share: float = 0.0,
) -> Ritz:
    """Iterates until the residual is below ``allowed(value)``, or for at most `steps` steps.

    `random_share` is the norm of the random part of `start`. An eigenvalue that lies a distance g
    above the Ritz value has about ``random_share / sqrt(n)`` of the start, and so keeps the
    residual above g times the ratio of that to the Ritz vector's own part. The test is tightened
    by this ratio, so that a good guess cannot end the search before the eigenvalue shows.
    """
    process = _Lanczos(apply, start, steps)
    hidden = random_share / (process.rest_norm * len(start) ** 0.5) if random_share else 1.0
    for values, vectors, invariant in process:
        value, weights = float(values[-1]), vectors[:, -1]
        residual = float(process.rest_norm * abs(weights[-1]))
        converged = invariant or residual * max(1.0, abs(weights[0]) / hidden) <= allowed(value)
        if converged:
            break
    vector = weights @ process.basis[: len(weights)]
    if value:
        vector = value * vector + weights[-1] * process.rest  # one more product with K, for free
    return Ritz(value, residual, vector / length(vector), float(values[0]), converged)


def eigenvalue_bounds(
    apply: Callable[[Array], Array], n: int, is_complex: bool, steps: int
) -> Iterator[tuple[float, float]]:
    """Ever closer bounds on the largest eigenvalue. The upper one fails with probability 1e-9.

    An eigenvalue x whose vector has the part c of the start obeys
    ``|c| prod(x - ritz values) <= prod(subdiagonal of T)``, and c is very unlikely to be tiny.
    """
    process = _Lanczos(apply, random_direction(n, is_complex, 1), steps)
    log_limit = -np.log((_RISK**0.5 if is_complex else _RISK) / n**0.5)
    for values, _, invariant in process:
        top = float(values[-1])
        if invariant:
            yield top, top + process.rest_norm
            return
        log_limit += np.log(process.rest_norm)
        # Newton's method in log(x - top) comes down to the root from above, by convexity.
        log_gap, below = log_limit / len(values), top - values
        for _ in range(6):
            gap = np.exp(max(log_gap, -700))
            log_gap -= (np.log(gap + below).sum() - log_limit) / (gap / (gap + below)).sum()
        yield top, top + float(np.exp(log_gap))
