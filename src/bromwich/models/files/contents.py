"""What the readers of all formats share."""

import bz2
import gzip
import re
import zlib
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse

# By name, such as "sys.A{2}": a matrix, or a description of what was not read as one.
Contents: TypeAlias = dict[str, Any]


class UnreadableError(Exception):
    """The cause for which a file, or a variable in it, cannot be read."""


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is compressed."""
    data = path.read_bytes()
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        return bz2.decompress(data) if re.match(rb"BZh\d1AY", data) else data
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise UnreadableError(f"its compression is truncated or damaged ({error})") from None


def describe(value: Any) -> str:
    """A few words on an entry of `Contents`."""
    return value if isinstance(value, str) else " x ".join(map(str, value.shape)) or "a number"


def compressed_columns(values: Array, rows: Array, starts: Array, shape: tuple[int, ...]) -> Sparse:
    """A CSC array from parts that are not trusted: SciPy's kernels do not check indices."""
    is_sound = (
        len(shape) == 2
        and 0 <= min(shape) <= max(shape) < 2**31
        and rows.dtype.kind in "iu"
        and starts.dtype.kind in "iu"
        and values.dtype.kind in "biufc"
        and values.ndim == rows.ndim == 1
        and starts.shape == (shape[1] + 1,)
        and starts[0] == 0
        and (starts[:-1] <= starts[1:]).all()
        and (count := int(starts[-1])) <= min(rows.size, values.size)
        and ((rows[:count] >= 0) & (rows[:count] < shape[0])).all()
    )
    if not is_sound:
        raise UnreadableError("the indices of a sparse matrix are damaged")
    values = values[:count].astype(complex if values.dtype.kind == "c" else float)
    return sp.csc_array((values, rows[:count].astype(np.int64), starts.astype(np.int64)), shape)
