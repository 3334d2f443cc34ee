// LAPACK's Cholesky factorization of a band, which needs no ordering and no symbolic analysis.
#include <dlfcn.h>

#include "../backend.hpp"
#include "blas_buffer.hpp"

namespace bromwich {
namespace {

// The last argument is the length of the first, which Fortran passes unseen.
using Pbtrf = void (*)(const char*, const int*, const int*, double*, const int*, int*, std::size_t);

// From the LAPACK that CHOLMOD has brought along, whatever its name.
Pbtrf find_pbtrf(bool is_complex) {
  return reinterpret_cast<Pbtrf>(dlsym(RTLD_DEFAULT, is_complex ? "zpbtrf_" : "dpbtrf_"));
}

// y = (L L^T)^{-1} y, where each column of L is stored from its diagonal entry down.
BROMWICH_VECTORIZED void substitute(const double* L, Size n, Size width, double* y) {
  for (Size j = 0; j < n; ++j) {
    const double* column = L + j * (width + 1);
    const double pivot = y[j] /= column[0];
    const Size length = std::min(width + 1, n - j);
#pragma omp simd
    for (Size i = 1; i < length; ++i) y[j + i] -= pivot * column[i];
  }
  for (Size j = n; j-- > 0;) {
    const double* column = L + j * (width + 1);
    const Size length = std::min(width + 1, n - j);
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Size i = 1; i < length; ++i) sum += column[i] * y[j + i];
    y[j] = (y[j] - sum) / column[0];
  }
}

class BandFactor : public Factor {
 public:
  BandFactor(const Pattern& pattern, int width, Values values)
      : n_(pattern.n), width_(width), is_complex_(values.is_complex) {
    const int height = width + 1;
    const Size parts = is_complex_ ? 2 : 1;
    entries = static_cast<double>(n_) * height;
    band_.reserve(parts * n_ * height);
    prefer_huge_pages(band_.data(), sizeof(double) * band_.capacity());
    band_.resize(parts * n_ * height);
    for (Size j = 0; j < n_; ++j) {
      for (Index p = pattern.starts[j + 1]; p-- > pattern.starts[j] && pattern.rows[p] >= j;) {
        const Size place = j * height + pattern.rows[p] - j;
        std::copy_n(values.data + parts * p, parts, band_.data() + parts * place);
      }
    }
    const BlasBuffer buffer;
    int info = 0;
    find_pbtrf(is_complex_)("L", &n_, &width_, band_.data(), &height, &info, 1);
    // Not every LAPACK stops at a pivot that is NaN.
    if (info != 0 || !(band_[parts * (n_ - 1) * height] > 0)) throw Breakdown();
  }

  void solve(const double* b, double* x, bool /*adjoint*/) const override {
    if (is_complex_) throw std::invalid_argument("there is no complex Cholesky solve");
    std::copy_n(b, n_, x);
    substitute(band_.data(), n_, width_, x);
  }

 private:
  int n_, width_;
  bool is_complex_;
  std::vector<double> band_;
};

class BandAnalysis : public Analysis {
 public:
  explicit BandAnalysis(std::shared_ptr<const Pattern> pattern)
      : pattern_(std::move(pattern)), width_(band_width(*pattern_)) {
    if (width_ < 0) throw std::invalid_argument("there is no band factorization");
  }

  std::unique_ptr<Factor> factorize(Values values, bool /*strict*/) const override {
    return std::make_unique<BandFactor>(*pattern_, width_, values);
  }

 private:
  std::shared_ptr<const Pattern> pattern_;
  Index width_;
};

}  // namespace

Index band_width(const Pattern& pattern) {
  if (!find_pbtrf(false) || !find_pbtrf(true)) return -1;
  Index width = 0;
  for (Index j = 0; j < pattern.n; ++j) {
    const Index* rows = pattern.rows.data();
    const Index *first = rows + pattern.starts[j], *last = rows + pattern.starts[j + 1];
    if (!std::binary_search(first, last, j)) return -1;
    width = std::max(width, last[-1] - j);
  }
  // LAPACK indexes the band with 32 bits.
  return Size{pattern.n} * (width + 1) <= std::numeric_limits<int>::max() / 2 ? width : -1;
}

std::shared_ptr<Analysis> analyse_band(std::shared_ptr<const Pattern> pattern) {
  return std::make_shared<BandAnalysis>(std::move(pattern));
}

}  // namespace bromwich
