"""Turns pytest-benchmark's JSON into Markdown tables and a plot of error against time.

Usage: report.py RESULTS.json FOLDER. Whatever was not run is left out.
"""

import json
import platform
import sys
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean

from cases import HARD, LARGE
from matplotlib.figure import Figure
from structures import MODAL, STEPPED, STRUCTURES

from bromwich import _core

LABELS = {
    "bromwich": "bromwich",
    "ida": "IDA",
    "expm_multiply": "expm_multiply",
    "bdf": "BDF",
    "dop853": "DOP853",
    "splu_quadrature": "quadrature, splu",
    "umfpack_quadrature": "quadrature, scikit-umfpack",
}
PEERS = list(LABELS)[1:]
GB = 1e9
HEADING = "## Results"  # what follows it in performance.md is rewritten


class Results:
    """Each benchmark as one flat dictionary, found by its function's name and its parameters."""

    def __init__(self, benchmarks):
        self.runs = [
            {"test": entry["name"].partition("[")[0], "seconds": entry["stats"]["min"]}
            | {"label": entry["name"].removeprefix("test_"), "group": entry["group"]}
            | {"file": Path(entry["fullname"].partition("::")[0]).stem, "status": "finished"}
            | {"measured": entry["extra_info"], "parameters": entry["params"] or {}}
            | entry["extra_info"]
            for entry in benchmarks
        ]

    def all(self, test, **wanted):
        return [
            run
            for run in self.runs
            if run["test"] == test and wanted.items() <= run["parameters"].items()
        ]

    def one(self, test, **wanted):
        return next(iter(self.all(test, **wanted)), None)

    def finished(self, test, **wanted):
        run = self.one(test, **wanted)
        return run if run and run["status"] == "finished" else None


def figure(value):
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds):
    return f"{figure(seconds)} s" if seconds >= 0.1 else f"{figure(1000 * seconds)} ms"


def outcome(run):
    if run is None or run["status"] == "failed":
        return "failed" if run else "-"
    nodes = f", {run['nodes']:,} nodes" if "nodes" in run else ""
    if run["status"] == "stopped":
        return f"> {duration(run['seconds'])}{nodes}"
    error = f" ({run['error']:.0e})" if "error" in run else ""
    return f"{duration(run['seconds'])}{error}{'' if run.get('counts', True) else ' †'}{nodes}"


def table(title, header, rows):
    if not rows:
        return []
    lines = [header, ["---"] * len(header), *rows]
    return [f"### {title}", "", *("| " + " | ".join(map(str, line)) + " |" for line in lines), ""]


def mean_gain(ratios):
    return geometric_mean(ratios) if min(ratios) > 0 else 0


def speedup(results, test, name):
    """The fastest peer's time over ours: 0 if we failed, None if no peer counts."""
    ours, runs = results.one(test, name=name, solver="bromwich"), results.all(test, name=name)
    peers = [run["seconds"] for run in runs if run is not ours and run["counts"]]
    if not (ours and peers):
        return None
    return min(peers) / ours["seconds"] if ours["counts"] else 0.0


def race_table(results, title, test, names):
    peers = [peer for peer in PEERS if results.all(test, solver=peer)]
    rows = []
    for name in names:
        if runs := results.all(test, name=name):
            cells = [outcome(results.one(test, name=name, solver=s)) for s in ["bromwich", *peers]]
            ratio = speedup(results, test, name)
            gain = "-" if ratio is None else f"**{figure(ratio)}**"
            rows.append([f"`{name}`", f"{runs[0]['n']:,}", f"{runs[0]['rtol']:.0e}", *cells, gain])
    header = ["Case", "n", "rtol", "bromwich", *map(LABELS.get, peers), "Speed-up"]
    return table(title, header, rows)


