"""Threads, the BLAS thread count, and progress bars."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from bromwich._arguments import as_count
from bromwich.errors import InputError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2.0


def as_workers(workers: Any) -> int:
    """The number of threads to use: by default, the cores that this process may run on."""
    if workers is not None:
        return as_count("workers", workers)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SerialBlas:
    """Holds BLAS to one thread. The count is global, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                counts = ((library, library.get_num_threads()) for library in _blas())
                self._saved = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._saved:
                    library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                for library, count in self._saved:
                    library.set_num_threads(count)


serial_blas = _SerialBlas()


def thread_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], workers: int
) -> list[_Result]:
    """``function`` of each item, in order. A failure or Ctrl-C cancels what has not started."""
    items = list(items)
    if workers == 1 or len(items) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(min(workers, len(items)), thread_name_prefix="bromwich")
    with serial_blas:
        try:
            # Each thread runs in a copy of the context, which holds NumPy's error state.
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


def alongside(main: Callable[[], _Result], background: Callable[[], object]) -> _Result:
    """The result of `main`, run on this thread while another runs `background`."""
    with ThreadPoolExecutor(1, thread_name_prefix="bromwich") as pool:
        pending = pool.submit(background)
        result = main()
        pending.result()
    return result


def as_progress(progress: Any) -> bool | None:
    """True, False, or None for a bar only where somebody is watching."""
    if progress is not None and not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or None, got {progress!r}")
    return progress


@contextmanager
def progress_bar(progress: bool | None, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """Yields a function that takes the number of units just finished."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if progress is False or (progress is None and not watched):
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(total=total, unit=unit, delay=delay, leave=bool(progress)) as bar:
        yield bar.update
