"""Reference solutions that owe nothing to contours."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def relative_error(x, exact):
    """The worst error of a column, relative to that column."""
    exact = np.atleast_2d(exact)
    assert x.shape == exact.shape
    return (np.linalg.norm(x - exact, axis=0) / np.linalg.norm(exact, axis=0)).max()


def by_expm(A, times, x0, b=None, rate=0.0):
    """Of ``x' = A x + b exp(rate t)``."""
    n = len(x0)
    joined = np.zeros((n + 1, n + 1), np.result_type(dense(A), x0, rate, float))
    joined[:n, :n], joined[:n, n], joined[n, n] = dense(A), 0 if b is None else b, rate
    return np.column_stack([(scipy.linalg.expm(t * joined) @ np.r_[x0, 1])[:n] for t in times])


def chain_step_response(system, times):
    """On the null space of the constraint, with the multiplier from the balance of forces."""
    A, g = dense(system.A), system.A.shape[0] // 2
    K, D, G = A[g:-1, :g], A[g:-1, g:-1], A[-1:, :g]
    mass, force = system.E[g, g], dense(system.B)[g:-1, 0]
    Z = scipy.linalg.null_space(G)
    zero = np.zeros((g - 1, g - 1))
    J = np.block([[zero, np.eye(g - 1)], [Z.T @ K @ Z / mass, Z.T @ D @ Z / mass]])
    w = by_expm(J, times, np.zeros(2 * g - 2), np.r_[np.zeros(g - 1), Z.T @ force / mass])
    p, v = Z @ w[: g - 1], Z @ w[g - 1 :]
    return np.vstack([p, v, G @ (K @ p + D @ v + force[:, None]) / (G @ G.T)])


def stokes_step_response(system, times):
    """To the body force, on the divergence-free velocities."""
    A, m = dense(system.A), int(system.E.diagonal().sum())
    L, G, force = A[:m, :m], A[:m, m:], dense(system.B)[:m, 0]
    Z = scipy.linalg.null_space(G.T)
    v = Z @ by_expm(Z.T @ L @ Z, times, np.zeros(Z.shape[1]), Z.T @ force)
    return np.vstack([v, -np.linalg.lstsq(G, L @ v + force[:, None], rcond=None)[0]])


def heat(n, diffusivity=1.0):
    """The 1-D heat operator on the unit interval."""
    stencil = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    return stencil * (diffusivity * (n + 1) ** 2)


def heat_modes(n, diffusivity=1.0):
    """Its eigenvalues, in the order of the type 1 sine transform."""
    return -4 * diffusivity * ((n + 1) * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2


def spin(damping, frequency):
    return np.array([[-damping, frequency], [-frequency, -damping]], float)
