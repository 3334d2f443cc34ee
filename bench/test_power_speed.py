"""bromwich on a power system, whose spectrum has to be searched, against IDA."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import scipy.io
from cases import Case, model_path
from peers import differential_unknowns, ida
from problems import STEP, Problem
from references import output_error, pade
from timing import replay

import bromwich as bw

pytestmark = pytest.mark.benchmark(timer=replay)

RTOL = 1e-4
IDA_RTOL = 1e-6  # the loosest power of ten at which its outputs reach RTOL
TIMES = np.linspace(0, 20, 201)[1:]


def power_system():
    file = scipy.io.loadmat(model_path("bips07_3078.mat"))
    return Problem(bw.System(file["A"], file["b"], E=file["E"]), TIMES, [STEP]), file["c"]


@cache
def reference():
    """The outputs, and the size of a typical differential unknown."""
    problem, C = power_system()
    coarse, fine = (pade(problem, steps * len(TIMES), fewest=1) for steps in (2, 4))
    assert output_error(C @ coarse, C @ fine) < RTOL / 10, "the reference is too coarse"
    return C @ fine, np.sqrt(np.mean(fine[differential_unknowns(problem)] ** 2))


def prepare(solver, size):
    problem, C = power_system()
    if solver == "IDA":
        run = ida(replace(Case(power_system), rtol=IDA_RTOL), problem, size, is_index_one=True)
        return lambda: C @ run()
    options = {"u": problem.signals, "rtol": RTOL, "error_on": "outputs", "states": False}
    return lambda: bw.solve(problem.system(C), TIMES, **options).y


@pytest.mark.parametrize("solver", ["bromwich", "IDA"])
def test_power_system(entered, solver):
    outputs, size = reference()
    judge = partial(output_error, exact=outputs)
    entered("`power_system`, n = 21,128", solver, prepare, solver, size, judge=judge, rtol=RTOL)
