"""Estimates of a model's slow eigenvalues, to choose times and frequencies by. No result's accuracy
relies on them."""

from typing import NamedTuple

import numpy as np

from bromwich._arguments import Array
from bromwich.linalg.shifts import Shifts
from bromwich.spectrum.sounding import Sounder
from bromwich.spectrum.survey import Survey

_RUNG = 100.0  # the ratio of two shifts
_FIRST_SHIFT, _LOWEST_SHIFT = 1e-13, 1e-22  # over the scale of the entries
_QUIET = 1e-6


class Poles(NamedTuple):
    """Those apart from zero, and whether there are more that cannot be told from it."""

    values: Array
    has_zero: bool


def slow_poles(shifts: Shifts) -> Poles:
    """The ones nearest to zero. One factorization finds them, unless one is zero."""
    if scale := Survey(shifts.pencil, np.inf).entry_scale:
        found = _near(shifts, _FIRST_SHIFT * scale)
        if found is not None and len(found) and abs(found).min() > _RUNG**2 * _FIRST_SHIFT * scale:
            return Poles(found, False)
    return poles_at_all_scales(shifts)


def poles_at_all_scales(shifts: Shifts) -> Poles:
    """Some of every size, from a ladder of shifts."""
    level = scale = Survey(shifts.pencil, np.inf).entry_scale
    values, has_lower = [np.empty(0, complex)], not shifts.pencil.A.nnz
    while level > _LOWEST_SHIFT * scale:
        if (found := _near(shifts, level)) is not None:
            sizes = np.abs(found) / level
            values.append(found[(sizes > 1 / _RUNG) & (sizes < _RUNG)])
            # A cluster far below the shift may show no converged value at all.
            if not (has_lower := not len(found) or sizes.min() < 1):
                break
        elif has_lower:
            break
        level /= _RUNG
    return Poles(np.concatenate(values), bool(has_lower))


def _near(shifts: Shifts, level: float) -> Array | None:
    """None if solves there are too noisy to tell."""
    inverse = shifts.at(level, level / 10)
    if inverse is None or inverse.noise > _QUIET:
        return None
    beyond_reach = np.array([-1e9 * level + 0j])  # so that every step is taken
    sounding = Sounder(inverse, shifts, seed=0).sound(beyond_reach)
    return sounding.firm_values() if sounding else np.empty(0, complex)
