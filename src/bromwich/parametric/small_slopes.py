"""The derivatives of a reduced model's outputs, by the identity of `forms` in the small space."""

import numpy as np

from bromwich._arguments import Array
from bromwich.nodes.transforms import product
from bromwich.parametric.coefficients import Factors
from bromwich.parametric.contents import Contents
from bromwich.parametric.projected import Small, combined
from bromwich.parametric.quadrature import Quadrature
from bromwich.parametric.surrogate import Surrogate


def outputs_and_slopes(
    contents: Contents,
    surrogate: Surrogate,
    factors: Factors,
    slopes: Factors,
    quadrature: Quadrature,
    values: Array,
) -> tuple[Array, Array]:
    """At the quadrature's times, given the coordinates there."""
    order = values.shape[1]
    if contents.outputs is None:
        assert contents.basis is not None
        C = contents.basis[:order].T
    else:
        C = combined(factors.C, contents.outputs)[:, :order]
    small = surrogate.projected.at(factors, surrogate.shift, order)
    if len(C) <= order and np.result_type(C, values) == values.dtype:
        dy = _through_states(surrogate, small, slopes, quadrature, C)
    else:
        dy = np.tensordot(
            C, _through_states(surrogate, small, slopes, quadrature, np.eye(order)), 1
        )
    y = C @ values.T
    if contents.outputs is not None:
        dy = dy + np.einsum("qj,qit->ijt", slopes.C, contents.outputs[..., :order] @ values.T)
    if (feedthrough := surrogate.goal.feedthrough) is not None:
        fed = feedthrough @ quadrature.inputs
        y, dy = y + combined(factors.D, fed), dy + np.einsum("qj,qit->ijt", slopes.D, fed)
    return y, dy


def _through_states(
    surrogate: Surrogate, small: Small, slopes: Factors, quadrature: Quadrature, readout: Array
) -> Array:
    """``readout @ dc``, of the shape (rows, parameters, times)."""
    projected, contour, order = (
        surrogate.projected,
        quadrature.rule.contour,
        readout.shape[1],
    )
    rows = slice(first := projected.terms.shape[1] - projected.order, first + order)
    # What each term adds to the residual: A c, -z E c, and the sources.
    rates = np.concatenate([slopes.E, slopes.A, slopes.B, slopes.E])
    moving, count = np.flatnonzero(rates.any(axis=1)), len(projected.terms)
    adjoints = np.stack([small.transforms(c, contour.nodes, transposed=True) for c in readout], 1)
    sums = np.zeros((len(quadrature.times), len(readout), len(moving)), complex)
    for s, b in enumerate(small.sources):
        c = small.transforms(b, contour.nodes)
        residuals = np.empty((*c.shape, len(moving)), complex)
        for k, q in enumerate(moving):
            if q >= count:
                residuals[..., k] = projected.sources[q - count, s, rows]
            else:
                factor = -contour.nodes[:, None] if q < len(slopes.E) else 1.0
                residuals[..., k] = factor * product(c, projected.terms[q, rows, :order].T)
        sums += np.tensordot(quadrature.factors[s].T, adjoints @ residuals, 1)
    return ((sums.real if contour.symmetric else sums) @ rates[moving]).transpose(1, 2, 0)
