"""The numbers behind systems with memory. tests/memory_cases.py measures what they give."""

# A run is compared with one whose steps are of lower degree and may each be off by this much more.
# Its own error is then far below their distance, which is still taken with a margin.
TWIN_LEVELS, RUN_SAFETY = 10.0, 2.0
# A basis is compared with one that lacks a third of it, and is charged with their distance.
BASIS_GROWTH, BASIS_SAFETY = 1.5, 2.0
# The two are also compared so much earlier, in shares of the lag and of the time. If one time in
# thirty hides their distance by chance, all four do so about once in a million.
NEARBY_SHARES = 0.0707, 0.1732, 0.2828
# Roots that grow by less than exp of this by the last time need not be found.
HARMLESS_GROWTH = 2.1
# A step of degree p follows exp(z t) to (e |z| h / 4p)^2p, so to 1e-9 or better if |z| h < p / 2.
UNSTABLE_STEP = 0.5
# A determinant counts where jitters of so many eps in the entries move it by less than this.
JITTER, SURE_DETERMINANT = 4.0, 1e-3
# Each root adds 1 to the slope of log det T against log z, or its fractional order. A change of
# less than this counts as none, so orders below it are beyond the search.
SETTLED_SLOPE = 0.01
# Once two bases have the same roots to this share, a larger one is not searched for further roots.
# It only sharpens those, so that a tight tolerance costs no more counts than this one.
SAME_ROOT = 1e-3
# Between two points of a path, the logarithmic derivative may bend the logarithm by so much. A root
# between them bends it by at least 4.
MOST_BEND = 0.7
# Those points are then so close that the phase turns, between two of them, at this share or more of
# its rate right beside a root.
PHASE_PEAK = 0.8
# A root with a larger damping ratio falls by e within a step that would damp it. The others are
# counted in bands of frequency with this ratio.
RINGING_RATIO, RINGING_BAND = 0.25, 1.5
# Measured on exp(i omega t) with 7 to 14 coefficients. Up to the first number of radians for each,
# a step takes less than a millionth of the energy. Up to the second, the amplitude that it takes is
# at most the third times its tail, at any phase. Beyond it the ringing is gone, and the tail falls
# with the square.
DAMPED_RINGING = 0.5, 3.0, 2.2
# On one random draw of a step's rounding errors, which is below an eighth of their spread one time
# in ten. The step is then only shortened.
NOISE_SAFETY = 8.0
# No cusp is resolved below the first share of the time in which the model or its inputs change, or
# the second of the lag from a kink to a time that is asked for. From a hundred steps off, one
# counts only by its moments, which Galerkin's method gets right.
CUSP_FLOORS = 1e-8, 1e-2
# A jump is extrapolated from steps whose lengths are so far apart. A cusp t^a keeps 1000^-a of its
# size across that, so one of an order below 0.003 keeps more than this, and counts as a doubt.
JUMP_SPACING, SLOWEST_FALL = 1e3, 0.98
# The gain of a projection's error round a loop has to stay below 1. It is sampled where the small
# loop's determinant is resolved, and may be about twice as large between those points.
SMALL_GAIN = 0.3
# Directions of the residuals that are weaker than this are left out of that gain.
RESIDUAL_SHARE = 1e-5
# From this loop gain g on, the turns of the delays are followed. Below it they can change a
# sensitivity by (1 + g) / (1 - g) at most.
TURNING_GAIN = 0.8
# Where the gain is not shown, a basis gets so many vectors for each port and decade of frequency.
# So many steps of Lanczos's method single out a mode that has about a sixth of the decade's weight.
PROBES = 6
