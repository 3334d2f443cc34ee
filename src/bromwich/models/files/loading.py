"""`load`: from a path to a system."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bromwich.errors import InputError
from bromwich.models.files import hdf5, market, matlab, npz
from bromwich.models.files.contents import Contents, UnreadableError, describe, read_bytes
from bromwich.models.files.selection import CLUES, ROLES, system_from
from bromwich.models.system import System

_LISTED = 40


class _MissingFileError(InputError, FileNotFoundError):
    """Callers may expect either."""


def load(path: str | os.PathLike[str], *, names: Mapping[str, str | None] | None = None) -> System:
    """Read a system from a MATLAB file, a NumPy archive or a set of Matrix Market files.

    The matrices are the variables called A, B, C, D and E, in any letter case, also inside a
    struct. Only A is required. Nothing is ever unpickled.

    Parameters
    ----------
    path : str or path-like
        A ``.mat`` file of any version (7.3 needs h5py) or an ``.npz`` file. For Matrix Market
        files such as ``rail.A`` or ``rail_A.mtx``: their base name ``rail``, their folder, or
        one of them. Any file may be compressed with gzip or bzip2.
    names : dict, optional
        The variable for a matrix, such as ``{"E": "M"}`` or ``{"A": "sys.A{2}"}``. ``None``
        leaves that matrix out.

    Returns
    -------
    System

    Raises
    ------
    InputError
        If the file is missing, foreign, damaged or ambiguous. The message lists what it holds.

    Warns
    -----
    UserWarning
        If a D that looks like damping is left out, if there is a mass matrix M but no E, if
        there is a sample time Ts, or if a flow model's E, B and C are padded for its pressures.
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(os.fspath(path), str):
        raise InputError(f"path must be a file name, got {type(path).__name__}")
    names = _as_names(names)
    wanted = {name.lower() for name in (*ROLES, *CLUES, *names.values()) if name}
    contents: Contents = {}
    try:
        _read(Path(os.path.expanduser(path)), wanted, contents)
        return system_from(contents, names)
    except FileNotFoundError:
        raise _MissingFileError(
            f"cannot load {path}: there is no such file, nor Matrix Market files of that base name"
        ) from None
    except (UnreadableError, InputError, OSError, MemoryError) as error:
        cause = str(error) or "it claims more memory than there is"
        raise InputError(f"cannot load {path}: {cause}{_listing(contents)}") from None


def _as_names(names: Any) -> dict[str, str | None]:
    if names is None:
        return {}
    is_valid = isinstance(names, Mapping) and all(
        str(role).upper() in tuple(ROLES) and (name is None or isinstance(name, str) and name)
        for role, name in names.items()
    )
    if not is_valid or names.get("A", names.get("a", "A")) is None:
        raise InputError(f"names must map some of A, B, C, D, E to variable names, got {names!r}")
    return {role.upper(): name for role, name in names.items()}


def _read(path: Path, wanted: Collection[str], contents: Contents) -> None:
    for suffix in () if path.exists() else (".mat", ".npz"):
        if Path(f"{path}{suffix}").is_file():
            return _read(Path(f"{path}{suffix}"), wanted, contents)
    if path.is_file():
        with path.open("rb") as file:
            if hdf5.is_hdf5(file.read(1024)):  # may be far larger than the model in it
                return hdf5.read_hdf5(path, wanted, contents)
        data = read_bytes(path)
        if hdf5.is_hdf5(data):
            return hdf5.read_hdf5(data, wanted, contents)
        if matlab.is_version_5(data):
            return matlab.read_version_5(data, contents)
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return npz.read_npz(data, contents)
        if matlab.is_version_4(data):
            return matlab.read_version_4(data, contents)
        if not market.is_market(data):
            raise UnreadableError(_foreign(data))
    files = market.members(path, wanted)
    if not files and not path.exists():
        raise FileNotFoundError
    return market.read_set(files, wanted, contents)


def _foreign(data: bytes) -> str:
    if not data:
        return "it is empty"
    if data.startswith(b"MATLAB"):
        return "its MATLAB header is truncated or damaged"
    if data.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer; fetch the model with git lfs pull"
    if data.startswith(b"# Created by Octave"):
        return "it is in Octave's text format; save it with -v7"
    return f"it is not a MATLAB, .npz or Matrix Market file; it starts with {data[:32]!r}"


def _listing(contents: Contents) -> str:
    entries = [f"{name} ({describe(value)[:50]})" for name, value in contents.items()]
    if len(entries) > _LISTED:
        entries[_LISTED:] = [f"{len(entries) - _LISTED} more"]
    listing = f". It holds: {', '.join(entries)}" if entries else ""
    if "a MATLAB object" in listing:
        listing += ". For a MATLAB model object, save the results of [A, B, C, D, E] = dssdata(sys)"
    return listing
