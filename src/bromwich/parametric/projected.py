"""A family's transforms in a small basis, and how far they are from solving the full equations.

With ``P = (shift E - A)^{-1}`` at the centre of the box, the transform ``V c`` at a node z makes
the residual ``P (b - (zE - A) V c)`` orthogonal to the basis V. P puts the residual in the units
of the state, and keeps a saddle point from turning singular. The residual's norm is read from a
random sketch of it, so no Gram matrix costs half the digits.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, get_lapack_funcs

from bromwich import _core
from bromwich._arguments import Array
from bromwich.linalg.arnoldi import row_norms
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import source_factors
from bromwich.parametric.family import pencil_factors


@dataclass(frozen=True)
class Projected:
    """``W^H P T V`` for each term T of E and of A, and ``W^H P b`` for each source's terms.

    The first rows of ``W^H`` are those of the sketch, and the rest are ``V^H``.
    """

    shift: float
    terms: Array  # (terms, rows, order)
    sources: Array  # (terms, sources, rows)

    @property
    def order(self) -> int:
        return self.terms.shape[2]

    def rotated(self, mixtures: Array) -> "Projected":
        """The projection on the basis ``mixtures @ V``, whose rows are orthonormal."""
        sketch = self.terms.shape[1] - self.order
        tests = block_diag(np.eye(sketch), mixtures.conj())
        return Projected(self.shift, tests @ self.terms @ mixtures.T, self.sources @ tests.T)

    def truncated(self, order: int) -> "Projected":
        """The projection on the first vectors of the basis."""
        rows = self.terms.shape[1] - self.order + order
        parts = self.terms[:, :rows, :order], self.sources[..., :rows]
        return Projected(self.shift, *map(np.ascontiguousarray, parts))

    def at(self, factors: Factors) -> "Small":
        """The problem at one parameter."""
        M = _combined(pencil_factors(factors, self.shift), self.terms)
        E = _combined(factors.E, self.terms[: len(factors.E)])
        return Small(self.shift, M, E, _combined(source_factors(factors), self.sources))


class Small:
    """``(M + (z - shift) E) c = b`` for every z, through one Hessenberg form for each source."""

    def __init__(self, shift: float, M: Array, E: Array, sources: Array) -> None:
        self._shift, order = shift, M.shape[1]
        self._sketches = np.concatenate([M[:-order], E[:-order]]).T
        self._source_sketches = sources[:, :-order]
        right = np.concatenate([sources[:, -order:].T, E[-order:]], axis=1)
        (gesv,) = get_lapack_funcs(["gesv"], (M,))
        *_, solved, failed = gesv(M[-order:], right)
        self.is_solvable = not failed and bool(np.isfinite(solved).all())
        self._starts, self._K = solved[:, : len(sources)].T, solved[:, len(sources) :]

    def transforms(self, nodes: Array) -> tuple[Array, Array]:
        """The coordinates, (sources, nodes, order), and the norms of their residuals."""
        offsets = nodes - self._shift
        coordinates = np.array([_shifted_solves(self._K, start, offsets) for start in self._starts])
        residuals = [
            row_norms(self._residuals(rows, offsets) - source)
            for rows, source in zip(coordinates, self._source_sketches, strict=True)
        ]
        return coordinates, np.array(residuals)

    def eigenvalues(self) -> Array:
        """Those of the small pencil, where they are finite."""
        inverted = np.linalg.eigvals(self._K).astype(complex)
        return self._shift - 1 / inverted[np.abs(inverted) > 1e-150]

    def eigenvalue_errors(self, eigenvalues: Array) -> Array:
        """The relative residuals of some eigenvalues' vectors in the full equations."""
        offsets = (eigenvalues - self._shift) * (1 + 1e-12)
        start = np.random.default_rng(0).standard_normal(len(self._K))
        vectors = _shifted_solves(self._K, start, offsets)
        scales = row_norms(self._residuals(vectors, 0 * offsets))
        return row_norms(self._residuals(vectors, offsets)) / scales

    def _residuals(self, coordinates: Array, offsets: Array) -> Array:
        both = product(coordinates, self._sketches)
        half = both.shape[1] // 2
        return both[:, :half] + offsets[:, None] * both[:, half:]


def product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix`` for complex rows, without making a real matrix complex."""
    if matrix.dtype.kind == "c":
        return rows @ matrix
    return (matrix.T @ np.ascontiguousarray(rows.T).view(float)).view(complex).T


def _combined(factors: Array, terms: Array) -> Array:
    return (factors @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])


def _shifted_solves(K: Array, start: Array, offsets: Array) -> Array:
    """The rows ``(I + offset K)^{-1} start``."""
    order = len(K)
    # The Hessenberg form of [[0, 0], [start, K]] turns the start into a multiple of e_1.
    bordered = np.zeros((order + 1, order + 1), K.dtype, order="F")
    bordered[1:, 0], bordered[1:, 1:] = start, K
    gehrd, orghr = get_lapack_funcs(["gehrd", "orghr"], (bordered,))
    work = 64 * order + 4200
    packed, scalars, _ = gehrd(bordered, lwork=work, overwrite_a=True)
    Q = orghr(packed, scalars, lwork=work)[0][1:, 1:]
    columns = np.zeros((order, order + 1), K.dtype)
    columns[:, :order] = packed[1:, 1:].T
    solutions = _core.shifted_solves(columns, order, np.ones_like(offsets), offsets)
    return product(packed[1, 0] * solutions, Q.T)
