#include "hessenberg.hpp"

namespace bromwich {
namespace {

// c = a h + b c, on separate real and imaginary parts so that it vectorizes.
BROMWICH_VECTORIZED void mix(Complex a, const double* h, Complex b, double* re, double* im,
                             Size first, Size last) {
  const double ar = a.real(), ai = a.imag(), br = b.real(), bi = b.imag();
#pragma omp simd
  for (Size i = first; i < last; ++i) {
    const double old = re[i];
    re[i] = ar * h[i] + br * old - bi * im[i];
    im[i] = ai * h[i] + br * im[i] + bi * old;
  }
}

BROMWICH_VECTORIZED void mix(Complex a, const Complex* h, Complex b, double* re, double* im,
                             Size first, Size last) {
  const double* parts = as_doubles(h);
  const double ar = a.real(), ai = a.imag(), br = b.real(), bi = b.imag();
#pragma omp simd
  for (Size i = first; i < last; ++i) {
    const double old = re[i];
    re[i] = ar * parts[2 * i] - ai * parts[2 * i + 1] + br * old - bi * im[i];
    im[i] = ai * parts[2 * i] + ar * parts[2 * i + 1] + br * im[i] + bi * old;
  }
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
      mix(times(a, scales[node]), H.column(k), b, re.data(), im.data(),
          std::max<Size>(k + 1 - H.band, 0), k + 1);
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
  std::vector<Complex> p(H.order + 1);
  for (Size j = 0; j < count; ++j) {
    const double limit = std::exp(2 * std::min(limits[j], 300.0));
    double sum = 1;
    p[0] = 1;
    for (Size k = 0; k < H.order && sum <= limit; ++k) {
      // h_{k+1,k} p_{k+1} = point p_k - sum of h_{i,k} p_i
      const T* h = H.column(k);
      Complex next = times(points[j], p[k]);
      for (Size i = 0; i <= k; ++i) next -= times(h[i], p[i]);
      const double below = std::real(h[k + 1]);
      p[k + 1] = next * (1 / below);
      sum += below > 0 ? squared(p[k + 1]) : kInfinity;
    }
    log_growth[j] = std::log(sum) / 2;
  }
}

template void shifted_solves(Hessenberg<double>, const Complex*, const Complex*, Size, Complex*);
template void shifted_solves(Hessenberg<Complex>, const Complex*, const Complex*, Size, Complex*);
template void polynomial_growth(Hessenberg<double>, const Complex*, const double*, Size, double*);
template void polynomial_growth(Hessenberg<Complex>, const Complex*, const double*, Size, double*);

}  // namespace bromwich
