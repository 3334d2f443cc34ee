"""The fit of the thermal block finds the conductivities that made its data."""

import runpy
from pathlib import Path

import pytest

pytest.importorskip("skfem")

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "thermal_fit.py"))


@pytest.mark.long
def test_both_fits_lie_within_their_spread():
    for found, spread in EXAMPLE["main"](EXAMPLE["assembled_block"](16)):
        assert (abs(found - EXAMPLE["TRUTH"]) < 4 * spread).all()
        assert (spread < 0.02 * EXAMPLE["TRUTH"]).all()
