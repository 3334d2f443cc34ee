"""The scalar factors of a family's terms, as functions of the parameter vector."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bromwich._arguments import Array, as_real_array, flattened
from bromwich.errors import InputError

Coefficient: TypeAlias = complex | Callable[[Array], Any]


class Factors(NamedTuple):
    """The coefficients' values at one parameter, a vector for each matrix."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array

    @property
    def are_real(self) -> bool:
        """Whether those of E, A and B are real."""
        return not any(values.dtype.kind == "c" for values in (self.E, self.A, self.B))


def pencil_values(factors: Factors) -> Array:
    """The real parts of the factors of E and of A, and then their imaginary parts."""
    values = np.concatenate([factors.E, factors.A])
    return np.concatenate([values.real, values.imag])


def as_parameter(name: str, value: Any) -> Array:
    """A new, read-only vector of real parameters; a number is a vector of one."""
    mu = np.atleast_1d(flattened(as_real_array(name, value)))
    if mu.ndim != 1 or mu.size == 0:
        raise InputError(f"{name} must be a vector of parameters, got shape {mu.shape}")
    mu.flags.writeable = False
    return mu


def spell(mu: Array) -> str:
    """A parameter vector for a message."""
    return f"[{', '.join(f'{entry:.8g}' for entry in mu)}]"


def picked_entry(coefficient: Coefficient) -> int | None:
    """j, if the coefficient is ``itemgetter(j)``: the one function whose form can be read."""
    if type(coefficient) is not itemgetter:
        return None
    keys: Any = coefficient.__reduce__()[1]
    return int(keys[0]) if len(keys) == 1 and isinstance(keys[0], int | np.integer) else None


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of the terms of A, B, C, D and E, in that order."""

    groups: tuple[tuple[Coefficient, ...], ...]

    def __call__(self, mu: Array) -> Factors:
        mu = mu.view()
        mu.flags.writeable = False
        return Factors(
            *(
                np.array(
                    [value_of(name, j, coefficient, mu) for j, coefficient in enumerate(group)]
                )
                for name, group in zip(Factors._fields, self.groups, strict=True)
            )
        )

    @property
    def parameter_count(self) -> int | None:
        """Where it can be known: every function picks an entry, counted from the front."""
        entries = [picked_entry(c) for group in self.groups for c in group if callable(c)]
        known = [j for j in entries if j is not None and j >= 0]
        return max(known) + 1 if known and len(known) == len(entries) else None

    @property
    def are_affine(self) -> bool:
        """Whether E, A and B are known to be affine in mu, not only in their coefficients."""
        A, B, _, _, E = self.groups
        return all(not callable(c) or picked_entry(c) is not None for c in A + B + E)


def value_of(name: str, term: int, coefficient: Coefficient, mu: Array) -> complex:
    """Raises `InputError` unless it is one finite number."""
    if not callable(coefficient):
        return coefficient
    try:
        result = coefficient(mu)
    except (LookupError, ArithmeticError, ValueError, TypeError) as error:
        raise _unusable(name, term, mu, f"raised {error!r}") from error
    if isinstance(result, float) and cmath.isfinite(result):
        return result
    array = np.asarray(result)
    if array.size != 1 or array.dtype.kind not in "biufc" or not cmath.isfinite(array.item()):
        raise _unusable(name, term, mu, f"must be one finite number, got {result!r}")
    number = complex(array.item())
    return number if number.imag else number.real


def _unusable(name: str, term: int, mu: Array, fault: str) -> InputError:
    return InputError(f"at mu = {spell(mu)}, the coefficient of term {term} of {name} {fault}")
