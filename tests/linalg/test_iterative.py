"""Conjugate gradients and multigrid in the place of a factorization, against sine transforms."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from exact import heat, heat_modes, relative_error

import bromwich as bw
from bromwich._arguments import as_sparse
from bromwich.linalg import backends, pencil
from bromwich.linalg.iterative import diagonal_inverse

SIDE = 14


def cube(side):
    """Trilinear elements: E, A, and the eigenvalues in the order of the sine transform."""
    K, rates = heat(side), heat_modes(side)
    M, masses = sp.eye_array(side) + K / (6 * (side + 1) ** 2), 1 + rates / (6 * (side + 1) ** 2)
    terms = [(K, M, M), (M, K, M), (M, M, K), (M, M, M)]
    *parts, E = (sp.kron(sp.kron(a, b), c, "csc") for a, b, c in terms)
    return E, sum(parts), sum(np.ix_(*[rates / masses] * 3))


def exact_decay(rates, x0, times):
    amplitudes = scipy.fft.dstn(x0.reshape(rates.shape), 1)
    return np.array([scipy.fft.idstn(amplitudes * np.exp(rates * t), 1).ravel() for t in times]).T


@pytest.fixture
def beyond_reach(monkeypatch):
    if not backends.HAS_SUITESPARSE:
        pytest.skip("needs SuiteSparse")
    monkeypatch.setattr(backends, "_SMALL_FACTOR", 0)
    monkeypatch.setattr(backends, "_MOST_ENTRIES", 0)


@pytest.mark.parametrize("least", [-1e-3, -1e-9, 0.1])
def test_definiteness_is_shown_only_where_it_holds(least):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal((200, 200)))[0]
    matrix = (Q * np.r_[least, rng.uniform(0.5, 2, 199)]) @ Q.T
    assert diagonal_inverse(as_sparse("E", matrix)).shows_definite() == (least > 0)


def test_a_mass_is_solved_with_in_any_units():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-6, 6, 8**3)
    E = as_sparse("E", sp.diags_array(units) @ cube(8)[0] @ sp.diags_array(units))
    x = rng.standard_normal(len(units))
    np.testing.assert_allclose(diagonal_inverse(E).solve(E @ (x / units)) * units, x, atol=1e-12)


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_multigrid_keeps_the_contract(beyond_reach, rtol):
    pytest.importorskip("pyamg")
    (E, A, rates), times = cube(SIDE), np.geomspace(1e-3, 0.1, 5)
    x0 = np.random.default_rng(0).uniform(0, 1, SIDE**3)
    solution = bw.solve(bw.System(A, E=E), times, x0=x0, rtol=rtol, atol=0)
    assert solution.stats.backend == "amg"
    assert relative_error(solution.x, exact_decay(rates, x0, times)) < rtol


def test_multigrid_does_not_hide_an_unstable_mode(beyond_reach):
    pytest.importorskip("pyamg")
    (E, A, rates), x0 = cube(SIDE), np.random.default_rng(0).standard_normal(SIDE**3)
    solution = bw.solve(bw.System(A + 50 * E, E=E), [1.0], x0=x0, rtol=1e-6)
    assert relative_error(solution.x, exact_decay(rates + 50, x0, [1.0])) < 1e-6


def test_the_extra_is_named_before_memory_runs_out(beyond_reach, monkeypatch):
    monkeypatch.setattr(pencil, "has_multigrid", lambda: False)
    monkeypatch.setattr(backends, "memory_at_hand", lambda: 1e5)
    E, A, _ = cube(SIDE)
    with pytest.raises(MemoryError, match=r"bromwich\[amg\]"):
        bw.solve(bw.System(A, E=E), 0.1, x0=np.ones(SIDE**3))


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_a_dissected_mesh_on_threads(workers, monkeypatch):
    monkeypatch.setattr(backends, "_WORTH_DISSECTING", 0)
    monkeypatch.setattr(backends, "_THREADED_FLOPS", 0)
    (E, A, rates), times = cube(22), [0.01, 0.05]
    x0 = np.random.default_rng(0).uniform(0, 1, 22**3)
    solution = bw.solve(bw.System(A, E=E), times, x0=x0, workers=workers)
    assert relative_error(solution.x, exact_decay(rates, x0, times)) < 1e-8
