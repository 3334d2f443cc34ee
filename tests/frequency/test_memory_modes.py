"""The poles of systems with memory, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from memory_cases import LAG, ONE, late_decay, line
from scipy.special import lambertw

import bromwich as bw


@pytest.mark.parametrize("near", [0, 100j, -3 - 40j])
def test_the_roots_of_a_delay(near):
    roots = lambertw(-0.3, np.arange(-1, 30))
    roots = roots[roots.imag >= 0].tolist() + [lambertw(-0.3, -1)]
    roots = sorted(
        np.unique(np.round(roots, 12)), key=lambda z: abs(z - near.real - 1j * abs(near.imag))
    )
    found = bw.modes(late_decay(0.3, 1), 5, near=near)
    np.testing.assert_allclose(found.poles, sorted(roots[:5], key=abs), rtol=1e-8)


def test_roots_beside_a_cut_at_zero_and_twice():
    ringing = bw.System(-ONE, E=0 * ONE, memory=[(bw.fractional(1.5), -ONE)])
    assert bw.modes(ringing, 1).poles == pytest.approx([np.exp(2j * np.pi / 3)])
    with pytest.raises(bw.InputError, match="beyond the finite poles"):
        bw.modes(ringing, 2)
    assert bw.modes(LAG * bw.fractional(0.5) * ([1], [1, 2]), 2).poles == pytest.approx([-1, -2])
    assert bw.modes(LAG * bw.delay(1) * ([1], [1, 0]), 2).poles == pytest.approx([0, -1])
    twins = bw.modes(bw.append(late_decay(1, 1), late_decay(1, 1)), 2)
    assert twins.poles == pytest.approx([lambertw(-1)] * 2)
    assert np.linalg.matrix_rank(twins.shapes) == 2


def test_the_modes_of_a_large_structure_with_a_maxwell_branch():
    n, K = 500, -line(500)
    system = bw.System.second_order(sp.eye_array(n), None, K, memory=[(([1, 0], [1, 1]), K / 2)])
    squares = (2 * (n + 1) * np.sin(np.arange(5, 8) * np.pi / (2 * n + 2))) ** 2
    exact = [max(np.roots([1, 1, 1.5 * s, s]), key=np.imag) for s in squares]
    found = bw.modes(system, 3, near=23j)
    np.testing.assert_allclose(found.poles, exact, rtol=1e-8)
    shape = np.sin(5 * np.pi * np.arange(1, n + 1) / (n + 1))
    assert abs(found.shapes[:, 0] @ shape) == pytest.approx(np.linalg.norm(shape))


def test_the_modes_of_a_tied_structure_with_modal_damping_and_memory():
    n, K = 160, -line(160).toarray()
    tie, patch = np.eye(n)[50] - np.eye(n)[100], np.diag(np.arange(n) == 20) * 1e3
    bordered = np.block([[K, tie[:, None]], [tie, 0]])
    memory = [(([1, 0], [1, 1]), np.pad(patch, (0, 1)))]
    M = np.pad(np.eye(n), (0, 1))
    system = bw.System.second_order(M, None, bordered, damping_ratio=0.02, memory=memory)
    free = scipy.linalg.null_space([tie])
    squares, shapes = np.linalg.eigh(free.T @ K @ free)
    arm, omega = np.sqrt(1e3) * free[[20]] @ shapes, np.diag(np.sqrt(squares))
    A = np.block(
        [[0 * omega, omega, 0 * arm.T], [-omega, -0.04 * omega, -arm.T], [0 * arm, arm, -1]]
    )
    exact = min(np.linalg.eigvals(A), key=lambda z: abs(z - 4j))
    assert bw.modes(system, 1, near=4j).poles == pytest.approx([exact], rel=1e-8)


def relaxing_chain(seed):
    """A chain with some Maxwell branches; and E and A, with their forces as further states."""
    random = np.random.default_rng(seed)
    n, is_free = int(random.choice([3, 20, 130])), seed % 4 == 1
    strains = (np.eye(n + 1, n) - np.eye(n + 1, n, -1))[is_free : n + 1 - is_free]
    springs = n * random.uniform(0.5, 2, len(strains))
    masses = random.uniform(0.5, 2, n) / n * ((seed % 4 != 2) | (np.arange(n) % 3 != 1))
    M, K = np.diag(masses), strains.T @ (springs[:, None] * strains)
    count, tau = random.integers(1, len(strains) + 1), 10 ** random.uniform(-2.5, -1.7)
    arms = np.sqrt(random.uniform(0.1, 1, count) * n)[:, None] * strains[:count]
    ratio = 0.02 if seed % 4 == 3 else None
    memory = [(([tau, 0], [tau, 1]), arms.T @ arms)]
    system = bw.System.second_order(M, 0.1 * M, K, damping_ratio=ratio, memory=memory)
    D = 0.1 * M + (2 * ratio * M @ scipy.linalg.sqrtm(np.linalg.solve(M, K)).real if ratio else 0)
    A = np.block(
        [[0 * K, np.eye(n), 0 * arms.T], [-K, -D, -arms.T], [0 * arms, arms, -np.eye(count) / tau]]
    )
    return system, scipy.linalg.block_diag(np.eye(n), M, np.eye(count)), A


@pytest.mark.parametrize("seed", [*range(12), 13, 169])
def test_rational_kernels_give_the_poles_of_the_model_with_their_states(seed):
    (system, E, A), near = relaxing_chain(seed), [0, 2j, 5j][seed % 3]
    exact = scipy.linalg.eigvals(A, E)
    exact = exact[np.isfinite(exact) & (exact.imag >= 0)]
    exact = exact[np.argsort(np.abs(exact - near))[: 2 if len(A) < 20 else 5]]
    found = bw.modes(system, len(exact), near=near)
    np.testing.assert_allclose(found.poles, exact[np.argsort(abs(exact))], rtol=1e-8, atol=1e-8)
    n = len(found.shapes)
    for z, shape in zip(found.poles, found.shapes.T, strict=True):
        state = np.linalg.svd(z * E - A)[2][-1, :n]
        assert abs(state @ shape) == pytest.approx(np.linalg.norm(state), rel=1e-5)


def branched_chain(n, kernel, is_free=False, unit=1.0):
    """With a kernel across one spring; and K, and that spring's strain."""
    strains = (np.eye(n + 1, n) - np.eye(n + 1, n, -1))[is_free : n + 1 - is_free]
    K, arm = n * strains.T @ strains, strains[1]
    memory = [(kernel, np.outer(arm, arm))]
    return bw.System.second_order(np.eye(n) / n / unit**2, None, K, memory=memory), K, arm


