"""The checked options of a solve."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from bromwich._arguments import as_choice, as_count, as_number
from bromwich.contours.contour import Contour
from bromwich.errors import InputError
from bromwich.executors import as_executor
from bromwich.linalg.backends import as_backend
from bromwich.parallel import as_progress, as_workers


@dataclass(frozen=True)
class Options:
    """As `solve` documents them."""

    rtol: float
    atol: float | None
    states: bool
    contour: Contour | None
    method: str
    backend: str
    workers: int
    executor: Executor | None
    progress: bool | None
    max_nodes: int


def as_options(
    *,
    rtol: Any = 1e-8,
    atol: Any = None,
    states: Any = True,
    contour: Any = None,
    method: Any = "auto",
    backend: Any = "auto",
    workers: Any = None,
    executor: Any = None,
    progress: Any = None,
    max_nodes: Any = 1_000_000,
) -> Options:
    """Raises `InputError` for a bad value, and `TypeError` for an unknown name."""
    if not isinstance(states, bool | np.bool_):
        raise InputError(f"states must be True or False, got {states!r}")
    if contour is not None and not isinstance(contour, Contour):
        raise InputError(f"contour must be a bromwich.Contour, got {type(contour).__name__}")
    return Options(
        rtol=as_number("rtol", rtol, minimum=0),
        atol=None if atol is None else as_number("atol", atol, minimum=0),
        states=bool(states),
        contour=contour,
        method=as_choice("method", method, ("auto", "direct", "shared")),
        backend=as_backend(backend),
        workers=as_workers(workers),
        executor=as_executor(executor),
        progress=as_progress(progress),
        max_nodes=as_count("max_nodes", max_nodes),
    )
