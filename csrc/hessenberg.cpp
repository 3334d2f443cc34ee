#include "hessenberg.hpp"

namespace bromwich {
namespace {

// One complex number for each of several points, which go through a recurrence together.
template <Size kCount>
struct alignas(64) Lanes {
  double re[kCount], im[kCount];

  [[gnu::always_inline]] Complex operator[](Size lane) const { return {re[lane], im[lane]}; }
  [[gnu::always_inline]] void set(Size lane, Complex value) {
    re[lane] = value.real();
    im[lane] = value.imag();
  }
};

constexpr Size kNodes = 8, kPoints = 16;
using Nodes = Lanes<kNodes>;
using Points = Lanes<kPoints>;

// Column operations from the right make M G upper triangular, so M^{-1} e_1 = G e_1 / (M G)_11.
// Only the column that is being `reduced` needs storage. Step k takes own[k] times column k, and
// carried[k] times the reduced one, for a zero in row k + 1.
template <class T>
BROMWICH_WIDE void reduce_columns(Hessenberg<T> H, const Nodes& diagonals, const Nodes& scales,
                                  Nodes* __restrict reduced, Nodes* __restrict own,
                                  Nodes* __restrict carried) {
  for (Size k = H.order - 1; k >= 0; --k) {
    const T* column = H.column(k);
    Nodes a{}, b{}, scaled;
    if (k < H.order - 1) {
      a = reduced[k + 1];
      for (Size l = 0; l < kNodes; ++l) b.set(l, -times(scales[l], column[k + 1]));
    }
#pragma omp simd
    for (Size l = 0; l < kNodes; ++l) {
      const double size = rough_abs(a[l]) + rough_abs(b[l]), is_zero = size == 0 ? 1.0 : 0.0;
      const double inverse = 1 / (size + is_zero);
      a.re[l] += is_zero;
      a.set(l, times(inverse, a[l]));
      b.set(l, times(inverse, b[l]));
      scaled.set(l, times(a[l], scales[l]));
    }
    for (Size i = 0; i <= k; ++i) {
      const T entry = column[i];
      Nodes& c = reduced[i];
#pragma omp simd
      for (Size l = 0; l < kNodes; ++l) c.set(l, times(scaled[l], entry) + times(b[l], c[l]));
    }
    for (Size l = 0; l < kNodes; ++l) reduced[k].set(l, reduced[k][l] + times(a[l], diagonals[l]));
    own[k] = a;
    carried[k] = b;
  }
}

// Adds |p_k|^2 to each of the sums for as long as it is within its bar. p[0] is given.
template <class T>
BROMWICH_WIDE void sum_squares(Hessenberg<T> H, const Points& points, const double* __restrict bars,
                               Points* __restrict p, double* __restrict sums) {
  for (Size k = 0; k < H.order; ++k) {
    // h_{k+1,k} p_{k+1} = point p_k - sum of h_{i,k} p_i
    const T* column = H.column(k);
    Points known{};
    for (Size i = 0; i <= k; ++i) {
      const T entry = column[i];
#pragma omp simd
      for (Size l = 0; l < kPoints; ++l) known.set(l, known[l] + times(entry, p[i][l]));
    }
    const double below = std::real(column[k + 1]), inverse = 1 / below;
    if (!(below > 0)) {  // the space is invariant
      for (Size l = 0; l < kPoints; ++l) sums[l] += sums[l] <= bars[l] ? kInfinity : 0;
      return;
    }
    std::int64_t open = 0;
    for (Size l = 0; l < kPoints; ++l) {
      p[k + 1].set(l, times(inverse, times(points[l], p[k][l]) - known[l]));
    }
#pragma omp simd
    for (Size l = 0; l < kPoints; ++l) {
      const double re = p[k + 1].re[l], im = p[k + 1].im[l];
      p[k + 1].re[l] = sums[l] <= bars[l] ? re : 0;
      p[k + 1].im[l] = sums[l] <= bars[l] ? im : 0;
    }
#pragma omp simd reduction(| : open)
    for (Size l = 0; l < kPoints; ++l) {
      sums[l] += squared(p[k + 1][l]);
      open |= sums[l] <= bars[l];
    }
    if (!open) return;
  }
}

}  // namespace

template <class T>
void shifted_solves(Hessenberg<T> H, const Complex* diagonals, const Complex* scales, Size count,
                    Complex* solutions) {
  const Size m = H.order;
  std::vector<Nodes> reduced(m), own(m), carried(m);
  for (Size first = 0; first < count; first += kNodes) {
    const Size used = std::min(kNodes, count - first);
    Nodes diagonal{}, scale{};
    for (Size l = 0; l < used; ++l) {
      diagonal.set(l, diagonals[first + l]);
      scale.set(l, scales[first + l]);
    }
    std::fill(reduced.begin(), reduced.end(), Nodes{});
    reduce_columns(H, diagonal, scale, reduced.data(), own.data(), carried.data());
    for (Size l = 0; l < used; ++l) {
      Complex factor = 1.0 / reduced[0][l];
      for (Size k = 0; k < m; ++k) {
        solutions[(first + l) * m + k] = times(factor, own[k][l]);
        factor = times(factor, carried[k][l]);
      }
    }
  }
}

template <class T>
void polynomial_growth(Hessenberg<T> H, const Complex* points, const double* limits, Size count,
                       double* log_growth) {
  std::vector<Points> p(H.order + 1);
  std::fill_n(p[0].re, kPoints, 1.0);
  for (Size first = 0; first < count; first += kPoints) {
    const Size used = std::min(kPoints, count - first);
    Points batch{};
    double sums[kPoints], bars[kPoints] = {};
    std::fill_n(sums, kPoints, 1.0);
    for (Size l = 0; l < used; ++l) {
      batch.set(l, points[first + l]);
      bars[l] = std::exp(2 * std::min(limits[first + l], 300.0));
    }
    sum_squares(H, batch, bars, p.data(), sums);
    for (Size l = 0; l < used; ++l) log_growth[first + l] = std::log(sums[l]) / 2;
  }
}

template void shifted_solves(Hessenberg<double>, const Complex*, const Complex*, Size, Complex*);
template void shifted_solves(Hessenberg<Complex>, const Complex*, const Complex*, Size, Complex*);
template void polynomial_growth(Hessenberg<double>, const Complex*, const double*, Size, double*);
template void polynomial_growth(Hessenberg<Complex>, const Complex*, const double*, Size, double*);

}  // namespace bromwich
