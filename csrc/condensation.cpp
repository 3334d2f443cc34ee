#include "condensation.hpp"

namespace bromwich {
namespace {

std::vector<Condensation::Pair> find_pairs(const Pattern& pattern) {
  const Index n = pattern.n;
  std::vector<Index> counts(n, 0), others(n, -1);
  std::vector<bool> has_diagonal(n, false), taken(n, false);
  for (Index j = 0; j < n; ++j) {
    for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
      const Index i = pattern.rows[p];
      ++counts[i];
      if (i == j) {
        has_diagonal[i] = true;
      } else {
        others[i] = j;
      }
    }
  }
  std::vector<Condensation::Pair> pairs;
  for (Index i = 0; i < n; ++i) {
    if (counts[i] != 2 || !has_diagonal[i] || taken[i] || taken[others[i]]) continue;
    // With so short a column, as at a leaf of a network, any ordering eliminates it without fill.
    if (pattern.starts[i + 1] - pattern.starts[i] <= 2) continue;
    taken[i] = taken[others[i]] = true;
    pairs.push_back({i, others[i]});
  }
  return pairs;
}

// Fills in the small pattern and the targets. The columns of a pair merge at its velocity.
void merge_columns(Condensation& plan, const std::vector<Index>& renumbered) {
  const Pattern& whole = *plan.whole;
  Pattern small{static_cast<Index>(plan.kept.size()), {0}, {}};
  plan.targets.assign(whole.entries(), -1);
  for (Index k = 0; k < small.n; ++k) {
    const Index j = plan.kept[k], pair = plan.pair_of[k];
    const Index i = pair < 0 ? j : plan.pairs[pair].position;
    Index p = whole.starts[j], q = whole.starts[i];
    const Index p_end = whole.starts[j + 1], q_end = pair < 0 ? q : whole.starts[i + 1];
    while (p < p_end || q < q_end) {
      const Index left = p < p_end ? whole.rows[p] : whole.n;
      const Index right = q < q_end ? whole.rows[q] : whole.n;
      const Index row = renumbered[std::min(left, right)];
      const Index target = row < 0 ? -1 : static_cast<Index>(small.rows.size());
      if (row >= 0) small.rows.push_back(row);
      if (left <= right) plan.targets[p++] = target;
      if (right <= left) plan.targets[q++] = target;
    }
    small.starts.push_back(static_cast<Index>(small.rows.size()));
  }
  plan.small = std::make_shared<const Pattern>(std::move(small));
}

template <class T>
class CondensedFactor : public Factor {
 public:
  CondensedFactor(std::shared_ptr<const Condensation> plan, const Analysis& analysis, Values values,
                  bool strict)
      : plan_(std::move(plan)) {
    const std::vector<T> small = eliminate(values);
    small_ = analysis.factorize({as_doubles(small.data()), kIsComplex<T>}, strict);
    entries = small_->entries + static_cast<double>(coupling_.size());
  }

  void solve(const double* b, double* x, bool adjoint) const override {
    solve_whole(plain_or(adjoint), b, x);
  }
  void solve_often(const double* b, double* x) const override { solve_whole(Solve::kOften, b, x); }

  bool refactorize(Values values) override {
    try {
      const std::vector<T> small = eliminate(values);
      return small_->refactorize({as_doubles(small.data()), kIsComplex<T>});
    } catch (const Breakdown&) {
      return false;
    }
  }

 private:
  // The solutions of a pair's row are b / pivot in one column, plus y (position, velocity).
  struct Step {
    T position, velocity, inverse_pivot;
    Index column, end;  // of the pivot, and of the rest of that column in `coupling_`
  };

  // A column of a pair: its entry in the pair's row, and the size of the others.
  struct Column {
    T own = 0;
    double rest = 0;
  };

  Column measure(const T* values, Index j) const {
    Column column;
    for (Index p = plan_->whole->starts[j]; p < plan_->whole->starts[j + 1]; ++p) {
      if (plan_->targets[p] < 0) {
        column.own = values[p];
      } else {
        column.rest += rough_abs(values[p]);
      }
    }
    return column;
  }

  // Sets the steps and the coupling, and returns the values of R N.
  std::vector<T> eliminate(Values given) {
    const T* values = reinterpret_cast<const T*>(given.data);
    const Condensation& plan = *plan_;
    const std::vector<Index>& starts = plan.whole->starts;
    std::vector<T> small = large_zeros<T>(plan.small->entries());
    auto for_kept_entries = [&](Index j, const auto& work) {
      for (Index p = starts[j]; p < starts[j + 1]; ++p) {
        if (plan.targets[p] >= 0) work(plan.targets[p], values[p]);
      }
    };
    auto add = [&](Index j, T weight) {
      for_kept_entries(j, [&](Index target, T value) { small[target] += times(weight, value); });
    };
    for (Index k = 0; k < plan.small->n; ++k) {
      if (plan.pair_of[k] < 0) add(plan.kept[k], T(1));
    }
    steps_.clear();
    rows_.clear();
    coupling_.clear();
    reserve_large(steps_, plan.pairs.size());
    reserve_large(rows_, small.size());
    reserve_large(coupling_, small.size());
    for (const auto [position, velocity] : plan.pairs) {
      const Column q = measure(values, position), v = measure(values, velocity);
      const double scale = std::max(rough_abs(q.own), rough_abs(v.own));
      if (scale == 0) throw Breakdown();
      const T a = q.own / scale, c = v.own / scale;
      add(position, c);
      add(velocity, -a);
      // v = z q - b cancels where inertia rules, and q = (b + v) / z where stiffness does. The
      // pivot that sends less of b to the other rows avoids both, in any units of q and v.
      const bool on_position = c == T(0) || rough_abs(c) * q.rest < rough_abs(a) * v.rest;
      const Index column = on_position ? position : velocity;
      for_kept_entries(column, [&](Index target, T value) {
        rows_.push_back(plan.small->rows[target]);
        coupling_.push_back(value);
      });
      const T pivot = on_position ? q.own : v.own;
      steps_.push_back({c, -a, 1.0 / pivot, column, static_cast<Index>(rows_.size())});
    }
    return small;
  }

