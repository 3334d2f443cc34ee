"""The projected plants with their loop closed, and the errors of the plants passed through it.

On the forces that the loop drives or reads, let G be the plants' compliance, ``G + error`` the true
one, and k the controller. The small loop answers a disturbance of its sensors with the forces
``S = (I - k G)^{-1} k``. An output then errs by the open loop's error, driven by the true forces
and read through the small loop. The true forces are bounded in either of two ways.

**Small gain.** They are the small loop's plus ``S error`` times themselves. If that gain is below
one all along a path, then by Rouché's theorem the true loop has no more poles right of it than the
small one. So a mode outside the basis that the loop drives unstable cannot be missed.

**Passivity.** If the controller only takes energy out, it does so from any passive plant, and S is
bounded whatever the error is. That holds for every plant between the small one and the true one.
Left of the imaginary axis a plant gives a little energy back, and its inertia limits how much.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bromwich._arguments import EPS, Array
from bromwich.guarantee.projection import PASSIVE_ROUNDINGS, RETURNED
from bromwich.linalg.operator import linearised
from bromwich.reduction.structures.ports import CONTROLLER, Port, Spaces
from bromwich.reduction.structures.reduced import ANEW, Reduced, Response
from bromwich.spectrum.modes import finite_poles

_CHUNK_ENTRIES, _SMALL_GAIN = 1_000_000, 0.5  # tune memory and speed

Key = tuple[int, int]  # a plant, and one of its forces


class Closure(NamedTuple):
    """For some ports at some z. Each plant has a response to them as `loads` and as `outputs`.

    `gain` is the small gain, or zero where the loop `is_passive`.
    """

    loads: list[Response]
    outputs: list[Response]
    gain: Array
    is_passive: Array


class _Around(NamedTuple):
    """The small loop at each z: k and S; its forces under each port as a load; and each port as an
    output under a disturbance of each sensed force, and under itself."""

    k: Array
    S: Array
    forces: Array
    readings: Array
    compliance: Array


class Closed:
    """Some spaces as they stand. `each` has their projected models."""

    def __init__(self, spaces: Spaces, care: int = ANEW) -> None:
        self.spaces, self.loop = spaces, spaces.loop
        self.each = [Reduced(space, care) for space in spaces.each]
        self._keys = sorted(
            {p.key for ports in (*spaces.actuators, *spaces.sensors) for p in ports}
        )

    @cached_property
    def poles(self) -> Array:
        """Of the plants, and of the loop."""
        return np.concatenate([*(reduced.poles for reduced in self.each), self.loop_poles])

    @cached_property
    def loop_poles(self) -> Array:
        if self.loop.is_bare:
            return np.empty(0, complex)
        # With unit masses, none is taken for the rounding of another.
        lengths = [np.sqrt(np.where(each.has_mass, each.masses, 1)) for each in self.each]
        return finite_poles(*self.pencil(lengths, is_rough=True))

    @property
    def growth(self) -> float:
        """The largest real part that a path has to clear."""
        return max(*(each.energy.growth for each in self.each), *self.loop_poles.real, 0.0)

    def pencil(
        self, lengths: Sequence[Array], is_twin: bool = False, is_rough: bool = False
    ) -> tuple[Array, Array]:
        """E and A, for each plant's vectors over these lengths and then the controller."""
        loop, spaces = self.loop, self.spaces
        pencils = [
            linearised(each.in_powers_of_z(is_twin, is_rough) / np.outer(own, own))
            for each, own in zip(self.each, lengths, strict=True)
        ]
        E, A = (scipy.linalg.block_diag(*X) for X in zip(*pencils, (loop.E, loop.A), strict=True))
        starts = np.cumsum([0, *(len(own) for own, _ in pencils)])

        def rows(groups: Sequence[Sequence[Port]], is_force: bool = False) -> Array:
            """On the state, and on its derivative."""
            result = np.zeros((2, len(groups), len(A)))
            for j, (force, size, power, k) in ((j, p) for j, g in enumerate(groups) for p in g):
                m, last = len(lengths[k]), loop.plants[k].model.order - 1
                first = starts[k] + m * (last if is_force else min(power, last))
                shape = size * self.each[k].loads[force] / lengths[k]
                result[int(power > last), j, first : first + m] += shape
            return result

        forces, (sensors, rates) = rows(spaces.actuators, True)[0].T, rows(spaces.sensors)
        sensed = forces @ loop.D
        sensed[starts[-1] :] = loop.B
        A[:, starts[-1] :] += forces @ loop.C
        return E - sensed @ rates, A + sensed @ sensors

    def closure(self, z: Array, keys: Sequence[Key], is_on_path: bool = True) -> Closure:
        if self.loop.is_bare:
            responses = [self.each[0].response(z, np.array([force for _, force in keys]))]
            return Closure(responses, responses, np.zeros(len(z)), np.ones(len(z), bool))
        around, count = self._around(z, keys), len(self._keys)
        loads, outputs, own = list[Response](), list[Response](), []
        for k, each in enumerate(self.each):
            both = [*self._keys, *keys]
            forces = np.unique([0, *(force for plant, force in both if plant == k)])
            places = forces.searchsorted([force * (plant == k) for plant, force in both])
            response, is_own = each.response(z, forces), np.array([p == k for p, _ in both])
            sizes = np.where(is_own, np.array(response[:4])[:, :, places], 0)
            looped, direct = sizes[..., :count], sizes[..., count:]
            own.append(looped[0])
            for side, mixing in ((loads, around.forces), (outputs, around.readings.swapaxes(1, 2))):
                mixed = direct + (looped[:, :, None] @ np.abs(mixing))[:, :, 0]
                side.append(Response._make([*mixed, around.compliance, response.inverse]))

        residuals = np.stack(own, axis=1)  # by z, plant and force
        inverse = np.stack([each.inverse for each in loads], axis=1)
        first = np.stack([each.residual for each in loads], axis=1)
        gains = np.fmin(residuals @ np.abs(around.S) @ (inverse * residuals).swapaxes(1, 2), 1e100)
        gain = np.abs(np.linalg.eigvals(gains)).max(axis=1)
        small = np.where((gain < 1)[:, None, None], gains, 0)
        true = np.linalg.solve(np.eye(len(own)) - small, first)
        true[gain >= 1] = np.inf

        strongest = self._passive_bound(z, around.k, is_needed=~(gain < _SMALL_GAIN) & is_on_path)
        norms = np.linalg.norm(residuals, axis=2, keepdims=True)
        errors = np.linalg.norm(norms * inverse * first, axis=1, keepdims=True)
        true = np.fmin(true, first + norms * strongest[:, None, None] * errors)
        loads = [each._replace(residual=true[:, k]) for k, each in enumerate(loads)]
        return Closure(loads, outputs, np.where(strongest < np.inf, 0, gain), strongest < np.inf)

    def _passive_bound(self, z: Array, k: Array, is_needed: Array) -> Array:
        """On the norm of any passive plant's S: 1 / c, if ``Re(-d k) >= c k^H k``, for a direction
        d in which the dynamic stiffness has no negative real part."""
        orders = {plant.model.order for plant in self.loop.plants}
        s = z - max(each.energy.growth for each in self.each)
        if len(orders) > 1 or not k.size:
            return np.full(len(z), np.inf if k.size else 0.0)
        turn = (s.conj() / np.abs(s)) ** (orders.pop() - 1)
        k = np.nan_to_num(-k * turn[:, None, None])
        _, sizes, axes = np.linalg.svd(k)
        noise = PASSIVE_ROUNDINGS * EPS * sizes[:, :1]
        real = axes @ (k + k.conj().swapaxes(1, 2)) @ axes.conj().swapaxes(1, 2) / 2
        is_passive = np.linalg.eigvalsh(real)[:, 0] >= -noise[:, 0]
        # A direction that k does not act in sets no limit.
        is_idle = sizes <= noise
        units = np.where(is_idle, 0, 1 / sizes)
        scaled = units[:, :, None] * real * units[:, None, :]
        scaled += np.eye(k.shape[1]) * (is_idle * units.max(axis=1, keepdims=True))[:, None]
        least = np.linalg.eigvalsh(scaled)[:, 0] * is_passive
        if (is_left := s.real <= 0).any():
            is_known = (is_left & is_needed & is_passive).any()
            inertias = (self.each[k].space.inertia(force) for k, force in self._keys)
            returned = -RETURNED * s.real * (sum(inertias) if is_known else np.inf) / s.imag**2
            least -= np.where(
                is_left, returned / np.abs(s) ** (self.each[0].energy.model.order - 1), 0
            )
        return np.where(least > 0, 1 / least, np.inf)

    def _open(self, z: Array, keys: Sequence[Key]) -> Array:
        """The plants' compliance between all these forces."""
        result = np.zeros((len(z), len(keys), len(keys)), complex)
        plants, forces = np.array(keys, int).reshape(-1, 2).T
        for k, each in enumerate(self.each):
            own = np.flatnonzero(plants == k)
            result[:, own[:, None], own] = each.transfer(z, forces[own])
        return result

    def _around(self, z: Array, keys: Sequence[Key]) -> _Around:
        loop, own, spaces = self.loop, self._keys, self.spaces
        pushing, sensing = (self._mixing(z, ports) for ports in (spaces.actuators, spaces.sensors))
        pushing = pushing.swapaxes(1, 2)
        unknowns, offsets = (np.zeros((n, len(keys))) for n in loop.B.shape)
        for j, (plant, force) in enumerate(keys):
            if plant == CONTROLLER:
                unknowns[:, j], offsets[:, j] = spaces.terminals[force]
        columns, rows = np.c_[loop.B, unknowns], np.r_[loop.C, unknowns.T]
        chunks = np.array_split(z, 1 + len(z) * loop.A.size // _CHUNK_ENTRIES)
        K = np.concatenate([rows @ _resolved(loop.E, loop.A, columns, each) for each in chunks])
        a, s = loop.D.shape
        K[:, :a, :s] += loop.D
        K[:, :, s:] += K[:, :, :s] @ offsets / z[:, None, None]
        k, read = pushing @ K[:, :a, :s] @ sensing, K[:, a:, :s] @ sensing

        halves = np.split(self._open(z, [*own, *keys]), [len(own)], axis=1)
        (G, felt), (shown, direct) = (np.split(half, [len(own)], axis=2) for half in halves)
        closing = np.linalg.inv(np.eye(len(own)) - k @ G)
        S, forces = closing @ k, closing @ (k @ felt + pushing @ K[:, :a, s:])
        shown = shown + read @ G
        compliance = np.einsum("zij,zji->zi", shown, forces) + direct.diagonal(0, 1, 2)
        compliance[:, [plant == CONTROLLER for plant, _ in keys]] = np.inf
        return _Around(k, S, forces, read + shown @ S, compliance)

    def _mixing(self, z: Array, groups: Sequence[Sequence[Port]]) -> Array:
        """By z, actuator or sensor, and force."""
        mixing = np.zeros((len(z), len(groups), len(self._keys)), complex)
        for j, port in ((j, port) for j, group in enumerate(groups) for port in group):
            mixing[:, j, self._keys.index(port.key)] += port.size * z**port.power
        return mixing


def _resolved(E: Array, A: Array, columns: Array, z: Array) -> Array:
    """``(zE - A)^{-1} columns`` at each z."""
    return np.linalg.solve(
        z[:, None, None] * E - A, np.broadcast_to(columns, (len(z), *columns.shape))
    )
