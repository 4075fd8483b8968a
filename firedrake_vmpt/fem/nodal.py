"""Values, regions and noise, as one entry for each degree of freedom of a control."""

import numbers
import warnings

import firedrake as fd
import numpy as np
import ufl

from ..linalg.layout import Array
from .controls import ControlSpace, Field
from .elements import (
    can_overshoot,
    components_of,
    discontinuous_scalars,
    in_shape,
    point_values,
    stored_components,
    unshaped,
)
from .measures import as_coefficient, extent, integral, mass_diagonal, unit_values, volume


def is_nodal(field: Field) -> bool:
    """Tell whether the field's degrees of freedom are its values at points, up to a factor."""
    return field.is_global or point_values(field.space) is not None


def check_nodal(field: Field, what: str) -> None:
    """Refuse or warn where limits on the degrees of freedom are not limits on the function."""
    if field.is_global or field.space.ufl_element().family() == "Bernstein":
        return
    _require_nodal(field, what)
    if can_overshoot(field.space):
        element = field.space.ufl_element()
        warnings.warn(
            f"On a control in a {element.family()} space of degree {element.degree()}, {what} "
            "hold at the nodes only: elsewhere the control may overshoot. They hold everywhere in "
            'CG1, DG0, DG1 with variant="equispaced", and Bernstein spaces.',
            stacklevel=2,
        )


def nodal_values(
    space: ControlSpace, control: int, value: object, what: str, missing: float = np.nan
) -> Array:
    """Evaluate a number, a list of components, a function or an expression on a control.

    A component that is None gets the entries ``missing``.
    """
    fields = space.fields_of(control)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, fd.Constant):
        value = value.values().tolist() if value.ufl_shape else float(value)
    if value is None or isinstance(value, numbers.Real):
        number = missing if value is None else float(value)
        return np.concatenate([_uniform(field, number) for field in fields])
    if isinstance(value, ufl.classes.Expr):
        return _evaluated(space, control, value, what)
    components = listed(value)
    if components is None:
        kind = type(value).__name__
        raise TypeError(f"{what} is a {kind}. Give a number, Constant, Function or expression.")
    values = np.empty(space.layout.size)
    whole = space.entries_of(control)
    for field, own in zip(fields, _split_by_field(components, fields, what), strict=True):
        if len(own) == field.width:
            for index, component in enumerate(own):
                one = np.empty(space.layout.size)
                one[whole] = nodal_values(space, control, component, what, missing)
                values[field.entries][index :: len(own)] = one[field.entries][index :: len(own)]
        elif all(component is None for component in own):
            values[field.entries] = missing
        else:
            if any(component is None for component in own):
                _require_nodal(field, f"{what}, with None for some components,")
            values[field.entries] = _interpolated(field, [as_coefficient(c) for c in own])
    return values[whole]


def given_entries(space: ControlSpace, control: int, value: object, what: str) -> Array:
    """Return which entries of a control belong to a component of ``value`` that is not None."""
    zeros = [None if item is None else 0.0 for item in listed(value) or []]
    return nodal_values(space, control, zeros or 0.0, what) == 0


def node_positions(space: fd.FunctionSpace) -> fd.Function:
    """Return the coordinates of the nodes of a space of point values."""
    points = fd.VectorFunctionSpace(space.mesh(), unshaped(space))
    return fd.Function(points).interpolate(fd.SpatialCoordinate(space.mesh()))


def component_masks(fields: list[Field]) -> list[Array]:
    """Return, for each component of the fields, which of their entries belong to it."""
    firsts = np.cumsum([0] + [field.width for field in fields])
    pieces = [first + np.arange(f.size) % f.width for first, f in zip(firsts, fields, strict=False)]
    return list(np.concatenate(pieces) == np.arange(firsts[-1])[:, None])


def shaped_for(field: Field, components: list[ufl.classes.Expr]) -> ufl.classes.Expr:
    """Arrange one expression for each stored component in the shape of a nodal field's values."""
    return in_shape(field.space, [components[index] for index in stored_components(field.space)])


