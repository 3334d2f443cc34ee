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
