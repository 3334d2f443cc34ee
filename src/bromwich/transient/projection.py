"""One Krylov space for the nodes of a contour: when it is large enough, and what it adds."""

from dataclasses import dataclass

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.shifted_systems import ShiftedSystems
from bromwich.transient.forcing import Load
from bromwich.transient.sums import Part

_SAMPLE_TIMES = 12
_CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Allowance:
    """The Krylov error that an integral may have: the larger of two bounds, for each time.

    `relative` applies to the norm of the integral itself.
    """

    relative: float
    absolute: Array


class Projection:
    """Grows a Krylov space until the integral over some nodes has converged at sample times."""

    def __init__(
        self, systems: ShiftedSystems, load: Load, part: Part, indices: Array, allowance: Allowance
    ) -> None:
        self._systems, self._load, self._part, self._indices = systems, load, part, indices
        contour = part.rule.contour
        self._nodes, self._weights = contour.nodes[indices], contour.weights[indices, None]
        sample = sample_times(part.times)
        self._factors = load.only(sample).at(self._nodes, len(sample))[0] * self._weights
        self._allowance = Allowance(allowance.relative, allowance.absolute[sample])
        self._sketches = np.empty((0, part.view.sketch_width), systems.process.basis.dtype)
        self.allowed = self._allowance.absolute

    def converge(self, stride: int, workers: int) -> bool:
        """Extends the space, by at least `stride` steps between checks. False if it had to stop."""
        process = self._systems.process
        steps, previous = 7 + stride, (0, np.inf)
        while True:
            process.extend(steps, workers)
            if process.steps == 0:
                return False
            excess = self._excess()
            if excess <= 1:
                return True
            if process.exhausted:
                return False
            # Convergence speeds up, so the rate so far overstates what is left.
            rate = np.log(previous[1] / excess) / (process.steps - previous[0])
            left = 0.8 * np.log(excess) / rate if 0 < rate < np.inf else np.inf
            previous = (process.steps, excess)
            steps = process.steps + max(stride, int(min(left, 0.4 * process.steps)))

    def _update(self) -> None:
        systems, steps = self._systems, self._systems.process.steps
        new = systems.scaling.state(systems.process.basis[len(self._sketches) : steps + 1])
        self._sketches = np.concatenate([self._sketches, self._part.view.sketch(new)])
        lengths = row_norms(self._sketches)
        self._coordinates = systems.coordinates(self._nodes, steps)
        self._sizes = row_norms(self._coordinates * lengths[:-1])
        # The resolvent magnifies the residual at least as much as it does the start.
        gains = np.maximum(row_norms(self._coordinates) / systems.process.start_norm, 1)
        residuals = systems.residuals(self._nodes, self._coordinates)
        self._errors = np.fmin(residuals * gains * lengths[-3:].max(), np.inf)  # NaN gives inf

    def _norms(self, factors: Array, coordinates: Array) -> Array:
        sketches = self._sketches[: coordinates.shape[1]]
        return row_norms(self._part.view.combine(coordinates.T @ factors, sketches))

    def _changes(self) -> Array:
        """How far the last few steps moved each node's solution."""
        process = self._systems.process
        if process.is_invariant:
            return np.zeros_like(self._coordinates)
        earlier = process.steps - max(2, process.steps // 12)
        changes = self._coordinates.copy()
        if earlier > 0:
            changes[:, :earlier] -= self._systems.coordinates(self._nodes, earlier)
        return changes

    def _excess(self) -> float:
        """The estimated error over the allowed one, at the worst sample time."""
        self._update()
        moduli = np.abs(self._factors)
        sound = self._errors < 0.01 * self._sizes
        gross = np.where(sound, self._sizes, 0) @ moduli
        size = self._norms(self._factors, self._coordinates)
        errors = self._errors @ moduli
        size = np.where(errors < 0.1 * size, size, np.minimum(size, 0.01 * gross))
        wanted = np.fmax(self._allowance.relative * size, self._allowance.absolute)
        self.allowed = np.fmax(np.fmax(wanted, EPS * gross), 1e-300)
        if (errors <= self.allowed).all():
            noise = 10 * self._systems.noise * gross
            changes = self._norms(self._factors, self._changes())
            errors = np.maximum(errors, changes / (1 + noise / self.allowed))
        return float(np.fmin(errors / self.allowed, np.inf).max())

    def settled(self) -> Array:
        """The nodes that have converged each on its own."""
        if self._systems.process.steps == 0:
            return np.zeros(len(self._nodes), bool)
        lengths = row_norms(self._sketches[:-1])
        errors = np.maximum(self._errors, row_norms(self._changes() * lengths))
        share = (np.abs(self._factors) / self.allowed).max(axis=1) * len(self._part.rule.signs)
        return errors * share <= 1

    def add_to_part(self, chosen: Array, workers: int) -> None:
        """Adds the chosen nodes' terms, at all times."""
        systems, part, process = self._systems, self._part, self._systems.process
        twin = process.perturbed_projection(systems.noise)
        noise = systems.coordinates(self._nodes, process.steps, twin) - self._coordinates
        signed = self._coordinates * part.rule.signs[self._indices, None]
        stacked = np.hstack([self._coordinates, signed, self._changes(), noise])
        sums = np.zeros((stacked.shape[1], part.times), complex)
        rows, gross_before = np.flatnonzero(chosen), part.gross.copy()
        for chunk in np.array_split(rows, 1 + len(rows) * part.times // _CHUNK_ENTRIES):
            factors, gross = self._load.at(self._nodes[chunk], part.times, workers)
            weights = self._weights[chunk]
            sums += stacked[chunk].T @ (factors * weights)
            part.count_terms(
                self._indices[chunk], gross * (np.abs(weights.T) * self._sizes[chunk]).T
            )
            part.krylov += (self._errors[chunk] * np.abs(weights[:, 0])) @ np.abs(factors)

        view, sketches = part.view, self._sketches[:-1]
        value, difference, change, noise = np.split(sums, 4)
        part.add_combination(value, process.basis[: process.steps], systems.scaling, sketches)
        part.differences += view.combine(difference, sketches)
        part.krylov += row_norms(view.combine(change, sketches))
        part.solves += 3 * row_norms(view.combine(noise, sketches))
        # An error that all solves share acts like a wrong shift, for the whole time.
        drift = 2 + 2 * part.rule.slack * part.rule.contour.window[1]
        part.solves += 4 * systems.start_noise * (part.gross - gross_before)
        part.solves += drift * systems.noise * row_norms(view.combine(value, sketches))


def sample_times(times: int) -> Array:
    """Some of the times, spread both evenly and geometrically."""
    if times <= _SAMPLE_TIMES:
        return np.arange(times)
    count = _SAMPLE_TIMES // 2
    spread = np.r_[np.linspace(0, times - 1, count), np.geomspace(1, times, count) - 1]
    return np.unique(np.round(spread).astype(int))
