"""The transforms of one member at all nodes of a rule."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from bromwich._arguments import EPS, Array
from bromwich.contours.rules import Rule
from bromwich.errors import AccuracyError
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.scaling import Scaling
from bromwich.linalg.shifts import Shifts
from bromwich.nodes.gauge import Gauge
from bromwich.nodes.request import NodeTarget, Precision, Request, Site, solve_nodes
from bromwich.nodes.selection import node_solvers
from bromwich.nodes.solutions import NodeSolutions
from bromwich.nodes.transforms import product
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import Excitation, source_factors
from bromwich.parametric.family import Terms
from bromwich.parametric.quadrature import Quadrature, Response
from bromwich.parametric.subspace import sketch_of
from bromwich.parametric.surrogate import Answer
from bromwich.transient.tolerance import Tolerance

_MOST_VECTORS = 40  # from one piece; it tunes speed


@dataclass(frozen=True)
class Snapshot:
    """One member's transforms.

    `sketches` has the shape (sources, nodes, rows), and `errors` bounds their own errors. The rows
    of `vectors` span what matters of the transforms, in units of the tolerance.
    """

    sketches: Array
    errors: Array
    response: Response
    vectors: Array
    steps: int  # of all its Krylov spaces for one source


@dataclass(frozen=True)
class SnapshotJob:
    """Takes snapshots whose errors sum to `accuracy` times the gross size of the integral.

    `gains` weight the nodes, and only the `watched` times count. Tolerances go by the
    sizes of the states after `to_user`.
    """

    excitation: Excitation
    x0: Array | None
    to_user: Scaling
    rule: Rule
    site: Site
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
        pieces = self._solve(Shifts(pencil_of(terms.member(factors))), sources, allowed)
        sketch = sketch_of(terms.n)
        sketches = np.zeros((*allowed.shape, len(sketch)), complex)
        steps = np.zeros(len(sources), int)
        for piece in pieces:
            sketches[piece.source, piece.indices] = product(
                piece.coordinates, piece.basis @ sketch.T
            )
            steps[piece.source] += len(piece.basis)
        response = quadrature.integrate(sketches)
        if self.to_user.changes_states:
            seen = np.zeros_like(sketches)
            for piece in pieces:
                basis = self.to_user.state(piece.basis)
                seen[piece.source, piece.indices] = product(piece.coordinates, basis @ sketch.T)
            response = replace(response, sizes=quadrature.integrate(seen).sizes)
        if not np.isfinite(response.sizes).all():
            raise AccuracyError("the solution overflows; rescale it, or end the window earlier")

        weights = quadrature.importance(self.tolerance.on_norms(response.sizes), self.watched)
        vectors = [self._weighted(piece, weights * self.gains) for piece in pieces]
        errors = allowed * np.linalg.norm(sketches, axis=2)
        everything = np.concatenate([np.empty((0, terms.n)), *vectors])
        return Snapshot(sketches, errors, response, everything, int(steps.max()))

    def _solve(self, shifts: Shifts, sources: Array, allowed: Array) -> list["_Piece"]:
        contour, everywhere = self.rule.contour, np.arange(allowed.shape[1])
        request = Request(
            contour,
            self.site,
            list(sources),
            [NodeTarget(errors) for errors in allowed],
            [everywhere if source.any() else everywhere[:0] for source in sources],
            Gauge(sources.shape[1], contour.symmetric),
        )
        solvers = node_solvers(shifts, "shared", Precision(max(allowed.min(), 1e-13)))
        return [_Piece.of(solutions, contour.nodes) for solutions in solve_nodes(solvers, request)]

    def _weighted(self, piece: "_Piece", weights: Array) -> Array:
        rows = weights[piece.source, piece.indices, None] * piece.coordinates
        is_real = self.rule.contour.symmetric
        if is_real and piece.basis.dtype.kind != "c":
            rows = np.r_[rows.real, rows.imag]
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        count = min(np.count_nonzero(strengths > 1e-5 * min(strengths[0], 1)), _MOST_VECTORS)
        vectors = (strengths[:count, None] * directions[:count]) @ piece.basis
        return (
            np.r_[vectors.real, vectors.imag] if is_real and vectors.dtype.kind == "c" else vectors
        )


@dataclass(frozen=True)
class _Piece:
    """The transforms of one source at some nodes, as ``coordinates @ basis``."""

    source: int
    indices: Array
    coordinates: Array
    basis: Array

    @staticmethod
    def of(solutions: NodeSolutions, nodes: Array) -> "_Piece":
        coordinates, basis = solutions.coordinates, solutions.scaling.state(solutions.basis)
        if solutions.noise is not None and not np.isfinite(solutions.noise.norms).all():
            z = nodes[solutions.indices[np.argmax(solutions.noise.norms)]]
            raise AccuracyError(f"zE - A cannot be solved at z = {z:.3g}; rescale the model")
        if coordinates is None:
            basis, coordinates = (factor.T for factor in np.linalg.qr(basis.T))
        return _Piece(solutions.source, solutions.indices, coordinates, basis)


def shown_gains(answer: Answer, snapshot: Snapshot, sketches: Array, importance: Array) -> Array:
    """The ratio of error to residual round each node, given the `sketches` of the basis."""
    reduced = np.array([product(rows, sketches) for rows in answer.transforms])
    errors = np.linalg.norm(reduced - snapshot.sketches, axis=2) - 10 * snapshot.errors
    # Errors far below the tolerance may be rounding, which no residual has to explain.
    counts = (errors * importance > 0.01 / errors.size) & (answer.residuals > 0)
    ratios = np.nan_to_num(np.where(counts, errors / answer.residuals, 0), posinf=0).max(axis=0)
    # At another parameter, a resonance comes at a neighbouring node.
    return maximum_filter1d(ratios, 3 + len(ratios) // 20)
