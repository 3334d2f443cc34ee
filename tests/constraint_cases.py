"""Seeded structures with Lagrange multipliers, and their whole states by a dense exponential on
the null space of the constraints.

Run it with two seeds, as in ``python tests/constraint_cases.py 0 200``, for counts of right,
refused and wrong results. A further argument names the method.
"""

import sys
import time
from collections import Counter

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from structure_cases import LOADS, STEPS, Case, beam, damping, history, march, network

import bromwich as bw

FORMS = ("bordered", "positions", "bordered damping", "velocities", "modal")
DAMPINGS = ("rayleigh", "stiffness", "rayleigh+dashpots", "mass", "rayleigh", "gyroscopic", "none")


def constraints(random, n):
    """A support, a tie, and a lever on three unknowns, each in units of its own."""
    G, places = np.zeros((3, n)), random.choice(n, 6, replace=False)
    G[0, places[0]], G[1, places[1:3]], G[2, places[3:]] = 1, (1, -1), random.uniform(0.3, 2, 3)
    return 10 ** random.uniform(-1, 1, (3, 1)) * G, places


def written(form, M, D, K, G, lag, ratio, f, C):
    n, m = G.shape[::-1]
    none = np.zeros((m, m))
    if form in ("positions", "velocities"):
        held = (G, None) if form == "positions" else (None, G)
        A = sp.block_array([[None, sp.eye_array(n), None], [-K, -D, -G.T], [*held, None]])
        return bw.System(A, np.r_[0 * f, f, none[0]], C, E=la.block_diag(np.eye(n), M, none))
    D, K = np.block([[D, lag * G.T], [lag * G, none]]), np.block([[K, G.T], [G, none]])
    ports = np.r_[f, none[0]], *np.hsplit(C, 2)
    return bw.System.second_order(la.block_diag(M, none), D, K, *ports, damping_ratio=ratio)


def case(seed):
    random = np.random.default_rng(seed)
    form, kind, load = (each[seed % len(each)] for each in (FORMS, DAMPINGS, LOADS))
    M, K = (beam if random.random() < 0.3 else network)(random, random.random() < 0.4)
    if len(M) < 100:  # too small for its multipliers to be eliminated
        M, K = network(random, False)
    n, lag, ratio = len(M), 0.0, None
    (G, places), D = constraints(random, n), damping(random, kind, M, K)
    Z = la.null_space(G)
    squares, shapes = la.eigh(Z.T @ K @ Z, Z.T @ M @ Z)
    X, modal = Z @ shapes, np.zeros(n - 3)
    if form == "bordered damping":
        lag, kind = 10 ** random.uniform(-3.5, -1.5), "rayleigh"
        D = 0.02 * M + lag * K
    if form == "modal":
        ratio, kind = 0.03, str(random.choice(["none", "none", "rayleigh", "dashpots"]))
        D, modal = damping(random, kind, M, K), 2 * ratio * np.sqrt(squares)
    smooth = np.cos(np.linspace(0, random.uniform(1, 5), n))
    f = [M @ smooth, np.eye(n)[random.integers(n)], np.eye(n)[random.choice(places)]][seed % 4 % 3]

    # In the modes, with the reactions as a function of the motion and the force.
    m, unbalanced = n - 3, la.pinv(G.T) @ (np.eye(n) - M @ X @ X.T)
    J = np.block([[np.zeros((m, m)), np.eye(m)], [-X.T @ K @ X, -X.T @ D @ X - np.diag(modal)]])
    b, s0 = np.r_[np.zeros(m), X.T @ f], np.zeros(2 * m)
    R, direct = -unbalanced @ np.c_[K @ X, D @ X], unbalanced @ f
    if lag:  # the multipliers are states of their own
        J = np.block([[J, np.zeros((2 * m, 3))], [R / lag, -np.eye(3) / lag]])
        b, s0 = np.r_[b, direct / lag], np.zeros(2 * m + 3)
        R, direct = np.eye(3, len(J), 2 * m), 0 * direct
    q0, v0 = np.zeros((2, n))
    if load == "release":
        s0[:m] = X.T @ (M @ smooth) / (squares + 2)
        q0 = X @ s0[:m]
        q0[places[0::5]] = 0, -G[2, places[3:5]] @ q0[places[3:5]] / G[2, places[5]]
        q0[places[1]] = q0[places[2]]
    if load == "throw":  # which breaks the constraints
        v0, s0[m : 2 * m] = smooth, X.T @ M @ smooth
        s0[2 * m :] = unbalanced @ M @ smooth / lag if lag else 0

    times = np.linspace(0, 10 ** random.uniform(0, 1.5), STEPS + 1)
    signal, generator, starts = history(random, load, times)
    s = march(J, b, s0 + b * (load == "impulse"), times[1], generator, starts)
    times, s, u, slope = times[:-1], s[:, :-1], starts[:, 0], starts @ generator[0]
    held = R @ s + np.outer(direct, u)
    rates = R @ (J @ s + np.outer(b, u)) + np.outer(direct, slope)
    q, v = X @ s[:m], X @ s[m : 2 * m]
    if form in ("positions", "velocities"):
        x, x0, first = np.r_[q, v, held], np.r_[q0, v0, 0, 0, 0], 2 * n
    else:
        x, x0, first = np.r_[q, held, v, rates], np.r_[q0, 0, 0, 0, v0, 0, 0, 0], n

    output = str(random.choice(["displacement", "reaction", "states"]))
    C = np.eye(len(x))[
        [np.setdiff1d(np.arange(n), places)[-1], first + 1][: 1 + (output == "reaction")]
    ]
    options = {
        "x0": x0 if x0.any() else None,
        "u": signal,
        "rtol": 10.0 ** -random.integers(2, 7),
        "error_on": "states" if output == "states" else "outputs",
    }
    name = f"{form}, {kind} {load} {output}, n={n}, rtol={options['rtol']:g}"
    return Case(name, written(form, M, D, K, G, lag, ratio, f, C), times, options, x)


def excess(drawn, solution):
    """The error in units of the tolerance, and that of the state in units of its estimate. The
    reference has a rounding of its own, also where the state is zero."""
    rtol, y = drawn.options["rtol"], drawn.system.C @ drawn.x
    errors, norms = (la.norm(x, axis=0) for x in (solution.x - drawn.x, drawn.x))
    rounding = 1e-11 * norms.max() + 1e-14
    if drawn.options["error_on"] == "outputs":
        allowed = rtol * (abs(y) + abs(y).max(axis=1, keepdims=True))
        ratios = abs(solution.y - y) / (allowed + rounding / 100)
    else:
        ratios = errors / (rtol * (norms + 1e-4 * np.maximum.accumulate(norms)) + rounding)
    return ratios.max(), (errors / (solution.error + 100 * rounding)).max()


def main(first, stop, method="auto"):
    counts = Counter()
    for seed in range(int(first), int(stop)):
        drawn, start = case(seed), time.perf_counter()
        try:
            solution = bw.solve(drawn.system, drawn.times, method=method, **drawn.options)
        except (bw.AccuracyError, bw.InputError) as error:
            counts["refused"] += 1
            print(seed, drawn.name, f"{time.perf_counter() - start:.1f} s: refused, {error}")
            continue
        seconds, (error, ratio) = time.perf_counter() - start, excess(drawn, solution)
        counts["right" if error <= 1 else "wrong"] += 1
        counts[" and ".join(solution.stats.methods)] += 1
        if max(error, ratio) > 1 or seconds > 5:
            print(seed, drawn.name, f"{seconds:.1f} s: {error:.2g} of rtol, {ratio:.2g} of .error")
    print(dict(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
