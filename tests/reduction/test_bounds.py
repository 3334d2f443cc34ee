"""Each bound on a projection against the true error, on models where it is nearly attained.

A light part that the basis has not reached carries the whole error, and it sits where the bound
has to assume it. So the ratios are near one at each z. In time, the phases that the bound drops
leave a factor of 2 to 16. Each ratio is held from both sides, so that a bound cannot be scaled.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import bromwich as bw
from bromwich import signals
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.gauge import Gauge
from bromwich.linalg.shifts import Tally
from bromwich.loads.envelope import Envelope
from bromwich.methods.steps import runs
from bromwich.recognition.loop import whole_loop_of
from bromwich.recognition.network import network_form
from bromwich.reduction.networks import bound as networks
from bromwich.reduction.networks.block_space import BlockSpace, Impedance, SmallModel
from bromwich.reduction.networks.nodal import Nodal
from bromwich.reduction.structures import bound as structures
from bromwich.reduction.structures.closed import Closed
from bromwich.reduction.structures.energy import Energy
from bromwich.reduction.structures.ports import Outputs, Port, Spaces
from bromwich.reduction.structures.reduced import ANY_FORCE
from bromwich.reduction.structures.space import Space

pytestmark = pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proofs need Cholesky")


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def attained(true, bound):
    """The largest share of the bound that the error reaches, which must never exceed it."""
    shares = np.abs(true) / bound
    assert shares.max() <= 1 + 1e-6
    return shares.max()


def spaces_of(system):
    loop = whole_loop_of(system)
    energies = (Energy.proved(plant.model, 1, Tally(), 1) for plant in loop.plants)
    return Spaces(loop, [Space(energy, 1e-14, Tally()) for energy in energies])


def error_at(closed, load, output, z):
    """The bound on the error of one transfer function."""
    keys = sorted({load.key, output.key})
    closure, ports = closed.closure(z, keys), structures.Ports(keys, [load], [output])
    errors = structures.plant_errors(closed.each[0], *closure.loads, *closure.outputs, ports, z)
    return errors[0].at()[:, 0, 0]


def half_seen(frequency, beta, ratio=0):
    """Two masses, of which the basis holds the first. The force is on both."""
    K, force = np.diag([1.0, frequency**2]), np.ones(2)
    spaces = spaces_of(bw.System.second_order(np.eye(2), beta * K, K, damping_ratio=ratio))
    spaces.each[0].add_state(np.array([1.0, 0]))
    (port,) = spaces.ports(0, force)
    return Closed(spaces), port


def missing_mode(frequency, beta, t):
    """Its step response."""
    J = np.array([[0, 1, 0], [-(frequency**2), -beta * frequency**2, 1], [0, 0, 0]])
    return np.array([scipy.linalg.expm(J * time)[0, 2] for time in t])


@pytest.mark.parametrize(
    ("beta", "ratio", "share"), [(0, 0, 0.95), (0.01, 0, 0.95), (0, 0.02, 0.9)]
)
def test_the_error_of_a_structure_at_each_z(beta, ratio, share):
    closed, port = half_seen(30.0, beta, ratio)
    z = 0.4 + 1j * np.linspace(0, 60, 601)
    missing = 1 / (z * z + 60 * ratio * z + (1 + beta * z) * 900)
    assert attained(missing, error_at(closed, port, port, z)) > share


@pytest.mark.parametrize("gain", [-3.0, 3.0, 40.0])
def test_the_error_through_a_loop(gain):
    """The loop is not passive, and stirs the mass that the basis lacks."""
    K, force = np.diag([1.0, 900]), np.array([1, 0.3])
    plant = bw.System.second_order(np.eye(2), 0.01 * K, K, force, force)
    spaces = spaces_of(bw.feedback(plant, ([gain], [0.01, 1])))
    spaces.each[0].add_state(np.array([1.0, 0]))
    (port,) = spaces.ports(0, force)
    z = 2 + 1j * np.linspace(0, 60, 601)
    seen, missing = (
        f * f / (z * z + (1 + 0.01 * z) * k) for f, k in zip(force, K.diagonal(), strict=True)
    )
    true, small = (G / (1 + G * gain / (0.01 * z + 1)) for G in (seen + missing, seen))
    assert attained(true - small, error_at(Closed(spaces), port, port, z)) > 0.9


@pytest.mark.parametrize(("frequency", "beta", "share"), [(4, 0, 0.13), (10, 3, 0.15)])
def test_the_error_of_a_structure_in_time(frequency, beta, share):
    closed, port = half_seen(frequency, beta)
    t = np.linspace(0.9, 1, 200)
    loads = [(port, Envelope(signals.step(), t, False))]
    bound = structures.error_bound(closed, loads, [port], 1.0).basis
    assert attained(missing_mode(frequency, beta, t), bound.max()) == pytest.approx(share, rel=0.15)


def test_the_norm_of_a_structure_from_its_probes():
    """An error along each of many directions, as the probes would show it."""
    n, rng = 50, np.random.default_rng(1)
    spaces = spaces_of(bw.System(-np.eye(n)))
    outputs, directions = Outputs(spaces, n, None, False), rng.standard_normal((300, n))
    probes = np.array([port.size * spaces.each[0].forces[port.force] for port in outputs.ports])
    bounds = outputs.in_channels(np.abs(directions @ probes.T))[:, 0]
    assert attained(np.linalg.norm(directions, axis=1), bounds) > 0.6


def test_many_outputs_from_their_probes():
    """Each error lies along one output, which then has all of the norm."""
    n = 300
    spaces = spaces_of(bw.System(-np.eye(n)))
    outputs = Outputs(spaces, n, sp.eye_array(n, format="csr"), True)
    probes = np.array([port.size * spaces.each[0].forces[port.force] for port in outputs.ports])
    probes[[port.force == ANY_FORCE for port in outputs.ports]] = np.inf
    assert attained(1.0, outputs.in_channels(np.abs(probes.T))[:, 1:].diagonal()) > 0.5


def test_many_outputs_from_the_error_in_the_energy():
    """The strains of a rod. An error of energy one can give each its own dual norm."""
    n, rng = 300, np.random.default_rng(2)
    strains = rng.uniform(0.1, 10, (n, 1)) * (np.eye(n) - np.eye(n, k=-1))
    K = strains.T @ (10 ** rng.uniform(3, 6, (n, 1)) * strains)
    spaces = spaces_of(bw.System(-K))
    outputs = Outputs(spaces, n, sp.csr_array(strains), True)
    S = K + spaces.each[0].energy.shift * np.eye(n)
    norms = np.sqrt(np.einsum("ij,ji->i", strains, np.linalg.solve(S, strains.T)))
    errors = np.array([[1 if port.force == ANY_FORCE else np.inf for port in outputs.ports]])
    assert 0.3 < attained(norms, outputs.in_channels(errors)[0, 1:]) < 0.6


@pytest.mark.parametrize(("beta", "ratio"), [(0, 0), (0.01, 0), (0, 0.02)])
def test_the_error_in_the_energy_at_each_z(beta, ratio):
    closed, port = half_seen(30.0, beta, ratio)
    z = 0.4 + 1j * np.linspace(0, 60, 601)
    missing = 30 / (z * z + 60 * ratio * z + (1 + beta * z) * 900)
    assert attained(missing, error_at(closed, port, Port(ANY_FORCE, 1.0), z)) > 0.9


def test_the_error_of_a_reaction_at_each_z():
    """Two heavy masses are tied, and the basis lacks them. Their tie has most of the state, and
    the other masses only make the model large."""
    n = 400
    M, K = np.eye(n), np.eye(n)
    M[:3, :3], K[:3, :3] = np.diag([1e3, 1e3, 0]), [[1.8e6, 0, 1], [0, 0, -1], [1, -1, 0]]
    spaces = spaces_of(bw.System.second_order(M, None, K))
    free = np.eye(n - 2)
    spaces.each[0].add_state(free[1])
    (load,), outputs = (
        spaces.ports(0, free[0] + 1e-3 * free[1]),
        Outputs(spaces, 2 * n, None, False),
    )
    z = 0.4 + 1j * np.linspace(0, 60, 601)
    errors = np.transpose([error_at(Closed(spaces), load, port, z) for port in outputs.ports])
    reaction = 900 * 1e3 / (2e3 * (z * z + 900))
    assert attained(np.hypot(1, abs(z)) * reaction, outputs.in_channels(errors)[:, 0]) > 0.8


def test_the_rounding_of_a_reaction_that_follows_a_load_at_once():
    """A uniform acceleration is held back at one end. The masses are about as far from diagonal
    as those of bricks, and the reaction is a sum of powers of their root."""
    n = 400
    M = np.pad(np.eye(n) + 0.46 * (np.eye(n, k=1) + np.eye(n, k=-1)), (0, 1))
    K = np.diag(np.r_[np.ones(n), 0])
    K[0, n] = K[n, 0] = 1
    system = bw.System.second_order(M, None, K, M.sum(axis=1))
    start = bw.solve(system, [0, 1], u=1, rtol=1e-2, method="projection")
    true = start.x[n, 0] - (1 + np.sqrt(1 - 4 * 0.46**2)) / 2
    assert attained(true, start.error[0]) > 0.01


def short_ladder(is_dual):
    """Capacitors in a line, driven and read at one end. The basis holds the first few shapes."""
    G, shift, b = (
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(4, 4)),
        1.0,
        np.eye(4, 1),
    )
    gauge = Gauge(4, True, b.T)
    nodal = Nodal.proved(network_form(bw.System(-G, b)), shift, Tally(), 1)
    impedance = Impedance(nodal, gauge.matrix(), 1)
    space = BlockSpace(impedance, sp.csc_array(b), 4)
    space.extend(2)
    return G.toarray(), space, networks.Bound(impedance, gauge, 2 * is_dual, 1)


def network_errors(G, space, z):
    """Of the state, with a row for each z."""
    s = z - space.impedance.nodal.shift
    small = s[:, None] * SmallModel.of(space).transfer(space.readings.T, s)[:, :4, 0]
    exact = np.linalg.solve(z[:, None, None] * np.eye(4) + G, np.eye(4, 1)[None])[..., 0]
    return exact - (space.static[0, :4] - small)


def test_the_error_of_a_network_at_each_z():
    G, space, bound = short_ladder(is_dual=True)
    z = np.geomspace(1e-2, 1e2, 60) * (1j - 0.2)
    (errors,) = bound.errors(space, SmallModel.of(space), [z])
    assert attained(network_errors(G, space, z)[:, 0], errors.at()[:, 1, 0]) > 0.9


@pytest.mark.parametrize(
    ("is_dual", "channel", "t", "share"), [(True, 1, 1, 0.4), (False, 0, 2, 0.06)]
)
def test_the_error_of_a_network_in_time(is_dual, channel, t, share):
    G, space, bound = short_ladder(is_dual)
    angles = np.linspace(-4, 4, 801)
    z, dz = (f(1j * angles - 0.8) * 2 / t for f in (lambda w: 1 + np.sin(w), np.cos))
    true = (np.exp(z * t) / z * dz * 0.01 / (2 * np.pi)) @ network_errors(G, space, z)
    envelopes = [Envelope(signals.step(), np.array([t]), False)]
    errors = bound.in_time(space, SmallModel.of(space), envelopes, t)[0]
    assert attained(true[0] if channel else np.linalg.norm(true), errors[channel]) == pytest.approx(
        share, rel=0.15
    )


def test_the_distance_from_a_network_s_numerical_range():
    """A coil without loss attains the disc, and one at the edge of the sector attains that."""
    points = np.array([-0.3, -2 + 1j, 0.5 + 3j, 0.01j])
    modes = np.r_[1j * np.geomspace(1e-3, 1e5, 4000), 0]
    distances = np.abs(points[:, None] - 1 / (1 + modes.conj())).min(axis=1)
    assert attained(networks._distance(points, 1.0, 1e-9), distances) > 0.99


def test_the_strength_of_an_input():
    z, t = 0.2 + 1j * np.geomspace(1, 1e3, 3000), np.ones(1)
    pulse = signals.sampled([0, 0.25, 0.5], [0, 1, 0])
    exact = 4 * np.exp(z) * (1 - np.exp(-z / 4)) ** 2 / z**2
    assert attained(exact, Envelope(pulse, t, False)(z)[:, 0]) > 0.9
    assert attained(np.exp(z) / z, Envelope(signals.step(), t, False)(z)[:, 0]) > 0.99


@pytest.mark.parametrize("omega", [100, 300, 3000])
def test_the_ringing_that_steps_have_damped(omega, monkeypatch):
    """It is far below the tolerance, so the steps pass over it, and all of it is lost."""
    found, march = [], runs.march
    monkeypatch.setattr(runs, "march", lambda *given: found.append(march(*given)) or found[-1])
    A, size = [[-1, 0, 0], [0, 0, omega], [0, -omega, 0]], 1e-7
    system = bw.System(A, [1, size, 0], [1, 1, 0], memory=[(bw.delay(99), np.diag([1, 0, 0]))])
    bw.solve(system, [0.1, 9], u=signals.impulse(), rtol=1e-3, error_on="outputs")
    coordinates, _, losses, _ = found[-1]
    lost = size - np.hypot(*coordinates[-1, 0, 1:])
    assert attained(lost, losses[-1]) == pytest.approx(0.27, rel=0.15)


def test_what_a_span_leaves_of_a_force():
    """The later forces are all but spanned, so their leftovers may be lost in the difference."""
    n, rng = 1100, np.random.default_rng(3)
    stiffness, x = 10 ** rng.uniform(0, 6, n), rng.standard_normal(n)
    (space,) = spaces_of(bw.System(-sp.diags_array(stiffness))).each
    space.add_state(x)
    S, noise = stiffness + space.energy.shift, rng.standard_normal((13, n))
    for force in noise[0], *(S * x + np.geomspace(1e-5, 1, 12)[:, None] * noise[1:]):
        space.add_force(force)
    norms, W = space.leftovers(), space.span.vectors
    outside = space.forces / S - (space.forces @ W.T) @ W
    exact, whole = np.sqrt(outside**2 @ S), np.sqrt(space.forces**2 @ (1 / S))
    assert (np.abs(norms - exact) <= 1e-3 * exact + 1e-14 * whole).all()
    assert norms[0] > whole[0] / 2
