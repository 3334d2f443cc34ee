"""Spectra on which a fixed contour is wrong without a word."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
import scipy.stats
from exact import by_expm, heat, heat_modes, relative_error, spin

import bromwich as bw
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.shifts import Shifts
from bromwich.spectrum.enclosure import enclose
from bromwich.spectrum.numerical_range import numerical_range
from bromwich.spectrum.survey import survey_of

METHODS = pytest.mark.parametrize("method", ["auto", "shared", "direct"])


def with_hidden(block, n=2500, amplitude=1e-4):
    """A heat equation beside a small block, mixed so that no structure gives the block away."""
    size = n + len(block)
    mix = sp.identity(size, format="lil")
    unmix = mix.copy()
    for k in range(len(block)):
        mix[100 * k + 50, n + k], unmix[100 * k + 50, n + k] = 0.5, -0.5
    x0, start = np.random.default_rng(0).random(n), np.full(len(block), amplitude)

    def exact(t):
        smooth = scipy.fft.idst(np.exp(t * heat_modes(n, 0.01)) * scipy.fft.dst(x0, 1), 1)
        return mix @ np.r_[smooth, scipy.linalg.expm(t * block) @ start]

    return bw.System(mix @ sp.block_diag([heat(n, 0.01), block]) @ unmix), exact


@pytest.mark.parametrize(
    "block",
    [
        spin(0.01, 40),
        spin(0, 3e3),
        spin(1, 2e6),
        spin(-8, 700),
        np.array([[12.0]]),
        np.kron(np.eye(2), spin(0, 900)) + np.eye(4, k=2),
        scipy.linalg.block_diag(spin(0.1, 500), spin(0.1, 501), spin(0, 9e4)),
    ],
    ids=["slow", "undamped", "above_the_rest", "unstable", "growing", "defective", "several"],
)
@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_faint_mode_inside_a_diffusive_model(block, method):
    system, exact = with_hidden(block)
    solution = bw.solve(system, [0.6, 1], x0=exact(0), method=method)
    assert relative_error(solution.x, np.column_stack([exact(0.6), exact(1)])) < 1e-8
    assert solution.enclosure == "searched"
    assert solution.stats.nodes < 600  # residues, not a tall contour


@METHODS
def test_a_stiff_spring_is_not_a_constraint(method):
    """``x'' = u - f``, ``0 = x - 1e-10 f`` looks like index 3, but rings at 1e5."""
    A = sp.block_diag([[[0, 1, 0], [0, 0, -1], [1, 0, -1e-10]], -sp.identity(200)])
    E, B = sp.diags_array(np.r_[1, 1, 0, np.ones(200)]), np.eye(203)[1]
    force = bw.solve(bw.System(A, B, E=E), 1, u=1, rtol=1e-6, method=method).x[2, 0]
    assert force == pytest.approx(1 - np.cos(1e5), rel=1e-6)


@METHODS
def test_a_dense_band_of_undamped_waves(method):
    n = 400
    K = heat(n) / (n + 1) ** 2 * 2500
    frequencies = np.sqrt(-heat_modes(n) * 2500) / (n + 1)
    bump = np.random.default_rng(1).standard_normal(n)
    modes = scipy.fft.dst(bump, 1)
    system = bw.System(sp.bmat([[None, sp.identity(n)], [K, None]]))
    solution = bw.solve(system, 3, x0=np.r_[bump, np.zeros(n)], method=method)
    waves = [np.cos(3 * frequencies), -frequencies * np.sin(3 * frequencies)]
    assert relative_error(solution.x, scipy.fft.idst(waves * modes, 1).reshape(-1, 1)) < 1e-8
    assert solution.enclosure == "proved"


@pytest.mark.parametrize("damping", [0.0, -9.0])
def test_a_mode_at_the_edge_of_a_band_that_nothing_proves(damping):
    blocks = [spin(0.05, w) for w in np.linspace(1, 150, 500)] + [spin(damping, 77.7)]
    blocks = [np.diag([1, 30.0]) @ block @ np.diag([1, 1 / 30]) for block in blocks]
    x0 = np.r_[np.ones(1000), 1e-7, 1e-7]
    pairs = zip(blocks, x0.reshape(-1, 2), strict=True)
    exact = np.concatenate([scipy.linalg.expm(2 * block) @ start for block, start in pairs])
    solution = bw.solve(bw.System(sp.block_diag(blocks)), 2, x0=x0, rtol=1e-6, method="direct")
    assert relative_error(solution.x, exact[:, None]) < 1e-6


@METHODS
@pytest.mark.parametrize("diffusivity", [1e-2, 1e-5])
def test_strongly_nonnormal_transport(method, diffusivity):
    system = bw.gallery.convection_diffusion(400, diffusivity=diffusivity, velocity=1)
    x0, times = bw.gallery.bump(400), [0.1, 0.5]
    x = bw.solve(system, times, x0=x0, method=method).x
    assert relative_error(x, by_expm(system.A, times, x0)) < 1e-8


@METHODS
@pytest.mark.parametrize(
    ("A", "times"),
    [
        (-1j * np.array([[2, 1], [1, -1]]), [0, 90, 150]),
        (np.array([[1.5, 1], [0, -4]]), [1, 40]),
        (6 * np.eye(14, k=1) - np.eye(14), [0.5, 12]),
        (np.eye(3, k=1), [0, 1, 1e4]),
        (np.kron(np.eye(2), spin(0, 1)) + np.eye(4, k=2), [3, 2000]),
        (np.zeros((2, 2)), [0, 5]),
    ],
    ids=["complex", "unstable", "defective", "integrators", "defective_undamped", "zero"],
)
def test_small_systems_against_expm(A, times, method):
    x0 = np.ones(len(A))
    x = bw.solve(bw.System(A), times, x0=x0, method=method).x
    assert relative_error(x, by_expm(A, times, x0)) < 1e-8


@pytest.mark.parametrize("frequency", [6.6488, 7.3, 11.1, 20])
def test_an_eigenvalue_that_attains_its_bound(frequency):
    rate, t = complex(-0.01, 3 * frequency), np.array([3.0387897, 30.387897])
    x = bw.solve(bw.System(rate * sp.identity(3), np.ones(3)), t, u=1, method="shared").x
    assert relative_error(x, np.tile(np.expm1(rate * t) / rate, (3, 1))) < 1e-8


def test_a_real_pair_that_attains_its_bound():
    poles = enclose(bw.System(spin(0.5, 900)), (1, 2)).poles
    np.testing.assert_allclose(np.sort_complex(poles), [-0.5 - 900j, -0.5 + 900j])


@pytest.mark.parametrize("boundary_mass", [0, 1])
def test_boundary_values_imposed_by_their_rows_keep_the_proof(boundary_mass):
    n = 200
    A, E = heat(n).tolil(), (sp.identity(n) + heat(n) / (6 * (n + 1) ** 2)).tolil()
    A[0, :2], E[0, :2] = [1 - 2 * boundary_mass, 0], [boundary_mass, 0]
    solution = bw.solve(bw.System(A, np.ones(n), E=E), 40, u=1)
    assert solution.enclosure == "proved"
    assert relative_error(solution.x, -np.linalg.solve(A.toarray(), np.ones((n, 1)))) < 1e-8


@pytest.mark.parametrize("field", [1, 1 + 0.1j])
def test_many_uncoupled_blocks_need_no_contour(field):
    rng = np.random.default_rng(3)
    masses = [np.eye(size) + rng.random((size, size)) / 5 for size in rng.integers(1, 5, 300)]
    forces = [field * (rng.standard_normal(M.shape) - 3 * np.eye(len(M))) for M in masses]
    flows = [
        scipy.linalg.expm(2 * np.linalg.solve(M, F)) for M, F in zip(masses, forces, strict=True)
    ]
    order = rng.permutation(sum(map(len, masses)))
    E, A, flow = (sp.block_diag(b, format="csr")[order][:, order] for b in (masses, forces, flows))
    x0 = rng.random(len(order))
    solution = bw.solve(bw.System(A, E=E), 2, x0=x0)
    assert (
        solution.stats.backend == "dense"
        and relative_error(solution.x, (flow @ x0)[:, None]) < 1e-8
    )


@pytest.mark.parametrize(("stages", "gain", "t"), [(60, 1, 40), (2, 1e12, 37)])
def test_resonators_in_cascade_outlast_their_eigenvalue(stages, gain, t):
    cascade = sp.kron(sp.identity(stages), spin(1, 200)) + gain * sp.eye_array(2 * stages, k=-2)
    x0 = np.r_[np.eye(2 * stages)[0], 1]
    x = bw.solve(bw.System(sp.block_diag([cascade, [[0]]])), t, x0=x0, atol=0, rtol=1e-6).x
    shares = scipy.stats.poisson.pmf(np.arange(stages), t) * gain ** np.arange(stages, dtype=float)
    exact = np.r_[np.kron(shares, [np.cos(200 * t), -np.sin(200 * t)]), 1]
    assert relative_error(x, exact[:, None]) < 1e-6


def test_a_beam_whose_frequencies_span_five_decades():
    """Hermite elements. By t = 40 the lightly damped cantilever has its static deflection."""
    count, h = 40, 1 / 40
    units = np.outer(*[[1, h, 1, h]] * 2)
    stiffness = units * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] / h**3
    mass = units * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * count + 2, 2 * count + 2))
    for k in range(0, 2 * count, 2):
        K[k : k + 4, k : k + 4] += stiffness
        M[k : k + 4, k : k + 4] += mass * h / 420
    K, M, I = K[2:, 2:], M[2:, 2:], np.eye(2 * count)
    A, E = np.block([[0 * I, I], [-K, -2 * M]]), scipy.linalg.block_diag(I, M)
    solution = bw.solve(bw.System(A, np.eye(len(A))[-2], E=E), np.linspace(0, 40, 81), u=1)
    assert solution.stats.backend == "dense"
    assert solution.x[2 * count - 2, -1] == pytest.approx(1 / 3, rel=1e-8)


@METHODS
@pytest.mark.parametrize("t", [1e-10, 1e-7, 2e-6, 1e-5, 1e-4, 1e-3])
@pytest.mark.parametrize("consistent", [True, False])
def test_stokes_at_times_shorter_than_any_of_its_modes(method, t, consistent):
    system = bw.gallery.stokes(9)
    A, m = system.A.toarray(), system.E.nnz
    F, G = A[:m, :m], A[:m, m:]
    Z, start = scipy.linalg.null_space(G.T), np.random.default_rng(2).standard_normal(m)
    v = Z @ scipy.linalg.expm(t * Z.T @ F @ Z) @ Z.T @ start
    x0 = np.r_[Z @ Z.T @ start if consistent else start, np.zeros(len(A) - m)]
    x = bw.solve(system, t, x0=x0, rtol=1e-10, method=method).x
    assert relative_error(x, np.r_[v, -np.linalg.pinv(G) @ F @ v][:, None]) < 1e-10


@METHODS
@pytest.mark.parametrize("parasitic", [1e-5, 1e-8, 1e-9, 1e-11, 1e-12])
def test_a_floating_capacitor_is_right_or_refused(method, parasitic):
    """E is nearly singular, but its common mode is a true eigenvalue."""
    E = np.array([[1 + parasitic, -1], [-1, 1 + parasitic]])
    parasitic = E[0].sum()
    exact = -np.expm1(-1) / 2 - np.expm1(-parasitic / (2 + parasitic)) / 2 * np.array([[1], [-1]])
    system = bw.System(-np.eye(2), [1, 0], E=E)
    assert (
        relative_error(bw.solve(system, parasitic, u=1, rtol=0.05, method=method).x, exact) < 0.05
    )
    try:
        x = bw.solve(system, parasitic, u=1, method=method).x
    except bw.AccuracyError:
        assert parasitic < 1e-6
    else:
        assert relative_error(x, exact) < 1e-8


def test_large_complex_system():
    n = 2100
    x0 = np.exp(-(np.linspace(-8, 8, n) ** 2) + 3j * np.linspace(-8, 8, n))
    exact = scipy.fft.idst(np.exp(1j * heat_modes(n, 1e-5)) * scipy.fft.dst(x0, 1), 1)
    assert (
        relative_error(bw.solve(bw.System(1j * heat(n, 1e-5)), 1, x0=x0).x, exact[:, None]) < 1e-8
    )


@METHODS
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_of_time_equations_and_unknowns(method, unit):
    chain, times = bw.gallery.chain(100), np.array([0, 3, 40])
    rng = np.random.default_rng(2)
    rows, columns = (sp.diags_array(10 ** rng.uniform(-7, 9, 201)) for _ in range(2))
    scaled = bw.System(rows @ chain.A @ columns, rows @ chain.B, E=unit * rows @ chain.E @ columns)
    exact = bw.solve(chain, times[1:], u=1, rtol=1e-12).x / columns.diagonal()[:, None]
    x = bw.solve(scaled, unit * times[1:], u=1, rtol=1e-5, method=method).x
    assert relative_error(x, exact) < 1e-5


@METHODS
def test_high_index_without_finite_eigenvalues(method):
    system, t = bw.System(np.eye(5), -np.eye(5)[4], E=np.eye(5, k=1)), np.array([0, 0.3, 7])
    x = bw.solve(system, t, x0=np.ones(5), u=bw.signals.sine(2), rtol=1e-6, method=method).x
    exact = [2**k * np.sin(2 * t + k * np.pi / 2) for k in range(4, -1, -1)]
    assert relative_error(x, exact) < 1e-6


def structured_pencil(rng, kind, n=40):
    def gram(density):
        factor = rng.standard_normal((n, n)) * (rng.random((n, n)) < density)
        return factor @ factor.T

    skew = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.1)
    M = np.diag(rng.uniform(1, 3, n)) + (gram(0.05) if rng.random() < 0.5 else 0)
    G, K = rng.standard_normal((3, n)), gram(0.1) + np.eye(n)
    if kind == "saddle":
        A = np.block([[skew - skew.T - K, G.T], [-2 * G, np.zeros((3, 3))]])
        return scipy.linalg.block_diag(M, np.zeros((3, 3))), A
    if kind == "mechanical":
        A = np.zeros((2 * n + 3, 2 * n + 3))
        A[:n, n:-3], A[n:-3], A[-3:, :n] = np.eye(n), np.c_[-K, -0.1 * K - 0.01 * M, G.T], G
        return scipy.linalg.block_diag(np.eye(n), M, np.zeros((3, 3))), A
    return M, (1 + 0.3j if kind == "complex" else 1) * (skew - K)


@pytest.mark.parametrize("kind", ["plain", "complex", "saddle", "mechanical"])
@pytest.mark.parametrize("seed", range(4))
def test_enclosures_hold_the_dense_eigenvalues(kind, seed):
    rng = np.random.default_rng(seed)
    E, A = structured_pencil(rng, kind)
    order = rng.permutation(len(A))
    system = bw.System(A[order][:, order], E=E[order][:, order])
    eigenvalues = scipy.linalg.eigvals(A, E)
    eigenvalues = eigenvalues[np.abs(eigenvalues) < 1e3]
    for t in (0.5, 30, 2000):
        enclosure = enclose(system, (t, t))
        for z in eigenvalues[eigenvalues.real * t > -36]:
            outline, slack = enclosure.outline, 1e-9 * abs(z)
            covered = (z.real <= outline.real + slack) & (abs(z.imag) <= outline.imag + slack)
            assert covered.any() or np.abs(enclosure.poles - z).min() * t <= 0.25
    bounds = numerical_range(system)
    if bounds.half_planes:
        assert (bounds.distance(eigenvalues) <= 1e-8).all()


def test_a_constraint_that_does_work_proves_nothing():
    """With the force elsewhere than the constraint, a damped chain can be unstable."""
    chain = bw.gallery.chain(30)
    A = chain.A.tolil()
    A[31, 60] = 5.0
    assert numerical_range(chain).abscissa == 0
    assert not numerical_range(bw.System(A, E=chain.E)).half_planes


def behind_algebraic_copies(J, copies, seed):
    """``x' = J x``, with each coupling led through a chain of algebraic unknowns in other units."""
    rng, n = np.random.default_rng(seed), J.shape[0]
    units = sp.diags_array(10 ** rng.uniform(-2, 2, n * (copies + 1)))
    chain = sp.kron(sp.eye_array(copies + 1, k=-1), sp.eye_array(n))
    E = sp.diags_array(1.0 * (np.arange(n * (copies + 1)) < n))
    A = chain + E - sp.eye_array(E.shape[0]) + sp.kron(np.eye(copies + 1, k=copies), J)
    return bw.System(A @ units, E=E @ units), units.diagonal()[:n]


