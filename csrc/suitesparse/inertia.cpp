// Sylvester's inertia of a real symmetric matrix, from a multifrontal L S L^T with S = diag(+-1).
// The factor is not kept. Nothing is pivoted, so the caller has to judge the growth.
#include <dlfcn.h>

#include <array>
#include <cmath>
#include <numeric>

#include "../backend.hpp"
#include "blas_buffer.hpp"
#include "owned_factor.hpp"

namespace bromwich {
namespace {

constexpr int kPanel = 64;  // columns that are eliminated together; this only tunes speed

// The last arguments are the lengths of the characters, which Fortran passes unseen.
using Syrk = void (*)(const char*, const char*, const int*, const int*, const double*,
                      const double*, const int*, const double*, double*, const int*, std::size_t,
                      std::size_t);
using Trsm = void (*)(const char*, const char*, const char*, const char*, const int*, const int*,
                      const double*, const double*, const int*, double*, const int*, std::size_t,
                      std::size_t, std::size_t, std::size_t);

// From the BLAS that CHOLMOD has brought along.
template <class Function>
Function find(const char* name) {
  void* address = dlsym(RTLD_DEFAULT, name);
  if (!address) throw Breakdown();
  return reinterpret_cast<Function>(address);
}

// A dense lower triangle, of which the first `width` columns are eliminated here.
struct Front {
  const Long* rows;
  int width, height;
  std::vector<double> values;

