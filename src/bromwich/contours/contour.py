"""A quadrature rule for the inverse Laplace transform."""

from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich._help import Quiet


@dataclass(frozen=True, eq=False, repr=False)
class Contour(metaclass=Quiet):
    """The rule ``x(t) = sum(weights * exp(nodes * t) * xhat(nodes))`` for t in a window.

    A contour does not depend on the size of the system. Get one from `design_contour`,
    `family_contour` or `Solution.contours`.

    Attributes
    ----------
    nodes, weights : (N,) complex ndarray
        The weights include the factor ``1 / (2 pi i)``.
    window : (float, float)
        The first and the last time that it serves.
    symmetric : bool
        If true, the nodes are the upper half of a contour for real data. The weights then count
        for both halves, and x(t) is the real part of the sum.
    shape : str
        The name of the curve.
    """

    nodes: Array
    weights: Array
    window: tuple[float, float]
    symmetric: bool
    shape: str

    def __post_init__(self) -> None:
        for name in ("nodes", "weights"):
            values = np.array(getattr(self, name), dtype=complex)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    def __repr__(self) -> str:
        first, last = self.window
        return f"Contour({self.shape}, nodes={len(self.nodes)}, window=({first:g}, {last:g}))"


def both_halves(contour: Contour) -> tuple[Array, Array]:
    """Nodes and weights that serve complex data too."""
    if not contour.symmetric:
        return contour.nodes, contour.weights
    nodes, weights = contour.nodes, contour.weights / 2
    return np.r_[nodes[::-1].conj(), nodes], np.r_[weights[::-1].conj(), weights]
