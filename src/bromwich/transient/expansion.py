"""The shared route with no factorization, for a diagonal E and a spectrum that is not too stiff.

Let X map an interval of ``E^{-1/2} A E^{-1/2}`` to [-1, 1], and z to ``cosh(theta)``. Then
``(cosh(theta) - X)^{-1} = 2 / sinh(theta) * sum' exp(-k theta) T_k(X)``, so one Chebyshev
recurrence serves every node, and only a few vectors are ever held. The residual of a truncated sum
is known, and the distance from the numerical range turns it into a bound on the error. That bound
holds on any contour round the range, and is sharpest on one moved well to the right.
"""

from dataclasses import dataclass

import numpy as np

from bromwich import _core
from bromwich._arguments import EPS, Array
from bromwich.contours.rules import Rule
from bromwich.linalg.arnoldi import row_norms, stable_norm
from bromwich.linalg.scaling import Scaling
from bromwich.spectrum.definiteness import adjoint_of
from bromwich.spectrum.numerical_range import NumericalRange
from bromwich.transient.forcing import Load
from bromwich.transient.projection import Allowance, sample_times
from bromwich.transient.sums import Part

_OFFSETS = np.array([0, 8, 20, 45, 100, 220])  # times t1
_MOST_STEPS = 50_000
_MOST_FACTORS = 2e7
_RUN_ENTRIES = 500_000  # a run of vectors that stays in the cache
_MOST_RUN_ENTRIES = 2e7


@dataclass(frozen=True)
class Expansion:
    """An interval ``[right - 2 radius, right]``, and the steps that a rule is expected to need.

    ``T_k(X)`` may grow like ``exp(k growth)``, which is divided out. The error is bounded on the
    contour moved right by `offset`.
    """

    bounds: NumericalRange
    right: float
    radius: float
    growth: float
    offset: float
    steps: int

    @staticmethod
    def predicted(bounds: NumericalRange, rule: Rule, digits: float) -> "Expansion | None":
        """Between the foci of an ellipse round the numerical range; None if that cannot serve."""
        nodes, (first, last) = rule.contour.nodes, rule.contour.window
        axes = bounds.ellipse(1 / last)
        if axes is None or not (bounds.distance(nodes) > 0).all():
            return None
        major, minor = axes
        radius, growth = (
            float(np.sqrt(major - minor) * np.sqrt(major + minor)),
            float(np.arctanh(minor / major)),
        )
        right = bounds.abscissa - minor * (minor / (major + radius))
        moved = nodes[:: 1 + len(nodes) // 40] + _OFFSETS[:, None] / last
        rates = np.maximum(_angles(moved, right, radius).real - growth, 1e-300)
        exponents = np.maximum(moved.real * first, moved.real * last) + digits
        steps = (np.maximum(exponents, 0) / rates).max(axis=1)
        best = int(np.argmin(steps))
        if steps[best] > _MOST_STEPS or (_angles(nodes, right, radius).real < growth).any():
            return None
        return Expansion(bounds, right, radius, growth, _OFFSETS[best] / last, int(steps[best]) + 2)

    def integrate(self, load: Load, part: Part, allowance: Allowance, workers: int) -> bool:
        """Adds the whole integral to an empty part, or leaves it empty and returns False."""
        view, contour, masses = part.view, part.rule.contour, self.bounds.masses
        if len(contour.nodes) * part.times > _MOST_FACTORS:
            return False
        roots = None if masses is None or (masses == 1).all() else 1 / np.sqrt(masses)
        scaling = Scaling(roots, roots)
        stretch = 1.0 if roots is None else roots.max()

        angles = _angles(contour.nodes, self.right, self.radius)
        factors, gross = load.at(contour.nodes, part.times, workers)
        factors *= (2 / self.radius * contour.weights / np.sinh(angles))[:, None]
        angles -= self.growth
        moved = contour.nodes + self.offset
        far = _angles(moved, self.right, self.radius)
        reach = np.abs(contour.weights / np.sinh(far)) * stretch / self.bounds.distance(moved)
        reach = np.abs(load.at(moved, part.times, workers)[0]) * reach[:, None]
        sample = sample_times(part.times)

        run = max(_RUN_ENTRIES / view.n, min(part.times, _MOST_RUN_ENTRIES / view.n))
        run = int(np.clip(run, 8, max(8, min(128, self.steps // 8))))
        recurrence, vectors = self._start(scaling, load.vector.astype(view.dtype), run)
        start = stable_norm(vectors[0])
        decays = np.exp(-np.outer(angles, np.arange(run + 1)))
        leading = np.ones(len(angles), complex)  # exp(-k theta) at the start of a run
        total, rule_error = np.zeros((2, part.times))
        for done in range(run, 2 * self.steps + 50, run):
            _core.chebyshev_steps(recurrence, vectors, workers)
            powers = leading[:, None] * decays[:, :-1]
            if done == run:
                powers[:, 0] /= 2  # the prime on the sum
            coefficients = powers.T @ factors
            differences = (powers.T * part.rule.signs) @ factors
            part.add_combination(coefficients, vectors[:run], scaling)
            last, following = row_norms(vectors[run - 1 : run + 1])
            length = stretch * max(last, start)
            total += length * np.abs(coefficients).sum(axis=0)
            rule_error += length * np.abs(differences.real if view.is_real else differences).sum(0)
            leading = np.exp(-done * angles)
            # The residual is (exp(-m theta) T_{m+1} - exp(-(m+1) theta) T_m) b / sinh(theta).
            residuals = np.exp(-done * (far.real - self.growth) + far.real)
            errors = (residuals * (following + np.exp(-far.real - self.growth) * last)) @ reach
            allowed = np.fmax(allowance.relative * part.sizes(sample), allowance.absolute[sample])
            if (errors[sample] <= np.fmax(allowed, EPS * total[sample])).all():
                break
            vectors[:2] = vectors[run:]
        else:
            part.clear()
            return False
        sizes = np.abs(contour.weights) * stretch * start / self.bounds.distance(contour.nodes)
        part.count_terms(np.arange(len(sizes)), gross * sizes[:, None])
        part.krylov += errors
        part.quadrature += rule_error
        # The products round A by eps relative to its largest entries, for the whole time.
        drift = self.bounds.radius * contour.window[1] * part.sizes(slice(None))
        part.solves += EPS * (done * total + drift)
        return True

    def _start(self, scaling: Scaling, b: Array, run: int) -> tuple[_core.Recurrence, Array]:
        """The recurrence with 2X, and room for a run that begins with ``T_0 b`` and ``T_1 b``."""
        pencil = self.bounds.pencil
        centre = self.right - self.radius
        factor = 2 * np.exp(-self.growth) / self.radius
        doubled = scaling.apply(pencil.assemble((-centre * factor, factor)))
        vectors: Array = np.empty((run + 2, len(b)), b.dtype)
        vectors[0] = scaling.source(b)
        vectors[1] = doubled @ vectors[0] / 2
        adjoint = _core.Matrix(doubled if pencil.is_hermitian else adjoint_of(doubled))
        return _core.Recurrence(adjoint, np.exp(-2 * self.growth)), vectors


def _angles(z: Array, right: float, radius: float) -> Array:
    """Theta, with a positive real part, from ``cosh(theta) - 1 = 2 sinh(theta / 2)^2``."""
    return 2 * np.arcsinh(np.sqrt((z - right) / (2 * radius)))
