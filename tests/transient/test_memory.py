"""Steps for systems with memory, against closed forms and the method of steps."""

import pickle

import memory_cases
import numpy as np
import pytest
from memory_cases import LAG, ONE, T, assert_near, by_steps, late_decay, line, mittag_leffler
from scipy.special import comb, gamma

import bromwich as bw
from bromwich.methods.steps.runs import Runs
from bromwich.models.forms import without_memory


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


def test_ringing_too_fast_to_follow_is_refused():
    system = bw.System.second_order(1e-16 * ONE, None, ONE, [1], memory=[(bw.delay(9), ONE / 2)])
    with pytest.raises(bw.AccuracyError, match="max_nodes"):
        bw.solve(system, [1], u=1, error_on="outputs", max_nodes=1000)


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