def race_targets(results):
    for work, test, names, mean, floor in [
        ("Large cases", "test_big", LARGE, 20, 5),
        ("Hard cases", "test_hard", HARD, 3, 0.5),
    ]:
        ratios = [r for name in names if (r := speedup(results, test, name)) is not None]
        if ratios:
            work = f"{work}, {len(ratios)} of {len(names)}, against the fastest peer"
            average = mean_gain(ratios)
            yield f"{work}: geometric mean", "≥", mean, average
            yield f"{work}: the worst", "≥", floor, min(ratios)
    for name in ("chain_large", "rail_large"):
        if ours := results.finished("test_big", name=name, solver="bromwich"):
            yield f"`{name}`: peak GB", "≤", 1, ours["peak_bytes"] / GB


def cost_targets(results):
    def ratio(work, sense, target, test, above, below):
        runs = results.finished(test, **above), results.finished(test, **below)
        if all(runs):
            times = " and ".join(map(outcome, runs))
            yield f"{work}: {times}", sense, target, runs[0]["seconds"] / runs[1]["seconds"]

    for name in LARGE:
        many, one = ({"name": name, "count": count} for count in (1000, 1))
        work = f"`{name}`, 1,000 times against one"
        yield from ratio(work, "≤", 3, "test_output_times", many, one)
    work = "`rail_large`, a further `Solver.solve` against the first"
    yield from ratio(work, "≤", 0.5, "test_solver", {"which": "further"}, {"which": "first"})
    work = "`stokes_large`, direct, one thread against two"
    yield from ratio(work, "≥", 1.7, "test_direct_threads", {"workers": 1}, {"workers": 2})
    for run in results.all("test_tiny"):
        yield f"A 2 × 2 {run['parameters']['kind'].upper()}: ms", "≤", 3, 1000 * run["seconds"]


def scale_targets(results):
    small = results.finished("test_big", name="chain_large", solver="bromwich")
    large = results.finished("test_scale", name="chain_huge")
    if small and large:
        used = [run["peak_bytes"] - run["idle_bytes"] for run in (large, small)]
        work = "The chain from n = 2e5 to 2e6: growth of"
        yield f"{work} time", "≤", 13, large["seconds"] / small["seconds"]
        yield f"{work} memory beyond the interpreter's", "≤", 13, used[0] / used[1]
    for name, limit in [("chain_huge", 4), ("transport_huge", 8), ("heat_huge", 8)]:
        if run := results.one("test_scale", name=name):
            peak = run["peak_bytes"] / GB if run["counts"] else float("inf")
            yield f"`{name}`, n = {run['n']:,}, {outcome(run)}: peak GB", "≤", limit, peak


def structure_speedup(results, name, solver="peer"):
    """The peer's time over ours: 0 if we failed, None if the peer did or either was not run."""
    ours, peer = (results.one("test_structure", name=name, solver=s) for s in ("bromwich", solver))
    if not (ours and peer and peer["counts"]):
        return None
    return peer["seconds"] / ours["seconds"] if ours["counts"] else 0.0


def structure_targets(results):
    if ratios := [r for name in MODAL if (r := structure_speedup(results, name)) is not None]:
        work = f"Structures, {len(ratios)} of {len(MODAL)}, against modal superposition on SuperLU"
        yield f"{work}: geometric mean", "≥", 2, mean_gain(ratios)
        yield f"{work}: the worst", "≥", 0.7, min(ratios)
    for name in STEPPED:
        if (ratio := structure_speedup(results, name)) is not None:
            yield f"`{name}` against Newmark", "≥", 10, ratio
    if (ratio := structure_speedup(results, "brick")) is not None:
        yield "`brick` against modal superposition on SuperLU", "≥", 1, ratio
    if ours := results.finished("test_structure", name="brick", solver="bromwich"):
        yield "`brick`: peak GB", "≤", 6, ours["peak_bytes"] / GB


