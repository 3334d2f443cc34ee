# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
# cython: cdivision=True
"""Rank-one matrices ``u v^H``, kept as their factors. Sparse matrices are valid CSC arrays."""

import numpy as np

from libc.math cimport hypot, sqrt

ctypedef fused scalar:
    double
    double complex


def project_on_pattern(
    const int[::1] starts,
    const int[::1] rows,
    const double complex[::1] u,
    const double complex[::1] v,
    scalar[::1] out,
):
    """Writes the entries of ``u v^H`` on the pattern; their real parts if `out` is real."""
    cdef Py_ssize_t column, entry
    cdef double a, b, c, d
    _check(starts, rows, u, v, out.shape[0])
    with nogil:
        for column in range(v.shape[0]):
            c, d = v[column].real, v[column].imag
            for entry in range(starts[column], starts[column + 1]):
                a, b = u[rows[entry]].real, u[rows[entry]].imag
                if scalar is double:
                    out[entry] = a * c + b * d
                else:
                    out[entry].real = a * c + b * d
                    out[entry].imag = b * c - a * d


def project_on_term(
    const int[::1] starts,
    const int[::1] rows,
    const scalar[::1] values,
    const double complex[::1] u,
    const double complex[::1] v,
):
    """The inner product of ``u v^H`` with the term T, which is ``u^H T v``."""
    cdef Py_ssize_t column, entry
    cdef double complex total = 0, inner
    _check(starts, rows, u, v, values.shape[0])
    with nogil:
        for column in range(v.shape[0]):
            inner = 0
            for entry in range(starts[column], starts[column + 1]):
                inner = inner + u[rows[entry]].conjugate() * values[entry]
            total = total + inner * v[column]
    return total


def update_factors(
    const double complex[::1] p,
    const double complex[::1] q,
    const double complex[::1] u,
    const double complex[::1] v,
    double step,
):
    """The unit factors of ``p q^H`` after a step of at most 1 towards ``u v^H``."""
    cdef Py_ssize_t n = p.shape[0]
    if not (n > 0 and q.shape[0] == n and u.shape[0] == n and v.shape[0] == n):
        raise ValueError("the factors must have one length")
    left, right = np.empty(n, complex), np.empty(n, complex)
    cdef double complex[::1] new_p = left, new_q = right
    cdef double complex turn
    cdef double size
    with nogil:
        # A common phase leaves u v^H as it is; this one brings (u, v) closest to (p, q).
        turn = _inner(&u[0], &p[0], n) + _inner(&v[0], &q[0], n)
        size = hypot(turn.real, turn.imag)
        turn = turn * (step / size) if size > 0 else step
        _blend(1 - step, &p[0], turn, &u[0], &new_p[0], n)
        _blend(1 - step, &q[0], turn, &v[0], &new_q[0], n)
    return left, right


cdef _check(
    const int[::1] starts,
    const int[::1] rows,
    const double complex[::1] u,
    const double complex[::1] v,
    Py_ssize_t entries,
):
    cdef Py_ssize_t n = v.shape[0]
    if u.shape[0] != n or starts.shape[0] != n + 1 or not starts[n] == rows.shape[0] == entries:
        raise ValueError("the factors and values do not fit the pattern")


cdef double complex _inner(
    const double complex* x, const double complex* y, Py_ssize_t n
) noexcept nogil:
    cdef double complex total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total = total + x[i].conjugate() * y[i]
    return total


cdef void _blend(
    double a,
    const double complex* x,
    double complex b,
    const double complex* y,
    double complex* out,
    Py_ssize_t n,
) noexcept nogil:
    """out = a x + b y, normalised unless it is zero."""
    cdef double square = 0, scale
    cdef double* parts = <double*> out
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a * x[i] + b * y[i]
        square += out[i].real * out[i].real + out[i].imag * out[i].imag
    scale = 1 / sqrt(square) if square > 0 else 0
    for i in range(2 * n):
        parts[i] *= scale
