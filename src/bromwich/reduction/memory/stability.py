"""What rules out unstable roots of a large model with memory, beyond those of its projection.

A dissipative part has none by itself. In a loop, its residuals bound the error of its ports. If the
small loop returns that error with a gain below one all along the line, then by Rouché's theorem the
true loop has as many unstable roots as the small one. Where that gain is not shown, the basis is
probed. The roots of any other model are searched.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bromwich._arguments import EPS, Array, Sparse, as_sparse
from bromwich.errors import AccuracyError
from bromwich.guarantee.memory import PROBES, RESIDUAL_SHARE, SMALL_GAIN
from bromwich.linalg.definiteness import hermitian_and_skew, is_semidefinite
from bromwich.linalg.memory import Factor, Filter, delays_in, factors_of, inverses
from bromwich.linalg.operator import Operator, Term
from bromwich.linalg.pencil import Breakdown
from bromwich.models.blocks import entries_where
from bromwich.models.kernels import Delay, Power
from bromwich.models.system import System
from bromwich.parallel import allowed_threads, thread_map
from bromwich.reduction.memory.block import Block, chunks, solver_of
from bromwich.reduction.memory.equations import Modulus
from bromwich.reduction.memory.projection import Projection
from bromwich.spectrum.enclosure import enclose

# These limit the work. The second norm is made for the points that the first has left.
_MOST_SHIFTS, _MOST_DECADES, _NORMS = 30, 6, 2
_THREADED_SIZE = 1000  # tunes speed


class Dissipation:
    """``Re x^H T(z) x / z^order >= x^H H x``, where H is a sum of one matrix for each term, times
    the least value that its factor takes. The order is 1 if T is of second order, and else 0.

    It `holds` if H is semidefinite right of sigma, where T then has no root.
    """

    @np.errstate(all="ignore")
    def __init__(self, T: Operator, sigma: float, is_stable: Callable[[Filter], bool]) -> None:
        terms = [term for term in T.terms if term.matrix.nnz]
        self._factors = factors = factors_of(Operator(tuple(terms)))
        self.order = int(any(f.power + isinstance(f.kernel, Power) > 1 for f in factors))
        threads = allowed_threads() if terms[0].matrix.shape[0] > _THREADED_SIZE else 1
        self._is_plain = self._is_hermitian = True  # whether the matrices are semidefinite, and T's
        self._matrices, self._signs = zip(*thread_map(self._bounding, terms, threads), strict=True)
        line = sigma * (1 + 1j * np.sinh(np.arange(0, 60, 0.02)))
        # A far arc closes it, since a negative mass or capacity shows on no line.
        least = self._least(np.r_[line, abs(line[-1]) * 1j ** np.arange(0, 1, 0.05)], 0)
        self.holds = (
            all(is_stable(f.kernel) for f in factors if isinstance(f.kernel, Filter))
            and bool(np.isfinite(least).all())
            and ((self._is_plain and min(least) >= 0) or is_semidefinite(self._sum(least)))
        )

    def _bounding(self, term: Term) -> tuple[Sparse, float]:
        """A term's matrix in H, and its sign. With none, the factor counts by its modulus."""
        (hermitian, skew), M = hermitian_and_skew(term.matrix), term.matrix
        if (factor := factors_of(Operator((term,)))[0]) == Factor(self.order):
            self._is_plain, self._is_hermitian = is_semidefinite(hermitian), skew is None
            return hermitian, 1
        if isinstance(factor.kernel, Modulus):  # a multiple of M or K
            return hermitian, 1
        sign = np.sign(M.diagonal().real.sum())
        if skew is None and sign and is_semidefinite(sign * M):
            return sign * M, 0 if delays_in(Operator((term,))) else sign
        return sp.diags_array((abs(M).sum(axis=0) + abs(M).sum(axis=1)) / 2), 0

    @property
    def diffuses(self) -> bool:
        """Whether nothing in it can ring."""
        has_filters = any(isinstance(f.kernel, Filter) for f in self._factors)
        return self.holds and self._is_hermitian and not (self.order or has_filters)

    def on(self, z: Array) -> Sparse:
        """An H that bounds the modulus at some points. Where all terms lie in one quadrant, as in
        diffusion, it is larger along the middle of that."""
        turned = self._least(z, 0.5)
        may_turn = self._is_plain and self._is_hermitian and not self.order and min(turned) >= 0
        return self._sum(turned if may_turn else self._least(z, 0))

    def _sum(self, weights: Sequence[float]) -> Sparse:
        return as_sparse("A", sum(c * M for c, M in zip(weights, self._matrices, strict=True)))

    def _least(self, z: Array, turn: float) -> list[float]:
        z = np.r_[z, z.conj()]
        values = (f(z) / z**self.order / (z / np.abs(z)) ** turn for f in self._factors)
        return [
            (sign * v.real + 8 * EPS * np.abs(v) if sign else -np.abs(v)).min()
            for sign, v in zip(self._signs, values, strict=True)
        ]


