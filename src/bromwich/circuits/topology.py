"""Naming what makes a circuit's equations singular, whatever its values."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from bromwich._arguments import Array, Sparse
from bromwich.circuits.cards import shortened
from bromwich.circuits.schematic import GROUND, Schematic
from bromwich.errors import InputError

_NAMED = 5
_LOOP_AT_REST = "voltage sources and inductors, which needs a resistor or a start with UIC"


def require_regular(flat: Schematic, file: str, held: Sequence[int] | None = None) -> None:
    """Of the pencil; or, with nodes that are `held`, of the equations of the operating point."""
    at_rest, count = held is not None, len(flat.nodes)
    clamps = np.array([held or [], [GROUND] * len(held or [])], int)
    storing = flat.capacitors.ends[:, flat.capacitors.values != 0]
    paths = np.c_[flat.conductances.ends, flat.branches.ends, clamps if at_rest else storing]
    # Either the rows of such a group sum to zero, or its columns do.
    for others in (flat.controlled.ends, flat.senses.ends):
        labels = components(np.c_[paths, others[:, others[0] >= GROUND]], count)
        if len(lost := np.flatnonzero(labels != labels[GROUND])):
            names = list(flat.nodes)
            nodes = _listed([names[k] for k in lost])
            remedy = "; add a large resistor, or an .ic, or start with UIC" if at_rest else ""
            path = "path to ground at the operating point" if at_rest else "path to ground"
            subject = f"the nodes {nodes} have" if len(lost) > 1 else f"the node {nodes} has"
            raise InputError(f"{file}: {subject} no {path}{remedy}")

    kinds = np.array([current.kind for current in flat.currents], "U1")
    is_stiff = (flat.branches.values == 0) | at_rest
    is_sensed = np.isin(-2 - np.arange(len(kinds)), flat.senses.ends[0])
    for is_chosen in (is_stiff & np.isin(kinds, ["v", "l"]), is_stiff & ~is_sensed):
        chosen = np.flatnonzero(is_chosen)
        if loop := _loop(np.c_[flat.branches.ends[:, chosen], clamps], count):
            members = [flat.currents[chosen[k]] for k in loop if k < len(chosen)]
            listed = _listed([m.name for m in members] + [".ic"] * (len(members) < len(loop)))
            kind = _LOOP_AT_REST if at_rest else "voltage sources"
            raise members[-1].card.error(f"there is a loop of {kind}: {listed}")


def components(ends: Array, count: int) -> Array:
    """A label for each of so many nodes, and last for the ground."""
    return connected_components(_graph(ends, count), directed=False)[1]


def _graph(ends: Array, count: int) -> Sparse:
    return sp.csr_array((np.ones(ends.shape[1]), ends % (count + 1)), shape=(count + 1, count + 1))


def _loop(ends: Array, count: int) -> list[int]:
    """The positions of the branches in one loop, if there is any."""
    if ends.shape[1] + components(ends, count).max() == count:
        return []
    ends, tops = ends % (count + 1), list(range(count + 1))

    def top(node: int) -> int:
        while tops[node] != node:
            tops[node] = tops[tops[node]]
            node = tops[node]
        return node

    edges: dict[frozenset[int], int] = {}
    for closing, (plus, minus) in enumerate(ends.T.tolist()):
        if top(plus) == top(minus):
            break
        tops[top(plus)], edges[frozenset((plus, minus))] = top(minus), closing
    parents, loop = breadth_first_order(_graph(ends[:, :closing], count), plus, False)[1], [closing]
    while minus != plus:
        loop.append(edges[frozenset((minus, parents[minus]))])
        minus = parents[minus]
    return sorted(loop)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(map(shortened, islice(names, _NAMED))) + more
