"""What a sweep is asked for: the ports of a transfer function, and how accurate it has to be."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array
from bromwich.models.facts import Fact
from bromwich.models.forms import rate_outputs, reads_accelerations, stated_outputs
from bromwich.models.system import System
from bromwich.reduction.growth import Store

SPAN = 100.0  # of the points that one basis serves; it only tunes speed

# Each way yields some places, with H there and its errors, by z, output and input.
Served = Iterator[tuple[Array, Array, Array]]


class Channels(NamedTuple):
    """``H(z) = (C + z R) T(z)^{-1} B + D``. The `rows` are C, and below it any R.

    R reads accelerations. Written into C and D, they would cancel at low frequencies.
    """

    B: Any
    rows: Any
    D: Array

    def joined(self, read: Array, z: Array) -> Array:
        """The outputs, from what the rows read. Both have a row for each z."""
        count = len(self.D)
        return read if read.shape[1] == count else read[:, :count] + z[:, None] * read[:, count:]


class Aim(NamedTuple):
    """The error that an entry may have. Beside `rtol`, by z: an `atol`, and what its square may
    be off by, for each output or for all."""

    rtol: float
    atol: Array | None = None
    power: Array | None = None

    def allowed(self, places: Array, H: Array) -> Array:
        sizes = np.abs(H)
        allowed = self.rtol * sizes
        if self.power is not None:
            allowed += np.sqrt(sizes**2 + self.power[places, :, None]) - sizes
        return allowed if self.atol is None else allowed + self.atol[places, None, None]


@Fact
def channels_of(system: System) -> Channels:
    C, D = stated_outputs(system)
    if reads_accelerations(system):
        C = sp.vstack([sp.csr_array(C), sp.csr_array(rate_outputs(system))], "csr")
    return Channels(system.B, C, D)


@Fact
def store_of(system: System) -> Store:
    """The bases and forms that later sweeps go on with."""
    return Store()


def highest_first(z: Array, places: Array) -> Array:
    """The order in which projections take their points. They leave zero to another way."""
    places = places[z[places] != 0]
    return places[np.argsort(-np.abs(z[places]))]
