"""What a form holds, and which equation a taped solve really solves."""

from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import ufl
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from .internals import TapedSolve

Terminal: TypeAlias = fd.Function | fd.Constant


def terminals(form: ufl.Form) -> list[Terminal]:
    """Return the functions and then the constants of ``form``, in the order of its signature."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def position(items: list[Terminal], wanted: Terminal) -> int:
    """Return the index by identity: == on UFL objects builds an expression."""
    return next(index for index, item in enumerate(items) if item is wanted)


def is_plain(form: object) -> bool:
    """Tell whether this is a sum of integrals, with no interpolation or external operator."""
    return isinstance(form, ufl.Form) and not form.base_form_operators()


def is_affine(form: ufl.Form, function: fd.Function) -> bool:
    # A switch on the function leaves no trace in the derivative.
    switches = extract_type(form, ufl.classes.Condition)
    switched = {f for switch in switches for f in extract_type(switch, ufl.Coefficient)}
    slope = expand_derivatives(fd.derivative(form, function))
    return function not in switched and function not in set(slope.coefficients())


@dataclass(frozen=True)
class Step:
    """The equation ``residual`` = 0 that a solve's result ``state`` satisfies.

    Attributes
    ----------
    is_in_place
        Whether the residual also holds the unknown's value from before the solve.
    has_exact_jacobian
        Whether the solver's matrix is the residual's derivative.
    """

    residual: ufl.Form
    state: fd.Function
    is_in_place: bool = False
    has_exact_jacobian: bool = True


def step_of(solve: TapedSolve) -> Step | None:
    """Return the solve's equation, or None if its forms are not plain.

    One linear solve with the matrix J, from u₀, gives the u with J(u₀)(u - u₀) + F(u₀) = 0. That
    is F(u) = 0 only if F is affine and J is its derivative.
    """
    forms = (solve.lhs, solve.rhs, solve.jacobian)
    if not all(is_plain(form) for form in forms if not isinstance(form, int | None)):
        return None
    old, is_one_step = solve.unknown, solve.parameters.get("snes_type") == "ksponly"
    if len(solve.lhs.arguments()) == 2:
        new = fd.Function(old.function_space())
        residual = fd.action(solve.lhs, new) - solve.rhs
        is_in_place = old in set(residual.coefficients())
        return Step(residual, new, is_in_place, is_one_step or not is_in_place)
    is_exact = _has_exact_jacobian(solve)
    if not is_one_step or is_exact and is_affine(solve.lhs, old):
        return Step(solve.lhs, old, has_exact_jacobian=is_exact)
    new = fd.Function(old.function_space())
    jacobian = expand_derivatives(solve.jacobian or fd.derivative(solve.lhs, old))
    return Step(fd.action(jacobian, new) - fd.action(jacobian, old) + solve.lhs, new, True)


def _has_exact_jacobian(solve: TapedSolve) -> bool:
    unknown, residual, given = solve.unknown, solve.lhs, solve.jacobian
    if given is None:
        return True
    if solve.is_linear:  # Then F = a(u) - L, and u must be in neither a nor L.
        holding = [i for i in residual.integrals() if unknown in set(extract_coefficients(i))]
        is_only_in_a = len(holding) == len(fd.action(given, unknown).integrals())
        return is_only_in_a and unknown not in set(given.coefficients())
    exact, given = expand_derivatives(fd.derivative(residual, unknown)), expand_derivatives(given)
    return exact.signature() == given.signature() and terminals(exact) == terminals(given)
