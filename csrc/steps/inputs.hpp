// The inputs on each step, each integrated so many times.
#pragma once

#include "model.hpp"
#include "ticks.hpp"

namespace bromwich::steps {

template <class T>
class Inputs {
 public:
  Inputs(const std::vector<Signal>& signals, std::vector<int> orders, const Rule<T>& rule,
         const Clock& clock)
      : rule_(rule),
        clock_(clock),
        orders_(std::move(orders)),
        rises_(*std::max_element(orders_.begin(), orders_.end()) + 1),
        lasts_(rises_.size(), std::vector<T>(signals.size())),
        firsts_(signals.size()) {
    breaks_.emplace_back();
    for (Size row = 0; row < static_cast<Size>(signals.size()); ++row) {
      for (const Mode& mode : signals[row].modes) {
        modes_.push_back({row, breaks_.emplace_back(clock.ticks(mode.delay)), mode});
        fastest_ = std::max(fastest_, std::abs(mode.rate));
      }
      for (const Piecewise& record : signals[row].records) {
        std::vector<Ticks> own;
        for (Size k = 0; k < record.pieces; ++k) own.push_back(clock.ticks(record.breaks[k]));
        breaks_.insert(breaks_.end(), own.begin(), own.end());
        records_.push_back({row, std::move(own), record});
      }
    }
    std::sort(breaks_.begin(), breaks_.end());
  }

  const std::vector<Ticks>& breaks() const { return breaks_; }
  double fastest() const { return fastest_; }

  // On a step that has no break inside.
  const Dense<T>& rises(const Step& step) {
    const Size p = rule_.size;
    values_.clear(static_cast<Size>(lasts_[0].size()), p);
    for (const auto& [row, start, mode] : modes_) {
      if (start > step.start) continue;
      const double since = clock_.time(step.start - start);
      for (Size i = 0; i < p; ++i) {
        const double s = since + step.duration * rule_.nodes[i];
        Complex value =
            mode.rate == 0.0 ? mode.weight : times(mode.weight, std::exp(mode.rate * s));
        for (int k = 1; k <= mode.power; ++k) value *= s / k;
        values_[row][i] += narrow<T>(value);
      }
    }
    for (const auto& [row, breaks, record] : records_) {
      const Size piece =
          std::upper_bound(breaks.begin(), breaks.end(), step.start) - breaks.begin() - 1;
      if (piece < 0) continue;
      const double since = clock_.time(step.start - breaks[piece]);
      const Complex* derivatives = record.derivatives + piece * record.terms;
      for (Size i = 0; i < p; ++i) {
        const double s = since + step.duration * rule_.nodes[i];
        T value = 0;
        for (int k = record.terms; k--;) value = narrow<T>(derivatives[k]) + value * (s / (k + 1));
        values_[row][i] += value;
      }
    }
    for (Size row = 0; row < values_.height; ++row) {
      firsts_[row] = values_[row][0];  // so that a constant has no other coefficients
      for (Size i = 0; i < p; ++i) values_[row][i] -= firsts_[row];
    }
    rises_[0].set(values_, rule_.projection);
    for (Size row = 0; row < values_.height; ++row)
      rises_[0][row][0] += firsts_[row] - lasts_[0][row];
    for (std::size_t k = 1; k < rises_.size(); ++k) {
      values_ = rises_[k - 1];
      for (Size row = 0; row < values_.height; ++row) values_[row][0] += lasts_[k - 1][row];
      rises_[k].set(values_, rule_.integral);
      rises_[k].scale(step.duration);
    }
    for (Size row = 0; row < values_.height; ++row)
      std::copy_n(rises_[orders_[row]][row], p, values_[row]);
    return values_;
  }

  // What they gain at a time over their continuations, on a very short step from there.
  Dense<T> news(Ticks time, double duration) const {
    const Dense<T> jumps = this->jumps(time);
    Dense<T> sum(jumps.height, rule_.size), integral;
    for (Size k = rule_.size; k--; std::swap(sum, integral)) {
      integral.set(sum, rule_.integral);
      integral.scale(duration);
      for (Size row = 0; row < sum.height; ++row) {
        if (k >= orders_[row]) integral[row][0] += jumps[row][k - orders_[row]];
      }
    }
    return sum;
  }

  void advance() {
    for (std::size_t k = 0; k < rises_.size(); ++k) {
      for (Size row = 0; row < values_.height; ++row)
        lasts_[k][row] += rule_.at_end(rises_[k][row]);
    }
  }

 private:
  // Of each derivative. What the rounding of the values or of the time explains is none.
  Dense<T> jumps(Ticks time) const {
    const int count = static_cast<int>(rule_.size);
    Dense<T> jumps(static_cast<Size>(orders_.size()), count + 1);
    Dense<double> gross(jumps.height, jumps.width);
    const auto add = [&](Size row, int k, Complex term) {
      if (k <= count) jumps[row][k] += narrow<T>(term), gross[row][k] += std::abs(term);
    };
    for (const auto& [row, start, mode] : modes_) {
      Complex term = mode.weight;
      for (int k = mode.power; k <= count && start == time; ++k) {
        add(row, k, term);
        term *= mode.rate * ((k + 1.0) / (k + 1 - mode.power));
      }
    }
    for (const auto& [row, breaks, record] : records_) {
      const Size piece = std::upper_bound(breaks.begin(), breaks.end(), time) - breaks.begin() - 1;
      if (piece < 0 || breaks[piece] < time) continue;
      const Size first = std::lower_bound(breaks.begin(), breaks.end(), time) - breaks.begin();
      for (int k = 0; k < record.terms; ++k) {
        add(row, k, record.derivatives[piece * record.terms + k]);
        double share = -1;
        for (int j = k; j < record.terms && first; ++j) {
          add(row, k, share * record.derivatives[(first - 1) * record.terms + j]);
          share *= clock_.time(time - breaks[first - 1]) / (j - k + 1);
        }
      }
    }
    for (Size row = 0; row < jumps.height; ++row) {
      for (int k = 0; k < count; ++k) {
        const double scale = gross[row][k] + clock_.time(time) * gross[row][k + 1];
        if (std::abs(jumps[row][k]) <= kSameTime * scale) jumps[row][k] = 0;
      }
    }
    return jumps;
  }

  const Rule<T>& rule_;
  const Clock& clock_;
  const std::vector<int> orders_;
  std::vector<std::tuple<Size, Ticks, Mode>> modes_;  // each with its row and its start
  std::vector<std::tuple<Size, std::vector<Ticks>, Piecewise>> records_;
  std::vector<Ticks> breaks_;
  double fastest_ = 0;
  Dense<T> values_;
  std::vector<Dense<T>> rises_;  // of each integral
  std::vector<std::vector<T>> lasts_;
  std::vector<T> firsts_;
};

}  // namespace bromwich::steps
