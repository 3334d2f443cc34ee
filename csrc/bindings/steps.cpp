// A run of steps for a system with memory.
#include "../steps/march.hpp"
#include "../steps/scaling.hpp"
#include "python.hpp"

namespace bromwich::bindings {
namespace {

using steps::Dense;

template <class T>
Dense<T> dense_of(const py::handle& object) {
  const auto array = object.cast<In<T>>();
  require(array.ndim() == 2, "not a matrix");
  Dense<T> dense(array.shape(0), array.shape(1));
  std::copy_n(array.data(), array.size(), dense.entries.begin());
  return dense;
}

template <class T>
std::vector<T> vector_of(const py::handle& object) {
  const auto array = object.cast<In<T>>();
  return {array.data(), array.data() + array.size()};
}

// The shape, and each term's power, rows, columns, values, kind and what describes its kernel.
template <class T>
steps::Operator<T> operator_of(const py::tuple& given, Size degree) {
  steps::Operator<T> op{given[0].cast<Size>(), given[1].cast<Size>(), {}};
  require(0 < op.size && op.size < op.width, "bad shape");
  for (const py::handle& item : given[2]) {
    const auto own = item.cast<py::tuple>();
    steps::Term<T>& term = op.terms.emplace_back();
    term.power = own[0].cast<int>(), term.kind = static_cast<steps::Kind>(own[4].cast<int>());
    const auto rows = vector_of<Index>(own[1]), columns = vector_of<Index>(own[2]);
    const auto values = vector_of<T>(own[3]);
    require(term.power >= 0 && rows.size() == values.size() && columns.size() == values.size(),
            "bad term");
    for (std::size_t k = 0; k < values.size(); ++k) {
      require(0 <= rows[k] && rows[k] < op.size && 0 <= columns[k] && columns[k] < op.width,
              "no such entry");
      term.entries.push_back({rows[k], columns[k], values[k]});
    }
    if (term.kind == steps::Kind::kFilter) {
      term.filter = operator_of<T>(own[5], degree);
    } else if (term.kind != steps::Kind::kPlain) {
      term.parameter = own[5].cast<double>();
    }
    if (term.kind == steps::Kind::kFractional) {
      term.fractional = dense_of<T>(own[6]);
      require(term.fractional.height == degree && term.fractional.width == degree, "bad power");
    }
  }
  return op;
}

steps::Host host_of(const py::object& factorize, const py::object& checkpoint, Size n) {
  steps::Host host;
  const py::dict exported = lapack_routines();
  if (!find_routine(exported, "dgetrf", host.dgetrf) ||
      !find_routine(exported, "zgetrf", host.zgetrf)) {
    host.dgetrf = nullptr;
  }
  host.checkpoint = [&checkpoint] {
    const py::gil_scoped_acquire acquire;
    checkpoint();
  };
  if (factorize.is_none()) return host;
  host.factorize = [&factorize, n](const Dense<Complex>& weights) {
    const py::gil_scoped_acquire acquire;
    const Size modes = weights.height;
    const Held solve = hold(factorize(Exact<Complex>({modes, weights.width}, weights[0])));
    return [solve, n, modes](Complex* x) {
      const py::gil_scoped_acquire again;
      const In<Complex> solved((*solve)(Exact<Complex>({n, modes}, x)));
      require(solved.size() == n * modes, "bad solution");
      std::copy_n(solved.data(), n * modes, x);
    };
  };
  return host;
}

using HeldSignal = std::pair<std::vector<std::tuple<Complex, Complex, int, double>>,
                             std::vector<std::pair<In<double>, In<Complex>>>>;

// The arguments are grouped as the structures of march.hpp are.
template <class T>
py::tuple march(Exact<T> coordinates, Exact<double> doubts, Exact<double> losses, In<double> times,
                py::tuple rule, py::tuple op, std::vector<HeldSignal> signals,
                std::tuple<std::vector<int>, In<T>, In<T>, int> watched,
                std::tuple<double, double, double, double, double, double, Size> control,
                std::vector<std::pair<double, double>> ringing, std::array<double, 8> margins,
                py::object factorize, py::object checkpoint) {
  const auto& [orders, readings, offset, measure] = watched;
  const steps::Rule<T> polynomials(vector_of<double>(rule[0]), vector_of<double>(rule[1]),
                                   vector_of<Complex>(rule[2]), dense_of<Complex>(rule[3]),
                                   dense_of<Complex>(rule[4]));
  require(coordinates.ndim() == 3 && coordinates.shape(0) == times.size() && times.size() > 0,
          "bad times");
  steps::Model<T> model{operator_of<T>(op, polynomials.size),
                        {},
                        orders,
                        static_cast<int>(coordinates.shape(1)),
                        coordinates.shape(2),
                        dense_of<T>(readings),
                        vector_of<T>(offset),
                        static_cast<steps::Measure>(measure)};
  const Size width = model.derivatives * model.visible;
  require(model.readings.width == width && model.readings.height == offset.size() &&
              offset.size() > 0 && model.visible <= model.op.size &&
              static_cast<Size>(orders.size()) == model.op.width &&
              *std::min_element(orders.begin(), orders.end()) >= 0 &&
              static_cast<Size>(signals.size()) == model.op.width - model.op.size,
          "the shapes do not fit together");
  const Size judged = model.measure == steps::Measure::kStates ? 1 : offset.size();
  require(doubts.size() == times.size() * judged && losses.size() == doubts.size(), "bad doubts");
  for (const auto& [modes, records] : signals) {
    steps::Signal& signal = model.signals.emplace_back();
    for (const auto& [weight, rate, power, delay] : modes)
      signal.modes.push_back({weight, rate, power, delay});
    for (const auto& [breaks, derivatives] : records) {
      signal.records.push_back(piecewise_of(breaks, derivatives, false));
    }
  }
  const auto [horizon, level, peak_share, longest, fastest, reach, most_trials] = control;
  std::vector<steps::Root> roots;
  for (const auto& [frequency, decay] : ringing) roots.push_back({frequency, decay});
  const steps::Margins own =
      std::apply([](auto... each) { return steps::Margins{each...}; }, margins);
  const steps::Host host = host_of(factorize, checkpoint, model.op.size);
  const std::vector<double> wanted = vector_of<double>(times);
  std::vector<double> norms(wanted.size());
  const Rows<T> rows{coordinates.mutable_data(), width};
  steps::Run run;
  {
    const Unlocked unlocked;
    run =
        steps::march(model, polynomials,
                     {horizon, level, peak_share, longest, fastest, reach, most_trials, roots, own},
                     host, wanted, rows, norms.data(), {doubts.mutable_data(), judged},
                     {losses.mutable_data(), judged});
  }
  return py::make_tuple(static_cast<int>(run.ending), run.time, run.trials,
                        Exact<double>(times.size(), norms.data()));
}

Exact<double> row_scales(In<double> sizes) {
  require(sizes.ndim() == 3 && sizes.shape(1) == sizes.shape(2), "not a stack of square matrices");
  const Size count = sizes.shape(0), n = sizes.shape(1);
  Exact<double> scales({count, n, Size{1}});
  Dense<double> own(n, n);
  for (Size k = 0; k < count; ++k) {
    std::copy_n(sizes.data() + k * n * n, n * n, own.entries.begin());
    std::copy_n(steps::row_scales(own).begin(), n, scales.mutable_data() + k * n);
  }
  return scales;
}

template <class T>
void bind_steps_for(py::module_& module) {
  module.def("march", &march<T>, "coordinates"_a.noconvert(), "doubts"_a.noconvert(),
             "losses"_a.noconvert(), "times"_a, "rule"_a, "operator"_a, "signals"_a, "watched"_a,
             "control"_a, "ringing"_a, "margins"_a, "factorize"_a, "checkpoint"_a);
}

}  // namespace

void bind_steps(py::module_& module) {
  module.def("row_scales", &row_scales, "sizes"_a);
  bind_steps_for<double>(module);
  bind_steps_for<Complex>(module);
}

}  // namespace bromwich::bindings
