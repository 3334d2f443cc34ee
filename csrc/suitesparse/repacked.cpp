#include "repacked.hpp"

#include <numeric>

namespace bromwich {
namespace {

template <class T>
struct Update {
  Index target, source;
  T factor;
};

template <class T>
BROMWICH_VECTORIZED void apply(const Update<T>* updates, Size count, T* y) {
  for (Size k = 0; k < count; ++k) {
    y[updates[k].target] -= times(updates[k].factor, y[updates[k].source]);
  }
}

// The pivots are taken out of U and F, so that they divide once, at the end.
template <class T>
class Updates : public Repacked {
 public:
  explicit Updates(const Triangles<T>& factors)
      : rows_(factors.rows),
        columns_(factors.columns),
        row_factors_(factors.row_factors),
        inverse_pivots_(rows_.size()) {
    const Index n = static_cast<Index>(rows_.size());
    for (Index j = 0; j < n; ++j) {
      for (Index p = factors.U.starts[j]; p < factors.U.starts[j + 1]; ++p) {
        if (factors.U.rows[p] == j) inverse_pivots_[j] = 1.0 / factors.U.values[p];
      }
    }
    // A column's level is above that of each column that it has to follow.
    std::vector<Index> written(n, 0), read(n, 0), levels, places(3 * Size{n} + 2, 0);
    levels.reserve(3 * Size{n});
    for_each_column(factors, [&](const Columns<T>& M, Index j) {
      Index level = written[j], count = 0;
      for (Index p = M.starts[j]; p < M.starts[j + 1]; ++p) {
        if (M.rows[p] != j) level = std::max(level, read[M.rows[p]]), ++count;
      }
      levels.push_back(level);
      if (count == 0) return;
      for (Index p = M.starts[j]; p < M.starts[j + 1]; ++p) {
        if (M.rows[p] != j) written[M.rows[p]] = std::max(written[M.rows[p]], level + 1);
      }
      read[j] = std::max(read[j], level + 1);
      places[level + 1] += count;
    });
    std::partial_sum(places.begin(), places.end(), places.begin());
    updates_.resize(places.back());
    auto level = levels.begin();
    for_each_column(factors, [&](const Columns<T>& M, Index j) {
      const T scale = &M == &factors.L ? T(1) : inverse_pivots_[j];
      Index& place = places[*level++];
      for (Index p = M.starts[j]; p < M.starts[j + 1]; ++p) {
        if (M.rows[p] != j) updates_[place++] = {M.rows[p], j, times(M.values[p], scale)};
      }
    });
  }

  void solve(const double* b_values, double* x_values) const override {
    const Size n = static_cast<Size>(rows_.size());
    const std::unique_ptr<double[]> workspace(new double[kIsComplex<T> ? 2 * n : n]);
    const T* b = reinterpret_cast<const T*>(b_values);
    T *x = reinterpret_cast<T*>(x_values), *y = reinterpret_cast<T*>(workspace.get());
    for (Size k = 0; k < n; ++k) y[k] = times(row_factors_[k], b[rows_[k]]);
    apply(updates_.data(), static_cast<Size>(updates_.size()), y);
    for (Size k = 0; k < n; ++k) x[columns_[k]] = times(inverse_pivots_[k], y[k]);
  }

 private:
  // In the order of a substitution.
  template <class Visit>
  static void for_each_column(const Triangles<T>& factors, const Visit& visit) {
    for (Size block = static_cast<Size>(factors.block_starts.size()) - 1; block-- > 0;) {
      const Index first = factors.block_starts[block], last = factors.block_starts[block + 1];
      for (Index j = first; j < last; ++j) visit(factors.L, j);
      for (Index j = last; j-- > first;) visit(factors.U, j);
      for (Index j = first; j < last && block > 0; ++j) visit(factors.F, j);
    }
  }

  std::vector<Index> rows_, columns_;
  std::vector<double> row_factors_;
  std::vector<T> inverse_pivots_;
  std::vector<Update<T>> updates_;
};

constexpr Index kWidth = sizeof(Quad) / sizeof(double);

// A triangle in strips of four columns of L, or four rows of U. Neighbours have nearly the same
// pattern, so a strip is padded to the union, and reads each index once.
struct Strips {
  std::vector<Index> starts, indices;
  std::vector<double> values;
  std::vector<double> corners;  // four for each unknown: the blocks on the diagonal

