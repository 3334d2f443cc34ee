"""Turns pytest-benchmark's JSON into Markdown tables and a plot of error against time.

Usage: report.py RESULTS.json FOLDER. Whatever was not run is left out.
"""

import json
import platform
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from cases import LARGE
from matplotlib.figure import Figure
from results import Results
from tables import LABELS, all_tables

from bromwich import _core

HEADING = "## Results"  # what follows it in performance.md is rewritten
PACKAGES = "numpy scipy scikit-sundae scikit-umfpack pypardiso mkl pyamg control slycot"


def versions():
    for name in PACKAGES.split():
        with suppress(PackageNotFoundError):
            yield f"{name} {version(name)}"


def preamble(results, report):
    cpu = report["machine_info"]["cpu"]
    packages = ", ".join(versions())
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
        "Doubling the step of a large or hard case's reference changes it by "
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
                [handles[label.replace("`", "")]] = ax.plot(
                    seconds, errors, "osD^vP*X"[k] + "-", color=f"C{k}"
                )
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
    labels = sorted(handles, key=lambda label: label.startswith("peers"))
    axes[-1].legend([handles[label] for label in labels], labels, loc="center", frameon=False)
    picture.savefig(path, dpi=90)


def main(source, folder):
    report = json.loads(source.read_text())
    results = Results(report["benchmarks"])
    lines = [*preamble(results, report), *all_tables(results)]
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    page = folder / "performance.md"
    prose = page.read_text().partition(HEADING)[0] if page.exists() else ""
    page.write_text(prose + "\n".join([HEADING, "", *lines]))
    draw(results, folder / "figures" / "error_against_time.png")
    print("\n".join(lines))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
