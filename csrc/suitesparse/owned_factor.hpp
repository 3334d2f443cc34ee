// CHOLMOD's own types.
#pragma once

#include <cholmod.h>

#include <string>

#include "../backend.hpp"

namespace bromwich {

using Long = SuiteSparse_long;

// A cholmod_factor with the context that allocated it.
struct OwnedFactor {
  cholmod_common common;
  cholmod_factor* factor = nullptr;

  OwnedFactor(const OwnedFactor&) = delete;
  OwnedFactor() {
    cholmod_l_start(&common);
    common.print = 0;
    common.quick_return_if_not_posdef = 1;
  }
  ~OwnedFactor() {
    cholmod_l_free_factor(&factor, &common);
    cholmod_l_finish(&common);
  }
  // Throws unless the last call succeeded.
  void finish_call() {
    if (common.status == CHOLMOD_NOT_POSDEF) throw Breakdown();
    if (common.status == CHOLMOD_OUT_OF_MEMORY || common.status == CHOLMOD_TOO_LARGE) {
      throw std::bad_alloc();
    }
    if (common.status < 0) {
      throw std::runtime_error("CHOLMOD failed with status " + std::to_string(common.status));
    }
    cholmod_l_free_work(&common);
  }
};

// CHOLMOD reads one triangle and ignores the other. The lower one saves it a transpose.
inline cholmod_sparse lower_triangle(const std::vector<Long>& starts, const std::vector<Long>& rows,
                                     const double* values, int xtype) {
  cholmod_sparse matrix{};
  matrix.nrow = matrix.ncol = starts.size() - 1;
  matrix.nzmax = rows.size();
  matrix.p = const_cast<Long*>(starts.data());
  matrix.i = const_cast<Long*>(rows.data());
  matrix.x = const_cast<double*>(values);
  matrix.stype = -1;
  matrix.itype = CHOLMOD_LONG;
  matrix.xtype = xtype;
  matrix.dtype = CHOLMOD_DOUBLE;
  matrix.sorted = matrix.packed = 1;
  return matrix;
}

}  // namespace bromwich
