// Short random images of long vectors that keep their norms to within some ten per cent.
#pragma once

#include "common.hpp"

namespace bromwich {

// Two folds of coprime lengths, so that two entries rarely meet in both.
constexpr Size kFolds[] = {127, 129};
constexpr Size kSketchLength = kFolds[0] + kFolds[1];

// A scrambled counter, by rounds of multiplying and folding the high bits down.
inline std::uint32_t scrambled(std::uint64_t count) {
  constexpr std::uint64_t kGolden = 0x9e3779b97f4a7c15;
  count = (count + 1) * kGolden;
  return static_cast<std::uint32_t>(((count ^ (count >> 29)) * kGolden) >> 32);
}

// Where the block of a fold that starts at entry `first` of n goes.
inline Size first_slot(Size first, Size length, Size n) {
  return static_cast<Size>((std::uint64_t{scrambled(first + length * n)} * length) >> 32);
}

// slots[f, i] is where entry i goes in fold f.
inline void sketch_slots(Size n, Index* slots) {
  Size before = 0;
  for (const Size length : kFolds) {
    for (Size i = 0; i < n; ++i) {
      *slots++ = static_cast<Index>(before + (first_slot(i - i % length, length, n) + i) % length);
    }
    before += length;
  }
}

// In fold f, each block of kFolds[f] entries is added, times signs[f, :], to the slots from a
// pseudorandom one on. So no distance between two unknowns always puts them in the same slots.
template <class T>
BROMWICH_VECTORIZED void sketch(const T* vectors, Size count, Size n, const float* signs,
                                T* images) {
  std::fill_n(images, count * kSketchLength, T(0));
  for (Size j = 0; j < count; ++j) {
    T* image = images + j * kSketchLength;
    const float* sign = signs;
    for (const Size length : kFolds) {
      T unwrapped[2 * kSketchLength] = {};
      for (Size first = 0; first < n; first += length) {
        const T* block = vectors + j * n + first;
        T* slots = unwrapped + first_slot(first, length, n);
        const Size width = std::min(length, n - first);
#pragma omp simd
        for (Size i = 0; i < width; ++i) slots[i] += times(double{sign[first + i]}, block[i]);
      }
      for (Size i = 0; i < length; ++i) image[i] = unwrapped[i] + unwrapped[length + i];
      image += length;
      sign += n;
    }
  }
}

}  // namespace bromwich
