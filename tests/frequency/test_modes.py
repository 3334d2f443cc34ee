"""`modes`, against closed forms and LAPACK's dense eigenvalues."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import bromwich as bw
from bromwich import _core
from bromwich.linalg.backends import HAS_SUITESPARSE
from bromwich.linalg.krylov_schur import KrylovSchur
from bromwich.linalg.pencil import Combination
from bromwich.spectrum import nearest, normal

COUNTED = "proved" if HAS_SUITESPARSE else "searched"
structure = bw.System.second_order


@pytest.fixture(params=["dense", "sparse"])
def route(request, monkeypatch):
    """Makes a small model go one way, with no other to fall back on."""
    if request.param == "sparse":
        monkeypatch.setattr(nearest, "MAX_DENSE_STATES", 0)
    return request.param


def line(n, free=False):
    matrix = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="lil")
    matrix[0, 0] = matrix[-1, -1] = 2 - free
    return sp.csc_array(matrix)


def chain(n=60, free=False, seed=0):
    return sp.diags_array(np.random.default_rng(seed).uniform(1, 2, n)), 1e4 * line(n, free)


def dashpot(n, place, size):
    return sp.csc_array(([size], ([place], [place])), (n, n))


def dense_poles(system, count, near=0, upper=True):
    poles = la.eigvals(system.A.toarray(), system.E.toarray())
    poles = poles[(abs(poles) < 1e7) & ((poles.imag >= 0) | (not upper))]
    return poles[np.argsort(abs(poles - near))[:count]]


def assert_poles(found, exact, rtol=1e-8, atol=0.0):
    assert (np.diff(found.hertz) >= 0).all()
    left = list(exact)
    for pole in found.poles:
        mate = left.pop(np.argmin(abs(np.array(left) - pole)))
        assert abs(mate - pole) <= rtol * abs(mate) + atol
    assert not left


def assert_shapes(found, *terms):
    """Of the polynomial with these coefficients, the constant first."""
    for pole, shape in zip(found.poles, found.shapes.T, strict=True):
        residual = sum(pole**k * (X @ shape) for k, X in enumerate(terms))
        size = sum(abs(pole) ** k * abs(sp.csc_array(X)).max() for k, X in enumerate(terms))
        assert la.norm(residual) <= 1e-7 * size * la.norm(shape)


@pytest.mark.parametrize("near", [0, 70j, -70j, 30, 1e4j])
@pytest.mark.parametrize(("alpha", "beta", "ratio"), [(0, 0, 0), (0.3, 1e-4, 0), (0.1, 0, 0.03)])
def test_proportional_damping(route, near, alpha, beta, ratio):
    M, K = chain()
    system = structure(M, alpha * M + beta * K, K, damping_ratio=ratio)
    found = bw.modes(system, 5, near=near)
    assert_poles(found, dense_poles(system, 5, near.real + 1j * abs(near.imag)))
    assert found.shapes.dtype == float
    assert found.enclosure == ("proved" if route == "dense" else COUNTED)
    np.testing.assert_allclose(found.shapes.T @ M @ found.shapes, np.eye(5), atol=1e-9)
    np.testing.assert_allclose(
        K @ found.shapes, M @ found.shapes * abs(found.poles) ** 2, atol=1e-4
    )


@pytest.mark.parametrize("has_count", [True, False])
@pytest.mark.parametrize("count", [1, 3, 8, 13])
def test_a_free_cube_has_modes_up_to_six_times(monkeypatch, count, has_count):
    monkeypatch.setattr(normal, "HAS_SUITESPARSE", has_count and HAS_SUITESPARSE)
    edge, squares = line(13, free=True), (2 * np.sin(np.pi * np.arange(13) / 26)) ** 2
    omega = np.sort(np.sqrt(sum(np.ix_(squares, squares, squares))), axis=None)[:count]
    K = sp.kronsum(sp.kronsum(edge, edge), edge)
    found = bw.modes(structure(sp.eye_array(13**3), None, K, damping_ratio=0.02), count)
    assert found.enclosure == (COUNTED if has_count else "searched") or count == 1
    assert (abs(abs(found.poles) - omega) <= np.minimum(found.error + 1e-15, 1e-8 * omega)).all()
    np.testing.assert_allclose(found.damping, 0.02 * (omega > 0))
    np.testing.assert_allclose(found.shapes.T @ found.shapes, np.eye(count), atol=1e-9)


@pytest.mark.parametrize("block", [[[-1.0, 0.5], [0.5, -3]], [[-1.0, 5], [-5, -1]]])
def test_thousands_of_equal_parts(block):
    found = bw.modes(bw.System(sp.kron(sp.eye_array(1500), block)), 4)
    poles = la.eigvals(block)
    assert_poles(found, [poles[np.argmax(poles.real + poles.imag)]] * 4)
    assert la.svdvals(found.shapes).min() > 0.05


@pytest.mark.parametrize("damper", [0, 5])
@pytest.mark.parametrize("count", [1, 4])
def test_near_on_a_pole(route, damper, count):
    M, K = chain()
    system = structure(M, dashpot(60, 7, damper), K)
    near = dense_poles(system, 9)[-1]
    assert_poles(bw.modes(system, count, near=near), dense_poles(system, count, near))


def test_overdamped_modes_count_once(route):
    M, K = chain()
    squares = la.eigvalsh(K.toarray(), M.toarray())[:5]
    found = bw.modes(structure(M, 25 * M, K), 5)
    assert_poles(found, -12.5 + np.sqrt(12.5**2 - squares + 0j))
    assert list(found.damping == 1) == list(squares < 12.5**2)


def test_overdamped_high_modes_are_not_passed_over(route):
    M, K = chain()
    system = structure(M, 0.1 * K, K)
    assert_poles(bw.modes(system, 2), dense_poles(system, 2))
    if route == "dense":
        assert_poles(bw.modes(system, 6), dense_poles(system, 6))
    else:
        with pytest.raises(bw.AccuracyError, match="crowd at -10"):
            bw.modes(system, 6)


@pytest.mark.parametrize("options", [{"D": [[4]]}, {"D": None, "damping_ratio": 1 - 1e-16}])
def test_critical_damping(options):
    found = bw.modes(structure(M=[[1]], K=[[4]], **options), 1)
    assert abs(found.poles[0] + 2) <= found.error[0] < 1e-6


def test_a_buckled_mode_is_unstable(route):
    M, K = chain()
    squares = la.eigvalsh((K - 40 * M).toarray(), M.toarray())[:4]
    found = bw.modes(structure(M, None, K - 40 * M), 4)
    assert_poles(found, np.sqrt(-squares + 0j))
    assert found.damping.min() == -1


@pytest.mark.parametrize("count", [3, 10])
def test_unknowns_without_mass(route, count):
    M, K = sp.diags_array(1.0 * (np.arange(100) % 10 == 3)), 1e4 * line(100)
    system = structure(M, 1e-4 * K, K)
    found = bw.modes(system, count)
    assert_poles(found, dense_poles(system, count))
    assert_shapes(found, K, 1e-4 * K, M)
    with pytest.raises(bw.InputError, match=r"count = 11 is beyond the finite poles.* 10,"):
        bw.modes(system, 11)


@pytest.mark.parametrize("near", [0, 60j])
@pytest.mark.parametrize("damper", [0, 3])
def test_lagrange_multipliers(route, near, damper):
    M, K = chain(free=True)
    G = np.zeros((60, 3))
    G[0, 0], G[[20, 40], 1], G[[20, 30, 59], 2] = 1, [1, -1], [1, 2, -3]
    D, Z, none = 1e-4 * K + dashpot(60, 9, damper), la.null_space(G.T), np.zeros((3, 3))
    exact = dense_poles(structure(*(Z.T @ X @ Z for X in (M, D, K))), 5, near)
    M, D, K = sp.block_diag([M, none]), sp.block_diag([D, none]), sp.bmat([[K, G], [G.T, None]])
    found = bw.modes(structure(M, D, K), 5, near=near)
    assert_poles(found, exact)
    assert_shapes(found, K, D, M) if damper else assert_shapes(found, K, 1e-4 * K, M)
    assert route == "dense" or found.enclosure == ("searched" if damper else COUNTED)


@pytest.mark.parametrize("near", [0, 50j])
@pytest.mark.parametrize("kind", ["dashpot", "gyroscopic", "loss factor"])
def test_complex_modes(route, near, kind):
    M, K = chain()
    D = {"dashpot": dashpot(60, 7, 300), "gyroscopic": 1e-4 * (sp.triu(K, 1) - sp.tril(K, -1))}
    D, K = D.get(kind, 0 * K), K if kind in D else K + 0.1j * dashpot(60, 7, 1e4) + 0.02j * K
    found = bw.modes(structure(M, D, K), 6, near=near)
    assert_poles(found, dense_poles(structure(M, D, K), 6, near))
    assert_shapes(found, K, D, M)
    assert found.enclosure == ("proved" if route == "dense" else "searched")


@pytest.mark.parametrize("count", [1, 5])
def test_a_free_body_with_a_dashpot_has_a_double_zero(route, count):
    M, K = chain(free=True)
    system = structure(M, sp.block_diag([5 * line(2, free=True), sp.csc_array((58, 58))]), K)
    elastic = [pole for pole in dense_poles(system, 9) if abs(pole) > 0.1]
    assert_poles(bw.modes(system, count), [0, 0, *elastic][:count])


@pytest.mark.parametrize("seed", range(12))
def test_random_pencils_of_index_three(route, seed):
    random = np.random.default_rng(seed)
    J = random.standard_normal((40, 40)) + (
        1j * random.standard_normal((40, 40)) if seed % 2 else 0
    )
    E, A = la.block_diag(np.eye(40), np.eye(3, k=1), 0), la.block_diag(J, np.eye(4))
    A[:40, 40:] = random.standard_normal((40, 4))
    rows, columns = 10 ** random.uniform(-3, 3, (2, 44))
    system = bw.System(rows[:, None] * A * columns, E=rows[:, None] * E * columns)
    near = [0, 2.5, 1 + 3j][seed % 3]
    found = bw.modes(system, 5, near=near)
    assert_poles(found, dense_poles(bw.System(J), 5, near, upper=not seed % 2))
    assert_shapes(found, -system.A, system.E)
    with pytest.raises(bw.InputError, match="beyond the finite poles"):
        bw.modes(system, 41)


def test_a_loop_around_a_structure(route):
    M, K = chain()
    force, sensor = np.eye(60)[[10, 25]]
    plant = structure(M, None, K, force, Cv=sensor, damping_ratio=0.01)
    loop = bw.feedback(plant, ([40], [0.01, 1]))
    found = bw.modes(loop, 6)
    assert_poles(found, dense_poles(loop, 6))
    assert found.shapes.shape == (121, 6)


@pytest.mark.parametrize(("near", "offset"), [(0, 0), (1e3, 0), (-2, 0), (0, 1)])
def test_a_long_rod(near, offset):
    """With an offset, its slowest poles are a crowd."""
    n = 5000
    exact = -offset - (2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2
    found = bw.modes(bw.System(-line(n) - offset * sp.eye_array(n)), 4, near=near, rtol=1e-10)
    assert_poles(found, exact[np.argsort(abs(exact - near))[:4]], rtol=1e-10)
    assert found.enclosure == COUNTED


def test_a_double_pole_counts_twice_and_a_fivefold_one_is_too_sensitive():
    assert_poles(bw.modes(([1], [1, 2, 1]), 2), [-1, -1], rtol=1e-6)
    with pytest.raises(bw.AccuracyError, match="known only to") as caught:
        bw.modes(([1], np.poly([-1.1] * 5)), 3)
    best = caught.value.solution
    assert (abs(best.poles + 1.1) <= best.error).all()


def test_the_table():
    table = repr(bw.modes(structure([[1]], None, [[(100 * np.pi) ** 2]], damping_ratio=0.02), 1))
    head, row, foot = (row.split() for row in table.splitlines())
    assert (head[1:3], row[1:3], foot) == (
        ["hertz", "damping"],
        ["50", "2%"],
        ["enclosure='proved'"],
    )


@pytest.mark.parametrize(
    "options",
    [{"count": 0}, {"count": 1.5}, {"count": 2}, {"near": np.nan}, {"rtol": 0}, {"rtol": 1}],
)
def test_bad_arguments(options):
    with pytest.raises(bw.InputError, match=next(iter(options))):
        bw.modes(bw.System([[-1, 2], [-2, -1]]), **{"count": 1} | options)


def test_bad_models(route):
    with pytest.raises(bw.SingularPencilError):
        bw.modes(bw.System(np.diag([-1, -2, 0]), E=np.diag([1, 1, 0])), 1)
    with pytest.raises(bw.InputError, match="beyond the finite poles"):
        bw.modes(bw.System(np.eye(3), E=np.eye(3, k=1)), 1)
    with pytest.raises(bw.InputError, match="semidefinite"):
        bw.modes(structure(np.eye(2), None, [[1, 2], [2, 1]], damping_ratio=0.02), 1)


def test_the_count_notices_a_mode_that_the_first_start_misses(monkeypatch):
    lock = KrylovSchur.lock

    def careless(self, count, *arguments):
        is_first, has_converged = not len(self.values), lock(self, count + 1, *arguments)
        if is_first:
            kept = np.arange(count + 1) != 1
            self.vectors, self.T = self.vectors[kept], self.T[kept][:, kept]
            self.values, self.residuals = self.values[kept], self.residuals[kept]
        return has_converged

    monkeypatch.setattr(KrylovSchur, "lock", careless)
    exact = -((2 * np.sin(np.pi * np.arange(1, 5) / 6002)) ** 2)
    assert_poles(bw.modes(bw.System(-line(3000)), 4), exact)


@pytest.mark.skipif(not HAS_SUITESPARSE, reason="the count needs SuiteSparse")
@pytest.mark.parametrize("seed", range(6))
def test_inertia(seed):
    random = np.random.default_rng(seed)
    H = random.standard_normal((300, 300)) * (random.random((300, 300)) < 0.004 * 3**seed)
    H = H + H.T + np.diag(random.standard_normal(300))
    G = (np.eye(300, 9) + np.eye(300, 9, -50) + np.eye(300, 9, -51))[:, : 9 * (seed % 2)]
    matrix = np.block([[H, G], [G.T, 0 * G.T @ G]])
    terms = Combination((bw.System(matrix).A,))
    negatives, growth = terms.layout.inertia(terms.native.assemble([1], False))
    assert negatives == np.count_nonzero(la.eigvalsh(matrix) < 0)
    assert (np.sqrt(np.outer(growth, growth)) >= (1 - 1e-9) * abs(matrix)).all()


@pytest.mark.skipif(not HAS_SUITESPARSE, reason="the count needs SuiteSparse")
@pytest.mark.parametrize(("n", "width"), [(21, 20), (40, 16), (149, 20), (500, 33), (401, 100)])
def test_inertia_of_a_band_from_both_ends(n, width):
    H = np.triu(np.tril(np.random.default_rng(n).standard_normal((n, n))), -width)
    terms = Combination((bw.System(matrix := H + H.T).A,))
    values = terms.native.assemble([1], False)
    (negatives, growth), shared = (
        _core.inertia(terms.layout.pattern, None, values, k) for k in (1, 2)
    )
    assert negatives == shared[0] == np.count_nonzero(la.eigvalsh(matrix) < 0)
    assert (growth == shared[1]).all()
    assert (np.sqrt(np.outer(growth, growth)) >= (1 - 1e-9) * abs(matrix)).all()


@pytest.mark.parametrize("near", [0, 40j])
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("kind", ["dashpot", "Cv", "Ca"])
def test_modal_damping_that_is_too_large_for_a_matrix(monkeypatch, kind, free, near):
    M, K = chain(130, free)
    force, sensor = np.eye(130)[[10, 10 if kind == "Ca" else 25]]
    system = structure(M, dashpot(130, 30, 20), K, damping_ratio=0.02)
    if kind != "dashpot":
        plant = structure(M, None, K, force, **{kind: sensor}, damping_ratio=0.02)
        system = bw.feedback(plant, ([2], [0.01, 1]))
    exact, poles = (dense_poles(system, count, near) for count in (4, 6))
    monkeypatch.setattr(bw.models.forms, "LARGEST_FULL", 0)
    monkeypatch.setattr(bw.models.structure, "LARGEST_FULL", 129)
    system = pickle.loads(pickle.dumps(whole := system))  # without the matrices that it keeps
    found = bw.modes(system, 4, near=near)
    if free and not near:  # rounding makes the double zero two real poles or one pair, on each side
        zeros = np.count_nonzero(abs(found.poles) < 1e-4)
        assert zeros in (1, 2)
        exact = np.r_[np.zeros(zeros), poles[abs(poles) > 1e-4]][:4]
    assert_poles(found, exact, atol=1e-4 if free and not near else 0)
    assert found.enclosure == "searched"
    if kind != "dashpot":
        residuals = whole.A @ found.shapes - whole.E @ found.shapes * found.poles
        assert abs(residuals).max() < 1e-5 * abs(K).max()


@pytest.mark.parametrize("drift", [0, 0.1])
def test_a_count_beyond_a_large_model_is_refused_at_once(drift):
    with pytest.raises(bw.InputError, match="at most 50000"):
        bw.modes(bw.System(drift * sp.eye_array(50_000, k=1) - line(50_000)), 10**6)


@pytest.mark.parametrize("count", [3, 4])
def test_slow_repeated_poles_are_not_taken_for_zero(count):
    """Two searches find different poles beyond those asked for."""
    n, drift = 2000, 1e-4
    rod = line(n) + drift * (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1))
    exact = 2 * np.sqrt(1 - drift**2) * np.cos(np.pi * np.array([1, 1, 1, 2]) / (n + 1)) - 2
    assert_poles(bw.modes(bw.System(-sp.kron(sp.eye_array(3), rod)), count), exact[:count])


@pytest.mark.parametrize("seed", range(4))
def test_stiff_parts_excuse_no_error_in_a_soft_one(route, seed):
    M, K = chain(6, free=True, seed=seed)
    D = sp.block_diag([5 * line(2, free=True), sp.csc_array((4, 4))])
    elastic = [pole for pole in dense_poles(structure(M, D, K), 9) if abs(pole) > 0.1]
    stiff = sp.eye_array(12), sp.csc_array((12, 12)), 1e15 * line(12)
    system = structure(*map(sp.block_diag, zip((M, D, K), stiff, strict=True)))
    try:
        found, allowed = bw.modes(system, 7, near=50j), 0
    except bw.AccuracyError as error:  # a search has to reach across a gap of five decades
        assert route == "sparse"
        found, allowed = error.solution, error.solution.error
    assert all((abs(found.poles - pole) <= 1e-8 * abs(pole) + allowed).any() for pole in elastic)


def test_a_lone_mass():
    assert bw.modes(bw.System.second_order([[1]], None, [[0]]), 1).poles == 0


def test_crowded_modes_of_a_constrained_structure_in_first_order():
    """The bar joins the ends, so the lowest modes are those of a ring with one double mass."""
    system = bw.gallery.chain(1500)
    found = bw.modes(system)
    residuals = system.A @ found.shapes - system.E @ found.shapes * found.poles
    assert abs(residuals).max() < 1e-11
    K = -system.A[1500:3000, :1500].toarray()
    K[0] += K[-1]
    K[:, 0] += K[:, -1]
    masses = np.r_[200, np.full(1498, 100.0)]
    squares = la.eigvalsh(K[:-1, :-1] / np.sqrt(np.outer(masses, masses)), subset_by_index=(0, 5))
    assert_poles(found, -1.25 * squares + 1j * np.sqrt(squares - (1.25 * squares) ** 2))


@pytest.mark.parametrize("n", [3, 30, 1000])
@pytest.mark.parametrize("tau", [1e-12, 1e-14, 1e-20])
@pytest.mark.parametrize("is_divided", [False, True])
def test_fast_states_that_follow_a_slow_mode_do_not_make_it_zero(n, tau, is_divided):
    """Each spring has a Maxwell branch beside it, which relaxes at once."""
    K, one, row = n * line(n), sp.eye_array(n), 1 / tau if is_divided else 1
    A = sp.block_array([[None, one, None], [-1.1 * K, None, K / 10], [row * one, None, -row * one]])
    found = bw.modes(bw.System(A, E=sp.block_diag([one, one / n, row * tau * one])), 2)
    assert_poles(found, 2j * n * np.sin(np.array([1, 2]) * np.pi / (2 * n + 2)))


@pytest.mark.parametrize("tau", [1e-10, 1e-14])
def test_slow_poles_among_mostly_fast_states(tau):
    n, one = 8, np.eye(8)
    A = np.kron([[-1, 1, 1], [1, -4, 0], [1, 0, -4]], one)
    A = A - la.block_diag(line(n).toarray(), 0 * one, 0 * one)
    exact = -0.5 - (2 * np.sin(np.array([1, 2]) * np.pi / (2 * n + 2))) ** 2
    assert_poles(bw.modes(bw.System(A, E=np.kron(np.diag([1, tau, tau]), one)), 2), exact)


def test_a_decomposition_that_breaks_down_leaves_the_poles_to_a_search(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError("as where the vectors of a defective pole coincide")

    monkeypatch.setattr("bromwich.spectrum.nearest.dense_modes", singular)
    found = bw.modes(bw.System(np.diag([-1.0, -2, -3, -4]) + np.eye(4, k=1)), 2)
    assert_poles(found, [-1, -2])
    assert found.enclosure == "searched"
