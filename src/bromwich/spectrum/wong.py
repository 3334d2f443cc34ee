"""The quasi-Weierstrass form of a dense pencil through its Wong sequences, and the index of any.

See Guglielmi and Manucci, "Contour integral methods and structured perturbations for linear
differential-algebraic equations", for the form and the sequences.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from bromwich._arguments import EPS, Array
from bromwich.errors import AccuracyError, InputError, SingularPencilError
from bromwich.linalg.pencil import Breakdown, Combination, Pencil, pencil_of
from bromwich.linalg.scaling import Scaling
from bromwich.models.facts import Fact
from bromwich.models.system import System, as_system
from bromwich.spectrum.deflation import NoisyArithmetic, deflate, rank_in_doubt
from bromwich.spectrum.scales import natural_units

MAX_DENSE_STATES = 2000
_PLAIN_CONDITION = 1e9  # far below that of a singular matrix that rounding has perturbed
_PLAIN_ZERO = 1e-11  # in natural units; a larger entry is zero only if the deflation agrees

_SMALL = 150  # up to this size the dense route is the cheaper one
_TOP = 128  # log2 of the largest z, in natural units
_AGREEMENT = 0.02
_PROBES = 4


@dataclass(frozen=True, eq=False, repr=False)
class QuasiWeierstrass:
    """The form ``S E T = diag(I, N)``, ``S A T = diag(J, I)`` of a regular pencil.

    Attributes
    ----------
    S, T : (n, n) ndarray
        Nonsingular, and in general not orthogonal.
    J : (d, d) ndarray
        Its eigenvalues are the finite eigenvalues of the pencil.
    N : (n - d, n - d) ndarray
        Strictly upper triangular.
    index : int
        The smallest power of N that is zero; 0 if E is nonsingular.
    projector : (n, n) ndarray
        ``T diag(I, 0) inv(T)``. Without input, it maps a state to the consistent state that it
        jumps to.
    """

    S: Array
    T: Array
    J: Array
    N: Array
    index: int
    projector: Array

    def __repr__(self) -> str:
        return f"QuasiWeierstrass(finite={len(self.J)}, infinite={len(self.N)}, index={self.index})"


def quasi_weierstrass(system: System) -> QuasiWeierstrass:
    """Split a system into an ODE and a nilpotent part: ``S (zE - A) T = diag(zI - J, zN - I)``.

    Ranks do not depend on the units of equations, states or time. A small entry counts as
    nonzero however small it is; a small difference of large entries counts as zero if rounding
    of those entries explains it.

    Parameters
    ----------
    system : System
        With at most 2000 states, since the computation is dense.

    Returns
    -------
    QuasiWeierstrass
        With `S`, `T`, `J`, `N`, `index` and `projector`.

    Raises
    ------
    SingularPencilError
        If ``zE - A`` is singular for every z.
    AccuracyError
        If rounding leaves a rank in doubt.
    """
    n = as_system(system).A.shape[0]
    if n > MAX_DENSE_STATES:
        raise InputError(
            f"system has {n} states, but quasi_weierstrass is dense and takes at most "
            f"{MAX_DENSE_STATES}; index and solve have no such limit"
        )
    return decouple(system.E.toarray(), system.A.toarray())


def decouple(E: Array, A: Array) -> QuasiWeierstrass:
    """The quasi-Weierstrass form of a pencil of dense arrays."""
    field = np.result_type(E, A, float)
    E, A = E.astype(field, copy=False), A.astype(field, copy=False)
    with np.errstate(all="ignore"):
        form = _decouple_semi_explicit(E, A) or _decouple_any(E, A)
    if not np.isfinite(np.concatenate([form.S, form.T, form.J, form.N], axis=None)).all():
        raise AccuracyError("the quasi-Weierstrass form overflows; rescale the system's units")
    return form


def _decouple_semi_explicit(E: Array, A: Array) -> QuasiWeierstrass | None:
    """The form, if E is plainly regular but for zero rows and columns of index 1."""
    if np.count_nonzero(E) == np.count_nonzero(masses := E.diagonal()) == len(E):
        T = np.eye(len(E), dtype=E.dtype)
        return QuasiWeierstrass(T / masses, T, A / masses[:, None], T[:0, :0], 0, T.copy())
    has_row, has_column = E.any(axis=1), E.any(axis=0)
    n, d = len(E), np.count_nonzero(has_row)
    if not d or np.count_nonzero(has_column) != d:
        return None
    slow_inverse, slow_scales, is_regular = _invert(E[np.ix_(has_row, has_column)])
    if not is_regular:
        return None
    if d == n:
        (S, T, J), identity = _normalised(slow_inverse, slow_scales, A), np.eye(n, dtype=E.dtype)
        return QuasiWeierstrass(S, identity * T, J, np.zeros((0, 0), E.dtype), 0, identity)
    rows, columns = (~has_row).argsort(kind="stable"), (~has_column).argsort(kind="stable")
    A = A[rows[:, None], columns]
    fast_inverse, fast_scales, is_regular = _invert(A[d:, d:])
    if not is_regular:
        return None
    coupling = A[:d, d:] * fast_scales @ fast_inverse
    slow_S, slow_T, J = _normalised(slow_inverse, slow_scales, A[:d, :d] - coupling @ A[d:, :d])
    S, T, projector = (np.zeros_like(A) for _ in range(3))
    S[:d, rows[:d]], S[:d, rows[d:]], S[d:, rows[d:]] = slow_S, -slow_S @ coupling, fast_inverse
    T[columns, np.arange(n)] = np.concatenate([slow_T, fast_scales])
    T[columns[d:], :d] = -fast_scales[:, None] * (fast_inverse @ A[d:, :d]) * slow_T
    projector[:, columns[:d]] = T[:, :d] / slow_T
    return QuasiWeierstrass(S, T, J, np.zeros((n - d, n - d), A.dtype), 1, projector)


def _decouple_any(E: Array, A: Array) -> QuasiWeierstrass:
    rows, columns, _ = natural_units(E, A)
    scale = rows[:, None] * columns
    E, A = E * scale, A * scale
    S, T, slow_E, slow_A, levels = _staircase(E, A)
    d, index = len(slow_E), int(levels.max(initial=0))
    J = slow_A
    if d:
        slow_S, slow_T, J = _normalised(*_invert(slow_E)[:2], slow_A)
        S[:d], T[:, :d] = slow_S @ S[:d], T[:, :d] * slow_T
    N = np.zeros((0, 0))
    if index:
        # The masks restore the zeros of the staircase, which makes N exactly nilpotent.
        fast_A = (S[d:] @ A @ T[:, d:]) * (levels[:, None] <= levels)
        for level in range(index, 0, -1):
            here, later = np.flatnonzero(levels == level), np.flatnonzero(levels > level)
            inverse, scaling, _ = _invert(fast_A[here][:, here])
            remainder = S[d + here] - fast_A[here][:, later] @ S[d + later]
            S[d + here] = scaling[:, None] * (inverse @ remainder)
        fast_E = S[d:] @ E @ T
        N = np.where(levels[:, None] < levels, fast_E[:, d:], 0)
        # Y + E21 + N X = 0 and Y J + A21 + X = 0 remove the coupling; the iteration ends with N.
        E21, A21 = fast_E[:, :d], S[d:] @ A @ T[:, :d]
        Y = -E21
        for _ in range(index):
            X = -A21 - Y @ J
            Y = -E21 - N @ X
        S[d:] += Y @ S[:d]
        T[:, :d] += T[:, d:] @ X
    projector = columns[:, None] * (T[:, :d] @ (S[:d] @ E)) / columns if index else np.eye(d)
    return QuasiWeierstrass(S * rows, columns[:, None] * T, J, N, index, projector)


def _staircase(E: Array, A: Array) -> tuple[Array, Array, Array, Array, Array]:
    """S and T that make the pencil block lower triangular, its slow block, and the fast levels.

    The fast columns of T, up to level k, span the k-th space of the Wong sequence
    ``W(k + 1) = preimage of A W(k) under E``. The slow rows of S annihilate ``A W``, so they
    span the limit of the other Wong sequence, that of the transposed pencil.
    """
    arithmetic, given = NoisyArithmetic(), (E, A)
    S = T = np.eye(len(E), dtype=E.dtype)
    E, A = arithmetic.stack(E), arithmetic.stack(A)
    fast_rows: list[Array] = []
    fast_columns: list[Array] = []
    while (right := arithmetic.kernel(E)).free.size:
        left = arithmetic.kernel(arithmetic.on_kernel(A, right).swapaxes(1, 2))
        if left.bound.size < right.free.size:
            raise SingularPencilError(
                "zE - A is singular for every z: the equations are dependent, or leave an "
                "unknown free, such as a pressure or a potential that is pinned nowhere"
            )
        fast_columns.append(T[:, right.free] - T[:, right.bound] @ right.coupling[0])
        fast_rows.append(S[left.bound])
        S, T = S[left.free] - left.coupling[0].T @ S[left.bound], T[:, right.bound]
        E, A = (
            arithmetic.on_kernel(M[:, :, right.bound].swapaxes(1, 2), left).swapaxes(1, 2)
            for M in (E, A)
        )
    if arithmetic.largest_zero > _PLAIN_ZERO:
        # Each step magnifies the noise beside a fast mode, which can then drown in it.
        second = deflate(Pencil(*map(sp.csc_array, given)))
        if second is not None and second.infinite != sum(map(len, fast_rows)):
            raise rank_in_doubt()
    levels = np.repeat(np.arange(len(fast_rows)) + 1, [len(block) for block in fast_rows])
    S, T = np.concatenate([S, *fast_rows]), np.concatenate([T, *fast_columns], axis=1)
    return S, T, E[0], A[0], levels


def _normalised(inverse: Array, columns: Array, A: Array) -> tuple[Array, Array, Array]:
    """S, the diagonal of T, and a balanced J for an ODE, from the results of `_invert`."""
    J = inverse @ (A * columns)
    balance = np.ones(len(J))
    if np.isfinite(J).all():
        J, _, _, balance, _ = get_lapack_funcs("gebal", (J,))(J, scale=1, permute=0)
    return inverse / balance[:, None], columns * balance, J


def _invert(M: Array) -> tuple[Array, Array, bool]:
    """The inverse of ``M * columns``, those column scales, and whether M is plainly regular."""
    rows, columns, *_ = get_lapack_funcs("geequb", (M,))(M)
    M = M * rows[:, None] * columns
    try:
        inverse = np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return np.full_like(M, np.nan), columns, False
    return inverse * rows, columns, np.abs(inverse).sum(axis=0).max() < _PLAIN_CONDITION


def index(system: System) -> int:
    """The index of the pencil ``zE - A``: 0 for an ODE, else the order of nilpotency of N.

    The state depends on derivatives of the input up to order ``index - 1``. As for
    `quasi_weierstrass`, the result does not depend on units, and eigenvalues that only rounding
    has made finite count as infinite. A large system usually costs two to five sparse LUs.

    Parameters
    ----------
    system : System
        Of any size.

    Returns
    -------
    int

    Raises
    ------
    SingularPencilError
        If ``zE - A`` is singular for every z.
    AccuracyError
        If rounding leaves the index in doubt.

    Examples
    --------
    >>> import bromwich as bw
    >>> bw.index(bw.gallery.chain(1000))
    3
    """
    return _index(as_system(system))


@Fact
def _index(system: System) -> int:
    n = system.A.shape[0]
    if n > _SMALL:
        with np.errstate(all="ignore"):
            found = _sparse_index(system, allow_cancellation=n > MAX_DENSE_STATES)
        if found is not None:
            return found
    if n <= MAX_DENSE_STATES:
        return decouple(system.E.toarray(), system.A.toarray()).index
    raise AccuracyError(
        "rounding hides the index: E is singular by cancellation, and finite eigenvalues lie "
        "near those that rounding makes; write the algebraic equations with exact zeros in E"
    )


def _sparse_index(system: System, allow_cancellation: bool) -> int | None:
    """The index, or None if the growth of the resolvent does not show it.

    Beyond the finite eigenvalues, the fastest growing row of ``(zE - A)^{-1}`` grows like
    ``z**(index - 1)``. Where the index rests on exact zeros, that holds up to any z. Where it rests
    on cancellation, rounding takes over at some z. A twin of the pencil, perturbed at rounding
    level, shows where, and the growth is read just below.
    """
    rows, columns, rate = natural_units(system.E, system.A)
    E, A = (Scaling(rows, columns).apply(matrix) for matrix in (system.E, system.A))
    random, layout, n = np.random.default_rng(0), pencil_of(system).layout, E.shape[0]
    perturbed = [matrix.copy() for matrix in (E, A)]
    for matrix in perturbed:
        matrix.data *= 1 + 16 * EPS * random.standard_normal(matrix.nnz)
    pencil, twin = Pencil(E, A, layout=layout), Combination(perturbed, layout=layout)
    probes = random.standard_normal((n, _PROBES))

    def solved(terms: Combination, coefficients: tuple[float, float]) -> Array:
        try:
            return terms.factorize_sum(coefficients).solve(probes)
        except Breakdown:
            return np.full(probes.shape, np.nan)

    def at(octave: int) -> tuple[float, float]:
        return 1.0837 * rate * 2.0**octave, -1  # not round, as an eigenvalue might be

    row_sizes: dict[tuple[float, float], Array] = {}

    def is_noise(coefficients: tuple[float, float]) -> bool:
        """Whether rounding decides some row of the inverse."""
        x = solved(pencil, coefficients)
        sizes = row_sizes[coefficients] = np.abs(x).max(axis=1)
        if not np.isfinite(sizes).all():
            return True
        return not (np.abs(solved(twin, coefficients) - x).max(axis=1) < _AGREEMENT * sizes).all()

    has_gaps = not (np.diff(E.indptr).all() and np.bincount(E.indices, minlength=n).all())
    if not has_gaps and not is_noise((rate, 0)):
        return 0
    top = _TOP
    if is_noise(at(top)):
        if not allow_cancellation:
            return None
        pencil.require_regular(rate)
        top = bisect_left(range(1, _TOP), True, key=lambda octave: is_noise(at(octave)))
    sizes = [
        row_sizes[z] if z in row_sizes else np.abs(solved(pencil, z)).max(axis=1)
        for z in map(at, (top, top - 1, top - 2))
    ]
    growth = np.log2(np.divide(sizes[:-1], sizes[1:])).max(axis=1)
    power = np.round(growth[0])
    return int(power) + 1 if power >= 0 and (abs(growth - power) < 0.2).all() else None
