from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def project_on_pattern(starts: _Array, rows: _Array, u: _Array, v: _Array, out: _Array) -> None: ...
def project_on_term(
    starts: _Array, rows: _Array, values: _Array, u: _Array, v: _Array
) -> complex: ...
def update_factors(
    p: _Array, q: _Array, u: _Array, v: _Array, step: float
) -> tuple[_Array, _Array]: ...
