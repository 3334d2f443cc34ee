"""``sigma_min(z (E + dE) - (A + dA))`` as a function of the real coordinates x of (dA, dE)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import EPS, Array, Sparse
from bromwich.distance._kernels import project_on_term
from bromwich.linalg.pencil import Breakdown, Factorization, Pencil
from bromwich.linalg.singular import rough_triplet, smallest_triplet
from bromwich.linalg.singular_lanczos import length, random_direction

# A perturbation this many times larger than the matrix leaves it only half of its digits.
_HORIZON = 1e8
FULL_ACCURACY = 1e-10
# From this tolerance on, a few steps must do: far from the level, a cluster is not worth resolving.
ROUGH = 1e-6


@dataclass(frozen=True)
class Point:
    """The smallest singular triplet at (x, z), with the gradient of sigma in x."""

    x: Array
    z: complex
    sigma: float
    u: Array
    v: Array
    gradient: Array
    noise: float  # what rounding the entries of the matrix does to sigma
    # The derivative of sigma in Im z, and a bound on it; both are zero unless z may slide.
    drift: float = 0.0
    drift_bound: float = 0.0


class Landscape(ABC):
    """A system, a structure and a level eps. A subclass gives the structure's geometry."""

    size: int  # the number of coordinates
    lowest = -1.0  # each coordinate lies in [lowest * delta, delta]

    def __init__(self, pencil: Pencil, eps: float) -> None:
        self.pencil = pencil
        self.eps = eps
        self.top_frequency = 0.0  # if positive, z slides on the imaginary axis up to here
        self.evaluations = 0
        self._latest: tuple[Array, complex, Factorization] | None = None

    @abstractmethod
    def factorize(self, x: Array, z: complex) -> Factorization:
        """The LU of the perturbed ``zE - A``."""

    @abstractmethod
    def perturbation(self, x: Array) -> tuple[Sparse, Sparse]:
        """dA and dE."""

    @abstractmethod
    def gradient(self, x: Array, z: complex, u: Array, v: Array) -> Array:
        """The gradient in x of ``Re(u^H (z dE - dA) v)``."""

    @abstractmethod
    def norm(self, x: Array) -> float:
        """The size delta of a perturbation."""

    @abstractmethod
    def steepest(self, gradient: Array) -> Array:
        """The x of size 1 on which a linear function with this gradient is least."""

    @abstractmethod
    def resize(self, x: Array, delta: float) -> Array:
        """A natural neighbour of x that has the size delta."""

    @abstractmethod
    def directions(self, origin: Point) -> Iterator[Array]:
        """Coordinates of size 1 that are worth a search, the likeliest first."""

    @abstractmethod
    def largest_within(self, slack: float, mass_weight: float) -> float:
        """A delta up to which ``|dA|_2 + mass_weight |dE|_2 <= slack``."""

    def horizon(self, z: complex) -> float:
        """The size at which the search gives up."""
        A, E = (length(np.append(term.data, 0.0)) for term in (self.pencil.A, self.pencil.E))
        return _HORIZON * (A + abs(z) * E)

    def mass(self, x: Array) -> Sparse:
        """``E + dE``."""
        return self.pencil.E

    def origin(self, z: complex) -> Point:
        """The point without a perturbation."""
        return self.evaluate(np.zeros(self.size), z)

    def evaluate(
        self, x: Array, z: complex, near: Point | None = None, tol: float = FULL_ACCURACY
    ) -> Point:
        """The point at (x, z). With `near`, whose vector it follows, sigma is an upper bound."""
        return self.evaluate_with_factors(x, z, near, tol)[0]

    def evaluate_with_factors(
        self, x: Array, z: complex, near: Point | None = None, tol: float = FULL_ACCURACY
    ) -> tuple[Point, Factorization | None]:
        """The point, and its LU unless that broke down."""
        self.evaluations += 1
        try:
            factors = self._factors_at(x, z)
            start = near.v if near else None
            if tol >= ROUGH:
                triplet = rough_triplet(factors, start, tol)
            else:
                triplet = smallest_triplet(factors, start=start, tol=tol, trust_start=True)
        except Breakdown:
            vector = near.v if near else random_direction(self.pencil.n, True)
            return Point(x, z, 0.0, vector, vector, np.zeros(self.size), 0.0), None
        u, v = (np.ascontiguousarray(vector, complex) for vector in (triplet.u, triplet.v))
        sizes = factors.source.native.magnitude_product(factors.coefficients, abs(v), False)
        noise = 2 * EPS * float(abs(u) @ sizes)
        drift = bound = 0.0
        if self.top_frequency:
            E = self.mass(x)
            drift = -bilinear(u, E, v).imag
            bound = length(E @ v) ** 0.5 * length(E.T @ u.conj()) ** 0.5
        gradient = self.gradient(x, z, u, v)
        return Point(x, z, triplet.sigma, u, v, gradient, noise, drift, bound), factors

    def _factors_at(self, x: Array, z: complex) -> Factorization:
        if self._latest is None or self._latest[0] is not x or self._latest[1] != z:
            self._latest = None  # frees the old factors first
            self._latest = x, z, self.factorize(x, z)
        return self._latest[2]

    def step(self, x: Array, z: complex, near: Point) -> Point:
        """A trial point, no more accurate than its distance from the level needs."""
        distance = abs(near.sigma - self.eps) / near.sigma if near.sigma else 1.0
        return self.evaluate(x, z, near, min(max(1e-5 * distance, FULL_ACCURACY), 1e-5))

    def downhill(self, point: Point) -> Array:
        """The admissible x of size 1 on which the linear model of sigma is least."""
        return np.maximum(self.steepest(point.gradient), self.lowest)

    def slope(self, point: Point) -> float:
        """The fastest rate at which sigma falls, for a change of size 1."""
        return -float(point.gradient @ self.steepest(point.gradient))

    def resolution(self, point: Point) -> float:
        """The change in sigma that rounding, or the twelfth digit of delta, accounts for."""
        return max(point.noise, 1e-12 * self.norm(point.x) * self.slope(point))

    def is_across(self, point: Point) -> bool:
        """Whether sigma is at most eps, or cannot be told from zero."""
        return point.sigma <= max(self.eps, self.resolution(point))


def bilinear(u: Array, term: Sparse, v: Array) -> complex:
    """``u^H term v``."""
    return project_on_term(term.indptr, term.indices, term.data, u, v)
