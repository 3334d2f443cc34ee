"""What a projection gives at the very instant of an impulse or a jump.

That is a coefficient of the transfer function at infinity. The error of a compliance falls there as
fast as the compliance itself, and by one more power of z once the basis holds ``M^{-1} f``. Where
the powers show that an instant is exact, the bound can leave it out.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.linalg.definiteness import mass_inverse
from bromwich.loads.forcing import Load
from bromwich.methods.contour.method import add_ode_instants
from bromwich.methods.problem import Problem
from bromwich.methods.projection import multipliers
from bromwich.reduction.structures.closed import Closed, Key
from bromwich.reduction.structures.ports import CONTROLLER, Port, Spaces
from bromwich.spectrum.modes import dense_modes


class Instants:
    """Those of one job."""

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self._problem, self._spaces, self._loop = problem, spaces, spaces.loop
        self._jumps: list[Load] = []
        self._accelerated: set[Key] = set()
        self._rows: list[Array] = []  # of the times that rest on those
        self._loads: list[Load] = []
        self._has_Ca = spaces.loop.reads_accelerations and problem.gauge.outputs > 0
        each = (plant.elimination for plant in spaces.loop.plants)
        self._reads_accelerations = self._has_Ca or any(e and e.reads_accelerations for e in each)

    def admit(self, load: Load) -> tuple[Load, list[Port], bool]:
        """What the small system has to take, its ports, and whether its instants are exact."""
        self._loads.append(load)
        if not (load := multipliers.on_free_unknowns(self._loop, load)):
            return load, [], True
        instants, spaces = load.between(-1, 0), self._spaces
        if self._loop.is_bare and not self._has_Ca:
            if is_exact := self._is_known(instants):
                load = load.between(0, np.inf)
            return load, spaces.of_load(load.vector) if load else [], is_exact
        ports = spaces.of_load(load.vector)
        if not instants:
            return load, ports, True
        if instants.has_transform:
            return load, ports, False
        smoothness = min(e.lowest + 1 + np.argmax(e.weights.any(axis=0)) for e in instants.events)
        # The power of z in each force under an impulse: the load's own, and then the loop's.
        driven = [(port, port.power) for port in ports if port.plant != CONTROLLER]
        sensed = [port.power + self._sensed - self._lag(port) for port, _ in driven]
        sensed += [
            -spaces.terminals[p.force].sensors.any().item() for p in ports if p.plant == CONTROLLER
        ]
        driven += [(port, self._improper + max(sensed)) for port in chain(*spaces.actuators)]
        powers = [power + self._read - self._lag(port) - smoothness for port, power in driven]
        if max(powers, default=-2) > -1:
            return load, ports, False
        for (port, _), power in zip(driven, powers, strict=True):
            if power == -1:
                if not self._bears(port) or self._loop.plants[port.plant].reads_massless:
                    return load, ports, False
                self._accelerate(port)
                self._rows.append(instants.columns)
        return load, ports, True

    def has_accelerations(self, loads: Sequence[Port]) -> bool:
        """Whether those that are read follow from the accelerations of the masses."""
        if not self._reads_accelerations or not any(p.reads_massless for p in self._loop.plants):
            return True
        is_diagonal = all(len(space.energy.terms) == 1 for space in self._spaces.each)
        ports = (p for p in chain(loads, *self._spaces.actuators) if p.plant != CONTROLLER)
        return is_diagonal and all(map(self._bears, ports))

    def add_to(self, sums: Sums, closed: Closed | None) -> None:
        """The jumps that are known apart, and how far rounding has moved the others."""
        multipliers.add_reactions(self._loop, self._loads, sums)
        for load in self._jumps:
            if self._loop.plants[0].elimination:
                multipliers.add_jump(self._loop.plants[0], load, sums)
            else:
                add_ode_instants(self._problem.workspace, load, sums)
        models = closed.each if closed else []
        for plant, force in self._accelerated:
            reduced, rows = models[plant], np.unique(np.concatenate(self._rows))
            masses = reduced.masses[reduced.has_mass]
            inertia = reduced.loads[force, reduced.has_mass] ** 2 @ (1 / masses)
            defect = abs(inertia / reduced.space.inertia(force) - 1) + EPS * masses[-1] / masses[0]
            sums.errors["rounding"][rows] += defect * sums.gross[rows]

    def _is_known(self, instants: Load) -> bool:
        """On a bare plant, a force on masses moves nothing at once unless it is an impulse."""
        plant, model = self._loop.plants[0], self._loop.plants[0].model
        *displacement, force = (instants.vector[half] for half in model.halves)
        is_impulse = any(events.weights[:, 0].any() for events in instants.events)
        is_jump = any(events.weights[:, :2].any() for events in instants.events)
        if not (is_impulse or (is_jump and (np.any(displacement) or self._reads_accelerations))):
            return not instants or model.mass.bears(force)
        if plant.elimination:  # modal damping would brake a sudden velocity
            is_braked = is_impulse and model.ratio and self._reads_accelerations and force.any()
            is_known = model.mass.is_regular and not (is_braked or instants.has_transform)
        else:
            is_known = mass_inverse(self._problem.system) is not None
        self._jumps += [instants] * is_known
        return is_known

    def _lag(self, port: Port) -> int:
        """The power of ``1 / z`` in the compliance under a force."""
        return self._loop.plants[port.plant].model.order if self._bears(port) else 0

    @cached_property
    def _sensed(self) -> int:
        return max((port.power for port in chain(*self._spaces.sensors)), default=0)

    @cached_property
    def _read(self) -> int:
        """The power of z by which an error of the displacements reaches what is judged."""
        orders, looped = [p.model.order for p in self._loop.plants], self._improper + self._sensed
        read = 2 if self._reads_accelerations else max(orders) - 1
        C, rest = self._problem.gauge.stated.C, self._loop.rest
        if not self._problem.tolerance.on_outputs or abs(C[:, rest]).sum():
            read = max(read, looped)
        lags = (self._lag(port) for port in chain(*self._spaces.actuators))
        return read + max(looped - min(lags, default=looped), 0)

    @cached_property
    def _improper(self) -> int:
        """The most derivatives that the controller takes."""
        loop = self._loop
        return max(dense_modes(loop.E, loop.A, False, 0).index - 1, 0) if len(loop.rest) else 0

    def _bears(self, port: Port) -> bool:
        """Whether the force acts on masses alone."""
        space = self._spaces.each[port.plant]
        return space.energy.model.mass.bears(space.forces[port.force])

    def _accelerate(self, port: Port) -> None:
        if port.key not in self._accelerated:
            space = self._spaces.each[port.plant]
            space.add_state(space.energy.model.mass.acceleration(space.forces[port.force]))
            self._accelerated.add(port.key)