def loop_round(T: Operator, own: Array) -> Array:
    """Those unknowns, and all that both drive them and are driven by them."""
    if len(own) == T.matrices[0].shape[0]:
        return own
    return np.flatnonzero(np.isin(labels := _loops(T), labels[own]))


def _loops(T: Operator) -> Array:
    return connected_components(sum(abs(M) for M in T.matrices), connection="strong")[1]


def doubted_points(
    projection: Projection, dissipations: Sequence[Dissipation], z: Array, margins: Array
) -> Array:
    """Those of the line at which the gain is not shown to be small. It may be so many times larger
    between them. A block's ports err by ``reads T^{-1} residuals``."""
    S, blocks = _sensitivities(projection, z), projection.blocks
    residuals = [block.residuals(block.loads, z, RESIDUAL_SHARE) for block in blocks]
    rows, columns = (
        np.cumsum([*map(len, each)])[:-1] for each in ([b.loads for b in blocks], projection.reads)
    )
    doubted = np.arange(len(z))
    for _ in range(_NORMS):
        left, right = [], []
        each = zip(blocks, dissipations, residuals, projection.reads, strict=True)
        for block, dissipation, (coordinates, vectors), reads in each:
            short = _whitened(dissipation.on(z[doubted]), np.r_[vectors, reads.conj()], block)
            scales = np.abs(z[doubted, None, None]) ** -dissipation.order
            left.append((scales * coordinates[doubted] @ short[: len(vectors)]).swapaxes(1, 2))
            right.append(short[len(vectors) :].conj())
        gains = [
            [
                np.linalg.norm(R @ X @ W, axis=(1, 2))
                for W, X in zip(right, np.split(band, columns, 2), strict=True)
            ]
            for R, band in zip(left, np.split(S[doubted], rows, 1), strict=True)
        ]
        radii = np.abs(
            np.linalg.eigvals(np.nan_to_num(np.transpose(gains), nan=1e100, posinf=1e100))
        )
        if not len(doubted := doubted[~(radii.max(axis=1) * margins[doubted] <= SMALL_GAIN)]):
            break
    return z[doubted]


def _sensitivities(projection: Projection, z: Array) -> Array:
    """The forces on the blocks' loads, with which the small loop answers an error in what it
    reads: ``b - b G b``, where b is the coupling and G the small model's compliance."""
    (small, V), kept = projection.small(projection.sizes), len(projection.kept)
    U, W = map(projection.spread, ([block.loads for block in projection.blocks], projection.reads))
    coupling = projection.T.with_matrices(projection.coupling(U, W.conj()))
    read, driven = W @ V.T, V.conj() @ U.T

    def at(z: Array) -> Array:
        b, inverse = (
            coupling.stacked(coupling.weights(z)),
            inverses(small.stacked(small.weights(z)))[0],
        )
        return b[:, kept:, kept:] - (b[:, kept:] @ read) @ inverse @ (driven @ b[..., kept:])

    return np.concatenate([*map(at, chunks(z, len(V)))])


