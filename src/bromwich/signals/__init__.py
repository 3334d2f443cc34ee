"""Inputs ``u(t)``. All are zero before t = 0 and continuous from the right."""

from bromwich.signals.catalogue import (
    cosine,
    exponential,
    impulse,
    laplace,
    polynomial,
    sampled,
    sine,
    step,
)
from bromwich.signals.signal import Signal

__all__ = [
    "Signal",
    "cosine",
    "exponential",
    "impulse",
    "laplace",
    "polynomial",
    "sampled",
    "sine",
    "step",
]
