"""The numbers behind the claim that no eigenvalue that matters lies outside an enclosure."""

import numpy as np

from bromwich._arguments import EPS

# A mode is left out once it has decayed by exp(-DEPTH) = 2e-16, which is to rounding level.
DEPTH = 36.0
# In units of 1 / t1: how far right of the spectral abscissa an outline may end, which overrates the
# solution's growth by exp(2.5) at most; and the ring that is excluded round an isolated eigenvalue.
MARGIN, POLE_RADIUS = 2.5, 0.25

# Proofs. What assembly leaves in an entry, relative to the diagonal: half an eps from each of up to
# 32 element matrices, which cancel in the sum. A fit of Rayleigh damping adds that of three terms.
ASSEMBLY_ROUNDING, DAMPING_ROUNDING = 16 * EPS, 64 * EPS
# A sum of stored entries within this share of their moduli is what rounding leaves of zero: each
# was rounded by half an eps as an element, and again as an entry.
SUM_ROUNDING = EPS
# Rayleigh damping attains its disc, so its coefficients are cut by far more than their rounding.
DISC_SLACK = 1e-6
# A standard normal start overlaps a unit vector by less than d with a probability below d. So an
# eigenvalue escapes one probe, an indefinite matrix passes conjugate gradients, and a bound from
# the Lanczos process fails with at most these.
PROBE_CHANCE, DEFINITE_CHANCE, LANCZOS_CHANCE = 1e-5, 1e-10, 1e-9

# Probes. These are margins, not derived; tests/weierstrass_cases.py tries them on known spectra.
# Beyond this many shifts away, rounding mixes an eigenvalue up with the infinite ones. As far below
# the shift, eigenvalues crowd into one point of K's spectrum.
PROBE_REACH = 300.0
# Rounding alone can make the polynomials grow by more than this.
LOG_MOST_GROWTH = np.log(1e13)
# The noise of a solve is one draw, so a point has to be told apart at the first multiple of it. H
# is perturbed by the second, and the third multiple of a Ritz value's move then is not excluded.
NOISE_SAFETY, PERTURBATION, BLUR = 10.0, 5.0, 3.0
# Under powers, the log of the norm of a sum of modes is convex, but for how far the modes cancel.
# If it rises this far above its chord, a wave is passing through a cascade, and outlasts its
# eigenvalues. That is less than the depth of any search, and more than index three can do.
LARGEST_HUMP = 18.0
# For such cascades, modes damped by less than this ratio are followed so many times deeper.
LIGHT_DAMPING, DEEPER = 0.1, 3.0
# Solves grow noisy towards the eigenvalues that rounding has brought in from infinity. A probe
# needs the first relative error; up to the second, it can still confirm one far eigenvalue.
LOW_NOISE, MOST_NOISE = 1e-6, 1e-3
# A deflated eigenvalue may lie this many times further off than those of its four twins do.
DRIFT_SAFETY = 8.0

# Ranks. An entry within the first multiple of its twins' spread is zero, and one beyond the second
# is not. Four normal errors all stay below an eighth of a fifth one 3 times in 10,000.
RANK_NOISE, RANK_SIGNAL = 8.0, 64.0

# A mode is rigid if its strain energy is within so many eps of the terms that cancel in it. Its
# root would otherwise turn that rounding into a damping of 1e-8 of the highest frequency.
RIGID_ROUNDINGS = 16.0
# Zero is no pole if so many eps in A's entries move its inverse by less than this share. A singular
# A gives 1 or more, which leaves four digits for an estimate that is too low.
SURELY_REGULAR = 1e-4
# Exported matrices carry about ten digits, and are symmetric and semidefinite only to those.
EXPORT_ROUNDING = 1e-8

# Modes. A Krylov space is invariant once what is new in a product is this share of the operator.
INVARIANT_REST = 64 * EPS
# A Ritz value stands for nothing larger than a bar, once its residual is this share of the gap.
SETTLED_RESIDUAL = 0.01
# Rounding is relative to the eigenvalue nearest to the shift. One that is this many times further
# off keeps ten digits; beyond it the shift is moved.
LARGEST_SPREAD = 1e6
# An inertia count is taken so many eps of a mode's cancelling terms away from it. That allows the
# factor to grow 64 times beyond RIGID_ROUNDINGS; the growth is measured.
COUNT_MARGIN = 1024.0
