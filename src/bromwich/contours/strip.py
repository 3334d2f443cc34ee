"""The conic, the step and the truncation that need the fewest nodes, found a priori.

With step h, the trapezoidal rule errs by the integral of ``|G| exp(-2 pi |Im w| / h)`` along the
two edges of a strip in which the integrand G is analytic. The inner edge follows the rim of the
pseudospectrum, and the outer one crosses the real axis where that gives the least.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.conics import SHAPES, Conic
from bromwich.contours.contour import Contour, both_halves

# How far the inner edge may keep from the rim, in units of 1 / t1 near the vertex.
_LIFTS = np.array([0.2, 0.6, 1.8, 5.0])
_OUTER = np.geomspace(0.5, 80, 24)
_GRID = 6
_ZOOMS = 4


@dataclass(frozen=True)
class Integrand:
    """What a contour has to integrate.

    `size` gives the largest ``|exp(z t) xhat(z)| / tolerance(t)`` over the window, and `noise` is
    the relative error of its values. Every singularity is left of the `rim` and below it, and
    counts with at least ``exp(digits)`` times its decay by t0, even if the data barely excite it.
    """

    size: Callable[[Array], Array]
    rim: Array
    poles: Array
    window: tuple[float, float]
    digits: float
    noise: float


@dataclass(frozen=True)
class Design:
    """The midpoint rule with `count` nodes on each half of a conic."""

    shape: str
    curve: Conic
    step: float
    count: int

    def upper_half(self) -> tuple[Array, Array]:
        """The nodes, and weights that count for both halves."""
        nodes, derivatives = self.curve((np.arange(self.count) + 0.5) * self.step)
        return nodes, derivatives * self.step / (1j * np.pi)

    def contour(self, window: tuple[float, float], symmetric: bool) -> Contour:
        half = Contour(*self.upper_half(), window, True, self.shape)
        return half if symmetric else Contour(*both_halves(half), window, False, self.shape)


class Strip:
    """The edges that a strip may have, with the logarithm of the error that each point brings."""

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand
        first, last = integrand.window
        rim, right = integrand.rim, integrand.rim.real.max()
        self._right, self._unit = right, 1 / last

        poles = integrand.poles.real + 1j * np.abs(integrand.poles.imag)
        anchors = np.r_[rim, poles[poles.real > rim.real.min()], right]
        gaps = right - anchors.real
        lifts = np.outer(np.maximum(1 / last, 0.1 * np.minimum(gaps, 10 / first)), _LIFTS)
        directions = np.r_[np.where(gaps[:-1] * last < 1, np.sqrt(1j), 1j), 1]
        self._inner = anchors[:, None] + lifts * directions[:, None]
        self._outer = right + _OUTER / last
        sizes = integrand.size(np.r_[self._inner.ravel(), self._outer])
        sizes = np.clip(np.nan_to_num(sizes, nan=np.inf), 1e-300, 1e300)
        inner, outer = np.split(np.log(sizes), [self._inner.size])

        # A point stands for a stretch of the edge, on both halves.
        stretches = np.maximum(np.clip(0.3 * gaps, 1 / last, 2.5 / first)[:, None], lifts)
        least = integrand.digits - gaps * first
        self._inner_digits = np.maximum(
            inner.reshape(lifts.shape) + np.log(stretches), least[:, None]
        )
        self._outer_digits = np.maximum(outer + np.log(np.sqrt(_OUTER) / last), 1)

        matters = self._inner_digits.min(axis=1) > 0
        self._held = anchors.real[matters].min(initial=right - 1 / first)
        self._end = self._held - 2 / first
        self._height = anchors.imag[matters].max(initial=0.0)
        self._inner = self._inner[matters]
        self._inner_digits = self._inner_digits[matters]

        # Rounding grows with the integrand at the vertex, which has one minimum along the axis.
        quiet = self._outer_digits + np.log(integrand.noise) < 0
        quiet |= self._outer_digits < self._outer_digits.min() + 1
        self._farthest = min(_OUTER[quiet].max(), 40.0)

    def best(self, shape: str) -> Design:
        """The design with the fewest nodes; of any shape for "auto"."""
        fits = [self._fit(name) for name in SHAPES if shape in (name, "auto")]
        return min(fits, key=lambda fit: fit[0])[1]

    def truncated(self, design: Design) -> Design:
        """The design cut off where the terms that are left sum to a fraction of the tolerance."""
        curve, step = design.curve, design.step
        first = self._integrand.window[0]
        reach = min(float(curve.reach(self._end - 12 / first)), curve.half_period)
        nodes, weights = Design(design.shape, curve, step, int(reach / step + 0.5)).upper_half()
        held = int(np.count_nonzero(nodes.real > self._held + 2 / first))
        terms = np.abs(weights[held:]) * self._integrand.size(nodes[held:])
        needed = np.count_nonzero(~(np.cumsum(terms[::-1]) < 0.5))
        return Design(design.shape, curve, step, max(held + int(needed), 2))

    def _steps(self, curves: Conic) -> Array:
        """The longest step that each of a column of curves allows; 0 if it cuts the rim."""
        inner = curves.depth(self._inner.ravel()) / self._inner_digits.ravel()
        inner = (
            inner.reshape(len(inner), *self._inner.shape).max(axis=2).min(axis=1, initial=np.inf)
        )
        outer = (-curves.depth(self._outer) / self._outer_digits).max(axis=1)
        return 2 * np.pi * np.minimum(inner, outer)

    def _fit(self, shape: str) -> tuple[float, Design]:
        """A search over the vertex, the height of the end and the flare, on shrinking grids."""
        kind = SHAPES[shape]
        length = self._right - self._end
        tallest = 3 * (self._height + length)
        if shape != "ellipse":  # these climb on, past a high singularity near the vertex
            tallest += 3 * self._height * length / self._unit
        lowest = max(self._height / 2, np.sqrt(length * self._unit))
        limits = np.log(
            [
                (self._farthest / 8, self._farthest),
                (lowest, tallest),
                (1 - kind.shares[1], 1 - kind.shares[0]),
            ]
        )
        box = limits
        for _ in range(_ZOOMS):
            axes = [np.unique(np.linspace(low, high, _GRID)) for low, high in box]
            grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
            clearance, height, rest = np.exp(grid).T[:, :, None]
            curves = kind.through(
                self._right + clearance * self._unit, self._end + 1j * height, 1 - rest
            )
            steps = self._steps(curves)
            rates = np.nan_to_num(steps / curves.reach(self._end)[:, 0], nan=-np.inf)
            best = int(np.argmax(rates))
            spans = 1.2 * np.diff(box) / (_GRID - 1)
            box = np.clip(grid[best, :, None] + spans * [-1, 1], limits[:, :1], limits[:, 1:])
        count = 1 / max(rates[best], 1e-18)
        curve = kind(curves.vertex[best, 0], curves.latus[best, 0], curves.flare[best, 0])
        return count, Design(shape, curve, float(steps[best]), int(count) + 1)
