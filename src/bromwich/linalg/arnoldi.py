"""An Arnoldi process that can be extended."""

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.parallel import Pace


class Arnoldi:
    """``K V_m = V_{m+1} H``, with ``V[0]`` along `start`, for up to `capacity` steps."""

    def __init__(self, operator: _core.Operator, start: Array, capacity: int) -> None:
        self._operator = operator
        self.start_norm = stable_norm(start)
        self.basis, self.columns = start[None] / self.start_norm, np.empty((0, 1), start.dtype)
        self.steps = self.capacity = 0
        self.reserve(capacity)
        self.solve_error = 0.0
        self._stopped = False
        self._pace = Pace(start.size)

    @property
    def exhausted(self) -> bool:
        """Whether no further step can be taken."""
        return self._stopped or self.steps == self.capacity

    @property
    def is_invariant(self) -> bool:
        """Whether K maps the space into itself."""
        return self.remainder == 0 or self.steps == self.basis.shape[1]

    def reserve(self, capacity: int) -> None:
        """Room for so many steps in all. Memory is committed only as the rows are written."""
        steps, basis, columns = self.steps, self.basis[: self.steps + 1], self.projection()
        if (capacity := min(capacity, basis.shape[1])) > self.capacity:
            self.basis = np.empty((capacity + 1, basis.shape[1]), basis.dtype)
            self.columns, self.capacity = np.empty((capacity, capacity + 1), basis.dtype), capacity
            self.basis[: steps + 1] = basis
            self.columns[:steps] = np.pad(columns, [(0, 0), (0, capacity - steps)])

    def extend(self, steps: int, workers: int = 1) -> None:
        """Goes on to `steps` steps in all, or as far as it can."""
        steps = min(steps, self.capacity)
        while self.steps < steps and not self._stopped:
            goal = self.steps + self._pace.start(steps - self.steps)
            self.steps, error = _core.arnoldi(
                self._operator, self.basis, self.columns, self.steps, goal, workers
            )
            self._pace.finish()
            self.solve_error = max(self.solve_error, error)
            self._stopped = self.steps < goal or self.remainder == 0

    @property
    def remainder(self) -> float:
        """``h_{m+1,m}``"""
        return float(self.columns[self.steps - 1, self.steps].real)

    def projection(self) -> Array:
        """A copy of H, of shape (m + 1, m), transposed."""
        return self.columns[: self.steps, : self.steps + 1].copy()

    def perturbed_projection(self, noise: float) -> Array:
        """The same, as it might be had each product with K been off by `noise`, relative."""
        columns = self.projection()
        sizes = np.abs(columns).max(axis=1, keepdims=True) * max(noise, EPS)
        return columns + np.tril(sizes * np.random.default_rng(0).choice([-1, 1], columns.shape), 1)


def stable_norm(values: Array) -> float:
    """The 2-norm of a vector, free of overflow and underflow."""
    return float(row_norms(values[None])[0])


def row_norms(values: Array) -> Array:
    """The 2-norms of a matrix's rows, free of overflow and underflow. NaN gives infinity."""
    return _core.row_norms(np.asarray(values, np.result_type(values, float)))
