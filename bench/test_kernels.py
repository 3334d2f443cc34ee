"""The native kernels beside their NumPy and SciPy forms, on one thread."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import bromwich as bw
from bromwich import _core
from bromwich.linalg.pencil import pencil_of

pytestmark = pytest.mark.benchmark(max_time=0.3)


@pytest.mark.parametrize("form", ["native", "numpy", "scipy"])
def test_assembly(benchmark, form):
    benchmark.group = "Assembly of zE - A, n = 90,000"
    system, z = bw.gallery.convection_diffusion(300, dimensions=2), 3 + 4j
    pencil = pencil_of(system)
    masses, couplings = (pencil.assemble(c).data for c in ([1, 0], [0, 1]))
    forms = {
        "native": lambda: pencil.native.assemble([z, -1], True),
        "numpy": lambda: z * masses - couplings,  # the common pattern is given
        "scipy": lambda: (z * system.E - system.A).data,
    }
    np.testing.assert_allclose(benchmark(forms[form]), forms["scipy"](), rtol=1e-14)


@pytest.mark.parametrize("form", ["native", "numpy"])
@pytest.mark.parametrize("times", [1, 4])
def test_accumulation(benchmark, times, form):
    benchmark.group = f"Accumulation of 16 nodes at {times} times, n = 200,000"
    random = np.random.default_rng(0)
    vectors, weights = (random.random((16, 2 * k)).view(complex) for k in (200_000, times))

    def native():
        sums = np.zeros((times, vectors.shape[1]))
        _core.accumulate(vectors, weights, sums, 1)
        return sums

    forms = {"native": native, "numpy": lambda: np.ascontiguousarray((weights.T @ vectors).real)}
    with threadpool_limits(1):
        np.testing.assert_allclose(benchmark(forms[form]), forms["numpy"](), atol=1e-13)
