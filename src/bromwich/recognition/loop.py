"""A system as its large passive plants, and one small controller that joins them.

    E x' = A x + B sensors,    actuators = C x + D sensors

is the controller, in the unknowns that no plant has. A bare plant is a loop with none of these.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse
from bromwich.models.blocks import submatrix
from bromwich.models.facts import Fact
from bromwich.models.forms import (
    is_real,
    parts_of,
    reads_accelerations,
    state_count,
    stated_outputs,
    structure_of,
    wiring_of,
)
from bromwich.models.system import System
from bromwich.models.wiring import Wiring, diagonal, eye, zeros
from bromwich.recognition.constraints import Elimination, eliminated
from bromwich.recognition.passivity import Passive, lossy_form, passive_form

# These only tune speed: a larger part is a plant, and there may be so many of the others.
_SMALL_PART, _MOST_UNKNOWNS, _MOST_PORTS = 128, 400, 200


class Plant(NamedTuple):
    """Its state begins at the `offset`. `actuators` has a column for each of its own. `sensors` has
    a row for each, on each derivative of the displacements. `accelerations` is the like of `Ca`
    for the outputs of the whole. With an `elimination`, the model is of the free unknowns."""

    model: Passive
    offset: int
    actuators: Sparse
    sensors: Sequence[Sparse]
    accelerations: Any = None
    elimination: Elimination | None = None

    @property
    def halves(self) -> list[Array]:
        """The places of the model's in the whole state."""
        return [self.offset + half for half in self.model.halves]

    @property
    def reads_massless(self) -> bool:
        """Whether it gives the acceleration of an unknown that has no mass."""
        if self.elimination and self.elimination.reads_accelerations:
            return not self.model.mass.is_regular
        lacks_mass = 1.0 * (self.model.mass.matrix.diagonal() == 0)
        return self.accelerations is not None and bool((abs(self.accelerations) @ lacks_mass).any())

    def blocks(self, C: Any) -> list[Any]:
        """The stated outputs of the whole on each derivative of its displacements. Those on the
        accelerations come last, if there are any."""
        accelerations = self.accelerations if C.shape[0] else None
        if self.elimination is None:
            blocks = [C[:, half] for half in self.halves]
        else:
            *blocks, own = self.elimination.blocks(C)
            if own.nnz:
                accelerations = own if accelerations is None else own + accelerations
        return blocks if accelerations is None else [*blocks, accelerations]


@dataclass(frozen=True)
class Loop:
    """The controller's unknowns are at the places `rest`. Its matrices are dense."""

    plants: Sequence[Plant]
    rest: Array
    E: Array
    A: Array
    B: Array
    C: Array
    D: Array

    @cached_property
    def is_bare(self) -> bool:
        return len(self.plants) == 1 and not (len(self.rest) or self.D.size)

    @property
    def has_reactions(self) -> bool:
        return any(plant.elimination for plant in self.plants)

    @property
    def reads_accelerations(self) -> bool:
        return any(plant.accelerations is not None for plant in self.plants)


@Fact
def loop_of(system: System) -> Loop | None:
    """If it is real, and all its large parts are passive."""
    return _loop(system, passive_form) if is_real(system) else None


@Fact
def lossy_loop_of(system: System) -> Loop | None:
    """The same, with loss factors."""
    return loop_of(system) if is_real(system) else _loop(system, lossy_form)


@Fact
def whole_loop_of(system: System) -> Loop | None:
    """As `loop_of`, but its plants may have multipliers, which stay in the state."""
    if not any(map(eliminated, parts_of(system))):
        return loop_of(system)
    if not (free := eliminated(system)) or not (loop := loop_of(free.system)):
        return None
    if wiring := wiring_of(system):
        is_looped = abs(sp.hstack(wiring.W[0][:2])).sum(axis=1) > 0
        forces = diagonal([part.B for part in wiring.parts])[:, np.flatnonzero(is_looped)]
        if any(own.feels(forces[own.velocities]) for own in free.eliminations):
            return None  # a reaction would follow the controller's signal, and its rate
    plants, eliminations = [], {own.positions[own.free[0]]: own for own in free.eliminations}
    for plant in loop.plants:
        model = replace(plant.model, halves=tuple(free.kept[half] for half in plant.halves))
        own = eliminations.pop(model.halves[0][0], None)
        if own and not own.gives_state:
            return None
        plants.append(plant._replace(model=model, offset=0, elimination=own))
    return None if eliminations else replace(loop, plants=plants, rest=free.kept[loop.rest])


def _loop(system: System, recognise: Callable[[System], Passive | None]) -> Loop | None:
    if wiring := wiring_of(system):
        loop = _of_wiring(wiring, recognise) if wiring.parts and wiring.is_real else None
    elif model := recognise(system):
        given, none = structure_of(system), np.zeros((0, 0))
        plant = Plant(model, 0, zeros(model.n, 0), [zeros(0, model.n)], given and given.Ca)
        loop = Loop([plant], np.empty(0, int), none, none, none, none, none)
    else:
        return None
    for k in range(len(loop.plants)) if loop else ():
        loop = loop and _with_dashpots_outside(loop, k)
    return loop if loop and sum(loop.D.shape) <= _MOST_PORTS else None


