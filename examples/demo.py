"""Solves the index-3 chain and a Stokes problem, and prints results, error estimates and times."""

import time

import numpy as np

import bromwich as bw


def show(title, system, times, u, label, state):
    start = time.perf_counter()
    solution = bw.solve(system, times, u=u, rtol=1e-8)
    seconds = time.perf_counter() - start
    sizes = np.linalg.norm(solution.x, axis=0)
    print(f"\n{title}, {len(solution.x):,} unknowns")
    print(f"{'t':>8} {label:>20} {'norm of the state':>20} {'estimated error':>17}")
    for row in zip(solution.t, solution.x[state], sizes, solution.error, strict=True):
        print("{:8g} {:20.8e} {:20.8e} {:17.1e}".format(*row))
    stats = solution.stats
    print(
        f"{seconds:.2f} s; nodes: {stats.nodes}, factorizations: {stats.factorizations} "
        f"({stats.backend}), solves: {stats.solves}, enclosure: {solution.enclosure}"
    )


bw.show_config()
force = 10 * bw.signals.exponential(-1) + bw.signals.step()
chain, stokes = bw.gallery.chain(100_000), bw.gallery.stokes(100)
show("Constrained chain of masses (index 3)", chain, [2, 5, 10], force, "force in the bar", -1)
show("Stokes flow (index 2)", stokes, [0.02, 0.05, 0.1], [force, 0], "a velocity", 2019)
