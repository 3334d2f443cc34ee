// The jumps on kinks, where the steps beside them are too blurred to show them.
//
// By linearity a jump is that of the response from rest to what is new at its kink: the jumps of
// the inputs' derivatives, and what was new one delay before. That response is taken on one step,
// far shorter than any that rounding in the past would allow.
#pragma once

#include <array>

#include "inputs.hpp"
#include "watch.hpp"

namespace bromwich::steps {

template <class T>
class Jumps {
 public:
  struct Jump {
    T size;
    double doubt;
  };

  Jumps(const Model<T>& model, const Rule<T>& rule, const Clock& clock, const Host& host,
        const Inputs<T>& inputs, const Margins& margins, Ticks shortest)
      : rule_(rule),
        margins_(margins),
        inputs_(inputs),
        stage_(model.op, rule, clock, host, 1, false),
        watch_(model, rule, stage_),
        jumps_(watch_.coordinates()) {
    stage_.is_refined = true;
    double count = shortest.count();
    for (Scale& scale : scales_) {
      scale.step = {{}, Ticks::of(count), clock.time(Ticks::of(count))};
      scale.echoes.resize(stage_.parts().size());
      count *= margins.jump_spacing;
    }
  }

  // Of each coordinate, on the last of the kinks so far.
  const std::vector<Jump>& on_last(const std::vector<Ticks>& kinks) {
    if (watch_.delays() == 0) done_ = kinks.size() - 1;
    for (; done_ < kinks.size(); ++done_) {
      for (Scale& scale : scales_) {
        respond(scale, kinks[done_]);
        if (done_ + 1 == kinks.size()) observe(scale);
      }
    }
    for (std::size_t r = 0; r < jumps_.size(); ++r) {
      const Start &fine = scales_[0].starts[r], &middle = scales_[1].starts[r];
      const Jump best = limit(fine, middle);
      jumps_[r] = {best.size,
                   best.doubt + std::abs(best.size - limit(middle, scales_[2].starts[r]).size)};
      if (std::abs(best.size) <= jumps_[r].doubt) jumps_[r].size = 0;
    }
    return jumps_;
  }

 private:
  struct Start {
    T value;
    double tail, noise;
  };
  struct Scale {
    Step step;
    std::vector<std::deque<std::pair<Ticks, Dense<T>>>> echoes;  // of each term, by their arrival
    std::vector<Start> starts;
  };

  void respond(Scale& scale, Ticks kink) {
    stage_.begin(scale.step);
    auto& parts = stage_.parts();
    for (std::size_t j = 0; j < parts.size(); ++j) {
      for (auto& own = scale.echoes[j]; !own.empty() && own[0].first <= kink; own.pop_front()) {
        if (own[0].first == kink) parts[j].past = own[0].second;
      }
    }
    stage_.solve(inputs_.news(kink, scale.step.duration));
    for (std::size_t j = 0; j < parts.size(); ++j) {
      if (parts[j].term.kind != Kind::kDelay) continue;
      const Ticks tau = static_cast<Delayed<T>&>(*parts[j].kernel).tau();
      if (tau >= scale.step.length) scale.echoes[j].emplace_back(kink + tau, parts[j].rise);
    }
  }

  void observe(Scale& scale) {
    Dense<T> error, drawn, tails, noise;
    std::vector<double> sizes;
    watch_.observe(stage_, scale.step.duration);
    watch_.sizes(sizes);
    watch_.tails(stage_.rises(), tails, sizes);
    stage_.noise(error, drawn);
    for (Size i = 0; i < error.height; ++i)
      error[i][rule_.size - 1] = peak(error, i) + peak(drawn, i);
    watch_.tails(error, noise, sizes);
    scale.starts.clear();
    for (Size r = 0; r < watch_.coordinates(); ++r) {
      scale.starts.push_back(
          {watch_.samples()[r][0], peak(tails, r), margins_.noise_safety * peak(noise, r)});
    }
  }

  // A cusp t^a is alike on steps of all lengths, so it blurs their starts as it does their tails.
  Jump limit(const Start& fine, const Start& coarse) const {
    const double fall =
        fine.tail < margins_.slowest_fall * coarse.tail ? fine.tail / coarse.tail : 0;
    const double gain = fall / (1 - fall);
    return {fine.value + gain * (fine.value - coarse.value),
            (1 + gain) * (fine.noise + (fall ? 0 : fine.tail))};
  }

  const Rule<T>& rule_;
  const Margins margins_;
  const Inputs<T>& inputs_;
  Stage<T> stage_;
  Watch<T> watch_;
  std::array<Scale, 3> scales_;
  std::size_t done_ = 0;
  std::vector<Jump> jumps_;
};

}  // namespace bromwich::steps
