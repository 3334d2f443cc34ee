"""pyMOR's POD-Galerkin model of a family whose A alone depends on the parameters, for a step."""

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.pod import pod
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import InstationaryRBReductor


def full_model(family, parameters, last, steps):
    at_zero, units = family.at(np.zeros(parameters)), np.eye(parameters)
    matrices = [at_zero.A, *(family.at(unit).A - at_zero.A for unit in units)]
    factors = [1, *(ProjectionParameterFunctional("mu", parameters, j) for j in range(parameters))]
    operator = LincombOperator([NumpyMatrixOperator(sp.csc_matrix(-A)) for A in matrices], factors)
    source = operator.source.from_numpy(at_zero.B @ np.ones((1, 1)))
    return InstationaryModel(
        last,
        operator.source.zeros(),
        operator,
        VectorOperator(source),
        mass=NumpyMatrixOperator(sp.csc_matrix(at_zero.E)),
        time_stepper=ImplicitEulerTimeStepper(steps),
        output_functional=NumpyMatrixOperator(at_zero.C),
    )


def pod_model(family, mus, times, order, snapshot_steps, steps):
    """A function from mu to the outputs at even times. The snapshots need only span the states, so
    a few steps of implicit Euler give them."""
    set_log_levels({"pymor": "ERROR"})
    full = full_model(family, len(mus[0]), times[-1], snapshot_steps)
    snapshots = full.solution_space.empty()
    for mu in mus:
        states = full.solve(mu)[1:]
        snapshots.append(states * (1 / states.norm().max()))
    basis = pod(snapshots, modes=order, rtol=0)[0]
    small = InstationaryRBReductor(full, basis).reduce()
    small = small.with_(time_stepper=ImplicitMidpointTimeStepper(steps))
    return lambda mu: small.output(mu)[:, :: steps // (len(times) - 1)]
