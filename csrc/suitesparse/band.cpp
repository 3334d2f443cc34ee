// LAPACK's Cholesky factorization of a band, which needs no ordering and no symbolic analysis.
//
// A long band is eliminated from both ends towards its middle. That adds no fill, and gives each of
// two threads a half of the factorization and of every solve.
#include <dlfcn.h>

#include <numeric>
#include <optional>

#include "../backend.hpp"
#include "blas_buffer.hpp"
#include "panels.hpp"

namespace bromwich {
namespace {

// So many columns form a panel, which takes a few zeros below each. It tunes speed.
constexpr int kPanel = 12;
// So do these: a long band has so many entries, and is so many times as long as it is wide.
constexpr double kLongEntries = 1e6, kLongAspect = 8;

// The last argument is the length of the first, which Fortran passes unseen.
using Pbtrf = void (*)(const char*, const int*, const int*, double*, const int*, int*, std::size_t);

// From the LAPACK that CHOLMOD has brought along, whatever its name.
Pbtrf find_pbtrf(bool is_complex) {
  return reinterpret_cast<Pbtrf>(dlsym(RTLD_DEFAULT, is_complex ? "zpbtrf_" : "dpbtrf_"));
}

// The lower band of `size` unknowns from the `first` on, in reverse order if it `is_reversed`.
class Band {
 public:
  Band(const Pattern& pattern, Values values, int first, int size, int width, bool is_reversed)
      : size_(size), width_(width), height_(width + kPanel), parts_(values.is_complex ? 2 : 1) {
    data_ = large_zeros<double>(parts_ * size_ * height_);
    const Index end = first + size;
    for (Index j = first; j < end; ++j) {
      for (Index p = pattern.starts[j + 1]; p-- > pattern.starts[j] && pattern.rows[p] >= j;) {
        const Index i = pattern.rows[p];
        if (i >= end) continue;
        double* diagonal = column(is_reversed ? end - 1 - i : j - first);
        std::copy_n(values.data + parts_ * p, parts_, diagonal + parts_ * (i - j));
      }
    }
  }

  // From its diagonal entry down.
  double* column(Size j) { return data_.data() + parts_ * j * height_; }

  void factorize() {
    int info = 0;
    find_pbtrf(parts_ == 2)("L", &size_, &width_, data_.data(), &height_, &info, 1);
    // Not every LAPACK stops at a pivot that is NaN.
    if (info != 0 || !(*column(size_ - 1) > 0)) throw Breakdown();
  }

  // What eliminating all before them takes from the last `width` unknowns: a lower triangle, by
  // columns.
  std::vector<double> update_of_end() {
    const Size width = width_, start = size_ - width;
    std::vector<double> update(width * width);
    for (Size k = 0; k < width; ++k) {
      for (Size j = k; j < width; ++j) {
        const double* below = column(start - width + j) + width - j + k;
        add_scaled(below[0], below, &update[k * width + k], j - k + 1);
      }
    }
    return update;
  }

  // Its first `count` columns, given the place of each of its unknowns in the whole factor.
  void lend(int count, const Index* places, int run, Panels& panels,
            std::vector<const double*>& columns) {
    for (int j = 0; j < count; j += run) {
      panels.add(places[j], std::min(run, count - j), places + j, std::min(height_, size_ - j));
    }
    for (int j = 0; j < count; ++j) columns[places[j]] = column(j);
  }

 private:
  int size_, width_, height_;
  Size parts_;
  std::vector<double> data_;
};

class BandFactor : public Factor {
 public:
  BandFactor(const Pattern& pattern, int width, Values values) {
    entries = static_cast<double>(pattern.n) * (width + 1);
    if (width && !values.is_complex && entries >= kLongEntries &&
        pattern.n >= kLongAspect * width) {
      from_both_ends(pattern, width, values);
    } else {
      from_the_top(pattern, width, values);
    }
  }

  void solve(const double* b, double* x, bool /*adjoint*/) const override {
    if (!substitution_) throw std::invalid_argument("there is no complex Cholesky solve");
    substitution_->solve(b, x);
  }

