"""The operator of any system, ``T(z) = zE - A - sum of k_j(z) A_j``, and its kernels' values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import EPS, Array, as_sparse, to_dense
from bromwich.errors import InputError
from bromwich.linalg.operator import Operator, Term
from bromwich.linalg.pencil import Pencil
from bromwich.models.facts import Fact
from bromwich.models.forms import memory_of, state_count, without_memory, without_ratio
from bromwich.models.kernels import Delay, Power
from bromwich.models.system import System

_CIRCLE = 1e-3 * np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)  # over the longest delay


@dataclass(frozen=True)
class Factor:
    """``z^power kernel(z)``. A kernel is a `Delay`, a `Power` below 1, or a `Filter`."""

    power: int = 0
    kernel: Any = None

    def __call__(self, z: Any) -> Any:
        return z**self.power * (1 if self.kernel is None else self.kernel(z))


@dataclass(frozen=True, eq=False)
class Filter:
    """A kernel with unknowns w of its own, of which the last is its output: ``T(z) [w; input] =
    0``, with dense matrices."""

    T: Operator

    def __call__(self, z: Any) -> Any:
        """NaN at a pole. One that cancels at 0, as in a distributed delay, has its limit."""
        points = np.ravel(z)
        values = self.of_weights(self.T.weights(points))
        if (gaps := np.isnan(values) & (points == 0)).any() and (taus := delays_in(self.T)):
            around = self(_CIRCLE / max(taus))
            if np.abs(around - around.mean()).max() < 0.1 * np.abs(around).max():
                values[gaps] = around.mean() if values.dtype.kind == "c" else around.mean().real
        return values.reshape(np.shape(z))[()]

    def of_weights(self, weights: Any) -> Array:
        matrices = self.T.stacked(weights)
        return -(inverses(matrices[..., :-1])[0][:, -1] * matrices[..., -1]).sum(axis=1)


@Fact
def operator_of(system: System) -> Operator:
    """The first term is zE, and the second -A. Each has a CSC array and a `Factor`."""
    plain = without_memory(system)
    return collected([(Factor(1), plain.E), (Factor(), -plain.A), *memory_terms(system)])


def memory_terms(system: System) -> list[tuple[Factor, Any]]:
    return [(_factor(kernel), -matrix) for kernel, matrix in memory_of(system)]


def pencil_at(system: System, z: complex, backend: str = "auto") -> Pencil:
    """One that equals T at this z. All share a symbolic analysis."""
    T = operator_of(system if z else without_ratio(system))  # damping does nothing at rest
    A = as_sparse("A", T.combination.assemble([0, *-finite_weights(T, complex(z))[1:]]))
    return Pencil(T.matrices[0], A, backend, T.combination.layout)


@np.errstate(all="ignore")
def finite_weights(T: Operator, z: Any) -> Array:
    weights = np.array(T.weights(z))
    if len(poles := np.extract(~np.isfinite(weights).all(axis=0), z)):
        raise InputError(f"a kernel has a pole at z = {poles[0]:.10g}, or overflows there")
    return weights


def collected(terms: Iterable[tuple[Any, Any]]) -> Operator:
    """With one matrix for each factor."""
    sums: dict[Factor, Any] = {}
    for factor, matrix in terms:
        sums[factor] = sums[factor] + matrix if factor in sums else matrix
    matrices = (as_sparse("A", M) if sp.issparse(M) else M for M in sums.values())
    return Operator(tuple(map(Term, matrices, sums)))


def factors_of(T: Operator) -> list[Any]:
    return [term.factor for term in T.terms]


def kernels_in(T: Operator) -> list[Any]:
    """Its delays and powers, those within filters too."""
    kernels = [factor.kernel for factor in factors_of(T) if factor.kernel]
    return [k for own in kernels for k in (kernels_in(own.T) if isinstance(own, Filter) else [own])]


def delays_in(T: Operator) -> list[float]:
    return [kernel.tau for kernel in kernels_in(T) if isinstance(kernel, Delay)]


def split_delays(T: Operator) -> tuple[Operator, Operator]:
    """Its terms that are not delayed, and those that are."""
    is_late = [isinstance(factor.kernel, Delay) for factor in factors_of(T)]
    return Operator(tuple(compress(T.terms, np.logical_not(is_late)))), Operator(
        tuple(compress(T.terms, is_late))
    )


def square(T: Operator) -> Operator:
    """Without the columns of its inputs."""
    return Operator(
        tuple(t._replace(matrix=M) for t in T.terms if (M := t.matrix[:, : len(t.matrix)]).any())
    )


def realised(T: Operator, is_chosen: Callable[[Filter], bool]) -> Operator:
    """A dense one, with the unknowns of some filters after its own, and before any inputs."""
    kernels = [factor.kernel for factor in factors_of(T)]
    chosen = (j for j, k in enumerate(kernels) if isinstance(k, Filter) and is_chosen(k))
    if (j := next(chosen, None)) is None:
        return T
    matrix, inner = T.matrices[j], kernels[j].T
    (n, width), (scaled, rows, columns) = matrix.shape, equilibrated(matrix)
    # Each copy of the filter beyond the rank would add its poles to the roots.
    left, sizes, right = np.linalg.svd(scaled)
    rank = int(np.sum(sizes > n * EPS * sizes[0]))
    driven, read = left[:, :rank] * sizes[:rank] / rows, right[:rank] / columns
    if rank == len(touched := np.flatnonzero(matrix.any(axis=0))):
        driven, read = matrix[:, touched], np.eye(width)[touched]
    added = rank * len(inner.matrices[0])

    def widened(M: Array, own: Array, below: bool) -> Array:
        whole = np.hstack([M[:, :n], own, M[:, n:]])
        return np.pad(whole, [(n, 0) if below else (0, added), (0, 0)])

    terms = [(t.factor, widened(t.matrix, np.zeros((n, added)), False)) for t in T.terms]
    outputs = np.pad(driven, [(0, 0), (added - rank, 0)])
    terms[j] = Factor(factors_of(T)[j].power), widened(0 * matrix, outputs, False)
    for M, factor, _ in inner.terms:
        terms += [
            (factor, widened(np.kron(M[:, -1:], read), np.kron(M[:, :-1], np.eye(rank)), True))
        ]
    return realised(collected(terms), is_chosen)


def linearised(T: Operator) -> Pencil:
    """Of a dense polynomial. Its unknowns come first, and then the rates that it needs."""
    n, degree = len(T.matrices[0]), max(1, *(factor.power for factor in factors_of(T)))
    powers = np.zeros((degree + 1, n, n), np.result_type(*T.matrices))
    powers[[factor.power for factor in factors_of(T)]] = T.matrices
    while len(powers) > 2:
        top, n = powers[-1], powers.shape[1]
        rates = n + np.arange(len(used := np.flatnonzero(top.any(axis=0))))
        powers = np.pad(powers[:-1], [(0, 0), (0, len(used)), (0, len(used))])
        powers[-1, :n, n:] = top[:, used]
        powers[:, rates], powers[:, used] = powers[:, used], 0  # so that those rows say q' = v
        powers[1, used, used], powers[0, used, rates] = 1, -1
    return Pencil(as_sparse("E", powers[1]), as_sparse("A", -powers[0]))


def with_ports(system: System, x0: Array) -> Array:
    """The states of a connected system's parts, followed by its ports. Without memory those do not
    matter. With it they are the kernels' history: what they read while the parts rest at x0."""
    known, n = len(x0), state_count(system)
    if not memory_of(system) or not x0.any():
        return np.pad(x0, (0, n - known))
    rows = pencil_at(system, 0).A[known:]
    own, given = rows[:, known:].toarray(), rows[:, :known] @ x0
    ports = np.linalg.lstsq(own, -given, rcond=None)[0]
    if np.abs(own @ ports + given).max() > 1e-10 * np.abs(given).max():
        raise InputError(
            "the ports cannot have rested with the parts at x0, as when a fractional integral "
            f"reads a constant for ever; give x0 all {n} entries, the history of the ports last"
        )
    return np.r_[x0, ports]


