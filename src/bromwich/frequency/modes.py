"""The poles nearest to a point, with their shapes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, as_count, as_scalar, as_sparse
from bromwich.errors import AccuracyError, InputError
from bromwich.frequency.memory_poles import poles_with_memory
from bromwich.frequency.modal_parts import projected_poles
from bromwich.frequency.transfer import SMALL, as_rtol
from bromwich.linalg.definiteness import is_assembled_symmetric
from bromwich.linalg.pencil import pencil_of
from bromwich.models.blocks import entries_where
from bromwich.models.forms import (
    has_memory,
    has_pencil,
    is_real,
    parts_of,
    state_count,
    structure_of,
    without_memory,
)
from bromwich.models.structure import Structure
from bromwich.models.system import System, as_system
from bromwich.models.wiring import diagonal, zeros
from bromwich.parallel import as_workers, computing
from bromwich.recognition.damping import proportional_damping
from bromwich.recognition.structure import Mechanical, second_order_form
from bromwich.spectrum.nearest import Found, Request, nearest_poles, too_many
from bromwich.spectrum.normal import NormalModes, Roots

_REAL = 1e-8  # the imaginary part of a real pole's unit shape that is put down to rounding


@dataclass(frozen=True, eq=False, repr=False)
class ModeTable:
    """What `modes` returns. Its attributes are described there."""

    poles: Array
    shapes: Array
    error: Array
    enclosure: str

    @property
    def hertz(self) -> Array:
        """``abs(poles) / 2 pi``"""
        return np.abs(self.poles) / (2 * np.pi)

    @property
    def damping(self) -> Array:
        """``-poles.real / abs(poles)``, and 0 for a pole at zero."""
        return 0.0 - self.poles.real / np.where(self.poles == 0, 1, np.abs(self.poles))

    def __repr__(self) -> str:
        columns = zip(self.hertz, self.damping, self.poles + 0.0, self.error, strict=True)
        rows = (
            f"{j:4} {hertz:12.7g} {100 * ratio:9.4g}% {pole:28.7g} {error:8.0e}"
            for j, (hertz, ratio, pole, error) in enumerate(columns)
        )
        head = f"mode {'hertz':>12} {'damping':>10} {'pole':>28} {'error':>8}"
        return "\n".join([head, *rows, f"enclosure={self.enclosure!r}"])


def modes(system: System, count: int = 6, *, near: complex = 0, rtol: float = 1e-8) -> ModeTable:
    """The finite poles that are nearest to a point, with their shapes.

    Of a real model's conjugate pair only the upper pole counts. A second-order model with
    proportional damping, or none, gives each normal mode once: an overdamped one by the nearer of
    its two poles. With memory, the poles are the roots of ``det T(z)`` on the principal sheet.

    Parameters
    ----------
    system : System
    count : int
    near : complex
        In radians per unit of time: ``2j * np.pi * 50`` for the modes around 50 Hz.
    rtol : float
        For each pole, relative to its modulus. One that the rounding of the matrices' entries
        moves further, such as that of a rigid mode, is as accurate as that allows. A defective pole
        may have only the square root of `rtol`.

    Returns
    -------
    ModeTable
        It prints as a table. `poles`, `hertz`, `damping` (the ratio) and `error` (of each pole,
        estimated) are sorted by the poles' moduli. `shapes` has a column for each: displacements
        for a second-order model, and otherwise states. Normal modes are real with unit modal mass,
        and other shapes have unit length. `enclosure` says how it is known that no nearer pole was
        left out: "proved" or "searched".

    Raises
    ------
    InputError
        If the system has fewer finite poles than `count`.
    AccuracyError
        If the search does not converge, or a pole is too sensitive for `rtol`.
    SingularPencilError
        If ``zE - A`` is singular for every z.

    Examples
    --------
    >>> import bromwich as bw
    >>> M, K = [[1, 0], [0, 1]], [[5, -4], [-4, 5]]
    >>> found = bw.modes(bw.System.second_order(M, None, K, damping_ratio=0.02), 2)
    >>> abs(found.poles).round(8), found.damping.round(8)
    (array([1., 3.]), array([0.02, 0.02]))
    """
    system, count, point = as_system(system), as_count("count", count), as_scalar("near", near)
    rtol = as_rtol(rtol)
    request = Request(count, complex(point.real, abs(point.imag)), rtol, True, True)
    with computing(as_workers(None)):
        found = _normal_modes(system, request) or _poles(system, request._replace(near=point))
    if len(found.poles) < count:
        raise too_many(count, f"{'has' if found.is_proved else 'shows'} {len(found.poles)}")
    order = np.argsort(np.abs(found.poles), kind="stable")
    enclosure = "proved" if found.is_proved else "searched"
    table = ModeTable(found.poles[order], found.shapes[:, order], found.error[order], enclosure)
    if (misses := found.misses(rtol)).any():
        pole, error = found.poles[misses][0], found.error[misses][0]
        raise AccuracyError(
            f"the pole {pole:.6g} is known only to {error:.1e}, which misses rtol = {rtol:g}; it "
            "may be sensitive to rounding, or far from near. Loosen rtol, or move near",
            table,
        )
    return table


def _normal_modes(system: System, request: Request) -> Found | None:
    """If the poles follow from one symmetric pencil."""
    if has_memory(system):
        return None
    if (structure := structure_of(system)) is None and not has_pencil(system):
        return None
    if not structure and state_count(system) > SMALL and (model := second_order_form(system)):
        return _as_states(model, state_count(system), request)
    M, K = (structure.M, structure.K) if structure else (system.E, -system.A)
    if structure and structure.ratio and not all(map(is_assembled_symmetric, (M, K))):
        M, K = (as_sparse("M", (X + X.T) / 2) for X in (M, K))
    if any(X.dtype.kind == "c" or not is_assembled_symmetric(X) for X in (M, K)):
        return None
    if (roots := _proportional(structure) if structure else Roots()) is None:
        return None
    if (found := NormalModes(M, K, roots, request).find()) is None:
        return None
    lengths = 1 if structure else np.linalg.norm(found.shapes, axis=0)
    return found._replace(shapes=_upright(found.shapes / lengths))


def _as_states(model: Mechanical, n: int, request: Request) -> Found | None:
    """Of a structure that is written in first order. There an overdamped mode counts twice."""
    (M, D, K), q, held = (model.M, model.D, model.K), model.positions, model.constraints
    fit = proportional_damping(M, D, K)
    if not fit or (held and held.rows[:, model.velocities].nnz):  # which adds a pole at zero
        return None
    if held:
        M, D = (diagonal([X, zeros(*[len(held.multipliers)] * 2)]) for X in (M, D))
        K = sp.block_array([[K, -held.forces], [-held.forces.T, None]])
    found, stated = None, System.second_order(M, D, K)
    with suppress(AccuracyError, InputError):
        found = _normal_modes(stated, request)
    if not found or len(z := found.poles) < request.pole_count or not z.imag.all():
        return None
    states, (X, forces) = np.zeros((n, len(z)), complex), np.split(found.shapes, [len(q)])
    states[q], states[model.velocities] = X, z * X
    if held:
        states[held.multipliers] = (1 + fit.beta * z) * forces
    return found._replace(shapes=_upright(states / np.linalg.norm(states, axis=0)))


def _proportional(structure: Structure) -> Roots | None:
    """The rows and columns of Lagrange multipliers may be left out of the damping."""
    M, D, K = structure[:3]
    if D.dtype.kind == "c":
        return None
    fit, is_free = proportional_damping(M, D, K), (M.diagonal() != 0) | (K.diagonal() != 0)
    if fit is None and not is_free.all():
        among_free = is_free[K.indices] & np.repeat(is_free, np.diff(K.indptr))
        fit = proportional_damping(M, D, entries_where(K, among_free))
    return Roots(True, fit.alpha, fit.beta, structure.ratio) if fit else None


def _poles(system: System, request: Request) -> Found:
    plain, near = without_memory(system), request.near
    structure, parts = structure_of(plain), parts_of(plain)
    is_projected = not has_pencil(system)
    has_pairs = is_real(system) if is_projected else pencil_of(system).is_real
    # A loss factor pairs z with -z, and holds only at positive frequencies.
    is_lossy = structure is not None and not structure.D.nnz and structure.M.dtype.kind != "c"
    upper = has_pairs or (is_lossy and not has_memory(system))
    if upper and near.imag < 0:
        near = near.conjugate() if has_pairs else -near
    has_inertia = any(structure_of(part) or second_order_form(part) for part in parts)
    request = request._replace(near=near, upper=upper, has_inertia=has_inertia)
    search = poles_with_memory if has_memory(system) else projected_poles
    found = search(system, request) if is_projected else nearest_poles(pencil_of(system), request)
    shapes = found.shapes[: structure.M.shape[0]] if structure else found.shapes
    shapes = _upright(shapes / np.linalg.norm(shapes, axis=0))
    are_real = not found.poles.imag.any() and (np.abs(shapes.imag) < _REAL).all()
    return found._replace(shapes=shapes.real if are_real else shapes + 0j)


def _upright(shapes: Array) -> Any:
    """With the largest entry of each real and positive."""
    largest = shapes[np.abs(shapes).argmax(axis=0), np.arange(shapes.shape[1])]
    return shapes * (np.abs(largest) / largest)
