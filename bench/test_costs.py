"""What more times, more solves and more threads cost, and what one factorization does."""

import numpy as np
import pytest
from cases import LARGE, exact
from references import relative_error
from timing import REPEATS, replay

import bromwich as bw
from bromwich.linalg.pencil import pencil_of

replayed = pytest.mark.benchmark(timer=replay)


def check(benchmark, x, reference):
    benchmark.extra_info["error"] = error = relative_error(x, reference)
    assert error <= 1e-8


def prepare_outputs(name, count):
    problem = LARGE[name].problem()
    times = problem.times[-1] * np.geomspace(1, 0.1, count)
    options = {"x0": problem.x0, "u": problem.signals, "states": False}
    return lambda: bw.solve(problem.system(C=problem.B.T), times, **options).y[:, :1]


@replayed
@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize("name", ["chain_large", "stokes_large", "rail_large"])
def test_output_times(benchmark, timed, name, count):
    outputs = timed(prepare_outputs, name, count).result
    B, state = LARGE[name].problem().B.toarray(), exact(name)[0]
    error = np.linalg.norm(outputs - B.T @ state) / np.linalg.norm(B, 2) / np.linalg.norm(state)
    benchmark.extra_info["error"] = error
    assert error <= 1e-8


def prepare_solver(name, is_further):
    """Each further solve follows one with other inputs, so no result can be reused."""
    problem = LARGE[name].problem()
    [time] = problem.times

    def new_solver():
        return bw.Solver(problem.system(), (time, time))

    if not is_further:
        return lambda: new_solver().solve(time, u=problem.signals).x
    solvers = [new_solver() for _ in range(2 * REPEATS)]
    for solver in solvers:
        solver.solve(time, u=np.arange(len(problem.signals)))
    remaining = iter(solvers)
    return lambda: next(remaining).solve(time, u=problem.signals).x


@replayed
@pytest.mark.parametrize("which", ["first", "further"])
def test_solver(benchmark, timed, which):
    x = timed(prepare_solver, "rail_large", which == "further").result
    check(benchmark, x, exact("rail_large")[0])


def prepare_direct(name, workers):
    problem = LARGE[name].problem()
    options = {"x0": problem.x0, "u": problem.signals, "method": "direct", "workers": workers}
    return lambda: bw.solve(problem.system(), problem.times, **options).x


@replayed
@pytest.mark.parametrize("workers", [1, 2])
def test_direct_threads(benchmark, timed, workers):
    x = timed(prepare_direct, "stokes_large", workers, clock="wall").result
    check(benchmark, x, exact("stokes_large")[0])


@pytest.mark.parametrize("kind", ["ode", "dae"])
def test_tiny(benchmark, kind):
    E, decay = np.diag([1, kind == "ode"]), np.exp(-1)
    solution = benchmark(lambda: bw.solve(bw.System([[-1, 0], [1, -1]], [1, 0], E=E), 1, u=1))
    check(benchmark, solution.x, np.c_[[1 - decay, 1 - (2 if kind == "ode" else 1) * decay]])


def prepare_factorization(name):
    problem = LARGE[name].problem()
    return lambda: pencil_of(problem.system()).factorize(20 / problem.times[-1]).backend


@replayed
@pytest.mark.parametrize("name", LARGE)
def test_one_factorization(benchmark, timed, name):
    """A new system, its ordering and analysis, and one real factorization by the best backend."""
    timing = timed(prepare_factorization, name)
    assert timing.status == "finished", timing.result
    benchmark.extra_info["backend"] = timing.result
