"""Stand-ins for the factors of a definite matrix: conjugate gradients with a preconditioner.

A mass matrix needs only its diagonal. A mesh beyond the reach of a factorization gets PyAMG's
smoothed aggregation.
"""

import importlib.util
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse
from bromwich.linalg.conjugate_gradients import Preconditioner, shows_definite, solution
from bromwich.parallel import interruptible

# These only tune speed.
_MASS_STEPS, _MULTIGRID_STEPS = 200, 150
_COARSEST = 500


@dataclass(frozen=True)
class IterativeInverse:
    """Of a symmetric matrix that is `scaled` by `units` on both sides, to a diagonal of ones."""

    name: str
    scaled: Sparse
    units: Array
    precondition: Preconditioner
    most_steps: int

    def solve(self, b: Array, accuracy: float = EPS) -> Array:
        """To that relative accuracy, as far as rounding allows; NaN if it does not converge."""
        x = solution(self.scaled, self.precondition, self.units * b, accuracy, self.most_steps)
        return self.units * x

    def shows_definite(self) -> bool:
        return shows_definite(self.scaled, self.precondition, self.most_steps)


def _with_unit_diagonal(matrix: Sparse) -> tuple[Sparse, Array]:
    units = 1 / np.sqrt(matrix.diagonal())
    data = matrix.data * units[matrix.indices]
    data *= np.repeat(units, np.diff(matrix.indptr))
    return sp.csr_matrix((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape), units


def diagonal_inverse(matrix: Sparse) -> IterativeInverse:
    """For a real symmetric matrix with a positive diagonal."""
    return IterativeInverse("cg", *_with_unit_diagonal(matrix), np.copy, _MASS_STEPS)


def has_multigrid() -> bool:
    return importlib.util.find_spec("pyamg") is not None


def multigrid_inverse(matrix: Sparse) -> IterativeInverse | None:
    """For a real symmetric matrix with a positive diagonal; None if the coarse levels show that it
    is not definite."""
    scaled, units = _with_unit_diagonal(matrix)
    levels = interruptible(lambda: _hierarchy(scaled, 1 / units)).levels
    # With these two, a cycle that sweeps forwards and then backwards is definite.
    if len(levels) < 2 or not all((level.A.diagonal() > 0).all() for level in levels):
        return None
    if levels[-1].A.shape[0] > 10 * _COARSEST:
        return None
    try:
        coarsest = scipy.linalg.cho_factor(levels[-1].A.toarray())
    except np.linalg.LinAlgError:
        return None
    for level in levels[:-1]:  # PyAMG's blocks of one entry are slow
        level.A, level.P, level.R = (sp.csr_matrix(M) for M in (level.A, level.P, level.R))

    def cycle(b: Array, depth: int = 0) -> Array:
        """PyAMG's own spends two more products, on residuals that are not needed here."""
        if depth == len(levels) - 1:
            return scipy.linalg.cho_solve(coarsest, b, check_finite=False)
        level, x = levels[depth], np.zeros(len(b))
        level.presmoother(level.A, x, b)
        x += level.P @ cycle(level.R @ (b - level.A @ x), depth + 1)
        level.postsmoother(level.A, x, b)
        return x

    return IterativeInverse("amg", scaled, units, cycle, _MULTIGRID_STEPS)


def _hierarchy(matrix: Sparse, constant: Array) -> Any:
    import pyamg

    return pyamg.smoothed_aggregation_solver(
        matrix,
        constant[:, None],
        # Local weights need no random estimate of a radius, so results repeat.
        smooth=("jacobi", {"weighting": "local", "omega": 1.6}),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        improve_candidates=None,
        max_coarse=_COARSEST,
    )
