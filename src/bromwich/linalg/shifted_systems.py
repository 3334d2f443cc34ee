"""Many systems ``(zE - A) x = b`` with one b, solved in one Krylov space.

With ``K = (shift E - A)^{-1} E``, ``x = (I + (z - shift) K)^{-1} (shift E - A)^{-1} b``.
A diagonal E also allows the shift at infinity, ``(z - E^{-1} A)^{-1} E^{-1} b``, with no
factorization. Either way a node costs one solve with the small Hessenberg matrix.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import EPS, Array, Sparse
from bromwich.linalg.arnoldi import Arnoldi
from bromwich.linalg.scaling import Scaling
from bromwich.linalg.shifts import ShiftInvert


@dataclass(frozen=True)
class ShiftedSystems:
    """An Arnoldi process for one right-hand side. `shift` is None at infinity."""

    process: Arnoldi
    shift: complex | None
    scaling: Scaling
    plain_noise: float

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
        return ShiftedSystems(process, inverse.shift, inverse.scaling, noise)

    @staticmethod
    def by_products(A: Sparse, masses: Array, b: Array, capacity: int) -> "ShiftedSystems":
        """For ``E = diag(masses)``, on ``E^{-1/2} A E^{-1/2}``, which keeps any symmetry."""
        roots = None if (masses == 1).all() else 1 / np.sqrt(masses)
        scaling = Scaling(roots, roots)
        adjoint = _core.Matrix(sp.csc_array(scaling.apply(A).T.conj(copy=False)))
        process = Arnoldi(_core.Operator(adjoint), scaling.source(b), capacity, short=True)
        return ShiftedSystems(process, None, scaling, 2 * EPS)

    @property
    def noise(self) -> float:
        """The relative error of a product with K."""
        return max(self.plain_noise, self.process.solve_error, EPS)

    def _coefficients(self, nodes: Array) -> tuple[Array, Array]:
        """``(a, b)`` in ``(a I + b K) x = start``."""
        ones = np.ones(len(nodes), complex)
        return (nodes, -ones) if self.shift is None else (ones, nodes - self.shift)

    def coordinates(self, nodes: Array, steps: int, columns: Array | None = None) -> Array:
        """Each node's solution in the first basis vectors; `columns` stand in for those of H."""
        process = self.process
        columns = process.columns if columns is None else columns
        solutions = _core.shifted_solves(columns, steps, process.band, *self._coefficients(nodes))
        solutions *= process.start_norm
        return solutions

    def residuals(self, nodes: Array, coordinates: Array) -> Array:
        """The size of each residual, which lies along the next basis vector."""
        return np.abs(self._coefficients(nodes)[1] * coordinates[:, -1]) * self.process.remainder
