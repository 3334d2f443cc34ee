"""The transfer function of a small or dense model, from one Schur form.

The form is only an approximate inverse. Each solve is corrected by its residual in the model's own
matrices, and the size of that correction in each output decides whether the point is served.
"""

from collections.abc import Iterator

import numpy as np

from bromwich._arguments import Array, to_dense
from bromwich.frequency.schur import THREADED_SIZE, SchurForm
from bromwich.linalg.costs import Costs
from bromwich.linalg.pencil import Pencil
from bromwich.models.system import System
from bromwich.parallel import thread_map

# These only tune speed and memory.
_LARGEST, _CHUNK_ENTRIES = 2500, 250_000
_ALWAYS_PAYS = 100  # states, up to which Python's cost for each point outweighs a Schur form
_FEWEST_POINTS = 8


def triangle_pays(system: System, pencil: Pencil, count: int) -> bool:
    """Whether it beats an LU at each of so many points."""
    n, inputs = system.B.shape
    if count < _FEWEST_POINTS or n > _LARGEST or pencil.requested_backend != "auto":
        return False
    if 10 * pencil.A.nnz > n * n or n <= _ALWAYS_PAYS:
        return True
    costs = Costs(pencil)
    return costs.triangular(count * inputs) < costs.point_by_point(count, inputs)


def by_triangle(
    system: System, pencil: Pencil, points: Array, workers: int
) -> Iterator[tuple[Array, Array]]:
    """The places that it can serve, and ``C (zE - A)^{-1} B`` there."""
    with np.errstate(all="ignore"):
        form = SchurForm.of(pencil, float(np.median(np.abs(points))))
    if form is None:
        return
    B, C = to_dense(system.B), to_dense(system.C)
    workers = workers if pencil.n > THREADED_SIZE else 1
    length = int(np.clip(np.ceil(len(points) / workers), 1, _CHUNK_ENTRIES / pencil.n))
    chunks = np.split(np.arange(len(points)), range(length, len(points), length))

    def serve(places: Array) -> tuple[Array, Array]:
        values = np.empty((len(C), B.shape[1], len(places)), complex)
        is_good = form.is_clear(points[places])
        with np.errstate(all="ignore"):
            for j, b in enumerate(B.T):
                values[:, j], is_accurate = form.response(b, C, points[places])
                is_good &= is_accurate
        return places[is_good], values[..., is_good]

    for first in range(0, len(chunks), workers):
        yield from thread_map(serve, chunks[first : first + workers], workers)
