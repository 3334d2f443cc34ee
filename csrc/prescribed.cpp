#include "prescribed.hpp"

namespace bromwich {
namespace {

class PrescribedFactor : public Factor {
 public:
  PrescribedFactor(const Pattern& pattern, const Analysis& analysis, const double* given,
                   bool strict)
      : n_(pattern.n) {
    std::vector<double> values(given, given + pattern.entries());
    std::vector<bool> is_coupled(n_, false);
    for (Index j = 0; j < n_; ++j) {
      for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
        if (pattern.rows[p] != j && values[p] != 0) is_coupled[pattern.rows[p]] = true;
      }
    }
    for (Index j = 0; j < n_; ++j) {
      if (is_coupled[j]) continue;
      double pivot = 0;
      for (Index p = pattern.starts[j]; p < pattern.starts[j + 1]; ++p) {
        const Index i = pattern.rows[p];
        if (i == j) pivot = values[p];
        if (i != j && values[p] != 0) couplings_.push_back({i, j, values[p]});
        values[p] = i == j;
      }
      if (pivot == 0) throw Breakdown();
      pivots_.push_back({j, j, pivot});
    }
    rest_ = analysis.factorize({values.data(), false}, strict);
    entries = rest_->entries + static_cast<double>(couplings_.size());
  }

  void solve(const double* b, double* x, bool adjoint) const override {
    if (adjoint) {
      rest_->solve(b, x, true);
      for (const auto [i, j, value] : couplings_) x[j] -= value * x[i];
      for (const Entry& pivot : pivots_) x[pivot.row] /= pivot.value;
      return;
    }
    std::vector<double> side(b, b + n_);
    for (const Entry& pivot : pivots_) side[pivot.row] /= pivot.value;
    for (const auto [i, j, value] : couplings_) side[i] -= value * side[j];
    rest_->solve(side.data(), x, false);
  }

  void share_among(int workers) override { rest_->share_among(workers); }

 private:
  struct Entry {
    Index row, column;
    double value;
  };

  Index n_;
  std::vector<Entry> pivots_, couplings_;
  std::unique_ptr<Factor> rest_;
};

class PrescribedAnalysis : public Analysis {
 public:
  PrescribedAnalysis(std::shared_ptr<const Pattern> pattern, std::shared_ptr<const Analysis> rest)
      : pattern_(std::move(pattern)), rest_(std::move(rest)) {}

  std::unique_ptr<Factor> factorize(Values values, bool strict) const override {
    if (values.is_complex) throw std::invalid_argument("wrong scalar type");
    return std::make_unique<PrescribedFactor>(*pattern_, *rest_, values.data, strict);
  }

 private:
  std::shared_ptr<const Pattern> pattern_;
  std::shared_ptr<const Analysis> rest_;
};

}  // namespace

std::shared_ptr<Analysis> analyse_prescribed(std::shared_ptr<const Pattern> pattern,
                                             std::shared_ptr<const Analysis> rest) {
  return std::make_shared<PrescribedAnalysis>(std::move(pattern), std::move(rest));
}

}  // namespace bromwich
