"""Small models on which a result was once outside the tolerance, with no error raised.

Most sit where a heuristic or a rounding went wrong, so other numbers may not show the fault.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from exact import by_expm, relative_error, spin
from scipy.linalg import block_diag, expm, toeplitz

import bromwich as bw


def weierstrass(J, chains, S, T):
    """``w' = J w + u`` and ``N w' = w + u`` for ``w = T x``, with the equations mixed by S."""
    N = block_diag(*(np.eye(length, k=1) for length in chains))
    E, A = block_diag(np.eye(len(J)), N), block_diag(J, np.eye(len(N)))
    return bw.System(S @ A @ T, B=S.sum(axis=1), E=S @ E @ T)


def spun(damping, frequency, t):
    """Of a spin from (1, 1). Over many turns `expm` would lose the digits that are tested."""
    cos, sin = np.cos(frequency * t), np.sin(frequency * t)
    return np.exp(-damping * t) * np.array([cos + sin, cos - sin])


def released(T, slow):
    """The state for w = 1, and the later one that has this `slow` part of w and no other."""
    n = len(T)
    return np.linalg.solve(T, np.c_[np.ones(n), np.r_[slow, np.zeros(n - len(slow))]]).T


def assert_right(system, t, exact, rtol, **arguments):
    solution = bw.solve(system, [t], rtol=rtol, atol=0, **arguments)
    assert relative_error(solution.x, exact[:, None]) <= rtol


def assert_right_or_refused(system, t, exact, rtol, **arguments):
    """The best result, if one comes with a refusal, has to own up to its error."""
    try:
        assert_right(system, t, exact, rtol, **arguments)
    except bw.AccuracyError as refusal:
        best = refusal.solution
        assert best is None or np.linalg.norm(best.x[:, 0] - exact) <= best.error[0]


def test_laurent_coefficient_after_a_noisy_one_is_kept():
    """A noisy coefficient at infinity was taken for zero, and those after it were dropped."""
    S = toeplitz(0.5 ** np.arange(5))
    units = np.array([1e-5, 1, 1e5, 1e-5, 1])
    system = weierstrass(np.diag([-1, -100]), [3], S, S * units)
    exact = np.linalg.solve(S, [0, 0, -1, -1, 0]) / units  # w = -N b u'
    assert_right(system, 0, exact, 1e-4, u=bw.signals.polynomial([0, 1]), method="shared")


def test_noisy_jump_is_not_taken_for_zero():
    """The coefficient that carries the jump at a step was noisy, so the state stayed at zero."""
    units = np.array([1e9, 1, 1e9, 1])
    system = weierstrass(np.diag([-1]), [3], np.eye(4), np.diag(units))
    exact = np.array([0, -1, -1, -1]) / units
    # A refusal is fair: in these units, rounding on the contour exceeds the tolerance.
    assert_right_or_refused(system, 0, exact, 1e-8, u=1, method="direct")


def test_far_sounding_does_not_clear_a_low_eigenvalue():
    """Uneven units sent a sounding far out, from where it cleared the oscillation's eigenvalues."""
    T = np.diag([1e9, 1, 1e9])
    system = bw.System(block_diag(spin(1, 1000), -0.1) @ T, E=T)
    x0, exact = released(T, np.r_[spun(1, 1000, 1), np.exp(-0.1)])
    assert_right(system, 1, exact, 1e-4, x0=x0, method="shared")


def test_eigenvalue_just_beyond_the_estimated_radius_is_found():
    """The search for the spectral radius skipped -100, so the contour left its mode out."""
    J = block_diag(spin(0, 3), spin(0, 5), -2, -4, -100)
    k = np.arange(1, 11)
    T = np.sin(np.outer(k, k) * np.pi / 11)
    # Written as w' / 100 = -w, the fast mode does not show in the sizes of the entries.
    S = T / np.where(k == 7, 100, 1)
    system = weierstrass(J, [3], S, T)
    x0, exact = released(T, np.ones(7))
    assert_right(system, 0, exact, 1e-4, x0=x0, method="shared")


