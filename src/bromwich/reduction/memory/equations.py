"""The operator of a system with memory, on as few unknowns as it can have, and its parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse
from bromwich.linalg.memory import (
    Factor,
    collected,
    factors_of,
    memory_terms,
    operator_of,
    split_delays,
)
from bromwich.linalg.operator import Operator
from bromwich.models.blocks import placed, submatrix
from bromwich.models.facts import Fact
from bromwich.models.forms import parts_of, state_count, structure_of, without_memory, without_ratio
from bromwich.models.system import System

_SMALL_PART, _FEW_COLUMNS = 60, 40  # unknowns; these only tune speed


@dataclass(frozen=True)
class Modulus:
    """``|z|^power``. Modal damping is no sparse matrix. While a basis grows, the Rayleigh damping
    ``ratio (|z| M + K / |z|)`` stands in for it, which is the same for the modes that resonate."""

    power: int

    def __call__(self, z: Any) -> Any:
        return np.abs(z) ** float(self.power)


OF_MASS, OF_STIFFNESS = Factor(1, Modulus(1)), Factor(1, Modulus(-1))


class Equations:
    """``T(z) q``, where the state is ``lifts[0] q + lifts[1] q'``: a structure's velocities are
    gone, and so are all `rows` but these. Each part has its unknowns."""

    def __init__(self, system: System) -> None:
        n, first, modal = state_count(system), 0, []
        self.parts, self.rows, is_kept = list[Array](), np.ones(n, bool), np.ones(n, bool)
        for part in parts_of(without_memory(system)):
            half = state_count(part) // 2 if structure_of(part) else 0
            self.rows[first : first + half] = is_kept[first + half : first + 2 * half] = False
            self.parts.append(is_kept[:first].sum() + np.arange(state_count(part) - half))
            first += state_count(part)
            if (structure := structure_of(part)) and structure.ratio:
                modal.append((structure, self.parts[-1][0]))
        self.size, self.lifts = int(is_kept.sum()), [sp.eye_array(n, format="csc")[:, is_kept]]
        if bare := structure_of(without_memory(system)):  # whose first-order form would be dear
            terms = [(Factor(1), bare.D), (Factor(2), bare.M), (Factor(), bare.K)]
            whole = memory_terms(system)
        else:
            stated = operator_of(without_ratio(system))
            terms, whole = [], [*zip(factors_of(stated), stated.matrices, strict=True)]
        if len(velocities := np.flatnonzero(~is_kept)):
            places = velocities, np.flatnonzero(~self.rows[is_kept])
            self.lifts.append(sp.csc_array((np.ones(len(velocities)), places), self.lifts[0].shape))
            whole = [
                (Factor(f.power + k, f.kernel), _lifted(M, np.flatnonzero(self.rows), lift))
                for f, M in whole
                for k, lift in enumerate(self.lifts)
            ]
        whole += [
            (f, placed(structure.ratio * M, start, start, self.size))
            for structure, start in modal
            for f, M in ((OF_MASS, structure.M), (OF_STIFFNESS, structure.K))
        ]
        self.T = Operator(tuple(t for t in collected(terms + whole).terms if t.matrix.nnz))

    def large_parts(self) -> list[Array]:
        """Without the unknowns that delays read, if those are few. With them go a few multipliers
        and what they constrain, whose impulses a basis would spread over all its vectors."""
        if self.size <= _SMALL_PART:
            return []
        late = split_delays(self.T)[1].matrices
        whole: Any = sum(abs(M) for M in self.T.matrices)
        is_read = sum((np.diff(M.indptr) for M in late), np.zeros(self.size)) > 0
        is_free = whole.diagonal() == 0
        is_kept = is_read | is_free | (whole.T @ is_free > 0)
        parts = []
        for own in self.parts:
            few = (X for X in (is_kept[own], is_read[own]) if X.sum() <= _FEW_COLUMNS)
            parts.append(own[~next(few, np.zeros(len(own), bool))] if is_read[own].any() else own)
        return [own for own in parts if len(own) > _SMALL_PART]

    def within(self, own: Array) -> Operator:
        matrices = self.T.matrices
        return (
            self.T.with_matrices([submatrix(M, own, own) for M in matrices])
            if len(own) < self.size
            else self.T
        )


equations_of = Fact(Equations)


def _lifted(matrix: Sparse, rows: Array, lift: Sparse) -> Sparse:
    """``matrix[rows] @ lift``, where no column of the lift has more than a one."""
    part = submatrix(matrix, rows, lift.indices)
    return part if lift.nnz == lift.shape[1] else part @ lift[lift.indices]
