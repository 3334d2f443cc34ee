"""The one interface to sparse LU: analyse once, factorize at a point, solve."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import EPS, Array, Sparse, as_sparse
from bromwich.errors import SingularPencilError
from bromwich.linalg.backends import HAS_SUITESPARSE, Layout
from bromwich.linalg.iterative import IterativeInverse, has_multigrid, multigrid_inverse
from bromwich.models.blocks import entries_where
from bromwich.models.facts import Fact
from bromwich.models.system import System
from bromwich.parallel import allowed_threads, checkpoint

Breakdown = _core.Breakdown

# A solve whose correction is this large, relative to itself, has no correct digits to rely on.
_NO_DIGITS = 1e-2
_ROUGH = 0.3  # the accuracy of a solve of which only the size is wanted


class Quality(NamedTuple):
    """The relative errors of a plain solve, and of a refined one."""

    first: float
    error: float


class Combination:
    """The matrices ``sum(c[j] * terms[j])``, on one pattern with one symbolic analysis.

    The terms are CSC arrays with sorted rows and no duplicates. Passing the `layout` of another
    combination, whose pattern covers these terms, shares its analysis.
    """

    def __init__(
        self, terms: Sequence[Sparse], backend: str = "auto", layout: Layout | None = None
    ) -> None:
        self.terms = tuple(terms)
        self.n: int = self.terms[0].shape[0]
        self.is_real = not any(term.dtype.kind == "c" for term in self.terms)
        self._matrices = [_core.Matrix(term) for term in self.terms]
        self.native = _core.Terms(self._matrices, layout.pattern if layout else None)
        if layout is None or layout.pattern.entries != self.native.pattern.entries:
            layout = Layout(self.native.pattern)
        self.layout = layout
        self.requested_backend = backend

    @cached_property
    def backend(self) -> str:
        """The backend for general matrices on this pattern."""
        return self.layout.choose(self.requested_backend)

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether every term is Hermitian, to within a few roundings of each entry."""
        return all(matrix.asymmetry(4 * EPS) <= 4 * EPS for matrix in self._matrices)

    def needs_complex(self, coefficients: Sequence[complex]) -> bool:
        """Whether the sum with these coefficients is a complex matrix."""
        return not self.is_real or any(complex(c).imag != 0 for c in coefficients)

    def assemble(self, coefficients: Sequence[complex]) -> Sparse:
        """The sum as a CSC array on the common pattern; it may store zeros."""
        values = self.native.assemble(list(coefficients), self.needs_complex(coefficients))
        return self.layout.matrix(values)

    def factorize_sum(
        self, coefficients: Sequence[complex], *, force_complex: bool = False
    ) -> "Factorization":
        """An LU of the sum. Raises `Breakdown` at a zero pivot."""
        is_complex = force_complex or self.needs_complex(coefficients)
        return Factorization(self, coefficients, self.backend, is_complex)

    def cholesky(self, coefficients: Sequence[complex]) -> "Factorization | None":
        """The Cholesky factorization of a Hermitian sum, or None if a pivot has the wrong sign.

        Unknowns without a diagonal entry are taken as the multipliers of a real saddle point, and
        get negative pivots, so for a proof use `is_definite`. Needs SuiteSparse. Only a real
        factorization can solve.
        """
        try:
            return Factorization(self, coefficients, "cholmod", self.needs_complex(coefficients))
        except Breakdown:
            return None

    def is_definite(self, coefficients: Sequence[complex]) -> bool:
        """Whether a Hermitian sum can be shown to be positive definite."""
        diagonal = np.dot(coefficients, [term.diagonal() for term in self.terms]).real
        if not HAS_SUITESPARSE or not (diagonal > 0).all():
            return False
        return self.cholesky(coefficients) is not None