def test_defective_eigenvalue_split_by_rounding():
    """SciPy's `expm` of a triangular matrix failed on diagonal entries that were nearly equal."""
    J, T = np.array([[-1.4, 3], [0, -1.4]]), np.diag([0.1, 1])
    x0, exact = released(T, np.exp(-1.4 * 2) * np.array([1 + 3 * 2, 1]))
    assert_right(bw.System(J @ T, E=T), 2, exact, 1e-8, x0=x0)


@pytest.mark.parametrize("coupling", [0.9517, 0.95175])
def test_eigenvalue_that_the_start_of_a_sounding_barely_holds(coupling):
    """A converged Ritz value was dropped because its share of the random start was tiny."""
    # The left eigenvector for -30, (1, coupling, 0), is almost orthogonal to the first start.
    T = np.array([[1, coupling, 0], [0, 1, 0], [0, 0, 1]])
    system = weierstrass(np.diag([-30, -1]), [1], T, T)
    x0, exact = released(T, np.ones(2))
    assert_right(system, 0, exact, 1e-6, x0=x0, method="shared")


def test_fast_oscillation_beside_a_noisy_high_index():
    """Solves near a converged Ritz value were too noisy to confirm it, so it was dropped."""
    T = toeplitz(0.75 ** np.arange(6))
    system = weierstrass(block_diag(spin(0, 2000), -1), [3], T, T)
    x0, exact = released(T, np.r_[spun(0, 2000, 1), np.exp(-1)])
    # A refusal is fair: a contour round the oscillation has to pass through that noise.
    assert_right_or_refused(system, 1, exact, 1e-4, x0=x0, method="shared")


def test_solve_noise_hidden_by_a_mixing_mass_matrix():
    """A random probe missed the noise of the shared solves, so the estimate was too small."""
    S, T = np.eye(9), np.eye(9)
    S[[0, 1, 2, 3, 4, 5, 8], [8, 6, 0, 5, 1, 7, 3]] = -0.1, 0.2, -0.2, -0.3, 0.2, 0.2, 0.3
    rows, columns = [0, 1, 2, 3, 4, 5, 7, 8], [1, 8, 5, 6, 0, 4, 3, 7]
    T[rows, columns] = -0.1, -0.1, 0.6, 0.2, -0.4, 0.1, -0.5, -0.1
    system = weierstrass(block_diag(spin(0, 2000), -0.3), [3, 3], S, T)
    x0, exact = released(T, np.r_[spun(0, 2000, 1), np.exp(-0.3)])
    # A refusal is fair: at index 3, solves this far out are noisier than the tolerance.
    assert_right_or_refused(system, 1, exact, 1e-8, x0=x0, method="shared")


def test_dense_twins_that_agree_by_chance():
    """Two decompositions shared their error, so their difference was too small an estimate."""
    T = np.eye(7) + 2
    system = weierstrass(block_diag(spin(0, 100), -1, -2, -300), [2], T, T)
    x0, exact = released(T, np.r_[spun(0, 100, 5), np.exp([-5, -10, -1500])])
    assert_right(system, 5, exact, 5e-11, x0=x0)


def test_dense_twins_that_agree_by_chance_at_index_three():
    """The same too small estimate, where rounding alone exceeds the tolerance."""
    T = np.eye(9) + 1
    system = weierstrass(block_diag(spin(0, 200), -1, -100), [3, 2], T, T)
    x0, exact = released(T, np.r_[spun(0, 200, 10), np.exp([-10, -1000])])
    # A refusal is fair: the error of the frequency adds up over three hundred turns.
    assert_right_or_refused(system, 10, exact, 1e-9, x0=x0)


@pytest.mark.parametrize("method", ["auto", "shared", "direct"])
@pytest.mark.parametrize("delay", [0, 1])
def test_an_ode_at_the_start_of_a_transform_that_hides_its_impulse(method, delay):
    """The state is like 1 / sqrt(t) for sqrt(z), and like sqrt(t) for 1 / sqrt(z)."""
    system = bw.System([[-1.0]], [1.0])
    wild, mild = (
        bw.signals.laplace(transform, singularities=[0]).delayed(delay)
        for transform in (np.sqrt, lambda z: 1 / np.sqrt(z))
    )
    with pytest.raises(bw.AccuracyError, match="may be infinite"):
        bw.solve(system, [delay, 2], u=wild, method=method)
    assert bw.solve(system, [delay, 2], u=mild, method=method).x[0, 0] == 0


