"""The problems that are timed. Published models are read from the folder in BROMWICH_MODELS."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from problems import SETTLE, STEP, Problem, pulse, sine
from references import pade, relative_error, separable, short_chain, taylor

import bromwich as bw
from bromwich import gallery


@dataclass(frozen=True)
class Case:
    problem: Callable[[], Problem]
    steps: int = 4  # of the reference
    reference: Callable = pade
    rtol: float = 1e-8
    favourite: str = "ida"  # the peer that runs first, so that the others can be stopped early
    sdirk_steps: int = 0  # the fewest of 5, 10, 20, ... that reach rtol, or their floor


def model_path(file):
    if "BROMWICH_MODELS" not in os.environ:
        pytest.skip("BROMWICH_MODELS is not set")
    return Path(os.environ["BROMWICH_MODELS"], file)


def load(file, **names):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return bw.load(model_path(file), names={"C": None} | names)


def published(file, times, *inputs, **names):
    return lambda: Problem(load(file, D=None, **names), times, inputs)


def affine(file, coefficients, times):
    """A published family of two terms, at one parameter, with a step as its input."""

    def problem():
        first, second = (load(file, A=f"A{{{j}}}", D=None) for j in (1, 2))
        A = coefficients[0] * first.A + coefficients[1] * second.A
        return Problem(bw.System(A, first.B, E=first.E), times, [STEP])

    return problem


def chain(masses, times, force):
    return lambda: Problem(gallery.chain(masses), times, [force])


def cube(points, dimensions, time, **coefficients):
    system = partial(gallery.convection_diffusion, points, **coefficients)

    def problem():
        x0 = gallery.bump(points, dimensions=dimensions)
        return Problem(system(dimensions=dimensions), [time], [SETTLE], x0)

    return Case(problem, 6, lambda *rest: separable(system(), dimensions, *rest))


def sharp_transport():
    system = gallery.convection_diffusion(2000, diffusivity=1e-4)
    return Problem(system, [0.1, 0.5], x0=gallery.bump(2000))


def hidden_oscillator(frequency):
    """Heat conduction, with a faint and barely damped oscillator as a source in the middle."""
    heat = gallery.convection_diffusion(2000, diffusivity=0.01, velocity=0).A
    A = sp.block_diag([heat, frequency * np.array([[0, 1], [-1, 0]]) - np.eye(2) / 100]).tolil()
    A[1000, 2000] = 1
    return Problem(bw.System(A), [1], x0=np.r_[gallery.bump(2000), 1e-3, 0])


transport = partial(cube, dimensions=2, time=0.4, diffusivity=0.05)
heat = partial(cube, dimensions=3, time=0.05, diffusivity=1.0, velocity=0.0)

QUADRATURE = "splu_quadrature"

LARGE = {
    "chain_settle": Case(chain(5000, [100], SETTLE), 30, short_chain),
    "chain_large": Case(chain(100_000, [10], SETTLE), 12, short_chain, favourite=QUADRATURE),
    "stokes_large": Case(
        lambda: Problem(gallery.stokes(100), [0.1], [SETTLE]), favourite="sdirk", sdirk_steps=10
    ),
    "transport_2d": replace(transport(300), favourite="sdirk", sdirk_steps=80),
    "heat_3d": replace(heat(30), favourite="expm_multiply", sdirk_steps=80),
    "rail_large": Case(
        published("rail_79841.mat", [4500], *[STEP] * 7), 7, favourite="sdirk", sdirk_steps=40
    ),
    "anemometer": Case(
        affine("anemometer_1p.mat", [0.5, 0.5], [0.02]), 6, favourite="sdirk", sdirk_steps=80
    ),
}

HARD = {
    "chain_sin": Case(chain(500, [100], sine(1)), 100, short_chain),
    "chain_sin10": Case(chain(500, [100], sine(10)), 1200, short_chain, favourite=QUADRATURE),
    "chain_pulse": Case(chain(500, [5, 25, 35, 70], pulse(10)), 20, short_chain),
    "transport_sharp": Case(sharp_transport, 40, favourite=QUADRATURE),
    "hidden_300": Case(partial(hidden_oscillator, 300), 200),
    "hidden_5000": Case(partial(hidden_oscillator, 5000), 2500),
    "building": Case(published("building.mat", [0.5, 5, 20], sine(5.2)), 800),
    "iss": Case(
        published("iss.mat", [1, 20], STEP, sine(0.775), pulse(0.3)), 800, favourite="expm_multiply"
    ),
    "beam": Case(published("beam.mat", [1, 20], STEP), 200, rtol=1e-6),
    "cd_player": Case(
        published("CDplayer.mat", [0.01, 1], STEP, sine(50)), 12_000, favourite=QUADRATURE
    ),
    "circuit_1": Case(published("MNA_1.mat", [1e-10], pulse(2e-11)), 300, rtol=1e-4),
    "circuit_5": Case(published("MNA_5.mat", [1, 5], STEP), 380, rtol=1e-6),
    "power_grid": Case(published("bips98_606.mat", [0.1, 2, 20], STEP), 32, rtol=1e-6),
    "navier_stokes": Case(
        published("NSE_RE_100_lvl1", [1, 10], STEP, sine(2), A="fullA", E="M"), 10, rtol=1e-6
    ),
    "rotations": Case(
        affine("synthetic.mat", [1, 0.1], [0.1, 1]), 1, taylor, favourite="expm_multiply"
    ),
}

HUGE = {
    "chain_huge": Case(chain(1_000_000, [10], SETTLE), 12, short_chain),
    "transport_huge": transport(1000),
    "heat_huge": heat(100),
}

CASES = LARGE | HARD | HUGE


@cache
def exact(name):
    """A case's reference solution, and its relative uncertainty."""
    case = CASES[name]
    problem = case.problem()
    coarse, fine = (case.reference(problem, steps) for steps in (case.steps, 2 * case.steps))
    return fine, relative_error(coarse, fine)
