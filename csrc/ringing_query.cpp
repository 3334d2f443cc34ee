#include "ringing_query.hpp"

namespace bromwich {
namespace {

// The residual is seen at about a hundred times, and can be larger in between.
constexpr double kSampleSafety = 4;
// A term is rounded in its two eigenvectors, in its response and in the sum, by up to an eps each.
constexpr double kRoundings = 4;
// Beyond this exponent phi could overflow, and its polynomial part is negligible.
constexpr double kLargestExponent = 600;

// The solution of a' = rate a + u at each time, with the sizes of its terms.
struct Response {
  std::vector<Complex> values;
  std::vector<double> sizes;

  explicit Response(Size count) : values(count), sizes(count) {}

  void add(Size column, Complex term, double roundings = 1) {
    values[column] += term;
    sizes[column] += roundings * rough_abs(term);
  }

  void add(const Events& events, Complex rate) {
    const int highest = events.lowest + static_cast<int>(events.powers);
    const Complex gap = rate - events.rate;
    std::vector<Complex> phi(highest + 1);
    for (Size e = 0; e < events.count; ++e) {
      const double lag = events.lags[e];
      const bool overflows = gap.real() * lag > kLargestExponent;
      if (!overflows) phi_functions(gap * lag, highest, phi.data());
      const Complex growth = overflows ? rate : events.rate;
      Complex factor = growth == 0.0 ? 1.0 : std::exp(growth * lag);
      for (int order = 0; order <= highest; ++order) {
        if (order > events.lowest) {
          const Complex weight = events.weights[e * events.powers + order - events.lowest - 1];
          add(events.columns[e], times(weight, overflows ? factor : times(factor, phi[order])));
        }
        factor = overflows ? factor / gap : factor * lag;
      }
    }
  }

  // Given the convolution up to the end of each stretch.
  void add(const Past& past, Complex rate, const Complex* integrals) {
    const double roundings = std::sqrt(static_cast<double>(past.record.pieces));
    for (Size i = 0; i < past.count; ++i) {
      const Complex growth = std::exp(rate * (past.times[i] - past.ends[i]));
      add(past.columns[i], times(growth, integrals[i]), roundings);
    }
  }
};

class RingingQuery {
 public:
  RingingQuery(const Projection<double>& projection, const Member<double>& member,
               const Schedule& schedule, const RingingResult& result)
      : projection_(projection),
        member_(member),
        schedule_(schedule),
        result_(result),
        modes_(result.modes),
        order_(projection.order),
        sketch_(projection.sketch),
        rows_(sketch_ + order_),
        E_(projection.matrix(member.mass_factors, member.mass_terms, order_)),
        A_(projection.matrix(member.pencil_factors, projection.terms, order_)),
        amplitudes_(schedule.times * order_),
        speeds_(schedule.checks * order_),
        residuals_(schedule.checks * rows_),
        errors_(order_) {}

  bool run(const Lapack& lapack) {
    const Rows<const double> E{&E_[sketch_], rows_}, A{&A_[sketch_], rows_};
    if (!find_modes(lapack, E, A, order_, 1 / schedule_.last, modes_)) return false;
    for (Size j = 0; j < order_; ++j) {
      if (!(modes_.rates[j].imag() < 0)) leaders_.push_back(j), rates_.push_back(modes_.rates[j]);
    }
    for (Size source = 0; source < projection_.sources; ++source) drive(source);
    std::fill_n(result_.values, schedule_.times * order_, 0.0);
    add_product({amplitudes_.data(), order_}, {modes_.right, order_}, {result_.values, order_},
                schedule_.times, order_, order_);
    check_equations();
    read_outputs();
    return true;
  }

 private:
  bool is_pair(Size j) const { return modes_.rates[j].imag() > 0; }

  Complex get(const double* row, Size j) const { return {row[j], is_pair(j) ? -row[j + 1] : 0}; }

  void add(double* row, Size j, Complex value) const {
    row[j] += value.real();
    if (is_pair(j)) row[j + 1] -= value.imag();
  }

  // For how long a mode adds up what drives it.
  double memory(Size j) const {
    const double last = schedule_.last, decay = -modes_.rates[j].real() * last;
    return decay == 0 ? last : -last * std::expm1(-decay) / decay;
  }

  // Counts an error in both parts of a mode. One passes into the other only as fast as it turns,
  // which matters for the two halves of a double root.
  void count_error(Size j, double first, double second) {
    const double turned = std::min(1.0, modes_.rates[j].imag() * memory(j));
    errors_[j] += first + turned * second;
    if (is_pair(j)) errors_[j + 1] += second + turned * first;
  }

  std::vector<double> product(const double* factors, Size height, Rows<const double> matrix) const {
    std::vector<double> result(height * order_);
    add_product({factors, order_}, matrix, {result.data(), order_}, height, order_, order_);
    return result;
  }

