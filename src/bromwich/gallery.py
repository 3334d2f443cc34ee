"""The four models of the paper, at any size, plain and parametric."""

import functools
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse, as_count, as_number
from bromwich.errors import InputError
from bromwich.models.system import System
from bromwich.parametric.family import ParametricSystem

__all__ = [
    "black_scholes",
    "black_scholes_family",
    "bump",
    "call_payoff",
    "chain",
    "chain_family",
    "convection_diffusion",
    "convection_diffusion_family",
    "stokes",
    "stokes_family",
]


def chain(masses: int) -> System:
    """A chain of masses, springs and dampers whose two ends a rigid bar joins; index 3.

    The model of Mehrmann and Stykel: masses of 100, tied to their neighbours and to the ground
    by springs of 2 and dampers of 5.

    Parameters
    ----------
    masses : int
        At least 2.

    Returns
    -------
    System
        The ``2 * masses + 1`` states are the positions, the velocities and the force in the bar.
        The input is a force on the first mass.
    """
    return chain_family(masses).at([100, 2, 5])


def chain_family(masses: int) -> ParametricSystem:
    """`chain` with ``mu = (mass, stiffness, damping)``; the plain one is at (100, 2, 5).

    Parameters
    ----------
    masses : int
        At least 2.

    Returns
    -------
    ParametricSystem
    """
    g = as_count("masses", masses, minimum=2)
    n = 2 * g + 1

    def block(matrix: Sparse, row: int, column: int) -> Sparse:
        part = sp.coo_array(matrix)
        return sp.csc_array((part.data, (part.row + row * g, part.col + column * g)), shape=(n, n))

    same, ties = sp.eye_array(g), _stencil(g, 1, -3, 1)
    bar = sp.csc_array(([1.0, -1.0], ([0, g - 1], [0, 0])), shape=(g, 1))
    A = [
        (1, block(same, 0, 1) - block(bar, 1, 2) + block(bar.T, 2, 0)),
        (itemgetter(1), block(ties, 1, 0)),
        (itemgetter(2), block(ties, 1, 1)),
    ]
    E = [(1, block(same, 0, 0)), (itemgetter(0), block(same, 1, 1))]
    return ParametricSystem(A, B=np.arange(n) == g, E=E)


def stokes(cells: int, *, viscosity: float = 1.0) -> System:
    """Stokes flow in the unit square on a staggered grid; index 2.

    As in the paper's model, each velocity component diffuses only along its own direction. The
    pressure in the last cell is pinned to 0.

    Parameters
    ----------
    cells : int
        Cells along each side, at least 2.
    viscosity : float, optional

    Returns
    -------
    System
        The states are ``cells * (cells - 1)`` horizontal velocities, as many vertical ones, and
        ``cells**2 - 1`` pressures. Input 0 is a horizontal body force round (0.4, 0.2); input 1
        is a source of mass in one cell.
    """
    return stokes_family(cells).at(as_number("viscosity", viscosity))


