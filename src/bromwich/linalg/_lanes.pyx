# cython: language_level=3, boundscheck=False
"""The binding of csrc/lanes.hpp."""

import numpy as np

from libcpp.complex cimport complex as cpp_complex
from libcpp.memory cimport unique_ptr

ctypedef const cpp_complex[double]* Values

cdef extern from "lanes.hpp" namespace "bromwich::lanes" nogil:
    cdef cppclass NativePlan "bromwich::lanes::Plan":
        int n
        NativePlan(int, const int*, const int*, Values, Values) except +

    const double kUnstable
    void smallest_values(const NativePlan&, Values, Py_ssize_t, Values, double, double*) except +

UNSTABLE = kUnstable


cdef class Plan:
    """E and A in pivot order, as values on one valid CSC pattern."""

    cdef unique_ptr[NativePlan] native

    def __cinit__(
        self,
        const int[::1] starts,
        const int[::1] rows,
        const double complex[::1] E,
        const double complex[::1] A,
    ):
        cdef int n = starts.shape[0] - 1
        if not starts[n] == rows.shape[0] == E.shape[0] == A.shape[0]:
            raise ValueError("the values do not fit the pattern")
        with nogil:
            self.native.reset(
                new NativePlan(n, &starts[0], &rows[0], <Values> &E[0], <Values> &A[0])
            )

    def smallest_values(
        self, const double complex[::1] points, const double complex[::1] start, double tol
    ):
        """sigma_min at each point; negative where it was not found, `UNSTABLE` for the pivots."""
        if start.shape[0] != self.native.get().n:
            raise ValueError("the start does not fit the pattern")
        sigmas = np.empty(points.shape[0])
        cdef double[::1] out = sigmas
        with nogil:
            smallest_values(
                self.native.get()[0], <Values> &points[0], len(out), <Values> &start[0], tol, &out[0]
            )
        return sigmas
