// Kernels on a step. Each maps the rise of its input since the `last` step to that rise times a
// `matrix`, plus its `past`. Rises keep their digits in the shortest step.
#pragma once

#include <deque>

#include "rule.hpp"
#include "ticks.hpp"

namespace bromwich::steps {

// Signals have a row for each column of the term's matrix.
template <class T>
class Kernel {
 public:
  virtual ~Kernel() = default;
  // Null if the step does not feel itself.
  virtual const Dense<T>* matrix(const Step& step) = 0;
  virtual void past(const Step& step, const std::vector<T>& last, Dense<T>& output) = 0;
  virtual void advance(const Step& step, const Dense<T>& rise, const std::vector<T>& last) = 0;
  // The size of what may have cancelled in a row of the `past`.
  virtual double gross(Size) const { return 0; }
};

// How far a delayed input is from the polynomial that stands for it, and where in the step.
struct Misfit {
  double size = 0, place = 0;
};

// The history, projected on the step. A delay shorter than that reads the step itself too.
// It is projected as a rise over the start of its first piece, whose rounding would swamp its
// slope.
template <class T>
class Delayed : public Kernel<T> {
 public:
  Delayed(Ticks tau, const Rule<T>& rule, Size columns)
      : tau_(tau),
        rule_(rule),
        edges_{Ticks{} - tau, {}},
        pieces_{{Dense<T>(columns, rule.size), std::vector<T>(columns)}} {}

  Ticks tau() const { return tau_; }

  const Dense<T>* matrix(const Step& step) override {
    return step.length > tau_ ? &overlap(step).matrix : nullptr;
  }

  void past(const Step& step, const std::vector<T>&, Dense<T>& output) override {
    const Ticks start = step.start - tau_;
    span_count_ = 0;
    if (edges_[0] == start && edges_[1] == start + step.length) {
      output = pieces_[0].rise;
    } else {
      project_pieces(step, output);
    }
    for (Size c = 0; c < output.height; ++c) output[c][0] += pieces_[0].last[c];
  }

  double gross(Size row) const override { return peak(pieces_[0].rise, row); }

  // The lag within the step at which it reads the edge of a much longer piece; 0 if it reads none.
  Ticks coarse_edge(const Step& step) const {
    const Ticks start = step.start - tau_, twice = step.length + step.length;
    for (std::size_t j = 1; j + 1 < edges_.size() && edges_[j] < start + step.length; ++j) {
      if (std::max(edges_[j] - edges_[j - 1], edges_[j + 1] - edges_[j]) >= twice)
        return edges_[j] - start;
    }
    return {};
  }

  // Of the `output` for this rise, which is read only if the step feels itself.
  Misfit misfit(const Step& step, const Dense<T>& output, const Dense<T>& rise) {
    Misfit misfit;
    double worst = 0;
    const auto compare = [&](const Span& span) {
      fitted_.set(output, span.basis);
      for (Size i = 0; i < rule_.size; ++i) {
        double size = 0;
        for (Size c = 0; c < output.height; ++c) {
          size = std::max(size, rough_abs(span.values[c][i] + pieces_[0].last[c] - fitted_[c][i]));
        }
        // Any projection is worst at the ends.
        const double place = span.start + span.width * rule_.nodes[i];
        const double weighted = size * std::sqrt(std::sqrt(std::abs(place * (1 - place))));
        if (weighted > worst) worst = weighted, misfit.place = place;
        misfit.size = std::max(misfit.size, size);
      }
    };
    for (std::size_t j = 0; j < span_count_; ++j) compare(spans_[j]);
    if (step.length > tau_) {
      Overlap& own = overlap(step);
      own.late.values.set(rise, own.early);
      for (Size c = 0; c < rise.height; ++c) {
        for (Size i = 0; i < rule_.size; ++i) own.late.values[c][i] += offsets_[c];
      }
      compare(own.late);
    }
    return misfit;
  }

  void advance(const Step& step, const Dense<T>& rise, const std::vector<T>& last) override {
    edges_.push_back(step.start + step.length);
    pieces_.push_back({rise, last});
    while (edges_[1] <= edges_.back() - tau_) edges_.pop_front(), pieces_.pop_front();
  }

 private:
  struct Piece {
    Dense<T> rise;
    std::vector<T> last;
  };
  // A part of the step, with the delayed input and the step's polynomials at its nodes.
  struct Span {
    double start, width;
    Dense<T> values, basis;
  };
  // Of a step with itself. The polynomials are `early` by tau.
  struct Overlap {
    Span late;
    Dense<T> early, matrix;
  };

  void project_pieces(const Step& step, Dense<T>& output) {
    const Ticks start = step.start - tau_, end = std::min(start + step.length, step.start);
    const Size p = rule_.size;
    const double length = step.length.count();
    output.clear(pieces_[0].rise.height, p);
    offsets_.assign(output.height, 0);
    places_.resize(p);
    for (std::size_t j = 0; edges_[j] < end; ++j) {
      if (spans_.size() == span_count_) spans_.emplace_back();
      Span& span = spans_[span_count_++];
      const Ticks from = std::max(edges_[j], start);
      const double width = (std::min(edges_[j + 1], end) - from).count();
      const double own = (edges_[j + 1] - edges_[j]).count(), lead = (from - edges_[j]).count();
      for (Size i = 0; i < p; ++i) places_[i] = (lead + width * rule_.nodes[i]) / own;
      rule_.at(places_.data(), p, span.basis);
      span.values.set(pieces_[j].rise, span.basis);
      for (Size c = 0; c < output.height; ++c) {
        for (Size i = 0; i < p; ++i) span.values[c][i] += offsets_[c];
        offsets_[c] += rule_.at_end(pieces_[j].rise[c]);
      }
      locate(span, (from - start).count() / length, width / length);
      project(span, output);
    }
    if (const Dense<T>* own = matrix(step)) {
      for (Size c = 0; c < output.height; ++c) add_scaled(offsets_[c], (*own)[0], output[c], p);
    } else if (span_count_ == 1) {
      span_count_ = 0;  // a part of one polynomial is one too
    }
  }