def _of_wiring(wiring: Wiring, recognise: Callable[[System], Passive | None]) -> Loop | None:
    parts, W = wiring.parts, wiring.W
    sizes = np.array([state_count(part) for part in parts])
    is_plant = (sizes > _SMALL_PART) | [*map(reads_accelerations, parts)]
    is_plant[np.argmax(sizes)] = True
    small = [part for part, own in zip(parts, is_plant, strict=True) if not own]
    Cs = [sp.csr_array(stated_outputs(part)[0]) for part in parts]
    if sizes[~is_plant].sum() + wiring.ports > _MOST_UNKNOWNS or not all(map(is_real, small)):
        return None
    if any(X.dtype.kind == "c" for X in (*Cs, *(part.B for part in parts))):
        return None
    owners = [
        np.repeat(np.arange(len(parts)), counts)
        for counts in ([C.shape[0] for C in Cs], [part.B.shape[1] for part in parts])
    ]
    # The inputs of the parts and the ports' equations, from the sensors and the other unknowns.
    reading, on_ports = (sp.vstack([W[0][j], W[1][j]], "csc") for j in range(2))
    sensing = {k: _narrowed(reading[:, owners[0] == k]) for k in np.flatnonzero(is_plant)}
    own = reading[:, ~is_plant[owners[0]]] @ diagonal([Cs[k] for k in np.flatnonzero(~is_plant)])
    signals = sp.hstack([*(left for left, _ in sensing.values()), own, on_ports], "csr")

    plants, to_actuators, offsets = [], [], np.r_[0, np.cumsum(sizes)]
    for k, (_, mixing) in sensing.items():
        if (model := recognise(parts[k])) is None:
            return None
        left, right = _narrowed(signals[np.flatnonzero(owners[1] == k)])
        forces, sensors = sp.csr_array(parts[k].B) @ left, sp.csc_array(mixing @ Cs[k])
        if model.order == 2 and forces[model.halves[0]].count_nonzero():
            return None
        rows, accelerations = [sensors[:, half] for half in model.halves], None
        if (given := structure_of(parts[k])) and given.Ca is not None:
            rows.append(mixing @ sp.csr_array(given.Ca))
            accelerations = sp.csc_array(W[2][0])[:, owners[0] == k] @ sp.csr_array(given.Ca)
        plants.append(Plant(model, offsets[k], forces[model.halves[-1]], rows, accelerations))
        to_actuators.append(right)

    none, count = zeros(wiring.ports, wiring.ports), sum(p.sensors[0].shape[0] for p in plants)
    kept = np.flatnonzero(np.r_[~is_plant[owners[1]], np.ones(wiring.ports, bool)])
    driven = diagonal([*(part.B for part in small), eye(wiring.ports)]) @ signals[kept]
    if count > _MOST_PORTS:
        return None
    B, A = np.hsplit(driven.toarray(), [count])
    D, C = np.hsplit(sp.vstack(to_actuators).toarray(), [count])
    E, own = (diagonal([*(getattr(part, X) for part in small), none]).toarray() for X in "EA")
    rest = np.flatnonzero(np.r_[np.repeat(~is_plant, sizes), np.ones(wiring.ports, bool)])
    return Loop(plants, rest, E, A + own, B, C, D)


def _narrowed(X: Sparse) -> tuple[Sparse, Sparse]:
    """Two factors, with as few signals between them as X has rows or columns in use."""
    entries = sp.coo_array(X)
    rows, columns = (np.unique(places[entries.data != 0]) for places in (entries.row, entries.col))
    if len(rows) < len(columns):
        return eye(X.shape[0])[:, rows], sp.csr_array(X)[rows]
    return sp.csc_array(X)[:, columns], eye(X.shape[1])[columns]


def _with_dashpots_outside(loop: Loop, k: int) -> Loop | None:
    """Modal damping needs the modes apart, so a dashpot beside it becomes a loop of its own."""
    plant = loop.plants[k]
    model, rest = plant.model, plant.model.damping.rest
    if not model.ratio or (rest is None and model.skew is None):
        return loop
    if rest is None or model.skew is not None or len(rows := np.unique(rest.indices)) > _MOST_PORTS:
        return None
    rates, axes = np.linalg.eigh(submatrix(rest, rows, rows).toarray())
    is_used = rates > len(rows) * EPS * rates[-1]
    forces, count = eye(model.n)[:, rows] @ sp.csr_array(axes[:, is_used]), int(is_used.sum())
    damping = replace(model.damping, rest=None)
    D = sp.csc_array(damping.alpha * model.mass.matrix + damping.beta * model.stiffness)
    sensors = [*plant.sensors, zeros(*plant.sensors[0].shape)][: max(len(plant.sensors), 2)]
    sensors = [sp.vstack([X, forces.T * (j == 1)], "csc") for j, X in enumerate(sensors)]
    plant = plant._replace(
        model=replace(model, D=D, damping=damping),
        actuators=sp.hstack([plant.actuators, forces], "csc"),
        sensors=sensors,
    )
    # The new ports come last among this plant's.
    a = sum(each.actuators.shape[1] for each in loop.plants[: k + 1])
    s = sum(each.sensors[0].shape[0] for each in loop.plants[: k + 1])
    D = np.insert(np.insert(loop.D, [a] * count, 0, axis=0), [s] * count, 0, axis=1)
    D[a : a + count, s : s + count] = -np.diag(rates[is_used])
    B, C = np.insert(loop.B, [s] * count, 0, axis=1), np.insert(loop.C, [a] * count, 0, axis=0)
    return replace(loop, plants=[*loop.plants[:k], plant, *loop.plants[k + 1 :]], B=B, C=C, D=D)
