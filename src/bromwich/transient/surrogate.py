"""A small stand-in for the transform of a solution: one Krylov space for each load."""

from collections.abc import Sequence

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.roaming import ProjectedPencil
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.shifted_systems import ShiftedSystems
from bromwich.linalg.shifts import Shifts
from bromwich.spectrum.search import window_shift
from bromwich.transient.forcing import Load

_FIRST_STEPS = 16
_MOST_STEPS = 128
_TRUSTED = 1e-2  # the relative residual up to which a size is believed


class Surrogate:
    """The size of the integrand anywhere, at no cost of order n."""

    def __init__(
        self,
        shifts: Shifts,
        loads: Sequence[Load],
        times: int,
        lags: tuple[float, float],
        right: float,
    ) -> None:
        self._loads, self._times = loads, times
        reach = window_shift(*lags)
        is_complex = any(load.vector.dtype.kind == "c" for load in loads)
        inverse = shifts.near(reach + max(right, 0), reach / 2, is_complex=is_complex)
        self._shift = inverse.shift
        self._spaces = [
            ShiftedSystems.by_inverse(inverse, load.vector, _MOST_STEPS, 1e-10, False)
            for load in loads
        ]
        self.noise = inverse.noise
        self._grams = [_extended(space, _FIRST_STEPS) for space in self._spaces]

    def pencils(self) -> list[ProjectedPencil]:
        return [ProjectedPencil(s.process.projection().T, self._shift) for s in self._spaces]

    def sizes(self, z: Array) -> Array:
        """A bound on ``|exp(z t) xhat(z)|`` for each point and time."""
        z = z.astype(complex)
        sizes = np.zeros((len(z), self._times))
        for load, space, gram in zip(self._loads, self._spaces, self._grams, strict=True):
            y = space.coordinates(z, space.process.steps) / space.process.start_norm
            norms = np.sqrt(np.abs(((y @ gram) * y.conj()).sum(axis=1))) * space.process.start_norm
            sizes += norms[:, None] * np.abs(load.at(z, self._times)[0])
        return sizes

    def refine(self, nodes: Array) -> bool:
        """Enlarges the spaces whose residuals on the full system are large. False if none grew."""
        grew = False
        for k, space in enumerate(self._spaces):
            process = space.process
            y = space.coordinates(nodes, process.steps)
            residuals = space.residuals(nodes, y) / process.start_norm
            weights = np.abs(self._loads[k].at(nodes, self._times)[0]) * row_norms(y)[:, None]
            if (
                not process.exhausted
                and not (residuals @ weights <= _TRUSTED**2 * weights.sum(0)).all()
            ):
                self._grams[k], grew = _extended(space, 2 * process.steps), True
        return grew


def _extended(space: ShiftedSystems, steps: int) -> Array:
    """Extends a space. Returns the Gram matrix of its basis, in the units of the state."""
    space.process.extend(steps)
    basis = space.scaling.state(space.process.basis[: space.process.steps])
    return basis @ basis.conj().T
