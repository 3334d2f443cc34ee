#include "query.hpp"

#include "small_pencil.hpp"

namespace bromwich {
namespace {

// The sum of weights[k] * rows[k].
template <class T>
void mix(const Complex* weights, const T* rows, Size count, Size length, Complex* out,
         std::vector<double>& scratch) {
  if constexpr (kIsComplex<T>) {
    std::fill_n(out, length, 0.0);
    add_combination(weights, 1, rows, length, count, out, length);
  } else {
    scratch.assign(2 * length, 0.0);
    for (Size part = 0; part < 2; ++part) {
      add_combination(as_doubles(weights) + part, 2, rows, length, count,
                      scratch.data() + part * length, length);
    }
    for (Size i = 0; i < length; ++i) out[i] = {scratch[i], scratch[length + i]};
  }
}

template <class T>
T plain_dot(const T* x, const T* y, Size n) {
  if constexpr (kIsComplex<T>) {
    T sum = 0;
    for (Size i = 0; i < n; ++i) sum += times(x[i], y[i]);
    return sum;
  } else {
    return dot(x, y, n);
  }
}

template <class T>
class Query {
 public:
  Query(const Projection<T>& projection, const Member<T>& member, const SumRule& rule, Size order,
        const QueryResult<T>& result)
      : projection_(projection),
        member_(member),
        rule_(rule),
        result_(result),
        order_(order),
        rows_(projection.sketch + order),
        channels_(1 + member.output_count),
        M_(assembled(member.pencil_factors, projection.terms)),
        E_(assembled(member.mass_factors, member.mass_terms)),
        differences_(rule.time_count * order),
        sizes_(channels_ * projection.sources * rule.count) {}

  bool run(const double* gains, double shift, Size steps) {
    const Size sketch = projection_.sketch, whole = sketch + projection_.order;
    const SmallPencil<T> pencil(&M_[sketch], &E_[sketch], rows_, order_);
    if (!pencil.is_solvable()) return false;
    for (Size j = 0; j < rule_.count; ++j) offsets_.push_back(rule_.nodes[j] - shift);
    std::fill_n(result_.values, rule_.time_count * order_, 0.0);
    for (Size source = 0; source < projection_.sources; ++source) {
      std::vector<T> b(rows_);
      add_combination(member_.load_factors, 1, projection_.loads + source * whole,
                      projection_.sources * whole, projection_.load_terms, b.data(), rows_);
      const auto solutions = pencil.solve(&b[sketch], offsets_.data(), rule_.count, steps);
      measure(source, solutions, b.data());
      sum(source, solutions);
    }
    draw_up_budget(gains);
    return true;
  }

 private:
  std::vector<T> assembled(const T* factors, Size terms) const {
    const Size whole = projection_.sketch + projection_.order;
    std::vector<T> matrix(order_ * rows_);
    for (Size j = 0; j < order_; ++j) {
      add_combination(factors, 1, projection_.columns + j * whole, projection_.order * whole, terms,
                      &matrix[j * rows_], rows_);
    }
    return matrix;
  }

  T output(Size i, const T* coordinates) const {
    return plain_dot(member_.outputs + i * projection_.order, coordinates, order_);
  }

  double* sizes(Size channel, Size source) {
    return &sizes_[(channel * projection_.sources + source) * rule_.count];
  }

  // The residual of each transform, and its size in each channel.
  void measure(Size source, const SmallSolutions<T>& solutions, const T* b) {
    const Size m = solutions.steps, sketch = projection_.sketch, p = channels_ - 1;
    std::vector<T> images((2 * m + 1) * sketch), outputs(m * p);
    for (Size k = 0; k < m; ++k) {
      const T* vector = &solutions.basis[k * order_];
      add_combination(vector, 1, M_.data(), rows_, order_, &images[k * sketch], sketch);
      add_combination(vector, 1, E_.data(), rows_, order_, &images[(m + k) * sketch], sketch);
      for (Size i = 0; i < p; ++i) outputs[k * p + i] = output(i, vector);
    }
    std::copy_n(b, sketch, &images[2 * m * sketch]);
    std::vector<Complex> weights(2 * m + 1, -1.0), mixed(std::max(sketch, p));
    std::vector<double> scratch;
    for (Size j = 0; j < rule_.count; ++j) {
      const Complex* coordinates = &solutions.coordinates[j * m];
      for (Size k = 0; k < m; ++k) {
        weights[k] = coordinates[k];
        weights[m + k] = times(offsets_[j], coordinates[k]);
      }
      mix(weights.data(), images.data(), 2 * m + 1, sketch, mixed.data(), scratch);
      result_.residuals[source * rule_.count + j] = norm(mixed.data(), sketch);
      sizes(0, source)[j] = norm(coordinates, m);
      mix(coordinates, outputs.data(), m, p, mixed.data(), scratch);
      for (Size i = 0; i < p; ++i) sizes(1 + i, source)[j] = std::abs(mixed[i]);
      if (result_.transforms) {
        mix(coordinates, solutions.basis.data(), m, order_,
            result_.transforms + (source * rule_.count + j) * order_, scratch);
      }
    }
  }

