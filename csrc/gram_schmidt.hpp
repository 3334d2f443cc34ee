// Classical Gram-Schmidt on a few forces, against states that are each kept with their force.
#pragma once

#include "products.hpp"

namespace bromwich {

// For each of the `height` rows of a pass: its overlaps with all states, what is left of it, and
// the squares of what the last pass and the largest one took out.
struct Outside {
  double *coordinates, *rests, *last, *most;
};

// The first pass takes the `recent` states alone, and a third is made unless the second takes out
// `little` in squares.
inline void take_outside(const Pass& all, const double* forces, const double* states,
                         const double* duals, Size recent, double little, const Outside& result) {
  const auto [height, count, length, workers] = all;
  // The forces stay beside their rests, so that one reading of the states serves both.
  std::vector<double> both(2 * height * length);
  double* rests = both.data() + height * length;
  std::copy_n(forces, height * length, both.data());
  std::copy_n(forces, height * length, rests);
  std::fill_n(result.most, height, 0.0);
  for (int sweep = 0; sweep < 3; ++sweep) {
    const Size first = sweep ? 0 : std::max<Size>(count - recent, 0), used = count - first;
    const Size kept = sweep == 1 ? height : 0;
    std::vector<double> overlaps((kept + height) * used);
    Pass{kept + height, used, length, workers}.read({rests - kept * length, length},
                                                    {states + first * length, length},
                                                    {overlaps.data(), used});
    std::copy_n(overlaps.data(), kept * used, result.coordinates);
    double* weights = overlaps.data() + kept * used;
    for (Size r = 0; r < height; ++r) {
      result.last[r] = dot(weights + r * used, weights + r * used, used);
      result.most[r] = std::max(result.most[r], result.last[r]);
    }
    for (Size k = 0; k < height * used; ++k) weights[k] = -weights[k];
    Pass{height, used, length, workers}.mix({weights, used}, {duals + first * length, length},
                                            {rests, length});
    if (sweep && *std::max_element(result.last, result.last + height) < little) break;
  }
  std::copy_n(rests, height * length, result.rests);
}

}  // namespace bromwich