def region_mask(space: ControlSpace, control: int, where: object) -> Array:
    """Return which entries of a control lie in a region. Global fields lie in none."""
    fields = space.fields_of(control)
    return np.concatenate(
        [np.zeros(f.size, bool) if f.is_global else marked(f, where) for f in fields]
    )


def condition_mask(space: ControlSpace, control: int, condition: fd.DirichletBC) -> Array:
    """Return which entries of a control a boundary condition on its space sets."""
    free = fd.Function(condition.parent_function_space)
    for part in free.dat:
        part.data_wo[...] = 1.0
    condition.zero(free)
    return space.pack_one(control, free) == 0


def _require_nodal(field: Field, what: str) -> None:
    if not is_nodal(field):
        raise ValueError(
            f"{what} cannot act on a control in a {field.space.ufl_element().family()} space, "
            "whose degrees of freedom are not values at points. Use a Lagrange space for it."
        )


def marked(field: Field, where: object) -> Array:
    """Return which entries of a field lie in a region."""
    if isinstance(where, ufl.classes.Condition):
        _require_nodal(field, "A condition as a region")
        return _interpolated(field, [fd.conditional(where, 1, 0)] * field.space.value_size) > 0
    if isinstance(where, ufl.Measure) and where.integral_type() == "cell":
        cells = fd.Function(discontinuous_scalars(field.mesh))
        volumes = fd.assemble(fd.TestFunction(cells.function_space()) * where)
        cells.dat.data_wo[:] = volumes.dat.data_ro > 0
        return mass_diagonal(field, cells) > 0
    if field.mesh.topological_dimension == 0:
        raise ValueError("A point cloud has no boundary. Give a condition such as lt(x, 0).")
    if isinstance(where, ufl.Measure):
        sides = {"exterior_facet_top": "top", "exterior_facet_bottom": "bottom"}
        where = sides.get(where.integral_type(), where.subdomain_id())
        where = "on_boundary" if where == "everywhere" else where
    nodes = np.zeros((field.space.node_set.total_size, field.width), bool)
    nodes[fd.DirichletBC(field.space, 0, _plain_markers(where)).nodes] = True
    return nodes.ravel()[: field.size]


def _plain_markers(where: object) -> object:
    """Return the markers without NumPy's types, which ``DirichletBC`` does not take."""
    if isinstance(where, np.ndarray | np.integer):
        where = where.tolist()
    if isinstance(where, list | tuple | range):
        return tuple(map(_plain_markers, where))
    if not isinstance(where, int | str):
        raise TypeError(
            f"The region is a {type(where).__name__}. Give boundary markers, a measure "
            "such as dx(1), or a condition such as lt(x, 0.1)."
        )
    return where


def _uniform(field: Field, value: float) -> Array:
    if value == 0 or not np.isfinite(value):
        return np.full(field.size, value)
    return value * unit_values(field)


def _value_size(field: Field) -> int:
    return 1 if field.space is None else field.space.value_size


def _split_by_field(components: list[object], fields: list[Field], what: str) -> list[list[object]]:
    """Give each field its components. A symmetric tensor gets those that it stores."""
    sizes = [_value_size(field) for field in fields]
    if all(map(is_nodal, fields)) and len(components) == sum(field.width for field in fields):
        sizes = [field.width for field in fields]
    _check_count(len(components), sum(sizes), what)
    by_field = []
    for field, stop, size in zip(fields, np.cumsum(sizes), sizes, strict=True):
        own = components[stop - size : stop]
        if size > field.width and is_nodal(field):
            stored = stored_components(field.space)
            if any(
                _differ(own[stored.index(s)], item) for s, item in zip(stored, own, strict=True)
            ):
                raise ValueError(f"{what} is not symmetric, but the control's tensors are.")
            own = [own[stored.index(component)] for component in range(field.width)]
        by_field.append(own)
    return by_field


