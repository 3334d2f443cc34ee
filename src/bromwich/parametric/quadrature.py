"""Sums over a rule's nodes for short vectors, with the parts of their error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.contours.rules import Rule
from bromwich.linalg.arnoldi import row_norms
from bromwich.parametric.excitation import Excitation
from bromwich.transient.control import PEAK_SHARE


@dataclass(frozen=True)
class Integral:
    """The values, one row for each time, with their norms and estimated errors."""

    values: Array
    sizes: Array
    quadrature: Array
    rounding: Array


@dataclass(frozen=True)
class Quadrature:
    """A rule at some times. `factors` and `gross` have the shape (sources, nodes, times)."""

    rule: Rule
    factors: Array
    gross: Array

    @staticmethod
    def at(rule: Rule, excitation: Excitation, times: Array) -> "Quadrature":
        """For increasing times."""
        factors, gross = excitation.weights(rule.contour.nodes, times)
        weights = rule.contour.weights[:, None]
        return Quadrature(rule, factors * weights, gross * np.abs(weights))

    def spread(self, sizes: Array) -> Array:
        """At each time, the bound on the sum that sizes for each source and node give."""
        return sizes.ravel() @ self._moduli

    def importance(self, tolerances: Array, watched: Array) -> Array:
        """For each source and node, what a unit error costs of the tolerance at a watched time."""
        counted = watched & (tolerances > 0)
        return (np.abs(self.factors[..., counted]) / tolerances[counted]).max(axis=2, initial=0)

    def integrate(self, transforms: Array) -> Integral:
        """The sums of transforms of the shape (sources, nodes, length)."""
        rows = transforms.reshape(-1, transforms.shape[2])
        sums = self._plain_and_signed @ rows
        sums = sums.real if self.rule.contour.symmetric else sums
        norms, count = row_norms(np.concatenate([sums, rows])), self.factors.shape[2]
        terms = (norms[2 * count :].reshape(*transforms.shape[:2], 1) * self.gross).sum(axis=0)
        errors = norms[count : 2 * count] + self._tails(terms)
        return Integral(sums[:count], norms[:count], errors, self._roundings @ terms)

    @cached_property
    def _moduli(self) -> Array:
        return np.abs(self.factors).reshape(-1, self.factors.shape[2])

    @cached_property
    def _plain_and_signed(self) -> Array:
        both = np.concatenate([self.factors, self.factors * self.rule.signs[:, None]], axis=2)
        return both.reshape(-1, both.shape[2]).T

    @cached_property
    def _roundings(self) -> Array:
        # exp(z t) is off by eps |z t|, at each node independently.
        nodes, last = self.rule.contour.nodes, self.rule.contour.window[1]
        return EPS * (4 + np.abs(nodes) * last / np.sqrt(len(nodes)))

    def _tails(self, terms: Array) -> Array:
        """What truncation cuts off. Just after a break, the terms fall slowly or not at all."""
        tails, total = self.rule.tails, np.zeros(terms.shape[1])
        for end in tails.nonzero()[0].tolist():
            fall = 1 - terms[end] / np.maximum(terms[end - 1 if end else 1], 1e-308)
            total += np.maximum(tails[end], 3 / np.maximum(fall, 0.3 / len(tails))) * terms[end]
        return total


@dataclass(frozen=True)
class Tolerance:
    """``atol + rtol ||x||``. `start` is the size of the initial state."""

    rtol: float
    atol: float | None
    start: float

    def __call__(self, sizes: Array) -> Array:
        """For the state's norms at increasing times."""
        if self.atol is not None:
            return self.atol + self.rtol * sizes
        peaks = np.maximum(np.maximum.accumulate(sizes), self.start)
        return self.rtol * (sizes + PEAK_SHARE * peaks)


def excess(errors: Array, tolerances: Array) -> Array:
    """Errors in units of the tolerance; a state that is exactly zero has none."""
    ratios = np.where(errors == 0, 0.0, errors / tolerances)
    return np.where(np.isfinite(tolerances) & ~np.isnan(ratios), ratios, np.inf)
