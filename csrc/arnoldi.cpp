#include "arnoldi.hpp"

namespace bromwich {
namespace {

constexpr Size kBlock = 2048;   // a block of the new vector stays in the first-level cache
constexpr int kMostPasses = 4;  // each can uncover a new direction that is 16 digits smaller
constexpr Size kEntriesPerThread = 400'000;

// Of two complex numbers. Sums over real and imaginary factors are kept apart, so few are swapped.
using Parts = double __attribute__((vector_size(32), aligned(8), may_alias));

// Four vectors at a time, n apart, share each pass over w.
BROMWICH_WIDE void four_dots(const double* v, Size n, const double* w, Size length, double* dots) {
  double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
  for (Size i = 0; i < length; ++i) {
    s0 += v[i] * w[i];
    s1 += v[n + i] * w[i];
    s2 += v[2 * n + i] * w[i];
    s3 += v[3 * n + i] * w[i];
  }
  dots[0] = s0, dots[1] = s1, dots[2] = s2, dots[3] = s3;
}

BROMWICH_WIDE void subtract_four(const double* v, Size n, double* w, Size length, const double* h) {
  const double h0 = h[0], h1 = h[1], h2 = h[2], h3 = h[3];
#pragma omp simd
  for (Size i = 0; i < length; ++i) {
    w[i] -= (h0 * v[i] + h1 * v[n + i]) + (h2 * v[2 * n + i] + h3 * v[3 * n + i]);
  }
}

BROMWICH_WIDE void four_dots(const Complex* vectors, Size n, const Complex* target, Size length,
                             Complex* dots) {
  const double *v = as_doubles(vectors), *w = as_doubles(target);
  Parts same[4] = {}, crossed[4] = {};
  const Size whole = length - length % 2;
  for (Size i = 0; i < 2 * whole; i += 4) {
    const Parts x = *reinterpret_cast<const Parts*>(w + i), swapped = {x[1], x[0], x[3], x[2]};
    for (Size k = 0; k < 4; ++k) {
      const Parts a = *reinterpret_cast<const Parts*>(v + 2 * k * n + i);
      same[k] += a * x;
      crossed[k] += a * swapped;
    }
  }
  for (Size k = 0; k < 4; ++k) {
    const Parts re = same[k], im = crossed[k];
    dots[k] = {(re[0] + re[1]) + (re[2] + re[3]), (im[0] - im[1]) + (im[2] - im[3])};
    if (whole < length) dots[k] += times(conjugate(vectors[k * n + whole]), target[whole]);
  }
}

BROMWICH_WIDE void subtract_four(const Complex* vectors, Size n, Complex* target, Size length,
                                 const Complex* factors) {
  const double* v = as_doubles(vectors);
  const Complex h[4] = {factors[0], factors[1], factors[2], factors[3]};
  const Size whole = length - length % 2;
  for (Size i = 0; i < 2 * whole; i += 4) {
    Parts re = {}, im = {};
    for (Size k = 0; k < 4; ++k) {
      const Parts a = *reinterpret_cast<const Parts*>(v + 2 * k * n + i);
      re += h[k].real() * a;
      im += h[k].imag() * a;
    }
    *reinterpret_cast<Parts*>(as_doubles(target) + i) -= re + Parts{-im[1], im[0], -im[3], im[2]};
  }
  for (Size k = 0; k < 4 && whole < length; ++k)
    target[whole] -= times(h[k], vectors[k * n + whole]);
}

// dots[j] = v_j^H w
template <class T>
void overlaps_with(const T* v, Size count, Size n, const T* w, Size length, T* dots) {
  Size j = 0;
  for (; j + 4 <= count; j += 4) four_dots(v + j * n, n, w, length, dots + j);
  for (; j < count; ++j) dots[j] = dot(v + j * n, w, length);
}

// w -= sum of h[j] v_j, from the last vector down: those are still in the cache.
template <class T>
void subtract(const T* v, Size count, Size n, T* w, Size length, const T* h) {
  Size j = count;
  for (; j >= 4; j -= 4) subtract_four(v + (j - 4) * n, n, w, length, h + j - 4);
  while (j-- > 0) add_scaled(-h[j], v + j * n, w, length);
}

// One pass of classical Gram-Schmidt against `count` vectors. Returns the norm that is left.
// Overlaps are summed block by block, so the number of threads does not change them.
template <class T>
double project_out(const T* vectors, Size count, Size n, T* w, T* h, int workers) {
  const Size blocks = (n + kBlock - 1) / kBlock;
  workers = static_cast<int>(std::clamp<Size>(n * count / kEntriesPerThread, 1, workers));
  auto for_each_piece = [&](bool is_reversed, const auto& work) {
    run_threads(workers, [&](int worker) {
      const Size begin = blocks * worker / workers, end = blocks * (worker + 1) / workers;
      for (Size k = begin; k < end; ++k) {
        const Size block = is_reversed ? begin + end - 1 - k : k, first = block * kBlock;
        work(block, vectors + first, w + first, std::min(kBlock, n - first));
      }
    });
  };
  std::vector<T> overlaps(blocks * count);
  for_each_piece(false, [&](Size block, const T* v, T* piece, Size length) {
    overlaps_with(v, count, n, piece, length, &overlaps[block * count]);
  });
  for (Size i = count; i < blocks * count; ++i) overlaps[i % count] += overlaps[i];
  for_each_piece(true, [&](Size, const T* v, T* piece, Size length) {
    subtract(v, count, n, piece, length, overlaps.data());
  });
  for (Size j = 0; j < count; ++j) h[j] += overlaps[j];
  return norm(w, n);
}

template <class T>
void rescale(T* x, Size n, double factor) {
  for (Size i = 0; i < n; ++i) x[i] *= factor;
}

}  // namespace

template <class T>
double Operator::apply(const T* x, T* y, T* scratch, bool is_frequent) const {
  T* whole = scratch + n();
  const Size shortened = static_cast<Size>(differential.size());
  if (shortened) std::fill_n(whole, n(), T(0));
  for (Size i = 0; i < shortened; ++i) whole[differential[i]] = x[i];
  const T* given = shortened ? whole : x;
  T* solved = shortened ? whole : y;

  std::fill_n(scratch, n(), T(0));
  const Matrix& E = factorization->terms().matrices().front();
  adjoint ? E.adjoint_multiply_add(given, scratch) : E.multiply_add(given, scratch);
  const Solve kind = is_frequent && !adjoint ? Solve::kOften : plain_or(adjoint);
  double error = 0;
  if (refinement) {
    error = factorization->refined_solve(scratch, solved, kind, *refinement).error;
  } else {
    factorization->solve(scratch, solved, kind);
  }
  for (Size i = 0; i < shortened; ++i) y[i] = whole[differential[i]];
  return error;
}

template <class T>
ArnoldiProgress arnoldi(const Operator& op, T* basis, T* columns, Size stride, Size first,
                        Size last, int workers) {
  const Size n = op.length();
  // No larger than needed: a block of over 32 MiB is mapped and faulted in anew at each call.
  const Size vectors = op.differential.empty() ? 1 : 2;
  const std::unique_ptr<double[]> room(new double[(kIsComplex<T> ? 2 : 1) * vectors * op.n()]);
  T* scratch = reinterpret_cast<T*>(room.get());
  double error = 0;
  for (Size step = first; step < last; ++step) {
    T* w = basis + (step + 1) * n;
    T* h = columns + step * stride;
    std::fill_n(h, stride, T(0));
    error = std::max(error, op.apply(basis + step * n, w, scratch, step >= op.repack_after));

    // Most of w lies along the last two vectors. Without that part, one full pass rarely cancels
    // enough to need a second.
    const Size recent = std::max<Size>(step - 1, 0);
    double left = project_out(basis + recent * n, step + 1 - recent, n, w, h + recent, workers);
    bool is_orthogonal = false;
    for (int pass = 0; pass < kMostPasses && !is_orthogonal; ++pass) {
      const double before = left;
      left = project_out(basis, step + 1, n, w, h, workers);
      is_orthogonal = left > 0.3 * before;
    }
    if (left == kInfinity) return {step, kInfinity};
    if (!is_orthogonal) {
      // What keeps cancelling lies in the space. As a basis vector it would give false Ritz values.
      std::fill_n(w, n, T(0));
      left = 0;
    }
    h[step + 1] = left;
    if (left == 0) return {step + 1, error};
    rescale(w, n, 1 / left);
    if (step + 1 == n) return {step + 1, error};
  }
  return {last, error};
}

template <class T>
double power_steps(const Operator& op, T* vector, double scale, double offset, Size steps) {
  const Size n = op.length();
  std::vector<T> image(n), scratch(2 * Size{op.n()});
  double log_growth = 0;
  for (Size step = 0; step < steps; ++step) {
    op.apply(vector, image.data(), scratch.data(), steps > op.repack_after);
    for (Size i = 0; i < n; ++i) vector[i] = scale * image[i] + offset * vector[i];
    const double size = norm(vector, n);
    if (size == 0 || size == kInfinity) return std::log(size);
    rescale(vector, n, 1 / size);
    log_growth += std::log(size);
  }
  return log_growth;
}

template ArnoldiProgress arnoldi(const Operator&, double*, double*, Size, Size, Size, int);
template ArnoldiProgress arnoldi(const Operator&, Complex*, Complex*, Size, Size, Size, int);
template double power_steps(const Operator&, double*, double, double, Size);
template double power_steps(const Operator&, Complex*, double, double, Size);

}  // namespace bromwich
