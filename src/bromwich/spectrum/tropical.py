"""How large a pencil's eigenvalues are if no terms of its determinant cancel.

The largest term of ``det(zE - A)`` is an assignment of rows to columns. Its power of z rises at
the tropical eigenvalues, which show a rate that only a chain of entries makes, such as that of an
amplifier's gain behind a small resistor and a stray capacitor.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bromwich.linalg.pencil import Pencil

_REACH = 100  # octaves above the given rate, which is more than any model spans
_MOST_STEPS = 12  # of Newton's method, which mostly needs one


def tropical_radius(pencil: Pencil, least: float) -> float:
    """The largest tropical eigenvalue, roughly; 0 if it is below `least`."""
    E, A = (pencil.assemble(weights) for weights in ((1, 0), (0, 1)))
    with np.errstate(divide="ignore"):
        masses, forces = (np.round(np.log2(np.abs(matrix.data))) for matrix in (E, A))
    columns = np.repeat(np.arange(pencil.n), np.diff(A.indptr))

    def largest_term(octave: float) -> tuple[int, float]:
        """Its power, and the logarithm of its coefficient."""
        logs = np.maximum(masses + octave, forces)
        is_entry = logs > -np.inf
        costs = 1 + logs.max() - logs[is_entry]
        graph = sp.csr_array((costs, (columns[is_entry], A.indices[is_entry])), shape=A.shape)
        is_chosen = min_weight_full_bipartite_matching(graph)[1][columns] == A.indices
        power = int(np.count_nonzero(is_chosen & (logs > forces)))
        return power, float(logs[is_chosen].sum()) - power * octave

    start = octave = float(np.ceil(np.log2(least)))
    try:
        degree, leading = largest_term(start + _REACH)
    except ValueError:  # the pencil is singular by its pattern
        return 0.0
    for _ in range(_MOST_STEPS):
        power, coefficient = largest_term(octave)
        if power >= degree:
            break
        octave = np.floor((coefficient - leading) / (degree - power)) + 1
    return 0.0 if octave == start else float(2.0 ** min(octave, 1000))
