"""Block structure in a pencil: second order, a saddle point, uncoupled blocks, a cascade.

``M q'' + D q' + K q = f`` is found in a first-order system however that was linearised.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bromwich._arguments import EPS, Array, Sparse
from bromwich.guarantee.spectrum import ASSEMBLY_ROUNDING
from bromwich.linalg.definiteness import adjoint_of, is_assembled_symmetric
from bromwich.models.blocks import both_halves, first_order_pencil, submatrix
from bromwich.models.facts import Fact
from bromwich.models.forms import observes_state, state_count, structure_of
from bromwich.models.system import System

# These only tune speed.
_LONE_MODES = 40  # so many stiff spots make no band
_LARGEST_BLOCK = 12
_SMALL = 64  # up to here products of patterns are quicker than making a graph


@dataclass(frozen=True)
class Constraints:
    """``rows @ x = 0``, held by ``forces @ x[multipliers]``, which do no work. The rows read either
    the positions or the velocities."""

    multipliers: Array
    forces: Sparse
    rows: Sparse


@dataclass(frozen=True)
class Mechanical:
    """The rows of the `positions` say ``q' = v``, and those of the `velocities` say
    ``M v' = -K q - D v``, plus the forces of any `constraints`."""

    M: Sparse
    D: Sparse
    K: Sparse
    positions: Array
    velocities: Array
    constraints: Constraints | None = None


def band_frequency(M: Sparse, K: Sparse) -> float:
    """About the top of the dense part of the spectrum; infinite if many unknowns lack mass."""
    return _band_top(np.abs(M.diagonal()), np.abs(K.diagonal()))


def _band_top(masses: Array, stiffness: Array) -> float:
    squares = np.divide(stiffness, masses, out=np.full(len(masses), np.inf), where=masses > 0)
    place = max(len(squares) - 1 - _LONE_MODES, 0)
    return float(np.sqrt(np.partition(squares, place)[place]))


@dataclass(frozen=True)
class Linearisation:
    """Another form. It has the state and outputs of `plain`, if its `multiplier` is regular."""

    plain: System
    multiplier: Sparse | None = None


def _kinematic_pairs(E: Sparse, A: Sparse) -> tuple[Array, Array]:
    """The i and j of the rows that say ``x_i' = x_j``."""
    n = A.shape[0]
    single = (np.bincount(A.indices, minlength=n) == 1) & (np.bincount(E.indices, minlength=n) == 1)
    entries = np.flatnonzero(single[A.indices])
    entries = entries[A.data[entries] == E.diagonal()[A.indices[entries]]]
    return A.indices[entries], np.repeat(np.arange(n), np.diff(A.indptr))[entries]


def _starts_plainly(E: Sparse, A: Sparse, size: int) -> bool:
    """Whether so many unknowns may be ``[q, q']``, by their diagonals."""
    half, is_odd = divmod(size, 2)
    return not is_odd and all((X.diagonal(k)[:half] == 1).all() for X, k in ((A, half), (E, 0)))


def held_band_frequency(system: System) -> float:
    """That of a pencil of masses and springs with further unknowns, such as multipliers, that have
    no mass; or else infinite. It only serves costs, so the blocks need not be found or checked."""
    E, A = system.E, system.A
    size = int(np.searchsorted(E.indptr, E.nnz))
    if 0 < size < A.shape[0] and _starts_plainly(E, A, size):
        half = size // 2
        return _band_top(np.abs(E.diagonal()[half:size]), np.abs(A.diagonal(-half)[:half]))
    held = second_order_form(system)
    return band_frequency(held.M, held.K) if held and held.constraints else np.inf


