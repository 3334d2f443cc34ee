"""A script that copies the wanted matrices of a version 7.3 MAT-file into plain arrays.

Arguments: the MAT-file, the ``.npz`` file to write, and the lower-case endings of wanted names.
It imports nothing of the library, so that it starts quickly.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

_MAX_DEPTH = 8
_MAX_COMPRESSION = 2000
_NUMERIC = ("double", "single", "logical", "int", "uint", "canonical empty")


def _matlab_class(node: Any) -> str:
    value = node.attrs.get("MATLAB_class", "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _leaves(node: Any, name: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Names with their matrix nodes, or with a description of what else they are."""
    kind = _matlab_class(node)
    if depth > _MAX_DEPTH or "MATLAB_object_decode" in node.attrs:
        yield name, "a MATLAB object"
    elif isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        for key in node:
            if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _leaves(node[key], f"{name}.{key}" if name else key, depth + 1)
    elif isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
        references = _read(node).ravel()
        scope, _, field = name.rpartition(".")
        if kind and len(references) != 1:
            yield name, f"a cell array of {len(references)}"
        for j, reference in enumerate(references, start=1):
            member = f"{name}{{{j}}}" if kind else f"{scope}({j}).{field}"
            member = name if len(references) == 1 else member
            yield from _leaves(node.file[reference], member, depth + 1)
    elif kind.startswith(_NUMERIC) or (not kind and node.file.userblock_size):
        yield name, node
    elif kind:
        yield name, "text" if kind == "char" else f"a MATLAB {kind}"
    else:
        yield name, "HDF5 data not written by MATLAB, so rows and columns could be either way"


def _read(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} refers to other files")
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    if dataset.size * dataset.dtype.itemsize > max(2**26, _MAX_COMPRESSION * stored):
        raise ValueError(f"{dataset.name} claims shape {dataset.shape} but stores {stored} bytes")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(np.ravel(node.attrs["MATLAB_sparse"])[0]), node["jc"].size - 1
    return (0, 0) if node.attrs.get("MATLAB_empty", 0) else node.shape[::-1]


def _arrays(node: Any) -> dict[str, Any]:
    if "MATLAB_sparse" not in node.attrs:
        return {"dense": _read(node).T if all(_shape(node)) else np.zeros((0, 0))}
    parts = {
        key: _read(node[key]).ravel() if key in node else np.zeros(0, int)
        for key in ("data", "ir", "jc")
    }
    return parts | {"shape": np.array(_shape(node))}


def main(source: str, target: str, *endings: str) -> None:
    """Writes the arrays of variable j as ``"j <part>"``, and a listing to standard output."""
    listing, arrays = [], {}
    with h5py.File(source, "r", locking=False) as file:
        for j, (name, node) in enumerate(_leaves(file, "")):
            is_matrix = not isinstance(node, str)
            listing.append((name, " x ".join(map(str, _shape(node))) if is_matrix else node))
            if is_matrix and f".{name.lower()}".endswith(endings):
                arrays.update({f"{j} {part}": array for part, array in _arrays(node).items()})
    np.savez(target, **arrays)
    json.dump(listing, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
