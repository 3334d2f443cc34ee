"""The unstable poles of a loop round projected plants, however far beyond a band they lie.

It is the test that a solve makes: a basis grows until small gain or passivity holds all along a
vertical line, and on a circle round each of its own poles right of that. The true loop then has as
many poles in those circles, and no others (see `reduction.structures.closed`).
"""

from itertools import chain

import numpy as np

from bromwich._arguments import Array
from bromwich.guarantee.projection import CIRCLE_POINTS, CLEAR_GROWTH, LOCATED, PROVED_RADIANS
from bromwich.linalg.shifts import Tally
from bromwich.loads.data import IMPULSE
from bromwich.loads.envelope import Envelope
from bromwich.recognition.loop import Loop
from bromwich.reduction.errors import graded_path
from bromwich.reduction.growth import grow
from bromwich.reduction.structures.bound import keeps_poles
from bromwich.reduction.structures.closed import Closed
from bromwich.reduction.structures.energy import Energy
from bromwich.reduction.structures.ports import Spaces
from bromwich.reduction.structures.schedule import CostedSchedule
from bromwich.reduction.structures.space import Space, Wish

_GOAL, _SHIFT = 1e-11, 0.1  # tune speed: the error of the solves, and a share of the band's top
_CIRCLE = np.exp(2j * np.pi * np.arange(CIRCLE_POINTS) / CIRCLE_POINTS)


def unstable_poles(loop: Loop, band: tuple[float, float], workers: int) -> tuple[Array, bool]:
    """Those of a projection, and whether it is proved to have them all."""
    horizon, tally, each = PROVED_RADIANS / band[0], Tally(), []
    for plant in loop.plants:
        energy = Energy.proved(plant.model, horizon, tally, workers)
        if energy is None or energy.growth > band[0]:
            return np.empty(0), False
        each.append(Space(energy.moved(max(_SHIFT * band[1], energy.shift), tally), _GOAL, tally))
    spaces, envelope = Spaces(loop, each), Envelope(IMPULSE, np.array([horizon]), False)
    sides = {port.key: True for port in chain(*spaces.sensors)}
    sides |= {port.key: False for port in chain(*spaces.actuators)}
    for k, space in enumerate(each):
        if not len(space.forces):  # the loop does not touch this plant, so any basis will do
            sides[spaces.ports(k, np.ones(space.energy.model.n))[0].key] = False
    growth, poles = max(space.energy.growth for space in each), np.empty(0)

    def wishes(z: complex) -> list[Wish]:
        return [Wish(force, z, adjoint, k) for (k, force), adjoint in sides.items()]

    def judge() -> tuple[float, list[Wish]]:
        nonlocal poles
        closed = Closed(spaces)
        reach = np.r_[closed.poles, [-plant.model.top_rate for plant in loop.plants]]
        path = graded_path(growth, reach, [envelope], horizon, np.zeros_like)
        # Nearer to zero than the line is, rounding may have split the double pole of a free body.
        poles, line = closed.loop_poles, path.z[0].real
        poles = poles[(poles.real > CLEAR_GROWTH * abs(poles)) & (abs(poles) > line)]
        circled = poles[(poles.real > line) & (poles.imag >= 0), None]
        z = np.r_[path.z, (circled + LOCATED * circled.real * _CIRCLE).ravel()]
        gain = closed.closure(z, [min(sides)]).gain
        is_kept = gain.max() < 1 and keeps_poles(gain[: len(path.z)], path)
        return 0.0 if is_kept else 1 + np.fmin(gain.max(), 1e100), wishes(z[np.argmax(gain)])

    schedule = CostedSchedule(spaces, len(sides), np.inf, lambda *_: False)
    is_proved = grow(spaces, judge, schedule, wishes(each[0].energy.shift))
    return poles, is_proved
