"""The order of unknowns in which a cascade of stages is block upper triangular.

LAPACK takes a small entry below the diagonal for zero, and in physical units the link between two
stages may be as small as any. Above the diagonal it is kept, and the stages are never mixed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bromwich._arguments import Array

_SMALL = 64  # up to here products of patterns are quicker than making a graph


def cascade_order(M: Array) -> Array:
    """The last stage first, for a dense matrix."""
    pattern = M != 0
    if (pattern == pattern.T).all():
        return np.arange(len(M))
    if len(M) <= _SMALL:
        is_driven = pattern
        is_driven.flat[:: len(M) + 1] = True
        for _ in range((len(M) - 2).bit_length()):
            is_driven = is_driven @ is_driven.astype(np.float32) > 0
        # More unknowns drive a later stage. Stages that tie are told apart by their first unknown.
        return np.lexsort(((is_driven & is_driven.T).argmax(axis=1), -is_driven.sum(axis=1)))
    # A depth-first search completes a stage only after all those that drive it.
    stages = connected_components(sp.csr_array(pattern), connection="strong")[1]
    return np.argsort(-stages, kind="stable")
