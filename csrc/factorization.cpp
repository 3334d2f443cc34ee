#include "factorization.hpp"

namespace bromwich {
namespace {

constexpr int kMaxCorrections = 8;

template <class T>
double weighted_norm(const T* x, Size n, const std::vector<double>* weights) {
  if (!weights) return norm(x, n);
  std::vector<T> weighted(n);
  for (Size i = 0; i < n; ++i) weighted[i] = x[i] * weights->at(i);
  return norm(weighted.data(), n);
}

}  // namespace

std::unique_ptr<double[]> Factorization::assemble() const {
  const Size count = (is_complex_ ? 2 : 1) * Size{terms_->pattern()->entries()};
  std::unique_ptr<double[]> values(new double[count]);
  prefer_huge_pages(values.get(), sizeof(double) * count);
  if (is_complex_) {
    terms_->assemble(coefficients_.data(), reinterpret_cast<Complex*>(values.get()));
  } else {
    terms_->assemble(coefficients_.data(), values.get());
  }
  return values;
}

void Factorization::factorize(const Analysis& analysis, std::vector<Complex> coefficients,
                              bool strict, int workers) {
  if (coefficients.size() != terms_->matrices().size()) {
    throw std::invalid_argument("one coefficient is needed for each term");
  }
  coefficients_ = std::move(coefficients);
  factor_.reset();
  factor_ = analysis.factorize({assemble().get(), is_complex_, workers}, strict);
  factor_->share_among(workers);
}

bool Factorization::refactorize(std::vector<Complex> coefficients) {
  if (!factor_) return false;
  coefficients_ = std::move(coefficients);
  return factor_->refactorize({assemble().get(), is_complex_});
}

void Factorization::solve_block(const double* b, double* x, Size columns, int workers) const {
  if (is_complex_) throw std::invalid_argument("wrong scalar type");
  const Size n = terms_->n(), passes = (columns + kLanes - 1) / kLanes;
  workers = static_cast<int>(std::clamp<Size>(passes, 1, workers));
  run_threads(workers, [&](int worker) {
    for (Size first = worker * kLanes; first < columns; first += workers * kLanes) {
      const Size width = std::min(kLanes, columns - first);
      if (width > 1 && factor_->solve_lanes(b + first, x + first, columns, width)) continue;
      std::vector<double> column(n), solution(n);
      for (Size k = first; k < first + width; ++k) {
        for (Size i = 0; i < n; ++i) column[i] = b[i * columns + k];
        factor_->solve(column.data(), solution.data(), false);
        for (Size i = 0; i < n; ++i) x[i * columns + k] = solution[i];
      }
    }
  });
}

template <class T>
double Factorization::backward_error(const T* b, const T* x, const T* residual,
                                     bool adjoint) const {
  const Index n = terms_->n();
  double largest = 0;
  for (Index i = 0; i < n; ++i) largest = std::max(largest, rough_abs(x[i]));
  std::vector<double> sizes = large_zeros<double>(n);
  for (std::size_t term = 0; term < coefficients_.size(); ++term) {
    add_scaled(std::abs(coefficients_[term]) * largest, terms_->line_sums(term, adjoint).data(),
               sizes.data(), n);
  }
  double worst = 0;
  for (Index i = 0; i < n; ++i) {
    const double size = sizes[i] + rough_abs(b[i]);
    if (rough_abs(residual[i]) > worst * size) worst = rough_abs(residual[i]) / size;
  }
  return worst;
}

template <class T>
SolveQuality Factorization::refined_solve(const T* b, T* x, Solve kind, Refinement refinement,
                                          T* last) const {
  const Index n = terms_->n();
  std::vector<T> residual = large_zeros<T>(n), correction = large_zeros<T>(n);
  const bool adjoint = kind == Solve::kAdjoint;
  solve(b, x, kind);
  SolveQuality quality;
  for (int step = 0; step < kMaxCorrections; ++step) {
    if (refinement.extended) {
      terms_->extended_residual(coefficients_.data(), adjoint, b, x, residual.data());
    } else {
      terms_->residual(coefficients_.data(), adjoint, b, x, residual.data());
    }
    solve(residual.data(), correction.data(), kind);
    const double size = weighted_norm(x, n, refinement.units.get());
    const double change = weighted_norm(correction.data(), n, refinement.units.get());
    if (size == kInfinity || change == kInfinity) return {kInfinity, kInfinity, kInfinity};
    const double previous = step == 0 ? kInfinity : quality.error;
    quality.error = change == 0 ? 0 : change / size;
    quality.backward = backward_error(b, x, residual.data(), adjoint);
    if (step == 0) quality.first = quality.error;
    add_scaled(T(1), correction.data(), x, n);
    if (quality.error <= refinement.goal && quality.stable()) break;
    if (quality.error > 0.3 * previous) {
      // Rounding noise is all that is left; one draw of it may be small by chance.
      quality.error = std::max(quality.error, previous);
      break;
    }
  }
  if (last) std::copy(correction.begin(), correction.end(), last);
  return quality;
}

template SolveQuality Factorization::refined_solve(const double*, double*, Solve, Refinement,
                                                   double*) const;
template SolveQuality Factorization::refined_solve(const Complex*, Complex*, Solve, Refinement,
                                                   Complex*) const;

}  // namespace bromwich