  // A factor f times y is Re(f) y + Im(f) (i y), so that both kinds of rule sum real numbers.
  void sum(Size source, const SmallSolutions<T>& solutions) {
    const Size m = solutions.steps, count = rule_.count, length = m * (1 + kIsComplex<T>);
    std::vector<T> terms(2 * count * 2 * m), sums(2 * m);
    for (Size j = 0; j < count; ++j) {
      for (Size k = 0; k < m; ++k) {
        const Complex y = solutions.coordinates[j * m + k];
        T* entry = &terms[4 * j * m + k];
        entry[0] = narrow<T>(y);
        entry[2 * m] = narrow<T>({-y.imag(), y.real()});
        entry[m] = rule_.signs[j] * entry[0];
        entry[3 * m] = rule_.signs[j] * entry[2 * m];
      }
    }
    for (Size t = 0; t < rule_.time_count; ++t) {
      std::fill(sums.begin(), sums.end(), 0.0);
      add_combination(as_doubles(rule_.factors + (source * rule_.time_count + t) * count), 1,
                      as_doubles(terms.data()), 2 * length, 2 * count, as_doubles(sums.data()),
                      2 * length);
      const T* basis = solutions.basis.data();
      add_combination(&sums[0], 1, basis, order_, m, result_.values + t * order_, order_);
      add_combination(&sums[m], 1, basis, order_, m, &differences_[t * order_], order_);
    }
  }

  void draw_up_budget(const double* gains) {
    const Size count = rule_.count, sources = projection_.sources, p = channels_ - 1;
    const Size part = rule_.time_count * channels_;
    std::vector<double> moduli(count), errors(sources * count), turned(sources * count);
    for (Size j = 0; j < count; ++j) moduli[j] = std::abs(rule_.nodes[j]);
    for (Size t = 0; t < rule_.time_count; ++t) {
      const T *value = result_.values + t * order_, *difference = &differences_[t * order_];
      for (Size source = 0; source < sources; ++source) {
        const Complex* factors = rule_.factors + (source * rule_.time_count + t) * count;
        for (Size j = 0; j < count; ++j) {
          const double size = modulus(factors[j]);
          errors[source * count + j] = size > 0 ? size * result_.residuals[source * count + j] : 0;
        }
      }
      for (Size channel = 0; channel < channels_; ++channel) {
        double gross = 0, reduction = 0;
        for (Size source = 0; source < sources; ++source) {
          const double *weights = gross_weights(source, t), *own = sizes(channel, source);
          gross += dot(weights, own, count);
          reduction += dot(&errors[source * count], gains + channel * count, count);
          for (Size j = 0; j < count; ++j)
            turned[source * count + j] = weights[j] * own[j] * moduli[j];
        }
        if (channel) result_.outputs[t * p + channel - 1] = output(channel - 1, value);
        double coarse =
            channel ? std::abs(output(channel - 1, difference)) : norm(difference, order_);
        if (coarse > rule_.safeties.unresolved * gross) coarse = std::max(coarse, gross);
        const double phases = rule_.times[t] * norm(turned.data(), sources * count);
        double* budget = result_.budget + t * channels_ + channel;
        budget[0] = channel ? std::abs(result_.outputs[t * p + channel - 1]) : norm(value, order_);
        budget[part] = coarse + truncation(channel, t);
        budget[2 * part] = kEpsilon * (rule_.safeties.roundings * gross + phases);
        budget[3 * part] = reduction;
      }
    }
  }

  static double modulus(Complex z) {
    const double square = squared(z);
    return square > 1e-300 && square < 1e300 ? std::sqrt(square) : rough_abs(z);
  }

  const double* gross_weights(Size source, Size t) const {
    return rule_.gross + (source * rule_.time_count + t) * rule_.count;
  }

  // The terms beyond the open ends, which fall as the last two do.
  double truncation(Size channel, Size t) {
    const auto term = [&](Size in, Size j) {
      double total = 0;
      for (Size s = 0; s < projection_.sources; ++s)
        total += gross_weights(s, t)[j] * sizes(in, s)[j];
      return total;
    };
    double total = 0;
    for (Size j = 0; j < rule_.count; ++j) {
      if (rule_.tails[j] == 0) continue;
      const double fall = 1 - term(0, j) / std::max(term(0, std::abs(j - 1)), 1e-307);
      const double observed =
          rule_.safeties.tail / std::max(fall, rule_.safeties.slowest_fall / rule_.count);
      total += std::max(rule_.tails[j], observed) * term(channel, j);
    }
    return total;
  }

  const Projection<T>& projection_;
  const Member<T>& member_;
  const SumRule& rule_;
  const QueryResult<T>& result_;
  const Size order_, rows_, channels_;
  const std::vector<T> M_, E_;
  std::vector<T> differences_;
  std::vector<double> sizes_;
  std::vector<Complex> offsets_;
};

}  // namespace

template <class T>
bool answer_query(const Projection<T>& projection, const Member<T>& member, const SumRule& rule,
                  const double* gains, double shift, Size order, Size steps,
                  const QueryResult<T>& result) {
  return Query<T>(projection, member, rule, order, result).run(gains, shift, steps);
}

template <class T>
bool small_transforms(const T* M, const T* E, const T* b, Size order, const Complex* offsets,
                      Size count, Size steps, Complex* transforms) {
  const SmallPencil<T> pencil(M, E, order, order);
  if (!pencil.is_solvable()) return false;
  const auto solutions = pencil.solve(b, offsets, count, steps);
  std::vector<double> scratch;
  for (Size j = 0; j < count; ++j) {
    mix(&solutions.coordinates[j * solutions.steps], solutions.basis.data(), solutions.steps, order,
        transforms + j * order, scratch);
  }
  return true;
}

template bool answer_query(const Projection<double>&, const Member<double>&, const SumRule&,
                           const double*, double, Size, Size, const QueryResult<double>&);
template bool answer_query(const Projection<Complex>&, const Member<Complex>&, const SumRule&,
                           const double*, double, Size, Size, const QueryResult<Complex>&);
template bool small_transforms(const double*, const double*, const double*, Size, const Complex*,
                               Size, Size, Complex*);
template bool small_transforms(const Complex*, const Complex*, const Complex*, Size, const Complex*,
                               Size, Size, Complex*);

}  // namespace bromwich
