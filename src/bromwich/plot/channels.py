"""Which outputs, and which inputs, a picture shows, and under what names."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from bromwich._arguments import Array, as_real_array
from bromwich.errors import InputError

_MOST_CURVES = 10  # Matplotlib's colours repeat beyond this


def as_labels(labels: Any, own: Sequence[str] | None, count: int) -> Sequence[str] | None:
    """A name for each output: those given, or else the model's own."""
    if labels is None:
        return own
    names = [labels] if isinstance(labels, str) or not np.iterable(labels) else list(labels)
    if len(names) != count:
        raise InputError(f"labels must have one entry for each output, {count}, got {len(names)}")
    return [str(name) for name in names]


def chosen_curves(
    peaks: Array, names: Sequence[str] | None, outputs: Any, inputs: Any
) -> tuple[dict[tuple[int, int], str], str | None]:
    """The label of each pair of output and input to draw, and a title if some are left out."""
    names = names or [f"y[{i}]" for i in range(len(peaks))]
    rows = _as_places("outputs", outputs, len(peaks), names)
    pairs = list(product(rows, _as_places("inputs", inputs, peaks.shape[1], ())))
    if outputs is None:
        blocks = np.array_split(np.arange(len(pairs)), _MOST_CURVES)
        pairs = [max((pairs[k] for k in b), key=peaks.__getitem__) for b in blocks if len(b)]
    is_single = peaks.shape[1] == 1
    curves = {(i, j): names[i] if is_single else f"{names[i]} from u[{j}]" for i, j in pairs}
    title = f"{len(pairs)} of {peaks.size} {'outputs' if is_single else 'pairs'}"
    return curves, title if len(pairs) < peaks.size else None


def _as_places(name: str, given: Any, count: int, names: Sequence[str]) -> list[int]:
    if given is None:
        return list(range(count))
    entries = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    entries = [names.index(e) if isinstance(e, str) and e in names else e for e in entries]
    if not any(isinstance(entry, str) for entry in entries):
        places = as_real_array(name, entries)
        if places.ndim == 1 and ((places % 1 == 0) & (places >= -count) & (places < count)).all():
            return [int(place) % count for place in places]
    raise InputError(
        f"{name} must be {'labels, or ' if names else ''}whole numbers from 0 to {count - 1}, "
        f"got {given!r}"
    )