  double* column(Size j) { return values.data() + j * height; }
};

// Leaves the Schur complement in the other columns. `unknowns` maps rows to the user's order.
void eliminate(Front& front, const Long* unknowns, Inertia& inertia) {
  static const auto syrk = find<Syrk>("dsyrk_");
  static const auto trsm = find<Trsm>("dtrsm_");
  const double one = 1, minus_one = -1, two = 2;
  const int height = front.height;
  std::vector<double> negative, squares(height);
  for (int first = 0; first < front.width; first += kPanel) {
    const int width = std::min(kPanel, front.width - first), end = first + width;
    const int below = height - end;
    double signs[kPanel];
    for (int j = first; j < end; ++j) {
      double* column = front.column(j);
      const double sign = signs[j - first] = column[j] < 0 ? -1 : 1;
      const double root = std::sqrt(sign * column[j]);
      if (!(root > 0 && root < kInfinity)) throw Breakdown();
      for (int i = j; i < end; ++i) column[i] *= sign / root;
      for (int k = j + 1; k < end; ++k) {
        double* later = front.column(k);
        const double factor = sign * column[k];
        for (int i = k; i < end; ++i) later[i] -= factor * column[i];
      }
    }
    // This gives L S, whose signs cancel in the update.
    double* panel = front.column(first) + end;
    if (below) {
      trsm("R", "L", "T", "N", &below, &width, &one, panel - width, &height, panel, &height, 1, 1,
           1, 1);
    }
    int negatives = 0;
    negative.clear();
    for (int j = first; j < end; ++j) {
      const double* column = front.column(j);
      for (int i = j; i < height; ++i) squares[i] += column[i] * column[i];
      if (signs[j - first] > 0) continue;
      negative.insert(negative.end(), column + end, column + height);
      ++negatives;
    }
    inertia.negatives += negatives;
    if (!below) break;
    double* rest = front.column(end) + end;
    syrk("L", "N", &below, &width, &minus_one, panel, &height, &one, rest, &height, 1, 1);
    if (negatives) {
      syrk("L", "N", &below, &negatives, &two, negative.data(), &below, &one, rest, &height, 1, 1);
    }
  }
  for (int i = 0; i < height; ++i) inertia.growth[unknowns[front.rows[i]]] += squares[i];
}

// The fronts of an elimination, with each child before its parent. Front s has the `unknowns` from
// firsts[s] on, and the `rows` from offsets[s] on. The fronts before branches[0] are independent of
// those from there to branches[1].
struct Tree {
  std::vector<Long> unknowns, firsts, offsets, rows;
  std::array<Size, 2> branches{0, 0};
};

Tree tree_of(const Pattern& pattern, const Ordering& ordering) {
  const Index n = pattern.n;
  std::vector<bool> multipliers(n);
  for (Index j = 0; j < n; ++j) {
    const Index* rows = pattern.rows.data();
    multipliers[j] = !std::binary_search(rows + pattern.starts[j], rows + pattern.starts[j + 1], j);
  }
  const std::vector<Index> permutation =
      ordering.missing_diagonal ? saddle_order(pattern, multipliers, ordering.permutation)
                                : ordering.permutation;
  std::vector<Long> order(permutation.begin(), permutation.end());
  const std::vector<Long> starts(pattern.starts.begin(), pattern.starts.end());
  const std::vector<Long> rows(pattern.rows.begin(), pattern.rows.end());
  cholmod_sparse matrix = lower_triangle(starts, rows, nullptr, CHOLMOD_PATTERN);
  OwnedFactor symbolic;
  symbolic.common.nmethods = 1;
  symbolic.common.method[0].ordering = CHOLMOD_GIVEN;
  symbolic.common.supernodal = CHOLMOD_SUPERNODAL;
  symbolic.factor = cholmod_l_analyze_p(&matrix, order.data(), nullptr, 0, &symbolic.common);
  symbolic.finish_call();
  const cholmod_factor& L = *symbolic.factor;
  if (!L.is_super) throw Breakdown();  // CHOLMOD may have been built without supernodes
  const auto copy = [](const void* array, Size size) {
    const auto* first = static_cast<const Long*>(array);
    return std::vector<Long>(first, first + size);
  };
  return {copy(L.Perm, n), copy(L.super, L.nsuper + 1), copy(L.pi, L.nsuper + 1),
          copy(L.s, L.ssize)};
}

// A band is eliminated from both ends, panel by panel, up to a middle that is as long as it is
// wide.
Tree tree_of_band(Size n, Size width) {
  const Size top = (n - width) / 2, counts[] = {top, n - width - top};
  Tree tree{std::vector<Long>(n), {0}, {0}, {}};
  std::iota(tree.unknowns.begin(), tree.unknowns.begin() + top, 0);
  std::iota(tree.unknowns.rbegin() + width, tree.unknowns.rend() - top, top + width);
  std::iota(tree.unknowns.end() - width, tree.unknowns.end(), top);
  std::vector<Long> places(n);
  for (Size k = 0; k < n; ++k) places[tree.unknowns[k]] = k;
  const auto add_front = [&](Size first, Size count, Size height, bool is_reversed) {
    for (Size i = first; i < first + height; ++i) {
      tree.rows.push_back(places[is_reversed ? n - 1 - i : i]);
    }
    std::sort(tree.rows.end() - height, tree.rows.end());
    tree.firsts.push_back(tree.firsts.back() + count);
    tree.offsets.push_back(tree.rows.size());
  };
  for (int end = 0; end < 2; ++end) {
    for (Size first = 0; first < counts[end]; first += kPanel) {
      const Size count = std::min<Size>(kPanel, counts[end] - first);
      add_front(first, count, count + width, end == 1);
    }
    tree.branches[end] = tree.firsts.size() - 1;
  }
  add_front(top, width, width, false);
  return tree;
}

Inertia inertia_along(const Tree& tree, const Pattern& pattern, const double* values, int workers) {
  const Size count = tree.firsts.size() - 1;
  const Long* unknowns = tree.unknowns.data();
  std::vector<Front> fronts(count);
  std::vector<std::vector<Size>> children(count);
  for (Size s = 0; s < count; ++s) {
    Front& front = fronts[s];
    front.rows = &tree.rows[tree.offsets[s]];
    front.width = tree.firsts[s + 1] - tree.firsts[s];
    front.height = tree.offsets[s + 1] - tree.offsets[s];
    if (front.height == front.width) continue;
    const auto after =
        std::upper_bound(tree.firsts.begin(), tree.firsts.end(), front.rows[front.width]);
    children[after - tree.firsts.begin() - 1].push_back(s);
  }

  const auto run = [&](Size begin, Size end, Inertia& inertia) {
    std::vector<int> places(pattern.n, -1), local;  // of the user's unknowns in the current front
    for (Size s = begin; s < end; ++s) {
      Front& front = fronts[s];
      front.values.resize(Size{front.height} * front.height);
      for (int i = 0; i < front.height; ++i) places[unknowns[front.rows[i]]] = i;
      for (int j = 0; j < front.width; ++j) {
        const Long unknown = unknowns[front.rows[j]];
        for (Index p = pattern.starts[unknown]; p < pattern.starts[unknown + 1]; ++p) {
          if (const int i = places[pattern.rows[p]]; i >= j) front.column(j)[i] = values[p];
        }
      }
      for (const Size number : children[s]) {
        Front child = std::move(fronts[number]);
        local.resize(child.height);
        for (int i = child.width; i < child.height; ++i) local[i] = places[unknowns[child.rows[i]]];
        for (int j = child.width; j < child.height; ++j) {
          double* target = front.column(local[j]);
          const double* source = child.column(j);
          for (int i = j; i < child.height; ++i) target[local[i]] += source[i];
        }
      }
      for (int i = 0; i < front.height; ++i) places[unknowns[front.rows[i]]] = -1;
      eliminate(front, unknowns, inertia);
      if (front.height == front.width) front.values = std::vector<double>();
    }
  };

  const int threads = tree.branches[1] ? std::clamp(workers, 1, 2) : 1;
  const std::vector<BlasBuffer> buffers(threads);
  std::vector<Inertia> each(2, {0, std::vector<double>(pattern.n)});
  run_threads(threads, [&](int thread) {
    for (int k = thread; k < 2; k += threads) run(k * tree.branches[0], tree.branches[k], each[k]);
  });
  each[0].negatives += each[1].negatives;
  for (Index j = 0; j < pattern.n; ++j) each[0].growth[j] += each[1].growth[j];
  run(tree.branches[1], count, each[0]);
  return each[0];
}

}  // namespace

Inertia inertia_of(const Pattern& pattern, const Ordering* ordering, const double* values,
                   int workers) {
  const Index width = ordering ? 0 : band_width(pattern);
  if (!ordering && width < 1) throw std::invalid_argument("there is no band factorization");
  const Tree tree = ordering ? tree_of(pattern, *ordering) : tree_of_band(pattern.n, width);
  return inertia_along(tree, pattern, values, workers);
}

}  // namespace bromwich
