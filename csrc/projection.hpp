// A family's terms in a small basis, and the factors that make one member of them.
#pragma once

#include "products.hpp"

namespace bromwich {

// The first `sketch` entries of each vector sketch its residual; the rest are in the basis.
template <class T>
struct Projection {
  const T* columns;  // (terms, order, sketch + order): those of E, and then of A
  const T* loads;    // (load terms, sources, sketch + order)
  Size terms, load_terms, sources, sketch, order;

  // The sum of the first `count` terms in the first `used` vectors, by columns.
  std::vector<T> matrix(const T* factors, Size count, Size used) const {
    const Size whole = sketch + order, rows = sketch + used;
    std::vector<T> sum(used * rows);
    for (Size j = 0; j < used; ++j) {
      add_combination(factors, 1, columns + j * whole, order * whole, count, &sum[j * rows], rows);
    }
    return sum;
  }

  std::vector<T> load(const T* factors, Size source, Size used) const {
    const Size whole = sketch + order;
    std::vector<T> sum(sketch + used);
    add_combination(factors, 1, loads + source * whole, sources * whole, load_terms, sum.data(),
                    sketch + used);
    return sum;
  }
};

template <class T>
struct Member {
  const T *pencil_factors, *mass_factors, *load_factors;
  Size mass_terms;
  const T* outputs;  // (output count, order)
  Size output_count;
};

}  // namespace bromwich
