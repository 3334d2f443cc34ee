"""Large systems with memory, and what their bases could lack."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from memory_cases import T, assert_near, by_steps, line
from scipy.special import erfcx

import bromwich as bw
from bromwich.linalg.memory import operator_of
from bromwich.linalg.shifts import Tally
from bromwich.reduction.memory.block import Block


@pytest.mark.parametrize("mass", [1e-6, 1e-10])
@pytest.mark.parametrize("error_on", ["states", "outputs"])
def test_a_light_part_rings_on_a_damped_body(mass, error_on):
    n, t = 500, np.array([1.5, 4])
    K = np.pad(-line(n).toarray(), (0, 1))
    M, D, f, c = np.diag(np.r_[np.ones(n), mass]), K / 10, np.r_[np.ones(n), 0], np.eye(n + 1)[-1]
    K[np.ix_([200, n], [200, n])] += mass * 60**2 * np.array([[1, -1], [-1, 1]])
    plant = bw.System.second_order(*map(sp.csc_array, (M, D, K)), f, c)
    # So light a part follows the body, and does not move it.
    k = np.arange(1, n + 1, 2)
    shapes = np.sin(np.pi * np.outer(np.arange(1, n + 1), k) / (n + 1)) * np.sqrt(2 / (n + 1))
    squares, y = (2 * (n + 1) * np.sin(np.pi * k / (2 * n + 2))) ** 2, 0
    for square, load, seen in zip(squares[:60], shapes.sum(axis=0), shapes[200], strict=False):
        roots = np.r_[np.roots([1, square / 10, square]), 60j, -60j, 0]
        gaps = (roots[:, None] - roots + np.eye(5)).prod(axis=1)
        y = y + 60**2 * load * seen * (np.exp(np.outer(t - 1, roots)) @ (1 / gaps)).real
    solution = bw.solve(plant * bw.delay(1), t, u=1, rtol=1e-6, error_on=error_on)
    assert solution.stats.methods == ("projection", "steps")
    assert_near(solution.y, y, 2e-6 if error_on == "outputs" else 4e-5)


def test_two_bases_cannot_agree_by_chance_at_one_time():
    rng, k = np.random.default_rng(411), np.arange(1.0, 501)
    b, c = np.cos(k * rng.uniform(0, 3)), np.cos(k * rng.uniform(0, 3))
    t, rtol = rng.uniform(1, 6), 10 ** -rng.uniform(2, 4.5)
    omega = k**2 * (1 + 0.1 * rng.random(len(k)))
    model = bw.System.second_order(sp.eye_array(len(k)), None, sp.diags_array(omega**2), b, c)
    y = bw.solve(model, [t], u=1, rtol=rtol, error_on="outputs", method="steps").y
    assert_near(y, (b * c * (1 - np.cos(omega * t)) / omega**2).sum(), 2 * rtol)


@pytest.mark.parametrize(("n", "sensed"), [(500, -1e4), (500, 1), (100, -1e4)])
def test_a_loop_cannot_hide_an_unstable_mode_beyond_the_basis(n, sensed):
    k, t = np.arange(1.0, n + 1), np.array([0.5, 1, 1.5])
    omega, ratio, b, c = 3 * k, np.full(n, 0.05), k**-3, np.zeros(n)
    omega[-1], ratio[-1], b[-1], c[-1] = 1200, 1e-4, 3e-3, sensed
    M, D, K = map(sp.diags_array, (np.ones(n), 2 * ratio * omega, omega**2))
    plant = bw.System.second_order(M, D, K, b, np.array([k**-2, 0 * k]), Cv=np.array([0 * k, c]))
    loop = bw.feedback(plant, bw.delay(tau := 2 * np.pi / 1200) * np.array([[0, 1]]))
    y = bw.solve(loop[0, 0], t, u=1, rtol=1e-4, error_on="outputs").y
    # The other modes add less than 1e-6 of the response.
    own = [0, 1, 2, 3, 4, 5, 6, 7, -1]
    late = [(bw.delay(tau) * bw.fractional(1), np.outer(b[own], c[own]))]
    matrices = (np.diag(X.diagonal()[own]) for X in (M, D, K))
    few = bw.System.second_order(*matrices, b[own], k[own] ** -2, memory=late)
    exact = bw.solve(few, t, u=1, rtol=1e-7, error_on="outputs").y
    assert (abs(exact).max() > 1) == (sensed < 0)
    assert_near(y, exact, 2e-4)


@pytest.mark.parametrize("n", [5, 2500])
def test_modal_damping_with_dead_time(n):
    s, t = np.arange(1, n + 1) / (n + 1), np.linspace(0, 3, 13)
    waves = np.arange(1, min(n, 7) + 1)
    shapes = np.sin(np.pi * np.outer(s, waves)) * np.sqrt(2 / (n + 1))
    W, b, c = np.diag(2 * (n + 1) * np.sin(np.pi * waves / (2 * n + 2))), 1 / waves, waves % 3 / 4
    plant = bw.System.second_order(
        sp.eye_array(n), None, -line(n), shapes @ b, Cv=shapes @ c, damping_ratio=0.02
    )
    A, start, read = np.block([[0 * W, W], [-W, -0.04 * W]]), np.r_[0 * b, b], np.r_[0 * c, c]
    exact = read @ by_steps(A, [(0.8, -np.outer(start, read))], t, start[:, None])
    loop = bw.feedback(plant, bw.delay(0.8))
    assert_near(bw.step_response(loop, t, rtol=1e-6).y, exact, 2e-6)
    rest = bw.feedback(([1], [1, 0]), (plant + 2) * bw.delay(0.8))
    assert bw.transfer_function(rest, [1j, 0, 2j])[0, 0, 1] == pytest.approx(0.5)
    z = 1j * np.linspace(0.5, 30, 50)
    G = np.array([read @ np.linalg.solve(s * np.eye(len(A)) - A, start) for s in z])
    closed = G / (1 + G * np.exp(-0.8 * z))
    np.testing.assert_allclose(bw.transfer_function(loop, z, rtol=1e-6)[0, 0], closed, rtol=1e-6)
    np.testing.assert_allclose(
        bw.transfer_function(1 / plant, z, rtol=1e-6)[0, 0], 1 / G, rtol=1e-6
    )


def test_a_basis_that_stalls_at_one_shift_is_not_taken_for_complete():
    n = 300
    T = operator_of(bw.System(line(n), memory=[(bw.delay(1), -sp.eye_array(n))]))
    block = Block(T, np.arange(n), np.eye(n, 1), Tally(), "auto")
    for z in 1.0, 1e12:  # the second lies far beyond all modes, where a few vectors are exact
        block.add_shift(z, z)
    block.extend(40, first=-1)
    assert block.basis.size < 40 and not block.is_complete


def test_a_solver_keeps_its_basis():
    n, t = 600, np.linspace(0, 2, 9)
    plant = bw.System(line(n), np.ones(n), np.ones(n) / n)
    loop, x0 = bw.feedback(plant * bw.delay(0.3)), np.sin(np.arange(n) / 100)
    solver = bw.Solver(loop, rtol=1e-6, error_on="outputs")
    first, second = (solver.solve(t, u=u) for u in (1, bw.signals.step(at=0.25)))
    assert second.stats.solves < first.stats.solves / 2
    assert_near(second.y[0, 1:], first.y[0, :-1], 2e-6)
    assert_near(solver.solve(t, x0=x0).y, bw.solve(loop, t, x0=x0, error_on="outputs").y, 2e-6)


def test_a_kept_basis_serves_neither_earlier_times_nor_other_numbers():
    n, late, t = 200, [1.5, 3], np.r_[np.geomspace(1e-9, 1e-2, 8), 3]
    A, b = sp.block_diag([line(n) / 10, line(n) * 1e6]), np.r_[np.ones(n), 1e7 * np.eye(n)[9]]
    system = bw.System(A, b, np.ones(2 * n), memory=[(bw.delay(5), -sp.eye_array(2 * n) / 2)])
    exact = bw.solve(bw.System(A, b), t, u=1, rtol=1e-7).x
    for first in {"t": late}, {"t": t, "x0": 1j * np.sin(np.arange(2 * n) / 50)}:
        solver = bw.Solver(system, rtol=1e-3)
        solver.solve(u=1, **first)
        errors = np.linalg.norm(solver.solve(t, u=1).x - exact, axis=0)
        assert (errors < 1e-3 * np.linalg.norm(exact, axis=0)).all()


def test_modal_damping_on_a_complex_basis():
    n, rng = 100, np.random.default_rng(0)
    K, b = (
        -line(n).toarray() / 10,
        np.linalg.solve(line(n).toarray(), rng.normal(size=(n, 2)) @ [1, 1j]),
    )
    options = {"B": b, "Cp": np.ones(n), "memory": [(bw.delay(1), 0.3 * np.eye(n))]}
    modal = bw.System.second_order(np.eye(n), None, K, damping_ratio=0.05, **options)
    full = bw.System.second_order(np.eye(n), 0.1 * scipy.linalg.sqrtm(K).real, K, **options)
    y, exact = (bw.solve(G, T, u=1, rtol=1e-5, error_on="outputs").y for G in (modal, full))
    assert_near(y, exact, 2e-5)


def test_a_large_model_and_its_states():
    n, t = 2000, np.geomspace(1e-4, 10, 6)
    waves = np.array([1, 7, 300])
    shapes = np.sin(np.outer(np.arange(1, n + 1), waves) * np.pi / (n + 1))
    rates = (2 * (n + 1) * np.sin(waves * np.pi / (2 * n + 2))) ** 2
    system = bw.System(line(n), E=0 * line(n), memory=[(bw.fractional(0.5), -sp.eye_array(n))])
    solution = bw.solve(system, t, x0=shapes.sum(axis=1), rtol=1e-6)
    assert (solution.stats.methods, solution.enclosure) == (("projection", "steps"), "proved")
    assert_near(solution.x, shapes @ erfcx(np.outer(rates, np.sqrt(t))), 2e-6)


def test_a_high_mode_in_resonance():
    k, t = np.arange(1.0, 401), np.linspace(0, 5, 11)
    model = bw.System.second_order(sp.eye_array(400), None, sp.diags_array(10 * k**2), 1 / k, 1 / k)
    options = {"u": bw.signals.sine(40 * np.sqrt(10)), "rtol": 1e-3, "error_on": "outputs"}
    y = bw.solve(model * bw.delay(0.5), t, **options).y
    assert_near(y[0, 1:], bw.solve(model, t[:-1], **options | {"rtol": 1e-6}).y, 2e-3)


def test_a_model_that_projects_badly_is_stepped_whole():
    n, t = 250, np.linspace(0, 2, 11)
    chain = bw.System.second_order(
        sp.eye_array(n), -line(n) / 300, -line(n), np.ones(n), np.ones(n)
    )
    plain, options = (
        bw.System(chain.A, chain.B, chain.C),
        {"u": 1, "error_on": "outputs", "rtol": 1e-5},
    )
    solution = bw.solve(bw.feedback(plain, bw.delay(0.7) / 100), t, **options)
    assert solution.stats.methods == ("steps",)
    assert_near(solution.y, bw.solve(bw.feedback(chain, bw.delay(0.7) / 100), t, **options).y, 4e-5)


def test_a_dissipative_model_is_stepped_whole_once_its_basis_has_run_out(monkeypatch):
    monkeypatch.setattr("bromwich.methods.steps.method.LARGEST_SMALL", 40)
    n, t = 150, np.linspace(0, 2, 5)
    K, end, identity = -line(n).toarray() / 10, np.eye(1, n)[0], np.eye(n)
    memory = [(([0.3, 0], [0.3, 1]), K * (patch := np.arange(n) < 1) * patch[:, None])]
    chain = bw.System.second_order(identity, K / 1e4, K, end, end, memory=memory)
    A = np.block([[0 * K, identity, 0 * end[:, None]], [-K, -K / 1e4, -K[0, 0] * end[:, None]]])
    J = np.pad(np.r_[A, [np.r_[0 * end, end, -1 / 0.3]]], (0, 1))
    J[n, -1] = 1
    solution = bw.solve(chain, t, u=1, rtol=1e-6, error_on="outputs")
    assert solution.stats.methods == ("steps",)
    assert_near(solution.y, np.array([scipy.linalg.expm(J * time)[0, -1] for time in t]), 2e-6)
    with pytest.raises(bw.AccuracyError, match="beyond the basis"):
        bw.solve(chain, t, u=1, rtol=1e-6, error_on="outputs", max_nodes=500)
