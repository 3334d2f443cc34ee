"""`solve` and `Solver`."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from bromwich._arguments import as_times, as_window
from bromwich.contours.contour import Contour
from bromwich.errors import InputError
from bromwich.models.system import System, as_system
from bromwich.transient.attempts import Workspace
from bromwich.transient.options import as_options
from bromwich.transient.problem import as_data, solve_problem
from bromwich.transient.solution import Solution


def solve(
    system: System,
    t: Any,
    *,
    x0: Any = None,
    u: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    states: bool = True,
    contour: Contour | None = None,
    method: str = "auto",
    backend: str = "auto",
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_nodes: int = 1_000_000,
) -> Solution:
    """Solve ``E x' = A x + B u(t)`` from t = 0, by inverting its Laplace transform.

    At every time, ``||x - exact|| <= atol + rtol ||x||`` in the 2-norm, algebraic unknowns
    included, or the call raises.

    Parameters
    ----------
    system : System
        Of any index.
    t : float or sequence of float
        Times, not negative, in any order. At 0, and at a jump of the input, the result is the
        limit from the right.
    x0 : (n,) array_like, optional
        The state just before t = 0; zero by default. It need not be consistent.
    u : signal, number or function, or a sequence with one for each input, optional
        See `bromwich.signals`. Zero by default.
    rtol : float
        The relative tolerance.
    atol : float, optional
        The absolute tolerance. By default, ``1e-4 * rtol`` times the largest norm that the state
        has had up to that time.
    states : bool
        If false, only the outputs are kept.
    contour : Contour, optional
        Used as given, and checked against a solve on contours of the library's own choice.
    method : {"auto", "direct", "shared"}
        "direct" factorizes at every node. "shared" lets a few factorizations serve all nodes.
    backend : {"auto", "umfpack", "klu", "superlu", "scikit-umfpack"}
        The sparse LU.
    workers : int, optional
        Threads; by default, the cores that this process may use.
    executor : concurrent.futures.Executor, optional
        Takes the nodes that are factorized one by one, so it pays with ``method="direct"``.
    progress : bool, optional
        By default a bar appears on a terminal or in a notebook after two seconds.
    max_nodes : int
        Work beyond this many quadrature nodes is refused.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If an argument is unusable.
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
        states=states,
        contour=contour,
        method=method,
        backend=backend,
        workers=workers,
        executor=executor,
        progress=progress,
        max_nodes=max_nodes,
    )
    system = as_system(system)
    return solve_problem(Workspace(system, options), as_data(system, x0, u), as_times(t))


class Solver:
    """Solves one system for many initial states and inputs, and keeps its factorizations.

    Parameters
    ----------
    system : System
    window : (float, float)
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

    def __init__(self, system: System, window: tuple[float, float], **options: Any) -> None:
        self._window = as_window(window)
        self._workspace = Workspace(as_system(system), as_options(**options))

    def solve(self, t: Any, *, x0: Any = None, u: Any = None) -> Solution:
        """Solve at times within the window.

        Parameters
        ----------
        t, x0, u
            As for `bromwich.solve`.

        Returns
        -------
        Solution
        """
        times = as_times(t)
        first, last = self._window
        outside = (times < first - 4 * np.spacing(first)) | (times > last + 4 * np.spacing(last))
        if outside.any():
            raise InputError(
                f"t must lie in the solver's window ({first:g}, {last:g}), "
                f"got {times[outside][0]:g}"
            )
        return solve_problem(self._workspace, as_data(self._workspace.system, x0, u), times)

    def __repr__(self) -> str:
        first, last = self._window
        return f"Solver({self._workspace.system!r}, window=({first:g}, {last:g}))"
