// The Python face of the kernels. The Python package validates; here only sizes are checked.
#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "arnoldi.hpp"
#include "chebyshev.hpp"
#include "condensation.hpp"
#include "convolution.hpp"
#include "gershgorin.hpp"
#include "hessenberg.hpp"
#include "prescribed.hpp"
#include "query.hpp"
#include "sinkhorn.hpp"
#include "sketch.hpp"
#include "sweep.hpp"

namespace py = pybind11;
using namespace bromwich;
using namespace py::literals;

namespace {

template <class T>
using In = py::array_t<T, py::array::c_style | py::array::forcecast>;
template <class T>
using Exact = py::array_t<T, py::array::c_style>;  // bound with noconvert, so never a copy

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

struct Unlocked {
  Unlocked() {}
  // A call that Ctrl-C abandoned may end while Python exits. Asking for the GIL would then abort.
  ~Unlocked() {
    while (was_running && !Py_IsInitialized()) std::this_thread::sleep_for(std::chrono::hours(1));
  }
  const bool was_running = Py_IsInitialized();
  py::gil_scoped_release release;
  FlushSubnormals flush;
};

// A Python object that may be dropped on a thread without the GIL.
using Held = std::shared_ptr<py::object>;
Held hold(py::object object) {
  return Held(new py::object(std::move(object)), [](py::object* held) {
    const py::gil_scoped_acquire acquire;
    delete held;
  });
}

// A SciPy CSC matrix, kept alive.
struct HeldMatrix {
  Matrix view;
  Held arrays;

  explicit HeldMatrix(const py::object& matrix) {
    const In<Index> starts(matrix.attr("indptr")), rows(matrix.attr("indices"));
    const py::array data(matrix.attr("data"));
    const bool is_complex = data.dtype().kind() == 'c';
    const py::array values = is_complex ? py::array(In<Complex>(data)) : In<double>(data);
    const auto shape = matrix.attr("shape").cast<std::pair<Size, Size>>();
    require(shape.first == shape.second && starts.size() == shape.first + 1, "not square");
    require(matrix.attr("format").cast<std::string>() == "csc" &&
                matrix.attr("has_canonical_format").cast<bool>(),
            "not a canonical CSC matrix");
    view = {static_cast<Index>(shape.first), starts.data(), rows.data(),
            static_cast<const double*>(values.data()), is_complex};
    arrays = hold(py::make_tuple(starts, rows, values));
  }
};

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

template <class T>
Hessenberg<T> hessenberg(const Exact<T>& columns, Size order) {
  require(columns.ndim() == 2 && 0 < order && order <= columns.shape(0) && order < columns.shape(1),
          "bad order");
  return {columns.data(), columns.shape(1), order};
}

template <class T>
void bind_for_scalar(py::module_& module) {
  module.def(
      "arnoldi",
      [](const Operator& op, Exact<T> basis, Exact<T> columns, Size first, Size last, int workers) {
        hessenberg(columns, last);
        require(basis.ndim() == 2 && basis.shape(1) == op.n() && basis.shape(0) > last &&
                    first >= 0 && workers > 0,
                "bad basis");
        const Unlocked unlocked;
        const ArnoldiProgress progress = arnoldi(op, basis.mutable_data(), columns.mutable_data(),
                                                 columns.shape(1), first, last, workers);
        return std::make_pair(progress.steps, progress.error);
      },
      "op"_a, "basis"_a.noconvert(), "columns"_a.noconvert(), "first"_a, "last"_a, "workers"_a);
  module.def(
      "power_steps",
      [](const Operator& op, Exact<T> vector, double scale, double offset, Size steps) {
        require(vector.size() == op.n(), "bad vector");
        const Unlocked unlocked;
        return power_steps(op, vector.mutable_data(), scale, offset, steps);
      },
      "op"_a, "vector"_a.noconvert(), "scale"_a, "offset"_a, "steps"_a);
  module.def(
      "shifted_solves",
      [](Exact<T> columns, Size order, In<Complex> diagonals, In<Complex> scales) {
        const Hessenberg<T> H = hessenberg(columns, order);
        require(diagonals.size() == scales.size(), "one scale for each diagonal");
        Exact<Complex> solutions({scales.size(), order});
        {
          const Unlocked unlocked;
          shifted_solves(H, diagonals.data(), scales.data(), scales.size(),
                         solutions.mutable_data());
        }
        return solutions;
      },
      "columns"_a.noconvert(), "order"_a, "diagonals"_a, "scales"_a);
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
  module.def(
      "polynomial_growth",
      [](Exact<T> columns, Size order, In<Complex> points, In<double> limits) {
        const Hessenberg<T> H = hessenberg(columns, order);
        require(points.size() == limits.size(), "one limit for each point");
        Exact<double> growth(points.size());
        {
          const Unlocked unlocked;
          polynomial_growth(H, points.data(), limits.data(), points.size(), growth.mutable_data());
        }
        return growth;
      },
      "columns"_a.noconvert(), "order"_a, "points"_a, "limits"_a);
  module.def(
      "chebyshev_steps",
      [](const Recurrence& recurrence, Exact<T> vectors, int workers) {
        require(vectors.ndim() == 2 && vectors.shape(1) == recurrence.n() && workers > 0,
                "bad vectors");
        const Unlocked unlocked;
        recurrence.advance(vectors.mutable_data(), vectors.shape(0), workers);
      },
      "recurrence"_a, "vectors"_a.noconvert(), "workers"_a);
  module.def(
      "row_norms",
      [](Exact<T> rows) {
        require(rows.ndim() == 2, "not a matrix");
        const Size count = rows.shape(0), length = rows.shape(1);
        Exact<double> norms(count);
        double* out = norms.mutable_data();
        for (Size i = 0; i < count; ++i) out[i] = norm(rows.data() + i * length, length);
        return norms;
      },
      "rows"_a.noconvert());
  module.def(
      "sketch",
      [](Exact<T> vectors, In<float> signs) {
        require(vectors.ndim() == 2 && signs.size() == 2 * vectors.shape(1), "bad shapes");
        Exact<T> images({vectors.shape(0), kSketchLength});
        {
          const Unlocked unlocked;
          sketch(vectors.data(), vectors.shape(0), vectors.shape(1), signs.data(),
                 images.mutable_data());
        }
        return images;
      },
      "vectors"_a.noconvert(), "signs"_a);
}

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
        factorization->factorize(analysis, std::move(coefficients), strict);
        factorization->share_among(workers);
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
                       bool adjoint, Size repack_after) {
             return Operator{&factorization, refinement, adjoint, repack_after};
           }),
           "factorization"_a, "refinement"_a, "adjoint"_a = false,
           "repack_after"_a = kRepackingSolves, py::keep_alive<1, 2>());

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

