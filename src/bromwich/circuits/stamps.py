"""The equations of modified nodal analysis.

A node's row says that the currents out of it sum to zero. A current runs from its element's plus
node through it, and its row says ``L i' = v_plus - v_minus - source``. With these signs a network
of R, L, C and independent sources is passive as it stands.
"""

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse
from bromwich.circuits.schematic import Branches, Schematic


def incidence(ends: Array, size: int) -> Sparse:
    """A column for each branch, with 1 at its plus end and -1 at its minus end."""
    sides, columns = np.nonzero((ends >= 0) & (ends[0] != ends[1]))
    return sp.csr_array((1.0 - 2 * sides, (ends[sides, columns], columns)), (size, ends.shape[1]))


def matrices(flat: Schematic) -> tuple[Sparse, Sparse, Sparse]:
    """E, A and B."""
    n, nodes = flat.size, len(flat.nodes)

    def columns(branches: Branches, weighted: bool = True) -> Sparse:
        matrix = incidence(flat.unknowns(branches.ends), n)
        return matrix @ sp.diags_array(branches.values) if weighted and len(branches) else matrix

    def nodal(branches: Branches) -> Sparse:
        return columns(branches) @ columns(branches, False).T

    currents = sp.hstack([sp.csr_array((n, nodes)), columns(flat.branches, False)], "csr")
    A = (
        currents.T
        - currents
        - nodal(flat.conductances)
        - columns(flat.controlled) @ columns(flat.senses).T
    )
    henries, (first, second) = flat.branches.values, flat.couplings.ends
    mutual = (
        flat.couplings.values * np.sqrt(np.abs(henries[first])) * np.sqrt(np.abs(henries[second]))
    )
    mutual = sp.csr_array((mutual, (nodes + first, nodes + second)), shape=(n, n))
    E = nodal(flat.capacitors) + sp.diags_array(np.r_[np.zeros(nodes), henries]) + mutual + mutual.T
    return E, A, -columns(flat.sources)