  bool solve_lanes(const double* b, double* x, Size stride, Size width) const override {
    substitution_->solve_lanes(b, x, stride, width);
    return true;
  }

  void share_among(int workers) override {
    if (substitution_) substitution_->share_among(std::min(workers, 2));
  }

 private:
  void from_the_top(const Pattern& pattern, int width, Values values) {
    Band& band = bands_[0].emplace(pattern, values, 0, pattern.n, width, false);
    const BlasBuffer buffer;
    band.factorize();
    if (values.is_complex) return;
    Panels panels;
    std::vector<const double*> columns(pattern.n);
    std::vector<Index> order(pattern.n);
    std::iota(order.begin(), order.end(), 0);
    band.lend(pattern.n, order.data(), kPanel, panels, columns);
    substitution_.emplace(std::move(panels), std::move(columns), std::move(order), false);
  }

  // The middle is as long as the band is wide, so it parts the halves. Each is factorized with the
  // middle at its end, of which only the coupling is used.
  void from_both_ends(const Pattern& pattern, int width, Values values) {
    const int n = pattern.n, top = (n - width) / 2, counts[] = {top, n - width - top};
    const int threads = std::min(values.workers, 2);
    std::vector<double> updates[2];
    const std::vector<BlasBuffer> buffers(threads);
    run_threads(threads, [&](int thread) {
      for (int k = thread; k < 2; k += threads) {
        bands_[k].emplace(pattern, values, k * top, counts[k] + width, width, k == 1).factorize();
        updates[k] = bands_[k]->update_of_end();
      }
    });
    Band& middle = bands_[2].emplace(pattern, values, top, width, width - 1, false);
    for (Size j = 0, last = width - 1; j < width; ++j) {
      for (Size i = j; i < width; ++i) {
        middle.column(j)[i - j] -=
            updates[0][j * width + i] + updates[1][(last - i) * width + last - j];
      }
    }
    middle.factorize();

    std::vector<Index> order(n), places(n);
    std::iota(order.begin(), order.begin() + top, 0);
    std::iota(order.rbegin() + width, order.rend() - top, top + width);
    std::iota(order.end() - width, order.end(), top);
    for (Index k = 0; k < n; ++k) places[order[k]] = k;
    const std::vector<Index> backwards(places.rbegin(), places.rend());
    Panels panels;
    std::vector<const double*> columns(n);
    bands_[0]->lend(counts[0], places.data(), kPanel, panels, columns);
    bands_[1]->lend(counts[1], backwards.data(), kPanel, panels, columns);
    middle.lend(width, &places[top], width, panels, columns);
    substitution_.emplace(std::move(panels), std::move(columns), std::move(order), false);
  }

  std::optional<Band> bands_[3];
  std::optional<Substitution> substitution_;
};

class BandAnalysis : public Analysis {
 public:
  explicit BandAnalysis(std::shared_ptr<const Pattern> pattern)
      : pattern_(std::move(pattern)), width_(band_width(*pattern_)) {
    if (width_ < 0) throw std::invalid_argument("there is no band factorization");
  }

  std::unique_ptr<Factor> factorize(Values values, bool /*strict*/) const override {
    return std::make_unique<BandFactor>(*pattern_, width_, values);
  }

 private:
  std::shared_ptr<const Pattern> pattern_;
  Index width_;
};

}  // namespace

Index band_width(const Pattern& pattern) {
  if (!find_pbtrf(false) || !find_pbtrf(true)) return -1;
  Index width = 0;
  for (Index j = 0; j < pattern.n; ++j) {
    const Index* rows = pattern.rows.data();
    const Index *first = rows + pattern.starts[j], *last = rows + pattern.starts[j + 1];
    if (!std::binary_search(first, last, j)) return -1;
    width = std::max(width, last[-1] - j);
  }
  // LAPACK indexes the band with 32 bits.
  return Size{pattern.n} * (width + kPanel) <= std::numeric_limits<int>::max() / 2 ? width : -1;
}

std::shared_ptr<Analysis> analyse_band(std::shared_ptr<const Pattern> pattern) {
  return std::make_shared<BandAnalysis>(std::move(pattern));
}

}  // namespace bromwich
