"""bromwich on power grids, against the trapezoidal rule and ngspice."""

import bz2
import shutil
import subprocess
import time
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from cases import model_path
from grids import write_grid
from references import output_error
from scipy.sparse.linalg import splu
from timing import replay

import bromwich as bw
from bromwich.signals.merging import waveforms_of

pytestmark = pytest.mark.benchmark(timer=replay)

RTOL = 1e-6
NGSPICE_LIMIT = 200.0  # seconds
EVERY = 5  # of the netlist's times, for the runs from the matrices


class Grid(NamedTuple):
    """With one input for each waveform."""

    E: sp.csc_array
    A: sp.csc_array
    B: sp.csc_array
    C: sp.csc_array
    x0: np.ndarray
    u: list
    times: np.ndarray

    def inputs(self, substeps):
        times = np.linspace(0, self.times[-1], substeps * (len(self.times) - 1) + 1)
        return np.array([signal(times) for signal in self.u]).T


@cache
def chip_grid():
    """The grid, its outputs by extrapolation from finer steps, and their uncertainty."""
    circuit = bw.load_netlist(model_path("ibmpg1t.spice.bz2"))
    system, waveforms = circuit.system, waveforms_of(circuit.u)
    B = sp.csc_array(np.array([system.B[:, rows] @ factors for _, rows, factors in waveforms]).T)
    grid = Grid(
        system.E, system.A, B, system.C, circuit.x0, [w.signal for w in waveforms], circuit.times
    )
    steps = [trapezoidal(grid, grid.inputs(k), is_tuned=True)[:, ::k] for k in (1, 2, 4)]
    coarse, fine = ((4 * steps[k + 1] - steps[k]) / 3 for k in (0, 1))
    return grid, fine, output_error(coarse, fine)


def trapezoidal(grid, inputs, is_tuned):
    """Tuned, SuperLU keeps its supernodes small and takes its faster, transposed sweeps."""
    inertia = sp.csr_array(2 * (len(inputs) - 1) / grid.times[-1] * grid.E)
    if is_tuned:
        solve = partial(
            splu(sp.csc_array((inertia - grid.A).T), relax=1, panel_size=1).solve, trans="T"
        )
    else:
        solve = splu(sp.csc_array(inertia - grid.A)).solve
    x, C = grid.x0, sp.csr_array(grid.C)
    y = [C @ x]
    for u in (inputs[:-1] + inputs[1:]) / 2:
        x = 2 * solve(inertia @ x + grid.B @ u) - x
        y.append(C @ x)
    return np.array(y).T


def from_matrices(grid):
    system, options = bw.System(grid.A, grid.B, grid.C, E=grid.E), {"x0": grid.x0, "u": grid.u}
    return bw.solve(
        system, grid.times[::EVERY], rtol=RTOL, error_on="outputs", states=False, **options
    ).y


def from_netlist(path):
    return bw.load_netlist(path).solve(rtol=RTOL).y


def run_ngspice(benchmark, path, folder):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    (folder / "grid.cir").write_bytes(bz2.decompress(path.read_bytes()))
    start, status = time.perf_counter(), "stopped"
    with suppress(subprocess.TimeoutExpired):
        subprocess.run(
            ["ngspice", "-b", "grid.cir"],
            cwd=folder,
            capture_output=True,
            check=True,
            timeout=NGSPICE_LIMIT,
        )
        status = "finished"
    replay.record(benchmark, [min(time.perf_counter() - start, NGSPICE_LIMIT)])
    benchmark.extra_info["status"] = status


SOLVERS = {
    "matrices": ("from its matrices", "bromwich"),
    "splu": ("from its matrices", "trapezoidal rule on `splu`"),
    "tuned": ("from its matrices", "trapezoidal rule on `splu`, tuned"),
    "netlist": ("from its netlist", "bromwich"),
    "ngspice": ("from its netlist", "ngspice"),
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_chip_grid(benchmark, entered, solver, tmp_path):
    path, (form, name) = model_path("ibmpg1t.spice.bz2"), SOLVERS[solver]
    work = f"`chip_grid`, {form}"
    if solver == "ngspice":
        benchmark.extra_info.update(work=work, solver=name)
        run_ngspice(benchmark, path, tmp_path)
        return
    grid, reference, doubt = chip_grid()
    assert doubt < RTOL / 5, "the reference is too coarse"
    runs = {"matrices": (from_matrices, grid), "netlist": (from_netlist, path)}
    run = runs.get(solver) or (trapezoidal, grid, grid.inputs(1), solver == "tuned")
    judge = partial(output_error, exact=reference[:, :: EVERY if solver == "matrices" else 1])
    entered(work, name, partial, *run, judge=judge, rtol=RTOL)


def count_unknowns(path):
    return len(bw.load_netlist(path).x0)


def test_reading(entered, tmp_path):
    write_grid(tmp_path / "grid.cir", 573)
    work = "A million elements: reading, and the operating point"
    assert entered(work, "bromwich", partial, count_unknowns, tmp_path / "grid.cir").result > 573**2


def test_generated_grid(entered, tmp_path):
    """Its error is only estimated."""
    write_grid(tmp_path / "grid.cir", 1000)
    work = "A million nodes, from a netlist of three million elements"
    voltages = entered(work, "bromwich", partial, from_netlist, tmp_path / "grid.cir").result
    assert ((voltages > 0) & (voltages < 1.9)).all()
