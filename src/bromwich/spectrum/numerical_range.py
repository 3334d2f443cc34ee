"""What the structure of a pencil proves about its finite eigenvalues.

With E Hermitian and semidefinite, an eigenvalue is ``x^H A x / x^H E x``. So
``Re z + s |Im z| <= a`` holds for all of them if the Hermitian parts of ``(1 +- i s)(a E - A)``
are semidefinite, which diagonal dominance or a Cholesky factorization shows.
"""

import threading
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import EPS, Array, Sparse
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.pencil import Combination, Pencil, pencil_of
from bromwich.models.system import System, remembered

_SLOPES = np.r_[0.0, np.geomspace(1e-3, 4, 11)]


class NumericalRange:
    """Bounds on the finite eigenvalues of a pencil whose E is Hermitian and semidefinite."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._lock = threading.Lock()
        self._refuted: list[tuple[float, float]] = []
        self.is_real: bool = pencil.is_hermitian
        self.half_planes: list[tuple[float, float]] = []  # (s, a), as above
        self.height = 0.0 if self.is_real else np.inf
        self.radius = np.inf
        masses = pencil.E.diagonal().real
        self.masses = masses if pencil.E.nnz == pencil.n and masses.all() else None
        if self.masses is not None:
            self._add_gershgorin_bounds(self.masses)

    def _add_gershgorin_bounds(self, masses: Array) -> None:
        slopes = _SLOPES[:1] if self.is_real else _SLOPES
        turns = np.r_[1 - 1j * slopes, -1, -1j]
        bounds = _range_bounds(self.pencil.A, masses, turns, self.is_real)
        self.half_planes += zip(slopes.tolist(), bounds[:-2].tolist(), strict=True)
        self.height = min(self.height, bounds[-1])
        self.radius = float(np.hypot(max(abs(bounds[0]), abs(bounds[-2])), self.height))

    @property
    def abscissa(self) -> float:
        """The best bound on ``Re z`` so far."""
        return min((offset for _, offset in self.half_planes), default=np.inf)

    def height_at(self, x: Array) -> Array:
        """The best bound so far on ``|Im z|`` where ``Re z = x``; negative where none can be."""
        heights = np.where(x > self.abscissa, -1.0, self.height)
        for slope, offset in self.half_planes:
            if slope > 0:
                heights = np.minimum(heights, (offset - x) / slope)
        return heights

    def prove(self, slope: float, offset: float) -> bool:
        """Tries to show ``Re z + slope |Im z| <= offset``, and remembers the outcome."""
        with self._lock:
            if any(s >= slope and a <= offset for s, a in self.half_planes):
                return True
            if any(s <= slope and a >= offset / 4 for s, a in self._refuted):
                return False
            proved = self._is_semidefinite(slope, offset)
            (self.half_planes if proved else self._refuted).append((slope, offset))
            return proved

    def _is_semidefinite(self, slope: float, offset: float) -> bool:
        pencil, turn = self.pencil, 1 - 1j * slope
        shifted = pencil.assemble((offset, -1))
        if _is_dominant(shifted, turn, self.is_real):
            return True
        if not HAS_SUITESPARSE or not (shifted.diagonal().real > 0).all():
            return False
        if self.is_real:
            return pencil.cholesky((offset, -1)) is not None
        turns = [turn] if pencil.is_real or slope == 0 else [turn, turn.conjugate()]
        return all(
            self._with_adjoint.cholesky((offset, -w / 2, -w.conjugate() / 2)) is not None
            for w in turns
        )

    @cached_property
    def _with_adjoint(self) -> Combination:
        pencil = self.pencil
        return Combination((pencil.E, pencil.A, _adjoint(pencil.A)), layout=pencil.layout)


def numerical_range(system: System) -> NumericalRange | None:
    """The system's bounds, or None if its E does not allow any."""
    return remembered(system, "numerical range", lambda: _analyse(pencil_of(system)))


def _analyse(pencil: Pencil) -> NumericalRange | None:
    masses = pencil.E.diagonal()
    if (masses.real < 0).all():
        pencil, masses = Pencil(-pencil.E, -pencil.A, layout=pencil.layout), -masses
    algebraic = np.diff(pencil.E.indptr) == 0
    if algebraic.all() or not ((masses.real > 0) | algebraic).all():
        return None
    if _core.Matrix(pencil.E).asymmetry(4 * EPS) > 4 * EPS:
        return None
    if not _is_dominant(pencil.E, 1, True) and not _is_definite(pencil, algebraic):
        return None
    return NumericalRange(_without_constraints(pencil, algebraic))


def _is_definite(pencil: Pencil, algebraic: Array) -> bool:
    """Whether E is positive definite outside its empty rows and columns."""
    if not HAS_SUITESPARSE:
        return False
    filled = sp.csc_array(pencil.E + sp.diags_array(algebraic.astype(float)))
    return Combination((filled,)).cholesky((1,)) is not None


def _without_constraints(pencil: Pencil, algebraic: Array) -> Pencil:
    """The pencil without the multipliers of a saddle point ``[[A11, G], [+-G^H, 0]]``.

    An eigenvector (v, p) has ``G^H v = 0``, so p adds nothing to ``v^H (zE - A) (v, p) = 0``.
    """
    multipliers = algebraic & (pencil.A.diagonal() == 0)
    if not multipliers.any():
        return pencil
    chosen, others = np.flatnonzero(multipliers), np.flatnonzero(~multipliers)
    forces, constraints = pencil.A[:, chosen], _adjoint(pencil.A[chosen, :])
    same_pattern = np.array_equal(forces.indptr, constraints.indptr) and np.array_equal(
        forces.indices, constraints.indices
    )
    if not same_pattern or multipliers[forces.indices].any() or not np.diff(forces.indptr).all():
        return pencil
    # Each constraint may be any multiple of its force.
    ratios = constraints.data / forces.data
    leading = np.repeat(ratios[forces.indptr[:-1]], np.diff(forces.indptr))
    if (np.abs(ratios - leading) > 8 * EPS * np.abs(leading)).any():
        return pencil
    return Pencil(*(sp.csc_array(matrix[:, others][others, :]) for matrix in pencil.terms))


def _adjoint(matrix: Sparse) -> Sparse:
    return sp.csc_array(matrix.T.conj(copy=False))


def _range_bounds(matrix: Sparse, masses: Array, turns: Array, is_hermitian: bool) -> Array:
    """Bounds on ``Re(turn z)`` and ``Re(conj(turn) z)`` over the numerical range."""
    native = _core.Matrix(matrix)
    adjoint = native if is_hermitian else _core.Matrix(_adjoint(matrix))
    if matrix.dtype.kind != "c":
        return _core.range_bounds(native, adjoint, masses, turns)
    both = _core.range_bounds(native, adjoint, masses, np.r_[turns, turns.conj()])
    return both.reshape(2, -1).max(axis=0)


def _is_dominant(matrix: Sparse, turn: complex, is_hermitian: bool) -> bool:
    """Whether the Hermitian part of ``turn * matrix`` is diagonally dominant, up to rounding."""
    scales = np.maximum(np.abs(matrix.diagonal()), np.finfo(float).tiny)
    return bool(_range_bounds(matrix, scales, np.array([-turn]), is_hermitian)[0] <= 16 * EPS)
