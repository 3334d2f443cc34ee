// Supernodal Cholesky. It solves with real matrices, and tells whether complex ones are definite.
#include <cholmod.h>
#include <dlfcn.h>

#include <string>

#include "../backend.hpp"

namespace bromwich {
namespace {

using Long = SuiteSparse_long;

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
    common.supernodal = CHOLMOD_SUPERNODAL;
    common.quick_return_if_not_posdef = 1;
  }
  ~OwnedFactor() {
    cholmod_l_free_factor(&factor, &common);
    cholmod_l_finish(&common);
  }
  void check() const {
    if (common.status == CHOLMOD_NOT_POSDEF) throw Breakdown();
    if (common.status == CHOLMOD_OUT_OF_MEMORY || common.status == CHOLMOD_TOO_LARGE) {
      throw std::bad_alloc();
    }
    if (common.status < 0) {
      throw std::runtime_error("CHOLMOD failed with status " + std::to_string(common.status));
    }
  }
};

// Columns [first, first + width) of L, dense on the rows that they share.
struct Supernode {
  Long first, width, height;
  const Long* rows;
  const double* values;

  Supernode(const cholmod_factor& L, std::size_t s) {
    const Long* columns = static_cast<const Long*>(L.super);
    const Long* row_starts = static_cast<const Long*>(L.pi);
    first = columns[s];
    width = columns[s + 1] - first;
    height = row_starts[s + 1] - row_starts[s];
    rows = static_cast<const Long*>(L.s) + row_starts[s];
    values = static_cast<const double*>(L.x) + static_cast<const Long*>(L.px)[s];
  }
};

// y = (L L^T)^{-1} y. Most supernodes are so small that a BLAS call costs more than the work.
BROMWICH_VECTORIZED void substitute(const cholmod_factor& L, double* y, double* local) {
  for (std::size_t s = 0; s < L.nsuper; ++s) {
    const Supernode node(L, s);
    for (Long i = 0; i < node.height; ++i) local[i] = y[node.rows[i]];
    for (Long j = 0; j < node.width; ++j) {
      const double* column = node.values + j * node.height;
      const double pivot = local[j] /= column[j];
#pragma omp simd
      for (Long i = j + 1; i < node.height; ++i) local[i] -= pivot * column[i];
    }
    for (Long i = 0; i < node.height; ++i) y[node.rows[i]] = local[i];
  }
  for (std::size_t s = L.nsuper; s-- > 0;) {
    const Supernode node(L, s);
    for (Long i = 0; i < node.height; ++i) local[i] = y[node.rows[i]];
    for (Long j = node.width; j-- > 0;) {
      const double* column = node.values + j * node.height;
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Long i = j + 1; i < node.height; ++i) sum += column[i] * local[i];
      y[node.first + j] = local[j] = (local[j] - sum) / column[j];
    }
  }
}

class CholmodFactor : public Factor {
 public:
  CholmodFactor(cholmod_factor* symbolic, cholmod_sparse matrix) {
    const SerialOpenMP serial;
    owned_.factor = cholmod_l_copy_factor(symbolic, &owned_.common);
    owned_.check();
    cholmod_l_factorize(&matrix, owned_.factor, &owned_.common);
    owned_.check();
    cholmod_l_free_work(&owned_.common);
    entries = static_cast<double>(owned_.factor->xsize);
  }

  void solve(const double* b, double* x, bool /*adjoint*/) const override {
    const cholmod_factor& L = *owned_.factor;
    if (L.xtype != CHOLMOD_REAL) throw std::invalid_argument("no complex Cholesky solve");
    const Long* permutation = static_cast<const Long*>(L.Perm);
    std::unique_ptr<double[]> work(new double[2 * L.n]);
    for (std::size_t i = 0; i < L.n; ++i) work[i] = b[permutation[i]];
    substitute(L, work.get(), work.get() + L.n);
    for (std::size_t i = 0; i < L.n; ++i) x[permutation[i]] = work[i];
  }

 private:
  OwnedFactor owned_;
};

class CholmodAnalysis : public Analysis {
 public:
  CholmodAnalysis(const Pattern& pattern, const Ordering* ordering)
      : starts_(pattern.starts.begin(), pattern.starts.end()),
        rows_(pattern.rows.begin(), pattern.rows.end()) {
    cholmod_sparse matrix = view(nullptr, CHOLMOD_PATTERN);
    std::vector<Long> order;
    if (ordering) order.assign(ordering->permutation.begin(), ordering->permutation.end());
    symbolic_.common.nmethods = 1;
    symbolic_.common.method[0].ordering = ordering ? CHOLMOD_GIVEN : CHOLMOD_AMD;
    symbolic_.factor = cholmod_l_analyze_p(&matrix, ordering ? order.data() : nullptr, nullptr, 0,
                                           &symbolic_.common);
    symbolic_.check();
    cholmod_l_free_work(&symbolic_.common);
  }

  std::unique_ptr<Factor> factorize(Values values, bool /*strict*/) const override {
    return std::make_unique<CholmodFactor>(
        symbolic_.factor, view(values.data, values.is_complex ? CHOLMOD_COMPLEX : CHOLMOD_REAL));
  }

 private:
  // CHOLMOD reads the upper triangle and ignores the rest.
  cholmod_sparse view(const double* values, int xtype) const {
    cholmod_sparse matrix{};
    matrix.nrow = matrix.ncol = starts_.size() - 1;
    matrix.nzmax = rows_.size();
    matrix.p = const_cast<Long*>(starts_.data());
    matrix.i = const_cast<Long*>(rows_.data());
    matrix.x = const_cast<double*>(values);
    matrix.stype = 1;
    matrix.itype = CHOLMOD_LONG;
    matrix.xtype = xtype;
    matrix.dtype = CHOLMOD_DOUBLE;
    matrix.sorted = matrix.packed = 1;
    return matrix;
  }

  std::vector<Long> starts_, rows_;
  OwnedFactor symbolic_;
};

}  // namespace

std::shared_ptr<Analysis> analyse_cholmod(std::shared_ptr<const Pattern> pattern,
                                          const Ordering* ordering) {
  return std::make_shared<CholmodAnalysis>(*pattern, ordering);
}

}  // namespace bromwich
