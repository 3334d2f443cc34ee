"""Conjugate gradients, for real symmetric matrices that would be dear to factorize.

The method also shows definiteness. While every curvature is positive, so are the Ritz values, and
the residual polynomial is at least 1 at each eigenvalue that is not positive. The residual then
keeps the whole of its start's overlap with such an eigenvector, which for a start of standard
normal entries is below d with a probability below d.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from bromwich._arguments import Array, Sparse
from bromwich.parallel import checkpoint

# An indefinite matrix passes for definite with at most this probability.
CHANCE = 1e-10
_TRIAL_STEPS = 15  # after which slow progress is taken for none; tunes speed

Preconditioner = Callable[[Array], Array]


class Iterate(NamedTuple):
    """The arrays are overwritten by the next step. The error is about ``|correction| / least``."""

    x: Array
    residual: Array
    correction: Array
    least: float


def iterates(matrix: Sparse, precondition: Preconditioner, b: Array) -> Iterator[Iterate]:
    """One for each step, for as long as the matrix and the preconditioner look definite."""
    x, residual = np.zeros(len(b)), b.copy()
    direction = precondition(residual)
    overlap, ratio, step = residual @ direction, 0.0, 1.0
    diagonal: list[float] = []
    beside: list[float] = []
    while True:
        checkpoint()
        image = matrix @ direction
        if not min(curvature := direction @ image, overlap) > 0:
            return
        # The Lanczos matrix of the preconditioned operator
        beside.append(np.sqrt(ratio) / step)
        diagonal.append(curvature / overlap + ratio / step)
        step = overlap / curvature
        x, residual = daxpy(direction, x, a=step), daxpy(image, residual, a=-step)
        correction = precondition(residual)
        least = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))[0]
        yield Iterate(x, residual, correction, float(least))
        previous, overlap = overlap, residual @ correction
        ratio = overlap / previous
        direction = daxpy(direction, correction.copy(), a=ratio)


def shows_definite(matrix: Sparse, precondition: Preconditioner, most_steps: int) -> bool:
    """Whether so many steps show it. The preconditioner must be definite."""
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    first = np.linalg.norm(start)
    for steps, iterate in enumerate(iterates(matrix, precondition, start), 1):
        left = np.linalg.norm(iterate.residual)
        if left <= CHANCE:
            return True
        if steps >= _TRIAL_STEPS and left > first * (CHANCE / first) ** (steps / most_steps):
            break
    return False


def solution(
    matrix: Sparse, precondition: Preconditioner, b: Array, accuracy: float, most_steps: int
) -> Array:
    """To that relative accuracy, or else NaN."""
    scale = np.abs(b).max()
    if not scale:
        return np.zeros(len(b))
    for _, (x, _, correction, least) in zip(
        range(most_steps), iterates(matrix, precondition, b / scale), strict=False
    ):
        if np.linalg.norm(correction) <= accuracy * least * np.linalg.norm(x):
            return scale * x
    return np.full(len(b), np.nan)
