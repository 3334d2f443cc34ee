"""A steel cube that is heated on a quarter of its top and cooled at its bottom.

It has linear tetrahedra, six to a cell, and a consistent mass matrix. The assembly is a sum of
Kronecker products, since a general one takes minutes at a million unknowns.
"""

from functools import reduce
from itertools import permutations, product
from math import factorial

import numpy as np
import scipy.sparse as sp

SIDE, CONDUCTIVITY, CAPACITY, FILM = 0.1, 45.0, 3.6e6, 500.0
TIMES = np.linspace(0, 600, 201)


def cell_matrices(dimensions, h):
    """The mass and the stiffness of one cell, whose corners are numbered in binary."""
    mass, stiffness = np.zeros((2, 2**dimensions, 2**dimensions))
    volume, corners = h**dimensions / factorial(dimensions), dimensions + 1
    steps = np.diff(np.eye(corners), axis=0)
    for axes in permutations(range(dimensions)):
        path = np.ix_(*[np.cumsum([0, *(2**axis for axis in axes)])] * 2)
        mass[path] += volume * (1 + np.eye(corners)) / (corners * (corners + 1))
        stiffness[path] += volume / h**2 * steps.T @ steps
    return mass, stiffness


def assembled(cell, nodes, cells):
    """Over the first so many cells along each axis."""
    ends = [sp.eye_array(cells, nodes, k=k) for k in (0, 1)]
    corners = list(product((0, 1), repeat=len(cell).bit_length() - 1))
    return sum(
        cell[i, j]
        * reduce(
            lambda left, right: sp.kron(left, right, "csr"),
            (ends[a].T @ ends[b] for a, b in zip(corners[i], corners[j], strict=True)),
        )
        for i, j in zip(*np.nonzero(cell), strict=True)
    )


def heated_cube(nodes):
    """A, B, C and E, with nodes**3 unknowns. The outputs are at two corners and the centre."""
    h, levels = SIDE / (nodes - 1), np.eye(nodes)
    mass, stiffness = (assembled(cell, nodes, nodes - 1) for cell in cell_matrices(3, h))
    face = cell_matrices(2, h)[0]
    film = sp.kron(assembled(face, nodes, nodes - 1), sp.diags_array(levels[0]), "csr")
    heat = np.kron(assembled(face, nodes, nodes // 2).sum(axis=1), levels[-1])
    probes = np.array([[0, 0, 2], [1, 1, 1], [2, 2, 0]]) * (nodes // 2) @ [nodes**2, nodes, 1]
    return {
        "A": sp.csc_array(-CONDUCTIVITY * stiffness - FILM * film),
        "B": heat / heat.sum(),
        "C": sp.csc_array((np.ones(3), (range(3), probes)), shape=(3, nodes**3)),
        "E": sp.csc_array(CAPACITY * mass),
    }
