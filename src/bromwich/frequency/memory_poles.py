"""The poles of a system with memory: the roots of ``det T(z)``, on a projection if it is large."""

from functools import cache

import numpy as np

from bromwich.guarantee.memory import BASIS_GROWTH, SAME_ROOT
from bromwich.linalg.memory import Filter, delays_in, kernels_in, linearised, realised, square
from bromwich.linalg.shifts import Tally
from bromwich.models.system import System
from bromwich.reduction.growth import Schedule, grow
from bromwich.reduction.memory.block import Shift
from bromwich.reduction.memory.equations import Equations, equations_of
from bromwich.reduction.memory.modal_damping import ModalDamping, has_ratio
from bromwich.reduction.memory.projection import LARGEST_SMALL, Projection
from bromwich.spectrum.nearest import Found, Request, crowded, drift, nearest_poles
from bromwich.spectrum.roots import followed, jittered, nearest_roots, null_vectors, polished

_RANDOM_LOADS = 3  # so many copies of one root can be found
_BESIDE = 1e-3  # how far a shift stands from a root, or from `near`
_FOR_DAMPING = 1.3  # the factor by which a basis grows for its modal damping, ahead of all else


@np.errstate(all="ignore")
def poles_with_memory(system: System, request: Request) -> Found:
    """The basis grows round `near`, and then round each root that still moves."""
    equations, near = equations_of(system), request.near
    search = _Search(equations, request)
    width = abs(near) or _BESIDE / max(delays_in(equations.T), default=1.0)
    first = _RANDOM_LOADS * (request.pole_count + 4) * len(search.projection.blocks)
    # No extension is cut short, since the judge gives up before one would pass the most.
    schedule = Schedule(first, 2 * max(first, LARGEST_SMALL), growth=BASIS_GROWTH - 1, share=np.inf)
    is_met = grow(search, search.judge, schedule, [(near + _BESIDE * width, width)])
    if not (is_met or search.projection.is_complete):
        raise crowded()
    roots, shapes, error, blur, _ = search.found
    shapes = search.rows.T @ shapes[: len(search.rows)]
    states = sum(lift @ shapes * roots**k for k, lift in enumerate(equations.lifts))
    return Found(roots, np.asarray(states), np.maximum(error, blur), blur, False)


class _Search:
    """A projection, and what was last `found` on it. Those shapes are coordinates on its `rows`."""

    def __init__(self, equations: Equations, request: Request) -> None:
        parts = [(own, _RANDOM_LOADS) for own in equations.large_parts()]
        loads, nothing = np.zeros((equations.size, 0)), np.empty(0, complex)
        self.projection = Projection(equations, loads, parts, Tally(), "auto")
        self._dampings = [has_ratio(b.T) and ModalDamping(b.T) for b in self.projection.blocks]
        self._request, self._is_counted, self._has_poles = request, False, cache(_has_poles)
        self.found = Found(nothing, nothing[:, None], nothing, nothing, False)

    @property
    def steps(self) -> int:
        return self.projection.steps

    def extend(self, steps: int, shifts: list[Shift]) -> None:
        projection, (roots, shapes, *_) = self.projection, self.found
        owns = np.split(shapes.T, np.cumsum([len(projection.kept), *projection.sizes]), axis=1)[
            1:-1
        ]
        for block, damping, own in zip(projection.blocks, self._dampings, owns, strict=True):
            if damping and len(roots):
                damping.mend(block, own, roots, _FOR_DAMPING * block.basis.size)
        projection.extend(steps, shifts)

    def _roots(self) -> Found:
        """Rational kernels are written out, and the roots are then a pencil's eigenvalues."""
        projection, request = self.projection, self._request
        (small, self.rows), (twin, _) = (
            projection.small(projection.sizes, k) for k in (False, True)
        )
        is_chosen = self._has_poles if kernels_in(small) else lambda _: True
        T, twin = (realised(X, is_chosen) for X in (small, jittered(twin)))
        if kernels_in(small):
            sharpened = self._is_counted and followed(T, self.found.poles)
            roots, error = sharpened or nearest_roots(T, request)
            shapes = null_vectors(T, roots).reshape(len(roots), len(T.matrices[0])).T
            found = Found(roots, shapes, error, 0 * error, False)
        else:
            found = nearest_poles(linearised(T), request)
        return found._replace(blur=found.blur + drift(found.poles, [polished(twin, found.poles)]))

    def judge(self) -> tuple[float, list[Shift]]:
        """By how far the roots have moved since the last basis."""
        projection, request, before = self.projection, self._request, self.found.poles
        self.found = roots, _, error, blur, _ = self._roots()
        moves, sizes = drift(roots, [before]), np.abs(roots)
        if projection.is_complete:
            return 0.0, []
        if len(roots) == len(before) and (moves <= request.rtol * sizes + blur).all():
            self.found = self.found._replace(error=np.maximum(error, moves))
            return 0.0, []
        if projection.steps > LARGEST_SMALL:
            raise crowded()
        self._is_counted = 0 < len(roots) == len(before) and all(moves <= SAME_ROOT * sizes)
        moving = roots[(moves > 100 * request.rtol * sizes + blur) & (len(before) > 0)]
        return np.inf, [(z + _BESIDE * abs(z), abs(z) / 10) for z in np.unique(moving) if z]


def _has_poles(kernel: Filter) -> bool:
    """Then it has to be written out, since each pole takes one from a count of roots."""
    own = square(realised(kernel.T, lambda _: True))
    return bool(delays_in(own) or len(nearest_roots(own, Request(1, 0, 1e-3, False, False))[0]))