def stokes_family(cells: int) -> ParametricSystem:
    """`stokes` with ``mu = (viscosity,)``.

    Parameters
    ----------
    cells : int
        Cells along each side, at least 2.

    Returns
    -------
    ParametricSystem
    """
    k = as_count("cells", cells, minimum=2)
    faces, pressures = k * (k - 1), k * k - 1
    difference = k * (sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k))
    same = sp.eye_array(k)
    parts = [sp.kron(same, difference, format="csc"), sp.kron(difference, same, format="csc")]
    # Along one direction, with no flow through the walls, the second difference is -D D^T.
    viscous = sp.block_diag([-D @ D.T for D in parts] + [sp.csc_array((pressures, pressures))])
    gradient = sp.vstack(parts, format="csc")[:, :pressures]
    constraint = -sp.block_array([[None, gradient], [gradient.T, None]])
    x, y = np.arange(1, k) / k, (np.arange(k)[:, None] + 0.5) / k
    B = np.zeros((2 * faces + pressures, 2))
    B[:faces, 0] = 100 * np.exp(-40 * ((x - 0.4) ** 2 + (y - 0.2) ** 2)).ravel()
    B[2 * faces + k // 2 * k + k // 3, 1] = 1
    E = sp.diags_array(np.repeat([1.0, 0.0], [2 * faces, pressures]))
    return ParametricSystem([(itemgetter(0), viscous), (1, constraint)], B, E=E)


def black_scholes(points: int, *, volatility: float = 0.05, rate: float = 0.06) -> System:
    """The Black-Scholes equation in the time to maturity, by central differences.

    Parameters
    ----------
    points : int
        Equally spaced prices strictly between 0 and a largest price, which the matrices do not
        depend on.
    volatility, rate : float, optional
        The volatility and the rate of interest.

    Returns
    -------
    System
        The states are the option's values. The input is its value at the largest price; for the
        call of `call_payoff` that is ``200 - 80 * signals.exponential(-rate)``.
    """
    mu = as_number("volatility", volatility), as_number("rate", rate)
    return black_scholes_family(points).at(mu)


def black_scholes_family(points: int) -> ParametricSystem:
    """`black_scholes` with ``mu = (volatility, rate)``.

    Parameters
    ----------
    points : int
        As given to `black_scholes`.

    Returns
    -------
    ParametricSystem
    """
    n = as_count("points", points)
    price = sp.diags_array(np.arange(n + 1.0) + 1)  # in grid steps, the boundary included
    diffusion = price @ price @ _stencil(n + 1, 1, -2, 1) / 2
    drift = price @ _stencil(n + 1, -1, 0, 1) / 2 - sp.eye_array(n + 1)
    terms = [(_variance, sp.csc_array(diffusion)), (itemgetter(1), sp.csc_array(drift))]
    return ParametricSystem(
        A=[(coefficient, term[:n, :n]) for coefficient, term in terms],
        B=[(coefficient, term[:n, n:].toarray()) for coefficient, term in terms],
    )


def _variance(mu: Array) -> float:
    return mu[0] ** 2


def call_payoff(points: int, *, strike: float = 80.0, largest_price: float = 200.0) -> Array:
    """The payoff of a European call: an initial state for `black_scholes`.

    Parameters
    ----------
    points : int
        As given to `black_scholes`.
    strike, largest_price : float, optional

    Returns
    -------
    (points,) ndarray
    """
    top = as_number("largest_price", largest_price, minimum=0, strict=True)
    prices = top * _interior(as_count("points", points))
    return np.maximum(prices - as_number("strike", strike), 0)


def convection_diffusion(
    points: int, *, diffusivity: float = 0.05, velocity: float = 1.0, dimensions: int = 1
) -> System:
    """Convection and diffusion in the unit cube with zero boundary values, upwind.

    Parameters
    ----------
    points : int
        Interior grid points along each side.
    diffusivity : float, optional
    velocity : float, optional
        The same along every axis; not negative.
    dimensions : {1, 2, 3}, optional

    Returns
    -------
    System
        It has ``points**dimensions`` states. The input is a source in the shape of `bump`.
    """
    mu = as_number("diffusivity", diffusivity), as_number("velocity", velocity, minimum=0)
    return convection_diffusion_family(points, dimensions=dimensions).at(mu)


def convection_diffusion_family(points: int, *, dimensions: int = 1) -> ParametricSystem:
    """`convection_diffusion` with ``mu = (diffusivity, velocity)``.

    Parameters
    ----------
    points, dimensions : int
        As given to `convection_diffusion`.

    Returns
    -------
    ParametricSystem
    """
    n, axes = as_count("points", points), _as_dimensions(dimensions)
    lines = [(n + 1) ** 2 * _stencil(n, 1, -2, 1), (n + 1) * _stencil(n, 1, -1, 0)]
    A = [(itemgetter(j), functools.reduce(sp.kronsum, [lines[j]] * axes)) for j in range(2)]
    return ParametricSystem(A, bump(n, dimensions=axes))


def bump(points: int, *, dimensions: int = 1) -> Array:
    """A Gaussian centred at 0.3 on each axis: an initial state for `convection_diffusion`.

    Parameters
    ----------
    points, dimensions : int
        As given to `convection_diffusion`.

    Returns
    -------
    (points**dimensions,) ndarray
    """
    profile = np.exp(-100 * (_interior(as_count("points", points)) - 0.3) ** 2)
    return functools.reduce(np.kron, [profile] * _as_dimensions(dimensions))


def _as_dimensions(value: Any) -> int:
    dimensions = as_count("dimensions", value)
    if dimensions > 3:
        raise InputError(f"dimensions must be 1, 2 or 3, got {dimensions}")
    return dimensions


def _interior(points: int) -> Array:
    return np.arange(1, points + 1) / (points + 1)


def _stencil(n: int, *weights: float) -> Sparse:
    """The n x n matrix with three constant diagonals."""
    diagonals = np.outer(weights, np.ones(n))
    return sp.dia_array((diagonals, [-1, 0, 1]), shape=(n, n)).tocsc()
