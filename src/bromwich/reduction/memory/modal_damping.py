"""Modal damping on a basis, and what that basis needs for it beyond its solutions.

That damping is a sum of terms ``K (K + t^2 M)^{-1} M x`` over all t, and a projection takes each of
those solves within the basis. No residual of the sparse matrices shows their errors, and a basis
that grows by those alone gains on them so slowly that a smaller one seems to agree with it.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bromwich._arguments import EPS, Array, Sparse, as_sparse
from bromwich.guarantee.spectrum import RIGID_ROUNDINGS
from bromwich.linalg.memory import Factor, collected, factors_of
from bromwich.linalg.operator import Operator
from bromwich.linalg.shifts import Tally
from bromwich.models.structure import mean_of_modes, normal_modes
from bromwich.reduction.basis import Basis
from bromwich.reduction.memory.block import Block, solver_of
from bromwich.reduction.memory.equations import OF_MASS, OF_STIFFNESS

# These only tune speed. The t are shares of the highest frequency, and so many of them in a row
# share a factorization. The others count mixtures of solutions, and choose the errors to mend.
_STEP, _IN_A_ROW, _MIXTURES, _SHARE = 1.0, 3, 4, 0.1
_SHIFTS = np.exp(-_STEP * np.arange(5 * _IN_A_ROW))


def modally_damped(T: Operator, small: Sequence[Array], rows: Array) -> Operator:
    """T on a basis, with the ratio in each of its own modes in place of what stood in for that."""
    matrices, whole = (dict(zip(factors_of(T), X, strict=True)) for X in (small, T.matrices))
    M, K = (matrices.pop(f, 0 * small[0]) for f in (OF_MASS, OF_STIFFNESS))
    if not (M.any() and K.any()):
        return collected(matrices.items())
    masses, springs = whole[OF_MASS].real, whole[OF_STIFFNESS].real
    G = springs[:, (masses.diagonal() == 0) & (springs.diagonal() == 0)]
    if G.nnz or np.iscomplexobj(rows):
        W = _motions(rows, masses, springs, G[:, np.diff(G.indptr) > 0])
        M, K, inertia = (
            X @ (Y @ W.T) for X, Y in ((W, masses), (W, springs), (rows.conj(), masses))
        )
    else:
        own = M.any(axis=0) | K.any(axis=0)
        W, M, K, inertia = rows[own], M[own][:, own].real, K[own][:, own].real, M[:, own]
    # Rounding in these sums is all the stiffness of a rigid mode, and may be negative.
    gross, has_mass = W**2 @ springs.diagonal(), M.diagonal() > 0
    lift = np.sqrt(EPS) * np.median(gross[has_mass] / M.diagonal()[has_mass])
    shapes = normal_modes(M, K + lift * M)[1]
    squares = np.sum(shapes * (K @ shapes), axis=0)
    squares[squares <= RIGID_ROUNDINGS * EPS * (gross @ shapes**2)] = 0
    return collected([*matrices.items(), (Factor(1), 2 * mean_of_modes(squares, inertia @ shapes))])


def _motions(rows: Array, M: Sparse, K: Sparse, G: Sparse) -> Array:
    """A real basis of what the rows hold of the motions with ``G^T q = 0``. A basis drifts off its
    constraints, and its own modes would then be those of another structure."""
    sizes = np.sqrt(sum(X.diagonal() / X.diagonal().max() for X in (M, K)))
    rows = np.r_[rows.real, rows.imag] if np.iscomplexobj(rows) else rows
    rows = rows[np.abs(rows) @ sizes > 0] * (sizes > 0)
    rows /= np.linalg.norm(rows * sizes, axis=1, keepdims=True)
    if G.nnz:
        rows -= (solver_of(as_sparse("K", G.T @ G), Tally(), "auto")(rows @ G)) @ G.T
    basis = Basis(len(sizes), float, lambda rows: rows * sizes**2)
    basis.absorb(rows, 1e-12)
    return basis.vectors


def has_ratio(T: Operator) -> bool:
    return {f for M, f, _ in T.terms if M.nnz} >= {OF_MASS, OF_STIFFNESS}


class ModalDamping:
    """Of a structure's operator, whose M and K for it hold the ratio."""

    def __init__(self, T: Operator) -> None:
        self._places = [factors_of(T).index(factor) for factor in (OF_MASS, OF_STIFFNESS)]
        self._M, self._K = M, K = [T.matrices[j] for j in self._places]
        masses = M.diagonal().real
        self._shifts = _SHIFTS * np.sqrt((K.diagonal().real[masses > 0] / masses[masses > 0]).max())
        self._solver = cache(lambda t: solver_of(as_sparse("K", K + t * t * M), Tally(), "auto"))

    def errors(self, block: Block, z: Array) -> tuple[float, Array]:
        """About the relative error that those solves leave at some points, and as rows the
        directions that would mend most of it."""
        states = block.solutions(z, forces := block.basis.vectors.conj() @ block.sought.T)
        states *= np.sqrt(np.abs(z[:, None] / np.sum(forces.conj() * states, axis=1)))[:, None]
        return self._errors_in(block, np.hstack([*states]), z)

    def mend(self, block: Block, shapes: Array, z: Array, size: float) -> None:
        """For the shapes of some roots, as rows of coordinates, until the basis has that size."""
        while block.basis.size < size:
            states = np.pad(shapes, [(0, 0), (0, block.basis.size - shapes.shape[1])]).T
            if not (len(rows := self._errors_in(block, states, z)[1]) and block.absorb(rows)):
                return

    def _errors_in(self, block: Block, states: Array, z: Array) -> tuple[float, Array]:
        V, (M, K) = block.basis.vectors, block.small[self._places]
        draw = np.random.default_rng(len(V)).standard_normal
        states = states @ draw((states.shape[1], _MIXTURES)) / np.sqrt(_MIXTURES)
        states = states if np.iscomplexobj(V) else np.c_[states.real, states.imag]
        energies, rows = [np.zeros(0)], [V[:0]]
        for k, t in enumerate(self._shifts[self._shifts > np.abs(z).min()]):
            within = V.T @ np.linalg.solve(K + t * t * M, M @ states)
            residuals = self._M @ (V.T @ states - t * t * within) - self._K @ within
            errors = self._solver(self._shifts[k - k % _IN_A_ROW + _IN_A_ROW // 2])(residuals.T)
            # Only the direction is taken from the factorization, and the length from its energy.
            gram = errors.conj() @ (self._K @ errors.T + t * t * (self._M @ errors.T))
            gains = np.abs(np.sum(errors.conj() * residuals.T, axis=1) / gram.diagonal())
            squares, axes = np.linalg.eigh(np.nan_to_num(gains[:, None] * gram * gains))
            energies.append(4 / np.pi * _STEP * t**3 * squares)
            rows.append(axes.T @ (np.nan_to_num(gains)[:, None] * errors))
        each = np.concatenate(energies)
        return float(each.sum()), np.vstack(rows)[each > _SHARE * each.max(initial=0.0)]
