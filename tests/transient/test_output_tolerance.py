"""``error_on="outputs"`` and `Solution.output_error`, on every route."""

import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
import scipy.stats
from exact import by_expm, heat, heat_modes, spin, stokes_step_response
from weierstrass_cases import judge_outputs, make_case

import bromwich as bw

METHODS = pytest.mark.parametrize("method", ["auto", "shared", "direct"])
STATES = pytest.mark.parametrize("states", [True, False])


def probes(n, *rows):
    return sp.eye_array(n, format="csr")[list(rows)]


def assert_outputs(solution, exact, rtol, atol=None, noise=1e-14):
    """The contract holds, and the estimate does not flatter."""
    peaks = np.abs(exact).max(axis=1, keepdims=True)
    errors = np.abs(solution.y - exact)
    assert (errors <= rtol * np.abs(exact) + (rtol * peaks if atol is None else atol)).all()
    assert solution.output_error.shape == exact.shape
    assert (errors <= 2 * solution.output_error + noise * peaks).all()


@METHODS
@STATES
@pytest.mark.parametrize("n", [40, 700])
@pytest.mark.parametrize("faint", [1e-6, 1e-14])
def test_a_faint_ringing_that_drives_a_large_state(method, states, n, faint):
    A = sp.block_diag([heat(n), spin(0.2, 30)]).tolil()
    A[n // 2, n] = 1.0
    t, x0 = np.array([0.02, 0.3, 1]), np.r_[1e3 * np.ones(n), faint, 0]
    system = bw.System(A, C=probes(n + 2, n, n + 1))
    options = {"x0": x0, "rtol": 1e-7, "method": method, "states": states}
    solution = bw.solve(system, t, error_on="outputs", **options)
    exact = faint * np.exp(-0.2 * t) * [np.cos(30 * t), -np.sin(30 * t)]
    assert_outputs(solution, exact, 1e-7)
    assert (solution.x is not None) == states


@METHODS
def test_a_probe_that_a_pulse_has_hardly_reached(method):
    """The first Krylov vectors are all but zero there, and so are their changes."""
    n, t = 600, np.array([300.0, 330])
    system = bw.System(sp.eye_array(n, k=-1) - sp.eye_array(n), C=probes(n, 400))
    exact = scipy.stats.poisson.pmf(400, t)[None]
    for rtol, atol in [(1e-4, None), (0, 1e-6)]:
        options = {"x0": np.eye(n)[0], "rtol": rtol, "atol": atol, "method": method}
        solution = bw.solve(system, t, error_on="outputs", **options)
        assert_outputs(solution, exact, rtol, atol, noise=1e-11)


@STATES
def test_probes_near_and_far_without_a_factorization(states):
    n, t = 18, np.linspace(0.004, 0.02, 9)
    A, rates = sp.kronsum(sp.kronsum(heat(n), heat(n)), heat(n)), sum(np.ix_(*[heat_modes(n)] * 3))
    x0, C = np.zeros((n, n, n)), probes(n**3, 2 * n * n + 2 * n + 3, 12 * n * n + 12 * n + 12)
    x0[2, 2, 2] = 1
    modes = scipy.fft.dstn(x0, 1)
    exact = C @ np.array([scipy.fft.idstn(np.exp(rates * s) * modes, 1).ravel() for s in t]).T
    options = {"x0": x0.ravel(), "rtol": 1e-6, "states": states}
    solution = bw.solve(bw.System(A, C=C), t, error_on="outputs", **options)
    assert solution.stats.factorizations == 0 and exact[1].max() < 1e-4 * exact[0].max()
    assert_outputs(solution, exact, 1e-6, noise=1e-12)


@METHODS
def test_each_stage_of_a_chain_to_its_own_digits(method):
    rates, t = 10.0 ** np.array([-12, -1, -9, 2, -7, -4, -8]), 3.0
    A = np.diag(-rates) + np.diag(rates[:-1], -1)
    # With its diagonal lifted the matrix is positive, so nothing cancels in the Taylor series.
    term, exact = np.eye(7)[0], np.zeros(7)
    for k in range(1, 900):
        exact, term = exact + term, (A + 100 * np.eye(7)) @ term * t / k
    options = {"x0": np.eye(7)[0], "rtol": 1e-7, "atol": 0, "method": method}
    solution = bw.solve(bw.System(A), t, error_on="outputs", **options)
    assert_outputs(solution, np.exp(-100 * t) * exact[:, None], 1e-7, atol=0, noise=1e-12)
    assert exact[-1] < 1e-30 * exact[0]


@METHODS
@pytest.mark.parametrize("n", [21, 801])
def test_outputs_that_are_zero_by_symmetry_are_not_refused(method, n):
    """One cancels in C, one in the equations, and one against the feedthrough."""
    E, A = sp.block_diag([sp.eye_array(n), [[0]]]), sp.block_diag([heat(n), [[-3]]])
    b = np.zeros(n + 1)
    b[[3, n - 4, n]] = 1, -1, 1
    C = sp.vstack([probes(n + 1, 5) + probes(n + 1, n - 6), probes(n + 1, n // 2, n, 3)])
    system = bw.System(A, b, C, [0, 0, -1 / 3, 0], E=E)
    solution = bw.solve(system, [0, 0.01, 1], u=1, error_on="outputs", method=method)
    assert np.abs(solution.y[:2]).max() < 1e-11 * solution.y[3].max()
    assert np.abs(solution.y[2]).max() < 1e-12


@pytest.mark.parametrize("n", [60, 2500])
def test_every_unknown_where_most_are_far_below_rounding(n):
    x0, t = np.eye(1, n, n // 10)[0], np.array([1.0, 3]) / n**2
    exact = scipy.fft.idst(np.exp(np.outer(t, heat_modes(n))) * scipy.fft.dst(x0, 1), 1).T
    solution = bw.solve(bw.System(heat(n)), t, x0=x0, rtol=1e-6, error_on="outputs")
    allowed = 2e-6 * exact.max(axis=1, keepdims=True) + 1e-15  # the sine transform's own rounding
    assert (np.abs(solution.y - exact) <= allowed).all()


def test_a_loose_tolerance_on_one_probe_takes_less_work():
    system = bw.gallery.stokes(30)
    system = bw.System(system.A, system.B, probes(system.A.shape[0], 100), E=system.E)
    whole = bw.solve(system, [0.1, 1], u=[1, 0], rtol=1e-10)
    atol = 1e-2 * np.abs(whole.y).max()
    loose = bw.solve(system, [0.1, 1], u=[1, 0], rtol=1e-10, atol=atol, error_on="outputs")
    assert_outputs(loose, whole.y, 0, atol, noise=1e-9)
    assert loose.stats.solves < 0.8 * whole.stats.solves
    assert (np.linalg.norm(loose.x - whole.x, axis=0) <= loose.error + whole.error).all()


@METHODS
@STATES
@pytest.mark.parametrize("error_on", ["states", "outputs"])
@pytest.mark.parametrize(("field", "count"), [(1, 2), (1j, 2), (1, 50)])
def test_the_estimate_under_either_contract(method, states, error_on, field, count):
    stokes, t = bw.gallery.stokes(11), np.array([0.3, 0, 1e-3, 0.3])
    x = stokes_step_response(stokes, t)
    C = field * np.random.default_rng(0).standard_normal((count, len(x)))
    C[1] *= 1e-9
    system = bw.System(stokes.A, stokes.B, C, np.outer(C[:, 0], [field, 0]), stokes.E)
    options = {"rtol": 1e-5, "method": method, "states": states, "error_on": error_on}
    solution = pickle.loads(pickle.dumps(bw.solve(system, t, u=[1, 0], **options)))
    exact = C @ x + field * C[:, :1]
    assert_outputs(solution, exact, 1e-5 if error_on == "outputs" else 1e-3, noise=1e-11)
    assert solution.output_error[1].max() < 1e-6 * solution.output_error[0].max()
    assert not states or solution.x.dtype == float


def test_the_estimate_of_the_state_serves_its_entries():
    solution = bw.solve(bw.System(heat(5)), [0.1, 0.2], x0=np.ones(5))
    assert np.array_equal(solution.output_error, np.tile(solution.error, (5, 1)))


def test_plain_functions_given_contours_solvers_and_sweeps():
    A, b, t = sp.block_diag([heat(30, 0.01), [[-2.0]]]), np.r_[np.ones(30), 1e-10], [0.5, 1.0]
    C, options = probes(31, 4, 30), {"rtol": 1e-7, "error_on": "outputs"}
    system, decay = bw.System(A, b, C), bw.signals.exponential(-1)
    exact = C @ by_expm(A, t, np.zeros(31), b, -1.0)
    contour = bw.design_contour(system, (0.5, 1), u=decay, rtol=1e-10)
    family = bw.ParametricSystem(A=[(lambda mu: mu[0], A)], B=b, C=C)
    for solution in (
        bw.solve(system, t, u=lambda s: np.exp(-s), **options),
        bw.solve(system, t, u=decay, contour=contour, **options),
        bw.Solver(system, (0, 1), **options).solve(t, u=decay),
        bw.sweep(family, [1], t, u=decay, atol=[0, 1e-20], **options)[0],
    ):
        assert_outputs(solution, exact, 1e-7, noise=1e-12)
    np.testing.assert_allclose(solution(1.0)[30], exact[1, 1], rtol=1e-7)


@METHODS
def test_a_refusal_names_the_output(method):
    system = bw.System(heat(21), np.ones(21), probes(21, 10, 0) - probes(21, 0, 20))
    with pytest.raises(bw.AccuracyError, match=r"y\[1\].*raise (rtol|atol)") as caught:
        bw.solve(system, 1, u=1, atol=0, error_on="outputs", method=method)
    assert caught.value.solution.output_error[0] < 1e-8 * caught.value.solution.y[0]


@pytest.mark.parametrize(
    ("word", "options"),
    [
        ("error_on", {"error_on": "y"}),
        ("error_on", {"error_on": 1}),
        ("error_on", {"atol": [1, 1]}),
        ("atol", {"error_on": "outputs", "atol": [1]}),
        ("atol", {"error_on": "outputs", "atol": [[1, 1]]}),
        ("atol", {"error_on": "outputs", "atol": [1, -1]}),
        ("atol", {"error_on": "outputs", "atol": [1, np.nan]}),
    ],
)
def test_bad_options_are_named_before_any_work(word, options):
    system, family = bw.System(-np.eye(2)), bw.ParametricSystem(A=[(1, -np.eye(2))])
    for call in (
        lambda: bw.solve(system, 1, **options),
        lambda: bw.Solver(system, (0, 1), **options),
        lambda: bw.sweep(family, [1], 1, **options),
    ):
        with pytest.raises(bw.InputError, match=word):
            call()


@pytest.mark.long
def test_random_pencils_are_never_silently_wrong():
    verdicts = [judge_outputs(make_case(seed), seed) for seed in range(200, 280)]
    assert [v for v, _ in verdicts].count("right") >= 72
    assert all(v == "refused" or (v == "right" and detail < 10) for v, detail in verdicts)
