// Times as integers, so that sums of delays meet the inputs' breaks exactly.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <map>

#include "../common.hpp"

namespace bromwich::steps {

// A fixed-point number: 128 bits of decimal ticks, and 128 bits for their halves.
struct Ticks {
  __int128 whole = 0;
  unsigned __int128 part = 0;

  // Of a number that is not negative.
  static Ticks of(double count) {
    const double below = std::floor(count);
    return {static_cast<__int128>(below),
            static_cast<unsigned __int128>((count - below) * 0x1p128)};
  }
  // The same.
  double count() const { return static_cast<double>(whole) + static_cast<double>(part) * 0x1p-128; }

  Ticks halved() const {
    return {whole >> 1, part >> 1 | static_cast<unsigned __int128>(whole) << 127};
  }
  friend Ticks operator+(Ticks a, Ticks b) {
    return {a.whole + b.whole + (a.part + b.part < a.part), a.part + b.part};
  }
  friend Ticks operator-(Ticks a, Ticks b) {
    return {a.whole - b.whole - (a.part < b.part), a.part - b.part};
  }
  friend bool operator<(Ticks a, Ticks b) {
    return a.whole < b.whole || (a.whole == b.whole && a.part < b.part);
  }
  friend bool operator==(Ticks a, Ticks b) { return a.whole == b.whole && a.part == b.part; }
  friend bool operator>(Ticks a, Ticks b) { return b < a; }
  friend bool operator<=(Ticks a, Ticks b) { return !(b < a); }
  friend bool operator>=(Ticks a, Ticks b) { return !(a < b); }
};

constexpr double kShortestStep = 1e-60;  // over the last time
constexpr double kSameTime = 2e-14;      // a time that only rounding tells from a kink lies on it

// A time counts with 15 decimal digits, in which 0.1 + 0.2 is 0.3.
class Clock {
 public:
  explicit Clock(double horizon)
      : horizon_(horizon),
        lowest_(static_cast<int>(std::floor(std::log10(horizon))) - kPlaces),
        unit_(std::pow(10.0, lowest_)) {}

  double horizon() const { return horizon_; }
  double time(Ticks ticks) const { return ticks.count() * unit_; }

  // No step reaches the times beyond eight horizons, so those are all alike.
  Ticks ticks(double time) const {
    char text[32];
    time = std::min(time, 8 * horizon_);
    std::snprintf(text, sizeof text, "%.14e", std::abs(time));
    __int128 digits = 0;
    const char* next = text;
    for (; *next != 'e'; ++next) {
      if ('0' <= *next && *next <= '9') digits = 10 * digits + (*next - '0');
    }
    int zeros = std::atoi(next + 1) - 14 - lowest_;
    if (zeros < 0 || !digits) return Ticks::of(time / unit_);
    while (zeros--) digits *= 10;
    return {digits, 0};
  }

 private:
  static constexpr int kPlaces = 34;  // below the horizon's first digit
  double horizon_;
  int lowest_;
  double unit_;
};

struct Step {
  Ticks start, length;
  double duration;
};

// The lengths that share their factorizations: a base, times the powers of two.
class Ladder {
 public:
  Ladder(Ticks base, double least, Ticks end) {
    const Ticks highest = end + end + end + end;
    while (base + base <= highest) base = base + base;
    for (; base.count() >= least / 2; base = base.halved()) {
      lengths_.push_back(base);
    }
    std::reverse(lengths_.begin(), lengths_.end());
  }

  Ticks operator[](int rung) const { return lengths_[rung]; }

  // The highest rung up to so many ticks.
  int below(double count) const {
    const double rung = std::floor(std::log2(count * (1 + 1e-12) / lengths_.back().count()));
    const double top = static_cast<double>(lengths_.size() - 1);
    return static_cast<int>(rung + top > 0 ? std::min(rung + top, top) : 0);
  }

 private:
  std::vector<Ticks> lengths_;
};

// What depends on a step's length alone. A reference lasts until another length is asked for.
template <class Value>
class ByLength {
 public:
  static constexpr std::size_t kRoom = 256;  // tunes speed and memory

  explicit ByLength(std::size_t room = kRoom) : room_(room) {}

  template <class Make>
  Value& operator()(Ticks length, const Make& make) {
    if (const auto found = kept_.find(length); found != kept_.end()) return found->second;
    if (kept_.size() >= room_) kept_.clear();
    return kept_.emplace(length, make()).first->second;
  }

 private:
  std::size_t room_;
  std::map<Ticks, Value> kept_;
};

}  // namespace bromwich::steps
