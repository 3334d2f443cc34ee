"""One polynomial piece of a plain function, fitted to its values and checked against more."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from bromwich._arguments import EPS, Array
from bromwich.errors import InputError
from bromwich.signals.evaluation import function_value

DEGREE = 10
ORDERS = np.arange(DEGREE + 1)
FACTORIALS = np.array([math.factorial(k) for k in ORDERS], float)
# Column k holds the coefficients of the Chebyshev polynomial T_k(2x - 1) in powers of x.
TO_POWERS = np.column_stack(
    [
        np.pad(Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - k))
        for k in range(DEGREE + 1)
    ]
)
_UNDERFLOW = float(np.finfo(float).tiny) / EPS
_EDGE_ULPS = 8  # samples keep this far from a break, whose own value may belong to either side


@dataclass(frozen=True, eq=False)
class Piece:
    """A Chebyshev series on ``[start, end]``, with the samples that it was fitted to."""

    start: float
    end: float
    series: Array
    times: Array
    values: Array
    error: float
    tolerance: float

    @property
    def width(self) -> float:
        return self.end - self.start

    @property
    def fits(self) -> bool:
        return self.error <= self.tolerance

    @property
    def is_full(self) -> bool:
        """Whether the highest degree is in use, so that the piece cannot be much longer."""
        return self.series.size > DEGREE and abs(self.series[-1]) > self.tolerance

    @cached_property
    def powers(self) -> Array:
        """The coefficients in powers of ``(t - start) / width``."""
        return TO_POWERS[:, : self.series.size] @ self.series

    def __call__(self, t: Any) -> Any:
        x, value = (t - self.start) / self.width, 0.0
        for coefficient in self.powers[self.series.size - 1 :: -1].tolist():
            value = value * x + coefficient
        return value + 0 * x


class Sampler:
    """Fits pieces to a function on ``[0, horizon]``, and a little beyond where it is defined.

    A survey of the whole interval checks each fit, so that narrow features are not passed over.
    """

    def __init__(
        self, function: Callable[[float], Any], horizon: float, points: int, variant: int
    ) -> None:
        self._function, self._horizon, self._is_real = function, horizon, True
        count = 2 * DEGREE + 1 + 3 * variant
        self._nodes = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
        # Irregular points cannot fall in step with a periodic function.
        jitter = np.random.default_rng(variant).uniform(0.25, 0.75, points + 160)
        early = 10 ** ((np.arange(160) + jitter[points:]) / 16 - 12)
        fractions = np.append((np.arange(points) + jitter[:points]) / points, early)
        self._times = horizon * np.sort(fractions) if horizon else np.zeros(0)
        self._values = self.values(self._times)
        self._is_real = self._values.dtype.kind == "f"
        self.peak = float(np.abs(self._values).max(initial=0))
        self.spacing = horizon / points
        self.fit_count = 0

    def value(self, t: float) -> complex:
        """The function at t. Past the horizon, and at 0, it is NaN where the function fails."""
        if 0 < t <= self._horizon:
            try:
                return function_value(self._function, t)
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(
                    f"the input function u failed at t = {t:.6g}: {error!r}"
                ) from error
        try:
            value = function_value(self._function, t)
        except Exception:  # nobody asked for this time
            return math.nan
        return math.nan if self._is_real and self._horizon and value.imag else value

    def values(self, times: Array) -> Array:
        """`value` at each time. Only single calls are safe: an array may be misread silently."""
        values = np.array([self.value(t) for t in times.tolist()])
        return values if values.dtype.kind == "f" or values.imag.any() else values.real

    def fit(self, start: float, end: float, floor: float) -> Piece:
        """The least-squares piece. Its tolerance is the rounding level, and at least `floor`."""
        self.fit_count += 1
        width = end - start
        times = start + width * self._nodes
        times[0] += _EDGE_ULPS * math.ulp(start) if start else EPS**2 * width
        times[-1] = end - _EDGE_ULPS * math.ulp(end)
        values = self.values(times)
        size = np.abs(values).max()
        if not np.isfinite(size):
            return Piece(start, end, np.zeros(1), times, values, math.inf, floor)
        basis = np.cos(np.arccos(2 * (times - start) / width - 1)[:, None] * ORDERS)
        gram, change = basis.T @ basis, values - values[0]
        series = np.linalg.solve(gram, basis.T @ change)
        series += np.linalg.solve(gram, basis.T @ (change - basis @ series))
        error = np.abs(change - basis @ series).max()
        series[0] += values[0]
        # Rounding of t inside the function adds eps t f'. The median slope ignores a jump.
        slopes = np.abs((values[2:-1] - values[1:-2]) / (times[2:-1] - times[1:-2]))
        slope = np.sort(slopes)[slopes.size // 2]
        tolerance = max(floor, EPS * (16 * size + 2 * end * slope), _UNDERFLOW)
        significant = np.flatnonzero(np.abs(series) > 0.75 * error + EPS * size)
        series = series[: significant[-1] + 1 if significant.size else 1]
        piece = Piece(start, end, series, times, values, error, tolerance)
        return self._surveyed(piece) if piece.fits else piece

    def _surveyed(self, piece: Piece) -> Piece:
        """The piece; or a failed copy with the survey's samples, if they contradict it."""
        first, last = self._times.searchsorted(piece.times[[0, -1]])
        times = np.concatenate([piece.times, self._times[first:last]])
        values = np.concatenate([piece.values, self._values[first:last]])
        error = np.abs(piece(times) - values).max() / 3
        if error <= piece.tolerance:
            return piece
        return Piece(piece.start, piece.end, piece.series, times, values, error, piece.tolerance)

    def noise(self, piece: Piece) -> float:
        """The scatter of the values throughout a piece; 0 if they are smooth somewhere in it."""
        width = min(piece.width / 16, self.spacing or math.inf)
        if width < 1e4 * math.ulp(piece.end):
            return 0.0
        level = math.inf
        for fraction in (0.11, 0.47, 0.83):
            start = piece.start + fraction * piece.width
            probe = self.fit(start, start + width, piece.tolerance / 4)
            if probe.fits:
                return 0.0
            level = min(level, probe.error)
        return level
