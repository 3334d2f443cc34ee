// The values at a time that lies on a kink, which are the limits from the right.
//
// The step after a kink blurs its own start. So a value is the limit from the left, unless a jump
// stands out of that blur, or is known apart from the steps.
#pragma once

#include "jumps.hpp"
#include "watch.hpp"

namespace bromwich::steps {

template <class T>
class KinkValues {
 public:
  using Jump = typename Jumps<T>::Jump;

  // The step after a kink, which the watch has observed. It `is_resolved` if it keeps to what is
  // `aimed` at in each channel. The `peaks` are those before it.
  struct After {
    const Dense<T>& tails;
    const std::vector<double>&aimed, &peaks;
    bool is_resolved, is_last;
  };

  KinkValues(Watch<T>& watch, Measure measure, Size coefficients, double level, bool has_cusps)
      : watch_(watch),
        on_states_(measure == Measure::kStates),
        has_cusps_(has_cusps),
        blur_(4.0 * static_cast<double>(coefficients)),
        level_(level),
        before_(watch.coordinates()) {}

  // How far the value at a step's start may be off, over its last coefficients.
  double blur() const { return blur_; }

  // The limit from the left, of a coordinate.
  T before(Size r) const { return before_[r]; }
  void continue_from(const T* values) { std::copy_n(values, before_.size(), before_.begin()); }
  void advance() {
    const Dense<T>& samples = watch_.samples();
    for (Size r = 0; r < watch_.coordinates(); ++r) before_[r] = samples[r][samples.width - 1];
  }

  // In each channel, the jumps that the blur could hide. They have to be faint enough too.
  void hidden_jumps(const Dense<T>& tails, std::vector<double>& sizes) {
    errors_.clear(tails.height, 1);
    for (Size r = 0; r < watch_.coordinates(); ++r)
      errors_[r][0] = start(r) - plain_value(tails, r);
    watch_.sum_sizes(errors_, sizes);
  }

  // Whether the step's start could be mistaken. A cusp may be too sharp for any step, and one that
  // was blurred a delay before looks like a jump. If nothing else is seen, even a faint jump
  // counts.
  bool needs_jumps(const After& after) {
    errors_.clear(after.tails.height, 1);
    for (Size r = 0; r < watch_.coordinates(); ++r) errors_[r][0] = start(r) - before_[r];
    watch_.sum_sizes(errors_, sizes_);
    for (Size c = 0; c < watch_.judged(); ++c) {
      if (has_cusps_ && (!after.is_resolved || sizes_[c] > after.aimed[c])) return true;
      if ((on_states_ || after.is_last) && !after.peaks[c] && sizes_[c]) return true;
    }
    return false;
  }

  // Fills some rows, with the help of any jumps. Returns whether the values are in doubt.
  bool store(const After& after, const std::vector<Jump>* jumps, Size first, Size last,
             Rows<T> coordinates, Rows<double> doubts) {
    errors_.clear(after.tails.height, 3);
    for (Size r = 0; r < watch_.coordinates(); ++r) {
      const T value = best_value(after, jumps ? (*jumps)[r] : Jump{0, kInfinity}, r);
      for (Size row = first; row < last; ++row) coordinates[row][r] = value;
    }
    watch_.sum_sizes(errors_, sizes_);
    bool is_doubted = false;
    for (Size c = 0; c < watch_.judged(); ++c) {
      is_doubted |= sizes_[c] > after.aimed[c];
      // An output that is seen only here has no other size to be held to.
      const bool is_alone = !on_states_ && after.is_last && !after.peaks[c];
      if (sizes_[c] <= after.aimed[c] * (is_alone ? kEpsilon / level_ : 1)) continue;
      for (Size row = first; row < last; ++row) doubts[row][c] += sizes_[c];
    }
    return is_doubted;
  }

 private:
  T start(Size r) const { return watch_.samples()[r][0]; }

  double blur_of(const Dense<T>& tails, Size r) const {
    return blur_ * (std::abs(tails[r][0]) + std::abs(tails[r][1]));
  }

  // The limit from the left is the sharper one, unless there is a jump.
  T plain_value(const Dense<T>& tails, Size r) const {
    return std::abs(start(r) - before_[r]) > blur_of(tails, r) ? start(r) : before_[r];
  }

  // Also notes how far it may be off.
  T best_value(const After& after, Jump jump, Size r) {
    const double misfit = std::abs(start(r) - before_[r] - jump.size);
    if (jump.doubt <= std::max(blur_of(after.tails, r), misfit / blur_)) {
      errors_[r][0] = jump.doubt;
      return before_[r] + jump.size;
    }
    const T value = plain_value(after.tails, r);
    errors_[r][0] = start(r) - value;
    for (Size k = 0; k < 2 && has_cusps_ && !after.is_resolved; ++k)
      errors_[r][k + 1] = blur_ * after.tails[r][k];
    return value;
  }

  Watch<T>& watch_;
  const bool on_states_, has_cusps_;
  const double blur_, level_;
  std::vector<T> before_;
  Dense<T> errors_;
  std::vector<double> sizes_;
};

}  // namespace bromwich::steps
