"""Whether a system is stable, and where its axis comes closest to being singular."""

import numpy as np

from bromwich._arguments import Array
from bromwich.distance.axis import Axis
from bromwich.distance.dips import singular_points
from bromwich.errors import AccuracyError
from bromwich.linalg.pencil import Breakdown, Pencil, pencil_of
from bromwich.linalg.singular import norm_bound
from bromwich.models.system import System
from bromwich.spectrum.enclosure import enclose
from bromwich.spectrum.search import MARGIN
from bromwich.spectrum.wong import decouple

DENSE_SIZE = 600
# The height of a spectrum, over the width of the strip that is free of it, that a search can take.
_MOST_SLENDER = 3e4


def finite_eigenvalues(system: System) -> Array:
    """All of them, by a dense computation."""
    return np.linalg.eigvals(decouple(system.E.toarray(), system.A.toarray()).J).astype(complex)


def search_axis(
    system: System, backend: str, budget: int, level: float = np.inf
) -> tuple[Axis, bool]:
    """The searched axis, and whether the search is complete. It may miss minima above `level`."""
    axis = Axis(pencil_of(system, backend))
    is_small = axis.pencil.n <= DENSE_SIZE
    if axis.best.sigma == 0:
        return axis, True
    axis.start_from(finite_eigenvalues(system) if is_small else _eigenvalues_near(axis.pencil, 0))
    if axis.vanishes or axis.best.sigma == 0:
        return axis, True
    if is_small:
        axis.settle_by_level_sets()
        return axis, True
    return axis, axis.settle_by_covering(budget, level)


def free_strip(axis: Axis) -> float:
    """A distance from the axis within which there is no eigenvalue."""
    mass = norm_bound(axis.pencil.E)
    if not mass:
        return np.inf
    if not axis.vanishes:
        return axis.best.sigma / mass
    # sigma says nothing here, so go by the eigenvalues nearest to its local minima.
    near = np.concatenate([_eigenvalues_near(axis.pencil, 1j * p.x[0]) for p in axis.minima])
    return float(abs(near.real).min(initial=np.inf)) / 2


def unstable_point(system: System, strip: float) -> complex | None:
    """An eigenvalue that is not left of the axis, or None.

    Of a large system, it is only a place near one, and those within `strip` of the axis may be
    missed.
    """
    if system.A.shape[0] <= DENSE_SIZE:
        points, edge = finite_eigenvalues(system), 0.0
    elif strip == np.inf:
        return None
    else:
        time = 1.6 * MARGIN / strip
        found = enclose(system, (time, time), depth=1.0, max_height=_MOST_SLENDER * strip)
        points, edge = np.r_[found.poles, found.outline], 0.9 * strip
        if found.height > _MOST_SLENDER * strip and found.outline.real.max() >= edge:
            points = found.poles
            if not (points.real >= edge).any():
                raise AccuracyError(
                    f"stability cannot be established: eigenvalues may come within {strip:.3g} of "
                    f"the imaginary axis, and reach the height {found.height:.3g}; use "
                    "structured_distance or resolvent_norm at the frequencies that matter"
                )
    points = points[points.real >= edge]
    return complex(points[np.argmax(points.real)]) if points.size else None


def _eigenvalues_near(pencil: Pencil, z: complex) -> Array:
    """Estimates of the few that are nearest to z."""
    try:
        offsets = singular_points(pencil.factorize(z), pencil.E)
    except Breakdown:
        return np.array([z], complex)
    return z + offsets[np.argsort(abs(offsets))[:6]]
