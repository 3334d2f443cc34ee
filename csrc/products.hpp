// Products of small dense matrices, which are stored by rows.
#pragma once

#include "common.hpp"

namespace bromwich {

// out += sum of weights[k * step] * rows[k, :], for rows that are `stride` apart.
void add_combination(const double* weights, Size step, const double* rows, Size stride, Size count,
                     double* out, Size length);
void add_combination(const Complex* weights, Size step, const Complex* rows, Size stride,
                     Size count, Complex* out, Size length);

template <class T>
struct Rows {
  T* data;
  Size stride;

  T* operator[](Size row) const { return data + row * stride; }
};

// out += weights * rows, which are `height` by `count` and `count` by `length`.
void add_product(Rows<const double> weights, Rows<const double> rows, Rows<double> out, Size height,
                 Size count, Size length);
void add_product(Rows<const Complex> weights, Rows<const Complex> rows, Rows<Complex> out,
                 Size height, Size count, Size length);

}  // namespace bromwich
