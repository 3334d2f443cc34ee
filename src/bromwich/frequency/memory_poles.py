"""The poles of a system with memory: the roots of ``det T(z)``, on a projection if it is large."""

from functools import cache

import numpy as np

from bromwich.guarantee.memory import BASIS_GROWTH, SAME_ROOT
from bromwich.linalg.memory import Filter, delays_in, realised, square
from bromwich.linalg.shifts import Tally
from bromwich.models.system import System
from bromwich.reduction.memory.equations import equations_of
from bromwich.reduction.memory.modal_damping import ModalDamping, has_ratio
from bromwich.reduction.memory.projection import LARGEST_SMALL, Projection
from bromwich.spectrum.nearest import Found, Request, crowded, drift
from bromwich.spectrum.roots import followed, jittered, nearest_roots, null_vectors, polished

_RANDOM_LOADS = 3  # so many copies of one root can be found
_BESIDE = 1e-3  # how far a shift stands from a root, or from `near`
_MENDED = 1.3  # of a basis's growth, what goes to its modal damping


@np.errstate(all="ignore")
def poles_with_memory(system: System, request: Request) -> Found:
    """The basis grows round `near`, and then round each root that still moves."""
    equations, near = equations_of(system), request.near
    parts = [(own, _RANDOM_LOADS) for own in equations.large_parts()]
    projection = Projection(equations, np.zeros((equations.size, 0)), parts, Tally(), "auto")
    width = abs(near) or _BESIDE / max(delays_in(equations.T), default=1.0)
    shifts, before = [(near + _BESIDE * width, width)], np.empty(0, complex)

    @cache
    def has_poles(kernel: Filter) -> bool:
        """Then it has to be written out, since each pole takes one from a count of roots."""
        own, anywhere = (
            square(realised(kernel.T, lambda _: True)),
            Request(1, 0, 1e-3, False, False),
        )
        return bool(delays_in(own) or len(nearest_roots(own, anywhere)[0]))

    dampings = [ModalDamping(b.T) if has_ratio(b.T) else None for b in projection.blocks]
    steps = _RANDOM_LOADS * (request.pole_count + 4) * len(parts)
    is_counted = False
    while True:
        projection.extend(steps, shifts)
        (small, rows), (twin, _) = (projection.small(projection.sizes, k) for k in (False, True))
        T, twin = (realised(X, has_poles) for X in (small, jittered(twin)))
        roots, error = (is_counted and followed(T, before)) or nearest_roots(T, request)
        blur = drift(roots, [polished(twin, roots)])
        shapes = null_vectors(T, roots).reshape(len(roots), -1) if len(roots) else rows.T[:0]
        if projection.is_complete:
            break
        moves = drift(roots, [before])
        if len(roots) == len(before) and (moves <= request.rtol * np.abs(roots) + blur).all():
            error = np.maximum(error, moves)
            break
        is_counted = 0 < len(roots) == len(before) and all(moves <= SAME_ROOT * np.abs(roots))
        if projection.steps > LARGEST_SMALL:
            raise crowded()
        moving = roots[(moves > 100 * request.rtol * np.abs(roots) + blur) & (len(before) > 0)]
        shifts, before = (
            [(z + _BESIDE * abs(z), abs(z) / 10) for z in np.unique(moving) if z],
            roots,
        )
        steps = int(BASIS_GROWTH * projection.steps)
        owns = np.split(shapes, np.cumsum([len(projection.kept), *projection.sizes]), axis=1)[1:-1]
        for block, damping, own in zip(projection.blocks, dampings, owns, strict=True):
            if damping and len(roots):
                damping.mend(block, own, roots, _MENDED * block.basis.size)
    shapes = (shapes[:, : len(rows)] @ rows).T
    states = sum(lift @ shapes * roots**k for k, lift in enumerate(equations.lifts))
    return Found(roots, np.asarray(states), np.maximum(error, blur), blur, False)
