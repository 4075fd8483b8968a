"""What a form holds, and which equation a taped solve really solves."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, ComponentTensor, Division, Expr, Indexed, Power, Product, Sum

from ..compat import Parameters, TapedSolve, taped_forms

Terminal: TypeAlias = fd.Function | fd.Constant
Field: TypeAlias = fd.Function | fd.Cofunction
Weight: TypeAlias = Expr | float
Load: TypeAlias = tuple[Weight, fd.Cofunction]

ARITHMETIC: dict[type, Callable[..., float]] = {
    Sum: operator.add,
    Product: operator.mul,
    Division: operator.truediv,
    Power: operator.pow,
    Abs: abs,
}


def constants_in(form: object) -> list[fd.Constant]:
    """Return the constants in an expression, or in any kind of form."""
    if isinstance(form, ufl.Form | Expr):
        return sorted(extract_type(form, fd.Constant), key=fd.Constant.count)
    return [constant for part in _parts(form) for constant in constants_in(part)]


def hides_inputs(form: object) -> bool:
    """Tell whether a form may read more than its terminals, as an external operator does."""
    if isinstance(form, ufl.Form | Expr):
        operators = extract_type(form, ufl.classes.BaseFormOperator)
        return not all(isinstance(each, ufl.Interpolate) for each in operators)
    if isinstance(form, fd.Cofunction | ufl.ZeroBaseForm | int | float):
        return False
    return not _parts(form) or any(map(hides_inputs, _parts(form)))


def _parts(form: object) -> tuple[object, ...]:
    if isinstance(form, ufl.FormSum):
        return (*form.components(), *form.weights())
    return form.ufl_operands if isinstance(form, ufl.Action | ufl.Adjoint) else ()


def with_quadrature(form: ufl.Form, parameters: Parameters) -> ufl.Form:
    """Write form compiler parameters into each measure, so that derived forms have them too."""
    parts = (part.reconstruct(metadata=parameters | part.metadata()) for part in form.integrals())
    return ufl.Form(list(parts)) if parameters else form


def terminals(form: ufl.Form | ufl.Interpolate) -> list[Terminal]:
    """Return the functions and then the constants of ``form``, in the order of its signature."""
    if isinstance(form, ufl.Interpolate):
        dual, operand = form.argument_slots()
        given = [dual] if isinstance(dual, fd.Cofunction) else []
        return [*given, *extract_coefficients(operand), *constants_in(operand)]
    return [*form.coefficients(), *constants_in(form)]


def is_plain(form: object) -> bool:
    """Tell whether this is a sum of integrals, with no interpolation or external operator."""
    return isinstance(form, ufl.Form) and not form.base_form_operators()


def is_number(item: object) -> bool:
    """Tell whether this is arithmetic on numbers, constants and scalars in the Real space."""
    if type(item) in ARITHMETIC:
        return all(map(is_number, item.ufl_operands))  # type: ignore[attr-defined]
    if isinstance(item, fd.Function):
        return not item.ufl_shape and item.ufl_element().family() == "Real"
    is_literal = isinstance(item, int | float | ufl.classes.RealValue)
    return is_literal or (isinstance(item, fd.Constant | ufl.classes.Zero) and not item.ufl_shape)


def number(weight: Weight, read: Callable[[object], object]) -> float:
    """Evaluate what `is_number` accepts, with what ``read`` gives for each terminal."""
    if type(weight) in ARITHMETIC:
        return ARITHMETIC[type(weight)](*(number(part, read) for part in weight.ufl_operands))  # type: ignore[union-attr]
    value = read(weight)
    # NumPy's numbers overflow as Firedrake's do, without an exception.
    return np.float64(value.dat.data_ro.item() if hasattr(value, "dat") else float(value))  # type: ignore[arg-type]


def combination(expression: Expr) -> list[tuple[Weight, fd.Function | None]] | None:
    """Write what ``assign`` takes as Σ wᵢxᵢ, with None for a term's x that is 1 at each node."""
    if isinstance(expression, ufl.classes.Zero):
        return []
    if is_number(expression):
        return [(expression, None)]
    if isinstance(expression, fd.Function | fd.Cofunction):
        return [(1, expression)]
    if isinstance(expression, ComponentTensor | Indexed):
        whole, indices = expression.ufl_operands
        is_free = not any(isinstance(index, ufl.classes.FixedIndex) for index in indices)
        return combination(whole) if is_free else None
    if not isinstance(expression, Sum | Product | Division):
        return None
    left, right = expression.ufl_operands
    if isinstance(expression, Sum):
        first, second = map(combination, (left, right))
        return None if first is None or second is None else first + second
    if isinstance(expression, Product) and is_number(left):
        left, right = right, left
    terms = combination(left) if is_number(right) else None
    return (
        None if terms is None else [(ARITHMETIC[type(expression)](w, right), x) for w, x in terms]
    )


