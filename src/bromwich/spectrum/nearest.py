"""The poles of any pencil that are nearest to a point. Twin computations estimate their errors."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.errors import AccuracyError, InputError
from bromwich.guarantee.spectrum import DRIFT_SAFETY, RIGID_ROUNDINGS, SURELY_REGULAR
from bromwich.linalg.krylov_schur import KrylovSchur
from bromwich.linalg.pencil import Breakdown, Pencil
from bromwich.linalg.shifts import ShiftInvert, Shifts
from bromwich.recognition.structure import _kinematic_pairs
from bromwich.spectrum.modes import dense_modes
from bromwich.spectrum.scales import natural_units
from bromwich.spectrum.wong import MAX_DENSE_STATES

# These only choose the way: twins judge each.
_SMALL, _DENSE_SHARE = 200, 1 / 8
_SHIFTS, _OFFSET, _ONWARD, _FIRST_SLACK = 5, 0.01, 1.3, 1e-7
_FIRST_GOAL, _GOAL = 1e-3, 1e-13  # of solves and residuals: as a share of rtol, and if that fails
_STEPS, _STEPS_EACH, _POWER_STEPS = 1000, 20, 5
_APART = 1e-11  # moves the copies of an eigenvalue, so that their vectors come out independent
_PARALLEL = 100.0  # the condition from which their vectors count as those of a defective one


class Request(NamedTuple):
    """If poles come in pairs, only the `upper` ones count. `has_inertia` says that a free body may
    make zero a double pole."""

    pole_count: int
    near: complex
    rtol: float
    upper: bool
    has_inertia: bool

    def chosen(self, poles: Array, slack: Array | float = 0.0) -> Array:
        """Which are asked for, the nearest first."""
        order = np.argsort(np.abs(poles - self.near), kind="stable")
        return (order[(poles.imag >= -slack)[order]] if self.upper else order)[: self.pole_count]


class Found(NamedTuple):
    """Rounding in the matrices' entries excuses an `error` up to the `blur`."""

    poles: Array
    shapes: Array
    error: Array
    blur: Array
    is_proved: bool

    def misses(self, rtol: float) -> Array:
        return ~(self.error <= rtol * np.abs(self.poles) + self.blur)


_Result = TypeVar("_Result", Found, Found | None)


def most_poles(count: int) -> int:
    """A search that has found so many, and still not the nearest, is given up."""
    return 100 + 8 * count


def too_many(count: int, known: str) -> InputError:
    return InputError(
        f"count = {count} is beyond the finite poles: the system {known}, where a conjugate pair "
        "or a normal mode counts once"
    )


def crowded() -> AccuracyError:
    return AccuracyError(
        "the search for poles does not converge, as happens when many lie at almost the same "
        "distance from near, or are very sensitive; move near closer to those that you want"
    )


def drift(poles: Array, twins: list[Array]) -> Array:
    """The errors that other computations of the poles suggest."""
    gaps = [np.abs(poles[:, None] - twin).min(axis=1, initial=np.inf) for twin in twins]
    return DRIFT_SAFETY * (np.max(gaps, axis=0) + EPS * np.abs(poles))


def by_size(
    n: int, most: int, request: Request, search: Callable[[], _Result], dense: Callable[[], _Result]
) -> _Result:
    """Searches a model of n unknowns and at `most` so many poles; or takes all its eigenvalues, if
    it is small, many are wanted, or the search falls short."""
    if n > MAX_DENSE_STATES:
        if request.pole_count > most:
            raise too_many(request.pole_count, f"has at most {most}")
        return search()
    if n > _SMALL and request.pole_count < _DENSE_SHARE * n:
        with suppress(AccuracyError):
            found = search()
            if not found or (~found.misses(request.rtol)).sum() == request.pole_count:
                return found
    return dense()


def nearest_poles(pencil: Pencil, request: Request) -> Found:
    """They are fewer than were asked for if no more can be found."""
    poles, most = _Poles(pencil, request), int(np.count_nonzero(np.diff(pencil.E.indptr)))
    return by_size(pencil.n, most, request, poles.by_krylov, poles.dense)


