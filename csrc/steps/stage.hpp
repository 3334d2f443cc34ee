// One step of the discontinuous Galerkin method in time, for any small operator.
#pragma once

#include <memory>
#include <random>

#include "kernels.hpp"
#include "solver.hpp"

namespace bromwich::steps {

template <class T>
std::unique_ptr<Kernel<T>> kernel_of(const Term<T>& term, const Rule<T>& rule, const Clock& clock,
                                     const Host& host, Size columns);

// T(z) [x; u] = 0 from step to step. Each unknown and input has a row for each of the `copies`.
template <class T>
class Stage {
 public:
  // A term, on the columns that it reads.
  struct Part {
    const Term<T>& term;
    std::vector<Index> columns;
    std::unique_ptr<Kernel<T>> kernel;
    std::vector<Entry<T>> entries;
    Dense<T> matrix;  // as well, if they are many
    std::vector<T> last;
    Dense<T> rise, past, output;
  };

  Stage(const Operator<T>& op, const Rule<T>& rule, const Clock& clock, const Host& host,
        Size copies, bool is_filter)
      : op_(op),
        rule_(rule),
        host_(host),
        copies_(copies),
        is_filter_(is_filter),
        is_sparse_(host.factorize && !is_filter),
        has_few_ports_(is_sparse_ ? ports_of(op) <= kMostSparsePorts
                                  : 2 * ports_of(op) + kLargestWithoutPorts < op.size),
        solvers_(std::clamp<std::size_t>(
            kKeptEntries / (squared(1.0 * op.size) * rule.size * (has_few_ports_ ? 1 : rule.size)),
            8, ByLength<Solver<T>>::kRoom)) {
    int highest = 0;
    for (const Term<T>& term : op.terms) {
      Part& part = parts_.emplace_back(Part{term, {}, {}, term.entries, {}, {}, {}, {}, {}});
      std::vector<Index> places(op.width, -1);
      for (Entry<T>& entry : part.entries) {
        Index& place = places[entry.column];
        if (place < 0)
          place = static_cast<Index>(part.columns.size()), part.columns.push_back(entry.column);
        entry.column = place;
      }
      const Size count = static_cast<Size>(part.columns.size());
      if (4 * static_cast<Size>(part.entries.size()) > op.size * count) {
        part.matrix.clear(op.size, count);
        for (const Entry<T>& entry : part.entries)
          part.matrix[entry.row][entry.column] = entry.value;
      }
      part.kernel = kernel_of(term, rule, clock, host, count * copies);
      part.last.resize(count * copies);
      highest = std::max(highest, term.power);
    }
    levels_.resize(highest + 1);
    lasts_.assign(highest + 1, std::vector<T>(op.width * copies));
    powers_.assign(highest + 1, Dense<T>(rule.size, rule.size));
    for (Size k = 0; k < rule.size; ++k) powers_[0][k][k] = 1;
    for (int k = 0; k < highest; ++k) powers_[k + 1].set(powers_[k], rule.derivative);
  }

  bool is_refined = false;  // whether each solve takes a further sweep

  // Whether the delays read so few unknowns that a step beyond them costs little more.
  bool has_few_ports() const { return has_few_ports_; }
  std::vector<Part>& parts() { return parts_; }
  // Of x and u: their values at the end of the step before, and their rises since.
  const std::vector<T>& lasts() const { return lasts_[0]; }
  const Dense<T>& rises() const { return levels_[0]; }

  void begin(const Step& step) {
    step_ = step;
    for (Part& part : parts_) {
      if (part.kernel) part.kernel->past(step, part.last, part.past);
    }
  }

  // From the rises of u.
  void solve(const Dense<T>& inputs) {
    Solver<T>& solver = this->solver();
    Dense<T>& rises = levels_[0];
    rises.clear(op_.width * copies_, rule_.size);
    std::copy(inputs.entries.begin(), inputs.entries.end(), rises[op_.size * copies_]);
    apply_terms();
    for (int sweep = solver.sweeps() + is_refined; sweep--;) {
      solver.solve(residual(), copies_, work_);
      add_scaled(T{-1}, residual_[0], rises[0], static_cast<Size>(residual_.entries.size()));
      apply_terms();
    }
  }

