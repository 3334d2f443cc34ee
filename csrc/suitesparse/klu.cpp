#include <klu.h>

#include <mutex>
#include <string>

#include "repacked.hpp"

namespace bromwich {
namespace {

klu_common default_common() {
  klu_common common;
  klu_defaults(&common);
  return common;
}

// Pivots off the diagonal can fill the factors completely, so KLU gets this many times the forecast
// and no way to ask for more.
constexpr double kFillAllowance = 6;
struct TooMuchFill : std::bad_alloc {};
// Repacking pays up to so many entries, in all and for each unknown.
constexpr double kMostRepacked = 1e6, kShortColumns = 40;

[[noreturn]] void fail(const klu_common& common) {
  if (common.status == KLU_SINGULAR) throw Breakdown();
  if (common.status == KLU_TOO_LARGE || common.status == KLU_OUT_OF_MEMORY) throw TooMuchFill();
  throw std::runtime_error("KLU failed with status " + std::to_string(common.status));
}

// KLU reads these arrays only, but its interface has no const.
struct Symbolic {
  std::shared_ptr<const Pattern> pattern;
  klu_symbolic* handle = nullptr;

  Symbolic(const Symbolic&) = delete;
  Symbolic(std::shared_ptr<const Pattern> source, const Ordering* ordering)
      : pattern(std::move(source)) {
    klu_common common = default_common();
    if (ordering) {
      common.btf = 0;
      Index* permutation = const_cast<Index*>(ordering->permutation.data());
      handle = klu_analyze_given(pattern->n, starts(), rows(), permutation, permutation, &common);
      // Without a forecast of the fill, KLU reserves ten times the matrix.
      if (handle) handle->Lnz[0] = (ordering->entries + pattern->n) / 2;
    } else {
      handle = klu_analyze(pattern->n, starts(), rows(), &common);
    }
    if (!handle) fail(common);
  }
  ~Symbolic() {
    klu_common common = default_common();
    klu_free_symbolic(&handle, &common);
  }
  Index* starts() const { return const_cast<Index*>(pattern->starts.data()); }
  Index* rows() const { return const_cast<Index*>(pattern->rows.data()); }
};

class KluFactor : public Factor {
 public:
  KluFactor(const KluFactor&) = delete;
  KluFactor(std::shared_ptr<const Symbolic> symbolic, Values values, bool strict)
      : symbolic_(std::move(symbolic)), is_complex_(values.is_complex) {
    klu_common common = default_common();
    if (strict) common.tol = 1;
    common.initmem_amd = kFillAllowance;
    common.memgrow = 1e30;
    numeric_ = (is_complex_ ? klu_z_factor : klu_factor)(symbolic_->starts(), symbolic_->rows(),
                                                         const_cast<double*>(values.data),
                                                         symbolic_->handle, &common);
    if (!numeric_) fail(common);
    entries = static_cast<double>(numeric_->lnz) + numeric_->unz + numeric_->nzoff;
  }
  ~KluFactor() override {
    klu_common common = default_common();
    (is_complex_ ? klu_z_free_numeric : klu_free_numeric)(&numeric_, &common);
  }

  void solve(const double* b, double* x, bool adjoint) const override {
    const Index n = symbolic_->pattern->n;
    const Size length = is_complex_ ? 2 * Size{n} : n;
    std::copy(b, b + length, x);
    // KLU solves in the Numeric's workspace, so each call gets a shallow copy with its own.
    std::unique_ptr<double[]> workspace(new double[length]);
    klu_numeric own = *numeric_;
    own.Xwork = workspace.get();
    klu_common common = default_common();
    klu_symbolic* symbolic = symbolic_->handle;
    int solved;
    if (!adjoint) {
      solved = (is_complex_ ? klu_z_solve : klu_solve)(symbolic, &own, n, 1, x, &common);
    } else if (is_complex_) {
      solved = klu_z_tsolve(symbolic, &own, n, 1, x, /*conj_solve=*/1, &common);
    } else {
      solved = klu_tsolve(symbolic, &own, n, 1, x, &common);
    }
    if (!solved) fail(common);
  }

