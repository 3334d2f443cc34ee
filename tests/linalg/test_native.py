"""The C++ kernels against NumPy and SciPy."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import quad

from bromwich import _core
from bromwich.linalg.arnoldi import Arnoldi, row_norms
from bromwich.linalg.backends import available_backends
from bromwich.linalg.pencil import Combination, Pencil

FIELDS = pytest.mark.parametrize("dtype", [float, complex])


def draw(rng, shape, dtype):
    values = rng.standard_normal(shape)
    return values if dtype is float else values + 1j * rng.standard_normal(shape)


def sparse(rng, n, dtype, density=0.2):
    return sp.csc_array(draw(rng, (n, n), dtype) * (rng.random((n, n)) < density))


def random_pencil(rng, n, dtype, backend="auto"):
    E, A = (sp.csc_array(sparse(rng, n, dtype) + s * sp.identity(n)) for s in (3, -4))
    return Pencil(E, A, backend)


@FIELDS
def test_assembly_on_the_union_pattern(dtype):
    rng = np.random.default_rng(0)
    terms = [sparse(rng, 30, kind) for kind in (float, dtype, float)]
    coefficients = draw(rng, 3, dtype)
    expected = sum(c * term.toarray() for c, term in zip(coefficients, terms, strict=True))
    np.testing.assert_allclose(Combination(terms).assemble(coefficients).toarray(), expected)


@pytest.mark.parametrize("backend", available_backends())
def test_sweep_solves_every_node(backend):
    rng = np.random.default_rng(2)
    pencil = random_pencil(rng, 40, float, backend)
    nodes, sources = 5 * draw(rng, 11, complex), draw(rng, (2, 40), complex)
    solutions = np.empty((11, 2, 40), complex)
    sweep = _core.Sweep(pencil.native, pencil.layout.analysis(backend), 2)
    errors = sweep.solve(nodes, sources, _core.Refinement(1e-13, False), solutions)
    for z, solution in zip(nodes, solutions, strict=True):
        expected = np.linalg.solve((z * pencil.E - pencil.A).toarray(), sources.T).T
        np.testing.assert_allclose(solution, expected, atol=1e-11)
    assert errors.max() < 1e-11


@pytest.mark.parametrize("backend", available_backends())
def test_sweep_survives_pivots_that_go_bad_and_an_eigenvalue(backend):
    """From z = 1 to 1e-16 the first pivot all but vanishes; at 0.5 the matrix is singular."""
    E, A = sp.csc_array(np.diag([1.0, 0])), sp.csc_array([[0.0, -1], [-1, -2]])
    pencil = Pencil(E, A, backend)
    solutions = np.empty((4, 1, 2), complex)
    sweep = _core.Sweep(pencil.native, pencil.layout.analysis(backend), 1)
    nodes, b = np.array([1, 1e-16, 0.5, 1]), np.array([[2, 5]])
    errors = sweep.solve(nodes, b, _core.Refinement(1e-13, False), solutions)
    np.testing.assert_allclose(solutions[:, 0], [[-1, 3], [1, 2], [0, 0], [-1, 3]])
    assert np.isinf(errors[:, 0]).tolist() == [False, False, True, False]


@FIELDS
def test_arnoldi_relation_and_shifted_solves(dtype):
    rng = np.random.default_rng(3)
    pencil = random_pencil(rng, 60, dtype)
    operator = _core.Operator(pencil.factorize(2.0).native, None)
    process = Arnoldi(operator, draw(rng, 60, dtype), 12)
    process.extend(10)
    process.reserve(25)
    process.reserve(5)
    process.extend(99, workers=2)
    K = np.linalg.solve((2 * pencil.E - pencil.A).toarray(), pencil.E.toarray())
    V, H = process.basis.T, process.projection().T
    np.testing.assert_allclose(V.conj().T @ V, np.eye(26), atol=1e-13)
    np.testing.assert_allclose(K @ V[:, :-1], V @ H, atol=1e-12)

    diagonals, scales = draw(rng, (2, 7), complex)
    solved = _core.shifted_solves(process.columns, 25, diagonals, scales)
    for a, b, y in zip(diagonals, scales, solved, strict=True):
        np.testing.assert_allclose((a * np.eye(25) + b * H[:-1]) @ y, np.eye(25)[0], atol=1e-12)

    # The growth of the polynomials is the inverse of the least residual.
    points = 0.3 * draw(rng, 13, complex)
    growth = _core.polynomial_growth(process.columns, 6, points, np.full(13, 200.0))
    for point, log_growth in zip(points, growth, strict=True):
        shifted = point * np.eye(7, 6) - H[:7, :6]
        least = np.sqrt(np.linalg.lstsq(shifted, np.eye(7)[0], rcond=None)[1][0])
        assert log_growth == pytest.approx(-np.log(least), abs=1e-6)


@FIELDS
@pytest.mark.parametrize("workers", [1, 2])
def test_chebyshev_recurrence(dtype, workers):
    rng = np.random.default_rng(4)
    n = 50_003
    M = sp.diags_array([draw(rng, n - abs(k), dtype) for k in (-7, 0, 1)], offsets=(-7, 0, 1))
    M = M + sp.coo_array((np.ones(9000), rng.integers(0, [[3000], [n]], (2, 9000))), shape=(n, n))
    vectors = draw(rng, (6, n), dtype)
    expected = list(vectors[:2].copy())
    while len(expected) < 6:
        expected.append(M @ expected[-1] - 0.7 * expected[-2])
    _core.chebyshev_steps(
        _core.Recurrence(_core.Matrix(sp.csc_array(M.T.conj())), 0.7), vectors, workers
    )
    np.testing.assert_allclose(vectors, expected, atol=1e-11)


@FIELDS
def test_gershgorin_bounds(dtype):
    rng = np.random.default_rng(5)
    M, masses = sparse(rng, 25, dtype), rng.uniform(1, 3, 25)
    M = sp.csc_array(M + sp.triu(M).T.conj())
    turns = np.array([1, 1 - 0.5j, -1j, -1])
    adjoint = sp.csc_array(M.T.conj())
    bounds = _core.range_bounds(_core.Matrix(M), _core.Matrix(adjoint), masses, turns)
    for turn, bound in zip(turns, bounds, strict=True):
        H = (turn * M + np.conj(turn) * adjoint).toarray() / 2
        discs = np.abs(H).sum(axis=0) - np.abs(H.diagonal()) + H.diagonal().real
        assert bound == pytest.approx((discs / masses).max())
        assert bound >= scipy.linalg.eigvalsh(H, np.diag(masses))[-1]
    assert _core.Matrix(sp.csc_array(M + adjoint)).asymmetry(0) == 0
    assert _core.Matrix(M).asymmetry(0) > 0


@pytest.mark.parametrize("order", [0, 1, 2, 5, 12])
def test_phi_functions(order):
    w = np.array([0, 1e-9, -0.7, 0.99j, 3 - 2j, -11.5, 12.5j, -40 + 9j, 20])
    for value, argument in zip(_core.phi(w, order + 3)[order], w, strict=True):
        block = np.eye(order + 1, k=1, dtype=complex) * np.arange(order + 1)
        block[0, 0] = argument
        expected = scipy.linalg.expm(block)[0, -1] / math.factorial(order)
        assert value == pytest.approx(expected, rel=1e-12, abs=0)


def test_sliding_convolution():
    rng = np.random.default_rng(6)
    breaks, derivatives = np.sort(rng.uniform(0, 5, 9)), draw(rng, (9, 3), float)
    starts = breaks[0] + np.array([0, 0, 0.3, 0.31, 1, 1.5, 4, 4, 6])
    ends = breaks[0] + np.array([0, 0.7, 0.7, 1.2, 1.4, 1.5, 4.2, 5.5, 6.5])
    rates = np.array([0, -30, 2 + 5j])

    def integrand(s, rate, end):
        piece = np.searchsorted(breaks, s, "right") - 1
        return np.exp(rate * (end - s)) * np.polyval(
            (derivatives[piece] / [1, 1, 2])[::-1], s - breaks[piece]
        )

    def integral(rate, start, end):
        cuts = np.unique(np.clip(np.r_[start, breaks, end], start, end))
        pieces = zip(cuts[:-1], cuts[1:], strict=True)
        return sum(quad(integrand, a, b, (rate, end), complex_func=True)[0] for a, b in pieces)

    expected = [[integral(r, *span) for span in zip(starts, ends, strict=True)] for r in rates]
    found = _core.convolve(breaks, derivatives, starts, ends, rates, 2, False)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@FIELDS
def test_sketch_keeps_norms(dtype):
    rng = np.random.default_rng(7)
    n = 5000
    vectors = np.array([np.ones(n), draw(rng, n, dtype), np.eye(1, n, 77)[0], np.arange(n) % 128])
    signs = rng.choice([-1, 1], 2 * n) / np.sqrt(2)
    ratios = row_norms(_core.sketch(vectors, signs)) / np.linalg.norm(vectors, axis=1)
    np.testing.assert_allclose(ratios, 1, rtol=0.2)


def test_norms_neither_overflow_nor_pass_nan_on():
    rows = np.array([[3e200, 4e200], [3e-200, 4e-200], [0, 0], [np.nan, 1]])
    np.testing.assert_allclose(row_norms(rows), [5e200, 5e-200, 0, np.inf])


def test_phi_of_nan_is_nan():
    assert np.isnan(_core.phi(np.array([np.nan + 0j]), 3)).all()


@pytest.mark.parametrize("unit", [1, 1j])
def test_sinkhorn_brings_all_sums_to_one(unit):
    rng = np.random.default_rng(0)
    A = (rng.random((40, 40)) < 0.3) * 10 ** rng.uniform(-3, 3, 40) * rng.uniform(-1, 1, (40, 1))
    pencil = Pencil(sp.csc_array(np.eye(40)), sp.csc_array(unit * A))
    rows, columns = _core.sinkhorn(pencil.native, [5, 1], np.ones(40), 5000, 1 + 1e-12)
    sizes = rows[:, None] * (5 * np.eye(40) + np.abs(A)) * columns
    np.testing.assert_allclose([sizes.sum(axis=0), sizes.sum(axis=1)], 1, rtol=1e-9)
