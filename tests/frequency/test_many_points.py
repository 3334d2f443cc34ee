"""Frequency responses that share a Schur form or a Krylov space, entry by entry."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from exact import heat, heat_modes, spin
from known_forms import random_matrix, wild_scales

import bromwich as bw
from bromwich.frequency import transfer

Z = 1j * np.geomspace(1e-2, 1e2, 60)


@pytest.fixture
def alone(monkeypatch):
    """The points that got an LU of their own."""
    points, response = [], transfer._response
    monkeypatch.setattr(transfer, "_response", lambda *a: points.append(a[-1]) or response(*a))
    return points


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("masses", ["identity", "full", "singular"])
@pytest.mark.parametrize("n", [2, 9, 110])
def test_dense_models_in_any_units(n, masses, field, alone):
    rng = np.random.default_rng(n)
    A, B, C = (random_matrix(rng, n, field) for _ in range(3))
    B, C, D = B[:, :2], C[:2], rng.standard_normal((2, 2))
    E = {"identity": np.eye(n), "full": np.eye(n) + 0.1, "singular": np.diag(np.arange(n) / n)}
    exact = np.dstack([C @ np.linalg.solve(z * E[masses] - A, B) + D for z in Z])
    units = wild_scales(rng, n)
    scale = np.outer(1 / units, units)
    system = bw.System(A * scale, B / units[:, None], C * units, D, E[masses] * scale)
    np.testing.assert_allclose(bw.transfer_function(system, Z, workers=2), exact, rtol=1e-9)
    assert len(alone) < len(Z) / 4


def test_a_stop_band_keeps_its_digits():
    poles = scipy.signal.buttap(12)[1]
    model = scipy.signal.ZerosPolesGain([], poles, 1).to_ss()
    H = bw.transfer_function(bw.System(model.A, model.B, model.C), Z)[0, 0]
    np.testing.assert_allclose(H, 1 / np.prod(Z[:, None] - poles, axis=1), rtol=1e-9)


def test_repeated_poles_and_a_zero_input():
    system = bw.System(np.eye(5, k=1) - np.eye(5), np.eye(5, 2, k=-4), np.eye(1, 5))
    H = bw.transfer_function(system, np.r_[0, Z])[0]
    np.testing.assert_allclose(H[0], (1 + np.r_[0, Z]) ** -5.0, rtol=1e-9)
    assert not H[1].any()


def test_an_eigenvalue_among_the_points_is_named():
    with pytest.raises(bw.InputError, match="2j is an eigenvalue"):
        bw.transfer_function(bw.System(spin(0, 2), B=[0, 1]), 1j * np.arange(20))


def plate(side):
    """Its matrix, a heater, two probes, and their response by modes."""
    line, rates = heat(side), heat_modes(side)
    modes = np.sin(np.pi * np.outer(*[np.arange(1, side + 1)] * 2) / (side + 1))
    modes *= np.sqrt(2 / (side + 1))
    shapes = [np.outer(modes[i], modes[j]).ravel() for i, j in ((5, 7), (6, 7), (20, 30))]
    rows = sp.eye_array(side**2, format="csr")[[5 * side + 7, 6 * side + 7, 20 * side + 30]]
    residues, rates = shapes[0] * np.array(shapes[1:]), np.add.outer(rates, rates).ravel()
    return (
        sp.kronsum(line, line),
        rows[:1].T,
        rows[1:],
        lambda z: residues @ (1 / (z - rates[:, None])),
    )


def test_a_mesh_shares_its_factorizations(alone):
    (A, B, C, exact), z = plate(60), np.r_[0, 3 * Z, -3 * Z]
    H = bw.transfer_function(bw.System(A, B, C), z)
    np.testing.assert_allclose(H[:, 0], exact(z), rtol=1e-9)
    assert len(alone) < len(z) / 4


def test_a_mesh_keeps_outputs_that_have_all_but_vanished():
    (A, B, C, _), z = plate(60), 1e3 * Z
    H = bw.transfer_function(bw.System(A, B, C), z)
    one_by_one = [bw.transfer_function(bw.System(A, B, C), point) for point in z[::6]]
    assert abs(H[1, 0, -1]) < 1e-30 * abs(H[0, 0, -1])
    np.testing.assert_allclose(H[..., ::6], np.dstack(one_by_one), rtol=1e-8)


@pytest.mark.parametrize("coupling", [1e-3, 1e-7, 1e-11])
def test_a_faint_resonance_in_a_mesh(coupling):
    A, B, C, exact = plate(60)
    omega = Z[37].imag
    system = bw.System(
        sp.block_diag([A, spin(1e-6, omega)]),
        np.r_[B.toarray()[:, 0], coupling, 0],
        sp.hstack([C, np.full((2, 2), [1e-4, 0])]),
    )
    resonance = 1e-4 * coupling * (Z + 1e-6) / ((Z + 1e-6 - 1j * omega) * (Z + 1e-6 + 1j * omega))
    np.testing.assert_allclose(
        bw.transfer_function(system, Z)[:, 0], exact(Z) + resonance, rtol=1e-8
    )
