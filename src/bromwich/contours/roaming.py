"""Roaming: the rim of a weighted pseudospectrum, which bounds a contour's strip from inside.

The level set is ``sigma_min(z) = LEVEL exp(t0 (Re z - right))``, where `right` is the real part of
the rightmost singularity. Here sigma_min belongs to ``(shift E - A)^{-1} (zE - A)`` on a Krylov
space, so it is 1 at the shift whatever the scale of the pencil, and costs nothing of order n.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.spectrum.search import staircase

LEVEL = 1e-3
_NEWTON_STEPS = 12
_DEEPEST = 25.0  # further left, in units of 1 / t0, the level is lost in rounding


@dataclass(frozen=True)
class ProjectedPencil:
    """``I + (z - shift) H``, where the Hessenberg matrix H has one more row than columns."""

    hessenberg: Array
    shift: complex

    def _at(self, z: Array) -> Array:
        return np.eye(*self.hessenberg.shape) + (z - self.shift)[:, None, None] * self.hessenberg

    def sigma_min(self, z: Array) -> Array:
        return np.linalg.svd(self._at(z), compute_uv=False)[:, -1]

    def sigma_min_and_slope(self, z: Array) -> tuple[Array, Array]:
        """With the derivative along ``Im z``, which is ``Re(i u* H v)``."""
        left, values, right = np.linalg.svd(self._at(z), full_matrices=False)
        products = (left[:, :, -1].conj() @ self.hessenberg) * right[:, -1].conj()
        return values[:, -1], -products.sum(axis=1).imag


def stations(singularities: Array, window: tuple[float, float], depth: float) -> Array:
    """Points from right to left that cover the singularities, as far as ``depth / t0`` left."""
    first, last = window
    corners = staircase(singularities.real + 1j * np.abs(singularities.imag))
    right, far = corners[0].real, depth / first
    # Even steps where exp(z t) matters at t1, growing to even steps for t0.
    gaps = [0.0]
    while gaps[-1] < far:
        gaps.append(gaps[-1] + min(max(1.5 / last, 0.3 * gaps[-1]), 2.5 / first))
    x = right - np.array(gaps)
    heights = corners.imag[np.searchsorted(-corners.real, -x, side="right") - 1]
    points = np.unique(np.r_[corners[corners.real > right - far], x + 1j * heights])
    return points[::-1]


def roam(
    points: Array, pencils: Sequence[ProjectedPencil], window: tuple[float, float], is_real: bool
) -> Array:
    """The points, each raised until it has left the weighted pseudospectrum of every pencil."""
    first, last = window
    x, heights = points.real, points.imag.copy()
    exponents = (x - x.max()) * first
    levels = np.where(exponents > -_DEEPEST, LEVEL * np.exp(exponents), 0)
    for pencil in pencils:
        for side in (1,) if is_real else (1, -1):
            heights = _raised(pencil, x, heights, levels, side, 0.25 / last)
    return x + 1j * heights


def _raised(
    pencil: ProjectedPencil, x: Array, heights: Array, levels: Array, side: int, gap: float
) -> Array:
    """Newton's method on ``log sigma_min``, from `gap` above each point."""
    heights = heights.copy()
    low = np.flatnonzero(levels)
    low = low[pencil.sigma_min(x[low] + 1j * side * (heights[low] + gap)) < levels[low]]
    for _ in range(_NEWTON_STEPS):
        if not len(low):
            break
        y = heights[low] + gap
        sigma, slope = pencil.sigma_min_and_slope(x[low] + 1j * side * y)
        # Where it falls with height, sigma_min is small on account of a DAE's infinite eigenvalues.
        rising = (sigma < 0.8 * levels[low]) & (side * slope > 0) & (sigma > 0)
        low, y, sigma, slope = low[rising], y[rising], sigma[rising], side * slope[rising]
        steps = np.log(levels[low] / sigma) * sigma / slope
        heights[low] += np.minimum(steps, y + np.abs(x[low] - pencil.shift.real))
    return heights