class Pencil(Combination):
    """The matrices ``zE - A``."""

    def __init__(
        self, E: Sparse, A: Sparse, backend: str = "auto", layout: Layout | None = None
    ) -> None:
        super().__init__((E, A), backend, layout)
        self.E, self.A = E, A

    def __reduce__(self) -> tuple[type, tuple[Sparse, Sparse, str]]:
        return Pencil, (self.E, self.A, self.requested_backend)

    @property
    def uncoupled(self) -> "Pencil":
        """A pencil with the same eigenvalues, in which rows with only a diagonal have such columns.

        Finite element codes often impose a boundary value by its row alone, which spoils symmetry.
        """
        return self._uncoupled or self

    @cached_property
    def _uncoupled(self) -> "Pencil | None":
        if self.is_hermitian or not (alone := lone_rows(self.terms)).any():
            return None
        masses, diagonal = self.E.diagonal(), self.A.diagonal()
        diagonal = np.where(masses == 0, -np.abs(diagonal), diagonal)  # the sign of 0 = a x is free
        E, A = cleared(self.E, alone, masses), cleared(self.A, alone, diagonal)
        return Pencil(E, A, layout=self.layout)

    def factorize(
        self, z: complex, *, force_complex: bool = False, accuracy: float = EPS
    ) -> "Factorization":
        """A factorization of ``zE - A``, real if that is. Raises `Breakdown` at a zero pivot.

        Beyond the reach of one, multigrid may stand in for it, and solve to that `accuracy`.
        """
        may_be_definite = not force_complex and self._may_be_definite(z)
        if may_be_definite and self.is_hermitian:
            if (inverse := self._multigrid(z.real)) is not None:
                iterative = IterativeFactorization(self, (z, -1), inverse, accuracy)
                if not iterative.is_singular():
                    return iterative
                self.layout.require_room("multigrid does not converge on it")
            if (definite := self.cholesky((z, -1))) is not None:
                return definite
        elif may_be_definite:
            with suppress(Breakdown):
                return Factorization(self, (z, -1), "cholmod", False, has_prescribed=True)
        return self.factorize_sum((z, -1), force_complex=force_complex)

    def is_definite_at(self, z: float) -> bool:
        """Whether a Hermitian ``zE - A`` with a positive diagonal is shown to be definite."""
        inverse = self._multigrid(z) if self.is_real else None
        return bool(inverse and inverse.shows_definite()) or self.cholesky((z, -1)) is not None

    def _multigrid(self, z: float) -> IterativeInverse | None:
        """For a real symmetric matrix, if a factorization is beyond reach."""
        if not self.layout.is_beyond_reach():
            return None
        if not ((matrix := self.assemble((z, -1))).diagonal() > 0).all():
            return None
        if has_multigrid():
            return multigrid_inverse(matrix)
        self.layout.require_room('multigrid needs far less: pip install "bromwich[amg]"')
        return None

    def _may_be_definite(self, z: complex) -> bool:
        if not HAS_SUITESPARSE or self.requested_backend != "auto" or self.needs_complex((z,)):
            return False
        entries, flops = self.layout.predicted_cost()
        if flops < 10 * entries or not self.uncoupled.is_hermitian:
            return False
        masses, diagonal = (term.diagonal() for term in self.uncoupled.terms)
        return bool(((z.real * masses > diagonal) | ((masses == 0) & (diagonal == 0))).all())

    def require_regular(self, scale: float) -> None:
        """Raises `SingularPencilError` unless ``zE - A`` can be inverted somewhere near `scale`."""
        sizes = [abs(term.data).max(initial=0.0) for term in self.terms]
        own_scale = sizes[1] / sizes[0] if min(sizes) > 0 else 1.0
        for z in (scale * (0.9 + 0.7j), own_scale * (0.6 + 1.1j), own_scale * (7e-5 + 3e-5j)):
            try:
                if not self.factorize(z).is_singular():
                    return
            except Breakdown:
                continue
        raise SingularPencilError(
            "the pencil zE - A is singular for every z, to working precision, so the system has "
            "no unique solution; look for a redundant equation or an unknown that nothing fixes, "
            "such as a pressure level or a circuit without ground"
        )


