// Scales for the rows of a matrix whose entries span many orders, as on a very short step.
//
// If each row is divided by its largest entry, a derivative's equation can serve as the pivot of
// its input, and a cascade then cancels to a singular matrix. So the scales are the duals of the
// matching of rows and columns with the largest product, by the Hungarian method.
#pragma once

#include "rule.hpp"

namespace bromwich::steps {

// Powers of two, from the sizes of the entries. Where the rows peak in different columns, they
// only equilibrate.
inline std::vector<double> row_scales(Dense<double> costs) {
  const Size n = costs.height;
  for (double& entry : costs.entries) entry = entry > 0 ? -std::logb(entry) : kInfinity;
  // Each search starts from a further column, n, that holds the new row.
  std::vector<double> of_rows(n), of_columns(n + 1), slacks;
  std::vector<Size> owners(n + 1, -1), sources(n + 1);
  std::vector<char> is_reached;
  for (Size row = 0; row < n; ++row) {
    Size column = n;
    owners[n] = row;
    slacks.assign(n + 1, kInfinity), is_reached.assign(n + 1, false);
    while (owners[column] >= 0) {
      const Size owner = owners[column];
      is_reached[column] = true;
      Size next = n;
      for (Size j = 0; j < n; ++j) {
        if (is_reached[j]) continue;
        const double slack = costs[owner][j] - of_rows[owner] - of_columns[j];
        if (slack < slacks[j]) slacks[j] = slack, sources[j] = column;
        if (slacks[j] < slacks[next] || (slacks[j] == slacks[next] && owners[j] < 0)) next = j;
      }
      const double least = slacks[next];
      if (!std::isfinite(least)) return std::vector<double>(n, 1);  // singular, as LU will find
      for (Size j = 0; j <= n; ++j) {
        if (is_reached[j]) {
          of_rows[owners[j]] += least, of_columns[j] -= least;
        } else {
          slacks[j] -= least;
        }
      }
      column = next;
    }
    for (; column != n; column = sources[column]) owners[column] = owners[sources[column]];
  }
  for (double& scale : of_rows) scale = std::exp2(scale);
  return of_rows;
}

}  // namespace bromwich::steps
