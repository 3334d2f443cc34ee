"""A family's transforms in a small basis, and how far they are from solving the full equations.

With ``P = (shift E - A)^{-1}`` at the centre of the box, the transform ``V c`` at a node z makes
the residual ``P (b - (zE - A) V c)`` orthogonal to the basis V. P puts the residual in the units
of the state, and keeps a saddle point from turning singular. The residual's norm is read from a
random sketch of it, so no Gram matrix costs half the digits.

A passive family with a definite E needs no P in the projection. Galerkin's, without it, keeps every
small pencil passive, and its error in an output is a product of two errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bromwich import _core
from bromwich._arguments import Array
from bromwich.linalg.arnoldi import row_norms
from bromwich.nodes.transforms import product
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import source_factors
from bromwich.parametric.family import pencil_factors


@dataclass(frozen=True)
class Projected:
    """``W^H P T V`` for each term T of E and of A, and ``W^H P b`` for each source's terms.

    The first rows of ``W^H`` are those of the sketch, and the rest are ``V^H``. If V is
    orthonormal in other units than the user's, ``c @ metric`` has the norm of the user's state.
    The `outputs` are ``C V`` for each term of C, if the tolerance is on those.
    """

    terms: Array  # (terms, rows, order)
    sources: Array  # (terms, sources, rows)
    metric: Array | None = None  # (order, order), lower triangular
    outputs: Array | None = None  # (terms, p, order)

    def __reduce__(self) -> tuple[Any, ...]:
        return Projected, (self.terms, self.sources, self.metric, self.outputs)

    @property
    def order(self) -> int:
        return self.terms.shape[2]

    @cached_property
    def columns(self) -> Array:
        """The terms, stored by columns."""
        return np.ascontiguousarray(self.terms.swapaxes(1, 2))

    def readout(self, factors: Factors) -> Array:
        """``C V``; without rows if the tolerance is on states."""
        return (
            np.empty((0, self.order)) if self.outputs is None else combined(factors.C, self.outputs)
        )

    def rotated(self, mixtures: Array) -> "Projected":
        """The projection on the basis ``mixtures @ V``, whose rows are orthonormal. It has no
        metric and no outputs."""
        sketch = self.terms.shape[1] - self.order
        tests = block_diag(np.eye(sketch), mixtures.conj())
        return Projected(tests @ self.terms @ mixtures.T, self.sources @ tests.T)

    def at(self, factors: Factors, shift: float, order: int | None = None) -> "Small":
        """The problem at one parameter, in the first vectors of the basis."""
        order = order or self.order
        rows = self.terms.shape[1] - self.order + order
        M = combined(pencil_factors(factors, shift), self.terms)[:rows, :order]
        E = combined(factors.E, self.terms[: len(factors.E)])[:rows, :order]
        return Small(shift, M, E, combined(source_factors(factors), self.sources)[:, :rows])


class Small:
    """``(M + (z - shift) E) c = b`` for every z, where the first rows only sketch the residual."""

    def __init__(self, shift: float, M: Array, E: Array, sources: Array) -> None:
        self._shift, order = shift, M.shape[1]
        self._M, self._E, self.sources = M[-order:], E[-order:], sources[:, -order:]
        self._sketches = np.concatenate([M[:-order], E[:-order]]).T

    def transforms(self, b: Array, nodes: Array, transposed: bool = False) -> Array:
        """One row for each node; NaN if M is singular."""
        M, E = (self._M, self._E) if transposed else (self._M.T, self._E.T)
        M = np.ascontiguousarray(M, np.result_type(M, b))
        rows = _core.small_transforms(M, E, b, nodes - self._shift, len(b))
        return np.full((len(nodes), len(b)), np.nan + 0j) if rows is None else rows

    def eigenvalues(self) -> Array:
        """Those of the small pencil, where they are finite."""
        inverted = np.linalg.eigvals(np.linalg.solve(self._M, self._E)).astype(complex)
        return self._shift - 1 / inverted[np.abs(inverted) > 1e-150]

    def eigenvalue_errors(self, eigenvalues: Array) -> Array:
        """The relative residuals of some eigenvalues' vectors in the full equations."""
        offsets = (eigenvalues - self._shift) * (1 + 1e-12)
        start = np.random.default_rng(0).standard_normal(len(self._M))
        both = product(self.transforms(start, self._shift + offsets), self._sketches)
        at_shift, masses = np.split(both, 2, axis=1)
        return row_norms(at_shift + offsets[:, None] * masses) / row_norms(at_shift)


def combined(factors: Array, terms: Array) -> Array:
    """``sum(factors[j] * terms[j])``"""
    return (factors @ terms.reshape(len(terms), -1)).reshape(terms.shape[1:])
