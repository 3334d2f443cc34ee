"""Galerkin projection of a system with memory, part by part."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bromwich._arguments import EPS, Array, Sparse, to_dense
from bromwich.linalg.gauge import output_gains
from bromwich.linalg.memory import (
    Factor,
)
from bromwich.linalg.operator import Operator
from bromwich.models.blocks import as_slice, entries_where, submatrix
from bromwich.reduction.memory.block import Block, Shift
from bromwich.reduction.memory.equations import Equations
from bromwich.reduction.memory.modal_damping import modally_damped

LARGEST_SMALL, _MOST_PORTS = 400, 100  # these limit the work


class Projection:
    """Of equations under some loads, with a `Block` for each of some parts. The `kept` unknowns
    come first in the small model. Each part gets so many random loads besides.

    The matrices `between` hold all entries outside the parts. The blocks had the `earlier` sizes
    before they were last extended.
    """

    def __init__(
        self, equations: Equations, loads: Array, parts: list[tuple[Array, int]], *how: Any
    ) -> None:
        self.T, self.blocks, n = equations.T, list[Block](), equations.size
        self.between, draw = self.T.matrices, np.random.default_rng(0).standard_normal
        self.kept = np.setdiff1d(np.arange(n), np.concatenate([[], *(own for own, _ in parts)]))
        self.earlier, self.has_all_ports = [0] * len(parts), True
        for own, randoms in parts:
            is_out = ~np.isin(np.arange(n), own)
            self.between = [
                entries_where(M, is_out[M.indices] | is_out.repeat(np.diff(M.indptr)))
                for M in self.between
            ]
            others: Sparse = sp.hstack([M[own] for M in self.between], "csc")
            others = others[:, np.flatnonzero(abs(others).sum(axis=0))]
            if others.shape[1] > _MOST_PORTS:
                others, self.has_all_ports = others @ draw((others.shape[1], _MOST_PORTS)), False
            # A random state's own load breaks no constraint.
            T, states = equations.within(own), draw((len(own), randoms))
            moving = (M @ states / abs(M).max() for M, f, _ in T.terms if f != Factor() and M.nnz)
            columns = np.c_[loads[own], to_dense(others), sum(moving, 0 * states)]
            self.blocks.append(Block(T, own, columns, *how))

    @cached_property
    def reads(self) -> list[Array]:
        """For each block, rows that span what is read of it. Of many, only the first."""
        reads = []
        for block in self.blocks:
            rows = sp.vstack([M[:, block.own] for M in self.between], "csr")
            rows = rows[np.flatnonzero(abs(rows).sum(axis=1))]
            self.has_all_ports &= rows.shape[0] <= _MOST_PORTS
            reads.append(block.spanning(rows[:_MOST_PORTS].toarray()))
        return reads

    def seek_outputs(self, block: Block, outputs: Sparse) -> None:
        """A light part may ring where it is read, though it holds next to none of the energy that
        the loads bring. By reciprocity, it stands out under a force along what reads it."""
        rows = sp.vstack([sp.csr_array(M[:, block.own]) for M in (outputs, *self.between)])
        draws = np.random.default_rng(0).standard_normal(rows.shape[0])
        force = rows.T.conj() @ (draws / np.where((gains := output_gains(rows)) > 0, gains, 1))
        is_constraint = sum(np.abs(M.diagonal()) for M in block.T.matrices) == 0
        block.seek(np.where(is_constraint, 0, force)[None])

    @property
    def sizes(self) -> list[int]:
        return [block.basis.size for block in self.blocks]

    @property
    def steps(self) -> int:
        return sum(self.sizes)

    @property
    def is_complete(self) -> bool:
        return all(block.is_complete for block in self.blocks)

    def extend(self, steps: int, shifts: Sequence[Shift]) -> None:
        """Each block in proportion, round these shifts too."""
        if steps <= self.steps:
            return
        self.earlier, growth = self.sizes, steps / max(self.steps, 1)
        for block, size in zip(self.blocks, self.earlier, strict=True):
            for shift in shifts if not block.is_complete else ():
                block.add_shift(*shift)
            block.extend(int(np.ceil(growth * max(size, 1))))

    def spread(self, each: Sequence[Array]) -> Array:
        """A row for each kept unknown, and then those of each block, on all unknowns."""
        first, n = len(self.kept), self.between[0].shape[0]
        rows = np.zeros((first + sum(map(len, each)), n), np.result_type(float, *each))
        rows[np.arange(first), self.kept] = 1
        for block, own in zip(self.blocks, each, strict=True):
            rows[first : (first := first + len(own)), as_slice(block.own)] = own
        return rows

    def coupling(self, left: Array, right: Array) -> list[Array]:
        """``left^H M right`` for each of the matrices between the parts, from rows."""
        places = ((np.unique(M.indices), np.flatnonzero(np.diff(M.indptr))) for M in self.between)
        return [
            left[:, driven].conj() @ (submatrix(M, driven, read) @ right[:, read].T)
            for M, (driven, read) in zip(self.between, places, strict=True)
        ]

    def small(self, sizes: Sequence[int], is_twin: bool = False) -> tuple[Operator, Array]:
        """On so many vectors of each block, and the rows of that basis. A twin's matrices are off
        by the rounding of long sums."""
        bases = [block.basis.vectors[:size] for block, size in zip(self.blocks, sizes, strict=True)]
        rows, draw = self.spread(bases), np.random.default_rng(1).standard_normal
        if not self.blocks:
            return modally_damped(self.T, [M.toarray() for M in self.between], rows), rows
        matrices = self.coupling(rows, rows)
        for j, between in enumerate(matrices):
            owns = [np.zeros((len(self.kept),) * 2)]
            for block, V in zip(self.blocks, bases, strict=True):
                owns.append(block.small[j, : len(V), : len(V)])
                if is_twin:
                    diagonal, noise = np.abs(block.T.matrices[j].diagonal()), draw(owns[-1].shape)
                    gross = (np.square(np.square(np.abs(V))) @ diagonal**2) ** 0.25
                    owns[-1] = owns[-1] + EPS * np.outer(gross, gross) * (noise + noise.T)
            matrices[j] = between + scipy.linalg.block_diag(*owns)
        return modally_damped(self.T, matrices, rows), rows
