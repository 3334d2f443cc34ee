"""The distance between two runs, at each time and at a few before it.

Two bases ring with different phases, so at any one time they may agree by chance. Where few times
are asked for, further ones are compared.
"""

import numpy as np

from bromwich._arguments import Array
from bromwich.budget.sums import Sums
from bromwich.guarantee.memory import NEARBY_SHARES


def lags_since(events: Array, times: Array) -> Array:
    """Since the last of some increasing events before each. The first event is at 0."""
    return times - events[np.maximum(np.searchsorted(events, times * (1 - 1e-12)) - 1, 0)]


class Nearby:
    """Further `times`, each of which answers for one of those that were asked for."""

    def __init__(self, asked: Array, events: Array) -> None:
        shares = np.array(NEARBY_SHARES)[:, None]
        near = np.searchsorted(asked, np.outer([1 - shares.max(), 1 + shares.max()], asked))
        lonely = np.flatnonzero(near[1] - near[0] <= len(shares))
        lags = lags_since(events, asked[lonely])
        times = asked[lonely] - np.r_[shares * lags, shares * asked[lonely]]
        # Just after an event, a basis has less to answer for than it would be asked.
        is_alike = lags_since(events, times) > lags / 2
        self.times, self._owners = times[is_alike], lonely[is_alike.nonzero()[1]]

    def widen(self, distances: Array, sums: Sums, ours: Sums, theirs: Sums) -> None:
        """Raises those of some `sums` to the distance between two runs at the further times. Where
        the state has decayed since, so has its error."""
        if len(self.times):
            now, then = (sums.gauge.sizes(each.readings)[:, :1] for each in (sums, ours))
            decay = np.fmin(now[self._owners] / then, 1)
            np.maximum.at(distances, self._owners, decay * ours.distance(theirs))
