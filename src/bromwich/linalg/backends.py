"""The sparse direct solvers, and the choice among them for a sparsity pattern."""

import importlib.util
import threading
import warnings
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bromwich import _core
from bromwich._arguments import Array, Sparse, as_choice
from bromwich.errors import InputError

BACKENDS = ("umfpack", "klu", "superlu", "scikit-umfpack")
HAS_SUITESPARSE = _core.suitesparse_version is not None

# Flops for each entry of the factors. Above this, dense frontal matrices beat KLU's columns.
_DENSE_FRONTS = 40.0
# Below this size KLU's own analysis, which also finds a block triangular form, costs nothing.
_SMALL = 20_000
_MISSING_SUITESPARSE = (
    "bromwich was built without SuiteSparse; install it (on Debian or Ubuntu, libsuitesparse-dev "
    "and libopenblas-dev) and reinstall bromwich with --no-cache-dir"
)

_Solve = Callable[[Array, bool], Array]


def available_backends() -> tuple[str, ...]:
    """The backends that can run here."""
    native = ("umfpack", "klu") if HAS_SUITESPARSE else ()
    scikit = importlib.util.find_spec("scikits") and importlib.util.find_spec("scikits.umfpack")
    return (*native, "superlu", *(("scikit-umfpack",) if scikit else ()))


def as_backend(backend: Any) -> str:
    """The name of a backend that can run here, or "auto"."""
    as_choice("backend", backend, ("auto", *BACKENDS))
    if backend != "auto" and backend not in available_backends():
        cause = _MISSING_SUITESPARSE if backend != "scikit-umfpack" else "it is not installed"
        raise InputError(f"backend {backend!r} is not available: {cause}")
    return backend


class Layout:
    """A sparsity pattern with its symbolic analyses, shared by all matrices on that pattern."""

    def __init__(self, pattern: _core.Pattern) -> None:
        self.pattern = pattern
        self._lock = threading.RLock()
        self._ordering: _core.Ordering | None = None
        self._analyses: dict[str, _core.Analysis] = {}

    def matrix(self, values: Array) -> Sparse:
        """The matrix with these values on the pattern."""
        return _on_pattern(self.pattern, values)

    def predicted_cost(self) -> tuple[float, float]:
        """The entries in the factors of a real LU, and its flops."""
        if not HAS_SUITESPARSE:
            # Without an ordering to count from, assume the fill of a plane mesh.
            n, entries = self.pattern.n, self.pattern.entries
            mesh = entries > 4 * n
            return (entries * np.log2(n), 4.0 * entries * n**0.5) if mesh else (entries, 20.0 * n)
        ordering = self._minimum_degree()
        return ordering.entries, ordering.flops

    def choose(self, backend: str) -> str:
        """The backend that "auto" stands for."""
        if backend != "auto":
            return backend
        if not HAS_SUITESPARSE:
            _warn_of_missing_suitesparse()
            return "superlu"
        entries, flops = self.predicted_cost()
        return "umfpack" if flops > _DENSE_FRONTS * entries else "klu"

    def analysis(self, backend: str) -> _core.Analysis:
        """The symbolic analysis for a named backend, or for "cholmod"."""
        with self._lock:
            if backend not in self._analyses:
                self._analyses[backend] = self._analyse(backend)
            return self._analyses[backend]

    def analysed(self) -> set[str]:
        """The backends that have an analysis already."""
        with self._lock:
            return set(self._analyses)

    def _minimum_degree(self) -> "_core.Ordering":
        with self._lock:
            if self._ordering is None:
                self._ordering = _core.minimum_degree(self.pattern)
            return self._ordering

    def _analyse(self, backend: str) -> _core.Analysis:
        if backend == "superlu":
            return _core.analyse_with(self.pattern, _SuperLU(self.pattern))
        if backend == "scikit-umfpack":
            return _core.analyse_with(self.pattern, _ScikitUmfpack(self.pattern))
        ordering = self._minimum_degree()
        if backend == "cholmod":
            return _core.analyse_cholmod(self.pattern, ordering)
        # The symmetric ordering counts on diagonal pivots.
        suits = ordering.missing_diagonal <= self.pattern.n // 1000
        if backend == "umfpack":
            return _core.analyse_umfpack(self.pattern, ordering if suits else None)
        large = self.pattern.n > _SMALL
        return _core.analyse_klu(self.pattern, ordering if suits and large else None)


