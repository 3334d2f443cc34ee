#include "small_pencil.hpp"

#include "hessenberg.hpp"

namespace bromwich {
namespace {

constexpr Size kPanel = 8;  // columns that are eliminated together; it tunes speed

template <class T>
double normalize(T* x, Size n) {
  const double size = norm(x, n);
  for (Size i = 0; size > 0 && i < n; ++i) x[i] /= size;
  return size;
}

// Forward substitution with the first `count` columns of the unit lower triangle.
template <class T>
void eliminate(const T* lu, Size n, Size count, T* x) {
  for (Size first = 0; first < count; first += kPanel) {
    const Size stop = std::min(first + kPanel, count);
    T weights[kPanel];
    for (Size k = first; k < stop; ++k) {
      weights[k - first] = -x[k];
      for (Size i = k + 1; i < stop; ++i) x[i] -= times(x[k], lu[k * n + i]);
    }
    add_combination(weights, 1, lu + first * n + stop, n, stop - first, x + stop, n - stop);
  }
}

}  // namespace

// Left-looking LU with partial pivoting.
template <class T>
SmallPencil<T>::SmallPencil(const T* M, const T* E, Size stride, Size order)
    : E_(E), stride_(stride), order_(order), lu_(order * order), pivots_(order) {
  for (Size j = 0; j < order; ++j) {
    T* column = &lu_[j * order];
    std::copy_n(M + j * stride, order, column);
    for (Size k = 0; k < j; ++k) std::swap(column[k], column[pivots_[k]]);
    eliminate(lu_.data(), order, j, column);
    const auto is_smaller = [](T a, T b) { return rough_abs(a) < rough_abs(b); };
    pivots_[j] = std::max_element(column + j, column + order, is_smaller) - column;
    if (!(rough_abs(column[pivots_[j]]) > 0)) {
      is_solvable_ = false;
      return;
    }
    for (Size k = 0; k <= j; ++k) std::swap(lu_[k * order + j], lu_[k * order + pivots_[j]]);
    const T inverse = 1.0 / column[j];
    for (Size i = j + 1; i < order; ++i) column[i] = times(column[i], inverse);
    column[j] = inverse;
  }
}

template <class T>
void SmallPencil<T>::invert(T* x) const {
  const Size n = order_;
  for (Size k = 0; k < n; ++k) std::swap(x[k], x[pivots_[k]]);
  eliminate(lu_.data(), n, n, x);
  for (Size stop = n; stop > 0; stop -= kPanel) {
    const Size first = std::max<Size>(stop - kPanel, 0);
    T weights[kPanel];
    for (Size k = stop - 1; k >= first; --k) {
      x[k] = times(x[k], lu_[k * n + k]);
      weights[k - first] = -x[k];
      for (Size i = first; i < k; ++i) x[i] -= times(x[k], lu_[k * n + i]);
    }
    add_combination(weights, 1, &lu_[first * n], n, stop - first, x, first);
  }
}

template <class T>
SmallSolutions<T> SmallPencil<T>::solve(const T* b, const Complex* offsets, Size count,
                                        Size steps) const {
  const Size n = order_, capacity = std::min(steps, n);
  SmallSolutions<T> result;
  result.basis.resize((capacity + 1) * n);
  std::vector<T> columns(capacity * (capacity + 1)), overlaps(capacity);
  T* basis = result.basis.data();
  std::copy_n(b, n, basis);
  invert(basis);
  const double start = normalize(basis, n);
  for (bool grows = true; grows && result.steps < capacity;) {
    const Size known = ++result.steps;
    T *w = basis + known * n, *column = &columns[(known - 1) * (capacity + 1)];
    add_combination(w - n, 1, E_, stride_, n, w, n);
    invert(w);
    const double before = norm(w, n);
    for (int pass = 0; pass < 2; ++pass) {
      for (Size i = 0; i < known; ++i) {
        overlaps[i] = -dot(basis + i * n, w, n);
        column[i] -= overlaps[i];
      }
      add_combination(overlaps.data(), 1, basis, n, known, w, n);
    }
    const double remainder = normalize(w, n);
    column[known] = remainder;
    grows = remainder > kEpsilon * before;
  }
  result.coordinates.resize(count * result.steps);
  const std::vector<Complex> ones(count, 1.0);
  shifted_solves(Hessenberg<T>{columns.data(), capacity + 1, result.steps}, ones.data(), offsets,
                 count, result.coordinates.data());
  for (Complex& coordinate : result.coordinates) coordinate *= start;
  return result;
}

template class SmallPencil<double>;
template class SmallPencil<Complex>;

}  // namespace bromwich
