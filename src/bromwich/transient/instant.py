"""The state of an ODE at the instant of an event: only impulses move it."""

from collections.abc import Sequence

import numpy as np

from bromwich._arguments import EPS
from bromwich.linalg.arnoldi import stable_norm
from bromwich.linalg.pencil import Breakdown, Combination, Factorization
from bromwich.models.system import System, remembered
from bromwich.transient.forcing import Load
from bromwich.transient.sums import Sums

# Rounding leaves solves with a singular matrix far noisier than this.
_CLEARLY_REGULAR = 1e-7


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


def add_jumps(inverse: Factorization, loads: Sequence[Load], sums: Sums) -> None:
    """Adds ``E^{-1} vector`` for each impulse at lag 0."""
    for load in loads:
        impulses = [part for part in load.events if part.lowest < 0 and part.transform is None]
        if not impulses:
            continue
        jump = inverse.solve(load.vector)
        size = stable_norm(jump)
        for events in impulses:
            weights = events.weights[:, 0]
            sums.add_states(
                events.columns, np.outer(weights.real if sums.view.is_real else weights, jump)
            )
            sums.gross[events.columns] += np.abs(weights) * size
            noise = max(3 * inverse.probe_quality.error, EPS)
            sums.errors["solves"][events.columns] += np.abs(weights) * size * noise
