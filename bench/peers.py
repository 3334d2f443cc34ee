"""The other solvers.

Each takes a case, its problem and the size of a typical entry of the solution, does what is not
charged to it, and returns the work to be timed. The time steppers get ``atol = rtol * size``, with
which their error test asks what bromwich promises: an error of ``rtol ||x||`` in the 2-norm.
"""

import contextlib
import importlib.util
from collections import deque
from functools import partial

import numpy as np
import scipy.integrate
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from pardiso import is_definite, require_pardiso, sdirk
from timing import InapplicableError

import bromwich as bw


def differential_unknowns(problem):
    return abs(problem.E).sum(axis=0) > 0


def ida(case, problem, size, is_index_one=False):
    """SUNDIALS IDA: sparse, exact Jacobian, consistent start.

    At a higher index, algebraic unknowns stay out of its error test, so it cannot interpolate them.
    """
    from sksundae.ida import IDA

    E, A = sp.csr_array(problem.E), sp.csr_array(problem.A)
    both = sp.csc_array(problem.E + 1j * problem.A)  # the two on one pattern
    both.sort_indices()
    masses, couplings = both.data.real.copy(), both.data.imag.copy()
    differential = differential_unknowns(problem)
    start, slope = _consistent_start(problem)

    def residual(t, x, rate, out):
        out[:] = E @ rate - A @ x - problem.forcing(t)

    def jacobian(t, x, rate, value, shift, out):
        out[:] = shift * masses - couplings

    def run():
        solver = IDA(
            residual,
            jacfn=jacobian,
            linsolver="sparse",
            sparsity=sp.csc_matrix((np.ones(both.nnz), both.indices, both.indptr), both.shape),
            rtol=case.rtol,
            atol=np.where(differential | is_index_one, case.rtol * size, 1e100),
            max_num_steps=10**9,
        )
        solver.init_step(0.0, start, slope)

        def advance(state, begin, end):
            result = solver.step(end, tstop=problem.times[-1] if is_index_one else end)
            if not result.success:
                raise ArithmeticError(result.message)
            return result.y

        return problem.march(start, advance)

    return run


def _consistent_start(problem):
    """x(0+) and its slope, from two implicit Euler steps too small to move the state."""
    E, A, step = problem.E, problem.A, 1e-12 * problem.times[0]
    if _is_explicit(problem):
        return problem.x0, (A @ problem.x0 + problem.forcing(0)) / E.diagonal()
    solve = spla.splu(sp.csc_array(E - step * A)).solve
    start = problem.x0 + step * solve(A @ problem.x0 + problem.forcing(step))
    return start, solve(A @ start + problem.forcing(2 * step)) * differential_unknowns(problem)


def _is_explicit(problem):
    return problem.E.count_nonzero() == np.count_nonzero(problem.E.diagonal()) == problem.n


def _require_explicit(problem):
    if not _is_explicit(problem):
        raise InapplicableError("needs a diagonal, invertible E")


def _divided(E, A):
    return sp.csr_array(sp.diags(1 / E.diagonal()) @ A)


def expm_multiply(case, problem, size):
    """It has no tolerance, and always aims at rounding level."""
    _require_explicit(problem)

    def propagate(E, A, state, duration):
        return spla.expm_multiply(duration * _divided(E, A), state)

    return partial(problem.march_unforced, propagate)


def solve_ivp(method, case, problem, size):
    _require_explicit(problem)
    A, masses = _divided(problem.E, problem.A), problem.E.diagonal()
    options = {"rtol": case.rtol, "atol": case.rtol * size, "method": method}
    if method == "BDF":
        options["jac"] = sp.csc_matrix(A)

    def rates(t, x):
        return A @ x + problem.forcing(t) / masses if problem.terms else A @ x

    def advance(state, start, end):
        result = scipy.integrate.solve_ivp(rates, (start, end), state, t_eval=[end], **options)
        if not result.success:
            raise ArithmeticError(result.message)
        return result.y[:, 0]

    return partial(problem.march, problem.x0, advance)


def fixed_steps(case, problem, size):
    """SDIRK4 on one PARDISO factorization, given its number of steps."""
    if not case.sdirk_steps:
        raise InapplicableError("only for diffusive models")
    require_pardiso()
    E, A, [end] = problem.E, problem.A, problem.times
    options = problem.forcing, problem.x0, end, case.sdirk_steps, is_definite(E - end * A)

    def run():
        return deque(sdirk(E, A, *options), maxlen=1).pop()[:, None]

    run.notes = {"steps": case.sdirk_steps}
    return run


def _contours(case, problem):
    """Triples of nodes, weights and the times that they serve, with the fewest nodes in all."""
    system, delays = problem.system(), [0, *(term.delay for term in problem.terms)]
    onsets = [entry.onset or entry.signal for entry in problem.inputs] or None

    def design(times):
        lags = [time - delay for time in times for delay in delays if delay < time]
        window = min(lags), max(lags)
        contour = bw.design_contour(system, window, x0=problem.x0, u=onsets, rtol=case.rtol)
        return contour.nodes, contour.weights, times

    plans = []
    for groups in {(tuple(problem.times),), tuple((time,) for time in problem.times)}:
        with contextlib.suppress(bw.AccuracyError):
            plans.append([design(times) for times in groups])
    if not plans:
        raise InapplicableError("no contour was found for it")
    return min(plans, key=lambda plan: sum(len(nodes) for nodes, _, _ in plan))


def quadrature(make_factorizer, case, problem, size):
    """The paper's method, an LU at each node, on contours that it gets from bromwich for free."""
    factorize = make_factorizer()
    contours = _contours(case, problem)
    delays = sorted({0, *(term.delay for term in problem.terms)})
    initial = problem.E @ problem.x0

    def run():
        x = np.zeros((problem.n, len(problem.times)))
        for nodes, weights, times in contours:
            for z, weight in zip(nodes, weights, strict=True):
                solve = factorize(sp.csc_matrix(z * problem.E - problem.A))
                for delay in (delay for delay in delays if delay < times[-1]):
                    u = np.array([t.transform(z) * (t.delay == delay) for t in problem.terms])
                    image = solve(problem.loads @ u + (delay == 0) * initial + 0j)
                    for time in (time for time in times if delay < time):
                        column = np.searchsorted(problem.times, time)
                        x[:, column] += (weight * np.exp(z * (time - delay)) * image).real
        return x

    run.notes = {"nodes": sum(len(nodes) for nodes, _, _ in contours)}
    return run


def _superlu():
    return lambda matrix: spla.splu(matrix).solve


def _scikit_umfpack():
    """With one symbolic analysis for all nodes."""
    if not (importlib.util.find_spec("scikits") and importlib.util.find_spec("scikits.umfpack")):
        raise InapplicableError("not installed")
    from scikits import umfpack

    context = umfpack.UmfpackContext("zi")

    def factorize(matrix):
        context.numeric(matrix)
        return partial(context.solve, umfpack.UMFPACK_A, matrix)

    return factorize


PEERS = {
    "ida": ida,
    "expm_multiply": expm_multiply,
    "bdf": partial(solve_ivp, "BDF"),
    "dop853": partial(solve_ivp, "DOP853"),
    "sdirk": fixed_steps,
    "splu_quadrature": partial(quadrature, _superlu),
    "umfpack_quadrature": partial(quadrature, _scikit_umfpack),
}
