// The ringing that steps have damped, though it lasts.
//
// A step that spans more radians than it has coefficients damps a root, and shows what it takes
// only in its last coefficients. A faint ringing passes there, in this run and in any twin. But it
// may outlast the rest of the response, or add up over many kinks.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "model.hpp"

namespace bromwich::steps {

// In radians for each coefficient, as measured on exp(i omega t) with 7 to 14 coefficients. Up to
// the first, a step takes less than a millionth of the energy. Up to the second, the amplitude that
// it takes is at most 2.2 times its tail, at any phase. Beyond it the ringing is gone, and the tail
// falls with the square.
constexpr double kFirstDamped = 0.5, kAllDamped = 3.0, kLossOverTail = 2.2;

struct Root {
  double frequency, decay;
};

class LostRinging {
 public:
  LostRinging(const std::vector<Root>& roots, Size coefficients, Size channels)
      : coefficients_(static_cast<double>(coefficients)) {
    const std::vector<double> none(channels);
    for (const Root root : roots) accounts_.push_back({root, 0, true, none, none});
  }

  // The energies of what one kink has set off add up, and the amplitudes of different kinks.
  void add_step(double start, double duration, bool is_kink, const std::vector<double>& tails) {
    for (Account& account : accounts_) {
      const double span = account.root.frequency * duration / coefficients_;
      const bool rings = account.rings || is_kink;
      account.rings = span < kAllDamped;
      const bool is_damped = span > kFirstDamped && (rings || account.rings);
      if (!is_damped && !is_kink) continue;
      const double fading = std::exp(account.root.decay * (account.time - start));
      const double gain = is_damped * kLossOverTail * std::pow(std::max(span / kAllDamped, 1.0), 2);
      account.time = start;
      for (std::size_t c = 0; c < account.earlier.size(); ++c) {
        account.earlier[c] = fading * (account.earlier[c] + is_kink * account.latest[c]);
        account.latest[c] = std::hypot(fading * !is_kink * account.latest[c], gain * tails[c]);
      }
    }
  }

  // In each channel. Several roots may be charged with the same tail, so the largest counts.
  void at(double time, double* losses) const {
    for (const Account& account : accounts_) {
      const double fading = std::exp(account.root.decay * (account.time - time));
      for (std::size_t c = 0; c < account.earlier.size(); ++c)
        losses[c] = std::max(losses[c], fading * (account.earlier[c] + account.latest[c]));
    }
  }

 private:
  struct Account {
    Root root;
    double time;
    bool rings;                           // whether the last step could have left any of it
    std::vector<double> earlier, latest;  // at that time: from before the last kink, and since
  };

  double coefficients_;
  std::vector<Account> accounts_;
};

}  // namespace bromwich::steps