  void solve_whole(Solve kind, const double* b_values, double* x_values) const {
    const Size size = plan_->small->n;
    const std::unique_ptr<double[]> work(new double[(kIsComplex<T> ? 4 : 2) * size]);
    const T* b = reinterpret_cast<const T*>(b_values);
    T *x = reinterpret_cast<T*>(x_values), *side = reinterpret_cast<T*>(work.get());
    if (kind == Solve::kAdjoint) return solve_adjoint(b, x, side, side + size);
    solve_plain(kind, b, x, side, side + size);
  }

  // x = P b + N (R N)^{-1} (b - R P b)
  void solve_plain(Solve kind, const T* b, T* x, T* side, T* y) const {
    const Condensation& plan = *plan_;
    for (Index k = 0; k < plan.small->n; ++k) side[k] = b[plan.kept[k]];
    Index p = 0;
    for (std::size_t pair = 0; pair < steps_.size(); ++pair) {
      const Step& step = steps_[pair];
      const T particular = times(step.inverse_pivot, b[plan.pairs[pair].position]);
      for (; p < step.end; ++p) side[rows_[p]] -= times(coupling_[p], particular);
    }
    small_->solve_as(kind, as_doubles(side), as_doubles(y));
    for (Index k = 0; k < plan.small->n; ++k) {
      const Index pair = plan.pair_of[k];
      if (pair < 0) {
        x[plan.kept[k]] = y[k];
        continue;
      }
      const Step& step = steps_[pair];
      const auto [position, velocity] = plan.pairs[pair];
      x[position] = times(step.position, y[k]);
      x[velocity] = times(step.velocity, y[k]);
      x[step.column] += times(step.inverse_pivot, b[position]);
    }
  }

  // The kept rows get y = (R N)^{-H} N^H b, and those of the pairs P^H (b - R^H y).
  void solve_adjoint(const T* b, T* x, T* side, T* y) const {
    const Condensation& plan = *plan_;
    for (Index k = 0; k < plan.small->n; ++k) {
      const Index pair = plan.pair_of[k];
      side[k] = b[plan.kept[k]];
      if (pair < 0) continue;
      side[k] = times(conjugate(steps_[pair].position), b[plan.pairs[pair].position]) +
                times(conjugate(steps_[pair].velocity), side[k]);
    }
    small_->solve(as_doubles(side), as_doubles(y), true);
    for (Index k = 0; k < plan.small->n; ++k) x[plan.kept[k]] = y[k];
    Index p = 0;
    for (std::size_t pair = 0; pair < steps_.size(); ++pair) {
      const Step& step = steps_[pair];
      T sum = 0;
      for (; p < step.end; ++p) sum += times(conjugate(coupling_[p]), y[rows_[p]]);
      x[plan.pairs[pair].position] = times(conjugate(step.inverse_pivot), b[step.column] - sum);
    }
  }

  std::shared_ptr<const Condensation> plan_;
  std::vector<Step> steps_;
  std::vector<Index> rows_;  // of the coupling, in the small pattern
  std::vector<T> coupling_;  // the pivots' columns of R
  std::unique_ptr<Factor> small_;
};

class CondensedAnalysis : public Analysis {
 public:
  CondensedAnalysis(std::shared_ptr<const Condensation> plan, std::shared_ptr<const Analysis> small)
      : plan_(std::move(plan)), small_(std::move(small)) {}

  std::unique_ptr<Factor> factorize(Values values, bool strict) const override {
    if (values.is_complex) {
      return std::make_unique<CondensedFactor<Complex>>(plan_, *small_, values, strict);
    }
    return std::make_unique<CondensedFactor<double>>(plan_, *small_, values, strict);
  }

 private:
  std::shared_ptr<const Condensation> plan_;
  std::shared_ptr<const Analysis> small_;
};

}  // namespace

std::shared_ptr<Condensation> condense(std::shared_ptr<const Pattern> pattern, Index fewest) {
  auto plan = std::make_shared<Condensation>();
  plan->pairs = find_pairs(*pattern);
  const Index n = pattern->n, count = static_cast<Index>(plan->pairs.size());
  if (count < fewest) return nullptr;
  std::vector<Index> renumbered(n, 0), pair_of(n, -1);
  for (Index pair = 0; pair < count; ++pair) {
    renumbered[plan->pairs[pair].position] = -1;
    pair_of[plan->pairs[pair].velocity] = pair;
  }
  for (Index i = 0; i < n; ++i) {
    if (renumbered[i] < 0) continue;
    renumbered[i] = static_cast<Index>(plan->kept.size());
    plan->kept.push_back(i);
    plan->pair_of.push_back(pair_of[i]);
  }
  plan->whole = std::move(pattern);
  merge_columns(*plan, renumbered);
  return plan;
}

std::shared_ptr<Analysis> analyse_condensed(std::shared_ptr<const Condensation> condensation,
                                            std::shared_ptr<const Analysis> small) {
  return std::make_shared<CondensedAnalysis>(std::move(condensation), std::move(small));
}

}  // namespace bromwich
