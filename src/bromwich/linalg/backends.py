"""The sparse direct solvers, and the choice among them for a sparsity pattern."""

import importlib.util
import queue
import threading
import warnings
import weakref
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bromwich import _core
from bromwich._arguments import Array, Sparse, as_choice
from bromwich._host import is_explained, memory_at_hand, out_of_memory, serial_blas
from bromwich.errors import InputError
from bromwich.parallel import allowed_threads, checkpoint, interruptible, threads_that_fit

BACKENDS = ("umfpack", "klu", "superlu", "scikit-umfpack")
HAS_SUITESPARSE = _core.suitesparse_version is not None

# Flops for each entry of the factors. Above this, dense frontal matrices beat KLU's columns.
_DENSE_FRONTS = 40.0
# Below this size KLU's own analysis, which also finds a block triangular form, costs nothing.
_SMALL = 20_000
# Eliminating kinematic rows pays in a matrix with this many entries, and this share of such rows.
_CONDENSED_ENTRIES, _PAIR_SHARE = 5000, 0.125
# A band of up to so many times a matrix's entries has about the fill of any ordering, and saves
# looking for one. A wider band wins if it has up to so many times the entries of a sparse factor.
_TIGHT_BAND, _BAND_ALLOWANCE = 3.0, 1.25
_NARROWEST_BAND = 16  # below it, LAPACK's calls cost more than their work
# With so many flops for each entry of the matrix, nested dissection saves more than it costs.
_WORTH_DISSECTING = 3e4
_THREADED_FLOPS = 2e9
# Multigrid is the faster beyond so many entries by minimum degree. Dissection leaves this share.
_MOST_ENTRIES, _DISSECTED_SHARE = 2e9, 0.5
_SMALL_FACTOR = 1e7  # entries
_CHOLESKY_BYTES = 5.0  # for each entry of both triangles, with the workspace
# From here on a call takes milliseconds, so a thread that lets Ctrl-C be heard costs nothing.
_LONG_FLOPS, _FLOPS_PER_ENTRY = 3e7, 50
_LONG_ANALYSIS = 200_000  # entries of the matrix
# Measured peaks: frontal matrices and indices take this multiple of the factors' own values.
_PEAK_MEMORY = 2.0
_ANALYSIS_BYTES = 40  # for each entry of the matrix and each unknown
_MISSING_SUITESPARSE = (
    "bromwich was built without SuiteSparse; install it (on Debian or Ubuntu, libsuitesparse-dev "
    "and libopenblas-dev) and reinstall bromwich with --no-cache-dir"
)

