"""Times a piece of work in a process of its own, under a time limit."""

import multiprocessing
import resource
import signal
import sys
import time
from dataclasses import dataclass, field

REPEATS, REPEAT_WITHIN = 5, 1.0  # the work is repeated until either is reached
_SHORTEST = 0.25  # seconds in all, since a few runs of a millisecond each would all be cold
CLOCKS = {
    "wall": (time.perf_counter, signal.ITIMER_REAL, signal.SIGALRM),
    "cpu": (time.process_time, signal.ITIMER_PROF, signal.SIGPROF),
}

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["bromwich", "pytest", "scipy.integrate"])


class InapplicableError(Exception):
    """The solver cannot take this problem."""


@dataclass(frozen=True)
class Timing:
    status: str  # "finished", "stopped", "failed" or "inapplicable"
    seconds: tuple[float, ...] = ()
    result: object = None  # or the reason why there is none
    peak_bytes: int = 0
    idle_bytes: int = 0  # of the interpreter and the libraries
    notes: dict = field(default_factory=dict)  # the attribute `notes` of the work, if it has one


def measure(prepare, arguments, limit, clock, set_up_limit):
    """Times the function that ``prepare(*arguments)`` returns."""
    receiver, sender = _CONTEXT.Pipe(duplex=False)
    job = (sender, prepare, arguments, limit, clock, set_up_limit)
    process = _CONTEXT.Process(target=_serve, args=job)
    process.start()
    sender.close()
    timing = Timing("inapplicable", result=f"its set-up took over {set_up_limit:g} s")
    try:
        while True:
            timing = receiver.recv()
    except EOFError:
        process.join()
    finally:
        process.kill()
    if process.exitcode not in (0, -CLOCKS[clock][2]):
        return Timing("failed", result=f"exit code {process.exitcode}")
    return timing


def _peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _serve(sender, prepare, arguments, limit, clock, set_up_limit):
    """Sends what holds should the timer's signal end the process next; the last word counts."""
    now, timer, _ = CLOCKS[clock]
    idle, seconds = _peak_bytes(), []
    try:
        signal.setitimer(timer, set_up_limit)
        work = prepare(*arguments)
        notes = getattr(work, "notes", {})
        sender.send(Timing("stopped", (limit,), notes=notes))
        while sum(seconds) < (REPEAT_WITHIN if len(seconds) < REPEATS else _SHORTEST):
            signal.setitimer(timer, limit)
            start = now()
            result = work()
            seconds.append(now() - start)
            signal.setitimer(timer, 0)
            sender.send(Timing("finished", tuple(seconds), result, _peak_bytes(), idle, notes))
    except InapplicableError as error:
        sender.send(Timing("inapplicable", result=str(error)))
    except Exception as error:
        sender.send(Timing("failed", result=f"{type(error).__name__}: {error}"))


class Replay:
    """A timer through which pytest-benchmark records durations that were measured elsewhere."""

    def __init__(self):
        self._now = 0.0

    def __call__(self):
        return self._now

    def record(self, benchmark, durations):
        remaining = iter(durations)

        def advance():
            self._now += next(remaining)

        benchmark.pedantic(advance, rounds=len(durations))


replay = Replay()
