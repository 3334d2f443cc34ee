"""Norms and random responses against closed forms, and seeded models against dense solutions."""

from contextlib import suppress

import frequency_cases as cases
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from exact import heat, heat_modes, spin

import bromwich as bw
from bromwich.linalg.backends import HAS_SUITESPARSE

INF = np.inf


def model(*parts):
    return bw.System.from_model(parts)


def lag(rate=1.0):
    return model([rate], [1, rate])


def resonance(ratio, omega=1.0):
    return model([omega**2], [1, 2 * ratio * omega, omega**2])


def beside_a_rod(block, b, c, n=3000):
    """The rod's own gain is the golden 0.382, at zero."""
    rod, end = sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(n, n)), np.eye(1, n)[0]
    return bw.System(sp.block_diag([rod, block]), np.r_[end, b], np.r_[end, c])


def free_pair(**rows):
    K = np.array([[1.0, -1], [-1, 1]])
    return bw.System.second_order(np.eye(2), 0.1 * K, K, [1, 0], **rows)


@pytest.mark.parametrize("check", cases.CHECKS)
@pytest.mark.parametrize(
    "seed", [*range(7), *(pytest.param(k, marks=pytest.mark.long) for k in range(7, 35))]
)
def test_seeded_models_in_the_ways_of_large_ones(seed, check, monkeypatch):
    cases.as_if_large(monkeypatch.setattr)
    assert check(cases.draw(seed), np.random.default_rng(seed)) <= 1


@pytest.mark.parametrize("omega", [1e-6, 1.0, 3e9])
@pytest.mark.parametrize("ratio", [0.3, 1e-3, 1e-8])
def test_a_resonance_of_any_width_at_any_scale(ratio, omega):
    system = resonance(ratio, omega)
    peak = 1 / (2 * ratio * np.sqrt(1 - ratio**2)), omega * np.sqrt(1 - 2 * ratio**2)
    assert bw.peak_gain(system) == pytest.approx(peak, rel=1e-6)
    assert bw.h2_norm(system) == pytest.approx(np.sqrt(omega / ratio) / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "gain", "omega", "h2"),
    [
        (lag, 1, 0, 0.5**0.5),
        (lambda: bw.System([], D=[[3, 4]]), 5, 0, INF),
        (lambda: bw.System([], D=[[0]]), 0, 0, 0),
        (lambda: bw.System([[-1]], [0]), 0, 0, 0),
        (lambda: model([2, 1], [1, 1]), 2, INF, INF),
        (lambda: model([1, -1], [1, 1]), 1, 0, INF),
        (lambda: model([1], [1, -2]), 0.5, 0, INF),
        (lambda: model([1], [1, 0]), INF, 0, INF),
        (lambda: model([1], [1, 0, 0, 0, 0, 0]), INF, 0, INF),
        (lambda: lag() + model([1e-7], [1, 0]), INF, 0, INF),
        (lambda: lag() + model([1e-7], [1, -1]), 1, 0, INF),
        (lambda: model([1], [1, 0, 4]), INF, 2, INF),
        (lambda: model([1], [1, 0, 8, 0, 16]), INF, 2, INF),
        (lambda: model([1, 0], [1]), INF, INF, INF),
        (lambda: model([1e-7, 1], [1]), INF, INF, INF),
        (lambda: 1 / lag(), INF, INF, INF),
        (lambda: lag() * lag() / lag(), 1, 0, 0.5**0.5),
        (lambda: model([1, 2], [1, 1]) - 1, 1, 0, 0.5**0.5),
        (lambda: model([1, -1], [1, 0, -1]), 1, 0, 0.5**0.5),
        (lambda: model([1, 0], [1, 1, 0]), 1, 0, 0.5**0.5),
        (lambda: model([1, 0, 4], [1, 1, 4, 4]), 1, 0, 0.5**0.5),
        (lambda: free_pair(Cp=[1, -1]), 3.5444060, 1.4071247, 1.25**0.5),
        (lambda: free_pair(Cp=[1, 0]), INF, 0, INF),
        (lambda: bw.System([[-1 - 5j]], [1]), 1, -5, 0.5**0.5),
        (lambda: bw.System(np.diag([-1e-9, -1e6]), [1e-9, 1e3], [1, 1]), 1.001, 0, 0.5**0.5),
        (lambda: bw.System(*scipy.signal.zpk2ss(*scipy.signal.buttap(12))), 1, None, 0.5649960),
    ],
)
def test_closed_forms(make, gain, omega, h2):
    system = make()
    found = bw.peak_gain(system)
    assert found[0] == pytest.approx(gain, rel=1e-6)
    assert omega is None or found[1] == pytest.approx(omega, rel=1e-5)
    assert bw.h2_norm(system) == pytest.approx(h2, rel=1e-6)


