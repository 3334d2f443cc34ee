#include "common.hpp"

#include <sys/mman.h>

#include <memory>

namespace bromwich {

BROMWICH_VECTORIZED double dot(const double* x, const double* y, Size n) {
  const Quad *a = reinterpret_cast<const Quad*>(x), *b = reinterpret_cast<const Quad*>(y);
  Quad parts[4] = {};
  Size q = 0;
  for (; q + 4 <= n / 4; q += 4) {
    for (Size k = 0; k < 4; ++k) parts[k] += a[q + k] * b[q + k];
  }
  for (; q < n / 4; ++q) parts[0] += a[q] * b[q];
  const Quad all = (parts[0] + parts[1]) + (parts[2] + parts[3]);
  double rest = 0;
  for (Size i = 4 * q; i < n; ++i) rest += x[i] * y[i];
  return ((all[0] + all[2]) + (all[1] + all[3])) + rest;
}

BROMWICH_VECTORIZED Complex dot(const Complex* x, const Complex* y, Size n) {
  const double* a = as_doubles(x);
  const double* b = as_doubles(y);
  double re = 0, im = 0;
#pragma omp simd reduction(+ : re, im)
  for (Size i = 0; i < n; ++i) {
    re += a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1];
    im += a[2 * i] * b[2 * i + 1] - a[2 * i + 1] * b[2 * i];
  }
  return {re, im};
}

BROMWICH_VECTORIZED void add_scaled(double a, const double* x, double* y, Size n) {
#pragma omp simd
  for (Size i = 0; i < n; ++i) y[i] += a * x[i];
}

BROMWICH_VECTORIZED void add_scaled(Complex a, const Complex* x, Complex* y, Size n) {
  const double* from = as_doubles(x);
  double* to = as_doubles(y);
  const double re = a.real(), im = a.imag();
#pragma omp simd
  for (Size i = 0; i < n; ++i) {
    to[2 * i] += re * from[2 * i] - im * from[2 * i + 1];
    to[2 * i + 1] += re * from[2 * i + 1] + im * from[2 * i];
  }
}

double norm(const double* x, Size n) {
  const double sum = dot(x, x, n);
  if (std::isnan(sum)) return kInfinity;
  if (sum > 1e-250 && sum < 1e250) return std::sqrt(sum);
  double largest = 0;
  for (Size i = 0; i < n; ++i) largest = std::max(largest, std::abs(x[i]));
  if (largest == 0 || largest == kInfinity) return largest;
  double scaled = 0;
  for (Size i = 0; i < n; ++i) scaled += squared(x[i] / largest);
  return largest * std::sqrt(scaled);
}

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t kHugePage = std::size_t{2} << 20;
  if (bytes >= 2 * kHugePage && std::align(kHugePage, kHugePage, memory, bytes)) {
    madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
  }
#endif
}

}  // namespace bromwich
