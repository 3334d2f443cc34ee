"""The functions that make signals."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bromwich._arguments import as_array, as_choice, as_number, as_real_array
from bromwich.errors import InputError
from bromwich.signals.parts import Mode, Record, Transform
from bromwich.signals.signal import Signal, as_scalar

_MAX_DEGREE = 170  # the largest factorial that a float holds


def step(at: float = 0) -> Signal:
    """The unit step: 0 before `at`, and 1 from then on.

    Parameters
    ----------
    at : float, optional
        Not negative.

    Returns
    -------
    Signal
    """
    return Signal((Mode(1.0, delay=as_number("at", at, minimum=0)),))


def impulse(at: float = 0) -> Signal:
    """The Dirac impulse of unit area.

    A solution at `at` is the state just after the impulse. Called at any time, the signal is 0.

    Parameters
    ----------
    at : float, optional
        Not negative.

    Returns
    -------
    Signal
    """
    return Signal((Mode(1.0, power=-1, delay=as_number("at", at, minimum=0)),))


def polynomial(coefficients: Any) -> Signal:
    """The polynomial ``c[0] + c[1] t + c[2] t**2 + ...``.

    Parameters
    ----------
    coefficients : array_like
        Real or complex, in ascending order.

    Returns
    -------
    Signal
    """
    values = np.atleast_1d(as_array("coefficients", coefficients))
    if values.ndim != 1 or not 1 <= values.size <= _MAX_DEGREE + 1:
        raise InputError(
            f"coefficients must be a sequence of 1 to {_MAX_DEGREE + 1} numbers, "
            f"got shape {values.shape}"
        )
    return Signal(
        tuple(Mode(c * math.factorial(k), power=k) for k, c in enumerate(values.tolist()))
    )


def exponential(rate: complex) -> Signal:
    """The signal ``exp(rate * t)``.

    Parameters
    ----------
    rate : float or complex
        A negative rate decays.

    Returns
    -------
    Signal
    """
    return Signal((Mode(1.0, as_scalar("rate", rate)),))


def sine(omega: float, phase: float = 0) -> Signal:
    """The signal ``sin(omega * t + phase)``.

    Parameters
    ----------
    omega : float
        The angular frequency, in radians for each unit of time.
    phase : float, optional
        In radians.

    Returns
    -------
    Signal
    """
    return _harmonic(-0.5j, omega, phase)


def cosine(omega: float, phase: float = 0) -> Signal:
    """The signal ``cos(omega * t + phase)``.

    Parameters
    ----------
    omega : float
        The angular frequency, in radians for each unit of time.
    phase : float, optional
        In radians.

    Returns
    -------
    Signal
    """
    return _harmonic(0.5, omega, phase)


def _harmonic(amplitude: complex, omega: float, phase: float) -> Signal:
    rate = complex(0, as_number("omega", omega))
    weight = amplitude * cmath.exp(1j * as_number("phase", phase))
    return Signal((Mode(weight, rate), Mode(weight.conjugate(), rate.conjugate())))


def sampled(times: Any, values: Any, hold: str = "linear") -> Signal:
    """A record of samples. The end values hold outside them.

    Parameters
    ----------
    times : (k,) array_like
        Strictly increasing, at any spacing. What lies before t = 0 is cut off.
    values : (k,) array_like
        Real or complex.
    hold : {"linear", "zero"}, optional
        Join the samples by straight lines, or hold each one until the next.

    Returns
    -------
    Signal
    """
    times = np.atleast_1d(as_real_array("times", times))
    values = np.atleast_1d(as_array("values", values))
    hold = as_choice("hold", hold, ("linear", "zero"))
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"times must be a sequence of times, got shape {times.shape}")
    if values.shape != times.shape:
        raise InputError(f"values must have the shape of times, {times.shape}, got {values.shape}")
    gaps = np.diff(times)
    if (gaps <= 0).any():
        j = int(np.argmax(gaps <= 0))
        raise InputError(
            f"times must increase strictly, but times[{j + 1}] = {times[j + 1]:g} "
            f"follows {times[j]:g}"
        )
    if not values.imag.any():
        values = values.real
    with np.errstate(over="ignore", invalid="ignore"):  # Signal refuses what overflows
        slopes = np.append(np.diff(values) / gaps, 0)
        table = np.column_stack([values, slopes] if hold == "linear" else [values])
        later = times > 0
        start = np.zeros_like(table[0])
        start[0] = values[0]
        if not later[0]:
            last = np.count_nonzero(~later) - 1
            start[:] = table[last]
            start[0] -= times[last] * start[1:].sum()
    return Signal(
        _records=(Record(np.append(0.0, times[later]), np.vstack([start, table[later]])),)
    )


def laplace(transform: Callable[[complex], complex], *, singularities: Any) -> Signal:
    """The signal with a given Laplace transform ``F(z)``.

    Parameters
    ----------
    transform : callable
        ``F(z)`` for complex z. It is faster if it also takes arrays. It must not grow
        exponentially to the left: write a factor ``exp(-tau * z)`` as ``.delayed(tau)``.
    singularities : array_like
        All poles and branch points, both members of a conjugate pair included. Branch cuts must
        join them or run from them to the left, as that of ``sqrt(z - a)`` does. So write
        ``sqrt(z - 1j) * sqrt(z + 1j)`` for ``sqrt(z**2 + 1)``.

    Returns
    -------
    Signal

    Examples
    --------
    >>> from bromwich import signals
    >>> u = signals.laplace(lambda z: z**-0.5, singularities=[0])  # 1 / sqrt(pi t)
    >>> round(u(4.0), 6)
    0.282095
    """
    if not callable(transform):
        raise InputError(f"transform must be a function of z, got {type(transform).__name__}")
    points = np.atleast_1d(as_array("singularities", singularities))
    if points.ndim != 1:
        raise InputError(f"singularities must be a sequence of numbers, got shape {points.shape}")
    return Signal(_transforms=(Transform(transform, tuple(map(complex, points))),))
