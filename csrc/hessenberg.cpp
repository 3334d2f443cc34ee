#include "hessenberg.hpp"

namespace bromwich {
namespace {

// c = a h + b c, on separate real and imaginary parts so that it vectorizes.
BROMWICH_VECTORIZED void mix(Complex a, const double* h, Complex b, double* re, double* im,
                             Size length) {
  const double ar = a.real(), ai = a.imag(), br = b.real(), bi = b.imag();
#pragma omp simd
  for (Size i = 0; i < length; ++i) {
    const double old = re[i];
    re[i] = ar * h[i] + br * old - bi * im[i];
    im[i] = ai * h[i] + br * im[i] + bi * old;
  }
}

BROMWICH_VECTORIZED void mix(Complex a, const Complex* h, Complex b, double* re, double* im,
                             Size length) {
  const double* parts = as_doubles(h);
  const double ar = a.real(), ai = a.imag(), br = b.real(), bi = b.imag();
#pragma omp simd
  for (Size i = 0; i < length; ++i) {
    const double old = re[i];
    re[i] = ar * parts[2 * i] - ai * parts[2 * i + 1] + br * old - bi * im[i];
    im[i] = ai * parts[2 * i] + ar * parts[2 * i + 1] + br * im[i] + bi * old;
  }
}

// The values of one polynomial at several points, which go through the recurrence together.
constexpr Size kLanes = 8;
struct Lanes {
  double re[kLanes], im[kLanes];
};

// The sum of h[i] p[i].
template <class T>
BROMWICH_VECTORIZED Lanes combine(const T* h, const Lanes* p, Size count) {
  Lanes sum{};
  for (Size i = 0; i < count; ++i) {
#pragma omp simd
    for (Size l = 0; l < kLanes; ++l) {
      const Complex term = times(h[i], Complex(p[i].re[l], p[i].im[l]));
      sum.re[l] += term.real();
      sum.im[l] += term.imag();
    }
  }
  return sum;
}

}  // namespace

// Column operations from the right make M G upper triangular, so M^{-1} e_1 = G e_1 / (M G)_11.
// Only the column that is being reduced needs storage.
template <class T>
void shifted_solves(Hessenberg<T> H, const Complex* diagonals, const Complex* scales, Size count,
                    Complex* solutions) {
  const Size m = H.order;
  std::vector<double> re(m), im(m);
  std::vector<Complex> own(m), carried(m);
  for (Size node = 0; node < count; ++node) {
    std::fill(re.begin(), re.end(), 0.0);
    std::fill(im.begin(), im.end(), 0.0);
    for (Size k = m - 1; k >= 0; --k) {
      // own * column k + carried * reduced column has a zero in row k + 1.
      Complex a = 1, b = 0;
      if (k < m - 1) {
        a = Complex(re[k + 1], im[k + 1]);
        b = -times(scales[node], H.column(k)[k + 1]);
        const double size = rough_abs(a) + rough_abs(b);
        a = size == 0 ? 1 : a * (1 / size);
        b = size == 0 ? 0 : b * (1 / size);
      }
      mix(times(a, scales[node]), H.column(k), b, re.data(), im.data(), k + 1);
      const Complex shift = times(a, diagonals[node]);
      re[k] += shift.real();
      im[k] += shift.imag();
      own[k] = a;
      carried[k] = b;
    }
    Complex factor = 1.0 / Complex(re[0], im[0]);
    for (Size k = 0; k < m; ++k) {
      solutions[node * m + k] = times(factor, own[k]);
      factor = times(factor, carried[k]);
    }
  }
}

template <class T>
void polynomial_growth(Hessenberg<T> H, const Complex* points, const double* limits, Size count,
                       double* log_growth) {
  std::vector<Lanes> p(H.order + 1);
  for (Size first = 0; first < count; first += kLanes) {
    const Size used = std::min<Size>(kLanes, count - first);
    double sums[kLanes], bars[kLanes];
    for (Size l = 0; l < kLanes; ++l) {
      p[0].re[l] = sums[l] = 1;
      p[0].im[l] = 0;
      bars[l] = l < used ? std::exp(2 * std::min(limits[first + l], 300.0)) : 0;
    }
    bool open = true;
    for (Size k = 0; k < H.order && open; ++k) {
      // h_{k+1,k} p_{k+1} = point p_k - sum of h_{i,k} p_i
      const Lanes known = combine(H.column(k), p.data(), k + 1);
      const double below = std::real(H.column(k)[k + 1]), inverse = 1 / below;
      open = false;
      for (Size l = 0; l < kLanes; ++l) {
        Complex next = 0;
        if (sums[l] <= bars[l]) {
          next = times(points[first + l], Complex(p[k].re[l], p[k].im[l]));
          next = (next - Complex(known.re[l], known.im[l])) * inverse;
          sums[l] += below > 0 ? squared(next) : kInfinity;
          open |= sums[l] <= bars[l];
        }
        p[k + 1].re[l] = next.real();
        p[k + 1].im[l] = next.imag();
      }
    }
    for (Size l = 0; l < used; ++l) log_growth[first + l] = std::log(sums[l]) / 2;
  }
}

template void shifted_solves(Hessenberg<double>, const Complex*, const Complex*, Size, Complex*);
template void shifted_solves(Hessenberg<Complex>, const Complex*, const Complex*, Size, Complex*);
template void polynomial_growth(Hessenberg<double>, const Complex*, const double*, Size, double*);
template void polynomial_growth(Hessenberg<Complex>, const Complex*, const double*, Size, double*);

}  // namespace bromwich
