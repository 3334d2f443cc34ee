#include "panels.hpp"

#include <cstring>
#include <numeric>

namespace bromwich {
namespace {

// These only tune speed. Threads need so many entries each, and have to save this share of the
// time.
constexpr double kEntriesPerThread = 4e5, kLeastSaving = 0.2;
constexpr int kMostSplits = 200;

// Up to so many columns do not repay gathering their rows. Most panels of a plane mesh are such.
constexpr Index kNarrow = 8;

constexpr Index kCacheLine = 8;  // entries

// Not a reference, which Clang takes to be aligned.
[[gnu::always_inline]] inline const Quad* quad(const double* x) {
  return reinterpret_cast<const Quad*>(x);
}

// Columns are too short for the processor to see where the next reads will be. They lie one after
// the other, so that is about four columns away.
[[gnu::always_inline]] inline void fetch(const double* column, Size offset) {
  const std::uintptr_t address = reinterpret_cast<std::uintptr_t>(column) + offset * sizeof(double);
  __builtin_prefetch(reinterpret_cast<const void*>(address));
}

// y = (L D)^{-1} y. Most panels are so small that a BLAS call would cost more than the work. Wide
// ones go four columns at a time, which keeps more of the memory's bandwidth busy.
BROMWICH_VECTORIZED void forward(const Panels& L, const double* const* columns, bool is_ldl,
                                 double* y, double* local) {
  const Index* rows = L.rows.data();
  for (const auto [first, width, height] : L.panels) {
    if (width <= kNarrow) {
      for (Index j = 0; j < width; ++j) {
        const double* column = columns[first + j] - j;
        const double divided = y[first + j] / column[j], pivot = is_ldl ? y[first + j] : divided;
        y[first + j] = divided;
        for (Index i = j + 1; i < height; ++i) y[rows[i]] -= pivot * column[i];
      }
      rows += height;
      continue;
    }
    for (Index i = 0; i < height; ++i) local[i] = y[rows[i]];
    const auto eliminate = [&](Index j, const double* column, Index end) {
      const double divided = local[j] / column[j], pivot = is_ldl ? local[j] : divided;
#pragma omp simd
      for (Index i = j + 1; i < end; ++i) local[i] -= pivot * column[i];
      local[j] = divided;
      return pivot;
    };
    Index j = 0;
    for (; j + 4 <= width; j += 4) {
      const double* c[4];
      double p[4];
      for (Index k = 0; k < 4; ++k) {
        c[k] = columns[first + j + k] - (j + k);
        p[k] = eliminate(j + k, c[k], j + 4);
      }
      Size i = j + 4;
      for (; i + kCacheLine <= height; i += kCacheLine) {
        for (Index k = 0; k < 4; ++k) fetch(c[k], i + 4 * Size{height});
        for (const Size at : {i, i + 4}) {
          *reinterpret_cast<Quad*>(local + at) -=
              (p[0] * *quad(c[0] + at) + p[1] * *quad(c[1] + at)) +
              (p[2] * *quad(c[2] + at) + p[3] * *quad(c[3] + at));
        }
      }
      for (; i < height; ++i) {
        local[i] -= (p[0] * c[0][i] + p[1] * c[1][i]) + (p[2] * c[2][i] + p[3] * c[3][i]);
      }
    }
    for (; j < width; ++j) eliminate(j, columns[first + j] - j, height);
    for (Index i = 0; i < height; ++i) y[rows[i]] = local[i];
    rows += height;
  }
}

// y = L^{-T} y
BROMWICH_VECTORIZED void backward(const Panels& L, const double* const* columns, bool is_ldl,
                                  double* y, double* local) {
  const Index* rows = L.rows.data() + L.rows.size();
  for (auto panel = L.panels.rbegin(); panel != L.panels.rend(); ++panel) {
    const Index first = panel->first, height = panel->height;
    rows -= height;
    if (panel->width <= kNarrow) {
      for (Index j = panel->width; j-- > 0;) {
        const double* column = columns[first + j] - j;
        double rest = y[first + j], other = 0;
        Index i = height - 1;
        for (; i > j + 1; i -= 2) {
          other += column[i] * y[rows[i]];
          rest -= column[i - 1] * y[rows[i - 1]];
        }
        rest -= other + (i > j ? column[i] * y[rows[i]] : 0);
        y[first + j] = is_ldl ? rest : rest / column[j];
      }
      continue;
    }
    for (Index i = 0; i < height; ++i) local[i] = y[rows[i]];
    const auto recover = [&](Index j, const double* column, Index end, double sum) {
#pragma omp simd reduction(+ : sum)
      for (Index i = j + 1; i < end; ++i) sum += column[i] * local[i];
      y[first + j] = local[j] = is_ldl ? local[j] - sum : (local[j] - sum) / column[j];
    };
    Index j = panel->width;
    for (; j >= 4; j -= 4) {
      const double* c[4];
      for (Index k = 0; k < 4; ++k) c[k] = columns[first + j - 4 + k] - (j - 4 + k);
      Quad parts[4] = {};
      Size i = j;
      for (; i + kCacheLine <= height; i += kCacheLine) {
        for (Index k = 0; k < 4; ++k) {
          fetch(c[k], i - 4 * Size{height});
          parts[k] +=
              *quad(c[k] + i) * *quad(local + i) + *quad(c[k] + i + 4) * *quad(local + i + 4);
        }
      }
      double sums[4];
      for (Index k = 0; k < 4; ++k)
        sums[k] = (parts[k][0] + parts[k][2]) + (parts[k][1] + parts[k][3]);
      for (; i < height; ++i) {
        for (Index k = 0; k < 4; ++k) sums[k] += c[k][i] * local[i];
      }
      for (Index k = 4; k-- > 0;) recover(j - 4 + k, c[k], j, sums[k]);
    }
    while (j-- > 0) recover(j, columns[first + j] - j, height, 0);
  }
}

// One unknown, in several right-hand sides.
struct alignas(kLanes * sizeof(double)) Lanes {
  using Half = double __attribute__((vector_size(kLanes / 2 * sizeof(double))));
  Half low, high;

