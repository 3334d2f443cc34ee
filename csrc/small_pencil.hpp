// (M + offset E) c = b for a small dense pencil and many offsets: one LU, and Arnoldi on M^{-1} E.
#pragma once

#include "products.hpp"

namespace bromwich {

// The solution for offset j is the combination of the rows of `basis` with coordinates[j, :].
template <class T>
struct SmallSolutions {
  Size steps = 0;
  std::vector<T> basis;
  std::vector<Complex> coordinates;
};

template <class T>
class SmallPencil {
 public:
  // Both are stored by columns. E is not copied.
  SmallPencil(const T* M, const T* E, Size stride, Size order);

  bool is_solvable() const { return is_solvable_; }

  // As far as so many steps give them.
  SmallSolutions<T> solve(const T* b, const Complex* offsets, Size count, Size steps) const;

 private:
  void invert(T* x) const;

  const T* E_;
  Size stride_, order_;
  std::vector<T> lu_;
  std::vector<Size> pivots_;
  bool is_solvable_ = true;
};

}  // namespace bromwich
