"""One run of the discontinuous Galerkin method in time, from rest. ``csrc/steps/`` takes the steps.

On each step a signal is a polynomial, and each kernel is a matrix on its Legendre coefficients.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss

from bromwich import _core
from bromwich._arguments import Array, as_sparse
from bromwich.errors import AccuracyError
from bromwich.guarantee.memory import (
    CUSP_FLOORS,
    DAMPED_RINGING,
    JUMP_SPACING,
    NOISE_SAFETY,
    SLOWEST_FALL,
    UNSTABLE_STEP,
)
from bromwich.guarantee.solves import PEAK_SHARE
from bromwich.linalg.memory import Factor, collected, factors_of
from bromwich.linalg.operator import Operator
from bromwich.linalg.pencil import Combination
from bromwich.methods.problem import Problem
from bromwich.models.kernels import Delay, Power
from bromwich.parallel import checkpoint, thread_map
from bromwich.signals.signal import Signal
from bromwich.spectrum.roots import Ringing

# The order of these is that of the enumerations in csrc/steps/.
_PLAIN, _DELAY, _FRACTIONAL, _FILTER = range(4)
_DONE, _OVERFLOW, _TOO_STEEP, _OUT_OF_TRIALS = range(4)
_STATES, _OUTPUTS, _FIELD = range(3)

_THREADED = 1000  # unknowns; tunes speed


class Model(NamedTuple):
    """``T(z) [x; u] = 0``, where u is the `signals`, and each column of T acts on an integral of
    one of the `orders`.

    The coordinates in the `basis` are x and its derivatives. Times the `readings` of each, plus the
    `offset`, they give those of the gauge. No root of T is beyond the `fastest`, and none beyond
    the `unstable` radius grows. Beyond its `reach`, rounding may make T singular. The
    `ringing` roots are lightly damped.
    """

    T: Operator
    orders: Array
    basis: Any
    signals: Sequence[Signal]
    readings: Array
    offset: Array
    fastest: float
    reach: float
    unstable: float
    ringing: Ringing


def integrated(T: Operator, orders: Array) -> tuple[Operator, Array]:
    """The operator on integrals of its columns, of at least those orders, and the orders.

    Differentiating costs digits, so as little as possible is integrated. An equation is, where a
    kernel would otherwise read an impulse, or a matrix the derivative of one.
    """
    if not orders.any():
        return T, orders
    terms = [*zip(factors_of(T), map(sp.coo_array, T.matrices), strict=True)]
    of_rows, orders, total = np.zeros(T.matrices[0].shape[0], int), orders.copy(), 0
    while total < (total := orders.sum()):
        for f, M in terms:
            np.maximum.at(of_rows, M.row, orders[M.col] - (f == Factor()))
        for f, M in terms:
            np.maximum.at(orders, M.col, of_rows[M.row] - f.power)
    raised = []
    for f, M in terms:
        powers = f.power + orders[M.col] - of_rows[M.row]
        for power in np.unique(powers).tolist():
            own = sp.coo_array((M.data * (powers == power), (M.row, M.col)), M.shape)
            raised.append(
                (Factor(power, f.kernel), own if sp.issparse(T.matrices[0]) else own.toarray())
            )
    return collected(raised), orders


def nodes_per_step(unknowns: int, is_sparse: bool = False) -> float:
    """What a step counts of `max_nodes`, which limits the work. By default a large model that is
    stepped whole gets about a minute, and at least a thousand steps."""
    return float(np.clip(unknowns / 20, 4, 1000) if is_sparse else np.clip(unknowns / 100, 0.25, 4))


def march(
    model: Model, problem: Problem, times: Array, horizon: float, size: int, level: float
) -> tuple[Array, Array, Array, Array]:
    """By time: the derivatives of x that are read; of the judged sizes, what a blurred kink leaves
    in doubt and how much ringing was damped; and the largest watched norm so far.

    Each step has `size` coefficients, and is off by `level` times the values that it is seen with.
    """
    n, gauge = model.T.matrices[0].shape[0], problem.gauge
    if (highest := model.orders.max() + len(model.readings) - 1) >= size - 1:
        raise AccuracyError(f"the response holds derivatives of order {highest}, too high to step")
    longest = UNSTABLE_STEP * size / max(model.unstable, 1e-300)
    each = nodes_per_step(n, is_sparse := sp.issparse(model.T.matrices[0]))
    most, factorize = int(min(problem.nodes_left, 1e18) / each), None
    if is_sparse:
        whole = Combination([as_sparse("T", M[:, :n]) for M in model.T.matrices])
        factorize = partial(_factorized, whole, problem.options.workers if n > _THREADED else 1)
    coordinates = np.zeros((len(times), *model.readings.shape[:2]), gauge.dtype)
    on_outputs, on_field = problem.tolerance.on_outputs, problem.tolerance.on_field
    watched = slice(gauge.sketch_width, None) if on_outputs else slice(gauge.sketch_width)
    readings = model.readings[..., watched].reshape(coordinates[0].size, -1).T
    measure = _FIELD if on_field else _OUTPUTS if on_outputs else _STATES
    doubts, losses = np.zeros((2, len(times), len(readings) if on_outputs else 1))
    ending, time, trials, norms = _core.march(
        coordinates,
        doubts,
        losses,
        times,
        _rule(size, gauge.is_real),
        _described(model.T, size),
        [*map(_parts_of, model.signals)],
        (model.orders.tolist(), readings, model.offset[watched], measure),
        (horizon, level, PEAK_SHARE, longest, model.fastest, model.reach, most),
        model.ringing,
        (*DAMPED_RINGING, NOISE_SAFETY, *CUSP_FLOORS, JUMP_SPACING, SLOWEST_FALL),
        factorize,
        checkpoint,
    )
    problem.ledger.nodes += int(np.ceil(trials * each))
    if ending == _OVERFLOW:
        raise AccuracyError(f"the solution overflows, or a step is singular, at t = {time:.6g}")
    if ending == _TOO_STEEP:
        raise AccuracyError(
            f"the response is unbounded or too steep just after t = {time:.6g}; leave that time out"
        )
    if ending == _OUT_OF_TRIALS:
        raise AccuracyError(
            f"the steps need more than max_nodes = {problem.options.max_nodes:,}, at "
            f"{each:.3g} nodes each; raise that or rtol, or ask for earlier times"
        )
    return coordinates, doubts, losses, np.maximum.accumulate(norms)


def _derivative(size: int) -> Array:
    """On the orthonormal Legendre polynomials of [0, 1], with the jump at the start."""
    right = np.sqrt(2.0 * np.arange(size) + 1)
    left = right * (-1) ** np.arange(size)
    return np.triu(np.outer(right, right)) + np.tril(np.outer(left, left), -1)


@lru_cache
def _rule(size: int, is_real: bool) -> tuple[Array, ...]:
    """Gauss's nodes and weights, and the eigenvalues, vectors and duals of the derivative."""
    (x, weights), (rates, modes) = leggauss(size), np.linalg.eig(_derivative(size))
    own = (rates.imag >= 0) | (not is_real)
    return (x + 1) / 2, weights / 2, rates[own], modes.T[own], np.linalg.inv(modes)[own].T


