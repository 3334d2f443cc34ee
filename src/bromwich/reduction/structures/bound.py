"""A bound on the error of a projected model's outputs, over all modes that its basis leaves out.

For a force f and an output c, the error of the transfer function is ``r_c^T Z^{-1} r_f``, with the
residuals of the two projected solutions. So it is at most ``|r_c| |r_f| / coercivity``, wherever
the missing modes may lie. The Bromwich integral of that bounds the error in time, in two ways.

**With damping in proportion to the stiffness,** the contour bends to the left, towards where the
eigenvalues can be.

**Without,** that bound would assume a resonance at every frequency at once. But a passive transfer
function is a sum of undamped modes with positive weights, which are its real part on a vertical
line, and whose total is known (Wikipedia, "Nevanlinna function", has the representation). The modes
above some frequency can only have the weight that is not accounted for below it, and they can do no
more than swing with all of that.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.guarantee.projection import (
    BEND,
    DIFFUSION_BEND,
    MODAL_BEND,
    MODAL_FORM,
    MOST_RATIO,
    QUADRATURE_SAFETY,
    STILL_GROWING,
)
from bromwich.loads.envelope import Envelope
from bromwich.reduction.errors import GAP, Path, PortErrors, above_inputs, graded_path
from bromwich.reduction.structures.closed import Closed, Key
from bromwich.reduction.structures.ports import Port
from bromwich.reduction.structures.reduced import Reduced, Response

# These only tune speed.
_RESIDUAL_FLOOR = 8 * EPS
_CUTS = 60
_QUANTILES = np.linspace(0.05, 0.95, 12).reshape(3, 4).T.ravel()  # any three in a row lie apart
_LIGHT_DAMPING = 0.004
_WIDE_GAP = 1.0  # a resonance counts as exp(gap) / gap, but the weight beyond a cut as exp(gap)


@dataclass(frozen=True)
class Bound:
    """Errors for each epoch and output port. `shares` tell what each load port adds to `basis`.

    `rounding` holds three estimates: for residuals that are not seen, for the projected matrices,
    and for the floor below which more vectors cannot bring `basis`.
    An error `falls_slowly` if it is mostly the weight of undamped modes, and the input excites ever
    higher ones.
    `frequencies` gives points over which one epoch's and port's error is evenly spread. A
    loop `is_stable` if it is shown to have no pole right of the path.
    """

    shares: Array
    rounding: Array
    falls_slowly: Array
    frequencies: Callable[[int, int], Array]
    is_stable: bool = True

    @property
    def basis(self) -> Array:
        return self.shares.sum(axis=0)

    def __add__(self, other: "Bound") -> "Bound":
        return replace(
            other if self.basis.max() < other.basis.max() else self,
            shares=self.shares + other.shares,
            rounding=self.rounding + other.rounding,
        )

    def least(self, other: "Bound") -> "Bound":
        wins = self.basis + self.rounding[0] <= other.basis + other.rounding[0]
        return Bound(
            np.where(wins, self.shares, other.shares),
            np.where(wins, self.rounding, other.rounding),
            np.where(wins, self.falls_slowly, other.falls_slowly),
            lambda *at: (self if wins[at] else other).frequencies(*at),
            self.is_stable or other.is_stable,
        )


def error_bound(
    closed: Closed, loads: Sequence[tuple[Port, Envelope]], outputs: Sequence[Port], horizon: float
) -> Bound:
    """Up to the time `horizon`."""
    envelopes, energies = [envelope for _, envelope in loads], [e.energy for e in closed.each]
    beta = min(energy.stiffness_damping for energy in energies)
    ratio = min(energy.model.ratio for energy in energies)
    heights, bounds = np.abs(closed.poles), []
    poles = closed.poles
    if any(envelope.has_instants for envelope in envelopes):  # no mode has faded at an instant
        poles = np.r_[poles, [-energy.model.top_rate for energy in energies]]

    def along(bend: Callable[[Array], Array], gap: float = GAP) -> Bound:
        path = graded_path(closed.growth, poles, envelopes, horizon, bend, gap)
        return _along(closed, loads, outputs, path, bend is np.zeros_like)

    if beta == np.inf or (heights * (beta * heights + ratio) * horizon > 1).any():
        bounds.append(along(_bend(beta, min(ratio, MOST_RATIO), envelopes, closed.loop_poles)))
    if (
        not bounds
        or beta * np.median(heights) < _LIGHT_DAMPING
        or (bounds[0].basis == np.inf).any()
    ):
        bounds.append(along(np.zeros_like))
        if len(bounds) == 1 and not bounds[0].falls_slowly.any():
            bounds.append(along(np.zeros_like, _WIDE_GAP))
    return reduce(Bound.least, bounds)


def _bend(
    beta: float, ratio: float, envelopes: Sequence[Envelope], poles: Array
) -> Callable[[Array], Array]:
    """A share of the way left to where damping keeps the eigenvalues. It begins above the inputs'
    singularities, and above any of the loop's `poles` that are less damped than that."""

    def bend(heights: Array, straight: float = 0.0) -> Array:
        above = np.maximum(heights - straight, 0)
        if beta == np.inf:
            return DIFFUSION_BEND * above
        return above * (BEND * beta * above / (2 + beta * above) + MODAL_BEND * ratio)

    in_the_way = np.abs(poles.imag)[-poles.real < 1.5 * bend(np.abs(poles.imag))]
    return partial(bend, straight=max(above_inputs(envelopes), 1.5 * in_the_way.max(initial=0.0)))


