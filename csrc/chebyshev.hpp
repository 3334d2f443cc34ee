// The Chebyshev recurrence with a sparse matrix.
#pragma once

#include "sparse.hpp"

namespace bromwich {

class Recurrence {
 public:
  // `adjoint` is M^H, whose columns are the rows of M. It has to outlive this object.
  Recurrence(const Matrix& adjoint, double damping);

  // vectors[k] = M vectors[k - 1] - damping vectors[k - 2] for k = 2, ..., count - 1.
  template <class T>
  void advance(T* vectors, Size count, int workers) const;

  Index n() const { return adjoint_.n; }

  // A few neighbouring rows of a stencil have their entries on the same diagonals. Stored that
  // way, a product needs no index for each entry and vectorizes.
  static constexpr Index kRows = 8;
  struct Diagonal {
    double values[kRows];
  };

 private:
  template <class T>
  void advance_groups(Index first, Index last, const T* older, const T* newer, T* next) const;

  Matrix adjoint_;
  double damping_;
  std::vector<Index> starts_;   // each group's diagonals; a group without any is done row by row
  std::vector<Index> columns_;  // of each diagonal, in the group's first row
  std::vector<Diagonal> diagonals_;
};

}  // namespace bromwich
