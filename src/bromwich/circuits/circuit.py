"""`Circuit` and `load_netlist`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bromwich._arguments import Array
from bromwich._help import Quiet
from bromwich.circuits.cards import Reader
from bromwich.circuits.commands import analysis_of, outputs_of, times_of
from bromwich.circuits.deck import Deck
from bromwich.circuits.elements import Flattener
from bromwich.circuits.expressions import Scope
from bromwich.circuits.stamps import matrices
from bromwich.circuits.start import initial_conditions, operating_point
from bromwich.circuits.topology import require_regular
from bromwich.errors import InputError
from bromwich.models.system import System, output_names
from bromwich.signals.signal import Signal
from bromwich.transient.solution import Solution
from bromwich.transient.solver import solve


@dataclass(frozen=True, eq=False, repr=False)
class Circuit(metaclass=Quiet):
    """A linear circuit with its sources, as `load_netlist` reads it.

    Attributes
    ----------
    system : System
        The equations of modified nodal analysis.
    u : tuple of Signal
        One for each independent source, in the order of the netlist.
    x0 : (n,) ndarray
        The operating point; after ``UIC``, the initial conditions.
    times : ndarray or None
        Those of ``.tran``, both ends included.
    outputs : tuple of str
        The names of ``.print``, such as ``"v(out)"``; without it, every node voltage.
    inputs, unknowns : tuple of str
        The names of the sources, and those of the entries of the state.
    """

    system: System
    u: tuple[Signal, ...]
    x0: Array
    times: Array | None
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    unknowns: tuple[str, ...]

    def solve(self, t: Any = None, **options: Any) -> Solution:
        """The transient response, with a row of ``y`` for each of the `outputs`.

        Parameters
        ----------
        t : float or sequence of float, optional
            By default the `times`. Periodic sources go on beyond those.
        **options
            Those of `bromwich.solve`. Here the defaults are ``error_on="outputs"`` and
            ``states=False``, with the circuit's `u` and `x0`.

        Returns
        -------
        Solution
        """
        if t is None and self.times is None:
            raise InputError("the netlist has no .tran, so pass the times t")
        options = {"u": self.u, "x0": self.x0, "error_on": "outputs", "states": False, **options}
        return solve(self.system, self.times if t is None else t, **options)

    def __repr__(self) -> str:
        span = "" if self.times is None else f", t={self.times[0]:g}..{self.times[-1]:g}"
        counts = f"unknowns={len(self.x0)}, sources={len(self.u)}, outputs={len(self.outputs)}"
        return f"Circuit({counts}{span})"


def load_netlist(path: str | os.PathLike[str]) -> Circuit:
    """Read a linear SPICE netlist, as ngspice would.

    It may hold R, L, C, K, V, I, E, F, G and H, subcircuits and parameters. The first line is the
    title. The file may be compressed with gzip or bzip2.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Circuit

    Raises
    ------
    InputError
        If the netlist is nonlinear, malformed or singular. The message names the file, the line
        and the element.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, got {type(path).__name__}")
    if "\n" in (file := os.fsdecode(path)):
        raise InputError("path must be a file's name, and not the text of a netlist")
    with np.errstate(all="ignore"):
        deck = Deck(Reader().cards(Path(file)))
        scope = Scope(deck.top.parameters, None)
        analysis = None if deck.tran is None else analysis_of(deck.tran, scope)
        flat = Flattener(deck, scope, analysis).run()
        if not flat.nodes:
            raise InputError(f"{file} has no nodes but the ground; its first line is only a title")
        outputs, C = outputs_of(deck.prints, flat)
        del deck
        require_regular(flat, file)
        E, A, B = matrices(flat)
        if not (np.isfinite(E.data).all() and np.isfinite(A.data).all()):
            raise InputError(f"{file}: the sum of some elements overflows")
        system = System(A, B, C, E=E)
        output_names.provide(system, outputs)
        is_given = analysis is not None and analysis.uses_initial_conditions
        x0 = (initial_conditions if is_given else operating_point)(flat, system, file)
    unknowns = (*(f"v({name})" for name in flat.nodes), *(f"i({c.name})" for c in flat.currents))
    times = None if analysis is None else times_of(analysis)
    return Circuit(system, tuple(flat.signals), x0, times, outputs, tuple(flat.inputs), unknowns)
