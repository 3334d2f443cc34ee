// The linear system of one step: the sum over the terms of M X F = R, where F maps a signal.
//
// Delays cut it into blocks, such as the junctions between lines. In a block all F share the modes
// of the derivative, unless a delay is shorter than the step. Then that block is solved whole, or,
// if the delays read few unknowns, by modes and Woodbury's formula.
#pragma once

#include <numeric>

#include "model.hpp"
#include "scaling.hpp"

namespace bromwich::steps {

// These tune speed: the largest matrix that LAPACK is not worth, and block that modes are not.
constexpr Size kLargestOwn = 24, kLargestWhole = 16;

// LU with partial pivoting among scaled rows, in borrowed memory and by columns.
template <class S>
struct Lu {
  Size n;
  S* entries;
  double* scales;
  int* pivots;

  S* column(Size j) const { return entries + j * n; }

  // Each of the `shared` scales serves as many rows in turn.
  void factorize(const Host& host, const std::vector<double>& shared) const {
    const Size each = n / static_cast<Size>(shared.size());
    for (Size i = 0; i < n; ++i) scales[i] = shared[i / each];
    for (Size j = 0; j < n; ++j) {
      for (Size i = 0; i < n; ++i) column(j)[i] *= scales[i];
    }
    if (int order = static_cast<int>(n), info; n <= kLargestOwn || !host.dgetrf) {
      eliminate();
    } else if constexpr (kIsComplex<S>) {
      host.zgetrf(&order, &order, entries, &order, pivots, &info);
    } else {
      host.dgetrf(&order, &order, entries, &order, pivots, &info);
    }
    for (Size j = 0; j < n; ++j) column(j)[j] = reciprocal(column(j)[j]);
  }

  void solve(S* x) const {
    for (Size i = 0; i < n; ++i) x[i] *= scales[i];
    for (Size i = 0; i < n; ++i) std::swap(x[i], x[pivots[i] - 1]);
    for (Size j = 0; j < n; ++j) deduct(x[j], column(j) + j + 1, x + j + 1, n - j - 1);
    for (Size j = n; j--;) deduct(x[j] = times(x[j], column(j)[j]), column(j), x, j);
  }

 private:
  static S reciprocal(S value) {
    const double scale = 1 / rough_abs(value);
    value *= scale;
    return conjugate(value) * (scale / squared(value));
  }
  static void deduct(S factor, const S* x, S* y, Size count) {
    if (factor == S{}) return;
    if (count > kLargestOwn) return add_scaled(-factor, x, y, count);
    for (Size i = 0; i < count; ++i) y[i] -= times(factor, x[i]);
  }
  void eliminate() const {
    for (Size k = 0; k < n; ++k) {
      S* own = column(k);
      const auto is_smaller = [](S a, S b) { return rough_abs(a) < rough_abs(b); };
      const Size pivot = std::max_element(own + k, own + n, is_smaller) - own;
      pivots[k] = static_cast<int>(pivot + 1);
      for (Size j = 0; j < n && pivot > k; ++j) std::swap(column(j)[k], column(j)[pivot]);
      const S inverse = reciprocal(own[k]);
      for (Size i = k + 1; i < n; ++i) own[i] = times(own[i], inverse);
      for (Size j = k + 1; j < n; ++j) {
        deduct(column(j)[k], own + k + 1, column(j) + k + 1, n - k - 1);
      }
    }
  }
};

// Several, in one allocation.
template <class S>
class Lus {
 public:
  Lus(Size rows, Size entries) : entries_(entries), scales_(rows), pivots_(rows) {}

  // Hands out their matrices in turn, and always in the same order.
  class Cursor {
   public:
    explicit Cursor(Lus& all)
        : next_{0, all.entries_.data(), all.scales_.data(), all.pivots_.data()} {}
    Lu<S> take(Size n) {
      const Lu<S> lu{n, next_.entries, next_.scales, next_.pivots};
      next_.entries += n * n, next_.scales += n, next_.pivots += n;
      return lu;
    }

   private:
    Lu<S> next_;
  };

 private:
  std::vector<S> entries_;
  std::vector<double> scales_;
  std::vector<int> pivots_;
};

template <class T>
struct Block {
  std::vector<Index> unknowns;
  std::vector<std::pair<Index, Entry<T>>>
      entries;  // each with its term, and in the block's numbers
  bool is_whole = false;
};

template <class T>
struct Partition {
  std::vector<Block<T>> blocks;
  Size whole_rows = 0, whole_entries = 0, modal_rows = 0, modal_entries = 0;

