"""Eigenvectors of a real matrix in real form, where products take a quarter of the work."""

import numpy as np

from bromwich._arguments import Array


class ConjugatePairs:
    """``V = V_real P``, where each pair of conjugate columns has its real and its imaginary part
    in ``V_real``. Rows, as of the inverse, go with ``P^{-1}``.

    The `rates` are in LAPACK's order. Without them, as for a complex matrix, P is the identity.
    """

    def __init__(self, rates: Array | None = None) -> None:
        self._upper = np.empty(0, int) if rates is None else np.flatnonzero(rates.imag > 0)

    def columns(self, real: Array) -> Array:
        """``real @ P``"""
        return self._mixed(real.T, 1j).T if len(self._upper) else real

    def rows(self, real: Array) -> Array:
        """``P^{-1} @ real``"""
        return self._mixed(real, -1j, 0.5) if len(self._upper) else real

    def real_columns(self, V: Array) -> Array:
        """The inverse of `columns`."""
        if not len(self._upper):
            return V
        real = V.real.copy()
        real[:, self._upper + 1] = V.imag[:, self._upper]
        return real

    def real_block(self, M: Array) -> Array:
        """The real matrix that `rows` and `columns` together turn into M."""
        if not len(self._upper):
            return M
        upper, lower = M[self._upper], M[self._upper + 1]
        M = M.copy()
        M[self._upper], M[self._upper + 1] = upper + lower, 1j * (upper - lower)
        return self.real_columns(M)

    def _mixed(self, M: Array, unit: complex, scale: float = 1.0) -> Array:
        first, second = scale * M[self._upper], (scale * unit) * M[self._upper + 1]
        mixed = M.astype(complex)
        mixed[self._upper], mixed[self._upper + 1] = first + second, first - second
        return mixed
