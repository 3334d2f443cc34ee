"""Reduced queries for outputs, and the building of the model, against full solves.

The full solves are at the model's own tolerance. Queries are at random parameters, and all at the
same times.
"""

import numpy as np
import pytest
from families import anemometer, microthruster, stokes, thermal_block
from timing import CLOCKS, replay

import bromwich as bw

FULL_SOLVES, QUERIES_EACH = 6, 40
CASES = {case.__name__: case for case in (stokes, thermal_block, anemometer, microthruster)}


def measure(case, clock):
    """The seconds of each query, and the figures."""
    now = CLOCKS[clock][0]
    family, bounds, window, u, rtol = CASES[case]()
    t, (low, high) = np.geomspace(*window, 4), np.transpose(bounds)
    start = now()
    model = bw.reduce(family, bounds, window, u=u, rtol=rtol)
    build, full, queries, errors = now() - start, [], [], []
    for mus in np.random.default_rng(0).uniform(low, high, (FULL_SOLVES, QUERIES_EACH, len(low))):
        start = now()
        bw.solve(family.at(mus[0]), t, u=u, rtol=rtol, states=False)
        full.append(now() - start)
        for mu in mus:
            start = now()
            model.solve(mu, t, states=False)
            queries.append(now() - start)
    for mu in (low, high, mus[0]):
        exact = bw.solve(family.at(mu), t, u=u, rtol=rtol / 100).x
        gaps = np.linalg.norm(model.solve(mu, t).x - exact, axis=0)
        errors.append((gaps / np.linalg.norm(exact, axis=0)).max())
    assert max(errors) <= rtol
    figures = {
        "order": model.order,
        "error": max(errors),
        "full_seconds": np.mean(full),
        "query_seconds": np.mean(queries),
        "build_seconds": build,
    }
    return queries, figures


@pytest.mark.benchmark(timer=replay)
@pytest.mark.parametrize("case", CASES)
def test_reduced_query(benchmark, request, case):
    clock = request.config.getoption("clock")
    seconds, figures = measure(case, clock)
    replay.record(benchmark, seconds)
    benchmark.extra_info.update(figures, status="finished", clock=clock)
