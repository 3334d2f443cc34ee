"""Time responses and poles of systems with memory, against closed forms and the method of steps."""

import pickle

import memory_cases
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from memory_cases import by_steps, mittag_leffler
from scipy.special import comb, erfcx, gamma, lambertw

import bromwich as bw
from bromwich.linalg.memory import operator_of
from bromwich.linalg.shifts import Tally
from bromwich.methods.steps.runs import Runs
from bromwich.models.forms import without_memory
from bromwich.reduction.memory.projection import Block

LAG, ONE = bw.System([[-1]], [1], [1]), np.ones((1, 1))
T = np.arange(25) / 4


def late_decay(rate, tau):
    return bw.System([[0]], [1], memory=[(bw.delay(tau), [[-rate]])])


def line(n):
    return sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2


def assert_near(y, exact, rtol=2e-8):
    assert abs(np.squeeze(y) - np.squeeze(exact)).max() <= rtol * abs(exact).max()


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        ("delayed", range(8)),
        ("echoes", range(4)),
        ("fractional", range(4)),
        ("projected", [0, 1, 2, 22]),
        ("ringing", range(8)),
    ],
)
def test_seeded_cases(kind, seeds):
    assert max(memory_cases.excess(kind, seed) for seed in seeds) <= 1


@pytest.mark.parametrize("tau", [0.1, 1 / 3, 2 / 3])
def test_jumps_lie_on_their_times(tau):
    k = np.arange(40)
    loop = bw.feedback(0.8 * bw.delay(tau))
    assert_near(bw.step_response(loop, k * tau).y, (1 - (-0.8) ** k) * 0.8 / 1.8)
    assert_near(bw.step_response(loop, (k + 1 - 1e-11) * tau).y, (1 - (-0.8) ** k) * 0.8 / 1.8)


@pytest.mark.parametrize("jump", np.geomspace(1e-7, 1e-4, 13))
def test_a_faint_jump_on_a_kink_is_not_blurred(jump):
    system = (1 / (1 + bw.fractional(0.5)) + jump) * bw.delay(1)
    y = bw.solve(system, [1, 2], u=1, rtol=1e-6, error_on="outputs").y
    assert abs(y[0, 0] - jump) <= 1e-6 * y[0, 1]


@pytest.mark.parametrize("order", [0.5, 0.8, 0.95])
@pytest.mark.parametrize("jump", [0, 1e-7, 1e-4])
def test_a_jump_beside_a_delayed_cusp(order, jump):
    late, slope = bw.delay(1), bw.fractional(order) + jump * bw.fractional(1)
    exact = (
        1 + np.r_[jump, mittag_leffler(1, 2 - order, -1 + 1e-14j, [0.5]).real + jump / np.e**0.5]
    )
    for system in LAG * slope * late, slope * late * LAG, late * slope * LAG:
        assert_near(bw.step_response(system + 1, [1, 1.5]).y, exact, 1e-8)


def test_a_jump_beside_the_cusp_of_a_bend_in_a_record():
    system = (bw.fractional(0.9) + 1e-5 * bw.fractional(1)) * bw.delay(1)
    u, t = bw.signals.sampled([0, 0.3, 5], [0, 0.3, -4.4]), np.array([1, 1.3, 2])
    cusps = np.maximum(np.round(np.subtract.outer(t, [1, 1.3]), 9), 0) ** 0.1 / gamma(1.1)
    exact = cusps @ [1, -2] + 1e-5 * np.array([1, -1, -1])
    assert_near(bw.solve(system, t, u=u, error_on="outputs").y, exact, 1e-8)


@pytest.mark.parametrize("order", [0.9, 0.98])
def test_the_error_of_a_nearly_neutral_loop_on_its_kinks(order):
    error = bw.feedback(1, LAG * bw.delay(1) * bw.fractional(order) / 2)
    last = 1 - mittag_leffler(1, 2 - order, -1 + 1e-14j, [1]).real[0] / 2
    assert_near(bw.step_response(error, [0, 1, 2]).y, np.array([1, 1, last]), 1e-8)


@pytest.mark.parametrize("lag", [LAG, *(1 / (1 + bw.fractional(a)) for a in (0.2, 0.5))])
@pytest.mark.parametrize("jump", [0, 1e-12])
def test_the_first_kink_alone(lag, jump):
    for system, t in (
        (lag + jump, 0),
        (bw.delay(1) * (lag + jump), 1),
        ((lag + jump) * bw.delay(1), 1),
    ):
        assert bw.step_response(system, [t], rtol=1e-2).y == pytest.approx(jump, 1e-2, 0)


