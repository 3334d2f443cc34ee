from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

suitesparse_version: tuple[int, int, int] | None

class Breakdown(ArithmeticError): ...

class Matrix:
    def __init__(self, csc: Any, /) -> None: ...
    def asymmetry(self, limit: float, /) -> float: ...
    def skewness(self) -> float: ...

class Recurrence:
    def __init__(self, adjoint: Matrix, damping: float, /) -> None: ...

class SeriesFlow:
    def __init__(
        self,
        adjoint: Matrix,
        n: int,
        centre: complex,
        speed: float,
        flatness: float,
        angle: float,
        extra_terms: int,
        /,
    ) -> None: ...
    def advance(self, knots: _Array, is_break: _Array, starts: _Array, x: _Array) -> _Array: ...

class Pattern:
    n: int
    entries: int
    starts: _Array
    rows: _Array

class Terms:
    pattern: Pattern
    def __init__(self, matrices: Sequence[Matrix], support: Pattern | None, /) -> None: ...
    def assemble(self, coefficients: Sequence[complex], is_complex: bool, /) -> _Array: ...
    def extended_adjoint_product(self, coefficients: Sequence[complex], x: _Array, /) -> _Array: ...
    def magnitude_product(
        self, coefficients: Sequence[complex], x: _Array, transpose: bool, /
    ) -> _Array: ...

class Ordering:
    entries: float
    flops: float
    missing_diagonal: int

class Analysis: ...

class Condensation:
    small: Pattern
    def analysis(self, small: Analysis, /) -> Analysis: ...

class Refinement:
    def __init__(self, goal: float, extended: bool, units: _Array | None = None) -> None: ...

class SolveQuality:
    first: float
    error: float
    backward: float
    stable: bool

class Factorization:
    entries: float
    def __init__(
        self,
        terms: Terms,
        analysis: Analysis,
        coefficients: Sequence[complex],
        is_complex: bool,
        strict: bool,
        workers: int,
        /,
    ) -> None: ...
    def solve_block(self, b: _Array, workers: int, /) -> _Array: ...
    def solve(
        self, b: _Array, adjoint: bool, refinement: Refinement | None, /
    ) -> tuple[_Array, SolveQuality]: ...

class Operator:
    def __init__(
        self,
        factorization: Factorization,
        refinement: Refinement | None,
        adjoint: bool = False,
        repack_after: int = ...,
        differential: _Array | None = None,
    ) -> None: ...

class Sweep:
    def __init__(self, terms: Terms, analysis: Analysis, workers: int, /) -> None: ...
    def solve(
        self,
        nodes: _Array,
        sources: _Array,
        refinement: Refinement,
        solutions: _Array,
        adjoint: bool = False,
        corrections: _Array | None = None,
    ) -> _Array: ...

def condense(pattern: Pattern, fewest: int, /) -> Condensation | None: ...
def minimum_degree(pattern: Pattern, /) -> Ordering: ...
def nested_dissection(pattern: Pattern, rival: Ordering, /) -> Ordering: ...
def analyse_klu(pattern: Pattern, ordering: Ordering | None, /) -> Analysis: ...
def analyse_umfpack(pattern: Pattern, ordering: Ordering | None, /) -> Analysis: ...
def analyse_cholmod(pattern: Pattern, ordering: Ordering | None, /) -> Analysis: ...
def inertia(
    pattern: Pattern, ordering: Ordering | None, values: _Array, workers: int, /
) -> tuple[int, _Array]: ...
def band_width(pattern: Pattern, /) -> int: ...
def analyse_band(pattern: Pattern, /) -> Analysis: ...
def analyse_prescribed(pattern: Pattern, rest: Analysis, /) -> Analysis: ...
def analyse_with(pattern: Pattern, factorize: Callable[[_Array, bool], Any], /) -> Analysis: ...
def sinkhorn(
    terms: Terms, weights: Sequence[float], columns: _Array, most_sweeps: int, settled: float, /
) -> tuple[_Array, _Array]: ...
def range_bounds(matrix: Matrix, adjoint: Matrix, masses: _Array, turns: _Array, /) -> _Array: ...
def arnoldi(
    op: Operator, basis: _Array, columns: _Array, first: int, last: int, workers: int
) -> tuple[int, float]: ...
def power_steps(op: Operator, vector: _Array, scale: float, offset: float, steps: int) -> float: ...
def shifted_solves(columns: _Array, order: int, diagonals: _Array, scales: _Array) -> _Array: ...
def answer_query(
    columns: _Array,
    loads: _Array,
    factors: tuple[_Array, _Array, _Array, _Array],
    rule: tuple[Any, ...],
    gains: _Array,
    shift: float,
    effort: tuple[int, int],
    keeps_sketches: bool,
) -> tuple[_Array, _Array, _Array, _Array, _Array] | None: ...
def answer_by_modes(
    columns: _Array,
    loads: _Array,
    factors: tuple[_Array, _Array, _Array, _Array],
    excitation: tuple[Any, ...],
) -> tuple[_Array, _Array, _Array, float, tuple[_Array, _Array, _Array]] | None: ...
def small_transforms(
    M: _Array, E: _Array, b: _Array, offsets: _Array, steps: int
) -> _Array | None: ...
def polynomial_growth(columns: _Array, order: int, points: _Array, limits: _Array) -> _Array: ...
def sketch(vectors: _Array, signs: _Array) -> _Array: ...
def sketch_slots(n: int, /) -> _Array: ...
def phi(arguments: _Array, order: int, /) -> _Array: ...
def convolve(
    breaks: _Array,
    derivatives: _Array,
    starts: _Array,
    ends: _Array,
    rates: _Array,
    workers: int,
    are_impulses: bool,
    before: _Array | None = None,
) -> _Array: ...
def respond(
    lags: _Array,
    weights: _Array,
    lowest: int,
    rate: complex,
    rates: _Array,
    precise: _Array | None,
    /,
) -> tuple[_Array, _Array]: ...
def chebyshev_steps(recurrence: Recurrence, vectors: _Array, workers: int) -> None: ...
def apply_powers(flow: _Array, x: _Array) -> None: ...
def series_length(flatness: float, angle: float, /) -> int: ...
def row_norms(rows: _Array) -> _Array: ...
def mixed(weights: _Array, basis: _Array, workers: int, /) -> _Array: ...
def take_outside(
    forces: _Array, states: _Array, duals: _Array, recent: int, little: float, workers: int, /
) -> tuple[_Array, _Array, _Array, _Array]: ...
def row_scales(sizes: _Array) -> _Array: ...
def march(
    coordinates: _Array,
    doubts: _Array,
    losses: _Array,
    times: _Array,
    rule: tuple[_Array, ...],
    operator: tuple[Any, ...],
    signals: list[Any],
    watched: tuple[list[int], _Array, _Array, int],
    control: tuple[float, float, float, float, float, float, int],
    ringing: list[tuple[float, float]],
    margins: tuple[float, ...],
    factorize: Callable[[_Array], Callable[[_Array], _Array]] | None,
    checkpoint: Callable[[], None],
) -> tuple[int, float, int, _Array]: ...
