"""Factorizations of ``shift E - A``, kept for reuse, and the count of the work done."""

import threading
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.errors import AccuracyError
from bromwich.linalg.definiteness import is_exact
from bromwich.linalg.pencil import Breakdown, Factorization, Pencil
from bromwich.linalg.scaling import Scaling, balanced

# A row's rounding error is drawn from up to so many eps of its terms: half an eps in mean square.
_ROUNDING = 0.5 * np.sqrt(3)
_EXTENDED = float(np.finfo(np.longdouble).eps) / EPS  # what such a residual leaves of that
_KEPT_ENTRIES = 1e8
_KEPT_FACTORIZATIONS = 64


class Tally:
    """Counts that threads may add to."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()

    def add(self, **counts: int) -> None:
        with self._lock:
            for name, count in counts.items():
                self._counts[name] += count

    def snapshot(self) -> Counter[str]:
        with self._lock:
            return self._counts.copy()


@dataclass(frozen=True)
class ShiftInvert:
    """``K = (shift E - A)^{-1} E`` for the scaled pencil, with eigenvalues ``1 / (shift - z)``."""

    shift: complex
    factorization: Factorization
    scaling: Scaling

    @property
    def noise(self) -> float:
        """The relative error that refinement cannot take out of a solve."""
        return max(self.factorization.probe_quality.error, EPS)

    @cached_property
    def can_hide_errors(self) -> bool:
        """Whether `noise` can miss a solve's error: the unknowns are scaled, or E mixes them."""
        E = self.factorization.source.terms[0]
        mixes = not self.factorization.is_cholesky and E.nnz > np.count_nonzero(E.diagonal())
        return mixes or self.scaling.changes_states

    def rounding_errors(self, states: Array, extended: bool, adjoint: bool = False) -> Array:
        """For each row x, a draw of the error that rounding in the residual leaves in x.

        It can be far above `noise` if a scaled unknown, such as a pressure, happens to be small.
        """
        terms, factors = (
            self.factorization.source.native,
            [self.shift, _EXTENDED if extended else 1],
        )
        sizes = np.array([terms.magnitude_product(factors, np.abs(x), adjoint) for x in states])
        # Random signs alone will not do: where equations are sums of others, so are their sizes,
        # and the errors then cancel exactly for a fair share of all patterns of signs.
        shares = np.random.default_rng(0).uniform(-_ROUNDING, _ROUNDING, sizes.shape)
        solve = partial(self.factorization.solve, adjoint=adjoint, check=False)
        return np.array([solve(residual) for residual in EPS * shares * sizes])

    def round_trip(self, x: Array, refinement: _core.Refinement | None, adjoint: bool) -> Array:
        """The error in recovering a real x from its product with the matrix. It shows, entry by
        entry, both the rounding of the product and what pivoting adds."""
        E, A = self.factorization.source.terms
        b = self.shift * (E.T @ x) - A.T @ x if adjoint else self.shift * (E @ x) - A @ x
        b = b.conj() if adjoint else b
        b = b if self.factorization.is_complex else b.real
        return self.factorization.native.solve(b, adjoint, refinement)[0] - x

    def refinement(self, goal: float, extended: bool = False) -> _core.Refinement | None:
        """How to refine solves for a relative error of `goal`; None if that would gain nothing."""
        plain = self.factorization.probe_quality.first
        if plain <= goal or (plain <= 10 * self.noise and not extended):
            return None
        return _core.Refinement(goal, extended)


@dataclass(eq=False)
class _Slot:
    """A place for one factorization, which the first thread to need it fills."""

    shift: complex
    is_complex: bool
    lock: threading.Lock = field(default_factory=threading.Lock)
    inverse: ShiftInvert | None = None


class Shifts:
    """The factorizations of one pencil. Threads may share it.

    If its unknowns are not the user's, `to_user` leads to those, and so does every `scaling`.
    Where an iteration stands in for the factors, it solves to a relative `accuracy`.
    """

    def __init__(
        self, pencil: Pencil, to_user: Scaling | None = None, accuracy: float = EPS
    ) -> None:
        self._accuracy = accuracy
        self.pencil, self.to_user = pencil, to_user or Scaling()
        self.tally = Tally()
        self.backends: set[str] = set()
        self.is_regular = False
        self._slots: list[_Slot] = []  # the most recently used first
        self._lock = threading.Lock()

    @cached_property
    def is_exact(self) -> bool:
        """Whether residuals in extended precision take the noise out of solves."""
        return is_exact(self.pencil.E)

    def beside(self, pencil: Pencil) -> "Shifts":
        """Those of another pencil, which is known to be regular. Their work is counted here."""
        other = Shifts(pencil)
        other.tally, other.is_regular = self.tally, True
        return other

    def near(self, shift: complex, slack: float, *, is_complex: bool = False) -> ShiftInvert:
        """A kept factorization within `slack` of the shift, or a new one, which is then kept."""
        is_complex = is_complex or self.pencil.needs_complex([shift])
        with self._lock:
            near = (slot for slot in self._slots if abs(slot.shift - shift) <= slack)
            slot = next((s for s in near if s.is_complex == is_complex), _Slot(shift, is_complex))
            others = [other for other in self._slots if other is not slot]
            sizes = [s.inverse.factorization.native.entries if s.inverse else 0 for s in others]
            fitting = int(np.searchsorted(np.cumsum(sizes), _KEPT_ENTRIES))
            self._slots = [slot, *others[: min(fitting, _KEPT_FACTORIZATIONS)]]
        with slot.lock:
            slot.inverse = slot.inverse or self.at(slot.shift, slack / 4, is_complex=is_complex)
        if slot.inverse is None:
            raise AccuracyError(
                f"zE - A is singular to working precision near z = {shift:.3g}, although the "
                "pencil is regular; rescale the model, or ask for times nearer its own scale"
            )
        return slot.inverse

    def at(self, shift: complex, slack: float, *, is_complex: bool = False) -> ShiftInvert | None:
        """A new factorization at the shift, or up to `slack` right of it if it is an eigenvalue.

        None if that is singular too. Raises `SingularPencilError` if every shift would be.
        """
        pencil, scaling = balanced(self.pencil, abs(shift) + slack)
        for moved in (shift, shift + 0.83 * slack):
            self.tally.add(factorizations=1, solves=2)
            try:
                factorization = pencil.factorize(
                    moved, force_complex=is_complex, accuracy=self._accuracy
                )
            except Breakdown:
                continue
            if not factorization.is_singular():
                self.is_regular = True
                self.backends.add(factorization.backend)
                return ShiftInvert(moved, factorization, scaling.then(self.to_user))
        self.require_regular(abs(shift) + slack)
        return None

    def around(self, level: float, noise: float = np.inf) -> ShiftInvert | None:
        """A new one at about a real shift, if its solves have no more than that `noise`."""
        inverse = self.at(level, level / 10)
        return inverse if inverse and inverse.noise <= noise else None

    def require_regular(self, scale: float) -> None:
        """Raises `SingularPencilError` if the pencil is singular."""
        if not self.is_regular:
            balanced(self.pencil, scale)[0].require_regular(scale)
            self.is_regular = True