  // From the rows of L, or the columns of U.
  explicit Strips(const Columns<double>& M) {
    const Index n = static_cast<Index>(M.starts.size()) - 1, count = (n + kWidth - 1) / kWidth;
    starts.resize(count + 1);
    std::vector<Index> latest(count, -1);
    for (Index k = 0; k < n; ++k) {
      latest[k / kWidth] = k;
      for (Index p = M.starts[k]; p < M.starts[k + 1]; ++p) {
        const Index strip = M.rows[p] / kWidth;
        starts[strip + 1] += std::exchange(latest[strip], k) != k;
      }
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    indices.resize(starts.back());
    values.resize(Size{kWidth} * starts.back());
    corners.resize(Size{kWidth} * kWidth * count);
    std::vector<Index> ends(starts);
    std::fill(latest.begin(), latest.end(), -1);
    for (Index k = 0; k < n; ++k) {
      for (Index p = M.starts[k]; p < M.starts[k + 1]; ++p) {
        const Index strip = M.rows[p] / kWidth, place = M.rows[p] % kWidth;
        if (strip == k / kWidth) {
          corners[Size{kWidth} * k + place] = M.values[p];
          continue;
        }
        const Index slot = (ends[strip] += std::exchange(latest[strip], k) != k) - 1;
        indices[slot] = k;
        values[Size{kWidth} * slot + place] = M.values[p];
      }
    }
  }

  Size count() const { return static_cast<Size>(starts.size()) - 1; }
};

// y = L^{-1} y
BROMWICH_VECTORIZED void forward(const Strips& L, double* y) {
  const Quad* values = reinterpret_cast<const Quad*>(L.values.data());
  const Index* indices = L.indices.data();
  for (Size strip = 0; strip < L.count(); ++strip) {
    const double* corner = &L.corners[kWidth * kWidth * strip];
    double* own = y + kWidth * strip;
    double x[kWidth];
    for (Index i = 0; i < kWidth; ++i) {
      x[i] = own[i];
      for (Index j = 0; j < i; ++j) x[i] -= corner[kWidth * i + j] * x[j];
      own[i] = x[i];
    }
    const Quad known = {x[0], x[1], x[2], x[3]};
    for (Size p = L.starts[strip], end = L.starts[strip + 1]; p < end; ++p) {
      const Quad terms = values[p] * known;
      using Pair = double __attribute__((vector_size(2 * sizeof(double))));
      const Pair halves = Pair{terms[0], terms[1]} + Pair{terms[2], terms[3]};
      y[indices[p]] -= halves[0] + halves[1];
    }
  }
}

// y = U^{-1} y, where the diagonal holds the inverse pivots.
BROMWICH_VECTORIZED void backward(const Strips& U, double* y) {
  const Quad* values = reinterpret_cast<const Quad*>(U.values.data());
  const Index* indices = U.indices.data();
  for (Size strip = U.count(); strip-- > 0;) {
    Quad sums[4] = {};
    Size p = U.starts[strip + 1];
    const Size first = U.starts[strip];
    for (; p - 4 >= first; p -= 4) {
      for (Size k = 0; k < 4; ++k) sums[k] += values[p - 1 - k] * y[indices[p - 1 - k]];
    }
    while (p-- > first) sums[0] += values[p] * y[indices[p]];
    const Quad sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    const double* corner = &U.corners[kWidth * kWidth * strip];
    double* own = y + kWidth * strip;
    double x[kWidth];
    for (Index i = kWidth - 1; i >= 0; --i) {
      x[i] = own[i] - sum[i];
      for (Index j = kWidth - 1; j > i; --j) x[i] -= corner[kWidth * j + i] * x[j];
      own[i] = x[i] *= corner[kWidth * i + i];
    }
  }
}

class StripLu : public Repacked {
 public:
  explicit StripLu(const Triangles<double>& factors)
      : L_(factors.L),
        U_(factors.U),
        rows_(factors.rows),
        columns_(factors.columns),
        row_factors_(factors.row_factors) {
    for (std::size_t k = 0; k < rows_.size(); ++k) {
      double& pivot = U_.corners[kWidth * k + k % kWidth];
      pivot = 1 / pivot;
    }
  }

  void solve(const double* b, double* x) const override {
    const Size n = static_cast<Size>(rows_.size());
    std::vector<double> y(kWidth * L_.count());
    for (Size k = 0; k < n; ++k) y[k] = row_factors_[k] * b[rows_[k]];
    forward(L_, y.data());
    backward(U_, y.data());
    for (Size k = 0; k < n; ++k) x[columns_[k]] = y[k];
  }

 private:
  Strips L_, U_;
  std::vector<Index> rows_, columns_;
  std::vector<double> row_factors_;
};

}  // namespace

template <class T>
std::unique_ptr<Repacked> as_updates(const Triangles<T>& factors) {
  return std::make_unique<Updates<T>>(factors);
}

std::unique_ptr<Repacked> as_strips(const Triangles<double>& factors) {
  return std::make_unique<StripLu>(factors);
}

template std::unique_ptr<Repacked> as_updates(const Triangles<double>&);
template std::unique_ptr<Repacked> as_updates(const Triangles<Complex>&);

}  // namespace bromwich
