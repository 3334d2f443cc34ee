"""Work on threads."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from bromwich._arguments import as_count
from bromwich._blas import serial_blas
from bromwich._interrupts import Stop, Task, checkpoint, interruptible
from bromwich._limits import THREAD_BYTES, cores, memory_left

__all__ = [
    "Pace",
    "allowed_threads",
    "allowing_threads",
    "alongside",
    "as_workers",
    "checkpoint",
    "interruptible",
    "serial_blas",
    "thread_map",
    "threads_that_fit",
]

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_RUN_SECONDS = 0.1
_allowed: ContextVar[int] = ContextVar("allowed", default=1)


def as_workers(workers: Any) -> int:
    """The number of threads to use: by default, the cores that this process may use."""
    return threads_that_fit(cores()) if workers is None else as_count("workers", workers)


@contextmanager
def allowing_threads(workers: int) -> Iterator[None]:
    """Lets the factorizations that are made in a block, and their solves, use so many threads."""
    token = _allowed.set(workers)
    try:
        yield
    finally:
        _allowed.reset(token)


def allowed_threads() -> int:
    return _allowed.get()


def threads_that_fit(threads: int, size: float = 0.0) -> int:
    """At most `threads`, and fewer if the memory limit does not leave `size` bytes for each."""
    if threads == 1 or (left := memory_left()) == math.inf:
        return threads
    return max(1, min(threads, int(left / (size + THREAD_BYTES))))


def thread_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], workers: int
) -> list[_Result]:
    """``function`` of each item, in order, with serial BLAS.

    A failure cancels what has not started, and the earliest item's is raised. Ctrl-C also stops
    what is running, at its next `checkpoint`, and does not wait for that.
    """
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)
    failures: dict[int, Exception] = {}

    def work() -> None:
        while not failures:
            checkpoint()
            try:
                position, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[position] = function(item)
            except Exception as error:
                failures[position] = error

    threads = threads_that_fit(max(1, min(workers, len(waiting))))
    with serial_blas.shared_by(threads):
        if threads > 1:
            _on_threads(work, threads)
        work()  # all of it, unless a thread was started
    if failures:
        try:
            raise failures[min(failures)]
        finally:
            failures.clear()  # a cycle through the traceback would keep its arrays alive
    return results


def _on_threads(work: Callable[[], None], threads: int) -> None:
    """Runs `work` on as many of these threads as can be started."""
    stop, interrupts = Stop(), []

    def guarded() -> None:
        try:
            work()
        except BaseException as interrupt:
            interrupts.append(interrupt)
            stop.set()

    try:
        tasks = [task for _ in range(threads) if (task := Task(guarded, stop)).start()]
        for task in tasks:
            task.result()
    except BaseException as interrupt:
        interrupts.append(interrupt)
        stop.set()
    if interrupts:
        raise interrupts[0]


def alongside(main: Callable[[], _Result], background: Callable[[], object]) -> _Result:
    """The result of `main`, run on this thread while another runs `background`."""
    stop = Stop()
    task, threads = Task(background, stop), threads_that_fit(2)
    with serial_blas.shared_by(threads):
        try:
            if threads == 1 or not task.start():
                result = main()
                background()
                return result
            try:
                result = main()
            except Exception:
                task.wait()
                raise
            task.result()
            return result
        finally:
            stop.set()


class Pace:
    """Cuts native steps on vectors of length n into runs so short that Ctrl-C is heard.

    The lengths follow the clock, so the result must not depend on them.
    """

    def __init__(self, n: int) -> None:
        # Until a run has been timed, a step is taken to cost as much as with dense factors.
        self._step_seconds = 1e-9 * n * n
        self._steps, self._began = 1, 0.0

    def start(self, most: int) -> int:
        """The length of the run that begins now."""
        checkpoint()
        self._steps = max(1, min(most, int(_RUN_SECONDS / (self._step_seconds + 1e-9))))
        self._began = time.perf_counter()
        return self._steps

    def finish(self) -> None:
        """Marks the end of the run."""
        self._step_seconds = (time.perf_counter() - self._began) / self._steps
