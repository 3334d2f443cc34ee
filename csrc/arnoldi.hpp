// The Arnoldi process on K = (shift E - A)^{-1} E, or on a sparse matrix itself.
#pragma once

#include <optional>

#include "factorization.hpp"

namespace bromwich {

struct Operator {
  // K, if there is a factorization; its first term is E.
  const Factorization* factorization = nullptr;
  std::optional<Refinement> refinement;
  // Otherwise the operator is the adjoint of this matrix, which CSC applies fastest.
  const Matrix* adjoint = nullptr;

  Index n() const { return factorization ? factorization->terms().n() : adjoint->n; }
  // y = K x. Returns the relative error of the solve if it was refined, and otherwise zero.
  template <class T>
  double apply(const T* x, T* y, T* scratch) const;
};

struct ArnoldiProgress {
  Size steps;    // less than asked for if the space is invariant
  double error;  // the largest that `apply` reported; infinite after an overflow
};

// Extends K V_m = V_{m+1} H from `first` to `last` steps. Vector j is basis[j, :], and column j
// of H is columns[j, :], with `stride` entries. Each vector is made orthogonal to the `band` ones
// before it: 2 gives the Lanczos process.
template <class T>
ArnoldiProgress arnoldi(const Operator& op, T* basis, T* columns, Size stride, Size first,
                        Size last, Size band);

// Multiplies `vector` by (scale K + offset I)^steps and normalises it. Returns the log of its growth.
template <class T>
double power_steps(const Operator& op, T* vector, double scale, double offset, Size steps);

}  // namespace bromwich
