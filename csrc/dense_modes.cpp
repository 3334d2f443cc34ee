#include "dense_modes.hpp"

#include <array>
#include <optional>

namespace bromwich {
namespace {

// These only choose the way. The caller judges the modes by their residual.
constexpr double kProjectedZero = 1e-10;  // what a projection leaves in an identity block
constexpr double kUncoupled = 1e-7;       // of a modal damping matrix, beside its diagonal
constexpr double kDoubleRoot = 1e-5;      // closer roots are set this far apart, times the shift
constexpr double kAlgebraic = 1e3 * kEpsilon;

// A square matrix, by columns.
struct Square {
  Size n;
  std::vector<double> entries;

  template <class Entry>
  Square(Size size, const Entry& entry) : n(size), entries(size * size) {
    for (Size j = 0; j < n; ++j) {
      for (Size i = 0; i < n; ++i) entries[j * n + i] = entry(i, j);
    }
  }

  double* operator[](Size column) { return &entries[column * n]; }
  const double* operator[](Size column) const { return &entries[column * n]; }

  // Times a matrix of its own shape.
  Square operator*(const double* other) const {
    Square product(n, [](Size, Size) { return 0.0; });
    add_product({other, n}, {entries.data(), n}, {product[0], n}, n, n, n);
    return product;
  }

  Square transposed() const {
    return Square(n, [&](Size i, Size j) { return (*this)[i][j]; });
  }

  bool is_finite() const { return norm(entries.data(), n * n) < kInfinity; }
};

// sides = matrix^{-1} sides
bool divide(const Lapack& lapack, Square matrix, double* sides) {
  int n = static_cast<int>(matrix.n), info;
  std::vector<int> pivots(n);
  lapack.dgesv(&n, &n, matrix[0], &n, pivots.data(), sides, &n, &info);
  return info == 0;
}

// The rows of the positions say q' = v.
struct Halves {
  std::vector<Size> positions, velocities;
};

std::optional<Halves> halves_of(Rows<const double> E, Rows<const double> A, Size order) {
  std::vector<double> sums(order);
  std::vector<Size> partners(order, -1);
  for (Size j = 0; j < order; ++j) {
    for (Size i = 0; i < order; ++i) {
      const bool is_one = std::abs(A[j][i] - 1) < kProjectedZero && partners[i] < 0;
      if (is_one) partners[i] = j;
      sums[i] += std::abs(A[j][i] - is_one) + std::abs(E[j][i] - (i == j));
    }
  }
  Halves halves;
  std::vector<int> roles(order);
  for (Size i = 0; i < order; ++i) {
    if (partners[i] < 0 || !(sums[i] < kProjectedZero)) continue;
    halves.positions.push_back(i);
    halves.velocities.push_back(partners[i]);
    ++roles[i], ++roles[partners[i]];
  }
  if (std::count(roles.begin(), roles.end(), 1) != order) return std::nullopt;
  return halves;
}

// m q'' + d q' + k q = f has [q, q'] = shape a, which is stored by rows.
struct Oscillator {
  std::array<Complex, 2> rates;
  std::array<double, 4> shape;

