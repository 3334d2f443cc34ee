"""What a method works with: what is kept for later solves, the call, and the job at hand."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.budget.tolerance import Tolerance
from bromwich.contours.contour import Contour
from bromwich.guarantee.solves import DRAW_SAFETY
from bromwich.linalg.definiteness import mass_inverse
from bromwich.linalg.gauge import Gauge
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Shifts, Tally
from bromwich.loads.cancellation import loads_of
from bromwich.loads.data import Data, Drive, Source, sources_of
from bromwich.loads.forcing import Load
from bromwich.methods.contour.planning import KnownEnclosure
from bromwich.methods.options import Effort, Options
from bromwich.models.forms import has_pencil, state_count, structure_of, wiring_of
from bromwich.models.system import System
from bromwich.nodes.request import NodeSolver
from bromwich.progress import phase
from bromwich.recognition.constraints import Unconstrained, unconstrained
from bromwich.recognition.loop import whole_loop_of
from bromwich.recognition.network import Network
from bromwich.recognition.passivity import Passive
from bromwich.reduction.growth import Store
from bromwich.reduction.networks.nodal import Nodal
from bromwich.reduction.structures.energy import SHIFT, Energy
from bromwich.spectrum.coordinates import Coordinates
from bromwich.spectrum.grading import graded_coordinates

_SHORTER, _LONGER = 30.0, 2.0  # tune speed: the last times that one proof of an energy serves
_DENSE_MODAL, _DENSE_LOOP = 200, 400  # tune speed: states, up to which a sum over modes is quicker
_PHASES = {  # each with its name on the progress bar
    "enclosure": "locating eigenvalues",
    "quadrature": "solving on contours",
    "dense": "summing modes",
    "projection": "projecting",
    "exponential": "exponentiating",
    "steps": "stepping",
}


class Workspace:
    """The factorizations and the bases that one system's solves share.

    A system that `is_projected` is the small one that stands for a passive model. The
    `accuracy` is that of iterative solves. Contours are `planned_by` another workspace if that has
    the same eigenvalues and a simpler system. Without `has_shortcuts`, all goes over contours.
    Its `store` holds the bases of structures, and all others too if it `is_lasting`. The `horizon`
    is the last time that will be asked for, if that is known. A system that `is_by_parts` goes to
    projection first, which needs none of the matrices of the whole. Ahead of all comes its
    `unconstrained` form, if it has one; the matrices of that are not exact.
    """

    has_shortcuts, is_lasting, is_by_parts, horizon = True, False, False, 0.0
    planned_by: "Workspace | None" = None
    unconstrained: "tuple[Unconstrained, Workspace] | None" = None
    is_exact = True

    def __init__(
        self,
        system: System,
        backend: str = "auto",
        is_projected: bool = False,
        accuracy: float = EPS,
    ) -> None:
        self._accuracy = accuracy
        self.system, self._backend, self.is_projected = system, backend, is_projected
        self.tally, self.store = Tally(), Store()  # the first is that of the projections
        self._energies: dict[int, tuple[float, Energy | None]] = {}  # by the model's id
        self._shifts: Shifts | None = None
        self._nodal: Nodal | None = None
        self._lock = threading.Lock()

    @staticmethod
    def for_options(system: System, options: Options) -> "Workspace":
        accuracy = Workspace.accuracy_for(system, options)
        workspace = Workspace(system, options.backend, accuracy=accuracy)
        workspace.is_by_parts = not has_pencil(system) or _suits_projection(system, options)
        if _needs_no_multipliers(system, options) and (free := unconstrained(system)):
            workspace.unconstrained = free, Workspace.for_options(free.system, options)
            workspace.unconstrained[1].is_exact = False
        return workspace

    @staticmethod
    def accuracy_for(system: System, options: Options) -> float:
        return max(Effort.first(options.tolerance(system), options.method).precision.goal, EPS)

    @cached_property
    def coordinates(self) -> Coordinates:
        is_given = self.is_projected or self.is_by_parts
        chosen = Coordinates(self.system) if is_given else graded_coordinates(self.system)
        return replace(chosen, is_exact=chosen.is_exact and self.is_exact)

    def sources(self, drive: Drive) -> list[Source]:
        """The drive in those coordinates."""
        system = self.coordinates.system
        start = None if drive.x0 is None else system.E @ self.coordinates.from_user(drive.x0)
        return sources_of(system.B, drive.waveforms, start)

    def node_solvers(self, make: Callable[[bool], list[NodeSolver]]) -> list[NodeSolver]:
        """Those for its loads. `make` gives plain ones, and is told if products with A may do."""
        return make(True)

    def jump(self, vector: Array, gauge: Gauge, keeps_states: bool) -> Sums:
        """The state ``E^{-1} vector`` of an ODE, just after a unit impulse."""
        system, jump = self.coordinates.system, Sums(gauge, 1, keeps_states)
        inverse = mass_inverse(system)
        assert inverse is not None
        state = self.coordinates.to_user.state(inverse.solve(vector)[None])
        jump.gross[:] = sizes = jump.add_states(np.arange(1), state)
        if system.E.nnz > gauge.n:  # then a solve spreads its errors over the unknowns
            sizes[:, 1:] = np.maximum(sizes[:, 1:], sizes[:, :1] * gauge.evenly_spread())
        jump.errors["solves"][:] = max(DRAW_SAFETY * inverse.probe_quality.error, EPS) * sizes
        return jump

    @property
    def shifts(self) -> Shifts:
        # Made on demand: the dense route has no use for a sparse pencil.
        with self._lock:
            if self._shifts is None:
                inner = self.coordinates
                pencil = pencil_of(inner.system, self._backend)
                self._shifts = Shifts(pencil, inner.to_user, self._accuracy)
            return self._shifts

    def energy(self, model: Passive, horizon: float, workers: int, shift: float) -> Energy | None:
        """One that serves up to a time, if there is any. That of a like time does too."""
        with self._lock:
            kept, energy = self._energies.get(id(model), (0.0, None))
            is_stable = energy is not None and energy.growth * horizon <= _LONGER * SHIFT
            is_near = kept <= (_SHORTER if energy else 1) * horizon
            if not (is_near and (horizon <= kept or is_stable)):
                horizon = self.horizon if 1 < self.horizon / horizon < _SHORTER else horizon
                energy = Energy.proved(model, horizon, self.tally, workers, shift)
                self._energies[id(model)] = horizon, energy
            return energy

    def move_energy(self, energy: Energy, shift: float) -> Energy:
        """One at a higher shift, which is kept in its place."""
        moved = energy.moved(shift, self.tally)
        with self._lock:
            horizon, kept = self._energies[id(energy.model)]
            if kept is energy:
                self._energies[id(energy.model)] = horizon, moved
        return moved

    def nodal(self, network: Network, shift: float, workers: int) -> Nodal | None:
        """At about that shift, if the network's modes can be shown to lie in a sector."""
        with self._lock:
            if self._nodal is None or not 0.5 <= self._nodal.shift / shift <= 2:
                self._nodal = Nodal.proved(network, shift, self.tally, workers)
            return self._nodal

    def counts(self) -> tuple[Counter[str], set[str]]:
        """The work done so far, and the backends that did it."""
        counts = self.tally.snapshot()
        backends = {"cholmod"} if counts else set()
        if self._shifts is None:
            return counts, backends
        return counts + self._shifts.tally.snapshot(), backends | self._shifts.backends


