"""The dominant invariant subspace of an operator, by Stewart's restarted Arnoldi process."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from bromwich._arguments import Array, Sparse
from bromwich.guarantee.spectrum import INVARIANT_REST, LARGEST_SPREAD, SETTLED_RESIDUAL
from bromwich.parallel import checkpoint

_PURIFYING_POWERS = 3  # they rid a start of the infinite eigenvalues, up to this index
_FEWEST_STEPS = 12
_HARMLESS = 100.0  # growth of the vectors' entries, which costs two of their sixteen digits


class KrylovSchur:
    """Rows `vectors` with ``apply(V) = V T``, up to a `tolerance` relative to each eigenvalue.

    With a semidefinite `metric`, the operator is a symmetric `apply` times that, and they are its
    eigenvectors. One start reaches one copy of a repeated eigenvalue, so each call of `lock` takes
    a new start.
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        n: int,
        is_complex: bool,
        tolerance: float,
        metric: Sparse | None = None,
        seed: int = 0,
    ) -> None:
        self._apply, self._tolerance, self._metric = apply, tolerance, metric
        self._random = np.random.default_rng(seed)
        self.vectors: Array = np.empty((0, n), complex if is_complex else float)
        self.T: Array = np.zeros((0, 0), self.vectors.dtype)
        self.values = self.residuals = self.latest = np.empty(0)  # the last may not have converged
        self.is_exhausted, self.has_stalled, self._norm = False, False, 0.0

    def lock(self, count: int, steps: int, floor: float = 0.0) -> bool:
        """Adds the `count` largest of the other eigenvalues, as far as they exceed the `floor` and
        the start reaches them. False if that takes more than so many `steps`."""
        first, n = self.vectors.shape
        m, room = first, min(first + 3 * count + 30, n)
        V, duals = np.empty((2, room + 1, n), self.T.dtype)
        H = np.zeros((room + 1, room), self.T.dtype)
        V[:m], duals[:m], H[:m, :m] = self.vectors, self._dual(self.vectors.T).T, self.T
        V[m] = self._random.standard_normal(n)
        V[m] /= np.sqrt(abs(self._dual(V[m]) @ V[m]))
        duals[m], given = self._dual(V[m]), V if self._metric is None else duals
        for _ in range(_PURIFYING_POWERS):
            if not self._append(self._apply(given[m]), V, duals, m)[m]:
                self.is_exhausted = True
                return True
        pure = peak = np.abs(V[m]).max()
        for step in range(1, steps + 1):
            checkpoint()
            H[: m + 2, m] = self._append(self._apply(given[m]), V, duals, m + 1)
            m, peak = m + 1, max(peak, np.abs(V[m + 1]).max())
            is_due = step >= _FEWEST_STEPS and step % (4 + m // 20) == 0
            if H[m, m - 1] and m < room and not is_due:
                continue
            own = H[first:m, first:m]
            values, Y = np.linalg.eig(own) if self._metric is None else np.linalg.eigh(own)
            order = np.argsort(-np.abs(values))
            values, Y = values[order], Y[:, order]
            sizes, residuals = np.abs(values), np.abs(H[m, first:m] @ Y)
            self.latest = np.r_[self.values, values]
            k = min(count, int(np.count_nonzero(sizes > floor)))
            limits = np.maximum(self._tolerance * sizes, SETTLED_RESIDUAL * (floor - sizes))
            is_done = (residuals <= limits)[: min(k + 1, count)].all()
            if not is_done and m < room:
                continue
            Z = self._leading(own, Y, k if is_done else (len(own) + count) // 2)
            end, rest = first + Z.shape[1], H[m, first:m] @ Z
            is_held = is_done and H[m, m - 1] and peak < _HARMLESS * pure
            images = (H[: m + 1, first:m] @ Z).T @ V[: m + 1] if is_held else V[:0]
            V[first:end], duals[first:end] = Z.T @ V[first:m], Z.T.conj() @ duals[first:m]
            H[:first, first:end] = H[:first, first:m] @ Z
            H[first:end, first:end] = Z.T.conj() @ own @ Z
            if is_done:
                # Rounding has grown in whatever the metric ignores, and one more power removes it.
                # While that growth is slight, H holds the power already.
                for j in range(first, first if self._metric is None else end):
                    self._append(
                        images[j - first] if is_held else self._apply(given[j]), V, duals, j
                    )
                self.vectors, self.T = V[:end].copy(), H[:end, :end].copy()
                self.values = np.r_[self.values, values[: end - first]]
                self.residuals = np.r_[self.residuals, np.abs(rest)]
                return True
            V[end], duals[end], H[end:], H[:, end:] = V[m], duals[m], 0, 0
            H[end, first:end], m = rest, end
        self.has_stalled = True
        return False

    def is_lopsided(self, count: int) -> bool:
        """Whether the rounding of the largest eigenvalue spoils one of the first `count`."""
        sizes = -np.sort(-np.abs(self.latest))[:count]
        return bool(len(sizes) and sizes[0] > LARGEST_SPREAD * sizes[-1])

    def _dual(self, x: Array) -> Array:
        return x.conj() if self._metric is None else self._metric @ x

    def _append(self, x: Array, V: Array, duals: Array, m: int) -> Array:
        """Row m, from what is new in x; and the coordinates of x, the last 0 if nothing is."""
        overlaps = np.zeros(m, x.dtype)
        for _ in range(2):
            overlaps += (part := duals[:m] @ x)
            x -= part @ V[:m]
        dual = self._dual(x)
        length = max(float((dual @ x).real), 0.0) ** 0.5
        self._norm = max(self._norm, np.abs(overlaps).max(initial=0.0))
        is_new = length > INVARIANT_REST * self._norm and m < len(x)
        V[m], duals[m] = (x / length, dual / length) if is_new else (0, 0)
        return np.r_[overlaps, length if is_new else 0]

    def _leading(self, H: Array, eigenvectors: Array, count: int) -> Any:
        """Schur vectors of the largest eigenvalues. A real matrix keeps its pairs together."""
        if self._metric is not None or not count:
            return eigenvectors[:, :count].real
        T, Z = scipy.linalg.schur(H)
        sizes = np.abs((scipy.linalg.rsf2csf(T, Z)[0] if T.dtype == float else T).diagonal())
        chosen = np.isin(np.arange(len(H)), np.argsort(-sizes)[:count])
        _, Z, *_, count, _, _, _ = scipy.linalg.get_lapack_funcs("trsen", (T,))(chosen, T, Z, "N")
        return Z[:, :count]
