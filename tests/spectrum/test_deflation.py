"""Fast modes of mixed pencils, beyond the ring that rounding makes of the infinite eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag, expm, toeplitz
from scipy.sparse.linalg import spsolve

import bromwich as bw
from bromwich.linalg.pencil import pencil_of
from bromwich.spectrum.deflation import deflate
from bromwich.spectrum.survey import survey_of

METHODS = ["auto", "shared", "direct"]


def spin(frequency):
    return [[-1, frequency], [-frequency, -1]]


def mixed(fast, chains=(3, 2), padding=300, faint=False):
    """A system, x0 and the exact solution. The mixed part is coupled to a chain of diffusion.

    With `faint`, the fast mode comes from a small mass, not from a large force.
    """
    J, N = block_diag(fast, -1, -5), block_diag(*(np.eye(k, k=1) for k in chains))
    d, n = len(J), len(J) + len(N)
    T = toeplitz(0.45 ** np.arange(n))
    S = T / np.where(faint & (np.arange(n) < d - 2), np.abs(J).max(), 1)
    diffusion = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(padding, padding))
    P = sp.eye_array(n + padding) + 0.3 * sp.eye_array(n + padding, k=1)
    P = sp.csc_array(P + 0.2 * sp.eye_array(n + padding, k=-n))
    A = P @ sp.block_diag([S @ block_diag(J, np.eye(len(N))) @ T, diffusion]) @ P
    E = P @ sp.block_diag([S @ block_diag(np.eye(d), N) @ T, sp.eye_array(padding)]) @ P
    angle = 7 * np.pi / (padding + 1)
    wave = np.sin(angle * np.arange(1, padding + 1)) / np.sqrt(padding)

    def state(slow, algebraic, factor):
        return spsolve(P, np.r_[np.linalg.solve(T, np.r_[slow, algebraic]), factor * wave])

    def exact(t):
        return state(expm(J * t).sum(axis=1), np.zeros(n - d), np.exp((2 * np.cos(angle) - 2) * t))

    return bw.System(A, E=E), state(np.ones(d), np.ones(n - d), 1), exact


def error(model, t, **options):
    system, x0, exact = model
    x = bw.solve(system, [t], x0=x0, **options).x.ravel()
    return np.linalg.norm(x - exact(t)) / np.linalg.norm(exact(t))


@pytest.mark.parametrize("faint", [False, True])
@pytest.mark.parametrize("fast", [spin(1e5), [[-1e5]], [[1e5j]]], ids=["pair", "real", "complex"])
def test_deflation_keeps_the_fast_mode(fast, faint):
    deflation = deflate(pencil_of(mixed(fast, faint=faint)[0]))
    assert deflation.infinite == 5
    assert deflation.scale == pytest.approx(1e5, rel=0.05)


def test_deflation_widens_its_border_for_many_chains():
    deflation = deflate(pencil_of(mixed([[-1e3]], chains=(3, 2, 1) * 7, padding=50)[0]))
    assert deflation.infinite == 42


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("fast", "t"), [([[-2e5]], 0), ([[-2e5]], 5e-6), (spin(2e5), 1e-3)])
@pytest.mark.long
def test_a_live_fast_mode_is_not_dropped(fast, t, method):
    with pytest.raises(bw.AccuracyError, match="could not be ruled out"):
        error(mixed(fast, padding=200, faint=True), t, rtol=1e-3, method=method)


def test_a_live_fast_mode_is_not_dropped_among_thousands():
    with pytest.raises(bw.AccuracyError, match=r"rates up to 2\.\d+e\+05"):
        error(mixed(spin(2e5), padding=3000, faint=True), 1e-3, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("t", [1e-3, 1])
def test_a_fast_mode_that_has_died_out_is_no_obstacle(t, method):
    assert error(mixed([[-1e5]], faint=True), t, rtol=1e-5, method=method) < 1e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("t", [0, 0.01])
def test_a_fast_mode_within_reach_is_right(t, method):
    assert error(mixed(spin(100)), t, rtol=1e-3, method=method) < 1e-3


@pytest.mark.parametrize("frequency", 100 + np.arange(1, 7) / 100)
def test_false_modes_in_noisy_solves_do_not_bar_the_tight_circle(frequency):
    """Whether a search sees any turns on the last digits of the data."""
    assert error(mixed(spin(frequency)), 0.01, rtol=1e-3, method="shared") < 1e-3


@pytest.mark.parametrize(("frequency", "index"), [(1e7, 3), (1e5, 4)])
def test_ranks_in_doubt_are_refused(frequency, index):
    with pytest.raises(bw.AccuracyError, match="hides which eigenvalues are finite"):
        error(mixed(spin(frequency), chains=(index,)), 0.01, rtol=1e-3, method="shared")


@pytest.mark.parametrize("fast", [spin(6e5), [[-2e5]]])
def test_the_dense_form_does_not_swallow_a_fast_mode(fast):
    with pytest.raises(bw.AccuracyError, match="rounding hides"):
        bw.quasi_weierstrass(mixed(fast, padding=20, faint=True)[0])


@pytest.mark.parametrize("system", [bw.gallery.stokes(6), bw.gallery.chain(50)])
def test_exact_zeros_need_no_deflation(system):
    assert survey_of(system).deflated is None