  void drive(Size source) {
    const History& history = schedule_.histories[source];
    const std::vector<double> b = projection_.load(member_.load_factors, source, order_);
    const Rows<const double> left{modes_.left, order_};
    const std::vector<double> shares = product(&b[sketch_], 1, left);
    // The residual in time does not show how far an impulse misses: left (E right shares - b).
    const std::vector<double> jump = product(shares.data(), 1, {modes_.right, order_});
    std::vector<double> missed = product(jump.data(), 1, {&E_[sketch_], rows_});
    add_scaled(-1, &b[sketch_], missed.data(), order_);
    missed = product(missed.data(), 1, left);

    const Size count = static_cast<Size>(rates_.size());
    std::vector<std::vector<Complex>> integrals;
    for (const Past& past : history.pasts) {
      Complex* own = integrals.emplace_back(count * past.count).data();
      convolve(past.record, past.starts, past.ends, past.count, rates_.data(), count, own, 1);
    }
    for (Size m = 0; m < count; ++m) {
      const Size j = leaders_[m];
      const Complex rate = rates_[m], share = get(shares.data(), j), miss = get(missed.data(), j);
      Response response(schedule_.times);
      for (const Events& events : history.events) response.add(events, rate);
      for (std::size_t k = 0; k < integrals.size(); ++k) {
        response.add(history.pasts[k], rate, &integrals[k][m * history.pasts[k].count]);
      }
      double peak = 0;
      for (Size t = 0; t < schedule_.times; ++t) {
        add(&amplitudes_[t * order_], j, times(share, response.values[t]));
        peak = std::max(peak, rough_abs(response.values[t]));
      }
      for (Size c = 0; c < schedule_.checks; ++c) {
        const Complex speed = times(rate, response.values[schedule_.checked[c]]);
        add(&speeds_[c * order_], j, times(share, speed + input(c, source)));
      }
      const double gross = *std::max_element(response.sizes.begin(), response.sizes.end());
      const double phases = std::abs(rate) * memory(j);
      const double rounding = kEpsilon * (kRoundings + phases) * gross * std::abs(share);
      count_error(j, rounding + peak * std::abs(miss.real()),
                  rounding + peak * std::abs(miss.imag()));
    }
    for (Size c = 0; c < schedule_.checks; ++c) {
      add_scaled(input(c, source), b.data(), &residuals_[c * rows_], rows_);
    }
  }

  double input(Size check, Size source) const {
    return schedule_.inputs[check * projection_.sources + source];
  }

  // A x + B u - E x'. Its sketch measures the basis, and the rest the modes.
  void check_equations() {
    const Size checks = schedule_.checks;
    std::vector<double> states(checks * order_), largest(order_);
    for (Size c = 0; c < checks; ++c) {
      std::copy_n(result_.values + schedule_.checked[c] * order_, order_, &states[c * order_]);
    }
    for (double& speed : speeds_) speed = -speed;
    const std::vector<double> reversed = product(speeds_.data(), checks, {modes_.right, order_});
    const Rows<double> residuals{residuals_.data(), rows_};
    add_product({states.data(), order_}, {A_.data(), rows_}, residuals, checks, order_, rows_);
    add_product({reversed.data(), order_}, {E_.data(), rows_}, residuals, checks, order_, rows_);
    std::vector<double> forces(checks * order_);
    add_product({&residuals_[sketch_], rows_}, {modes_.left, order_}, {forces.data(), order_},
                checks, order_, order_);
    *result_.residual = 0;
    for (Size c = 0; c < checks; ++c) {
      if (c >= checks - schedule_.samples) {
        *result_.residual = std::max(*result_.residual, norm(residuals[c], sketch_));
      }
      for (Size j = 0; j < order_; ++j) {
        const double force = std::abs(forces[c * order_ + j]);
        largest[j] = std::isnan(force) ? kInfinity : std::max(largest[j], force);
      }
    }
    for (const Size j : leaders_) {
      const double duration = kSampleSafety * memory(j);
      count_error(j, duration * largest[j], is_pair(j) ? duration * largest[j + 1] : 0);
    }
  }

  void read_outputs() {
    const Size p = member_.output_count;
    std::fill_n(result_.errors, 1 + p, 0.0);
    for (Size j = 0; j < order_; ++j) {
      result_.errors[0] += errors_[j] * norm(modes_.right + j * order_, order_);
    }
    for (Size i = 0; i < p; ++i) {
      const double* c = member_.outputs + i * order_;
      for (Size j = 0; j < order_; ++j) {
        result_.errors[1 + i] += errors_[j] * std::abs(dot(c, modes_.right + j * order_, order_));
      }
      for (Size t = 0; t < schedule_.times; ++t) {
        result_.outputs[t * p + i] = dot(c, result_.values + t * order_, order_);
      }
    }
  }

  const Projection<double>& projection_;
  const Member<double>& member_;
  const Schedule& schedule_;
  const RingingResult& result_;
  const RealModes& modes_;
  const Size order_, sketch_, rows_;
  const std::vector<double> E_, A_;
  std::vector<Size> leaders_;  // the real modes, and the first of each pair
  std::vector<Complex> rates_;
  std::vector<double> amplitudes_, speeds_, residuals_, errors_;
};

}  // namespace

bool answer_by_modes(const Lapack& lapack, const Projection<double>& projection,
                     const Member<double>& member, const Schedule& schedule,
                     const RingingResult& result) {
  return RingingQuery(projection, member, schedule, result).run(lapack);
}

}  // namespace bromwich
