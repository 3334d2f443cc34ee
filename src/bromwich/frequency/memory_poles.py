"""The poles of a system with memory: the roots of ``det T(z)``, on a projection if it is large."""

from functools import cache

import numpy as np

from bromwich._arguments import EPS, Array, Sparse
from bromwich.guarantee.memory import BASIS_GROWTH, SAME_ROOT
from bromwich.linalg.memory import Filter, delays_in, factors_of, kernels_in, realised, square
from bromwich.linalg.operator import Operator
from bromwich.linalg.shifts import Tally
from bromwich.models.kernels import Power
from bromwich.models.system import System
from bromwich.reduction.growth import Schedule, grow
from bromwich.reduction.memory.block import Shift
from bromwich.reduction.memory.equations import Equations, equations_of
from bromwich.reduction.memory.modal_damping import ModalDamping, has_ratio
from bromwich.reduction.memory.projection import LARGEST_SMALL, Projection
from bromwich.spectrum.nearest import Found, Request, crowded, drift
from bromwich.spectrum.roots import (
    followed,
    jittered,
    nearest_roots,
    null_vectors,
    polished,
    rational_roots,
)

_RANDOM_LOADS = 3  # so many copies of one root can be found
_BESIDE = 1e-3  # how far a shift stands from a root, or from `near`
_FAINT_INERTIA = 1e-12  # beside the statics, at the first shift; a free body needs a little
_FOR_DAMPING = 1.3  # the factor by which a basis grows for its modal damping, ahead of all else


@np.errstate(all="ignore")
def poles_with_memory(system: System, request: Request) -> Found:
    """The basis grows round `near`, and then round each root that still moves."""
    equations, near = equations_of(system), request.near
    search = _Search(equations, request)
    width = abs(near) or _slowest(equations.T)
    first = _RANDOM_LOADS * (request.pole_count + 4) * len(search.projection.blocks)
    # No extension is cut short, since the judge gives up before one would pass the most.
    schedule = Schedule(first, 2 * max(first, LARGEST_SMALL), growth=BASIS_GROWTH - 1, share=np.inf)
    is_met = grow(search, search.judge, schedule, [(near + _BESIDE * width, width)])
    if not (is_met or search.projection.is_complete):
        raise crowded()
    roots, error, blur = search.roots, search.error, search.blur
    shapes = search.rows.T @ search.shapes().T
    states = sum(lift @ shapes * roots**k for k, lift in enumerate(equations.lifts))
    return Found(roots, np.asarray(states), np.maximum(error, blur), blur, False)


def _slowest(T: Operator) -> float:
    """The width for a first shift beside zero, in the model's own unit of time."""
    sizes = {
        f.power + (f.kernel.order if isinstance(f.kernel, Power) else 0): np.median(abs(M.data))
        for f, M in zip(factors_of(T), T.matrices, strict=True)
        if not f.kernel or isinstance(f.kernel, Power)
    }
    if not (order := max(sizes, default=0) - min(sizes, default=0)):
        return _BESIDE / max(delays_in(T), default=1.0)
    rate = (sizes[min(sizes)] / sizes[max(sizes)]) ** (1 / order)
    return float(rate * _FAINT_INERTIA ** (1 / max(order, 1)) / _BESIDE)