class Factorization:
    """A factorized matrix. Threads may solve with it at the same time.

    One that `has_prescribed` unknowns is real, and symmetric but for their columns.
    """

    def __init__(
        self,
        source: Combination,
        coefficients: Sequence[complex],
        backend: str,
        is_complex: bool,
        has_prescribed: bool = False,
    ) -> None:
        self.source, self.backend, self.is_complex = source, backend, is_complex
        self.coefficients = [complex(c) for c in coefficients]
        self._has_prescribed, self._strict = has_prescribed, False
        self.native = self._factorize()

    @property
    def is_cholesky(self) -> bool:
        """Whether it is symmetric, with no pivots off the diagonal."""
        return self.backend in ("cholmod", "cg", "amg")

    def _factorize(self) -> _core.Factorization:
        if self.source.layout.pattern.entries == 0:
            raise Breakdown("the matrix is zero")
        analysis = self.source.layout.analysis(self.backend)
        if self._has_prescribed and self.is_cholesky:
            analysis = _core.analyse_prescribed(self.source.layout.pattern, analysis)
        arguments = self.source.native, analysis, self.coefficients, self.is_complex, self._strict
        return self.source.layout.factorizing(
            partial(_core.Factorization, *arguments, allowed_threads()),
            is_complex=self.is_complex,
            backend=self.backend,
        )

    def solve(self, b: Array, *, adjoint: bool = False, check: bool = True) -> Array:
        """``M^{-1} b``, or ``M^{-H} b``, for a vector or the columns of a matrix.

        With `check`, which at least doubles the cost, the solve is refined by its residual.
        Beside an eigenvalue the result may overflow to inf or NaN.
        """
        checkpoint()
        if b.ndim == 2:
            columns = [self.solve(column, adjoint=adjoint, check=check) for column in b.T]
            return np.column_stack(columns) if columns else b.copy()
        if b.dtype.kind == "c" and not self.is_complex:
            parts = self.solve(np.column_stack([b.real, b.imag]), adjoint=adjoint, check=check)
            return np.ascontiguousarray(parts).view(complex)[:, 0]
        if check:
            return self.refined_solve(b, adjoint=adjoint)[0]
        return self.native.solve(b, adjoint, None)[0]

    def solve_block(self, columns: Array) -> Array:
        """Unchecked. Real columns share their passes over a Cholesky factor."""
        is_real = np.isrealobj(columns) and not self.is_complex
        if self.backend == "cholmod" and is_real and columns.size:
            return self.native.solve_block(np.ascontiguousarray(columns), allowed_threads())
        return self.solve(columns, check=False)

    def refined_solve(
        self, b: Array, *, adjoint: bool = False, goal: float = 1e-13, extended: bool = False
    ) -> tuple[Array, _core.SolveQuality]:
        """A solution refined until its correction is below `goal` or stalls, with its quality.

        `b` is a vector, real if the matrix is. A large residual brings a new factorization with
        strict pivoting.
        """
        checkpoint()
        refinement = _core.Refinement(goal, extended)
        x, quality = self.native.solve(b, adjoint, refinement)
        if not quality.stable and not self._strict:
            self._strict = True
            self.backend = self.source.backend
            try:
                self.native = self._factorize()
            except Breakdown:
                return x, quality
            except BaseException:
                self._strict = False  # a kept factorization gets its chance again
                raise
            x, quality = self.native.solve(b, adjoint, refinement)
        return x, quality

    def precise_solve(self, b: Array, goal: float = 1e-13) -> tuple[Array, float]:
        """For any vector, with residuals in extended precision; and its relative error."""
        if b.dtype.kind == "c" and not self.is_complex:
            (x, first), (y, second) = (self.precise_solve(v.copy(), goal) for v in (b.real, b.imag))
            return x + 1j * y, np.maximum(first, second)
        x, quality = self.refined_solve(b, goal=goal, extended=True)
        return x, quality.error

    @cached_property
    def probe_quality(self) -> Quality:
        """Of a solve with a random right-hand side."""
        quality = self.refined_solve(self._probe(), goal=1e-10)[1]
        return Quality(quality.first, quality.error)

    def _probe(self) -> Array:
        """It is scaled like the rows."""
        n = self.source.n
        row_sizes = self.source.native.magnitude_product(self.coefficients, np.ones(n), False)
        return np.random.default_rng(0).uniform(-1, 1, n) * row_sizes

    def is_singular(self) -> bool:
        """Whether rounding alone decides the solutions."""
        return not self.probe_quality.error < _NO_DIGITS