def _differ(left: object, right: object) -> bool:
    are_numbers = all(item is None or isinstance(item, numbers.Real) for item in (left, right))
    return are_numbers and left != right


def _check_count(count: int, wanted: int, what: str) -> None:
    if count != wanted:
        raise ValueError(
            f"{what} has {count} components, but the control has {wanted}. Give one for each, or "
            "a single one for all. Values that vary in space go in a Function."
        )


def _interpolated(field: Field, components: list[ufl.classes.Expr]) -> Array:
    return field.read(fd.Function(field.space).interpolate(in_shape(field.space, components)))


def _evaluated(space: ControlSpace, control: int, value: ufl.classes.Expr, what: str) -> Array:
    fields = space.fields_of(control)
    original = space.controls[control].control
    if fields[0].space is None:
        return np.full(fields[0].size, float(value))
    if isinstance(value, fd.Function) and value.function_space() == original.function_space():
        return space.pack_one(control, value)
    if any(mesh is not fields[0].mesh for mesh in ufl.domain.extract_domains(value)):
        raise ValueError(
            f"{what} is on another mesh than the control. Interpolate it into the control's "
            "space first."
        )
    count = sum(map(_value_size, fields))
    parts = components_of(value) if value.ufl_shape else [value] * count
    _check_count(len(parts), count, what)
    pieces = []
    for field in fields:
        own = parts[: _value_size(field)]
        parts = parts[_value_size(field) :]
        if field.is_global:
            means = [volume(field.mesh, part) / volume(field.mesh) for part in own]
            pieces.append(np.array(means)[: field.size])
        else:
            pieces.append(_interpolated(field, own))
    return np.concatenate(pieces)


def listed(value: object) -> list[object] | None:
    """Return the items of lists or arrays, however nested, or None for anything else."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [leaf for item in value for leaf in listed(item) or [item]]
    return None


def nodal_noise(space: ControlSpace) -> Array:
    """Return values between -1 and 1, which differ between any two nodes, components and fields.

    They depend on the positions, and not on the numbering or the ranks.
    """
    noise = np.empty(space.layout.size)
    phases: dict[object, Array] = {}
    first = 0
    for field in space.fields:
        numbers = first + np.arange(field.width)
        first += field.width
        if field.is_global:
            noise[field.entries] = _waves(np.ones(1), numbers).ravel()[: field.size]
        elif is_nodal(field):
            if field.space not in phases:
                phases[field.space] = _phases(field.space)
            noise[field.entries] = _waves(phases[field.space], numbers).ravel()
        else:
            noise[field.entries] = _moments(field, numbers[0])
    return noise


def _phases(space: fd.FunctionSpace) -> Array:
    """Return a number for each node. The arbitrary weights keep it free of any symmetry."""
    mesh = space.mesh()
    points = node_positions(space).dat.data_ro.reshape(-1, mesh.geometric_dimension)
    points = points / (extent(mesh) or 1.0)
    return 1 + points @ np.sqrt([2.0, 3.0, 5.0])[: points.shape[1]] + np.sin(points).prod(axis=1)


def _waves(phases: Array, numbers: Array) -> Array:
    return np.sin(np.outer(phases, 1e4 * np.sqrt(7 + numbers)))


def _moments(field: Field, number: int) -> Array:
    """Test noise on the cells against the basis, which works for any element."""
    cells = discontinuous_scalars(field.mesh)
    noise = fd.Function(cells)
    noise.dat.data_wo[:] = _waves(_phases(cells), np.array([number])).ravel()
    shape = field.space.value_shape
    direction = fd.Constant(np.sqrt(1.0 + np.arange(field.space.value_size)).reshape(shape))
    tested = integral(field.space, noise * fd.inner(direction, fd.TestFunction(field.space)))
    moments = field.read(fd.assemble(tested))
    return moments / max(field.mesh.comm.allgather(np.abs(moments).max(initial=0.0)))