def poles_with_a_branch(K, arm, rate, count):
    """Its force f follows ``f' = strain' - rate f``; or if the rate is None, ``f' = strain``."""
    n = len(K)
    force = [arm, 0 * arm, 0] if rate is None else [0 * arm, arm, -rate]
    A = np.block([[0 * K, np.eye(n), np.zeros((n, 1))], [-n * K, 0 * K, -n * arm[:, None]], force])
    poles = np.linalg.eigvals(A)
    poles = poles[(poles.imag >= 0) & (abs(poles) > 1e-4)]
    return poles[np.argsort(abs(poles))][:count]


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e9])
@pytest.mark.parametrize("near", [0, 1e-9j])
def test_the_unit_of_time_does_not_matter(unit, near):
    system, K, arm = branched_chain(100, ([0.01 / unit, 0], [0.01 / unit, 1]), unit=unit)
    found = bw.modes(system, 4, near=near * unit)
    np.testing.assert_allclose(found.poles / unit, poles_with_a_branch(K, arm, 100, 4), rtol=1e-8)


@pytest.mark.parametrize("n", [90, 150])
@pytest.mark.parametrize(
    ("kernel", "rate", "is_free"), [(([1, 0], [1, 1]), 1, True), (([1], [1, 0]), None, False)]
)
def test_the_poles_of_a_kernel_are_not_those_of_the_system(n, kernel, rate, is_free):
    system, K, arm = branched_chain(n, kernel, is_free)
    poles = bw.modes(system, 5).poles
    assert (zeros := np.sum(abs(poles) < 1e-4)) in ((1, 2) if is_free else (0,))
    exact = poles_with_a_branch(K, arm, rate, 5 - zeros)
    np.testing.assert_allclose(poles[zeros:], exact, rtol=1e-8)


@pytest.mark.parametrize("tau", [1e-13, 1e-16])
def test_a_branch_that_relaxes_at_once_leaves_the_modes_alone(tau):
    system, K, _ = branched_chain(10, ([tau, 0], [tau, 1]))
    exact = 1j * np.sqrt(10 * np.linalg.eigvalsh(K)[:2])
    np.testing.assert_allclose(bw.modes(system, 2).poles, exact, rtol=1e-8)


def test_a_mass_of_low_rank_on_a_projection():
    """A kernel on the second derivative is a mass, here the only one."""
    n, K = 70, -line(70).toarray()
    inerter = np.outer(*[np.eye(n)[1] - np.eye(n)[0]] * 2)
    system = bw.System(-K, memory=[(1e-2 * bw.fractional(2), -inerter)])
    E, A = (
        scipy.linalg.block_diag(np.eye(n), 1e-2 * inerter),
        np.block([[0 * K, np.eye(n)], [-K, -np.eye(n)]]),
    )
    exact = scipy.linalg.eigvals(A, E)
    exact = exact[np.argsort(abs(exact))][:3]
    np.testing.assert_allclose(bw.modes(system, 3).poles, exact, rtol=1e-8)


@pytest.mark.parametrize("stiffness", np.geomspace(1e-15, 1e-11, 9))
def test_a_root_at_the_edge_of_rounding_is_not_lost(stiffness):
    """Two parts drift together, and next to nothing holds them."""
    link = np.array([[1.0, -1], [-1, 1]])
    system = bw.System(-link - stiffness * np.eye(2), memory=[(bw.delay(0.1), -link / 10)])
    assert bw.modes(system, 1).poles == pytest.approx([0], abs=1e-10)
