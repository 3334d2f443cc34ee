"""The option and the fixture that the benchmarks share."""

import pytest
from timing import CLOCKS, measure, replay


def pytest_addoption(parser):
    parser.addoption(
        "--clock", choices=list(CLOCKS), default="wall", help="cpu is steadier on a busy machine"
    )


@pytest.fixture
def timed(benchmark, request):
    """`timing.measure`, recorded as this test's benchmark, whose timer must be `timing.replay`."""

    def run(prepare, *arguments, limit=300.0, clock=None, set_up_limit=60.0):
        clock = clock or request.config.getoption("clock")
        timing = measure(prepare, arguments, limit, clock, set_up_limit)
        if timing.status == "inapplicable":
            pytest.skip(timing.result)
        benchmark.extra_info.update(
            timing.notes,
            status=timing.status,
            clock=clock,
            peak_bytes=timing.peak_bytes,
            idle_bytes=timing.idle_bytes,
            cause=timing.result if timing.status == "failed" else None,
        )
        replay.record(benchmark, timing.seconds or [limit])
        return timing

    return run


@pytest.fixture
def entered(benchmark, timed):
    """Times one solver on a piece of work, for a table that sets bromwich beside its peers.

    ``judge(result)`` is the error, and bromwich has to keep it within `rtol`.
    """

    def run(work, solver, prepare, *arguments, judge=None, rtol=None, limit=300.0):
        timing = timed(prepare, *arguments, limit=limit)
        benchmark.extra_info.update(work=work, solver=solver)
        is_ours = solver == "bromwich"
        assert timing.status == "finished" or (timing.status == "stopped" and not is_ours), timing
        if judge and timing.status == "finished":
            benchmark.extra_info["error"] = error = judge(timing.result)
            assert error <= rtol or not is_ours
        return timing

    return run