  [[gnu::always_inline]] void set(double factor, const Lanes& other) {
    low = factor * other.low;
    high = factor * other.high;
  }
  [[gnu::always_inline]] void subtract(double factor, const Lanes& other) {
    low -= factor * other.low;
    high -= factor * other.high;
  }
  void operator+=(const Lanes& other) { subtract(-1, other); }
};

// So many columns of a panel, from its j-th on, with one pass over their rows. Each unknown is a
// cache line, so it is updated where it lies.
template <Index kCount>
struct Run {
  const double* c[kCount];
  Lanes* own;
  Index end;

  [[gnu::always_inline]] Run(const double* const* columns, Index first, Index j, Lanes* y)
      : own(y + first + j), end(j + kCount) {
    for (Index k = 0; k < kCount; ++k) c[k] = columns[first + j + k] - (j + k);
  }

  template <class Visit>
  [[gnu::always_inline]] void below(Size height, Size ahead, Visit visit) const {
    Size i = end;
    for (; i + kCacheLine <= height; i += kCacheLine) {
      for (Index k = 0; k < kCount; ++k) fetch(c[k], i + ahead * height);
      for (Size at = i; at < i + kCacheLine; ++at) visit(at);
    }
    for (; i < height; ++i) visit(i);
  }

  [[gnu::always_inline]] void eliminate(const Index* rows, Index height, Lanes* y) const {
    Lanes pivots[kCount];
    for (Index k = 0; k < kCount; ++k) {
      const Index row = end - kCount + k;
      pivots[k].set(1, own[k]);
      for (Index l = 0; l < k; ++l) pivots[k].subtract(c[l][row], pivots[l]);
      pivots[k].set(1 / c[k][row], pivots[k]);
      own[k].set(1, pivots[k]);
    }
    below(height, kCount, [&](Size i) __attribute__((always_inline)) {
      Lanes target;
      target.set(1, y[rows[i]]);
      for (Index k = 0; k < kCount; ++k) target.subtract(c[k][i], pivots[k]);
      y[rows[i]].set(1, target);
    });
  }

