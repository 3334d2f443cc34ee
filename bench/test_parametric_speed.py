"""Reduced queries for outputs, and the building of the model, against full solves.

The full solves are at the model's own tolerance. Queries are at random parameters, and all at the
same times.
"""

import os
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from timing import CLOCKS, replay

import bromwich as bw

FULL_SOLVES, QUERIES_EACH = 6, 40


def model_file(name):
    if "BROMWICH_MODELS" not in os.environ:
        pytest.skip("BROMWICH_MODELS is not set")
    return scipy.io.loadmat(Path(os.environ["BROMWICH_MODELS"]) / name)


def cells(name):
    struct = model_file(name)["sys"][0, 0]
    return [struct[key].ravel() for key in "ABCE"]


def stokes():
    still, viscous = (bw.gallery.stokes(60, viscosity=value) for value in (0, 1))
    A = [(1, still.A), (itemgetter(0), viscous.A - still.A)]
    family = bw.ParametricSystem(A, still.B, still.B.T, E=still.E)
    return family, [(0.05, 5)], (0.02, 0.2), [1, 0.1], 1e-5


def thermal_block():
    file = model_file("ABCE.mat")
    A = zip([1, *map(itemgetter, range(4))], (file[f"A{j}"] for j in range(5)), strict=True)
    family = bw.ParametricSystem(list(A), file["B"], file["C"], E=file["E"])
    return family, [(0.1, 10)] * 4, (0.1, 1), 1, 1e-4


def anemometer():
    (calm, windy), [B], [C], [E] = cells("anemometer_1p.mat")
    family = bw.ParametricSystem([(1, calm), (itemgetter(0), windy - calm)], B, C, E=E)
    return family, [(0, 1)], (0.005, 0.05), 1, 1e-5


def microthruster():
    (*films, conduction), [B], [C], [E] = cells("T2DAL_BCI.mat")
    A = [(1, conduction), *((itemgetter(j), -film) for j, film in enumerate(films))]
    return bw.ParametricSystem(A, B, C, E=E), [(1, 1e4)] * 3, (1, 10), 1, 1e-5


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
