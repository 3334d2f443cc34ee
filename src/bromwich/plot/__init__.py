"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

Matplotlib is imported only when one of them is called.
"""

from bromwich.plot._outputs import solution
from bromwich.plot._parameters import region
from bromwich.plot._plane import contour, pseudospectrum

__all__ = ["contour", "pseudospectrum", "region", "solution"]
