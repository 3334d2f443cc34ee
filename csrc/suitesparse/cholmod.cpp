// Hermitian matrices without pivoting: definite ones, and saddle points [[H, G], [G^H, 0]] with H
// definite. Real ones can be solved with; of complex ones only the success is of use.
#include <cholmod.h>
#include <dlfcn.h>

#include <cstring>
#include <optional>
#include <string>

#include "../backend.hpp"
#include "blas_buffer.hpp"

namespace bromwich {
namespace {

using Long = SuiteSparse_long;

// Flops for each entry of L above which CHOLMOD's supernodal code beats its simplicial one.
constexpr double kSupernodal = 100;
// And above which an LU beats the simplicial code on a saddle point.
constexpr double kDenseSaddle = 600;

// CHOLMOD 3 starts four OpenMP threads in each supernode, however many cores are free.
class SerialOpenMP {
 public:
  SerialOpenMP(const SerialOpenMP&) = delete;
  SerialOpenMP() {
    if (!get_ || !set_) return;
    saved_ = get_();
    set_(0);
  }
  ~SerialOpenMP() {
    if (get_ && set_) set_(saved_);
  }

 private:
  template <class Function>
  static Function find(const char* name) {
    return reinterpret_cast<Function>(dlsym(RTLD_DEFAULT, name));
  }
  int (*get_)() = find<int (*)()>("omp_get_max_active_levels");
  void (*set_)(int) = find<void (*)(int)>("omp_set_max_active_levels");
  int saved_ = 1;
};

// A cholmod_factor with the context that allocated it.
struct OwnedFactor {
  cholmod_common common;
  cholmod_factor* factor = nullptr;

  OwnedFactor(const OwnedFactor&) = delete;
  OwnedFactor() {
    cholmod_l_start(&common);
    common.print = 0;
    common.quick_return_if_not_posdef = 1;
  }
  ~OwnedFactor() {
    cholmod_l_free_factor(&factor, &common);
    cholmod_l_finish(&common);
  }
  // Throws unless the last call succeeded.
  void finish_call() {
    if (common.status == CHOLMOD_NOT_POSDEF) throw Breakdown();
    if (common.status == CHOLMOD_OUT_OF_MEMORY || common.status == CHOLMOD_TOO_LARGE) {
      throw std::bad_alloc();
    }
    if (common.status < 0) {
      throw std::runtime_error("CHOLMOD failed with status " + std::to_string(common.status));
    }
    cholmod_l_free_work(&common);
  }
};

template <class T>
const T* view_of(const void* array) {
  return static_cast<const T*>(array);
}

// L as runs of columns that share their rows, so that a solve reads each row index once.
struct Panels {
  struct Panel {
    Index first, width, height;
  };
  std::vector<Panel> panels;
  std::vector<Index> rows;             // of each panel in turn
  std::vector<const double*> columns;  // each from its diagonal entry down
  bool is_ldl;                         // the diagonal holds D, and that of L is one

  explicit Panels(const cholmod_factor& L) : columns(L.n), is_ldl(!L.is_ll) {
    const double* values = view_of<double>(L.x);
    if (L.is_super) {
      const Long *firsts = view_of<Long>(L.super), *starts = view_of<Long>(L.pi);
      for (std::size_t s = 0; s < L.nsuper; ++s) {
        const Long height = starts[s + 1] - starts[s], width = firsts[s + 1] - firsts[s];
        add(firsts[s], width, view_of<Long>(L.s) + starts[s], height);
        for (Long j = 0; j < width; ++j) {
          columns[firsts[s] + j] = values + view_of<Long>(L.px)[s] + j * (height + 1);
        }
      }
      return;
    }
    const Long *starts = view_of<Long>(L.p), *counts = view_of<Long>(L.nz);
    const Long *indices = view_of<Long>(L.i), n = static_cast<Long>(L.n);
    for (Long j = 0, first = 0; j < n; ++j) {
      columns[j] = values + starts[j];
      // A column's rows are among its parent's, so equal counts mean equal rows.
      if (j + 1 < n && counts[j] == counts[j + 1] + 1 && indices[starts[j] + 1] == j + 1) continue;
      add(first, j + 1 - first, indices + starts[first], counts[first]);
      first = j + 1;
    }
  }

