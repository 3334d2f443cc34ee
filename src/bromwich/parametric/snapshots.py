"""The transforms of one member at all nodes of a rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.errors import AccuracyError
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.scaling import Scaling
from bromwich.linalg.shifts import Shifts
from bromwich.nodes.gauge import Gauge, output_gains
from bromwich.nodes.request import NodeTarget, Precision, Request, Site, solve_nodes
from bromwich.nodes.selection import node_solvers
from bromwich.nodes.solutions import NodeSolutions
from bromwich.nodes.transforms import product
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import source_factors
from bromwich.parametric.family import Terms
from bromwich.parametric.goal import Goal, relative_goal
from bromwich.parametric.quadrature import Quadrature, Response
from bromwich.parametric.subspace import sketch_of

# These tune speed: the vectors from one piece, and the ratio of |z| that one shift serves.
_MOST_VECTORS, _BAND, _OUTER = 40, 1000.0, 10.0
_ROUGH = 1e-3
_SURPRISE = 10.0  # a member that needs so much more accuracy than it was given is solved again


@dataclass(frozen=True)
class Snapshot:
    """One member's transforms.

    The `readings` are a sketch and the judged outputs, for each source and node, and `errors`
    bounds their own errors in the norm. `needs` is how much a relative error in each counts. The
    rows of `vectors` span what matters of the transforms, in units of the tolerance.
    """

    readings: Array
    errors: Array
    needs: Array
    response: Response
    tolerances: Array
    importance: Array
    vectors: Array
    steps: int  # of all its Krylov spaces for one source

    def vectors_above(self, strength: float) -> Array:
        return self.vectors[row_norms(self.vectors) > strength]


@dataclass(frozen=True)
class SnapshotJob:
    """Takes snapshots whose errors sum to `accuracy` times the gross size of the integral.

    On states the `gains` weight the nodes. `needs` are those of earlier snapshots, and only the
    `watched` times count. Tolerances go by the sizes of the states after `to_user`.
    """

    x0: Array | None
    to_user: Scaling
    quadrature: Quadrature
    site: Site
    watched: Array
    goal: Goal
    gains: Array
    needs: Array | None
    accuracy: float

    def __call__(self, terms: Terms, factors: Factors) -> Snapshot:
        member, moduli = terms.member(factors), self.quadrature.moduli[..., self.watched]
        vectors = self.quadrature.excitation.vectors(terms, self.x0)
        sources, shifts = (
            np.tensordot(source_factors(factors), vectors, 1),
            Shifts(pencil_of(member)),
        )
        C = member.C if self.goal.tolerance.on_outputs else np.empty((0, terms.n))

        def taken(allowed: Array) -> Snapshot:
            return self._snapshot(self._solve(shifts, sources, allowed), allowed, factors, C)

        if not self.goal.spans_window:
            shares = np.nan_to_num(moduli / moduli.mean(axis=1, keepdims=True)).max(
                axis=2, initial=0
            )
            return taken(np.clip(self.accuracy / (shares * self.gains), 20 * EPS, 1e-4))
        needs = taken(np.full(moduli.shape[:2], _ROUGH)).needs if self.needs is None else self.needs
        while True:
            snapshot = taken(allowed := self._allowed(needs))
            if not (_SURPRISE * self._allowed(snapshot.needs) < allowed).any():
                return snapshot
            needs = np.maximum(needs, snapshot.needs)

    @property
    def _weakest(self) -> float:
        """In units of the tolerance. Outputs see only a small part of an error in the state."""
        return 1e-2 if self.goal.tolerance.on_outputs else 1e-5

    def _allowed(self, needs: Array) -> Array:
        return np.clip(self.accuracy / needs, 20 * EPS, _ROUGH)

    def _snapshot(
        self, pieces: list["_Piece"], allowed: Array, factors: Factors, C: Any
    ) -> Snapshot:
        quadrature, (p, n), tolerance = self.quadrature, C.shape, self.goal.tolerance
        sketch, steps = sketch_of(n), np.zeros(len(allowed), int)

        def read(to_units: Scaling) -> Array:
            readings = np.zeros((*allowed.shape, len(sketch) + p), complex)
            for piece in pieces:
                own = np.c_[to_units.state(piece.basis) @ sketch.T, (C @ piece.basis.T).T]
                readings[piece.source, piece.indices] = product(piece.coordinates, own)
            return readings

        response = quadrature.integrate(readings := read(Scaling()), p)
        if self.to_user.changes_states:
            response = response._replace(sizes=quadrature.integrate(read(self.to_user), p).sizes)
        if not np.isfinite(response.sizes).all():
            raise AccuracyError("the solution overflows; rescale it, or end the window earlier")
        gains = np.r_[1.0, output_gains(C)]
        tolerances = self.goal.tolerances(response, factors, quadrature, gains[1:])
        importance = quadrature.importance(tolerances, self.watched)
        weights = tolerance.judged(importance.T * gains).max(axis=2).T
        norms = np.linalg.norm(readings[..., : len(sketch)], axis=2)
        needs = weights * norms * relative_goal(tolerance)
        weights = weights if p else weights * self.gains
        vectors = np.concatenate([np.empty((0, n)), *(self._weighted(x, weights) for x in pieces)])
        np.add.at(steps, [piece.source for piece in pieces], [len(piece.basis) for piece in pieces])
        errors, most = allowed * norms, int(steps.max())
        return Snapshot(readings, errors, needs, response, tolerances, importance, vectors, most)

    def _solve(self, shifts: Shifts, sources: Array, allowed: Array) -> list["_Piece"]:
        contour, targets = self.quadrature.rule.contour, [NodeTarget(errors) for errors in allowed]
        solvers = node_solvers(shifts, "shared", Precision(max(allowed.min(), 1e-13)))
        gauge, pieces = Gauge(sources.shape[1], contour.symmetric), []
        for site, indices in self._sites():
            pending = [indices if source.any() else indices[:0] for source in sources]
            request = Request(contour, site, list(sources), targets, pending, gauge)
            pieces += [_Piece.of(each, contour.nodes) for each in solve_nodes(solvers, request)]
        return pieces

    def _sites(self) -> list[tuple[Site, Array]]:
        """Each with its nodes. A window from 0 spans more decades than one shift serves."""
        rule, site = self.quadrature.rule, self.site
        moduli = np.abs(rule.contour.nodes)
        if not rule.central:
            return [(site, np.arange(len(moduli)))]
        # The outer nodes count little, and a shift serves those beyond it well once it is past the
        # bulk of the solution. So the last band takes them all.
        lowest, highest = 3 / rule.contour.window[1], moduli[-1] / _OUTER
        count = max(int(np.ceil(np.log(highest / lowest) / np.log(_BAND))), 1)
        edges = np.geomspace(lowest, max(highest, lowest), count + 1)
        bands, shifts = np.searchsorted(edges[1:-1], moduli), np.sqrt(edges[:-1] * edges[1:])
        shifts += max(rule.contours[0].nodes.real.max(), 0)
        return [
            (site._replace(shift=shifts[k], slack=shifts[k] / 2), np.flatnonzero(bands == k))
            for k in np.unique(bands)
        ]

    def _weighted(self, piece: "_Piece", weights: Array) -> Array:
        rows = weights[piece.source, piece.indices, None] * piece.coordinates
        is_real = self.quadrature.rule.contour.symmetric
        if is_real and piece.basis.dtype.kind != "c":
            rows = np.r_[rows.real, rows.imag]
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        count = min(
            np.count_nonzero(strengths > self._weakest * min(strengths[0], 1)), _MOST_VECTORS
        )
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