  // Of the terms that act within the step. With `is_exact`, no block goes by modes. With
  // `has_ports`, one with a delay may.
  Partition(const Operator<T>& op, const Rule<T>& rule, const std::vector<bool>& acts,
            bool is_exact, bool has_ports) {
    const auto each_entry = [&](const auto& visit) {
      for (Index j = 0; j < static_cast<Index>(acts.size()); ++j) {
        for (const Entry<T>& entry : op.terms[j].entries) {
          if (acts[j] && entry.column < op.size) visit(j, entry);
        }
      }
    };
    std::vector<Index> leaders(op.size), places(op.size), homes(op.size, -1);
    std::iota(leaders.begin(), leaders.end(), 0);
    const auto leader = [&](Index i) {
      while (leaders[i] != i) i = leaders[i] = leaders[leaders[i]];
      return i;
    };
    each_entry([&](Index, const Entry<T>& e) { leaders[leader(e.row)] = leader(e.column); });
    for (Index i = 0; i < op.size; ++i) {
      Index& home = homes[leader(i)];
      if (home < 0) home = static_cast<Index>(blocks.size()), blocks.emplace_back();
      places[i] = static_cast<Index>(blocks[home].unknowns.size());
      blocks[home].unknowns.push_back(i);
    }
    each_entry([&](Index j, const Entry<T>& e) {
      Block<T>& block = blocks[homes[leader(e.row)]];
      block.entries.push_back({j, {places[e.row], places[e.column], e.value}});
      block.is_whole |= op.terms[j].kind == Kind::kDelay && !has_ports;
    });
    for (Block<T>& block : blocks) {
      const Size n = static_cast<Size>(block.unknowns.size()), order = n * rule.size;
      if ((block.is_whole |= is_exact || order <= kLargestWhole)) {
        whole_rows += order, whole_entries += order * order;
      } else {
        modal_rows += n * rule.modes.height, modal_entries += n * n * rule.modes.height;
      }
    }
  }
};

// A column of a delay's matrix, and the part of that delay's map which the factorizations lack.
template <class T>
struct Port {
  Index column;
  std::vector<Entry<T>> entries;
  Dense<T> map;
};

template <class T>
class Solver {
 public:
  // Each term has its map among the `factors`, and a column of `weights` for its values on modes.
  Solver(const Partition<T>& partition, const Rule<T>& rule, const std::vector<Dense<T>>& factors,
         const Dense<Complex>& weights, const Host& host)
      : partition_(&partition),
        rule_(rule),
        wholes_(partition.whole_rows, partition.whole_entries),
        modals_(partition.modal_rows, partition.modal_entries) {
    typename Lus<T>::Cursor wholes(wholes_);
    Lus<Complex>::Cursor modals(modals_);
    for (const Block<T>& block : partition.blocks) {
      const Size n = static_cast<Size>(block.unknowns.size()), p = rule.size;
      Dense<double> sizes(n, n);
      for (const auto& [term, entry] : block.entries) {
        const double gain = block.is_whole ? peak(factors[term], 0) : rough_abs(weights[0][term]);
        sizes[entry.row][entry.column] += gain * rough_abs(entry.value);
      }
      const std::vector<double> scales = row_scales(std::move(sizes));
      if (block.is_whole) {
        const Lu<T> lu = wholes.take(n * p);
        for (const auto& [term, entry] : block.entries) {
          for (Size from = 0; from < p; ++from) {
            T* column = lu.column(entry.column * p + from) + entry.row * p;
            for (Size to = 0; to < p; ++to)
              column[to] += times(entry.value, factors[term][from][to]);
          }
        }
        lu.factorize(host, scales);
        continue;
      }
      for (Size m = 0; m < weights.height; ++m) {
        const Lu<Complex> lu = modals.take(n);
        for (const auto& [term, entry] : block.entries) {
          lu.column(entry.column)[entry.row] += times(entry.value, weights[m][term]);
        }
        lu.factorize(host, scales);
      }
    }
  }

  Solver(const Rule<T>& rule, SparseSolve solve)
      : rule_(rule), wholes_(0, 0), modals_(0, 0), sparse_(std::move(solve)) {}

  // The modes are far from orthogonal, so a solve in them has to be refined once.
  int sweeps() const { return sparse_ || partition_->modal_rows ? 2 : 1; }