  [[gnu::always_inline]] void recover(const Index* rows, Index height, const Lanes* y) const {
    Lanes sums[kCount];
    for (Index k = 0; k < kCount; ++k) sums[k].set(1, own[k]);
    below(height, -kCount, [&](Size i) __attribute__((always_inline)) {
      for (Index k = 0; k < kCount; ++k) sums[k].subtract(c[k][i], y[rows[i]]);
    });
    for (Index k = kCount; k-- > 0;) {
      const Index row = end - kCount + k;
      sums[k].set(1 / c[k][row], sums[k]);
      own[k].set(1, sums[k]);
      for (Index l = 0; l < k; ++l) sums[l].subtract(c[l][row], sums[k]);
    }
  }
};

// The two sweeps, for L L^T. Four columns at a time fill the registers.
BROMWICH_VECTORIZED void forward_lanes(const Panels& L, const double* const* columns, Lanes* y) {
  const Index* rows = L.rows.data();
  for (const auto [first, width, height] : L.panels) {
    Index j = 0;
    for (; j + 4 <= width; j += 4) Run<4>(columns, first, j, y).eliminate(rows, height, y);
    for (; j + 2 <= width; j += 2) Run<2>(columns, first, j, y).eliminate(rows, height, y);
    if (j < width) Run<1>(columns, first, j, y).eliminate(rows, height, y);
    rows += height;
  }
}

BROMWICH_VECTORIZED void backward_lanes(const Panels& L, const double* const* columns, Lanes* y) {
  const Index* rows = L.rows.data() + L.rows.size();
  for (auto panel = L.panels.rbegin(); panel != L.panels.rend(); ++panel) {
    const auto [first, width, height] = *panel;
    rows -= height;
    Index j = width;
    for (; j >= 4; j -= 4) Run<4>(columns, first, j - 4, y).recover(rows, height, y);
    for (; j >= 2; j -= 2) Run<2>(columns, first, j - 2, y).recover(rows, height, y);
    if (j) Run<1>(columns, first, 0, y).recover(rows, height, y);
  }
}

// The elimination tree of the panels, with the entries of each and of its subtree.
struct Tree {
  std::vector<Index> parents;  // -1 for a root
  std::vector<std::vector<Index>> children;
  std::vector<Index> roots;
  std::vector<double> own, below;