def _on_pattern(pattern: _core.Pattern, values: Array) -> Sparse:
    return sp.csc_array((values, pattern.rows, pattern.starts), shape=(pattern.n, pattern.n))


@cache
def _warn_of_missing_suitesparse() -> None:
    message = f"Using SuperLU, which is several times slower: {_MISSING_SUITESPARSE}."
    warnings.warn(message, UserWarning, stacklevel=2)


class _SuperLU:
    """SciPy's LU. It has no separate symbolic step, and always pivots strictly."""

    def __init__(self, pattern: _core.Pattern) -> None:
        self._pattern = pattern

    def __call__(self, values: Array, strict: bool) -> tuple[_Solve, float] | None:
        try:
            factors = splu(_on_pattern(self._pattern, values))
        except RuntimeError as error:
            if "alloc" in str(error).lower():
                raise MemoryError(str(error)) from None
            return None
        return lambda b, adjoint: factors.solve(b, "H" if adjoint else "N"), factors.nnz


class _ScikitUmfpack:
    """UMFPACK through scikit-umfpack, with one symbolic analysis for each scalar type.

    A context holds only one factorization and reports by warnings, so its routines are used bare.
    """

    def __init__(self, pattern: _core.Pattern) -> None:
        from scikits import umfpack

        self._umfpack = umfpack
        self._n, self._indices = pattern.n, (np.array(pattern.starts), np.array(pattern.rows))
        self._lock = threading.Lock()
        self._analyses: dict[bool, tuple[Any, Any]] = {}

    def __call__(self, values: Array, strict: bool) -> tuple[_Solve, float] | None:
        umfpack, indices, is_complex = self._umfpack, self._indices, values.dtype.kind == "c"
        context, symbolic = self._analysis(is_complex)
        routines, control, info = context.funs, context.control.copy(), context.info.copy()
        control[umfpack.UMFPACK_IRSTEP] = 0  # the caller refines, so solves read no values
        if strict:
            control[[umfpack.UMFPACK_PIVOT_TOLERANCE, umfpack.UMFPACK_SYM_PIVOT_TOLERANCE]] = 1
        status, numeric = routines.numeric(*indices, *_parts(values), symbolic, control, info)
        self._check(status)
        if status == umfpack.UMFPACK_WARNING_singular_matrix:
            routines.free_numeric(numeric)
            return None
        unread = [np.zeros(1)] * (1 + is_complex)

        def solve(b: Array, adjoint: bool) -> Array:
            system = umfpack.UMFPACK_At if adjoint else umfpack.UMFPACK_A
            x = [np.empty(len(b)) for _ in unread]
            self._check(
                routines.solve(system, *indices, *unread, *x, *_parts(b), numeric, control, info)
            )
            return np.column_stack(x).view(b.dtype)[:, 0]

        weakref.finalize(solve, routines.free_numeric, numeric)
        return solve, info[umfpack.UMFPACK_LNZ] + info[umfpack.UMFPACK_UNZ]

    def _analysis(self, is_complex: bool) -> tuple[Any, Any]:
        with self._lock:
            if is_complex not in self._analyses:
                context = self._umfpack.UmfpackContext("zi" if is_complex else "di")
                # Without values UMFPACK takes the diagonal for zero.
                ones = [np.ones(len(self._indices[1]))] * (1 + is_complex)
                status, symbolic = context.funs.symbolic(
                    self._n, self._n, *self._indices, *ones, context.control, context.info
                )
                self._check(status)
                weakref.finalize(self, context.funs.free_symbolic, symbolic)
                self._analyses[is_complex] = context, symbolic
            return self._analyses[is_complex]

    def _check(self, status: int) -> None:
        if status == self._umfpack.UMFPACK_ERROR_out_of_memory:
            raise MemoryError("scikit-umfpack ran out of memory")
        if status < 0:
            raise RuntimeError(f"scikit-umfpack failed with status {status}")


def _parts(values: Array) -> list[Array]:
    """The real part, and the imaginary part if there is one, each contiguous."""
    return [values.real.copy(), values.imag.copy()] if values.dtype.kind == "c" else [values.copy()]