  void add(Long first, Long width, const Long* indices, Long height) {
    panels.push_back(
        {static_cast<Index>(first), static_cast<Index>(width), static_cast<Index>(height)});
    rows.insert(rows.end(), indices, indices + height);
  }
};

// y = M^{-1} y. Most panels are so small that a BLAS call would cost more than the work.
BROMWICH_VECTORIZED void substitute(const Panels& L, double* y, double* local) {
  const Index* rows = L.rows.data();
  for (const auto [first, width, height] : L.panels) {
    for (Index i = 0; i < height; ++i) local[i] = y[rows[i]];
    for (Index j = 0; j < width; ++j) {
      const double* column = L.columns[first + j];
      const double divided = local[j] / column[0], pivot = L.is_ldl ? local[j] : divided;
      double* below = local + j;
      const Index length = height - j;
#pragma omp simd
      for (Index i = 1; i < length; ++i) below[i] -= pivot * column[i];
      local[j] = divided;
    }
    for (Index i = 0; i < height; ++i) y[rows[i]] = local[i];
    rows += height;
  }
  for (auto panel = L.panels.rbegin(); panel != L.panels.rend(); ++panel) {
    const auto [first, width, height] = *panel;
    rows -= height;
    for (Index i = 0; i < height; ++i) local[i] = y[rows[i]];
    for (Index j = width; j-- > 0;) {
      const double *column = L.columns[first + j], *below = local + j;
      const Index length = height - j;
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Index i = 1; i < length; ++i) sum += column[i] * below[i];
      y[first + j] = local[j] = L.is_ldl ? local[j] - sum : (local[j] - sum) / column[0];
    }
  }
}

// One unknown, in several right-hand sides.
struct alignas(kLanes * sizeof(double)) Lanes {
  using Half = double __attribute__((vector_size(kLanes / 2 * sizeof(double))));
  Half low, high;

  [[gnu::always_inline]] void set(double factor, const Lanes& other) {
    low = factor * other.low;
    high = factor * other.high;
  }
  [[gnu::always_inline]] void subtract(double factor, const Lanes& other) {
    low -= factor * other.low;
    high -= factor * other.high;
  }
};

// As above, for L L^T. Each unknown is a cache line, so it is updated where it lies. Two columns
// of a panel share each pass over its rows.
BROMWICH_VECTORIZED void substitute(const Panels& L, Lanes* y) {
  const Index* rows = L.rows.data();
  for (const auto [first, width, height] : L.panels) {
    for (Index j = 0; j < width; j += 2) {
      const double* column = L.columns[first + j] - j;
      Lanes pivot, second;
      pivot.set(1 / column[j], y[first + j]);
      y[first + j].set(1, pivot);
      if (j + 1 == width) {
        for (Index i = j + 1; i < height; ++i) y[rows[i]].subtract(column[i], pivot);
        break;
      }
      const double* next = L.columns[first + j + 1] - (j + 1);
      y[first + j + 1].subtract(column[j + 1], pivot);
      second.set(1 / next[j + 1], y[first + j + 1]);
      y[first + j + 1].set(1, second);
      for (Index i = j + 2; i < height; ++i) {
        const double one = column[i], other = next[i];
        Lanes& target = y[rows[i]];
        target.subtract(one, pivot);
        target.subtract(other, second);
      }
    }
    rows += height;
  }
  for (auto panel = L.panels.rbegin(); panel != L.panels.rend(); ++panel) {
    const auto [first, width, height] = *panel;
    rows -= height;
    for (Index j = width - 1; j >= 0; j -= 2) {
      const double* column = L.columns[first + j] - j;
      Lanes sum, second;
      sum.set(1, y[first + j]);
      if (j == 0) {
        for (Index i = 1; i < height; ++i) sum.subtract(column[i], y[rows[i]]);
        y[first].set(1 / column[0], sum);
        break;
      }
      const double* before = L.columns[first + j - 1] - (j - 1);
      second.set(1, y[first + j - 1]);
      for (Index i = j + 1; i < height; ++i) {
        sum.subtract(column[i], y[rows[i]]);
        second.subtract(before[i], y[rows[i]]);
      }
      y[first + j].set(1 / column[j], sum);
      second.subtract(before[j], y[first + j]);
      y[first + j - 1].set(1 / before[j - 1], second);
    }
  }
}

class CholmodFactor : public Factor {
 public:
  CholmodFactor(cholmod_factor* symbolic, cholmod_sparse matrix,
                const std::vector<bool>& multipliers) {
    const SerialOpenMP serial;
    std::optional<BlasBuffer> buffer;
    if (symbolic->is_super) buffer.emplace();
    const bool is_saddle = !multipliers.empty();
    owned_.common.final_asis = is_saddle;
    owned_.common.final_ll = !is_saddle;  // so that the first negative pivot ends the work
    owned_.factor = cholmod_l_copy_factor(symbolic, &owned_.common);
    owned_.finish_call();
    cholmod_l_factorize(&matrix, owned_.factor, &owned_.common);
    owned_.finish_call();
    const cholmod_factor& L = *owned_.factor;
    entries = static_cast<double>(L.is_super ? L.xsize : L.nzmax);
    if (L.xtype != CHOLMOD_REAL) return;
    panels_ = std::make_unique<Panels>(L);
    // With any other signs of the pivots, the lack of pivoting would not be safe.
    for (std::size_t j = 0; j < L.n; ++j) {
      const double sign = is_saddle && multipliers[view_of<Long>(L.Perm)[j]] ? -1 : 1;
      if (!(sign * panels_->columns[j][0] > 0)) throw Breakdown();
    }
  }

