"""Integrals over a mesh that the controls move, for constraints and terms that are off the tape."""

import firedrake as fd
import ufl

from ..fem.controls import Field
from ..linalg.layout import Array
from ..tape.model import Model


def is_moved(model: Model, field: Field) -> bool:
    return field.space is not None and any(mesh is field.mesh for mesh, _ in model.reference)


def as_function(model: Model, field: Field, vector: Array) -> fd.Function:
    """Return one field of a vector of all controls."""
    function = fd.Function(field.space.collapse())
    field.write(function, model.space.field_values(field, vector))
    return function


def shape_derivative(model: Model, field: Field, integral: ufl.Form, x: Array) -> Array:
    """Return what an integral's derivative owes to the move, with the mesh where x puts it."""
    mesh = field.mesh
    direction = fd.TestFunction(mesh.coordinates.function_space())
    forces = fd.assemble(fd.derivative(integral, fd.SpatialCoordinate(mesh), direction))
    return model.pull_back_move(x, mesh, forces)
