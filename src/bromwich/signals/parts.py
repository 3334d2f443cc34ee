"""The four kinds of summand that every signal is made of. Each is zero before it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bromwich._arguments import Array


@dataclass(frozen=True)
class Mode:
    """``weight * s**power / power! * exp(rate * s)`` with ``s = t - delay``.

    Its transform is ``weight / (z - rate)**(power + 1)``, so power -1 is an impulse.
    """

    weight: complex
    rate: complex = 0.0
    power: int = 0
    delay: float = 0.0


@dataclass(frozen=True, eq=False)
class Record:
    """A piecewise polynomial, continuous from the right.

    ``derivatives[i, k]`` is its k-th derivative just after ``breaks[i]``. The breaks increase
    strictly and are not negative, and the last piece has no end.

    One from `sampled` knows the time of its `first_sample`. If that is negative, `samples` is the
    whole record, for a solve that starts before t = 0.
    """

    breaks: Array
    derivatives: Array
    first_sample: float = 0.0
    samples: "Record | None" = None

    def scaled(self, factor: complex) -> "Record":
        samples = self.samples and self.samples.scaled(factor)
        return Record(self.breaks, factor * self.derivatives, self.first_sample, samples)


@dataclass(frozen=True, eq=False)
class Transform:
    """The signal whose Laplace transform is ``weight * function(z)``, delayed."""

    function: Callable[[Any], Any]
    singularities: tuple[complex, ...]
    weight: complex = 1.0
    delay: float = 0.0


@dataclass(frozen=True, eq=False)
class Function:
    """``weight * function(t - delay)``, known only by its values."""

    function: Callable[[float], Any]
    weight: complex = 1.0
    delay: float = 0.0
