// Sinkhorn's iteration on the moduli of a sum of matrices.
#pragma once

#include "sparse.hpp"

namespace bromwich {

// Rescales rows and columns in turn, so that those of (sum of weights[j] |M_j|) sum to one. It
// starts from the given `columns`, and stops once none of them grows by the factor `settled`.
void sinkhorn(const Terms& terms, const double* weights, int most_sweeps, double settled,
              double* rows, double* columns);

}  // namespace bromwich
