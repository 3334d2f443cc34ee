"""A signal in words."""

import cmath
from collections.abc import Sequence

from bromwich.signals.parts import Function, Mode, Record, Transform

_Part = Mode | Record | Transform | Function
_MOST_TERMS = 6


def described(parts: Sequence[_Part]) -> str:
    """The sum of the parts, with a conjugate pair of modes as one sine or cosine."""
    modes = {part for part in parts if isinstance(part, Mode) and part.rate.imag}
    paired = {
        m
        for m in modes
        if Mode(m.weight.conjugate(), m.rate.conjugate(), m.power, m.delay) in modes
    }
    mirrors = {mode for mode in paired if mode.rate.imag < 0}
    parts = [part for part in parts if part not in mirrors]
    terms = [_term(part, part in paired) for part in parts[:_MOST_TERMS]]
    if len(parts) > len(terms):
        terms.append(f"{len(parts) - len(terms)} more")
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _term(part: _Part, is_paired: bool) -> str:
    if isinstance(part, Record):
        return f"{len(part.breaks)} pieces from t={part.breaks[0]:g} to {part.breaks[-1]:g}"
    s, weight = f"(t - {part.delay:g})" if part.delay else "(t)", part.weight
    if isinstance(part, Mode):
        factors, time = [f"impulse{s}"] if part.power < 0 else [], s if part.delay else "t"
        if part.power > 0:
            factors.append(time if part.power == 1 else f"{time}^{part.power}/{part.power}!")
        if rate := part.rate.real if is_paired else part.rate:
            factors.append(f"exp({_number(rate)} {time})")
        if is_paired:
            weight, wave = _wave(2 * weight, f"{part.rate.imag:g} {time}")
            factors.append(wave)
        shape = " ".join(factors) or f"step{s}"
    else:
        name = getattr(part.function, "__name__", type(part.function).__name__)
        shape = f"laplace[{name}]{s}" if isinstance(part, Transform) else f"{name}{s}"
    return shape if _number(weight) == "1" else f"{_number(weight)} {shape}"


def _wave(amplitude: complex, angle: str) -> tuple[float, str]:
    """``Re(amplitude exp(i angle))``, as a factor and a wave."""
    if not amplitude.imag:
        return amplitude.real, f"cos({angle})"
    if not amplitude.real:
        return -amplitude.imag, f"sin({angle})"
    return abs(amplitude), f"sin({angle} + {cmath.phase(1j * amplitude):g})"


def _number(value: complex) -> str:
    if value.imag == 0:
        return f"{value.real:g}"
    return f"{value.imag:g}j" if value.real == 0 else f"({value:g})"
