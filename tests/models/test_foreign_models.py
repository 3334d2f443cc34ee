"""`System.from_model` with the real packages."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import bromwich as bw
from bromwich._arguments import to_dense

A, B = np.array([[-1.0, 2], [0, -3]]), np.array([[1.0], [4]])
C, D, E = np.array([[5.0, 6]]), np.array([[7.0]]), np.array([[1.0, 8], [0, 0]])


def assert_matrices(model, *expected):
    system = bw.System.from_model(model)
    for name, matrix in zip("ABCDE", expected, strict=True):
        assert np.array_equal(to_dense(getattr(system, name)), matrix)


def assert_refused(model, words):
    with pytest.raises(bw.InputError, match=words):
        bw.System.from_model(model)


def test_scipy():
    assert_matrices(scipy.signal.StateSpace(A, B, C, D), A, B, C, D, np.eye(2))
    assert_refused(scipy.signal.StateSpace(A, B, C, D, dt=0.1), "continuous time")
    for step in (None, 0, True):
        assert_refused(scipy.signal.dlti(A, B, C, D, dt=step), "in discrete time")
    assert_refused(scipy.signal.TransferFunction([1], [1, 1], dt=1), "continuous time")
    assert_refused(A, "ndarray")


def test_python_control():
    control = pytest.importorskip("control")
    assert_matrices(control.ss(A, B, C, D), A, B, C, D, np.eye(2))
    assert_refused(control.ss(A, B, C, D, True), "continuous time")
    assert_refused(control.tf([1], [1, 1], 0.1), "continuous time")


def test_pymor():
    models = pytest.importorskip("pymor.models.iosys")
    from pymor.parameters.functionals import ProjectionParameterFunctional

    build = models.LTIModel.from_matrices
    assert_matrices(build(sp.csc_matrix(A), B, C, D, sp.csc_matrix(E)), A, B, C, D, E)
    plain = build(A, B, C)
    assert_matrices(plain, A, B, C, 0 * D, np.eye(2))
    assert_refused(build(A, B, C, sampling_time=1), "continuous time")
    assert_refused(plain.with_(A=plain.A * ProjectionParameterFunctional("speed")), "speed")
    assert_refused(models.SecondOrderModel.from_matrices(A, A, A, B, C), "to_lti")
    delayed = models.LinearDelayModel(plain.A, (plain.A,), (1.0,), plain.B, plain.C)
    assert_refused(delayed, "LTIModel")
