"""The state just before t = 0: the operating point, or the initial conditions."""

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, as_sparse
from bromwich.circuits.schematic import GROUND, Schematic
from bromwich.circuits.stamps import incidence
from bromwich.circuits.topology import components, require_regular
from bromwich.errors import InputError
from bromwich.models.blocks import submatrix
from bromwich.models.system import System
from bromwich.transient.steady import solve_regular


def operating_point(flat: Schematic, system: System, file: str) -> Array:
    """With the nodes of ``.ic`` held at their voltages, unless sources tie them to the ground."""
    if not any(flat.levels) and not any(flat.held_voltages.values()):
        return np.zeros(
            flat.size
        )  # one of many, if a node floats at rest or a coil shorts a source
    is_source = np.array([current.kind != "l" for current in flat.currents], bool)
    labels = components(flat.branches.ends[:, is_source], len(flat.nodes))
    held = [node for node in flat.held_voltages if labels[node] != labels[GROUND]]
    require_regular(flat, file, held)
    matrix, b = -system.A, system.B @ np.array(flat.levels)
    if held:
        is_held = np.isin(np.arange(flat.size), held)
        matrix = as_sparse(
            "A", sp.diags_array(1.0 - is_held) @ matrix + sp.diags_array(1.0 * is_held)
        )
        b[held] = [flat.held_voltages[node] for node in held]
    if (x := solve_regular(matrix, b)) is None:
        raise InputError(
            f"{file}: there is no single operating point, to working precision; look for values "
            "that cancel or lie too far apart, or start with UIC"
        )
    return x


def initial_conditions(flat: Schematic, system: System, file: str) -> Array:
    """A state with the charges and fluxes that ``IC=`` and ``.ic`` give. Capacitors in a loop whose
    voltages disagree share their charge."""
    x, nodes = np.zeros(flat.size), len(flat.nodes)
    for offset, values in (
        (0, flat.guessed_voltages),
        (0, flat.held_voltages),
        (nodes, flat.coil_currents),
    ):
        x[offset + np.array(list(values), int)] = list(values.values())
    if not (given := list(flat.capacitor_voltages)):
        return x
    ends, farads = flat.capacitors.ends, flat.capacitors.values
    branches = incidence(ends[:, given], flat.size)
    lacking = farads[given] * (list(flat.capacitor_voltages.values()) - branches.T @ x)
    # One node of each group that capacitors do not tie to the ground stays as it is.
    labels = components(ends[:, farads != 0], nodes)
    last = np.zeros(labels.max() + 1, int)
    np.maximum.at(last, labels, np.arange(nodes + 1))
    if len(free := np.setdiff1d(np.arange(nodes), last)):
        change = solve_regular(submatrix(system.E, free, free), (branches @ lacking)[free])
        if change is None:
            raise InputError(
                f"{file}: the capacitances cancel, or lie too far apart for IC=; use .ic"
            )
        x[free] += change
    return x
