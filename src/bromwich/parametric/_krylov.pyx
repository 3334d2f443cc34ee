# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
# cython: cdivision=True
"""The Arnoldi process for a small dense pencil, where each step is too short for Python."""

from libcpp.complex cimport complex as cpp_complex

ctypedef fused scalar:
    double
    cpp_complex[double]


cdef extern from "common.hpp" namespace "bromwich" nogil:
    double conjugate(double)
    cpp_complex[double] conjugate(cpp_complex[double])
    double dot(const double*, const double*, Py_ssize_t)
    cpp_complex[double] dot(const cpp_complex[double]*, const cpp_complex[double]*, Py_ssize_t)
    void add_scaled(double, const double*, double*, Py_ssize_t)
    void add_scaled(
        cpp_complex[double], const cpp_complex[double]*, cpp_complex[double]*, Py_ssize_t
    )
    double norm(const double*, Py_ssize_t)
    const double kEpsilon


def arnoldi(
    const double[:, ::1] lu,
    const int[::1] pivots,
    const double[:, ::1] masses,
    double[:, ::1] basis,
    double[:, ::1] columns,
):
    """Arnoldi on ``M^{-1} E`` from ``M^{-1} basis[0]``. Returns the steps, and the start's norm.

    `lu` is the transpose of LAPACK's factors of ``M^H``, and `masses` is ``conj(E)``. `columns`
    starts as zeros and gets the transposed Hessenberg matrix. Complex arrays come as real views.
    """
    cdef Py_ssize_t n = lu.shape[0], width = lu.shape[1], capacity = columns.shape[0], steps
    if not (
        0 < capacity <= n == pivots.shape[0] == masses.shape[0]
        and width == masses.shape[1] == basis.shape[1]
        and width in (n, 2 * n)
        and basis.shape[0] == capacity + 1
        and columns.shape[1] == width // n * (capacity + 1)
    ):
        raise ValueError("the shapes do not fit together")
    cdef double start
    with nogil:
        if width == n:
            steps = run(
                &lu[0, 0], &pivots[0], &masses[0, 0], &basis[0, 0], &columns[0, 0],
                n, capacity, &start,
            )
        else:
            steps = run(
                <const cpp_complex[double]*> &lu[0, 0],
                &pivots[0],
                <const cpp_complex[double]*> &masses[0, 0],
                <cpp_complex[double]*> &basis[0, 0],
                <cpp_complex[double]*> &columns[0, 0],
                n, capacity, &start,
            )
    return steps, start


cdef Py_ssize_t run(
    const scalar* lu,
    const int* pivots,
    const scalar* masses,
    scalar* basis,
    scalar* columns,
    Py_ssize_t n,
    Py_ssize_t capacity,
    double* start,
) noexcept nogil:
    cdef Py_ssize_t step, i, _, parts = sizeof(scalar) // sizeof(double)
    cdef scalar* w
    cdef scalar* column
    cdef scalar overlap
    cdef double before, remainder
    solve(lu, pivots, basis, n)
    start[0] = normalize(<double*> basis, parts * n)
    for step in range(capacity):
        w, column = basis + (step + 1) * n, columns + step * (capacity + 1)
        for i in range(n):
            w[i] = dot(masses + i * n, basis + step * n, n)
        solve(lu, pivots, w, n)
        before = norm(<double*> w, parts * n)
        for _ in range(2):
            for i in range(step + 1):
                overlap = dot(basis + i * n, w, n)
                column[i] = column[i] + overlap
                add_scaled(-overlap, basis + i * n, w, n)
        remainder = normalize(<double*> w, parts * n)
        (<double*> (column + step + 1))[0] = remainder
        if not remainder > kEpsilon * before:
            return step + 1
    return capacity


cdef void solve(const scalar* lu, const int* pivots, scalar* x, Py_ssize_t n) noexcept nogil:
    """``M = U^H L^H P^T``"""
    cdef Py_ssize_t j
    for j in range(n):
        x[j] = (x[j] - dot(lu + j * n, x, j)) / conjugate(lu[j * n + j])
    for j in range(n - 1, -1, -1):
        x[j] = x[j] - dot(lu + j * n + j + 1, x + j + 1, n - j - 1)
    for j in range(n - 1, -1, -1):
        x[j], x[pivots[j]] = x[pivots[j]], x[j]


cdef double normalize(double* x, Py_ssize_t n) noexcept nogil:
    cdef double size = norm(x, n)
    cdef Py_ssize_t i
    if size > 0:
        for i in range(n):
            x[i] /= size
    return size
