#include "products.hpp"

namespace bromwich {
namespace {

constexpr Size kTogether = 4;  // rows of the result that share each pass over the factor

struct Term {
  const double* row;
  double weights[kTogether];
};

// Sums so many quads of each row in registers.
template <Size kQuads>
[[gnu::always_inline]] inline void add_tile(const Term* terms, Size count, Rows<double> out,
                                            Size height, Size first) {
  Quad sums[kTogether][kQuads] = {};
  for (const Term* term = terms; term < terms + count; ++term) {
    const Quad* entries = reinterpret_cast<const Quad*>(term->row + first);
    for (Size r = 0; r < kTogether; ++r) {
      for (Size q = 0; q < kQuads; ++q) sums[r][q] += term->weights[r] * entries[q];
    }
  }
  for (Size r = 0; r < kTogether; ++r) {
    for (Size q = 0; q < kQuads && r < height; ++q) {
      reinterpret_cast<Quad*>(out[r] + first)[q] += sums[r][q];
    }
  }
}

BROMWICH_VECTORIZED void add_terms(const Term* terms, Size count, Rows<double> out, Size height,
                                   Size length) {
  Size i = 0;
  for (; i + 12 <= length; i += 12) add_tile<3>(terms, count, out, height, i);
  for (; i + 4 <= length; i += 4) add_tile<1>(terms, count, out, height, i);
  for (; i < length; ++i) {
    Quad sums = {};
    for (const Term* term = terms; term < terms + count; ++term) {
      sums += term->row[i] * *reinterpret_cast<const Quad*>(term->weights);
    }
    for (Size r = 0; r < height; ++r) out[r][i] += sums[r];
  }
}

// So many rows of the result stay in registers. The last quad of each may overlap the one before.
template <Size kRows, Size kQuads>
[[gnu::always_inline]] inline void add_short_rows(Rows<const double> weights,
                                                  Rows<const double> rows, Rows<double> out,
                                                  Size count, Size length) {
  const auto at = [length](Size q) { return q + 1 < kQuads ? 4 * q : length - 4; };
  Quad sums[kRows][kQuads];
  for (Size r = 0; r < kRows; ++r) {
    for (Size q = 0; q < kQuads; ++q) sums[r][q] = *reinterpret_cast<Quad*>(out[r] + at(q));
  }
  for (Size k = 0; k < count; ++k) {
    for (Size r = 0; r < kRows; ++r) {
      for (Size q = 0; q < kQuads; ++q) {
        sums[r][q] += weights[r][k] * *reinterpret_cast<const Quad*>(rows[k] + at(q));
      }
    }
  }
  for (Size r = 0; r < kRows; ++r) {
    for (Size q = 0; q < kQuads; ++q) *reinterpret_cast<Quad*>(out[r] + at(q)) = sums[r][q];
  }
}

template <Size kQuads>
[[gnu::always_inline]] inline void add_short(Rows<const double> weights, Rows<const double> rows,
                                             Rows<double> out, Size height, Size count,
                                             Size length) {
  for (Size r = 0; r < height; r += 2) {
    const Rows<const double> own{weights[r], weights.stride};
    if (r + 1 < height) {
      add_short_rows<2, kQuads>(own, rows, {out[r], out.stride}, count, length);
    } else {
      add_short_rows<1, kQuads>(own, rows, {out[r], out.stride}, count, length);
    }
  }
}

// These tune speed: a run of the rows stays in the cache, while so many vectors stream past it.
constexpr Size kRun = 3072, kRead = 3, kMixed = 12, kEntriesPerThread = 500000;

// sums[r][k] = rows[r] . vectors[k]
template <Size kRows>
[[gnu::always_inline]] inline void dot_rows(const double* const* rows, const double* const* vectors,
                                            Size length, double (*sums)[kRead]) {
  Quad parts[kRows][kRead] = {};
  Size i = 0;
  for (; i + 4 <= length; i += 4) {
    for (Size r = 0; r < kRows; ++r) {
      const Quad entries = *reinterpret_cast<const Quad*>(rows[r] + i);
      for (Size k = 0; k < kRead; ++k) {
        parts[r][k] += entries * *reinterpret_cast<const Quad*>(vectors[k] + i);
      }
    }
  }
  for (Size r = 0; r < kRows; ++r) {
    for (Size k = 0; k < kRead; ++k) {
      sums[r][k] = (parts[r][k][0] + parts[r][k][2]) + (parts[r][k][1] + parts[r][k][3]);
    }
  }
  for (; i < length; ++i) {
    for (Size r = 0; r < kRows; ++r) {
      for (Size k = 0; k < kRead; ++k) sums[r][k] += rows[r][i] * vectors[k][i];
    }
  }
}

BROMWICH_VECTORIZED void dot_tile(const double* const* rows, Size height,
                                  const double* const* vectors, Size length,
                                  double (*sums)[kRead]) {
  if (height <= 2) return dot_rows<2>(rows, vectors, length, sums);
  dot_rows<kTogether>(rows, vectors, length, sums);
}

int threads_for(const Pass& pass) {
  return static_cast<int>(
      std::clamp<Size>(pass.count * pass.length / kEntriesPerThread, 1, pass.workers));
}

}  // namespace

void Pass::read(Rows<const double> rows, Rows<const double> basis, Rows<double> overlaps) const {
  const int threads = threads_for(*this);
  run_threads(threads, [&](int thread) {
    const Size begin = count * thread / threads, end = count * (thread + 1) / threads;
    for (Size i = 0; i < length; i += kRun) {
      for (Size first = begin; first < end; first += kRead) {
        for (Size top = 0; top < height; top += kTogether) {
          // A tile that is not full repeats its last row or vector.
          const double *left[kTogether], *right[kRead];
          for (Size r = 0; r < kTogether; ++r) left[r] = rows[std::min(top + r, height - 1)] + i;
          for (Size k = 0; k < kRead; ++k) right[k] = basis[std::min(first + k, end - 1)] + i;
          double sums[kTogether][kRead];
          dot_tile(left, height - top, right, std::min(kRun, length - i), sums);
          for (Size r = 0; r < std::min(kTogether, height - top); ++r) {
            for (Size k = 0; k < std::min(kRead, end - first); ++k) {
              overlaps[top + r][first + k] += sums[r][k];
            }
          }
        }
      }
    }
  });
}

void Pass::mix(Rows<const double> weights, Rows<const double> basis, Rows<double> rows) const {
  const int threads = threads_for(*this);
  run_threads(threads, [&](int thread) {
    for (Size i = thread * kRun; i < length; i += threads * kRun) {
      if (height == 1) {
        add_combination(weights.data, 1, basis.data + i, basis.stride, count, rows.data + i,
                        std::min(kRun, length - i));
        continue;
      }
      for (Size first = 0; first < count; first += kMixed) {
        add_product({weights.data + first, weights.stride}, {basis[first] + i, basis.stride},
                    {rows.data + i, rows.stride}, height, std::min(kMixed, count - first),
                    std::min(kRun, length - i));
      }
    }
  });
}

BROMWICH_WIDE void add_combination(const double* weights, Size step, const double* rows,
                                   Size stride, Size count, double* out, Size length) {
  Size k = 0;
  for (; k + 4 <= count; k += 4) {
    const double *w = weights + k * step, *row = rows + k * stride;
    const double a = w[0], b = w[step], c = w[2 * step], d = w[3 * step];
    if (a == 0 && b == 0 && c == 0 && d == 0) continue;
#pragma omp simd
    for (Size i = 0; i < length; ++i) {
      out[i] +=
          (a * row[i] + b * row[stride + i]) + (c * row[2 * stride + i] + d * row[3 * stride + i]);
    }
  }
  for (; k < count; ++k) {
    const double a = weights[k * step];
#pragma omp simd
    for (Size i = 0; i < length; ++i) out[i] += a * rows[k * stride + i];
  }
}

void add_combination(const Complex* weights, Size step, const Complex* rows, Size stride,
                     Size count, Complex* out, Size length) {
  for (Size k = 0; k < count; ++k) add_scaled(weights[k * step], rows + k * stride, out, length);
}

void add_product(Rows<const double> weights, Rows<const double> rows, Rows<double> out, Size height,
                 Size count, Size length) {
  std::vector<Term> terms(count);
  for (Size first = 0; first < height; first += kTogether) {
    const Size together = std::min(kTogether, height - first);
    Size used = 0;
    for (Size k = 0; k < count; ++k) {
      Term& term = terms[used];
      bool is_zero = true;  // as the weights of far nodes are at late times
      term.row = rows[k];
      for (Size r = 0; r < kTogether; ++r) {
        term.weights[r] = r < together ? weights[first + r][k] : 0;
        is_zero &= term.weights[r] == 0;
      }
      used += !is_zero;
    }
    add_terms(terms.data(), used, {out[first], out.stride}, together, length);
  }
}

BROMWICH_VECTORIZED void add_short_product(Rows<const double> weights, Rows<const double> rows,
                                           Rows<double> out, Size height, Size count, Size length) {
  if (length <= 4) return add_short<1>(weights, rows, out, height, count, length);
  if (length <= 8) return add_short<2>(weights, rows, out, height, count, length);
  if (length <= 12) return add_short<3>(weights, rows, out, height, count, length);
  add_short<4>(weights, rows, out, height, count, length);
}

void add_product(Rows<const Complex> weights, Rows<const Complex> rows, Rows<Complex> out,
                 Size height, Size count, Size length) {
  for (Size r = 0; r < height; ++r) {
    add_combination(weights[r], 1, rows.data, rows.stride, count, out[r], length);
  }
}

}  // namespace bromwich
