// Sparse matrices, and sums of them.
#include "../chebyshev.hpp"
#include "../gershgorin.hpp"
#include "../sinkhorn.hpp"
#include "../sketch.hpp"
#include "python.hpp"

namespace bromwich::bindings {
namespace {

std::shared_ptr<Terms> make_terms(const std::vector<HeldMatrix>& matrices,
                                  std::shared_ptr<Pattern> support) {
  std::vector<Matrix> views;
  for (const HeldMatrix& matrix : matrices) views.push_back(matrix.view);
  const Unlocked unlocked;
  // The deleter keeps the matrices alive.
  return {new Terms(std::move(views), std::move(support)),
          [matrices](Terms* terms) { delete terms; }};
}

void require_coefficients(const Terms& terms, const std::vector<Complex>& coefficients) {
  require(coefficients.size() == terms.matrices().size(), "one coefficient for each term");
}

template <class T>
py::array assemble(const Terms& terms, const std::vector<Complex>& coefficients) {
  require_coefficients(terms, coefficients);
  Exact<T> values(terms.pattern()->entries());
  {
    const Unlocked unlocked;
    terms.assemble(coefficients.data(), values.mutable_data());
  }
  return values;
}

}  // namespace

void bind_matrices(py::module_& module) {
  py::class_<HeldMatrix>(module, "Matrix")
      .def(py::init<py::object>())
      .def(
          "asymmetry",
          [](const HeldMatrix& self, double limit) { return asymmetry(self.view, limit); },
          py::call_guard<Unlocked>())
      .def(
          "skewness", [](const HeldMatrix& self) { return skewness(self.view); },
          py::call_guard<Unlocked>());

  py::class_<Recurrence>(module, "Recurrence")
      .def(py::init([](const HeldMatrix& adjoint, double damping) {
             return Recurrence(adjoint.view, damping);
           }),
           py::keep_alive<1, 2>());

  py::class_<Pattern, std::shared_ptr<Pattern>>(module, "Pattern")
      .def_readonly("n", &Pattern::n)
      .def_property_readonly("entries", &Pattern::entries)
      .def_property_readonly(
          "starts",
          [](const Pattern& self) { return Exact<Index>(self.n + 1, self.starts.data()); })
      .def_property_readonly("rows", [](const Pattern& self) {
        return Exact<Index>(self.entries(), self.rows.data());
      });

  py::class_<Terms, std::shared_ptr<Terms>>(module, "Terms")
      .def(py::init(&make_terms))
      .def_property_readonly(
          "pattern",
          [](const Terms& self) { return std::const_pointer_cast<Pattern>(self.pattern()); })
      .def("assemble",
           [](const Terms& self, const std::vector<Complex>& coefficients, bool is_complex) {
             return (is_complex ? assemble<Complex> : assemble<double>)(self, coefficients);
           })
      .def("extended_adjoint_product",
           [](const Terms& self, std::vector<Complex> coefficients, In<double> x) {
             require_coefficients(self, coefficients);
             require(x.size() == self.n(), "bad vector");
             Exact<double> y(self.n());
             {
               const Unlocked unlocked;
               const std::vector<double> zero(self.n(), 0.0);
               for (Complex& coefficient : coefficients) coefficient = -coefficient;
               self.extended_residual(coefficients.data(), true, zero.data(), x.data(),
                                      y.mutable_data());
             }
             return y;
           })
      .def("magnitude_product", [](const Terms& self, const std::vector<Complex>& coefficients,
                                   In<double> x, bool transpose) {
        require_coefficients(self, coefficients);
        require(x.size() == self.n(), "bad vector");
        Exact<double> y(self.n());
        {
          const Unlocked unlocked;
          self.magnitude_product(coefficients.data(), transpose, x.data(), y.mutable_data());
        }
        return y;
      });

  module.def("sinkhorn", [](const Terms& terms, const std::vector<double>& weights,
                            In<double> start, int most_sweeps, double settled) {
    require(
        weights.size() == terms.matrices().size() && start.size() == terms.n() && most_sweeps > 0,
        "bad sizes");
    Exact<double> rows(terms.n()), columns(terms.n(), start.data());
    {
      const Unlocked unlocked;
      sinkhorn(terms, weights.data(), most_sweeps, settled, rows.mutable_data(),
               columns.mutable_data());
    }
    return py::make_tuple(rows, columns);
  });

  module.def("sketch_slots", [](Size n) {
    Exact<Index> slots(2 * n);
    sketch_slots(n, slots.mutable_data());
    return slots;
  });

  module.def("range_bounds", [](const HeldMatrix& matrix, const HeldMatrix& adjoint,
                                In<double> masses, In<Complex> turns) {
    require(adjoint.view.n == matrix.view.n && masses.size() == matrix.view.n, "bad sizes");
    Exact<double> bounds(turns.size());
    {
      const Unlocked unlocked;
      range_bounds(matrix.view, adjoint.view, masses.data(), turns.data(), turns.size(),
                   bounds.mutable_data());
    }
    return bounds;
  });
}

}  // namespace bromwich::bindings
