"""The explicit ODE in a system whose E is diagonal, and whose algebraic unknowns, if it has any,
follow from a few equations each. The inner nodes and the sources of a netlist mostly do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse
from bromwich.linalg.definiteness import adjoint_of
from bromwich.linalg.scaling import Scaling
from bromwich.models.blocks import block_inverse, submatrix
from bromwich.models.facts import Fact
from bromwich.models.system import System
from bromwich.spectrum.modes import twin_units

_LARGEST_BLOCK = 16  # tunes speed


@dataclass(frozen=True)
class Explicit:
    """``w' = J w + G u``, for the unknowns that have `masses`. The whole state is
    ``lift @ [w, u]``, or else w itself."""

    masses: Array
    J: Sparse
    G: Array
    lift: Sparse | None

    @cached_property
    def adjoint(self) -> Sparse:
        return adjoint_of(self.J)


@Fact
def algebraic_inverse(system: System) -> Sparse | None:
    """That of A on the unknowns without mass, if those can be eliminated."""
    others = np.flatnonzero(system.E.diagonal() == 0)
    if not 0 < system.E.count_nonzero() == system.E.shape[0] - len(others):
        return None
    if not len(others):
        return sp.csr_array((0, 0))
    own = submatrix(system.A, others, others)
    return block_inverse(own, _LARGEST_BLOCK) if np.diff(own.indptr).all() else None


def explicit_form(system: System, forces: Array, twin: int = 0) -> Explicit:
    """For forces in columns. A small resistance cancels in the elimination, so that is done in
    extended precision, and by each twin in units of its own."""
    masses, A, inverse = system.E.diagonal(), system.A, algebraic_inverse(system)
    assert inverse is not None
    kept, others = np.flatnonzero(masses), np.flatnonzero(masses == 0)
    if not len(others):
        return _divided(masses, A, forces)
    units = np.ones(len(masses), np.longdouble)
    units[others] = twin_units(len(others), twin)[0]
    rows = sp.csr_array(sp.diags_array(units) @ sp.hstack([A, sp.csc_array(forces)]))
    own, known = rows[others][:, others], rows[:, np.r_[kept, len(masses) : rows.shape[1]]]
    inverse = inverse @ sp.diags_array(1 / units[others])
    solved = -inverse @ known[others]
    solved -= inverse @ (known[others] + own @ solved)
    dtype = np.result_type(A.dtype, forces)
    reduced = sp.csc_array(known[kept] + rows[kept][:, others] @ solved).astype(dtype)
    lift = sp.vstack([sp.eye_array(len(kept), known.shape[1]), solved.astype(dtype)], "csr")
    A, forces = reduced[:, : len(kept)].sorted_indices(), reduced[:, len(kept) :].toarray()
    return _divided(masses[kept], A, forces, lift[np.argsort(np.r_[kept, others])])


def _divided(masses: Array, A: Sparse, forces: Array, lift: Sparse | None = None) -> Explicit:
    J = A if (masses == 1).all() else Scaling(1 / masses, np.ones(len(masses))).apply(A)
    return Explicit(masses, J, forces / masses[:, None], lift)
