"""Seeded systems with memory, against the method of steps and other independent solutions.

``python tests/memory_cases.py FIRST STOP [KIND ...]`` counts the right, refused and wrong.
"""

import sys
import time
from collections import Counter
from functools import cache
from itertools import product
from math import comb
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import structure_cases as structures

import bromwich as bw

LAG, ONE = bw.System([[-1]], [1], [1]), np.ones((1, 1))
T = np.arange(25) / 4


class Case(NamedTuple):
    system: bw.System
    t: np.ndarray
    data: dict
    exact: np.ndarray  # the first states
    C: np.ndarray | None  # on those; None if they are the outputs
    rtol: float


def late_decay(rate, tau=1.0):
    return bw.System([[0]], [1], memory=[(bw.delay(tau), [[-rate]])])


def line(n):
    return sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2


def assert_near(y, exact, rtol=2e-8):
    assert abs(np.squeeze(y) - np.squeeze(exact)).max() <= rtol * abs(exact).max()


def by_steps(A, late, t, start, S=((0.0,),), w0=(1.0,), neutral=None):
    """``x' = A x + sum of A_j x(t - tau_j) + neutral x'(t - tau_0) + start w`` from rest, where
    ``w' = S w``. It is a sum of pieces, one for each path through the delays, that start later."""
    n, taus = len(A), np.array([tau for tau, _ in late])
    paths = product(*(range(int(max(t) / tau + 1e-9) + 1) for tau in taus))
    paths = [path for path in paths if path @ taus <= max(t) * (1 + 1e-12)]
    steps = np.eye(len(taus), dtype=int)
    links = [[[np.array_equal(np.subtract(a, b), e) for b in paths] for a in paths] for e in steps]
    J = np.kron(np.eye(len(paths)), A) + sum(map(np.kron, links, (X for _, X in late)))
    J = np.c_[J, np.kron(np.eye(len(paths), 1), start)]
    if neutral is not None:
        J = np.linalg.solve(np.eye(len(J)) - np.kron(links[0], neutral), J)
    J = np.r_[J, np.c_[np.zeros((len(S), len(J))), S]]
    flow = cache(lambda lag: la.expm(J * lag)[: -len(S), -len(S) :] @ w0)
    x = np.zeros((n, len(t)), J.dtype)
    for (k, path), (j, time_) in product(enumerate(paths), enumerate(t)):
        if (lag := round(time_ - path @ taus, 14)) > 0:
            x[:, j] += flow(lag)[k * n : (k + 1) * n]
    return x


def mittag_leffler(a, b, rate, t):
    """``t^(b-1) E_ab(rate t^a)``: the inverse of ``z^(a-b) / (z^a - rate)`` on a parabola, and the
    residues of the poles that lie outside it."""
    angles = (np.angle(rate) + 2 * np.pi * np.arange(-1, 2)) / a
    poles = abs(rate) ** (1 / a) * np.exp(1j * angles[abs(angles) < np.pi])
    s, values = np.arange(-14, 14, 0.01), []
    for time_ in t:
        roots = np.sqrt(poles * time_).real
        width = max([0.5, 0.8, 1.2, 1.6], key=lambda c: min([0.3, *abs(roots - c)]))
        z = (width + 1j * s) ** 2 / time_
        terms = np.exp(z * time_) * z ** (a - b) / (z**a - rate) * (width + 1j * s) / time_
        outside = poles[roots > width]
        values.append(
            terms.sum() * 0.01 / np.pi + sum(outside ** (1 - b) * np.exp(outside * time_)) / a
        )
    return np.array(values)


def driven(rng, b, t, respond):
    """An input of some kind along b, and the response. `respond` takes the times, start, S, w0."""
    kind, column, omega = (
        rng.choice(["step", "sine", "function", "ramps"]),
        b[:, None],
        rng.uniform(1, 9),
    )
    if kind == "step":
        at = rng.choice([0, t[2]])
        return bw.signals.step(at=at), respond(t - at, column)
    if kind == "ramps":
        knots, values = np.r_[0, np.sort(rng.uniform(0, t[-1], 2))], np.r_[0, rng.normal(size=2)]
        bends = np.diff(np.r_[0, np.diff(values) / np.diff(knots), 0])
        ramps = (respond(t - knot, np.c_[b, 0 * b], [[0, 1], [0, 0]], [0, 1]) for knot in knots)
        return bw.signals.sampled(knots, values), sum(map(np.multiply, bends, ramps))
    u = (lambda s: np.sin(omega * s)) if kind == "function" else bw.signals.sine(omega)
    return u, respond(t, np.c_[b, 0 * b], [[0, omega], [-omega, 0]], [0, 1])


