"""Outputs over time."""

from typing import Any

import numpy as np

from bromwich.errors import InputError
from bromwich.plot.canvas import Axes, add_legend, as_axes
from bromwich.plot.channels import as_labels, chosen_curves
from bromwich.transient.responses import Response
from bromwich.transient.solution import Solution

_FEW_TIMES = 25


def solution(
    solution: Solution | Response,
    *,
    outputs: Any = None,
    inputs: Any = None,
    labels: Any = None,
    ax: Axes = None,
) -> Axes:
    """Draw the outputs of a solution, or of a step or impulse response, over time.

    Times that are spread geometrically get a logarithmic axis. The imaginary part of a complex
    output is dashed.

    Parameters
    ----------
    solution : Solution or Response
    outputs : int or str, or a sequence of them, optional
        The outputs to draw, by number or by label. By default all; of more than ten curves, the
        largest in each of ten blocks.
    inputs : int or sequence of int, optional
        For a response, the inputs to draw.
    labels : sequence of str, optional
        One for each output of the system. A circuit's outputs have their names by default.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(solution, Solution | Response):
        raise InputError(
            "solution must be the result of bromwich.solve, step_response or impulse_response, "
            f"got {type(solution).__name__}"
        )
    if isinstance(solution, Solution) and inputs is not None:
        raise InputError("inputs selects from a step or impulse response; in a solution all act")
    values = solution.y[:, None] if isinstance(solution, Solution) else solution.y
    names = as_labels(labels, solution._output_names, len(values))
    curves, title = chosen_curves(np.abs(values).max(axis=2), names, outputs, inputs)
    order = np.argsort(solution.t, kind="stable")
    t, is_complex = solution.t[order], values.dtype.kind == "c"
    ax = as_axes(ax)
    style = {"marker": "o", "markersize": 4} if len(t) <= _FEW_TIMES else {}
    for place, label in curves.items():
        y = values[place][order]
        (line,) = ax.plot(t, y.real, label=label, **style)
        if is_complex:
            ax.plot(t, y.imag, linestyle="--", color=line.get_color(), **style)
    if t[0] > 0 and t[-1] >= 100 * t[0] and np.median(t) < 0.2 * t[-1]:
        ax.set_xscale("log")
    ax.set(xlabel="t", ylabel="output (imaginary part dashed)" if is_complex else "output")
    add_legend(ax, title)
    return ax
