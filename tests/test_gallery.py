"""The gallery's models against the physics they discretise."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import bromwich as bw
from bromwich import gallery


def test_the_bar_makes_both_ends_of_the_chain_share_a_static_load():
    system = gallery.chain(2)
    rest = np.linalg.solve(-system.A.toarray(), system.B[:, 0])
    np.testing.assert_allclose(rest, [1 / 8, 1 / 8, 0, 0, 1 / 2], atol=1e-15)


def test_steady_stokes_flow_is_free_of_divergence_and_inverse_to_the_viscosity():
    k, faces = 5, 20
    flows = []
    for viscosity in (1, 4):
        system = gallery.stokes(k, viscosity=viscosity)
        flows.append(np.linalg.solve(-system.A.toarray(), system.B[:, 0])[: 2 * faces])
    np.testing.assert_allclose(flows[0], 4 * flows[1], atol=1e-13)
    u = np.pad(flows[0][:faces].reshape(k, k - 1), ((0, 0), (1, 1)))
    v = np.pad(flows[0][faces:].reshape(k - 1, k), ((1, 1), (0, 0)))
    assert abs(u).max() > 0.01
    np.testing.assert_allclose(np.diff(u, axis=1) + np.diff(v, axis=0), 0, atol=1e-13)


def test_black_scholes_prices_a_call():
    n, volatility, rate = 199, 0.2, 0.06
    system = gallery.black_scholes(n, volatility=volatility, rate=rate)
    joint = np.zeros((n + 2, n + 2))  # two more states generate the boundary value
    joint[:n, :n], joint[:n, n:], joint[-1, -1] = system.A.toarray(), system.B, -rate
    values = (expm(joint) @ np.r_[gallery.call_payoff(n), 200, -80])[:n]
    price = np.arange(1, n + 1)
    d = (np.log(price / 80) + rate) / volatility + volatility / 2
    exact = price * norm.cdf(d) - 80 * np.exp(-rate) * norm.cdf(d - volatility)
    np.testing.assert_allclose(values, exact, atol=0.01)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_convection_diffusion_has_its_known_slowest_rate(dimensions):
    n, h = 4, 1 / 5
    system = gallery.convection_diffusion(n, diffusivity=0.1, velocity=2, dimensions=dimensions)
    downwind, upwind = 0.1 / h**2, 0.1 / h**2 + 2 / h
    line = 2 * np.sqrt(downwind * upwind) * np.cos(np.pi * h) - downwind - upwind
    assert np.linalg.eigvals(system.A.toarray()).real.max() == pytest.approx(dimensions * line)
    assert system.A[1, 0] == pytest.approx(upwind)
    assert np.array_equal(system.B[:, 0], gallery.bump(n, dimensions=dimensions))


@pytest.mark.parametrize(
    ("word", "call"),
    [
        ("masses", lambda: gallery.chain(1)),
        ("cells", lambda: gallery.stokes(2.5)),
        ("points", lambda: gallery.black_scholes(0)),
        ("dimensions", lambda: gallery.bump(3, dimensions=4)),
        ("velocity", lambda: gallery.convection_diffusion(3, velocity=-1)),
    ],
)
def test_bad_arguments_are_named(word, call):
    with pytest.raises(bw.InputError, match=word):
        call()


def test_two_joined_masses_move_as_one_oscillator():
    mass, stiffness, damping, z = 3.0, 7.0, 0.5, 0.3 + 2j
    system = gallery.chain_family(2).at([mass, stiffness, damping])
    response = np.linalg.solve((z * system.E - system.A).toarray(), system.B[:, 0])
    np.testing.assert_allclose(response[:2], 1 / (2 * mass * z**2 + 4 * (damping * z + stiffness)))
