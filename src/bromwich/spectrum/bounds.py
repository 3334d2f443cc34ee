"""A convex region that is known to hold every finite eigenvalue."""

import numpy as np

from bromwich._arguments import Array


class Bounds:
    """``|Im z| <= height``, ``|z| <= radius``, and ``Re z + s |Im z| <= a`` for each (s, a)."""

    def __init__(
        self, half_planes: list[tuple[float, float]], height: float = np.inf, radius: float = np.inf
    ) -> None:
        self.half_planes, self.height, self.radius = half_planes, height, radius

    @property
    def is_real(self) -> bool:
        return self.height == 0

    @property
    def abscissa(self) -> float:
        """The best bound on ``Re z`` so far."""
        return min((offset for _, offset in self.half_planes), default=np.inf)

    def height_at(self, x: Array) -> Array:
        """The best bound so far on ``|Im z|`` where ``Re z = x``; negative where none can be."""
        slopes, offsets = np.array([p for p in self.half_planes if p[0] > 0]).reshape(-1, 2).T
        heights = ((offsets - x[..., None]) / slopes).min(axis=-1, initial=self.height)
        return np.where(x > self.abscissa, -1.0, heights)

    def distance(self, z: Array) -> Array:
        """A lower bound on each point's distance from the region; not positive inside it."""
        slopes, offsets = np.array(self.half_planes).T
        x, y = z.real[:, None], np.abs(z.imag)
        beyond = (x + slopes * y[:, None] - offsets) / np.hypot(1, slopes)
        return np.maximum(beyond.max(axis=1), y - self.height)

    def prove(self, slope: float, offset: float) -> bool:
        """Whether ``Re z + slope |Im z| <= offset`` can be shown."""
        return any(s >= slope and a <= offset for s, a in self.half_planes)
