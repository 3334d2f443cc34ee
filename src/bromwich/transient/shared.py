"""The shared route: a few Krylov spaces serve the nodes, for as long as that is the cheaper way."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.costs import Costs
from bromwich.linalg.shifted_systems import ShiftedSystems
from bromwich.linalg.shifts import Shifts
from bromwich.parallel import thread_map
from bromwich.spectrum.numerical_range import NumericalRange
from bromwich.transient.expansion import Expansion
from bromwich.transient.forcing import Load
from bromwich.transient.projection import Allowance, Projection
from bromwich.transient.sums import Part

logger = logging.getLogger(__name__)

_BASIS_BYTES = 3e9
_FEW_STEPS = 45
_MOST_STEPS = 700
_SECTION_NODES = 70
_SECTION_STEPS = 160


@dataclass(frozen=True)
class SharedRoute:
    """How the nodes of a rule are served. With `insist`, cost does not decide.

    `explicit` is given if E is diagonal and positive, so that products with A can replace solves.
    """

    shifts: Shifts
    costs: Costs
    insist: bool
    goal: float
    extended: bool
    workers: int
    explicit: NumericalRange | None = None

    def solve(self, load: Load, part: Part, allowance: Allowance) -> Array:
        """Adds what it can to the part. Returns the nodes that it leaves to the direct route."""
        rule = part.rule
        left = np.arange(len(rule.signs))
        if self._expand(load, part, allowance):
            return left[:0]
        limit = self._affordable_steps(part)
        # A kept factorization at a poorer shift costs steps, which pays only if a new one is dear.
        slack = rule.slack * (0.3 if self.shifts.pencil.backend == "klu" else 1.2)
        left = self._project(load, part, left, allowance, (rule.shift, slack), limit)
        if len(left) and (self.insist or self.costs.sections_pay()):
            left = self._by_sections(load, part, left, allowance)
        return left

    def _by_sections(self, load: Load, part: Part, left: Array, allowance: Allowance) -> Array:
        """Gives each stretch of a tall contour a complex shift of its own, while that works."""
        contour = part.rule.contour
        sections = np.split(left, np.flatnonzero(np.diff((left - left[0]) // _SECTION_NODES)) + 1)
        share = Allowance(
            allowance.relative / len(sections) ** 0.5, allowance.absolute / len(sections)
        )
        alone = replace(self, workers=1)

        def serve(section: Array) -> tuple[Part, Array]:
            z = contour.nodes[section]
            length = max(np.ptp(z.imag), 4 / contour.window[1])
            place = (complex(z.real.max() + 0.4 * length, z.imag.mean()), length / 8)
            own = Part(part.view, part.rule, part.times)
            with np.errstate(all="ignore"):
                return own, alone._project(load, own, section, share, place, _SECTION_STEPS)

        unserved = []
        while sections:
            batch, sections = sections[: self.workers], sections[self.workers :]
            results = thread_map(serve, batch, self.workers)
            for own, rest in results:
                part.merge(own)
                unserved.append(rest)
            if sum(len(rest) for _, rest in results) > 0.7 * sum(map(len, batch)):
                break
        return np.concatenate([*unserved, *sections])

    def _expected_steps(self, part: Part) -> int:
        """Of an Arnoldi process: about one for each radian that lasting oscillations turn."""
        return 25 + int(0.8 * part.rule.lasting * part.rule.contour.window[1])

    def _affordable_steps(self, part: Part) -> int:
        """As many as cost what the other ways would; few if far more would be needed anyway."""
        nodes, is_complex = len(part.rule.signs), not part.view.is_real
        if self.insist:
            return _MOST_STEPS if self._expected_steps(part) < _MOST_STEPS else _FEW_STEPS
        direct = self.costs.node_by_node(nodes, self.workers)
        if self.costs.krylov(self._expected_steps(part), nodes, is_complex) > direct:
            return _FEW_STEPS
        steps = np.arange(_FEW_STEPS, _MOST_STEPS)
        return _FEW_STEPS + int((self.costs.krylov(steps, nodes, is_complex) < direct).sum())

    def _expand(self, load: Load, part: Part, allowance: Allowance) -> bool:
        if self.explicit is None or part.rule.contour.shape == "circle":
            return False
        digits = np.log(1 / max(allowance.relative, 1e-16))
        expansion = Expansion.predicted(self.explicit, part.rule, digits)
        if expansion is None:
            return False
        nodes, solves = len(part.rule.signs), self._expected_steps(part)
        is_kept = self.shifts.has(part.rule.shift, part.rule.slack)
        if not self.costs.products_pay(
            expansion.steps, nodes, solves, part.times, part.view.width, is_kept, self.workers
        ):
            return False
        done = expansion.integrate(load, part, allowance, self.workers)
        logger.debug("about %d products %s", expansion.steps, "served" if done else "failed")
        return done

    def _project(
        self,
        load: Load,
        part: Part,
        indices: Array,
        allowance: Allowance,
        place: tuple[complex, float],
        limit: int,
    ) -> Array:
        """Serves what it can of these nodes with a shift near `place`, and returns the others."""
        shift, slack = place
        is_complex = not part.view.is_real or shift.imag != 0
        inverse = self.shifts.near(shift, slack, is_complex=is_complex)
        fitting = max(30, int(_BASIS_BYTES / ((16 if is_complex else 8) * part.view.n)))
        systems = ShiftedSystems.by_inverse(
            inverse, load.vector, min(limit, fitting), self.goal, self.extended
        )
        projection = Projection(systems, load, part, indices, allowance)
        converged = projection.converge(self.costs.stride(len(indices)), self.workers)
        chosen = np.ones(len(indices), bool) if converged else projection.settled()
        if chosen.any():
            projection.add_to_part(chosen, self.workers)
        steps = systems.process.steps
        self.shifts.tally.add(solves=steps + 1)
        logger.debug("shift %s: %d steps served %d of %d", shift, steps, chosen.sum(), len(indices))
        return indices[~chosen]