@lru_cache
def _power_of_derivative(size: int, order: float) -> Array:
    return scipy.linalg.fractional_matrix_power(_derivative(size), order).real.T


def _described(T: Operator, size: int) -> tuple[Any, ...]:
    terms = []
    for M, factor in zip(T.matrices, factors_of(T), strict=True):
        kernel: Any = factor.kernel
        if isinstance(kernel, Delay):
            kernel = _DELAY, kernel.tau
        elif isinstance(kernel, Power):
            kernel = _FRACTIONAL, kernel.order, _power_of_derivative(size, kernel.order)
        else:
            kernel = (_FILTER, _described(kernel.T, size)) if kernel else (_PLAIN,)
        entries = sp.find(M) if sp.issparse(M) else (*M.nonzero(), M[M.nonzero()])
        terms.append((factor.power, *entries, *kernel))
    return *T.matrices[0].shape, terms


def _parts_of(signal: Signal) -> tuple[list[Any], list[Any]]:
    modes = [(mode.weight, mode.rate, mode.power, mode.delay) for mode in signal._modes]
    return modes, [(record.breaks, record.derivatives) for record in signal._records]


def _factorized(whole: Combination, workers: int, weights: Array) -> Callable[[Array], Array]:
    """A sparse LU for each mode of the derivative, and the solve of a column with each."""
    workers = whole.layout.threads_that_fit(workers)
    lus = thread_map(partial(whole.factorize_sum, force_complex=True), weights, workers)

    def solve(x: Array) -> Array:
        each = thread_map(lambda k: lus[k].solve(x[:, k], check=False), range(len(lus)), workers)
        return np.transpose(each)

    return solve
