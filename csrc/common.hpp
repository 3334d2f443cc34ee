// Scalar types, vector primitives and threads, shared by every kernel.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <limits>
#include <thread>
#include <type_traits>
#include <vector>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif
#if defined(__linux__)
#include <pthread.h>
#include <sched.h>
#endif

// Compiles a function twice and picks the AVX2 copy at load time, so that wheels stay portable.
// Such a function must not throw, nor allocate: GCC 12 cannot catch what comes out of it.
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && \
    __GNUC__ >= 12
#define BROMWICH_VECTORIZED __attribute__((target_clones("arch=x86-64-v3", "default")))
// With a copy for AVX-512 too, which pays where loops are long or of a fixed length.
#define BROMWICH_WIDE __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define BROMWICH_VECTORIZED
#define BROMWICH_WIDE
#endif

namespace bromwich {

using Complex = std::complex<double>;
using Index = std::int32_t;
using Size = std::ptrdiff_t;

// Four doubles at any address. Clang ignores the alignment of an alias that is made with `using`.
typedef double Quad __attribute__((vector_size(4 * sizeof(double)), aligned(8), may_alias));

template <class T>
constexpr bool kIsComplex = std::is_same_v<T, Complex>;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// Products without the NaN recovery of std::complex, which keeps loops from being vectorized.
inline double times(double a, double b) { return a * b; }
inline Complex times(double a, Complex b) { return {a * b.real(), a * b.imag()}; }
inline Complex times(Complex a, double b) { return times(b, a); }
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

inline double conjugate(double a) { return a; }
inline Complex conjugate(Complex a) { return std::conj(a); }

inline double squared(double a) { return a * a; }
inline double squared(Complex a) { return a.real() * a.real() + a.imag() * a.imag(); }

// Within a factor sqrt(2) of the modulus, without a square root.
inline double rough_abs(double a) { return std::abs(a); }
inline double rough_abs(Complex a) { return std::abs(a.real()) + std::abs(a.imag()); }

template <class T>
T narrow(Complex value) {
  if constexpr (kIsComplex<T>) {
    return value;
  } else {
    return value.real();
  }
}

template <class T>
double* as_doubles(T* values) {
  return reinterpret_cast<double*>(values);
}
template <class T>
const double* as_doubles(const T* values) {
  return reinterpret_cast<const double*>(values);
}

// x^H y
double dot(const double* x, const double* y, Size n);
Complex dot(const Complex* x, const Complex* y, Size n);

// y += a x
void add_scaled(double a, const double* x, double* y, Size n);
void add_scaled(Complex a, const Complex* x, Complex* y, Size n);

// The 2-norm, free of overflow and underflow. NaN gives infinity.
double norm(const double* x, Size n);
inline double norm(const Complex* x, Size n) { return norm(as_doubles(x), 2 * n); }

// For memory that is still untouched. A large factor then faults far less, and is read faster.
void prefer_huge_pages(void* memory, std::size_t bytes);

// Room in an empty vector, on such pages.
template <class T>
void reserve_large(std::vector<T>& vector, std::size_t count) {
  vector.reserve(count);
  prefer_huge_pages(vector.data(), sizeof(T) * count);
}

template <class T>
std::vector<T> large_zeros(std::size_t count) {
  std::vector<T> zeros;
  reserve_large(zeros, count);
  zeros.resize(count);
  return zeros;
}

// Solutions that decay along a chain pass through subnormal numbers, which cost a hundred cycles
// each. While an object of this type lives, its thread treats them as zero.
class FlushSubnormals {
 public:
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;
#if defined(__SSE2__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
  FlushSubnormals() {}
#endif
};

// Linux often queues a new thread behind its parent, for milliseconds, while another core is idle.
// The thread must not have ended.
inline void move_off_this_core([[maybe_unused]] std::thread& thread) {
#if defined(__linux__)
  cpu_set_t allowed;
  const int here = sched_getcpu();
  if (here < 0 || sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
  cpu_set_t others = allowed;
  CPU_CLR(here, &others);
  if (pthread_setaffinity_np(thread.native_handle(), sizeof others, &others) != 0) return;
  pthread_setaffinity_np(thread.native_handle(), sizeof allowed, &allowed);
#endif
}

// Runs work(0), ..., work(workers - 1) side by side, and rethrows the first failure.
template <class Work>
void run_threads(int workers, const Work& work) {
  workers = std::max(workers, 1);
  std::vector<std::exception_ptr> failures(workers);
  auto guarded = [&](int worker) {
    try {
      FlushSubnormals flush;
      work(worker);
    } catch (...) {
      failures[worker] = std::current_exception();
    }
  };
  std::vector<std::thread> threads;
  threads.reserve(workers);
  std::atomic<int> placed{0};
  for (int worker = 1; worker < workers; ++worker) {
    try {
      move_off_this_core(threads.emplace_back([&, worker] {
        while (placed < worker) std::this_thread::yield();
        guarded(worker);
      }));
    } catch (const std::exception&) {
      guarded(worker);  // the system has no thread to spare
    }
    placed = worker;
  }
  guarded(0);
  for (auto& thread : threads) thread.join();
  for (auto& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace bromwich
