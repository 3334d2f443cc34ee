"""The running sums for the solution at each time, and for each part of its error."""

from functools import cached_property
from types import MappingProxyType

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.contours.rules import Rule
from bromwich.linalg.arnoldi import row_norms
from bromwich.linalg.scaling import Scaling
from bromwich.models.system import System, observes_state

CAUSES = ("quadrature", "truncation", "krylov", "solves", "rounding", "input", "contour")
_SKETCH_LENGTH = 256
_SKETCH_SAFETY = 0.75


class View:
    """What is kept of a state: all of it or its outputs, and a sketch that keeps its norm."""

    def __init__(self, system: System, states: bool, is_real: bool) -> None:
        self.n: int = system.A.shape[0]
        self.is_real = is_real
        self.dtype = float if is_real else complex
        self.keeps_states = states or observes_state(system) or self.n <= _SKETCH_LENGTH
        self._C = None if self.keeps_states else system.C
        self._observed: Array | slice = slice(None)
        if self._C is not None and sp.issparse(self._C):
            self._observed = np.flatnonzero(np.diff(self._C.indptr))
            self._C = self._C[:, self._observed]
        self.width = self.n if self._C is None else self._C.shape[0]
        self.sketch_width = min(self.n, _SKETCH_LENGTH)

    @cached_property
    def _signs(self) -> Array:
        bits = np.random.default_rng(0).integers(0, 2, 2 * self.n, dtype=np.int8)
        return (bits.astype(np.float32) - np.float32(0.5)) * np.float32(np.sqrt(2))

    def sketch(self, vectors: Array) -> Array:
        """Short rows with about the norms of the given rows, and of their combinations."""
        if self.n <= _SKETCH_LENGTH:
            return vectors
        return _core.sketch(np.ascontiguousarray(vectors), self._signs)

    def kept(self, vectors: Array) -> Array:
        """The part of each row that the solution keeps."""
        if self._C is None:
            return vectors
        return vectors[:, self._observed] @ self._C.T

    def combine(self, weights: Array, vectors: Array) -> Array:
        """``weights.T @ vectors``, or its real part for real data."""
        if not self.is_real:
            return weights.T @ vectors
        if vectors.dtype.kind != "c":
            return np.ascontiguousarray(weights.real.T) @ vectors
        return np.r_[weights.real, -weights.imag].T @ np.r_[vectors.real, vectors.imag]


class Sums:
    """The solution so far, one row for each time."""

    def __init__(self, view: View, times: int) -> None:
        self.view = view
        self.values = np.zeros((times, view.width), view.dtype)
        self._sketches = np.zeros(
            (times, 0 if view.keeps_states else view.sketch_width), view.dtype
        )
        self._errors = np.zeros((len(CAUSES), times))
        self.errors = MappingProxyType(dict(zip(CAUSES, self._errors, strict=True)))
        self.gross = np.zeros(times)  # the sum of the terms' norms

    @property
    def error(self) -> Array:
        total = self._errors.sum(axis=0)
        return np.fmin(total, np.inf)  # NaN gives inf

    def sizes(self) -> Array:
        """The norm of the state at each time; a safe lower estimate if it is not kept."""
        if self.view.keeps_states:
            return row_norms(self.values)
        return _SKETCH_SAFETY * row_norms(self._sketches)

    def distance(self, other: "Sums") -> Array:
        """The norm of the difference from another attempt, at each time."""
        if self.view.keeps_states:
            return row_norms(self.values - other.values)
        return row_norms(self._sketches - other._sketches) / _SKETCH_SAFETY

    def add_states(self, columns: Array, states: Array) -> None:
        """Adds one state for each of some times."""
        self.values[columns] += self.view.kept(states)
        if not self.view.keeps_states:
            self._sketches[columns] += self.view.sketch(states)

    def add(self, columns: Array, part: "Part") -> None:
        """Adds a finished integral, which was taken at the times in `columns`."""
        rows = slice(None) if len(columns) == len(self.values) else columns
        self.values[rows] += part.values
        if not self.view.keeps_states:
            self._sketches[rows] += part.sketches
        self.gross[rows] += part.gross
        for cause, error in part.errors().items():
            self.errors[cause][rows] += error

    def add_mixture(self, columns: Array, weights: Array, other: "Sums") -> None:
        """Adds combinations of the first rows of another, one for each of some times."""
        count, sizes = weights.shape[1], np.abs(weights)
        weights = weights.real if self.view.is_real else weights
        self.values[columns] += weights @ other.values[:count]
        self._sketches[columns] += weights @ other._sketches[:count]
        self.gross[columns] += sizes @ other.gross[:count]
        for cause in CAUSES:
            self.errors[cause][columns] += sizes @ other.errors[cause][:count]

    def take(self, rows: Array, other: "Sums", chosen: Array) -> None:
        """Replaces some rows by the chosen rows of another attempt."""
        self.values[rows] = other.values[chosen]
        self._sketches[rows] = other._sketches[chosen]
        self.gross[rows] = other.gross[chosen]
        for cause in CAUSES:
            self.errors[cause][rows] = other.errors[cause][chosen]