def _needs_no_multipliers(system: System, options: Options) -> bool:
    is_free = options.method in ("auto", "projection") and options.contour is None
    return is_free and not options.states and options.tolerance(system).on_outputs


def _suits_projection(system: System, options: Options) -> bool:
    """Whether it has parts or modal damping, which the matrices of the whole would hide."""
    given = structure_of(system)
    if options.method not in ("auto", "projection") or not (
        wiring_of(system) or (given and given.ratio)
    ):
        return False
    is_free = options.backend == "auto" and options.executor is None and options.contour is None
    is_large = is_free and state_count(system) > (_DENSE_MODAL if given else _DENSE_LOOP)
    if not (is_large or options.method == "projection") or (loop := whole_loop_of(system)) is None:
        return False
    # Contours serve a first-order plant with a skew part better, as they do without a loop.
    is_suited = all(plant.model.order == 2 or plant.model.skew is None for plant in loop.plants)
    return is_suited or options.method == "projection"


class Ledger:
    """What all attempts of one call have spent, and the enclosures that they have found."""

    def __init__(self) -> None:
        self.nodes = 0
        self.enclosures: list[KnownEnclosure] = []
        # A space that this call has found to be of no further use, or the reason why none is.
        self.given_up: object = None
        self.seconds = dict.fromkeys(_PHASES, 0.0)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            with phase(_PHASES[name]):
                yield
        finally:
            self.seconds[name] += time.perf_counter() - start