  struct Workspace {
    Dense<T> modal, solved, open;
    std::vector<T> whole, ports;
    std::vector<Complex> mode;
  };

  // Factorizes the loop from the ports back to themselves, round so many unknowns.
  void add_ports(std::vector<Port<T>> ports, Size n, const Host& host, Workspace& work) {
    ports_ = std::move(ports);
    const Size p = rule_.size, order = p * static_cast<Size>(ports_.size());
    loop_ = Lus<T>(order, order * order);
    const Lu<T> lu = typename Lus<T>::Cursor(loop_).take(order);
    Dense<double> sizes(order / p, order / p);
    for (Size k = 0; k < order; ++k) {
      work.open.clear(n, p);
      for (const Entry<T>& entry : ports_[k / p].entries) work.open[entry.row][k % p] = entry.value;
      read_ports(work, lu.column(k));
      lu.column(k)[k] += 1;
      for (Size i = 0; i < order; ++i) sizes[i / p][k / p] += rough_abs(lu.column(k)[i]);
    }
    lu.factorize(host, row_scales(std::move(sizes)));
  }

  // In place. Each unknown has a row for each of the `copies`, which only whole blocks take.
  void solve(Dense<T>& x, Size copies, Workspace& work) {
    if (const Size p = rule_.size, order = p * static_cast<Size>(ports_.size()); order) {
      work.open = x;
      work.ports.assign(order, 0);
      read_ports(work, work.ports.data());
      typename Lus<T>::Cursor(loop_).take(order).solve(work.ports.data());
      for (std::size_t j = 0; j < ports_.size(); ++j) {
        for (const Entry<T>& entry : ports_[j].entries)
          add_scaled(-entry.value, &work.ports[j * p], x[entry.row], p);
      }
    }
    solve_blocks(x, copies, work);
  }

 private:
  // Adds what they feel of the response to the `open` load.
  void read_ports(Workspace& work, T* signals) {
    const Size p = rule_.size;
    solve_blocks(work.open, 1, work);
    for (const Port<T>& port : ports_) {
      for (Size k = 0; k < p; ++k) add_scaled(work.open[port.column][k], port.map[k], signals, p);
      signals += p;
    }
  }

  void solve_blocks(Dense<T>& x, Size copies, Workspace& work) {
    const Size p = rule_.size, count = rule_.modes.height;
    if (sweeps() > 1) work.modal.set(x, rule_.to_modes);
    Complex* modal = reinterpret_cast<Complex*>(work.modal[0]);
    if (sparse_) {
      sparse_(modal);
      return x.set(work.modal, rule_.from_modes);
    }
    Lus<Complex>::Cursor modals(modals_);
    for (const Block<T>& block : partition_->blocks) {
      const Size n = static_cast<Size>(block.unknowns.size());
      work.mode.resize(n);
      for (Size m = 0; m < count && !block.is_whole; ++m) {
        for (Size i = 0; i < n; ++i) work.mode[i] = modal[block.unknowns[i] * count + m];
        modals.take(n).solve(work.mode.data());
        for (Size i = 0; i < n; ++i) modal[block.unknowns[i] * count + m] = work.mode[i];
      }
    }
    if (sweeps() > 1) {
      work.solved.set(work.modal, rule_.from_modes);
    } else {
      work.solved.clear(x.height, p);
    }
    typename Lus<T>::Cursor wholes(wholes_);
    for (const Block<T>& block : partition_->blocks) {
      if (!block.is_whole) continue;
      const Size n = static_cast<Size>(block.unknowns.size());
      const Lu<T> lu = wholes.take(n * p);
      work.whole.resize(n * p);
      for (Size copy = 0; copy < copies; ++copy) {
        const auto row = [&](Size i) { return block.unknowns[i] * copies + copy; };
        for (Size i = 0; i < n; ++i) std::copy_n(x[row(i)], p, &work.whole[i * p]);
        lu.solve(work.whole.data());
        for (Size i = 0; i < n; ++i) std::copy_n(&work.whole[i * p], p, work.solved[row(i)]);
      }
    }
    std::swap(x, work.solved);
  }

  const Partition<T>* partition_ = nullptr;
  const Rule<T>& rule_;
  Lus<T> wholes_;
  Lus<Complex> modals_;
  SparseSolve sparse_;
  std::vector<Port<T>> ports_;
  Lus<T> loop_{0, 0};
};

}  // namespace bromwich::steps