def without_loads(form: object) -> tuple[ufl.Form, list[Load]] | None:
    """Part a form into its integrals and its multiples of cofunctions, if it has nothing else."""
    is_sum = isinstance(form, ufl.FormSum)
    parts = list(zip(form.weights(), form.components(), strict=True)) if is_sum else [(1, form)]  # type: ignore[attr-defined]
    loads = [(weight, part) for weight, part in parts if isinstance(part, fd.Cofunction)]
    plain = [part for weight, part in parts if is_plain(part) and weight == 1]
    is_known = all(is_number(w) and not extract_coefficients(ufl.as_ufl(w)) for w, _ in loads)
    if not is_known or len(plain) > 1 or len(plain) + len(loads) < len(parts):
        return None
    return plain[0] if plain else ufl.Form([]), loads


def is_affine(form: ufl.Form, function: fd.Function) -> bool:
    # A switch on the function leaves no trace in the derivative.
    switches = extract_type(form, ufl.classes.Condition)
    switched = {f for switch in switches for f in extract_type(switch, ufl.Coefficient)}
    slope = expand_derivatives(fd.derivative(form, function))
    return function not in switched and function not in set(slope.coefficients())


@dataclass(frozen=True)
class Step:
    """The equation ``residual`` + ``loads`` = 0 that a solve's result ``state`` satisfies.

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
    loads: list[Load] = field(default_factory=list)


def step_of(solve: TapedSolve) -> Step | None:
    """Return the solve's equation, or None if its forms are not plain.

    One linear solve with the matrix J, from u₀, gives the u with J(u₀)(u - u₀) + F(u₀) = 0. That
    is F(u) = 0 only if F is affine and J is its derivative.
    """
    left = without_loads(solve.lhs)
    right = without_loads(ufl.Form([]) if isinstance(solve.rhs, int) else solve.rhs)
    if left is None or right is None or not (solve.jacobian is None or is_plain(solve.jacobian)):
        return None
    lhs = with_quadrature(left[0], solve.compiler_parameters)
    old = solve.unknown
    is_one_step = solve.parameters.get("snes_type") == "ksponly"
    if len(lhs.arguments()) == 2:
        new = fd.Function(old.function_space())
        residual = fd.action(lhs, new) - with_quadrature(right[0], solve.compiler_parameters)
        loads = [(-weight, load) for weight, load in right[1]]
        is_in_place = old in set(residual.coefficients())
        return Step(residual, new, is_in_place, is_one_step or not is_in_place, loads)
    is_exact = _has_exact_jacobian(solve, left[0])
    if not is_one_step or (is_exact and is_affine(lhs, old)):
        return Step(lhs, old, False, is_exact, left[1])
    new = fd.Function(old.function_space())
    jacobian = expand_derivatives(solve.jacobian or fd.derivative(lhs, old))
    jacobian = with_quadrature(jacobian, solve.compiler_parameters)
    residual = fd.action(jacobian, new) - fd.action(jacobian, old) + lhs
    return Step(residual, new, True, True, left[1])


def _has_exact_jacobian(solve: TapedSolve, residual: ufl.Form) -> bool:
    unknown = solve.unknown
    given = solve.jacobian
    if given is None:
        return True
    if solve.is_linear:  # Then F = a(u) - L, and u must be in neither a nor L.
        holding = [i for i in residual.integrals() if unknown in set(extract_coefficients(i))]
        is_only_in_a = len(holding) == len(fd.action(given, unknown).integrals())
        return is_only_in_a and unknown not in set(given.coefficients())
    exact, given = map(expand_derivatives, (fd.derivative(residual, unknown), given))
    return exact.signature() == given.signature() and terminals(exact) == terminals(given)


def reads_geometry(block: Block) -> bool:
    """Tell whether a block interpolates what depends on where the nodes are."""
    forms = [form for form in taped_forms(block) if isinstance(form, ufl.Interpolate)]
    kinds = (ufl.classes.GeometricQuantity, ufl.classes.CompoundDerivative)
    return any(extract_type(form.ufl_operands[0], kinds) for form in forms)
