"""The transfer function of a large passive model, alone or in a loop, from the one reduction.

This is its judge in frequency, which reads the bound off at each point. A basis serves two decades
and whatever else it happens to, and is kept with the system.
"""

from functools import cached_property
from itertools import chain, product

import numpy as np

from bromwich._arguments import EPS, Array, to_dense
from bromwich.errors import InputError
from bromwich.frequency.request import SPAN, Aim, Channels, Served, highest_first, store_of
from bromwich.frequency.schur import SchurForm, tabulated
from bromwich.linalg.costs import BasisCosts
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Tally
from bromwich.models.forms import has_pencil, stated_outputs
from bromwich.models.structure import NOT_SEMIDEFINITE
from bromwich.models.system import System
from bromwich.parallel import batches
from bromwich.recognition.constraints import unconstrained
from bromwich.recognition.loop import Loop, lossy_loop_of
from bromwich.recognition.passivity import Passive
from bromwich.reduction.growth import Schedule, grow
from bromwich.reduction.structures.bound import Ports, plant_errors
from bromwich.reduction.structures.closed import Closed
from bromwich.reduction.structures.energy import SHIFT, Energy
from bromwich.reduction.structures.ports import CONTROLLER, Outputs, Spaces
from bromwich.reduction.structures.space import Space, Wish

# All of these only tune speed and memory. Times are nanoseconds.
_SAMPLES, _WISHES, _CHUNK_ENTRIES = 40, 6, 1_000_000
_SOLVE_SHARE, _USUAL_RTOL, _LOPSIDED = 1e-3, 1e-8, 3
_STEPS_FOR_A_POINT, _MOST_TIME, _MOST_BYTES, _MOST_VECTORS = 25, 3e10, 3e9, (2400, 600)
_MANY_OUTPUTS, _NEAR_FLOOR, _FAR_BELOW = 200, 8, 1e4
_REACH = {1: 25, 2: 100}  # over the shift, by the order of the model


def by_projection(
    system: System, z: Array, places: Array, aim: Aim, workers: int, used: dict["Small", float]
) -> Served:
    """From the highest points down. Each small model is noted as `used`, up to some frequency."""
    system = free.system if (free := unconstrained(system)) else system
    loop, goal = lossy_loop_of(system), _SOLVE_SHARE * min(aim.rtol, _USUAL_RTOL)
    if loop is None or not all(_has_bound(plant.model) for plant in loop.plants):
        return
    if any(abs(system.B[q, :]).sum() for plant in loop.plants for q in plant.halves[:-1]):
        return
    places, store = highest_first(z, places), store_of(system)
    while len(places):
        top = abs(z[places[0]])
        projection = store.take(Projection, lambda kept: kept.suits(top, goal))  # noqa: B023
        if projection is None:
            horizon = SHIFT * np.sqrt(SPAN) / top
            energies = [Energy.proved(p.model, horizon, Tally(), workers) for p in loop.plants]
            for plant, energy in zip(loop.plants, energies, strict=True):
                if plant.model.ratio and (energy is None or energy.growth * horizon > 1):
                    if has_pencil(system):
                        return
                    raise InputError(NOT_SEMIDEFINITE)
            if not all(energies):
                return
            spaces = [Space(energy, goal, Tally()) for energy in filter(None, energies)]
            projection = Projection(system, loop, spaces)
        is_own = np.abs(z[places]) * SPAN >= top
        judge = _Judge(projection, z, aim, places[is_own])
        yield from judge.grown()
        yield from judge.served(places[~is_own])
        # Once it is put back, another thread may extend it.
        earlier = [each for each in used if each.closed.spaces is projection.spaces]
        used[projection.small] = max([top, *map(used.pop, earlier)])
        store.put(projection, sum(2 * each.span.vectors.nbytes for each in projection.spaces.each))
        places = places[~is_own & judge.is_open[places]]


def _has_bound(model: Passive) -> bool:
    """Whether all its modes keep off the imaginary axis. Otherwise one that the basis lacks could
    resonate at any frequency."""
    if model.order == 1:
        return model.skew is None
    is_damped = any(part and (part.alpha or part.beta) for part in (model.damping, model.loss))
    return bool(is_damped or model.ratio)


