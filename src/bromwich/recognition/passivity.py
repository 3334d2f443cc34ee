"""The matrices of a model that may be passive: one that can only store energy or lose it.

Its symmetry and its damping are checked here, and `energy` proves the rest.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bromwich._arguments import Array, Sparse, as_sparse
from bromwich.guarantee.projection import MASSLESS
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.definiteness import (
    hermitian_and_skew,
    is_assembled_symmetric,
    is_dominant,
    iterated_mass,
    lifted_cholesky,
)
from bromwich.linalg.operator import Operator, Polynomial, Term
from bromwich.linalg.pencil import Factorization
from bromwich.models.facts import Fact
from bromwich.models.forms import structure_of, without_ratio
from bromwich.models.system import System
from bromwich.recognition.damping import Damping, proportional_damping, split_damping
from bromwich.recognition.structure import band_frequency, symmetric_structure

_RINGING = 5.0  # a frequency over a rate of decay; tunes speed
_LARGE_MESH = 40_000  # unknowns; tunes speed and memory


class Mass:
    """A symmetric mass matrix. One factorization both proves it semidefinite and inverts it. For a
    large mesh, conjugate gradients do both, in a fraction of the time and memory."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self._diagonal = matrix, matrix.diagonal()
        self._is_lumped = matrix.nnz == np.count_nonzero(self._diagonal)

    def is_semidefinite(self) -> bool:
        return is_dominant(self.matrix) or self._inverse is not None

    def inertia(self, force: Array) -> float:
        """``force^T M^{-1} force``; infinite if the force acts where there is no mass."""
        has_mass = self._diagonal > 0
        if force[~has_mass].any():
            return np.inf
        lumped = float(np.sum(force[has_mass] ** 2 / self._diagonal[has_mass]))
        if self._is_lumped or not lumped:
            return lumped
        inertia = force @ self._inverse.solve(force, check=False) if self._inverse else np.inf
        return float(inertia) if inertia <= MASSLESS * lumped else np.inf

    def acceleration(self, force: Array) -> Array:
        """``M^{-1} force``, for one that it `bears`."""
        if self._is_lumped or self._inverse is None:
            return force / np.where(force, self._diagonal, 1)
        x = self._inverse.solve(force, check=False)
        return x + self._inverse.solve(force - self.matrix @ x, check=False)  # without the lift

    def accelerations(self, forces: Array) -> Array:
        """The same for many columns, to about 1e-14. Where there is no mass, they are zero."""
        has_mass, inverse = self._diagonal[:, None] > 0, None if self._is_lumped else self._inverse
        forces = np.ascontiguousarray(forces * has_mass)
        if inverse is None:
            return forces / np.where(has_mass, self._diagonal[:, None], 1)
        return inverse.solve_block(forces)

    def bears(self, force: Array) -> bool:
        """Whether a force acts only where there is mass."""
        parts = (np.array(part) for part in (force.real, force.imag))
        return self.is_regular or all(self.inertia(part) < np.inf for part in parts)

    @cached_property
    def is_regular(self) -> bool:
        """The acceleration under a random force shows any direction without mass."""
        masses = self._diagonal
        if not masses.all() or self._is_lumped or self._inverse is None:
            return bool(self._is_lumped and masses.all())
        if self._inverse.backend == "cg":  # which has converged on such a force
            return True
        force = np.sqrt(masses) * np.random.default_rng(0).standard_normal(len(masses))
        return bool(np.mean(masses * self._inverse.solve(force, check=False) ** 2) < MASSLESS)

    @cached_property
    def _inverse(self) -> Factorization | None:
        iterated = iterated_mass(self.matrix) if len(self._diagonal) > _LARGE_MESH else None
        return iterated or lifted_cholesky(self.matrix)


