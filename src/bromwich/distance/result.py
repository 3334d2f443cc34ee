"""The result of a distance computation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bromwich._arguments import Array
from bromwich.distance.box import Box
from bromwich.distance.landscape import Landscape, Point
from bromwich.distance.newton import Crossing


@dataclass(frozen=True, eq=False)
class Distance:
    """The smallest perturbation found with ``sigma_min(z (E + dE) - (A + dA)) = eps``.

    Attributes
    ----------
    delta : float
        Its size, hence an upper bound on the distance. It is 0 if ``sigma_min <= eps`` holds
        without a perturbation, and ``inf`` if none was found.
    lower : float
        No smaller perturbation reaches eps.
    z : complex
    dA, dE : (n, n) sparse array
        Zero where nothing moves, and if `delta` is ``inf``. The dA of an unstructured stability
        radius is full: an array up to n = 2000, and a ``LinearOperator`` of rank one beyond.
    history : (k, 2) ndarray
        delta and the least ``sigma_min`` at each outer iterate, from the unperturbed system on.
    coefficients : ndarray or None
        For `Affine` and `Path`, the multiple of each term: those in A, then those in E.
    """

    delta: float
    lower: float
    z: complex
    dA: Any
    dE: Any
    history: Array
    coefficients: Array | None = None

    def __repr__(self) -> str:
        return f"Distance(delta={self.delta:.9g}, lower={self.lower:.9g}, z={self.z:.6g})"


def report(landscape: Landscape, origin: Point, found: Crossing | None, lower: float) -> Distance:
    """The result for a crossing, or for the lack of one."""
    point, delta = (found.point, found.delta) if found else (origin, np.inf)
    history = [(0.0, origin.sigma), *(row for row in (found.history if found else ()) if row[0])]
    dA, dE = landscape.perturbation(point.x)
    multiples = landscape.coefficients(point.x) if isinstance(landscape, Box) else None
    lower = float(min(lower, delta))
    return Distance(float(delta), lower, complex(point.z), dA, dE, np.array(history), multiples)
