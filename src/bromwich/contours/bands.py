"""One contour for each band of frequencies, where wide gaps lie between them.

Each opens to the left, and is cut off where ``exp(z t)`` has died out, before it meets the next. So
the nodes grow with the widths of the bands, and not with their heights.
"""

from dataclasses import replace
from itertools import combinations, product

import numpy as np

from bromwich._arguments import Array
from bromwich.contours.placement import Demand, Placement, place
from bromwich.spectrum.enclosure import Enclosure
from bromwich.spectrum.suspects import POLE_RADIUS, Band

_WORTHWHILE = 0.7  # the share of one contour's nodes; it tunes speed


def place_in_bands(
    enclosure: Enclosure,
    window: tuple[float, float],
    demand: Demand,
    *,
    symmetric: bool,
    poles: Array,
    covered: Array,
) -> list[Placement]:
    """As `place`, in several parts if those stay clear of each other and need fewer nodes."""
    whole = place(enclosure, window, demand, symmetric=symmetric, poles=poles, covered=covered)
    parts, own, near = [], enclosure.poles, 2 * demand.depth / window[0]
    bands = (*enclosure.bands, *_crowds(enclosure, whole, near))
    if not bands:
        return [whole]
    for floor, corner in bands:
        half = (corner.imag - floor) / 2
        for frequency in (floor + half, -floor - half):
            are_near = [np.abs(z.imag - frequency) < half + near for z in (own, poles)]
            own_here, poles_here = (
                z[mask] - 1j * frequency for z, mask in zip((own, poles), are_near, strict=True)
            )
            own, poles = own[~are_near[0]], poles[~are_near[1]]
            band = Enclosure(np.array([corner.real + 1j * half]), own_here, enclosure.proved)
            if frequency > 0 or not symmetric:
                lowered = place(band, window, demand, symmetric=False, poles=poles_here)
                parts.append(lowered.raised(frequency, symmetric))
    low = enclosure.base if enclosure.bands else enclosure.outline
    base = replace(enclosure, outline=low, poles=own, bands=())
    parts.append(place(base, window, demand, symmetric=symmetric, poles=poles, covered=covered))
    is_cheaper = sum(part.node_count for part in parts) < _WORTHWHILE * whole.node_count
    return parts if is_cheaper and _are_apart(parts) else [whole]


def _crowds(enclosure: Enclosure, whole: Placement, gap: float) -> list[Band]:
    """Bands round the isolated poles that were too close for circles, and so made `whole` tall."""
    poles = enclosure.poles.real + 1j * np.abs(enclosure.poles.imag)
    is_alone = (poles.imag > 2 * gap) & (poles.imag <= whole.height)
    low = enclosure.base if enclosure.bands else enclosure.outline
    for floor, top in [(0, low.imag.max(initial=0)), *((f, c.imag) for f, c in enclosure.bands)]:
        is_alone &= (poles.imag < floor - 2 * gap) | (poles.imag > top + 2 * gap)
    poles = poles[is_alone][np.argsort(poles[is_alone].imag)]
    radius = POLE_RADIUS / whole.window[1]
    return [
        Band(run[0].imag - radius, complex(run.real.max() + radius, run[-1].imag + radius))
        for run in np.split(poles, 1 + np.flatnonzero(np.diff(poles.imag) > 2 * gap))
        if len(run) > 1
    ]


def _are_apart(parts: list[Placement]) -> bool:
    """Whether no contour reaches the heights of another part's, so that no pole counts twice."""
    return not any(
        start < high and low < stop
        for one, other in combinations(parts, 2)
        for (low, high), (start, stop) in product(one.heights, other.heights)
    )
