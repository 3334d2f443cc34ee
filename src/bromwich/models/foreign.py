"""The matrices of other libraries' models, found without importing those libraries."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bromwich._arguments import as_array
from bromwich.errors import InputError
from bromwich.models.rational import Form, from_polynomials, from_roots

_REMEDIES = {
    "ParametricSystem": "; pass one member, family.at(mu), or use bromwich.sweep for many",
    "ReducedModel": "; it has a method of its own, model.solve(mu, t)",
    "Circuit": "; call circuit.solve(), or pass circuit.system",
    **dict.fromkeys(("str", "PosixPath"), "; read a file with bromwich.load or load_netlist"),
}


def is_transfer_function(model: Any) -> bool:
    """Whether the model is a ratio of polynomials, so that its states mean nothing to the user."""
    if isinstance(model, tuple):
        return len(model) in (2, 3)
    return not hasattr(model, "A") and (hasattr(model, "den") or hasattr(model, "gain"))


def model_matrices(model: Any) -> tuple[Any, ...]:
    """A, B, C, D and E of a model of SciPy, python-control or pyMOR."""
    if isinstance(model, tuple) and len(model) in (2, 3, 4):  # as lsim takes it
        return model if len(model) == 4 else (_ratio if len(model) == 2 else from_roots)(*model)
    kind, is_ratio = type(model).__name__, is_transfer_function(model)
    pymor = [base.__name__ for base in type(model).__mro__ if base.__module__.startswith("pymor.")]
    has_matrices = all(hasattr(model, name) for name in "ABCD")
    if not (has_matrices or is_ratio) or (pymor and "LTIModel" not in pymor):
        remedy = _REMEDIES.get(kind, "; convert it with .to_lti()" if pymor else "")
        if sp.issparse(model) or isinstance(model, np.ndarray | list):
            remedy = "; make one from matrices with bromwich.System(A, B, C, D, E)"
        raise InputError(
            "system must be a bromwich.System, a StateSpace or transfer function of SciPy or "
            f"python-control, or an LTIModel of pyMOR, got {kind}{remedy}"
        )
    # SciPy marks discrete time by the class, whatever the step; the others by a step that is not 0.
    step = getattr(model, "sampling_time" if pymor else "dt", None)
    if step or any(base.__name__ == "dlti" for base in type(model).__mro__):
        how = f"with time step {step}" if step and step is not True else "in discrete time"
        raise InputError(f"model must be in continuous time, got a {kind} {how}")
    if is_ratio and hasattr(model, "gain"):
        return from_roots(model.zeros, model.poles, model.gain)
    if is_ratio:
        is_table = hasattr(model, "ninputs")  # python-control's has a ratio for each pair
        return (from_polynomials if is_table else _ratio)(model.num, model.den)
    if not pymor:
        return model.A, model.B, model.C, model.D, getattr(model, "E", None)
    if model.parametric:
        raise InputError(
            f"model depends on the parameters {', '.join(model.parameters)}; fix them, with "
            "System(*model.to_abcde_matrices(mu=...))"
        )
    convert = getattr(model, "to_abcde_matrices", None) or model.to_matrices
    try:
        return convert()
    except NotImplementedError as error:
        raise InputError(f"the operators of model have no matrices: {error}") from None


def _ratio(numerators: Any, denominator: Any) -> Form:
    """With one input, and a numerator for each output."""
    rows = np.atleast_2d(as_array("numerator", numerators))
    if not rows.size or rows.ndim > 2 or as_array("denominator", denominator).squeeze().ndim > 1:
        raise InputError(
            "a pair must be (numerator, denominator), each a sequence of coefficients; for "
            "matrices, pass bromwich.System(A, B)"
        )
    return from_polynomials([[row] for row in rows], [[denominator]] * len(rows))
