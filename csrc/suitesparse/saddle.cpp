// Orderings under which a saddle point [[H, G], [G^H, 0]] needs no pivoting. Every leading block
// is regular if H is definite and the rows of G taken so far have full rank in the columns taken
// so far.
#include <numeric>

#include "../backend.hpp"

namespace bromwich {
namespace {

// With more entries than this in a column of G, G G^H is no longer sparse.
constexpr Index kMostBranches = 16;

struct Column {
  const Index *first, *last;

  Column(const Pattern& pattern, Index j)
      : first(pattern.rows.data() + pattern.starts[j]),
        last(pattern.rows.data() + pattern.starts[j + 1]) {}
  const Index* begin() const { return first; }
  const Index* end() const { return last; }
};

// An entry without a mirror image is zero in a Hermitian matrix, and must not pass for a branch.
Pattern symmetric_part(const Pattern& pattern) {
  Pattern result{pattern.n, {0}, {}};
  result.rows.reserve(pattern.rows.size());
  std::vector<Index> next(pattern.starts);
  for (Index j = 0; j < pattern.n; ++j) {
    for (const Index i : Column(pattern, j)) {
      // Columns are visited in order, so the images in each come up in order too.
      const Index end = pattern.starts[i + 1];
      while (next[i] < end && pattern.rows[next[i]] < j) ++next[i];
      if (next[i] < end && pattern.rows[next[i]] == j) result.rows.push_back(i);
    }
    result.starts.push_back(static_cast<Index>(result.rows.size()));
  }
  return result;
}

// Whether G is the incidence matrix of a graph, as on staggered grids and in networks.
bool is_network(const Pattern& pattern, const std::vector<bool>& multipliers) {
  for (Index j = 0; j < pattern.n; ++j) {
    const Column column(pattern, j);
    const auto count =
        std::count_if(column.first, column.last, [&](Index i) { return multipliers[i]; });
    if (multipliers[j] ? count > 0 || column.last - column.first > kMostBranches : count > 2) {
      return false;
    }
  }
  return true;
}

// The pattern of H + G G^H; the multipliers are left without neighbours.
Pattern projected(const Pattern& pattern, const std::vector<bool>& multipliers) {
  Pattern result{pattern.n, {0}, {}};
  std::vector<Index>& rows = result.rows;
  for (Index j = 0; j < pattern.n; ++j) {
    for (const Index i : Column(pattern, j)) {
      if (multipliers[j]) break;
      if (!multipliers[i]) rows.push_back(i);
      if (multipliers[i])
        rows.insert(rows.end(), Column(pattern, i).first, Column(pattern, i).last);
    }
    const auto first = rows.begin() + result.starts.back();
    std::sort(first, rows.end());
    rows.erase(std::unique(first, rows.end()), rows.end());
    result.starts.push_back(static_cast<Index>(rows.size()));
  }
  return result;
}

// A branch that joins two trees of the spanning forest is followed by the root of one of them.
// That adds little to the fill of H + G G^H.
std::vector<Index> network_order(const Pattern& pattern, const std::vector<bool>& multipliers) {
  const Index ground = pattern.n;
  std::vector<Index> parents(ground + 1), order;
  std::iota(parents.begin(), parents.end(), 0);
  auto root = [&](Index i) {
    while (parents[i] != i) i = parents[i] = parents[parents[i]];
    return i;
  };
  for (const Index j : minimum_degree(projected(pattern, multipliers)).permutation) {
    if (multipliers[j]) continue;
    order.push_back(j);
    Index ends[] = {ground, ground}, count = 0;
    for (const Index i : Column(pattern, j)) {
      if (multipliers[i]) ends[count++] = root(i);
    }
    const auto [joined, kept] = std::minmax(ends[0], ends[1]);
    if (joined == kept) continue;
    parents[joined] = kept;
    order.push_back(joined);
  }
  for (Index j = 0; j < ground; ++j) {
    if (multipliers[j] && parents[j] == j) order.push_back(j);
  }
  return order;
}

// Each multiplier waits for all the unknowns that it constrains.
std::vector<Index> postponed_order(const Pattern& pattern, const std::vector<bool>& multipliers,
                                   const std::vector<Index>& preferred) {
  std::vector<Index> waiting(pattern.n, 0), order;
  for (Index j = 0; j < pattern.n; ++j) {
    for (const Index i : Column(pattern, j)) waiting[i] += !multipliers[j];
  }
  std::vector<bool> due(pattern.n, false);
  for (const Index j : preferred) {
    due[j] = true;
    if (!multipliers[j] || waiting[j] == 0) order.push_back(j);
    if (multipliers[j]) continue;
    for (const Index i : Column(pattern, j)) {
      if (--waiting[i] == 0 && multipliers[i] && due[i]) order.push_back(i);
    }
  }
  return order;
}

}  // namespace

std::vector<Index> saddle_order(const Pattern& stored, const std::vector<bool>& multipliers,
                                const std::vector<Index>& preferred) {
  const Pattern pattern = symmetric_part(stored);
  return is_network(pattern, multipliers) ? network_order(pattern, multipliers)
                                          : postponed_order(pattern, multipliers, preferred);
}

}  // namespace bromwich
