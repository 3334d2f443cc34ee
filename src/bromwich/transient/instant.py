"""The state at the very instant of an event.

It is a sum of fixed vectors, the coefficients of ``(zE - A)^{-1} b`` at infinity, times the
impulse and the derivatives of the input. An ODE has only the first, ``E^{-1} b``.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bromwich._arguments import EPS
from bromwich.linalg.arnoldi import stable_norm
from bromwich.linalg.mass import factorize_mass
from bromwich.linalg.pencil import Factorization
from bromwich.models.system import System, remembered
from bromwich.transient.cancellation import MOST_DERIVATIVES
from bromwich.transient.forcing import Events, Load
from bromwich.transient.sums import Sums

# A coefficient this far below the terms that cancel in it is zero, to working precision.
_CANCELLED = 1e-11


def mass_inverse(system: System) -> Factorization | None:
    """A factorization of E, if the system is clearly an ODE."""
    return remembered(system, "mass inverse", lambda: factorize_mass(system.E))


def add_ode_instants(inverse: Factorization, load: Load, sums: Sums) -> None:
    """Adds ``E^{-1} vector`` for each impulse of a merged load at lag 0."""
    for events in load.events:
        if events.transform is None and events.weights[:, 0].any():
            jump, coefficients = inverse.solve(load.vector), Sums(sums.view, 1)
            coefficients.add_states(np.arange(1), jump[None])
            coefficients.gross += stable_norm(jump)
            coefficients.errors["solves"][:] += max(
                3 * inverse.probe_quality.error, EPS
            ) * stable_norm(jump)
            sums.add_mixture(events.columns, events.weights[:, :1], coefficients)


def add_dae_instants(integrate: Callable[[Load, Sums], None], load: Load, sums: Sums) -> None:
    """Adds a merged load at lag 0. `integrate` takes a load round all finite eigenvalues."""
    (events,) = load.events
    width = int(np.flatnonzero(events.weights.any(axis=0))[-1]) + 1
    units = Events(np.arange(width), np.zeros(width), np.eye(width), lowest=-1)
    coefficients = Sums(sums.view, width)
    integrate(replace(load, events=(units,)), coefficients)

    # From the second on they are N^k b for a nilpotent N, so they end at the first that is zero.
    sizes, errors, gross = coefficients.sizes(), coefficients.error, coefficients.gross
    visible = np.flatnonzero(sizes > 3 * errors)
    if len(visible) and visible[-1] + 1 < width:
        last = visible[-1]
        # Zero means far below the last one, in units of the circle. Otherwise its error counts.
        is_zero = errors[last + 1] / gross[last + 1] <= _CANCELLED * sizes[last] / gross[last]
        width = last + 2 - is_zero
    elif width > MOST_DERIVATIVES:
        coefficients.errors["solves"][:] = np.inf
    sums.add_mixture(events.columns, events.weights[:, :width], coefficients)
