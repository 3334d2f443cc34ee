// Where the kinks lie: at the inputs' breaks, and wherever a delay echoes an earlier one.
#pragma once

#include <utility>

#include "ticks.hpp"

namespace bromwich::steps {

class KinkTimes {
 public:
  // Times from the end on do not count.
  KinkTimes(std::vector<Ticks> delays, const std::vector<Ticks>& breaks, Ticks end)
      : delays_(std::move(delays)), shortest_(end) {
    bool is_decimal = true;
    for (const std::vector<Ticks>* times : {&delays_, &breaks}) {
      for (Ticks time : *times) {
        if (time >= end) continue;
        is_decimal &= !time.part;
        while (time.whole) time.whole = std::exchange(measure_, time.whole) % time.whole;
      }
    }
    for (const Ticks delay : delays_) shortest_ = std::min(shortest_, delay);
    if (!is_decimal || delays_.empty() || measure_ <= shortest_.whole / kFinestMeasure)
      measure_ = 0;
  }

  Ticks shortest_delay() const { return shortest_; }

  // Of the delays and the breaks; 0 if it is short. Echoes soon put a kink on each of its
  // multiples, and a step between two of them reads its history as it was stored.
  __int128 common_measure() const { return measure_; }

  // Those that steps have ended on, in order.
  const std::vector<Ticks>& met() const { return met_; }
  void meet(Ticks time) { met_.push_back(time); }

  bool is_echo(Ticks time) const {
    return std::any_of(delays_.begin(), delays_.end(), [&](Ticks delay) {
      return std::binary_search(met_.begin(), met_.end(), time - delay);
    });
  }

  // The lag of the kink within a span that is nearest to a place in it; 0 if there is none.
  Ticks nearest(Ticks start, Ticks length, double place) const {
    const Ticks aim = start + Ticks::of(length.count() * place);
    if (measure_ && aim > Ticks{}) {
      Ticks point{(aim.whole + measure_ / 2) / measure_ * measure_, 0};
      if (point <= start) point.whole += measure_;
      if (point >= start + length) point.whole -= measure_;
      return point > start ? point - start : Ticks{};
    }
    const auto first = std::upper_bound(met_.begin(), met_.end(), start);
    const auto last = std::lower_bound(first, met_.end(), start + length);
    if (first == last) return {};
    auto kink = std::lower_bound(first, last, aim);
    if (kink == last || (kink != first && aim - kink[-1] < *kink - aim)) --kink;
    return *kink - start;
  }

  // The lag of the first echo within a span; its length if there is none.
  Ticks first_echo(Ticks start, Ticks length) const {
    Ticks lag = length;
    for (const Ticks delay : delays_) {
      if (const Ticks own = nearest(start - delay, length, 0); own > Ticks{})
        lag = std::min(lag, own);
    }
    return lag;
  }

  // The lag of the last; 0 if there is none.
  Ticks last_echo(Ticks start, Ticks length) const {
    Ticks lag;
    for (const Ticks delay : delays_) lag = std::max(lag, nearest(start - delay, length, 1));
    return lag;
  }

 private:
  // This tunes speed. A common measure counts if the shortest delay has up to so many of it.
  static constexpr int kFinestMeasure = 128;

  const std::vector<Ticks> delays_;
  Ticks shortest_;
  __int128 measure_ = 0;
  std::vector<Ticks> met_;
};

}  // namespace bromwich::steps
