"""A loop's loads and outputs as forces of its plants' spaces, and the errors that follow.

A load ``q' = v + g u`` on the positions, as an initial displacement is, acts like the force
``-K g / z`` once g is in the basis. The norm of the state, and that of many outputs, is read by a
few random outputs. Each of many outputs also errs by no more than its own norm times the error in
the energy.
"""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, to_dense
from bromwich.guarantee.projection import NORM_PROBE_SAFETY, NORM_PROBES
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.gauge import output_gains
from bromwich.models.wiring import eye
from bromwich.recognition.loop import Loop
from bromwich.reduction.structures.reduced import ANY_FORCE
from bromwich.reduction.structures.space import Space, Wish

CONTROLLER = -1  # as the number of a plant
READ_OUTPUTS = 48  # tunes speed: more than these are bounded together
_FEW_REACTIONS = 8  # the same, for multipliers


class Port(NamedTuple):
    """``size z^power`` times one of a plant's forces, as a load or as an output."""

    force: int
    size: float
    power: int = 0
    plant: int = 0

    @property
    def key(self) -> tuple[int, int]:
        return self.plant, self.force


class Terminal(NamedTuple):
    """A port of the controller: a vector on its unknowns, or else the integral of one on its
    sensors."""

    unknowns: Array
    sensors: Array


class Spaces:
    """One for each plant of a loop, which grow together. `actuators` and `sensors` have the ports
    that make up each."""

    def __init__(self, loop: Loop, each: Sequence[Space]) -> None:
        self.loop, self.each = loop, each
        self.terminals: list[Terminal] = []
        self.actuators: list[list[Port]] = []
        self.sensors: list[list[Port]] = []
        for k, plant in enumerate(() if loop.is_bare else loop.plants):
            self.actuators += [self.ports(k, force) for force in to_dense(plant.actuators).T]
            for rows in zip(*map(to_dense, plant.sensors), strict=True):
                self.sensors.append([p for j, c in enumerate(rows) for p in self.ports(k, c, j)])

    @property
    def steps(self) -> int:
        return sum(space.steps for space in self.each)

    def extend(self, steps: int, wishes: Sequence[Wish]) -> None:
        """The forces that are wished for share the steps. No plant is left without a vector."""
        wanted = {(wish.plant, wish.port) for wish in wishes if wish.plant != CONTROLLER}
        share = (steps - self.steps) / max(len(wanted), 1)
        for k, space in enumerate(self.each):
            own = [wish for wish in wishes if wish.plant == k]
            if own or not space.steps:
                more = ceil(share * len({wish.port for wish in own})) if own else 1
                space.extend(space.steps + more, own or [Wish(0, space.energy.shift)])

    def ports(self, plant: int, vectors: Array, power: int = 0) -> list[Port]:
        """For the real and the imaginary part of a vector, or of each row, unless they are zero."""
        if plant != CONTROLLER:
            forces = map(self.each[plant].add_force, _real_parts(vectors))
            return [Port(*force, power, plant) for force in forces]
        return [self._terminal(part, np.zeros(len(self.sensors))) for part in _real_parts(vectors)]

    def of_load(self, vector: Array) -> list[Port]:
        """Those of a load on the whole state."""
        ports, seen = self.ports(CONTROLLER, vector[self.loop.rest]), []
        for k, (plant, space) in enumerate(zip(self.loop.plants, self.each, strict=True)):
            *positions, forces = (vector[half] for half in plant.halves)
            ports += self.ports(k, forces)
            seen.append(plant.sensors[0] @ (positions[0] if positions else 0 * forces))
            for displacement in (part for q in positions for part in _real_parts(q)):
                space.add_state(displacement)
                ports += self.ports(k, -space.energy.restoring_force(displacement), -1)
                # A rigid displacement meets no force, and has no error.
                ports = ports or [self.ports(k, displacement)[0]._replace(size=0.0)]
        none = np.zeros(len(self.loop.rest))
        return ports + [self._terminal(none, part) for part in _real_parts(np.concatenate(seen))]

    def blocks(self, C: Any) -> Iterator[tuple[int, int, Any]]:
        """The plant, the power of z, and the columns of a stated C, for each run of the state.
        The accelerations come last."""
        columns = sp.csc_array(C) if sp.issparse(C) else C
        each = [*enumerate(plant.blocks(columns) for plant in self.loop.plants)]
        yield from ((k, power, X) for k, blocks in each for power, X in enumerate(blocks[:2]))
        if len(self.loop.rest):
            yield CONTROLLER, 0, columns[:, self.loop.rest]
        yield from ((k, 2, X) for k, blocks in each for X in blocks[2:])

    def _terminal(self, unknowns: Array, sensors: Array) -> Port:
        self.terminals.append(Terminal(unknowns, sensors))
        return Port(len(self.terminals) - 1, 1.0, 0, CONTROLLER)