  void solve_often(const double* b, double* x) const override {
    const Repacked* repacked = nullptr;
    if (entries <= std::min(kMostRepacked, kShortColumns * symbolic_->pattern->n)) {
      repacked = repacked_.get([&] {
        return is_complex_ ? as_updates(triangles<Complex>()) : as_updates(triangles<double>());
      });
    }
    repacked ? repacked->solve(b, x) : solve(b, x, false);
  }

  bool refactorize(Values values) override {
    repacked_.reset();
    klu_common common = default_common();
    return (is_complex_ ? klu_z_refactor : klu_refactor)(symbolic_->starts(), symbolic_->rows(),
                                                         const_cast<double*>(values.data),
                                                         symbolic_->handle, numeric_, &common) &&
           common.status == KLU_OK;
  }

 private:
  template <class T>
  Triangles<T> triangles() const {
    const Index n = symbolic_->pattern->n;
    Triangles<T> factors{{n, numeric_->lnz},    {n, numeric_->unz},
                         {n, numeric_->nzoff},  std::vector<Index>(n),
                         std::vector<Index>(n), std::vector<Index>(symbolic_->handle->nblocks + 1),
                         std::vector<double>(n)};
    auto& [L, U, F, rows, columns, blocks, divisors] = factors;
    klu_common common = default_common();
    int extracted;
    if constexpr (kIsComplex<T>) {
      // KLU hands out the real and the imaginary parts in separate arrays.
      std::vector<double> parts(2 * static_cast<std::size_t>(entries));
      double *l = parts.data(), *u = l + L.rows.size(), *f = u + U.rows.size();
      const Size apart = static_cast<Size>(entries);
      extracted = klu_z_extract(numeric_, symbolic_->handle, L.starts.data(), L.rows.data(), l,
                                l + apart, U.starts.data(), U.rows.data(), u, u + apart,
                                F.starts.data(), F.rows.data(), f, f + apart, rows.data(),
                                columns.data(), divisors.data(), blocks.data(), &common);
      for (Columns<T>* M : {&L, &U, &F}) {
        for (Complex& value : M->values) value = {l[0], l[apart]}, ++l;
      }
    } else {
      extracted = klu_extract(numeric_, symbolic_->handle, L.starts.data(), L.rows.data(),
                              L.values.data(), U.starts.data(), U.rows.data(), U.values.data(),
                              F.starts.data(), F.rows.data(), F.values.data(), rows.data(),
                              columns.data(), divisors.data(), blocks.data(), &common);
    }
    if (!extracted) fail(common);
    for (double& divisor : divisors) divisor = 1 / divisor;
    return factors;
  }

  std::shared_ptr<const Symbolic> symbolic_;
  bool is_complex_;
  klu_numeric* numeric_;
  mutable LazilyRepacked repacked_;
};

class KluAnalysis : public Analysis {
 public:
  explicit KluAnalysis(std::shared_ptr<const Symbolic> symbolic) : symbolic_(std::move(symbolic)) {}

  std::unique_ptr<Factor> factorize(Values values, bool strict) const override {
    try {
      return std::make_unique<KluFactor>(symbolic_, values, strict);
    } catch (const TooMuchFill&) {
      // UMFPACK's unsymmetric strategy bounds the fill whatever the pivots.
      std::call_once(analysed_,
                     [&] { fallback_ = analyse_umfpack_unsymmetric(symbolic_->pattern); });
      return fallback_->factorize(values, strict);
    }
  }

 private:
  std::shared_ptr<const Symbolic> symbolic_;
  mutable std::once_flag analysed_;
  mutable std::shared_ptr<Analysis> fallback_;
};

}  // namespace

std::shared_ptr<Analysis> analyse_klu(std::shared_ptr<const Pattern> pattern,
                                      const Ordering* ordering) {
  return std::make_shared<KluAnalysis>(std::make_shared<Symbolic>(std::move(pattern), ordering));
}

}  // namespace bromwich
