"""What a reduced model holds."""

from dataclasses import dataclass

from bromwich._arguments import Array
from bromwich.parametric.box import Box
from bromwich.parametric.excitation import Excitation
from bromwich.parametric.ringing import Ringing
from bromwich.parametric.surrogate import Surrogate


@dataclass(frozen=True)
class Contents:
    """Everything of a reduced model but its coefficients.

    `values` is the box of the pencil's coefficients that the training has seen, and `proved` says
    that the contour encloses the spectrum on all of it.
    """

    surrogate: Surrogate | Ringing
    excitation: Excitation
    box: Box
    values: Box
    window: tuple[float, float]
    proved: bool
    basis: Array | None  # (order, n)
    outputs: Array | None  # (terms, p, order); None if C is the identity