def structure_table(results):
    rows = []
    for name in STRUCTURES:
        ours = results.one("test_structure", name=name, solver="bromwich")
        peak = figure(ours["peak_bytes"] / GB) if ours and ours["status"] == "finished" else "-"
        for solver in ("peer", "banded"):
            peer = results.one("test_structure", name=name, solver=solver)
            if peer or (ours and solver == "peer"):
                ratio = structure_speedup(results, name, solver)
                gain = "-" if ratio is None else f"**{figure(ratio)}**"
                times = outcome(ours), peer["setting"] if peer else "-", outcome(peer)
                rows.append([f"`{name}`", f"{(ours or peer)['n']:,}", *times, gain, peak])
    if not rows:
        return []
    doubt = max(run["doubt"] for run in results.all("test_structure"))
    note = (
        "Errors are relative to the output's peak. Halving a reference's modes or steps changes it "
        f"by at most {doubt:.0e}."
    )
    if ratios := [r for name in MODAL if (r := structure_speedup(results, name)) is not None]:
        mean = figure(mean_gain(ratios))
        note = f"Geometric mean over {len(ratios)} modal jobs, on SuperLU: **{mean}**. {note}"
    header = ["Job", "Unknowns", "bromwich", "Peer", "Peer's time", "Speed-up", "Our peak GB"]
    return [*table("Structures", header, rows), note, ""]


def circuit_targets(results):
    for ours, peer, work, target in [
        ("matrices", "splu", "from its matrices, against the trapezoidal rule on `splu`", 5),
        ("matrices", "tuned", "the same, with `splu` tuned", 5),
        ("netlist", "ngspice", "from its netlist, against ngspice", 50),
    ]:
        runs = [results.one("test_chip_grid", solver=solver) for solver in (peer, ours)]
        if all(runs):
            ratio = runs[0]["seconds"] / runs[1]["seconds"] if runs[1]["counts"] else 0.0
            least = ", at least" * (runs[0]["status"] == "stopped")
            yield f"`chip_grid` {work}{least}", "≥", target, ratio
    if run := results.one("test_generated_grid"):
        peak = run["peak_bytes"] / GB if run["counts"] else float("inf")
        yield "A grid of a million nodes: peak GB", "≤", 8, peak


def circuit_table(results):
    tests = ("test_chip_grid", "test_reading", "test_generated_grid")
    rows = [
        [
            run["work"],
            run["setting"],
            outcome(run),
            figure(run["peak_bytes"] / GB) if "peak_bytes" in run else "-",
        ]
        for test in tests
        for run in results.all(test)
    ]
    return table("Circuits", ["Work", "Solver", "Time", "Peak GB"], rows)


def target_table(results):
    rows = []
    for targets in (race_targets, cost_targets, scale_targets, structure_targets, circuit_targets):
        for work, sense, target, value in targets(results):
            met = value >= target if sense == "≥" else value <= target
            rows.append([work, f"{sense} {target}", figure(value), "met" if met else "**missed**"])
    return table("Targets", ["Work", "Target", "Measured", ""], rows)


def factorization_table(results):
    rows = []
    for name in LARGE:
        ours = results.finished("test_big", name=name, solver="bromwich")
        if ours and (one := results.finished("test_one_factorization", name=name)):
            times = [duration(ours["seconds"]), f"{duration(one['seconds'])} ({one['backend']})"]
            ratio, peak = ours["seconds"] / one["seconds"], ours["peak_bytes"] / GB
            rows.append([f"`{name}`", *times, figure(ratio), figure(peak)])
    header = ["Case", "Whole solve", "Analysis and one real factorization", "Ratio", "Peak GB"]
    return table("Against one factorization", header, rows)