class _Poles:
    """One request, on one pencil."""

    def __init__(self, pencil: Pencil, request: Request) -> None:
        self._pencil, (E, A) = pencil, pencil.terms
        self._pairs = positions, velocities = _kinematic_pairs(E, A)
        # Masses on springs may come with further states, as those of a viscoelastic layer.
        has_springs = bool(len(positions) and A[velocities, positions].all())
        self._request = request = request._replace(has_inertia=request.has_inertia or has_springs)
        self._power = 0.5 if request.has_inertia and len(positions) else 1.0
        masses, forces = abs(E.diagonal()), abs(A.diagonal())
        if self._power < 1:
            masses[positions], forces[:] = masses[velocities], 0
            forces[positions] = abs(A[velocities, positions])
        has_both = (masses > 0) & (forces > 0)
        self._own = np.array([forces, masses]) * has_both
        # The typical rate of one unknown with the others held
        ratios = forces[has_both] / masses[has_both]
        self._rate = np.median(ratios) ** self._power if len(ratios) else natural_units(E, A)[2]

    @cached_property
    def _static_doubt(self) -> float:
        """The share by which the rounding of A's entries can move its inverse, whatever the units:
        from the spectral radius of ``|A^-1| |A|``, by the power method with random signs."""
        A, n, draw = self._pencil.A, self._pencil.n, np.random.default_rng(0).standard_normal
        try:
            solve, x, gains = self._pencil.factorize(0.0).solve, np.ones(n), []
            for _ in range(_POWER_STEPS):
                x = np.abs(solve(draw(n) * (abs(A) @ (x / x.max()))))
                gains.append(x.max())
        except (Breakdown, AccuracyError):
            return np.inf
        return RIGID_ROUNDINGS * EPS * np.sqrt(n) * float(np.fmin(np.max(gains[1:]), np.inf))

    def dense(self) -> Found:
        """A decomposition loses the slowest poles of a very stiff pencil, and a search does not."""
        rtol, found = self._request.rtol, None
        with suppress(np.linalg.LinAlgError):  # as where the vectors of a defective pole coincide
            found = self._decomposed(polish=False)
        ways: list[Callable[[], Found]] = [partial(self._decomposed, True), self.by_krylov]
        for way in ways:
            if not found or found.misses(rtol).any():
                with suppress(np.linalg.LinAlgError, AccuracyError):
                    other = way()
                    found = found or other
                    if len(other.poles) >= len(found.poles):
                        found = min(found, other, key=lambda each: each.misses(rtol).sum())
        if not found:
            raise crowded()
        return found

    def _decomposed(self, polish: bool) -> Found:
        E, A = (term.toarray() for term in self._pencil.terms)
        own, *twins = (dense_modes(E, A, polish, twin) for twin in (1, 2, 3))
        poles, shapes = own.rates, own.right
        if own.generator is not None:
            poles, vectors = np.linalg.eig(own.generator)
            shapes = shapes @ vectors
        return self._judged(poles, shapes, [twin.rates for twin in twins], True)

    def _judged(self, poles: Array, shapes: Array, twins: list[Array], is_proved: bool) -> Found:
        request, errors = self._request, drift(poles, twins)
        # A twin may lack the poles beyond those asked for, so their errors must decide nothing.
        chosen, root = request.chosen(poles, errors), np.sqrt(request.rtol)
        z, error, X = poles[chosen] + 0j, errors[chosen], shapes[:, chosen]
        # The rounding of a pole is relative to the rate of the unknowns that it moves.
        forces, masses = self._own @ np.abs(X) ** 2
        rate = np.fmin(self._rate, (forces / np.where(masses, masses, np.nan)) ** self._power)
        # Rounding makes a pair of a double real pole, and two small poles of a double zero.
        tidy = np.where(self._pencil.is_real & (np.abs(z.imag) <= error), z.real, z)
        # Fast unknowns that only follow a slow mode have a high rate, and yet excuse nothing.
        share = self._static_doubt if (error >= request.rtol * np.abs(z)).any() else np.inf
        may_be_zero = share > SURELY_REGULAR
        error = np.where(z == 0, error if may_be_zero else np.inf, error)
        tidy[(np.abs(z) <= error) & (error <= root * rate) & may_be_zero] = 0
        sizes, blur = np.abs(tidy), RIGID_ROUNDINGS * EPS * rate
        if request.has_inertia:
            blur = blur * rate / (sizes + np.sqrt(blur * rate))
        blur = np.minimum(blur, share * sizes) if share < 1 else blur
        clusters = (shapes[:, np.abs(poles - poles[j]) <= errors[j]] for j in chosen)
        is_defective = [np.linalg.cond(Y / np.linalg.norm(Y, axis=0)) > _PARALLEL for Y in clusters]
        blur = np.where((sizes == 0) & may_be_zero, np.inf, blur + root * sizes * is_defective)
        return Found(tidy, X, error + np.abs(tidy - z), blur, is_proved)

    def by_krylov(self) -> Found:
        """Each search tells the next how far the poles lie, and is its twin."""
        request, rate, shifts = self._request, self._rate, Shifts(self._pencil)
        near, count, found, twin = request.near, request.pole_count, None, None
        offset, radius, stalls, was_short = 0.0, _FIRST_SLACK * (abs(near) or rate), 0, False
        for seed in range(_SHIFTS):
            while (inverse := shifts.at(near + offset, radius)) is None:
                if (radius := radius / _OFFSET) > (abs(near) + rate) / _OFFSET:
                    raise crowded()
            # In these units, a mode of the size sought has velocities as large as its positions.
            units, (positions, velocities) = (
                inverse.scaling.state(np.ones(self._pencil.n)),
                self._pairs,
            )
            size = abs(near) + (radius if seed else np.sqrt(radius * rate))
            units[velocities] = size * units[positions]
            goal = max(_FIRST_GOAL * min(request.rtol, _FIRST_GOAL**2) * (seed < 2), _GOAL)
            search = _search(inverse, shifts, units, goal, seed)
            is_short, reach = False, _FIRST_SLACK * radius
            if _fill(search, inverse.shift, request):
                poles, vectors = _eigenpairs(search, inverse.shift)
                distances = np.abs(poles - inverse.shift)
                wanted = distances[request.chosen(poles, request.rtol * distances)]
                # A search that runs out may only have been too close to one pole to see the rest.
                is_short = len(wanted) < count
                reach = wanted.max(initial=rate * is_short)
                if twin is not None:
                    found = self._judged(poles, (vectors * units).T, [twin], False)
                    is_whole = not is_short or (was_short and len(poles) == len(twin))
                    if is_whole and not found.misses(request.rtol).any():
                        return found
                twin = poles
            elif search.has_stalled and (stalls := stalls + 1) > 1:
                break
            distances = np.sort(1 / np.abs(search.latest[search.latest != 0]))[:count]
            radius = distances.max(initial=reach)
            share = _OFFSET if distances.min(initial=radius) < _OFFSET * radius else _OFFSET**3
            offset, was_short = max(share * radius, _ONWARD * abs(inverse.shift - near)), is_short
        if found is None:
            raise crowded()
        return found


