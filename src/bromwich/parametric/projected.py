"""A family's transforms in a small basis, and how far they are from solving the full equations.

With ``P = (shift E - A)^{-1}`` at the centre of the box, the transform ``V c`` at a node z makes
the residual ``P (b - (zE - A) V c)`` orthogonal to the basis V. P puts the residual in the units
of the state, and keeps a saddle point from turning singular. The residual's norm is read from a
random sketch of it, so no Gram matrix costs half the digits.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgetrf, zgetrf

from bromwich import _core
from bromwich._arguments import Array
from bromwich.linalg.arnoldi import row_norms
from bromwich.nodes.transforms import product
from bromwich.parametric._krylov import arnoldi
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import source_factors
from bromwich.parametric.family import pencil_factors


@dataclass(frozen=True)
class Projected:
    """``W^H P T V`` for each term T of E and of A, and ``W^H P b`` for each source's terms.

    The first rows of ``W^H`` are those of the sketch, and the rest are ``V^H``. If V is
    orthonormal in other units than the user's, ``c @ metric`` has the norm of the user's state.
    """

    terms: Array  # (terms, rows, order)
    sources: Array  # (terms, sources, rows)
    metric: Array | None = None  # (order, order), lower triangular

    @property
    def order(self) -> int:
        return self.terms.shape[2]

    def rotated(self, mixtures: Array) -> "Projected":
        """The projection on the basis ``mixtures @ V``, whose rows are orthonormal; no metric."""
        sketch = self.terms.shape[1] - self.order
        tests = block_diag(np.eye(sketch), mixtures.conj())
        return Projected(tests @ self.terms @ mixtures.T, self.sources @ tests.T)

    def truncated(self, order: int) -> "Projected":
        """The projection on the first vectors of the basis."""
        rows = self.terms.shape[1] - self.order + order
        parts = self.terms[:, :rows, :order], self.sources[..., :rows]
        terms, sources = map(np.ascontiguousarray, parts)
        metric = None if self.metric is None else self.metric[:order, :order]
        return Projected(terms, sources, metric)

    def at(self, factors: Factors, shift: complex) -> "Small":
        """The problem at one parameter, to be factorized at a real shift."""
        M = _combined(pencil_factors(factors, shift.real), self.terms)
        E = _combined(factors.E, self.terms[: len(factors.E)])
        return Small(shift.real, M, E, _combined(source_factors(factors), self.sources))


class Small:
    """``(M + (z - shift) E) c = b`` for every z, through one Krylov space for each source."""

    def __init__(self, shift: float, M: Array, E: Array, sources: Array) -> None:
        self._shift, order = shift, M.shape[1]
        self._M, self._E, self._sources = M[-order:], E[-order:], sources[:, -order:]
        self._sketches = np.concatenate([M[:-order], E[:-order]]).T
        self._source_sketches = sources[:, :-order]
        getrf = zgetrf if M.dtype.kind == "c" else dgetrf
        self._lu, self._pivots, failed = getrf(self._M.conj().T)
        self.is_solvable = not failed

    def transforms(self, nodes: Array, steps: int) -> tuple[Array, Array]:
        """The coordinates, (sources, nodes, order), and the norms of their residuals."""
        offsets = nodes - self._shift
        coordinates = np.array([self._solve(b, offsets, steps) for b in self._sources])
        residuals = [
            row_norms(self._residuals(rows, offsets) - source)
            for rows, source in zip(coordinates, self._source_sketches, strict=True)
        ]
        return coordinates, np.array(residuals)

    def eigenvalues(self) -> Array:
        """Those of the small pencil, where they are finite."""
        inverted = np.linalg.eigvals(np.linalg.solve(self._M, self._E)).astype(complex)
        return self._shift - 1 / inverted[np.abs(inverted) > 1e-150]

    def eigenvalue_errors(self, eigenvalues: Array) -> Array:
        """The relative residuals of some eigenvalues' vectors in the full equations."""
        offsets, order = (eigenvalues - self._shift) * (1 + 1e-12), len(self._M)
        vectors = self._solve(np.random.default_rng(0).standard_normal(order), offsets, order)
        scales = row_norms(self._residuals(vectors, 0 * offsets))
        return row_norms(self._residuals(vectors, offsets)) / scales

    def _solve(self, b: Array, offsets: Array, steps: int) -> Array:
        """The rows ``(M + offset E)^{-1} b``, as far as so many Krylov steps give them."""
        order, dtype = len(b), self._M.dtype
        capacity = min(steps, order)
        basis = np.empty((capacity + 1, order), dtype)
        columns = np.zeros((capacity, capacity + 1), dtype)
        basis[0] = b
        arrays = self._E.conj().view(float), basis.view(float), columns.view(float)
        taken, size = arnoldi(self._lu.T.view(float), self._pivots, *arrays)
        solutions = _core.shifted_solves(columns, taken, np.ones_like(offsets), offsets)
        return product(size * solutions, basis[:taken])

    def _residuals(self, coordinates: Array, offsets: Array) -> Array:
        both = product(coordinates, self._sketches)
        half = both.shape[1] // 2
        return both[:, :half] + offsets[:, None] * both[:, half:]


def _combined(factors: Array, terms: Array) -> Array:
    return (factors @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])