def test_a_lone_jump_that_no_scale_resolves_is_refused():
    with pytest.raises(bw.AccuracyError):
        bw.step_response(bw.delay(1) * (1 / (1 + bw.fractional(0.1)) + 1e-12), [1], rtol=1e-2)


@pytest.mark.parametrize("lags", [0, 1])
def test_an_unbounded_value_after_a_delay_is_refused(lags):
    system = bw.fractional(0.5 + lags) * bw.delay(1) * (LAG if lags else 1)
    with pytest.raises(bw.AccuracyError, match="t = 1"):
        bw.step_response(system, [1, 2])


@pytest.mark.parametrize("error_on", ["states", "outputs"])
def test_an_ideal_controller_keeps_its_digits(error_on):
    loop, t = bw.feedback(LAG * bw.delay(1) * ([0.2, 0.5, 0.3], [1, 0])), T + 0.1
    # The open loop is 0.2 + 0.3 / z, since the controller cancels the lag.
    exact = sum(
        -((-1) ** k) * comb(k, j) * 0.2 ** (k - j) * (0.3 * (t - k)) ** j / gamma(j + 1) * (t > k)
        for k in range(1, 7)
        for j in range(k + 1)
    )
    assert_near(bw.solve(loop, t, u=1, rtol=1e-10, error_on=error_on).y, exact, 1e-9)


def test_a_derivative_beyond_the_degree_of_the_steps_is_refused():
    with pytest.raises(bw.AccuracyError, match="too high"):
        bw.step_response(LAG * bw.delay(1) * (np.eye(16)[0], [1]), [2], rtol=1e-3)


def test_two_delays_of_one_impulse_do_not_cancel():
    system, t = (bw.delay(1) - bw.delay(2)) * ([1, 0, 0], [1, 1]), T[:13]
    exact = np.exp(2 - t) * (t >= 2) - np.exp(1 - t) * (t >= 1)
    assert_near(bw.step_response(system, t).y, exact)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_steps_far_beyond_the_delay_of_a_loop(is_sparse, monkeypatch):
    n, tau, t = 40, 1e-4, np.arange(1, 9) * 5.0
    plant = bw.System(line(n) / 100 - np.eye(n, k=-1), np.ones(n), np.ones(n) / n)
    pade = [tau**2 / 12, -tau / 2, 1], [tau**2 / 12, tau / 2, 1]  # off by (tau z)^5 / 720
    if is_sparse:
        refined = Runs.refined
        monkeypatch.setattr(Runs, "refined", lambda runs, *_: refined(runs, *[runs.whole(0.0)] * 2))
    y = bw.step_response(bw.feedback(plant, bw.delay(tau)), t, max_nodes=1000).y
    assert_near(y, bw.step_response(bw.feedback(plant, pade), t).y, 4e-8)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6])
def test_rounding_in_the_history_does_not_stall_the_steps(rtol):
    system, t = (LAG * bw.fractional(0.5) + 1e-2) * bw.delay(1), np.array([1, 1.01, 2])
    y = bw.solve(system, t, u=1, rtol=rtol, error_on="outputs", max_nodes=2000).y
    exact = 1e-2 + np.r_[0, mittag_leffler(1, 1.5, -1 + 1e-14j, t[1:] - 1).real]
    assert_near(y, exact, rtol)
    assert_near(bw.solve(system, t[1:], u=1, error_on="outputs", max_nodes=2000).y, exact[1:])


def test_a_neutral_loop_that_grows():
    y = bw.solve(bw.feedback(2 * bw.delay(1)), T, u=bw.signals.sine(1), error_on="outputs").y
    assert_near(y, sum(-((-2) ** k) * np.sin(np.maximum(T - k, 0)) for k in range(1, 7)))


def test_impulses_pass_through_a_delay():
    after = np.where(T >= 1, np.exp(1 - T), 0)
    assert_near(bw.impulse_response(LAG * bw.delay(1), T).y, after)
    assert_near(bw.impulse_response(bw.delay(1) * LAG, T).y, after)
    assert_near(bw.impulse_response(LAG * bw.delay(1), T[:5]).y, after[:5])
    assert_near(bw.step_response(LAG * bw.delay(1) * ([2, 1], [1]), T).y, (T >= 1) + after)


