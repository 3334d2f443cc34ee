"""A power grid of any size, as a netlist."""

import numpy as np

TIMINGS = 8


def write_grid(path, side):
    """A square mesh of side**2 nodes, with a capacitor on each, a pulsed load on every twentieth,
    and a supply behind a coil on every 400th. It has about 3 side**2 elements."""
    rng, count = np.random.default_rng(0), side * side
    with open(path, "w") as file:
        print("Generated power grid", file=file)
        for row in range(side):
            ohms, femtofarads = rng.uniform(0.05, 0.2, (side, 2)), 10 ** rng.uniform(2, 4, side)
            for column in range(side):
                k = row * side + column
                file.write(f"C{k} n{k} 0 {femtofarads[column]:.4g}f\n")
                if column:
                    file.write(f"Ra{k} n{k} n{k - 1} {ohms[column, 0]:.4g}\n")
                if row:
                    file.write(f"Rb{k} n{k} n{k - side} {ohms[column, 1]:.4g}\n")
        for k in rng.choice(count, count // 400, replace=False):
            file.write(f"V{k} s{k} 0 1.8\nL{k} s{k} p{k} 1n\nRp{k} p{k} n{k} 0.25\n")
        for k in rng.choice(count, count // 20, replace=False):
            timing = f"{rng.integers(TIMINGS) * 0.15:.2f}n 0.1n 0.1n 0.2n 3n"
            file.write(
                f"I{k} n{k} 0 PULSE({rng.uniform(1, 9):.3f}u {rng.uniform(1, 9):.3f}m {timing})\n"
            )
        probes = " ".join(f"v(n{k})" for k in rng.choice(count, 5, replace=False))
        file.write(f".tran 10p 10n\n.print tran {probes}\n.end\n")
