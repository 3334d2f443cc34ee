"""The state at the very instant of an event.

It is a sum of fixed vectors, the coefficients of ``(zE - A)^{-1} b`` at infinity, times the
impulse and the derivatives of the input. An ODE has only the first, ``E^{-1} b``.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.linalg.arnoldi import stable_norm
from bromwich.linalg.pencil import Breakdown, Combination, Factorization
from bromwich.models.system import System, remembered
from bromwich.transient.forcing import Events, Load
from bromwich.transient.sums import Sums

MOST_DERIVATIVES = 16
# Rounding leaves solves with a singular matrix far noisier than this.
_CLEARLY_REGULAR = 1e-7
# A coefficient this far below the terms that cancel in it is zero, to working precision.
_CANCELLED = 1e-11


def mass_inverse(system: System) -> Factorization | None:
    """A factorization of E, if the system is clearly an ODE."""

    def factorize() -> Factorization | None:
        if not np.diff(system.E.indptr).all():
            return None
        try:
            factorization = Combination((system.E,)).factorize_sum((1,))
        except Breakdown:
            return None
        quality = factorization.probe_quality
        return factorization if max(quality.first, quality.error) < _CLEARLY_REGULAR else None

    return remembered(system, "mass inverse", factorize)


def with_merged_instants(load: Load) -> Load:
    """The load with its events at lag 0 as one impulse and one Taylor series for each time."""
    plain = [events for events in load.events if events.transform is None]
    instants = [events.chosen(events.lags == 0) for events in plain if not events.lags.all()]
    if not instants:
        return load
    columns = np.unique(np.concatenate([events.columns for events in instants]))
    width = max(e.lowest + 1 + e.weights.shape[1] for e in instants)
    width = max(width, MOST_DERIVATIVES + 1) if any(e.rate != 0 for e in instants) else width
    weights = np.zeros((len(columns), width), complex)
    gross = np.zeros(weights.shape)
    for events in instants:
        terms = events.weights @ _derivatives(events, width)
        rows = np.searchsorted(columns, events.columns)
        weights[rows] += terms
        gross[rows] += np.abs(terms)
    weights[np.abs(weights) <= 4 * EPS * gross] = 0
    merged = Events(columns, np.zeros(len(columns)), weights, lowest=-1)
    kept = [e if e.transform is not None else e.chosen(e.lags > 0) for e in load.events]
    kept.append(merged.chosen(np.count_nonzero(weights, axis=1) > 0))
    return replace(load, events=tuple(events for events in kept if len(events.columns)))


def _derivatives(events: Events, width: int) -> Array:
    """For each power of the events, its impulse and then its derivatives at lag 0."""
    table = np.zeros((events.weights.shape[1], width), complex)
    for row, power in enumerate(range(events.lowest, events.lowest + len(table))):
        table[row, power + 1] = 1
        for order in range(power + 1, width - 1 if power >= 0 else 0):
            table[row, order + 1] = math.comb(order, power) * events.rate ** (order - power)
    return table


def add_ode_instants(inverse: Factorization, load: Load, sums: Sums) -> None:
    """Adds ``E^{-1} vector`` for each impulse of a merged load at lag 0."""
    for events in load.events:
        if events.transform is None and events.weights[:, 0].any():
            jump, coefficients = inverse.solve(load.vector), Sums(sums.view, 1)
            coefficients.add_states(np.arange(1), jump[None])
            coefficients.gross += stable_norm(jump)
            coefficients.errors["solves"] += max(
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

    # They are N^k b for a nilpotent N, so all that follow a zero one are zero too.
    vanishing = np.flatnonzero(coefficients.sizes()[1:] <= 3 * coefficients.error[1:]) + 1
    if len(vanishing):
        width = vanishing[0]
        width += not coefficients.error[width] <= _CANCELLED * coefficients.gross[width]
    elif width > MOST_DERIVATIVES:
        coefficients.errors["solves"][:] = np.inf
    sums.add_mixture(events.columns, events.weights[:, :width], coefficients)