def _along(
    closed: Closed,
    loads: Sequence[tuple[Port, Envelope]],
    outputs: Sequence[Port],
    path: Path,
    is_straight: bool,
) -> Bound:
    keys = sorted({port.key for port in (*(port for port, _ in loads), *outputs)})
    # The two real points beyond the path tell the total weight of the modes.
    z = np.r_[path.z, 2 * path.z[0].real, path.z[0].real + path.z[-1].imag]
    closure, known = closed.closure(z, keys), {}
    for _, envelope in loads:
        if id(envelope) not in known:
            known[id(envelope)] = envelope(path.z)
    inputs = np.array([known[id(envelope)] for _, envelope in loads])
    ports = Ports(keys, [port for port, _ in loads], outputs)
    has_tails = is_straight and len(closed.each) == 1 and closure.is_passive.all()
    integrands = (
        _Integrand(*plant, ports, inputs, path, z[-2:].real)
        for plant in zip(closed.each, closure.loads, closure.outputs, strict=True)
    )
    bound = reduce(add, (each.undamped() if has_tails else each.damped() for each in integrands))
    is_stable = keeps_poles(closure.gain[:-2], path)
    return bound if is_stable else replace(bound, shares=bound.shares + np.inf, is_stable=False)


def keeps_poles(gain: Array, path: Path) -> bool:
    """Whether a loop's small gain stays below one along a path, and beyond its end."""
    earlier = np.searchsorted(path.z.imag, path.z[-1].imag / 30)
    return bool(gain.max() < 1 and gain[-1] <= STILL_GROWING * gain[earlier] + EPS)


class Ports(NamedTuple):
    """Some loads and outputs, and the `keys` of their forces, in the order of a response."""

    keys: Sequence[Key]
    loads: Sequence[Port]
    outputs: Sequence[Port]

    def columns(self, ports: Sequence[Port]) -> Array:
        return np.array([bisect_left(self.keys, port.key) for port in ports], int)

    def pairs(self, moduli: Array, factors: Sequence[tuple[Array, Array]]) -> list[PortErrors]:
        """From those for the loads and for the outputs, with a column for each force."""
        left, right = (factors_of(ports, moduli) for ports in (self.loads, self.outputs))
        driven, read = self.columns(self.loads), self.columns(self.outputs)
        ones, others = (np.array(side) for side in zip(*factors, strict=True))
        return [*map(PortErrors, left * ones.take(driven, 2), right * others.take(read, 2))]


def factors_of(ports: Sequence[Port], moduli: Array) -> Array:
    powers = np.array([np.ones(len(moduli)), moduli, moduli**2, 1 / moduli])
    return powers[[port.power for port in ports]].T * [abs(port.size) for port in ports]


