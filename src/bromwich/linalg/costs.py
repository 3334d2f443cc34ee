"""Predicted times of the ways to solve with a pencil. Only their ratios matter."""

from functools import cached_property

from bromwich.linalg.pencil import Pencil

# Nanoseconds on one core.
_PER_FACTOR_ENTRY = 3.5
_PER_MATRIX_ENTRY = 1.5
_PER_VECTOR_ENTRY = 0.8
_PER_HESSENBERG_ENTRY = 0.6
_PER_CHECK = 300_000


class Costs:
    """The cost model for one pencil."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._n = pencil.n

    @cached_property
    def _solve(self) -> float:
        entries, _ = self._pencil.layout.predicted_cost()
        return _PER_FACTOR_ENTRY * (entries + 5 * self._n) + 1000

    @cached_property
    def _factorization(self) -> float:
        """A real one; for KLU, with kept pivots."""
        entries, flops = self._pencil.layout.predicted_cost()
        if self._pencil.backend == "klu":
            return 8 * entries + 0.8 * flops
        return 60 * entries + 1000 * self._n + 0.15 * flops

    def direct(self, nodes: int, workers: int) -> float:
        """A complex factorization and a checked solve at each node."""
        return nodes * (2.2 * self._factorization + 5 * self._solve) / workers

    def krylov(self, steps: int, nodes: int, is_complex: bool) -> float:
        """An Arnoldi process with its checks, without the factorization."""
        large = steps * (self._solve + steps * self._n * _PER_VECTOR_ENTRY)
        return (2.5 if is_complex else 1) * large + 3 * nodes * steps**2 * _PER_HESSENBERG_ENTRY

    def sections_pay(self, workers: int) -> bool:
        """Whether complex shifts along a tall contour beat a factorization at each node."""
        return self.krylov(80, 120, True) + self.direct(1, 1) < self.direct(120, workers)

    @property
    def _product(self) -> float:
        return _PER_MATRIX_ENTRY * self._pencil.A.nnz + 8 * _PER_VECTOR_ENTRY * self._n

    def products_pay(self, products: int, nodes: int, solves: int) -> bool:
        """Whether so many products with A beat one factorization and so many solves."""
        cost = products * (self._product + 400 * nodes)
        # No ordering is needed to see that products cheaper than finding one will win.
        if cost < 400 * self._pencil.A.nnz:
            return True
        return cost < self._factorization + self.krylov(solves, nodes, False)

    def stride(self, products: bool) -> int:
        """The steps that cost as much as one check of convergence."""
        return int(min(1 + _PER_CHECK / (self._product if products else self._solve), 6))

    def dense(self) -> float:
        """Two dense eigendecompositions."""
        return 6.0 * self._n**3 + 500.0 * self._n**2
