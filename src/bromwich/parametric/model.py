"""`ReducedModel`: queries, each with its own checks."""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from bromwich._arguments import Array, as_times_within
from bromwich.errors import AccuracyError, InputError
from bromwich.linalg.arnoldi import row_norms
from bromwich.parallel import serial_blas
from bromwich.parametric.coefficients import Coefficients, Factors, pencil_values, spell
from bromwich.parametric.contents import Contents, read, write
from bromwich.parametric.family import ParametricSystem, as_family
from bromwich.parametric.goal import relative_goal
from bromwich.parametric.gradients import Sensitivity
from bromwich.parametric.projected import combined
from bromwich.parametric.quadrature import Quadrature
from bromwich.parametric.slopes import slopes_of
from bromwich.parametric.small_slopes import outputs_and_slopes
from bromwich.parametric.surrogate import Answer, Effort
from bromwich.transient.solution import Solution, Stats
from bromwich.transient.tolerance import excess

# A projection can have a spurious pole beside a node; one of a lower order has it elsewhere.
_LOWER_ORDERS = 3
# A coefficient may pass the values seen in training by this share of their range.
_OVERSHOOT = 0.02


class ReducedModel:
    """A small model of a family, for one initial state and input. Get one from `reduce`.

    It is immutable and safe to share between threads, and picklable if its coefficients are.
    """

    __slots__ = ("_coefficients", "_contents", "_kept")

    def __init__(self, coefficients: Coefficients, contents: Contents) -> None:
        self._coefficients, self._contents = coefficients, contents
        self._kept: dict[tuple[bytes, bool], tuple[Quadrature, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedModel, (self._coefficients, self._contents)

    @property
    def order(self) -> int:
        """The number of basis vectors."""
        return self._contents.surrogate.projected.order

    def solve(self, mu: Any, t: Any, *, states: bool = True) -> Solution:
        """Solve at a parameter, to the tolerance that the model was built for.

        Parameters
        ----------
        mu : array_like
            Within the bounds.
        t : float or sequence of float
            Within the window, in any order.
        states : bool
            If false, only the outputs are formed, at a cost that does not depend on n.

        Returns
        -------
        Solution
            Its `error` is estimated from this query's own residuals and quadrature.

        Raises
        ------
        InputError
            If `mu` is outside the bounds, or a time is outside the window.
        AccuracyError
            If the estimate is above the tolerance, or an eigenvalue has left the contour.
        """
        start, contents = time.perf_counter(), self._contents
        mu, t = self._checked(mu, t)
        if not isinstance(states, bool | np.bool_):
            raise InputError(f"states must be True or False, got {states!r}")
        if states and contents.basis is None:
            raise InputError("states must be False for a model that has dropped its states")
        factors, surrogate = self._coefficients(mu), contents.surrogate
        proved = self._is_proved(mu, factors)
        with serial_blas, np.errstate(all="ignore"):
            answer, quadrature, positions = self._answer(mu, factors, t, proved)
            C = None if contents.outputs is None else combined(factors.C, contents.outputs)
            coordinates, errors = answer.response.values[positions].T, answer.errors[positions].T
            x = None
            if states or C is None:
                x = cast(Array, contents.basis)[: len(coordinates)].T @ coordinates
            y: Any = x if C is None else C[:, : len(coordinates)] @ coordinates
            if (feedthrough := surrogate.goal.feedthrough) is not None:
                y = y + combined(factors.D, feedthrough) @ quadrature.inputs[:, positions]
        # What is missing from the basis is taken to show in an output as much as what is in it.
        output_error = (
            errors[1:] if len(errors) > 1 or C is None else row_norms(C)[:, None] * errors
        )
        seconds = {"total": time.perf_counter() - start}
        solution = Solution(
            t=t,
            x=x if states else None,
            y=y,
            error=errors[0],
            contours=surrogate.rule.contours,
            enclosure="proved" if proved else "searched",
            stats=Stats(0, 0, 0, len(surrogate.rule.signs), "dense", seconds),
            _states_at=partial(_states_at, self, mu),
            _output_error=None if C is None else output_error,
        )
        if not np.isfinite(y).all():
            raise AccuracyError(f"at mu = {spell(mu)} the outputs overflow; rescale C and D")
        if answer.excess[positions].max() > 1:
            raise AccuracyError(self._explain(mu, t, answer, positions), solution)
        return solution

    def sensitivity(self, mu: Any, t: Any) -> Sensitivity:
        """The outputs and their derivatives by each parameter, in the small space.

        The outputs meet the model's tolerance. The derivatives are those of the model, and have no
        error estimate: they are mostly a digit or two less accurate.

        Parameters
        ----------
        mu, t
            As for `solve`.

        Returns
        -------
        Sensitivity
            With the times `t`, `y` of shape (p, k), and `dy` of shape (p, len(mu), k).

        Raises
        ------
        InputError
            As `solve` does, or if a coefficient has no derivative at `mu`.
        AccuracyError
            As `solve` does.
        """
        contents, (mu, t) = self._contents, self._checked(mu, t)
        factors, rtol = self._coefficients(mu), relative_goal(contents.surrogate.goal.tolerance)
        slopes, proved = slopes_of(self._coefficients, mu, rtol), self._is_proved(mu, factors)
        with serial_blas, np.errstate(all="ignore"):
            answer, quadrature, positions = self._answer(mu, factors, t, proved)
            # A part of the basis that is enough for the outputs leaves their slopes rough.
            whole = contents.surrogate.full
            if answer.response.values.shape[1] < whole.order:
                better = contents.surrogate.answer(factors, quadrature, whole)
                answer = better if better and better.excess[positions].max() <= 1 else answer
            y, dy = outputs_and_slopes(
                contents, factors, slopes, quadrature, answer.response.values
            )
        result = Sensitivity(t, y[:, positions], dy[..., positions])
        if not np.isfinite(result.y).all() or not np.isfinite(result.dy).all():
            raise AccuracyError(
                f"at mu = {spell(mu)} the derivatives overflow; use bromwich.sensitivity"
            )
        if answer.excess[positions].max() > 1:
            raise AccuracyError(self._explain(mu, t, answer, positions), result)
        return result

    def without_states(self) -> "ReducedModel":
        """The model for ``states=False`` alone. It holds no array whose size depends on n.

        Returns
        -------
        ReducedModel
        """
        if self._contents.outputs is None:
            raise InputError("the family has no C, so its outputs are its states; give it a C")
        return ReducedModel(self._coefficients, replace(self._contents, basis=None))

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to a versioned ``.npz`` file without pickle, atomically.

        Parameters
        ----------
        path : str or path-like
            Used as it is; no suffix is added.
        """
        write(path, self._coefficients, self._contents)

    @classmethod
    def load(
        cls, path: str | os.PathLike, family: ParametricSystem | None = None
    ) -> "ReducedModel":
        """Read a model that `save` wrote.

        Parameters
        ----------
        path : str or path-like
        family : ParametricSystem, optional
            The family that it was built from; needed unless every coefficient is a number or an
            ``operator.itemgetter``. Only its coefficients are used, after a check against values
            in the file.

        Returns
        -------
        ReducedModel
        """
        return cls(*read(path, None if family is None else as_family(family)._coefficients))

    def __repr__(self) -> str:
        contents = self._contents
        (first, last), rtol = contents.window, contents.surrogate.goal.tolerance.rtol
        return (
            f"ReducedModel(order={self.order}, parameters={len(contents.box.lower)}, "
            f"window=({first:g}, {last:g}), rtol={rtol:g})"
        )

    def _checked(self, mu: Any, t: Any) -> tuple[Array, Array]:
        box, window = self._contents.box, self._contents.window
        mu = box.as_member("mu", mu)
        return mu, as_times_within(t, window, "in the model's window ({:g}, {:g})")

    def _is_proved(self, mu: Array, factors: Factors) -> bool:
        """Whether the spectrum is proved to be enclosed. Raises where nothing is known of it."""
        contents, values = self._contents, pencil_values(factors)
        seen = contents.values
        if factors.are_real or not contents.surrogate.rule.contour.symmetric:
            if seen.holds(values):
                return contents.proved
            beyond = np.maximum(seen.lower - values, values - seen.upper)
            keeps_signs = ((values >= 0) | (seen.lower < 0)) & ((values <= 0) | (seen.upper > 0))
            slack = _OVERSHOOT * (seen.upper - seen.lower) + 4 * np.spacing(np.abs(values))
            if (keeps_signs & (beyond <= slack)).all():
                return False
        raise AccuracyError(
            f"at mu = {spell(mu)} a coefficient has a value unlike any that the model was built "
            "for; use solve there, or reduce with narrower bounds round it"
        )

    def _answer(
        self, mu: Array, factors: Factors, t: Array, is_proved: bool
    ) -> tuple[Answer, Quadrature, Array]:
        """The first answer within tolerance, or else the best, and the places of t in it."""
        surrogate, best, least = self._contents.surrogate, None, np.inf
        for effort, takes_window in self._efforts():
            quadrature, positions = self._quadrature(t, takes_window)
            answer = surrogate.answer(factors, quadrature, effort)
            if answer is None or not np.isfinite(answer.errors[positions]).all():
                continue
            if (worst := answer.excess[positions].max()) < least or best is None:
                best, least = (answer, quadrature, positions), worst
            if worst <= 1:
                break
        if best is None:
            raise AccuracyError(
                f"at mu = {spell(mu)} the reduced model is singular; use solve there"
            )
        order = best[0].response.values.shape[1]
        if not is_proved and len(strays := surrogate.strays(factors, order)):
            raise AccuracyError(
                f"at mu = {spell(mu)} the eigenvalue {strays[0]:.4g} is outside the model's "
                "contour; use solve there, or reduce with narrower bounds round it"
            )
        return best

    def _efforts(self) -> Iterator[tuple[Effort, bool]]:
        """Each with whether it takes in the whole window, on which the default atol may draw."""
        quick, full = self._contents.surrogate.quick, self._contents.surrogate.full
        yield quick, False
        if full.order > quick.order or min(full) > min(quick):
            yield full, False
        for order in range(self.order, max(self.order - _LOWER_ORDERS, 1) - 1, -1):
            yield Effort(order, order), True

    def _quadrature(self, t: Array, takes_window: bool) -> tuple[Quadrature, Array]:
        """The rule at some times, and their places in it. It is kept, since most queries ask for
        the same ones."""
        contents, key = self._contents, (t.tobytes(), takes_window)
        if (kept := self._kept.get(key)) is None:
            others = contents.excitation.watched_times(contents.window)[0] if takes_window else t
            times = np.union1d(t, others)
            quadrature = Quadrature.at(contents.surrogate.rule, contents.excitation, times)
            kept = quadrature, np.searchsorted(times, t)
            self._kept = {k: v for k, v in self._kept.items() if k[0] == key[0]} | {key: kept}
        return kept

    def _explain(self, mu: Array, t: Array, answer: Answer, positions: Array) -> str:
        worst, tolerance = (
            answer.excess[positions].argmax(),
            self._contents.surrogate.goal.tolerance,
        )
        k, response = positions[worst], answer.response
        output = tolerance.judged(excess(answer.errors[k], answer.tolerances[k])).argmax()
        at, subject = (k, output + tolerance.on_outputs), f" of y[{output}]" * tolerance.on_outputs
        advice = "the basis does not serve this query; use solve, or reduce with a smaller rtol"
        if response.quadrature[at] > response.reduction[at]:
            advice = (
                "the contour does not serve this query, as happens at or just after a jump of the "
                "input; ask for a later time, or use solve"
            )
        return (
            f"at mu = {spell(mu)} and t = {t[worst]:.6g} the estimated error{subject} is "
            f"{answer.errors[at]:.2g}, but the tolerance is {answer.tolerances[at]:.2g}: {advice}"
        )


def _states_at(model: ReducedModel, mu: Array, t: Array) -> Array:
    return model.solve(mu, t).x