class _Search:
    """A projection, with the `roots` on its basis `rows` when it was last judged. Rounding excuses
    an `error` up to the `blur`."""

    def __init__(self, equations: Equations, request: Request) -> None:
        parts = [(own, _RANDOM_LOADS) for own in equations.large_parts()]
        self.rows, self._T = np.zeros((0, equations.size)), equations.T
        self.projection = Projection(equations, self.rows.T, parts, Tally(), "auto")
        self._dampings = [has_ratio(b.T) and ModalDamping(b.T) for b in self.projection.blocks]
        self._request, self._is_counted, self._has_poles = request, False, cache(_has_poles)
        self._has_all_shifts = False
        self._shapes: Array | None = None
        self.roots = self.error = self.blur = np.empty(0)

    @property
    def steps(self) -> int:
        return self.projection.steps

    def shapes(self) -> Array:
        """A row of coordinates for each root."""
        if not len(self.roots):
            return self.rows.T[:0]
        shapes = null_vectors(self._T, self.roots) if self._shapes is None else self._shapes
        return shapes[:, : len(self.rows)]

    def extend(self, steps: int, shifts: list[Shift]) -> None:
        projection, roots = self.projection, self.roots
        shapes = self.shapes() if any(self._dampings) else np.empty((0, 0))
        owns = np.split(shapes, np.cumsum([len(projection.kept), *projection.sizes]), axis=1)[1:-1]
        for block, damping, own in zip(projection.blocks, self._dampings, owns, strict=True):
            block.is_complete = block.basis.size == len(block.own)
            if damping and len(roots):
                damping.mend(block, own, roots, _FOR_DAMPING * block.basis.size)
        projection.extend(steps, shifts)

    def judge(self) -> tuple[float, list[Shift]]:
        """By how far the roots have moved since the last basis. One that stops growing is complete
        only round its shifts, so then all the roots get one."""
        projection, request, before = self.projection, self._request, self.roots
        self._find_roots()
        roots, blur = self.roots, self.blur
        if all(block.basis.size == len(block.own) for block in projection.blocks):
            return 0.0, []
        moves, sizes = drift(roots, [before]), np.abs(roots)
        is_still = len(roots) == len(before) and (moves <= request.rtol * sizes + blur).all()
        has_stalled = any(b.is_complete and b.basis.size < len(b.own) for b in projection.blocks)
        if is_still and (self._has_all_shifts or not has_stalled):
            self.error = np.maximum(self.error, moves)
            return 0.0, []
        if projection.steps > LARGEST_SMALL:
            raise crowded()
        self._is_counted = 0 < len(roots) == len(before) and all(moves <= SAME_ROOT * sizes)
        is_moving = (moves > 100 * request.rtol * sizes + blur) & (len(before) > 0)
        self._has_all_shifts, moving = has_stalled, np.unique(roots[is_moving | has_stalled])
        return np.inf, [(z + _BESIDE * abs(z), abs(z) / 10) for z in moving if z]

    def _find_roots(self) -> None:
        small, twin = self._small(False), jittered(self._small(True))
        self._T, twin = (realised(X, self._has_poles) for X in (small, twin))
        if found := not kernels_in(small) and rational_roots(self._T, self._request):
            self.roots, self.error, blur, self._shapes = (
                found.poles,
                found.error,
                found.blur,
                found.shapes.T,
            )
        else:
            sharpened, self._shapes = self._is_counted and followed(self._T, self.roots), None
            self.roots, self.error = sharpened or nearest_roots(self._T, self._request)
            blur = 0 * self.error
        self.blur = blur + drift(self.roots, [polished(twin, self.roots)])

    def _small(self, is_twin: bool) -> Operator:
        projection = self.projection
        small, self.rows = projection.small(projection.sizes, is_twin)
        whole = dict(zip(factors_of(projection.T), projection.T.matrices, strict=True))
        return small.with_matrices(
            [
                _of_true_rank(M, whole[f], self.rows)
                if projection.blocks and isinstance(f.kernel, Filter)
                else M
                for f, M in zip(factors_of(small), small.matrices, strict=True)
            ]
        )


def _of_true_rank(small: Array, matrix: Sparse, rows: Array) -> Array:
    """A projection of the matrix, without the rank that only the rounding of its sums gave it.
    Under a filter, each such direction would make the filter's poles roots."""
    sums = (np.abs(rows) ** 2 @ abs(matrix).sum(axis=k) for k in (1, 0))
    down, across = (np.sqrt(np.where(gross > 0, gross, 1)) for gross in sums)
    left, sizes, right = np.linalg.svd(small / np.outer(down, across))
    if (is_kept := sizes > len(small) * EPS).all():
        return small
    return (down[:, None] * left * sizes)[:, is_kept] @ (right[is_kept] * across)


def _has_poles(kernel: Filter) -> bool:
    """Then it has to be written out, since each pole takes one from a count of roots."""
    own = square(realised(kernel.T, lambda _: True))
    return bool(delays_in(own) or len(nearest_roots(own, Request(1, 0, 1e-3, False, False))[0]))