def delayed(rng):
    """One or two delays with no common measure: stiff, ringing, neutral, complex or unstable."""
    n, unit = int(rng.integers(1, 5)), 10.0 ** rng.integers(-9, 4)
    A = rng.normal(size=(n, n)) - np.diag(10 ** rng.uniform(-1, rng.choice([0.5, 4]), n))
    A = A + (skew := rng.normal(size=(n, n)) * rng.choice([0, 0, 30])) - skew.T
    A = A + 1j * rng.normal(size=(n, n)) if rng.random() < 0.1 else A
    late = [
        (tau, rng.normal(size=(n, n))) for tau in [1.0, rng.uniform(1.1, 2)][: rng.integers(1, 3)]
    ]
    neutral = rng.normal(size=(n, n)) * 0.6 if rng.random() < 0.25 else None
    memory = [(bw.delay(tau * unit), X / unit) for tau, X in late]
    memory += [] if neutral is None else [(bw.delay(unit) * bw.fractional(1), neutral)]
    t, b, C = np.arange(9) / 2, rng.normal(size=n), rng.normal(size=(2, n))

    def respond(t, *how):
        return by_steps(A, late, np.maximum(t, 0), *how, neutral=neutral)

    u, exact = driven(rng, b, t, respond) if unit == 1 or rng.random() < 0.7 else (None, 0)
    if u is not None:
        memory = [(bw.delay(tau), X) for tau, X in late]
        memory += [] if neutral is None else [(bw.delay(1) * bw.fractional(1), neutral)]
        unit = 1.0
    x0 = rng.normal(size=n) * (u is None or rng.random() < 0.3)
    exact = exact + x0[:, None] + respond(t, ((A + sum(X for _, X in late)) @ x0)[:, None])
    system = bw.System(A / unit, b, C, memory=memory)
    return Case(system, t * unit, {"u": u, "x0": x0}, exact, C, 10.0 ** -rng.integers(3, 10))


def fractional(rng):
    """``D^a x = A x + b u``, of order up to 2, with a step and an initial state."""
    n, a = int(rng.integers(1, 5)), rng.choice([0.5, rng.uniform(0.15, 1), rng.uniform(1, 1.9)])
    A = rng.normal(size=(n, n)) - np.diag(10 ** rng.uniform(0, rng.choice([0.5, 3]), n))
    rates, V = la.eig(A)
    unstable = abs(rates[abs(np.angle(rates)) < a * np.pi / 2]) ** (1 / a)
    end = min(10 ** rng.uniform(-1, 3 if a < 1 else 0.7), 20 / unstable.max(initial=1e-9))
    t = end * (np.geomspace(1e-6, 1, 7) if rng.random() < 0.5 else np.arange(1, 8) / 7)
    b, x0, C = rng.normal(size=n), rng.normal(size=n) * rng.integers(2), rng.normal(size=(2, n))
    steps = np.array([mittag_leffler(a, a + 1, rate, t) for rate in rates])
    exact = x0[:, None] + (V @ (la.solve(V, b + A @ x0)[:, None] * steps)).real
    kernel = bw.fractional(a) if rng.random() < 0.7 else bw.fractional(a / 2) * bw.fractional(a / 2)
    system = bw.System(A, b, C, E=0 * A, memory=[(kernel, -np.eye(n))])
    return Case(system, t, {"u": 1, "x0": x0}, exact, C, 10.0 ** -rng.integers(3, 9))


def echoes(rng):
    """A static loop through two delays, in which steps come round for ever. Many times lie on
    their jumps, and the loop may grow."""
    taus, gains = rng.choice([0.3, 0.5, 0.7, 1.0, 1.1, np.sqrt(2)], 2), rng.normal(size=2) * 0.5
    t, at = np.arange(rng.integers(20, 60)) / 10, rng.choice([0, 0.2])
    loop = bw.feedback(1, gains[0] * bw.delay(taus[0]) + gains[1] * bw.delay(taus[1]), sign=1)
    terms = (
        comb(sum(path), path[0]) * np.prod(gains**path) * (t - at - path @ taus > -1e-12)
        for path in product(range(21), repeat=2)
    )
    return Case(loop, t, {"u": bw.signals.step(at=at)}, sum(terms)[None], None, 1e-8)


