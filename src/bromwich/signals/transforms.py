"""A user's own Laplace transform: its values, its symmetry and its inverse."""

from typing import Any

import numpy as np
from scipy.special import erfc

from bromwich._arguments import EPS, Array
from bromwich.errors import AccuracyError, InputError
from bromwich.signals.parts import Transform

_MAX_POINTS = 2_000_000
_REFINEMENTS = 7


def transform_values(transform: Transform, z: Any) -> Array:
    """``weight * function(z)``, complex and in the shape of z. The delay is left to the caller."""
    points = np.array(z, dtype=complex).ravel()
    with np.errstate(all="ignore"):
        values = _all_at_once(transform, points)
        if values is None:
            values = np.array([_one_value(transform, point) for point in points.tolist()], complex)
        values = transform.weight * values
    finite = np.isfinite(values)
    if not finite.all():
        raise InputError(
            f"the transform is NaN or inf at z = {points[~finite][0]:.6g}; list all its "
            "singularities, and write a delay with .delayed(tau) instead of exp(-tau * z)"
        )
    return values.reshape(np.shape(z))


def _all_at_once(transform: Transform, points: Array) -> Array | None:
    """The values from one call, if the function turns out to work entry by entry."""
    if points.size < 4:
        return None
    try:
        values = np.asarray(transform.function(points.copy()), dtype=complex)
    except Exception:  # a real fault shows again in the calls with one number
        return None
    if values.shape != points.shape:
        return None
    probes = [0, points.size // 2, -1]
    alone = [_one_value(transform, complex(points[j])) for j in probes]
    return values if np.allclose(values[probes], alone, rtol=1e-11, atol=0) else None


def _one_value(transform: Transform, z: complex) -> complex:
    try:
        value = np.asarray(transform.function(z))
    except (ZeroDivisionError, OverflowError):
        return complex("nan")
    except TypeError as error:
        raise InputError(f"the transform must accept a complex z: {error}") from error
    if value.size != 1:
        raise InputError(f"the transform must return one number, got shape {value.shape}")
    try:
        return complex(value.item())
    except (TypeError, ValueError):
        raise InputError(f"the transform must return a number, got {value.item()!r}") from None


def _abscissa(transform: Transform) -> float:
    return max((point.real for point in transform.singularities), default=0.0)


def _frequency_scale(transform: Transform) -> float:
    return max(map(abs, transform.singularities), default=0.0) or 1.0


def is_real_transform(transform: Transform) -> bool:
    """Whether ``F(conj z) = conj F(z)`` at probes over many decades, right of the singularities."""
    offsets = np.outer(np.geomspace(1e-6, 1e6, 13), [0.9 + 0.6j, 0.3 + 1.7j]).ravel()
    probed = False
    for z in max(_abscissa(transform), 0.0) + _frequency_scale(transform) * offsets:
        try:
            upper, lower = transform_values(transform, [z, z.conjugate()])
        except InputError:  # overflow far from the transform's own scale
            continue
        if abs(upper - lower.conjugate()) > 1e-13 * abs(upper):
            return False
        probed = probed or upper != 0
    return probed


def invert(transform: Transform, s: float) -> complex:
    """The signal at a time s >= 0 after its start, to about ten digits of its size there."""
    return _initial_value(transform) if s == 0 else _checked_line_integral(transform, s)


def _checked_line_integral(transform: Transform, s: float) -> complex:
    height = max((abs(point.imag) for point in transform.singularities), default=0.0)
    if 12 * height * s > _MAX_POINTS:
        raise AccuracyError(
            f"the transform oscillates {height * s / (2 * np.pi):.3g} times before t = {s:g}, too "
            "often to invert; write its oscillating terms with signals.sine and signals.cosine"
        )
    previous, size = _line_integral(transform, s, height, level=0)
    tolerance = size * max(1e-12, 10 * EPS * height * s)
    for level in range(1, _REFINEMENTS + 1):
        value, _ = _line_integral(transform, s, height, level)
        if abs(value - previous) <= tolerance:
            return value
        previous = value
    raise AccuracyError(
        f"the inverse of the transform does not converge at t = {s:g}; list all its "
        "singularities, and write a delay with .delayed(tau) instead of exp(-tau * z)"
    )


def _line_integral(
    transform: Transform, s: float, height: float, level: int
) -> tuple[complex, float]:
    """The Bromwich integral on a vertical line, and the sum of its terms' sizes.

    The line stays right of every singularity, so the course of branch cuts does not matter.
    The trapezoidal rule adds copies of the signal from `period` later, damped by
    ``exp(-margin * period)``. The smooth cut-off averages the signal over about ``1 / width``.
    """
    period, margin, width = (10 + 2 * level) * s, 4 / s, 12 * 2**level / s
    step = 2 * np.pi / period
    count = int((height + 12 * width) / step)
    omega = step * np.arange(-count, count + 1)
    line = _abscissa(transform) + margin
    cutoff = erfc((np.abs(omega) - height) / width - 6) / 2
    terms = transform_values(transform, line + 1j * omega) * cutoff * np.exp(1j * omega * s)
    factor = np.exp(line * s) / period
    return complex(factor * terms.sum()), float(factor * np.abs(terms).sum())


def _initial_value(transform: Transform) -> complex:
    """The limit of ``z F(z)`` for large z."""
    size, previous = 0.0, complex("nan")
    for decades in (1, 4, 8, 12, 16, 24, 32, 64, 128):
        z = _frequency_scale(transform) * 10.0**decades
        try:
            value = z * complex(transform_values(transform, z))
        except InputError:
            break
        size = max(size, abs(value))
        if abs(value - previous) <= 1e-10 * size:
            return value
        previous = value
    raise AccuracyError(
        "the signal given by its transform has no finite limit at its start, or none that "
        "z * F(z) shows; ask for a later time"
    )
