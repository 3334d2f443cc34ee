"""Derivatives of outputs, a reduced model from t = 0 against pyMOR's, and one that rings."""

import itertools
from functools import cache, partial

import numpy as np
import pytest
from families import chequered_block, ringing_cantilever, thermal_block
from pod import pod_model
from references import output_error
from timing import replay

import bromwich as bw

pytestmark = pytest.mark.benchmark(timer=replay)

TIMES = np.linspace(0, 1, 21)
BLOCKS = {4: thermal_block, 64: chequered_block}
RTOL, STEP, REDUCED_RTOL = 1e-6, 1e-3, 1e-4
# Random members besides the corners, the order, and the steps of a snapshot and of a query. Each is
# the cheapest that was found for its error.
PODS = {"pyMOR, at our error": (4, 100, 11, 1600), "pyMOR, finer": (8, 110, 14, 1600)}


def block_and_mu(parameters):
    return BLOCKS[parameters]()[0], 10 ** np.random.default_rng(0).uniform(-0.6, 0.6, parameters)


def outputs(family, mu, rtol):
    return bw.solve(family.at(mu), TIMES, u=1, rtol=rtol, error_on="outputs", states=False).y


def differences(family, mu, step, rtol):
    pairs = (
        (outputs(family, mu + h, rtol), outputs(family, mu - h, rtol)) for h in step * np.diag(mu)
    )
    return np.stack([above - below for above, below in pairs], axis=1) / (2 * step * mu[:, None])


@cache
def exact_slopes(parameters):
    """Differences of order four."""
    short, long = (differences(*block_and_mu(parameters), h, 1e-10) for h in (0.01, 0.02))
    return (4 * short - long) / 3


def prepare_slopes(parameters, solver):
    family, mu = block_and_mu(parameters)
    if solver == "bromwich":
        return lambda: bw.sensitivity(family, mu, TIMES, u=1, rtol=RTOL).dy
    if solver == "central differences":
        return partial(differences, family, mu, STEP, RTOL)
    return partial(outputs, family, mu, RTOL)


@pytest.mark.parametrize(
    "solver", ["bromwich", "one `solve`, no derivative", "central differences"]
)
@pytest.mark.parametrize("parameters", BLOCKS)
def test_gradient(entered, parameters, solver):
    def judge(dy):
        return output_error(*(x.reshape(-1, len(TIMES)) for x in (dy, exact_slopes(parameters))))

    work, judged = f"Gradient of a thermal block, {parameters} parameters", "one" not in solver
    entered(work, solver, prepare_slopes, parameters, solver, judge=judged and judge, rtol=RTOL)


def members(count, seed):
    return 10 ** np.random.default_rng(seed).uniform(-1, 1, (count, 4))


QUERIED = np.r_[members(12, 0), [[0.1] * 4, [10] * 4, [0.1, 10, 10, 0.1]]]


def built(family, solver):
    if solver == "bromwich":
        options = {"u": 1, "rtol": REDUCED_RTOL, "error_on": "outputs"}
        model = bw.reduce(family, [(0.1, 10)] * 4, (0, 1), **options)
        return lambda mu: model.solve(mu, TIMES, states=False).y
    extra, *settings = PODS[solver]
    mus = np.r_[list(itertools.product([0.1, 10], repeat=4)), members(extra, 1)]
    return pod_model(family, mus, TIMES, *settings)


def prepare_reduced(stage, solver):
    family = thermal_block()[0]
    if stage == "building":
        return lambda: built(family, solver) and None
    query = built(family, solver)
    return lambda: np.concatenate([query(mu) for mu in QUERIED])


@cache
def exact_outputs():
    family = thermal_block()[0]
    return np.concatenate([outputs(family, mu, 1e-8) for mu in QUERIED])


@pytest.mark.parametrize("solver", ["bromwich", *PODS])
@pytest.mark.parametrize("stage", ["building", f"{len(QUERIED)} queries"])
def test_from_zero(entered, stage, solver):
    judge = stage != "building" and partial(output_error, exact=exact_outputs())
    work = f"The thermal block reduced on (0, 1): {stage}"
    entered(work, solver, prepare_reduced, stage, solver, judge=judge, rtol=REDUCED_RTOL)


STEELS = np.random.default_rng(0).uniform(0.7, 1.4, (15, 2))


def full_ringing(family, times, rtol):
    options = {"u": 1, "rtol": rtol, "error_on": "outputs", "states": False}
    return np.concatenate([bw.solve(family.at(mu), times, **options).y for mu in STEELS])


def prepare_ringing(solver):
    family, times = ringing_cantilever()
    if solver != "bromwich":
        return partial(full_ringing, family, times, REDUCED_RTOL)
    options = {"u": 1, "rtol": REDUCED_RTOL, "error_on": "outputs"}
    model = bw.reduce(family, [(0.7, 1.4)] * 2, (0, times[-1]), **options)
    return lambda: np.concatenate([model.solve(mu, times, states=False).y for mu in STEELS])


@pytest.mark.parametrize("solver", ["bromwich", "full solves"])
def test_ringing(entered, solver):
    judge = partial(output_error, exact=full_ringing(*ringing_cantilever(), 1e-6))
    work = f"A ringing cantilever, reduced: {len(STEELS)} queries"
    entered(work, solver, prepare_ringing, solver, judge=judge, rtol=REDUCED_RTOL)
