#include "march.hpp"

#include <chrono>
#include <optional>

#include "jumps.hpp"
#include "kink_times.hpp"
#include "kinks.hpp"

namespace bromwich::steps {
namespace {

// These tune speed: a misfit, over the largest channel, that is surely no rounding; how fast steps
// grow; and after how many a longer one is tried in any case.
constexpr double kPlainKink = 1e-6;
constexpr int kMostDoublings = 3, kPatience = 8;
// These tune speed too. If the shortest delay has so many of the common measure, echoes sharpen
// without end. They keep their places within it, and what is judged feels only a share of their
// details. A twin run shows where that is not so.
constexpr int kManyEchoes = 8;
constexpr double kEchoShare = 0.01;
constexpr double kSliver = 0.25;  // of a step; a kink before that shows in its tail
constexpr std::chrono::milliseconds kBetweenCheckpoints(50);

template <class T>
class March {
 public:
  March(const Model<T>& model, const Rule<T>& rule, const Control& control, const Host& host,
        const std::vector<double>& times, double floor)
      : model_(model),
        rule_(rule),
        control_(control),
        host_(host),
        clock_(control.horizon),
        inputs_(model.signals, {model.orders.begin() + model.op.size, model.orders.end()}, rule,
                clock_),
        stage_(model.op, rule, clock_, host, 1, false),
        watch_(model, rule, stage_),
        end_(clock_.ticks(control.horizon)),
        slack_(Ticks::of(kSameTime * end_.count())),
        delays_(delays_of(stage_)),
        kinks_(lags_of(delays_), inputs_.breaks(), end_),
        measure_(kinks_.common_measure()),
        ladder_(measure_ ? Ticks{measure_, 0} : kinks_.shortest_delay(), shortest_step(), end_),
        peaks_(watch_.channels()),
        on_kinks_(watch_, model.measure, rule.size, control.level, has_cusps_),
        lost_(control.ringing, control.margins, rule.size, watch_.judged()) {
    for (const double time : times) wanted_.push_back(clock_.ticks(time));
    // Sparse factorizations serve only while the steps share the modes of the rule, or nearly.
    has_limit_ = host.factorize && !delays_.empty() && !stage_.has_few_ports();
    longest_ = rung_for(control.longest);
    if (has_limit_) longest_ = std::min(longest_, ladder_.below(kinks_.shortest_delay().count()));
    // After a kink, longer steps could pass over fast ringing.
    const double p = static_cast<double>(rule.size);
    first_ = rung_for(std::min(p * p / control.fastest, p / inputs_.fastest()));
    rung_ = longest_;
    const double change =
        std::min(control.horizon, 1 / std::max(control.fastest, inputs_.fastest()));
    floor_ = has_cusps_
                 ? std::min(rung_for(std::min(floor, control.margins.floor_of_change * change)),
                            longest_)
                 : 0;
  }

  // If the run broke off because its steps were held too long, the length to start again with.
  std::optional<double> lower_floor() const { return lower_floor_; }

  Run run(Rows<T> coordinates, double* norms, Rows<double> doubts, Rows<double> losses) {
    for (int calm = 0; t_ < wanted_.back() + slack_;) {
      const auto following = std::upper_bound(inputs_.breaks().begin(), inputs_.breaks().end(), t_);
      is_kink_ = following[-1] == t_ || kinks_.is_echo(t_);
      const Ticks near = Ticks::of(kSameTime * t_.count());
      const Size first_on = row_from(t_ - near), last_on = row_from(t_ + near + Ticks{0, 1});
      is_on_time_ = is_kink_ && last_on > first_on;
      for (Size row = first_on; row < last_on && is_on_time_; ++row)
        lost_.at(clock_.time(t_), losses[row]);
      if (is_on_time_ && first_on < row_on_kink_) {  // kinks that only rounding tells apart are one
        on_kinks_.continue_from(coordinates[first_on]);
      }
      if (is_kink_) {
        kinks_.meet(t_);
        row_ = std::max(row_, last_on), ahead_until_ = t_;
        if (!admit_next_time()) break;
      }
      const Ticks stop = next_stop();
      const int trials =
          take_step(following == inputs_.breaks().end() ? stop : std::min(stop, *following));
      if (ending_ != Ending::kDone) break;
      const bool is_doubted = is_on_time_ && store_kink(first_on, last_on, coordinates, doubts);
      if (is_doubted && floor_ && has_met_floor_) {
        lower_floor_ = 0;
        break;
      }
      if (!floor_ && excess_ > 1 && (is_doubted || !places_.empty()) && misses_judged()) {
        ending_ = Ending::kTooSteep;
        break;
      }
      store_losses(losses);
      store_step(coordinates, norms);
      stage_.advance();
      inputs_.advance();
      t_ = t_ + length_;
      calm = trials > 1 + is_kink_ ? 0 : calm + 1;
      if (calm && --pause_ < 0 && length_ + length_ > ladder_[rung_]) {
        const double room = -std::log2(2 * excess_ + 1e-30) / static_cast<double>(rule_.size - 3);
        const int doublings = static_cast<int>(std::min<double>(room, kMostDoublings));
        rung_ = std::min(rung_ + std::max<int>(doublings, calm % kPatience == 0), longest_);
      }
    }
    return {ending_, clock_.time(t_), trials_};
  }

