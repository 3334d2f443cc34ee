// Compressed sparse columns, and linear combinations of them on one pattern.
#pragma once

#include <memory>
#include <stdexcept>

#include "common.hpp"

namespace bromwich {

// A square CSC matrix in borrowed memory, with sorted rows and no duplicates.
struct Matrix {
  Index n;
  const Index* starts;
  const Index* rows;
  const double* values;  // pairs of real and imaginary parts if is_complex
  bool is_complex;

  // Calls visitor with the values in their own type. Vectors of type T must be able to hold them.
  template <class T, class Visitor>
  void visit(const Visitor& visitor) const {
    if (!is_complex) return visitor(values);
    if constexpr (kIsComplex<T>) {
      visitor(reinterpret_cast<const Complex*>(values));
    } else {
      throw std::invalid_argument("a complex matrix needs complex vectors");
    }
  }

  // y += M x
  template <class T>
  void multiply_add(const T* x, T* y) const {
    visit<T>([&](const auto* entries) {
      for (Index j = 0; j < n; ++j) {
        const T factor = x[j];
        for (Index p = starts[j]; p < starts[j + 1]; ++p) y[rows[p]] += times(entries[p], factor);
      }
    });
  }

  // y += M^H x
  template <class T>
  void adjoint_multiply_add(const T* x, T* y) const {
    visit<T>([&](const auto* entries) {
      for (Index j = 0; j < n; ++j) {
        T sum = 0;
        for (Index p = starts[j]; p < starts[j + 1]; ++p) {
          sum += times(conjugate(entries[p]), x[rows[p]]);
        }
        y[j] += sum;
      }
    });
  }
};

struct Pattern {
  Index n = 0;
  std::vector<Index> starts;
  std::vector<Index> rows;

  Size entries() const { return static_cast<Size>(rows.size()); }
};

// Matrices M_j, for sums of c_j M_j on the union of their patterns.
class Terms {
 public:
  // The pattern also covers `support`, if there is one.
  Terms(std::vector<Matrix> matrices, std::shared_ptr<const Pattern> support);

  const std::shared_ptr<const Pattern>& pattern() const { return pattern_; }
  const std::vector<Matrix>& matrices() const { return matrices_; }
  Index n() const { return pattern_->n; }

  template <class T>
  void assemble(const Complex* coefficients, T* values) const;

  // r = b - (sum of c_j M_j) x, or with the adjoint. Each term is multiplied on its own. A small
  // one added into the partial sums of a large one would be rounded the same way at every step of
  // a refinement, which then settles on a wrong answer.
  template <class T>
  void residual(const Complex* coefficients, bool adjoint, const T* b, const T* x, T* r) const;

  // The residual again, term by term, accumulated in long double.
  template <class T>
  void extended_residual(const Complex* coefficients, bool adjoint, const T* b, const T* x,
                         T* r) const;

  // y = (sum of |c_j| |M_j|) x, or with the transpose.
  void magnitude_product(const Complex* coefficients, bool transpose, const double* x,
                         double* y) const;

  // The sums of |M_j| along its rows, or along its columns.
  const std::vector<double>& line_sums(std::size_t term, bool columns) const {
    return (columns ? column_sums_ : row_sums_)[term];
  }

 private:
  std::vector<Matrix> matrices_;
  std::shared_ptr<const Pattern> pattern_;
  std::vector<std::vector<Index>>
      positions_;  // of each term's entries, unless they fill the pattern
  std::vector<std::vector<double>> row_sums_, column_sums_;
};

}  // namespace bromwich
