"""The roots of ``det T(z)`` for a small operator with memory, by the argument principle.

Paths are given in ``w = log z``. There powers of z are lines, and pass their cut smoothly.
"""

import heapq
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.errors import AccuracyError, InputError, SingularPencilError
from bromwich.guarantee.memory import (
    JITTER,
    MOST_BEND,
    PHASE_PEAK,
    RINGING_BAND,
    RINGING_RATIO,
    SAME_ROOT,
    SETTLED_SLOPE,
    SURE_DETERMINANT,
    TURNING_GAIN,
)
from bromwich.guarantee.spectrum import DRIFT_SAFETY
from bromwich.linalg.memory import (
    Filter,
    delays_in,
    equilibrated,
    factors_of,
    inverses,
    linearised,
    realised,
    split_delays,
    square,
)
from bromwich.linalg.operator import Operator
from bromwich.models.kernels import Delay, Power
from bromwich.parallel import batches, checkpoint
from bromwich.spectrum.nearest import Found, Request, crowded, nearest_poles

UPWARDS, BOTH_WAYS = np.r_[-1:20, 20:90:10], np.r_[-30:31]  # the decades of a ladder
_BEYOND = 10.0 ** np.arange(1, 5)  # where a residual has long since reached its limit
_ANY_PHASE = 0.43 + 0.59j  # stands for a delay, and cancels with nothing
_OVERLAP, _ON_AXIS = 0.0123, 1e-9  # angles: by which boxes pass the real axis, and that count as 0
_INWARDS = 1.1  # in w, from where a ladder settles; it keeps a path off round numbers
# These only tune speed and memory, and limit the work.
_CHUNK_ENTRIES, _MOST_POINTS, _MOST_BOXES = 2_000_000, 4000, 3000
_FEW_RADIANS, _WIDE_BOX, _COUNTED_SIZE, _TURNING_WORK = 100.0, 40.0, 15.0, 1e8
_ROUGH_WORK, _NEWTON_STEPS = 1e8, 4

Ringing = list[tuple[float, float]]  # frequencies, each with the least rate of decay near it


def weights_at(T: Operator, w: Array, delayed: complex | None = None) -> Array:
    """By term and point. Every delay may be frozen at one value."""

    def kernel_at(kernel: Callable[[Array], Array] | None) -> Array | complex:
        if isinstance(kernel, Power):
            return np.exp(kernel.order * w)
        if isinstance(kernel, Filter):
            return kernel.of_weights(weights_at(kernel.T, w))
        if isinstance(kernel, Delay) and delayed is not None:
            return delayed
        return 1 if kernel is None else kernel(np.exp(w))

    return np.array([np.exp(f.power * w) * kernel_at(f.kernel) for f in factors_of(T)])


def jittered(T: Operator) -> Operator:
    draw = np.random.default_rng(0).standard_normal
    return T.with_matrices([M * (1 + JITTER * EPS * draw(M.shape)) for M in T.matrices])


class Ladder:
    """The `slopes` of log det T between points `w` on a ray, as far as rounding leaves them."""

    def __init__(self, T: Operator, unit: float, decades: Array, delayed: complex | None) -> None:
        w = np.log(unit) + np.log(10) * decades + 0.3j
        weights = weights_at(T, w, delayed)
        logs, twin = (inverses(X.stacked(weights), False)[1] for X in (T, jittered(T)))
        is_sure = np.abs(np.expm1(logs - twin)) < SURE_DETERMINANT
        # Far beyond, where rounding is all that is left, the twins can agree at a point or two.
        if (in_rows := np.convolve(is_sure, np.ones(3), "same") == 3).any():
            is_sure = np.convolve(in_rows, np.ones(3), "same") > 0
        self.w, self.logs = w[is_sure], logs[is_sure]
        self.slopes = np.diff(self.logs.real) / np.diff(self.w.real)

    def settled(self, within: float = SETTLED_SLOPE, end: int = -1) -> float:
        """The log of the radius from which the slope stays near the one at that end, 0 or -1."""
        moving = np.flatnonzero(np.abs(self.slopes - self.slopes[end]) > within)
        return float(self.w[moving[end] - end if len(moving) else -1 - end].real)


