#include "chebyshev.hpp"

#include <atomic>

namespace bromwich {

template <class T>
void chebyshev_steps(const Matrix& adjoint, T* vectors, Size count, int workers) {
  const Size n = adjoint.n;
  workers = static_cast<int>(std::clamp<Size>(adjoint.starts[n] / 40'000, 1, workers));
  // Threads claim slices of rows in order, and a slice waits for the whole step before it.
  const Size slices = workers == 1 ? 1 : 4 * workers, tasks = (count - 2) * slices;
  std::atomic<Size> claimed{0}, finished{0};
  adjoint.visit<T>([&](const auto* entries) {
    run_threads(workers, [&](int) {
      for (Size task = claimed++; task < tasks; task = claimed++) {
        const Size step = task / slices, slice = task % slices;
        while (finished < step * slices) std::this_thread::yield();
        const T* __restrict older = vectors + step * n;
        const T* __restrict newer = older + n;
        T* __restrict next = vectors + (step + 2) * n;
        for (Size i = n * slice / slices, end = n * (slice + 1) / slices; i < end; ++i) {
          T sum = -older[i];
          for (Index p = adjoint.starts[i]; p < adjoint.starts[i + 1]; ++p) {
            sum += times(conjugate(entries[p]), newer[adjoint.rows[p]]);
          }
          next[i] = sum;
        }
        ++finished;
      }
    });
  });
}

template void chebyshev_steps(const Matrix&, double*, Size, int);
template void chebyshev_steps(const Matrix&, Complex*, Size, int);

}  // namespace bromwich