  // The error of that solve, and one draw of what rounding does to its data.
  void noise(Dense<T>& error, Dense<T>& drawn) {
    const Size n = op_.size, p = rule_.size;
    if (draws_.empty()) {
      std::mt19937_64 bits;
      for (Size k = 0; k < op_.width * p; ++k) {  // of variance one
        draws_.push_back(kEpsilon * std::sqrt(3.0) * (static_cast<double>(bits()) * 0x1p-63 - 1));
      }
    }
    solver().solve(error = residual(), 1, work_);
    std::vector<double> gross(op_.width), peaks;
    for (const Part& part : parts_) {
      peaks.clear();
      for (Size c = 0; c < part.output.height; ++c) {
        peaks.push_back(peak(part.output, c) + (part.kernel ? part.kernel->gross(c) : 0));
      }
      for (const auto& [row, column, value] : part.entries)
        gross[row] += rough_abs(value) * peaks[column];
    }
    for (Size i = n; i < op_.width; ++i) gross[i] = peak(rises(), i) + rough_abs(lasts()[i]);
    drawn.clear(n, p);
    for (Size k = 0; k < n * p; ++k) drawn.entries[k] = gross[k / p] * draws_[k];
    solver().solve(drawn, 1, work_);
    for (Size k = n * p; k < op_.width * p; ++k) drawn.entries.push_back(gross[k / p] * draws_[k]);
    error.entries.resize(op_.width * p);
    error.height = drawn.height = op_.width;
  }

  void advance() {
    for (Part& part : parts_) {
      if (part.kernel) part.kernel->advance(step_, part.rise, part.last);
    }
    for (std::size_t k = 0; k < lasts_.size(); ++k) {
      for (Size i = 0; i < levels_[k].height; ++i)
        lasts_[k][i] = (k ? T{} : lasts_[0][i]) + rule_.at_end(levels_[k][i]);
    }
    for (Part& part : parts_) {
      for (std::size_t c = 0; c < part.columns.size(); ++c) {
        std::copy_n(&lasts_[part.term.power][part.columns[c] * copies_], copies_,
                    &part.last[c * copies_]);
      }
    }
  }

  // The map from the rise of the one input to that of the last unknown.
  Dense<T> transfer(const Step& step) {
    const Size p = rule_.size;
    step_ = step;
    Dense<T> x(op_.size * p, p), matrix(p, p);
    for (std::size_t j = 0; j < parts_.size(); ++j) {
      const Dense<T> map = factor(j, parts_[j].kernel ? parts_[j].kernel->matrix(step_) : nullptr);
      for (const auto& [row, column, value] : op_.terms[j].entries) {
        if (column == op_.size) add_scaled(-value, map[0], x[row * p], p * p);
      }
    }
    solver().solve(x, p, work_);
    std::copy_n(x[x.height - p], p * p, matrix[0]);
    return matrix;
  }

 private:
  static constexpr double kKeptEntries = 2e7;  // of factorizations; tunes speed and memory
  static constexpr Size kMostSparsePorts = 8, kLargestWithoutPorts = 8;  // tune speed

  static Size ports_of(const Operator<T>& op) {
    Size count = 0;
    for (const Term<T>& term : op.terms) {
      if (term.kind != Kind::kDelay) continue;
      std::vector<bool> is_read(op.width);
      for (const Entry<T>& entry : term.entries) is_read[entry.column] = true;
      count += std::count(is_read.begin(), is_read.begin() + op.size, true);
    }
    return count;
  }

