"""The landscape of a `Pattern` or a `Toeplitz` structure: a ball in the Frobenius norm."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse, as_sparse
from bromwich.distance._kernels import project_on_pattern
from bromwich.distance.landscape import Landscape, Point
from bromwich.linalg.pencil import Combination, Factorization, Pencil
from bromwich.linalg.singular_lanczos import length, random_direction

_DIRECTIONS = 12


class Ball(Landscape):
    """dA lives on the pattern of `support`, and x holds its parts in an orthonormal basis.

    `basis` maps them to the entries; without it they are the entries themselves.
    """

    def __init__(
        self, pencil: Pencil, eps: float, support: Sparse, real: bool, basis: Sparse | None = None
    ) -> None:
        super().__init__(pencil, eps)
        self.real = real
        self._support, self._basis = support, basis
        self._type = float if real else complex
        self.size = (support.nnz if basis is None else basis.shape[1]) * (1 if real else 2)
        self._layout = pencil.layout

    @classmethod
    def on_diagonals(cls, pencil: Pencil, eps: float, offsets: list[int], real: bool) -> "Ball":
        """The matrices that are constant on each of these diagonals."""
        n, labels = pencil.n, np.arange(1.0, len(offsets) + 1)
        support = as_sparse("offsets", sp.diags_array(list(labels), offsets=offsets, shape=(n, n)))
        diagonal = support.data.astype(int) - 1
        weights = (n - np.abs(offsets)[diagonal]) ** -0.5
        basis = sp.csr_array((weights, diagonal, np.arange(support.nnz + 1)))
        return cls(pencil, eps, support, real, basis)

    def project(self, u: Array, v: Array) -> Array:
        """The coordinates of the orthogonal projection of ``u v^H`` on the structure."""
        entries = np.empty(self._support.nnz, self._type)
        project_on_pattern(self._support.indptr, self._support.indices, u, v, entries)
        return (entries if self._basis is None else entries @ self._basis).view(float)

    def _matrix(self, x: Array) -> Sparse:
        parts = np.ascontiguousarray(x).view(self._type)
        entries = parts if self._basis is None else self._basis @ parts
        support = self._support
        return sp.csc_array((entries, support.indices, support.indptr), shape=support.shape)

    def factorize(self, x: Array, z: complex) -> Factorization:
        terms = [self.pencil.E, self.pencil.A, self._matrix(x)]
        total = Combination(terms, self.pencil.requested_backend, self._layout)
        self._layout = total.layout
        return total.factorize_sum([z, -1, -1])

    def perturbation(self, x: Array) -> tuple[Sparse, Sparse]:
        return self._matrix(x).copy(), sp.csc_array(self._support.shape)

    def gradient(self, x: Array, z: complex, u: Array, v: Array) -> Array:
        return self.project(-u, v)

    def norm(self, x: Array) -> float:
        return length(x)

    def steepest(self, gradient: Array) -> Array:
        return -self.resize(gradient, 1.0)

    def resize(self, x: Array, delta: float) -> Array:
        return x / (length(x) or 1.0) * delta

    def directions(self, origin: Point) -> Iterator[Array]:
        """Projections of pairs that lean less and less towards the smallest singular vectors."""
        factors, n = self.factorize(origin.x, origin.z), self.pencil.n
        if origin.gradient.any():
            yield self.steepest(origin.gradient)
        for seed in range(2, 2 + min(_DIRECTIONS, 2 * self.size - 1)):
            u = v = random_direction(n, True, seed)
            for _ in range(-seed % 3):
                u = factors.solve(v, adjoint=True, check=False)
                u /= length(u)
                v = factors.solve(u, check=False)
                v /= length(v)
            x = self.project(u, v if u is not v else random_direction(n, True, 100 + seed))
            if x.any():
                yield self.resize(x, 1.0)

    def largest_within(self, slack: float, mass_weight: float) -> float:
        if self._basis is None:
            return slack
        # The 2-norm of a Toeplitz matrix is at most the sum of its distinct entries.
        return slack / min(1.0, length(self._basis.max(axis=0).toarray().ravel()))
