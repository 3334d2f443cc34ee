"""Accurate solutions from NumPy and SciPy alone, mostly by Padé time stepping of order 11.

Each function takes a number of steps. The suite runs it with that number and with twice as many,
and takes the difference for the uncertainty of the finer result.
"""

import functools
from math import ceil, comb, factorial

import numpy as np
import scipy.sparse as sp
from problems import Problem
from scipy.sparse.linalg import expm_multiply, splu

import bromwich as bw

FEWEST_STEPS = 6  # between two stops


def _roots(degree):
    return np.roots([comb(degree, j) * factorial(11 - j) for j in range(degree, -1, -1)])


# The (5, 6) approximant of exp is L-stable, so it also jumps to a consistent state.
ZEROS = np.sort_complex(_roots(5))
POLES = [pole for pole in -_roots(6) if pole.imag > 0]


def _propagator(E, A, duration, steps):
    is_dae, shifted = not E.diagonal().all(), []
    for pole in POLES:
        matrix = sp.csc_array(E - duration / steps / pole * A)
        shifted.append((pole, matrix, splu(matrix)))

    def solve(matrix, factors, b):
        x = factors.solve(b)
        return x + factors.solve(b - matrix @ x) if is_dae else x

    def step(x):
        zeros = iter([*ZEROS, np.inf])
        for pole, matrix, factors in shifted:
            for mirror in (np.asarray, np.conj):
                # (1 - z/q) / (1 - z/p) = p/q + (1 - p/q) / (1 - z/p)
                ratio = mirror(pole) / next(zeros)
                x = ratio * x + (1 - ratio) * mirror(solve(matrix, factors, mirror(E @ x) + 0j))
        return x.real.copy()

    advance = step
    if A.shape[0] < min(1000, 2 * steps):  # the step's dense matrix pays
        advance = step(np.eye(A.shape[0])).dot
    return lambda state: functools.reduce(lambda x, _: advance(x), range(steps), state)


def pade(problem, steps, fewest=FEWEST_STEPS):
    """For any problem."""
    last = {}  # even times share their factorizations

    def propagate(E, A, state, duration):
        if abs(duration / last.get("duration", np.inf) - 1) > 1e-13:
            share = ceil(steps * duration / problem.times[-1] - 1e-9)
            last["run"] = _propagator(E, A, duration, max(share, min(steps, fewest)))
            last["duration"] = duration
        return last["run"](state)

    return problem.march_unforced(propagate)


def taylor(problem, steps):
    """For a fast oscillation that is not stiff, with E the identity: SciPy's Taylor series."""

    def propagate(E, A, state, duration):
        for _ in range(steps):
            state = expm_multiply(duration / steps * A, state)
        return state

    return problem.march_unforced(propagate)


def short_chain(problem, steps):
    """For a long chain, early: its motion has not yet left the 100 masses at either end."""
    masses, ends = problem.n // 2, np.r_[:100, -100:0] % (problem.n // 2)
    kept = np.r_[ends, masses + ends, 2 * masses]
    A, E = (matrix[kept][:, kept] for matrix in (problem.A, problem.E))
    x = np.zeros((problem.n, len(problem.times)))
    x[kept] = pade(
        Problem(bw.System(A, problem.B[kept], E=E), problem.times, problem.inputs), steps
    )
    return x


def separable(line, dimensions, problem, steps):
    """For a Kronecker sum of one line's A, where x0 and B are powers of that line's bump.

    Then ``expm(s A) B`` is a power too, and Gauss's rule integrates it against the input.
    """
    [end] = problem.times
    edges = end * np.r_[0, 2.0 ** np.arange(-20, -3), np.arange(1, 9) / 8]
    points, weights = np.polynomial.legendre.leggauss(steps)
    lags = (edges[:-1, None] + np.outer(np.diff(edges), points + 1) / 2).ravel()
    inputs = [sum(term.value(end - lag) for term in problem.terms) for lag in lags]
    weights = np.r_[np.outer(np.diff(edges), weights / 2).ravel() * inputs, 1]
    factors = pade(Problem(line, [*lags, end], x0=bw.gallery.bump(line.A.shape[0])), steps).T
    rest = np.array([functools.reduce(np.kron, [v] * (dimensions - 1)) for v in factors])
    return ((factors.T * weights) @ rest).reshape(-1, 1)


def relative_error(x, exact):
    """In the 2-norm, algebraic unknowns included, at the worst time."""
    return float(np.max(np.linalg.norm(x - exact, axis=0) / np.linalg.norm(exact, axis=0)))


def output_error(y, exact):
    """Of the worst output, relative to its peak."""
    return float((np.abs(y - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())
