"""Gain and phase over frequency."""

from typing import Any

import numpy as np

from bromwich._arguments import Array, as_real_array, flattened
from bromwich.errors import InputError
from bromwich.frequency.transfer import transfer_function
from bromwich.frequency.visible import resolved_response
from bromwich.models.system import System, as_system, output_names
from bromwich.plot.canvas import add_legend, as_stacked_axes
from bromwich.plot.channels import as_labels, chosen_curves

_DEPTH = 200.0  # decibels below the peak at which the picture ends


def bode(
    system: Any,
    omega: Any = None,
    *,
    outputs: Any = None,
    inputs: Any = None,
    labels: Any = None,
    ax: Any = None,
) -> Array:
    """Draw the gain, in decibels, above the phase, in degrees.

    Parameters
    ----------
    system : System
        Or whatever `System.from_model` takes.
    omega : sequence of float, optional
        Positive angular frequencies. By default they start a decade below the slowest pole, and
        are dense around resonances.
    outputs, inputs, labels : optional
        As for `solution`.
    ax : pair of matplotlib.axes.Axes, optional

    Returns
    -------
    (2,) ndarray of matplotlib.axes.Axes
    """
    system = as_system(system, may_be_static=True)
    if not all(system.D.shape):
        raise InputError("system has no inputs or no outputs, and so no transfer function")
    names = as_labels(labels, output_names(system), len(system.D))
    omega, H = resolved_response(system) if omega is None else _at(system, omega)
    curves, title = chosen_curves(np.abs(H).max(axis=2), names, outputs, inputs)
    gain, phase = axes = as_stacked_axes(ax)
    for place, label in curves.items():
        values = np.where(H[place] != 0, H[place], np.nan)
        (line,) = gain.semilogx(omega, 20 * np.log10(np.abs(values)))
        degrees = np.degrees(np.unwrap(np.angle(H[place]))) + 0 * np.abs(values)
        phase.semilogx(omega, degrees, color=line.get_color(), label=label)
    bottom, top = gain.get_ylim()
    gain.set(ylabel="gain (dB)", ylim=(max(bottom, top - _DEPTH), top))
    phase.set(xlabel="ω (rad per unit of time)", ylabel="phase (°)")
    for each in axes:
        each.grid(alpha=0.3)
    if len(curves) > 1 or names is not None:
        add_legend(phase, title)
    return axes


def _at(system: System, given: Any) -> tuple[Array, Array]:
    omega = np.atleast_1d(flattened(as_real_array("omega", given)))
    if omega.ndim != 1 or not len(omega) or omega.min() < 0 or not omega.any():
        raise InputError("omega must be a sequence of positive angular frequencies")
    omega = np.unique(omega[omega > 0])  # zero has no place on a logarithmic axis
    return omega, transfer_function(system, 1j * omega)
