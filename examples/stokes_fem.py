"""Stokes flow in a channel, started by a pulsating pressure, with Taylor-Hood finite elements.

    M v' = -viscosity K v + D^T p + f u(t),    0 = D v

This is a DAE of index 2, and goes to bromwich as it is assembled. Needs scikit-fem.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import ddot, div, dot, grad

import bromwich as bw

LENGTH, VISCOSITY = 2.0, 0.1  # the channel is one unit wide
PRESSURE = 1 + 0.5 * bw.signals.sine(2 * np.pi)  # at the inlet; at the outlet it is zero
TIMES = np.array([0.01, 0.1, 0.25, 0.5, 1, 2, 5, 20])


def channel(cells):
    """The system with this many cells across. Its output is the flow through the inlet."""
    mesh = skfem.MeshTri.init_tensor(
        np.linspace(0, LENGTH, 2 * cells + 1), np.linspace(0, 1, cells + 1)
    )
    mesh = mesh.with_boundaries(
        {"inlet": lambda x: x[0] == 0, "walls": lambda x: (x[1] == 0) | (x[1] == 1)}
    )
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    M = skfem.BilinearForm(lambda v, w, _: dot(v, w)).assemble(velocity)
    K = skfem.BilinearForm(lambda v, w, _: ddot(grad(v), grad(w))).assemble(velocity)
    D = skfem.BilinearForm(lambda v, q, _: div(v) * q).assemble(velocity, pressure)
    f = skfem.LinearForm(lambda w, _: w[0]).assemble(velocity.boundary("inlet"))

    free = velocity.complement_dofs(velocity.get_dofs("walls"))
    M, K, D = M[free][:, free], K[free][:, free], D[:, free]
    inflow = np.r_[f[free], np.zeros(pressure.N)]
    return bw.System(
        A=sp.block_array([[-VISCOSITY * K, D.T], [D, None]]),
        B=inflow,
        C=inflow,
        E=sp.block_diag([M, sp.csc_array((pressure.N, pressure.N))]),
    )


def main(cells=24):
    system = channel(cells)
    solution = bw.solve(system, TIMES, u=PRESSURE)
    print(f"{len(solution.x):,} unknowns, index {bw.index(system)}")
    print(f"{'t':>6} {'flow':>14} {'estimated error of the state':>30}")
    for row in zip(solution.t, solution.y[0], solution.error, strict=True):
        print("{:6g} {:14.8f} {:30.1e}".format(*row))
    return solution


if __name__ == "__main__":
    main()