def _search(
    inverse: ShiftInvert, shifts: Shifts, units: Array, goal: float, seed: int
) -> KrylovSchur:
    lu, scaling = inverse.factorization, inverse.scaling
    refinement = inverse.refinement(goal, inverse.noise > goal and shifts.is_exact)

    def apply(x: Array) -> Array:
        source = scaling.source(shifts.pencil.E @ (units * x))
        return scaling.state(lu.native.solve(source, False, refinement)[0]) / units

    return KrylovSchur(apply, len(units), lu.is_complex, goal, seed=seed)


def _fill(search: KrylovSchur, shift: complex, request: Request) -> bool:
    """Until a new start brings no pole that is nearer than those asked for."""
    count, near, radius = request.pole_count, request.near, np.inf
    asked = count * (1 + (request.has_inertia and request.upper and not shift.imag))
    while (known := len(search.values)) <= most_poles(count):
        floor = 1 / (radius + abs(shift - near))
        if not search.lock(asked, _STEPS + _STEPS_EACH * asked, floor) or search.is_lopsided(count):
            return False
        poles = shift - 1 / search.values
        gaps, noise = np.abs(poles - near), request.rtol * np.abs(poles - shift)
        is_stale = len(poles) - known < asked and (gaps + noise > radius)[known:].all()
        if search.is_exhausted or is_stale:
            return True
        chosen = request.chosen(poles, noise)
        radius = gaps[chosen[-1]] + noise[chosen[-1]] / 2 if len(chosen) == count else np.inf
        asked = 2 * (count - len(chosen)) or count + len(poles)
    return False


def _eigenpairs(search: KrylovSchur, shift: complex) -> tuple[Array, Array]:
    if not len(T := search.T):
        return np.empty(0), search.vectors
    nudges = _APART * np.random.default_rng(0).standard_normal(len(T)) * T.diagonal()
    values, (nudged, vectors) = np.linalg.eigvals(T), np.linalg.eig(T + np.diag(nudges))
    values = values[np.abs(nudged[:, None] - values).argmin(axis=1)]
    return shift - 1 / values, vectors.T @ search.vectors