 private:
  struct Delay {
    typename Stage<T>::Part* part;
    Delayed<T>* kernel;
    Misfit misfit;
  };

  static std::vector<Delay> delays_of(Stage<T>& stage) {
    std::vector<Delay> delays;
    for (auto& part : stage.parts()) {
      if (part.term.kind != Kind::kDelay) continue;
      delays.push_back({&part, static_cast<Delayed<T>*>(part.kernel.get()), {}});
    }
    return delays;
  }

  static std::vector<Ticks> lags_of(const std::vector<Delay>& delays) {
    std::vector<Ticks> lags;
    for (const Delay& delay : delays) lags.push_back(delay.kernel->tau());
    return lags;
  }

  static bool has_fractional(const Operator<T>& op) {
    return std::any_of(op.terms.begin(), op.terms.end(), [](const Term<T>& term) {
      return term.kind == Kind::kFractional || has_fractional(term.filter);
    });
  }

  // In ticks. The modes of a shorter one would lie beyond the operator's reach.
  double shortest_step() const {
    const double reached = 4.0 * static_cast<double>(rule_.size) / control_.reach;
    const double share = std::clamp(reached / control_.horizon, kShortestStep, 0.5);
    return share * end_.count();
  }

  int rung_for(double duration) const { return ladder_.below(duration / clock_.time({1, 0})); }

  Size row_from(Ticks time) const {
    return std::lower_bound(wanted_.begin(), wanted_.end(), time) - wanted_.begin();
  }

  bool is_last() const { return row_ == static_cast<Size>(wanted_.size()); }

  // Lowers the floor for the time after this kink. It is too late if the history has met it.
  bool admit_next_time() {
    if (!floor_ || is_last()) return true;
    const int needed = ladder_.below(control_.margins.floor_of_lag * (wanted_[row_] - t_).count());
    if (needed < floor_ && has_met_floor_ && !delays_.empty())
      lower_floor_ = control_.margins.floor_of_lag * clock_.time(ladder_[needed]);
    floor_ = std::min(floor_, needed);
    return !lower_floor_;
  }

  // A kink at the last time is met, however faint.
  Ticks next_stop() const {
    const Ticks last = wanted_.back() - slack_, window = slack_ + slack_;
    const Ticks beyond = t_ + Ticks::of(end_.count() / 64);
    if (t_ >= last) return beyond;
    const bool is_near = t_ + ladder_[rung_] + ladder_[rung_] > last;
    const Ticks lag = is_near ? kinks_.first_echo(last, window) : window;
    // The derivatives of a very short step would be rounding.
    return is_differentiated_ && lag == window ? std::max(last + lag, beyond) : last + lag;
  }

