#include "sparse.hpp"

namespace bromwich {
namespace {

Pattern unite(const Pattern& left, const Matrix& right) {
  Pattern both{left.n, std::vector<Index>(left.n + 1, 0), {}};
  const Size most = left.entries() + right.starts[right.n];
  if (most > std::numeric_limits<Index>::max()) throw std::length_error("too many entries");
  both.rows.resize(most);
  Index* end = both.rows.data();
  for (Index j = 0; j < left.n; ++j) {
    end = std::set_union(left.rows.data() + left.starts[j], left.rows.data() + left.starts[j + 1],
                         right.rows + right.starts[j], right.rows + right.starts[j + 1], end);
    both.starts[j + 1] = static_cast<Index>(end - both.rows.data());
  }
  both.rows.resize(both.starts.back());
  return both;
}

// Whether the pattern has every entry of the matrix.
bool covers(const Pattern& pattern, const Matrix& matrix) {
  const Index* rows = pattern.rows.data();
  for (Index j = 0; j < matrix.n; ++j) {
    if (!std::includes(rows + pattern.starts[j], rows + pattern.starts[j + 1],
                       matrix.rows + matrix.starts[j], matrix.rows + matrix.starts[j + 1])) {
      return false;
    }
  }
  return true;
}

// The union of the patterns. Mostly the support or the fullest term is that already.
std::shared_ptr<const Pattern> common_pattern(const std::vector<Matrix>& matrices,
                                              std::shared_ptr<const Pattern> pattern) {
  const Matrix* fullest = nullptr;
  if (!pattern) {
    fullest = &*std::max_element(matrices.begin(), matrices.end(),
                                 [](auto& a, auto& b) { return a.starts[a.n] < b.starts[b.n]; });
    const Index n = fullest->n, *starts = fullest->starts, *rows = fullest->rows;
    pattern = std::make_shared<const Pattern>(
        Pattern{n, {starts, starts + n + 1}, {rows, rows + starts[n]}});
  }
  for (const Matrix& matrix : matrices) {
    if (matrix.n != pattern->n) throw std::invalid_argument("the terms differ in size");
    if (&matrix != fullest && !covers(*pattern, matrix)) {
      pattern = std::make_shared<const Pattern>(unite(*pattern, matrix));
    }
  }
  return pattern;
}

// Where the matrix's entries are in the pattern; nothing if they are all of it.
std::vector<Index> locate(const Pattern& pattern, const Matrix& matrix) {
  if (matrix.starts[matrix.n] == pattern.entries()) return {};
  std::vector<Index> positions(matrix.starts[matrix.n]);
  for (Index j = 0; j < matrix.n; ++j) {
    Index q = pattern.starts[j];
    for (Index p = matrix.starts[j]; p < matrix.starts[j + 1]; ++p) {
      while (pattern.rows[q] != matrix.rows[p]) ++q;
      positions[p] = q;
    }
  }
  return positions;
}

}  // namespace

Terms::Terms(std::vector<Matrix> matrices, std::shared_ptr<const Pattern> support)
    : matrices_(std::move(matrices)) {
  const Index n = matrices_.at(0).n;
  pattern_ = common_pattern(matrices_, std::move(support));
  for (const Matrix& matrix : matrices_) {
    positions_.push_back(locate(*pattern_, matrix));
    std::vector<double>& row_sums = row_sums_.emplace_back(n, 0.0);
    std::vector<double>& column_sums = column_sums_.emplace_back(n, 0.0);
    matrix.visit<Complex>([&](const auto* entries) {
      for (Index j = 0; j < n; ++j) {
        double sum = 0;
        for (Index p = matrix.starts[j]; p < matrix.starts[j + 1]; ++p) {
          row_sums[matrix.rows[p]] += rough_abs(entries[p]);
          sum += rough_abs(entries[p]);
        }
        column_sums[j] = sum;
      }
    });
  }
}

template <class T>
void Terms::assemble(const Complex* coefficients, T* values) const {
  std::fill(values, values + pattern_->entries(), T(0));
  for (std::size_t term = 0; term < matrices_.size(); ++term) {
    const T scale = narrow<T>(coefficients[term]);
    const std::vector<Index>& positions = positions_[term];
    const Index count = matrices_[term].starts[n()];
    matrices_[term].visit<T>([&](const auto* entries) {
      if (positions.empty()) {
        for (Index p = 0; p < count; ++p) values[p] += times(scale, entries[p]);
      } else {
        for (Index p = 0; p < count; ++p) values[positions[p]] += times(scale, entries[p]);
      }
    });
  }
}

template <class T>
void Terms::residual(const Complex* coefficients, bool adjoint, const T* b, const T* x,
                     T* r) const {
  std::copy(b, b + n(), r);
  std::vector<T> product(n());
  for (std::size_t term = 0; term < matrices_.size(); ++term) {
    const T scale = -narrow<T>(coefficients[term]);
    if (term > 0) std::fill(product.begin(), product.end(), T(0));
    if (adjoint) {
      matrices_[term].adjoint_multiply_add(x, product.data());
    } else {
      matrices_[term].multiply_add(x, product.data());
    }
    add_scaled(adjoint ? conjugate(scale) : scale, product.data(), r, n());
  }
}

template <class T>
void Terms::extended_residual(const Complex* coefficients, bool adjoint, const T* b, const T* x,
                              T* r) const {
  using Wide = std::conditional_t<kIsComplex<T>, std::complex<long double>, long double>;
  std::vector<Wide> sums(b, b + n());
  for (std::size_t term = 0; term < matrices_.size(); ++term) {
    const Matrix& matrix = matrices_[term];
    const T coefficient = narrow<T>(coefficients[term]);
    const Wide scale = adjoint ? conjugate(coefficient) : coefficient;
    std::vector<Wide> product(adjoint ? 0 : n());
    matrix.visit<T>([&](const auto* entries) {
      for (Index j = 0; j < matrix.n; ++j) {
        const Index first = matrix.starts[j], last = matrix.starts[j + 1];
        if (adjoint) {
          Wide sum = 0;
          for (Index p = first; p < last; ++p) {
            sum += Wide(conjugate(entries[p])) * Wide(x[matrix.rows[p]]);
          }
          sums[j] -= scale * sum;
        } else {
          const Wide factor = x[j];
          for (Index p = first; p < last; ++p) product[matrix.rows[p]] += Wide(entries[p]) * factor;
        }
      }
    });
    for (std::size_t i = 0; i < product.size(); ++i) sums[i] -= scale * product[i];
  }
  for (Index i = 0; i < n(); ++i) r[i] = T(sums[i]);
}

void Terms::magnitude_product(const Complex* coefficients, bool transpose, const double* x,
                              double* y) const {
  std::fill(y, y + n(), 0.0);
  for (std::size_t term = 0; term < matrices_.size(); ++term) {
    const Matrix& matrix = matrices_[term];
    const double scale = std::abs(coefficients[term]);
    if (scale == 0) continue;
    matrix.visit<Complex>([&](const auto* entries) {
      for (Index j = 0; j < matrix.n; ++j) {
        for (Index p = matrix.starts[j]; p < matrix.starts[j + 1]; ++p) {
          const Index i = matrix.rows[p];
          y[transpose ? j : i] += scale * rough_abs(entries[p]) * x[transpose ? i : j];
        }
      }
    });
  }
}

template void Terms::assemble(const Complex*, double*) const;
template void Terms::assemble(const Complex*, Complex*) const;
template void Terms::residual(const Complex*, bool, const double*, const double*, double*) const;
template void Terms::residual(const Complex*, bool, const Complex*, const Complex*, Complex*) const;
template void Terms::extended_residual(const Complex*, bool, const double*, const double*,
                                       double*) const;
template void Terms::extended_residual(const Complex*, bool, const Complex*, const Complex*,
                                       Complex*) const;

}  // namespace bromwich
