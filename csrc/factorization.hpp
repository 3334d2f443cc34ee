// A factorized sum of c_j M_j, whose solves can be checked against the terms themselves.
#pragma once

#include "backend.hpp"

namespace bromwich {

// How far to refine a solve.
struct Refinement {
  double goal;    // stop once a correction is this small, relative to the solution
  bool extended;  // accumulate residuals in long double
  std::shared_ptr<const std::vector<double>> units;  // weights of the unknowns in that norm, if any
};

struct SolveQuality {
  double first = 0;     // the first correction, relative: the error of an unrefined solve
  double error = 0;     // the last correction, relative
  double backward = 0;  // the last residual, relative to the size of its rows

  bool stable() const { return backward <= 1e-11; }
};

class Factorization {
 public:
  Factorization(std::shared_ptr<const Terms> terms, bool is_complex)
      : terms_(std::move(terms)), is_complex_(is_complex) {}

  // Throws Breakdown. It and its solves may use so many threads.
  void factorize(const Analysis& analysis, std::vector<Complex> coefficients, bool strict,
                 int workers = 1);
  // Keeps the pivots of the last factorization. After `false`, factorize anew before a solve.
  bool refactorize(std::vector<Complex> coefficients);

  template <class T>
  void solve(const T* b, T* x, Solve kind) const {
    if (kIsComplex<T> != is_complex_) throw std::invalid_argument("wrong scalar type");
    factor_->solve_as(kind, as_doubles(b), as_doubles(x));
  }

  // For the columns of real arrays in C order.
  void solve_block(const double* b, double* x, Size columns, int workers) const;

  // Iterative refinement. The last correction is written to `last`, if that is given.
  template <class T>
  SolveQuality refined_solve(const T* b, T* x, Solve kind, Refinement refinement,
                             T* last = nullptr) const;

  const Terms& terms() const { return *terms_; }
  bool is_complex() const { return is_complex_; }
  double entries() const { return factor_->entries; }

 private:
  std::unique_ptr<double[]> assemble() const;
  template <class T>
  double backward_error(const T* b, const T* x, const T* residual, bool adjoint) const;

  std::shared_ptr<const Terms> terms_;
  bool is_complex_;
  std::vector<Complex> coefficients_;
  std::unique_ptr<Factor> factor_;
};

}  // namespace bromwich