class Projection:
    """The spaces of a system's plants, with its ports."""

    def __init__(self, system: System, loop: Loop, each: list[Space]) -> None:
        self.spaces = spaces = Spaces(loop, each)
        (self.C, self.D), self.B = stated_outputs(system), system.B
        loads = [spaces.of_load(column) for column in to_dense(self.B).T]
        self._owners = np.repeat(np.eye(len(loads)), [*map(len, loads)], axis=0)
        self._outputs = outputs = Outputs(spaces, self.B.shape[0], self.C, True)
        driven, read = [*chain(*loads)], outputs.ports[outputs.first_read :]
        keys = sorted({port.key for port in (*driven, *outputs.ports)})
        self._ports = Ports(keys, driven.copy(), outputs.ports)
        # By reciprocity, a basis that is right for the ports of one side is right for all pairs.
        driven += chain(*spaces.actuators)
        read = read and [*read, *chain(*spaces.sensors)]
        sides = {port.key: True for port in read if len(read) <= _LOPSIDED * len(driven)}
        if not sides or len(driven) <= _LOPSIDED * len(read):
            sides |= {port.key: False for port in driven}
        self.sides = {key: side for key, side in sides.items() if key[0] != CONTROLLER}
        self._small: Small | None = None

    @property
    def small(self) -> "Small":
        if self._small is None or self._small.steps != self.spaces.steps:
            self._small = Small(self)
        return self._small

    def suits(self, top: float, goal: float) -> bool:
        """Whether it can be extended to this frequency. Below the slowest pole all are alike."""
        space, slowest = self.spaces.each[0], np.abs(self.small.closed.poles).min(initial=np.inf)
        if space.goal > goal or space.energy.shift > _FAR_BELOW * top:
            return False
        shift, top = max(space.energy.shift, slowest), max(top, slowest)
        return top / _REACH[space.energy.model.order] <= shift <= 3 * top

    def errors(self, z: Array) -> Array:
        """By z, output and input: the bound, the rounding, and the floor of the bound."""
        closed, outputs = self.small.closed, self._outputs
        closure = closed.closure(z, self._ports.keys, is_on_path=False)
        parts = sum(
            np.array([errors.at() for errors in plant_errors(*plant, self._ports, z)])
            for plant in zip(closed.each, closure.loads, closure.outputs, strict=True)
        )
        parts = np.fmin(np.add.reduceat(parts, [0, 1, 5]), 1e150) @ self._owners  # NaN is large
        parts = parts.swapaxes(2, 3).reshape(3, -1, len(outputs.ports))
        each = (
            outputs.in_channels(parts[0]),
            outputs.estimated(parts[1]),
            outputs.in_channels(parts[2]),
        )
        return np.array(each)[..., 1:].reshape(3, len(z), *self.D.shape[::-1]).swapaxes(2, 3)


class Small:
    """The closed loop on the spaces as they stand, in vectors of unit mass."""

    def __init__(self, projection: Projection) -> None:
        self.steps, spaces = projection.spaces.steps, projection.spaces
        self.closed = closed = Closed(spaces)
        self._lengths = [np.sqrt(np.where(each.has_mass, each.masses, 1)) for each in closed.each]

        def projected(plant: int, block: Array) -> Array:
            if plant == CONTROLLER:
                return to_dense(block)
            on_span = block @ spaces.each[plant].span.vectors.T
            return on_span @ closed.each[plant].rotation.T / self._lengths[plant]

        B = np.hstack(
            [projected(k, X) for k, power, X in spaces.blocks(projection.B.T) if power < 2]
        )
        rows = {(k, power): projected(k, X) for k, power, X in spaces.blocks(projection.C)}
        runs = [key for key in rows if key[1] < 2]
        C = np.hstack([rows[key] for key in runs])
        if spaces.loop.reads_accelerations:
            rates = [rows.get((k, 2 if power else -1), 0 * rows[k, power]) for k, power in runs]
            C = np.r_[C, np.hstack(rates)]
        self.channels = Channels(B.T, C, projection.D)

    @cached_property
    def pencil(self) -> tuple[Array, Array]:
        return self.closed.pencil(self._lengths)

    @cached_property
    def form(self) -> "SchurForm | _Modes":
        return self._form(is_rough=False)

    @cached_property
    def rough_form(self) -> "SchurForm | _Modes":
        """Without any new products with the large matrices. It is good for sizes."""
        is_dear = any(each.is_projected_anew for each in self.closed.each)
        return self._form(is_rough=True) if is_dear else self.form

    def _form(self, is_rough: bool) -> "SchurForm | _Modes":
        reduced, lengths = self.closed.each[0], self._lengths
        if self.closed.loop.is_bare and reduced.is_diagonal:
            matrices = reduced.in_powers_of_z(is_rough=is_rough)
            return _Modes(matrices / np.outer(lengths[0], lengths[0]), reduced.is_dense)
        E, A = self.closed.pencil(lengths, is_rough=True) if is_rough else self.pencil
        if (form := SchurForm.of(pencil_of(System(A, E=E)), reduced.energy.shift)) is None:
            raise np.linalg.LinAlgError("the projection is singular")
        return form

    def system(self) -> System:
        (E, A), (B, rows, D) = self.pencil, self.channels
        C, R = np.split(rows, [len(D)])
        if len(R):
            gains = np.linalg.lstsq(E.T, R.T, rcond=None)[0].T
            C, D = C + gains @ A, D + gains @ B
        return System(A, B, C, D, E)


class _Modes:
    """A plant whose matrices, in powers of z, are diagonal but for their noise."""

    def __init__(self, matrices: Array, is_noisy: bool) -> None:
        self._matrices, self._is_noisy = matrices, is_noisy

    def response(self, b: Array, rows: Array, z: Array) -> tuple[Array, Array]:
        """As that of a `SchurForm`."""
        powers = z ** np.arange(len(self._matrices))[:, None]
        stiffness = np.diagonal(self._matrices, axis1=1, axis2=2).T @ powers
        forces = b[-len(stiffness) :, None]
        q = forces / stiffness
        if self._is_noisy:
            q += (forces - np.sum(powers[:, None] * (self._matrices @ q), axis=0)) / stiffness
        x = np.vstack(powers[:-1, None] * q)
        return rows @ x, EPS * np.abs(rows) @ np.abs(x)


