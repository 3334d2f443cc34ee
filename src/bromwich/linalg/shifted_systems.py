"""Many systems ``(zE - A) x = b`` with one b, solved in one Krylov space.

With ``K = (shift E - A)^{-1} E``, ``x = (I + (z - shift) K)^{-1} (shift E - A)^{-1} b``. So each z
costs one solve with the small Hessenberg matrix of an Arnoldi process on K.
"""

from dataclasses import dataclass

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.linalg.arnoldi import Arnoldi
from bromwich.linalg.scaling import Scaling
from bromwich.linalg.shifts import ShiftInvert


@dataclass(frozen=True)
class ShiftedSystems:
    """An Arnoldi process for one right-hand side."""

    process: Arnoldi
    shift: complex
    scaling: Scaling
    plain_noise: float
    start_noise: float  # of the first solve, in the user's units, where that may be larger

    @staticmethod
    def by_inverse(
        inverse: ShiftInvert, b: Array, capacity: int, goal: float, extended: bool
    ) -> "ShiftedSystems":
        """With solves refined, where that helps, to the relative error `goal`."""
        factorization = inverse.factorization
        refinement = inverse.refinement(goal, extended)
        start = factorization.native.solve(inverse.scaling.source(b), False, refinement)[0]
        process = Arnoldi(_core.Operator(factorization.native, refinement), start, capacity)
        noise = EPS if refinement else factorization.probe_quality.first
        # With scaled unknowns, or an E that mixes them, the random probe can miss the true noise.
        E = factorization.source.terms[0]
        mixes = factorization.backend != "cholmod" and E.nnz > np.count_nonzero(E.diagonal())
        hidden = mixes or inverse.scaling.columns is not None
        start_noise = inverse.noise_at(start, extended) if hidden else 0.0
        return ShiftedSystems(process, inverse.shift, inverse.scaling, noise, start_noise)

    @property
    def noise(self) -> float:
        """The relative error of a product with K."""
        return max(self.plain_noise, self.process.solve_error, EPS)

    def coordinates(self, nodes: Array, steps: int, columns: Array | None = None) -> Array:
        """Each node's solution in the first basis vectors; `columns` stand in for those of H."""
        columns = self.process.columns if columns is None else columns
        solutions = _core.shifted_solves(columns, steps, np.ones(len(nodes)), nodes - self.shift)
        solutions *= self.process.start_norm
        return solutions

    def residuals(self, nodes: Array, coordinates: Array) -> Array:
        """The size of each residual, which lies along the next basis vector."""
        return np.abs((nodes - self.shift) * coordinates[:, -1]) * self.process.remainder
