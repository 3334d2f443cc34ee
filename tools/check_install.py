"""Runs the main job on an installed bromwich, and compares the results with SciPy's.

The argument says where its sparse LU should come from: "bundled", "system" or "superlu".
"""

import re
import sys
import warnings
from importlib.metadata import metadata
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import expm_multiply, spsolve

import bromwich as bw

[kind] = sys.argv[1:]
package = Path(bw.__file__).resolve().parent
assert package.parent.name == "site-packages", package
assert (package / "py.typed").exists()
for extension in package.rglob("*.so"):
    assert extension.with_name(extension.name.split(".")[0] + ".pyi").exists(), extension
bw.show_config()


def check(system, t, exact, **options):
    solution = bw.solve(system, t, **options)
    error = np.linalg.norm(solution.x[:, 0] - exact) / np.linalg.norm(exact)
    print(f"{system}: error {error:.0e} on {solution.stats.backend}")
    assert error <= 1e-8
    return solution.stats.backend


stokes = bw.gallery.stokes(60)
flow, bump = bw.gallery.convection_diffusion(40, dimensions=2), bw.gallery.bump(40, dimensions=2)
settled = spsolve(stokes.A, -(stokes.B @ np.array([1.0, 0.0])))
carried = expm_multiply(0.4 * flow.A, bump)
backend = "auto" if kind == "superlu" else "umfpack"
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    used = {
        check(stokes, 10, settled, u=[1, 0], backend=backend),
        check(flow, 0.4, carried, x0=bump, backend=backend, method="direct"),
    }
    check(flow, 0.4, carried, x0=bump)
assert used == {"superlu" if kind == "superlu" else "umfpack"}, used
messages = [str(warning.message) for warning in caught]
assert ["SuiteSparse" in message for message in messages] == [True] * (kind == "superlu"), messages

# A bundled build may use no numerical library of the system, and a SuperLU build no SuiteSparse.
names = r"umfpack|klu|cholmod|amd|btf|suitesparse|metis|blas|lapack|gfortran|gomp"
loaded = re.findall(rf"(?m)/\S*/lib\w*(?:{names})[^/\s]*$", Path("/proc/self/maps").read_text())
outside = {path for path in loaded if not Path(path).is_relative_to(package.parent)}
assert bool(outside) == (kind == "system"), outside
assert ("GPL" in metadata("bromwich")["License-Expression"]) == (kind == "bundled")
