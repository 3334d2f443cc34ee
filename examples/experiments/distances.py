"""How far the viscosity of Stokes flow may rise before the resolvent norm reaches 1 / eps."""

import numpy as np
from scipy.sparse.linalg import norm

import bromwich as bw
from experiments import legend_below, panels

NODES = {0.42 + 0.05j: 4.55, -0.13 + 0.94j: 4.56, -1.64 + 1.71j: 4.58}  # with the paper's limits
PAPER = {
    4e-3: 1.127892,
    2e-3: 2.248215,
    1e-3: 4.549776,
    5e-4: 9.110725,
    1e-4: 45.48482,
    5e-5: 90.97323,
    1e-5: 456.3753,
    5e-6: 912.7632,
}


def largest_viscosity(family, z, eps):
    """That viscosity, and the distance from viscosity 1 behind it."""
    viscous = family.at([2]).A - family.at([1]).A
    found = bw.structured_distance(family.at([1]), z, eps, bw.structures.Affine(A=[viscous]))
    return 1 + found.delta / norm(viscous), found


def stokes(figure, quick):
    family = bw.gallery.stokes_family(20)
    nodes, levels, history = panels(figure, 1, 3)
    mus = np.geomspace(1e-4, 2500, 4 if quick else 60)
    norms = np.array([bw.resolvent_norm(family.at([mu]), list(NODES)) for mu in mus]).T
    for (z, paper), curve in zip(NODES.items(), norms[:1] if quick else norms, strict=False):
        limit = largest_viscosity(family, z, 1e-3)[0]
        (line,) = nodes.loglog(
            mus, curve, label=f"z = {z:.2f}: limit {limit:.2f}".replace("j", "i")
        )
        nodes.axvline(limit, color=line.get_color(), linewidth=0.8)
        print(f"  z = {z:.2f}: {limit:.4f}, paper {paper}")
    nodes.axhline(1e3, color="black", linestyle="--", linewidth=0.8, label="1 / eps")
    nodes.set(xlim=(1e-4, 100), ylim=(1, 1e5), title="three nodes, eps = 1e-3")

    z, limits = next(iter(NODES)), []
    published = {2e-3: PAPER[2e-3], 1e-4: PAPER[1e-4]} if quick else PAPER
    for eps, paper in published.items():
        limit, found = largest_viscosity(family, z, eps)
        limits.append(limit)
        print(f"  eps {eps:.0e}: {limit:.6f}, paper {paper}, {len(found.history) - 1} iterations")
        if eps in (4e-3, 1e-3, 1e-4, 1e-5):
            (line,) = history.semilogy(found.history[:, 1], "o-", label=f"eps = {eps:.0e}")
            history.axhline(eps, color=line.get_color(), linestyle=":", linewidth=0.8)
    levels.loglog(mus, norms[0])
    levels.plot(
        limits, 1 / np.array(list(published)), "ko", fillstyle="none", label="structured_distance"
    )
    levels.plot(
        published.values(), 1 / np.array(list(published)), "+", color="C3", label="the paper"
    )
    levels.set(xlim=(0.7, 2500), ylim=(100, 1e6), title="eight values of eps, first node")
    history.set(xlabel="outer iteration", ylabel=r"$\sigma_{\min}$", title="convergence")
    history.xaxis.get_major_locator().set_params(integer=True)
    for ax in (nodes, levels):
        ax.set(xlabel="viscosity", ylabel="resolvent norm")
    for ax in (nodes, levels, history):
        legend_below(ax)