def test_a_fractional_controller_with_dead_time():
    t = np.linspace(0, 1.9, 20)
    loop = bw.feedback(LAG * bw.delay(1) * (bw.fractional(0.5) + bw.fractional(-0.3)))
    lags = t[t > 1] - 1
    exact = sum(mittag_leffler(1, b, -1 + 1e-14j, lags).real for b in (1.5, 2.3))
    assert_near(bw.step_response(loop, t).y, np.r_[0 * t[t <= 1], exact])


def test_the_history_of_a_loop_follows_from_x0():
    loop, exact = (
        bw.feedback(([1], [1, 0]), bw.delay(1)),
        1 + by_steps(0 * ONE, [(1, -ONE)], T, -ONE),
    )
    assert_near(bw.solve(loop, T, x0=[1], error_on="outputs").y, exact)
    assert_near(bw.solve(loop, T[:4], x0=[1, 0, 0], error_on="outputs").y, np.ones(4))
    with pytest.raises(bw.InputError, match="cannot have rested"):
        bw.solve(bw.feedback(LAG, bw.fractional(-0.5)), T, x0=[1])


def test_caputo_counts_from_the_initial_velocity():
    plate = bw.System.second_order([[0]], None, [[2]], memory=[(3 * bw.fractional(1.5), ONE)])
    exact = mittag_leffler(1.5, 1, -2 / 3, T[1:]) + 4 * mittag_leffler(1.5, 2, -2 / 3, T[1:])
    assert_near(bw.solve(plate, T[1:], x0=[1, 4], error_on="outputs").y, exact.real)


def test_a_maxwell_branch_with_accelerations():
    kernel = ([0.3, 0], [0.3, 1])
    mass = bw.System.second_order(ONE, None, 4 * ONE, [1], Ca=[1], memory=[(kernel, 9 * ONE)])
    A = [[0, 1, 0], [-4, 0, -9], [0, 1, -1 / 0.3]]
    whole, u = bw.System(A, [0, 1, 0], A[1], 1), bw.signals.cosine(2)
    solution, exact = bw.solve(mass, T, u=u, x0=[1, 2]), bw.solve(whole, T, u=u, x0=[1, 2, 0])
    assert_near(solution.x, exact.x[:2])
    assert_near(solution.y, exact.y, 1e-7)


def test_a_distributed_delay():
    window = (1 - bw.delay(1)) * ([1], [1, 0])
    system = bw.System(-ONE, memory=[(window, -2 * ONE)])
    late = [(1, np.array([[0, 0], [-1.0, 0]]))]
    exact = 1 + by_steps(np.array([[-1.0, -2], [1, 0]]), late, T, [[-3], [0]])[0]
    assert_near(bw.solve(system, T, x0=[1]).x, exact)


def test_samples_a_start_time_and_a_kept_solver():
    t, system = 5 + T, late_decay(1, 1)
    ramps = by_steps(0 * ONE, [(1, -ONE)], T, [[1, 0]], [[0, 1], [0, 0]], [0, 1])
    solver = pickle.loads(pickle.dumps(bw.Solver(system)))
    solution = solver.solve(t, u=T)
    assert solution.stats.methods == ("steps",)
    assert_near(solution.x, ramps)
    assert_near(solution(t[7]), ramps[:, 7])
    assert_near(solver.solve(t, u=lambda s: s - 5, t0=5).x, ramps)
    assert solver.solve(0, x0=[3]).x == 3


@pytest.mark.parametrize("step", [0.1, 1 / 3])
def test_a_long_record_through_a_delay(step):
    t, u = np.arange(5000) * step, np.random.default_rng(0).normal(size=5000)
    options = {"u": u, "error_on": "outputs", "states": False}
    y = bw.solve(bw.delay(30 * step) * LAG, t, rtol=1e-6, max_nodes=4000, **options).y
    assert_near(y[0, 30:], bw.solve(LAG, t, **options).y[0, :-30], 2e-6)


def test_steps_carry_impulses_and_velocities():
    spring, t = bw.System.second_order(ONE, ONE / 9, 400 * ONE, [1], Cv=[1]), np.arange(900) / 30
    loop = bw.feedback(spring * bw.delay(0.1) * ([1e-2, 1], [1]), bw.delay(0.3) / 10)
    proper = bw.feedback(bw.delay(0.1) * ([1e-2, 1, 0], [1, 1 / 9, 400]), bw.delay(0.3) / 10)
    u = bw.signals.step() + bw.signals.sine(5)
    exact = bw.solve(proper, t, u=u, rtol=1e-9, error_on="outputs").y
    assert_near(bw.solve(loop, t, u=u, rtol=1e-7, error_on="outputs").y, exact, 2e-7)
    assert_near(bw.solve(loop, t, u=u).y, exact, 1e-7)


