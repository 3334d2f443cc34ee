// Hermitian matrices without pivoting: definite ones, and saddle points [[H, G], [G^H, 0]] with H
// definite. Real ones can be solved with; of complex ones only the success is of use.
#include <dlfcn.h>

#include <optional>

#include "../backend.hpp"
#include "blas_buffer.hpp"
#include "owned_factor.hpp"
#include "panels.hpp"

namespace bromwich {
namespace {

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

template <class T>
const T* view_of(const void* array) {
  return static_cast<const T*>(array);
}

std::unique_ptr<Substitution> substitution_with(const cholmod_factor& L) {
  Panels panels;
  std::vector<const double*> columns(L.n);
  const double* values = view_of<double>(L.x);
  if (L.is_super) {
    const Long *firsts = view_of<Long>(L.super), *starts = view_of<Long>(L.pi);
    for (std::size_t s = 0; s < L.nsuper; ++s) {
      const Long height = starts[s + 1] - starts[s], width = firsts[s + 1] - firsts[s];
      panels.add(firsts[s], width, view_of<Long>(L.s) + starts[s], height);
      for (Long j = 0; j < width; ++j) {
        columns[firsts[s] + j] = values + view_of<Long>(L.px)[s] + j * (height + 1);
      }
    }
  } else {
    const Long *starts = view_of<Long>(L.p), *counts = view_of<Long>(L.nz);
    const Long *indices = view_of<Long>(L.i), n = static_cast<Long>(L.n);
    for (Long j = 0, first = 0; j < n; ++j) {
      columns[j] = values + starts[j];
      // A column's rows are among its parent's, so equal counts mean equal rows.
      if (j + 1 < n && counts[j] == counts[j + 1] + 1 && indices[starts[j] + 1] == j + 1) continue;
      panels.add(first, j + 1 - first, indices + starts[first], counts[first]);
      first = j + 1;
    }
  }
  std::vector<Index> order(view_of<Long>(L.Perm), view_of<Long>(L.Perm) + L.n);
  return std::make_unique<Substitution>(std::move(panels), std::move(columns), std::move(order),
                                        !L.is_ll);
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
    if (symbolic->is_super) {
      cholmod_l_change_factor(matrix.xtype, true, true, true, true, owned_.factor, &owned_.common);
      owned_.finish_call();
      const std::size_t parts = matrix.xtype == CHOLMOD_REAL ? 1 : 2;
      prefer_huge_pages(owned_.factor->x, parts * sizeof(double) * owned_.factor->xsize);
    }
    cholmod_l_factorize(&matrix, owned_.factor, &owned_.common);
    owned_.finish_call();
    const cholmod_factor& L = *owned_.factor;
    entries = static_cast<double>(L.is_super ? L.xsize : L.nzmax);
    if (L.xtype != CHOLMOD_REAL) return;
    substitution_ = substitution_with(L);
    // With any other signs of the pivots, the lack of pivoting would not be safe.
    for (std::size_t j = 0; j < L.n; ++j) {
      const double sign = is_saddle && multipliers[view_of<Long>(L.Perm)[j]] ? -1 : 1;
      if (!(sign * substitution_->pivot(j) > 0)) throw Breakdown();
    }
  }

  void solve(const double* b, double* x, bool /*adjoint*/) const override {
    if (!substitution_) throw std::invalid_argument("there is no complex Cholesky solve");
    substitution_->solve(b, x);
  }

  bool solve_lanes(const double* b, double* x, Size stride, Size width) const override {
    if (!substitution_ || substitution_->is_ldl()) return false;
    substitution_->solve_lanes(b, x, stride, width);
    return true;
  }

  void share_among(int workers) override {
    if (substitution_) substitution_->share_among(workers);
  }

 private:
  OwnedFactor owned_;
  std::unique_ptr<Substitution> substitution_;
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

    cholmod_sparse matrix = lower_triangle(starts_, rows_, nullptr, CHOLMOD_PATTERN);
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
    return std::make_unique<CholmodFactor>(
        symbolic_.factor, lower_triangle(starts_, rows_, values.data, xtype), multipliers_);
  }

 private:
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
