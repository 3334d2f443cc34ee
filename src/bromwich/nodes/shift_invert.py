"""Shift-and-invert Arnoldi: one rational Krylov space, with a single pole, serves every z.

With ``K = (shift E - A)^{-1} E``, ``x = (I + (z - shift) K)^{-1} (shift E - A)^{-1} b``. The
Arnoldi relation ``K V_m = V_{m+1} H`` turns that into a small Hessenberg system for each z, whose
residual lies along the next basis vector. This is the full orthogonalization method (Saad 1981), as
``fom.jl`` of Krylov.jl sets it out, with the same basis for all shifts.

One real shift serves a whole contour if it can. The rest of a tall contour is cut into sections,
each with a complex shift of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.contours.placement import Site
from bromwich.guarantee.solves import (
    CHANGE_SHARE,
    LAST_VECTORS,
    MOST_NOISE_DRAWS,
    NOISE_DOUBT,
    NOISE_DRAWS,
)
from bromwich.guarantee.spectrum import NOISE_SAFETY
from bromwich.linalg.arnoldi import Arnoldi, row_norms, stable_norm
from bromwich.linalg.costs import SECTION_NODES, Costs
from bromwich.linalg.gauge import Gauge
from bromwich.linalg.shifts import ShiftInvert, Shifts
from bromwich.loads.data import ratio_of
from bromwich.nodes.request import NodeSolutions, Precision, Request, Sizes, Target
from bromwich.parallel import batches, thread_map
from bromwich.reduction.growth import Schedule, Store, grow

# All of these only tune speed and memory.
_BASIS_BYTES = 3e9
_FIRST_STEPS, _FEW_STEPS, _MOST_STEPS = 7, 45, 700
_NEGLIGIBLE = 0.01  # of the tolerance
_SECTION_STEPS, _QUICK_SECTION, _MOST_JOINED = 160, 40, 16
_THREADED_SIZE = 3000  # below this, threads would only contend for the GIL


class KrylovSpace:
    """The space of one source, for up to `capacity` steps. If it `is_long`, as far as can be told,
    the factors are laid out for many solves at once."""

    def __init__(
        self,
        inverse: ShiftInvert,
        b: Array,
        gauge: Gauge,
        capacity: int,
        precision: Precision,
        adjoint: bool = False,
        is_long: bool = False,
    ) -> None:
        self._inverse, self._gauge, self._precision = inverse, gauge, precision
        self._adjoint, self.shift = adjoint, inverse.shift
        self._scaling = inverse.scaling.adjoint() if adjoint else inverse.scaling
        self._refinement = inverse.refinement(*precision)
        native = inverse.factorization.native
        start = native.solve(self._scaling.source(b), adjoint, self._refinement)[0]
        operator = partial(_core.Operator, native, self._refinement, adjoint)
        self.process = Arnoldi(operator(0) if is_long else operator(), start, capacity)
        self._source, self._start = b, self.process.start_norm
        self._readings = np.empty((0, gauge.width), start.dtype)
        self._terms = np.empty((0, gauge.channels))
        self._spread = gauge.evenly_spread(self._scaling.columns)

    @property
    def noise(self) -> float:
        """The relative error of a product with K."""
        plain = EPS if self._refinement else self._inverse.factorization.probe_quality.first
        return max(plain, self.process.solve_error, EPS)

    def adopt(self, inverse: ShiftInvert, b: Array, gauge: Gauge, *how: object) -> bool:
        """Turns to a multiple of its source, if all else is as it was. `how` are the precision and
        whether solves are adjoint."""
        is_alike = inverse is self._inverse and how == (self._precision, self._adjoint)
        is_alike &= (gauge.width, gauge.dtype) == (self._gauge.width, self._gauge.dtype)
        if not is_alike or (ratio := ratio_of(self._source, b)) is None:
            return False
        self._start = ratio * self.process.start_norm
        return True

    def grown(
        self,
        nodes: Array,
        indices: Array,
        target: Target,
        most: int,
        stride: int = 4,
        workers: int = 1,
    ) -> NodeSolutions | None:
        """Takes steps until the target is met, or up to the `most`. Returns the solutions at the
        nodes that it then serves, if there are any.

        Checks are at least `stride` steps apart.
        """
        solutions = None
        # Convergence speeds up, so the rate so far overstates what is left.
        schedule = Schedule(
            _FIRST_STEPS + stride, most, stride, growth=0.4, share=0.8, steps_per_fold=7.0
        )

        def judge() -> tuple[float, int]:
            nonlocal solutions
            if not self.process.steps:
                return np.inf, workers
            solutions = self.solutions(nodes, indices)
            excess = target.excess(solutions)
            if excess <= 1 or self.process.exhausted or self.process.steps >= most:
                solutions = self._with_change(solutions, nodes)
                excess = target.excess(solutions)
                schedule.growth = CHANGE_SHARE  # the change lags behind the residual by this much
            return excess, workers

        if not grow(self.process, judge, schedule, workers) and solutions is not None:
            solutions = solutions.chosen(target.settled(solutions))
        return solutions if solutions is not None and len(solutions.indices) else None

    def solutions(self, nodes: Array, indices: Array) -> NodeSolutions:
        """At ``nodes[indices]``, in the space as it is, with their sizes and residuals."""
        process, steps = self.process, self.process.steps
        self._read_new_vectors()
        offsets = self._offsets(nodes[indices])
        coordinates = self._coordinates(offsets, steps)
        sizes = Sizes(row_norms(coordinates * self._terms[:-1, 0])[:, None])
        if self._gauge.outputs:
            channels = np.zeros((1 + steps, self._gauge.channels))
            channels[0, 0], channels[1:, 1:] = 1, self._terms[:-1, 1:]
            sizes = Sizes(np.c_[sizes.at_nodes, np.abs(coordinates)], channels)

        gains = self._gains(coordinates)
        residuals = np.abs(offsets * coordinates[:, -1]) * process.remainder * gains
        visible = self._terms[-LAST_VECTORS:].max(axis=0)
        # An output that the basis has not reached yet may still be reached by the next vectors.
        visible[1:] = np.maximum(visible[1:], self._spread)
        return NodeSolutions(
            0,
            indices,
            process.basis[:steps],
            coordinates,
            self._scaling,
            self._readings[:-1],
            sizes,
            Sizes(np.fmin(residuals, np.inf)[:, None], visible[None]),  # NaN gives inf
        )

    def readings_at(self, z: Array) -> Array:
        """Those of the solution at each point."""
        self._read_new_vectors()
        return self._coordinates(self._offsets(z), self.process.steps) @ self._readings[:-1]

    def with_noise(
        self, solutions: NodeSolutions, nodes: Array, target: Target, duration: float
    ) -> NodeSolutions:
        """With the errors of the solves. `duration` is the longest time, times the shift's
        slack."""
        assert solutions.coordinates is not None
        process, offsets = self.process, self._offsets(nodes[solutions.indices])
        twin = self._coordinates(offsets, process.steps, process.perturbed_projection(self.noise))
        bias = np.r_[self._start_noise(), self._output_noise(solutions, target, duration)]
        # An error that all solves share acts like a wrong shift, for the whole time.
        drift = 2 * (1 + duration) * self.noise
        return replace(solutions, perturbation=twin - solutions.coordinates, bias=bias, drift=drift)

    def _gains(self, coordinates: Array) -> Array:
        """Each resolvent magnifies a residual at least as much as it does the start."""
        return np.maximum(row_norms(coordinates) / abs(self._start), 1)

    def _offsets(self, z: Array) -> Array:
        return (z - self.shift).conj() if self._adjoint else z - self.shift

    def _coordinates(self, offsets: Array, steps: int, columns: Array | None = None) -> Array:
        """In the first basis vectors; `columns` stand in for those of H."""
        columns = self.process.columns if columns is None else columns
        coordinates = _core.shifted_solves(columns, steps, np.ones(len(offsets)), offsets)
        coordinates *= self._start
        return coordinates

    def _read_new_vectors(self) -> None:
        gauge = self._gauge
        new = self.process.basis[len(self._readings) : self.process.steps + 1]
        if len(new):
            new = self._scaling.state(new)
            readings = gauge.read(new)
            terms = gauge.terms(new, row_norms(readings[:, : gauge.sketch_width]))
            self._readings = np.concatenate([self._readings, readings])
            self._terms = np.concatenate([self._terms, terms])

    def _with_change(self, solutions: NodeSolutions, nodes: Array) -> NodeSolutions:
        process = self.process
        if process.is_invariant or solutions.coordinates is None:
            return solutions
        earlier = process.steps - max(2, int(CHANGE_SHARE * process.steps))
        change = solutions.coordinates.copy()
        if earlier > 0:
            offsets = self._offsets(nodes[solutions.indices])
            change[:, :earlier] -= self._coordinates(offsets, earlier)
        return replace(solutions, change=change, drift=self.noise)

    def _start_noise(self) -> float:
        """The relative error of the first solve in the user's units, where `noise` can miss it."""
        if not self._inverse.can_hide_errors:
            return 0.0
        start, state = self.process.basis[0], self._scaling.state
        starts = np.broadcast_to(start, (NOISE_DRAWS, len(start)))
        errors = self._inverse.rounding_errors(starts, self._precision.extended, self._adjoint)
        size = stable_norm(state(errors).ravel()) / np.sqrt(NOISE_DRAWS)
        return size / max(stable_norm(state(start)), 1e-300)

    def _output_noise(self, solutions: NodeSolutions, target: Target, duration: float) -> Array:
        """What the solves get wrong in each output, for a unit state like these solutions."""
        assert solutions.coordinates is not None and solutions.sizes is not None
        gauge, state, norms = self._gauge, self._scaling.state, solutions.sizes.norms
        if not gauge.outputs:
            return np.empty(0)
        # The errors are drawn at the shift. In a slow mode they add up for as long as it lasts,
        # which shows in how much larger the solutions are at the nodes that count.
        emphasis = target.emphasis(solutions.indices)
        counts = np.nan_to_num(emphasis * norms, posinf=0)
        gain = counts @ np.nan_to_num(self._gains(solutions.coordinates), posinf=0) / counts.sum()
        gain = np.fmin(gain, 1 + duration)

        def excess(errors: Array) -> float:
            sizes = Sizes(norms[:, None], np.r_[0, errors][None])
            return target.excess(replace(solutions, residual=sizes, change=None))

        # If even the whole error of a solve would not matter in an output, that saves two.
        whole = NOISE_SAFETY * gain * self.noise * gauge.gains()
        if not self._inverse.can_hide_errors and excess(whole) < _NEGLIGIBLE:
            return whole
        shares = emphasis @ np.nan_to_num(np.abs(solutions.coordinates), posinf=0)
        typical = np.zeros(gauge.n)
        for share, vector in zip(shares / shares.max(), self.process.basis, strict=False):
            typical += share * np.abs(vector)
        typical /= stable_norm(state(typical))
        random = np.random.default_rng(0)

        def drawn(count: int) -> Array:
            draws = random.uniform(0.7, 1.4, (count, gauge.n)) * typical
            if self._precision.extended and self._refinement:
                errors = self._inverse.rounding_errors(draws, True, self._adjoint)
            else:
                trips = (
                    self._inverse.round_trip(x, self._refinement, self._adjoint) for x in draws
                )
                errors = np.array(list(trips))
            return gain * gauge.terms(state(errors), np.zeros(count))[:, 1:].max(axis=0)

        errors = drawn(NOISE_DRAWS)
        if excess(errors) < NOISE_DOUBT:
            return errors
        return np.maximum(errors, drawn(MOST_NOISE_DRAWS - NOISE_DRAWS))


