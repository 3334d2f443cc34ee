// Triangular solves with a real Cholesky factor.
#pragma once

#include <atomic>

#include "../backend.hpp"

namespace bromwich {

// Runs of columns of L that share their rows, so that a solve reads each row index once.
struct Panels {
  struct Panel {
    Index first, width, height;
  };
  std::vector<Panel> panels;
  std::vector<Index> rows;  // of each panel in turn

  template <class Row>
  void add(Size first, Size width, const Row* indices, Size height) {
    panels.push_back(
        {static_cast<Index>(first), static_cast<Index>(width), static_cast<Index>(height)});
    rows.insert(rows.end(), indices, indices + height);
  }
};

// Solves with L L^T, or with L D L^T if the diagonal holds D. It borrows the columns, each from its
// diagonal entry down. The `order` has the unknown of each.
class Substitution {
 public:
  Substitution(Panels all, std::vector<const double*> columns, std::vector<Index> order,
               bool is_ldl)
      : all_(std::move(all)),
        columns_(std::move(columns)),
        order_(std::move(order)),
        is_ldl_(is_ldl) {}

  // Deals whole subtrees of the elimination tree out to threads, where that pays.
  void share_among(int workers);

  // As those of a Factor. The second is for L L^T only.
  void solve(const double* b, double* x) const;
  void solve_lanes(const double* b, double* x, Size stride, Size width) const;

  double pivot(Size j) const { return columns_[j][0]; }
  bool is_ldl() const { return is_ldl_; }

 private:
  // The length that y must have: the unknowns, and room for the threads.
  Size length() const {
    return static_cast<Size>(columns_.size() + parts_.size() * shared_.size());
  }
  // In place. Each sweep takes some panels, and the number of its thread.
  template <class Entry, class Forward, class Backward>
  void substitute(Entry* y, Forward forward, Backward backward) const;

  Panels all_;
  std::vector<const double*> columns_;
  std::vector<Index> order_;
  bool is_ldl_;
  // The subtrees of each thread, and what lies above them. A part has its own copy of the `shared`
  // unknowns, those of the top, after the end of y.
  std::vector<Panels> parts_;
  Panels top_;
  std::vector<Index> shared_;
  mutable std::atomic<int> callers_{0};
};

}  // namespace bromwich
