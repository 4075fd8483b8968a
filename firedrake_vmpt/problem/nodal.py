"""Values and regions, as one entry for each degree of freedom of a control."""

import numbers
import warnings

import firedrake as fd
import numpy as np
import ufl

from ..linalg.layout import Array
from ..tape.controls import ControlSpace, Field


def _node_weights(field: Field) -> list[float] | None:
    """Return w if each degree of freedom is w times the value at a point."""
    if field.is_global:
        return [1.0]
    scalar = getattr(field.space.finat_element, "base_element", field.space.finat_element)
    element = scalar.fiat_equivalent
    if scalar.mapping != "affine" or scalar.value_shape or not element.is_nodal():
        return None
    if any(len(node.pt_dict) != 1 or node.deriv_dict for node in element.dual_basis()):
        return None
    return [w for node in element.dual_basis() for terms in node.pt_dict.values() for w, _ in terms]


def is_nodal(field: Field) -> bool:
    """Tell whether the field's degrees of freedom are its values at points, up to a factor."""
    return _node_weights(field) is not None


def unit_values(field: Field) -> Array:
    """Return the entries that stand for 1. Crouzeix-Raviart's are integrals over one point."""
    if np.allclose(_node_weights(field) or 1.0, 1.0):
        return np.ones(field.size)
    return field.read(fd.Function(field.space).interpolate(shaped_for(field, [1.0] * field.width)))


def check_nodal(field: Field, what: str) -> None:
    """Refuse or warn where limits on the degrees of freedom are not limits on the function."""
    family = None if field.space is None else field.space.ufl_element().family()
    if family == "Bernstein":
        return
    if not is_nodal(field):
        raise ValueError(
            f"{what} cannot act on a control in a {family} space, whose degrees of freedom are "
            "not values at points. Use a Lagrange space for the control."
        )
    degree = 0 if field.is_global else int(np.max(field.space.ufl_element().degree()))
    if degree > 1:
        warnings.warn(
            f"On a control of degree {degree}, {what} hold at the nodes only: between "
            "them the control may overshoot.",
            stacklevel=2,
        )


def nodal_values(space: ControlSpace, control: int, value: object, what: str) -> Array:
    """Evaluate a number, a list of components, a function or an expression on a control."""
    fields = space.fields_of(control)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, fd.Constant):
        value = value.values().tolist() if value.ufl_shape else float(value)
    if isinstance(value, numbers.Real):
        return float(value) * np.concatenate([unit_values(field) for field in fields])
    if isinstance(value, ufl.classes.Expr):
        return _evaluated(space, control, value, what)
    if not isinstance(value, list | tuple | np.ndarray):
        kind = type(value).__name__
        raise TypeError(f"{what} is a {kind}. Give a number, Constant, Function or expression.")
    components = list(np.ravel(value)) if isinstance(value, np.ndarray) else list(value)
    _check_count(len(components), fields, what)
    values = np.empty(sum(field.size for field in fields))
    for component, chosen in zip(components, component_masks(fields), strict=True):
        values[chosen] = nodal_values(space, control, component, what)[chosen]
    return values


def component_masks(fields: list[Field]) -> list[Array]:
    """Return, for each component of the fields, which of their entries belong to it."""
    firsts = np.cumsum([0] + [field.width for field in fields])
    pieces = [first + np.arange(f.size) % f.width for first, f in zip(firsts, fields, strict=False)]
    return list(np.concatenate(pieces) == np.arange(firsts[-1])[:, None])


def components_of(expression: ufl.classes.Expr) -> list[ufl.classes.Expr]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def shaped_for(field: Field, components: list[ufl.classes.Expr]) -> ufl.classes.Expr:
    """Arrange one expression for each component in the shape of the field's values."""
    nested = components
    for length in field.space.value_shape[::-1]:
        nested = [nested[i : i + length] for i in range(0, len(nested), length)]
    return fd.as_tensor(nested[0]) if field.space.value_shape else nested[0]


def region_mask(space: ControlSpace, control: int, where: object) -> Array:
    """Return which entries of a control lie in a region. Global fields lie in none."""
    fields = space.fields_of(control)
    marks = [np.zeros(f.size) if f.is_global else f.read(_marked(f, where)) for f in fields]
    return np.concatenate(marks) > 0


def _marked(field: Field, where: object) -> fd.Function:
    marked = fd.Function(field.space)
    if isinstance(where, ufl.classes.Condition):
        return marked.interpolate(shaped_for(field, [fd.conditional(where, 1, 0)] * field.width))
    if isinstance(where, ufl.Measure) and where.integral_type() == "cell":
        mass = fd.inner(fd.TrialFunction(field.space), fd.TestFunction(field.space)) * where
        return fd.assemble(mass, diagonal=True)
    if isinstance(where, ufl.Measure):
        sides = {"exterior_facet_top": "top", "exterior_facet_bottom": "bottom"}
        where = sides.get(where.integral_type(), where.subdomain_id())
        where = "on_boundary" if where == "everywhere" else where
    fd.DirichletBC(field.space, shaped_for(field, [1.0] * field.width), where).apply(marked)
    return marked


def _check_count(count: int, fields: list[Field], what: str) -> None:
    width = sum(field.width for field in fields)
    if count != width:
        raise ValueError(
            f"{what} has {count} components, but the control has {width}. Give one for each, or "
            "a single one for all. Values that vary in space go in a Function."
        )


def _evaluated(space: ControlSpace, control: int, value: ufl.classes.Expr, what: str) -> Array:
    fields, original = space.fields_of(control), space.controls[control].control
    if fields[0].space is None:
        return np.full(fields[0].size, float(value))
    if isinstance(value, fd.Function) and value.function_space() == original.function_space():
        return space.pack_one(control, value)
    if any(mesh is not fields[0].mesh for mesh in ufl.domain.extract_domains(value)):
        raise ValueError(
            f"{what} is on another mesh than the control. Interpolate it into the control's "
            "space first."
        )
    parts = components_of(value) if value.ufl_shape else [value] * sum(f.width for f in fields)
    _check_count(len(parts), fields, what)
    pieces = []
    for field in fields:
        own, parts = parts[: field.width], parts[field.width :]
        if field.is_global:
            volume = fd.assemble(1 * fd.dx(field.mesh))
            means = [fd.assemble(part * fd.dx(field.mesh)) / volume for part in own]
            pieces.append(np.array(means)[: field.size])
        else:
            pieces.append(field.read(fd.Function(field.space).interpolate(shaped_for(field, own))))
    return np.concatenate(pieces)
