"""A frequency response as polynomials on panels, for its peak and for the integral of its square.

A panel is halved until no pole is near it, and until the last terms of its Legendre series do not
matter. So a resonance is resolved however narrow it is, and nothing is needed but values of H.
Panels are even in ``log(omega)``; one that ends at 0 is so in omega, and one at infinity in its
inverse.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from bromwich._arguments import Array
from bromwich.errors import AccuracyError, InputError
from bromwich.frequency.axis import STAGE, Axis, is_on_axis, shown
from bromwich.frequency.request import Aim, channels_of
from bromwich.frequency.transfer import EigenvalueError, Sweep
from bromwich.guarantee.projection import (
    CIRCLE_SAFETY,
    FAINTEST_GROWTH,
    FAINTEST_POLE,
    FAINTEST_SKIRT,
    ON_AXIS,
    PANEL_CLEARANCE,
    PANEL_POINTS,
    SPIKE,
)
from bromwich.linalg.definiteness import mass_inverse
from bromwich.models.forms import has_memory, is_real, port_counts, reads_accelerations, state_count
from bromwich.parallel import batches
from bromwich.progress import remark

_X, _W = legendre.leggauss(PANEL_POINTS)
_SERIES = np.linalg.inv(legendre.legvander(_X, PANEL_POINTS - 1))  # from values to terms
_POLE, _GROWTH = range(-8, 0), range(1, 9)  # powers in a Laurent series
_GAP = 1e-3  # over its modulus: how far from a pole the others are taken to be at most
_MOST_PANELS, _CHUNK_ENTRIES, _COARSE = 3000, 10_000_000, 0.05  # limit the work and the memory


@dataclass(eq=False)
class Panel:
    """What it adds to a norm is `size`, with the errors of its series and of H. `mixed` is a random
    sum of H's entries and its error, by sign of omega."""

    low: float
    high: float
    size: Any = 0.0
    tail: Any = 0.0
    noise: Any = 0.0
    summit: float = 0.0
    mixed: Any = None

    def at(self, x: Array = _X) -> tuple[Array, Array]:
        """Frequencies, and their derivatives by x."""
        if not self.low:
            return self.high * (1 + x) / 2, np.full(x.shape, self.high / 2)
        if self.high == np.inf:
            return 2 * self.low / (1 - x), 2 * self.low / (1 - x) ** 2
        half = np.log(self.high / self.low) / 2
        return (omega := self.low * np.exp(half * (1 + x))), half * omega

    def places(self, omega: Array) -> Array:
        """The x of some frequencies, between finite ends."""
        return 2 * np.log(omega / self.low) / np.log(self.high / self.low) - 1

    def is_near(self, poles: Array) -> bool:
        x = self.places(np.abs(poles.imag) + 1j * poles.real) if len(poles) else poles
        return bool((np.abs(x - 1) + np.abs(x + 1) < PANEL_CLEARANCE).any())

    def halves(self, poles: Array) -> list["Panel"]:
        """And theirs, until they are clear of the poles."""
        middle = np.sqrt(self.low * self.high)
        both = Panel(self.low, middle), Panel(middle, self.high)
        return [p for half in both for p in (half.halves(poles) if half.is_near(poles) else [half])]


def _tail(values: Array) -> Array:
    """The last terms of the series along the first axis."""
    return np.abs(np.tensordot(_SERIES[-2:], values, 1)).sum(axis=0)


