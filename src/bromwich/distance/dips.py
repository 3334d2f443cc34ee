"""Where sigma may dip to the level along a line ``M + t D``, however narrowly."""

import numpy as np

from bromwich._arguments import EPS, Array, Sparse
from bromwich.linalg.pencil import Factorization
from bromwich.linalg.singular_lanczos import length, random_direction

_ARNOLDI_STEPS = 20


def level_crossings(factors: Factorization, D: Sparse, eps: float) -> Array:
    """The t with ``[[-eps I, M + t D], [(M + t D)^H, -eps I]]`` singular; a dense computation.

    The real ones are all the t at which some singular value equals eps.
    """
    M, D = factors.source.assemble(factors.coefficients).toarray(), D.toarray()
    shift, zero = -eps * np.eye(len(M)), np.zeros_like(D)
    level = np.block([[shift, M], [M.conj().T, shift]])
    try:
        change = np.linalg.solve(level, np.block([[zero, D], [D.conj().T, zero]]))
        return _roots(np.linalg.eigvals(change))
    except np.linalg.LinAlgError:
        return np.zeros(0, complex)


def singular_points(factors: Factorization, D: Sparse) -> Array:
    """Estimates of the smallest t with ``M + t D`` singular, by the Arnoldi process."""
    n = factors.source.n
    steps = min(_ARNOLDI_STEPS, n)
    start = random_direction(n, factors.is_complex or D.dtype.kind == "c")
    basis = np.zeros((steps + 1, n), start.dtype)
    H = np.zeros((steps + 1, steps), start.dtype)
    basis[0] = start
    for k in range(steps):
        w = factors.solve(D @ basis[k], check=False)
        size = length(w)
        for _ in range(2):
            parts = (basis[: k + 1] @ w.conj()).conj()
            w -= parts @ basis[: k + 1]
            H[: k + 1, k] += parts
        H[k + 1, k] = length(w)
        if abs(H[k + 1, k]) <= 1e-12 * size:
            break
        basis[k + 1] = w / H[k + 1, k]
    return _roots(np.linalg.eigvals(H[: k + 1, : k + 1]))


def _roots(eigenvalues: Array) -> Array:
    """The t with ``1 + t eigenvalue = 0``, but for those that rounding brought in from infinity."""
    finite = abs(eigenvalues) > 1e3 * EPS * abs(eigenvalues).max()
    return -1 / eigenvalues[finite].astype(complex)
