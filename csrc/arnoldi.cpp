#include "arnoldi.hpp"

namespace bromwich {
namespace {

constexpr Size kBlock = 2048;  // a block of the new vector stays in the first-level cache

// One pass of classical Gram-Schmidt against `count` vectors. Returns the norm that is left.
template <class T>
double project_out(const T* vectors, Size count, Size n, T* w, T* h) {
  std::vector<T> overlaps(count, T(0));
  for (Size first = 0; first < n; first += kBlock) {
    const Size length = std::min(kBlock, n - first);
    for (Size j = 0; j < count; ++j) overlaps[j] += dot(vectors + j * n + first, w + first, length);
  }
  for (Size first = 0; first < n; first += kBlock) {
    const Size length = std::min(kBlock, n - first);
    for (Size j = 0; j < count; ++j) {
      add_scaled(-overlaps[j], vectors + j * n + first, w + first, length);
    }
  }
  for (Size j = 0; j < count; ++j) h[j] += overlaps[j];
  return norm(w, n);
}

template <class T>
void rescale(T* x, Size n, double factor) {
  for (Size i = 0; i < n; ++i) x[i] *= factor;
}

}  // namespace

template <class T>
double Operator::apply(const T* x, T* y, T* scratch) const {
  if (!factorization) {
    std::fill_n(y, n(), T(0));
    adjoint->adjoint_multiply_add(T(1), x, y);
    return 0;
  }
  std::fill_n(scratch, n(), T(0));
  factorization->terms().matrices().front().multiply_add(T(1), x, scratch);
  if (refinement) return factorization->refined_solve(scratch, y, false, *refinement).error;
  factorization->solve(scratch, y, false);
  return 0;
}

template <class T>
ArnoldiProgress arnoldi(const Operator& op, T* basis, T* columns, Size stride, Size first,
                        Size last, Size band) {
  const Size n = op.n();
  std::unique_ptr<double[]> scratch(new double[2 * n]);
  double error = 0;
  for (Size step = first; step < last; ++step) {
    T* w = basis + (step + 1) * n;
    T* h = columns + step * stride;
    std::fill_n(h, stride, T(0));
    error = std::max(error, op.apply(basis + step * n, w, reinterpret_cast<T*>(scratch.get())));

    // Most of w lies along the last two vectors. Without that part, one full pass rarely cancels
    // enough to need a second.
    const Size recent = std::max<Size>(step - 1, 0), oldest = std::max<Size>(step + 1 - band, 0);
    double left = project_out(basis + recent * n, step + 1 - recent, n, w, h + recent);
    for (int pass = 0; pass < 3 && band > 2; ++pass) {
      const double before = left;
      left = project_out(basis + oldest * n, step + 1 - oldest, n, w, h + oldest);
      if (left > 0.3 * before) break;
    }
    if (left == kInfinity) return {step, kInfinity};
    h[step + 1] = left;
    if (left == 0) return {step + 1, error};
    rescale(w, n, 1 / left);
    if (band > 2 && step + 1 == n) return {step + 1, error};
  }
  return {last, error};
}

template <class T>
double power_steps(const Operator& op, T* vector, double scale, double offset, Size steps) {
  const Size n = op.n();
  std::vector<T> image(n), scratch(n);
  double log_growth = 0;
  for (Size step = 0; step < steps; ++step) {
    op.apply(vector, image.data(), scratch.data());
    for (Size i = 0; i < n; ++i) vector[i] = scale * image[i] + offset * vector[i];
    const double size = norm(vector, n);
    if (size == 0 || size == kInfinity) return std::log(size);
    rescale(vector, n, 1 / size);
    log_growth += std::log(size);
  }
  return log_growth;
}

template ArnoldiProgress arnoldi(const Operator&, double*, double*, Size, Size, Size, Size);
template ArnoldiProgress arnoldi(const Operator&, Complex*, Complex*, Size, Size, Size, Size);
template double power_steps(const Operator&, double*, double, double, Size);
template double power_steps(const Operator&, Complex*, double, double, Size);

}  // namespace bromwich
