"""A second-order model as it is stated, and the first-order matrices that follow from it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bromwich._arguments import EPS, Array, Sparse, as_sparse, to_dense
from bromwich.errors import InputError
from bromwich.guarantee.spectrum import EXPORT_ROUNDING, RIGID_ROUNDINGS
from bromwich.models.blocks import both_halves, first_order_pencil

LARGEST_FULL = 2000  # unknowns, up to which modal damping can be written as a matrix
_MOST_ENTRIES = 1e8  # of full rows of C


class Structure(NamedTuple):
    """``M q'' + D q' + K q``, with the damping `ratio` added to every undamped mode, and with
    outputs `Ca` on the accelerations."""

    M: Sparse
    D: Sparse
    K: Sparse
    ratio: float = 0.0
    Ca: Any = None

    def damping(self) -> Sparse:
        """All of it. ``2 ratio M (M^{-1} K)^{1/2}`` is full."""
        if not self.ratio:
            return self.D
        if (n := self.M.shape[0]) > LARGEST_FULL:
            raise InputError(
                f"this needs the matrix of the damping_ratio, which is full, and is formed for up "
                f"to {LARGEST_FULL} unknowns; the model has {n}. Use Rayleigh damping here, or "
                "first make the model small with project"
            )
        modal = 2 * self.ratio * geometric_mean(self.M.toarray(), self.K.toarray())
        return as_sparse("D", self.D + modal)

    def masses(self) -> Sparse:
        return first_order_pencil(self.M, *[sp.csc_array(self.M.shape)] * 2)[0]

    def dynamics(self) -> Sparse:
        return first_order_pencil(self.M, self.damping(), self.K)[1]

    def with_accelerations(self, B: Any, C: Any) -> Any:
        """C for the state ``[q, q']``, from the one that leaves `Ca` out."""
        damping, (N, has_mass, is_viscous) = self.damping(), self._inertia()
        self.direct_acceleration(B)
        gains = solved(sp.csc_array(N.T), self.Ca.T).T
        on_masses, on_dampers = (gains @ sp.diags_array(1.0 * r) for r in (has_mass, is_viscous))
        return C - both_halves(on_masses @ self.K, on_masses @ damping + on_dampers @ self.K, 1)

    def direct_acceleration(self, B: Any) -> Array:
        """``Ca M^{-1} B``"""
        (N, has_mass, _), forces = self._inertia(), sp.csr_array(B[self.M.shape[0] :])
        parts = sp.hstack([sp.diags_array(1.0 * rows) @ forces for rows in (has_mass, ~has_mass)])
        direct, derived = np.hsplit(to_dense(self.Ca @ solved(N, parts)), 2)
        if derived.any():
            raise InputError(
                "Ca reads an unknown without mass that an input pushes, so that acceleration "
                "follows a derivative of the input; give the unknown its mass"
            )
        return direct

    def _inertia(self) -> tuple[Sparse, Array, Array]:
        """N, the rows that have mass, and those that have only damping. The latter are
        differentiated once, and any others twice, so that ``N q''`` is known in all rows.
        The column of a multiplier, which would be empty, takes up the force of its constraint."""
        n = self.M.shape[0]
        has_mass, has_damping = (np.bincount(X.indices, minlength=n) > 0 for X in self[:2])
        kinds = has_mass, ~has_mass & has_damping, ~has_mass & ~has_damping
        rows = (sp.diags_array(1.0 * own) @ X for own, X in zip(kinds, self[:3], strict=True))
        N = as_sparse("M", sum(rows))
        is_unused = abs(N).sum(axis=0) + abs(self.Ca).sum(axis=0) == 0
        return as_sparse("M", N + self.K @ sp.diags_array(1.0 * is_unused)), *kinds[:2]


def solved(N: Sparse, columns: Any) -> Any:
    if N.nnz == N.shape[0] and N.diagonal().all():
        return sp.diags_array(1 / N.diagonal()) @ columns
    if np.prod(columns.shape, dtype=float) > _MOST_ENTRIES:
        raise InputError("this needs the product of Ca and the inverse of M, which is too large")
    try:
        lu = splu(N.astype(np.result_type(N, columns)), permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:
        raise InputError(
            "Ca needs the accelerations, but M is singular, and not only by unknowns without mass "
            "that springs or dampers hold"
        ) from None
    return lu.solve(to_dense(columns))


def normal_modes(M: Array, K: Array) -> tuple[Array, Array]:
    """The squared frequencies, in increasing order, and shapes of unit modal mass, of semidefinite
    matrices. Unknowns without mass follow statically. A rigid mode has exactly zero. Constraints
    may border K, and their multipliers are left at zero."""
    if count := np.count_nonzero(held := (M.diagonal() == 0) & (K.diagonal() == 0)):
        basis, G = np.eye(len(M))[:, ~held], K[np.ix_(~held, held)]
        if K[np.ix_(held, held)].any() or not count == np.linalg.matrix_rank(G) < len(G):
            raise InputError(NOT_SEMIDEFINITE)
        R, order = scipy.linalg.qr(G.T, mode="r", pivoting=True)
        bound = np.linalg.solve(R[:, :count], R[:, count:])
        basis = basis[:, order[count:]] - basis[:, order[:count]] @ bound
        squares, shapes = normal_modes(basis.T @ M @ basis, basis.T @ K @ basis)
        return squares, basis @ shapes
    stiffest = np.abs(K.diagonal())[M.diagonal() > 0] / M.diagonal()[M.diagonal() > 0]
    # Low modes come out best in the inverse problem, and high ones in the plain one.
    shift = np.sqrt(EPS) * np.median(stiffest) if stiffest.any() else 1.0
    try:
        inverses, shapes = scipy.linalg.eigh(M, K + shift * M)
        if inverses[0] < -EXPORT_ROUNDING * inverses[-1]:
            raise np.linalg.LinAlgError
        shapes = shapes[:, ::-1][:, : np.linalg.matrix_rank(_unit_diagonal(M), hermitian=True)]
        shapes = shapes / np.sqrt(np.einsum("ij,ij->j", shapes, M @ shapes))
        high = inverses[::-1][: shapes.shape[1]] < np.sqrt(np.sqrt(EPS)) * inverses[-1]
        if high.any():
            own = shapes[:, high]
            shapes[:, high] = own @ scipy.linalg.eigh(own.T @ K @ own, own.T @ M @ own)[1]
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(NOT_SEMIDEFINITE) from None
    squares = np.einsum("ij,ij->j", shapes, K @ shapes)
    gross = np.abs(K.diagonal()) @ shapes**2
    if (squares < -EXPORT_ROUNDING * gross).any():
        raise InputError(NOT_SEMIDEFINITE)
    return np.where(squares > RIGID_ROUNDINGS * EPS * gross, squares, 0), shapes


def geometric_mean(M: Array, K: Array) -> Array:
    """``M (M^{-1} K)^{1/2}``"""
    squares, shapes = normal_modes(M, K)
    return mean_of_modes(squares, M @ shapes)


def mean_of_modes(squares: Array, momenta: Array) -> Array:
    """The geometric mean, from the squared frequencies and M times the shapes."""
    mean = (np.sqrt(squares) * momenta) @ momenta.T.conj()
    return (mean + mean.T.conj()) / 2


def _unit_diagonal(M: Array) -> Array:
    roots = np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1))
    return M / np.outer(roots, roots)


NOT_SEMIDEFINITE = (
    "damping_ratio needs M and K that are real, symmetric and semidefinite, and a mass or a "
    "stiffness in every direction"
)
