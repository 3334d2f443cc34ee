// Short random images of long vectors that keep their norms to within some ten per cent.
#pragma once

#include "common.hpp"

namespace bromwich {

// Two folds of coprime lengths, so that two entries rarely meet in both.
constexpr Size kFolds[] = {127, 129};
constexpr Size kSketchLength = kFolds[0] + kFolds[1];

// Entry i of each vector is added, times signs[f, i], to slot i mod kFolds[f] of fold f.
template <class T>
void sketch(const T* vectors, Size count, Size n, const float* signs, T* images) {
  std::fill_n(images, count * kSketchLength, T(0));
  for (Size j = 0; j < count; ++j) {
    T* image = images + j * kSketchLength;
    const float* sign = signs;
    for (const Size length : kFolds) {
      for (Size first = 0; first < n; first += length) {
        const T* block = vectors + j * n + first;
        const Size width = std::min(length, n - first);
        for (Size i = 0; i < width; ++i) image[i] += times(double{sign[first + i]}, block[i]);
      }
      image += length;
      sign += n;
    }
  }
}

}  // namespace bromwich
