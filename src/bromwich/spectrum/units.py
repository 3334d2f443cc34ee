"""Units for the equations, the states and time in which a pencil's entries are of order one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array


def natural_units(E: Any, A: Any) -> tuple[Array, Array, float]:
    """Scales for rows and columns, and a typical rate ``|z|``, all powers of two.

    The matrices are dense or sparse. The result hardly depends on the units that they come in.
    """
    n = E.shape[0]
    entries = [_entries(E), _entries(A)]
    i, j, values = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    term = np.repeat([0, 1], [len(entry[0]) for entry in entries])
    logs = np.log2(np.abs(values))
    # Geometric means undo wild units at once; sums then discount the stray tiny entries.
    weights, rows, columns = np.zeros(2), np.zeros(n), np.zeros(n)
    groups = [(term, weights), (i, rows), (j, columns)]
    counts = [np.maximum(np.bincount(key, minlength=len(scale)), 1) for key, scale in groups]
    for _ in range(1 if len(logs) == 2 * n * n else min(n, 12)):
        for (key, scale), count in zip(groups, counts, strict=True):
            means = np.bincount(key, logs, len(scale)) / count
            logs -= means[key]
            scale -= means
    rows += weights[1]
    sizes = np.exp2(logs)
    for _ in range(4):
        for key, scale in groups[1:]:
            sums = np.bincount(key, sizes, n).astype(float)
            sums[sums == 0] = 1
            sizes /= sums[key]
            scale -= np.log2(sums)
    rate = float(np.exp2(np.round(weights[0] - weights[1])))
    return np.exp2(np.round(rows)), np.exp2(np.round(columns)), rate


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    if sp.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.row, matrix.col, matrix.data
    i, j = matrix.nonzero()
    return i, j, matrix[i, j]
