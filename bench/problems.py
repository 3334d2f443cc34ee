"""An initial value problem in plain matrices, which every solver can take."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import bromwich as bw


@dataclass(frozen=True)
class Term:
    """``Re(weight * s**power * exp(rate * s))`` once ``s = t - delay`` is not negative.

    The power is 0, or 1 for a ramp, whose rate is 0.
    """

    weight: complex
    rate: complex = 0.0
    power: int = 0
    delay: float = 0.0

    def value(self, t):
        s = t - self.delay
        return (self.weight * s**self.power * np.exp(self.rate * s)).real if s >= 0 else 0.0

    def transform(self, z):
        """The Laplace transform, without the delay."""
        weight, rate, order = self.weight, self.rate, self.power + 1
        return (weight / (z - rate) ** order + np.conj(weight) / (z - np.conj(rate)) ** order) / 2

    def generator(self):
        """S and w such that the term is the first entry of ``expm(s S) w``."""
        if self.power:
            return [[0, 1], [0, 0]], [0, self.weight]
        a, b = self.rate.real, self.rate.imag
        return [[a, -b], [b, a]], [self.weight.real, self.weight.imag]


@dataclass(frozen=True)
class Input:
    """One input twice over: for bromwich, and spelled out for the others."""

    signal: object
    terms: tuple[Term, ...]
    onset: object = None  # the signal before its first kink, if it has one


OFF = Input(0, ())
STEP = Input(1, (Term(1.0),))
SETTLE = Input(10 * bw.signals.exponential(-1) + 1, (Term(10.0, -1.0), Term(1.0)))


def sine(omega):
    return Input(bw.signals.sine(omega), (Term(-1j, 1j * omega),))


def pulse(width):
    """Rises for one width, stays for two, and falls for one."""
    corners = width * np.array([0, 1, 3, 4])
    ramps = [Term(s / width, power=1, delay=corners[k]) for k, s in enumerate([1, -1, -1, 1])]
    onset = bw.signals.polynomial([0, 1 / width])
    return Input(bw.signals.sampled(corners, [0, 1, 1, 0]), tuple(ramps), onset)


class Problem:
    """``E x' = A x + B u`` from x0, wanted at increasing times. Inputs not given are off."""

    def __init__(self, system, times, inputs=(), x0=None):
        self.A, self.E, self.B = system.A, system.E, sp.csc_array(system.B)
        self.n, width = self.B.shape
        self.times = np.array(times, dtype=float)
        self.x0 = np.zeros(self.n) if x0 is None else x0
        self.inputs = inputs = [*inputs, *[OFF] * (width - len(inputs))]
        self.signals = [entry.signal for entry in inputs] or None
        self.terms = [term for entry in inputs for term in entry.terms]
        # One column for each term.
        self.loads = self.B[:, [j for j, entry in enumerate(inputs) for _ in entry.terms]]

    def system(self, C=None):
        """A new system, which has nothing cached."""
        return bw.System(self.A, self.B if self.signals else None, C, E=self.E)

    def forcing(self, t):
        """``B u(t)``."""
        return self.loads @ np.array([term.value(t) for term in self.terms])

    def march(self, state, advance):
        """Calls ``advance(state, start, end)`` from kink to kink and output time to output time."""
        kinks = [term.delay for term in self.terms if term.delay < self.times[-1]]
        stops = np.unique([0, *self.times, *kinks])
        columns = []
        for start, end in zip(stops[:-1], stops[1:], strict=True):
            state = advance(state, start, end)
            if end in self.times:
                columns.append(state[: self.n].copy())
        return np.column_stack(columns)

    def march_unforced(self, propagate):
        """`march` with the input as further states; ``propagate(E, A, state, duration)``."""
        E, A, count = self.E, self.A, len(self.terms)
        if count:
            S = scipy.linalg.block_diag(*[term.generator()[0] for term in self.terms])
            coupling = self.loads @ sp.csc_array(np.eye(2 * count)[::2])
            A = sp.bmat([[A, coupling], [None, sp.csc_array(S)]], format="csc")
            E = sp.block_diag([E, sp.identity(2 * count)], format="csc")

        def advance(state, start, end):
            for k, term in enumerate(self.terms):
                if term.delay == start:
                    state[self.n + 2 * k :][:2] = term.generator()[1]
            return propagate(E, A, state, end - start)

        return self.march(np.r_[self.x0, np.zeros(2 * count)], advance)