  // Shortens the step until it serves, and returns the number of trials.
  int take_step(Ticks stop) {
    const double reach = (has_limit_ ? 1 : 1.25) * ladder_[rung_].count();
    const bool ends_there = stop - t_ <= ladder_[rung_] || (stop - t_).count() < reach;
    length_ = ends_there ? stop - t_ : ladder_[rung_];
    if (is_kink_ && model_.measure == Measure::kStates &&
        row_ < static_cast<Size>(wanted_.size())) {
      length_ = std::min(length_, ladder_[ladder_.below(2 * (wanted_[row_] - t_).count())]);
    }
    for (int trial = 1;; ++trial) {
      if (!spend()) return trial;
      cut_sliver();
      const Step step{t_, length_, clock_.time(length_)};
      stage_.begin(step);
      if (cut_before_solving(step)) continue;
      if (!solve(step)) return trial;
      if (is_kink_ && length_ > ladder_[first_] + ladder_[first_]) {
        length_ = ladder_[rung_ = std::min(first_, longest_)];
      } else if (excess_ <= 1 || length_ <= ladder_[floor_ + 1]) {
        has_met_floor_ |= excess_ > 1;
        return trial;
      } else if (!cut(step) && !cut_at_edge(step)) {
        const double forecast = 0.7 * std::pow(excess_, -1 / static_cast<double>(rule_.size - 2));
        rung_ = ladder_.below(length_.count() * std::min(forecast, std::pow(0.5, (trial - 1) / 2)));
        rung_ = std::max(rung_, floor_);
        length_ = ladder_[rung_];
      }
    }
  }

  bool spend() {
    if (const auto now = std::chrono::steady_clock::now(); now > next_checkpoint_) {
      host_.checkpoint();
      next_checkpoint_ = now + kBetweenCheckpoints;
    }
    if (++trials_ > control_.most_trials) ending_ = Ending::kOutOfTrials;
    return ending_ == Ending::kDone;
  }

  // Ends the step at the kink to blame for the worst misfit, if that is too large.
  bool cut(const Step& step) {
    double worst = 1;
    Ticks lag;
    for (std::size_t j = 0; j < delays_.size(); ++j) {
      const auto& [part, kernel, misfit] = delays_[j];
      if (const double excess = misfit.size / allowed_[watch_.judged() + j]; excess > worst) {
        worst = excess, lag = kinks_.nearest(t_ - kernel->tau(), step.length, misfit.place);
      }
    }
    if (lag == Ticks{}) return false;
    if (lag == Ticks{measure_, 0}) pause_ = kPatience;
    length_ = lag, rung_ = std::max(rung_ - 1, ladder_.below(lag.count()));
    return true;
  }

  // A kink late in a step leaves next to no misfit, though a derivative may jump there. So it is
  // met if a time follows it, where that is differentiated or where every run ends its step.
  void cut_sliver() {
    const Ticks end = t_ + length_, start = end - Ticks::of(length_.count() * kSliver);
    const Size row = row_from(end);
    if (!row || !(is_differentiated_ || end > wanted_.back())) return;
    const Ticks span = wanted_[row - 1] - slack_ - start;
    const Ticks latest = span > Ticks{} ? kinks_.last_echo(start, span) : Ticks{};
    if (latest > Ticks{}) length_ = start + latest - t_;
  }

  // The history jumps a little between its pieces. Where that is differentiated, a shorter step
  // across the edge only does worse.
  bool cut_at_edge(const Step& step) {
    for (const Delay& delay : delays_) {
      if (const Ticks lag = delay.kernel->coarse_edge(step); lag > Ticks{})
        length_ = std::min(length_, lag);
    }
    return length_ < step.length;
  }

  // What lies wholly in the past shows its misfit at once, against what the last solve allowed.
  bool cut_before_solving(const Step& step) {
    for (auto& [part, kernel, misfit] : delays_) {
      misfit = step.length > kernel->tau() ? Misfit{} : kernel->misfit(step, part->past, {});
    }
    return !allowed_.empty() && cut(step);
  }

