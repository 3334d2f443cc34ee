// Recurrences on vectors and on small matrices.
#include "../arnoldi.hpp"
#include "../chebyshev.hpp"
#include "../convolution.hpp"
#include "../gram_schmidt.hpp"
#include "../hessenberg.hpp"
#include "../products.hpp"
#include "../sketch.hpp"
#include "python.hpp"

namespace bromwich::bindings {
namespace {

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
        require(basis.ndim() == 2 && basis.shape(1) == op.length() && basis.shape(0) > last &&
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
        require(vector.size() == op.length(), "bad vector");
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
      [](py::array_t<T> rows) {
        require(rows.ndim() == 2, "not a matrix");
        if (rows.strides(1) != sizeof(T)) rows = Exact<T>::ensure(rows);
        if (!rows) throw std::bad_alloc();
        const Size count = rows.shape(0), length = rows.shape(1);
        Exact<double> norms(count);
        double* out = norms.mutable_data();
        for (Size i = 0; i < count; ++i) out[i] = length ? norm(rows.data(i), length) : 0;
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
  module.def(
      "convolve",
      [](In<double> breaks, In<Complex> derivatives, In<double> starts, In<double> ends,
         In<Complex> rates, int workers, bool are_impulses, std::optional<In<Complex>> before) {
        require(starts.size() == ends.size() && workers > 0 &&
                    (!before || before->size() == rates.size()),
                "bad shapes");
        const Piecewise u = piecewise_of(breaks, derivatives, are_impulses);
        Exact<Complex> integrals({rates.size(), ends.size()});
        {
          const Unlocked unlocked;
          convolve(u, starts.data(), ends.data(), ends.size(), rates.data(), rates.size(),
                   integrals.mutable_data(), workers, before ? before->data() : nullptr);
        }
        return integrals;
      },
      "breaks"_a, "derivatives"_a, "starts"_a, "ends"_a, "rates"_a, "workers"_a, "are_impulses"_a,
      "before"_a = py::none());
  module.def("respond",
             [](In<double> lags, In<Complex> weights, int lowest, Complex rate, In<Complex> rates,
                std::optional<In<std::complex<long double>>> precise) {
               require(weights.ndim() == 2 && weights.shape(0) == lags.size() && lowest >= -1 &&
                           (!precise || precise->size() == rates.size()),
                       "bad shapes");
               const auto terms = static_cast<int>(weights.shape(1));
               Exact<Complex> responses({rates.size(), lags.size()});
               Exact<double> sizes({rates.size(), lags.size()});
               {
                 const Unlocked unlocked;
                 respond({lags.data(), weights.data(), lags.size(), terms, lowest, rate},
                         rates.data(), precise ? precise->data() : nullptr, rates.size(),
                         responses.mutable_data(), sizes.mutable_data());
               }
               return std::make_pair(responses, sizes);
             });
}

void bind_passes(py::module_& module) {
  module.def("mixed", [](In<double> weights, In<double> basis, int workers) {
    require(weights.ndim() == 2 && basis.ndim() == 2 && weights.shape(1) == basis.shape(0) &&
                workers > 0,
            "bad shapes");
    const Pass pass{weights.shape(0), basis.shape(0), basis.shape(1), workers};
    Exact<double> rows({pass.height, pass.length});
    double* out = rows.mutable_data();
    {
      const Unlocked unlocked;
      std::fill_n(out, pass.height * pass.length, 0.0);
      pass.mix({weights.data(), pass.count}, {basis.data(), pass.length}, {out, pass.length});
    }
    return rows;
  });
  module.def("take_outside", [](In<double> forces, In<double> states, In<double> duals, Size recent,
                                double little, int workers) {
    require(forces.ndim() == 2 && states.ndim() == 2 && forces.shape(0) > 0 &&
                forces.shape(1) == states.shape(1) && duals.size() == states.size() &&
                recent >= 0 && workers > 0,
            "bad shapes");
    const Pass pass{forces.shape(0), states.shape(0), states.shape(1), workers};
    Exact<double> coordinates({pass.height, pass.count}), rests({pass.height, pass.length});
    Exact<double> last(pass.height), most(pass.height);
    const Outside result{coordinates.mutable_data(), rests.mutable_data(), last.mutable_data(),
                         most.mutable_data()};
    {
      const Unlocked unlocked;
      take_outside(pass, forces.data(), states.data(), duals.data(), recent, little, result);
    }
    return py::make_tuple(coordinates, rests, last, most);
  });
}

}  // namespace

void bind_kernels(py::module_& module) {
  bind_passes(module);
  bind_convolutions(module);
  bind_for_scalar<double>(module);
  bind_for_scalar<Complex>(module);
}

}  // namespace bromwich::bindings
