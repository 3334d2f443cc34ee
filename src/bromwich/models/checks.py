"""Checked, read-only copies of the matrices that a system is made from."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich import _core
from bromwich._arguments import Array, Sparse, as_array, as_number, as_sparse
from bromwich.errors import InputError, warn_user
from bromwich.guarantee.spectrum import EXPORT_ROUNDING
from bromwich.models.structure import NOT_SEMIDEFINITE


def as_ratio(value: Any, M: Sparse, K: Sparse) -> float:
    ratio = as_number("damping_ratio", value, minimum=0)
    for matrix in (M, K) if ratio else ():
        is_unfit = matrix.dtype.kind == "c" or (matrix.diagonal() < 0).any()
        if is_unfit or _core.Matrix(matrix).skewness() > EXPORT_ROUNDING:
            raise InputError(NOT_SEMIDEFINITE)
    if ratio >= 1:
        warn_user(f"damping_ratio={ratio:g} is critical damping or more; 2% is written 0.02")
    return ratio


def is_empty(A: Any) -> bool:
    return getattr(A, "shape", None) in ((0,), (0, 0)) or (isinstance(A, list) and not A)


def identity(n: int) -> Sparse:
    steps = np.arange(n + 1, dtype=np.int32)
    return sp.csc_array((np.ones(n), steps[:-1], steps), shape=(n, n))


def port_matrix(name: str, value: Any, n: int, state_axis: int, each: str = "state") -> Any:
    if sp.issparse(value) and value.ndim == 2:
        matrix = as_sparse(name, value)
    else:
        matrix = as_array(name, value)
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if state_axis == 0 else (1, -1))
    if matrix.ndim != 2 or matrix.shape[state_axis] != n:
        side = ("rows", "columns")[state_axis]
        raise InputError(f"{name} must have {n} {side}, one for each {each}, got {matrix.shape}")
    return matrix


def feedthrough(value: Any, shape: tuple[int, int]) -> Array:
    matrix = as_array("D", value)
    if matrix.ndim == 0 and matrix == 0:
        return np.broadcast_to(0.0, shape)
    if matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]:
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise InputError(f"D must have shape {shape}, outputs by inputs, got {matrix.shape}")
    return matrix


def frozen(matrix: Any) -> Any:
    if sp.issparse(matrix):
        matrix.has_canonical_format = True
        for part in (matrix.data, matrix.indices, matrix.indptr):
            part.flags.writeable = False
    elif matrix is not None:
        matrix.flags.writeable = False
    return matrix


def view_of(matrix: Any) -> Any:
    return copy.copy(matrix) if sp.issparse(matrix) else matrix.view()
