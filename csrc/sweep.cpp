#include "sweep.hpp"

#include <atomic>

namespace bromwich {
namespace {

enum class Pivots { kKept, kFresh, kStrict };

// Kept pivots are given up at this error, even though the residual is small.
constexpr double kKeptPivotsError = 1e-9;

BROMWICH_VECTORIZED void add_real_part(Complex weight, const Complex* x, double* y, Size n) {
  const double* parts = as_doubles(x);
  const double re = weight.real(), im = weight.imag();
#pragma omp simd
  for (Size i = 0; i < n; ++i) y[i] += re * parts[2 * i] - im * parts[2 * i + 1];
}

}  // namespace

Sweep::Sweep(std::shared_ptr<const Terms> terms, std::shared_ptr<const Analysis> analysis,
             int workers)
    : analysis_(std::move(analysis)) {
  for (int worker = 0; worker < std::max(workers, 1); ++worker) {
    factorizations_.emplace_back(terms, /*is_complex=*/true);
  }
}

void Sweep::solve(const Complex* nodes, Size node_count, const Complex* sources, Size source_count,
                  Refinement refinement, Complex* solutions, double* errors) {
  const Size length = n();
  auto attempt = [&](Factorization& factorization, Size node, Pivots pivots) {
    const std::vector<Complex> coefficients{nodes[node], -1.0};
    if (pivots != Pivots::kKept) {
      factorization.factorize(*analysis_, coefficients, pivots == Pivots::kStrict);
    } else if (!factorization.refactorize(coefficients)) {
      return false;
    }
    for (Size source = 0; source < source_count; ++source) {
      const Size slot = node * source_count + source;
      const SolveQuality quality = factorization.refined_solve(
          sources + source * length, solutions + slot * length, false, refinement);
      errors[slot] = quality.stable() ? quality.error : std::max(quality.error, quality.backward);
      if (pivots == Pivots::kKept && quality.error > kKeptPivotsError) return false;
      if (pivots != Pivots::kStrict && !quality.stable()) return false;
    }
    return true;
  };

  std::atomic<Size> next{0};
  const int workers = static_cast<int>(std::min<Size>(factorizations_.size(), node_count));
  run_threads(workers, [&](int worker) {
    for (Size node = next++; node < node_count; node = next++) {
      double* node_errors = errors + node * source_count;
      for (Pivots pivots : {Pivots::kKept, Pivots::kFresh, Pivots::kStrict}) {
        try {
          if (attempt(factorizations_[worker], node, pivots)) break;
        } catch (const Breakdown&) {
          std::fill_n(node_errors, source_count, kInfinity);
        }
      }
      for (Size source = 0; source < source_count; ++source) {
        if (node_errors[source] != kInfinity) continue;
        std::fill_n(solutions + (node * source_count + source) * length, length, Complex(0));
      }
    }
  });
}

template <class T>
void accumulate(const Complex* vectors, Size count, Size n, const Complex* weights, Size columns,
                T* sums, int workers) {
  constexpr Size kBlock = 1024;  // a block of each vector and each sum stays in the cache
  const Size blocks = (n + kBlock - 1) / kBlock;
  workers = static_cast<int>(std::clamp<Size>(n * count * columns / 500'000, 1, workers));
  run_threads(workers, [&](int worker) {
    for (Size block = blocks * worker / workers; block < blocks * (worker + 1) / workers; ++block) {
      const Size first = block * kBlock, length = std::min(kBlock, n - first);
      for (Size j = 0; j < count; ++j) {
        for (Size k = 0; k < columns; ++k) {
          const Complex weight = weights[j * columns + k];
          if constexpr (kIsComplex<T>) {
            add_scaled(weight, vectors + j * n + first, sums + k * n + first, length);
          } else {
            add_real_part(weight, vectors + j * n + first, sums + k * n + first, length);
          }
        }
      }
    }
  });
}

template void accumulate(const Complex*, Size, Size, const Complex*, Size, double*, int);
template void accumulate(const Complex*, Size, Size, const Complex*, Size, Complex*, int);

}  // namespace bromwich
