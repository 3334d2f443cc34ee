"""Random pencils with a known Weierstrass form."""

import numpy as np
from scipy.linalg import block_diag


def random_matrix(rng, n, field):
    real, imaginary = rng.standard_normal((2, n, n))
    return real + 1j * imaginary if field is complex else real


def mixer(rng, n, condition, field=float):
    U, V = (np.linalg.qr(random_matrix(rng, n, field))[0] for _ in range(2))
    return U * np.geomspace(1, 1 / condition, n) @ V


def weierstrass_blocks(rng, finite, index, field=float):
    """diag(I, N) and diag(J, I), with up to three Jordan chains in N."""
    chains = [index, *rng.integers(1, index + 1, rng.integers(3))] if index else []
    N = block_diag(np.zeros((0, 0)), *(np.eye(length, k=1) for length in chains))
    J = random_matrix(rng, finite, field)
    return block_diag(np.eye(finite), N), block_diag(J, np.eye(len(N)))


def wild_scales(rng, n):
    return 10.0 ** rng.uniform(-15, 20, n)