  void locate(Span& span, double start, double width) {
    span.start = start, span.width = width;
    places_.resize(rule_.size);
    for (Size i = 0; i < rule_.size; ++i) places_[i] = start + width * rule_.nodes[i];
    rule_.at(places_.data(), rule_.size, span.basis);
  }

  void project(const Span& span, Dense<T>& output) {
    weighted_.clear(rule_.size, rule_.size);
    for (Size k = 0; k < rule_.size; ++k) {
      for (Size i = 0; i < rule_.size; ++i) {
        weighted_[i][k] = span.width * rule_.weights[i] * span.basis[k][i];
      }
    }
    output.add(span.values, weighted_);
  }

  Overlap& overlap(const Step& step) {
    return overlaps_(step.length, [&] {
      const double share = (step.length - tau_).count() / step.length.count();
      Overlap own{{}, {}, Dense<T>(rule_.size, rule_.size)};
      locate(own.late, 0, share);
      own.late.values = own.early = own.late.basis;
      locate(own.late, 1 - share, share);
      project(own.late, own.matrix);
      return own;
    });
  }

  Ticks tau_;
  const Rule<T>& rule_;
  std::deque<Ticks> edges_;  // from the piece that the coming step reads first
  std::deque<Piece> pieces_;
  std::vector<T> offsets_;  // the sum of the rises that the step reads
  ByLength<Overlap> overlaps_;
  std::vector<Span> spans_;
  std::size_t span_count_ = 0;
  std::vector<double> places_;
  Dense<T> weighted_, fitted_;
};

// z^a is sin(pi a) / pi times the integral of s^a z / (z + s) over log s. Each rate s of the
// trapezoidal rule has a state. All below the first act as one.
template <class T>
class Fractional : public Kernel<T> {
 public:
  Fractional(double order, const Dense<T>& power, const Rule<T>& rule, double horizon, Size columns)
      : order_(order), power_(power), rule_(rule) {
    const double pi = std::acos(-1.0);
    for (double log = std::log(1 / kReach); log < std::log(kReach / kShortestStep); log += kStep) {
      rates_.push_back(std::exp(log) / horizon);
      weights_.push_back(std::sin(pi * order) / pi * kStep * std::pow(rates_.back(), order));
    }
    weights_[0] /= -std::expm1(-order * kStep);
    states_.clear(columns, static_cast<Size>(rates_.size()));
  }

  const Dense<T>* matrix(const Step& step) override { return &tables(step).matrix; }

  void past(const Step& step, const std::vector<T>&, Dense<T>& output) override {
    output.set(states_, tables(step).outputs);
  }

  void advance(const Step& step, const Dense<T>& rise, const std::vector<T>&) override {
    const Tables& own = tables(step);
    for (Size c = 0; c < states_.height; ++c) {
      for (Size s = 0; s < states_.width; ++s) states_[c][s] *= own.fading[s];
    }
    states_.add(rise, own.gains);
  }

 private:
  // The rule gives z^a to exp(-pi^2 / step), 1e-14. Its rates reach so far beyond the span and the
  // shortest step that the rest is as small.
  static constexpr double kStep = 0.3, kReach = 1e13;

  struct Tables {
    Dense<T> matrix, outputs, gains;
    std::vector<double> fading;
  };

  // Each state's decay solves a tridiagonal system, that of the rule's integration.
  const Tables& tables(const Step& step) {
    return tables_(step.length, [&] {
      const Size p = rule_.size, count = states_.width;
      Tables own{power_, Dense<T>(count, p), Dense<T>(p, count), {}};
      own.matrix.scale(std::pow(step.duration, -order_));
      for (Size s = 0; s < count; ++s) {
        const double x = rates_[s] * step.duration;
        T* decay = own.outputs[s];
        double pivot = 1 + x / (2 * squared(rule_.right.back()));
        for (Size k = p - 1; k > 0; --k) {
          const double link = x * rule_.link(k), ratio = -link / pivot;
          decay[k] = ratio, pivot = 1 - link * ratio;
        }
        decay[0] = 1 / (pivot + x / 2);
        for (Size k = 1; k < p; ++k) decay[k] *= decay[k - 1];
        own.fading.push_back(std::real(rule_.at_end(decay)));
      }
      Dense<T> slopes;
      slopes.set(own.outputs, rule_.derivative);
      for (Size s = 0; s < count; ++s) {
        for (Size k = 0; k < p; ++k) {
          own.gains[k][s] = k % 2 ? -slopes[s][k] : slopes[s][k];
          own.outputs[s][k] *= weights_[s];
        }
      }
      return own;
    });
  }

  double order_;
  const Dense<T>& power_;
  const Rule<T>& rule_;
  std::vector<double> rates_, weights_;
  Dense<T> states_;
  ByLength<Tables> tables_;
};

}  // namespace bromwich::steps
