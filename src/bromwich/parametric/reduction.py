"""`reduce`: from a family to its reduced model."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bromwich._arguments import EPS, Array, to_dense
from bromwich.errors import AccuracyError, InputError
from bromwich.linalg.arnoldi import row_norms, stable_norm
from bromwich.linalg.mass import mass_inverse
from bromwich.parallel import serial_blas
from bromwich.parametric.balancing import Balanced
from bromwich.parametric.box import as_box, as_positive_window, landmarks_of
from bromwich.parametric.coefficients import spell
from bromwich.parametric.contents import Contents
from bromwich.parametric.excitation import Excitation
from bromwich.parametric.family import ParametricSystem, Terms, as_family
from bromwich.parametric.greedy import Trainer
from bromwich.parametric.members import Members, solve_member
from bromwich.parametric.model import ReducedModel
from bromwich.progress import phase, showing_progress
from bromwich.transient.data import Data, as_data
from bromwich.transient.options import as_options
from bromwich.transient.tolerance import Tolerance

_COMPARISONS = 2


def reduce(
    family: ParametricSystem,
    bounds: Any,
    window: tuple[float, float],
    *,
    x0: Any = None,
    u: Any = None,
    rtol: float = 1e-5,
    atol: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ReducedModel:
    """Build a small model that solves a family for any parameter in a box.

    The basis is grown greedily from the Laplace transforms of the state on one contour, until
    a residual-based estimate is within tolerance at some hundreds of parameters. Every query
    estimates its own error again, and raises if that is too large.

    Parameters
    ----------
    family : ParametricSystem
        Of any index.
    bounds : sequence of (float, float)
        The lowest and the highest value of each parameter.
    window : (float, float)
        The first and the last time that will be asked for, with ``0 < t0 <= t1``.
    x0, u
        As for `solve`. They are part of the model.
    rtol, atol : float
        The tolerance on the state, as for `solve`.
    workers : int, optional
        Threads; by default, the cores that this process may use.
    executor : concurrent.futures.Executor, optional
        Takes the work on the full systems.
    progress : bool, optional
        As for `solve`.

    Returns
    -------
    ReducedModel

    Raises
    ------
    InputError
        If an argument is unusable, or both `x0` and `u` are zero.
    AccuracyError
        If no one contour, or no small basis, serves the whole box.

    Examples
    --------
    >>> import bromwich as bw
    >>> model = bw.reduce(bw.gallery.stokes_family(12), [(0.1, 2)], (0.1, 1), u=[1, 0])
    >>> model.solve([0.7], [0.2, 0.5]).x.shape
    (407, 2)
    """
    terms, box, window = as_family(family)._terms, as_box(bounds), as_positive_window(window)
    options = as_options(
        rtol=rtol, atol=atol, workers=workers, executor=executor, progress=progress
    )
    if options.rtol < 100 * EPS and not options.atol:
        raise AccuracyError(f"rtol = {options.rtol:g} is below rounding level; raise rtol or atol")
    data, members = as_data(terms.blank(), x0, u), Members(family, options.workers, executor)
    with serial_blas:
        landmarks = landmarks_of(family._coefficients, box)
    with serial_blas, np.errstate(all="ignore"), showing_progress(progress):
        balanced = Balanced.of(family, data.x0, landmarks.points[0])
        excitation = Excitation.of(data, window[1], _is_ode(balanced.family, landmarks.points))
        if not excitation.signals:
            raise InputError("x0 and u leave the state at zero, so there is nothing to reduce")
        is_real = excitation.is_real(terms, data.x0) and landmarks.is_real
        tolerance = Tolerance(options.rtol, options.atol, earlier=_start_size(terms, data.x0))
        inner = replace(members, family=balanced.family)
        with phase("locating eigenvalues"):
            trainer = Trainer(
                inner, box, landmarks, window, excitation, balanced, tolerance, is_real
            )
        with phase("reducing", None, "full solves") as advance:
            hardest = trainer.run(advance)
        basis = balanced.to_user.state(trainer.subspace.basis)
        contents = Contents(
            surrogate=trainer.surrogate,
            excitation=excitation,
            box=box,
            values=landmarks.values,
            window=window,
            proved=trainer.cover.proved,
            basis=basis,
            outputs=np.array([C @ basis.T for C in terms.C]) if terms.C else None,
            feedthrough=np.array([to_dense(D) for D in terms.D]) if terms.D else None,
        )
        model = ReducedModel(family._coefficients, contents)
        with phase("checking against full solves"):
            _compare(model, members, data, hardest[:_COMPARISONS], trainer.watched_times)
    return model


def _is_ode(family: ParametricSystem, mus: Array) -> bool:
    masses = {family._coefficients(mu).E.tobytes(): mu for mu in mus}
    return all(mass_inverse(family._member(mu)) is not None for mu in masses.values())


def _start_size(terms: Terms, x0: Array | None) -> float:
    """The norm of the part of x0 that E sees."""
    if x0 is None:
        return 0.0
    return stable_norm(x0 * np.any([np.diff(E.indptr) for E in terms.E], axis=0))


def _compare(model: ReducedModel, members: Members, data: Data, mus: Array, times: Array) -> None:
    """Raises unless `solve`, on contours of its own, agrees with the model."""
    for mu in mus:
        reduced = model.solve(mu, times)
        tolerances = model._contents.surrogate.tolerance.on_norms(row_norms(reduced.x.T))
        if not tolerances.any():
            continue
        floor = tolerances[tolerances > 0].min()
        rtol = model._contents.surrogate.tolerance.rtol
        options = as_options(rtol=rtol / 4, atol=floor / 4, workers=1, progress=False)
        (full,) = members.map(partial(solve_member, data, times, options), [mu])
        errors = row_norms((reduced.x - full.x).T)
        if (errors > tolerances + full.error).any():
            k = np.argmax(errors - tolerances - full.error)
            raise AccuracyError(
                f"at mu = {spell(mu)} and t = {times[k]:.6g} the reduced model is {errors[k]:.2g} "
                f"from a full solve, but estimates {reduced.error[k]:.2g}; narrow the bounds or "
                "the window, or use sweep"
            )
