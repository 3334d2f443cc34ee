// A whole query of a reduced model that has no contour: assembly, the modes, their responses, and
// what those leave of the small equations and of the full ones.
#pragma once

#include "convolution.hpp"
#include "dense_modes.hpp"
#include "projection.hpp"

namespace bromwich {

// These two are the `Events` and the `Past` of transient/forcing.py.
struct Events {
  const Size* columns;
  const double* lags;
  const Complex* weights;  // (count, powers)
  Size count, powers;
  Complex rate;
  int lowest;
};

struct Past {
  Piecewise record;
  const Size* columns;
  const double *times, *starts, *ends;
  Size count;
};

struct History {
  std::vector<Events> events;
  std::vector<Past> pasts;
};

// The equations are checked at some of the times. The last `samples` of those stand for the window.
struct Schedule {
  const History* histories;  // of each source
  const double* inputs;      // (checks, sources)
  const Size* checked;
  Size times, checks, samples;
  double last;
};

struct RingingResult {
  RealModes modes;
  double* values;    // (times, order)
  double* outputs;   // (times, outputs)
  double* errors;    // of the small solve: in the norm, and then in each output
  double* residual;  // of the full equations; the largest at the samples
};

// The member's `pencil_factors` make A. Returns false if there are no modes.
bool answer_by_modes(const Lapack& lapack, const Projection<double>& projection,
                     const Member<double>& member, const Schedule& schedule,
                     const RingingResult& result);

}  // namespace bromwich
