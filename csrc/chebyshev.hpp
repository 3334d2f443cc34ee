// The Chebyshev recurrence with a sparse matrix.
#pragma once

#include "sparse.hpp"

namespace bromwich {

// vectors[k] = M vectors[k - 1] - vectors[k - 2] for k = 2, ..., count - 1, where `adjoint` is M^H.
template <class T>
void chebyshev_steps(const Matrix& adjoint, T* vectors, Size count, int workers);

}  // namespace bromwich
