"""Large sparse linear differential-algebraic systems, solved by contour integration."""

from bromwich import gallery, signals
from bromwich.errors import AccuracyError, BromwichError, InputError, SingularPencilError
from bromwich.models.system import System
from bromwich.parametric.family import ParametricSystem
from bromwich.spectrum.resolvent import pseudospectrum, resolvent_norm
from bromwich.spectrum.wong import quasi_weierstrass

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "BromwichError",
    "InputError",
    "ParametricSystem",
    "SingularPencilError",
    "System",
    "gallery",
    "pseudospectrum",
    "quasi_weierstrass",
    "resolvent_norm",
    "signals",
]
