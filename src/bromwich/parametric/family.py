"""Systems whose matrices are sums of fixed terms with parameter-dependent coefficients."""

import numbers
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, as_sparse
from bromwich.errors import InputError
from bromwich.linalg.pencil import Combination, share_layout
from bromwich.models.system import System
from bromwich.parametric.coefficients import Coefficient, Coefficients, Factors, as_parameter
from bromwich.signals.signal import as_scalar


class ParametricSystem:
    """The family of systems ``E(mu) x' = A(mu) x + B(mu) u``, ``y = C(mu) x + D(mu) u``.

    Each matrix is ``sum(coefficient(mu) * matrix)`` over its terms. All members share one
    sparsity pattern and one symbolic analysis. A family is immutable and safe to share between
    threads; it is picklable if its coefficients are.

    Parameters
    ----------
    A, B, C, D, E : matrix, or list of (coefficient, matrix)
        The matrices are those of `System`, with the same defaults. A coefficient is a number or
        a function of the vector mu. ``operator.itemgetter(j)`` stands for ``mu[j]``; unlike a
        lambda it can be pickled and saved, and is known to be linear.

    Raises
    ------
    InputError
        If a term has the wrong shape, or holds NaN or inf.

    Examples
    --------
    >>> import bromwich as bw
    >>> spring, damper = [[0, 1], [-1, 0]], [[0, 0], [0, -1]]
    >>> family = bw.ParametricSystem(A=[(1, spring), (lambda mu: mu[0], damper)])
    >>> family.at([0.5]).A.toarray()
    array([[ 0. ,  1. ],
           [-1. , -0.5]])
    """

    __slots__ = ("_coefficients", "_terms")

    def __init__(self, A: Any, B: Any = None, C: Any = None, D: Any = None, E: Any = None) -> None:
        given = [_split(*pair) for pair in zip("ABCDE", (A, B, C, D, E), strict=True)]
        self._terms = Terms(*([matrix for _, matrix in pairs] for pairs in given))
        groups = [tuple(coefficient for coefficient, _ in pairs) for pairs in given]
        self._coefficients = Coefficients((*groups[:-1], groups[-1] or (1.0,)))

    def at(self, mu: Any) -> System:
        """The member of the family at a parameter.

        Parameters
        ----------
        mu : array_like
            A real vector; a number is a vector of one.

        Returns
        -------
        System
        """
        mu, count = as_parameter("mu", mu), self._coefficients.parameter_count
        if count not in (None, len(mu)):
            raise InputError(f"mu must have one entry for each parameter, {count}, got {len(mu)}")
        return self._member(mu)

    def _member(self, mu: Array) -> System:
        return self._terms.member(self._coefficients(mu))

    def _with_terms(self, terms: "Terms") -> "ParametricSystem":
        """The family with these coefficients and other matrices."""
        other = object.__new__(ParametricSystem)
        other._coefficients, other._terms = self._coefficients, terms
        return other

    def __repr__(self) -> str:
        terms = self._terms
        counts = (
            f"{name}: {len(getattr(terms, name))}" for name in "ABCDE" if getattr(terms, name)
        )
        return f"ParametricSystem(states={terms.n}, terms=({', '.join(counts)}))"


