"""Conformal maps that take the real w axis to an ellipse, a parabola or a hyperbola.

Each is given by its `vertex` on the real axis and by ``y**2 = 2 latus s + flare s**2``, where
``s = vertex - x``. Lines of constant ``Im w`` go to the confocal curves, so the depth of a point,
its ``Im w``, says which of them passes through it. Parameters may be arrays of many curves.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bromwich._arguments import Array


@dataclass(frozen=True)
class Conic(ABC):
    """A curve that is symmetric about the real axis and opens to the left."""

    vertex: Array
    latus: Array
    flare: Array

    # The range of the bend, which is ``flare s / (2 latus)`` at the end of a contour.
    bends: ClassVar[tuple[float, float]]
    half_period: ClassVar[float] = np.inf

    @classmethod
    def through(cls, vertex: Array, end: Array, bend: Array) -> "Conic":
        """The curve from the vertex to the point `end`."""
        s, y = vertex - end.real, end.imag
        latus = y * y / (2 * s * (1 + bend))
        return cls(vertex, latus, 2 * latus * bend / s)

    @property
    def _semi_axes(self) -> tuple[Array, Array]:
        flare = np.abs(self.flare)
        return self.latus / flare, self.latus / np.sqrt(flare)

    @abstractmethod
    def __call__(self, w: Array) -> tuple[Array, Array]:
        """``z(w)`` and its derivative."""

    @abstractmethod
    def depth(self, z: Array) -> Array:
        """``Im w`` of a point; positive inside the curve."""

    @abstractmethod
    def reach(self, x: float) -> Array:
        """The positive w at which the curve has this real part."""


class Ellipse(Conic):
    """``z = vertex + a (cos w - 1) + i b sin w``"""

    bends = (-0.9, -0.05)
    half_period = np.pi

    def __call__(self, w: Array) -> tuple[Array, Array]:
        a, b = self._semi_axes
        cos, sin = np.cos(w), np.sin(w)
        return self.vertex + a * (cos - 1) + 1j * b * sin, 1j * b * cos - a * sin

    def depth(self, z: Array) -> Array:
        a, b = self._semi_axes
        x2, y2, focal = (z.real - self.vertex + a) ** 2, z.imag**2, a * a - b * b
        # The confocal ellipse through z has the squared semi-axes (total +- focal) / 2.
        total = x2 + y2 + np.sqrt((x2 - y2 - focal) ** 2 + 4 * x2 * y2)
        axes = np.sqrt(np.abs(total + focal)) + np.sqrt(np.abs(total - focal))
        return np.log(np.sqrt(2) * (a + b) / axes)

    def reach(self, x: float) -> Array:
        return np.arccos(np.maximum(1 - (self.vertex - x) / self._semi_axes[0], -1))


class Parabola(Conic):
    """``z = vertex - w**2 + 2 i b w``"""

    bends = (0.0, 0.0)

    def __call__(self, w: Array) -> tuple[Array, Array]:
        b = np.sqrt(self.latus / 2)
        return self.vertex - w * w + 2j * b * w, 2j * b - 2 * w

    def depth(self, z: Array) -> Array:
        # z - focus = (b + i w)**2
        x = z.real - self.vertex + self.latus / 2
        return np.sqrt(self.latus / 2) - np.sqrt((np.sqrt(x * x + z.imag**2) + x) / 2)

    def reach(self, x: float) -> Array:
        return np.sqrt(self.vertex - x)


class Hyperbola(Conic):
    """``z = vertex + a (1 - cosh w) + i b sinh w``"""

    bends = (0.05, 3000.0)

    def __call__(self, w: Array) -> tuple[Array, Array]:
        a, b = self._semi_axes
        cosh, sinh = np.cosh(w), np.sinh(w)
        return self.vertex + a * (1 - cosh) + 1j * b * sinh, 1j * b * cosh - a * sinh

    def depth(self, z: Array) -> Array:
        a, b = self._semi_axes
        x, y2, focal = self.vertex + a - z.real, z.imag**2, np.hypot(a, b)
        sine = 2 * x / (np.sqrt((x + focal) ** 2 + y2) + np.sqrt((x - focal) ** 2 + y2))
        # The strip ends at the vertical line: beyond it, exp(z t) grows along the curves.
        return np.arcsin(np.clip(sine, 0, 1)) - np.arctan2(a, b)

    def reach(self, x: float) -> Array:
        return np.arccosh(1 + (self.vertex - x) / self._semi_axes[0])


SHAPES: dict[str, type[Conic]] = {"ellipse": Ellipse, "parabola": Parabola, "hyperbola": Hyperbola}
