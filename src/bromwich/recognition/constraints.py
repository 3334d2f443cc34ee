"""A structure with Lagrange multipliers, as the same structure without them.

Each constraint ``G q = 0`` gives one dependent unknown by the others, so that ``q = N p``. The
multipliers do no work on such motions. They hold the part of the force ``f - K q - D q'`` that does
not accelerate the structure. Modal damping has no such part, and neither has ``alpha M``.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bromwich._arguments import EPS, Array, Sparse, as_sparse
from bromwich.errors import InputError
from bromwich.guarantee.projection import CONSTRAINT_ROUNDINGS
from bromwich.guarantee.spectrum import DAMPING_ROUNDING
from bromwich.models.blocks import both_halves, submatrix
from bromwich.models.connections import connected
from bromwich.models.facts import Fact, output_names
from bromwich.models.forms import (
    has_memory,
    is_real,
    state_count,
    stated_form,
    stated_outputs,
    structure_of,
    wiring_of,
    without_ratio,
)
from bromwich.models.structure import Structure, solved
from bromwich.models.system import System, assembled
from bromwich.models.wiring import Wiring, eye, zeros
from bromwich.parallel import batches
from bromwich.recognition.damping import without_rounding
from bromwich.recognition.passivity import Mass, passive_form
from bromwich.recognition.structure import Mechanical, ideal_constraints, second_order_form

# These tune speed: the fewest states that gain, the entries that may be added for each of K, and
# the largest factor on an independent unknown.
_FEWEST_STATES, _MOST_FILL, _LARGEST_LEVER = 200, 5.0, 100.0
_CHUNK_ENTRIES = 2_000_000  # tunes memory


class Elimination(NamedTuple):
    """Of one structure's multipliers. The first four fields are places in the state, which holds
    `rates` of the multipliers only where those border K. Of the unknowns q, p are the `free` ones.

    The `gains` give the multipliers that exert a force, and `inertial` is ``gains M N``. The `mass`
    is that of p. Where the border is in D too, as `lag` times that of K, they exert
    ``multipliers + lag rates``. `viscous` is what they feel of D beyond that, if anything.
    """

    positions: Array
    velocities: Array
    multipliers: Array
    rates: Array
    free: Array
    N: Sparse
    gains: Sparse
    inertial: Sparse
    mass: Mass
    K: Sparse
    lag: float
    viscous: Sparse | None = None

    @property
    def places(self) -> Array:
        """Of the entries of the state that depend on p."""
        q, v = (np.delete(half, self.free) for half in (self.positions, self.velocities))
        return np.r_[q, v, self.multipliers, self.rates]

    @property
    def reads_accelerations(self) -> bool:
        return self.viscous is not None and len(self.rates) > 0

    @property
    def gives_state(self) -> bool:
        """Whether its `entries` hold. A lag would delay a viscous reaction, and rounding swamps the
        accelerations if a combination of masses has none."""
        masses = self.mass.matrix.diagonal()
        force = np.sqrt(np.abs(masses)) * np.random.default_rng(0).standard_normal(len(masses))
        is_delayed = self.lag and self.viscous is not None
        return not is_delayed and (not self.inertial.nnz or self.mass.bears(force))

    def shifted(self, offset: int) -> "Elimination":
        """For a state that begins there."""
        return Elimination(*(offset + places for places in self[:4]), *self[4:])  # type: ignore

    def admits(self, q: Array) -> bool:
        """Whether displacements or velocities meet the constraints, up to rounding."""
        gross = abs(self.N) @ np.abs(q[self.free]) + np.abs(q).max()
        return bool((np.abs(self.N @ q[self.free] - q) <= CONSTRAINT_ROUNDINGS * EPS * gross).all())

    def reactions(self, forces: Array) -> Array:
        """To each column of forces."""
        if not self.inertial.nnz:
            return -(self.gains @ forces)
        return self.inertial @ self.mass.accelerations(self.N.T @ forces) - self.gains @ forces

    def feels(self, forces: Any) -> bool:
        """Whether there is any reaction to some columns of forces, beyond their rounding."""
        mixture = forces @ np.random.default_rng(0).standard_normal((forces.shape[1], 1))
        rounding = EPS * np.abs(mixture).max() * abs(self.gains).sum(axis=1)
        return bool((np.abs(self.reactions(mixture)[:, 0]) > rounding).any())

    def entries(self, rows: Array) -> tuple[Array, Array]:
        """Those at the `places`, with each of some rows as p, as p' and as p''; and the norms of
        the terms that cancel in them."""
        q = self.N @ rows.T
        tied, matrices = np.delete(q, self.free, axis=0), (self.K, self.viscous)
        elastic, viscous = (None if X is None else -self.reactions(X @ q) for X in matrices)
        # The neighbours that share a mass add as much again.
        gross = [None if X is None else 2 * abs(self.gains @ X) @ np.abs(q) for X in matrices]
        values = self._by_derivative(tied, elastic, viscous)
        return values, np.linalg.norm(self._by_derivative(tied, *gross), axis=2)

    def blocks(self, C: Any) -> list[Sparse]:
        """Some outputs of the state as outputs of p, p' and p'', but for what loads add at once."""
        C = sp.csc_array(C)
        blocks = [C[:, half] @ self.N for half in (self.positions, self.velocities)]
        blocks.append(zeros(*blocks[0].shape))
        for power, places in enumerate((self.multipliers, self.rates)):
            if (read := C[:, places]).nnz:
                on_forces = self.on_forces(read)
                blocks[power] -= on_forces @ self.K @ self.N
                if self.viscous is not None:
                    blocks[power + 1] -= on_forces @ self.viscous @ self.N
        return blocks

    def on_forces(self, C: Sparse) -> Sparse:
        """Some outputs of the reactions as outputs of the forces."""
        gains, inertial = (sp.csr_array(C) @ X for X in (self.gains, self.inertial))
        coupled = np.flatnonzero(np.diff(inertial.indptr))
        for rows in batches(coupled, 1 + _CHUNK_ENTRIES // len(self.free)):
            shares = self.mass.accelerations(inertial[rows].toarray().T)
            # They fade with the distance from the constraint.
            sizes = np.abs(shares) * np.sqrt(self.mass.matrix.diagonal())[:, None]
            shares = sp.csr_array((shares * (sizes > EPS * sizes.max(axis=0))).T)
            gains -= eye(C.shape[0])[:, rows] @ shares @ self.N.T
        return -gains

    def _by_derivative(self, tied: Array, elastic: Any, viscous: Any) -> Array:
        """From columns, by derivative of p, column and place."""
        count, m = len(tied), len(self.multipliers)
        result = np.zeros((3, 2 * count + 2 * m, tied.shape[1]), tied.dtype)
        result[0, :count] = result[1, count : 2 * count] = tied
        result[0, -2 * m : -m] = result[1, -m:] = elastic
        result[1, -2 * m : -m] = result[2, -m:] = 0 if viscous is None else viscous
        return result[: 2 + self.reads_accelerations, : len(self.places)].swapaxes(1, 2)


class Unconstrained(NamedTuple):
    """A `system` whose state is the entries `kept` of the whole."""

    system: System
    kept: Array
    eliminations: Sequence[Elimination]

    def admits(self, x: Array) -> bool:
        """Whether a state meets the constraints, up to rounding."""
        each = self.eliminations
        return all(e.admits(x[e.positions]) and e.admits(x[e.velocities]) for e in each)


@Fact
def eliminated(system: System) -> Unconstrained | None:
    """If it has such multipliers, and the inputs are only forces. Its outputs leave them out."""
    if state_count(system) < _FEWEST_STATES or has_memory(system) or not is_real(system):
        return None
    with suppress(InputError, ValueError):  # the constraints are not independent
        return _of_parts(wiring) if (wiring := wiring_of(system)) else _of_structure(system)
    return None


@Fact
def unconstrained(system: System) -> Unconstrained | None:
    """The same with all its outputs, unless those follow a derivative or a lag of the inputs."""
    if (free := eliminated(system)) is None:
        return None
    if _reads_multipliers(system, free):
        (own,), (C, fed) = free.eliminations, stated_outputs(system)
        C, inner = sp.csc_array(C), free.system
        if own.lag or C[:, own.rates].nnz or not own.mass.is_semidefinite():
            return None
        direct = own.on_forces(C[:, own.multipliers]) @ sp.csr_array(system.B)[own.velocities]
        (Cp, Cv, _), fed = own.blocks(C), fed + direct.toarray()
        rows = both_halves(Cp, Cv, 1)
        free = free._replace(
            system=assembled(stated_form(inner), len(free.kept), inner.B, rows, fed)
        )
        passive_form.provide(free.system, passive_form(inner))
    output_names.provide(free.system, output_names(system))
    return free


def _reads_multipliers(system: System, free: Unconstrained) -> bool:
    places = np.concatenate([np.r_[e.multipliers, e.rates] for e in free.eliminations])
    return bool(abs(stated_outputs(system)[0][:, places]).sum())


def _of_parts(wiring: Wiring) -> Unconstrained | None:
    if not any(each := [*map(eliminated, wiring.parts)]):
        return None
    parts, kept, eliminations, start = [], [], list[Elimination](), 0
    for part, own in zip(wiring.parts, each, strict=True):
        if own and _reads_multipliers(part, own):
            return None  # a reaction passes inputs on, which the wiring has not allowed for
        own = own or Unconstrained(part, np.arange(state_count(part)), ())
        parts.append(own.system)
        kept.append(start + own.kept)
        eliminations += [elimination.shifted(start) for elimination in own.eliminations]
        start += state_count(part)
    whole = connected(wiring._replace(parts=tuple(parts), states=sum(map(state_count, parts))))
    return Unconstrained(
        whole, np.r_[np.concatenate(kept), start : start + wiring.ports], eliminations
    )


def _of_structure(system: System) -> Unconstrained | None:
    given, (C, fed) = structure_of(system), stated_outputs(system)
    model, lag = _in_stiffness(given) if given else (second_order_form(system), 0.0)
    if model is None or (constraints := model.constraints) is None:
        return None
    q, v, multipliers = model.positions, model.velocities, constraints.multipliers
    B, C, ratio = sp.csr_array(system.B), sp.csc_array(C), given.ratio if given else 0.0
    Ca = None if given is None or given.Ca is None else sp.csc_array(given.Ca)
    is_plain = given or (system.E.diagonal()[q] == 1).all()
    if not is_plain or B[v].nnz < B.nnz or (Ca is not None and Ca[:, multipliers].nnz):
        return None

    costs, F = sp.csr_array(abs(constraints.forces.T)), sp.csr_array(constraints.forces)
    costs.data = 1 + np.log(costs.data.max() / costs.data)
    dependent = min_weight_full_bipartite_matching(costs)[1]
    free, units = np.delete(np.arange(len(q)), dependent), sp.csc_array(eye(len(q)))
    used = free[np.diff(F.indptr)[free] > 0]
    inverse = sp.csr_array(solved(sp.csc_array(F[dependent]), eye(len(dependent))))
    levers = -sp.csr_array((F[used] @ inverse).T)
    fill = np.sum(np.diff(levers.indptr) ** 2.0)
    if fill > _MOST_FILL * model.K.nnz or np.abs(levers.data).max(initial=0.0) > _LARGEST_LEVER:
        return None
    N = sp.csr_array((units + units[:, dependent] @ levers @ units[:, used].T)[:, free])

    M, D, K = (as_sparse("M", N.T @ X @ N.tocsc()) for X in (model.M, model.D, model.K))
    form = Structure(M, D, K, ratio, None if Ca is None else as_sparse("Ca", Ca[:, q] @ N))
    rows = both_halves(C[:, q] @ N, C[:, v] @ N, 1)
    inner = assembled(form, 2 * len(free), both_halves(None, N.T @ B[v], 0), rows, fed)
    if (passive := passive_form(without_ratio(inner))) is None:
        return None
    passive_form.provide(inner, replace(passive, ratio=ratio, summed=np.searchsorted(free, used)))

    rates = given.M.shape[0] + multipliers if given else multipliers[:0]
    gains, K = inverse @ units[:, dependent].T, model.K.tocsr()
    inertial = sp.csr_array(gains.tocsc() @ model.M) @ N
    own = Elimination(q, v, multipliers, rates, free, N, gains, inertial, passive.mass, K, lag)
    viscous = sp.csc_array(model.D - passive.damping.alpha * model.M - lag * model.K)
    viscous = without_rounding(viscous, model.D.diagonal()).tocsr()
    if (gains @ viscous).nnz or (viscous.nnz and own.feels(viscous)):  # the first takes no solve
        own = own._replace(viscous=viscous)
    return Unconstrained(inner, np.r_[q[free], v[free]], [own])


def _in_stiffness(given: Structure) -> tuple[Mechanical | None, float]:
    """Where K is bordered by the constraints, as finite element codes write it. Damping in
    proportion to that K borders D too, by the factor that is returned."""
    n, K = given.M.shape[0], given.K
    is_bare = (np.diff(given.M.indptr) == 0) & (K.diagonal() == 0)
    if not len(multipliers := np.flatnonzero(is_bare)):
        return None, 0.0
    q = np.flatnonzero(~is_bare)
    if (constraints := ideal_constraints(-K, multipliers, q)) is None:
        return None, 0.0
    M, D, inner = (submatrix(X, q, q) for X in given[:3])
    if M.nnz + inner.nnz + 2 * constraints.forces.nnz != given.M.nnz + K.nnz:
        return None, 0.0
    if lag := float(abs(given.D[:, multipliers]).sum() / abs(constraints.forces).sum()):
        excess, rounding = abs(given.D - lag * K), DAMPING_ROUNDING * lag * abs(K)
        is_alike = not (is_off := excess > rounding)[multipliers].nnz + is_off[:, multipliers].nnz
    else:
        is_alike = D.nnz == given.D.nnz
    return Mechanical(M, D, inner, q, n + q, constraints) if is_alike else None, lag
