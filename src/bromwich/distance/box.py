"""Landscapes with a few fixed terms: the box of an `Affine`, and the curve of a `Path`."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse, as_number, as_sparse
from bromwich.distance.landscape import Landscape, Point, bilinear
from bromwich.distance.structures import Path
from bromwich.linalg.pencil import Combination, Factorization, Pencil
from bromwich.linalg.singular import norm_bound
from bromwich.linalg.singular_lanczos import length

_PATH_SAMPLES = 2048


class Box(Landscape):
    """``dA = sum(x[j] * scales[j] * A[j])``, then likewise dE, sized by ``max(abs(x))``.

    By default the scales give each term the Frobenius norm 1.
    """

    def __init__(
        self,
        pencil: Pencil,
        eps: float,
        A: Sequence[Sparse],
        E: Sequence[Sparse],
        scales: Array | None = None,
    ) -> None:
        super().__init__(pencil, eps)
        self.terms = [*A, *E]
        self.size = len(self.terms)
        self.in_mass = np.arange(self.size) >= len(A)
        self.scales = (
            1 / np.array([length(t.data) for t in self.terms]) if scales is None else scales
        )
        self._sum = Combination(
            [pencil.E, pencil.A, *self.terms], pencil.requested_backend, pencil.layout
        )

    @cached_property
    def term_norms(self) -> Array:
        """Upper bounds on the 2-norms of the terms."""
        return np.array([norm_bound(term) for term in self.terms])

    def coefficients(self, x: Array) -> Array:
        """The multiple of each term."""
        return x * self.scales

    def coefficient_range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the greatest multiples in a cell of coordinates."""
        return self.coefficients(low), self.coefficients(high)

    def signs(self, z: complex) -> Array:
        """The factor with which each term enters ``zE - A``."""
        return np.where(self.in_mass, z, -1)

    def factorize(self, x: Array, z: complex) -> Factorization:
        return self._sum.factorize_sum([z, -1, *(self.signs(z) * self.coefficients(x))])

    def perturbation(self, x: Array) -> tuple[Sparse, Sparse]:
        sums = [sp.csc_array(self.pencil.A.shape), sp.csc_array(self.pencil.A.shape)]
        for multiple, term, side in zip(
            self.coefficients(x), self.terms, self.in_mass, strict=True
        ):
            sums[int(side)] = sums[int(side)] + multiple * term
        return sums[0], sums[1]

    def mass(self, x: Array) -> Sparse:
        if not self.in_mass.any():
            return self.pencil.E
        return as_sparse("E", self.pencil.E + self.perturbation(x)[1])

    def term_gradient(self, z: complex, u: Array, v: Array) -> Array:
        """The gradient of sigma in the multiples of the terms."""
        return (self.signs(z) * [bilinear(u, term, v) for term in self.terms]).real

    def gradient(self, x: Array, z: complex, u: Array, v: Array) -> Array:
        return self.term_gradient(z, u, v) * self.scales

    def norm(self, x: Array) -> float:
        return float(abs(x).max())

    def steepest(self, gradient: Array) -> Array:
        return -np.sign(gradient)

    def resize(self, x: Array, delta: float) -> Array:
        on_face = abs(x) >= (1 - 1e-9) * self.norm(x)
        return np.where(on_face, delta * np.sign(x), np.clip(x, -delta, delta))

    def directions(self, origin: Point) -> Iterator[Array]:
        downhill = np.where(origin.gradient > 0, -1.0, 1.0)
        yield downhill
        if self.size == 1:
            return
        yield from np.eye(self.size)
        rng = np.random.default_rng(0)
        if self.size <= 5:
            flips = itertools.product((1, -1), repeat=self.size - 1)
            yield from (downhill * (1, *flip) for flip in itertools.islice(flips, 1, None))
        for _ in range(4 * self.size):
            x = np.clip(rng.uniform(-2, 2, self.size), -1, 1)
            yield x / self.norm(x)

    def _weighted_norms(self, mass_weight: float) -> Array:
        return np.where(self.in_mass, mass_weight, 1.0) * self.term_norms

    def largest_within(self, slack: float, mass_weight: float) -> float:
        gain = float(self._weighted_norms(mass_weight) @ self.scales)
        return slack / gain if gain else np.inf

    def horizon(self, z: complex) -> float:
        return super().horizon(z) / (min(abs(z), 1.0) if z and self.in_mass.any() else 1.0)


class Curve(Box):
    """The one coordinate is a `Path`'s delta, and the multiples are functions of it."""

    lowest = 0.0

    def __init__(self, pencil: Pencil, eps: float, path: Path) -> None:
        super().__init__(pencil, eps, path._A, path._E)
        self.size = 1
        self._functions, self._end = path._functions, path._end
        self._start = self._values(0.0)
        self.samples = self._end * np.union1d(
            np.linspace(0, 1, _PATH_SAMPLES + 1), np.geomspace(1e-9, 1, _PATH_SAMPLES // 4)
        )
        self.sampled = np.array([self._values(delta) for delta in self.samples]) - self._start

    def _values(self, delta: float) -> Array:
        delta = min(max(float(delta), 0.0), self._end)
        return np.array(
            [as_number(f"{name}'s function at {delta:g}", f(delta)) for name, f in self._functions]
        )

    def coefficients(self, x: Array) -> Array:
        return self._values(x[0]) - self._start

    def coefficient_range(self, low: Array, high: Array) -> tuple[Array, Array]:
        inside = self.sampled[(low[0] < self.samples) & (self.samples < high[0])]
        values = np.vstack([inside, *map(self.coefficients, np.linspace(low, high, 9))])
        return values.min(axis=0), values.max(axis=0)

    def gradient(self, x: Array, z: complex, u: Array, v: Array) -> Array:
        step = 1e-6 * max(x[0], 1e-4 * min(self._end, 1.0))
        before, after = max(x[0] - step, 0.0), min(x[0] + step, self._end)
        rates = (self._values(after) - self._values(before)) / (after - before)
        return np.array([self.term_gradient(z, u, v) @ rates])

    def directions(self, origin: Point) -> Iterator[Array]:
        yield np.ones(1)

    def largest_within(self, slack: float, mass_weight: float) -> float:
        norms = self._weighted_norms(mass_weight)
        if not np.isfinite(norms).all():
            return 0.0
        within = np.logical_and.accumulate(abs(self.sampled) @ norms <= slack)
        return float(self.samples[within].max(initial=0.0))

    def horizon(self, z: complex) -> float:
        return self._end
