"""Fits the four conductivities of a thermal block to noisy temperatures.

    python examples/thermal_fit.py [ABCE.mat]

The file is the MOR Wiki's thermal block, by Rave and Saak. Without it, scikit-fem assembles a
coarser one: a square with four discs, heated on the left and held cold on the right. The outputs
are the mean temperatures of the discs.
"""

import sys
import time
from functools import lru_cache, partial
from operator import itemgetter

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse as sp

import bromwich as bw

TRUTH, BOUNDS, NOISE = np.array([0.3, 2.0, 5.0, 1.0]), (0.1, 10), 1e-4
TIMES = np.linspace(0, 1, 41)


def family_of(E, fixed, discs, B, C):
    A = [(1, fixed), *((itemgetter(j), disc) for j, disc in enumerate(discs))]
    return bw.ParametricSystem(A, B, C, E=E)


def published_block(path):
    file = scipy.io.loadmat(path)
    discs = [file[f"A{j}"] for j in range(1, 5)]
    return family_of(file["E"], file["A0"], discs, file["B"], file["C"])


def assembled_block(cells):
    import skfem
    from skfem.models.poisson import laplace, mass, unit_load

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    element, free = skfem.ElementTriP1(), np.flatnonzero(mesh.p[0] < 1)
    centres = mesh.p[:, mesh.t].mean(axis=1).T
    middles = np.array([[0.3, 0.3], [0.7, 0.3], [0.7, 0.7], [0.3, 0.7]])
    inside = np.linalg.norm(centres - middles[:, None], axis=2) < 0.15
    masks = [~inside.any(axis=0), *inside]
    parts = [skfem.Basis(mesh, element, elements=np.flatnonzero(mask)) for mask in masks]
    fixed, *discs = (-sp.csr_array(laplace.assemble(part))[free][:, free] for part in parts)
    E = sp.csr_array(mass.assemble(skfem.Basis(mesh, element)))[free][:, free]
    left = skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda x: x[0] == 0))
    areas = np.array([unit_load.assemble(part)[free] for part in parts[1:]])
    C = areas / areas.sum(axis=1, keepdims=True)
    return family_of(E, fixed, discs, unit_load.assemble(left)[free], C)


def fit(sensitivity, measured):
    """The conductivities and their standard deviations. One call gives y and its Jacobian."""
    at = lru_cache(maxsize=1)(lambda *mu: sensitivity(mu, TIMES))
    result = scipy.optimize.least_squares(
        lambda mu: (at(*mu).y - measured).ravel() / NOISE,
        np.ones(4),
        jac=lambda mu: at(*mu).dy.transpose(0, 2, 1).reshape(-1, len(mu)) / NOISE,
        bounds=BOUNDS,
        x_scale="jac",
        xtol=1e-4,
    )
    return result.x, np.sqrt(np.linalg.inv(result.jac.T @ result.jac).diagonal())


def main(family):
    measured = bw.solve(family.at(TRUTH), TIMES, u=1, states=False).y
    measured += NOISE * np.random.default_rng(0).standard_normal(measured.shape)
    model = bw.reduce(family, [BOUNDS] * 4, (0, 1), u=1, rtol=1e-4, error_on="outputs")
    full = partial(bw.sensitivity, family, u=1, rtol=1e-6)
    print("true   ", *(f"{value:17.4f}" for value in TRUTH))
    fits = []
    for name, sensitivity in [("full", full), ("reduced", model.sensitivity)]:
        start = time.perf_counter()
        fits.append(fit(sensitivity, measured))
        found = (f"{value:7.4f} +- {spread:6.4f}" for value, spread in zip(*fits[-1], strict=True))
        print(f"{name:7}", *found, f"in {time.perf_counter() - start:.2f} s")
    return fits


if __name__ == "__main__":
    main(published_block(sys.argv[1]) if len(sys.argv) > 1 else assembled_block(60))
