"""Each method can be named and seen, and a `Solver` keeps what it has built."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from exact import heat, relative_error

import bromwich as bw
from bromwich import signals
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.methods import table

needs_cholesky = pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proof needs Cholesky")
METHODS = [
    "dense",
    "exponential",
    pytest.param("projection", marks=needs_cholesky),
    "direct",
    "shared",
]
ON_OUTPUTS = {"rtol": 1e-5, "error_on": "outputs", "states": False}


def rod(n, inputs=(3,)):
    K, B = -heat(n) * (30 / n) ** 2, np.eye(n)[:, list(inputs)]
    return bw.System.second_order(sp.eye_array(n), 0.02 * K, K, B, B.T)


def grid(side, inputs):
    return bw.System(
        sp.kronsum(heat(side), heat(side)), np.eye(inputs, side**2, 40).T, np.eye(2, side**2, 41)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "t", [np.arange(9) / 8, np.array([0.3, 0.35, 1.1])], ids=["even", "uneven"]
)
@pytest.mark.parametrize("system", [rod(20), bw.System(heat(12), np.ones(12))], ids=["rod", "heat"])
def test_a_named_method_gives_the_result(system, t, method):
    n, x0 = system.A.shape[0], np.cos(np.arange(system.A.shape[0]))
    J = np.block([[system.A.toarray(), system.B], [np.zeros((1, n + 1))]])
    exact = np.array([scipy.linalg.expm(J * time) @ np.r_[x0, 1] for time in t]).T[:n]
    solution = bw.solve(system, t, x0=x0, u=1, rtol=1e-7, method=method)
    assert relative_error(solution.x, exact) < 1e-7
    assert solution.stats.methods[0] == method and len(solution.stats.methods) <= 1 + (not t[0])
    assert repr(solution.stats.methods) in repr(solution.stats)


@pytest.mark.parametrize(
    ("method", "system", "u", "reason"),
    [
        ("dense", bw.gallery.chain(3000), 1, "coupled states"),
        (
            "dense",
            bw.System([[-1]], [1]),
            signals.laplace(lambda z: 1 / z, singularities=[0]),
            "transform",
        ),
        ("exponential", bw.gallery.chain(5), 1, "diagonal"),
        ("exponential", bw.System([[-1e12]], [1]), 1, "stiff"),
        ("projection", bw.System([[1j]], [1]), 1, "not a real"),
        ("projection", bw.System([[-1, 9], [0, -1]], [0, 1]), 1, "not a real|energy"),
    ],
)
def test_a_method_that_cannot_serve_says_why(method, system, u, reason):
    with pytest.raises(bw.InputError, match=f"method='{method}' cannot serve.*({reason})"):
        bw.solve(system, 1, u=u, method=method)


def test_a_named_method_is_not_replaced_when_it_misses():
    with pytest.raises(bw.AccuracyError) as refusal:
        bw.solve(bw.System([[-1]], [1]), 1, u=1, rtol=1e-18, atol=0, method="dense")
    assert refusal.value.solution.stats.methods == ("dense",)
    with pytest.raises(bw.SingularPencilError):
        bw.solve(bw.System(np.diag([1, 0]), E=np.diag([1, 0])), 1, x0=[1, 1], method="dense")
    contour = bw.design_contour(bw.System([[-1]]), (1, 2))
    with pytest.raises(bw.InputError, match="no contour"):
        bw.solve(bw.System([[-1]]), 1, contour=contour, method="dense")
    assert "dense" not in bw.solve(bw.System([[-1]]), 1, x0=[1], contour=contour).stats.methods


def test_a_new_method_is_one_row(monkeypatch):
    row = table.Method("mine", lambda job, least: 0.0, table.METHODS["dense"].attempt)
    monkeypatch.setattr(table, "METHODS", {"mine": row} | table.METHODS)
    assert bw.solve(bw.System([[-1]], [1]), 1, u=1).stats.methods == ("mine",)


@pytest.mark.parametrize(
    ("system", "method"),
    [
        pytest.param(rod(3000), "projection", marks=needs_cholesky),
        pytest.param(grid(30, 1), "projection", marks=needs_cholesky),
        (bw.gallery.stokes(14), "shared"),
    ],
    ids=["structure", "network", "contours"],
)
def test_a_solver_only_extends_its_basis(system, method):
    t, others = np.linspace(0.1, 1, 20), [0] * (system.B.shape[1] - 1)
    solver = bw.Solver(system, method=method, **ON_OUTPUTS)
    first = solver.solve(t, u=[1, *others])
    second = solver.solve(t + 0.01, u=[-3 * signals.step(at=0.01), *others])
    assert (np.abs(second.y / 3 + first.y).max(1) <= 2e-5 * np.abs(first.y).max(1)).all()
    assert second.stats.factorizations == 0 and second.stats.solves <= first.stats.solves / 3

    harder = {"u": [signals.sine(30) + signals.step(0.35), *others]}
    exact = bw.solve(system, t, method="direct", **harder | ON_OUTPUTS | {"rtol": 1e-7}).y
    for used in (solver, copy := pickle.loads(pickle.dumps(solver))):
        assert (
            np.abs(used.solve(t, **harder).y - exact).max(1) <= 2e-5 * np.abs(exact).max(1)
        ).all()
    assert (
        repr(copy) == repr(solver) and len(pickle.dumps(solver)) < len(pickle.dumps(system)) + 999
    )


def test_a_large_basis_for_one_load_stays_only_if_that_load_recurs(monkeypatch):
    monkeypatch.setattr("bromwich.reduction.growth._LEAST_BYTES", 0)
    system, t = rod(300, (3, 90, 200)), [0.5]
    solver = bw.Solver(system, method="shared", **ON_OUTPUTS)
    exact = bw.step_response(system, t, method="direct").y
    loads = dict(zip("abc", np.array([[1, 2, 3], [3, 1, 2], [2, 3, 1]]), strict=True))
    solves = []
    for scale, name in enumerate("aabcab" + "cab", 1):
        solution = solver.solve(t, u=(u := scale * loads[name]))
        y = np.einsum("j,ijk->ik", u, exact)
        assert np.abs(solution.y - y).max() <= 2e-5 * np.abs(y).max()
        solves.append(solution.stats.solves)
    is_reused = [count <= solves[0] / 3 for count in solves]
    assert is_reused == [False, True, False, False, True, False, False, True, True]


@pytest.mark.parametrize("method", [pytest.param("projection", marks=needs_cholesky), "shared"])
@pytest.mark.parametrize("system", [rod(300, (3, 90, 200)), grid(28, 3)], ids=["rod", "grid"])
def test_threads_share_a_solver_whatever_the_loads(system, method):
    solver, t = bw.Solver(system, (0, 1), method=method, **ON_OUTPUTS), np.linspace(0.2, 1, 5)
    loads = np.random.default_rng(0).choice([0, 0, 1, -2.5], (12, 3))
    exact = bw.step_response(system, t, method="direct").y
    with ThreadPoolExecutor(3) as pool:
        for u, solution in zip(loads, pool.map(lambda u: solver.solve(t, u=u), loads), strict=True):
            y = np.einsum("j,ijk->ik", u, exact)
            assert (np.abs(solution.y - y).max(1) <= 2e-5 * np.abs(y).max(1) + 1e-13).all()


def test_a_long_held_chain_goes_straight_to_its_short_contours():
    solution = bw.solve(bw.gallery.chain(12_000), 10.0, u=1, atol=0)
    assert solution.stats.methods == ("shared",) and not solution.stats.seconds.get("projection")
