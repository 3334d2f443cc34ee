"""The numbers in the bounds on a projection's error, and in those of a frequency response.

tests/reduction/test_bounds.py holds each bound to the true error.
"""

from bromwich._arguments import EPS

# The spacing, in logarithms, of the points far from any pole and of those around one. With these
# the trapezoidal rule errs by less than a tenth on a resonance peak and on any power up to the
# 10th.
PATH_STEP, POLE_STEP = 0.12, 0.7
# The rule goes on this far beyond the fastest pole and the shortest lag.
PATH_REACH = 1e3
# The last point stands for so many e-folds of frequency, which is more than any model spans.
PATH_BEYOND = 100.0
# The integrals are taken on a graded grid, to about a tenth.
QUADRATURE_SAFETY = 1.25
# Over the record's span, a transform turns by this many radians from one sample to the next. By
# Bernstein's inequality it is then at most 1 / cos(1 / 2) times as large between them.
SPECTRUM_STEP, BETWEEN_SAMPLES = 2.0, 1.2

# Modal damping's integral along a ray, in the logarithm. Its integrand is analytic within an eighth
# of a circle, and falls at least like 1 / t on either side of the roots.
RAY_STEP, RAY_REACH, RAY_SAFETY = 0.3, 1e3, 1.1

# As a sum of modes, an error counts the real part twice, and the input's own poles once more.
MODAL_FORM = 3.0
# A bound that still grows by this much over the last decades of the grid has no limit.
STILL_GROWING = 1.5
# A controller's gain is rounded in its solve and in two products. Within so many eps of its norm,
# it is zero in a direction, or takes no energy out and puts none in.
PASSIVE_ROUNDINGS = 32.0
# The shares of the way to the poles by which a path bends, for damping by stiffness and by a ratio,
# and the largest ratio that counts. Further left the past is forgotten sooner, but residuals grow.
BEND, MODAL_BEND, MOST_RATIO = 0.15, 0.4, 0.5
# Where all poles of the plants are real, any slope is safe. On the steel rail, 0.5 took fewer
# vectors than 0.15 or 1.
DIFFUSION_BEND = 0.4
# At a distance d left of the axis on such a path, only modes with u = |mode / z|^2 outside 0.1 to
# 10 give energy back: at most d (1 + u) / (1 - u)^2 / Im(z)^2 for a unit of inertia, which is below
# this.
RETURNED = 1.5
# With six probes, the mean square falls below a twentieth of its due once in 2,000 times, if the
# error has only one direction to lie in. Where nothing is judged by the norm, one probe estimates
# it.
NORM_PROBES, NORM_PROBE_SAFETY = 6, 4.5
UNREFINABLE = 0.05  # the relative error of a solve, above which refinement cannot be relied on
# The terms of S x cancel most for the smoothest vectors, so rounding moves those most.
SMOOTH_VECTORS = 3
DOT_ROUNDINGS = 4.0  # of an inner product whose terms do not cancel, in eps
# A pass leaves the loss of orthogonality so far, times what it removes. Unless that is below this
# share of what remains, in squares, the loss would grow from vector to vector.
LITTLE_REMOVED = 0.25
# Solutions of one block cancel in each other, and their errors do not. One is kept only if this
# share of its energy is left, which costs at most a digit.
LITTLE_CANCELLED = 0.01
# What a span leaves of a force is a difference of two squares. It is believed from so many times
# their estimated rounding. Ten times that rounding would then change the norm by 0.5%.
CLEAR_LEFTOVER = 1e3
# A projected mass below this share of the largest is rounding, and its direction has none.
NO_MASS = 50 * EPS
# A Gram matrix that is added to the identity is scaled down until its rounding is below this.
GRAM_ROUNDING = 0.01
# An entry of a projected matrix is off by about so many eps of the largest.
ENTRY_ROUNDINGS = 2.0
# For the bound alone, a spring of this share of ``growth^2 M`` splits a rigid body's double pole.
# On any contour it changes the dynamic stiffness by less than that share.
TETHER = 1e-5
# A force whose acceleration is this much larger than the diagonal of the mass suggests acts on a
# direction without mass, where only the lift of the factorization holds it.
MASSLESS = 1e9
# The error of a reaction that follows a load at once, in eps. Its solve with the masses keeps the
# lift of their factorization, 16 eps, times the condition of a brick's scaled masses, 27.
REACTION_ROUNDINGS = 500.0
# A start that breaks a constraint by so many eps of its largest entry is taken to meet it. A static
# deflection from a dense LU of the bordered K did so by 21.
CONSTRAINT_ROUNDINGS = 50.0

