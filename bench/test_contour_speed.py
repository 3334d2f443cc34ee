"""Designing a contour, against the direct quadrature on it. Each run starts from a new system."""

import numpy as np
import pytest
from timing import replay

import bromwich as bw
from bromwich.linalg.pencil import pencil_of

SETTLE = 10 * bw.signals.exponential(-1) + 1
RTOL = 1e-10
CASES = {
    "chain_10001": (lambda: bw.gallery.chain(5000), 100, SETTLE),
    "chain_100001": (lambda: bw.gallery.chain(50_000), 10, SETTLE),
    "stokes_10324": (lambda: bw.gallery.stokes(59), 10, [SETTLE, 0]),
}


def prepare(name, work):
    build, t, u = CASES[name]
    model = build()
    source = (model.B @ np.eye(model.B.shape[1])[0]).astype(complex)

    def new_system():
        return bw.System(model.A, model.B, E=model.E)

    def design():
        return bw.design_contour(new_system(), (t, t), u=u, rtol=RTOL)

    contour = design()

    def direct():
        """As a user runs it, with the check of the contour."""
        options = {"u": u, "rtol": RTOL, "contour": contour, "method": "direct", "workers": 1}
        return bw.solve(new_system(), t, **options).contours[0]

    def bare():
        """A factorization and a solve at each node, and nothing else."""
        pencil = pencil_of(new_system())
        for z in contour.nodes:
            pencil.factorize(z).solve(source)
        return contour

    return {"design": design, "direct": direct, "bare": bare}[work]


@pytest.mark.benchmark(timer=replay)
@pytest.mark.parametrize("work", ["design", "direct", "bare"])
@pytest.mark.parametrize("name", CASES)
def test_contour(benchmark, timed, name, work):
    benchmark.group = f"contour {name}"
    contour = timed(prepare, name, work).result
    build, t, u = CASES[name]
    system = build()
    x, exact = (bw.solve(system, t, u=u, rtol=RTOL, contour=c).x for c in (contour, None))
    error = np.linalg.norm(x - exact) / np.linalg.norm(exact)
    benchmark.extra_info.update(nodes=len(contour.nodes), error=error)
    assert error <= RTOL
