// Convolutions of exponentials with piecewise polynomials.
#pragma once

#include "common.hpp"

namespace bromwich {

// phi[k] = sum over i of w^i / (i + k)!, for k = 0, ..., last.
void phi_functions(Complex w, int last, Complex* phi);

// derivatives[i, k] is the k-th derivative just after breaks[i]; the last piece has no end. If they
// `are_impulses`, there is one of that area at each break instead, and an interval holds those from
// its start up to its end, but not at it.
struct Piecewise {
  const double* breaks;
  const Complex* derivatives;
  Size pieces;
  int terms;
  bool are_impulses;
};

// integrals[j, i] = integral of exp(rates[j] (ends[i] - s)) u(s) from starts[i] to ends[i].
// Neither starts nor ends may decrease. The cost for a rate is linear in pieces + intervals.
void convolve(const Piecewise& u, const double* starts, const double* ends, Size intervals,
              const Complex* rates, Size rate_count, Complex* integrals, int workers);

}  // namespace bromwich
