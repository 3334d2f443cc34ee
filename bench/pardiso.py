"""MKL PARDISO at its fastest settings, and a fixed-step method on one of its factorizations."""

import importlib.util

import numpy as np
import scipy.sparse as sp
from timing import InapplicableError

# Hairer and Wanner's L-stable SDIRK method of order 4. Its last stage is the result.
GAMMA = 1 / 4
STAGES = [
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
]


def require_pardiso():
    if not importlib.util.find_spec("pypardiso"):
        raise InapplicableError("not installed")
    import pypardiso

    return pypardiso


def is_definite(matrix):
    """As far as a user would look."""
    return matrix.diagonal().min() > 0 and abs(matrix - matrix.T).max() < 1e-12 * matrix.max()


def pardiso_solver(matrix, is_definite):
    """With the parallel ordering, and without needless refinement or the wrapper's checks."""
    solver = require_pardiso().PyPardisoSolver(mtype=2 if is_definite else 11)
    settings = {1: 1, 2: 3} | ({} if is_definite else {10: 13, 11: 1, 13: 1})
    if not matrix.diagonal().all():
        settings[8] = 2  # the pivots of a saddle point are perturbed, and need refinement
    for index, value in settings.items():
        solver.set_iparm(index, value)
    stored = sp.csr_matrix(sp.triu(matrix) if is_definite else matrix)
    stored.sort_indices()
    solver.set_phase(12)
    solver._call_pardiso(stored, np.zeros(stored.shape[0]))
    solver.set_phase(33)
    return lambda b: solver._call_pardiso(stored, b)


def sdirk(E, A, forcing, x, end, steps, is_definite):
    """Yields the state after each step."""
    h = end / steps
    solve, E = pardiso_solver(E - h * GAMMA * A, is_definite), sp.csr_array(E)
    for t in h * np.arange(steps):
        start, rises = E @ x, []
        for row in STAGES:
            known = sum((weight * rise for weight, rise in zip(row, rises, strict=True)), start)
            x = solve(known + h * GAMMA * forcing(t + h * (sum(row) + GAMMA)))
            rises.append((E @ x - known) / GAMMA)
        yield x