def projected(rng):
    """A rod or a chain of masses, with a delay all over it or in a loop. It may hide a mode that
    grows, which the input barely reaches."""
    n, is_chain, t = 64, rng.random() < 0.4, np.arange(7) / 2
    line = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * rng.choice([10, 300, 4000])
    b, c = (np.eye(n)[rng.integers(n)] if rng.random() < 0.6 else rng.random(n) for _ in "bc")
    c = c + b * rng.choice([1e-3, 1])
    is_loop, gain = (
        rng.random() < 0.5,
        rng.normal() * rng.choice([1, 4]) / np.sqrt((b @ b) * (c @ c)),
    )
    spread = np.diag(rng.normal(size=n) + rng.normal())[:: rng.choice([1, -1])]
    if is_chain:
        D = rng.choice([1e-4, 1e-2]) * line + 0.1 * np.eye(n)
        A, zero = np.block([[0 * D, np.eye(n)], [-line, -D]]), np.zeros(n)
        memory = [] if is_loop else [(bw.delay(1.5), spread)]
        system = bw.System.second_order(np.eye(n), D, line, b, Cv=c, memory=memory)
        b, c, spread = np.r_[zero, b], np.r_[zero, c], -np.kron([[0, 0], [1, 0]], spread)
    else:
        A = -line + rng.choice([0, 0.3]) * line[0, 0] * (np.eye(n, k=-1) - np.eye(n)) / 2
        if rng.random() < 0.4:
            growth, omega = rng.uniform(5, 9), rng.choice([0, 30, 500])
            A = la.block_diag(A, [[growth, omega], [-omega, growth]])
            b, c, spread = np.r_[b, 1e-11, 0], np.r_[c, 1, 0], np.pad(spread, (0, 2))
        system = bw.System(A, b, c, memory=[] if is_loop else [(bw.delay(1.5), spread)])
    if is_loop:
        system, spread = bw.feedback(system, gain * bw.delay(1.5)), -gain * np.outer(b, c)
    omega = rng.choice([0, 3, np.sqrt(line[0, 0]) * rng.uniform(0.3, 1.3)])
    exact = by_steps(
        A, [(1.5, spread)], t * (1 - 1e-11), np.c_[b, 0 * b], [[0, omega], [-omega, 0]], [1, 0]
    )
    return Case(
        system,
        t * (1 - 1e-11),
        {"u": bw.signals.cosine(omega)},
        exact,
        c[None],
        10.0 ** -rng.integers(3, 8),
    )


def ringing(rng):
    """A damped beam behind a delay, with light undamped parts on it, at one time or a few. Their
    ringing holds next to no energy, and is about as faint as the tolerance."""
    M, K = structures.beam(rng, False)
    n, parts = len(M), int(rng.choice([1, 1, 3, 10]))
    D = np.pad(10 ** rng.uniform(-2.5, -0.5) * K + rng.uniform(0, 1) * M, (0, parts))
    for _ in range(parts):
        M, K = structures.with_resonator(rng, M, K)
    f = np.eye(n + parts)[rng.integers(n)] if rng.random() < 0.6 else M.sum(axis=1)
    t = np.linspace(0, 10 ** rng.uniform(0.3, 1.3), structures.STEPS + 1)
    load = rng.choice(["step", "pulse", "record", "sine", "impulse"])
    u, generator, starts = structures.history(rng, load, t)
    J = np.block([[0 * M, np.eye(len(M))], [-la.solve(M, np.c_[K, D])]])
    b = np.r_[0 * f, la.solve(M, f)]
    x = structures.march(J, b, b * (load == "impulse"), t[1], generator, starts)
    read = np.eye(len(M))[np.r_[n : n + rng.integers(1, parts + 1), : rng.choice([0, 0, 8])]]
    system = bw.System.second_order(M, D, K, f, read) * bw.delay(0.25)
    chosen = np.sort(rng.choice(np.arange(5, len(t)), rng.choice([1, 1, 3, 20]), replace=False))
    rtol = 10 ** -rng.uniform(2, 5)
    return Case(system, t[chosen] + 0.25, {"u": u}, x[:, chosen], np.c_[read, 0 * read], rtol)


KINDS = {kind.__name__: kind for kind in (delayed, echoes, fractional, projected, ringing)}


def excess(kind, seed):
    """The largest error over the tolerance, which is on the outputs for odd seeds. Small models
    are projected, as large ones are."""
    system, t, data, exact, C, rtol = KINDS[kind](np.random.default_rng(seed))
    on_outputs, C = seed % 2 or C is None, np.eye(1) if C is None else C
    with mock.patch("bromwich.methods.steps.method._SMALL_UNPROVED", 0):
        solution = bw.solve(
            system, t, rtol=rtol, error_on=("states", "outputs")[on_outputs], **data
        )
    if on_outputs:
        sizes = abs(C @ exact)
        errors, allowed = abs(solution.y - C @ exact), sizes + sizes.max(axis=1, keepdims=True)
    else:
        errors, sizes = (
            la.norm(solution.x[: len(exact)] - exact, axis=0),
            la.norm(solution.x, axis=0),
        )
        allowed = sizes + 1e-4 * np.maximum.accumulate(
            np.maximum(sizes, la.norm(data.get("x0", 0)))
        )
    return (errors / (rtol * allowed + 1e-300)).max()


if __name__ == "__main__":
    for name in sys.argv[3:] or KINDS:
        counts, worst = Counter(), 0.0
        for seed in range(*map(int, sys.argv[1:3])):
            start, note = time.process_time(), ""
            try:
                worst = max(worst, ratio := excess(name, seed))
                verdict, note = ("right", "") if ratio <= 1 else ("wrong", f"{ratio:.3g}")
            except bw.AccuracyError as error:
                verdict, note = "refused", str(error)[:200]
            counts[verdict] += 1
            if (seconds := time.process_time() - start) > 3 or note:
                print(name, seed, verdict, f"{seconds:.1f} s", note, flush=True)
        print(name, dict(counts), f"largest error: {worst:.2g} of the tolerance", flush=True)