@dataclass(frozen=True)
class Attempt:
    """The sums that an effort gave, or else the `failure` that kept it from any.

    `method` is the key of its row in the table, and `names` are for `Stats.methods`. At the times
    that are `lost`, the sums are right in their norm, but small amounts in them are not. A
    projection tells through how many `radians` its bands of modes turn. If it `is_exhausted`, its
    basis has run out, and so would that of a rough solve at other times.
    """

    effort: Effort
    sums: Sums | None = None
    contours: tuple[Contour, ...] = ()
    proved: bool = True
    method: str = "contour"
    names: tuple[str, ...] = ()
    is_dense: bool = False
    radians: int | None = None
    failure: str = ""
    is_too_large: bool = False
    lost: Array | bool = False
    is_exhausted: bool = False


@dataclass(frozen=True)
class Problem:
    """One call: what to solve, what to keep of it, and how to judge it.

    A projection has the driver `solve_small` its model, within a multiple of the tolerance. That
    gives the sums, and whether their enclosure is proved.
    """

    workspace: Workspace
    options: Options
    data: Data
    tolerance: Tolerance
    gauge: Gauge
    keeps_states: bool
    ledger: Ledger
    solve_small: Callable[["Problem", Sequence[Load], Array, float], tuple[Sums, bool]]

    @property
    def system(self) -> System:
        """In the coordinates that it is solved in."""
        return self.workspace.coordinates.system

    @property
    def nodes_left(self) -> int:
        return self.options.max_nodes - self.ledger.nodes

    def with_at_most(self, nodes: int) -> "Problem":
        """The problem with no more nodes left than that."""
        limit = min(self.options.max_nodes, self.ledger.nodes + nodes)
        return replace(self, options=replace(self.options, max_nodes=limit))

    def new_sums(self, times: int) -> Sums:
        return Sums(self.gauge, times, self.keeps_states)

    def with_feedthrough(self, sums: Sums, times: Array, D: Array | None = None) -> Sums:
        """The sums, with ``D u`` in their outputs if they have any; by default the system's D."""
        if self.gauge.outputs:
            fed = self.data.feedthrough(self.workspace.system.D if D is None else D, times)
            if fed:
                sums.add_feedthrough(*fed)
        return sums


@dataclass
class Job:
    """One attempt's work: a problem at some increasing times, with an effort.

    Its loads are made on demand, since a method that takes the `drive` as it is needs none. There
    is no drive where only loads are left. A method may keep `notes` from its cost to its attempt.
    """

    problem: Problem
    times: Array
    effort: Effort
    make_loads: Callable[[], Sequence[Load]]
    drive: Drive | None = None
    notes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def loads(self) -> Sequence[Load]:
        return self.make_loads()

    @staticmethod
    def of(problem: Problem, drive: Drive, times: Array, effort: Effort) -> "Job":
        """For a drive's loads alone."""
        return Job(
            problem, times, effort, lambda: loads_of(problem.workspace.sources(drive), times)
        )