class Part:
    """The integral of one load over one contour, while its nodes are being solved."""

    def __init__(self, view: View, rule: Rule, times: int) -> None:
        self.view, self.rule, self.times = view, rule, times
        self.clear()

    def clear(self) -> None:
        view, times = self.view, self.times
        self.values = np.zeros((times, view.width), view.dtype)
        self.sketches = np.zeros((times, 0 if view.keeps_states else view.sketch_width), view.dtype)
        self.differences = np.zeros((times, view.sketch_width), view.dtype)  # from the coarse rule
        self.gross, self.quadrature, self.truncation = np.zeros((3, times))
        self.krylov, self.solves, self._phases = np.zeros((3, times))

    def sizes(self, rows: Array | slice) -> Array:
        """The norms of the integral so far, at some of the times."""
        return row_norms((self.values if self.view.keeps_states else self.sketches)[rows])

    def add_combination(
        self, weights: Array, vectors: Array, scaling: Scaling, sketches: Array | None = None
    ) -> None:
        """Adds ``weights.T @ vectors``, of scaled vectors whose sketches may be known."""
        view = self.view
        if view.keeps_states:
            self.values += scaling.state(view.combine(weights, vectors))
            return
        vectors = scaling.state(vectors)
        self.values += view.combine(weights, view.kept(vectors))
        self.sketches += view.combine(
            weights, view.sketch(vectors) if sketches is None else sketches
        )

    def count_terms(self, indices: Array, terms: Array) -> None:
        """Takes the norms of some nodes' terms, for each time, into the error estimate."""
        contour = self.rule.contour
        self.gross += terms.sum(axis=0)
        self.truncation += self.rule.tails[indices] @ terms
        # exp(z t) is off by eps |z t|, at each node independently.
        phases = np.abs(contour.nodes[indices, None]) * contour.window[1] * terms
        self._phases = np.hypot(self._phases, row_norms(phases.T))

    def merge(self, other: "Part") -> None:
        """Adds the work on other nodes of the same rule."""
        for name, addend in vars(other).items():
            if isinstance(addend, np.ndarray) and name != "_phases":
                vars(self)[name] += addend
        self._phases = np.hypot(self._phases, other._phases)

    def errors(self) -> dict[str, Array]:
        coarse = row_norms(self.differences) + self.quadrature
        if self.rule.squaring:
            # Halving the step squares the relative error, but not below what the design foresees.
            relative = coarse / np.maximum(self.sizes(slice(None)), 0.01 * self.gross + 1e-300)
            coarse *= np.minimum(1, 30 * np.maximum(relative, self.rule.squaring))
        return {
            "quadrature": coarse,
            "truncation": self.truncation,
            "krylov": self.krylov,
            "solves": self.solves,
            "rounding": EPS * (2 * self.gross + self._phases),
        }