def ladders(T: Operator, unit: float, decades: Array) -> tuple[Ladder, Ladder]:
    """Without its delays, and with them frozen. Raises unless it determines the future."""
    plain = Ladder(T, unit, decades, 0)
    frozen = Ladder(T, unit, decades, _ANY_PHASE) if delays_in(T) else plain
    if not len(frozen.slopes):
        raise SingularPencilError(
            "T(z) is singular for every z, to working precision, so the system has no unique "
            "solution; look for a redundant equation, or an unknown that nothing fixes"
        )
    if not len(plain.slopes) or frozen.slopes[-1] > plain.slopes[-1] + 2 * SETTLED_SLOPE:
        raise InputError(
            "the system is of advanced type: a delayed term has a higher derivative than the "
            "present ones, as when a loop with a delay is improper or a delay is inverted, so the "
            "past would depend on the future. Give the loop a lag"
        )
    return plain, frozen


def impulse_orders(T: Operator, ladder: Ladder) -> Array:
    """For each column, how often its response to steps in the further ones has to be integrated to
    be bounded. What is delayed has steps too: little ones, between the pieces of its history."""
    w, size = ladder.w[ladder.w.real >= ladder.settled()], len(T.matrices[0])
    w = w[np.unique(np.linspace(0, len(w) - 1, 5).astype(int))]
    spans = np.diff(w.real)[:, None, None]
    # Two delays of one impulse do not cancel.
    turns = [[np.exp(1j * j * isinstance(f.kernel, Delay))] for j, f in enumerate(factors_of(T))]
    weights, draw = weights_at(T, w, _ANY_PHASE) * turns, np.random.default_rng(0).standard_normal
    late = [[X[:, :size] @ draw(size)] * len(w) for X in split_delays(T)[1].matrices]
    M = T.stacked(weights)
    x = (inverse := inverses(M[..., :size])[0]) @ (loads := np.dstack([M[..., size:], *late]))
    if not (np.abs(x[1:]) > np.abs(x[:-1]) * np.exp(SETTLED_SLOPE * spans)).any():
        return np.zeros(M.shape[2], int)
    # An entry that is only the rounding of an elimination can be the same in a twin.
    errors, twin = np.abs(inverse @ (M[..., :size] @ x - loads)), jittered(T).stacked(weights)
    errors += np.abs(x - inverses(twin[..., :size])[0] @ np.dstack([twin[..., size:], *late]))
    logs = np.log(np.where(errors < 0.1 * np.abs(x), np.abs(x), np.nan))
    last = np.zeros(x.shape[1:])  # an earlier slope may only lead away from a zero
    for slopes in np.diff(logs, axis=0) / spans:
        last = np.where(np.isnan(slopes), last, slopes)
    orders = np.ceil(last.max(axis=1, initial=0.0) - 2 * SETTLED_SLOPE)
    return np.r_[orders, np.zeros(M.shape[2] - size)].astype(int)


