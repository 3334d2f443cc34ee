from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

UNSTABLE: float

class Plan:
    def __init__(self, starts: _Array, rows: _Array, E: _Array, A: _Array) -> None: ...
    def smallest_values(self, points: _Array, start: _Array, tol: float) -> _Array: ...
