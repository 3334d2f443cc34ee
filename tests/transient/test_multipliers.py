"""Structures with Lagrange multipliers, against dense solutions on the constraints' null space."""

import constraint_cases as cases
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import bromwich as bw
from bromwich.linalg.backends import HAS_SUITESPARSE

pytestmark = pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proof needs Cholesky")

N = 400
T = np.linspace(0, 3, 61)
U = np.sin(4 * T) ** 2
OPTIONS = {"rtol": 1e-5, "error_on": "outputs", "states": False}


def rod():
    """Free, but for a support, a lever, and two ties that share an unknown."""
    K = (
        N
        * N
        * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1) - np.diag(np.arange(N) % 399 == 0))
    )
    M = np.diag(np.random.default_rng(0).uniform(1, 2, N)) + 0.1 * (
        np.eye(N, k=1) + np.eye(N, k=-1)
    )
    G = np.zeros((4, N))
    G[0, 0], G[1, [90, 200]], G[2, [250, 300]], G[3, [300, 350, 351]] = 7, (1, -0.3), (1, -1), 1
    return M, 0.1 * M + 2e-3 * K, K, G, M @ np.cos(np.arange(N) / 100), np.eye(N)[330]


def exact(x0=None, gain=0.0):
    """The displacement of one mass, and the first two multipliers."""
    M, D, K, G, b, c = rod()
    Z = la.null_space(G)
    flexibility = Z @ la.solve(Z.T @ M @ Z, Z.T)
    forces = -np.c_[(K + gain * np.outer(b, c)) @ Z, D @ Z]
    A = np.r_[np.eye(N - 4, 2 * N - 8, N - 4), Z.T @ flexibility @ forces]
    B = np.r_[np.zeros(N - 4), Z.T @ flexibility @ b]
    held = la.pinv(G.T)[:2] @ (np.eye(N) - M @ flexibility)
    C, fed = np.vstack([np.r_[c @ Z, 0 * c @ Z], held @ forces]), np.r_[0, held @ b]
    start = None if x0 is None else np.r_[Z.T @ x0, 0 * Z.T @ x0]
    return scipy.signal.lsim((A, B[:, None], C, fed[:, None]), U, T, start)[1].T


def written(form, outputs=3):
    M, D, K, G, b, c = rod()
    rows, none = la.block_diag(c, np.eye(2, 4))[:outputs], np.zeros((4, 4))
    if form == "bordered":
        M, D, K = la.block_diag(M, none), la.block_diag(D, none), np.block([[K, G.T], [G, none]])
        return bw.System.second_order(M, D, K, np.r_[b, none[0]], rows)
    held = (G, None) if form == "positions" else (None, G)
    A = sp.block_array([[None, sp.eye_array(N), None], [-K, -D, -G.T], [*held, None]])
    C = np.insert(rows, [N] * N, 0, axis=1)
    return bw.System(A, np.r_[0 * b, b, none[0]], C, E=la.block_diag(np.eye(N), M, none))


