"""Solving a projected model, and lifting its solution back to the states of the large one.

Its modes are mostly at hand, and go through the sums of the dense method. Otherwise it is a small
`System` like any other, which the driver solves.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, to_dense
from bromwich.budget.sums import Sums
from bromwich.guarantee.solves import SKETCH_SAFETY
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.gauge import Gauge
from bromwich.linalg.operator import linearised
from bromwich.linalg.scaling import Scaling
from bromwich.loads.data import Data
from bromwich.loads.forcing import Load
from bromwich.methods.modal import ModalSums
from bromwich.methods.problem import Ledger, Problem, Workspace
from bromwich.models.blocks import as_slice
from bromwich.models.system import System
from bromwich.models.wiring import zeros
from bromwich.parallel import batches
from bromwich.recognition.loop import Plant
from bromwich.reduction.structures.closed import Closed
from bromwich.reduction.structures.ports import Spaces
from bromwich.reduction.structures.reduced import Reduced, coupled_modes, uncoupled_modes
from bromwich.spectrum.modes import Modes

# All of these only tune speed and memory, since the errors of the small solve are carried along.
_ROUGHLY = 1e30  # as an aim, this takes the first solution that there is
_MOST_NODES = 20_000
_PARALLEL_MODES = 1e-3  # two poles of a mode that are this close, relative, are solved apart
_CHUNK_ENTRIES = 500_000
_PLAIN, _MASSLESS, _DOUBLE, _COUPLED = range(4)

_Pencil = Callable[[], tuple[Array, Array]]  # a sum over uncoupled modes needs none


class _View:
    """A plant's `basis` in vectors of length one, or nearly, as coordinates in its span.

    The `blocks` of C are by derivative of the displacements. So are the `readings` of each vector
    in a state of length n, and the sizes of their `terms`, and the entries of the span that are
    `dependent` on constraints.
    """

    def __init__(self, reduced: Reduced, plant: Plant, blocks: Sequence[Any], n: int) -> None:
        self.span, self.halves, self._sketch = reduced.space.span, plant.halves, Gauge(n, True)
        if (own := plant.elimination) and own.reads_accelerations:
            blocks = [*blocks, zeros(*blocks[0].shape)][:3]
        runs = batches(self.span.vectors, max(_CHUNK_ENTRIES // plant.model.n, 8))
        readings, terms = (
            np.hstack(x) for x in zip(*(self._read(blocks, r) for r in runs), strict=True)
        )
        self.lengths = row_norms(reduced.rotation @ readings[0, :, : self._sketch.width])
        self.basis = reduced.rotation / self.lengths[:, None]
        self.dependent, self.places = np.empty(0), own.places if own else np.empty(0, int)
        if own:
            self.dependent, gross = map(np.hstack, zip(*map(own.entries, runs), strict=True))
            sketch = self._sketch.matrix()[:, self.places]
            for power, entries in enumerate(self.dependent):
                readings[power, :, : self._sketch.width] += entries @ sketch.T
                terms[power, :, 0] += gross[power]
        self.readings, self.terms = self.basis @ readings, np.abs(self.basis) @ terms

    def projected(self, vector: Array) -> Array:
        """A load on the plant's part of the small system."""
        *positions, forces = (vector[half] for half in self.halves)
        used = slice(None) if 4 * np.count_nonzero(forces) > len(forces) else np.flatnonzero(forces)
        load = self.basis @ (self.span.vectors[:, used] @ forces[used])
        for q in positions:
            own = self.lengths**2 * (self.basis @ self.span.coordinates(q)) if q.any() else 0 * load
            load = np.r_[own, load]
        return load

    def _read(self, blocks: Sequence[Any], rows: Array) -> tuple[list[Array], list[Array]]:
        readings, terms, norms = [], [], row_norms(rows)
        for power, C in enumerate(blocks):
            states = np.zeros((len(rows), self._sketch.n))
            if is_state := power < len(self.halves):
                states[:, as_slice(self.halves[power])] = rows
            read = np.unique(C.tocoo().col) if sp.issparse(C) else C.any(axis=0)
            C, entries = C[:, read], rows.T[read]
            readings.append(np.c_[self._sketch.read(states), (C @ entries).T])
            terms.append(np.c_[is_state * norms, (abs(C) @ np.abs(entries)).T])
        return readings, terms


class _Small(NamedTuple):
    """Some `places` in the small state, which nothing couples to the others."""

    places: Array
    modes: list[Modes] | None = None


