#include "sweep.hpp"

#include <atomic>

namespace bromwich {
namespace {

enum class Pivots { kKept, kFresh, kStrict };

// Kept pivots are given up at this error, even though the residual is small.
constexpr double kKeptPivotsError = 1e-9;

}  // namespace

Sweep::Sweep(std::shared_ptr<const Terms> terms, std::shared_ptr<const Analysis> analysis,
             int workers)
    : analysis_(std::move(analysis)) {
  for (int worker = 0; worker < std::max(workers, 1); ++worker) {
    factorizations_.emplace_back(terms, /*is_complex=*/true);
  }
}

void Sweep::solve(const Complex* nodes, Size node_count, const Complex* sources, Size source_count,
                  bool adjoint, Refinement refinement, Complex* solutions, Complex* corrections,
                  double* errors) {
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
          sources + source * length, solutions + slot * length, plain_or(adjoint), refinement,
          corrections ? corrections + slot * length : nullptr);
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

}  // namespace bromwich