class _Judge:
    """Grows a projection for its `own` places. One is closed once more vectors would not help."""

    def __init__(self, projection: Projection, z: Array, aim: Aim, own: Array) -> None:
        self._projection, self._z, self._aim, self._own = projection, z, aim, own
        self.is_open, self._done = np.ones(len(z), bool), list[tuple[Array, Array, Array]]()
        models = [plant.model for plant in projection.spaces.loop.plants]
        self._is_alone = any(model.ratio for model in models)
        self._largest = np.zeros(projection.D.shape[1])

    def grown(self) -> Served:
        spaces, ports = self._projection.spaces, len(self._projection.sides)
        energy = max((space.energy for space in spaces.each), key=lambda each: each.model.n)
        n, terms = energy.model.n, len(energy.terms)
        costs = BasisCosts(n, energy.factor_entries, energy.model.order, terms)
        rival = costs.total(spaces.steps + _STEPS_FOR_A_POINT * ports)
        rival += np.inf if self._is_alone else _STEPS_FOR_A_POINT * len(self._own) * costs.step
        steps = np.arange(_MOST_VECTORS[terms > 1 or not spaces.loop.is_bare])
        is_affordable = costs.total(steps) < min(rival, max(_MOST_TIME, 300 * costs.step))
        most = int(np.sum(is_affordable & (16 * terms * n * steps < _MOST_BYTES)))
        first, least = max(2 * ports, 8), max(ports, costs.stride)
        schedule = Schedule(first, max(most, 2 * first), least, growth=0.4, share=0.8)
        grow(spaces, self._judge, schedule, self._wishes([energy.shift]))
        yield from self._done
        yield from self.served(self._own)

    def served(self, places: Array) -> Served:
        """Those that the projection serves as it stands."""
        length = 1 + _CHUNK_ENTRIES // (self._projection.D.size + self._projection.spaces.steps)
        for chunk in batches(places[self.is_open[places]], length):
            excess, is_served, H, errors = self._check(chunk)
            self.is_open[chunk[is_served | (excess <= 1) & np.isin(chunk, self._own)]] = False
            yield chunk[is_served], H[is_served], errors[is_served]

    def _judge(self) -> tuple[float, list[Wish]]:
        """By a sample of the open places; once that passes, by all."""
        for _ in range(2):
            if not len(places := self._own[self.is_open[self._own]]):
                return 0.0, []
            places = places[:: 1 + len(places) // _SAMPLES]
            if (excess := self._check(places, is_sample=True)[0]).max() > 1:
                break
            self._done += self.served(self._own)
        failing = places[excess >= min(np.sqrt(excess.max()), excess.max())]
        return excess.max(), self._wishes(self._z[failing[:: 1 + len(failing) // _WISHES]])

    def _wishes(self, points: Array | list[float]) -> list[Wish]:
        pairs = product(points, self._projection.sides.items())
        return [Wish(force, z, adjoint, k) for z, ((k, force), adjoint) in pairs]

    def _check(self, places: Array, is_sample: bool = False) -> tuple[Array, Array, Array, Array]:
        """The bound's excess at each place, and whether it is served; H, and its errors."""
        projection, small = self._projection, self._projection.small
        z = np.r_[self._z[places], 2 * projection.spaces.each[0].energy.shift + 0j]
        basis, rounding, floor = projection.errors(z)
        H, noise = tabulated(small.rough_form if is_sample else small.form, small.channels, z)
        rounding = rounding + noise
        # A structure's entry that is rounding even at rest vanishes by symmetry.
        is_excused = (abs(H[-1]) <= rounding[-1]) & (small.closed.each[0].energy.model.order == 2)
        H, basis, rounding, floor = H[:-1], basis[:-1], rounding[:-1], floor[:-1]
        allowed, errors = self._aim.allowed(places, H), np.fmin(basis + rounding, np.inf)
        is_lenient = self._is_alone or H.shape[1] > _MANY_OUTPUTS
        least = np.fmax(floor, rounding / 4) * (_NEAR_FLOOR if is_lenient else 1)
        room = np.fmax(allowed - np.fmin(rounding, allowed / 2), np.where(least < 1e140, least, 0))
        excess = np.fmin(np.where(basis, basis / room, 0), np.inf).max(axis=(1, 2))
        if is_lenient:
            self._largest = np.fmax(self._largest, (abs(H) - errors).max(axis=(0, 1)))
            is_excused |= self._is_alone and self._aim.power is not None  # an integral judges it
            is_excused = is_excused | (errors <= self._aim.rtol * self._largest)
        else:
            is_lost = ~is_excused & (rounding > self._aim.allowed(places, abs(H) + basis))
            excess[(is_lost & (basis < 1e140)).any(axis=(1, 2))] = 0
        is_right = (errors <= allowed) | (is_excused & (basis <= room))
        return excess, is_right.all(axis=(1, 2)), H, errors