void bind_convolutions(py::module_& module) {
  module.def("phi", [](In<Complex> arguments, int order) {
    require(order >= 0, "bad order");
    std::vector<Size> shape{order + 1};
    shape.insert(shape.end(), arguments.shape(), arguments.shape() + arguments.ndim());
    Exact<Complex> values(shape);
    {
      const Unlocked unlocked;
      std::vector<Complex> phi(order + 1);
      const Size count = arguments.size();
      Complex* out = values.mutable_data();
      for (Size i = 0; i < count; ++i) {
        phi_functions(arguments.data()[i], order, phi.data());
        for (int k = 0; k <= order; ++k) out[k * count + i] = phi[k];
      }
    }
    return values;
  });
  module.def("convolve", [](In<double> breaks, In<Complex> derivatives, In<double> starts,
                            In<double> ends, In<Complex> rates, int workers, bool are_impulses) {
    require(derivatives.ndim() == 2 && derivatives.shape(0) == breaks.size() &&
                derivatives.size() > 0 && (!are_impulses || derivatives.shape(1) == 1) &&
                starts.size() == ends.size() && workers > 0,
            "bad shapes");
    Exact<Complex> integrals({rates.size(), ends.size()});
    {
      const Unlocked unlocked;
      const Piecewise u{breaks.data(), derivatives.data(), breaks.size(),
                        static_cast<int>(derivatives.shape(1)), are_impulses};
      convolve(u, starts.data(), ends.data(), ends.size(), rates.data(), rates.size(),
               integrals.mutable_data(), workers);
    }
    return integrals;
  });
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  bind_matrices(module);
  bind_backends(module);
  bind_solves(module);
  bind_convolutions(module);
  bind_for_scalar<double>(module);
  bind_for_scalar<Complex>(module);
}
