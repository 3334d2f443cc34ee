"""Seeded netlists that use every supported element, and ngspice's answer to them.

``python tests/netlist_cases.py FIRST STOP`` compares those seeds.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bromwich as bw

STAGE = """
.subckt stage in out params: r=1k c={2*cap}
.subckt leg top g=1
Rleg top 0 {r / g}
.ends leg
Rs in mid {r}
Vm mid mid2 0
Cs mid2 out {c} ic=0.3
Fm 0 out Vm 0.2
X1 out leg g={1 + 0.5*sqrt(r/1k)}
X2 mid leg
Rg mid rail 4.7k
.ends
"""


def waveform(rng, size):
    a, b = size * rng.uniform(-2, 2, 2)
    start, length = rng.choice([0, 0.13, 0.3]), rng.uniform(0.05, 0.15)
    shapes = {
        "pulse": [a, b, f"{start}m", "20u", "35us", f"{length:.3f}m", "0.31m", 2],
        "sin": [a, b, f"{rng.uniform(1, 5):.2f}k", f"{start}m", 800, rng.choice([0, 40])],
        "exp": [a, b, f"{start}m", f"{length:.3f}m", "0.6m", "0.1m"],
        "pwl": [f"{start}m", a, "0.4m", b, "0.45m", 0, "0.62m", a],
    }
    kind = rng.choice([*shapes, "dc"])
    if kind == "dc":
        return f"{rng.choice(['', 'DC '])}{a:.4g}"
    count = 8 if kind == "pwl" else rng.integers(2, len(shapes[kind]) + 1)
    numbers = [f"{x:.4g}" if isinstance(x, float) else str(x) for x in shapes[kind][:count]]
    return f"{rng.choice(['', 'dc 7 ac 1 '])}{kind}({rng.choice([' ', ', ']).join(numbers)})"


def netlist(seed):
    """Time constants lie near 0.1 ms, so that ngspice's small steps are accurate."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 9))
    nodes, lines, coils = ["0", *(f"n{k}" for k in range(count))], [], []

    def add(kind, *words):
        lines.append(" ".join([name := f"{kind}{len(lines)}", *map(str, words)]))
        return name

    def value(suffix):
        return f"{rng.uniform(0.5, 5):.3f}{suffix}"

    def pair():
        return rng.choice(nodes, 2, replace=False)

    for k, node in enumerate(nodes[1:]):
        add("R", node, nodes[rng.integers(k + 1)], value("k"))
        add(
            "C",
            node,
            "gnd",
            value("e-1uF"),
            *[f"IC={rng.uniform(-1, 1):.2f}"] * (rng.random() < 0.3),
        )
    sources = [add("V", "rail", 0, waveform(rng, 1))]
    add("R", "rail", nodes[1], "{base}")
    for kind in rng.choice(list("RCLLVIEFGHX"), rng.integers(3, 10)):
        (plus, minus), inner = pair(), f"m{len(lines)}"
        if kind in "LVEH":
            add("R", inner, minus, value("kOhm"), *["m=2"] * (rng.random() < 0.2))
        if kind in "RC":
            add(kind, plus, minus, value("k" if kind == "R" else "e2n"))
        elif kind == "L":
            coils.append(add("L", plus, inner, value("00mH"), f"ic = {rng.uniform(-1, 1):.2f}m"))
        elif kind == "V":
            sources.append(add("V", plus, inner, waveform(rng, 1)))
        elif kind == "I":
            add("I", plus, minus, waveform(rng, 1e-3))
        elif kind in "EG":
            add(
                kind,
                plus,
                inner if kind == "E" else minus,
                *pair(),
                "0.1" if kind == "E" else "30u",
            )
        elif kind in "FH":
            add(
                kind,
                plus,
                inner if kind == "H" else minus,
                rng.choice(sources),
                80 if kind == "H" else 0.1,
            )
        else:
            add("X", plus, minus, "stage", *["r={2*base}"] * (rng.random() < 0.5))
    if len(coils) > 1:
        add("K", *coils[:2], rng.choice([0.5, -0.8]))
    rng.shuffle(lines)
    # Beside a branch current, ngspice holds a node by 1e10 siemens, which costs it six digits.
    lines += [f"Rheld held {nodes[-1]} 1k", "Cheld held 0 0.2u"]
    lines += [".ic v(held)=0.7"] * (rng.random() < 0.4)
    lines += [f".nodeset v({nodes[-2]})=0.4"] * (rng.random() < 0.2)
    lines.append(f".tran 25u 1m 0 0.1u{rng.choice(['', ' UIC'])}")
    lines.append(
        f".print tran v({nodes[-1]}) v({nodes[1]},{nodes[2]}) i({rng.choice(sources + coils)})"
    )
    return "\n".join(
        ["Random", ".global rail", ".param base={2*half} half = 0.6k cap=47n", STAGE, *lines, ""]
    )


def ngspice(text, outputs, times, folder):
    """Its outputs, interpolated at the times."""
    path, result = Path(folder) / "peer.cir", Path(folder) / "peer.txt"
    script = (
        f"run\nset wr_singlescale\nset numdgt=12\nwrdata {result.name} {' '.join(outputs)}\nquit"
    )
    path.write_text(f"{text}\n.options reltol=1e-7\n.control\n{script}\n.endc\n.end\n")
    subprocess.run(
        ["ngspice", "-b", path.name], cwd=folder, capture_output=True, check=True, timeout=100
    )
    steps, *columns = np.loadtxt(result).T
    return np.array([np.interp(times, steps, column) for column in columns])


def difference(seed, folder):
    """Relative to each output's peak, and the seconds that the solve took."""
    path = Path(folder) / "random.cir"
    path.write_text(text := netlist(seed))
    circuit, start = bw.load_netlist(path), time.perf_counter()
    times = circuit.times[1:] - 3.3e-6  # ngspice steps over the kinks of SIN and EXP
    y = circuit.solve(times).y
    seconds = time.perf_counter() - start
    peer = ngspice(text, circuit.outputs, times, folder)
    return (np.abs(y - peer).max(axis=1) / (np.abs(peer).max(axis=1) + 1e-6)).max(), seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {seed: difference(seed, scratch) for seed in range(*map(int, sys.argv[1:]))}
    print({seed: pair for seed, pair in found.items() if pair[0] > 1e-4 or pair[1] > 1})
    print("median and largest difference:", np.quantile([d for d, _ in found.values()], [0.5, 1]))
