"""Floating groups of capacitors, and unknowns in which nothing cancels in their matrix.

Nodes that large capacitors tie to each other, and small ones or none to the rest, have a common
voltage whose capacitance is a small difference of large entries. Beside ``z E`` rounding then hides
the conductances, and a true eigenvalue looks infinite. With that common voltage as one unknown, and
the others counted from it, the small capacitance is an entry of its own, or an exact zero. Small
resistors between nodes without capacitance hide a large one in the same way.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bromwich._arguments import EPS, Array, Sparse

# A group floats if its entries cancel to this share. It only decides where the change is
# worthwhile.
_FLOATING = 1e-3
# A stored entry is a rounded sum of a few elements. A total of such entries that is within this
# many eps of their moduli is what rounding leaves of zero.
ASSEMBLY_ROUNDINGS = 1.0


@dataclass(frozen=True)
class Groups:
    """``x = expansion @ w``, where unknown i counts from its `parent`, if that is not i itself."""

    parents: Array
    expansion: Sparse

    @staticmethod
    def of(parents: Array) -> "Groups":
        n = len(parents)
        rows, columns = [np.arange(n)], [np.arange(n)]
        while (rising := parents[columns[-1]] != columns[-1]).any():
            rows.append(rows[-1][rising])
            columns.append(parents[columns[-1][rising]])
        places = np.concatenate(rows), np.concatenate(columns)
        return Groups(parents, sp.csr_array((np.ones(len(places[0])), places), shape=(n, n)))

    def differences(self, x: Array) -> Array:
        """The w of an x."""
        return x - np.where(self.parents == np.arange(len(x)), 0, x[self.parents])

    def congruent(self, matrix: Sparse) -> tuple[Sparse, bool]:
        """``expansion.T @ matrix @ expansion``, rounded once, and whether it is exact.

        Where a group's own total is only rounding, nothing ties it to the ground. Such sums in its
        row and column are dropped, and its diagonal entries are taken for the exact sums of their
        branches, so that a small branch beside a large one keeps its digits.
        """
        n, entries = len(self.parents), sp.coo_array(matrix)
        stamps = entries.row, entries.col, entries.data
        rows, columns, sums, is_rounding, is_exact = self._summed(*stamps)
        is_void = np.ones(n, bool)
        is_void[rows[(rows == columns) & ~is_rounding]] = False
        is_void &= np.bincount(self.parents, minlength=n) > (self.parents == np.arange(n))
        if sums[is_rounding & (is_void[rows] | is_void[columns])].any():
            nodes, residues = self._residues(*stamps, is_void)
            mended = (np.r_[pair] for pair in zip(stamps, (nodes, nodes, -residues), strict=True))
            (rows, columns, sums, is_rounding, _), is_exact = self._summed(*mended), False
        kept = (sums != 0) & ~(is_rounding & (is_void[rows] | is_void[columns]))
        return sp.csc_array((sums[kept], (rows[kept], columns[kept])), shape=(n, n)), is_exact

    def _summed(self, i: Array, j: Array, values: Array) -> tuple[Array, Array, Array, Array, bool]:
        """The congruent entries, which of them are only rounding, and whether all are exact."""
        n, down = len(self.parents), sp.coo_array(self.expansion[i])
        across = sp.coo_array(self.expansion[j[down.row]])
        keys = down.col[across.row].astype(np.int64) * n + across.col
        keys, slots = np.unique(keys, return_inverse=True)
        sums, gross, is_exact = exact_sums(slots, values[down.row[across.row]], len(keys))
        rows, columns = np.divmod(keys, n)
        return rows, columns, sums, np.abs(sums) <= ASSEMBLY_ROUNDINGS * EPS * gross, is_exact

    def _residues(self, i: Array, j: Array, values: Array, is_void: Array) -> tuple[Array, Array]:
        """The nodes of void groups whose rows sum to rounding within them, and those sums."""
        n, members = len(self.parents), sp.coo_array(self.expansion)
        void = is_void[members.col]
        group = np.full(n, n)
        np.minimum.at(group, members.row[void], members.col[void])
        inner = (group[i] == group[j]) & (group[i] < n)
        sums, gross, _ = exact_sums(i[inner], values[inner], n)
        nodes = np.flatnonzero((sums != 0) & (np.abs(sums) <= ASSEMBLY_ROUNDINGS * EPS * gross))
        return nodes, sums[nodes]


def floating_groups(E: Sparse, A: Sparse) -> Groups | None:
    """Those of the capacitors, and then of the resistors among nodes that have no capacitance."""
    n = E.shape[0]
    parents = _parents(E)
    if parents is not None:
        groups = Groups.of(parents)
        E, A = groups.congruent(E)[0], groups.congruent(A)[0]
    algebraic = np.flatnonzero(np.diff(E.indptr) == 0)
    if len(algebraic) > 1:
        algebraic = algebraic[A.diagonal()[algebraic] != 0]
    if len(algebraic) > 1 and (inner := _parents(-A[:, algebraic][algebraic, :])) is not None:
        parents = np.arange(n) if parents is None else parents
        moved = inner != np.arange(len(inner))
        parents[algebraic[moved]] = algebraic[inner[moved]]
    return None if parents is None else Groups.of(parents)


def _parents(matrix: Sparse) -> Array | None:
    """For a nodal matrix, the node that each is to count from; None if no group floats.

    Groups may lie within groups, so the branches are joined decade by decade, the largest first.
    """
    if matrix.dtype.kind == "c" or not (matrix.data < 0).any():
        return None
    n, entries, diagonal = matrix.shape[0], sp.coo_array(matrix), matrix.diagonal()
    i, j, values = entries.row, entries.col, entries.data
    is_branch = (i < j) & (values < 0) & (diagonal[i] > 0) & (diagonal[j] > 0)
    if not is_branch.any():
        return None
    is_branch[is_branch] = matrix[j[is_branch], i[is_branch]] == values[is_branch]
    decades = np.floor(np.log10(np.abs(values)))
    parents, tops = np.arange(n), np.arange(n)
    for decade in np.unique(decades[is_branch])[::-1]:
        joined = is_branch & (decades >= decade)
        graph = sp.coo_array((values[joined], (i[joined], j[joined])), shape=(n, n))
        count, labels = connected_components(graph, directed=False)
        inner = labels[i] == labels[j]
        totals = np.bincount(labels[i[inner]], values[inner], count)
        largest, first = np.zeros(count), np.full(count, n)
        np.maximum.at(largest, labels, diagonal)
        np.minimum.at(first, labels, tops)
        floats = (np.abs(totals) < _FLOATING * largest)[labels]
        parents[tops[floats]] = first[labels[floats]]
        tops[floats] = first[labels[floats]]
    return parents if (parents != np.arange(n)).any() else None


def exact_sums(slots: Array, terms: Array, count: int) -> tuple[Array, Array, bool]:
    """The sum of the terms in each slot, that of their moduli, and whether no sum was rounded."""
    gross = np.bincount(slots, np.abs(terms), count)
    if terms.dtype.kind == "c":
        real, imaginary = (exact_sums(slots, part, count) for part in (terms.real, terms.imag))
        return real[0] + 1j * imaginary[0], gross, real[2] and imaginary[2]
    # On a grid this coarse the leading parts add up exactly.
    grid = np.ldexp(2.0, np.frexp(gross)[1])[slots]
    leading = (terms + grid) - grid
    high, low = np.bincount(slots, leading, count), np.bincount(slots, terms - leading, count)
    sums = high + low
    return sums, gross, bool((sums - high == low).all())
