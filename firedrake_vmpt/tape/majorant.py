"""Replaces the roots and logarithms in an integral by their tangents.

That keeps the integral's value and derivative, and gives total variation the Hessian of the lagged
diffusivity. Its true Hessian is nearly zero across an edge, so steps by it overshoot.
"""

from collections.abc import Mapping

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, Ln, Power, ScalarValue, Sqrt


def majorant(form: ufl.Form, held: Mapping[fd.Function, fd.Function]) -> ufl.Form:
    """Take the tangents at the ``held`` twins of the functions that move."""
    tangents = {}
    for node in extract_type(form, (Sqrt, Ln, Power)):
        inside, exponent = node.ufl_operands[0], _exponent(node)
        if exponent is not None and 0 <= exponent < 1 and _is_curved(inside, held):
            at = ufl.replace(inside, held)
            value = ufl.ln(at) if isinstance(node, Ln) else at**exponent
            slope = 1 / at if isinstance(node, Ln) else exponent * value / at
            tangents[node] = value + slope * (inside - at)
    return ufl.replace(form, tangents) if tangents else form


def _exponent(node: Expr) -> float | None:
    if not isinstance(node, Power):
        return 0.5 if isinstance(node, Sqrt) else 0.0
    exponent = node.ufl_operands[1]
    return float(exponent) if isinstance(exponent, ScalarValue | fd.Constant) else None


def _is_curved(inside: Expr, held: Mapping[fd.Function, fd.Function]) -> bool:
    """A function of something affine, such as a barrier, must keep its own curvature."""
    slopes = (
        expand_derivatives(ufl.derivative(inside, function, held[function]))
        for function in set(extract_coefficients(inside)) & held.keys()
    )
    return any(not held.keys().isdisjoint(extract_coefficients(slope)) for slope in slopes)