class Scan:
    """Covers a band from the bottom up. Outputs that a pole makes infinite are `unbounded`, first
    at the frequency `culprit`. If it `needs_stability`, unstable poles count too."""

    needs_stability, is_pooled, _highest = False, True, 0.0

    def __init__(self, axis: Axis, rtol: float, signs: Sequence[int] | None = None) -> None:
        self.axis, self.rtol, self.panels = axis, rtol, list[Panel]()
        kinds = (X.dtype.kind for X in channels_of(axis.system))
        self.is_real = is_real(axis.system) and "c" not in kinds
        self._signs = np.array(signs or ([1] if self.is_real else [1, -1]))
        outputs, inputs = port_counts(axis.system)
        self.unbounded, self.culprit = np.zeros(outputs, bool), 0.0
        self.is_driven, self._tested = np.ones(inputs, bool), set[complex]()
        random = np.random.default_rng(0)
        self._mixture = np.outer(random.standard_normal(outputs), random.standard_normal(inputs))

    def aim(self, panels: Sequence[Panel]) -> Aim:
        """For each point of some panels."""
        raise NotImplementedError

    def measure(self, panel: Panel, H: Array, errors: Array) -> None:
        """From values by sign, point, output and input."""
        raise NotImplementedError

    def rough(self, panels: Sequence[Panel]) -> list[bool]:
        raise NotImplementedError

    @property
    def is_over(self) -> bool:
        return bool(self.unbounded.any() if self.is_pooled else self.unbounded.all())

    def run(self) -> None:
        axis, (low, high) = self.axis, self.axis.band
        if not low and axis.some_poles.has_zero:
            self._note(shown(Sweep(axis.plain, "auto", 1), 0, axis.reach[0], _POLE), 0.0)
        if not low and has_memory(axis.system):
            self._note(self._diverges(axis.reach[0], 1e-4), 0.0)
        if high == np.inf and not self.is_over:
            self._note(self._at_infinity(), np.inf)
        if self.needs_stability and axis.all_poles is not None:
            self._test(axis.all_poles[np.abs(axis.all_poles) > axis.reach[0]])
        elif self.needs_stability and axis.plain is axis.system:  # also outside the band
            poles = axis.some_poles.values
            self._test(poles[poles.real > _GAP * np.abs(poles)])
        for low, high in pairwise(axis.stages()):
            self._cover(low, high)
        is_large = axis.all_poles is None and axis.locates_poles
        if self.needs_stability and is_large and axis.band[0] and not self.is_over:
            for poles in axis.growing_poles():
                self._test(poles, gap=0.0)  # so no circle reaches a stable pole
                if self.is_over:
                    break

    def _at_infinity(self) -> Array:
        """The entries that grow there, or for an integral those that do not vanish."""
        if has_memory(self.axis.system):
            return self._diverges(self.axis.reach[1], 1e4)
        plain, powers = self.axis.plain, range(not self.needs_stability, _GROWTH.stop)
        if not state_count(plain) or (not reads_accelerations(plain) and mass_inverse(plain)):
            return (plain.D != 0) & self.needs_stability
        sweep, radius = Sweep(plain, "auto", 1), self.axis.reach[1]
        least = FAINTEST_POLE if self.axis.shifts.is_exact else FAINTEST_GROWTH
        if (entries := shown(sweep, 0, radius, powers, least)).any():
            with suppress(InputError, AccuracyError):  # a pole further out would look the same
                entries &= shown(sweep, 0, 1e4 * radius, powers)
        return entries

    def _diverges(self, edge: float, step: float) -> Array:
        """With memory there is no Laurent series. So this takes the trend at an end of the axis,
        as far out as H is clear of rounding."""
        levels = [np.zeros(self._mixture.shape)] * 2
        with suppress(InputError, AccuracyError):
            for omega in edge * step ** np.arange(1, 6)[:, None] * (2 + _X):
                H, errors = self.axis.sweep(1j * omega, Aim(1e-3))
                squares = np.mean(np.abs(H) ** 2 * (np.abs(H) > CIRCLE_SAFETY * errors), axis=0)
                levels.append(squares * omega[0] ** self.needs_stability)
        return (levels[-1] > (0.9 if self.needs_stability else 2) * levels[-2]) & (len(levels) > 3)

    def _note(self, entries: Array, omega: float) -> None:
        self.culprit = self.culprit if self.unbounded.any() else omega
        self.unbounded |= entries[:, self.is_driven].any(axis=1)

    def _test(self, poles: Array, gap: float = _GAP) -> None:
        """Which of the poles that would make the norm infinite show in H. A zero may cancel one."""
        (low, high), heights, is_undamped = self.axis.band, np.abs(poles.imag), is_on_axis(poles)
        is_inside = (low * (1 - ON_AXIS) <= heights) & (heights <= high * (1 + ON_AXIS))
        counts = np.where(is_undamped, is_inside, (poles.real > 0) & self.needs_stability)
        for pole in sorted(poles[counts], key=abs):
            pole = complex(pole.real, abs(pole.imag)) if self.is_real else pole
            if pole not in self._tested and not self.is_over:
                self._tested.add(pole)
                others = np.abs(pole - poles[~counts]).min(initial=gap * abs(pole))
                radius = max(pole.real, others) / 4
                self._note(shown(self.axis.sweep, pole, radius, _POLE), pole.imag)

    def _cover(self, low: float, high: float) -> None:
        """A stage. One at an end of the axis that is rough gives up two decades to another."""
        first, is_end = len(self.panels), not low or high == np.inf
        new = [Panel(low, high)] if is_end else Panel(low, high).halves(np.empty(0))
        while new and not self.is_over:
            self._sample(new)
            self._test(poles := self.axis.poles(low, high))
            inside = (self.axis.band[0] < abs(poles)) & (abs(poles) < self.axis.band[1])
            poles, own, new = poles[~(is_on_axis(poles) & inside)], self.panels[first:], []
            for panel, is_rough in zip(own, self.rough(own), strict=True):
                is_suspect = panel.is_near(poles) or (not is_end and self._may_hide(panel))
                if self.is_over or not (is_rough or is_suspect):
                    continue
                if panel.high - panel.low < ON_AXIS * panel.low:
                    if is_rough:
                        self._give_up(panel)
                    continue
                self.panels.remove(panel)
                if is_end:
                    for ends in pairwise([low, low * STAGE if low else high / STAGE, high]):
                        self._cover(*ends)
                else:
                    new += panel.halves(poles[~is_on_axis(poles)])

    def _may_hide(self, panel: Panel) -> bool:
        """A pole that nothing has located. Its skirts fall only like the inverse distance, so they
        show in the series of H itself, far above rounding."""
        if not has_memory(self.axis.system) or not self.axis.is_smooth(panel.low):
            return False
        H, errors = panel.mixed
        self._highest = max(self._highest, np.abs(H).max())
        return bool(_tail(H.T).max() > FAINTEST_SKIRT * self._highest + 4 * errors.max())

    def _give_up(self, panel: Panel) -> None:
        """A panel that cannot be halved further holds an undamped pole, or else noise."""
        before = self.unbounded.sum()
        self._test(1j * panel.low * self._signs, 1e3 * ON_AXIS)
        if self.unbounded.sum() == before and not self.is_over:
            raise AccuracyError(f"rounding hides the response near omega = {panel.low:.10g}")

    def _sample(self, panels: list[Panel]) -> None:
        low, signs = panels[0].low or panels[0].high, self._signs
        if len(self.panels) + len(panels) > _MOST_PANELS or not 1e-100 < low < 1e100:
            raise AccuracyError(
                f"the response cannot be resolved near omega = {low:.3g}, where it keeps swinging "
                "or is only rounding; raise rtol, or keep to a narrower band"
            )
        remark(f"at omega = {low:.3g}")
        for chunk in batches(panels, 1 + _CHUNK_ENTRIES // (PANEL_POINTS * self._mixture.size)):
            omega, aim = np.concatenate([panel.at()[0] for panel in chunk]), self.aim(chunk)
            try:
                values = np.array([self.axis.sweep(1j * sign * omega, aim) for sign in signs])
            except EigenvalueError as error:  # the point was not the user's choice
                raise AccuracyError(f"rounding hides the response: {error}") from None
            values[:, :, :, self.unbounded] = 0
            for panel, own in zip(chunk, np.split(values, len(chunk), axis=2), strict=True):
                H, errors = own[:, 0], own[:, 1].real
                mixture = self._mixture
                panel.mixed = np.tensordot(H, mixture), np.tensordot(errors, abs(mixture))
                self.measure(panel, H, errors)
        self.panels += panels

    def is_causal(self) -> bool:
        """Whether H is analytic on the right, as far as its values on the axis tell. Its integral
        against any function that is so, and falls fast, is then zero."""
        omega, slopes = np.array([panel.at() for panel in self.panels]).transpose(1, 2, 0)
        H, errors = np.array([panel.mixed for panel in self.panels]).transpose(1, 3, 2, 0)
        H = np.concatenate([H, H.conj()], axis=1) if self.is_real else H
        z = 1j * np.stack([omega, -omega], axis=1)
        for panel in self.panels[:: 1 + len(self.panels) // 300]:
            width = 2 * (panel.high - panel.low)
            for pole in -width + 1j * panel.low * self._signs if width < np.inf else ():
                weights = slopes[:, None] * z / ((z - pole) * (z + abs(pole))) ** 2
                doubt = _tail(weights * H).sum() + _W @ abs(weights * errors).sum(axis=(1, 2))
                if abs(_W @ (weights * H).sum(axis=(1, 2))) > CIRCLE_SAFETY * doubt:
                    return False
        return True


class Gain(Scan):
    """The `peak` is a gain that has been reached. A first pass is coarse."""

    peak = 0.0

    def run(self) -> None:
        rtol, self.rtol = self.rtol, _COARSE
        super().run()
        self.rtol = rtol
        for panel in sorted(self.panels, key=lambda panel: -panel.size):
            if panel.tail + panel.noise > max(self.peak - panel.size, rtol * self.peak / 4):
                self.panels.remove(panel)
                self._cover(panel.low, panel.high)

    def aim(self, panels: Sequence[Panel]) -> Aim:
        atol = self.rtol / 8 * self.peak / np.sqrt(self._mixture.size)
        return Aim(self.rtol / 8, np.full(len(panels) * PANEL_POINTS, atol))

    def measure(self, panel: Panel, H: Array, errors: Array) -> None:
        gains = np.linalg.norm(H, 2, axis=(2, 3))
        noise = np.linalg.norm(errors, axis=(2, 3))
        self.peak, unit = max(self.peak, (gains - noise).max()), gains.max() or 1.0
        series = _SERIES @ (squares := (gains.max(axis=0) / unit) ** 2)
        x = np.r_[-1, 1, legendre.legroots(legendre.legder(series)).real.clip(-1, 1)]
        tops = legendre.legval(x, series)
        omega = panel.at(x)[0]  # where the gain is flat, an end of the axis is its summit
        best = np.argmax(tops * (1 + min(self.rtol, 1e-7) * np.isin(omega, (0, np.inf))))
        panel.summit = omega[best] * self._signs[gains.max(axis=1).argmax()]
        panel.size, panel.noise = unit * np.sqrt(tops.max()), noise.max()
        panel.tail = unit * np.sqrt(tops.max() + 4 * _tail(squares)) - panel.size

    def rough(self, panels: Sequence[Panel]) -> list[bool]:
        def allowed(panel: Panel) -> float:
            below = max(self.peak - panel.size - panel.noise, self.rtol * self.peak / 4)
            return min(below, SPIKE * self.peak) if panel.high < 1.01 * panel.low else below

        return [panel.tail > allowed(panel) + 4 * panel.noise for panel in panels]


class Power(Scan):
    """The integral of ``|H|^2`` times the inputs' `density` over ``2 pi``, for each output or
    pooled. The density is smooth between its `corners`."""

    def __init__(
        self, axis: Axis, rtol: float, density: Callable[[Array], Array] | None, corners: Array
    ) -> None:
        super().__init__(axis, rtol, density and [1])
        self._density, self._corners, self.is_pooled = density, corners, density is None
        # A loss factor is unstable as an equation, and is meant for positive frequencies.
        self.needs_stability = self.is_real or self.is_pooled

    def total(self, part: str = "size") -> Array:
        return sum((getattr(panel, part) for panel in self.panels), np.zeros(1))

    def _weights(self, panel: Panel) -> Array:
        """By point and input. They integrate the density exactly, whatever corners it has."""
        if self._density is None:
            return np.outer(_W / np.pi, self.is_driven)
        edges = np.unique(np.r_[-1, panel.places(self._corners).clip(-1, 1), 1])
        halves = np.diff(edges)[:, None] / 2
        x, weights = (edges[:-1, None] + halves * (1 + _X)).ravel(), (halves * _W).ravel()
        basis = legendre.legvander(x, PANEL_POINTS - 1) @ _SERIES
        return (basis.T * weights) @ self._density(panel.at(x)[0]) / (2 * np.pi)

    def aim(self, panels: Sequence[Panel]) -> Aim:
        """Each decade may lose a fiftieth of the tolerance on the integral so far."""
        decades = np.array([np.log10(min(p.high / (p.low or p.high / 10), 10)) for p in panels])
        slopes = np.array([p.at()[1] * np.abs(self._weights(p)).sum() for p in panels])
        total = self.total() / (len(self.unbounded) if self.is_pooled else 1)
        power = np.outer(decades[:, None] / np.maximum(slopes, 1e-100), self.rtol * total / 50)
        return Aim(self.rtol / 4, power=power)

    def measure(self, panel: Panel, H: Array, errors: Array) -> None:
        weights, slopes, sizes = self._weights(panel), panel.at()[1][:, None, None], np.abs(H)
        squares = slopes * (sizes**2).mean(axis=0)
        doubts = slopes * (errors * (2 * sizes + errors)).mean(axis=0)
        pooled: Any = np.sum if self.is_pooled else np.asarray
        panel.size = pooled(np.einsum("zij,zj->i", squares, weights))
        panel.tail = pooled(_tail(squares @ weights.sum(axis=0)))
        panel.noise = pooled(np.einsum("zij,zj->i", doubts, np.abs(weights)))

    def rough(self, panels: Sequence[Panel]) -> list[bool]:
        total = self.total()
        # Beside the largest output, one that vanishes by symmetry is rounding.
        floor = np.where(self.unbounded[: len(total)], np.inf, total / 50 + 1e-22 * total.max())
        return [(p.tail > self.rtol * (p.size / 4 + floor) + 4 * p.noise).any() for p in panels]
