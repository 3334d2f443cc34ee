"""bromwich and its peers on the same cases, each with the error that it reached."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from cases import CASES, HARD, HUGE, LARGE, exact
from peers import PEERS, differential_unknowns
from references import relative_error
from timing import replay

import bromwich as bw

pytestmark = pytest.mark.benchmark(timer=replay)

LIMITS = dict.fromkeys(LARGE, 60.0) | dict.fromkeys(HARD, 10.0)  # seconds for a peer
PATIENCE = 1.25  # a peer is stopped at this many times the fastest so far, plus GRACE
GRACE = 0.3

_fastest = {}


def prepare_bromwich(name, rtol):
    problem = CASES[name].problem()
    options = {"x0": problem.x0, "u": problem.signals, "rtol": rtol, "atol": 0}
    return lambda: bw.solve(problem.system(), problem.times, **options).x


def prepare_peer(peer, size, name, rtol):
    case = replace(CASES[name], rtol=rtol)
    return PEERS[peer](case, case.problem(), size)


@pytest.fixture
def race(benchmark, timed):
    """Runs one solver on one case; returns its timing, its error and whether that counts."""

    def run(name, solver, rtol, limit=300.0):
        reference, uncertainty = exact(name)
        assert uncertainty < rtol, "the reference is too coarse"
        prepare = prepare_bromwich
        if solver != "bromwich":
            tested = reference[differential_unknowns(CASES[name].problem())]
            prepare = partial(prepare_peer, solver, np.sqrt(np.mean(tested**2, axis=0)).min())
        timing = timed(prepare, name, rtol, limit=limit, set_up_limit=LIMITS.get(name, 60.0))
        error = relative_error(timing.result, reference) if timing.status == "finished" else None
        # A peer counts if it comes within three digits of its tolerance, and within 1%.
        counts = error is not None and error <= min(1000 * rtol, 0.01)
        benchmark.group = name
        benchmark.extra_info.update(
            n=len(reference), rtol=rtol, error=error, counts=counts, uncertainty=uncertainty
        )
        return timing, error, counts

    return run


def entrants(name):
    return ["bromwich", *sorted(PEERS, key=lambda peer: peer != CASES[name].favourite)]


def against_peers(race, name, solver):
    rtol = CASES[name].rtol
    if solver == "bromwich":
        timing, error, _ = race(name, solver, rtol)
        assert timing.status == "finished", timing.result
        assert error <= rtol
        return
    limit = min(LIMITS[name], PATIENCE * _fastest.get(name, np.inf) + GRACE)
    timing, _, counts = race(name, solver, rtol, limit)
    if counts:
        _fastest[name] = min(_fastest.get(name, np.inf), *timing.seconds)


@pytest.mark.parametrize(("name", "solver"), [(c, s) for c in LARGE for s in entrants(c)])
def test_big(race, name, solver):
    against_peers(race, name, solver)


@pytest.mark.parametrize(("name", "solver"), [(c, s) for c in HARD for s in entrants(c)])
def test_hard(race, name, solver):
    against_peers(race, name, solver)


@pytest.mark.parametrize("solver", ["bromwich"])
@pytest.mark.parametrize("name", HUGE)
def test_scale(race, name, solver):
    against_peers(race, name, solver)


@pytest.mark.parametrize(
    ("solver", "rtol"), [("bromwich", 1e-4), ("bromwich", 1e-6), ("bromwich", 1e-10), ("ida", 1e-4)]
)
@pytest.mark.parametrize("name", LARGE)
def test_tolerance(race, name, solver, rtol):
    """More points for the plot of error against time."""
    timing, error, _ = race(name, solver, rtol, limit=8.0)
    if solver == "bromwich" and timing.status == "finished":
        assert error <= rtol
