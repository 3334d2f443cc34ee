"""`solve` and `Solver`, from their arguments to the `Solution`."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array, as_times_within, as_window
from bromwich.budget.sums import Sums
from bromwich.contours.contour import Contour
from bromwich.errors import AccuracyError, InputError, warn_user
from bromwich.linalg.gauge import output_gains
from bromwich.linalg.pencil import analysed_backends
from bromwich.loads.data import Data, as_timed_data
from bromwich.methods.contour.planning import loads_kept_together
from bromwich.methods.options import Options, as_options
from bromwich.methods.problem import Attempt, Workspace
from bromwich.models.facts import output_names
from bromwich.models.foreign import is_transfer_function
from bromwich.models.forms import (
    has_pencil,
    is_real,
    observes_state,
    reads_accelerations,
    state_count,
    without_memory,
)
from bromwich.models.system import System, as_system
from bromwich.parallel import computing
from bromwich.progress import showing_progress
from bromwich.recognition.structure import has_loss_factor
from bromwich.spectrum.coordinates import inner_system_so_far
from bromwich.transient.driver import approximations, block_attempts, compared_outcome, problem_of
from bromwich.transient.peaks import hidden_growth
from bromwich.transient.solution import Solution, Stats


def solve(
    system: Any,
    t: Any,
    *,
    x0: Any = None,
    u: Any = None,
    t0: float | None = None,
    rtol: float = 1e-8,
    atol: Any = None,
    error_on: str | None = None,
    states: bool = True,
    contour: Contour | None = None,
    method: str = "auto",
    backend: str = "auto",
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_nodes: int = 1_000_000,
) -> Solution:
    """Solve ``E x' = A x + B u(t)`` from a start time, by inverting its Laplace transform.

    At every time, ``||x - exact|| <= atol + rtol ||x||`` in the 2-norm, algebraic unknowns
    included, or the call raises. With ``error_on="outputs"``, that holds for each output instead.

    Parameters
    ----------
    system : System
        Of any index; or whatever `System.from_model` takes, such as a transfer function.
    t : float or sequence of float
        Times from `t0` on, in any order. At `t0`, and at a jump of the input, the result is the
        limit from the right.
    x0 : (n,) array_like, optional
        The state just before `t0`; zero by default. It need not be consistent.
    u : signal, number or function, or a sequence with one for each input, optional
        See `bromwich.signals`. Zero by default. An array of shape (m, len(t)), or (len(t),) for
        one input, holds samples at `t`, which are joined by lines.
    t0 : float, optional
        The start: 0 by default, and ``t[0]`` if `u` is an array of samples. It may be negative.
        Inputs keep their own clock, and act from `t0` on.
    rtol : float
        The relative tolerance.
    atol : float or (p,) array_like, optional
        The absolute tolerance. On states it is by default ``1e-4 * rtol`` times the largest norm
        that the state has had up to that time. On outputs there may be one for each, and it is by
        default `rtol` times that output's largest value at the times `t`, but no less than the
        rounding error of the terms that cancel in it.
    error_on : {"states", "outputs", "field"}, optional
        What the tolerance is on: the norm of the state, or each output on its own. The outputs of
        a "field", such as stresses, share one default `atol`, from the largest of them all. By
        default the states, unless `system` is a transfer function.
    states : bool
        If false, only the outputs are kept.
    contour : Contour, optional
        Used as given, and checked against a solve on contours of the library's own choice.
    method : {"auto", "direct", "shared", "dense", "exponential", "projection", "steps"}
        On contours, "direct" factorizes at every node, and "shared" lets a few factorizations serve
        all nodes. "dense" sums over all modes, "exponential" applies the matrix exponential of an
        explicit ODE, and "projection" reduces a passive structure or network, or the passive
        parts of a connected system. "steps" are piecewise polynomials, and alone serve a system
        with memory.
    backend : {"auto", "umfpack", "klu", "superlu", "scikit-umfpack"}
        The sparse LU.
    workers : int, optional
        Threads; by default, the cores that this process may use.
    executor : concurrent.futures.Executor, optional
        Takes the nodes that are factorized one by one, so it pays with ``method="direct"``.
    progress : bool, optional
        By default a bar appears on a terminal or in a notebook after two seconds.
    max_nodes : int
        Work beyond this many quadrature nodes, in all attempts together, is refused.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If an argument is unusable, or the `method` cannot serve the model.
    SingularPencilError
        If ``zE - A`` is singular for every z.
    AccuracyError
        If the tolerance cannot be met. Its `solution` is the best result, if there is one.

    Examples
    --------
    >>> import bromwich as bw
    >>> system = bw.System(A=[[-1, 1], [1, -2]], B=[1, 0], E=[[1, 0], [0, 0]])
    >>> bw.solve(system, [1, 100], u=1).x.round(4)
    array([[0.7869, 2.    ],
           [0.3935, 1.    ]])
    """
    options = as_options(
        rtol=rtol,
        atol=atol,
        error_on=_measure_for(system) if error_on is None else error_on,
        states=states,
        contour=contour,
        method=method,
        backend=backend,
        workers=workers,
        executor=executor,
        progress=progress,
        max_nodes=max_nodes,
    )
    system = as_time_system(system)
    workspace = Workspace.for_options(system, options)
    return solve_problem(workspace, options, *as_timed_data(system, t, x0, u, t0))


def as_time_system(model: Any) -> System:
    """The argument as a system whose response in time is wanted."""
    system = as_system(model, may_be_static=True)
    if not is_real(system) and has_loss_factor(without_memory(system)):
        warn_user(
            "the stiffness is complex. If that stands for a loss factor, the model has no causal "
            "time response: half of its modes grow, and so will the result. Use transfer_function, "
            "or viscous damping that matches it at the frequency of interest"
        )
    return system


def _measure_for(model: Any) -> str:
    return "outputs" if not isinstance(model, System) and is_transfer_function(model) else "states"


class Solver:
    """Solves one system for many initial states and inputs, and keeps what it has built.

    A further solve uses its factorizations, and only extends its bases. It can be pickled, without
    those and without an `executor`.

    Parameters
    ----------
    system : System
    window : (float, float), optional
        The first and the last time that will be asked for.
    **options
        Those of `solve`, from `rtol` on.

    Examples
    --------
    >>> import bromwich as bw
    >>> solver = bw.Solver(bw.gallery.stokes(12), window=(0.1, 1))
    >>> first = solver.solve(0.5, u=[1, 0])
    >>> solver.solve(0.5, u=[0, 1]).stats.factorizations
    0
    """

    def __init__(
        self, system: Any, window: tuple[float, float] | None = None, **options: Any
    ) -> None:
        if options.get("error_on") is None:
            options["error_on"] = _measure_for(system)
        self._window = None if window is None else as_window(window)
        self._options, system = as_options(**options), as_time_system(system)
        self._workspace = workspace = Workspace.for_options(system, self._options)
        workspace.is_lasting, workspace.horizon = True, self._window[1] if self._window else 0.0

    def solve(self, t: Any, *, x0: Any = None, u: Any = None, t0: float | None = None) -> Solution:
        """Solve at some times; within the window, if there is one.

        Parameters
        ----------
        t, x0, u, t0
            As for `bromwich.solve`.

        Returns
        -------
        Solution
        """
        if self._window is not None:
            t = as_times_within(t, self._window, "in the solver's window ({:g}, {:g})")
        data, times = as_timed_data(self._workspace.system, t, x0, u, t0)
        return solve_problem(self._workspace, self._options, data, times)

    def __repr__(self) -> str:
        window = ", window=({:g}, {:g})".format(*self._window) if self._window else ""
        return f"Solver({self._workspace.system!r}{window})"

    def __reduce__(self) -> tuple[Any, ...]:
        options = vars(self._options) | {"executor": None}
        return partial(Solver, **options), (self._workspace.system, self._window)


def solve_problem(
    workspace: Workspace, options: Options, data: Data, t: Array, first: Attempt | None = None
) -> Solution:
    """The solution at checked times, or an `AccuracyError` that holds the best one."""
    with computing(options.workers):
        if not state_count(workspace.system):
            return _static_solution(workspace.system, options, data, t)
        with showing_progress(options.progress):
            if solution := _without_multipliers(workspace, options, data, t):
                return solution
            return _solution(workspace, options, data, t, first)


def solve_block(
    workspace: Workspace, options: Options, datas: Sequence[Data], t: Array
) -> list[Callable[[], Solution]]:
    """Solves for the same signal on each of some inputs. Each result has still to be judged, which
    its function does as `solve_problem` would."""
    system, firsts = workspace.system, list[Attempt | None]([None] * len(datas))
    if len(datas) > 1 and state_count(system) and options.contour is None:
        are_real = datas[0].drive().is_real(system)
        problems = [problem_of(workspace, options, data, are_real) for data in datas]
        size = (
            len(datas) if options.method == "direct" else loads_kept_together(state_count(system))
        )
        with computing(options.workers):
            for j in range(0, len(datas), size):
                firsts[j : j + size] = block_attempts(problems[j : j + size], np.unique(t))
    pairs = zip(datas, firsts, strict=True)
    return [partial(solve_problem, workspace, options, data, t, first) for data, first in pairs]


def _without_multipliers(
    workspace: Workspace, options: Options, data: Data, t: Array
) -> Solution | None:
    """None if the whole DAE has to be solved, as from a start that breaks the constraints."""
    if workspace.unconstrained is None:
        return None
    (free, inner), x0 = workspace.unconstrained, data.x0
    if x0 is not None and not free.admits(x0):
        return None
    inner.is_lasting, inner.horizon = workspace.is_lasting, workspace.horizon
    start = replace(data, x0=None if x0 is None else x0[free.kept])
    try:
        solution = _solution(inner, options, start, t, None)
    except (AccuracyError, InputError):
        return None
    return replace(solution, _states_at=Resolver(workspace.system, options, data))


def _static_solution(system: System, options: Options, data: Data, t: Array) -> Solution:
    x = np.zeros((0, len(t)))
    inputs = np.reshape([signal(data.lags(t)) for signal in data.signals], (-1, len(t)))
    return Solution(
        t=t,
        x=x if options.states else None,
        y=system.D @ inputs,
        error=np.zeros(len(t)),
        contours=(),
        enclosure="proved",
        stats=Stats(0, 0, 0, 0, "none", {"total": 0.0}),
        _states_at=Resolver(system, options, data),
        _output_error=2 * EPS * np.abs(system.D) @ np.abs(inputs),
        _output_names=output_names(system),
    )


def _solution(
    workspace: Workspace, options: Options, data: Data, t: Array, first: Attempt | None
) -> Solution:
    start, system = time.perf_counter(), workspace.system
    counts_before, used_before = workspace.counts()
    analysed_before = used_before | analysed_backends(inner_system_so_far(system))
    lags = data.lags(t)
    is_sorted = (lags[1:] > lags[:-1]).all()
    times, rows = (lags.copy(), slice(None)) if is_sorted else np.unique(lags, return_inverse=True)
    versions = approximations(data, times)
    are_real = all(version.is_real(system) for version in versions)
    problem = problem_of(workspace, options, data, are_real)
    outcome = compared_outcome(problem, versions, times, first)
    workspace.store.end_solve()
    sums = outcome.verdict.sums
    x = (sums.states.real if are_real else sums.states)[rows].T if sums.keeps_states else None
    if x is None or reads_accelerations(system):
        y = sums.outputs[rows].T
    else:
        y = _outputs(system, x, data, lags)
    error = sums.error[rows]
    refusal = outcome.explain(times) if len(outcome.missed) else None
    if refusal and problem.tolerance.on_outputs and has_pencil(system):
        refusal += hidden_growth(problem, outcome.verdict, times)
    if refusal and data.t0:
        refusal += f" (the times here count from t0 = {data.t0:g})"

    counts, backends = workspace.counts()
    counts.subtract(counts_before)
    contours = tuple(contour for attempt in outcome.attempts for contour in attempt.contours)
    contours = contours if options.contour is None else (options.contour,)
    is_dense = not contours and any(attempt.is_dense for attempt in outcome.attempts)
    stats = Stats(
        analyses=len(backends - analysed_before),
        factorizations=counts["factorizations"],
        solves=counts["solves"],
        nodes=sum(len(contour.nodes) for contour in contours),
        backend="dense"
        if is_dense
        else max(backends, key=lambda name: name != "cholmod", default="none"),
        seconds=problem.ledger.seconds | {"total": time.perf_counter() - start},
        methods=outcome.methods,
    )
    solution = Solution(
        t=t,
        x=x if options.states else None,
        y=y,
        error=error[:, 0].copy(),
        contours=contours,
        enclosure="proved" if all(attempt.proved for attempt in outcome.attempts) else "searched",
        stats=stats,
        _states_at=Resolver(system, options, data),
        _output_error=_output_error(system, sums, error),
        _output_names=output_names(system),
    )
    is_finite = np.isfinite(y).all() and (x is None or x is y or np.isfinite(x).all())
    if refusal is not None:
        raise AccuracyError(refusal, solution if is_finite else None)
    if not np.isfinite(y).all():
        raise AccuracyError("the outputs overflow; rescale C and D, or ask for earlier times")
    if not is_finite:
        raise AccuracyError("the state overflows; pass states=False, or ask for earlier times")
    return solution


class Resolver:
    """Solves the same problem at other times. It keeps factorizations only once it is used."""

    def __init__(self, system: System, options: Options, data: Data) -> None:
        self._arguments = (system, replace(options, states=True, executor=None, contour=None), data)
        self._workspace = Workspace.for_options(system, self._arguments[1])

    def __call__(self, t: Array) -> Array:
        _, options, data = self._arguments
        return solve_problem(self._workspace, options, data, t).x

    def __reduce__(self) -> tuple[Any, ...]:
        return Resolver, self._arguments


def _outputs(system: System, x: Array, data: Data, t: Array) -> Array:
    y = x if observes_state(system) else system.C @ x
    fed = data.feedthrough(system.D, t)
    return y if fed is None else y + fed[0] @ fed[1]


def _output_error(system: System, sums: Sums, error: Array) -> Array | None:
    """Each output's own estimate, or else what the error of the state allows."""
    if sums.gauge.outputs:
        return error[:, 1:].T
    return None if observes_state(system) else np.outer(output_gains(system.C), error[:, 0])