def other_table(results):
    def brief(value):
        return (
            f"{value:.3g}"
            if isinstance(value, float) or (isinstance(value, int) and value > 1e6)
            else value
        )

    groups = defaultdict(list)
    for run in results.runs:
        if run["file"] not in (
            "test_peers",
            "test_costs",
            "test_structures_speed",
            "test_circuits_speed",
        ):
            groups[run["group"] or run["test"].removeprefix("test_")].append(run)
    rows = []
    for group, runs in groups.items():
        for run in runs:
            notes = ", ".join(
                f"{key.replace('_', ' ')}: {brief(value)}"
                for key, value in run["measured"].items()
                if value not in (None, "finished", "wall") and key != "idle_bytes"
            )
            title = group if run is runs[0] else ""
            rows.append([title, f"`{run['label']}`", duration(run["seconds"]), notes])
    return table("Kernels and other work", ["Work", "Benchmark", "Time", "Notes"], rows)


def preamble(results, report):
    cpu = report["machine_info"]["cpu"]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-sundae"))
    suitesparse = ".".join(map(str, _core.suitesparse_version or ["absent"]))
    clock = "wall-clock time"
    if any(run.get("clock") == "cpu" for run in results.all("test_big")):
        clock = "CPU time (wall-clock for threads, kernels and 2 × 2 systems)"
    doubt = max((run.get("uncertainty", 0) / run.get("rtol", 1) for run in results.runs), default=0)
    return [
        f"{cpu['brand_raw']}, {cpu['count']} cores, {platform.system()}; Python "
        f"{platform.python_version()}, {packages}, SuiteSparse {suitesparse}.",
        "",
        f"Each entry is the best {clock} of repeated runs, with the relative error in "
        "brackets. `>`: stopped at that time. `†`: too inaccurate to count. `-`: does not apply, "
        "or got no contour in time. "
        "Errors are against time stepping written in SciPy alone; doubling its step changes it by "
        f"at most {doubt:.1g} times the tolerance.",
        "",
    ]


def draw(results, path):
    names = [name for name in LARGE if results.all("test_big", name=name)]
    if not names:
        return
    picture = Figure(figsize=(12, 6), layout="constrained")
    axes = picture.subplots(2, 4, sharex=True, sharey=True).ravel()
    handles = {}
    for ax, name in zip(axes, names, strict=False):
        runs = results.all("test_big", name=name) + results.all("test_tolerance", name=name)
        for k, (solver, label) in enumerate(LABELS.items()):
            own = [run for run in runs if run["parameters"]["solver"] == solver]
            done = sorted((r["rtol"], r["seconds"], r["error"]) for r in own if r["error"])
            if done:
                _, seconds, errors = zip(*done, strict=True)
                [handles[label]] = ax.plot(seconds, errors, "osD^vP*"[k] + "-", color=f"C{k}")
        stops = [
            run["seconds"] for run in runs if run["status"] == "stopped" and run["rtol"] < 1e-7
        ]
        if stops:
            label = "peers not shown at rtol 1e-8\nhad not finished by then"
            handles[label] = ax.axvline(min(stops), color="0.5", linestyle=":")
        ax.set(xscale="log", yscale="log", xlabel="seconds", title=f"{name}, n = {runs[0]['n']:,}")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(labelbottom=True)
        ax.grid(alpha=0.3)
    for ax in axes[::4]:
        ax.set_ylabel("relative error")
    for ax in axes[len(names) :]:
        ax.set_axis_off()
    labels = sorted(handles, key=lambda label: label not in LABELS.values())
    axes[-1].legend([handles[label] for label in labels], labels, loc="center", frameon=False)
    picture.savefig(path, dpi=90)


def main(source, folder):
    report = json.loads(source.read_text())
    results = Results(report["benchmarks"])
    lines = [
        *preamble(results, report),
        *target_table(results),
        *race_table(results, "Large cases", "test_big", LARGE),
        *race_table(results, "Hard cases", "test_hard", HARD),
        *structure_table(results),
        *circuit_table(results),
        *factorization_table(results),
        *other_table(results),
    ]
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    page = folder / "performance.md"
    prose = page.read_text().partition(HEADING)[0] if page.exists() else ""
    page.write_text(prose + "\n".join([HEADING, "", *lines]))
    draw(results, folder / "figures" / "error_against_time.png")
    print("\n".join(lines))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