def plant_errors(
    reduced: Reduced, loads: Response, outputs: Response, ports: Ports, z: Array
) -> list[PortErrors]:
    """That of the basis. Then those of rounding: two for residuals that are not seen, two for the
    projected matrices, and the floor below which more vectors cannot bring the first."""
    span, defect, moduli = reduced.space.span, reduced.defect, np.abs(z)[:, None]
    noise, (base, inertial) = reduced.noise, np.abs(reduced.energy.operator.weights(z[:, None])[:2])

    def unseen(side: Response) -> Array:
        """The errors of the solves and of the projection leave a residual that the coordinates do
        not show. It lies in the stiff modes beyond the basis, which follow it statically."""
        own = (base * noise.stiffness + moduli * noise.damping) * side.size
        return reduced.uncovered * (span.solve_error * (side.force + base * side.size) + own)

    floor = _RESIDUAL_FLOOR * (loads.force + base * loads.size)
    pairs = [
        (loads.residual * loads.inverse, outputs.residual),
        (unseen(loads) / base, outputs.residual + unseen(outputs)),
        (loads.residual / base, unseen(outputs)),
        ((base * defect.stiffness + moduli * defect.damping) * loads.size, outputs.size),
        (inertial * defect.mass * loads.moving, outputs.moving),
        ((floor + inertial * defect.mass * loads.moving) * loads.inverse, outputs.residual),
    ]
    return ports.pairs(moduli[:, 0], pairs)