_Result = TypeVar("_Result")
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
    """A sparsity pattern with its symbolic analyses, shared by all matrices on that pattern.

    If it `may_condense`, an LU eliminates the rows that say ``q' = v`` and factorizes the rest.
    """

    def __init__(self, pattern: _core.Pattern, *, may_condense: bool = True) -> None:
        self.pattern = pattern
        self._may_condense = may_condense and pattern.entries >= _CONDENSED_ENTRIES
        self._condensed: tuple[_core.Condensation, Layout] | None = None
        self._lock = threading.RLock()
        self._ordering: _core.Ordering | None = None
        self._dissection: _core.Ordering | None = None
        self._analyses: dict[str, _core.Analysis] = {}

    def matrix(self, values: Array) -> Sparse:
        """The matrix with these values on the pattern."""
        pattern = self.pattern
        return sp.csc_array((values, pattern.rows, pattern.starts), shape=(pattern.n, pattern.n))

    def predicted_cost(self) -> tuple[float, float]:
        """The entries in the factors of a real LU, and its flops."""
        small = self.factorized()
        entries, flops = small.whole_cost()
        # A condensed LU also keeps one column of each pair.
        return entries + (0 if small is self else small.pattern.entries), flops

    def factorized(self) -> "Layout":
        """The layout that a backend sees: that of ``z^2 M + z D + K``, or else this one."""
        with self._lock:
            if self._may_condense:
                fewest = max(1, int(_PAIR_SHARE * self.pattern.n))
                if (found := self._analysing(_core.condense, fewest)) is not None:
                    self._condensed = found, Layout(found.small, may_condense=False)
                self._may_condense = False
            return self._condensed[1] if self._condensed else self

    def whole_cost(self) -> tuple[float, float]:
        """The `predicted_cost` if nothing is condensed."""
        if not HAS_SUITESPARSE:
            # Without an ordering to count from, assume the fill of a plane mesh.
            n, entries = self.pattern.n, self.pattern.entries
            mesh = entries > 4 * n
            return (entries * np.log2(n), 4.0 * entries * n**0.5) if mesh else (entries, 20.0 * n)
        ordering = self._dissection or self._minimum_degree()
        return ordering.entries, ordering.flops

    def is_beyond_reach(self) -> bool:
        """Whether a Cholesky factor would take too long, or much of the memory."""
        if not HAS_SUITESPARSE or self.pattern.n**2 < _SMALL_FACTOR:
            return False
        if (entries := self._minimum_degree().entries) < _SMALL_FACTOR:
            return False
        size = _CHOLESKY_BYTES * _DISSECTED_SHARE * entries
        return entries > _MOST_ENTRIES or size > memory_at_hand() / 2

    def require_room(self, advice: str) -> None:
        """Raises `MemoryError` if a Cholesky factor cannot fit, before it is begun."""
        size = _CHOLESKY_BYTES * self._best_ordering().entries
        if size > memory_at_hand():
            error = out_of_memory(f"factorizing a matrix of order {self.pattern.n}", size)
            raise MemoryError(f"{error}; {advice}")

    def predicted_bytes(self, is_complex: bool = True) -> float:
        """The memory that one LU takes at its peak."""
        return _PEAK_MEMORY * (16 if is_complex else 8) * self.predicted_cost()[0]

    def threads_that_fit(self, workers: int) -> int:
        """How many of the workers have room for a complex LU each, under the memory limit."""
        return 1 if workers == 1 else threads_that_fit(workers, self.predicted_bytes())

    def factorizing(
        self,
        call: Callable[[], _Result],
        *,
        is_complex: bool = True,
        threads: int = 1,
        backend: str = "",
    ) -> _Result:
        """The result of a native call that factorizes on this pattern, on `threads` at once.

        BLAS is serial, a `MemoryError` tells the need, and Ctrl-C is heard. The call then runs to
        its end unheeded, so it must write to nothing that is used again.
        """
        checkpoint()
        band = self._band_cost if backend == "cholmod" else None
        entries, flops = band or self.predicted_cost()
        is_long = flops + _FLOPS_PER_ENTRY * entries > _LONG_FLOPS
        size = threads * (
            8 * (1 + is_complex) * entries if band else self.predicted_bytes(is_complex)
        )
        blas = serial_blas if threads == 1 else serial_blas.shared_by(threads)
        if backend == "cholmod" and flops > _THREADED_FLOPS and not band:
            blas = serial_blas.except_suitesparse(allowed_threads())
        with blas:
            try:
                return interruptible(call, size) if is_long else call()
            except MemoryError as error:
                if is_explained(error):
                    raise
        on = f" on {threads} threads at once" * (threads > 1)
        raise out_of_memory(f"factorizing a matrix of order {self.pattern.n}{on}", size)

    def choose(self, backend: str) -> str:
        """The backend that "auto" stands for."""
        if backend != "auto":
            return backend
        if not HAS_SUITESPARSE:
            _warn_of_missing_suitesparse()
            return "superlu"
        entries, flops = self.factorized().whole_cost()
        return "umfpack" if flops > _DENSE_FRONTS * entries else "klu"

    def analysis(self, backend: str) -> _core.Analysis:
        """The symbolic analysis for a named backend, or for "cholmod"."""
        with self._lock:
            if backend not in self._analyses:
                self._analyses[backend] = self._analyse(backend)
            return self._analyses[backend]

    def inertia(self, values: Array) -> tuple[int, Array]:
        """How many eigenvalues of a real symmetric matrix are negative, by ``L diag(+-1) L^T``
        without pivoting; and the diagonal of ``L L^T``, to which its rounding is relative.

        Needs SuiteSparse. Raises `Breakdown` at a zero pivot.
        """
        ordering = None if self._band_cost else self._best_ordering()
        call = partial(_core.inertia, self.pattern, ordering, values, allowed_threads())
        return self.factorizing(call, is_complex=False, backend="" if ordering else "cholmod")

    def analysed(self) -> set[str]:
        """The backends that have an analysis already."""
        with self._lock:
            return set(self._analyses)

    @cached_property
    def _band_cost(self) -> tuple[float, float] | None:
        """The entries and flops of a Cholesky factor in a band, if that beats a sparse one."""
        pattern = self.pattern
        if (width := _core.band_width(pattern)) < _NARROWEST_BAND:
            return None
        entries, flops = pattern.n * (width + 1.0), pattern.n * (width + 1.0) ** 2
        if entries > _TIGHT_BAND * pattern.entries:
            ordering = self._minimum_degree()  # its counts are those of both triangles
            if entries > _BAND_ALLOWANCE * ordering.entries / 2:
                return None
        return entries, flops

    def _minimum_degree(self) -> "_core.Ordering":
        with self._lock:
            if self._ordering is None:
                self._ordering = self._analysing(_core.minimum_degree)
            return self._ordering

    def _best_ordering(self) -> "_core.Ordering":
        with self._lock:
            ordering = self._minimum_degree()
            if (
                self._dissection is None
                and ordering.flops > _WORTH_DISSECTING * self.pattern.entries
            ):
                self._dissection = self._analysing(_core.nested_dissection, ordering)
            return self._dissection or ordering

    def _analysing(self, analyse: Callable[..., _Result], *arguments: Any) -> _Result:
        pattern = self.pattern
        call = partial(analyse, pattern, *arguments)
        size = _ANALYSIS_BYTES * (pattern.entries + pattern.n)
        try:
            return interruptible(call, size) if pattern.entries > _LONG_ANALYSIS else call()
        except MemoryError:
            raise out_of_memory(f"analysing a matrix of order {pattern.n}", size) from None

    def _analyse(self, backend: str) -> _core.Analysis:
        if backend != "cholmod" and self.factorized() is not self:
            assert self._condensed is not None
            condensation, small = self._condensed
            return condensation.analysis(small.analysis(backend))
        if backend == "superlu":
            return _core.analyse_with(self.pattern, partial(_superlu, self.pattern))
        if backend == "scikit-umfpack":
            return _core.analyse_with(self.pattern, _ScikitUmfpack(self.pattern))
        if backend == "cholmod" and self._band_cost:
            return _core.analyse_band(self.pattern)
        if backend == "cholmod":
            return self._analysing(_core.analyse_cholmod, self._best_ordering())
        ordering = self._minimum_degree()
        # The symmetric ordering counts on diagonal pivots.
        suits = ordering.missing_diagonal <= self.pattern.n // 1000
        if backend == "umfpack":
            return self._analysing(_core.analyse_umfpack, self._best_ordering() if suits else None)
        large = self.pattern.n > _SMALL
        return self._analysing(_core.analyse_klu, ordering if suits and large else None)


