"""Factors that are laid out anew for many solves, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from bromwich import _core
from bromwich.linalg.arnoldi import Arnoldi
from bromwich.linalg.backends import available_backends
from bromwich.linalg.pencil import Pencil
from bromwich.parallel import thread_map

BACKENDS = [name for name in available_backends() if name != "scikit-umfpack"]


def scattered(n, rng):
    """Uneven rows, and a diagonal with zeros that calls for pivoting."""
    A = sp.random(n, n, min(4 / n, 1), random_state=rng) + 3 * sp.eye(n)
    return sp.diags(10 ** rng.uniform(-3, 3, n)) @ sp.csr_array(A)[rng.permutation(n)]


def cascade(n, rng):
    """Blocks that feed each other one way, in shuffled order."""
    stages = np.sort(rng.integers(0, n // 4 + 1, n))
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < 3 / n) * (stages[:, None] < stages)
    A += rng.standard_normal((n, n)) * (stages[:, None] == stages) - 6 * np.eye(n)
    order = rng.permutation(n)
    return A[np.ix_(order, order)]


def springs(n, rng):
    """Of second order, and large enough to be condensed if n is."""
    K = sp.random(n, n, min(20 / n, 1), random_state=rng) + 30 * sp.eye(n)
    return sp.bmat([[None, sp.eye(n)], [-K, -sp.eye(n)]])


def factorized(model, n, shift, backend):
    rng = np.random.default_rng(n)
    A = sp.csc_array(model(n, rng))
    A.sort_indices()
    E = sp.csc_array(sp.diags(rng.uniform(1e-4, 2e-4, A.shape[0])))
    start = rng.standard_normal(A.shape[0]).astype(type(shift))
    return Pencil(E, A, backend).factorize(shift), E.toarray(), A.toarray(), start


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shift", [0.7, 0.4 + 2j])
@pytest.mark.parametrize("n", [1, 2, 7, 64, 301])
@pytest.mark.parametrize("model", [scattered, cascade, springs])
def test_a_repacked_solve_is_as_accurate_as_the_backends(model, n, shift, backend):
    """The noise of all solves is measured on one of the backend's."""
    lu, E, A, x = factorized(model, n, shift, backend)
    expected, plain = np.linalg.solve(shift * E - A, E @ x), lu.solve(E @ x, check=False)
    growth = _core.power_steps(_core.Operator(lu.native, None, repack_after=0), x, 1, 0, 1)
    errors = np.linalg.norm([np.exp(growth) * x - expected, plain - expected], axis=1)
    assert errors[0] <= 5 * errors[1] + 1e-14 * np.linalg.norm(expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_process_does_not_depend_on_who_repacked_the_factors(backend):
    def process(lu, repack_after):
        arnoldi = Arnoldi(_core.Operator(lu.native, None, repack_after=repack_after), start, 20)
        arnoldi.extend(20)
        return arnoldi.projection()

    fresh, _, _, start = factorized(scattered, 200, 0.7, backend)
    shared = factorized(scattered, 200, 0.7, backend)[0]
    together = thread_map(lambda after: process(shared, after), [0, 9, 0, 9], 4)
    assert np.array_equal(together[1], process(fresh, 9))
    assert np.array_equal(together[1], together[3])