def equilibrated(matrices: Array, rows: Any = None) -> tuple[Array, Array, Array]:
    """Dense ones, times the powers of two for their rows and their columns, which follow."""
    if rows is None:
        rows = np.ldexp(1.0, -np.frexp(np.abs(matrices).max(axis=-1, keepdims=True))[1])
    matrices = matrices * rows
    columns = np.ldexp(1.0, -np.frexp(np.abs(matrices).max(axis=-2, keepdims=True))[1])
    return matrices * columns, rows, columns


@np.errstate(all="ignore")
def inverses(matrices: Array, inverts: bool = True) -> tuple[Array, Array]:
    """Of a stack, and the logarithms of the determinants. Those of a singular one are NaN."""
    scaled, rows, columns = equilibrated(matrices, _core.row_scales(np.abs(matrices)))
    signs, logs = np.linalg.slogdet(scaled)
    logs = logs + 1j * np.angle(signs) - np.log(rows).sum((1, 2)) - np.log(columns).sum((1, 2))
    is_lost = ~np.isfinite(logs)
    if inverts:
        scaled[is_lost] = np.eye(scaled.shape[1])
        scaled = columns.swapaxes(1, 2) * np.linalg.inv(scaled) * rows.swapaxes(1, 2)
    scaled[is_lost] = logs[is_lost] = np.nan
    return scaled, logs


def _factor(kernel: Any) -> Factor:
    if isinstance(kernel, Power):
        whole, rest = divmod(kernel.order, 1)
        return Factor(int(whole), Power(rest) if rest else None)
    return Factor(0, kernel if isinstance(kernel, Delay) else _filter_of(kernel))


@Fact
def _filter_of(kernel: System) -> Filter:
    if not state_count(kernel):
        return Filter(collected([(Factor(), np.c_[1, -kernel.D])]))
    T, B, C, D = operator_of(kernel), kernel.B, kernel.C, kernel.D
    terms = [(term.factor, np.pad(term.matrix.toarray(), ((0, 1), (0, 2)))) for term in T.terms]
    n = B.shape[0]
    ports = np.block([[np.zeros((n, n + 1)), -to_dense(B)], [-to_dense(C), np.ones((1, 1)), -D]])
    return Filter(collected([*terms, (Factor(), ports)]))
