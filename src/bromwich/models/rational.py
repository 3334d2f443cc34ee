"""State-space forms of transfer functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bromwich._arguments import Array, as_array
from bromwich.errors import InputError


class Form(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array
    E: Array


def from_polynomials(numerators: Sequence[Sequence[Any]], denominators: Any) -> Form:
    """For outputs by inputs of ratios, with the highest power first. The ratios of one input that
    have the same denominator share their states."""
    outputs, inputs = len(numerators), len(numerators[0])
    blocks = []
    for j in range(inputs):
        groups: dict[tuple[complex, ...], list[Array]] = {}
        for i in range(outputs):
            key = tuple(_coefficients("denominator", denominators[i][j]))
            if len(numerator := _coefficients("numerator", numerators[i][j])) or not key:
                groups.setdefault(key, [np.empty(0)] * outputs)[i] = numerator
        for denominator, column in groups.items() or [((1.0,), [np.empty(0)] * outputs)]:
            form, port = _one_input(column, np.array(denominator)), np.eye(1, inputs, j)
            blocks.append(form._replace(B=form.B @ port, D=form.D @ port))
    A, B, C, D, E = zip(*blocks, strict=True)
    diagonal = scipy.linalg.block_diag
    return Form(diagonal(*A), np.vstack(B), np.hstack(C), np.sum(D, axis=0), diagonal(*E))


def from_roots(zeros: Any, poles: Any, gain: Any) -> Form:
    """A cascade of sections of second order. One polynomial would lose clustered roots."""
    from scipy.signal import zpk2sos

    zeros, poles = (as_array(*pair).ravel() for pair in (("zeros", zeros), ("poles", poles)))
    if (factor := as_array("gain", gain)).size != 1:
        raise InputError(f"gain must be one number, got shape {factor.shape}")
    try:
        sections = [(s[:3], s[3:]) for s in zpk2sos(zeros, poles, 1.0, analog=True)]
    except ValueError:  # it is improper or complex
        sections = [([1, -z], [1, -p]) for z, p in zip(zeros, poles, strict=False)]
        sections += [([1], [1, -p]) for p in poles[len(zeros) :]]
        sections += [(np.poly(zeros[len(poles) :]), [1])]
    whole = from_polynomials([[1]], [[1]])
    for numerator, denominator in sections:
        later = from_polynomials([[numerator]], [[denominator]])
        size = _power_of_two(np.abs(np.c_[later.C, later.D]).max())  # each passes on about 1
        later, factor = later._replace(C=later.C / size, D=later.D / size), factor * size
        A, E = (scipy.linalg.block_diag(whole[k], later[k]) for k in (0, 4))
        A = A + np.outer(np.r_[0 * whole.B, later.B], np.c_[whole.C, 0 * later.C])
        B, C = np.r_[whole.B, later.B @ whole.D], np.c_[later.D @ whole.C, later.C]
        whole = Form(A, B, C, later.D @ whole.D, E)
    return whole._replace(C=factor.item() * whole.C, D=factor.item() * whole.D)


def _power_of_two(size: float) -> float:
    return float(np.exp2(np.round(np.log2(size))))


def _coefficients(name: str, value: Any) -> Array:
    return np.trim_zeros(as_array(name, value).ravel(), "f")


def _one_input(numerators: list[Array], denominator: Array) -> Form:
    """The controller form, and for the polynomial part a chain of derivatives of the input."""
    if not len(denominator):
        raise InputError("the denominator of the transfer function is zero")
    n, monic = len(denominator) - 1, denominator / denominator[0]
    width = max(n + 1, *map(len, numerators))
    rows = np.array([np.r_[np.zeros(width - len(c)), c] for c in numerators]) / denominator[0]
    rows = rows.astype(np.result_type(rows, monic))
    for k in range(width - n):  # leaves the quotient, and then the remainder
        rows[:, k + 1 : k + n + 1] -= np.outer(rows[:, k], monic[1:])
    quotient, remainder = rows[:, : width - n][:, ::-1], rows[:, width - n :]
    # With time in units of the poles' mean, the states are of the size of the input.
    degree = np.flatnonzero(monic)[-1]
    rate = _power_of_two(abs(monic[degree]) ** (1 / max(degree, 1)))
    units = rate ** np.arange(1, n + 1)
    A, B = rate * (np.eye(n, k=-1) - np.eye(n, 1) * monic[1:] / units), rate * np.eye(n, 1)
    remainder = remainder / units
    if (chain := quotient.shape[1]) == 1:
        return Form(A, B, remainder, quotient, np.eye(n))
    A, E = (
        scipy.linalg.block_diag(*pair)
        for pair in ((A, np.eye(chain)), (np.eye(n), np.eye(chain, k=-1)))
    )
    B = np.r_[B, -np.eye(chain, 1)]
    return Form(A, B, np.c_[remainder, quotient], 0 * quotient[:, :1], E)