@pytest.mark.parametrize("index", [1, 2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_rounding_in_a_mixed_dae_is_not_taken_for_a_feedthrough(seed, index):
    random, n = np.random.default_rng(seed), 12
    A = random.standard_normal((n, n)) - np.diag(np.geomspace(5, 50, n))
    b, c = random.standard_normal((2, n))
    P, Q = random.standard_normal((2, n + index, n + index)) + 3 * np.eye(n + index)
    E, whole = (
        scipy.linalg.block_diag(*X) for X in [(np.eye(n), np.eye(index, k=1)), (A, np.eye(index))]
    )
    system = bw.System(P @ whole @ Q, P[:, :n] @ b, np.r_[c, np.ones(index)] @ Q, E=P @ E @ Q)
    exact = np.sqrt(c @ scipy.linalg.solve_continuous_lyapunov(A, -np.outer(b, b)) @ c)
    poles, V = np.linalg.eig(A)
    omega = np.r_[0, np.geomspace(1e-2, 1e3, 50_000)]
    peak = abs((1 / (1j * omega[:, None] - poles)) @ (c @ V * np.linalg.solve(V, b))).max()
    for norm, value in (bw.h2_norm, exact), (lambda s: bw.peak_gain(s)[0], peak):
        with suppress(*[bw.AccuracyError] * (index == 3)):  # a refusal will do there, but not inf
            assert norm(system) == pytest.approx(value, rel=1e-6)


def test_bands():
    assert bw.peak_gain(resonance(0.01), (2, 3)) == pytest.approx((1 / np.hypot(3, 0.04), 2))
    assert bw.peak_gain(resonance(0.01), (0, 0.5)) == pytest.approx((1 / np.hypot(0.75, 0.01), 0.5))
    assert bw.peak_gain(resonance(0), (1.001, INF)) == pytest.approx((1 / (1.001**2 - 1), 1.001))
    assert bw.peak_gain(resonance(0), (0.1, 1)) == pytest.approx((INF, 1))
    assert bw.peak_gain(model([1], [1, 0]), (0.1, 5)) == pytest.approx((10, 0.1))


def test_the_distance_between_two_models():
    assert bw.h2_norm(lag() - lag()) < 1e-14 and bw.peak_gain(lag() - lag())[0] < 1e-14
    step = 2.0**-20
    exact = step / np.sqrt(2 * (2 + step))
    assert bw.h2_norm(lag(1 + step) - lag()) == pytest.approx(exact, rel=1e-6)
    with pytest.raises(bw.AccuracyError, match="rounding"):
        bw.h2_norm(lag(1 + 1e-12) - lag())


@pytest.mark.parametrize("seed", range(3))
def test_a_large_model_hides_no_narrow_resonance(seed):
    omega = 10 ** np.random.default_rng(seed).uniform(-3, 5)
    rate = 1e-8 * omega
    system = beside_a_rod(spin(rate, omega), [40 * rate, 0], [1, 0])
    gain, at = bw.peak_gain(system)
    assert gain > 20 and at == pytest.approx(omega, rel=1e-7)


@pytest.mark.parametrize("block", [[[0.3]], [[0.0]], spin(0, 70), spin(-1e-3, 70), spin(-9, 5)])
def test_a_large_model_is_unstable_only_if_that_shows(block):
    ones = np.ones(np.shape(block)[0])
    assert bw.h2_norm(beside_a_rod(block, 1e-4 * ones, ones)) == INF
    short, end = np.eye(60, k=1) + np.eye(60, k=-1) - 3 * np.eye(60), np.eye(60, 1)
    exact = np.sqrt(scipy.linalg.solve_continuous_lyapunov(short, -end @ end.T)[0, 0])
    assert bw.h2_norm(beside_a_rod(block, ones, 0 * ones)) == pytest.approx(exact, rel=2e-6)


def test_a_long_rod_by_its_modes():
    n = 2000
    shapes = np.sqrt(2 / (n + 1)) * np.sin(
        np.pi * np.outer([30, 700], np.arange(1, n + 1)) / (n + 1)
    )
    residues, rates = shapes[0] * shapes, heat_modes(n)
    exact = np.sqrt(-np.sum(residues @ (1 / np.add.outer(rates, rates)) * residues))
    system = bw.System(heat(n), np.eye(n)[29], np.eye(n)[[29, 699]])
    assert bw.h2_norm(system) == pytest.approx(exact, rel=1e-6)
    assert bw.peak_gain(system) == pytest.approx((np.linalg.norm(residues @ (1 / rates)), 0))


def test_a_long_undamped_chain_ends_at_its_first_mode():
    n = 5000
    end = np.eye(1, n)[0]
    system = bw.System.second_order(sp.eye_array(n), None, -heat(n), end, end)
    assert bw.peak_gain(system) == pytest.approx((INF, np.sqrt(-heat_modes(n).max())))


def test_a_measured_density_with_many_corners():
    hertz = np.geomspace(0.01, 10, 3000)
    psd = np.random.default_rng(0).uniform(0.01, 1, len(hertz))
    fine = np.geomspace(0.01, 10, 2999 * 300 + 1)
    density = np.exp(np.interp(np.log(fine), np.log(hertz), np.log(psd)))
    squares = density / abs(1 - (2 * np.pi * fine) ** 2 + 0.04j * np.pi * fine) ** 2
    exact = np.sqrt(np.diff(fine) @ (squares[1:] + squares[:-1]) / 2)
    assert bw.random_response(resonance(0.01), hertz, psd) == pytest.approx([exact], rel=1e-4)


def test_only_the_outputs_that_show_a_pole_are_infinite():
    system = bw.append(resonance(0, 2 * np.pi), model([1], [1, -1]), 2, model([1], [1, 0]))
    psd = np.ones((4, 2))
    exact = [INF, INF, 2 * np.sqrt(1.5), np.sqrt(1.5) / (2 * np.pi)]
    assert bw.random_response(system, [0.5, 2], psd) == pytest.approx(exact, rel=1e-4)
    psd[:2] = 0
    assert bw.random_response(system, [0.5, 2], psd) == pytest.approx([0, 0, *exact[2:]], rel=1e-4)


def test_a_loss_factor_is_not_taken_for_an_instability():
    mount, hertz = (
        bw.System.second_order([[1]], None, [[1 + 0.1j]], [1]),
        np.linspace(0.1, 0.3, 9999),
    )
    exact = np.sqrt(0.2 * np.mean(abs(1 + 0.1j - (2 * np.pi * hertz) ** 2) ** -2.0))
    assert bw.random_response(mount, [0.1, 0.3], [1, 1]) == pytest.approx([exact], rel=2e-4)
    assert bw.peak_gain(mount) == pytest.approx((10, 1))


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("band", lambda: bw.peak_gain(lag(), (3, 1))),
        ("band", lambda: bw.peak_gain(lag(), (-1, 1))),
        ("band", lambda: bw.peak_gain(lag(), (0, np.nan))),
        ("band", lambda: bw.peak_gain(lag(), 4)),
        ("rtol", lambda: bw.h2_norm(lag(), rtol=0)),
        ("no inputs", lambda: bw.h2_norm(bw.System([[-1]]))),
        ("increasing", lambda: bw.random_response(lag(), [2, 1], [1, 1])),
        ("positive", lambda: bw.random_response(lag(), [0, 1], [1, 1])),
        ("two or more", lambda: bw.random_response(lag(), [1], [1])),
        ("negative", lambda: bw.random_response(lag(), [1, 2], [1, -1])),
        ("psd", lambda: bw.random_response(lag(), [1, 2], [1, np.nan])),
        ("shape", lambda: bw.random_response(lag(), [1, 2], [[1, 1]] * 2)),
    ],
)
def test_bad_arguments(words, call):
    with pytest.raises(bw.InputError, match=words):
        call()


