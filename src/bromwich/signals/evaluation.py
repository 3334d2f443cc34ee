"""The values of a signal's parts at given times."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bromwich._arguments import Array, as_array
from bromwich.errors import InputError
from bromwich.signals.parts import Function, Mode, Record, Transform
from bromwich.signals.transforms import invert

BREAK_ULPS = 4  # a time this close to a break is that break: 0.1 * 3 is 0.3
ONE_FUNCTION_EACH = (
    "for several inputs pass a list with one function for each, such as "
    "[lambda t: f(t)[0], lambda t: f(t)[1]]"
)


def elapsed(times: Any, start: Any) -> Array:
    """``times - start``, and exactly 0 where rounding alone tells the two apart."""
    since = np.subtract(times, start)
    return np.where(np.abs(since) <= BREAK_ULPS * np.spacing(np.abs(start)), 0.0, since)


def piece_at(breaks: Array, times: Any) -> Array:
    """The index of the last break that each time has reached; -1 before the first."""
    return (
        np.searchsorted(breaks - BREAK_ULPS * np.spacing(np.abs(breaks)), times, side="right") - 1
    )


def carried(derivatives: Array, lengths: Array) -> tuple[Array, Array]:
    """The derivatives of polynomials after the given lengths, and the sizes of their terms."""
    values, gross = np.zeros_like(derivatives), np.zeros(derivatives.shape)
    for k in range(derivatives.shape[1]):
        terms = derivatives[:, k:] * (lengths[:, None] ** k / math.factorial(k))
        values[:, : terms.shape[1]] += terms
        gross[:, : terms.shape[1]] += np.abs(terms)
    return values, gross


def mode_values(mode: Mode, times: Array) -> Array:
    """A mode at a vector of times. An impulse is 0 at all of them."""
    if mode.power < 0:
        return np.zeros(times.shape)
    since = elapsed(times, mode.delay)
    s = np.maximum(since, 0.0)
    values = mode.weight / math.factorial(mode.power) * s**mode.power * np.exp(mode.rate * s)
    return np.where(since >= 0, values, 0.0)


def record_values(record: Record, times: Array) -> Array:
    """A record at a vector of times."""
    piece = piece_at(record.breaks, times)
    s = elapsed(times, record.breaks[piece])
    values = np.zeros(times.shape, record.derivatives.dtype)
    for k in reversed(range(record.derivatives.shape[1])):
        values = record.derivatives[piece, k] + values * s / (k + 1)
    return np.where(piece >= 0, values, 0.0)


def pointwise_values(part: Function | Transform, times: Array) -> Array:
    """A plain function, or the inverse of a transform, at a vector of times."""

    def at(s: float) -> complex:
        if s < 0:
            return 0.0
        if isinstance(part, Transform):
            return invert(part, s)
        return part.weight * function_value(part.function, s)

    return np.array([at(s) for s in elapsed(times, part.delay).tolist()])


def function_value(function: Callable[[float], Any], t: float) -> complex:
    """The one finite number that a user's function returns at t."""
    value = function(t)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if (
        isinstance(value, (np.ndarray, np.generic))
        and value.size == 1
        and not np.ma.is_masked(value)
    ):
        value = value.item()
    if isinstance(value, (float, int, complex)) and cmath.isfinite(value):
        return value * 1.0
    name = f"the input function u at t = {t:.6g}"
    array = as_array(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be one number, got shape {array.shape}; {ONE_FUNCTION_EACH}")
    return array.item()