def _whitened(H: Sparse, rows: Array, block: Block) -> Array:
    """Short rows with the inner products that these have in H^{-1}."""
    try:
        gram = solver_of(H, *block.how)(rows) @ rows.T.conj() if len(rows) else np.zeros((0, 0))
    except Breakdown:
        return np.full((len(rows), 1), np.inf)
    units = np.sqrt(np.abs(gram.diagonal())) + 1e-300
    squares, axes = np.linalg.eigh(gram / units / units[:, None])
    return units[:, None] * axes * np.sqrt(np.abs(squares))


def probe(projection: Projection, low: float, high: float) -> None:
    """Grows each basis between two frequencies, by the responses to its loads and to what is read.
    A mode that the loop could drive unstable has a large share of one of those."""
    for block, reads in zip(projection.blocks, projection.reads, strict=True):
        block.seek(reads.conj())
        terms = zip(block.T.matrices, factors_of(block.T), strict=True)
        diagonals = {f.power: np.abs(M.diagonal()) for M, f in terms if not f.kernel and M.nnz}
        masses = diagonals.get(power := max(diagonals, default=0), np.zeros(1))
        if power and 0 in diagonals and masses.any():
            stiffest = np.max(diagonals[0][masses > 0] / masses[masses > 0]) ** (1 / power)
            high = max(min(high, stiffest), low)
        for z in np.geomspace(low, high, min(int(np.log10(high / low) + 1.5), _MOST_DECADES)):
            block.add_shift(z, z)
            block.extend(block.basis.size + PROBES * (len(block.loads) + len(reads)), first=-1)


def unstable_shifts(T: Operator, sigma: float, horizon: float) -> list[complex]:
    """Shifts beside the unstable eigenvalues of pencils that have the kernels frozen: a delay at
    three phases, and a fractional derivative of the highest order as its tangent. What leads from
    one loop to another moves no root, and modal damping only helps, so both are left out."""
    labels, terms = _loops(T), []
    for f, M in zip(factors_of(T), T.matrices, strict=True):
        M = entries_where(M, labels[M.indices] == labels.repeat(np.diff(M.indptr)))
        terms += [(f, M)] * (M.nnz and not isinstance(f.kernel, Modulus))
    top, shifts = max(f.power for f, _ in terms), list[complex]()
    for phase in (1, 1j, -1) if any(isinstance(f.kernel, Delay) for f, _ in terms) else (1,):
        powers = [0 * T.matrices[0]] * 6
        for f, M in terms:
            value = np.real_if_close(Factor(0, f.kernel)(sigma))
            share = f.kernel.order if isinstance(f.kernel, Power) and f.power == top else 0
            value = value * (phase if isinstance(f.kernel, Delay) else 1)
            powers[f.power] = powers[f.power] + (1 - share) * value * M
            powers[f.power + 1] = powers[f.power + 1] + share * value / sigma * M
        K, D, M, *higher = (as_sparse("A", X) for X in powers)
        if any(X.nnz for X in higher):
            raise AccuracyError("the roots of a large model above second order cannot be searched")
        frozen = System.second_order(M, D, K) if M.nnz else System(-K, E=D)
        found = enclose(frozen, (horizon, horizon))
        points = np.r_[found.poles, found.outline, found.outline.conj()]
        for z in sorted(points[points.real > sigma], key=lambda z: -z.real):
            z = z if any(np.iscomplexobj(X.data) for _, X in terms) else z.real + 1j * abs(z.imag)
            if all(abs(z - s) > max(z.real, abs(z) / 20) for s in shifts):
                shifts.append(z + sigma / 3)
    if len(shifts) > _MOST_SHIFTS:
        raise AccuracyError(
            f"the memory might make modes unstable at {len(shifts)} frequencies up to "
            f"{max(map(abs, shifts)):.3g}, too many to search; ask for earlier times"
        )
    return shifts