def test_a_singular_pencil():
    with pytest.raises(bw.SingularPencilError):
        bw.h2_norm(bw.System(np.ones((2, 2)), B=[1, 1], E=np.ones((2, 2))))


def test_random_loads_show_a_large_model_to_be_unstable_far_below_their_band():
    system = beside_a_rod([[1e-3]], [1], [1])
    assert bw.random_response(system, [100, 200], [1, 1]) == np.inf


@pytest.mark.parametrize("n", range(8, 16))
def test_a_rigid_mode_that_rounding_has_split(n):
    links = np.diff(np.eye(n), axis=0)
    rod = np.eye(n) / n, None, n * links.T @ links, np.eye(n)[-1], np.eye(n)[n // 3]
    system = bw.System.second_order(*rod, damping_ratio=0.02)
    assert (bw.h2_norm(system), bw.peak_gain(system)) == (np.inf, (np.inf, 0))


@pytest.mark.parametrize("pole", [3e4, 1e3 + 1e5j, 1 + 2e3j, -0.01 + 2e3j])
def test_random_loads_show_a_large_model_to_be_unstable_far_above_their_band(pole):
    block = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    shown, hidden = (beside_a_rod(block, [1, 1], [seen, seen]) for seen in (1, 0))
    assert (bw.random_response(shown, [0.2, 2], [1, 1]) == np.inf).all() == (pole.real > 0)
    assert np.isfinite(bw.random_response(hidden, [0.2, 2], [1, 1])).all()


def spillover(n, gain, ratio=None, mass=1e-4):
    """A loop that pushes a light resonator on a rod, far above the rod's low modes, with its own
    velocity. The resonator's damping holds against a gain of about 0.04."""
    links = sp.eye_array(n) - sp.eye_array(n, k=-1)
    springs = np.r_[np.full(n - 1, float(n)), mass * 1e8]
    M, K = (
        sp.diags_array(np.r_[np.full(n - 1, 1 / n), mass]),
        links.T @ sp.diags_array(springs) @ links,
    )
    ends, last = np.eye(n)[[n // 2, -1]], np.eye(n)[-1] - np.eye(n)[-2]
    D = None if ratio else 0.05 * M + 4e-6 * K
    ports = np.c_[ends[0], last], [ends[0], 0 * last], [0 * last, last]
    plant = bw.System.second_order(M, D, K, *ports, damping_ratio=ratio)
    return bw.feedback(plant, -gain, inputs=1, outputs=1)


@pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proof needs Cholesky")
@pytest.mark.parametrize("gain", [-1, 0.01, 0.1])
@pytest.mark.parametrize(("n", "ratio"), [(300, None), (300, 0.02), (2100, 0.02)])
def test_random_loads_show_a_loop_to_be_unstable_beyond_the_basis_of_their_band(n, ratio, gain):
    system = spillover(n, gain, ratio)
    if n < 2000:
        poles = scipy.linalg.eigvals(system.A.toarray() / system.E.diagonal()[:, None])
        assert (poles.real.max() > 0) == (gain > 0.04)
    rms = bw.random_response(system, [0.1, 1], np.ones((2, 2)), rtol=1e-3)
    assert rms[1] == INF if gain > 0.04 else np.isfinite(rms).all()


@pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proof needs Cholesky")
@pytest.mark.parametrize("gain", [0.01, 0.1])
def test_random_loads_on_a_loop_beside_a_plant_that_it_does_not_touch(gain):
    loop, (A, b), hertz = spillover(300, gain), (heat(300), np.ones(300)), [0.1, 1]
    parts = loop, bw.System(A, b, b)
    together = bw.random_response(bw.append(*parts), hertz, np.ones((3, 2)), rtol=1e-3)
    apart = [bw.random_response(p, hertz, np.ones((p.B.shape[1], 2)), rtol=1e-3) for p in parts]
    np.testing.assert_allclose(together, np.concatenate(apart), rtol=2e-3)
    assert (together[1] == INF) == (gain > 0.04)
