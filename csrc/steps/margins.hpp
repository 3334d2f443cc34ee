// The numbers that the error of a run rests on. guarantee/memory.py has their values and reasons.
#pragma once

namespace bromwich::steps {

struct Margins {
  double first_damped, all_damped, loss_over_tail;
  double noise_safety;
  double floor_of_change, floor_of_lag;
  double jump_spacing, slowest_fall;
};

}  // namespace bromwich::steps
