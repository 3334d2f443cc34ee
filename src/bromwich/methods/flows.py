"""The flow of ``x' = J x + G u`` from knot to knot, by the matrix exponential.

Both ways are exact up to rounding, and need no eigenvalue. A twin repeats the work with other
roundings and another truncation, since units can magnify one that is below rounding in the norm.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import Array
from bromwich.linalg.definiteness import adjoint_of
from bromwich.methods.elimination import Explicit
from bromwich.parallel import checkpoint
from bromwich.signals.generator import Generator
from bromwich.spectrum.modes import twin_units

_CHUNK_ENTRIES, _FEWEST_ROWS, _MOST_ANGLE = 60_000, 32, 60.0  # tune memory and speed

# For a run of knots: the first, the states, and how many times larger than each its terms were.
Run = tuple[int, Array, Array]


class Series(NamedTuple):
    """Chebyshev's series of the second kind, for an ellipse about a `centre` that holds J and the
    signals' rates. Its half-axes are ``speed (1 - flatness)`` across and ``speed (1 + flatness)``
    up. On a disc it is Taylor's series, and on an upright line its terms hardly cancel. One series
    serves until ``speed t`` reaches the `angle`."""

    centre: complex
    speed: float
    flatness: float
    angle: float

    @staticmethod
    def round(corners: Array, least: float, growth: float) -> "Series":
        """On the upright ellipse through a box's corners that has the least sum of axes. The terms
        may grow by e to the `growth`."""
        half = (corners[1] - corners[0]) / 2
        across, up = np.cbrt([max(half.real, 0), max(half.real, half.imag, least)]) ** 2
        flatness = (up - across) / (up + across)
        angle = growth / max(1 - flatness, growth / _MOST_ANGLE)
        return Series(corners.mean(), (across + up) ** 1.5 / 2, flatness, angle)

    def products(self, duration: float, stretches: int = 1) -> float:
        """Those with J, if it has to start afresh so often."""
        each = self.speed * duration / stretches
        parts = np.ceil(each / self.angle) or 1
        return float(stretches * parts * _core.series_length(self.flatness, each / parts))


@dataclass(frozen=True)
class Flow:
    """The inputs of the `ode` are the signals of the generator."""

    ode: Explicit
    generator: Generator
    knots: Array

    def by_powers(self, angle: float, twin: int) -> Iterator[Run]:
        """For even knots: one dense exponential, and its powers. J and the signals move through
        that `angle` in a step at most."""
        n, generator, step = len(self.ode.G), self.generator, self.knots[-1] / (len(self.knots) - 1)
        units = twin_units(n, twin)[0]
        G = self.ode.G * units[:, None]
        sizes = np.abs(G).max(axis=0)
        # Each link of a chain counts in units of the step, so that its entry is one.
        joined = np.zeros((n + len(generator.chain),) * 2, self._dtype)
        joined[:n, :n] = step * units[:, None] * self.ode.J.toarray() / units
        joined[:n, n:] = G / sizes @ generator.readout.T
        joined[n:, n:] = step * generator.rates + generator.chain
        if angle <= 1:
            count = _core.series_length(0, angle) + self._extra_terms(twin)
            flow = _short_exponential(joined, count)[:n]
        else:
            parts = 2 * twin + 1  # odd, since the exponential halves its argument itself
            flow = np.linalg.matrix_power(exponentials(joined / parts), parts)[:n]
        flow, scales = flow.T.copy(), step ** (generator.orders + 1) * sizes[generator.owners]

        def advance(run: slice, x: Array) -> Array:
            x[0, :n], x[:, n:] = units * x[0, :n], scales * generator.starts[run]
            _core.apply_powers(flow, x)
            x[:, :n] /= units
            return np.ones(len(x))

        return self._runs(advance, np.inf)

    def by_series(self, series: Series, pause: float, twin: int) -> Iterator[Run]:
        """For any knots, by products with the sparse J."""
        (centre, speed, flatness, angle), extra = series, self._extra_terms(twin)
        n, generator, scale = (
            len(self.ode.G),
            self.generator,
            1 + (twin_units(1, twin)[0, 0] - 1) / 16,
        )
        flow = _core.SeriesFlow(self._adjoint, n, centre, scale * speed, flatness, angle, extra)

        def advance(run: slice, x: Array) -> Array:
            return flow.advance(self.knots[run], generator.is_break[run], generator.starts[run], x)

        return self._runs(advance, pause)

    def _runs(self, advance: Callable[[slice, Array], Array], pause: float) -> Iterator[Run]:
        """`advance` fills a row of the state and the signals for each of some knots, from the first
        state. A run ends at each impulse, and at the first knot after each `pause`."""
        G, kicks, knots = self.ode.G, self.generator.kicks, self.knots
        n, state = len(G), G @ kicks[0]
        runs = np.floor(
            knots / pause + np.arange(len(knots)) / max(_CHUNK_ENTRIES / n, _FEWEST_ROWS)
        )
        is_end = (runs[1:-1] > runs[:-2]) | kicks[1:-1].any(axis=1)
        for first, last in pairwise([0, *(1 + np.flatnonzero(is_end)).tolist(), len(knots) - 1]):
            checkpoint()
            x = np.empty((last + 1 - first, n + len(self.generator.chain)), self._dtype)
            x[0, :n], known = state, int(first > 0)
            spreads = advance(slice(first, last + 1), x)
            state = x[-1, :n] = x[-1, :n] + G @ kicks[last]
            yield first + known, x[known:, :n], spreads[known:]

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(self.ode.J.dtype, self.ode.G, self.generator.starts)

    def _extra_terms(self, twin: int) -> int:
        """A polynomial holds the terms back by its order."""
        return int(self.generator.orders.max(initial=-1)) + 1 + 2 * twin

    @cached_property
    def _adjoint(self) -> _core.Matrix:
        """That of the matrix which moves the state and the signals together."""
        ode, generator = self.ode, self.generator
        if not len(generator.chain):
            return _core.Matrix(ode.adjoint)
        driven = sp.csr_array(ode.G) @ sp.csr_array(generator.readout.T)
        own = sp.csr_array(generator.rates + generator.chain)
        joined = sp.block_array([[ode.J, driven], [None, own]], format="csc")
        return _core.Matrix(adjoint_of(joined))


def exponentials(M: Array) -> Array:
    """Of a matrix, or of a stack of them, whose corners are overwritten: SciPy's shortcut for
    triangular matrices fails on nearly equal diagonal entries."""
    M[..., 0, -1] += 1e-200
    M[..., -1, 0] += 1e-200
    return scipy.linalg.expm(M)


def _short_exponential(M: Array, count: int) -> Array:
    """So many terms of Taylor's series, by Paterson and Stockmeyer's scheme. It takes products
    alone, which threads can share, where SciPy's exponential holds the GIL."""
    width = int(np.ceil(np.sqrt(count)))
    weights = np.r_[1 / np.cumprod(np.r_[1.0, 1:count]), np.zeros(-count % width)]
    powers = np.empty((width, *M.shape), M.dtype)
    powers[0] = M
    for k in range(1, width):
        np.matmul(powers[k - 1], M, out=powers[k])
    result, scratch = np.zeros_like(M), np.zeros_like(M)
    for k, block in enumerate(weights.reshape(-1, width)[::-1]):
        if k:
            np.matmul(result, powers[-1], out=scratch)
        np.matmul(block[1:], powers[:-1].reshape(-1, M.size), out=result.reshape(-1))
        result += scratch
        result.flat[:: len(M) + 1] += block[0]
    return result
