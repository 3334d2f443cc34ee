"""The transfer function. Each way serves the points that it can, and an LU takes any other."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array, as_array, as_number, flattened, to_dense
from bromwich.errors import AccuracyError, InputError, SingularPencilError
from bromwich.frequency.connected import by_parts
from bromwich.frequency.modal_memory import by_two_bases
from bromwich.frequency.passive import Small, by_projection
from bromwich.frequency.request import Aim, Channels, Served, channels_of, store_of
from bromwich.frequency.schur import SchurForm, by_triangle, triangle_pays
from bromwich.frequency.shared import by_shared_solves
from bromwich.linalg.backends import as_backend
from bromwich.linalg.memory import inverses, operator_of, pencil_at
from bromwich.linalg.pencil import Breakdown, Pencil, pencil_of
from bromwich.linalg.scaling import balanced
from bromwich.models.forms import (
    has_memory,
    has_pencil,
    port_counts,
    state_count,
    structure_of,
    without_memory,
    without_ratio,
)
from bromwich.models.system import System, as_system
from bromwich.parallel import as_workers, batches, computing, thread_map
from bromwich.progress import as_progress, progress_bar

# These tune speed and memory. The first are the states and the points that a projection repays.
SMALL, _FEWEST_POINTS, _TINY, _CHUNK_ENTRIES = 500, 4, 64, 250_000


class EigenvalueError(InputError):
    """A point is an eigenvalue, to working precision."""


def transfer_function(
    system: System,
    z: Any,
    *,
    rtol: float = 1e-8,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """``H(z) = C (zE - A)^{-1} B + D``.

    Many points share one projection, one Schur form or a few factorizations, where each entry of H
    can be shown to reach `rtol`. Any other point gets a sparse LU, and a solve that is refined
    until the state has reached it. A projection is kept with the system, for the next call.

    Parameters
    ----------
    system : System
    z : complex or sequence of complex
        For a frequency response, ``1j * omega``.
    rtol : float
    backend, workers, progress
        As for `solve`.

    Returns
    -------
    (p, m, len(z)) complex ndarray

    Raises
    ------
    InputError
        If a z is an eigenvalue, to working precision.
    AccuracyError
        If a z is so near an eigenvalue, or so large, that the solves do not converge; or if a
        large model with a ``damping_ratio`` has too many modes below it.
    SingularPencilError
        If ``zE - A`` is singular for every z.

    Examples
    --------
    >>> import bromwich as bw
    >>> bw.transfer_function(bw.System(A=[[-1]], B=[1]), [0, 1j])[0, 0]
    array([1. +0.j , 0.5-0.5j])
    """
    system = as_system(system, may_be_static=True)
    points = np.atleast_1d(flattened(as_array("z", z)))
    if points.ndim != 1:
        raise InputError(f"z must be a number or a sequence of numbers, got shape {points.shape}")
    if not system.B.shape[1]:
        raise InputError("system has no input matrix B, and so no transfer function")
    sweep, aim = Sweep(system, as_backend(backend), as_workers(workers)), Aim(as_rtol(rtol))
    bar = progress_bar(as_progress(progress), "transfer function", len(points), "points")
    with bar as advance, computing(sweep.workers):
        return np.moveaxis(sweep(points.astype(complex), aim, advance)[0], 0, 2)


def as_rtol(rtol: Any) -> float:
    if (rtol := as_number("rtol", rtol, minimum=0, strict=True)) >= 1:
        raise InputError(f"rtol must be below 1, got {rtol:g}")
    return min(rtol, 0.01)


class Sweep:
    """H at any points. It notes the `projections` that it has used, and the points that they have
    left `unbounded`. It keeps the sweeps of any `parts` that it has joined."""

    def __init__(self, system: System, backend: str, workers: int) -> None:
        self.system, self._backend, self.workers = system, backend, workers
        self.projections, self.unbounded = dict[Small, float](), np.empty(0, complex)
        self.parts: dict[System, Sweep] = {}

    def __call__(
        self, z: Array, aim: Aim, advance: Callable[[int], Any] = int
    ) -> tuple[Array, Array]:
        """H and its errors, by z, output and input."""
        shape, is_open = (*port_counts(self.system), len(z)), np.ones(len(z), bool)
        H, errors = (np.zeros(shape, kind).transpose(2, 0, 1) for kind in (complex, float))
        if not state_count(self.system) or not H.size:
            H[:] = channels_of(self.system).D
            return H, errors
        for places, *values in self._ways(z, aim, lambda: np.flatnonzero(is_open)):
            (H[places], errors[places]), is_open[places] = values, False
            advance(len(places))
        return H, errors

    def _ways(self, z: Array, aim: Aim, left: Callable[[], Array]) -> Served:
        system, channels, is_free = self.system, channels_of(self.system), self._backend == "auto"
        if has_memory(system):
            if is_free and state_count(system) <= _TINY:
                yield from _by_inverses(system, channels, z, aim)
            elif is_free:
                yield from self._by_parts(z, left(), aim)
            has_matrices = has_pencil(plain := without_memory(system))
            is_large = is_free and state_count(system) > SMALL and len(z) >= _FEWEST_POINTS
            if (own := structure_of(plain)) and own.ratio and (is_large or not has_matrices):
                with suppress(AccuracyError, np.linalg.LinAlgError):
                    yield from by_two_bases(system, z, left(), aim)
            if not has_matrices and z[left()].any():
                raise _beyond_projection(z[left()])
            yield from self._by_lu(lambda z: pencil_at(system, z, self._backend), z, left(), aim)
            return
        is_large = is_free and state_count(system) > SMALL
        if (is_large and len(z) >= _FEWEST_POINTS) or not has_pencil(system):
            with suppress(MemoryError, AccuracyError, SingularPencilError, np.linalg.LinAlgError):
                yield from by_projection(system, z, left(), aim, self.workers, self.projections)
        if not len(places := left()):
            return
        self.unbounded = np.concatenate([self.unbounded, z[places]])
        if not z[places].any() and (is_large or not has_pencil(system)):
            system, is_free = without_ratio(system), False  # damping does nothing at rest
        if not has_pencil(system):
            yield from self._by_parts(z, places, aim)
            if len(places := left()):
                raise _beyond_projection(z[places])
            return
        pencil = pencil_of(system, self._backend)
        with suppress(MemoryError):  # one LU at a time takes less
            if is_free and (form := self._form(pencil, z[places])):
                yield from by_triangle(form, channels, z, places, aim, self.workers)
            else:
                yield from by_shared_solves(pencil, channels, z, places, aim, self.workers)
        yield from self._by_lu(lambda _: pencil, z, left(), aim)

    def _by_parts(self, z: Array, places: Array, aim: Aim) -> Served:
        def sweep(part: System, z: Array, aim: Aim) -> tuple[Array, ...]:
            """NaN at a pole, which the connection may have moved."""
            try:
                return self.parts.setdefault(part, Sweep(part, "auto", self.workers))(z, aim)
            except EigenvalueError:
                if len(z) == 1:
                    return (np.full((1, *port_counts(part)), np.nan),) * 2
            halves = (sweep(part, half, aim) for half in np.array_split(z, 2))
            return tuple(map(np.concatenate, zip(*halves, strict=True)))

        with suppress(AccuracyError, SingularPencilError):
            yield from by_parts(self.system, z, places, aim, sweep)

    def _by_lu(self, at: Callable[[complex], Pencil], z: Array, places: Array, aim: Aim) -> Served:
        def solve(z: complex) -> tuple[Array, Array]:
            return _response(at(z), channels_of(self.system), aim.rtol, z)

        threads = at(z[places[0]]).layout.threads_that_fit(self.workers) if len(places) else 1
        for own in batches(places, 8 * threads):
            H, errors = zip(*thread_map(solve, z[own].tolist(), threads), strict=True)
            yield own, np.array(H), np.array(errors)

    def _form(self, pencil: Pencil, z: Array) -> SchurForm | None:
        """A kept one whose shift is near enough, or else a new one if that pays."""
        store, scale = store_of(self.system), float(np.sort(np.abs(z))[len(z) // 2])
        form = store.take(SchurForm, lambda kept: 0.1 < scale / abs(kept.shift or scale or 1) < 10)
        if not form and triangle_pays(pencil, len(z), self.system.B.shape[1]):
            form = SchurForm.of(pencil, scale)
        if form:
            store.put(form, 6 * form.T.nbytes)
        return form


def _beyond_projection(z: Array) -> AccuracyError:
    return AccuracyError(
        f"with a damping_ratio this model has only its projection, which does not reach the "
        f"tolerance at z = {max(z, key=abs):.6g}; too many modes may lie below that, or rounding "
        "may be above rtol. Raise rtol, or keep to lower frequencies"
    )


def _by_inverses(system: System, channels: Channels, z: Array, aim: Aim) -> Served:
    """Of dense matrices. A solve errs by its residual, and by the rounding of that."""
    T, (B, rows, D) = operator_of(system), map(to_dense, channels)
    T = T.with_matrices([*map(to_dense, T.matrices)])
    moduli = T.with_matrices([*map(np.abs, T.matrices)])
    for own in batches(np.arange(len(z)), 1 + _CHUNK_ENTRIES // len(B) ** 2):
        matrices = T.stacked(weights := np.array(T.weights(z[own])))
        x = (inverse := inverses(matrices)[0]) @ B
        x += inverse @ (B - matrices @ x)
        residuals = abs(B - matrices @ x) + 2 * EPS * moduli.stacked(abs(weights)) @ abs(x)
        H = channels.joined(rows @ x, z[own, None]) + D
        errors = channels.joined(abs(rows) @ abs(inverse) @ residuals, abs(z[own, None]))
        is_good = (errors <= np.nan_to_num(aim.allowed(own, H))).all(axis=(1, 2))
        yield own[is_good], H[is_good], errors[is_good]


def _response(pencil: Pencil, channels: Channels, rtol: float, z: complex) -> tuple[Array, Array]:
    """H at one point, and its errors."""
    scaled, scaling = balanced(pencil, abs(z))
    try:
        lu = scaled.factorize(z)
        is_singular = lu.is_singular()
    except Breakdown:
        is_singular = True
    if is_singular:
        pencil.require_regular(abs(z) or 1.0)
        raise EigenvalueError(
            f"z = {z:.10g} is an eigenvalue of the pencil, to working precision, so the "
            "transfer function cannot be evaluated there"
        )
    (B, rows, D), read, errors = channels, [], []
    moduli, blocks = abs(rows), batches(np.arange(B.shape[1]), _TINY)
    with np.errstate(all="ignore"):
        for b in (b for own in blocks for b in to_dense(B[:, own]).T):
            x, error = lu.precise_solve(scaling.source(b))
            x = scaling.state(x if error <= max(rtol, 1e-13) else x * np.nan)
            read.append(rows @ x)
            errors.append((error + EPS) * (moduli @ np.abs(x)))
        H = channels.joined(np.array(read), np.array([z])).T + D
    if not np.isfinite(H).all():
        raise AccuracyError(
            f"the solves at z = {z:.10g} do not converge, or overflow: zE - A is nearly singular "
            "there; move z away from the eigenvalues"
        )
    return H, channels.joined(np.array(errors), np.abs([z])).T