def check(solution, y):
    assert (abs(solution.y - y) <= 2e-5 * abs(y).max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("form", ["bordered", "positions", "velocities"])
def test_displacements_and_reactions_come_from_a_projection(form):
    solution = bw.solve(written(form), T, u=U, **OPTIONS)
    check(solution, exact())
    assert solution.stats.methods == ("projection",)


def test_a_start_that_meets_the_constraints():
    G, q = rod()[3], np.sin(np.arange(N) / 100)
    q[[0, 90, 250, 351]] = 0, 0.3 * q[200], q[300], -q[300] - q[350]
    assert abs(G @ q).max() < 1e-15
    solution = bw.solve(written("positions", 1), T, x0=np.r_[q, np.zeros(N + 4)], u=U, **OPTIONS)
    check(solution, exact(q)[:1])
    assert solution.stats.methods == ("projection",)
    assert solution(1.0).shape[0] == 2 * N + 4


@pytest.mark.parametrize("lag", [0, 2e-3])
def test_a_static_deflection_stays_where_it_is(lag):
    M, D, K, G, b, c = rod()
    none, f = np.zeros((4, 4)), np.r_[b, np.zeros(4)]
    D, K = np.block([[D, lag * G.T], [lag * G, none]]), np.block([[K, G.T], [G, none]])
    system = bw.System.second_order(la.block_diag(M, none), D, K, f, la.block_diag(c, np.eye(2, 4)))
    deflection = la.lu_solve(lu := la.lu_factor(K), f)
    # Refined, it meets the constraints to rounding whatever the pivots were.
    x0 = np.r_[deflection + la.lu_solve(lu, f - K @ deflection), 0 * f]
    solution = bw.solve(system, T, x0=x0, u=1, rtol=1e-5, error_on="outputs")
    check(solution, (system.C @ x0)[:, None])
    assert solution.stats.methods == ("projection",)


def test_a_start_that_breaks_them_jumps():
    M, _, _, G, _, _ = rod()
    q, Z = np.sin(np.arange(N) / 100), la.null_space(G)
    solution = bw.solve(written("positions", 1), T, x0=np.r_[q, np.zeros(N + 4)], u=U, **OPTIONS)
    assert solution.y[0, 0] == pytest.approx(Z[330] @ la.solve(Z.T @ M @ Z, Z.T @ M @ q), rel=1e-4)


def test_a_loop_round_a_constrained_plant():
    solution = bw.solve(bw.feedback(written("bordered", 1), 3.0), T, u=U, **OPTIONS)
    check(solution, exact(gain=3.0)[:1])
    assert solution.stats.methods == ("projection",)


@pytest.mark.parametrize("n", [12, 150, 2100])
def test_a_held_rod_with_modal_damping_by_its_modes(n):
    """A displacement, the reaction and an acceleration. A multiplier holds the first mass."""
    links, held = sp.eye_array(n, n + 1, k=1) - sp.eye_array(n, n + 1), sp.eye_array(n + 1, 1)
    K = sp.block_array([[n * links.T @ links, held], [held.T, None]])
    M, rows = sp.diags_array(np.r_[np.full(n + 1, 1 / n), 0]), np.zeros((3, n + 2))
    Cp, Ca, tip = rows.copy(), rows.copy(), np.eye(1, n + 2, n)[0]
    Cp[0, n] = Cp[1, n + 1] = Ca[2, n // 2] = 1
    system = bw.System.second_order(M, None, K, tip, Cp, Ca=Ca, damping_ratio=0.02)
    angles, z = (2 * np.arange(n) + 1) * np.pi / (2 * n + 1), 1j * np.geomspace(0.3, 30, 20)
    omega, X = 2 * n * np.sin(angles[:, None] / 2), np.sin(np.outer([n, 1, n // 2], angles))
    modal = 4 * n / (2 * n + 1) * X * X[0] * [[1], [n], [1]]
    H = modal @ (1 / (z**2 + 0.04 * omega * z + omega**2)) * z ** np.array([[0], [0], [2]])
    np.testing.assert_allclose(bw.transfer_function(system, z, rtol=1e-6)[:, 0], H, 1e-6)
    np.testing.assert_allclose(bw.steady_state(system, 1)[n : n + 2], 1, 1e-8)
    t, poles = np.linspace(0, 5, 11), omega * (-0.02 + 1j * np.sqrt(1 - 0.02**2))
    y = modal[0] @ ((np.exp(poles * t) / poles).imag / poles.imag + omega**-2)
    if n > 2000:
        solution = bw.solve(system[0, 0], t, u=1, rtol=1e-4, error_on="outputs")
        np.testing.assert_allclose(solution.x[n], y, atol=2e-4)
        with pytest.raises(bw.InputError, match="x0 break"):
            bw.solve(system[0, 0], t, x0=np.ones(2 * n + 4))
    else:
        np.testing.assert_allclose(bw.solve(system[0, 0], t, u=1).y[0], y, atol=1e-6)


@pytest.mark.parametrize(
    "seed", [0, 2, 7, 8, 11, 14, 15, 16, 18, 21, 22, 23, 24, 25, 29, 32, 39, 42]
)
def test_seeded_structures_keep_their_whole_state_on_the_projection(seed):
    drawn = cases.case(seed)
    solution = bw.solve(drawn.system, drawn.times, method="projection", **drawn.options)
    assert max(cases.excess(drawn, solution)) <= 1


@pytest.mark.parametrize("form", ["bordered", "positions", "velocities"])
@pytest.mark.parametrize("error_on", ["outputs", "states"])
def test_the_state_holds_the_reactions(form, error_on):
    solution = bw.solve(written(form), T, u=U, rtol=1e-6, error_on=error_on)
    rows, y = [330, N, N + 1] if form == "bordered" else [330, 2 * N, 2 * N + 1], exact()
    assert (la.norm(solution.x[rows] - y, axis=0) <= solution.error + 1e-9).all()
    # Contours are short here, and serve a state that has no rates of reactions.
    assert "projection" in solution.stats.methods or (error_on == "states" and form != "bordered")
    check(solution, y)


def many_supports(is_eliminated=False):
    """A rod on 20 of them, with a damper and its sensor far from all."""
    M, D, K, _, b, c = rod()
    held, none = np.arange(0, 100, 5), np.zeros((20, 20))
    B, C, G = np.c_[b, np.eye(N)[350]], np.r_[[c], [np.eye(N)[350]]], np.eye(N)[held]
    if is_eliminated:
        Z = np.delete(np.eye(N), held, axis=1)
        return bw.System.second_order(*(Z.T @ X @ Z for X in (M, D, K)), Z.T @ B, Cv=C @ Z), Z
    M, D, K = la.block_diag(M, none), la.block_diag(D, none), np.block([[K, G.T], [G, none]])
    return bw.System.second_order(M, D, K, np.r_[B, none[:, :2]], Cv=np.c_[C, none[:2]]), G


@pytest.mark.parametrize("error_on", ["outputs", "states"])
def test_the_reactions_of_many_supports_in_a_loop(error_on):
    (M, D, K, _, b, _), t, law = rod(), T[1:], ([30], [0.1, 1])
    (plant, G), (free, Z) = many_supports(), many_supports(True)
    system, small = (bw.feedback(each, law, inputs=1, outputs=1) for each in (plant, free))
    A, B = (la.solve(small.E.toarray(), sp.csc_array(X).toarray()) for X in (small.A, small.B))
    s = cases.march(A, B[:, 0], 0 * B[:, 0], T[1], np.zeros((1, 1)), np.ones((len(t), 1)))[:, 1:]
    n, rates = N - 20, A @ s + B[:, :1]
    q, v, a, jerk = (Z @ X for X in (s[:n], s[n : 2 * n], rates[n : 2 * n], (A @ rates)[n : 2 * n]))
    held = G @ (b[:, None] - M @ a - D @ v - K @ q), -G @ (M @ jerk + D @ a + K @ v)
    solution = bw.solve(system, t, u=[1, 0], rtol=1e-5, error_on=error_on)
    errors = la.norm(solution.x - np.r_[q, held[0], v, held[1], s[2 * n :]], axis=0)
    assert (errors <= solution.error + 1e-7).all()
    assert solution.stats.methods == ("projection",)


def test_a_loop_that_pushes_on_a_constraint_has_its_state_from_another_method():
    solution = bw.solve(
        bw.feedback(written("bordered", 1), 3.0), T, u=U, rtol=1e-5, error_on="outputs"
    )
    y = exact(gain=3.0)
    check(solution, y[:1])
    assert (la.norm(solution.x[[N, N + 1]] - y[1:], axis=0) <= solution.error + 1e-8).all()


@pytest.mark.parametrize("seed", [2, 4, 7, 9, 14, 21])
def test_sweeps_and_modes_of_seeded_structures(seed):
    """With damping that borders D too, and with reactions beside a ratio."""
    system, z = cases.case(seed).system, 1j * np.geomspace(0.5, 10, 12)
    E, A, C = system.E.toarray(), system.A.toarray(), system.C
    H = np.array([C @ la.solve(point * E - A, system.B) for point in z]).transpose(1, 2, 0)
    assert (abs(bw.transfer_function(system, z, rtol=1e-6) - H) <= 2e-6 * abs(H) + 1e-12).all()
    inverses = la.eigvals(la.solve(A, E))[:, None]
    assert (abs(inverses * bw.modes(system, 3).poles - 1).min(axis=0) < 1e-6).all()