def _logs(T: Operator, w: Array) -> Array:
    """A row of log det T, and one of its derivatives by w."""
    transposes = np.array([M.T.ravel() for M in T.matrices])

    def of(w: Array) -> Array:
        checkpoint()
        below, weights, above = np.hsplit(weights_at(T, np.r_[w - 1e-6, w, w + 1e-6]), 3)
        inverse, logs = inverses(T.stacked(weights))
        traces = transposes @ inverse.reshape(len(w), -1).T
        return np.array([logs, (traces * (above - below)).sum(axis=0) / 2e-6])

    return np.hstack([*map(of, batches(w, 1 + _CHUNK_ENTRIES // transposes.shape[1]))])


class Trace(NamedTuple):
    """Points of a path, and the changes of log det T between them; NaN where those are unknown."""

    w: Array
    changes: Array

    def turns(self) -> float:
        if len(unknown := np.flatnonzero(np.isnan(self.changes))):
            raise AccuracyError(
                f"the roots of det T(z) near z = {np.exp(self.w[unknown[0]]):.3g} cannot be "
                "counted: they are too many, or rounding hides them"
            )
        return float(self.changes.imag.sum() / (2 * np.pi))


def _traced(T: Operator, path: Callable[[Array], Array], s: Array, most: float = 0) -> Trace:
    """Refined from these parameters, to at `most` so many points."""
    most = most or _MOST_POINTS * (10 if len(T.matrices[0]) < 30 else 1)
    values, taus = _logs(T, path(s)), delays_in(T)
    while True:
        (logs, slopes), steps = values, np.diff(w := path(s))
        expected = steps * (slopes[1:] + slopes[:-1]) / 2
        misfits = np.diff(logs) - expected
        misfits -= 2j * np.pi * np.round(misfits.imag / (2 * np.pi))
        is_coarse = ~(np.maximum(np.abs(misfits), np.abs(np.diff(slopes) * steps)) < MOST_BEND)
        z = np.exp(w)
        for tau in taus:
            is_felt = tau * np.minimum(z.real[1:], z.real[:-1]) < -np.log(EPS)
            is_coarse |= is_felt & (tau * np.abs(np.diff(z)) > 2)
        coarse = np.flatnonzero(is_coarse)
        if not 0 < len(coarse) <= most - len(s) or np.abs(steps[coarse]).min() < 1e-13:
            return Trace(w, np.where(is_coarse, np.nan, expected + misfits))
        middles = (s[coarse] + s[coarse + 1]) / 2
        values = np.insert(values, coarse + 1, _logs(T, path(middles)), axis=1)
        s = np.insert(s, coarse + 1, middles)


def _half_disc(T: Operator, sigma: float, radius: float, most: float = 0) -> Trace:
    """Round the right half of a disc about sigma; for a real T, round the upper part of that."""
    height = np.arcsinh(radius / sigma)

    def path(s: Array) -> Array:
        line = 1j * sigma * np.sinh((2 - np.abs(s)) * height) * np.sign(s)
        return np.log(sigma + np.where(np.abs(s) < 1, radius * np.exp(0.5j * np.pi * s), line))

    half = np.r_[0:1:0.25, np.linspace(1, 2, 4 + int(min(2 * height, 30)))]
    is_real = not any(np.any(np.imag(X)) for X in (*T.matrices, *T.weights(sigma)))
    return _traced(T, path, half if is_real else np.r_[-half[:0:-1], half], most)


def _count(half_disc: Trace) -> int:
    return round(half_disc.turns() * (1 if half_disc.w[0].imag else 2))


def line_of(
    T: Operator, sigma: float, both: tuple[Ladder, Ladder], is_rough: bool = False
) -> Trace:
    """Without the delays, round all roots right of sigma. A rough one limits its work."""
    top = min(max(ladder.settled() for ladder in both) + 5, both[0].w[-1].real)
    most = is_rough * np.clip(_ROUGH_WORK / len(T.matrices[0]) ** 3, 400, _MOST_POINTS)
    return _half_disc(split_delays(T)[0], sigma, max(np.exp(top), 10 * sigma), most)


def ringing_beside(line: Trace, sigma: float) -> Ringing:
    """A root at a distance d turns the phase by 1 / d for each unit of height."""
    z = np.exp(line.w)
    distances = PHASE_PEAK * np.abs(np.diff(z) / line.changes.imag)
    decays = np.where(np.isnan(line.changes), 0, np.maximum(distances - sigma, 0))
    heights = np.sqrt(np.abs(z[1:].imag * z[:-1].imag))
    rings = (decays < RINGING_RATIO * heights) & (np.maximum(z[1:].real, z[:-1].real) < heights / 2)
    bands = np.round(np.log(heights[rings]) / np.log(RINGING_BAND))
    return [(RINGING_BAND**band, decays[rings][bands == band].min()) for band in np.unique(bands)]


def _loop_gains(T: Operator, w: Array, sigma: float) -> Array:
    """Where one is below 1, no phases of the delays make T singular."""
    late = split_delays(T)[1]
    read = [np.flatnonzero(M.any(axis=0)) for M in late.matrices]
    terms = zip(late.matrices, read, factors_of(late), strict=True)
    driven = np.hstack([M[:, own] * factor.kernel(sigma) for M, own, factor in terms])
    powers = np.repeat([factor.power for factor in factors_of(late)], [*map(len, read)])

    def of(w: Array) -> Array:
        loops = inverses(T.stacked(weights_at(T, w, 0)))[0][:, np.concatenate(read)] @ driven
        loops = np.nan_to_num(loops * np.exp(np.outer(w, powers))[:, None], nan=1e100)
        radii = np.abs(np.linalg.eigvals(np.abs(loops))).max(axis=1)
        return np.minimum(radii, np.linalg.norm(loops, 2, axis=(1, 2)))

    return np.hstack([*map(of, batches(w, 1 + _CHUNK_ENTRIES // T.matrices[0].size))])


def unstable_radius(T: Operator, sigma: float, line: Trace) -> tuple[float, Array]:
    """One that holds all roots right of sigma, or 0 if there are none. Also the delays' loop gain
    at each point of the line, which resolve all peaks beside it without the delays."""
    plain, taus, w = split_delays(T)[0], delays_in(T), line.w
    count, radius, far = _count(line), 0.0, np.abs(np.exp(w) - sigma).max()
    if count:
        radii = sigma * np.pi ** np.arange(1, np.log(far / sigma) / np.log(np.pi) + 1)
        first = bisect_left(
            radii[:-1], True, key=lambda r: _count(_half_disc(plain, sigma, r)) == count
        )
        radius = float(radii[first])
    if not taus:
        return radius, np.zeros(len(w))
    gains = _loop_gains(T, w, sigma)
    # A neutral chain of roots may be unstable all the way up. Steps below the delay follow that.
    chain = gains[w.real >= np.log(far / 2)].max()
    is_looped, arc = gains >= (level := 1 if chain < 1 else 1.1 * chain), 0.2j * np.arange(-7, 8)
    radius = max(radius, 2 * np.exp(w.real[is_looped]).max(initial=0.0))
    while count and radius < far and _loop_gains(T, np.log(radius) + arc, sigma).max() >= level:
        radius *= 2
    if chain >= 1:
        return max(radius, 8 / min(taus)), gains
    # The radius holds in any case. A count may spare the steps that it would take to follow it.
    is_cheaper = max(taus) * sigma * len(T.matrices[0]) < _COUNTED_SIZE
    with suppress(AccuracyError):
        if (
            is_cheaper
            and radius > _FEW_RADIANS * sigma
            and not _count(_half_disc(T, sigma, radius))
        ):
            radius = 0.0
    return radius, gains


def has_no_growth(kernel: Filter, sigma: float) -> bool:
    """Whether it has no pole right of sigma."""
    T = square(realised(kernel.T, lambda _: True))
    return not unstable_radius(T, sigma, line_of(T, sigma, ladders(T, sigma, UPWARDS)))[0]


def resolving(T: Operator, sigma: float, w: Array, gains: Array) -> tuple[Array, Array]:
    """From those points and gains: rising points of the line, some decades beyond all roots, and by
    how much the delays' turns can raise a sensitivity between them."""
    heights, is_turning = np.exp(w).imag, gains >= TURNING_GAIN
    margins = np.where(is_turning, 1, (1 + gains) / np.abs(1 - gains))
    beyond = np.outer(np.unique(np.sign(heights[heights != 0])), np.abs(heights).max() * _BEYOND)
    margins = np.r_[margins, np.full(beyond.size, margins[np.abs(heights).argmax()])]
    heights = np.r_[heights, beyond.ravel()]
    radius, turns = 2 * np.exp(w.real[is_turning]).max(initial=0.0), np.empty(0)
    if radius and radius * max(delays_in(T)) * len(T.matrices[0]) ** 3 < _TURNING_WORK:
        whole = _half_disc(T, sigma, radius)
        turns = turns if np.isnan(whole.changes).any() else np.exp(whole.w).imag
    if not len(turns):  # they are too many to follow
        margins[: len(w)][is_turning] = np.inf
    heights, margins = np.r_[heights, turns], np.r_[margins, np.ones(len(turns))]
    order = np.argsort(np.abs(heights))
    return sigma + 1j * heights[order], margins[order]


@np.errstate(all="ignore")
def nearest_roots(T: Operator, request: Request) -> tuple[Array, Array]:
    """Each as often as it is a root, and the last steps of Newton's method. Boxes in w are split,
    the nearest first, until each holds one."""
    near, taus = request.near, delays_in(T)
    plain, frozen = ladders(T, unit := abs(near) or 1 / max(taus, default=1), BOTH_WAYS)
    if np.array_equal(plain.w, frozen.w) and np.allclose(
        plain.logs.real, frozen.logs.real, 0, 1e-9
    ):
        T, taus = split_delays(T)[0], []
    whole = Ladder(T, unit, BOTH_WAYS, None)
    low = min(whole.settled(end=0), -np.log(max(taus, default=1e-300))) - _INWARDS
    high = max(frozen.settled() + 1.3, np.log(4 * abs(near) + 1e4 / min(taus, default=np.inf)))
    found = [(0j, 0.0)] * _roots_within(T, low)
    angles = -_OVERLAP - np.pi * (not request.upper), np.pi + _OVERLAP
    boxes = [(0.0, low, high, *angles)] * bool(low < high)
    for _ in range(_MOST_BOXES):
        found.sort(key=lambda pair: abs(pair[0] - near))
        enough = found[request.pole_count - 1 :]
        if not boxes or (enough and abs(enough[0][0] - near) <= boxes[0][0]):
            roots, errors = np.reshape(found[: request.pole_count], (-1, 2)).T
            return roots + 0j, errors.real
        box = heapq.heappop(boxes)[1:]
        width, height = box[1] - box[0], box[3] - box[2]
        is_wide = np.exp(box[1]) * max(min(width, 1), height) * max(taus, default=0) > _WIDE_BOX
        if not is_wide and (inside := _roots_in(T, box)) is not None:
            for w, error in inside:
                slack, z = max(_ON_AXIS, DRIFT_SAFETY * error), np.exp(w)
                if (-slack if request.upper else slack - np.pi) < w.imag < np.pi + slack:
                    found.append((z.real if abs(np.sin(w.imag)) < slack else z, error * abs(z)))
            continue
        side = 0 if width > height else 2
        for end in (0, 1):
            part = list(box)
            part[side + end] = 0.47 * box[side] + 0.53 * box[side + 1]
            heapq.heappush(boxes, (_distance(near, *part), *part))  # type: ignore[misc]
    raise crowded()


def rational_roots(T: Operator, request: Request) -> Found | None:
    """The same, far sooner, where T has no delay and no fractional power: the eigenvalues of its
    linearisation. Rounding blurs those more than it does T, so None unless T confirms them."""
    try:
        found = nearest_poles(linearised(realised(T, lambda _: True)), request)
    except (AccuracyError, InputError, SingularPencilError):
        return None
    roots, errors = found.poles, found.error * (found.poles != 0)
    blur = np.where(roots == 0, 0, found.blur)
    if len(roots) < request.pole_count or not (errors <= SAME_ROOT * np.abs(roots) + blur).all():
        return None
    if zeros := np.sum(roots == 0):
        ladder = Ladder(T, np.abs(roots).max() or 1.0, BOTH_WAYS, None)
        counted = _roots_within(T, ladder.settled(end=0) - _INWARDS) if len(ladder.slopes) else 0
        if counted < zeros or (counted > zeros and roots[-1]):
            return None
    copies = (np.abs(roots[:, None] - roots) <= errors[:, None] + errors).argmax(axis=1)
    roots, errors = roots[copies], errors + np.abs(roots - roots[copies])
    errors = np.maximum(errors, np.abs(polished(T, roots) - roots))
    is_sharp = (errors <= request.rtol * np.abs(roots) + blur).all()
    confirmed = (roots, errors) if is_sharp else followed(T, roots)
    return confirmed and found._replace(poles=confirmed[0], error=confirmed[1], blur=blur)


def _roots_within(T: Operator, low: float) -> int:
    """Those of a modulus below ``exp(low)``, which count as zero. A cut adds a fraction."""
    turns = _traced(T, lambda s: low + 1j * s, np.linspace(-np.pi, np.pi, 17)).turns()
    return int(turns + 2 * SETTLED_SLOPE)


def _distance(z: complex, low: float, high: float, first: float, last: float) -> float:
    angles = np.clip(np.angle(z) + 2 * np.pi * np.arange(-1, 2), first, last)
    radii = np.clip((z * np.exp(-1j * angles)).real, np.exp(low), np.exp(high))
    return float(np.abs(radii * np.exp(1j * angles) - z).min())


def _roots_in(T: Operator, box: tuple[float, ...]) -> list[tuple[complex, float]] | None:
    """Their logarithms with their errors; None if there are several that differ."""
    corners = np.array(box)[[0, 1, 1, 0, 0]] + 1j * np.array(box)[[2, 2, 3, 3, 2]]
    w, changes = trace = _traced(
        T, lambda s: np.interp(s, np.arange(5), corners), np.linspace(0, 4, 17)
    )
    if not (count := round(trace.turns())):
        return []
    root, step = (w[1:] + w[:-1]) @ changes / (4j * np.pi * count), np.inf
    for _ in range(12):
        before, step = abs(step), np.nan_to_num(count / _logs(T, np.array([root]))[1, 0])
        root -= step
        if not (box[0] <= root.real <= box[1] and box[2] <= root.imag <= box[3]):
            return None
        if abs(step) < 1e-14 or before / 2 < abs(step):
            break
    return [(root, abs(step))] * count if abs(step) < 1e-5 ** (1 / count) / 100 else None


def polished(T: Operator, roots: Array) -> Array:
    """A step of Newton's method from the roots of a nearby operator."""
    counts = (roots[:, None] == roots).sum(axis=1)
    slopes = _logs(T, np.log(roots + 0j))[1] if len(roots) else 1
    return roots * (1 - np.nan_to_num(counts / slopes))


def followed(T: Operator, roots: Array) -> tuple[Array, Array] | None:
    """Those of a nearby operator, by Newton's method, and its last steps. None if one goes so far
    that it could have met another, or if a multiple one has split."""
    gaps, moved = np.abs(roots[:, None] - roots), roots
    room = np.minimum(np.where(gaps, gaps, np.inf).min(axis=1) / 10, SAME_ROOT * np.abs(roots))
    for _ in range(_NEWTON_STEPS):
        before, moved = moved, polished(T, moved)
        moved = np.where(roots.imag, moved, moved.real)
    steps, moves = np.abs(moved - before), np.abs(moved - roots)
    return (moved, steps) if (moves <= room).all() and (steps <= moves / 100).all() else None


def null_vectors(T: Operator, roots: Array) -> Array:
    """A row for each root. Equal ones get independent vectors, as far as there are any."""
    vectors = []
    for j, root in enumerate(roots):
        weights = T.weights(root or EPS**2)
        _, units, columns = equilibrated(np.tensordot(np.abs(weights), np.abs(T.matrices), 1))
        _, sizes, rows = np.linalg.svd(units * T.stacked(weights) * columns)
        copy = min(np.sum(roots[:j] == root), max(np.sum(sizes < np.sqrt(EPS)) - 1, 0))
        vectors.append(columns[0] * rows[-1 - copy].conj())
    return np.array(vectors)
