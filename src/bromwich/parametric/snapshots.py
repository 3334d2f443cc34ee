"""The transforms of one member at all nodes of a rule, from a few shared Krylov spaces."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from bromwich._arguments import EPS, Array
from bromwich.contours.rules import Rule
from bromwich.errors import AccuracyError
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifted_systems import ShiftedSystems
from bromwich.linalg.shifts import Shifts
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import Excitation, source_factors
from bromwich.parametric.family import Terms
from bromwich.parametric.projected import product
from bromwich.parametric.quadrature import Integral, Quadrature, Tolerance
from bromwich.parametric.subspace import sketch_of
from bromwich.parametric.surrogate import Answer

_MOST_STEPS = 150
_FIRST_CHECK = 12
_MOST_VECTORS = 40
_SECTION_NODES = 200


@dataclass(frozen=True)
class Snapshot:
    """One member's transforms.

    `sketches` has the shape (sources, nodes, rows), and `errors` bounds their own errors. The rows
    of `vectors` span what matters of the transforms, in units of the tolerance.
    """

    sketches: Array
    errors: Array
    integral: Integral
    vectors: Array
    steps: int  # of all its Krylov spaces for one source


@dataclass(frozen=True)
class _Section:
    """The transforms of one source at some nodes, as ``coordinates @ basis``."""

    source: int
    indices: Array
    coordinates: Array
    basis: Array


@dataclass(frozen=True)
class SnapshotJob:
    """Takes snapshots whose errors sum to `accuracy` times the gross size of the integral.

    `gains` weight the nodes, and only the `watched` times count.
    """

    excitation: Excitation
    x0: Array | None
    rule: Rule
    times: Array
    watched: Array
    tolerance: Tolerance
    gains: Array
    accuracy: float

    def __call__(self, terms: Terms, factors: Factors) -> Snapshot:
        quadrature = Quadrature.at(self.rule, self.excitation, self.times)
        moduli = np.abs(quadrature.factors[..., self.watched])
        shares = np.nan_to_num(moduli / moduli.mean(axis=1, keepdims=True)).max(axis=2, initial=0)
        allowed = np.clip(self.accuracy / (shares * self.gains), 20 * EPS, 1e-4)

        sources = np.tensordot(source_factors(factors), self.excitation.vectors(terms, self.x0), 1)
        shifts = Shifts(pencil_of(terms.member(factors)))
        sections = [
            section
            for k, source in enumerate(sources)
            if source.any()
            for section in self._sections(shifts, k, source, allowed[k])
        ]
        sketch = sketch_of(terms.n)
        sketches = np.zeros((*allowed.shape, len(sketch)), complex)
        for part in sections:
            sketches[part.source, part.indices] = product(part.coordinates, part.basis @ sketch.T)
        integral = quadrature.integrate(sketches)
        if not np.isfinite(integral.sizes).all():
            raise AccuracyError("the solution overflows; rescale it, or end the window earlier")

        weights = quadrature.importance(self.tolerance(integral.sizes), self.watched)
        vectors = [self._weighted(part, weights * self.gains) for part in sections]
        errors = allowed * np.linalg.norm(sketches, axis=2)
        steps = max(
            sum(len(p.basis) for p in sections if p.source == k) for k in range(len(sources))
        )
        everything = np.concatenate([np.empty((0, terms.n)), *vectors])
        return Snapshot(sketches, errors, integral, everything, steps)

    def _sections(
        self, shifts: Shifts, source: int, vector: Array, allowed: Array
    ) -> Iterator[_Section]:
        rule = self.rule
        nodes, is_complex = rule.contour.nodes, not rule.contour.symmetric
        left, shift, slack = np.arange(len(nodes)), rule.shift, rule.slack
        span = _SECTION_NODES
        while len(left):
            inverse = shifts.near(shift, slack, is_complex=is_complex)
            goal = max(allowed[left].min(), 1e-13)
            systems = ShiftedSystems.by_inverse(inverse, vector, _MOST_STEPS, goal, False)
            coordinates, served = _converge(systems, nodes[left], allowed[left])
            if served.any():
                basis = systems.scaling.state(systems.process.basis[: coordinates.shape[1]])
                yield _Section(source, left[served], coordinates[served], basis)
            elif slack == 0:
                raise AccuracyError(
                    f"zE - A cannot be solved at z = {shift:.3g}; rescale the model"
                )
            if slack == 0:
                span = max(1, min(_SECTION_NODES, 2 * served.sum()))
            left = left[~served]
            # A shift at a node serves that node at least.
            run = left[: np.searchsorted(left, left[:1] + span).sum()]
            if len(run):
                shift, slack, is_complex = nodes[run[len(run) // 3]], 0.0, True

    def _weighted(self, section: _Section, weights: Array) -> Array:
        rows = weights[section.source, section.indices, None] * section.coordinates
        is_real = self.rule.contour.symmetric
        if is_real and section.basis.dtype.kind != "c":
            rows = np.r_[rows.real, rows.imag]
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        count = min(np.count_nonzero(strengths > 1e-5 * min(strengths[0], 1)), _MOST_VECTORS)
        vectors = (strengths[:count, None] * directions[:count]) @ section.basis
        return (
            np.r_[vectors.real, vectors.imag] if is_real and vectors.dtype.kind == "c" else vectors
        )


def shown_gains(answer: Answer, snapshot: Snapshot, sketches: Array, importance: Array) -> Array:
    """The ratio of error to residual round each node, given the `sketches` of the basis."""
    reduced = np.array([product(rows, sketches) for rows in answer.transforms])
    errors = np.linalg.norm(reduced - snapshot.sketches, axis=2) - 10 * snapshot.errors
    # Errors far below the tolerance may be rounding, which no residual has to explain.
    counts = (errors * importance > 0.01 / errors.size) & (answer.residuals > 0)
    ratios = np.nan_to_num(np.where(counts, errors / answer.residuals, 0), posinf=0).max(axis=0)
    # At another parameter, a resonance comes at a neighbouring node.
    return maximum_filter1d(ratios, 3 + len(ratios) // 20)


def _converge(systems: ShiftedSystems, nodes: Array, allowed: Array) -> tuple[Array, Array]:
    """The nodes' coordinates, and which are within the relative errors allowed."""
    process = systems.process
    steps, progress = _FIRST_CHECK, -np.inf
    while True:
        process.extend(steps)
        if process.steps == 0:
            return np.empty((len(nodes), 0), complex), np.zeros(len(nodes), bool)
        coordinates = systems.coordinates(nodes, process.steps)
        # Relative, since the resolvent magnifies the residual about as much as it does the start.
        sizes = np.minimum(row_norms(coordinates), process.start_norm)
        errors = systems.residuals(nodes, coordinates) / sizes
        served = (errors <= allowed) & np.isfinite(coordinates).all(axis=1)
        earlier, progress = progress, served.sum()
        stalled = process.steps >= 40 and progress - earlier < 1
        if served.all() or process.exhausted or stalled:
            return coordinates, served
        steps += max(6, steps // 4)
