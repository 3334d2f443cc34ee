"""The surrogate of a passive family that rings for so long that no contour is cheap.

It is the projection that `solve` makes of a passive model, with one basis for all members. So each
small member is passive too, and is solved like any small system. Its error is estimated from what
it leaves of the full equations in time.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bromwich._arguments import Array
from bromwich.linalg.arnoldi import row_norms
from bromwich.models.system import System
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.excitation import Excitation, source_factors
from bromwich.parametric.family import Terms
from bromwich.parametric.goal import Goal, relative_goal
from bromwich.parametric.gradients import derivatives_of
from bromwich.parametric.members import best_of
from bromwich.parametric.projected import Projected, combined
from bromwich.parametric.surrogate import GAIN_SAFETY
from bromwich.parametric.tangent import Tangent
from bromwich.transient.call import solve_problem
from bromwich.transient.data import Data
from bromwich.transient.options import Options, as_options
from bromwich.transient.problem import Workspace
from bromwich.transient.solution import Solution

_SMALL_SHARE = 0.02  # of the tolerance, for the small solve; its own estimate is what counts


class Motion(NamedTuple):
    """The coordinates and the outputs at some times, and for each channel the errors and the
    tolerances. Each has a row for each time. The `residual` is the largest in the window."""

    values: Array
    outputs: Array
    errors: Array
    tolerances: Array
    residual: float


@dataclass(frozen=True)
class Ringing:
    """The `gains` are the ratios of error to residual that full solves have shown in each channel,
    and those were themselves uncertain by a `doubt` of the tolerance. The `samples` stand for the
    window."""

    projected: Projected
    goal: Goal
    samples: Array
    gains: Array
    doubt: float

    def __reduce__(self) -> tuple[Any, ...]:
        return Ringing, (self.projected, self.goal, self.samples, self.gains, self.doubt)

    def motion(self, factors: Factors, excitation: Excitation, t: Array) -> Motion:
        times = np.r_[t, self.samples]
        solution = self._solution(factors, excitation, times)
        values, outputs = solution.x.T, solution.y.T
        residual = self._residual(factors, excitation, values[len(t) :])
        gains = row_norms(self.projected.readout(factors))
        tolerances = self.goal.on_outputs(row_norms(values), np.abs(outputs), gains)
        errors = (
            np.c_[solution.error, solution.output_error.T] + GAIN_SAFETY * self.gains * residual
        )
        errors[:, 1:] += self.doubt * tolerances[:, 1:].min(axis=0)
        asked = slice(len(t))
        return Motion(values[asked], outputs[asked], errors[asked], tolerances[asked], residual)

    def slopes(self, factors: Factors, slopes: Factors, excitation: Excitation, t: Array) -> Array:
        """Of the small system's outputs, as far as they can be had."""
        terms, times = self._terms(factors, excitation), np.r_[t, self.samples[-1]]
        member = terms.member(factors._replace(B=source_factors(factors)))
        tangent = Tangent(terms, member, slopes._replace(B=source_factors(slopes)))
        options = replace(self._options, states=False, atol=None)
        return derivatives_of(tangent, options, Data(None, excitation.signals), times)[0].dy[
            ..., :-1
        ]

    @cached_property
    def _options(self) -> Options:
        rtol = max(_SMALL_SHARE * relative_goal(self.goal.tolerance), 1e-13)
        return as_options(rtol=rtol, error_on="outputs", workers=1, progress=False)

    def _terms(self, factors: Factors, excitation: Excitation) -> Terms:
        """The small family, whose inputs are the sources."""
        projected, order, feedthrough = self.projected, self.projected.order, self.goal.feedthrough
        assert projected.outputs is not None
        E, A = np.split(projected.terms[:, -order:], [len(factors.E)])
        B = projected.sources[..., -order:].swapaxes(1, 2)
        D = () if feedthrough is None else feedthrough @ excitation.mixes[:, :-1].T
        return Terms(*map(list, (A, B, projected.outputs, D, E)))

    def _matrices(self, factors: Factors) -> tuple[Array, Array, Array]:
        """E, A and the sources as columns, each below its sketch."""
        E, A = np.split(self.projected.terms, [len(factors.E)])
        B = combined(source_factors(factors), self.projected.sources).T
        return combined(factors.E, E), combined(factors.A, A), B

    def _solution(self, factors: Factors, excitation: Excitation, t: Array) -> Solution:
        """The best that there is."""
        E, A, B = (matrix[-self.projected.order :] for matrix in self._matrices(factors))
        D = self.goal.feedthrough
        D = None if D is None else combined(factors.D, D) @ excitation.mixes[:, :-1].T
        system, options = System(A, B, self.projected.readout(factors), D, E), self._options
        workspace, data = Workspace(system, is_projected=True), Data(None, excitation.signals)
        return best_of(partial(solve_problem, workspace, options, data, t))

    def _residual(self, factors: Factors, excitation: Excitation, values: Array) -> float:
        """``|P (A x + B u - E x')|`` at the samples, where x' follows from the small equations."""
        (E, A, B), order = self._matrices(factors), self.projected.order
        forces = A @ values.T + B @ np.array(
            [signal(self.samples) for signal in excitation.signals]
        )
        units = 1 / np.sqrt(np.where(E[-order:].diagonal() > 0, E[-order:].diagonal(), np.inf))
        inverse = units[:, None] * scipy.linalg.pinvh(units[:, None] * E[-order:] * units) * units
        return float(row_norms((forces[:-order] - E[:-order] @ inverse @ forces[-order:]).T).max())