def test_what_has_decayed_is_held_to_its_peak():
    assert abs(bw.solve(late_decay(0.3, 1), [200], x0=[1]).x) < 1e-12
    assert abs(bw.solve(late_decay(0.3, 1), [200], u=bw.signals.impulse()).x) < 1e-12


def test_a_short_delay_costs_no_more_than_a_long_one():
    assert_near(bw.solve(late_decay(1, 1e-4), [1e6], u=1, max_nodes=2000).x, ONE)


def test_a_faint_unstable_root_is_not_damped():
    A = [[-1, 0, 0], [0, 8, 900], [0, -900, 8]]
    system = bw.System(A, [1, 1e-14, 0], [1, 1, 0], memory=[(bw.delay(9), np.diag([1, 0, 0]))])
    exact = 1 - np.exp(-T[:-4]) + 1e-14 * (np.expm1((8 + 900j) * T[:-4]) / (8 + 900j)).real
    assert_near(bw.solve(system, T[:-4], u=1, error_on="outputs", rtol=1e-6).y, exact, 2e-6)


def beside_faint_ringing(omega, b):
    """The delay lies beyond all times."""
    A, late = [[-1, 0, 0], [0, 0, omega], [0, -omega, 0]], [(bw.delay(99), np.diag([1, 0, 0]))]
    return bw.System(A, b, [1, 1, 0], memory=late)


@pytest.mark.parametrize(("omega", "size"), [(30, 1e-6), (300, 1e-7), (3000, 1e-5)])
def test_faint_ringing_outlasts_the_rest(omega, size):
    system = beside_faint_ringing(omega, [1, size, 0])
    x = bw.solve(system, [3, 9], u=bw.signals.impulse(), rtol=1e-4).x[:, 1]
    assert_near(
        x, np.array([np.exp(-9), size * np.cos(9 * omega), -size * np.sin(9 * omega)]), 2e-4
    )


def test_faint_ringing_adds_up_over_the_edges_of_a_clock():
    omega, k, t = 1010 * np.pi, np.arange(401), np.linspace(0, 40, 57)
    edges = np.repeat(k / 10, 2)[1:] - np.tile([1e-6, 0], len(k))[1:]
    options = {
        "u": bw.signals.sampled(edges, np.repeat((-1.0) ** k, 2)[:-1]),
        "error_on": "outputs",
    }
    system = beside_faint_ringing(omega, [10, 1e-6 * omega, 0])
    exact = bw.solve(without_memory(system), t, method="dense", **options).y
    assert_near(bw.solve(system, t, rtol=1e-4, **options).y, exact, 2e-4)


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


def test_the_sweep_of_a_connected_system_follows_from_its_parts():
    rng, n, z = np.random.default_rng(0), 90, 1j * np.linspace(0, 40, 21)
    B, C, Ca, D = (rng.normal(size=shape) for shape in ((n, 3), (4, n), (4, n), (4, 3)))
    M, K = np.eye(n), -line(n).toarray() / 50
    plant = bw.System.second_order(M, K / 100, K, B, C, Ca=Ca / 100) + D
    integrating = bw.delay(0.3) * ([1, 2], [1, 1e-3]) + bw.fractional(0.4) + 0.1
    loop = bw.feedback(plant, integrating, inputs=[2], outputs=[1])[[0, 1], :2]
    for s, H in zip(z, np.moveaxis(bw.transfer_function(loop, z), 2, 0), strict=True):
        G = (C + s * s * Ca / 100) @ np.linalg.solve(s * s * M + (1 + s / 100) * K, B) + D
        k = np.exp(-0.3 * s) * (s + 2) / (s + 1e-3) + s**0.4 + 0.1
        exact = G - np.outer(G[:, 2], G[1]) * k / (1 + k * G[1, 2])
        np.testing.assert_allclose(H, exact[:2, :2], rtol=1e-8)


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


