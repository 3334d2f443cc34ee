// A backend's LU, laid out anew for many solves.
#pragma once

#include <mutex>
#include <utility>

#include "../backend.hpp"

namespace bromwich {

template <class T>
struct Columns {
  std::vector<Index> starts, rows;
  std::vector<T> values;

  Columns(Size n, Size entries) : starts(n + 1), rows(entries), values(entries) {}
};

// Row k of L U + F is row rows[k] of the matrix times row_factors[k], and column k is columns[k].
// L has a unit diagonal. L and U are block diagonal, and F lies above their blocks.
template <class T>
struct Triangles {
  Columns<T> L, U, F;
  std::vector<Index> rows, columns, block_starts;
  std::vector<double> row_factors;
};

class Repacked {
 public:
  virtual ~Repacked() = default;
  virtual void solve(const double* b, double* x) const = 0;
};

// For short columns: one list of single updates, with no branch, and few that wait for each other.
template <class T>
std::unique_ptr<Repacked> as_updates(const Triangles<T>& factors);

// For long ones: dense strips. There must be one block, and L is given by its rows.
std::unique_ptr<Repacked> as_strips(const Triangles<double>& factors);

// Repacks on first use. Under a limit on the memory that may fail, and the backend then goes on.
class LazilyRepacked {
 public:
  template <class Repack>
  const Repacked* get(const Repack& repack) {
    const std::lock_guard<std::mutex> lock(mutex_);
    try {
      if (!std::exchange(is_tried_, true)) repacked_ = repack();
    } catch (const std::bad_alloc&) {
    }
    return repacked_.get();
  }
  void reset() {
    is_tried_ = false;
    repacked_.reset();
  }

 private:
  std::mutex mutex_;
  bool is_tried_ = false;
  std::unique_ptr<Repacked> repacked_;
};

}  // namespace bromwich
