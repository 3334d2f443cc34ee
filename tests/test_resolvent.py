import numpy as np
import pytest
import scipy.sparse as sp

import bromwich as bw


def dense_sigma(system, z):
    matrices = np.asarray(z)[..., None, None] * system.E.toarray() - system.A.toarray()
    return np.linalg.svd(matrices, compute_uv=False)[..., -1]


@pytest.mark.parametrize("system", [bw.gallery.stokes(5), bw.gallery.chain(30)])
def test_resolvent_norm_has_the_shape_of_z(system):
    z = np.array([[0.4 + 0.1j, -3 - 1j, 2.0], [50j, 0.4 - 0.1j, 2.0]])
    np.testing.assert_allclose(bw.resolvent_norm(system, z), 1 / dense_sigma(system, z), rtol=1e-7)
    assert isinstance(bw.resolvent_norm(system, 1j), float)
    assert bw.resolvent_norm(system, np.zeros((0, 3))).shape == (0, 3)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_complex_system_has_no_mirror_symmetry(workers):
    rng = np.random.default_rng(0)
    system = bw.System(A=rng.normal(size=(40, 40)) + 1j * rng.normal(size=(40, 40)))
    re, im = np.linspace(-3, 2, 3), np.array([2.0, -2.0])
    found = bw.pseudospectrum(system, re, im, workers=workers)
    np.testing.assert_allclose(found.sigma_min, dense_sigma(system, re + 1j * im[:, None]), 1e-8)
    assert "2 x 3" in repr(found)


def test_the_norm_is_infinite_at_an_eigenvalue():
    assert bw.resolvent_norm(bw.System(A=[[0, 1], [-1, 0]]), 1j) == np.inf
    steep = sp.eye_array(2000) - 2 * sp.eye_array(2000, k=1)
    assert bw.resolvent_norm(bw.System(A=steep), 0) == np.inf


def test_a_singular_pencil_is_refused():
    with pytest.raises(bw.SingularPencilError):
        bw.resolvent_norm(bw.System(A=[[1, 0], [0, 0]], E=[[1, 0], [0, 0]]), 2)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"re": []}, "re"),
        ({"im": [1j]}, "im"),
        ({"re": [[1, 2]]}, "re"),
        ({"im": [np.nan]}, "im"),
        ({"system": np.eye(2)}, "system"),
        ({"workers": 0}, "workers"),
        ({"backend": "lapack"}, "backend"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(bw.InputError, match=f"^{name} "):
        bw.pseudospectrum(**({"system": bw.System(A=-1), "re": [1], "im": [0]} | arguments))
