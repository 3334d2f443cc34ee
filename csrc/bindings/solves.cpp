// Analyses, factorizations and solves.
#include "../arnoldi.hpp"
#include "../condensation.hpp"
#include "../prescribed.hpp"
#include "../sweep.hpp"
#include "python.hpp"

namespace bromwich::bindings {
namespace {

py::array copy_of(const double* data, Size length, bool is_complex) {
  if (is_complex) return Exact<Complex>(length, reinterpret_cast<const Complex*>(data));
  return Exact<double>(length, data);
}

// A backend written in Python: factorize(values, strict) gives (solve, entries), or None.
class CallbackFactor : public Factor {
 public:
  CallbackFactor(py::object solve, Size n, bool is_complex)
      : solve_(hold(std::move(solve))), n_(n), is_complex_(is_complex) {}

  void solve(const double* b, double* x, bool adjoint) const override {
    const py::gil_scoped_acquire acquire;
    const py::object result = (*solve_)(copy_of(b, n_, is_complex_), adjoint);
    const py::array values = is_complex_ ? py::array(In<Complex>(result)) : In<double>(result);
    require(values.size() == n_, "the backend returned a vector of the wrong size");
    std::copy_n(static_cast<const double*>(values.data()), is_complex_ ? 2 * n_ : n_, x);
  }

 private:
  Held solve_;
  Size n_;
  bool is_complex_;
};

class CallbackAnalysis : public Analysis {
 public:
  CallbackAnalysis(const Pattern& pattern, py::object factorize)
      : factorize_(hold(std::move(factorize))), n_(pattern.n), entries_(pattern.entries()) {}

  std::unique_ptr<Factor> factorize(Values values, bool strict) const override {
    const py::gil_scoped_acquire acquire;
    const py::object result =
        (*factorize_)(copy_of(values.data, entries_, values.is_complex), strict);
    if (result.is_none()) throw Breakdown();
    const py::tuple parts(result);
    auto factor = std::make_unique<CallbackFactor>(parts[0], n_, values.is_complex);
    factor->entries = parts[1].cast<double>();
    return factor;
  }

