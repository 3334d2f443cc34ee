"""Cholesky factorizations in a band and with an ordering, and solves with many columns."""

import numpy as np
import pytest
import scipy.sparse as sp

from bromwich._arguments import as_sparse
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.pencil import Combination
from bromwich.parallel import allowing_threads

needs_cholesky = pytest.mark.skipif(not HAS_SUITESPARSE, reason="needs SuiteSparse")


def band(n, width, is_complex=False):
    rng = np.random.default_rng(width)
    lower = np.tril(np.triu(rng.standard_normal((n, n)), -width), -1)
    lower = lower * np.exp(1j * rng.standard_normal((n, n))) if is_complex else lower
    return lower + lower.conj().T


def laplacian(*sides):
    lines = [sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(k, k)) for k in sides]
    total = lines[0]
    for line in lines[1:]:
        total = sp.kronsum(total, line)
    return total


def with_identity(matrix):
    return Combination((as_sparse("A", matrix), as_sparse("I", sp.eye_array(matrix.shape[0]))))


@needs_cholesky
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("width", [16, 70])
def test_a_band_is_definite_just_as_its_least_eigenvalue_says(width, is_complex):
    matrix = band(200, width, is_complex)
    terms, least = with_identity(matrix), np.linalg.eigvalsh(matrix)[0]
    assert terms.is_definite((1, -1.0001 * least)) and not terms.is_definite((1, -0.9999 * least))
    assert terms.layout._ordering is None


@needs_cholesky
def test_a_band_solves():
    matrix, b = band(300, 40), np.random.default_rng(0).standard_normal(300)
    x = with_identity(matrix).cholesky((1, 30)).solve(b, check=False)
    np.testing.assert_allclose(x, np.linalg.solve(matrix + 30 * np.eye(300), b), atol=1e-14)


@needs_cholesky
@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("n", "width"), [(60_001, 17), (12_004, 90)])
def test_a_long_band_is_eliminated_from_both_ends(n, width, threads):
    rng, offsets = np.random.default_rng(0), np.arange(1, width + 1)
    lower = sp.diags_array([rng.uniform(-1, 1, n - k) for k in offsets], offsets=-offsets)
    terms, b = with_identity(lower + lower.T), rng.standard_normal((n, 11))
    with allowing_threads(threads):
        factorization = terms.cholesky((1, width))
    assert terms.layout._ordering is None
    matrix = terms.assemble((1, width))
    np.testing.assert_allclose(matrix @ factorization.solve(b, check=False), b, atol=1e-12)
    np.testing.assert_allclose(matrix @ factorization.native.solve_block(b, threads), b, atol=1e-12)


@needs_cholesky
@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_band_is_indefinite_even_if_both_its_halves_are_definite(threads):
    """The lowest mode of a grid spans its whole length."""
    terms = with_identity(sp.kron(laplacian(1000), np.ones((32, 32)) + 32 * np.eye(32)))
    least = 32 * (2.1 - 2 * np.cos(np.pi / 1001))
    with allowing_threads(threads):
        assert terms.is_definite((1, -least * (1 - 1e-6)))
        assert not terms.is_definite((1, -least * (1 + 1e-6)))
    assert terms.layout._ordering is None


@pytest.mark.parametrize("columns", [1, 5, 8, 17])
@pytest.mark.parametrize(
    "matrix",
    [laplacian(50), laplacian(31, 33), laplacian(17, 16, 18), band(90, 20) + 25 * np.eye(90)],
    ids=["chain", "plane", "supernodal", "band"],
)
def test_many_columns_at_once(matrix, columns):
    terms = with_identity(matrix)
    b = np.random.default_rng(0).standard_normal((terms.n, columns))
    factorizations = [terms.factorize_sum((1, 0)), HAS_SUITESPARSE and terms.cholesky((1, 0))]
    for factorization in filter(None, factorizations):
        np.testing.assert_allclose(matrix @ factorization.native.solve_block(b, 2), b, atol=1e-12)