class _Integrand:
    """The `errors` that one plant's basis leaves along a path, and those of rounding. The responses
    go on to two `real_points`, and the `inputs` are by load, point and epoch."""

    def __init__(
        self,
        reduced: Reduced,
        loads: Response,
        outputs: Response,
        ports: Ports,
        inputs: Array,
        path: Path,
        real_points: Array,
    ) -> None:
        self._space, self._path, self._ports = reduced.space, path, ports
        self._moduli, self._real_points = np.abs(path.z), real_points
        self._compliance = loads.compliance
        self._doubt = loads.residual * loads.inverse * outputs.residual
        self._drives = factors_of(ports.loads, self._moduli).T[..., None] * inputs
        self._weighted = inputs * (path.weights / np.pi)[:, None]
        loads, outputs = (Response(*(part[:-2] for part in side)) for side in (loads, outputs))
        self.errors, *self._rounding = plant_errors(reduced, loads, outputs, ports, path.z)

    def damped(self) -> Bound:
        """The integral over the whole path."""
        shares = QUADRATURE_SAFETY * self.errors.integrated(self._weighted)
        rounding = np.array([each.integrated(self._weighted).sum(0) for each in self._rounding])
        ends = np.full(shares.shape[1:], len(self._moduli))
        return self._bound(shares, rounding, np.zeros(ends.shape, bool), ends)

    def undamped(self) -> Bound:
        """The integral up to a cut, and the weight of the modes beyond it, at the best cut."""
        count = len(self._path.z)
        run = -(-count // _CUTS)
        cuts = np.minimum(np.arange(run, count + run, run), count)
        low = MODAL_FORM * QUADRATURE_SAFETY * self.errors.up_to_cuts(self._weighted, run)
        rounding = np.stack([e.up_to_cuts(self._weighted, run).sum(1) for e in self._rounding], 1)
        tails = self._tails(cuts)
        totals = np.fmin((low + tails).sum(axis=1) + rounding[:, :4].sum(axis=1), np.inf)
        best = np.argmin(totals, axis=0)
        low, tails, rounding = (
            np.take_along_axis(x, best[None, None], 0)[0] for x in (low, tails, rounding)
        )
        is_rough = self._is_rough(cuts - 1)[best, np.arange(len(best))[:, None]]
        falls_slowly = is_rough & (tails.sum(axis=0) > low.sum(axis=0) / 3)
        ends = cuts[np.minimum(best + 2, len(cuts) - 1)]
        return self._bound(low + tails, rounding, falls_slowly, ends)

    def _is_rough(self, points: Array) -> Array:
        """By point and epoch: whether only jumps in the input or its first derivatives are left.

        Within its band an input is flat, and beyond it a smooth one soon vanishes.
        """
        heights, drives = self._path.z.imag, np.sum(self._drives, axis=0)
        here, near, far = (
            drives[np.minimum(np.searchsorted(heights, factor * heights[points]), len(heights) - 1)]
            for factor in (1, 10, 1000)
        )
        return (far > here / 3) | ((near < here / 7) & (far > 1e-13 * here))

    def _bound(self, shares: Array, rounding: Array, falls_slowly: Array, ends: Array) -> Bound:
        rounding = np.add.reduceat(rounding, [0, 2, 4])
        shares, rounding = np.fmin(shares, np.inf), np.fmin(rounding, np.inf)  # NaN gives inf
        return Bound(shares, rounding, falls_slowly, partial(self._frequencies, ends))

    def _frequencies(self, ends: Array, epoch: int, output: int) -> Array:
        loads = self.errors.driven(self._weighted[..., [epoch]]).sum(axis=(0, 2))
        terms = (loads * self.errors.outputs[:, output])[: ends[epoch, output]]
        # The root spreads the points over all that will matter once the worst is mended.
        sums = np.cumsum(np.sqrt(np.nan_to_num(terms, posinf=1e250)))
        return self._path.z[np.searchsorted(sums, _QUANTILES * sums[-1])]

    def _tails(self, cuts: Array) -> Array:
        """By cut, load, epoch and output: the most that the modes beyond the cut can do."""
        moduli, order = self._moduli, self._space.energy.model.order
        weights: dict[int, Array] = {}
        earlier = np.searchsorted(moduli, moduli[-1] / 30)
        _, loads, outputs = ports = self._ports
        tails = np.full((len(cuts), len(loads), self._drives.shape[2], len(outputs)), np.inf)
        for power in {port.power for port in outputs}:
            chosen = [k for k, port in enumerate(outputs) if port.power == power]
            columns = ports.columns([outputs[k] for k in chosen])
            sizes = np.abs([outputs[k].size for k in chosen])
            for j, (own, drive) in enumerate(zip(ports.columns(loads), self._drives, strict=True)):
                for moments in ((0, 0), (1, 0), (0, 1), (1, 1)):
                    swing = drive * (moduli ** (power + 3 - order - sum(moments)))[:, None]
                    is_bounded = swing[-1] <= STILL_GROWING * swing[earlier]
                    swing = np.maximum.accumulate(swing[::-1])[::-1][cuts - 1]
                    for moment in set(moments) - weights.keys():
                        weights[moment] = self._weights(moment, cuts)
                    ours, theirs = (weights[moment] for moment in moments)
                    # The projected model's own modes swing too.
                    both = np.sqrt(ours[:, :, [own]] * theirs[:, :, columns]).sum(0)
                    tail = np.where(is_bounded, swing, np.inf)[:, :, None] * (sizes * both)[:, None]
                    tail[swing == 0] = 0
                    tails[:, j][:, :, chosen] = np.fmin(tails[:, j][:, :, chosen], tail)
                    if is_bounded.all() and not any(moments):
                        break
        # Beyond the whole path, only an error that the path shows can go on.
        tails[-1] = 0
        return tails

    def _weights(self, moment: int, cuts: Array) -> Array:
        """Of the true modes beyond each cut, at most, and of the projected ones; for each port.

        They are shares of the static compliance for a `moment` of 0, and else of the inertia.
        """
        space, z = self._space, self._path.z
        energy, (near, far) = space.energy, self._real_points
        power = energy.model.order - 1
        rule = (2 / np.pi * self._path.spacing * np.abs(z) ** (2 * moment - 2))[:, None]
        density = np.maximum((z[:, None] ** power * self._compliance[:-2]).real, 0)
        doubt = np.abs(z)[:, None] ** power * self._doubt[:-2]
        beyond = np.r_[np.cumsum((rule * density)[::-1], axis=0)[::-1], [0 * density[0]]][cuts]
        moved = np.cumsum(rule * np.minimum(density, doubt), axis=0)[cuts - 1]
        at_far = far**power * self._compliance[-1].real
        if moment:
            inertias = np.array([np.inf if k else space.inertia(f) for k, f in self._ports.keys])
            unknown = np.maximum(inertias - z[-1].imag * at_far, 0)
        else:
            beyond += 2 * at_far / far
            unknown = 2 * near ** (power - 1) * self._doubt[-2]
        return QUADRATURE_SAFETY * np.array([beyond + moved + unknown, beyond])