def beside_a_rod(J, chains, left, right, fast):
    """Mixed by bidiagonal matrices, and at the time scale of its first `fast` states."""
    n, t = len(J) + sum(chains), 1 / np.abs(J).max()
    S, T = (np.eye(n) + above * np.eye(n, k=1) for above in (left, right))
    S[:, :fast] /= np.abs(J).max()
    small = weierstrass(J, chains, S, T)
    rod = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300))
    A, E = sp.block_diag([small.A, rod]), sp.block_diag([small.E, sp.eye_array(300)])
    x0, exact = np.pad(released(T, expm(J * t).sum(axis=1)), ((0, 0), (0, 300)))
    return bw.System(A, E=E), t, x0, exact


def test_rounding_errors_that_random_signs_would_cancel():
    J = block_diag(spin(1, 54533.93204394862), -1, -5, spin(0.1, 3))
    system, t, x0, exact = beside_a_rod(J, [3], 0.43612792314347665, 0.4575286344873192, fast=2)
    assert_right_or_refused(system, t, exact, 1e-4, x0=x0)


def test_a_fast_mode_behind_quiet_solves_of_a_high_index():
    J = block_diag(-168006.48149655896, -1, -5, spin(0.1, 3))
    system, t, x0, exact = beside_a_rod(J, [3, 3, 1], 0.5883542027304094, 0.33124559726088393, 1)
    assert_right_or_refused(system, t, exact, 1e-4, x0=x0)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
@pytest.mark.parametrize("omega", [0.4, 0.7, 1.5, 5])
def test_products_alone_with_a_sine_that_has_its_own_circle(omega, rtol):
    n, t = 2400, np.linspace(1.5, 16, 30)
    A = sp.diags_array([1.5, -2.0, 0.5], offsets=[-1, 0, 1], shape=(n, n))
    u = bw.signals.sine(omega).delayed(8) + bw.signals.sampled([0, 3, 7], [0, 1, -1])
    x = bw.solve(bw.System(A, np.eye(n, 1)), t, u=u, rtol=rtol).x
    near = bw.System(A.tocsr()[:120, :120], np.eye(120, 1))  # nothing gets further by then
    exact = bw.solve(near, t, u=u, rtol=1e-12, method="direct").x
    assert (np.linalg.norm(x[:120] - exact, axis=0) <= rtol * np.linalg.norm(exact, axis=0)).all()


@pytest.mark.parametrize("seed", [94, 121, 411, 423, 596])
def test_a_free_chain_keeps_its_speed(seed):
    """Newton's method does not converge on the double root at zero."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, 11)
    n = int(rng.choice([6, 20, 40, 60]))
    links, unit = np.diff(np.eye(n), axis=0), np.eye(n)
    K = links.T * (n * n * np.repeat(rng.uniform(0.8, 1.2, 2), [n // 2, n // 2 - 1])) @ links
    mass, D = rng.uniform(0.5, 2), links.T * (rng.choice([0, 1e-4, 1e-2]) * n * n) @ links
    rtol, force = rng.choice([1e-2, 1e-3, 1e-4, 1e-6, 1e-8]), unit[1] * rng.integers(2)
    x0 = np.r_[np.cos(np.pi * ((np.arange(n) + 0.5) / n)), [0.1] * n]
    chain = bw.System.second_order(mass * unit, D, K, B=force, Cp=unit[2])
    y = bw.solve(chain, t, x0=x0, u=1, rtol=rtol, error_on="outputs").y[0]
    J = np.block([[0 * unit, unit], [-K / mass, -D / mass]])
    exact = by_expm(J, t, x0, np.r_[0 * force, force / mass])[2]
    assert abs(y - exact).max() <= 2 * rtol * abs(exact).max()