class Lifting:
    """From the projected models of some spaces, for some loads and times. The small state has each
    plant's coordinates, half by half, and then the controller's unknowns."""

    def __init__(
        self, problem: Problem, spaces: Spaces, loads: Sequence[Load], times: Array
    ) -> None:
        self._problem, self._loop, self._loads, self._times = problem, spaces.loop, loads, times
        gauge, rest, self.proved = problem.gauge.stated, spaces.loop.rest, True
        blocks = [*spaces.blocks(gauge.C if gauge.outputs else np.empty((0, gauge.n)))]
        self._blocks = [[C for own, _, C in blocks if own == k] for k in range(len(spaces.each))]
        self._rest = (
            to_dense(gauge.matrix()[:, rest].T) if len(rest) else np.empty((0, gauge.width))
        )

    def add(self, closed: Closed, sums: Sums, aim: float | None, is_twin: bool = False) -> Array:
        """Adds the response to the loads, with the errors of the small solve.

        That aims at a multiple of the tolerance, or else is quick. The matrices of a twin are as
        far off as rounding may have left those of the model. Returns the largest norm of each run
        of the state.
        """
        gauge, rest = sums.gauge, self._loop.rest
        plants = zip(closed.each, self._loop.plants, self._blocks, strict=True)
        views = [_View(each, plant, C, gauge.n) for each, plant, C in plants]
        runs = [(view, power) for view in views for power in range(len(view.halves))]
        ends = np.cumsum([len(view.lengths) for view, _ in runs])
        forces = np.array(
            [
                np.concatenate([*(view.projected(b.vector) for view in views), b.vector[rest]])
                for b in self._loads
            ]
        )
        rows = np.vstack([*(view.readings[power] for view, power in runs), self._rest])
        own = np.c_[np.ones(len(rest)), np.abs(self._rest[:, gauge.sketch_width :])]
        terms = np.vstack([*(view.terms[power] for view, power in runs), own])
        pencil, smalls = self._smalls(
            closed, [view.lengths for view in views], aim is None, is_twin
        )
        accelerations = [
            (view, *self._accelerate(pencil(), view, end, forces, rows, terms, sums))
            for (view, power), end in zip(runs, ends, strict=True)
            if power == 1 and len(view.readings) > 2
        ]

        states, *more = (self._solved(s, pencil, forces, rows, ends, sums, aim) for s in smalls)
        if more:
            order = np.argsort(np.concatenate([small.places for small in smalls]))
            states = np.hstack([states, *more])[:, order]
        # The vectors cancel in a state or an output, and the small system does not see that.
        sums.add_readings(states, rows, terms)
        *parts, others = np.hsplit(states, ends)
        if sums.keeps_states and not gauge.is_exact:
            for (view, power), part in zip(runs, parts, strict=True):
                sums.add_entries(view.halves[power], part @ view.basis, view.span.vectors)
                if len(view.dependent):
                    sums.add_entries(view.places, part @ view.basis, view.dependent[power])
            for view, of_states, of_loads in accelerations:
                if len(view.dependent) > 2:
                    part = states @ of_states.T + of_loads
                    sums.add_entries(view.places, part @ view.basis, view.dependent[2])
            sums.add_entries(rest, others, np.eye(len(rest)))
        return np.array([row_norms(part).max() for part in (*parts, others) if part.shape[1]])

    def _smalls(
        self, closed: Closed, lengths: Sequence[Array], is_quick: bool, is_twin: bool
    ) -> tuple[_Pencil, list[_Small]]:
        if not self._loop.is_bare:
            E, A = closed.pencil(lengths, is_twin)
            return lambda: (E, A), [_Small(np.arange(len(A)))]
        reduced, smalls = closed.each[0], []
        coefficients = reduced.in_powers_of_z(is_twin) / np.outer(lengths, lengths)
        kinds = _kinds(reduced, coefficients, self._times[-1], is_twin)
        for kind in np.unique(kinds):
            own = coefficients[:, kinds == kind][:, :, kinds == kind]
            modes = _modes_at_hand(reduced, kind, own, lengths[0]) if is_quick else None
            smalls.append(_Small(np.flatnonzero(np.tile(kinds, len(own) - 1) == kind), modes))
        return cache(partial(linearised, coefficients)), smalls

    def _solved(
        self,
        small: _Small,
        pencil: _Pencil,
        forces: Array,
        rows: Array,
        ends: Array,
        sums: Sums,
        aim: float | None,
    ) -> Array:
        """Its states, whose errors go to the sums. The runs of the small state have `ends`."""
        pairs = zip(self._loads, forces[:, small.places], strict=True)
        if not (loads := [replace(load, vector=b) for load, b in pairs if b.any()]):
            return np.zeros((len(sums), len(small.places)))
        sketches, C = np.hsplit(rows[small.places], [sums.gauge.sketch_width])
        runs = np.split(sketches, small.places.searchsorted(ends))[:-1]
        gain = np.sqrt(max(np.abs(run @ run.T).sum(axis=0).max(initial=1.0) for run in runs))
        # A field has more outputs than coordinates, and reactions weigh the coordinates unevenly.
        # So the small solve tells the errors of each.
        has_reactions = self._loop.has_reactions
        each, by_coordinate = sp.eye_array(len(C)), has_reactions or C.shape[1] > len(C)
        solved = self._by_modes(small, loads, each if by_coordinate else C.T)
        if solved is None:
            E, A = (X[np.ix_(small.places, small.places)] for X in pencil())
            by_coordinate = has_reactions and not self._problem.tolerance.on_outputs
            read = each if by_coordinate else C.T
            solved = self._by_driver(System(A, E=E), loads, read, aim or _ROUGHLY)
        totals, parts = ((each.gross, *each.errors.values()) for each in (sums, solved))
        for total, part in zip(totals, parts, strict=True):
            if part.any():
                norms = gain * part[:, 0]
                if by_coordinate and has_reactions:
                    norms = part[:, 1:] @ row_norms(sketches)
                total[:, 0] += norms / SKETCH_SAFETY
                total[:, 1:] += part[:, 1:] @ np.abs(C) if by_coordinate else part[:, 1:]
        return solved.states

    def _accelerate(
        self,
        pencil: tuple[Array, Array],
        view: _View,
        end: int,
        forces: Array,
        rows: Array,
        terms: Array,
        sums: Sums,
    ) -> tuple[Array, Array]:
        """Adds a plant's accelerations to the `rows` and `terms`, by its own equations of motion,
        and what the loads add to them at once to the sums. Returns the first as a matrix on the
        small state, and the second at each time."""
        (E, A), own = pencil, slice(end - len(view.lengths), end)
        masses = E.diagonal()[own]
        inverse = np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)
        of_states, of_loads = inverse[:, None] * A[own], inverse * forces[:, own]
        rows += of_states.T @ view.readings[2]
        terms += np.abs(of_states.T) @ view.terms[2]
        inputs = np.array([_input(load, self._times) for load in self._loads]).T
        inputs, direct = inputs.real if sums.gauge.is_real else inputs, of_loads @ view.readings[2]
        sums.add_readings(inputs, direct, 2 * (sizes := sums.gauge.sizes(direct)))
        sums.gross[:] += np.abs(inputs) @ sizes
        return of_states, inputs @ of_loads

    def _gauge(self, C: Any) -> Gauge:
        is_real = self._problem.gauge.is_real
        return Gauge(C.shape[1], is_real, C if C.shape[0] else None, sketched=False)

    def _by_modes(self, model: _Small, loads: list[Load], C: Any) -> Sums | None:
        if model.modes is None or any(load.has_transform for load in loads):
            return None
        sums = Sums(self._gauge(C), len(self._times), True)
        ModalSums(loads, self._times, Scaling(), sums, self._problem.options.workers).add(
            model.modes
        )
        return sums if np.isfinite(sums.error).all() else None

    def _by_driver(self, system: System, loads: list[Load], C: Array, aim: float) -> Sums:
        large = self._problem
        nodes = min(_MOST_NODES, large.nodes_left)
        options = replace(large.options, method="auto", progress=False, max_nodes=nodes)
        workspace = Workspace(system, is_projected=True)
        small = replace(large, workspace=workspace, options=options, data=Data(None, ()))
        small = replace(small, gauge=self._gauge(C), keeps_states=True, ledger=Ledger())
        sums, proved = large.solve_small(small, loads, self._times, aim)
        large.ledger.nodes += small.ledger.nodes
        self.proved &= proved
        return sums


