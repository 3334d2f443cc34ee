"""The basis of a reduced model, and the family's terms projected on it, as the basis grows."""

from dataclasses import replace

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.pencil import pencil_of
from bromwich.linalg.scaling import Scaling
from bromwich.linalg.shifts import Shifts
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.family import Terms
from bromwich.parametric.projected import Projected

# The chance that so many rows understate a norm by half is about 1e-9.
_SKETCH_ROWS = 64
# One enrichment takes the directions down to this share of its strongest.
_SHARE = 0.02
_NOISE, _GRAM = 1e-13, 1e-6  # below the second share, a Gram matrix leaves no digits
_BLOCK_ENTRIES = 500_000  # tunes speed


def sketch_of(n: int) -> Array:
    """A matrix with few rows that about keeps the norm of any given vector."""
    if n <= 2 * _SKETCH_ROWS:
        return np.eye(n)
    return np.random.default_rng(0).standard_normal((_SKETCH_ROWS, n)) / np.sqrt(_SKETCH_ROWS)


class Subspace:
    """An orthonormal basis, one vector in each row, with its `Projected` terms.

    Solves with the pencil at `centre` and `shift` have at most the relative error `goal`.
    `to_user` leads from the unknowns of the terms to the user's. The projection `is_galerkin`, or
    else tests with those solves. It holds the outputs if it `reads_outputs`.
    """

    def __init__(
        self,
        terms: Terms,
        centre: Factors,
        shift: float,
        sources: Array,
        is_real: bool,
        goal: float,
        to_user: Scaling,
        *,
        is_galerkin: bool,
        reads_outputs: bool,
    ) -> None:
        self._to_user, self._is_galerkin = to_user, is_galerkin
        self._C = terms.C if reads_outputs else []
        self._matrices, self._sources = terms.E + terms.A, sources
        shifts = Shifts(pencil_of(terms.member(centre)))
        self._inverse = shifts.near(shift, shift / 8, is_complex=not is_real)
        self._is_noisy = self._inverse.refinement(goal) is not None
        dtype = float if is_real else complex
        self.sketch = sketch_of(terms.n)
        self.basis = np.empty((0, terms.n), dtype)
        self.sketches = np.empty((0, len(self.sketch)), dtype)
        self._tests = self._preconditioned(self.sketch.astype(dtype))
        self.projected = Projected(
            np.empty((len(self._matrices), len(self._tests), 0), dtype),
            sources @ self._tests.T,
        )

    def enrich(
        self, vectors: Array, weakest: float | None = None, most: int | None = None
    ) -> float:
        """Adds the main directions that the rows have outside the basis, or else those down to the
        `weakest`. Returns the largest."""
        new, strength = new_directions(self.basis, vectors, weakest)
        self.add(new[:most])
        return strength if len(new[:most]) else 0.0

    def add(self, new: Array) -> None:
        """Orthonormal rows that are orthogonal to the basis."""
        if not len(new):
            return
        tests = new.conj() if self._is_galerkin else self._preconditioned(new.conj())
        old = self.projected
        below = np.array([(matrix.T @ tests.T).T @ self.basis.T for matrix in self._matrices])
        self._tests, self.basis = np.r_[self._tests, tests], np.r_[self.basis, new]
        self.sketches = np.r_[self.sketches, new @ self.sketch.T]
        beside = np.array([self._tests @ (matrix @ new.T) for matrix in self._matrices])
        self.projected = Projected(
            np.concatenate([np.concatenate([old.terms, below], axis=1), beside], axis=2),
            np.concatenate([old.sources, self._sources @ tests.T], axis=2),
            self._metric(),
            self._outputs(),
        )

    def rotate(self, mixtures: Array) -> None:
        """Replaces the basis by orthonormal combinations of it."""
        sketched, tests = np.split(self._tests, [len(self.sketch)])
        self._tests = np.r_[sketched, mixtures.conj() @ tests]
        self.basis, self.sketches = mixtures @ self.basis, mixtures @ self.sketches
        rotated = self.projected.rotated(mixtures)
        self.projected = replace(rotated, metric=self._metric(), outputs=self._outputs())

    def _outputs(self) -> Array | None:
        return np.array([C @ self.basis.T for C in self._C]) if self._C else None

    def _metric(self) -> Array | None:
        if not self._to_user.changes_states:
            return None
        triangle = np.linalg.qr(self._to_user.state(self.basis).T, mode="r")
        return np.ascontiguousarray(np.transpose(triangle))

    def _preconditioned(self, rows: Array) -> Array:
        """``rows @ P``"""
        scaling = self._inverse.scaling
        solved = self._inverse.factorization.solve(
            scaling.state(rows).conj().T, adjoint=True, check=self._is_noisy
        )
        return scaling.source(np.ascontiguousarray(solved.conj().T))


def new_directions(
    basis: Array, vectors: Array, weakest: float | None = None
) -> tuple[Array, float]:
    """Orthonormal rows for the most of the vectors that is outside the basis, and its size."""
    norms = row_norms(vectors)
    if not (scale := norms.max(initial=0.0)):
        return basis[:0], 0.0
    rest = vectors / scale
    for block in np.array_split(rest, 1 + rest.size // _BLOCK_ENTRIES):
        block[:] = _outside(basis, _outside(basis, block))
    squares, mixtures = np.linalg.eigh(rest @ rest.conj().T)
    strengths, mixtures = np.sqrt(squares.clip(0))[::-1], mixtures[:, ::-1]
    floor = _SHARE * strengths[0] if weakest is None else max(weakest / scale, _GRAM * strengths[0])
    floor = max(floor, _NOISE * np.linalg.norm(norms / scale))
    count = min(np.count_nonzero(strengths > floor), basis.shape[1] - len(basis))
    new = (mixtures[:, :count] / strengths[:count]).conj().T @ rest
    return np.linalg.qr(_outside(basis, new).T)[0].T, float(scale * strengths[0])


def _outside(basis: Array, vectors: Array) -> Array:
    return vectors - (vectors.conj() @ basis.T).conj() @ basis
