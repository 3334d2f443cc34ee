"""A sampled input costs time linear in its length."""

import numpy as np
import pytest

import bromwich as bw


@pytest.mark.benchmark(group="sampled record")
@pytest.mark.parametrize("samples", [10_000, 100_000])
@pytest.mark.parametrize(
    ("masses", "outputs"), [(20, "every_sample"), (5000, "ten_times")], ids=["n=41", "n=10001"]
)
def test_record(benchmark, masses, outputs, samples):
    """Noise drives the chain for the same 100 units of time, however finely it is sampled."""
    times = np.linspace(0, 100, samples + 1)
    u = bw.signals.sampled(times, np.random.default_rng(0).standard_normal(samples + 1))
    t = times[1:] if outputs == "every_sample" else times[samples // 10 :: samples // 10]
    solution = benchmark.pedantic(lambda: bw.solve(bw.gallery.chain(masses), t, u=u), rounds=2)
    benchmark.extra_info["output times"] = len(t)
    assert solution.x.shape == (2 * masses + 1, len(t))
