// What a sparse direct solver offers: analyse once, factorize many times, solve.
#pragma once

#include <array>
#include <memory>
#include <stdexcept>

#include "sparse.hpp"

namespace bromwich {

// A zero pivot; for a Cholesky factorization, one that is not positive.
struct Breakdown : std::runtime_error {
  Breakdown() : std::runtime_error("the factorization broke down") {}
};

// The values of a matrix on the analysed pattern.
struct Values {
  const double* data;
  bool is_complex;
  int workers = 1;  // the threads that may factorize them
};

constexpr Size kLanes = 8;  // right-hand sides that share one pass over the factors

// `kOften` is a plain solve that many more will follow.
enum class Solve { kPlain, kAdjoint, kOften };
inline Solve plain_or(bool adjoint) { return adjoint ? Solve::kAdjoint : Solve::kPlain; }

// Threads may solve with one Factor at the same time.
class Factor {
 public:
  virtual ~Factor() = default;
  // x = M^{-1} b, or with the adjoint. Both have the matrix's scalar type and do not overlap.
  virtual void solve(const double* b, double* x, bool adjoint) const = 0;
  // The first such solve may lay the factors out anew, for speed.
  virtual void solve_often(const double* b, double* x) const { solve(b, x, false); }
  void solve_as(Solve kind, const double* b, double* x) const {
    kind == Solve::kOften ? solve_often(b, x) : solve(b, x, kind == Solve::kAdjoint);
  }
  // The same for `width` <= kLanes real columns at once, of arrays whose rows are `stride` apart.
  // False if the backend has no way of its own.
  virtual bool solve_lanes(const double* /*b*/, double* /*x*/, Size /*stride*/,
                           Size /*width*/) const {
    return false;
  }
  // Takes new values and keeps the old pivots, where the backend can. This may be unstable.
  virtual bool refactorize(Values) { return false; }
  // Lets each later solve use up to so many threads, where the backend can.
  virtual void share_among(int /*workers*/) {}

  double entries = 0;  // stored in the factors
};

// Threads may factorize with one Analysis at the same time.
class Analysis {
 public:
  virtual ~Analysis() = default;
  // `strict` asks for true partial pivoting, whatever the fill.
  virtual std::unique_ptr<Factor> factorize(Values values, bool strict) const = 0;
};

#ifdef BROMWICH_SUITESPARSE

// A fill-reducing symmetric permutation, with the cost of an LU that pivots on the diagonal.
struct Ordering {
  std::vector<Index> permutation;
  double entries = 0;
  double flops = 0;
  Index missing_diagonal = 0;
};

Ordering minimum_degree(const Pattern& pattern);
// By METIS; or the rival, if that needs fewer flops.
Ordering nested_dissection(const Pattern& pattern, const Ordering& rival);

// An ordering under which no pivot of a regular saddle point is zero.
std::vector<Index> saddle_order(const Pattern& pattern, const std::vector<bool>& multipliers,
                                const std::vector<Index>& preferred);

// Without an ordering, a backend finds its own.
std::shared_ptr<Analysis> analyse_klu(std::shared_ptr<const Pattern>, const Ordering*);
std::shared_ptr<Analysis> analyse_umfpack(std::shared_ptr<const Pattern>, const Ordering*);
std::shared_ptr<Analysis> analyse_umfpack_unsymmetric(std::shared_ptr<const Pattern>);
// For Hermitian matrices that are positive definite, or saddle points with such a block.
std::shared_ptr<Analysis> analyse_cholmod(std::shared_ptr<const Pattern>, const Ordering*);
// For definite ones in a band, as they are numbered. The width is that below the diagonal, or -1 if
// the band cannot be factorized.
Index band_width(const Pattern& pattern);
std::shared_ptr<Analysis> analyse_band(std::shared_ptr<const Pattern>);

// Of L S L^T. Rounding has changed entry (i, j) by a few eps of sqrt(growth[i] * growth[j]).
struct Inertia {
  Size negatives;
  std::vector<double> growth;  // the diagonal of L L^T
};

// Of a real symmetric matrix, with both its triangles. Throws Breakdown at a zero pivot.
// Without an ordering, the matrix is taken as a band, which two workers can share.
Inertia inertia_of(const Pattern& pattern, const Ordering* ordering, const double* values,
                   int workers);

std::array<int, 3> suitesparse_version();

#endif

}  // namespace bromwich
