#include <amd.h>

#include <csignal>
#include <mutex>
#include <numeric>

#include "owned_factor.hpp"

namespace bromwich {
namespace {

constexpr Index kNarrowBand = 4;

// METIS has one random generator for all threads. It also traps two signals, and puts their
// handlers back without their flags.
class MetisTurn {
 public:
  MetisTurn() {
    for (int k = 0; k < 2; ++k) sigaction(kSignals[k], nullptr, &saved_[k]);
  }
  ~MetisTurn() {
    for (int k = 0; k < 2; ++k) sigaction(kSignals[k], &saved_[k], nullptr);
  }

 private:
  static constexpr int kSignals[2] = {SIGABRT, SIGTERM};
  static inline std::mutex mutex_;
  const std::lock_guard<std::mutex> lock_{mutex_};
  struct sigaction saved_[2];
};

// The lower triangle of the pattern plus its transpose, without the diagonal and unsorted.
std::pair<std::vector<Long>, std::vector<Long>> symmetrized(const Pattern& pattern) {
  const Index* rows = pattern.rows.data();
  const auto each_pair = [&](const auto& visit) {
    for (Index j = 0; j < pattern.n; ++j) {
      for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
        const Index i = rows[p];
        if (i > j) visit(j, i);
        if (i < j &&
            !std::binary_search(rows + pattern.starts[i], rows + pattern.starts[i + 1], j)) {
          visit(i, j);
        }
      }
    }
  };
  std::vector<Long> starts(pattern.n + 1, 0);
  each_pair([&](Index column, Index) { ++starts[column + 1]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<Long> next(starts), lower(starts.back());
  each_pair([&](Index column, Index row) { lower[next[column]++] = row; });
  return {std::move(starts), std::move(lower)};
}

}  // namespace

Ordering minimum_degree(const Pattern& pattern) {
  const Index n = pattern.n;
  Ordering ordering{std::vector<Index>(n), 0, 0, n};
  Index bandwidth = 0;
  for (Index j = 0; j < n; ++j) {
    for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
      ordering.missing_diagonal -= pattern.rows[p] == j;
      bandwidth = std::max(bandwidth, std::abs(pattern.rows[p] - j));
    }
  }
  if (bandwidth <= kNarrowBand) {
    std::iota(ordering.permutation.begin(), ordering.permutation.end(), 0);
    ordering.entries = n * (2.0 * bandwidth + 1);
    ordering.flops = n * (2.0 * bandwidth + 1) * bandwidth;
    return ordering;
  }
  double info[AMD_INFO];
  const int status = amd_order(n, pattern.starts.data(), pattern.rows.data(),
                               ordering.permutation.data(), nullptr, info);
  if (status == AMD_OUT_OF_MEMORY) throw std::bad_alloc();
  if (status == AMD_INVALID) throw std::invalid_argument("AMD refused the pattern");
  ordering.entries = 2 * info[AMD_LNZ] + n;
  ordering.flops = 2 * info[AMD_NMULTSUBS_LU] + info[AMD_NDIV];
  return ordering;
}

Ordering nested_dissection(const Pattern& pattern, const Ordering& rival) {
  const auto [starts, rows] = symmetrized(pattern);
  cholmod_sparse matrix = lower_triangle(starts, rows, nullptr, CHOLMOD_PATTERN);
  matrix.sorted = 0;
  OwnedFactor symbolic;
  cholmod_common& common = symbolic.common;
  common.nmethods = 1;
  common.method[0].ordering = CHOLMOD_METIS;
  common.supernodal = CHOLMOD_SIMPLICIAL;
  common.metis_memory = 1;  // METIS may end the process if it runs out, so CHOLMOD tries first
  {
    const MetisTurn turn;
    symbolic.factor = cholmod_l_analyze(&matrix, &common);
  }
  // CHOLMOD counts for one triangle. It may have been built without METIS.
  if (!symbolic.factor || 2 * common.fl >= rival.flops) return rival;
  const Long* order = static_cast<const Long*>(symbolic.factor->Perm);
  return {{order, order + pattern.n},
          2 * common.lnz - pattern.n,
          2 * common.fl,
          rival.missing_diagonal};
}

std::array<int, 3> suitesparse_version() {
  std::array<int, 3> version{};
  SuiteSparse_version(version.data());
  return version;
}

}  // namespace bromwich
