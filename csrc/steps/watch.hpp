// What a run measures on each step.
#pragma once

#include "march.hpp"
#include "stage.hpp"

namespace bromwich::steps {

// Sizes in channels: those that are judged, then each delay's input, then each of u.
template <class T>
class Watch {
 public:
  Watch(const Model<T>& model, const Rule<T>& rule, Stage<T>& stage)
      : model_(model),
        rule_(rule),
        judged_(model.measure == Measure::kStates ? 1 : model.readings.height) {
    for (int k = 0; k < model.derivatives; ++k) {
      for (Index i = 0; i < model.visible; ++i) rows_.push_back({model.orders[i] + k, i});
    }
    coordinates_ = static_cast<Size>(rows_.size());
    for (const auto& part : stage.parts()) {
      if (part.term.kind != Kind::kDelay) continue;
      for (const Index column : part.columns) rows_.push_back({part.term.power, column});
      ends_.push_back(static_cast<Size>(rows_.size()));
    }
    for (Size column = model.op.size; column < model.op.width; ++column) {
      rows_.push_back({model.orders[column], static_cast<Index>(column)});
      ends_.push_back(static_cast<Size>(rows_.size()));
    }
    levels_.resize(std::max_element(rows_.begin(), rows_.end())->first + 1);
    const double probes[] = {0, 0.2, 0.4, 0.6, 0.8, 1};
    rule.at(probes, std::size(probes), probes_);
  }

  Size judged() const { return judged_; }
  Size channels() const { return judged_ + static_cast<Size>(ends_.size()); }
  Size delays() const { return static_cast<Size>(ends_.size() - model_.signals.size()); }
  Size coordinates() const { return coordinates_; }

  // Takes the step that the stage has solved.
  void observe(const Stage<T>& stage, double duration) {
    duration_ = duration;
    levels_[0] = stage.rises();
    for (std::size_t k = 1; k < levels_.size(); ++k) {
      levels_[k].set(levels_[k - 1], rule_.slope);
      levels_[k].scale(1 / duration);
    }
    for (Size i = 0; i < levels_[0].height; ++i) levels_[0][i][0] += stage.lasts()[i];
    signals_.clear(static_cast<Size>(rows_.size()), rule_.size);
    for (Size r = 0; r < signals_.height; ++r) {
      std::copy_n(levels_[rows_[r].first][rows_[r].second], rule_.size, signals_[r]);
    }
  }

  // With a column for each place. The first rows are the coordinates.
  void values_at(const std::vector<double>& places, Dense<T>& values) {
    rule_.at(places.data(), static_cast<Size>(places.size()), basis_);
    values.set(signals_, basis_);
  }

  // The largest on the step. Those at its ends are the first and the last of the `samples`.
  void sizes(std::vector<double>& sizes) {
    samples_.set(signals_, probes_);
    sizes.assign(channels(), 0);
    measure(samples_, true, [&](Size channel, double size) {
      sizes[channel] = size <= sizes[channel] ? sizes[channel] : size + 0 * sizes[channel];
    });
  }
  const Dense<T>& samples() const { return samples_; }

  double least_norm(const Dense<T>& values) {
    double least = kInfinity;
    measure(values, true, [&](Size channel, double size) {
      if (!channel) least = std::min(least, size);
    });
    return least;
  }

  // The most that the last two coefficients of some rises add: to each row, and to each channel.
  void tails(const Dense<T>& rises, Dense<T>& tails, std::vector<double>& sizes) {
    const Size p = rule_.size;
    gains_.assign(1, rule_.right.back());
    for (std::size_t k = 1; k < levels_.size(); ++k)
      gains_.push_back(gains_.back() * p * p / (k * duration_));
    tails.clear(static_cast<Size>(rows_.size()), 2);
    for (Size r = 0; r < tails.height; ++r) {
      const auto [derivative, column] = rows_[r];
      for (Size k : {0, 1}) tails[r][k] = gains_[derivative] * rises[column][p - 2 + k];
    }
    sum_sizes(tails, sizes);
  }

  void sum_sizes(const Dense<T>& errors, std::vector<double>& sizes) {
    sizes.assign(channels(), 0);
    measure(errors, false, [&](Size channel, double size) { sizes[channel] += size; });
  }

 private:
  template <class Take>
  void measure(const Dense<T>& values, bool has_offset, const Take& take) {
    const Size count = values.width, height = model_.readings.height;
    read_.clear(height, count);
    for (Size r = 0; r < height && has_offset; ++r) std::fill_n(read_[r], count, model_.offset[r]);
    add_product({model_.readings[0], coordinates_}, {values[0], count}, {read_[0], count}, height,
                coordinates_, count);
    const auto each = [&](Size channel, const Dense<T>& from, Size first, Size last) {
      for (Size k = 0; k < count; ++k) {
        column_.clear();
        for (Size r = first; r < last; ++r) column_.push_back(from[r][k]);
        take(channel,
             last == first + 1 ? std::abs(column_[0]) : norm(column_.data(), last - first));
      }
    };
    for (Size c = 0; c < judged_; ++c) each(c, read_, c, c + 1 < judged_ ? c + 1 : height);
    for (std::size_t g = 0; g < ends_.size(); ++g) {
      each(judged_ + g, values, g ? ends_[g - 1] : coordinates_, ends_[g]);
    }
  }

  const Model<T>& model_;
  const Rule<T>& rule_;
  Size judged_, coordinates_;
  std::vector<std::pair<int, Index>> rows_;  // each a derivative of a column
  std::vector<Size> ends_;                   // of the rows of the further channels
  double duration_ = 0;
  std::vector<Dense<T>> levels_;
  Dense<T> signals_, probes_, samples_, basis_, read_;
  std::vector<double> gains_;
  std::vector<T> column_;
};

}  // namespace bromwich::steps
