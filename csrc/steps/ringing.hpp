// The ringing that steps have damped, though it lasts.
//
// A step that spans more radians than it has coefficients damps a root, and shows what it takes
// only in its last coefficients. A faint ringing passes there, in this run and in any twin. But it
// may outlast the rest of the response, or add up over many kinks.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "margins.hpp"
#include "model.hpp"

namespace bromwich::steps {

struct Root {
  double frequency, decay;
};

class LostRinging {
 public:
  LostRinging(const std::vector<Root>& roots, const Margins& margins, Size coefficients,
              Size channels)
      : margins_(margins), coefficients_(static_cast<double>(coefficients)) {
    const std::vector<double> none(channels);
    for (const Root root : roots) accounts_.push_back({root, 0, true, none, none});
  }

  // The energies of what one kink has set off add up, and the amplitudes of different kinks.
  void add_step(double start, double duration, bool is_kink, const std::vector<double>& tails) {
    for (Account& account : accounts_) {
      const double span = account.root.frequency * duration / coefficients_;
      const bool rings = account.rings || is_kink;
      account.rings = span < margins_.all_damped;
      const bool is_damped = span > margins_.first_damped && (rings || account.rings);
      if (!is_damped && !is_kink) continue;
      const double fading = std::exp(account.root.decay * (account.time - start));
      const double gain = is_damped * margins_.loss_over_tail *
                          std::pow(std::max(span / margins_.all_damped, 1.0), 2);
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

  Margins margins_;
  double coefficients_;
  std::vector<Account> accounts_;
};

}  // namespace bromwich::steps