@pytest.mark.parametrize("block", [spin(0, 3e3), spin(-8, 700), np.array([[12.0]])], ids=str)
def test_a_faint_mode_where_most_unknowns_are_algebraic(block):
    ode, exact = with_hidden(block, n=600)
    system, units = behind_algebraic_copies(ode.A, 4, 0)
    x0 = np.r_[exact(0) / units, np.zeros(4 * len(units))]
    solution = bw.solve(system, 1, x0=x0, method="shared")
    assert relative_error(units[:, None] * solution.x[: len(units)], exact(1)[:, None]) < 1e-7
    assert solution.enclosure == "searched" and solution.stats.nodes < 600


def test_a_search_where_sources_hold_every_differential_unknown():
    """A source across each capacitor, and an amplifier that reads each current."""
    n, t = 800, np.linspace(0.1, 1, 4)
    E = sp.kron(np.diag([1, 0, 0]), sp.eye_array(n))
    A = sp.kron([[0, 1, 0], [-1, 0, 0], [0, 5, -1]], sp.eye_array(n))
    system = bw.System(A, np.repeat([0, 1, 0], n), E=E)
    x = bw.solve(system, t, u=bw.signals.sine(1), method="shared").x
    assert relative_error(x[[0, -1]], np.array([np.sin(t), 5 * np.cos(t)])) < 1e-7


@pytest.mark.parametrize("steps", [8, 12])
def test_the_blurred_mirror_image_of_a_pole_is_no_candidate(steps):
    """A shift beside a pole sees its conjugate only from afar, and may place that on the right."""
    spins = [spin(1, 1000)] * 20
    system = bw.System(sp.block_diag([*spins, sp.diags_array(-np.geomspace(1, 3000, 300))]))
    survey, shifts = survey_of(system), Shifts(pencil_of(system))
    probe = survey.prober(shifts.at(70 + 970j, 1), shifts).probe(np.empty(0), (steps,))
    survey.probes.append(probe)
    found = survey.candidates(lambda z: np.full(len(z), 1e-3))
    assert found[abs(found - 1000j) < 300] == pytest.approx([-1 + 1000j], abs=1e-2)
