"""Sweeps, norms and Bode plots of systems with delays and fractional orders, by closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from exact import heat, heat_modes
from memory_cases import late_decay, line
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import bromwich as bw
from bromwich.linalg.backends import HAS_SUITESPARSE

INF = np.inf
LAG = bw.System([[-1]], [1])


def summit(response, bounds):
    found = minimize_scalar(
        lambda w: -abs(response(1j * w)), bounds=bounds, options={"xatol": 1e-12}
    )
    return -found.fun, found.x


@pytest.mark.parametrize("rate", [0.2, 1.0, 1.5707])
def test_a_delayed_decay_up_to_its_limit(rate):
    exact = np.sqrt(np.cos(rate) / (2 * rate * (1 - np.sin(rate))))
    assert bw.h2_norm(late_decay(rate)) == pytest.approx(exact, rel=1e-6)
    gain, _ = summit(lambda z: 1 / (z + rate * np.exp(-z)), (0, 2) if rate < 1.5 else (1.57, 1.572))
    assert bw.peak_gain(late_decay(rate))[0] == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "gain", "h2"),
    [
        (lambda: bw.delay(2), 1, INF),
        (lambda: LAG * bw.delay(50), 1, 0.5**0.5),
        (lambda: LAG * bw.delay(1e-9), 1, 0.5**0.5),
        (lambda: bw.delay(1) * ([1], [1, -1]), 1, INF),
        (lambda: bw.delay(1) * ([1], [1, 0]), INF, INF),
        (lambda: bw.delay(1) * ([1], [1, 0, 2]), INF, INF),
        (lambda: late_decay(1.571), None, INF),
        (lambda: late_decay(5), None, INF),
        (lambda: bw.fractional(0.5), INF, INF),
        (lambda: 1 / bw.fractional(0.3), INF, INF),
        (lambda: 1 / (1 + bw.fractional(0.5)), 1, INF),
        (lambda: 1 / (bw.fractional(0.8) - 1), 1 / np.sin(0.4 * np.pi), INF),
    ],
)
def test_closed_forms(make, gain, h2):
    assert gain is None or bw.peak_gain(make())[0] == pytest.approx(gain, rel=1e-6)
    assert bw.h2_norm(make()) == pytest.approx(h2, rel=1e-6)


@pytest.mark.parametrize(("order", "rate"), [(0.6, 1.0), (0.9, 1e9), (1.9, 1e-3)])
def test_a_fractional_lag(order, rate):
    system, angle = 1 / (1 + rate**-order * bw.fractional(order)), np.pi * order / 2
    squared = np.sin((1 - 1 / order) * angle) / (order * np.sin(angle) * np.sin(np.pi / order))
    assert bw.h2_norm(system) == pytest.approx(np.sqrt(rate * squared), rel=1e-6)
    assert bw.peak_gain(system)[0] == pytest.approx(1 / np.sin(max(angle, np.pi / 2)), rel=1e-6)


def test_the_sensitivity_of_a_loop_with_dead_time():
    system = bw.feedback(1, LAG * bw.delay(2) * ([0.5, 0.3], [1, 0]))
    exact = summit(lambda z: 1 / (1 + np.exp(-2 * z) * (0.5 + 0.3 / z) / (z + 1)), (0.1, 2))
    assert bw.peak_gain(system) == pytest.approx(exact, rel=1e-5)
    assert bw.h2_norm(system) == INF


@pytest.mark.parametrize("kernel", [lambda: bw.delay(1), lambda: 1 / (1 + bw.fractional(0.7))])
@pytest.mark.parametrize("omega", [0.0123, 4567.0])
def test_a_narrow_resonance_is_found(kernel, omega):
    system = kernel() * LAG + ([1e-6 * omega, 0], [1, 2e-7 * omega, omega**2])
    gain, at = bw.peak_gain(system)
    assert 4 < gain < 6.01 and at == pytest.approx(omega, rel=1e-6)


def test_a_random_load_on_a_loop_with_dead_time():
    square = quad(lambda f: abs(2j * np.pi * f + np.exp(-2j * np.pi * f)) ** -2 * f, 0.1, 2)[0]
    assert bw.random_response(late_decay(1), [0.1, 2], [0.1, 2]) == pytest.approx(square**0.5, 1e-4)
    assert bw.random_response(late_decay(2), [0.1, 2], [0.1, 2]) == INF


@pytest.mark.parametrize("n", [20, 200])
def test_a_rod_with_a_delayed_loss(n):
    end, z = np.eye(1, n)[0], 1j * np.geomspace(0.1, 1e3, 30)
    system = bw.System(heat(n), end, end, memory=[(bw.delay(0.3), -2 * sp.eye_array(n))])
    weights = 2 / (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) ** 2
    exact = weights @ (1 / (z + 2 * np.exp(-0.3 * z) - heat_modes(n)[:, None]))
    np.testing.assert_allclose(bw.transfer_function(system, z)[0, 0], exact, rtol=1e-8)
    with pytest.raises(bw.InputError, match="memory"):
        bw.project(system, (0, 1))


@pytest.mark.parametrize("omega", [None, np.geomspace(0.01, 300, 25)])
def test_the_phase_of_a_dead_time_does_not_jump(omega):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    _, phase = bw.plot.bode(bw.delay(7) * ([1], [0.1, 1, 0]), omega, ax=figure.subplots(2))
    w, degrees = phase.lines[0].get_data()
    np.testing.assert_allclose(degrees, -90 - np.degrees(7 * w + np.arctan(0.1 * w)), atol=1e-3)
    assert w[0] < 0.02 and w[-1] > 50


def test_the_band_of_a_fractional_lag_holds_its_corner():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    _, phase = bw.plot.bode(1 / (1 + 1e-3 * bw.fractional(0.5)), ax=figure.subplots(2))
    w, degrees = phase.lines[0].get_data()
    np.testing.assert_allclose(degrees, -np.angle(1 + 1e-3 * (1j * w) ** 0.5, True), atol=1e-3)
    assert w[0] < 1e5 and w[-1] > 1e7


@pytest.mark.skipif(not HAS_SUITESPARSE, reason="the projection needs Cholesky")
@pytest.mark.parametrize("spike", [0, 1e-4])
def test_the_peak_of_a_modally_damped_rod_in_a_loop_with_dead_time(spike):
    """Beside it stands a sharp resonance, where the delay has turned too far to be resolved."""
    n, tip = 2100, np.eye(1, 2100, 2099)[0]
    links = sp.eye_array(n) - sp.eye_array(n, k=-1)
    matrices = sp.eye_array(n) / n, None, n * links.T @ links
    rod = bw.System.second_order(*matrices, tip, tip, damping_ratio=0.02)
    sharp = [spike * 5e4**2], [1, 0.1, 5e4**2]
    angles = (2 * np.arange(n) + 1) * np.pi / (2 * n + 1)
    omega, shares = 2 * n * np.sin(angles / 2), 4 * n / (2 * n + 1) * np.sin(n * angles) ** 2

    def response(z):
        G = shares @ (1 / (z * z + 0.04 * omega * z + omega**2))
        return G / (1 + 0.05 * np.exp(-0.01 * z) * G) + sharp[0][0] / np.polyval(sharp[1], z)

    system = bw.feedback(rod, 0.05 * bw.delay(0.01))
    peak = bw.peak_gain(system + sharp if spike else system)
    exact = (abs(response(5e4j)), 5e4) if spike else summit(response, (1.5, 1.7))
    assert peak == pytest.approx(exact, rel=1e-5)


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


def patched_rod(n, **ports):
    """With 2% in each mode, and a Maxwell branch beside a quarter of its springs. Also its dense
    dynamic stiffness."""
    rng, links = np.random.default_rng(0), sp.eye_array(n) - sp.eye_array(n, k=-1)
    springs, M = n * rng.uniform(1, 1.3, n), sp.eye_array(n) / n
    K, patch = (
        links.T @ sp.diags_array(springs * own) @ links
        for own in (1, np.arange(n) // (n // 4) == 1)
    )
    memory = [(([0.3, 0], [0.3, 1]), patch)]
    rod = bw.System.second_order(M, None, K, **ports, damping_ratio=0.02, memory=memory)
    squares, shapes = scipy.linalg.eigh_tridiagonal(K.diagonal(), K.diagonal(1))
    D = 0.04 * (shapes * np.sqrt(squares / n)) @ shapes.T
    return rod, lambda z: z * z * M + z * D + K + 0.3 * z / (1 + 0.3 * z) * patch


@pytest.mark.parametrize(
    ("n", "outputs", "rtol"), [(400, 2, 1e-8), (400, 20, 1e-6), (2100, 2, 1e-7)]
)
def test_the_sweep_of_a_structure_with_modal_damping_and_memory(n, outputs, rtol):
    tip, C = np.eye(1, n, n - 1)[0], np.eye(n)[n - 1 :: -n // outputs]
    rod, stiffness = patched_rod(n, B=tip, Cp=C, Cv=C / 3, Ca=C / 20)
    z = 1j * np.r_[0, np.geomspace(0.02, 20, 40)]
    H = bw.transfer_function(rod, z, rtol=rtol)[:, 0].T
    for k in range(0, len(z), 1 + n // 200):
        exact = (1 + z[k] / 3 + z[k] ** 2 / 20) * C @ np.linalg.solve(stiffness(z[k]), tip)
        np.testing.assert_allclose(H[k], exact, rtol=rtol)


@pytest.mark.parametrize("phase", [1, 1j])
def test_the_sweep_of_a_free_structure_with_modal_damping_and_memory(phase):
    n, z = 2100, 1j * np.geomspace(1, 20, 9)
    links, end = (sp.eye_array(n) - sp.eye_array(n, k=-1)).tocsr()[1:], np.eye(1, n)[0]
    M, K = sp.eye_array(n) / n, n * links.T @ links
    memory = [(([1, 0], [1, 4]), K / 10)]
    rod = bw.System.second_order(M, None, K, phase * end, end, damping_ratio=0.02, memory=memory)
    angles = np.arange(n)[:, None] * np.pi / (2 * n)
    omega, shares = 2 * n * np.sin(angles), 2 * np.cos(angles) ** 2 - (angles == 0)
    exact = np.sum(shares / (z * z + 0.04 * omega * z + omega**2 * (1 + 0.1 * z / (z + 4))), axis=0)
    np.testing.assert_allclose(bw.transfer_function(rod, z)[0, 0], phase * exact, rtol=1e-8)
    with pytest.raises(bw.InputError, match="a kernel has a pole"):
        bw.transfer_function(rod, [1j, -4])


def test_the_norms_of_a_structure_with_modal_damping_and_memory():
    """The branch lies beside every spring, so each mode answers by itself."""
    n, tip = 2100, np.eye(1, 2100, 2099)[0]
    links = sp.eye_array(n) - sp.eye_array(n, k=-1)
    K = n * links.T @ links
    memory = [(([0.3, 0], [0.3, 1]), K / 10)]
    rod = bw.System.second_order(
        sp.eye_array(n) / n, None, K, tip, tip, damping_ratio=0.02, memory=memory
    )
    angles = (2 * np.arange(n) + 1) * np.pi / (2 * n + 1)
    omega, shares = 2 * n * np.sin(angles / 2), 4 * n / (2 * n + 1) * np.sin(n * angles) ** 2

    def response(z):
        return shares @ (1 / (z * z + 0.04 * omega * z + omega**2 * (1 + 0.03 * z / (1 + 0.3 * z))))

    assert bw.peak_gain(rod, (0.5, 10)) == pytest.approx(summit(response, (1.5, 1.7)), rel=1e-5)
    square = quad(lambda f: abs(response(2j * np.pi * f)) ** 2, 0.1, 1, limit=200)[0]
    assert bw.random_response(rod, [0.1, 1], [1, 1]) == pytest.approx(square**0.5, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_a_negative_mass_or_capacity_is_not_taken_for_dissipative(order):
    memory = [(bw.delay(1), [[0.1]])]
    first = bw.System([[-1]], [1], E=[[-1]], memory=memory)
    second = bw.System.second_order([[-1]], [[1]], [[1]], [1], memory=memory)
    assert bw.random_response(first if order == 1 else second, [0.1, 2], [1, 1]) == INF


def test_a_load_that_drives_one_mode_of_a_structure_with_modal_damping_and_memory():
    n, z = 2100, 1j * np.geomspace(0.1, 30, 9)
    K, third = sp.diags_array(np.arange(1.0, n + 1) ** 2), np.eye(1, n, 2)[0]
    memory = [(([1, 0], [1, 1]), K / 5)]
    model = bw.System.second_order(
        sp.eye_array(n), None, K, third, third, damping_ratio=0.02, memory=memory
    )
    exact = 1 / (z * z + 0.12 * z + 9 * (1 + z / (1 + z) / 5))
    for _ in range(2):  # the second time on the kept basis
        np.testing.assert_allclose(bw.transfer_function(model, z)[0, 0], exact, rtol=1e-8)