  // Also finds the errors, what is allowed, and their largest ratio.
  bool solve(const Step& step) {
    stage_.solve(inputs_.rises(step));
    watch_.observe(stage_, step.duration);
    watch_.sizes(sizes_);
    if (!std::all_of(sizes_.begin(), sizes_.end(),
                     [](double size) { return std::isfinite(size); })) {
      ending_ = Ending::kOverflow;
      return false;
    }
    places_.clear();
    for (Size row = row_, last = row_from(t_ + length_); row < last; ++row) {
      places_.push_back((wanted_[row] - t_).count() / length_.count());
    }
    if (!places_.empty()) watch_.values_at(places_, seen_);
    const double largest_reference = set_allowed();
    watch_.tails(stage_.rises(), tails_, errors_);
    const bool is_within_measure =
        length_ <= Ticks{measure_, 0} && measure_ < kinks_.shortest_delay().whole / kManyEchoes;
    bool has_plain_kink = false;
    for (std::size_t j = 0; j < delays_.size(); ++j) {
      auto& [part, kernel, misfit] = delays_[j];
      if (step.length > kernel->tau()) misfit = kernel->misfit(step, part->output, part->rise);
      double& error = errors_[watch_.judged() + j];
      error = std::max(error * (is_within_measure ? kEchoShare : 1), misfit.size);
      has_plain_kink |= misfit.size > kPlainKink * largest_reference;
    }
    doubts_.assign(errors_.size(), 0);
    if (is_on_time_) on_kinks_.hidden_jumps(tails_, doubts_);
    is_resolved_ = (excess_ = excess()) <= 1;
    if (is_resolved_ || has_plain_kink) return true;
    // What misses may be only rounding.
    stage_.noise(solve_error_, drawn_error_);
    watch_.tails(solve_error_, spare_, solved_);
    watch_.tails(drawn_error_, spare_, drawn_);
    for (std::size_t c = 0; c < allowed_.size(); ++c) {
      if (!stage_.is_refined &&
          control_.margins.noise_safety * (solved_[c] - drawn_[c]) > allowed_[c]) {
        stage_.is_refined = true;
        return solve(step);
      }
      const double noise = control_.margins.noise_safety * (solved_[c] + drawn_[c]);
      allowed_[c] += noise, doubts_[c] -= on_kinks_.blur() * noise;
    }
    excess_ = excess();
    return true;
  }

  // Returns the largest of the sizes that channels are held to.
  double set_allowed() {
    const bool on_states = model_.measure == Measure::kStates;
    const auto judged = sizes_.begin() + watch_.judged();
    largest_norm_ = sizes_[0];
    if (on_states && !places_.empty()) sizes_[0] = watch_.least_norm(seen_);
    if (model_.measure == Measure::kField) {
      std::fill(sizes_.begin(), judged, double{*std::max_element(sizes_.begin(), judged)});
    }
    // What starts from nothing is held to the size that it will have.
    if (t_ >= ahead_until_) ahead_ = sizes_, ahead_until_ = t_ + length_;
    double largest = 0;
    allowed_.resize(sizes_.size());
    for (std::size_t c = 0; c < sizes_.size(); ++c) {
      const double share = on_states && !c ? control_.peak_share : 1;
      const double reference = std::max({sizes_[c], share * peaks_[c], ahead_[c]});
      allowed_[c] = control_.level * reference + 1e-300;
      largest = std::max(largest, reference);
    }
    aimed_ = allowed_;
    return largest;
  }

  double excess() const {
    double excess = 0;
    for (std::size_t c = 0; c < errors_.size(); ++c)
      excess = std::max(excess, std::max(errors_[c], doubts_[c]) / allowed_[c]);
    return excess;
  }

  bool misses_judged() const {
    for (Size c = 0; c < watch_.judged(); ++c) {
      if (errors_[c] > allowed_[c]) return true;
    }
    return false;
  }

  // In those rows. Returns whether the values are in doubt.
  bool store_kink(Size first, Size last, Rows<T> coordinates, Rows<double> doubts) {
    const typename KinkValues<T>::After after{tails_, aimed_, peaks_, is_resolved_, is_last()};
    const std::vector<typename Jumps<T>::Jump>* jumps = nullptr;
    if (on_kinks_.needs_jumps(after)) {
      const Ticks shortest = ladder_[rung_for(on_kinks_.blur() / control_.reach)];
      if (!jumps_)
        jumps_.emplace(model_, rule_, clock_, host_, inputs_, control_.margins, shortest);
      jumps = &jumps_->on_last(kinks_.met());
    }
    row_on_kink_ = last;
    return on_kinks_.store(after, jumps, first, last, coordinates, doubts);
  }

