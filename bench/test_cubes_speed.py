"""bromwich on 3-D meshes, against PARDISO and PyAMG."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from cubes import TIMES, heated_cube
from pardiso import is_definite, pardiso_solver, require_pardiso, sdirk
from references import output_error
from timing import measure, replay

import bromwich as bw

pytestmark = pytest.mark.benchmark(timer=replay)

RTOL = 1e-6
SHIFT = 20 / TIMES[-1]
SUBSTEPS = 4  # of SDIRK, for each output time


def projected(model, solve, count):
    """The outputs of the Galerkin model on a shift-and-invert Krylov space."""
    A, B, C, E = (model[key] for key in "ABCE")
    basis, load = np.zeros((count, len(B))), B
    for k in range(count):
        vector = solve(load)
        for _ in range(2):
            vector -= (basis[:k] @ (E @ vector)) @ basis[:k]
        load = E @ vector
        basis[k] = vector / np.sqrt(vector @ load)
        load /= np.sqrt(vector @ load)
    rates, modes = scipy.linalg.eigh([basis @ (A @ vector) for vector in basis])
    amplitudes = (modes.T @ (basis @ B) / rates)[:, None] * np.expm1(np.outer(rates, TIMES))
    return C @ basis.T @ modes @ amplitudes


def with_bromwich(model):
    return bw.solve(bw.System(**model), TIMES, u=1, rtol=RTOL, error_on="outputs", states=False).y


def bare_pardiso(model):
    solve = pardiso_solver(SHIFT * model["E"] - model["A"], True)
    for _ in range(25):
        solve(model["B"])


def with_sdirk(model):
    A, B, C, E = (model[key] for key in "ABCE")
    states = sdirk(E, A, lambda t: B, 0 * B, TIMES[-1], SUBSTEPS * (len(TIMES) - 1), True)
    return np.array([C @ (0 * B), *(C @ x for x in states)]).T[:, ::SUBSTEPS]


def with_pyamg(model):
    import pyamg

    levels = pyamg.smoothed_aggregation_solver(sp.csr_matrix(SHIFT * model["E"] - model["A"]))
    return projected(model, partial(levels.solve, tol=1e-9, accel="cg"), 40)


def prepare(run, nodes):
    if run in (bare_pardiso, with_sdirk):
        require_pardiso()
    return partial(run, heated_cube(nodes))


def prepare_reference(nodes):
    model = heated_cube(nodes)
    matrix = 3 * SHIFT * model["E"] - model["A"]
    solve = pardiso_solver(matrix, is_definite(matrix))
    return lambda: [projected(model, solve, count) for count in (40, 60)]


@cache
def reference(nodes):
    timing = measure(prepare_reference, (nodes,), 300.0, "wall", 300.0)
    if timing.status != "finished":
        pytest.skip(f"no reference: {timing.result}")
    assert output_error(*timing.result) < RTOL / 10, "the reference is too coarse"
    return timing.result[1]


SOLVERS = {
    with_bromwich: "bromwich",
    bare_pardiso: "PARDISO's factorization and 25 solves",
    with_sdirk: f"SDIRK4 on PARDISO, {SUBSTEPS * (len(TIMES) - 1)} steps",
}


@pytest.mark.parametrize("run", SOLVERS)
@pytest.mark.parametrize("nodes", [31, 51])
def test_cube(entered, nodes, run):
    judge = None if run is bare_pardiso else partial(output_error, exact=reference(nodes))
    limit = 30.0 if run is with_sdirk else 300.0
    work = f"Heated cube, n = {nodes**3:,}"
    entered(work, SOLVERS[run], prepare, run, nodes, judge=judge, rtol=RTOL, limit=limit)


_by_pyamg = {}


@pytest.mark.parametrize("run", [with_pyamg, with_bromwich])
def test_million(entered, run):
    """The peer's result is the reference."""
    name = SOLVERS.get(run, "40 solves by PyAMG with CG")
    judge = partial(output_error, **_by_pyamg) if _by_pyamg else None
    work = f"Heated cube, n = {101**3:,}"
    _by_pyamg["exact"] = entered(work, name, prepare, run, 101, judge=judge, rtol=RTOL).result
