"""Sets of Matrix Market files.

SciPy's reader allocates what a header claims and takes "1,5" or "1D3" for 1, so NumPy's strict
table reader is used instead.
"""

import codecs
import io
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array
from bromwich.models.files.contents import Contents, UnreadableError, read_bytes

_EXTENSIONS = re.compile(r"(\.(mtx|mm))?(\.(gz|bz2))?$", re.IGNORECASE)
_LAST_WORD = re.compile(r"(?:(.*)[._-])?(.*)", re.DOTALL)
_BANNER = re.compile(r"\s*%%?MatrixMarket[^\S\n]+(.*)", re.IGNORECASE)
_DATA_LINE = re.compile(r"^[^\S\n]*([^%\s].*)", re.MULTILINE)
_COLUMNS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_LETTERS = set("abcde")


def is_market(data: bytes) -> bool:
    """Whether the data start with the Matrix Market banner."""
    return _BANNER.match(_decoded(data[:1024])) is not None


def members(path: Path, wanted: Collection[str]) -> list[tuple[str, Path]]:
    """The names and files of the set that a folder, a base name or one of its files means."""
    if path.is_dir():
        return _named(path, _only_base(path))
    prefix, word = _split(_stem(path))
    if not path.is_file():
        return _named(path.parent, _stem(path))
    if word.lower() in wanted:
        return _named(path.parent, prefix)
    own = _named(path.parent, _stem(path))
    letters = {name.lower() for name, _ in _named(path.parent, prefix)} & _LETTERS
    if len(own) == 1 and letters and "a" not in letters:
        raise UnreadableError(f"it is one of a set; if it is A, pass names={{'A': {word!r}}}")
    return own


def _named(folder: Path, base: str) -> list[tuple[str, Path]]:
    pattern = re.compile(f"{re.escape(base)}(?:$|[._-])" if base else "", re.IGNORECASE)
    files = sorted(file for file in folder.iterdir() if file.is_file())
    matches = [(pattern.match(_stem(file)), file) for file in files]
    # A file with no suffix of its own is A, as in the SuiteSparse collection.
    return [(match.string[match.end() :] or "A", file) for match, file in matches if match]


def _stem(path: Path) -> str:
    return _EXTENSIONS.sub("", path.name, count=1)


def _split(stem: str) -> tuple[str, str]:
    prefix, word = _LAST_WORD.findall(stem)[0]
    return prefix, word


def _only_base(folder: Path) -> str:
    parts = [_split(_stem(file)) for file in folder.iterdir() if not file.name.startswith(".")]
    bases = sorted({prefix for prefix, word in parts if word.lower() in _LETTERS})
    if len({base.lower() for base in bases}) > 1:
        names = ", ".join(base or "(none)" for base in bases)
        raise UnreadableError(f"it holds several models, with the base names {names}; name one")
    return bases[0] if bases else ""


def read_set(files: list[tuple[str, Path]], wanted: Collection[str], contents: Contents) -> None:
    """Adds the files to `contents`: as matrices if their name is wanted, else described."""
    for name, file in files:
        aliases = [alias for alias in (file.name, _stem(file)) if alias.lower() in wanted]
        key = aliases[0] if aliases and name.lower() not in wanted else name
        if key.lower() not in wanted:
            contents[key] = f"the file {file.name}"
        elif key in contents:
            contents[key] = f"ambiguous: in {file.name} and in another file"
        else:
            try:
                contents[key] = _matrix(file)
            except UnreadableError as error:
                contents[key] = f"unreadable in {file.name}: {error}"


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:  # other code pages can matter only in comments
        text = data.decode("utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _matrix(file: Path) -> Any:
    text = _decoded(read_bytes(file))
    banner = _BANNER.match(text)
    if banner is None:
        raise UnreadableError("it does not start with %%MatrixMarket")
    kind, layout, field, symmetry = (banner[1].lower().split() + 4 * [""])[:4]
    is_sparse = layout == "coordinate"
    is_known = layout == "array" and _COLUMNS.get(field) or is_sparse and field in _COLUMNS
    if kind != "matrix" or not is_known or symmetry not in ("general", *_MIRRORS):
        raise UnreadableError(f"its type {banner[1].strip()!r} is unknown")
    line = _DATA_LINE.search(text, banner.end())
    sizes = line[1].split() if line else []
    if not line or len(sizes) != 2 + is_sparse or not re.fullmatch(r"\d{2,60}", "".join(sizes)):
        raise UnreadableError(f"its line of sizes is missing or damaged: {' '.join(sizes)[:60]!r}")
    rows, columns, *counted = map(int, sizes)
    if max(rows, columns) >= 2**31 or (symmetry != "general" and rows != columns):
        raise UnreadableError(f"it claims to be {symmetry} of size {rows} x {columns}")
    offset = symmetry == "skew-symmetric"
    dense_count = rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * offset) // 2
    count = counted[0] if is_sparse else dense_count
    table = _table(file, text[line.end() :], count, 2 * is_sparse + _COLUMNS[field])
    values = np.ones(count) if field == "pattern" else table[:, -1]
    if field == "complex":
        values = table[:, -2:].copy().view(complex)[:, 0]
    if is_sparse:
        where = table[:, :2]
        if not ((where >= 1) & (where <= (rows, columns)) & (where == np.floor(where))).all():
            raise UnreadableError(f"an index is not a whole number from 1 to {rows} x {columns}")
        i, j = where.T.astype(np.int64) - 1
    elif symmetry == "general":
        return values.reshape((rows, columns), order="F")
    else:
        j, i = np.triu_indices(rows, int(offset))
    if symmetry != "general":
        i, j, values = _mirrored(i, j, values, symmetry)
    return sp.coo_array((values, (i, j)), shape=(rows, columns))


def _mirrored(i: Array, j: Array, values: Array, symmetry: str) -> tuple[Array, Array, Array]:
    if np.intersect1d((i << 32 | j)[i > j], (j << 32 | i)[i < j]).size:
        raise UnreadableError(f"it is marked {symmetry} but holds both triangles")
    off = i != j
    return np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, _MIRRORS[symmetry](values[off])]


def _table(file: Path, body: str, count: int, width: int) -> Array:
    """The entries, `count` rows of `width` numbers."""
    table = np.zeros((0, width))
    if _DATA_LINE.search(body):
        fortran_free = body.replace("D", "e").replace("d", "e")
        try:
            table = np.loadtxt(io.StringIO(fortran_free), comments="%", ndmin=2)
        except ValueError as error:
            cause = str(error).split("; use")[0]
            raise UnreadableError(f"its entries are truncated or damaged ({cause})") from None
    if len(table) != count:
        cause = "it is truncated: " if len(table) < count else ""
        raise UnreadableError(f"{cause}its header claims {count} entries, and {len(table)} follow")
    if table.shape[1] != width:
        raise UnreadableError(f"its entries have {table.shape[1]} numbers each, not {width}")
    if count > 1 and not body[-1].isspace():
        previous, last = (line.split()[-1].lstrip("-") for line in _DATA_LINE.findall(body)[-2:])
        if len(last) < len(previous):
            message = f"{file.name} ends without a line break; its last number may be cut short"
            warnings.warn(message, UserWarning, stacklevel=6)
    return table
