"""The parts of a projection, each against a dense computation."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from structure_cases import DAMPINGS, damping, network, springs

import bromwich as bw
from bromwich import signals
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.shifts import Tally
from bromwich.loads.envelope import Envelope, epochs_of
from bromwich.recognition.passivity import Mass, passive_form
from bromwich.reduction.errors import graded_path
from bromwich.reduction.structures.energy import Energy
from bromwich.reduction.structures.reduced import Reduced
from bromwich.reduction.structures.space import Space, Wish
from bromwich.signals.approximation import with_records
from bromwich.signals.signal import as_signal

pytestmark = pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proof needs Cholesky")

HORIZON = 5.0


def model(kind, shift=None):
    random = np.random.default_rng(DAMPINGS.index(kind))
    M, K = network(random, is_free=False)
    D = damping(random, kind, M, K)
    energy = Energy.proved(passive_form(bw.System.second_order(M, D, K)), HORIZON, Tally(), 1)
    energy = energy if shift is None else energy.moved(shift, Tally())
    S = energy.shift**2 * M + energy.shift * (D + D.T) / 2 + K
    return energy, np.linalg.cholesky(S), lambda z: z * z * M + z * D + K


def test_rayleigh_damping_is_found_behind_dashpots():
    M, K = network(np.random.default_rng(3), is_free=False)
    dashpots = springs(len(M), [(5, 9), (30, -1)], [1e3, 2.0])
    plain, both = (
        passive_form(bw.System.second_order(M, 0.3 * M + 1e-4 * K + more, K)).damping
        for more in (0, dashpots)
    )
    for found in (plain, both):
        np.testing.assert_allclose([found.alpha, found.beta], [0.3, 1e-4], rtol=1e-12)
    assert plain.rest is None
    np.testing.assert_allclose(both.rest.toarray(), dashpots, atol=1e-10)


@pytest.mark.parametrize("fault", ["mass", "damping", "stiffness", "circulatory"])
def test_what_is_not_passive_has_no_energy(fault):
    M, K = network(np.random.default_rng(1), is_free=False)
    D, pair = 0.1 * M, springs(len(M), [(3, 4)], [1.0])
    if fault == "mass":
        M = M + 40 * (pair - np.diag(pair.diagonal()))
    elif fault == "damping":
        D = D + 40 * (pair - np.diag(pair.diagonal()))
    elif fault == "stiffness":
        K = K - 1e9 * M
    else:
        K = K + np.triu(pair, 1)
    form = passive_form(bw.System.second_order(M, D, K))
    assert form is None or Energy.proved(form, HORIZON, Tally(), 1) is None


@pytest.mark.parametrize("shift", [None, 3.0])
@pytest.mark.parametrize("kind", DAMPINGS)
def test_coercivity_bounds_the_inverse(kind, shift):
    energy, L, Z = model(kind, shift)
    points = np.array([0.08, 0.08 + 1j, 0.1 + 7j, 0.5 + 60j, -1e-3 + 30j, 2 + 1e4j])
    inverse = np.linalg.inv(L)
    least = [np.linalg.svd(inverse @ Z(z) @ inverse.T, compute_uv=False)[-1] for z in points]
    with np.errstate(all="ignore"):
        bound = energy.coercivity(points)
    assert (bound <= np.array(least) * (1 + 1e-8)).all() and (bound[points.real > 0] > 0).all()


@pytest.mark.parametrize("kind", DAMPINGS)
@pytest.mark.parametrize("port", [0, 1, 2], ids=["wished for", "outside", "nearly inside"])
def test_the_residual_is_that_of_the_large_model(kind, port, monkeypatch):
    monkeypatch.setattr("bromwich.reduction.structures.space._COMPLETABLE", 0)
    energy, L, Z = model(kind)
    space, point = Space(energy, 1e-14, Tally()), np.eye(len(L))[17]
    rough = np.random.default_rng(0).standard_normal(len(L))
    for force in (point, rough, point + 1e-9 * rough[::-1]):
        space.add_force(force)
    force = space.forces[port]
    space.extend(14, [Wish(0, 0.1 + 2j), Wish(0, 0.1 + 9j)])
    reduced = Reduced(space)
    W, points = space.span.vectors, np.array([0.1 + 5j, 0.1 + 30j])
    np.testing.assert_allclose((W @ L) @ (W @ L).T, np.eye(len(W)), atol=1e-11)

    V, response = space.basis @ W, reduced.response(points, np.array([port]))
    for k, z in enumerate(points):
        residuals = []
        for matrix in (Z(z), Z(z).T):
            x = np.linalg.solve(V @ matrix @ V.T, V @ force) @ V
            residual = np.linalg.solve(L, force - matrix @ x)
            if reduced.is_diagonal:  # the basis follows what lies beyond it
                beyond = scipy.linalg.null_space(V @ L)
                coupling = V @ matrix @ np.linalg.solve(L.T, beyond)
                Y, residual = np.linalg.solve(V @ matrix @ V.T, coupling), residual @ beyond
                metric = np.eye(len(residual)) + Y.T @ Y.conj()
                residual = np.linalg.solve(np.linalg.cholesky(metric), residual)
            residuals.append(np.linalg.norm(residual))
        assert response.residual[k, 0] == pytest.approx(max(residuals), rel=1e-4)
        assert response.compliance[k, 0] == pytest.approx(force @ x, rel=1e-4)


def test_the_rule_resolves_undamped_poles():
    energy, poles = model("none")[0], 1j * np.array([3.0, 3.2, 1e3, 2e5])
    envelope = Envelope(signals.step(), np.array([HORIZON]), with_instants=False)
    path = graded_path(energy.growth, poles, [envelope], HORIZON, np.zeros_like)
    areas = path.spacing @ (1 / (path.z[:, None] - poles)).real
    np.testing.assert_allclose(areas, np.pi, rtol=0.12)


@pytest.mark.parametrize("seed", range(5))
def test_the_envelope_of_a_record_bounds_its_transform(seed):
    random = np.random.default_rng(seed)
    breaks, times = np.sort(random.uniform(0, 4, 30)), np.linspace(0, HORIZON, 25)
    values = random.standard_normal(30)
    signal = signals.sampled(breaks, values)
    z = random.choice([0.1, -0.3, -5, -80], 200) + 1j * 10 ** random.uniform(0, 4, 200)
    bound = Envelope(signal, times, with_instants=True)(z)

    bends = np.diff(np.r_[0, np.diff(values) / np.diff(breaks), 0])
    epochs = np.searchsorted(epochs_of(times), np.arange(len(times)), side="right") - 1
    for t, epoch in zip(times, epochs, strict=True):
        ramps = np.exp(np.outer(z, t - breaks[breaks <= t])) @ bends[breaks <= t]
        assert (
            np.abs(values[0] * np.exp(z * t) / z + ramps / z**2) <= 1.0001 * bound[:, epoch]
        ).all()


def test_the_envelope_of_a_smooth_burst_follows_its_spectrum():
    """No path steps over the peak, and a fine one sees how narrow it is."""
    burst = as_signal("u", lambda t: np.sin(150 * t) * np.exp(-400 * (t - 0.5) ** 2))
    envelope, peak = Envelope(with_records(burst, 1.0), np.ones(1), False), np.sqrt(np.pi) / 40
    assert envelope(0.2 + 1j * np.array([0, 10, 400, 500]))[1] > peak
    omega = np.linspace(0, 300, 301)
    exact = peak * np.exp(-((omega - 150) ** 2) / 1600)
    ratios = envelope(0.2 + 1j * omega)[50:-1, 0] / exact[50:-1]
    assert ratios.min() > 1 and ratios.max() < 10


@pytest.mark.parametrize("side", [30, 210])
def test_the_mass_of_a_mesh_by_its_sine_modes(side):
    """The larger is inverted by iteration."""
    line = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    mass, angles = (
        Mass(sp.csc_array(sp.kron(line, line))),
        np.pi * np.arange(1, side + 1) / (side + 1),
    )
    force, own = np.random.default_rng(0).standard_normal((side, side)), 4 + 2 * np.cos(angles)
    inertia = np.sum(scipy.fft.dstn(force, 1, norm="ortho") ** 2 / np.outer(own, own))
    assert mass.is_semidefinite() and mass.bears(force.ravel())
    assert mass.inertia(force.ravel()) == pytest.approx(inertia, rel=1e-11)
    buckled = mass.matrix - 4.1 * sp.eye_array(side**2)
    assert not Mass(sp.csc_array(buckled)).is_semidefinite()


def test_a_mass_that_is_singular_off_its_axes():
    """Each pair of unknowns has mass only where both move together."""
    mass = Mass(sp.csc_array(sp.kron(sp.eye_array(50), np.ones((2, 2)))))
    assert mass.is_semidefinite() and mass.bears(np.ones(100)) and not mass.bears(np.eye(100)[3])