class Outputs:
    """The `ports` that show the errors in a gauge's channels. The probes come first.

    `gains` are the norms of each output's row of C, on each run of the state.
    """

    def __init__(self, spaces: Spaces, n: int, C: Any, on_outputs: bool) -> None:
        count, self.ports = 0 if C is None else C.shape[0], list[Port]()
        self._norms = 1 if on_outputs else NORM_PROBES
        for plant, power, block in spaces.blocks(np.empty((0, n))):
            self.ports += spaces.ports(plant, _probes(self._norms, block.shape[1]), power)
        runs = len(self.ports) // self._norms
        probed, reactions = _dependent_ports(spaces, n, self._norms)
        self.ports += probed
        self._first_output, self._channels = len(self.ports), 1 + count
        blocks = list(spaces.blocks(C)) if count else []
        gains = [output_gains(block) for _, power, block in blocks if power < 2]
        self.gains = np.reshape(gains or [], (runs, count))

        # For each run of probes on the outputs: their gains, and their norms in the energy.
        self._together: list[tuple[Array, Array]] = []
        for plant, power, block in blocks if count > READ_OUTPUTS else ():
            for part in (block.real, block.imag)[: 1 + (block.dtype.kind == "c")]:
                if (own := output_gains(part)).any():
                    mixtures = _probes(NORM_PROBES, count) / np.where(own, own, np.inf)
                    probes = spaces.ports(plant, mixtures @ part, power)
                    worst, norms = probes[0], own + np.inf  # a loop may amplify any force
                    if spaces.loop.is_bare:
                        worst = Port(ANY_FORCE, 1.0, power)
                        norms = np.sqrt(own * _responses(spaces.each[0], probes, part))
                    self._together.append((own, norms))
                    self.ports += [*probes, worst]
        self.first_read, owners = len(self.ports), [0] * len(reactions)
        self.ports += reactions
        for plant, power, block in blocks if count <= READ_OUTPUTS else ():
            self.ports += spaces.ports(plant, rows := to_dense(block), power)
            owners += [1 + k for k, row in enumerate(rows) for _ in _real_parts(row)]
        self._owners = np.array(owners, int)

    def estimated(self, errors: Array) -> Array:
        """As `in_channels`, for errors that are themselves only generous estimates."""
        return self.in_channels(errors, safety=1.0)

    def in_channels(self, errors: Array, safety: float = NORM_PROBE_SAFETY) -> Array:
        """From errors by epoch and port, those by epoch and channel."""
        of_state, of_outputs, read = np.hsplit(errors, [self._first_output, self.first_read])
        channels = np.zeros((len(errors), self._channels))
        channels[:, 0] = np.hypot.reduce(of_state, axis=1) / np.sqrt(self._norms)
        channels[:, 0] *= safety if self._norms > 1 else 1
        for k, (gains, norms) in enumerate(self._together):
            *probes, worst = of_outputs[:, k * (NORM_PROBES + 1) :][:, : NORM_PROBES + 1].T
            jointly = np.outer(np.hypot.reduce(probes) / np.sqrt(NORM_PROBES), gains)
            channels[:, 1:] += safety * np.where(gains, np.fmin(jointly, np.outer(worst, norms)), 0)
        np.add.at(channels.T, self._owners, read.T)
        return channels

    def behind(self, channel: int) -> Sequence[int]:
        """The positions of the ports that make up a channel's error."""
        own = self.first_read + np.flatnonzero(self._owners == channel)
        if not channel:
            return [*range(self._first_output), *own]
        runs = range(self._first_output, self.first_read)
        together = [k for k in runs if self.ports[k].force != ANY_FORCE]
        return own.tolist() or together or range(self._first_output)


def _dependent_ports(spaces: Spaces, n: int, count: int) -> tuple[list[Port], list[Port]]:
    """For the entries of the state that constraints give: so many probes; and if the norm is judged
    and the reactions are few, those on their own."""
    ports: tuple[list[Port], list[Port]] = [], []
    for k, own in enumerate(plant.elimination for plant in spaces.loop.plants):
        if own is not None:
            entries, read = eye(n)[own.places], len(own.multipliers) + len(own.rates)
            read *= count > 1 and len(own.multipliers) <= _FEW_REACTIONS
            probed = entries.shape[0] - read
            # A reaction reads two derivatives, whose errors may be in step.
            rows = np.sqrt(2) * _probes(count, probed) @ entries[:probed], entries[probed:]
            for some, C in zip(ports, rows, strict=True):
                for power, block in enumerate(own.blocks(C)):
                    some += spaces.ports(k, block.toarray(), power)
    return ports


def _responses(space: Space, probes: Sequence[Port], C: Any) -> Array:
    """The root mean square of each output under the probes. In ``C S^{-1} C^T`` with its columns
    over the gains, that estimates the norm of a row, which bounds its entry on the diagonal."""
    deflections = space.deflections([port.force for port in probes])
    return row_norms(C @ deflections.T * [port.size for port in probes]) / np.sqrt(len(probes))


def _probes(count: int, length: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, length))


def _real_parts(vectors: Array) -> Iterator[Array]:
    for vector in np.atleast_2d(vectors):
        parts = (vector.real, vector.imag) if vector.dtype.kind == "c" else (vector,)
        yield from (np.ascontiguousarray(part) for part in parts if part.any())
