"""`design_contour`: roam on a projected problem, and confirm on the full one."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array, as_choice, as_window
from bromwich.contours.conics import SHAPES
from bromwich.contours.contour import Contour
from bromwich.contours.roaming import roam, stations
from bromwich.contours.strip import Design, Integrand, Strip
from bromwich.errors import AccuracyError, InputError
from bromwich.linalg.arnoldi import row_norms
from bromwich.models.system import System, as_system, is_real
from bromwich.parallel import serial_blas
from bromwich.spectrum.enclosure import DEPTH, enclose
from bromwich.transient.attempts import Workspace
from bromwich.transient.forcing import Load, Source, sources_of
from bromwich.transient.options import Options, as_options
from bromwich.transient.problem import Data, as_data, solve_problem
from bromwich.transient.surrogate import Surrogate
from bromwich.transient.windows import lag_range

logger = logging.getLogger(__name__)

_AIM = 0.2  # the share of the tolerance for each of the two edges of the strip, and the truncation
_CONFIRMED = 0.7  # the share within which it must be at the sample times
_ATTEMPTS = 5
_MOST_NODES = 200_000
_LOWEST_DIP = 1e-4


def design_contour(
    system: System,
    window: tuple[float, float],
    *,
    x0: Any = None,
    u: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    shape: str = "auto",
) -> Contour:
    """One contour round the spectrum and the input's poles, for all times in a window.

    The curve is fitted to a weighted pseudospectrum of a small projection of the system. The step
    and the truncation follow from an a priori bound. The result is then confirmed on the system
    itself, at times across the window.

    Parameters
    ----------
    system : System
        It may be a coarse version of the model on which the contour will be used.
    window : (float, float)
        The first and the last time, ``0 < t0 <= t1``.
    x0, u : optional
        As for `solve`. The input must have no start, jump or kink within the window, and cannot
        be a plain function. With neither, the contour is designed for a random initial state.
    rtol, atol : float, optional
        As for `solve`.
    shape : {"auto", "ellipse", "parabola", "hyperbola"}
        "auto" takes the one with the fewest nodes.

    Returns
    -------
    Contour
        For ``solve(..., contour=...)``, which checks it again on the system that it is given.

    Raises
    ------
    InputError
        If an argument is unusable, or no single contour can serve the input in this window.
    SingularPencilError
        If ``zE - A`` is singular for every z.
    AccuracyError
        If no contour of this shape meets the tolerance.

    Examples
    --------
    >>> import bromwich as bw
    >>> contour = bw.design_contour(bw.gallery.chain(50), (10, 20), u=1)
    >>> solution = bw.solve(bw.gallery.chain(500), [10, 15, 20], u=1, contour=contour)
    >>> len(contour.nodes) < 30
    True
    """
    system, window = as_system(system), as_window(window)
    options = as_options(rtol=rtol, atol=atol, progress=False)
    shape = as_choice("shape", shape, ("auto", *SHAPES))
    if window[0] == 0:
        raise InputError(
            "window must start after t = 0: the nodes of a contour grow with log(t1 / t0)"
        )
    data = as_data(system, x0, u)
    _require_one_piece(data, window)
    if not _loads(sources_of(system, data.x0, data.signals), np.array(window[1:])):
        data = replace(data, x0=np.random.default_rng(0).standard_normal(system.A.shape[0]))
    with serial_blas, np.errstate(all="ignore"):
        return _Designer(Workspace(system, options), data, window).run(shape)


class _Designer:
    """The designs for one problem."""

    def __init__(self, workspace: Workspace, data: Data, window: tuple[float, float]) -> None:
        self._workspace, self._data, self._window = workspace, data, window
        self._options = workspace.options
        system = workspace.system
        self._is_real = is_real(system) and all(signal._is_real for signal in data.signals)
        self._is_real &= data.x0 is None or data.x0.dtype.kind != "c"
        sources = sources_of(system, data.x0, data.signals)
        self._lags = lag_range(_loads(sources, np.unique(window)))
        self._times = _sample_times(window, self._lags[0])
        loads = _loads(sources, self._times)

        enclosure = enclose(system, self._lags, shifts=workspace.shifts)
        self._poles = np.concatenate([load.poles for load in loads])
        cuts = [load.branch_points for load in loads]
        known = np.concatenate([enclosure.outline, enclosure.poles, self._poles, *cuts])
        self._stations = stations(known if len(known) else np.zeros(1), self._lags, DEPTH + 9)
        right = self._stations.real.max()
        self._surrogate = Surrogate(workspace.shifts, loads, len(self._times), self._lags, right)

    def run(self, shape: str) -> Contour:
        rough = self._solve(replace(self._options, rtol=max(self._options.rtol, 1e-2)))
        tolerance, noise = self._tolerance(rough), 30 * self._surrogate.noise
        for _ in range(_ATTEMPTS):
            contour = self._design(shape, tolerance, noise).contour(self._window, self._is_real)
            try:
                self._confirm(contour)
            except AccuracyError as error:
                logger.debug("%s is not confirmed: %s", contour, error)
                failure = error
            else:
                return contour
            tolerance = tolerance / 20
        raise AccuracyError(
            f"no single {'contour' if shape == 'auto' else shape} meets the tolerance in the "
            f"window ({self._window[0]:g}, {self._window[1]:g}); raise rtol or atol, shorten the "
            f"window, or let solve choose its own contours. The last one failed because {failure}"
        )

    def _solve(self, options: Options) -> Array:
        self._workspace.options = options
        return solve_problem(self._workspace, self._data, self._times).x.T

    def _confirm(self, contour: Contour) -> None:
        rtol, atol = self._options.rtol, self._options.atol
        atol = atol and _CONFIRMED * atol
        self._solve(replace(self._options, rtol=_CONFIRMED * rtol, atol=atol, contour=contour))

    def _tolerance(self, states: Array) -> Array:
        """What to aim for at each sample time; no less than rounding leaves of any contour."""
        sizes = row_norms(states) * _dip(states)
        wanted = self._options.rtol * sizes + (self._options.atol or 0.0)
        clearances = np.array([1.0, 3.0]) / self._lags[1]
        gross = self._surrogate.sizes(self._stations.real.max() + clearances) * clearances[:, None]
        return np.maximum(_AIM * wanted, EPS * gross.min(axis=0)) + 1e-300

    def _design(self, shape: str, tolerance: Array, noise: float) -> Design:
        surrogate = self._surrogate

        def size(z: Array) -> Array:
            sizes = surrogate.sizes(z)
            if not self._is_real:
                sizes = np.maximum(sizes, surrogate.sizes(z.conj()))
            return (sizes / tolerance).max(axis=1)

        while True:
            rim = roam(self._stations, surrogate.pencils(), self._lags, self._is_real)
            vertex = rim.real.max() + np.array([3 / self._lags[1]])
            digits = np.log(size(vertex)[0] / self._lags[1]) - 6
            strip = Strip(Integrand(size, rim, self._poles, self._lags, digits, noise))
            design = strip.best(shape)
            if design.count > _MOST_NODES:
                raise AccuracyError(
                    f"one {design.shape} round singularities of height {rim.imag.max():.3g} needs "
                    f"more than {_MOST_NODES} nodes in this window; shorten the window, try "
                    "another shape, or let solve choose its own contours"
                )
            design = strip.truncated(design)
            if not surrogate.refine(design.contour(self._window, self._is_real).nodes):
                return design


def _loads(sources: Sequence[Source], times: Array) -> list[Load]:
    return [load for source in sources if (load := Load.of(source, times))]


def _require_one_piece(data: Data, window: tuple[float, float]) -> None:
    """Just after an event the lag is tiny, and no contour serves lags down to zero."""
    first, last = window
    for signal in data.signals:
        if signal._functions:
            raise InputError(
                "u holds a plain function, which has no Laplace transform that one contour could "
                "serve; build it from bromwich.signals, or let solve choose its own contours"
            )
        delays = [mode.delay for mode in signal._modes] + [p.delay for p in signal._transforms]
        events = np.concatenate([delays, *(record.breaks for record in signal._records)])
        inside = events[(events >= first * (1 - 8 * EPS)) & (events <= last * (1 + 8 * EPS))]
        if len(inside):
            raise InputError(
                f"u starts, jumps or has a sample at t = {inside.min():g}, within the window "
                f"({first:g}, {last:g}), and no single contour serves the times just after that; "
                "choose a window between such times, or let solve choose its own contours"
            )


def _sample_times(window: tuple[float, float], shortest: float) -> Array:
    """Times across the window, spread geometrically from the latest event, and evenly."""
    first, last = window
    ratio = 1 + (last - first) / shortest
    count = 1 + int(np.ceil(4 * np.log(ratio)))
    times = np.r_[first + np.geomspace(shortest, ratio * shortest, count) - shortest]
    return np.unique(np.r_[np.clip(times, first, last), np.linspace(first, last, min(count, 8))])


def _dip(states: Array) -> float:
    """How far the state's norm may fall between the sample times, judging by the chords."""
    states = states / np.maximum(row_norms(states), 1e-300)[:, None]
    midpoints = row_norms(states[1:] + states[:-1]) / 2
    return float(np.clip(midpoints.min(initial=1.0), _LOWEST_DIP, 1))
