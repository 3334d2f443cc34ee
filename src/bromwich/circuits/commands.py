"""The times of ``.tran`` and the outputs of ``.print``."""

import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import Array, Sparse
from bromwich.circuits.cards import Card, CardError, shortened, words_of
from bromwich.circuits.elements import GROUND_NAMES
from bromwich.circuits.expressions import Scope
from bromwich.circuits.schematic import GROUND, Schematic
from bromwich.circuits.stamps import incidence
from bromwich.circuits.waveforms import Analysis

MOST_TIMES = 100_000_000
_WHOLE = 1e-6  # of a step: a stop this near a multiple is one
_OTHER_ANALYSES = {"ac", "dc", "op", "noise", "disto", "sp", "pz", "sens", "tf"}
_ITEM = re.compile(r"([vi]) ?\(([^()]*)\)(?![^ ,])|([^ ,]+)")


def analysis_of(card: Card, scope: Scope) -> Analysis:
    """The largest step is of no use here."""
    try:
        _, *words = words_of(card.text)
        numbers = [scope.value(word) for word in words if word != "uic"]
        if not 2 <= len(numbers) <= 4:
            raise CardError("must have the form .tran step stop [start [largest step]] [uic]")
        step, stop, start = [*numbers, 0.0][:3]
        if not (step > 0 and 0 <= start < stop):
            raise CardError("its step must be positive, and its start from 0 to before its stop")
        if (stop - start) / step > MOST_TIMES:
            raise CardError(f"asks for more than {MOST_TIMES:,} times")
    except CardError as error:
        raise card.error(error) from None
    return Analysis(step, stop, start, "uic" in words)


def times_of(analysis: Analysis) -> Array:
    """With a shorter last step if the span is no multiple."""
    step, stop, start, _ = analysis
    steps = max(int(np.ceil((stop - start) / step - _WHOLE)), 1)
    return np.r_[start + step * np.arange(steps), stop]


def outputs_of(prints: Sequence[Card], flat: Schematic) -> tuple[tuple[str, ...], Sparse]:
    """Their names, and C."""
    ends: dict[str, tuple[int, int]] = {}
    for card in prints:
        _, *words = card.text.split()
        if words and words[0] in _OTHER_ANALYSES:
            continue
        for match in _ITEM.finditer(" ".join(words[words[:1] == ["tran"] :])):
            try:
                ends |= _items(match, flat)
            except CardError as error:
                raise card.error(error) from None
    if not ends:
        return tuple(f"v({name})" for name in flat.nodes), sp.eye_array(len(flat.nodes), flat.size)
    return tuple(ends), incidence(np.array(list(ends.values())).T, flat.size).T


def _items(match: re.Match[str], flat: Schematic) -> dict[str, tuple[int, int]]:
    kind, inside, bare = match.groups()
    if bare == "time":
        return {}
    if bare == "all" or inside == "*" and kind == "v":
        return {f"v({name})": (node, GROUND) for name, node in flat.nodes.items()}
    if bare:
        kind, inside = ("i", bare[:-7]) if bare.endswith("#branch") else ("v", bare)
    names = inside.replace(",", " ").split()
    if not 1 <= len(names) <= 1 + (kind == "v") or "(" in inside:
        raise CardError(f"'{shortened(match[0])}' is none of v(node), v(node, node) and i(source)")
    if kind == "i":
        if names[0] not in flat.positions:
            raise CardError(f"there is no voltage source or inductor {shortened(names[0])}")
        return {f"i({names[0]})": (len(flat.nodes) + flat.positions[names[0]], GROUND)}
    for name in names:
        if name not in flat.nodes and name not in GROUND_NAMES:
            raise CardError(f"there is no node {shortened(name)}")
    plus, minus, *_ = (flat.nodes.get(name, GROUND) for name in (*names, "0"))
    return {f"v({','.join(names)})": (plus, minus)}