  Tree(const Panels& L, Size n) : children(L.panels.size()), below(L.panels.size()) {
    std::vector<Index> holders(n);
    for (Index p = 0; p < static_cast<Index>(L.panels.size()); ++p) {
      std::fill_n(&holders[L.panels[p].first], L.panels[p].width, p);
    }
    const Index* rows = L.rows.data();
    for (const auto [first, width, height] : L.panels) {
      const Index p = holders[first], parent = height > width ? holders[rows[width]] : -1;
      parents.push_back(parent);
      own.push_back(width * (height - width / 2.0) + height);
      below[p] += own[p];
      (parent < 0 ? roots : children[parent]).push_back(p);
      if (parent >= 0) below[parent] += below[p];
      rows += height;
    }
  }
};

// The thread of each panel, or -1 for the top; nothing if no deal is worthwhile. The heaviest
// subtree is split again and again, and each goes to the thread with the least work.
std::vector<int> deal(const Tree& tree, int workers, double total) {
  std::vector<Index> subtrees = tree.roots;
  std::vector<std::pair<Index, int>> best, hands;
  double top = 0, shortest = (1 - kLeastSaving) * total;
  for (int split = 0; split < kMostSplits && !subtrees.empty() && top < shortest; ++split) {
    std::stable_sort(subtrees.begin(), subtrees.end(),
                     [&](Index a, Index b) { return tree.below[a] > tree.below[b]; });
    std::vector<double> loads(workers);
    hands.clear();
    for (const Index root : subtrees) {
      const auto idlest = std::min_element(loads.begin(), loads.end());
      *idlest += tree.below[root];
      hands.emplace_back(root, static_cast<int>(idlest - loads.begin()));
    }
    const double time = top + *std::max_element(loads.begin(), loads.end());
    if (time < shortest) shortest = time, best = hands;
    if (time < 1.02 * (top + (total - top) / workers)) break;
    Index heaviest = subtrees.front();
    for (; tree.children[heaviest].size() == 1; heaviest = tree.children[heaviest].front()) {
      top += tree.own[heaviest];
    }
    top += tree.own[heaviest];
    subtrees.erase(subtrees.begin());
    subtrees.insert(subtrees.end(), tree.children[heaviest].begin(), tree.children[heaviest].end());
  }
  if (best.empty()) return {};
  std::vector<int> owners(tree.parents.size(), -1);
  for (const auto& [root, worker] : best) owners[root] = worker;
  for (Size p = static_cast<Size>(owners.size()); p-- > 0;) {
    if (owners[p] < 0 && tree.parents[p] >= 0) owners[p] = owners[tree.parents[p]];
  }
  return owners;
}

}  // namespace

void Substitution::share_among(int workers) {
  double total = 0;
  for (const auto [first, width, height] : all_.panels) total += width * (height - width / 2.0);
  workers = static_cast<int>(std::min<double>(workers, total / kEntriesPerThread));
  if (workers < 2 || !parts_.empty()) return;
  const Index n = static_cast<Index>(columns_.size());
  const std::vector<int> owners = deal(Tree(all_, n), workers, total + all_.rows.size());
  if (owners.empty()) return;

  std::vector<Index> places(n, -1);  // among the shared unknowns
  for (std::size_t p = 0; p < owners.size(); ++p) {
    for (Index j = 0; owners[p] < 0 && j < all_.panels[p].width; ++j) {
      places[all_.panels[p].first + j] = static_cast<Index>(shared_.size());
      shared_.push_back(all_.panels[p].first + j);
    }
  }
  parts_.resize(workers);
  const Index* rows = all_.rows.data();
  for (std::size_t p = 0; p < owners.size(); rows += all_.panels[p++].height) {
    const auto [first, width, height] = all_.panels[p];
    Panels& part = owners[p] < 0 ? top_ : parts_[owners[p]];
    part.add(first, width, rows, height);
    if (owners[p] < 0) continue;
    const Index copy = n + owners[p] * static_cast<Index>(shared_.size());
    for (auto row = part.rows.end() - height; row != part.rows.end(); ++row) {
      if (places[*row] >= 0) *row = copy + places[*row];
    }
  }
}

template <class Entry, class Forward, class Backward>
void Substitution::substitute(Entry* y, Forward forward, Backward backward) const {
  if (parts_.empty()) {
    forward(all_, 0);
    return backward(all_, 0);
  }
  // Callers that solve at the same time share the threads. The sums are the same on any number.
  const std::unique_ptr<std::atomic<int>, void (*)(std::atomic<int>*)> leaving(
      &callers_, [](std::atomic<int>* callers) { --*callers; });
  const int parts = static_cast<int>(parts_.size()), threads = std::max(parts / ++callers_, 1);
  const Size n = static_cast<Size>(columns_.size()), shared = static_cast<Size>(shared_.size());
  const auto sweep_parts = [&](auto sweep) {
    run_threads(threads, [&](int thread) {
      for (int part = thread; part < parts; part += threads) sweep(parts_[part], thread);
    });
  };
  std::fill(y + n, y + length(), Entry{});
  sweep_parts(forward);
  for (Size i = 0; i < parts * shared; ++i) y[shared_[i % shared]] += y[n + i];
  forward(top_, 0);
  backward(top_, 0);
  for (Size i = 0; i < parts * shared; ++i) y[n + i] = y[shared_[i % shared]];
  sweep_parts(backward);
}

void Substitution::solve(const double* b, double* x) const {
  const std::size_t n = order_.size();
  const std::unique_ptr<double[]> y(new double[length()]);
  const auto with_room = [&](auto sweep) {
    return [&, sweep](const Panels& L, int thread) {
      const std::unique_ptr<double[]> own(thread ? new double[n] : nullptr);
      sweep(L, columns_.data(), is_ldl_, y.get(), thread ? own.get() : x);
    };
  };
  for (std::size_t i = 0; i < n; ++i) y[i] = b[order_[i]];
  substitute(y.get(), with_room(forward), with_room(backward));
  for (std::size_t i = 0; i < n; ++i) x[order_[i]] = y[i];
}

void Substitution::solve_lanes(const double* b, double* x, Size stride, Size width) const {
  const std::unique_ptr<Lanes[]> y(new Lanes[length()]);
  const auto copy = [width](void* to, const void* from) {
    // A size that is known when compiling saves a call.
    if (width == kLanes) return std::memcpy(to, from, sizeof(Lanes));
    return std::memcpy(to, from, width * sizeof(double));
  };
  for (std::size_t i = 0; i < order_.size(); ++i) {
    if (width < kLanes) std::memset(&y[i], 0, sizeof(Lanes));
    copy(&y[i], b + stride * order_[i]);
  }
  substitute(
      y.get(), [&](const Panels& L, int) { forward_lanes(L, columns_.data(), y.get()); },
      [&](const Panels& L, int) { backward_lanes(L, columns_.data(), y.get()); });
  for (std::size_t i = 0; i < order_.size(); ++i) copy(x + stride * order_[i], &y[i]);
}

}  // namespace bromwich
