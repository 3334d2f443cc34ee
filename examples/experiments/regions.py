"""Boxes of two parameters within which the resolvent norm stays below 1 / eps."""

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import norm

import bromwich as bw
from experiments import legend_below, panels


def black_scholes(figure, quick):
    points = 20 if quick else 5000
    model = bw.gallery.black_scholes_family(points)
    terms = [model.at([1, 0]).A, model.at([0, 1]).A]  # the coefficient of the first is a variance
    *axes, whole = panels(figure, 1, 3)
    nodes = [(0.99 + 0.05j, 1.2), (-1.09 + 16.54j, 0.1)]
    for ax, (z, eps) in zip(axes, nodes, strict=True):
        _draw_box(ax, terms, np.array([1e-4, 1]), z, eps, quick)
        ax.set(xlabel="variance", ylabel="rate")

    points = 30 if quick else 300
    family, mu0 = bw.gallery.black_scholes_family(points), [0.2, 0.06]
    data = {"x0": bw.gallery.call_payoff(points), "u": 200 - 80 * bw.signals.exponential(-0.06)}
    _draw_safe_region(whole, family, mu0, data, 0.05, [(0.01, 1), (0.001, 1)], quick)
    whole.set(xlabel="volatility", ylabel="rate")


def convection_diffusion(figure, quick):
    family = bw.gallery.convection_diffusion_family(100 if quick else 10_000)
    terms = [family.at([1, 0]).A, family.at([0, 1]).A]
    axes = panels(figure, 2, 2)
    for ax, (z, paper) in zip(
        axes, [(0.77 + 0.05j, 0.21698), (0.14 + 1.62j, 0.4622)], strict=False
    ):
        _draw_interval(ax, terms, z, paper, quick)
    for ax, z in zip(axes[2:], (0.81 + 0.05j, -0.49 + 2.77j), strict=True):
        _draw_box(ax, terms, np.array([1e-4, 1]), z, 1.0, quick)
        ax.set(xlabel="diffusivity", ylabel="velocity")


def _member(terms, mu):
    return bw.System(mu[0] * terms[0] + mu[1] * terms[1])


def _title(z, eps):
    return f"z = {z:.2f}, eps = {eps:g}".replace("j", "i")


def _half_widths(terms, varied, mu0, z, eps):
    """Of the largest box in which every varied term moves by the same Frobenius norm."""
    found = bw.structured_distance(_member(terms, mu0), z, eps, bw.structures.Affine(A=varied))
    return found.delta / np.array([norm(term) for term in varied])


def _draw_interval(ax, terms, z, paper, quick):
    def size(velocity):
        return bw.resolvent_norm(_member(terms, (1e-2, velocity)), z)

    (width,) = _half_widths(terms, terms[1:], (1e-2, 1), z, 1.0)
    root = brentq(lambda velocity: size(velocity) - 1, paper / 2, 1, xtol=1e-6)
    print(f"  {_title(z, 1)}: from {1 - width:.4f}, root search {root:.4f}, paper {paper}")
    velocities = np.geomspace(1e-4, 10, 4 if quick else 50)
    ax.loglog(velocities, [size(velocity) for velocity in velocities])
    ax.axvspan(1 - width, 1 + width, color="C2", alpha=0.2, label="structured_distance")
    ax.axvline(paper, color="black", linewidth=0.8, label="the paper's lower end")
    ax.axhline(1, color="C3", linestyle="--", label="1 / eps")
    ax.set(xlabel="velocity", ylabel="resolvent norm", title=f"{_title(z, 1)}, diffusivity 0.01")
    legend_below(ax)


def _draw_box(ax, terms, mu0, z, eps, quick):
    widths = _half_widths(terms, terms, mu0, z, eps)
    print(f"  {_title(z, eps)}: half widths {widths[0]:.3g} and {widths[1]:.3g}")
    count = 3 if quick else 15
    x, y = mu0[0] * np.geomspace(1e-2, 1e2, count), mu0[1] * np.geomspace(1e-2, 10, count)
    norms = np.log10([[bw.resolvent_norm(_member(terms, (a, b)), z) for a in x] for b in y])
    norms = np.minimum(norms, 3 - np.log10(eps))
    filled = ax.contourf(x, y, norms, levels=12, cmap="YlOrBr")
    ax.figure.colorbar(filled, ax=ax, label=r"$\log_{10}$ resolvent norm")
    ax.contour(x, y, norms, levels=[-np.log10(eps)], colors="C0", linestyles="--")
    ax.plot([], [], "--", color="C0", label="1 / eps")
    corners = np.maximum(mu0 + widths * [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]], 1e-12)
    ax.plot(*corners.T, color="black", label="structured_distance")
    ax.plot(*mu0, "*", color="C2", markersize=10, markeredgecolor="black")
    ax.set(xscale="log", yscale="log", xlim=x[[0, -1]], ylim=y[[0, -1]], title=_title(z, eps))
    legend_below(ax)


def _draw_safe_region(ax, family, mu0, data, eps, bounds, quick):
    contour = bw.design_contour(family.at(mu0), (10, 10), rtol=1e-6, **data)
    region = bw.safe_region(family, mu0, contour, eps=eps, bounds=bounds)
    print(f"  {region}")
    bw.plot.region(region, family, contour, bounds=bounds, points=3 if quick else 13, ax=ax)
    ax.set_title(f"safe_region, all {len(contour.nodes)} nodes, eps = {eps:g}")
