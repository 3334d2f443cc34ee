"""The peak gain, the H2 norm, and the response to random loads."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bromwich._arguments import Array, as_real_array, as_vector
from bromwich.errors import AccuracyError, InputError
from bromwich.frequency.axis import Axis, as_band, require_ports
from bromwich.frequency.panels import Gain, Power
from bromwich.frequency.transfer import as_rtol
from bromwich.models.forms import port_counts
from bromwich.models.system import as_system
from bromwich.parallel import as_workers, computing
from bromwich.progress import progress_bar


def peak_gain(system: Any, band: Any = None, *, rtol: float = 1e-6) -> tuple[float, float]:
    """The largest 2-norm of ``H(1j * omega)``, which is the H-infinity norm of a stable model.

    Parameters
    ----------
    system : System
        Or whatever `System.from_model` takes. It need not be stable.
    band : (float, float), optional
        The lowest and the highest angular frequency. By default all, and for a complex model the
        negative ones too.
    rtol : float

    Returns
    -------
    gain, omega : float
        The gain is ``inf`` at an undamped pole that shows in H, and `omega` is ``inf`` if the gain
        is only approached there.

    Raises
    ------
    AccuracyError
        If the band holds too many resonances, or rounding is above the tolerance.

    Examples
    --------
    >>> import bromwich as bw
    >>> [round(value, 4) for value in bw.peak_gain(([1], [1, 0.2, 1]))]
    [5.0252, 0.9899]
    """
    with _axis(system, (0.0, np.inf) if band is None else as_band(band)) as axis:
        (scan := Gain(axis, as_rtol(rtol), None if band is None else [1])).run()
    if scan.is_over:
        return np.inf, float(scan.culprit)
    best = max(scan.panels, key=lambda panel: panel.size)
    gain, tops = best.size, (p for p in scan.panels if p.size >= best.size * (1 - scan.rtol / 4))
    _require(np.array(gain), best.noise, scan.rtol)
    best = next((panel for panel in tops if abs(panel.summit) in (0, np.inf)), best)
    return float(gain), float(best.summit)


def h2_norm(system: Any, *, rtol: float = 1e-6) -> float:
    """The root of the energy in all impulse responses, and of ``|H|^2 / 2 pi`` over the axis.

    Parameters
    ----------
    system : System
        Or whatever `System.from_model` takes.
    rtol : float

    Returns
    -------
    float
        ``inf`` if the model passes its input straight on, or has an unstable or undamped pole that
        shows in H. One that a zero cancels does not count.

    Raises
    ------
    AccuracyError
        If too many resonances matter, or rounding is above the tolerance.

    Examples
    --------
    >>> import bromwich as bw
    >>> round(bw.h2_norm(([2], [1, 2])), 6)
    1.0
    """
    with _axis(system, (0.0, np.inf)) as axis:
        (scan := Power(axis, as_rtol(rtol), None, np.empty(0))).run()
        if scan.is_over or (axis.all_poles is None and not scan.is_causal()):
            return np.inf
    return _root(scan).item()


def random_response(system: Any, hertz: Any, psd: Any, *, rtol: float = 1e-4) -> Array:
    """The root mean square of each output, under stationary random inputs.

    Parameters
    ----------
    system : System
        Or whatever `System.from_model` takes.
    hertz : (k,) array_like
        Positive and increasing.
    psd : (m, k) array_like
        The one-sided power spectral density per hertz, with a row for each uncorrelated input. It
        is joined by lines on log-log axes, and is zero outside. For one input it may be a vector.
    rtol : float
        For each output.

    Returns
    -------
    (p,) ndarray
        ``inf`` for an output that shows an undamped pole in the band, or an unstable one.

    Raises
    ------
    AccuracyError
        If the band holds too many resonances, rounding is above the tolerance, or a loop round a
        large structure with a ``damping_ratio`` cannot be shown to be stable.

    Examples
    --------
    >>> import bromwich as bw
    >>> mount = bw.System.second_order([[1]], None, [[1e6]], [1], Ca=[1], damping_ratio=0.05)
    >>> bw.random_response(mount, [20, 80, 350, 2000], [0.01, 0.04, 0.04, 0.007]).round(2)
    array([11.59])
    """
    require_ports(system := as_system(system, may_be_static=True))
    hertz = as_vector("hertz", hertz, "frequencies", real=True)
    if len(hertz) < 2 or not (np.diff(hertz, prepend=0) > 0).all():
        raise InputError(f"hertz must be two or more positive, increasing frequencies, got {hertz}")
    levels, shape = np.atleast_2d(as_real_array("psd", psd)), (port_counts(system)[1], len(hertz))
    if levels.shape != shape:
        raise InputError(f"psd must have shape {shape}, inputs by hertz, got {np.shape(psd)}")
    if levels.min() < 0:
        raise InputError(f"psd must not be negative, got {levels.min():g}")
    corners = 2 * np.pi * hertz

    def density(omega: Array) -> Array:
        k = corners.searchsorted(omega).clip(1, len(corners) - 1)
        along = (np.log(omega / corners[k - 1]) / np.log(corners[k] / corners[k - 1])).clip(0, 1)
        return (levels[:, k - 1] ** (1 - along) * levels[:, k] ** along).T

    with _axis(system, (corners[0], corners[-1])) as axis:
        scan = Power(axis, as_rtol(rtol), density, corners)
        scan.is_driven[:] = levels.any(axis=1)
        scan.run()
        if scan.needs_stability and not (axis.locates_poles or axis.is_dissipative()):
            # No pole is known, so the whole axis has to tell. The filter hides its ends.
            middle = np.sqrt(corners[0] * corners[-1])
            filtered = system * ([0, 0], [-middle] * 4, middle**2)
            scan.unbounded |= h2_norm(filtered, rtol=1e-3) == np.inf
    return np.where(scan.unbounded, np.inf, _root(scan))


@contextmanager
def _axis(system: Any, band: tuple[float, float]) -> Iterator[Axis]:
    require_ports(system := as_system(system, may_be_static=True))
    with computing(workers := as_workers(None)), progress_bar(None, "sweeping", None, ""):
        yield Axis(system, band, workers)


def _root(scan: Power) -> Array:
    roots = np.sqrt(squares := scan.total().clip(0))
    errors = np.sqrt(squares + scan.total("noise")) - roots
    _require(roots, np.where(scan.unbounded[: len(roots)], 0, errors), scan.rtol)
    return roots


def _require(values: Array, errors: Array, rtol: float) -> None:
    """A value that is no more than its rounding, or than that of the largest, has cancelled."""
    allowed = rtol * np.maximum(values, 1e-8 * values.max())
    if (misses := (errors > allowed) & (values > 4 * errors)).any():
        worst = np.max(errors / values, where=misses, initial=0.0)
        raise AccuracyError(f"rounding leaves a relative error of {worst:.1g}; raise rtol", values)
