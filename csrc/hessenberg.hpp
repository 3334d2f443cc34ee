// Small problems with the Hessenberg matrix H of an Arnoldi process, at many points at once.
#pragma once

#include "common.hpp"

namespace bromwich {

// Column j of H is columns[j, :], with `stride` entries.
template <class T>
struct Hessenberg {
  const T* columns;
  Size stride;
  Size order;

  const T* column(Size j) const { return columns + j * stride; }
};

// solutions[j, :] = (diagonals[j] I + scales[j] H)^{-1} e_1
template <class T>
void shifted_solves(Hessenberg<T> H, const Complex* diagonals, const Complex* scales, Size count,
                    Complex* solutions);

// With v_{k+1} = p_k(K) v_1, writes the log of the 2-norm of (p_0, ..., p_order) at each point. It
// stops at a point once that passes limits[j].
template <class T>
void polynomial_growth(Hessenberg<T> H, const Complex* points, const double* limits, Size count,
                       double* log_growth);

}  // namespace bromwich
