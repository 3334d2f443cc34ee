"""The one orthogonalisation: block Gram-Schmidt with reorthogonalisation and deflation.

Each pass takes the basis out of a block, and orthonormalises the rest by the eigenvectors of its
Gram matrix. Passes repeat until one changes little. Only the Arnoldi process of a single vector
and a structure's span have native copies of this.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from bromwich._arguments import Array
from bromwich.parallel import thread_map

_KEPT = 0.5  # a pass that leaves this share of each unit vector has left it orthogonal to rounding
_MOST_PASSES = 6
_CLEAR = 1e-8  # below this share of the largest, an eigenvalue of a Gram matrix may be rounding
_RUN_ENTRIES, _MOST_RUNS, _LARGE_BASIS = 600_000, 8, 1e7  # tune speed and memory


class Basis:
    """Rows V with ``V W V^H = I``. The `metric` multiplies rows by W, which is I by default.

    It will not hold more than `capacity` rows, if that is known.
    """

    def __init__(
        self,
        length: int,
        dtype: Any = float,
        metric: Callable[[Array], Array] | None = None,
        capacity: int = 0,
        workers: int = 1,
    ) -> None:
        self._metric, self._workers, self.size = metric or (lambda rows: rows), workers, 0
        # A large basis is never copied. Its memory is committed only as it is written.
        self._rows = np.empty((capacity if capacity * length > _LARGE_BASIS else 0, length), dtype)

    @property
    def vectors(self) -> Array:
        return self._rows[: self.size]

    def append(self, rows: Array) -> None:
        """Rows that are orthonormal already, and orthogonal to the basis."""
        size, (room, length) = self.size + len(rows), self._rows.shape
        if size > room:
            rows_so_far, least = self.vectors, 128 if length < 50_000 else 32
            self._rows = np.empty((max(2 * size, least), length), self._rows.dtype)
            self._rows[: self.size] = rows_so_far
        self._rows[self.size : size], self.size = rows, size

    def absorb(
        self, rows: Array, floor: float, share: float = 0.0, most: int | None = None, first: int = 0
    ) -> Array:
        """Adds the directions that the rows have outside the basis, the strongest first, and
        returns the rows' coordinates. It overwrites them.

        Directions weaker than the `floor`, or than a `share` of the strongest, are dropped, as are
        any beyond the `most`. The first pass may leave out the vectors before the `first`.
        """
        count, length = rows.shape
        # Throughout, the given rows are ``old @ V + new @ rows``.
        old, new = np.zeros((count, self.size), rows.dtype), np.eye(count, dtype=rows.dtype)
        most = min(count if most is None else most, length - self.size)
        first *= most == count  # what is dropped for want of room must be known to be the weakest
        for sweep in range(_MOST_PASSES):
            chosen = slice(0 if sweep else first, self.size)
            if chosen.start < self.size:
                overlaps = self._overlaps(self._metric(rows), self._rows[chosen])
                self._mixed(-overlaps, self._rows[chosen], like=rows, onto=True)
                old[:, chosen] += new @ overlaps
            squares, axes = np.linalg.eigh(self._overlaps(rows, self._metric(rows)))
            if not squares[:1].sum() > _CLEAR * squares[-1:].sum():
                turned = self._mixed(axes.T.conj(), rows, like=rows)
                squares = np.abs(np.einsum("ij,ij->i", turned, self._metric(turned).conj()))
            lengths, new = np.sqrt(squares), new @ axes
            strengths = lengths * np.linalg.norm(new, axis=0)
            floor = floor if sweep else max(floor, share * strengths.max(initial=0.0))
            kept = np.argsort(-strengths)[: min(np.count_nonzero(strengths > floor), most)]
            mixtures, new = (axes[:, kept] / lengths[kept]).T.conj(), new[:, kept] * lengths[kept]
            is_done = not len(kept) or (sweep and lengths[kept].min() > _KEPT)
            if is_done and len(kept) == len(rows):  # the nearest orthonormal rows keep their order
                mixtures, new = axes[:, kept] @ mixtures, new @ axes[:, kept].T.conj()
            rows = self._mixed(mixtures, rows, like=rows)
            if is_done:
                self.append(rows)
                return np.c_[old, new]
        raise np.linalg.LinAlgError("the block cannot be orthogonalized")

    def _overlaps(self, rows: Array, others: Array) -> Array:
        """``rows @ others^H``, with a copy of neither if they are real."""

        def part(run: slice) -> Array:
            return (rows[:, run].conj() @ others[:, run].T).conj()

        return reduce(np.add, thread_map(part, _runs(rows), self._workers))

    def _mixed(self, mixtures: Array, rows: Array, like: Array, onto: bool = False) -> Array:
        """``mixtures @ rows``, in the memory order of another block, or added `onto` that."""
        result = like if onto else np.empty_like(like, shape=(len(mixtures), like.shape[1]))

        def part(run: slice) -> None:
            if onto:
                like[:, run] += np.matmul(mixtures, rows[:, run], out=np.empty_like(like[:, run]))
            else:
                np.matmul(mixtures, rows[:, run], out=result[:, run])

        thread_map(part, _runs(like), self._workers)
        return result


def _runs(rows: Array) -> list[slice]:
    """Threads take runs of the unknowns. Those are fixed, so that the sums are too."""
    count, length = min(2 ** (rows.size // _RUN_ENTRIES).bit_length(), _MOST_RUNS), rows.shape[1]
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]