 private:
  Held factorize_;
  Size n_, entries_;
};

template <class T>
py::tuple solve(const Factorization& factorization, const In<T>& b, bool adjoint,
                std::optional<Refinement> refinement) {
  require(b.size() == factorization.terms().n(), "the right-hand side has the wrong size");
  Exact<T> x(b.size());
  SolveQuality quality;
  {
    const Unlocked unlocked;
    if (refinement) {
      quality =
          factorization.refined_solve(b.data(), x.mutable_data(), plain_or(adjoint), *refinement);
    } else {
      factorization.solve(b.data(), x.mutable_data(), plain_or(adjoint));
    }
  }
  return py::make_tuple(x, quality);
}

}  // namespace

void bind_backends(py::module_& module) {
  py::register_exception<Breakdown>(module, "Breakdown", PyExc_ArithmeticError);
  py::class_<Analysis, std::shared_ptr<Analysis>>(module, "Analysis");
  module.def("analyse_with", [](const Pattern& pattern, py::object factorize) {
    return std::shared_ptr<Analysis>(new CallbackAnalysis(pattern, std::move(factorize)));
  });
  module.def("analyse_prescribed",
             [](std::shared_ptr<Pattern> pattern, std::shared_ptr<Analysis> rest) {
               return analyse_prescribed(std::move(pattern), std::move(rest));
             });
  py::class_<Condensation, std::shared_ptr<Condensation>>(module, "Condensation")
      .def_property_readonly(
          "small",
          [](const Condensation& self) { return std::const_pointer_cast<Pattern>(self.small); })
      .def("analysis", [](std::shared_ptr<Condensation> self, std::shared_ptr<Analysis> small) {
        return analyse_condensed(std::move(self), std::move(small));
      });
  module.def(
      "condense",
      [](std::shared_ptr<Pattern> pattern, Index fewest) {
        return condense(std::move(pattern), fewest);
      },
      py::call_guard<Unlocked>());
#ifdef BROMWICH_SUITESPARSE
  module.attr("suitesparse_version") = py::tuple(py::cast(suitesparse_version()));
  py::class_<Ordering>(module, "Ordering")
      .def_readonly("entries", &Ordering::entries)
      .def_readonly("flops", &Ordering::flops)
      .def_readonly("missing_diagonal", &Ordering::missing_diagonal);
  module.def("band_width", &band_width);
  module.def("analyse_band",
             [](std::shared_ptr<Pattern> pattern) { return analyse_band(std::move(pattern)); });
  module.def("inertia", [](const Pattern& pattern, const Ordering* ordering, In<double> values,
                           int workers) {
    const bool fits = !ordering || Size(ordering->permutation.size()) == pattern.n;
    require(values.size() == pattern.entries() && fits, "bad shapes");
    Inertia inertia;
    {
      const Unlocked unlocked;
      inertia = inertia_of(pattern, ordering, values.data(), workers);
    }
    return py::make_tuple(inertia.negatives, Exact<double>(pattern.n, inertia.growth.data()));
  });
  module.def("minimum_degree", &minimum_degree, py::call_guard<Unlocked>());
  module.def("nested_dissection", &nested_dissection, py::call_guard<Unlocked>());
  for (const auto& [name, analyse] :
       {std::pair{"analyse_klu", &analyse_klu}, std::pair{"analyse_umfpack", &analyse_umfpack},
        std::pair{"analyse_cholmod", &analyse_cholmod}}) {
    module.def(
        name,
        [analyse = analyse](std::shared_ptr<Pattern> pattern, const Ordering* ordering) {
          return analyse(std::move(pattern), ordering);
        },
        py::call_guard<Unlocked>());
  }
#else
  module.attr("suitesparse_version") = py::none();
#endif
}

void bind_solves(py::module_& module) {
  py::class_<Refinement>(module, "Refinement")
      .def(py::init([](double goal, bool extended, const std::optional<In<double>>& units) {
             Refinement refinement{goal, extended, nullptr};
             if (units) {
               refinement.units = std::make_shared<std::vector<double>>(
                   units->data(), units->data() + units->size());
             }
             return refinement;
           }),
           "goal"_a, "extended"_a, "units"_a = py::none());
  py::class_<SolveQuality>(module, "SolveQuality")
      .def_readonly("first", &SolveQuality::first)
      .def_readonly("error", &SolveQuality::error)
      .def_readonly("backward", &SolveQuality::backward)
      .def_property_readonly("stable", &SolveQuality::stable);

  py::class_<Factorization>(module, "Factorization")
      .def(py::init([](std::shared_ptr<Terms> terms, const Analysis& analysis,
                       std::vector<Complex> coefficients, bool is_complex, bool strict,
                       int workers) {
        const Unlocked unlocked;
        auto factorization = std::make_unique<Factorization>(std::move(terms), is_complex);
        factorization->factorize(analysis, std::move(coefficients), strict, workers);
        return factorization;
      }))
      .def_property_readonly("entries", &Factorization::entries)
      .def("solve_block",
           [](const Factorization& self, In<double> b, int workers) {
             require(b.ndim() == 2 && b.shape(0) == self.terms().n() && workers > 0, "bad block");
             Exact<double> x({b.shape(0), b.shape(1)});
             {
               const Unlocked unlocked;
               self.solve_block(b.data(), x.mutable_data(), b.shape(1), workers);
             }
             return x;
           })
      .def("solve", [](const Factorization& self, const py::array& b, bool adjoint,
                       std::optional<Refinement> refinement) {
        return self.is_complex() ? solve<Complex>(self, b, adjoint, refinement)
                                 : solve<double>(self, b, adjoint, refinement);
      });

  py::class_<Operator>(module, "Operator")
      .def(py::init([](const Factorization& factorization, std::optional<Refinement> refinement,
                       bool adjoint, Size repack_after, std::optional<In<Index>> differential) {
             Operator op{&factorization, refinement, adjoint, repack_after, {}};
             if (differential)
               op.differential.assign(differential->data(),
                                      differential->data() + differential->size());
             for (const Index i : op.differential) require(i >= 0 && i < op.n(), "bad unknown");
             return op;
           }),
           "factorization"_a, "refinement"_a, "adjoint"_a = false,
           "repack_after"_a = kRepackingSolves, "differential"_a = py::none(),
           py::keep_alive<1, 2>());

  py::class_<Sweep>(module, "Sweep")
      .def(py::init<std::shared_ptr<Terms>, std::shared_ptr<Analysis>, int>())
      .def(
          "solve",
          [](Sweep& self, In<Complex> nodes, In<Complex> sources, Refinement refinement,
             Exact<Complex> solutions, bool adjoint, std::optional<Exact<Complex>> corrections) {
            require(sources.ndim() == 2 && sources.shape(1) == self.n() &&
                        solutions.size() == nodes.size() * sources.size() &&
                        (!corrections || corrections->size() == solutions.size()),
                    "bad shapes");
            Exact<double> errors({nodes.size(), sources.shape(0)});
            {
              const Unlocked unlocked;
              self.solve(nodes.data(), nodes.size(), sources.data(), sources.shape(0), adjoint,
                         refinement, solutions.mutable_data(),
                         corrections ? corrections->mutable_data() : nullptr,
                         errors.mutable_data());
            }
            return errors;
          },
          "nodes"_a, "sources"_a, "refinement"_a, "solutions"_a.noconvert(), "adjoint"_a = false,
          "corrections"_a.noconvert() = py::none());
}

}  // namespace bromwich::bindings
