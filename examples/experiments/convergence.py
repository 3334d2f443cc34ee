"""The error of the trapezoidal rule against the number of intervals N."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

import bromwich as bw
from experiments import legend_below, panels


@dataclass(frozen=True)
class Input:
    title: str
    signal: bw.signals.Signal
    transform: object


SQUARE = Input("t^2", bw.signals.polynomial([0, 0, 1]), lambda z: 2 / z**3)
SETTLE = Input("10 e^{-t} + 1", 10 * bw.signals.exponential(-1) + 1, lambda z: 10 / (z + 1) + 1 / z)
TOLERANCES = (1e-1, 1e-4, 1e-7, 1e-10)


def sine(omega):
    title = rf"\sin({omega:g} t)".replace("(1 t", "(t")
    return Input(title, bw.signals.sine(omega), lambda z: omega / (z * z + omega**2))


def chain(figure, quick):
    system = bw.gallery.chain(30 if quick else 5000)
    _errors_and_contours(figure, system, [(100, SQUARE), (100, SETTLE)], quick)


def stokes(figure, quick):
    model = bw.gallery.stokes(5 if quick else 20)
    system = bw.System(model.A, model.B[:, [0]], E=model.E)
    _errors_and_contours(figure, system, [(10, SQUARE), (100, SETTLE)], quick)


def oscillating(figure, quick):
    system, t = bw.gallery.chain(70 if quick else 500), 100
    axes = panels(figure, 2, 2)
    for ax, plane, u in zip(axes[:2], axes[2:], (sine(1), sine(10)), strict=True):
        contour = _draw_errors(ax, system, t, u, (1e-2, 1e-4, 1e-6, 1e-8), quick)
        own = bw.solve(system, t, u=u.signal, method="shared")
        ax.axvline(2 * own.stats.nodes, color="black", linestyle="--", label="solve's own contours")
        legend_below(ax)
        print(f"  solve: {own.stats.nodes} nodes, {own.stats.factorizations} factorizations")
        bw.plot.contour([contour, *own.contours], system, u=u.signal, ax=plane)
        legend_below(plane)


def _errors_and_contours(figure, system, cases, quick):
    *axes, plane = panels(figure, 1, 3)
    contours = [
        _draw_errors(ax, system, t, u, TOLERANCES, quick)
        for ax, (t, u) in zip(axes, cases, strict=True)
    ]
    bw.plot.contour(contours, system, u=SQUARE.signal, ax=plane)
    plane.set_title("the contours for 1e-10")
    legend_below(plane)


def _draw_errors(ax, system, t, u, tolerances, quick):
    """One curve for each tolerance. Returns the last contour."""
    exact = bw.solve(system, t, u=u.signal, rtol=1e-11).x[:, 0]
    for rtol in tolerances[-1:] if quick else tolerances:
        contour = bw.design_contour(system, (t, t), u=u.signal, rtol=rtol, shape="parabola")
        predicted = len(contour.nodes)
        counts = np.linspace(1, 1.3 * predicted + 2, 3 if quick else 11).astype(int)
        counts = np.union1d(counts, [predicted])
        errors = np.array([_error(_rule(system, t, u, contour, k), exact) for k in counts])
        (reached,) = errors[counts == predicted]
        (line,) = ax.semilogy(2 * counts + 1, errors, label=f"rtol = {rtol:.0e}")
        ax.plot(2 * predicted + 1, reached, "o", fillstyle="none", color=line.get_color())
        ax.axhline(rtol, color=line.get_color(), linestyle=":", linewidth=0.8)
        print(f"  u = {u.title}, rtol {rtol:.0e}: N = {2 * predicted + 1}, error {reached:.0e}")
        assert reached <= rtol
    ax.set(xlabel="N", ylabel="relative error", title=f"$T = {t}$, $u = {u.title}$")
    legend_below(ax)
    return contour


def _rule(system, t, u, contour, count):
    """The paper's sum with ``N = 2 count + 1`` intervals, on the same stretch of a parabola."""
    designed = len(contour.nodes)
    w = (np.arange(designed) + 0.5) / (designed + 0.5)
    curve = Polynomial.fit(np.r_[-w, w], np.r_[contour.nodes.conj(), contour.nodes], 2)
    step = 1 / (count + 0.5)
    w = (np.arange(count) + 0.5) * step
    z = curve(w)
    terms = np.exp(z * t) * u.transform(z) * curve.deriv()(w) * step / (1j * np.pi)
    return (bw.transfer_function(system, z)[:, 0] @ terms).real


def _error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)
