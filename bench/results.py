"""pytest-benchmark's records, and the cells and tables that are made of them."""

from pathlib import Path

GB = 1e9


class Results:
    """Each benchmark as one flat dictionary, found by its function's name and its parameters."""

    def __init__(self, benchmarks):
        self.runs = [
            {"test": entry["name"].partition("[")[0], "seconds": entry["stats"]["min"]}
            | {"group": entry["group"]}
            | {"file": Path(entry["fullname"].partition("::")[0]).stem, "status": "finished"}
            | {"parameters": entry["params"] or {}}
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
    if run["status"] == "stopped":
        return f"> {duration(run['seconds'])}"
    error = f" ({run['error']:.0e})" if run.get("error") is not None else ""
    return f"{duration(run['seconds'])}{error}{'' if run.get('counts', True) else ' †'}"


def table(title, header, rows, note=None):
    if not rows:
        return []
    lines = [header, ["---"] * len(header), *rows]
    lines = ["| " + " | ".join(map(str, line)) + " |" for line in lines]
    return [f"### {title}", "", *lines, "", *([note, ""] if note else [])]


def peak(run):
    return figure(run["peak_bytes"] / GB) if run and run.get("peak_bytes") else "-"


def speedup(ours, peer):
    """The peer's time over ours, if both count or the peer was stopped."""
    if not (ours and peer and ours["status"] == "finished" and ours.get("counts", True)):
        return None
    is_valid = peer["status"] == "stopped" or peer.get("counts", True)
    return peer["seconds"] / ours["seconds"] if is_valid else None


def gain(ours, peer):
    if (ratio := speedup(ours, peer)) is None:
        return "-"
    return f"{'> ' * (peer['status'] == 'stopped')}**{figure(ratio)}**"
