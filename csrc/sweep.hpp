// The direct route: a factorization of zE - A at every node, and the weighted sum of the solves.
#pragma once

#include "factorization.hpp"

namespace bromwich {

// Solves batches of nodes on threads. Each thread holds one factorization at a time.
class Sweep {
 public:
  // `terms` are E and A.
  Sweep(std::shared_ptr<const Terms> terms, std::shared_ptr<const Analysis> analysis, int workers);

  // solutions[j, s] = (nodes[j] E - A)^{-1} sources[s], with its relative error in errors[j, s].
  // A node that is an eigenvalue gets zeros and an infinite error.
  void solve(const Complex* nodes, Size node_count, const Complex* sources, Size source_count,
             Refinement refinement, Complex* solutions, double* errors);

  Index n() const { return factorizations_.front().terms().n(); }

 private:
  std::shared_ptr<const Analysis> analysis_;
  std::vector<Factorization> factorizations_;
};

// sums[k] += sum over j of weights[j, k] vectors[j], in the order of j. Real sums take the real
// part. Threads divide the entries, so their number does not change the result.
template <class T>
void accumulate(const Complex* vectors, Size count, Size n, const Complex* weights, Size columns,
                T* sums, int workers);

}  // namespace bromwich
