"""What the pictures share."""

from typing import Any, TypeAlias

import numpy as np

from bromwich._arguments import Array
from bromwich.errors import InputError

Axes: TypeAlias = Any  # Matplotlib's, which is optional


def as_axes(ax: Any) -> Axes:
    """The given axes, or those of a new figure."""
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            "bromwich.plot needs Matplotlib; install it with 'pip install matplotlib'"
        ) from error
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise InputError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
    return ax


def require_type(name: str, value: Any, kind: type, source: str) -> None:
    """Raises `InputError` unless the value is of the kind that `source` returns."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be the result of {source}, got {type(value).__name__}")


def shade_logarithm(ax: Axes, x: Array, y: Array, values: Array, label: str, cmap: str) -> None:
    """Filled levels of the decimal logarithm of positive values, with a colour bar."""
    filled = ax.contourf(x, y, np.log10(values), levels=14, cmap=cmap)
    ax.figure.colorbar(filled, ax=ax, label=label)
