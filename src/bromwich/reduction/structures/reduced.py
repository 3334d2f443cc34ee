"""The projected model: its matrices, its modes, and its residual at any z."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import EPS, Array
from bromwich.guarantee.projection import ENTRY_ROUNDINGS, GRAM_ROUNDING, NO_MASS, TETHER
from bromwich.guarantee.spectrum import RIGID_ROUNDINGS
from bromwich.linalg.arnoldi import row_norms
from bromwich.reduction.structures.energy import SHIFT
from bromwich.reduction.structures.modal_damping import effective_residuals
from bromwich.reduction.structures.orthonormal import Orthonormal
from bromwich.reduction.structures.space import Space
from bromwich.spectrum.modes import Modes, corrected

# These tune speed and memory.
_CHUNK_ENTRIES = 500_000
MOST_DENSE = 400

WORST_CASE, MEASURED, ANEW = range(3)
ANY_FORCE = -1  # as a port, the worst of all forces of norm one


class Response(NamedTuple):
    """Of the projected model to some forces, with a row for each z and a column for each force.

    The `residual` is in the norm of ``S^{-1}``, as is the `force`. The solution's `size` is in that
    of S, and so is its part in the directions with mass, `moving`. The `compliance` is its product
    with its own force. The `inverse` bounds that of Z, in one column.
    """

    residual: Array
    size: Array
    moving: Array
    force: Array
    compliance: Array
    inverse: Array


class Defect(NamedTuple):
    """How far the entries of the matrices that are solved may be off, where S is the identity."""

    stiffness: float
    damping: float
    mass: float


class Reduced:
    """A space as it stands, in the eigenvectors of its mass matrix.

    `matrices` are the coefficients of the projected Z in powers of ``z - shift``. The rows of
    `rotation` are the new basis vectors, in the coordinates of W. Where the noise of
    those matrices is above the goal, more `care` has it measured, and then the model
    `is_projected_anew`.
    """

    def __init__(self, space: Space, care: int = ANEW) -> None:
        self.energy = energy = space.energy
        self.space, self._leftovers = space, space.leftovers()
        self.masses, vectors = np.linalg.eigh(space.projected[0])
        self.has_mass = self.masses > NO_MASS * self.masses[-1]
        self.masses = self.masses * self.has_mass
        is_idle = _turn_to_idle(vectors, ~self.has_mass, space.projected[1:])
        self.rotation = vectors.T @ space.basis
        self.loads = space.loads @ self.rotation.T
        beyond = _complement(space.basis)
        self._loads_beyond, self._images = space.loads @ beyond, vectors.T @ (space.images @ beyond)
        self._forces = np.hypot(row_norms(space.loads), self._leftovers)
        # The share of a force that lies beyond the basis. Some are random, as rounding errors are.
        uncovered = np.hypot(row_norms(self._loads_beyond), self._leftovers)
        self.uncovered = float((uncovered / self._forces).max())
        self._images[0, ~self.has_mass] = 0
        self.is_diagonal = len(energy.terms) == 1

        projected = [np.eye(space.steps), np.diag(self.masses)]
        acting = vectors * ~is_idle if energy.model.order == 2 else vectors
        projected += [acting.T @ matrix @ acting for matrix in space.projected[1:]]
        self.matrices = energy.operator.with_matrices(projected).coefficients()
        self.noise = noise = space.span.noise(care >= MEASURED)
        at_lowest_mode = noise.stiffness + noise.damping / np.sqrt(self.masses[-1])
        # At a high shift, the stiffness of a mode at rest is a small difference.
        magnified = at_lowest_mode * max(1, SHIFT * energy.shift / energy.growth) ** 2
        is_noisy = magnified > space.span.goal and at_lowest_mode > 3 * noise.floor
        is_noisy &= energy.model.loss is None  # whose matrix is not at hand
        self.is_noisy, is_small = is_noisy, energy.model.order == 2 and space.steps <= MOST_DENSE
        self.is_projected_anew = is_noisy and care == ANEW and is_small
        self.is_dense = self.is_projected_anew or not self.is_diagonal
        stiffness, damping = (noise.floor, 0.0) if self.is_projected_anew else noise[:2]
        damping += ENTRY_ROUNDINGS * EPS * np.abs(self.matrices[1]).max() * (not self.is_diagonal)
        self.defect = Defect(stiffness, damping, ENTRY_ROUNDINGS * EPS * self.masses[-1])
        self._modal = np.zeros(space.steps)  # the damping that each mode has from the ratio
        if energy.model.ratio:
            self._modal = self._modal_damping()
            self.matrices[:2] += np.multiply.outer([energy.shift, 1], np.diag(self._modal))
        if self.is_diagonal:
            self.poles = energy.shift + self._diagonal_roots()
        else:
            self.decomposition = self._decomposed()
            roots = self.decomposition[0]
            self.poles = energy.shift + 1 / roots[roots != 0]

    def _modal_damping(self) -> Array:
        energy = self.energy
        alpha, beta, shift = energy.model.damping.alpha, energy.model.damping.beta, energy.shift
        stiffness = 1 - shift * (shift + alpha) * self.masses
        noise = min(RIGID_ROUNDINGS * (EPS + self.defect.stiffness), 0.5)
        stiffness = np.where(stiffness > noise, stiffness / (1 + shift * beta), 0)
        return 2 * energy.model.ratio * np.sqrt(stiffness * self.masses)

    def in_powers_of_z(self, is_twin: bool = False, is_rough: bool = False) -> Array:
        """The coefficients of the projected Z. A twin's are off by the `defect`."""
        energy, span, (constant, linear, *quadratic) = self.energy, self.space.span, self.matrices
        for mass in quadratic:
            linear = linear - 2 * energy.shift * mass
            constant = constant - energy.shift**2 * mass
        constant = constant - energy.shift * linear
        if self.is_projected_anew and not is_rough:
            vectors = self.rotation @ span.vectors
            forces = energy.restoring_force, energy.damping_force
            constant, linear = (
                vectors @ np.array([force(x) for x in vectors]).T for force in forces
            )
            # The products are with the transpose of K.
            constant, linear = constant.T, linear + np.diag(self._modal)
        coefficients = np.array([constant, linear, *quadratic])
        return coefficients + self._draw_of_rounding(span) if is_twin else coefficients

    def _draw_of_rounding(self, span: Orthonormal) -> Array:
        """Symmetric matrices of the size of the `defect`. It is largest for the smoothest vectors,
        but also couples a light part to them."""
        m, (stiffness, damping, mass) = len(self.masses), self.defect
        smoothness = row_norms((self.rotation @ span.vectors) * np.sqrt(self.energy.diagonal))
        # The errors of the solves do not cancel in a vector, even if their smooth parts do.
        grades = np.outer(row_norms(self.rotation * np.sqrt(span.cancellations)), smoothness)
        grades = np.maximum(grades, grades.T) / grades.max()
        sizes = [stiffness * grades + ENTRY_ROUNDINGS * EPS, damping * grades][
            : self.energy.model.order
        ]
        sizes.append(np.minimum(mass, np.sqrt(np.outer(self.masses, self.masses)) / (10 * m)))
        signs = np.triu(np.random.default_rng(0).choice([-1.0, 1.0], (len(sizes), m, m)), 1)
        signs += signs.swapaxes(1, 2) + np.eye(m)
        signs[-1] *= -1  # so that the mass does not undo what the stiffness does to a frequency
        return signs * np.array(sizes)

    def response(self, z: Array, ports: Array) -> Response:
        """With a skew part, the larger of those of the model and of its transpose."""
        is_any, ports = ports == ANY_FORCE, np.maximum(ports, 0)
        respond = self._diagonal_response if self.is_diagonal else self._coupled_response
        width = len(ports) * self._range[0].shape[1] if self.is_diagonal else 0
        entries = len(z) * max(len(self.masses), width)
        parts = [
            respond(chunk, ports) for chunk in np.array_split(z, 1 + entries // _CHUNK_ENTRIES)
        ]
        residual, size, moving, compliance = map(np.concatenate, zip(*parts, strict=True))
        if self.energy.model.ratio:
            inertias = np.array([self.space.inertia(port) for port in ports])
            undamped = partial(self._diagonal_residual, ports)
            residual, inverse = effective_residuals(self.energy, z, undamped, inertias)
        else:
            inverse = 1 / self.energy.coercivity(z)[:, None]
        force = np.tile(self._forces[ports], (len(z), 1))
        # The error in the energy is at most the load's residual times the inverse.
        residual[:, is_any], force[:, is_any], compliance[:, is_any] = 1, 1, np.nan
        size[:, is_any] = moving[:, is_any] = inverse
        return Response(residual, size, moving, force, compliance, inverse)

    def transfer(self, z: Array, ports: Array) -> Array:
        """By z, and by the force that reads and the force that drives."""
        loads = self.loads[ports]
        if self.is_diagonal:
            shapes, right, left = self._flexibility(z), loads, loads.T
        else:
            roots, right, left = self.decomposition
            shapes = 1 / (1 - (z[:, None] - self.energy.shift) * roots)
            right, left = loads @ right, left @ loads.T
        products = (right.T[:, :, None] * left[:, None, :]).reshape(len(left), -1)
        return (shapes @ products).reshape(len(z), len(ports), len(ports))

    def _diagonal_roots(self) -> Array:
        """In ``z - shift``; of two real ones, the nearer."""
        constant, *others = np.diagonal(self.matrices, axis1=1, axis2=2)
        linear, *quadratic = (values / constant for values in others)
        if quadratic:
            linear = (linear - np.sqrt(linear**2 - 4 * quadratic[0] + 0j)).conj() / 2
            linear = np.where(linear.imag != 0, linear, quadratic[0] / np.where(linear, linear, 1))
        return -1 / linear[linear != 0] + 0j

    def _flexibility(self, z: Array) -> Array:
        base, inertial = self.energy.operator.weights(z[:, None])
        modal = z[:, None] * self._modal if self.energy.model.ratio else 0
        return 1 / (base + modal + inertial * self.masses)

    def _diagonal_response(self, z: Array, ports: Array) -> tuple[Array, ...]:
        flexibility, weights = self._flexibility(z), self.loads[ports].T ** 2
        squares = flexibility.real**2 + flexibility.imag**2
        size, moving = (np.sqrt(squares @ w) for w in (weights, weights * self.has_mass[:, None]))
        if self.energy.model.ratio:
            return size, size, moving, flexibility @ weights  # its residual comes later
        base, inertial = self.energy.operator.weights(z)
        residual = self._diagonal_residual(ports, base, inertial, flexibility)
        return residual, size, moving, flexibility @ weights

    @cached_property
    def _range(self) -> tuple[Array, Array, Array]:
        """The images, and the loads beyond the basis, in the few directions that the images have;
        and the norm of what is left of those loads."""
        _, sizes, axes = np.linalg.svd(self._images[0], full_matrices=False)
        axes = axes[sizes > NO_MASS * self.masses[-1]]
        loads = self._loads_beyond @ axes.T
        rests = np.hypot(row_norms(self._loads_beyond - loads @ axes), self._leftovers)
        return self._images[0] @ axes.T, loads, rests

    def _diagonal_residual(
        self, ports: Array, base: Array, inertial: Array, flexibility: Array | None = None
    ) -> Array:
        """For ``base S + inertial M``.

        Beyond the basis, a solution cannot move by x without the basis following by Y x, which has
        its own energy. So the residual counts in the norm of ``(I + Y^H Y)^{-1}``. For one force
        that gives Weyl's disc, which holds all that a model with the same moments can answer.
        """
        images, within, beyond = self._range
        if flexibility is None:
            flexibility = 1 / (base[:, None] + inertial[:, None] * self.masses)
        count, following = images.shape[1], inertial[:, None] * flexibility
        pushed = (images[:, :, None] * self.loads[ports].T[:, None, :]).reshape(len(images), -1)
        parts = (np.r_[following.real, following.imag] @ pushed).reshape(
            2, len(base), count, len(ports)
        )
        parts[0] -= within[ports].T
        pairs = (images[:, :, None] * images[:, None, :]).reshape(len(images), -1)
        gram = ((following.real**2 + following.imag**2) @ pairs).reshape(len(base), count, count)
        # Less its own rounding, which could hide a direction that the basis does not follow.
        kept = 1 / (1 + len(images) * EPS * np.trace(gram, axis1=1, axis2=2) / GRAM_ROUNDING)
        gram = np.where(kept[:, None, None] > 0, gram * kept[:, None, None], 0) + np.eye(count)
        solved = parts / gram if count == 1 else np.linalg.inv(gram) @ parts
        return np.sqrt(np.abs(np.einsum("kzip,kzip->zp", parts, solved)) + beyond[ports] ** 2)

    def _decomposed(self) -> tuple[Array, Array, Array]:
        """``Z^{-1} = right diag(1 / (1 - s roots)) left``, by a linearisation in ``1 / s``."""
        matrices, m, growth = self.matrices.copy(), len(self.masses), self.energy.growth
        if len(matrices) == 2:
            inverse = np.linalg.inv(matrices[0])
            roots, vectors = np.linalg.eig(-inverse @ matrices[1])
            return roots + 0j, vectors + 0j, np.linalg.solve(vectors, inverse) + 0j
        # A little mass and damping split the double pole at infinity of a direction with neither.
        weights = np.sqrt(np.maximum(self.masses, EPS * self.masses[-1]))
        matrices[1] += np.diag(3 * weights * ~self.has_mass)
        inverse = np.linalg.inv(matrices[0] + np.diag(TETHER * growth**2 * self.masses))
        generator = np.block(
            [[-inverse @ matrices[1], -inverse * weights], [np.diag(weights), np.zeros((m, m))]]
        )
        roots, vectors = np.linalg.eig(generator)
        left = np.linalg.solve(vectors, np.r_[inverse, np.zeros((m, m))])
        return roots + 0j, vectors[:m] + 0j, left + 0j

    def _coupled_response(self, z: Array, ports: Array) -> tuple[Array, ...]:
        terms, s = self.energy.terms, z - self.energy.shift
        factors = [term.factor(z)[:, None] for term in terms]
        roots, right, left = self.decomposition
        shapes, sides = 1 / (1 - s[:, None] * roots), [(right, left, 1)]
        if terms[-1].is_skew:
            sides.append((left.T, right.T, -1))
        result = tuple(np.zeros((len(s), len(ports)), kind) for kind in (float,) * 3 + (complex,))
        for column, port in enumerate(ports):
            load = self.loads[port]
            for right, left, sign in sides:
                solutions = shapes @ (right * (left @ load)).T
                parts = np.r_[solutions.real, solutions.imag]
                residuals = self._loads_beyond[port] + np.zeros((len(s), 1), complex)
                for term, factor, images in zip(terms, factors, self._images, strict=True):
                    real, imaginary = np.split(parts @ images, 2)
                    residuals -= (sign if term.is_skew else 1) * factor * (real + 1j * imaginary)
                vectors = (residuals, solutions, solutions[:, self.has_mass])
                for sizes, rows in zip(result, vectors, strict=False):
                    sizes[:, column] = np.maximum(sizes[:, column], row_norms(rows))
                result[-1][:, column] = solutions @ load
        return np.hypot(result[0], self._leftovers[ports]), *result[1:]


def _turn_to_idle(vectors: Array, is_massless: Array, others: Array) -> Array:
    """Turns the columns without mass, and tells which of them no other matrix acts on either."""
    is_idle = np.zeros(len(vectors), bool)
    if is_massless.any() and len(others):
        scaled = [matrix / (np.abs(matrix).max() or 1.0) for matrix in others]
        _, sizes, turn = np.linalg.svd(np.vstack(scaled) @ vectors[:, is_massless], False)
        vectors[:, is_massless] = vectors[:, is_massless] @ turn.T
        is_idle[is_massless] = sizes < NO_MASS * np.sqrt(len(vectors))
    return is_idle


def _complement(basis: Array) -> Array:
    """Orthonormal columns for the directions that the rows leave out."""
    steps, size = basis.shape
    columns = np.random.default_rng(0).standard_normal((size, size - steps))
    for _ in range(2):
        columns = np.linalg.qr(columns - basis.T @ (basis @ columns))[0]
    return columns


def uncoupled_modes(k: Array, d: Array, m: Array) -> Modes:
    """Of ``m q'' + d q' + k q = f`` in the state ``[q, q']``, where each has two distinct roots."""
    fast = -(d + np.copysign(1, d) * np.sqrt(d * d - 4 * m * k + 0j)) / (2 * m)
    slow = np.where(fast.imag != 0, fast.conj(), k / (m * fast))
    rates, others, masses = np.r_[slow, fast], np.r_[fast, slow], np.tile(m, 2)
    own = np.tile(np.arange(len(m)), 2)
    places, starts = np.c_[own, own + len(m)].ravel(), np.arange(0, 2 * len(own) + 1, 2)
    left = np.c_[-others, 1 / masses] / (rates - others)[:, None]
    right = np.c_[np.ones(len(own)), rates]
    return Modes.of_ode(
        rates,
        sp.csc_array((right.ravel(), places, starts)),
        sp.csr_array((left.ravel(), places, starts)),
    )


def coupled_modes(reduced: Reduced, lengths: Array, E: Array, A: Array) -> list[Modes]:
    """Of the pencil in vectors of these lengths, after a step of Newton's method and before it."""
    roots, right, left = reduced.decomposition
    rates = reduced.energy.shift + 1 / roots
    right, left = lengths[:, None] * right, -left * lengths / roots[:, None]
    if (m := len(lengths)) < len(A):
        right = np.r_[right, right * rates]
        left = np.c_[rates[:, None] * left * E.diagonal()[m:] - left @ A[m:, m:], left]
    return [Modes.of_ode(*corrected(E, A, rates, right, left)), Modes.of_ode(rates, right, left)]