class IterativeFactorization(Factorization):
    """An iteration in the place of the factors. Its solves are refined and judged like any."""

    def __init__(
        self,
        source: Combination,
        coefficients: Sequence[complex],
        inverse: IterativeInverse,
        accuracy: float = EPS,
    ) -> None:
        self._inverse, self._accuracy = inverse, accuracy
        super().__init__(source, coefficients, inverse.name, is_complex=False)
        self._strict = True  # there is no pivoting to turn to

    def _factorize(self) -> _core.Factorization:
        inverse, accuracy = self._inverse, self._accuracy
        factor = (lambda b, adjoint: inverse.solve(b, accuracy)), 4.0 * inverse.scaled.nnz
        analysis = _core.analyse_with(self.source.layout.pattern, lambda values, strict: factor)
        return _core.Factorization(self.source.native, analysis, self.coefficients, False, False, 1)

    @cached_property
    def probe_quality(self) -> Quality:
        """Two rough corrections show the error of a solve, and the floor that rounding sets."""
        probe, matrix = self._probe(), self.source.assemble(self.coefficients)
        x = self._inverse.solve(probe, self._accuracy)
        if not np.isfinite(x).all():
            return Quality(np.inf, np.inf)
        noise = EPS * self.source.native.magnitude_product(self.coefficients, np.abs(x), False)
        residuals = probe - matrix @ x, noise * np.random.default_rng(1).uniform(-1, 1, len(x))
        first, floor = (
            float(np.linalg.norm(self._inverse.solve(r, _ROUGH)) / np.linalg.norm(x))
            for r in residuals
        )
        return Quality(max(first, floor, self._accuracy), floor)


@Fact
def _pencils(system: System) -> dict[str, Pencil]:
    return {"auto": Pencil(system.E, system.A)}


def pencil_of(system: System, backend: str = "auto") -> Pencil:
    """The system's pencil, whose symbolic analysis is kept for as long as the system lives."""
    pencils = _pencils(system)
    if backend not in pencils:
        pencils.setdefault(backend, Pencil(system.E, system.A, backend, pencils["auto"].layout))
    return pencils[backend]


def analysed_backends(system: System) -> set[str]:
    """Those that have a symbolic analysis of the system's pencil already."""
    pencils = _pencils.known(system)
    return pencils["auto"].layout.analysed() if pencils else set()


def share_layout(system: System, layout: Layout) -> None:
    """Lets a new system use the analyses of a pattern that covers its own."""
    _pencils.provide(system, {"auto": Pencil(system.E, system.A, layout=layout)})


def is_regular_diagonal(matrix: Sparse) -> bool:
    return bool(matrix.nnz == matrix.shape[0] and matrix.diagonal().all())


def lone_rows(matrices: Sequence[Sparse]) -> Array:
    """Which rows have nothing off the diagonal in any of the matrices."""
    n = matrices[0].shape[0]
    counts = [np.bincount(M.indices, minlength=n) - (M.diagonal() != 0) for M in matrices]
    return ~np.any(counts, axis=0)


def cleared(matrix: Sparse, alone: Array, diagonal: Array) -> Sparse:
    """With nothing but the `diagonal` in some columns."""
    others = entries_where(matrix, np.repeat(~alone, np.diff(matrix.indptr)))
    return as_sparse("A", others + sp.diags_array(alone * diagonal, format="csc"))