  // Of a tail, what is beyond the level is rounding.
  void store_losses(Rows<double> losses) {
    for (Size c = 0; c < watch_.judged(); ++c) errors_[c] = std::min(errors_[c], aimed_[c]);
    lost_.add_step(clock_.time(t_), clock_.time(length_), is_kink_, errors_);
    for (Size row = row_; row < row_ + static_cast<Size>(places_.size()); ++row)
      lost_.at(clock_.time(wanted_[row]), losses[row]);
  }

  void store_step(Rows<T> coordinates, double* norms) {
    const Size count = static_cast<Size>(places_.size());
    for (Size r = 0; r < watch_.coordinates(); ++r) {
      // A fractional derivative may make much of the little jump at the start of a step.
      for (Size k = 0; k < count; ++k)
        coordinates[row_ + k][r] = has_cusps_ && !places_[k] ? on_kinks_.before(r) : seen_[r][k];
    }
    on_kinks_.advance();
    for (std::size_t c = 0; c < peaks_.size() && count; ++c)
      peaks_[c] = std::max(peaks_[c], sizes_[c]);
    row_ += count;
    if (row_ < static_cast<Size>(wanted_.size()))
      norms[row_] = std::max(norms[row_], largest_norm_);
  }

  const Model<T>& model_;
  const Rule<T>& rule_;
  const Control& control_;
  const Host& host_;
  const Clock clock_;
  Inputs<T> inputs_;
  Stage<T> stage_;
  Watch<T> watch_;
  const Ticks end_, slack_;
  std::vector<Delay> delays_;
  KinkTimes kinks_;
  const __int128 measure_;
  const Ladder ladder_;
  const bool has_cusps_ = has_fractional(model_.op);
  const bool is_differentiated_ = *std::max_element(model_.orders.begin(), model_.orders.end()) > 0;
  bool has_limit_;
  int longest_, first_, floor_;
  std::vector<Ticks> wanted_;

  // The run so far.
  Ticks t_, ahead_until_;
  int rung_;
  Size pause_ = 0;  // steps until they may grow again
  Size row_ = 0, row_on_kink_ = 0, trials_ = 0;
  Ending ending_ = Ending::kDone;
  std::optional<Jumps<T>> jumps_;
  bool has_met_floor_ = false;
  std::optional<double> lower_floor_;
  std::vector<double> peaks_, ahead_;
  KinkValues<T> on_kinks_;
  LostRinging lost_;
  std::chrono::steady_clock::time_point next_checkpoint_;

  // The step on trial.
  Ticks length_;
  bool is_kink_ = false, is_on_time_ = false;  // the second if that kink is asked for
  bool is_resolved_ = false;  // with no allowance for rounding, as in what is `aimed_` at
  double excess_ = 0, largest_norm_ = 0;
  std::vector<double> places_, sizes_, errors_, doubts_, aimed_, allowed_, solved_, drawn_;
  Dense<T> seen_, tails_, spare_, solve_error_, drawn_error_;
};

}  // namespace

template <class T>
Run march(const Model<T>& model, const Rule<T>& rule, const Control& control, const Host& host,
          const std::vector<double>& times, Rows<T> coordinates, double* norms, Rows<double> doubts,
          Rows<double> losses) {
  const Size rows = static_cast<Size>(times.size());
  for (double floor = kInfinity;;) {
    March<T> march(model, rule, control, host, times, floor);
    const Run run = march.run(coordinates, norms, doubts, losses);
    if (!march.lower_floor()) return run;
    floor = *march.lower_floor();
    std::fill_n(norms, rows, 0), std::fill(doubts[0], doubts[rows], 0);
    std::fill(losses[0], losses[rows], 0);
  }
}

template Run march(const Model<double>&, const Rule<double>&, const Control&, const Host&,
                   const std::vector<double>&, Rows<double>, double*, Rows<double>, Rows<double>);
template Run march(const Model<Complex>&, const Rule<Complex>&, const Control&, const Host&,
                   const std::vector<double>&, Rows<Complex>, double*, Rows<double>, Rows<double>);

}  // namespace bromwich::steps
