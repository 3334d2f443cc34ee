#include "sinkhorn.hpp"

namespace bromwich {
namespace {

// In one flat list, short and uneven columns cost no branches.
struct Entry {
  Index row, column;
  double size;
};

std::vector<Entry> list_entries(const Terms& terms, const double* weights) {
  std::vector<Entry> entries;
  Size count = 0;
  for (const Matrix& matrix : terms.matrices()) count += matrix.starts[matrix.n];
  entries.reserve(count);
  for (const Matrix& matrix : terms.matrices()) {
    const double weight = *weights++;
    matrix.visit<Complex>([&](const auto* values) {
      for (Index j = 0; j < matrix.n; ++j) {
        for (Index p = matrix.starts[j]; p < matrix.starts[j + 1]; ++p) {
          entries.push_back({matrix.rows[p], j, weight * rough_abs(values[p])});
        }
      }
    });
  }
  return entries;
}

BROMWICH_VECTORIZED void invert(double* sums, Size n) {
#pragma omp simd
  for (Size i = 0; i < n; ++i) sums[i] = 1 / (sums[i] > 0 ? sums[i] : 1.0);
}

}  // namespace

void sinkhorn(const Terms& terms, const double* weights, int most_sweeps, double settled,
              double* rows, double* columns) {
  const Size n = terms.n();
  const std::vector<Entry> entries = list_entries(terms, weights);
  std::vector<double> previous(n);
  for (int sweep = 0; sweep < most_sweeps; ++sweep) {
    std::fill_n(rows, n, 0.0);
    for (const auto [i, j, size] : entries) rows[i] += size * columns[j];
    invert(rows, n);
    std::copy_n(columns, n, previous.begin());
    std::fill_n(columns, n, 0.0);
    for (const auto [i, j, size] : entries) columns[j] += size * rows[i];
    invert(columns, n);
    const auto has_settled = [&](double now, double before) { return now < settled * before; };
    if (std::equal(columns, columns + n, previous.begin(), has_settled)) return;
  }
}

}  // namespace bromwich