@Fact
def second_order_form(system: System) -> Mechanical | None:
    """The blocks, with or without multipliers, and with the unknowns in any order."""
    n = state_count(system)
    if given := structure_of(system):
        D = -system.A[n // 2 :, n // 2 :] if given.ratio else given.D
        return Mechanical(given.M, D, given.K, np.arange(n // 2), np.arange(n // 2, n))
    E, A = system.E, system.A
    if 2 * np.count_nonzero(A.diagonal()) > n:  # positions have no diagonal entry
        return None
    if _starts_plainly(E, A, n):
        positions, velocities = np.arange(n).reshape(2, -1)
    else:
        positions, velocities = _kinematic_pairs(E, A)
    roles = np.bincount(np.r_[positions, velocities], minlength=n)
    if not len(positions) or roles.max() > 1:
        return None
    M = submatrix(E, velocities, velocities)
    if E.nnz != len(positions) + M.nnz:
        return None
    D, K = (-submatrix(A, velocities, columns) for columns in (velocities, positions))
    constraints = ideal_constraints(A, np.flatnonzero(roles == 0), velocities, positions)
    if not roles.all() and constraints is None:
        return None
    explained = len(positions) + D.nnz + K.nnz + (2 * constraints.forces.nnz if constraints else 0)
    return Mechanical(M, D, K, positions, velocities, constraints) if A.nnz == explained else None


def mechanical_form(system: System) -> Mechanical | None:
    """The blocks of the plain form, which has no multipliers and no factor on ``q' = v``."""
    if state_count(system) % 2 or (model := second_order_form(system)) is None or model.constraints:
        return None
    is_plain = structure_of(system) or (system.E.diagonal()[model.positions] == 1).all()
    return model if is_plain else None


@Fact
def symmetric_structure(system: System) -> Mechanical | None:
    """The blocks of a system in the plain second-order form, if M and K are symmetric."""
    model = mechanical_form(system)
    return model if model and all(map(is_assembled_symmetric, (model.M, model.K))) else None


def linearisation(system: System) -> Linearisation | None:
    """The plain form of a system in two halves, of which one says ``N q' = N v``.

    People take K for N, or M with D moved into E, to make the pencil symmetric.
    """
    E, A = system.E, system.A
    half, is_odd = divmod(A.shape[0], 2)
    if is_odd or not any(_fills_one_half(A, half, start) for start in (0, half)):
        return None
    halves = np.arange(half), np.arange(half, 2 * half)
    for (q, v), (kinematic, dynamic) in product((halves, halves[::-1]), repeat=2):
        if submatrix(E, kinematic, v).nnz or submatrix(A, kinematic, q).nnz:
            continue
        N = submatrix(E, kinematic, q)
        if (submatrix(A, kinematic, v) != N).nnz or abs(system.B[kinematic, :]).sum():
            continue
        M, K = submatrix(E, dynamic, v), -submatrix(A, dynamic, q)
        D = submatrix(E, dynamic, q) - submatrix(A, dynamic, v)
        sign = -1 if M.diagonal().real.sum() < 0 else 1
        E, A = first_order_pencil(sign * M, sign * D, sign * K)
        B = both_halves(None, sign * system.B[dynamic, :], axis=0)
        if q[0]:
            order = np.r_[q, v]
            E, A, B = submatrix(E, order, order), submatrix(A, order, order), B[order, :]
        C = None if observes_state(system) else system.C
        plain = System(A, B, C, system.D if system.D.any() else None, E)
        return Linearisation(plain, sp.csc_array(N))
    return None


def _fills_one_half(A: Sparse, half: int, start: int) -> bool:
    """Whether half the columns have all their entries in one half of the rows."""
    rows = A.indices[A.indptr[start] : A.indptr[start + half]]
    return bool(rows.max(initial=0) < half or rows.min() >= half)


def plain_structure(system: System) -> Linearisation | None:
    """The plain form with positive masses, of a model whose M and K are symmetric."""
    if mechanical_form(system) is None:
        written = linearisation(system)
        return written if written and symmetric_structure(written.plain) else None
    if (model := symmetric_structure(system)) is None:
        return None
    signs = np.ones(state_count(system))
    signs[model.velocities] = -1 if model.M.diagonal().real.sum() < 0 else 1
    return Linearisation(_with_signs(system, signs))


def dissipative_form(system: System) -> System | None:
    """With the signs of rows that make masses and losses positive, and the forces of constraints do
    no work. None if E is not symmetric then, or a pair of unknowns shows ``A + A^H`` indefinite."""
    A, masses = system.A, system.E.diagonal().real
    signs = np.sign(np.where(masses != 0, masses, -A.diagonal().real))
    works = (A.multiply(A.T.conj())).real @ signs
    signed = _with_signs(system, np.where(signs != 0, signs, np.where(works > 0, -1.0, 1.0)))
    if not is_assembled_symmetric(signed.E):
        return None
    losses = sp.coo_array(-(signed.A + signed.A.T.conj()))
    own, slack = losses.diagonal().real, 1e-10 * np.abs(A.data).max(initial=0.0)
    bounds = 1.001 * np.sqrt(np.abs(own[losses.row] * own[losses.col])) + slack
    return signed if own.min() >= -slack and (np.abs(losses.data) <= bounds).all() else None


def _with_signs(system: System, signs: Array) -> System:
    if (signs == 1).all():
        return system
    S = sp.diags_array(signs)
    return System(S @ system.A, S @ system.B, system.C, system.D, S @ system.E)


def saddle_point_unknowns(E: Sparse, A: Sparse) -> Array | None:
    """Those other than the multipliers, if ``A = [[A11, G], [+-G^H, 0]]``."""
    is_multiplier = (np.diff(E.indptr) == 0) & (A.diagonal() == 0)
    others = np.flatnonzero(~is_multiplier)
    if (constraints := ideal_constraints(A, np.flatnonzero(is_multiplier), others)) is None:
        return None
    in_columns = np.diff(A.indptr)[is_multiplier].sum()
    return others if in_columns == constraints.forces.nnz == constraints.rows.nnz else None


def ideal_constraints(
    A: Sparse, multipliers: Array, pushed: Array, *held: Array
) -> Constraints | None:
    """If the multipliers do no work on the unknowns that they push, or on another set."""
    if not len(multipliers):
        return None
    forces, rows = submatrix(A, pushed, multipliers), A[multipliers, :]
    blocks = (submatrix(rows, np.arange(len(multipliers)), own) for own in (*held, pushed))
    is_ideal = any(_does_no_work(forces, block) for block in blocks)
    return Constraints(multipliers, forces, rows) if is_ideal else None


def _does_no_work(forces: Sparse, constraints: Sparse) -> bool:
    """Whether each constraint row is a multiple of the adjoint of its column of forces."""
    constraints = adjoint_of(constraints)
    counts = np.diff(forces.indptr)
    if not counts.all() or not np.array_equal(forces.indptr, constraints.indptr):
        return False
    if not np.array_equal(forces.indices, constraints.indices):
        return False
    ratios = constraints.data / forces.data
    leading = np.repeat(ratios[forces.indptr[:-1]], counts)
    return bool((np.abs(ratios - leading) <= 8 * EPS * np.abs(leading)).all())


def small_blocks(E: Sparse, A: Sparse) -> list[Array] | None:
    """If the system falls into small uncoupled ODEs, their unknowns: one array for each size."""
    if not np.diff(E.indptr).all() or is_connected(A):
        return None
    labels = connected_components(abs(E) + abs(A), directed=False)[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max() > _LARGEST_BLOCK:
        return None
    order = np.argsort(labels, kind="stable")
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def is_connected(A: Sparse) -> bool:
    """Whether one unknown's neighbourhood is larger than a block, as in most large systems."""
    seen, fresh = {A.shape[0] // 2}, [A.shape[0] // 2]
    while fresh and len(seen) <= _LARGEST_BLOCK:
        j = fresh.pop()
        new = set(A.indices[A.indptr[j] : A.indptr[j + 1]].tolist()) - seen
        seen |= new
        fresh += new
    return len(seen) > _LARGEST_BLOCK


def cascade_order(M: Array) -> Array:
    """The order that makes a dense matrix block upper triangular, with the last stage first.

    LAPACK takes a small entry below the diagonal for zero, and in physical units the link between
    two stages may be as small as any. Above the diagonal it is kept.
    """
    pattern = M != 0
    if (pattern == pattern.T).all():
        return np.arange(len(M))
    if len(M) <= _SMALL:
        is_driven = pattern
        is_driven.flat[:: len(M) + 1] = True
        for _ in range((len(M) - 2).bit_length()):
            is_driven = is_driven @ is_driven.astype(np.float32) > 0
        # More unknowns drive a later stage. Stages that tie are told apart by their first unknown.
        return np.lexsort(((is_driven & is_driven.T).argmax(axis=1), -is_driven.sum(axis=1)))
    # A depth-first search completes a stage only after all those that drive it.
    stages = connected_components(sp.csr_array(pattern), connection="strong")[1]
    return np.argsort(-stages, kind="stable")


def has_loss_factor(system: System) -> bool:
    """Whether it is of second order with a real mass, and some stiffness is not real."""
    written = None if mechanical_form(system) else linearisation(system)
    model = mechanical_form(written.plain if written else system)
    if model is None or model.M.diagonal().imag.any():
        return False
    stiffness = model.K.diagonal()
    return bool((np.abs(stiffness.imag) > ASSEMBLY_ROUNDING * np.abs(stiffness)).any())
