"""Outputs over time."""

from typing import Any

import numpy as np

from bromwich._arguments import Array, as_real_array
from bromwich.errors import InputError
from bromwich.plot._canvas import Axes, as_axes, require_type
from bromwich.transient.solution import Solution

_MOST_OUTPUTS = 10  # Matplotlib's colours repeat beyond this
_FEW_TIMES = 25


def solution(solution: Solution, *, outputs: Any = None, ax: Axes = None) -> Axes:
    """Draw the outputs of a solution over time.

    Times that are spread geometrically get a logarithmic axis. The imaginary part of a complex
    output is dashed.

    Parameters
    ----------
    solution : Solution
    outputs : int or sequence of int, optional
        The rows of ``solution.y`` to draw. By default all; of more than ten, the largest in each
        of ten blocks of rows.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_type("solution", solution, Solution, "bromwich.solve")
    order = np.argsort(solution.t, kind="stable")
    t, count = solution.t[order], len(solution.y)
    rows = _representatives(solution.y) if outputs is None else _as_rows(outputs, count)
    ax = as_axes(ax)
    style = {"marker": "o", "markersize": 4} if len(t) <= _FEW_TIMES else {}
    for row in rows:
        y = solution.y[row, order]
        (line,) = ax.plot(t, y.real, label=f"y[{row}]", **style)
        if y.dtype.kind == "c":
            ax.plot(t, y.imag, linestyle="--", color=line.get_color(), **style)
    if t[0] > 0 and t[-1] >= 100 * t[0] and np.median(t) < 0.2 * t[-1]:
        ax.set_xscale("log")
    is_complex = solution.y.dtype.kind == "c"
    ax.set(xlabel="t", ylabel="output (imaginary part dashed)" if is_complex else "output")
    if 0 < len(rows) <= _MOST_OUTPUTS:
        title = f"{len(rows)} of {count} outputs" if len(rows) < count else None
        ax.legend(title=title, fontsize="small", ncols=1 + (len(rows) > 5))
    return ax


def _representatives(y: Array) -> list[int]:
    peaks = np.abs(y).max(axis=1)
    blocks = np.array_split(np.arange(len(y)), _MOST_OUTPUTS)
    return [int(block[peaks[block].argmax()]) for block in blocks if len(block)]


def _as_rows(outputs: Any, count: int) -> list[int]:
    rows = np.atleast_1d(as_real_array("outputs", outputs))
    if rows.ndim != 1 or (rows % 1).any() or ((rows < -count) | (rows >= count)).any():
        raise InputError(f"outputs must be whole numbers from 0 to {count - 1}, got {outputs!r}")
    return [int(row) % count for row in rows]
