"""Branch and bound: a proof that no crossing is much nearer than the one that was found."""

import heapq
import itertools

import numpy as np

from bromwich._arguments import Array
from bromwich.distance.bounds import SAFETY, Surroundings
from bromwich.distance.box import Box
from bromwich.distance.landscape import Point
from bromwich.distance.search import Search
from bromwich.linalg.pencil import Factorization

BRACKET = 0.9901


def raise_lower_bound(search: Search, box: Box, z: complex, lower: float, budget: int) -> float:
    """Clears cells from the origin outwards, and returns the size up to which all are clear.

    It stops at `BRACKET` times the nearest crossing, which it may improve on the way, or at the
    horizon if there is none, or after about `budget` factorizations.
    """
    last, order = box.evaluations + budget, itertools.count()
    far = np.full(box.size, box.horizon(z))
    cells = [(0.0, next(order), box.lowest * far, far)]
    least_tried = np.inf
    while True:
        goal = min(BRACKET * search.delta, box.horizon(z))
        reached = max(min(cells[0][0] if cells else goal, goal), lower)
        if reached >= goal or box.evaluations >= last:
            return reached
        _, _, low, high = heapq.heappop(cells)
        low, high = np.maximum(low, -goal), np.minimum(high, goal)
        if max(box.norm(low), box.norm(high)) <= lower:
            continue
        centre, factors = box.evaluate_with_factors((low + high) / 2, z, tol=1 - SAFETY)
        widths = (high - low) / 2
        excess = centre.sigma - box.eps
        if factors is None or box.is_across(centre):
            search.follow(centre)
        else:
            if excess < min(abs(centre.gradient) @ widths, least_tried / 2):
                least_tried = excess
                search.challenge(centre)
            urgency = obstacles(box, centre, factors, low, high)
            if urgency is None:
                continue
            if box.size > 1:
                widths = urgency
        axis = np.arange(box.size) == np.argmax(widths)
        for a, b in (low, np.where(axis, centre.x, high)), (np.where(axis, centre.x, low), high):
            heapq.heappush(cells, (box.norm(np.clip(0.0, a, b)), next(order), a, b))


def obstacles(
    box: Box, centre: Point, factors: Factorization, low: Array, high: Array
) -> Array | None:
    """None if the cell is clear; otherwise how much each term stands in the way of a proof."""
    middle, signs = box.coefficients(centre.x), box.signs(centre.z)
    least, most = (ends - middle for ends in box.coefficient_range(low, high))
    widths = np.maximum(-least, most).clip(min=0)
    if SAFETY * centre.sigma - (abs(signs) * box.term_norms) @ widths > box.eps:
        return None
    around = Surroundings(factors, centre, box.terms, signs)
    gradient = box.term_gradient(centre.z, centre.u, centre.v)
    if centre.sigma + np.minimum(gradient * least, gradient * most).sum() <= box.eps:
        if box.size == 1:
            return widths
    elif (
        around.clears_corners(least, most, box.eps, gradient) or around.radius(widths, box.eps) > 1
    ):
        return None
    return around.influence(0.0) * widths + abs(gradient) * widths / centre.sigma