def test_ringing_too_fast_to_follow_is_refused():
    system = bw.System.second_order(1e-16 * ONE, None, ONE, [1], memory=[(bw.delay(9), ONE / 2)])
    with pytest.raises(bw.AccuracyError, match="max_nodes"):
        bw.solve(system, [1], u=1, error_on="outputs", max_nodes=1000)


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


def test_responses_find_their_own_times():
    settling = bw.step_response(bw.feedback(LAG * bw.delay(2) * ([0.3, 0.2], [1, 0])))
    assert 8 < settling.t[-1] < 40
    assert settling.y[0, 0, -1] == pytest.approx(1, abs=0.01)
    assert 10 < abs(bw.step_response(late_decay(2, 1)).y).max() < 1e5
    assert bw.step_response(bw.delay(30)).t[-1] > 30
    assert bw.step_response(1 / (1 + bw.fractional(0.8))).y[0, 0, -1] > 0.9


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (bw.feedback(bw.delay(1) * ([1, 1], [1])), {}, "advanced type"),
        (1 / bw.delay(1), {}, "advanced type"),
        (LAG * bw.delay(1), {"method": "dense"}, "memory"),
        (
            LAG * bw.delay(1),
            {"u": bw.signals.laplace(lambda z: 1 / z, singularities=[0])},
            "plain function",
        ),
        (bw.System(-ONE, [1], memory=[(([1], [1, 0]), ONE)]), {"x0": [1]}, "cannot have rested"),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(bw.InputError, match=message):
        bw.solve(system, T, **{"u": 1} | options)


def test_steps_serve_a_pencil_too():
    system = bw.gallery.stokes(4)
    options = {"u": [bw.signals.sine(3), 1], "rtol": 1e-6}
    assert_near(
        bw.solve(system, T, method="steps", **options).x, bw.solve(system, T, **options).x, 2e-6
    )


@pytest.mark.parametrize("near", [0, 100j, -3 - 40j])
def test_the_roots_of_a_delay(near):
    roots = lambertw(-0.3, np.arange(-1, 30))
    roots = roots[roots.imag >= 0].tolist() + [lambertw(-0.3, -1)]
    roots = sorted(
        np.unique(np.round(roots, 12)), key=lambda z: abs(z - near.real - 1j * abs(near.imag))
    )
    found = bw.modes(late_decay(0.3, 1), 5, near=near)
    np.testing.assert_allclose(found.poles, sorted(roots[:5], key=abs), rtol=1e-8)


def test_roots_beside_a_cut_at_zero_and_twice():
    ringing = bw.System(-ONE, E=0 * ONE, memory=[(bw.fractional(1.5), -ONE)])
    assert bw.modes(ringing, 1).poles == pytest.approx([np.exp(2j * np.pi / 3)])
    with pytest.raises(bw.InputError, match="beyond the finite poles"):
        bw.modes(ringing, 2)
    assert bw.modes(LAG * bw.fractional(0.5) * ([1], [1, 2]), 2).poles == pytest.approx([-1, -2])
    assert bw.modes(LAG * bw.delay(1) * ([1], [1, 0]), 2).poles == pytest.approx([0, -1])
    twins = bw.modes(bw.append(late_decay(1, 1), late_decay(1, 1)), 2)
    assert twins.poles == pytest.approx([lambertw(-1)] * 2)
    assert np.linalg.matrix_rank(twins.shapes) == 2


def test_the_modes_of_a_large_structure_with_a_maxwell_branch():
    n, K = 500, -line(500)
    system = bw.System.second_order(sp.eye_array(n), None, K, memory=[(([1, 0], [1, 1]), K / 2)])
    squares = (2 * (n + 1) * np.sin(np.arange(5, 8) * np.pi / (2 * n + 2))) ** 2
    exact = [max(np.roots([1, 1, 1.5 * s, s]), key=np.imag) for s in squares]
    found = bw.modes(system, 3, near=23j)
    np.testing.assert_allclose(found.poles, exact, rtol=1e-8)
    shape = np.sin(5 * np.pi * np.arange(1, n + 1) / (n + 1))
    assert abs(found.shapes[:, 0] @ shape) == pytest.approx(np.linalg.norm(shape))


def test_an_unbounded_value_is_refused():
    lag = 1 / (1 + bw.fractional(0.5))
    assert_near(bw.impulse_response(lag, T[1:]).y, mittag_leffler(0.5, 0.5, -1, T[1:]).real)
    with pytest.raises(bw.AccuracyError, match="unbounded"):
        bw.impulse_response(lag, T)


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
