#include <amd.h>

#include <numeric>

#include "../backend.hpp"

namespace bromwich {
namespace {

constexpr Index kNarrowBand = 4;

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

std::array<int, 3> suitesparse_version() {
  std::array<int, 3> version{};
  SuiteSparse_version(version.data());
  return version;
}

}  // namespace bromwich