  void solve(const double* b, double* x, bool /*adjoint*/) const override {
    if (!panels_) throw std::invalid_argument("there is no complex Cholesky solve");
    const std::size_t n = owned_.factor->n;
    const Long* permutation = view_of<Long>(owned_.factor->Perm);
    std::unique_ptr<double[]> work(new double[n]);
    for (std::size_t i = 0; i < n; ++i) work[i] = b[permutation[i]];
    substitute(*panels_, work.get(), /*local=*/x);
    for (std::size_t i = 0; i < n; ++i) x[permutation[i]] = work[i];
  }

  bool solve_lanes(const double* b, double* x, Size stride, Size width) const override {
    if (!panels_ || panels_->is_ldl) return false;
    const std::size_t n = owned_.factor->n;
    const Long* permutation = view_of<Long>(owned_.factor->Perm);
    const std::unique_ptr<Lanes[]> work(new Lanes[n]);
    const auto copy = [width](void* to, const void* from) {
      // A size that is known when compiling saves a call.
      if (width == kLanes) return std::memcpy(to, from, sizeof(Lanes));
      return std::memcpy(to, from, width * sizeof(double));
    };
    for (std::size_t i = 0; i < n; ++i) {
      if (width < kLanes) std::memset(&work[i], 0, sizeof(Lanes));
      copy(&work[i], b + stride * permutation[i]);
    }
    substitute(*panels_, work.get());
    for (std::size_t i = 0; i < n; ++i) copy(x + stride * permutation[i], &work[i]);
    return true;
  }

 private:
  OwnedFactor owned_;
  std::unique_ptr<Panels> panels_;
};

class CholmodAnalysis : public Analysis {
 public:
  CholmodAnalysis(const Pattern& pattern, const Ordering& ordering) : starts_{0} {
    std::vector<bool> multipliers(pattern.n, true);
    for (Index j = 0; j < pattern.n; ++j) {
      for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
        if (pattern.rows[p] == j) multipliers[j] = false;
      }
      starts_.push_back(pattern.starts[j + 1]);
    }
    rows_.assign(pattern.rows.begin(), pattern.rows.end());
    const bool is_saddle = ordering.missing_diagonal > 0;
    const std::vector<Index> permutation =
        is_saddle ? saddle_order(pattern, multipliers, ordering.permutation) : ordering.permutation;
    std::vector<Long> order(permutation.begin(), permutation.end());
    if (is_saddle) multipliers_ = std::move(multipliers);

    cholmod_sparse matrix = view(nullptr, CHOLMOD_PATTERN);
    symbolic_.common.nmethods = 1;
    symbolic_.common.method[0].ordering = CHOLMOD_GIVEN;
    symbolic_.common.supernodal = is_saddle ? CHOLMOD_SIMPLICIAL : CHOLMOD_AUTO;
    symbolic_.common.supernodal_switch = kSupernodal;
    symbolic_.factor = cholmod_l_analyze_p(&matrix, order.data(), nullptr, 0, &symbolic_.common);
    symbolic_.finish_call();
    // Only the simplicial code takes negative pivots, and on dense fronts an LU beats it.
    too_dense_ = is_saddle && symbolic_.common.fl > kDenseSaddle * symbolic_.common.lnz;
  }

  std::unique_ptr<Factor> factorize(Values values, bool /*strict*/) const override {
    if (too_dense_ || (values.is_complex && !multipliers_.empty())) throw Breakdown();
    const int xtype = values.is_complex ? CHOLMOD_COMPLEX : CHOLMOD_REAL;
    return std::make_unique<CholmodFactor>(symbolic_.factor, view(values.data, xtype),
                                           multipliers_);
  }

 private:
  // CHOLMOD reads one triangle and ignores the other. The lower one saves it a transpose.
  cholmod_sparse view(const double* values, int xtype) const {
    cholmod_sparse matrix{};
    matrix.nrow = matrix.ncol = starts_.size() - 1;
    matrix.nzmax = rows_.size();
    matrix.p = const_cast<Long*>(starts_.data());
    matrix.i = const_cast<Long*>(rows_.data());
    matrix.x = const_cast<double*>(values);
    matrix.stype = -1;
    matrix.itype = CHOLMOD_LONG;
    matrix.xtype = xtype;
    matrix.dtype = CHOLMOD_DOUBLE;
    matrix.sorted = matrix.packed = 1;
    return matrix;
  }

  std::vector<Long> starts_, rows_;
  std::vector<bool> multipliers_;  // the unknowns without a diagonal entry; empty if none
  bool too_dense_;
  OwnedFactor symbolic_;
};

}  // namespace

std::shared_ptr<Analysis> analyse_cholmod(std::shared_ptr<const Pattern> pattern,
                                          const Ordering* ordering) {
  return std::make_shared<CholmodAnalysis>(*pattern,
                                           ordering ? *ordering : minimum_degree(*pattern));
}

}  // namespace bromwich
