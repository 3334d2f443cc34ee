"""Time against the number of unknowns. Every point starts from a new system."""

import time

import numpy as np
from scipy.integrate import solve_ivp

import bromwich as bw
from experiments import legend_below, panels
from experiments.convergence import SETTLE
from experiments.distances import NODES, largest_viscosity

T, RTOL = 10, 1e-8


def against_size(figure, quick):
    chain, stokes = panels(figure, 1, 2)
    repeats = 1 if quick else 3
    masses = [70, 140] if quick else [70, 200, 500, 1500, 5000, 15_000, 50_000, 100_000]
    contour = bw.design_contour(bw.gallery.chain(70), (T, T), u=SETTLE.signal, rtol=RTOL)
    options = {"u": SETTLE.signal, "rtol": RTOL}
    direct = options | {"contour": contour, "method": "direct"}
    routes = {
        "decoupling, then BDF": (_decoupled, [10] if quick else [70, 140, 300]),
        "design_contour": (lambda s: bw.design_contour(s, (T, T), **options), masses),
        "solve on it, direct": (lambda s: bw.solve(s, T, **direct), masses),
        "solve, by default": (lambda s: bw.solve(s, T, **options), masses),
    }
    for label, (work, sizes) in routes.items():
        seconds = [_best(work, bw.gallery.chain, size, repeats) for size in sizes]
        _draw(chain, label, 2 * np.array(sizes) + 1, seconds)
    chain.set_title(f"chain, T = {T}, rtol = {RTOL:.0e}")

    cells = np.array([3, 4] if quick else [5, 8, 13, 20, 35, 58, 100])
    seconds = [_best(_distance, bw.gallery.stokes_family, size, repeats) for size in cells]
    _draw(stokes, "structured_distance", 3 * cells**2 - 2 * cells - 1, seconds)
    stokes.set_title("Stokes, eps = 1e-3")
    for ax, (n, last) in (
        (chain, chain.lines[-1].get_data()),
        (stokes, stokes.lines[-1].get_data()),
    ):
        ax.loglog(n[-4:], last[-1] / 2 * n[-4:] / n[-1], "k:", label="slope 1")
        ax.set(xlabel="n", ylabel="seconds")
        legend_below(ax)


def _best(work, build, size, repeats):
    seconds = []
    for _ in range(repeats):
        model, start = build(size), time.perf_counter()
        work(model)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _draw(ax, label, sizes, seconds):
    ax.loglog(sizes, seconds, "o-", markersize=4, label=label)
    print(f"  {label}: {seconds[-1]:.3g} s at n = {sizes[-1]}")


def _decoupled(system):
    """The paper's baseline: the quasi-Weierstrass form, and a stiff stepper on its ODE."""
    form = bw.quasi_weierstrass(system)
    b = (form.S @ system.B)[: len(form.J), 0]

    def slope(t, x):
        return form.J @ x + b * (10 * np.exp(-t) + 1)

    return solve_ivp(slope, (0, T), 0 * b, "BDF", jac=form.J, rtol=RTOL, atol=RTOL / 100)


def _distance(family):
    return largest_viscosity(family, next(iter(NODES)), 1e-3)
