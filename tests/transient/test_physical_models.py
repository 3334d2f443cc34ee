"""Small models in the form and the units in which people write them, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from exact import by_expm, heat, relative_error

import bromwich as bw
from bromwich import signals
from bromwich.linalg.scaling import Groups

METHODS = ["auto", "shared", "direct"]


@pytest.mark.parametrize("method", METHODS)
def test_floating_capacitor_keeps_its_fast_mode(method):
    """Two nodes joined by 1 mF, each with 1 fF and 1 kilohm to ground, beside a long line."""
    floating, conductance, n = 2.0**-10, 1e-3, 200
    stray = 2.0**-50  # a power of two, so that the sum with the large one is exact
    E = floating * np.array([[1, -1], [-1, 1]]) + stray * np.eye(2)
    system = bw.System(
        sp.block_diag([-conductance * np.eye(2), heat(n)]), E=sp.block_diag([E, sp.eye_array(n)])
    )
    times = np.array([0, 1, 3]) * stray / conductance
    exact = np.zeros((n + 2, 3))
    exact[:2] = np.exp(-times * conductance / stray)
    solution = bw.solve(system, times, x0=exact[:, 0], method=method)
    assert relative_error(solution.x, exact) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_companion_form_with_a_repeated_pole_in_physical_units(method):
    order, rate = 5, 2e4
    A = np.eye(order, k=1)
    A[-1] = -np.poly([-rate] * order)[:0:-1]
    system = bw.System(A, rate**order * np.eye(order)[-1], C=np.eye(order)[0])
    times = np.array([1, 4, 12]) / rate
    solution = bw.solve(system, times, u=1, method=method, error_on="outputs")
    assert solution.y[0] == pytest.approx(scipy.special.gammainc(order, rate * times), rel=2e-8)


@pytest.mark.parametrize("method", METHODS)
def test_markov_chain_at_a_late_time(method):
    up, down, n = 2.0, 4.0, 12
    Q = up * np.eye(n, k=-1) + down * np.eye(n, k=1)
    stationary = (up / down) ** np.arange(n)
    system = bw.System(Q - np.diag(Q.sum(axis=0)))
    solution = bw.solve(system, 1e5, x0=np.eye(n)[-1], method=method)
    assert relative_error(solution.x, stationary[:, None] / stationary.sum()) <= 1e-8


def test_trace_nuclide_keeps_its_digits():
    parent, daughter, atoms = 1e-17, 1e3, 1e24
    times = np.array([1e-4, 1.0, 1e9])
    system = bw.System([[-parent, 0], [parent, -daughter]])
    exact = atoms * parent / daughter * np.exp(-parent * times) * -np.expm1(-daughter * times)
    assert bw.solve(system, times, x0=[atoms, 0]).x[1] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_tiny_data_are_not_flushed_to_zero(method):
    solution = bw.solve(bw.System([[-1.0]]), 1, x0=[1e-305], method=method)
    assert solution.x[0, 0] / 1e-305 == pytest.approx(np.exp(-1), rel=1e-8)


def test_transform_on_a_grid_that_starts_at_zero():
    times = np.linspace(0, 2, 5)
    u = signals.laplace(lambda z: 1 / (z + 3), singularities=[-3])
    solution = bw.solve(bw.System([[-1, 0], [0, -1]], [1, 1], E=[[1, 0], [0, 0]]), times, u=u)
    exact = np.array([(np.exp(-times) - np.exp(-3 * times)) / 2, np.exp(-3 * times)])
    assert relative_error(solution.x, exact) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_crossing_does_not_spoil_the_grid(method):
    """A quartz tine, let go at rest. At each turn the state is 2e5 times below its peak."""
    mass, stiffness, damping, deflection = 2.0**-20, 4e4, 2e-6, 1e-7
    system = bw.System([[0, 1], [-stiffness, -damping]], E=np.diag([1, mass]))
    decay = np.longdouble(damping) / (2 * mass)
    omega = np.sqrt(stiffness / np.longdouble(mass) - decay**2)
    times = (np.arange(0, 9 * 41, 41) * np.pi / (2 * omega)).astype(float)
    cosine, sine = np.cos(omega * times), np.sin(omega * times)
    exact = np.array([cosine + decay / omega * sine, -(omega + decay**2 / omega) * sine])
    exact = (deflection * np.exp(-decay * times) * exact).astype(float)
    x = bw.solve(system, times, x0=[deflection, 0], method=method).x
    sizes = np.linalg.norm(exact, axis=0)
    assert (np.linalg.norm(x - exact, axis=0) <= 1e-8 * (sizes + 1e-4 * sizes.max())).all()


@pytest.mark.parametrize(("method", "others"), [("auto", 0), ("shared", 0), ("auto", 1)])
@pytest.mark.long
def test_a_lightly_damped_band_that_has_died_out(method, others):
    """A taut string of beads, pulled aside at the first, after 1e7 periods of its fastest mode.

    With another state beside it, it is not a second-order model.
    """
    n, rate, damping = 1100, 3e3, 4.0
    one = sp.eye_array(n)
    stiffness = heat(n, (rate / (n + 1)) ** 2)
    A = sp.block_array([[None, one], [stiffness, -damping * one]])
    exact = np.r_[np.arange(n, 0, -1) / (n + 1), np.zeros(n)]
    force = rate**2 * np.eye(1, 2 * n, n)[0]
    if others:
        A, force, exact = sp.block_diag([A, [[-1.0]]]), np.r_[force, 1], np.r_[exact, 1]
    solution = bw.solve(bw.System(A, force), 1e4, u=1, rtol=1e-5, method=method)
    assert relative_error(solution.x, exact[:, None]) <= 1e-5
    assert sum(len(contour.nodes) for contour in solution.contours) < 1000


@pytest.mark.parametrize(("method", "soon"), [("auto", 1e-9), ("shared", 1e-7), ("direct", 1e-7)])
@pytest.mark.parametrize("delay", [3.7e-4, 1e-3 / 3, 2.9e-3])
def test_a_plain_function_that_leaves_zero_with_a_kink(delay, method, soon):
    """Mains switched onto an RC filter. The state is the filter's voltage and the source's."""
    omega, rate = 100 * np.pi, 2e3
    system = bw.System([[-rate, rate], [0, -1]], [0, 1], E=[[1, 0], [0, 0]])
    times = delay * (1 + np.array([soon, 1e-5, 0.1, 4]))
    generator = [[-rate, rate, 0], [0, 0, omega], [0, -omega, 0]]
    exact = by_expm(np.array(generator), times - delay, np.array([0, 0, 325.0]))[:2]

    def mains(t):
        return 325 * np.sin(omega * (t - delay)) * (t >= delay)

    x = bw.solve(system, times, u=mains, method=method).x
    assert relative_error(x, exact) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_capacitor_across_a_kinked_source_takes_the_later_slope(method):
    capacitance, corner = 0.05, 0.3
    system = bw.System(-np.eye(2), [1, 0], E=[[0, 0], [-capacitance, 0]])
    times = np.array([0.1, corner, 0.7])
    exact = [1 + np.abs(times - corner), capacitance * np.array([-1, 1, 1])]
    x = bw.solve(system, times, u=lambda t: 1 + abs(t - corner), method=method).x
    assert relative_error(x, exact) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_stable_shaft_in_physical_units_is_not_said_to_grow(method):
    """In the form ``M^-1 K``, whose numerical range reaches far into the right half-plane."""
    n, rate, times = 70, 1e4, np.array([0.05, 0.5])
    stiffness = heat(n, (rate / (n + 1)) ** 2).toarray()
    A = np.block([[np.zeros((n, n)), np.eye(n)], [stiffness, 1e-4 * stiffness - 5 * np.eye(n)]])
    torque, units = np.eye(2 * n)[n], np.repeat([1, rate], n)
    balanced = A * units / units[:, None]
    exact = units[:, None] * by_expm(balanced, times, np.zeros(2 * n), torque / units)
    x = bw.solve(bw.System(A, torque), times, u=1, rtol=1e-6, method=method).x
    assert relative_error(x, exact) <= 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_stable_filter_of_high_order_is_not_said_to_grow(method):
    order, rate = 9, 3e8
    A = np.eye(order, k=-1)
    A[0] = -np.poly(-rate * np.arange(1, order + 1))[1:]
    system = bw.System(A, np.eye(order)[0], C=-A[0, -1] * np.eye(order)[-1])
    times = np.array([1, 3, 30]) / rate
    y = bw.solve(system, times, u=1, method=method, error_on="outputs").y[0]
    assert y == pytest.approx((-np.expm1(-rate * times)) ** order, rel=1e-8, abs=1e-8)


def test_a_leak_that_a_group_of_resistors_rounds_away_is_not_taken_for_exact():
    """Three nodes tied by small resistors, whose total conductance is not a float."""
    tie, leaks = 2.0**20 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]), [2.0**-10, 0, 0]
    exact = sp.csc_array(tie + np.diag(leaks))
    groups = Groups.of(np.zeros(3, int))
    assert groups.congruent(exact)[1]
    rounded = sp.csc_array(tie + np.diag(leaks) + 2.0**-70 * np.eye(3, k=2))
    assert not groups.congruent(rounded)[1]


@pytest.mark.parametrize("method", METHODS)
def test_a_small_capacitor_in_a_floating_chain_keeps_its_digits(method):
    """Ground, 1 ohm, 43 fF, 66 uF, 1 ohm, ground. Their stored sum has lost 9 digits of the one."""
    small, large = 4.3e-14, 6.6e-5
    E = [[small, -small, 0], [-small, small + large, -large], [0, -large, large]]
    system = bw.System(-np.diag([1.0, 0, 1]), [0, 0, 1], C=[1, 0, 0], E=E)
    lag = 2 / (1 / small + 1 / large)
    times = lag * np.array([0.5, 2])
    solution = bw.solve(system, times, u=1, rtol=1e-10, method=method, error_on="outputs")
    assert solution.y[0] == pytest.approx(np.exp(-times / lag) / 2, rel=5e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_mode_that_only_a_chain_of_entries_makes_fast(method):
    """Each of three stages has a gain of 1e4, so a state that decays at 1 on its own does so at
    1e12 in their loop. Beside it a source holds a capacitor, which blurs the view to infinity."""
    gain, n = 1e4, 200
    loop = np.array([[-1, 0, 0, -1], [gain, -1, 0, 0], [0, gain, -1, 0], [0, 0, gain, -1]])
    A = sp.block_diag([loop, [[-1, -1], [1, 0]], heat(n) / n**2])
    E = sp.diags_array(np.r_[1, 0, 0, 0, 1, 0, np.ones(n)])
    times = np.array([0, 1, 3]) / (1 + gain**3)
    system = bw.System(A, C=np.eye(1, n + 6), E=E)
    solution = bw.solve(system, times, x0=np.eye(1, n + 6)[0], method=method, error_on="outputs")
    assert solution.y[0] == pytest.approx(np.exp([0, -1, -3]), rel=1e-7)


@pytest.mark.parametrize("method", ["shared", "direct"])
def test_a_blow_that_only_a_constraint_feels_does_not_spoil_the_start(method):
    """Two masses are tied by a lever, and struck along the tie. A ramp then pushes the first."""
    masses, tie, t = np.array([3.0, 0.7]), np.array([1, -2.3]), np.linspace(0, 1, 5)
    A = np.zeros((5, 5))
    A[:2, 2:4], A[2:4, 4], A[4, :2] = np.eye(2), tie, tie
    B = np.c_[np.r_[0, 0, 0.37 * tie, 0], np.eye(5)[2]]
    system = bw.System(A, B, E=np.diag(np.r_[1, 1, masses, 0]))
    u = [signals.impulse(), signals.polynomial([0, 1])]
    x = bw.solve(system, t, u=u, method=method, rtol=1e-3).x
    assert not x[:, 0].any()
    assert x[0] == pytest.approx(t**3 / 6 / (masses[0] + masses[1] / 2.3**2), rel=1e-3)
    with pytest.raises(bw.AccuracyError, match="at t = 0 "):  # a given atol is held to the letter
        bw.solve(system, t, u=u, method=method, rtol=1e-3, atol=1e-30)


def test_a_ring_of_penalty_links_goes_to_contours_once_its_projection_has_missed():
    """Their frequencies are one tight cluster, though a small basis spreads it into a band."""
    n, t, waves = 552, np.linspace(0, 0.0135, 11), np.array([0, 100])
    link, first, M = 5e12 * np.array([[1, -1], [-1, 1]]), np.diag([1, 0]), np.diag([0.08, 6e-4])
    ring = 3 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    K, cells = sp.kron(sp.eye_array(n), link) + sp.kron(1e6 * ring, first), sp.eye_array(n)
    system = bw.System.second_order(sp.kron(cells, M), sp.kron(cells, 36 * first), K)
    x0, exact, start = 0, 0, np.array([1e-3, 1.0001e-3, 0.5, -1])
    for angle in 2 * np.pi * waves / n:
        own, shape = link + 1e6 * (3 - 2 * np.cos(angle)) * first, np.cos(angle * np.arange(n))
        J = np.r_[np.eye(2, 4, 2), -np.linalg.solve(M, np.c_[own, 36 * first])]
        x = by_expm(J, t, start)
        exact = exact + np.r_[np.kron(shape[:, None], x[:2]), np.kron(shape[:, None], x[2:])]
        x0 = exact[:, 0]
    solution = bw.solve(system, t, x0=x0, rtol=1e-4)
    assert "exponential" not in solution.stats.methods
    assert relative_error(solution.x, exact) <= 1e-4