@np.errstate(all="ignore")
def _mark(source: Array) -> float:
    """A number that multiples of a source share, and other sources seldom do."""
    sizes = np.abs(source)
    return float(np.float32(sizes @ np.arange(len(sizes)) / sizes.sum()))


def expected_steps(request: Request) -> int:
    """Of an Arnoldi process: about one for each radian that lasting oscillations turn."""
    return 25 + int(0.8 * request.site.lasting * request.contour.window[1])


@dataclass(frozen=True)
class ShiftInvertArnoldi:
    """Serves nodes for as long as that is cheaper than factorizing them; with `insist`, longer."""

    shifts: Shifts
    costs: Costs
    precision: Precision
    workers: int = 1
    insist: bool = False
    store: Store | None = None  # for the spaces of all main contours
    _common: dict[Site, Store] = field(default_factory=dict)  # else for those of the latest site

    def solve(self, request: Request) -> Iterator[NodeSolutions]:
        site, sources = request.site, request.open_sources
        # A kept factorization at a poorer shift costs steps, which pays only if a new one is dear.
        near = site._replace(slack=site.slack * (0.3 if self.costs.factorizes_cheaply else 1.2))
        limit = self._affordable_steps(request)
        threads = self.workers if request.gauge.n > _THREADED_SIZE else 1
        left = list(request.pending)
        if site.is_common:
            limit = max(limit, _SECTION_STEPS)
            if near not in self._common:
                self._common.clear()
                self._common[near] = Store(np.inf)

        def serve(k: int) -> NodeSolutions | None:
            return self._project(request, k, request.pending[k], request.targets[k], near, limit)

        for some in batches(sources, threads):
            for solutions in filter(None, thread_map(serve, some, threads)):
                left[solutions.source] = np.setdiff1d(left[solutions.source], solutions.indices)
                yield solutions
                del solutions
        for k in sources:
            if len(left[k]) and (self.insist or self.costs.sections_pay()):
                yield from self._by_sections(request, k, left[k])

    def _by_sections(self, request: Request, source: int, left: Array) -> Iterator[NodeSolutions]:
        """Goes on from section to section while that works. Where few steps do, as between sparse
        eigenvalues, the next sections are longer."""
        pieces = np.split(left, np.flatnonzero(np.diff((left - left[0]) // SECTION_NODES)) + 1)
        alone, count, joined, longest = replace(self, workers=1), len(pieces), 1, _MOST_JOINED

        def serve(group: list[Array]) -> NodeSolutions | None:
            target = request.targets[source].share(count / len(group))
            return alone._section(request, source, target, np.concatenate(group))

        while pieces:
            joined = min(joined, -(-len(pieces) // self.workers))
            batch, pieces = pieces[: joined * self.workers], pieces[joined * self.workers :]
            served = list(filter(None, thread_map(serve, batches(batch, joined), self.workers)))
            share = sum(len(part.indices) for part in served) / sum(map(len, batch))
            if share < 1 and joined > 1:
                pieces, joined, longest = batch + pieces, 1, joined // 2
                continue
            yield from served
            if share < 0.3:
                return
            steps = max(len(part.basis) for part in served)
            if steps <= _QUICK_SECTION and share == 1:
                joined = min(2 * joined, longest)
            elif steps > _SECTION_STEPS / 2:
                joined = max(joined // 2, 1)

    def _section(
        self, request: Request, source: int, target: Target, indices: Array
    ) -> NodeSolutions | None:
        z = request.contour.nodes[indices]
        length = max(np.ptp(z.imag), 4 / request.contour.window[1])
        site = Site(complex(z.real.max() + 0.4 * length, z.imag.mean()), length / 8)
        return self._project(request, source, indices, target, site, _SECTION_STEPS)

    def _affordable_steps(self, request: Request) -> int:
        """As many as cost what the other ways would; few if far more would be needed anyway."""
        nodes, is_complex = len(request.contour.nodes), not request.gauge.is_real
        expected = expected_steps(request)
        if self.insist:
            return _MOST_STEPS if expected < _MOST_STEPS else _FEW_STEPS
        direct = self.costs.node_by_node(nodes, self.workers)
        if self.costs.krylov(expected, nodes, is_complex) > direct:
            return _FEW_STEPS
        steps = np.arange(_FEW_STEPS, _MOST_STEPS)
        return _FEW_STEPS + int((self.costs.krylov(steps, nodes, is_complex) < direct).sum())

    def _project(
        self, request: Request, source: int, indices: Array, target: Target, site: Site, limit: int
    ) -> NodeSolutions | None:
        """The solutions at those of the nodes that one space at this site can serve."""
        contour, is_section = request.contour, site.shift != request.site.shift
        store = None if is_section else self.store or self._common.get(site)
        mark = _mark(b := request.sources[source])
        space = self._space(request, b, mark, site, limit, store)
        stride, before = self.costs.stride(len(indices)), space.process.steps
        solutions = space.grown(contour.nodes, indices, target, limit, stride, self.workers)
        steps = space.process.steps
        self.shifts.tally.add(solves=steps - before + (not before))
        if solutions is None:
            return None
        # The modes that matter lie about twice the slack from a main shift, and further in a
        # section.
        duration = (site.slack * 4 if is_section else request.site.slack) * contour.window[1]
        solutions = space.with_noise(solutions, contour.nodes, target, duration)
        if store is not None:
            store.put(space, space.process.basis[:steps].nbytes, mark)
        return replace(solutions, source=source)

    def _space(
        self, request: Request, b: Array, mark: float, site: Site, limit: int, store: Store | None
    ) -> KrylovSpace:
        gauge, how = request.gauge, (self.precision, request.adjoint)
        is_complex = not gauge.is_real or site.shift.imag != 0
        inverse = self.shifts.near(site.shift, site.slack, is_complex=is_complex)
        kept = store and store.take(
            KrylovSpace, lambda space: space.adopt(inverse, b, gauge, *how), mark
        )
        capacity = min(limit, max(30, int(_BASIS_BYTES / (8 * (1 + is_complex) * gauge.n))))
        is_long = expected_steps(request) > _FEW_STEPS
        space = kept or KrylovSpace(inverse, b, gauge, capacity, *how, is_long)
        space.process.reserve(capacity)
        return space