  // Each derivative, and the signals that each matrix multiplies. A derivative is not kept as a
  // rise, since the step before may have ended on the huge polynomial that stands for an impulse.
  void apply_terms() {
    const Size length = copies_ * rule_.size;
    for (std::size_t k = 1; k < levels_.size(); ++k) {
      if (k > 1) {
        rise_ = levels_[k - 1];
        for (Size i = 0; i < rise_.height; ++i) rise_[i][0] -= lasts_[k - 1][i];
      }
      levels_[k].set(k > 1 ? rise_ : levels_[0], rule_.derivative);
      levels_[k].scale(1 / step_.duration);
    }
    for (Part& part : parts_) {
      Dense<T>& rise = part.kernel ? part.rise : part.output;
      rise.clear(static_cast<Size>(part.last.size()), rule_.size);
      for (std::size_t c = 0; c < part.columns.size(); ++c) {
        std::copy_n(levels_[part.term.power][part.columns[c] * copies_], length, rise[c * copies_]);
      }
      if (part.kernel) {
        for (Size i = 0; i < rise.height && part.term.power; ++i) rise[i][0] -= part.last[i];
        part.output = part.past;
        if (const Dense<T>* matrix = part.kernel->matrix(step_)) part.output.add(rise, *matrix);
      } else if (!part.term.power) {
        for (Size i = 0; i < rise.height; ++i) part.output[i][0] += part.last[i];
      }
    }
  }

  // Term by term: summed first, a small one would be rounded away.
  Dense<T>& residual() {
    const Size length = copies_ * rule_.size;
    residual_.clear(op_.size * copies_, rule_.size);
    for (const Part& part : parts_) {
      if (part.matrix.height) {
        residual_.add(part.matrix, part.output);
        continue;
      }
      for (const auto& [row, column, value] : part.entries) {
        T* sum = residual_[row * copies_];
        const T* signal = part.output[column * copies_];
        for (Size k = 0; k < length; ++k) sum[k] += times(value, signal[k]);
      }
    }
    return residual_;
  }

  // The map of a term that acts within the step, with this one for its kernel.
  Dense<T> factor(std::size_t j, const Dense<T>* kernel) {
    const int power = op_.terms[j].power;
    Dense<T> map = powers_[power];
    if (kernel) map.set(powers_[power], *kernel);
    map.scale(std::pow(step_.duration, -power));
    return map;
  }

  void weigh(std::size_t j, const Dense<T>* kernel, Dense<Complex>& weights) {
    Dense<T> images;
    if (kernel) images.set(*kernel, rule_.to_modes);
    for (Size m = 0; m < weights.height; ++m) {
      Complex weight = !images.height;
      for (Size k = 0; k < images.height; ++k) {
        weight += times(rule_.modes[m][k], reinterpret_cast<const Complex*>(images[k])[m]);
      }
      for (int k = op_.terms[j].power; k--;)
        weight = times(weight, rule_.rates[m] / step_.duration);
      weights[m][j] = weight;
    }
  }

  // Returns a gain to stand for a delay in the factorizations, and leaves the rest to its ports.
  // With no gain, those would have to undo the open loop's growth over a long step.
  Dense<T> split(std::size_t j, Dense<T> rest, std::vector<Port<T>>& ports) {
    const Part& part = parts_[j];
    Dense<T> gain = powers_[0];
    gain.scale(std::exp(-part.term.parameter / step_.duration));
    for (Size k = 0; k < rule_.size; ++k) rest[k][k] -= gain[k][k];
    for (const Index column : part.columns) {
      if (column >= op_.size) continue;
      Port<T>& port = ports.emplace_back(Port<T>{column, {}, factor(j, &rest)});
      for (const Entry<T>& entry : part.term.entries) {
        if (entry.column == column) port.entries.push_back(entry);
      }
    }
    return gain;
  }