@cache
def _warn_of_missing_suitesparse() -> None:
    message = f"Using SuperLU, which is several times slower: {_MISSING_SUITESPARSE}."
    warnings.warn(message, UserWarning, stacklevel=2)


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


def _superlu(pattern: _core.Pattern, values: Array, strict: bool) -> tuple[_Solve, float] | None:
    """SciPy's LU. It has no separate symbolic step, and always pivots strictly."""
    matrix = sp.csc_array((values, pattern.rows, pattern.starts), shape=(pattern.n, pattern.n))
    try:
        box, release = _kept_splu(matrix)
    except RuntimeError as error:
        if "alloc" in str(error).lower():
            raise MemoryError(str(error)) from None
        return None

    def solve(b: Array, adjoint: bool) -> Array:
        return box[0].solve(b, "H" if adjoint else "N")

    weakref.finalize(solve, release)
    return solve, box[0].nnz


def _kept_splu(matrix: Any) -> tuple[list[Any], Callable[[], None]]:
    """A list that holds the LU, and the function that frees it.

    SciPy leaks an LU that is dropped on another thread than made it. Our threads may end before
    their factors do, so such an LU gets a thread of its own, which waits to drop it.
    """
    box: list[Any] = []
    made: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
    released: queue.SimpleQueue[None] = queue.SimpleQueue()

    def keep(matrices: list[Any]) -> None:
        try:
            box.append(splu(matrices.pop()))
        except Exception as error:
            made.put(error)
            return
        made.put(None)
        released.get()
        box.clear()

    if threading.get_ident() == threading.main_thread().ident:
        return [splu(matrix)], lambda: None
    try:
        threading.Thread(target=keep, args=([matrix],), name="bromwich", daemon=True).start()
    except RuntimeError:  # the system has no thread to spare
        return [splu(matrix)], lambda: None
    if (error := made.get()) is not None:
        raise error
    return box, partial(released.put, None)