  Oscillator(double m, double d, double k, double shift) {
    const double decay = d / (2 * m), square = decay * decay - k / m;
    const double least = kDoubleRoot * (shift + std::abs(decay));
    if (square > least * least) {
      const double fast = -(decay + std::copysign(std::sqrt(square), decay)), slow = k / (m * fast);
      rates = {slow, fast};
      shape = {1, 1, slow, fast};
    } else {
      const double frequency = std::sqrt(std::max(-square, least * least));
      rates = {Complex(-decay, frequency), Complex(-decay, -frequency)};
      shape = {1, 0, -decay, frequency};
    }
  }
};

// If the undamped modes of a structure uncouple its damping too, a symmetric problem of half the
// size gives all, at about a thirtieth of the work.
bool find_uncoupled(const Lapack& lapack, Rows<const double> E, Rows<const double> A,
                    const Halves& halves, double shift, const RealModes& modes) {
  const std::vector<Size>&q = halves.positions, &v = halves.velocities;
  int n = static_cast<int>(q.size()), kind = 1, info;
  const Square D(n, [&](Size i, Size j) { return -A[v[j]][v[i]]; });
  const Square S(n, [&](Size i, Size j) { return shift * shift * E[v[j]][v[i]] - A[q[j]][v[i]]; });
  if (!S.is_finite()) return false;
  Square shapes(n, [&](Size i, Size j) { return E[v[j]][v[i]]; }), factor = S;
  int length = 1 + 6 * n + 2 * n * n, integers = 3 + 5 * n;
  std::vector<double> masses(n), work(length);
  std::vector<int> integer_work(integers);
  lapack.dsygvd(&kind, "V", "L", &n, shapes[0], &n, factor[0], &n, masses.data(), work.data(),
                &length, integer_work.data(), &integers, &info);
  if (info != 0 || !(masses.front() > kAlgebraic * masses.back())) return false;

  const Square damping = shapes.transposed() * (D * shapes[0])[0];
  std::vector<double> scales(n);
  for (Size j = 0; j < n; ++j) scales[j] = std::sqrt(std::abs(damping[j][j]) + shift * masses[j]);
  for (Size j = 0; j < n; ++j) {
    for (Size i = 0; i < n; ++i) {
      if (i != j && !(std::abs(damping[j][i]) <= kUncoupled * scales[i] * scales[j])) return false;
    }
  }

  // shapes^T S shapes = I, so the rows of the inverse of the shapes are S times them.
  const Square duals = S * shapes[0];
  for (Size j = 0, order = 2 * n; j < n; ++j) {
    const Oscillator mode(masses[j], damping[j][j], 1 - shift * shift * masses[j], shift);
    const auto [a, b, c, d] = mode.shape;
    const double inverse[] = {d, -b, -c, a}, determinant = a * d - b * c;
    for (Size k = 0; k < 2; ++k) {
      const Size own = 2 * j + k;
      const double by_position = inverse[2 * k] / determinant;
      const double by_force = inverse[2 * k + 1] / (determinant * masses[j]);
      modes.rates[own] = mode.rates[k];
      for (Size i = 0; i < n; ++i) {
        modes.right[own * order + q[i]] = mode.shape[k] * shapes[j][i];
        modes.right[own * order + v[i]] = mode.shape[2 + k] * shapes[j][i];
        modes.left[q[i] * order + own] = by_position * duals[j][i];
        modes.left[v[i] * order + own] = by_force * shapes[j][i];
      }
    }
  }
  return true;
}

// From (shift E - A)^{-1} E, whose eigenvalues 1 / (shift - rate) put the digits in the slow modes.
bool find_coupled(const Lapack& lapack, Rows<const double> E, Rows<const double> A, Size order,
                  double shift, const RealModes& modes) {
  const Square M(order, [&](Size i, Size j) { return shift * E[j][i] - A[j][i]; });
  Square K(order, [&](Size i, Size j) { return E[j][i]; });
  if (!M.is_finite() || !divide(lapack, M, K[0]) || !K.is_finite()) return false;
  int n = static_cast<int>(order), length = 140 * n, info;  // room for LAPACK's blocked code
  std::vector<double> real(n), imaginary(n), work(length);
  lapack.dgeev("N", "V", &n, K[0], &n, real.data(), imaginary.data(), nullptr, &n, modes.right, &n,
               work.data(), &length, &info);
  for (Size i = 0; i < order * order; ++i) modes.left[i] = i % (order + 1) == 0;
  if (info != 0 || !divide(lapack, M * modes.right, modes.left)) return false;

  const double floor = kAlgebraic * std::hypot(norm(real.data(), n), norm(imaginary.data(), n));
  for (Size j = 0; j < order; ++j) {
    const Complex root(real[j], imaginary[j]), inverse = 1.0 / root;
    if (!(std::abs(root) > floor)) return false;
    modes.rates[j] = shift - inverse;
    if (root.imag() < 0) continue;
    for (double* entry = modes.left + j; entry < modes.left + order * order; entry += order) {
      const Complex share = times(Complex(entry[0], root.imag() > 0 ? -entry[1] : 0), inverse);
      entry[0] = share.real();
      if (root.imag() > 0) entry[1] = -share.imag();
    }
  }
  return true;
}

}  // namespace

bool find_modes(const Lapack& lapack, Rows<const double> E, Rows<const double> A, Size order,
                double shift, const RealModes& modes) {
  const std::optional<Halves> halves = halves_of(E, A, order);
  return (halves && find_uncoupled(lapack, E, A, *halves, shift, modes)) ||
         find_coupled(lapack, E, A, order, shift, modes);
}

}  // namespace bromwich