  Solver<T>& solver() {
    return solvers_(step_.length, [&] {
      std::vector<bool> acts(parts_.size());
      std::vector<const Dense<T>*> kernels(acts.size());
      std::deque<Dense<T>> gains;
      std::vector<Port<T>> ports;
      Dense<Complex> weights(rule_.modes.height, static_cast<Size>(acts.size()));
      for (std::size_t j = 0; j < acts.size(); ++j) {
        if (parts_[j].kernel && !(kernels[j] = parts_[j].kernel->matrix(step_))) continue;
        if (has_few_ports_ && op_.terms[j].kind == Kind::kDelay) {
          kernels[j] = &gains.emplace_back(split(j, *kernels[j], ports));
        }
        acts[j] = true;
        weigh(j, kernels[j], weights);
      }
      Solver<T> solver = is_sparse_ ? Solver<T>(rule_, host_.factorize(weights))
                                    : dense_solver(acts, kernels, weights);
      if (!ports.empty()) solver.add_ports(std::move(ports), op_.size, host_, work_);
      return solver;
    });
  }

  Solver<T> dense_solver(const std::vector<bool>& acts, const std::vector<const Dense<T>*>& kernels,
                         const Dense<Complex>& weights) {
    const Partition<T>& partition =
        partitions_.try_emplace(acts, op_, rule_, acts, is_filter_, has_few_ports_).first->second;
    std::vector<Dense<T>> factors(acts.size());
    for (std::size_t j = 0; j < acts.size() && partition.whole_rows; ++j) {
      if (acts[j]) factors[j] = factor(j, kernels[j]);
    }
    return Solver<T>(partition, rule_, factors, weights, host_);
  }

  const Operator<T>& op_;
  const Rule<T>& rule_;
  const Host& host_;
  Size copies_;
  bool is_filter_, is_sparse_, has_few_ports_;
  Step step_{};
  std::vector<Part> parts_;
  std::vector<Dense<T>> levels_, powers_;  // for each power of z: its signals, and its map
  std::vector<std::vector<T>> lasts_;
  std::map<std::vector<bool>, Partition<T>> partitions_;
  ByLength<Solver<T>> solvers_;
  typename Solver<T>::Workspace work_;
  Dense<T> residual_, rise_;
  std::vector<double> draws_;
};

// A copy of a filter for each column.
template <class T>
class Filtered : public Kernel<T> {
 public:
  Filtered(const Operator<T>& filter, const Rule<T>& rule, const Clock& clock, const Host& host,
           Size columns)
      : stage_(filter, rule, clock, host, columns, true),
        still_(columns, rule.size),
        first_output_((filter.size - 1) * columns) {}

  const Dense<T>* matrix(const Step& step) override {
    return &matrices_(step.length, [&] { return stage_.transfer(step); });
  }

  void past(const Step& step, const std::vector<T>&, Dense<T>& output) override {
    stage_.begin(step);
    stage_.solve(still_);
    output = still_;
    std::copy_n(stage_.rises()[first_output_], output.entries.size(), output[0]);
    for (Size c = 0; c < output.height; ++c) output[c][0] += stage_.lasts()[first_output_ + c];
  }

  void advance(const Step&, const Dense<T>& rise, const std::vector<T>&) override {
    stage_.solve(rise);
    stage_.advance();
  }

 private:
  Stage<T> stage_;
  Dense<T> still_;
  Size first_output_;
  ByLength<Dense<T>> matrices_;
};

template <class T>
std::unique_ptr<Kernel<T>> kernel_of(const Term<T>& term, const Rule<T>& rule, const Clock& clock,
                                     const Host& host, Size columns) {
  switch (term.kind) {
    case Kind::kDelay:
      return std::make_unique<Delayed<T>>(std::max(clock.ticks(term.parameter), Ticks{0, 1}), rule,
                                          columns);
    case Kind::kFractional:
      return std::make_unique<Fractional<T>>(term.parameter, term.fractional, rule, clock.horizon(),
                                             columns);
    case Kind::kFilter:
      return std::make_unique<Filtered<T>>(term.filter, rule, clock, host, columns);
    default:
      return nullptr;
  }
}

}  // namespace bromwich::steps
