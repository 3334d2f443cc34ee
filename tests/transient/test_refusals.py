"""Bad input, and work that cannot be done: a clear error, with the arguments left alone."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from exact import heat, relative_error, spin

import bromwich as bw

SYSTEM = bw.System([[-1, 1], [1, -2]], B=[1, 0], E=[[1, 0], [0, 0]])
METHODS = pytest.mark.parametrize("method", ["auto", "shared", "direct"])


@pytest.mark.parametrize(
    ("word", "matrices"),
    [
        ("A", {"A": np.ones((2, 3))}),
        ("A", {"A": np.ones((0, 0))}),
        ("A", {"A": [[1, 2], [3]]}),
        ("A", {"A": "matrix"}),
        ("A", {"A": sp.csr_array([[np.inf]])}),
        ("E", {"A": np.eye(2), "E": np.eye(3)}),
        ("B", {"A": np.eye(2), "B": [1, 2, 3]}),
        ("B", {"A": np.eye(2), "B": [1, np.nan]}),
        ("C", {"A": np.eye(2), "C": np.ones((2, 3))}),
        ("D", {"A": np.eye(2), "B": [1, 1], "C": [1, 1], "D": np.eye(2)}),
    ],
)
def test_bad_matrices_are_named(word, matrices):
    with pytest.raises(bw.InputError, match=rf"\b{word}\b"):
        bw.System(**matrices)


@pytest.mark.parametrize(
    "argument",
    [
        {"t": -1},
        {"t": []},
        {"t": np.nan},
        {"t": 1j},
        {"t": [[1, 2], [3, 4]]},
        {"x0": [1, 2, 3]},
        {"x0": [1, np.inf]},
        {"u": [1, 2]},
        {"rtol": -1},
        {"atol": [1, 1]},
        {"states": "no"},
        {"contour": [1j]},
        {"method": "fast"},
        {"backend": "mumps"},
        {"workers": 0},
        {"executor": 4},
        {"progress": 2},
        {"max_nodes": 0.5},
        {"system": np.eye(2)},
    ],
    ids=str,
)
def test_bad_arguments_are_named(argument):
    (word,) = argument
    with pytest.raises(bw.InputError, match=rf"\b{word}\b"):
        bw.solve(**{"system": SYSTEM, "t": 1} | argument)


def test_a_system_neither_changes_nor_follows_its_arguments():
    A = sp.coo_array((np.array([100, 100, -1], np.int8), ([0, 0, 1], [1, 1, 1])), shape=(2, 2))
    E, x0 = sp.csc_array(np.eye(2)), np.ones(2)
    system = bw.System(A, E=E)
    bw.solve(system, 1, x0=x0)
    assert A.data.tolist() == [100, 100, -1] and x0.tolist() == [1, 1]
    E.data[:] = 5
    for copy in (system, pickle.loads(pickle.dumps(system))):
        assert copy.A.toarray().tolist() == [[0, 200], [0, -1]] and copy.E.sum() == 2
    with pytest.raises(ValueError, match="read-only"):
        system.A.data[0] = 1
    with pytest.raises(AttributeError):
        system.A = A


def unpinned_stokes(cells):
    """With the pressure of every cell as an unknown, and weights that hide the null vector."""
    system = bw.gallery.stokes(cells)
    m = int(system.E.diagonal().sum())
    G = system.A[:m, m:]
    G = sp.hstack([G, -G.sum(axis=1)[:, None]]) @ sp.diags_array(np.linspace(0.7, 1.3, cells**2))
    A = sp.bmat([[system.A[:m, :m], G], [G.T, None]])
    return bw.System(A, np.eye(A.shape[0])[0], E=sp.diags_array(1.0 * (np.arange(A.shape[0]) < m)))


@METHODS
@pytest.mark.parametrize(("t", "u"), [(1, 1), (0, 1), (1, 0)])
@pytest.mark.parametrize(
    "build",
    [
        lambda: bw.System(np.ones((2, 2)), [1, 1], E=np.ones((2, 2))),
        lambda: bw.System(np.zeros((2, 2)), [1, 1], E=np.zeros((2, 2))),
        lambda: bw.System(np.diag([-1, 0]), [1, 0], E=np.diag([1, 0])),
        lambda: unpinned_stokes(5),
        lambda: unpinned_stokes(30),
    ],
)
def test_singular_pencils(build, t, u, method):
    with pytest.raises(bw.SingularPencilError, match="singular for every z"):
        bw.solve(build(), t, u=u, method=method)


@METHODS
@pytest.mark.parametrize("rtol", [1e-19, 0])
def test_unreachable_tolerance_keeps_the_best_result(method, rtol):
    system = bw.gallery.chain(100)
    with pytest.raises(bw.AccuracyError, match="raise rtol") as caught:
        bw.solve(system, 10, u=1, rtol=rtol, atol=0, method=method)
    best = pickle.loads(pickle.dumps(caught.value)).solution
    assert relative_error(best.x, bw.solve(system, 10, u=1).x) < 1e-7


@METHODS
def test_overflow(method):
    with pytest.raises(bw.AccuracyError, match="overflows"):
        bw.solve(bw.System([[1]]), 1000, x0=[1], method=method)


@pytest.mark.parametrize("proved", [True, False])
@pytest.mark.long
def test_work_beyond_max_nodes(proved):
    n = 1500
    if proved:
        A = sp.bmat([[None, sp.identity(n)], [heat(n), None]])
    else:
        A = sp.block_diag([spin(0, w) * [[1, 2], [0.5, 1]] for w in range(1, n + 1)])
    with pytest.raises(bw.AccuracyError, match="max_nodes.*rad per unit time"):
        bw.solve(bw.System(A), 1e6, x0=np.ones(2 * n), method="shared")