class Terms:
    """A family's matrices without its coefficients, so that they can always be pickled.

    B, C and D have no terms where they are left to their defaults.
    """

    def __init__(self, A: list, B: list, C: list, D: list, E: list) -> None:
        if not A:
            raise InputError("A must be a matrix or a list of (coefficient, matrix), got None")
        self.A = [as_sparse(f"term {j} of A", matrix) for j, matrix in enumerate(A)]
        self.n: int = self.A[0].shape[0]
        first = System(self.A[0], *(terms[0] if terms else None for terms in (B, C, D, E)))
        self.outputs, self.inputs = first.D.shape
        self.E = [as_sparse(f"term {j} of E", matrix) for j, matrix in enumerate(E or [first.E])]
        # A system reads vectors as columns or rows, so let one read each term.
        blank = sp.csc_array((self.n, self.n))
        self.B = [System(blank, B=matrix).B for matrix in B]
        self.C = [System(blank, C=matrix).C for matrix in C]
        self.D = [System(blank, first.B, first.C, matrix).D for matrix in D]
        for name in "ABCE":
            expected = getattr(first, name).shape
            for j, matrix in enumerate(getattr(self, name)):
                if matrix.shape != expected:
                    raise InputError(
                        f"term {j} of {name} must have shape {expected}, got {matrix.shape}"
                    )
        self._lock = threading.Lock()
        self._combination: Combination | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, (self.A, self.B, self.C, self.D, self.E)

    @property
    def combination(self) -> Combination:
        """The terms of E and then of A, on the pattern that all members share."""
        with self._lock:
            if self._combination is None:
                self._combination = Combination(self.E + self.A)
            return self._combination

    @property
    def is_real(self) -> bool:
        """Whether the terms of E, A and B are real."""
        return not any(term.dtype.kind == "c" for term in self.E + self.A + self.B)

    def blank(self) -> System:
        """A system with the family's states and inputs, to check arguments against."""
        return System(sp.csc_array((self.n, self.n)), sp.csc_array((self.n, self.inputs)))

    def member(self, factors: Factors) -> System:
        """The system with these values of the coefficients."""
        combination = self.combination
        E = combination.assemble([*factors.E, *(0 * factors.A.real)])
        A = combination.assemble([*(0 * factors.E.real), *factors.A])
        with np.errstate(over="ignore", invalid="ignore"):
            ports = [weighted_sum(getattr(factors, name), getattr(self, name)) for name in "BCD"]
        system = System(A, ports[0], ports[1], ports[2], E)
        share_layout(system, combination.layout)
        return system


def pencil_factors(factors: Factors, z: complex) -> Array:
    """The coefficients of ``zE - A`` in `Terms.combination`."""
    return np.concatenate([z * factors.E, -factors.A])


def weighted_sum(factors: Array, matrices: Sequence[Any] | Array) -> Any:
    """``sum(factors[j] * matrices[j])``, or None without terms."""
    products = [factor * matrix for factor, matrix in zip(factors, matrices, strict=True)]
    return sum(products[1:], products[0]) if products else None


def as_family(value: Any) -> ParametricSystem:
    """The argument itself, if it is a family."""
    if not isinstance(value, ParametricSystem):
        raise InputError(f"family must be a bromwich.ParametricSystem, got {type(value).__name__}")
    return value


def _split(name: str, value: Any) -> list[tuple[Coefficient, Any]]:
    """The terms of an argument; a plain matrix is one term."""
    if value is None:
        return []
    if isinstance(value, list | tuple) and any(map(_is_reversed, (value, *value))):
        raise InputError(
            f"a term of {name} is given as (matrix, coefficient); write the coefficient first, as "
            f"in {name}=[(coefficient, matrix), ...]"
        )
    if callable(value) or _is_term(value):
        got = "a function" if callable(value) else "one pair outside a list"
        raise InputError(f"{name} must be a matrix or a list of (coefficient, matrix), got {got}")
    if not isinstance(value, list | tuple) or not any(map(_is_term, value)):
        return [(1.0, value)]
    terms = []
    for j, term in enumerate(value):
        if not isinstance(term, list | tuple) or len(term) != 2 or term[1] is None:
            raise InputError(f"term {j} of {name} must be a pair (coefficient, matrix)")
        coefficient, matrix = term
        if not callable(coefficient):
            coefficient = as_scalar(f"the coefficient of term {j} of {name}", coefficient)
        terms.append((coefficient, matrix))
    return terms


def _is_term(value: Any) -> bool:
    """Whether this is a pair (coefficient, matrix) that cannot be a row of a matrix."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    coefficient, matrix = value
    is_matrix = sp.issparse(matrix) or isinstance(matrix, list | tuple) or np.ndim(matrix) > 0
    return callable(coefficient) or (isinstance(coefficient, numbers.Number) and is_matrix)


def _is_reversed(value: Any) -> bool:
    return isinstance(value, list | tuple) and not _is_term(value) and _is_term(value[::-1])
