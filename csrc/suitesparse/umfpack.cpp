// UMFPACK through its 64-bit routines: the 32-bit ones run out of memory near 2 GB.
#include <sys/resource.h>
#include <umfpack.h>

#include <mutex>
#include <string>

#include "blas_buffer.hpp"
#include "repacked.hpp"

namespace bromwich {
namespace {

using Long = SuiteSparse_long;
using Control = std::array<double, UMFPACK_CONTROL>;
using Info = std::array<double, UMFPACK_INFO>;
using Handle = std::unique_ptr<void, void (*)(void*)>;

// Beyond so many entries, solves wait for memory in any layout.
constexpr double kMostRepacked = 4e6;

Control default_control() {
  Control control;
  umfpack_dl_defaults(control.data());
  control[UMFPACK_IRSTEP] = 0;  // the caller refines, and need not keep the values alive
  return control;
}

bool is_memory_limited() {
  for (const auto kind : {RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit;
    if (getrlimit(kind, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY) return true;
  }
  return false;
}

void check(Long status) {
  if (status == UMFPACK_WARNING_singular_matrix) throw Breakdown();
  if (status == UMFPACK_ERROR_out_of_memory) throw std::bad_alloc();
  if (status < 0) throw std::runtime_error("UMFPACK failed with status " + std::to_string(status));
}

template <void (*Free)(void**)>
Handle own(void* pointer) {
  return Handle(pointer, [](void* owned) { Free(&owned); });
}

class UmfpackFactor : public Factor {
 public:
  UmfpackFactor(Handle numeric, Long n, bool is_complex)
      : numeric_(std::move(numeric)), n_(n), is_complex_(is_complex) {}

  void solve(const double* b, double* x, bool adjoint) const override {
    const Control control = default_control();
    const int system = adjoint ? UMFPACK_At : UMFPACK_A;
    std::unique_ptr<Long[]> indices(new Long[n_]);
    std::unique_ptr<double[]> workspace(new double[is_complex_ ? 4 * n_ : n_]);
    check(is_complex_ ? umfpack_zl_wsolve(system, nullptr, nullptr, nullptr, nullptr, x, nullptr, b,
                                          nullptr, numeric_.get(), control.data(), nullptr,
                                          indices.get(), workspace.get())
                      : umfpack_dl_wsolve(system, nullptr, nullptr, nullptr, x, b, numeric_.get(),
                                          control.data(), nullptr, indices.get(), workspace.get()));
  }

  void solve_often(const double* b, double* x) const override {
    const Repacked* repacked = nullptr;
    if (!is_complex_ && entries <= kMostRepacked) {
      repacked = repacked_.get([&] { return as_strips(triangles()); });
    }
    repacked ? repacked->solve(b, x) : solve(b, x, false);
  }

 private:
  // L comes by rows.
  Triangles<double> triangles() const {
    Long lower, upper, unused, multiplies;
    check(umfpack_dl_get_lunz(&lower, &upper, &unused, &unused, &unused, numeric_.get()));
    Triangles<double> factors{{n_, lower}, {n_, upper}, {0, 0}, {}, {}, {}, {}};
    std::vector<Long> starts(n_ + 1), indices(std::max(lower, upper)), rows(n_), columns(n_);
    std::vector<double> scales(n_);
    const auto keep_pattern = [&](Columns<double>& M) {
      std::copy(starts.begin(), starts.end(), M.starts.begin());
      std::copy_n(indices.begin(), M.rows.size(), M.rows.begin());
    };
    check(umfpack_dl_get_numeric(starts.data(), indices.data(), factors.L.values.data(), nullptr,
                                 nullptr, nullptr, rows.data(), columns.data(), nullptr,
                                 &multiplies, scales.data(), numeric_.get()));
    keep_pattern(factors.L);
    check(umfpack_dl_get_numeric(nullptr, nullptr, nullptr, starts.data(), indices.data(),
                                 factors.U.values.data(), nullptr, nullptr, nullptr, nullptr,
                                 nullptr, numeric_.get()));
    keep_pattern(factors.U);
    factors.rows.assign(rows.begin(), rows.end());
    factors.columns.assign(columns.begin(), columns.end());
    for (const Long i : rows) factors.row_factors.push_back(multiplies ? scales[i] : 1 / scales[i]);
    return factors;
  }

  Handle numeric_;
  Long n_;
  bool is_complex_;
  mutable LazilyRepacked repacked_;
};

class UmfpackAnalysis : public Analysis {
 public:
  UmfpackAnalysis(const Pattern& pattern, const Ordering* ordering, int strategy)
      : n_(pattern.n),
        strategy_(strategy),
        starts_(pattern.starts.begin(), pattern.starts.end()),
        rows_(pattern.rows.begin(), pattern.rows.end()) {
    if (ordering) order_.assign(ordering->permutation.begin(), ordering->permutation.end());
  }

  std::unique_ptr<Factor> factorize(Values values, bool strict) const override {
    void* symbolic = symbolic_for(values.is_complex);
    Control control = default_control();
    if (strict) control[UMFPACK_PIVOT_TOLERANCE] = control[UMFPACK_SYM_PIVOT_TOLERANCE] = 1;
    // UMFPACK starts with a multiple of what it needs, or else with all that it can get. Under a
    // limit that would starve the other threads, so it starts with the least and grows.
    if (is_memory_limited()) control[UMFPACK_ALLOC_INIT] = -1;
    const BlasBuffer buffer;
    Info info;
    void* numeric = nullptr;
    const Long status = values.is_complex
                            ? umfpack_zl_numeric(starts_.data(), rows_.data(), values.data, nullptr,
                                                 symbolic, &numeric, control.data(), info.data())
                            : umfpack_dl_numeric(starts_.data(), rows_.data(), values.data,
                                                 symbolic, &numeric, control.data(), info.data());
    Handle handle = values.is_complex ? own<umfpack_zl_free_numeric>(numeric)
                                      : own<umfpack_dl_free_numeric>(numeric);
    check(status);
    auto factor = std::make_unique<UmfpackFactor>(std::move(handle), n_, values.is_complex);
    factor->entries = info[UMFPACK_LNZ] + info[UMFPACK_UNZ];
    return factor;
  }

 private:
  // A Symbolic holds memory sizes for one scalar type, so each type gets its own on first use.
  void* symbolic_for(bool is_complex) const {
    const std::lock_guard<std::mutex> lock(mutex_);
    Handle& handle = is_complex ? complex_ : real_;
    if (handle) return handle.get();
    Control control = default_control();
    control[UMFPACK_STRATEGY] = strategy_;
    const Long* order = order_.empty() ? nullptr : order_.data();
    // Without values UMFPACK takes the diagonal for zero and picks the unsymmetric strategy.
    const std::vector<double> ones(rows_.size() * (is_complex ? 2 : 1), 1.0);
    void* symbolic = nullptr;
    if (is_complex) {
      check(umfpack_zl_qsymbolic(n_, n_, starts_.data(), rows_.data(), ones.data(), nullptr, order,
                                 &symbolic, control.data(), nullptr));
      handle = own<umfpack_zl_free_symbolic>(symbolic);
    } else {
      check(umfpack_dl_qsymbolic(n_, n_, starts_.data(), rows_.data(), ones.data(), order,
                                 &symbolic, control.data(), nullptr));
      handle = own<umfpack_dl_free_symbolic>(symbolic);
    }
    return symbolic;
  }

  Long n_;
  int strategy_;
  std::vector<Long> starts_, rows_, order_;
  mutable std::mutex mutex_;
  mutable Handle real_{nullptr, nullptr}, complex_{nullptr, nullptr};
};

}  // namespace

std::shared_ptr<Analysis> analyse_umfpack(std::shared_ptr<const Pattern> pattern,
                                          const Ordering* ordering) {
  const int strategy = ordering ? UMFPACK_STRATEGY_SYMMETRIC : UMFPACK_STRATEGY_AUTO;
  return std::make_shared<UmfpackAnalysis>(*pattern, ordering, strategy);
}

std::shared_ptr<Analysis> analyse_umfpack_unsymmetric(std::shared_ptr<const Pattern> pattern) {
  return std::make_shared<UmfpackAnalysis>(*pattern, nullptr, UMFPACK_STRATEGY_UNSYMMETRIC);
}

}  // namespace bromwich
