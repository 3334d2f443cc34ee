// One run of a small model from rest: steps that end at the kinks that matter.
//
// A step is as long as its last coefficients allow, and its fit to the delayed history. If that fit
// fails, it ends at the kink to blame. So a kink is followed for as long as it shows, and no
// longer.
#pragma once

#include "model.hpp"
#include "ringing.hpp"

namespace bromwich::steps {

enum class Measure { kStates, kOutputs, kField };

// Each column of `op` is an unknown or one of the `signals`, integrated as often as `orders` says.
// The coordinates are the first `visible` unknowns, in each of `derivatives`. Their `readings` plus
// the `offset` are watched: by their norm, each by itself, or all as a field.
template <class T>
struct Model {
  Operator<T> op;
  std::vector<Signal> signals;
  std::vector<int> orders;
  int derivatives;
  Size visible;
  Dense<T> readings;
  std::vector<T> offset;
  Measure measure;
};

struct Control {
  double horizon;
  double level;       // how far a step may be off, over the values that it is seen with
  double peak_share;  // of an earlier norm, that a later state is held to
  double longest;     // a longer step could damp an unstable root
  double fastest;     // no root is beyond this
  double reach;       // beyond this, rounding makes the operator singular
  Size most_trials;
  std::vector<Root> ringing;
  Margins margins;
};

enum class Ending { kDone, kOverflow, kTooSteep, kOutOfTrials };

struct Run {
  Ending ending;
  double time;
  Size trials;
};

// Fills a row of `coordinates` for each of the sorted times, and the largest watched norm since the
// time before. On a kink, a row of `doubts` gets any error of the watched sizes that is beyond the
// level and that another run would share. A row of `losses` gets the ringing that is gone.
template <class T>
Run march(const Model<T>& model, const Rule<T>& rule, const Control& control, const Host& host,
          const std::vector<double>& times, Rows<T> coordinates, double* norms, Rows<double> doubts,
          Rows<double> losses);

}  // namespace bromwich::steps
