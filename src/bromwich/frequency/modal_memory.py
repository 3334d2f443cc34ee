"""The transfer function of a large structure with both a `damping_ratio` and memory of its own.

No sparse matrix holds that damping, so a point has nothing to factorize. The structure is projected
as it is for a solve, with a basis for each two decades, which is kept with the system.
"""

import numpy as np

from bromwich._arguments import Array, to_dense
from bromwich.frequency.request import SPAN, Aim, Served, channels_of, highest_first, store_of
from bromwich.guarantee.memory import BASIS_GROWTH, BASIS_SAFETY
from bromwich.linalg.memory import finite_weights
from bromwich.linalg.shifts import Tally
from bromwich.models.facts import Fact
from bromwich.models.forms import stated_form
from bromwich.models.system import System
from bromwich.reduction.growth import Schedule, grow
from bromwich.reduction.memory.block import chunks
from bromwich.reduction.memory.equations import equations_of
from bromwich.reduction.memory.modal_damping import ModalDamping
from bromwich.reduction.memory.projection import LARGEST_SMALL, Projection

# All of these only tune speed, and limit the work.
_SAMPLES, _FEW_OUTPUTS, _FIRST_VECTORS, _NEAR_ROUNDING = 12, 8, 4, 8.0
_AHEAD, _MINOR = 1.5, 0.1  # of the highest point; of the larger of two errors
_MOST_VECTORS = int(BASIS_GROWTH * LARGEST_SMALL)

_damping_of = Fact(lambda system: ModalDamping(equations_of(system).T))


def by_two_bases(system: System, z: Array, places: Array, aim: Aim) -> Served:
    """From the highest points down."""
    places, store = highest_first(z, places), store_of(system)
    finite_weights(equations_of(system).T, z[places])
    while len(places):
        top = abs(z[places[0]])
        reduced = store.take(_Reduced, lambda kept: 1 <= kept.top / top < SPAN)  # noqa: B023
        reduced = reduced or _Reduced(system, _AHEAD * top)
        is_own = np.abs(z[places]) * SPAN > reduced.top
        served = reduced.grown(z, places[is_own], aim)
        store.put(reduced, 2 * reduced.block.basis.vectors.nbytes)
        yield from served
        places = places[~is_own]


class _Reduced:
    """For the points within the span below the `top`. By reciprocity, the responses to a few
    outputs square its error."""

    def __init__(self, system: System, top: float) -> None:
        equations, self._channels = equations_of(system), channels_of(system)
        self.top, self._ratio = top, stated_form(system).ratio
        self._damping, self._B = _damping_of(system), to_dense(system.B[equations.rows])
        self._rows = [self._channels.rows @ lift for lift in equations.lifts]
        read = [to_dense(X).T.conj() for X in self._rows if X.shape[0] <= _FEW_OUTPUTS]
        loads, parts = np.hstack([self._B, *read]), [(np.arange(equations.size), 0)]
        self._projection = Projection(equations, loads, parts, Tally(), "auto")
        (self.block,), self._is_complete = self._projection.blocks, False  # for the points at hand
        for rows in () if read else self._rows:
            self._projection.seek_outputs(self.block, rows)
        if len(self.block.loads):
            self.block.add_shift(*[top / np.sqrt(SPAN)] * 2)

    @property
    def steps(self) -> int:
        return self._projection.steps

    def extend(self, steps: int, z: Array) -> None:
        """For a changing sample of some points, and for all once that adds nothing."""
        before = self.steps
        while self.steps < steps and not self._is_complete:
            sample = z[self.steps % (stride := 1 + len(z) // _SAMPLES) :: stride]
            self._is_complete = not (self._correct(sample) or self._correct(z))
        if self.steps > before:
            self._projection.earlier = [before or self.steps // 2]

    def _correct(self, z: Array) -> int:
        """The larger of its two errors, at the worst points. Returns how many vectors were new."""
        damped, rows = self._damping.errors(block := self.block, z)
        lacking = (misses := block.misses(z)).max() ** 2 / self._ratio
        added = block.absorb(rows) if len(rows) and damped > _MINOR * lacking else 0
        if not added or lacking > _MINOR * damped:
            added += block.correct(z[~(misses < _MINOR * misses.max())])
        return added

    def grown(self, z: Array, places: Array, aim: Aim) -> list[tuple[Array, Array, Array]]:
        """The places that can be served, as a way yields them."""
        served, self._is_complete = [], False

        def judge() -> tuple[float, Array]:
            """By a sample of the open places; once that passes, by all."""
            nonlocal places
            sample = places[:: 1 + len(places) // _SAMPLES]
            if len(sample) < len(places) and not self._check(z, sample, aim)[0].all():
                return np.inf, z[places]
            is_good, H, errors = self._check(z, places, aim)
            served.append((places[is_good], H[is_good], errors[is_good]))
            places = places[~is_good]
            return np.inf if len(places) else 0.0, z[places]

        first = _FIRST_VECTORS * (2 + len(self.block.sought))
        schedule = Schedule(first, _MOST_VECTORS, 4, growth=BASIS_GROWTH - 1, share=np.inf)
        if len(self.block.loads):
            grow(self, judge, schedule, z[places])
            return served
        H = np.tile(self._channels.D, (len(places), 1, 1))
        return [(places, H, np.zeros(H.shape))]

    @np.errstate(all="ignore")
    def _check(self, z: Array, places: Array, aim: Aim) -> tuple[Array, Array, Array]:
        """Whether each place is served; H, and its errors.

        A mode that both bases lack shows in the residuals, and resonates by ``1 / ratio`` at most.
        """
        z, sizes = z[places], self._projection.sizes
        H = self._response(z, sizes, False)
        is_whole = self._is_complete or self.steps == len(self.block.own)
        twin = self._response(z, sizes if is_whole else self._projection.earlier, True)
        errors, allowed = BASIS_SAFETY * np.abs(H - twin), aim.allowed(places, H)
        # An entry that is only rounding beside the others of its input vanishes by symmetry.
        is_faint = (errors > allowed) & (errors <= aim.rtol * np.abs(H).max(axis=(0, 1)))
        if is_faint.any() and (is_faint | (errors <= allowed)).all(axis=(1, 2)).any():
            rounding = np.abs(H - self._response(z, sizes, True)).max(axis=0)
            allowed = np.where(is_faint, np.maximum(allowed, _NEAR_ROUNDING * rounding), allowed)
        is_good = (errors <= allowed).all(axis=(1, 2))
        lacking = self.block.misses(z[is_good])[:, None, None] ** 2 / self._ratio
        errors[is_good] += lacking * np.abs(H - self._channels.D)[is_good]
        return (errors <= allowed).all(axis=(1, 2)), H, errors

    def _response(self, z: Array, sizes: list[int], is_twin: bool) -> Array:
        T, V = self._projection.small(sizes, is_twin)
        forces, rows = (V.conj() @ self._B)[None], [X @ V.T for X in self._rows]
        x = np.concatenate(
            [np.linalg.solve(T.stacked(T.weights(own)), forces) for own in chunks(z, len(V))]
        )
        read = sum(z[:, None, None] ** k * (X @ x) for k, X in enumerate(rows))
        return self._channels.joined(np.asarray(read), z[:, None]) + self._channels.D
