"""The transfer function against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from known_forms import random_matrix, wild_scales

import bromwich as bw


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("fields", [(float, float), (float, complex), (complex, float)])
def test_random_systems_in_any_units(fields, form):
    rng = np.random.default_rng(0)
    A, E = random_matrix(rng, 9, fields[0]), np.diag(np.arange(9.0))
    B, C = random_matrix(rng, 9, fields[1])[:, :2], random_matrix(rng, 9, fields[1])[:3]
    D, z = rng.standard_normal((3, 2)), [0, 2, 1j, -3 + 40j]
    exact = np.dstack([C @ np.linalg.solve(point * E - A, B) + D for point in z])
    for rows, columns in ([np.ones(9)] * 2, [wild_scales(rng, 9) for _ in range(2)]):
        scale = np.outer(rows, columns)
        system = bw.System(A * scale, form(rows[:, None] * B), form(C * columns), D, E * scale)
        np.testing.assert_allclose(bw.transfer_function(system, z, workers=2), exact, rtol=1e-10)


def test_a_differentiator_at_any_frequency():
    system = bw.System(np.eye(3), B=[0, 0, -1], E=np.eye(3, k=1))
    z = 1j * np.geomspace(1e-12, 1e12, 7)
    np.testing.assert_allclose(bw.transfer_function(system, z)[:, 0], [z**2, z, z**0], rtol=1e-13)
    assert bw.transfer_function(system, 2).shape == (3, 1, 1)
    assert bw.transfer_function(system, []).shape == (3, 1, 0)


def test_beside_and_at_an_eigenvalue():
    system = bw.System([[0, 1], [-1, 0]], B=[0, 1], C=[1, 0])
    omega = 1 + 2.0**-36
    exact = 1 / ((1 - omega) * (1 + omega))
    assert bw.transfer_function(system, 1j * omega).item() == pytest.approx(exact, rel=1e-8)
    with pytest.raises(bw.InputError, match="1j is an eigenvalue"):
        bw.transfer_function(system, [0, 1j])


def test_bad_arguments():
    with pytest.raises(bw.SingularPencilError):
        bw.transfer_function(bw.System(np.ones((2, 2)), B=[1, 1], E=np.ones((2, 2))), 3)
    with pytest.raises(bw.InputError, match=r"\bB\b"):
        bw.transfer_function(bw.System([[1]]), 0)
    for z in (np.nan, [[1, 2]]):
        with pytest.raises(bw.InputError, match=r"\bz\b"):
            bw.transfer_function(bw.System([[1]], B=1), z)