@dataclass(frozen=True)
class Passive:
    """``mass q'' + (D + skew) q' + stiffness q = f``, or ``mass q' + (stiffness + skew) q = f``.

    The symmetric `D` is semidefinite, and the mass is yet to be proved so. `halves` are the places
    of q in the state, and then those of q' if the model is of second order. A structure may
    have the damping `ratio` in every mode too, or a `loss`, which is the stiffness's imaginary
    part. The entries of the unknowns `summed` were rounded when constraints were eliminated.
    """

    mass: Mass
    stiffness: Sparse
    skew: Sparse | None
    halves: tuple[Array, ...]
    D: Sparse | None = None
    damping: Damping = Damping()
    ratio: float = 0.0
    loss: Damping | None = None
    summed: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def order(self) -> int:
        return len(self.halves)

    @property
    def n(self) -> int:
        return len(self.halves[0])

    @cached_property
    def operator(self) -> Operator:
        """The symmetric part of the dynamic stiffness: mass, stiffness, any rest of the damping."""
        damping = self.damping
        inertia = (0.0, 1.0) if self.order == 1 else (0.0, damping.alpha, 1.0)
        terms = [
            Term(self.mass.matrix, Polynomial(inertia)),
            Term(self.stiffness, Polynomial((1.0, damping.beta))),
            Term(damping.rest, Polynomial((0.0, 1.0))),
        ]
        return Operator(tuple(term for term in terms if term.matrix is not None))

    @property
    def wave_frequency(self) -> float:
        """About the top of a structure's band. Of a first-order model, the highest at which two
        neighbours swing, in spite of losses."""
        if self.order == 2:
            return band_frequency(self.mass.matrix, self.stiffness)
        if self.skew is None:
            return 0.0
        pairs, masses = sp.coo_array(self.skew), self.mass.matrix.diagonal()
        i, j, losses = pairs.row, pairs.col, np.abs(self.stiffness.diagonal()) / masses
        frequencies = np.abs(pairs.data) / np.sqrt(masses[i] * masses[j])
        swings = (frequencies > _RINGING * (losses[i] + losses[j])) & (frequencies < np.inf)
        return float(frequencies[swings].max(initial=0.0))

    @cached_property
    def top_rate(self) -> float:
        """About the largest modulus of a pole, from each unknown with the others held."""
        masses = np.where((own := self.mass.matrix.diagonal()) > 0, own, np.inf)
        rate = np.abs(self.stiffness.diagonal() / masses).max() ** (1 / self.order)
        return float(rate if self.D is None else max(rate, (self.D.diagonal() / masses).max()))

    @cached_property
    def fields(self) -> tuple[Array, ...]:
        """Masks of two sets of unknowns that only the skew part couples, as it does voltages and
        currents; or else of all. A basis that keeps them apart has no spurious frequencies."""
        alike, unlike = abs(self.mass.matrix) + abs(self.stiffness), abs(sp.csc_array(self.skew))
        doubled = sp.block_array([[alike, unlike], [unlike, alike]])
        own, opposite = np.split(connected_components(doubled, directed=False)[1], 2)
        return (own >= 0,) if (own == opposite).any() else (own < opposite, own > opposite)


@Fact
def passive_form(system: System) -> Passive | None:
    """The model in that form, if it has it. The proofs need SuiteSparse."""
    if (given := structure_of(system)) and given.ratio:
        bare = passive_form(without_ratio(system))
        return bare and replace(bare, ratio=given.ratio)
    model = symmetric_structure(system)
    mass, *others = (system.E, system.A) if model is None else (model.M, model.D, model.K)
    if not HAS_SUITESPARSE or any(matrix.dtype.kind == "c" for matrix in (mass, *others)):
        return None
    if not (mass.diagonal() > 0).any():
        return None
    if model is None:
        whole = (np.arange(mass.shape[0]),)
        return (
            Passive(Mass(mass), *hermitian_and_skew(-system.A), whole)
            if is_assembled_symmetric(mass)
            else None
        )
    halves = (model.positions, model.velocities)
    if (damping := proportional_damping(model.M, model.D, model.K)) is not None:
        return Passive(Mass(mass), model.K, None, halves, model.D, damping)
    D, skew = hermitian_and_skew(model.D)
    if (damping := split_damping(model.M, D, model.K)) is None:
        return None
    return Passive(Mass(model.M), model.K, skew, halves, D, damping)


@Fact
def lossy_form(system: System) -> Passive | None:
    """The same, for a structure whose stiffness may have a semidefinite imaginary part."""
    if not (given := structure_of(system)) or given.K.dtype.kind != "c":
        return passive_form(system)
    K, H = (as_sparse("K", part) for part in (given.K.real, given.K.imag))
    model = passive_form(System.second_order(given.M, given.D, K))
    loss = model and is_assembled_symmetric(H) and split_damping(given.M, H, K)
    return replace(model, loss=loss) if model and loss else None
