"""The Lanczos process for the largest eigenvalue of a Hermitian operator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dstev

from bromwich._arguments import EPS, Array
from bromwich.linalg.pencil import Breakdown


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
    n = len(start)
    steps = min(steps, n)
    size = length(start)
    hidden = random_share / (size * n**0.5) if random_share else 1.0
    basis = np.empty((steps, n), start.dtype)
    diagonal, beside = np.zeros(steps), np.zeros(steps)
    basis[0] = start / size
    for k in range(steps):
        known = basis[: k + 1]
        w = apply(basis[k])
        length(w)
        diagonal[k] = np.vdot(basis[k], w).real
        w -= diagonal[k] * basis[k]
        if k:
            w -= beside[k - 1] * basis[k - 1]
        w -= (known @ w.conj()).conj() @ known
        beside[k] = length(w)
        values, vectors, _ = dstev(diagonal[: k + 1], beside[: max(k, 1)])
        value, weights = float(values[-1]), vectors[:, -1]
        residual = float(beside[k] * abs(weights[-1]))
        converged = (
            residual * max(1.0, abs(weights[0]) / hidden) <= allowed(value)
            or beside[k] <= 4 * EPS * abs(value)
            or k + 1 == n
        )
        if converged or k + 1 == steps:
            break
        np.multiply(w, 1 / beside[k], out=basis[k + 1])
    # K y = value y + weights[-1] w: one more application of the operator, for free.
    vector = value * (weights @ known) + weights[-1] * w if value else basis[0]
    return Ritz(value, residual, vector / length(vector), float(values[0]), converged)
