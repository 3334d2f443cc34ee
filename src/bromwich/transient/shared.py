"""The shared route: a few Krylov spaces serve the nodes, for as long as that is the cheaper way."""

import logging
from dataclasses import dataclass

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.costs import Costs
from bromwich.linalg.shifted_systems import ShiftedSystems
from bromwich.linalg.shifts import Shifts
from bromwich.spectrum.numerical_range import NumericalRange
from bromwich.transient.forcing import Load
from bromwich.transient.projection import Allowance, Projection
from bromwich.transient.sums import Part

logger = logging.getLogger(__name__)

_BASIS_BYTES = 3e9
_MOST_STEPS = 700
_MOST_PRODUCTS = 3000
_SECTION_NODES = 120


@dataclass(frozen=True)
class SharedRoute:
    """How the nodes of a rule are served. With `insist`, cost does not decide."""

    shifts: Shifts
    costs: Costs
    insist: bool
    goal: float
    extended: bool
    workers: int
    # Present if E is diagonal and positive, so that products with A can replace the solves.
    explicit: NumericalRange | None = None

    def solve(self, load: Load, part: Part, allowance: Allowance) -> Array:
        """Adds what it can to the part. Returns the nodes that it leaves to the direct route."""
        rule = part.rule
        left = np.arange(len(rule.signs))
        steps = self.product_steps(part)
        if steps and self.explicit is not None and self.explicit.masses is not None:
            capacity = min(3 * steps + 40, _MOST_PRODUCTS, self._fitting(load.vector.itemsize))
            A, masses = self.explicit.pencil.A, self.explicit.masses
            vector = load.vector.astype(part.view.dtype)
            systems = ShiftedSystems.by_products(A, masses, vector, capacity)
            left = self._project(systems, load, part, left, allowance, steps // 2, np.inf)
        shift, slack, served = rule.shift, rule.slack, left
        while len(served):
            budget = np.inf if self.insist else 0.5 * self.costs.direct(len(served), self.workers)
            is_complex = not part.view.is_real or shift.imag != 0
            inverse = self.shifts.near(shift, slack, is_complex=is_complex)
            capacity = min(_MOST_STEPS, self._fitting(16 if is_complex else 8))
            systems = ShiftedSystems.by_inverse(
                inverse, load.vector, capacity, self.goal, self.extended
            )
            unserved = self._project(systems, load, part, served, allowance, 8, budget)
            gained = len(served) - len(unserved)
            left = np.union1d(np.setdiff1d(left, served), unserved)
            stalled = gained < 3 and shift != rule.shift
            if (
                stalled
                or not len(left)
                or not (self.insist or self.costs.sections_pay(self.workers))
            ):
                break
            served, shift, slack = _next_section(rule.contour.nodes, left, rule.contour.window[1])
        return left

    def product_steps(self, part: Part) -> int:
        """The predicted steps with the shift at infinity, or 0 if a factorization is cheaper."""
        contour, bounds = part.rule.contour, self.explicit
        if bounds is None or contour.shape == "circle":
            return 0
        first, last = contour.window
        height = max(bounds.height_at(np.array([-10 / first]))[0], 0)
        steps = int(np.sqrt(14 * bounds.radius * last) + height * last) + 10
        if steps > min(_MOST_PRODUCTS, self._fitting(8 if part.view.is_real else 16)) / 1.15:
            return 0
        cheaper = self.costs.products_pay(steps, len(contour.nodes), 25 + int(height * last))
        return steps if cheaper else 0

    def _fitting(self, itemsize: int) -> int:
        return max(30, int(_BASIS_BYTES / (itemsize * self.shifts.pencil.n)))

    def _project(
        self,
        systems: ShiftedSystems,
        load: Load,
        part: Part,
        indices: Array,
        allowance: Allowance,
        first_check: int,
        budget: float,
    ) -> Array:
        process = systems.process
        is_complex = process.basis.dtype.kind == "c"
        projection = Projection(systems, load, part, indices, allowance)
        converged = projection.converge(
            first_check,
            self.costs.stride(systems.shift is None),
            lambda steps: (
                steps >= 40 and self.costs.krylov(steps, len(indices), is_complex) > budget
            ),
        )
        chosen = np.ones(len(indices), bool) if converged else projection.settled()
        if chosen.any():
            projection.add_to_part(chosen, self.workers)
        if systems.shift is not None:
            self.shifts.tally.add(solves=process.steps + 1)
        logger.debug(
            "shift %s: %d steps served %d of %d nodes",
            *(systems.shift, process.steps, chosen.sum(), len(indices)),
        )
        return indices[~chosen]


def _next_section(nodes: Array, left: Array, last: float) -> tuple[Array, complex, float]:
    """A run of the nodes that are left, and a shift to the right of its middle."""
    section = left[left < left[0] + _SECTION_NODES]
    z = nodes[section]
    length = max(np.ptp(z.imag), 4 / last)
    return section, complex(z.real.max() + 0.4 * length, z.imag.mean()), length / 8
