from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]

def arnoldi(
    lu: _Array, pivots: _Array, masses: _Array, basis: _Array, columns: _Array
) -> tuple[int, float]: ...