# The root mean square of so many random probes is below its due over this once in 200,000 times.
GAIN_PROBES, GAIN_PROBE_SAFETY = 16, 3.2
# A direction below this share of the longest image so far is the rounding of the orthogonalization.
DEFLATED = 30 * EPS
# A random matrix has twice the norm of its columns. Up to this many times that, an eigenvalue of
# H cannot be told from zero, nor its mode from one that is infinitely fast.
BLURRED = 3.0
# A load at the start that moves the state by less than this share of x0 is the rounding of an
# operating point, and is not taken for a jump.
OPERATING_POINT = 1e-11

ON_AXIS = 1e-9  # a damping ratio below which rounding decides the height of a peak
# A Ritz value whose real part is below this share of it may be that of a stable pole. Those of the
# passive circuit MNA_1 reach 2e-7.
CLEAR_GROWTH = 1e-6
# A loop is proved stable as for a solve over so many radians of a band's lowest frequency. That
# leaves out a growth below 4e-4 of the frequency.
PROVED_RADIANS = 1e3
# An unstable pole of a loop is located to this share of its real part, which is half the radius of
# the circle on which it is then sought in H.
LOCATED = 1 / 8
# The shares of `project`'s tolerance for the sweep, and for the step from the reference to the
# small system. The reference gets twice the first, and the rest is for what lies between points.
REFERENCE_SHARE, TRUNCATION_SHARE = 0.04, 0.6
# A pole whose distances to the ends of a panel add up to this, in half-widths, lies on the
# Bernstein ellipse 1.5. It then shows in the last terms of the series at 1.5^-14 of its size, and
# leaves 1.5^-32 of it in Gauss's rule.
PANEL_POINTS, PANEL_CLEARANCE = 16, 1.5 + 1 / 1.5
# With memory, H is resolved to this share of its size. A resonance as high as that then shows if
# its damping ratio is above about ten times as much.
FAINTEST_SKIRT = 1e-9
# A narrow panel is resolved to this share of the peak, however low it is. So a pole that is placed
# a thousand times its width amiss is still found.
SPIKE = 1e-4
# With other poles four radii away, these points alias 4^-16 into a Laurent series. A term counts if
# it is so many times its noise, and this share of the largest entry, which rounding can reach.
CIRCLE_POINTS, CIRCLE_SAFETY, FAINTEST_POLE = 32, 10.0, 1e-9
# Where E is singular only up to rounding, that gives H terms like eps z^index. A feedthrough is
# believed from this share on; a fainter one that matters keeps the last panel from settling.
FAINTEST_GROWTH = 1e-3
# The residual stands for a mode that the space has missed, which may resonate at a point. So it
# gets only this share of the tolerance. The errors of the solves are known more closely.
RESIDUAL_SHARE, NOISE_SHARE = 0.01, 0.2
# A correction holds one complex draw of the rounding errors. That is a hundredth of their usual
# size once in 10,000 times. Where the residual is all but exact, the corrected value is still
# taken to keep a tenth of the correction as its error.
CORRECTION_SAFETY, CORRECTED_SHARE = 100.0, 1e-3
# Nearer to an eigenvalue than so many roundings of the triangle, the form may have moved it away.
SCHUR_CLEARANCE = 1000.0
