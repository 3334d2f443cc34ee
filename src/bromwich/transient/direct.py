"""The direct route: a factorization at every node, with memory that does not grow with them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array, Sparse
from bromwich.contours.rules import Rule
from bromwich.executors import remote_map
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.pencil import Pencil
from bromwich.linalg.scaling import balanced
from bromwich.linalg.shifts import Shifts
from bromwich.parallel import serial_blas
from bromwich.transient.forcing import Load
from bromwich.transient.sums import Part, View

_BATCH_ENTRIES = 2_000_000
_FEW_TIMES = 8  # with more, a matrix product accumulates faster than the native loop
_REMOTE_TASKS = 16


@dataclass(frozen=True)
class DirectJob:
    """Loads on one rule, each with its number of times, and how finely to solve."""

    view: View
    rule: Rule
    loads: Sequence[tuple[Load, int]]
    goal: float
    extended: bool


def sweep_nodes(
    job: DirectJob,
    indices: Array,
    shifts: Shifts,
    workers: int,
    executor: Executor | None,
    advance: Callable[[int], object],
) -> list[Part]:
    """The contribution of some nodes, for each load."""
    pencil = shifts.pencil
    shifts.require_regular(abs(job.rule.shift) + job.rule.slack)
    shifts.tally.add(factorizations=len(indices), solves=2 * len(indices) * len(job.loads))
    shifts.backends.add(pencil.backend)
    if executor is None:
        return _sweep(job, indices, pencil, workers, advance)
    shared = _Remote(job, pencil.E, pencil.A, pencil.requested_backend)
    shares = np.array_split(indices, min(_REMOTE_TASKS, len(indices)))
    parts, *others = remote_map(executor, _Remote.sweep, shared, shares)
    for other in others:
        for part, addition in zip(parts, other, strict=True):
            part.merge(addition)
    advance(len(indices))
    return parts


class _Remote:
    """What a worker is sent once. It analyses the pencil on its first task."""

    def __init__(self, job: DirectJob, E: Sparse, A: Sparse, backend: str) -> None:
        self._job, self._arguments = job, (E, A, backend)
        self._pencil: Pencil | None = None

    def sweep(self, indices: Array) -> list[Part]:
        if self._pencil is None:
            self._pencil = Pencil(*self._arguments)
        with serial_blas, np.errstate(all="ignore"):
            return _sweep(self._job, indices, self._pencil, 1, lambda done: None)


def _sweep(
    job: DirectJob, indices: Array, pencil: Pencil, workers: int, advance: Callable[[int], object]
) -> list[Part]:
    view, rule, contour = job.view, job.rule, job.rule.contour
    pencil, scaling = balanced(pencil, abs(rule.shift) + rule.slack)
    sweep = _core.Sweep(pencil.native, pencil.layout.analysis(pencil.backend), workers)
    sources = scaling.source(np.array([load.vector for load, _ in job.loads], complex))
    refinement = _core.Refinement(job.goal, job.extended, scaling.columns)
    parts = [Part(view, rule, times) for _, times in job.loads]

    widest = max(sources.size, *(times for _, times in job.loads))
    longest = _BATCH_ENTRIES * 20 // pencil.layout.predicted_cost()[0]  # keeps Ctrl-C prompt
    batch = workers * int(max(2, min(_BATCH_ENTRIES // widest, longest) // workers))
    buffer = np.empty((min(batch, len(indices)), *sources.shape), complex)
    for start in range(0, len(indices), batch):
        chosen = indices[start : start + batch]
        nodes, weights = contour.nodes[chosen], contour.weights[chosen, None]
        solutions = buffer[: len(chosen)]
        errors = np.maximum(sweep.solve(nodes, sources, refinement, solutions), EPS)
        for k, (part, (load, times)) in enumerate(zip(parts, job.loads, strict=True)):
            vectors = scaling.state(solutions[:, k])
            factors, gross = load.at(nodes, times, workers)
            factors *= weights
            _accumulate(view, view.kept(vectors), factors, part.values, workers)
            sketches = view.sketch(vectors)
            part.differences += view.combine(factors * rule.signs[chosen, None], sketches)
            if not view.keeps_states:
                part.sketches += view.combine(factors, sketches)
            sizes = row_norms(sketches)[:, None]
            part.count_terms(chosen, gross * np.abs(weights) * sizes)
            # Each node is rounded on its own, so the errors add like a random walk.
            noise = np.where(np.isfinite(errors[:, [k]]), errors[:, [k]] * sizes, np.inf)
            part.solves = np.hypot(part.solves, 3 * row_norms((noise * np.abs(factors)).T))
        advance(len(chosen))
    return parts


def _accumulate(view: View, vectors: Array, factors: Array, sums: Array, workers: int) -> None:
    if len(sums) <= _FEW_TIMES:
        _core.accumulate(vectors, factors, sums, workers)
    else:
        sums += view.combine(factors, vectors)
