// The modes of a small real pencil, in real arithmetic. Nothing here checks them.
#pragma once

#include "products.hpp"

namespace bromwich {

// The host's routines, with 32-bit integers.
struct Lapack {
  void (*dgesv)(int*, int*, double*, int*, int*, double*, int*, int*);
  void (*dgeev)(const char*, const char*, int*, double*, int*, double*, double*, double*, int*,
                double*, int*, double*, int*, int*);
  void (*dsygvd)(int*, const char*, const char*, int*, double*, int*, double*, int*, double*,
                 double*, int*, int*, int*, int*);
};

// With x = right a, the equations E x' = A x + f become a' = rates a + left f. As in LAPACK, a rate
// above the real axis comes just before its conjugate, and is that of a[j] - i a[j + 1].
struct RealModes {
  Complex* rates;
  double *right, *left;  // by columns
};

// For E and A by columns. The `shift` lies right of the spectrum, and is about one over the longest
// time. Returns false if a mode cannot be told from an algebraic equation.
bool find_modes(const Lapack& lapack, Rows<const double> E, Rows<const double> A, Size order,
                double shift, const RealModes& modes);

}  // namespace bromwich
