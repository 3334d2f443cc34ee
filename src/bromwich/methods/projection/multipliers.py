"""What Lagrange multipliers add to a projection: a load drives the free unknowns through the
constraints, and the reactions take a part of it at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bromwich._arguments import EPS, Array
from bromwich.budget.sums import Sums
from bromwich.guarantee.projection import REACTION_ROUNDINGS
from bromwich.loads.forcing import Load
from bromwich.methods.modal import modal_responses
from bromwich.methods.problem import Job, Problem
from bromwich.models.forms import parts_of
from bromwich.models.system import System
from bromwich.recognition.constraints import Elimination, eliminated
from bromwich.recognition.loop import Loop, Plant, whole_loop_of


def without_multipliers(system: System) -> System:
    """One with the same modes."""
    return free.system if (free := eliminated(system)) else system


def judges_rates(problem: Problem) -> bool:
    """Whether the tolerance is on a state with rates of multipliers. Those give the pencil an index
    of 4, so contours often lose their digits, and are only the last resort."""
    free = None if problem.tolerance.on_outputs else eliminated(problem.system)
    return free is not None and any(len(own.rates) for own in free.eliminations)


def loop_for(job: Job) -> Loop | str:
    """Or why a projection cannot serve."""
    system, coordinates = job.problem.system, job.problem.workspace.coordinates
    if coordinates.to_user.changes_states or (loop := whole_loop_of(system)) is None:
        if any(map(eliminated, parts_of(system))):
            return (
                "a projection cannot give the reactions in its state, as where a loop pushes near "
                "a constraint; with states=False and error_on='outputs' it need not"
            )
        return (
            "it is not made of real structures or first-order models with symmetric masses and "
            "losses, and a small controller"
        )
    for own, load in ((own, load) for own in _eliminations(loop) for load in job.loads):
        if not own.admits(load.vector[own.positions]):
            return "the displacements in x0 break its constraints"
        if load.has_transform and own.feels(load.vector[own.velocities, None]):
            return "its reactions follow an input that is known only by its transform"
    return loop


def on_free_unknowns(loop: Loop, load: Load) -> Load:
    """With the forces on the dependent ones passed to those that they depend on."""
    for own in _eliminations(loop):
        vector = load.vector.copy()
        vector[own.velocities[own.free]] = own.N.T @ vector[own.velocities]
        vector[own.places] = 0
        load = replace(load, vector=vector) if vector.any() else load.with_parts((), ())
    return load


def add_reactions(loop: Loop, loads: Sequence[Load], sums: Sums) -> None:
    """Adds those that do not go through the motion."""
    for own in _eliminations(loop) if loads else ():
        vectors = np.array([load.vector for load in loads]).T
        forces = vectors[own.velocities] + own.lag * (own.K @ vectors[own.positions])
        reactions = own.reactions(forces) + (own.lag * vectors[own.multipliers] if own.lag else 0)
        felt = [
            j for j, load in enumerate(loads) if reactions[:, j].any() and not load.has_transform
        ]
        if not felt:
            continue
        histories = [_history(loads[j], own.lag, len(sums)) for j in felt]
        for order, places in enumerate([own.multipliers, own.rates][: 1 + bool(len(own.rates))]):
            states = np.zeros((len(felt), sums.gauge.n), vectors.dtype)
            states[:, places] = reactions[:, felt].T
            values, gross = np.array(histories)[:, :, order].transpose(1, 2, 0)
            _add(sums, states, values, np.abs(gross))


def add_jump(plant: Plant, instants: Load, sums: Sums) -> None:
    """Adds what a load on the free unknowns does at lag 0 to a bare plant that bears it."""
    model, own = plant.model, plant.elimination
    assert own is not None and model.D is not None
    displacement, force = (instants.vector[half] for half in plant.halves)
    velocity = model.mass.accelerations(force[:, None])[:, 0]
    braking = model.stiffness @ displacement + model.D @ velocity
    braking = braking if model.skew is None else braking + model.skew @ velocity
    acceleration = -model.mass.accelerations(braking[:, None])[:, 0]
    weights = np.zeros((2, len(sums)), complex)
    for events in instants.events:
        weights[:, events.columns] += np.c_[events.weights, 0 * events.lags][:, :2].T
    # By derivative: after a unit impulse, and after a unit step.
    motions = np.array([[displacement, 0 * force], [velocity, 0 * force], [acceleration, velocity]])
    states = np.zeros((2, sums.gauge.n), motions.dtype)
    for power, rows in enumerate(motions[: 2 + own.reads_accelerations]):
        entries, terms = own.entries(rows)
        states[:, own.places] += entries[power]
        sums.errors["rounding"][:, 0] += EPS * terms[power] @ np.abs(weights)
    states[0, plant.halves[0]], states[0, plant.halves[1]] = displacement, velocity
    _add(sums, states, weights.T, np.abs(weights.T))


def _eliminations(loop: Loop) -> list[Elimination]:
    return [plant.elimination for plant in loop.plants if plant.elimination]


def _history(load: Load, lag: float, times: int) -> Array:
    """Of ``w + lag w' = u``: w and w' at each time, and then the sizes of their terms."""
    values, gross = load.derivatives(times, 2)
    if not lag:
        return np.array([values, gross])
    w = modal_responses(np.array([-1 / lag + 0j]), load, times)[0] / lag
    terms = gross[0] + np.abs(w)
    return np.array([[w, (values[0] - w) / lag], [terms, terms / lag]])


def _add(sums: Sums, states: Array, weights: Array, gross: Array) -> None:
    """Adds combinations of some states, with a row of weights for each time."""
    each = Sums(sums.gauge.stated, len(states), sums.keeps_states)
    each.gross[:] = each.add_states(slice(None), states)
    sums.add_mixture(slice(None), weights, each)
    sums.errors["rounding"][:] += REACTION_ROUNDINGS * EPS * gross @ each.gross
