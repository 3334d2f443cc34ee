"""Values on the kinks of systems with memory, against closed forms."""

import numpy as np
import pytest
from memory_cases import LAG, T, assert_near, mittag_leffler
from scipy.special import gamma

import bromwich as bw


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


def test_an_unbounded_value_is_refused():
    lag = 1 / (1 + bw.fractional(0.5))
    assert_near(bw.impulse_response(lag, T[1:]).y, mittag_leffler(0.5, 0.5, -1, T[1:]).real)
    with pytest.raises(bw.AccuracyError, match="unbounded"):
        bw.impulse_response(lag, T)


def test_an_output_that_is_only_impulses_vanishes_between_them(tmp_path):
    """Ideal lines pass a step on as steps, and the capacitors hang on them."""
    cards = (
        "V1 1 0 PWL(0 0 .5n 0 .5n 1);T0 4 0 1 0 Z0=78.8 TD=1n;T1 4 0 1 0 Z0=42.2 TD=1.3n;"
        "C0 4 2 1.65p;R1 0 1 37.3;C2 2 4 3.65p;C3 3 2 0.818p;Cx 1 0 30p;E1 8 0 2 0 2;Ce 8 0 3p;"
        ".print tran i(V1) v(4) i(E1) i(C0);.tran .05n 15n uic"
    )
    (path := tmp_path / "lines.cir").write_text("lines\n" + cards.replace(";", "\n"))
    result = bw.load_netlist(path).solve(np.arange(1, 101) * 1.50731e-8 / 101)
    assert abs(result["i(E1)"]).max() < 1e-12 and abs(result["i(C0)"]).max() < 1e-12
    assert result["v(4)"][10] == pytest.approx(2 * 42.2 / (42.2 + 78.8))


@pytest.mark.parametrize("lag", [1e-8, 1e-3, 0.05])
@pytest.mark.parametrize(("order", "kink"), [(2, 1), (2, 2), (3, 2), (3, 5)])
def test_a_derivative_just_after_a_faint_kink(order, kink, lag):
    """Of ``x' = 1 - x(t - 1)``, which a chain of constraints differentiates."""
    identity, t = np.eye(order + 2), np.r_[np.arange(kink) + 0.5, kink + lag]
    first, E = np.diag(identity[0]), np.diag(np.arange(order + 1) > 0, -1)
    A = identity - first - np.outer(identity[1], identity[0])
    system = bw.System(A, identity[0], identity[-1], E=E + first, memory=[(bw.delay(1), -first)])
    exact = sum(
        (-1) ** k * (t > k) * (t - k) ** (k + 1 - order) / gamma(k + 2 - order)
        for k in range(order - 1, kink + 1)
    )
    y = bw.solve(system, t, u=1, rtol=1e-6, error_on="outputs").y
    np.testing.assert_allclose(y[0], exact, rtol=1e-6, atol=1e-6)
