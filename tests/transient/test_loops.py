"""Loops, modal damping, accelerations and fields on large models, against dense solutions."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from loop_cases import draw, judge

import bromwich as bw
from bromwich.linalg.backends import HAS_SUITESPARSE

pytestmark = pytest.mark.skipif(not HAS_SUITESPARSE, reason="the proof needs Cholesky")

OUTPUTS = {"error_on": "outputs", "states": False}


@pytest.mark.parametrize("seed", range(24))
def test_a_seeded_loop(seed):
    verdict, detail = judge(draw(seed), "projection")
    assert verdict == "right", detail


@pytest.mark.parametrize("seed", range(24, 36))
def test_a_seeded_loop_whose_span_leaves_forces_out_as_a_large_one_does(seed, monkeypatch):
    monkeypatch.setattr("bromwich.reduction.structures.space._COMPLETABLE", 0)
    verdict, detail = judge(draw(seed), "projection")
    assert verdict == "right", detail


def test_a_small_basis_is_completed_by_a_mode_that_no_load_reaches():
    verdict, detail = judge(draw(172), "projection")
    assert verdict == "right", detail


def string(n):
    """K of unit masses between two walls, its angular frequencies, and its modes as columns."""
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csc") * n * n
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    shapes = np.sqrt(2 / (n + 1)) * np.sin(np.outer(np.arange(1, n + 1), angles))
    return K, 2 * n * np.sin(angles / 2), shapes


def by_modes(omega, ratios, forces, t, power=0):
    """The modal coordinates, or their derivatives, under forces that are joined by lines."""
    root = np.sqrt(ratios**2 - 1 + 0j)
    poles, h = omega * np.array([-ratios - root, -1 / (ratios + root)]), t[1]
    growth, z, q = np.expm1(poles * h), np.zeros_like(poles), [0 * omega]
    for before, after in zip(forces.T, forces.T[1:], strict=False):
        z = (1 + growth) * z + (
            growth * before + (growth / (poles * h) - 1) * (after - before)
        ) / poles
        q.append((np.subtract(*(poles**power * z)) / np.subtract(*poles)).real)
    return np.array(q).T + (power == 2) * forces


def assert_close(y, exact, rtol, axis=1):
    assert (abs(y - exact) <= rtol * (abs(exact) + abs(exact).max(axis, keepdims=True))).all()


def test_a_mode_outside_the_basis_that_the_loop_drives_unstable():
    """The load barely stirs a light resonator, whose velocity is fed back with the wrong sign."""
    n, t = 300, np.linspace(0, 2, 41)
    K, M = la.block_diag(string(n)[0].toarray(), 1e-6 * 400**2), np.diag(np.r_[np.ones(n), 1e-6])
    B = np.c_[np.r_[np.ones(n), 1e-9], np.eye(n + 1)[n]]
    rows = np.array([np.eye(n + 1)[100], np.eye(n + 1)[100] + np.eye(n + 1)[n]])
    B[100, 1] = 1
    plant = bw.System.second_order(M, 1e-5 * K, K, B, rows * [[1], [0]], rows * [[0], [1]])
    loop = bw.feedback(plant, 2.4e-5, sign=1, inputs=1, outputs=1)[0, 0]
    A, b = (la.solve(loop.E.toarray(), sp.csc_array(X).toarray()) for X in (loop.A, loop.B))
    exact = scipy.signal.step((A, b, sp.csc_array(loop.C).toarray(), 0), T=t)[1]
    assert la.eigvals(A).real.max() > 10
    assert_close(bw.solve(loop, t, u=1, rtol=1e-3, **OUTPUTS).y, exact[None], 1e-3)


@pytest.mark.parametrize(("power", "rtol"), [(0, 1e-6), (1, 1e-4), (2, 1e-2)])
def test_modal_damping_that_has_no_matrix(power, rtol):
    n, t = 2500, np.linspace(0, 4, 81)
    (K, omega, shapes), b = string(n), np.sin(np.pi * np.linspace(0, 1, n)) ** 2
    rows, u = np.eye(n)[[700, 1300]], np.sin(5 * t) ** 2
    readings = {("Cp", "Cv", "Ca")[power]: rows}
    system = bw.System.second_order(sp.eye_array(n), None, K, b, **readings, damping_ratio=0.03)
    exact = rows @ shapes @ by_modes(omega, np.full(n, 0.03), np.outer(b @ shapes, u), t, power)
    assert_close(bw.solve(system, t, u=u, rtol=rtol, **OUTPUTS).y, exact, rtol)
    with pytest.raises(bw.InputError, match="damping_ratio, which is full"):
        _ = system.A


def test_a_field_of_strains_under_a_hundred_loads():
    n, t = 2500, np.linspace(0, 6, 61)
    (K, omega, shapes), random = string(n), np.random.default_rng(0)
    B = np.exp(-(((np.linspace(0, 1, n)[:, None] - np.linspace(0.1, 0.9, 100)) / 0.1) ** 2))
    U, strain = random.standard_normal((100, 61)) * np.sin(t), np.diff(np.eye(n), axis=0)
    system = bw.System.second_order(sp.eye_array(n), 4e-3 * K, K, B, sp.csr_array(strain))
    solution = bw.solve(system, t, u=U, rtol=1e-4, error_on="field", states=False)
    exact = strain @ shapes @ by_modes(omega, 2e-3 * omega, shapes.T @ B @ U, t)
    assert_close(solution.y, exact, 1e-4, axis=None)
    assert solution.stats.methods == ("projection",)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"damping_ratio": -0.02}, "damping_ratio"),
        ({"damping_ratio": 0.02, "K": [[1, 1], [0, 1]]}, "symmetric"),
        ({"Ca": np.ones((2, 3))}, "Ca must have 2 columns"),
    ],
)
def test_what_a_structure_cannot_have(changes, words):
    with pytest.raises(bw.InputError, match=words):
        bw.System.second_order(**{"M": np.eye(2), "D": None, "K": np.eye(2)} | changes)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_lumped_masses_that_all_ring_go_to_the_exponential(loss):
    n, t = 2600, np.linspace(0, 0.7, 36)
    (K, omega, shapes), M = string(n), sp.eye_array(n)
    b, c = np.eye(n)[900], np.eye(n)[[1400, 2000]]
    system = bw.System.second_order(3e-4 * M, 3e-4 * loss * M, 3e-4 * K, 3e-4 * b, Cv=c)
    solution = bw.solve(system, t, u=1, rtol=1e-7, **OUTPUTS)
    rings = np.sqrt(omega**2 - loss**2 / 4)[:, None]
    exact = c @ shapes * (b @ shapes) @ (np.sin(rings * t) / rings) * np.exp(-loss * t / 2)
    assert_close(solution.y, exact, 1e-7)
    assert solution.stats.methods[-1] == "exponential"


def test_modal_damping_is_not_written_out_for_a_race_with_contours(monkeypatch):
    omega, t = 20 * np.arange(1.0, 1501) ** 0.7, np.linspace(0, 20, 41)
    monkeypatch.setattr("bromwich.models.structure.geometric_mean", None)
    ones = np.ones(len(omega))
    M, K = sp.diags_array(ones), sp.diags_array(omega**2)
    model = bw.System.second_order(M, None, K, ones, ones, damping_ratio=0.002)
    y = bw.solve(model, t, u=1, rtol=1e-3, error_on="outputs").y[0]
    poles = omega * (-0.002 + 1j * np.sqrt(1 - 0.002**2))
    exact = (np.expm1(np.outer(t, poles)) / poles).imag @ (1 / poles.imag)
    assert abs(y - exact).max() <= 2e-3 * abs(exact).max()
