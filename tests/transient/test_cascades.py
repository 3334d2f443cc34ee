"""Chains of fractional orders, lags and delays, against the inverse transform on a parabola."""

from functools import reduce
from operator import mul

import numpy as np
import pytest

import bromwich as bw

T = np.arange(26) / 10


def power(a):
    return bw.fractional(a), lambda z: z**a, a


def lag(k):
    return bw.System.from_model(([1], [1, k])), lambda z: 1 / (z + k), -1


def lead(k):
    return bw.System.from_model(([1, k], [1])), lambda z: z + k, 1


def cole(a, k):
    return 1 / (k + bw.fractional(a)), lambda z: 1 / (k + z**a), -a


def response(chain, t, integrals=0):
    """To a step. Delays are numbers, and other parts come with their values and orders."""
    parts = [part for part in chain if isinstance(part, tuple)]
    lags = np.round(t - sum(part for part in chain if not isinstance(part, tuple)), 14)
    s, later = 1.2 + 0.02j * np.arange(-400, 400)[:, None], np.where(lags > 0, lags, 1)
    z = s**2 / later
    terms = np.exp(s**2) * np.prod([f(z) for _, f, _ in parts], axis=0) / z**integrals / s
    jumps = abs(sum(order for *_, order in parts) - integrals) < 1e-9
    return np.where(lags > 0, terms.sum(axis=0).real * 0.02 / np.pi, (lags == 0) * jumps)


def check(chain, t, rtol, has_events=False):
    system = reduce(mul, (p[0] if isinstance(p, tuple) else bw.delay(p) for p in chain))
    u, exact = bw.signals.step(), response(chain, t)
    if has_events:
        u = u - 2 * bw.signals.step(at=0.7) + bw.signals.sampled([0, 0.23, 9.23], [0, 0, 9])
        exact += response(chain, t - 0.23, 1) - 2 * response(chain, t - 0.7)
    y = bw.solve(system, t, u=u, rtol=rtol, error_on="outputs", max_nodes=5000).y[0]
    assert (abs(y - exact) <= rtol * (abs(exact) + abs(exact).max())).all()


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "chain",
    [
        [lag(22.95), power(0.9), lead(13.05), lag(0.4)],  # the shortest steps looked singular
        [cole(0.3, 1), lead(2.99), lag(0.56)],  # and so did T(z) far out
        [1, lead(2.69), 0.3, power(-0.7), cole(0.7, 2)],  # these differentiate a delayed cusp
        [cole(0.5, 1), power(0.7), power(0.3), 0.5, power(-0.5)],
        [cole(0.7, 1), lead(4.8), 0.5, power(-0.3), 0.5],
        [0.5, cole(0.5, 3), 0.3, power(0.5)],
    ],
)
def test_cusps_are_differentiated(chain, rtol):
    check(chain, T, rtol)


@pytest.mark.parametrize("gap", [2.0**-10, 1e-8, 1e-13])
def test_a_time_just_after_the_echo_of_a_cusp(gap):
    for chain in [1, cole(0.3, 1)], [cole(0.3, 1), 1]:
        check(chain, np.array([1, 1 + gap, 2]), 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_seeded_chains(seed):
    rng = np.random.default_rng(seed)

    def part():
        a, k = rng.choice([0.3, 0.5, 0.7, 0.9]), 10 ** rng.uniform(-1, 2)
        return [lag(k), lead(k), power(a), power(-a), cole(a, k)][rng.integers(5)]

    parts = []
    while not parts or not -0.5 < sum(order for *_, order in parts) < 1e-9:
        parts = [part() for _ in range(rng.integers(1, 5))]
    chain = [*parts, *rng.choice([0.3, 0.5, 1], rng.integers(3))]
    chain = [chain[j] for j in rng.permutation(len(chain))]
    check(chain, T, 10.0 ** -rng.choice([4, 6, 8]), has_events=seed % 2)
