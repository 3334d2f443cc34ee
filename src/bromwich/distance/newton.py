"""The outer iteration: Newton's method for the delta at which the least sigma is eps."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from bromwich._arguments import EPS
from bromwich.distance.descent import descend, is_deep
from bromwich.distance.landscape import Landscape, Point
from bromwich.errors import AccuracyError

_MAX_ITERATIONS = 80
_TOLERANCE = 1e-9
_MAX_GROWTH = 1e3
# Beyond a root of sigma itself there is no slope to return by, so it is approached in stages.
_MAX_FALL = 1e-2


@dataclass(frozen=True)
class Crossing:
    """A point at the level, its size, and the (delta, sigma) of the iterates that led to it."""

    point: Point
    delta: float
    history: list[tuple[float, float]]


def find_crossing(landscape: Landscape, start: Point, ceiling: float = np.inf) -> Crossing | None:
    """The locally nearest crossing that `start` leads to, or None if there is none below `ceiling`.

    `start` may be the origin, or any point on either side of the level.
    """
    ceiling = min(ceiling, landscape.horizon(start.z))
    history: list[tuple[float, float]] = []
    low, high, across = 0.0, np.inf, None
    point, previous, delta = start, None, landscape.norm(start.x)
    for _ in range(_MAX_ITERATIONS):
        if delta > 0:
            point = descend(landscape, point, delta)
        if delta > 0 and _is_at_level(landscape, point):
            # The steps followed one singular vector; another may have overtaken it.
            point = landscape.evaluate(point.x, point.z)
            if _is_at_level(landscape, point, slack=10):
                delta = landscape.norm(point.x)
                return Crossing(point, delta, [*history, (delta, point.sigma)])
        history.append((delta, point.sigma))
        target = _newton_target(landscape, point, delta, previous)
        if landscape.is_across(point):
            high, across = landscape.norm(point.x), point
            if high <= low or target < low:
                low = 0.0  # that end belonged to another local minimum
        else:
            low = delta
        base = point
        if across is None:
            if np.isnan(target) or delta >= ceiling:
                return None
            target = min(target, ceiling, _MAX_GROWTH * delta or np.inf)
        elif high - low <= _TOLERANCE * high:
            break
        elif not low < target < high:
            base, target = across, (low + high) / 2
        previous, delta = point, target
        point = _move(landscape, base, delta)
    if across is not None:
        return _crossing_on_ray(landscape, across, history)
    raise AccuracyError(
        f"the distance did not converge in {_MAX_ITERATIONS} Newton steps: sigma_min is still "
        f"{point.sigma:.3g} at delta = {delta:.6g}; try a larger eps"
    )


def _radial_slope(landscape: Landscape, point: Point) -> float:
    """How fast the least sigma falls with delta, if `point` is where it is least."""
    size = landscape.norm(point.x)
    if size:
        return -float(point.gradient @ (point.x / size))
    return -float(point.gradient @ landscape.downhill(point))


def _is_at_level(landscape: Landscape, point: Point, slack: float = 1.0) -> bool:
    eps, resolution = landscape.eps, landscape.resolution(point)
    if eps <= 100 * resolution:
        return resolution / slack < point.sigma <= 100 * slack * resolution
    reach = landscape.norm(point.x) * _radial_slope(landscape, point)
    allowed = max(_TOLERANCE * min(eps, max(reach, eps / 10)), resolution)
    return abs(point.sigma - eps) <= slack * allowed


def _newton_target(
    landscape: Landscape, point: Point, delta: float, previous: Point | None
) -> float:
    """The next delta, or NaN if the point offers no slope.

    The step is Newton's for a power of sigma, the one that the last two points show to be linear
    in delta: 1 near an eigenvalue, and -1 where the resolvent grows in proportion to delta.
    """
    slope = _radial_slope(landscape, point)
    is_interior = landscape.norm(point.x) < (1 - 1e-6) * delta
    if is_interior or not point.sigma > landscape.resolution(point) or not slope > 0:
        return np.nan
    if not is_deep(landscape, point) and 0 < delta * slope <= EPS * point.sigma:
        return np.nan
    reach, power = point.sigma / slope, 1.0
    if previous is not None and (earlier := _radial_slope(landscape, previous)) > 0:
        moved = delta - landscape.norm(previous.x)
        if abs(moved) > 1e-6 * delta:
            power = min(max((previous.sigma / earlier - reach) / moved, -1.0), 2.0)
    fall = np.log(max(landscape.eps / point.sigma, _MAX_FALL))
    return delta - reach * float(np.expm1(power * fall) / power if power else fall)


def _move(landscape: Landscape, base: Point, delta: float) -> Point:
    """The start of the inner iteration at a new delta."""
    x = landscape.resize(base.x, delta) if base.x.any() else delta * landscape.downhill(base)
    moved = landscape.step(x, base.z, base)
    overshot = moved.sigma > base.sigma and landscape.norm(base.x) < delta
    return base if overshot else moved


def _crossing_on_ray(
    landscape: Landscape, across: Point, history: list[tuple[float, float]]
) -> Crossing:
    """Scales a perturbation that is across the level back onto it."""

    def excess(share: float) -> float:
        return landscape.evaluate(share * across.x, across.z).sigma - landscape.eps

    point = landscape.evaluate(across.x, across.z)
    if point.sigma < landscape.eps - landscape.resolution(point) and excess(0.0) > 0:
        share = brentq(excess, 0.0, 1.0, xtol=1e-300, rtol=1e-14, disp=False)
        point = landscape.evaluate(share * across.x, across.z)
    delta = landscape.norm(point.x)
    return Crossing(point, delta, [*history, (delta, point.sigma)])
