"""The script that redraws the paper's experiments, on small models."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("matplotlib")

ROOT = Path(__file__).parents[2]


def run(*arguments):
    command = [sys.executable, ROOT / "examples" / "paper.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.mark.long
def test_it_draws_the_figures_that_the_manual_shows(tmp_path):
    result = run("--quick", "--output", tmp_path)
    assert result.returncode == 0, result.stderr
    shown = re.findall(r"\(figures/(.+?\.png)\)", (ROOT / "docs" / "experiments.md").read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)

    limits = re.findall(r"eps \S+: ([\d.]+), paper ([\d.]+)", result.stdout)
    assert len(limits) == 2
    assert all(1 < float(ours) / float(paper) < 1.013 for ours, paper in limits)


def test_an_unknown_figure_is_refused():
    assert "choose from chain" in run("chian").stderr
