// The queries of reduced models.
#include "../query.hpp"
#include "python.hpp"

namespace bromwich::bindings {
namespace {

// The arguments are grouped as the structures of query.hpp are.
template <class T>
py::object query(Exact<T> columns, In<T> loads, std::array<In<T>, 4> factors,
                 std::tuple<In<Complex>, In<double>, In<double>, In<Complex>, In<double>,
                            In<double>, std::array<double, 4>>
                     rule,
                 In<double> gains, double shift, std::pair<Size, Size> effort,
                 bool keeps_transforms) {
  const auto& [pencil, masses, drives, C] = factors;
  const auto& [nodes, signs, tails, weights, gross, times, safeties] = rule;
  const auto [order, steps] = effort;
  require(columns.ndim() == 3 && loads.ndim() == 3 && C.ndim() == 2, "bad dimensions");
  const Size whole = columns.shape(1), sources = loads.shape(1), p = C.shape(0);
  const Size count = nodes.size(), k = times.size();
  require(0 < order && order <= whole && whole < columns.shape(2) && steps > 0 &&
              loads.shape(2) == columns.shape(2) && pencil.size() == columns.shape(0) &&
              masses.size() <= pencil.size() && drives.size() == loads.shape(0) &&
              C.shape(1) == whole && count > 1 && signs.size() == count && tails.size() == count &&
              weights.size() == sources * k * count && gross.size() == weights.size() &&
              gains.size() == (1 + p) * count,
          "the shapes do not fit together");
  const Projection<T> projection{columns.data(), loads.data(), pencil.size(),
                                 drives.size(),  sources,      columns.shape(2) - whole,
                                 whole};
  const Member<T> member{pencil.data(), masses.data(), drives.data(), masses.size(), C.data(), p};
  const SumRule sums{nodes.data(),
                     signs.data(),
                     tails.data(),
                     weights.data(),
                     gross.data(),
                     times.data(),
                     count,
                     k,
                     {safeties[0], safeties[1], safeties[2], safeties[3]}};
  Exact<T> values({k, order}), outputs({k, p});
  Exact<double> budget({Size{4}, k, 1 + p}), residuals({sources, count});
  Exact<Complex> transforms({sources, count, keeps_transforms ? order : 0});
  const QueryResult<T> result{values.mutable_data(), outputs.mutable_data(), budget.mutable_data(),
                              residuals.mutable_data(),
                              keeps_transforms ? transforms.mutable_data() : nullptr};
  bool is_solved;
  {
    const Unlocked unlocked;
    is_solved = answer_query(projection, member, sums, gains.data(), shift, effort.first,
                             effort.second, result);
  }
  if (!is_solved) return py::none();
  return py::make_tuple(values, outputs, budget, residuals, transforms);
}

template <class T>
void bind_queries_for(py::module_& module) {
  module.def("answer_query", &query<T>, "columns"_a.noconvert(), "loads"_a, "factors"_a, "rule"_a,
             "gains"_a, "shift"_a, "effort"_a, "keeps_transforms"_a);
  module.def(
      "small_transforms",
      [](Exact<T> M, In<T> E, In<T> b, In<Complex> offsets, Size steps) -> py::object {
        const Size order = b.size(), count = offsets.size();
        require(order > 0 && steps > 0 && M.size() == order * order && E.size() == M.size(),
                "the shapes do not fit together");
        Exact<Complex> transforms({count, order});
        bool is_solved;
        {
          const Unlocked unlocked;
          is_solved = small_transforms(M.data(), E.data(), b.data(), order, offsets.data(), count,
                                       steps, transforms.mutable_data());
        }
        return is_solved ? py::object(transforms) : py::none();
      },
      "M"_a.noconvert(), "E"_a, "b"_a, "offsets"_a, "steps"_a);
}

}  // namespace

void bind_queries(py::module_& module) {
  bind_queries_for<double>(module);
  bind_queries_for<Complex>(module);
}

}  // namespace bromwich::bindings
