"""The families that are timed. Each gives itself, its bounds, a window, its input and an rtol."""

from operator import itemgetter

import numpy as np
import scipy.io
import scipy.sparse as sp
import skfem
from cases import model_path
from skfem.models.poisson import laplace, mass, unit_load
from structures import beam_step

import bromwich as bw


def cells(name):
    struct = scipy.io.loadmat(model_path(name))["sys"][0, 0]
    return [struct[key].ravel() for key in "ABCE"]


def stokes():
    still, viscous = (bw.gallery.stokes(60, viscosity=value) for value in (0, 1))
    A = [(1, still.A), (itemgetter(0), viscous.A - still.A)]
    family = bw.ParametricSystem(A, still.B, still.B.T, E=still.E)
    return family, [(0.05, 5)], (0.02, 0.2), [1, 0.1], 1e-5


def thermal_block():
    file = scipy.io.loadmat(model_path("ABCE.mat"))
    A = zip([1, *map(itemgetter, range(4))], (file[f"A{j}"] for j in range(5)), strict=True)
    family = bw.ParametricSystem(list(A), file["B"], file["C"], E=file["E"])
    return family, [(0.1, 10)] * 4, (0.1, 1), 1, 1e-4


def anemometer():
    (calm, windy), [B], [C], [E] = cells("anemometer_1p.mat")
    family = bw.ParametricSystem([(1, calm), (itemgetter(0), windy - calm)], B, C, E=E)
    return family, [(0, 1)], (0.005, 0.05), 1, 1e-5


def microthruster():
    (*films, conduction), [B], [C], [E] = cells("T2DAL_BCI.mat")
    A = [(1, conduction), *((itemgetter(j), -film) for j, film in enumerate(films))]
    return bw.ParametricSystem(A, B, C, E=E), [(1, 1e4)] * 3, (1, 10), 1, 1e-5


def chequered_block(blocks=8, cells=88):
    """A square of blocks with a conductivity each, heated on the left and cold on the right. The
    outputs are the mean temperatures of its quarters."""
    mesh, element = (
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2),
        skfem.ElementTriP1(),
    )
    free, centres = np.flatnonzero(mesh.p[0] < 1), mesh.p[:, mesh.t].mean(axis=1)

    def parts(count):
        labels = np.floor(count * centres).T @ [count, 1]
        return (
            skfem.Basis(mesh, element, elements=np.flatnonzero(labels == j))
            for j in range(count**2)
        )

    def on_free(matrix):
        return sp.csr_array(matrix)[free][:, free]

    A = [(itemgetter(j), -on_free(laplace.assemble(part))) for j, part in enumerate(parts(blocks))]
    left = skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda x: x[0] == 0))
    C = np.array([4 * unit_load.assemble(part)[free] for part in parts(2)])
    E = on_free(mass.assemble(skfem.Basis(mesh, element)))
    family = bw.ParametricSystem(A, unit_load.assemble(left)[free], C, E=E)
    return family, [(0.1, 10)] * blocks**2, (0.1, 1), 1, 1e-4


def ringing_cantilever():
    """The steel cantilever of the structures, with factors on its stiffness and on its density."""
    job = beam_step()
    (alpha, beta), eye, zero = job.rayleigh, sp.eye_array(job.n), sp.csc_array((job.n, job.n))

    def lower(left, right):
        return sp.block_array([[zero, zero], [left, right]])

    A = [(1, sp.eye_array(2 * job.n, k=job.n)), (itemgetter(0), lower(-job.K, -beta * job.K))]
    A.append((itemgetter(1), lower(zero, -alpha * job.M)))
    E = [(1, sp.block_diag([eye, zero])), (itemgetter(1), lower(zero, job.M))]
    B, C = np.r_[0 * job.force, job.force], np.r_[job.probe, 0 * job.probe]
    return bw.ParametricSystem(A, B, C, E=E), job.times
