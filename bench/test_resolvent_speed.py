"""Pseudospectra and distances beside SciPy's ``splu`` with ``svds``, and the rank-one kernels."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, norm, splu, svds
from timing import CLOCKS, replay

import bromwich as bw
from bromwich.distance._kernels import project_on_pattern, update_factors

replayed = pytest.mark.benchmark(timer=replay)
brief = pytest.mark.benchmark(max_time=0.3)

# A model with about 10,000 states, and the upper half of a window on its rightmost eigenvalues.
GRIDS = {
    "convection_2d": (lambda: bw.gallery.convection_diffusion(100, dimensions=2), (-60, 10), 60),
    "stokes": (lambda: bw.gallery.stokes(58), (-200, 10), 60),
    "black_scholes": (lambda: bw.gallery.black_scholes(10_000), (-5, 1), 5),
    "chain": (lambda: bw.gallery.chain(5000), (-0.35, 0.2), 0.6),
}
SIDE, SAMPLE = 50, 12
NODE = 0.42 + 0.05j


def by_scipy(M):
    """sigma_min. ARPACK gets the square of svds's tolerance, so it stops where we do, at 1e-8."""
    lu = splu(M.tocsc())
    inverse = LinearOperator(M.shape, lu.solve, lambda x: lu.solve(x, "H"), dtype=complex)
    start = np.random.default_rng(0).standard_normal(M.shape[0])
    return 1 / svds(inverse, 1, tol=1e-4, v0=start, return_singular_vectors=False)[0]


def baseline(request, matrices):
    """The values, and the seconds for one of them."""
    now = CLOCKS[request.config.getoption("clock")][0]
    start = now()
    values = [by_scipy(M) for M in matrices]
    return values, (now() - start) / len(values)


def prepare_grid(name):
    build, ends, top = GRIDS[name]
    re, im = np.linspace(*ends, SIDE), np.linspace(top / SIDE, top, SIDE)
    return lambda: bw.pseudospectrum(build(), re, im, progress=False)


@replayed
@pytest.mark.parametrize("name", GRIDS)
def test_pseudospectrum(benchmark, timed, request, name):
    timing = timed(prepare_grid, name)
    found, system = timing.result, GRIDS[name][0]()
    places = np.random.default_rng(0).choice(np.flatnonzero(found.sigma_min), SAMPLE, replace=False)
    points = (found.re + 1j * found.im[:, None]).flat[places]
    values, seconds = baseline(request, [z * system.E - system.A for z in points])
    error = float(np.abs(found.sigma_min.flat[places] / values - 1).max())
    benchmark.extra_info.update(
        baseline_seconds=seconds * SIDE**2, n=system.A.shape[0], error=error
    )
    np.testing.assert_allclose(found.sigma_min.flat[places], values, rtol=1e-7)


def viscous_term():
    return bw.gallery.stokes(58, viscosity=2).A - bw.gallery.stokes(58).A


def prepare_stokes_distance(eps):
    structure = bw.structures.Affine(A=[viscous_term()])
    return lambda: bw.structured_distance(bw.gallery.stokes(58), NODE, eps, structure)


@replayed
@pytest.mark.parametrize("eps", [1e-4, 5e-6])
def test_stokes_distance(benchmark, timed, request, eps):
    timing, system = timed(prepare_stokes_distance, eps), bw.gallery.stokes(58)
    M = NODE * system.E - system.A
    values, seconds = baseline(request, [M, M - timing.result.dA] * 2)
    benchmark.extra_info.update(baseline_seconds=seconds)
    assert values[1] == pytest.approx(eps, rel=1e-7)
    assert timing.result.delta == pytest.approx(norm(timing.result.dA))


def large_mesh():
    return bw.gallery.convection_diffusion(317, dimensions=2)


def prepare_pattern_distance():
    system = large_mesh()
    return lambda: bw.structured_distance(system, 1j, 0.5, bw.structures.Pattern(system.A))


@replayed
def test_pattern_distance(timed):
    """n = 100,489."""
    timing, system = timed(prepare_pattern_distance), large_mesh()
    assert by_scipy(1j * system.E - system.A - timing.result.dA) == pytest.approx(0.5, rel=1e-7)
    assert timing.peak_bytes < 2e9


def unit_vectors(count, n):
    vectors = np.random.default_rng(0).standard_normal((count, 2 * n)).view(complex)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@brief
@pytest.mark.parametrize("form", ["native", "numpy"])
def test_rank_one_update(benchmark, form):
    benchmark.group = "Update of rank-one factors, n = 100,000"
    p, q, u, v = unit_vectors(4, 100_000)

    def by_numpy():
        turn = 0.5 * np.exp(1j * np.angle(np.vdot(u, p) + np.vdot(v, q)))
        blends = (0.5 * p + turn * u, 0.5 * q + turn * v)
        return [blend * (1 / np.linalg.norm(blend)) for blend in blends]

    forms = {"native": lambda: update_factors(p, q, u, v, 0.5), "numpy": by_numpy}
    np.testing.assert_allclose(benchmark(forms[form]), by_numpy(), atol=1e-14)


@brief
@pytest.mark.parametrize("form", ["native", "numpy"])
def test_pattern_projection(benchmark, form):
    benchmark.group = "Projection of u v* on a pattern, n = 100,489"
    A = large_mesh().A
    (u, v), columns = unit_vectors(2, A.shape[0]), A.tocoo().col

    def native():
        entries = np.empty(A.nnz)
        project_on_pattern(A.indptr, A.indices, u, v, entries)
        return entries

    forms = {"native": native, "numpy": lambda: (u[A.indices] * v.conj()[columns]).real.copy()}
    np.testing.assert_allclose(benchmark(forms[form]), forms["numpy"](), atol=1e-18)