def _input(load: Load, times: Array) -> Array:
    """Its values, without the jumps that are known apart."""
    return load.signal(times) if load.has_transform else load.derivatives(len(times), 1)[0][0]


def _kinds(reduced: Reduced, coefficients: Array, horizon: float, is_twin: bool) -> Array:
    """Of each vector. Those of different kinds are not coupled, and are solved apart."""
    if reduced.is_dense or is_twin:
        return np.full(len(reduced.masses), _COUPLED)
    kinds = np.where(reduced.has_mass, _PLAIN, _MASSLESS)
    if len(coefficients) == 3:
        k, d, m = np.diagonal(coefficients, axis1=1, axis2=2)
        is_double = np.sqrt(np.abs(d * d - 4 * m * k)) < _PARALLEL_MODES * d + m / horizon
        kinds[reduced.has_mass & is_double] = _DOUBLE
    return kinds


def _modes_at_hand(
    reduced: Reduced, kind: int, coefficients: Array, lengths: Array
) -> list[Modes] | None:
    if kind == _PLAIN and len(coefficients) == 3:
        return [uncoupled_modes(*np.diagonal(coefficients, axis1=1, axis2=2))]
    if not reduced.is_diagonal and reduced.has_mass.all():
        with suppress(np.linalg.LinAlgError):
            return coupled_modes(reduced, lengths, *linearised(coefficients))
    return None
