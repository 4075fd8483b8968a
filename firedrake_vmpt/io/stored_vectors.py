"""Control vectors in a ``CheckpointFile``, whatever the numbering and the number of ranks."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..fem.controls import ControlSpace, Field
from ..fem.nodal import is_nodal
from ..linalg.layout import Array
from .checkpoint_format import Header
from .matching import OtherMeshError, renumbering
from .stored_cells import load_by_cell, save_by_cell
from .stored_points import load_by_point, save_by_point

__all__ = ["OtherMeshError", "field_name", "global_entries", "load_vectors", "save_vectors"]

# CheckpointFile keeps the nodes of these families, and takes others through a projection.
LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")


def field_name(field: Field) -> str:
    return f"{field.role}_{field.control}_{field.part}"


def global_entries(space: ControlSpace, vectors: Sequence[Array]) -> Header:
    """Return the numbers and Real parts, which need no mesh, and the fields stored by cell."""
    numbers = {
        field_name(field): [space.field_values(field, vector).tolist() for vector in vectors]
        for field in space.fields
        if field.is_global
    }
    return numbers | {"by_cell": [field_name(f) for f in space.fields if _goes_by_cell(f)]}


def save_vectors(file: fd.CheckpointFile, space: ControlSpace, vectors: Sequence[Array]) -> None:
    for field in (field for field in space.fields if not field.is_global):
        save = save_by_cell if _goes_by_cell(field) else _save_by_node
        save = save if field.mesh.topological_dimension else save_by_point
        save(file, field, field_name(field), [vector[field.entries] for vector in vectors])


def load_vectors(
    file: fd.CheckpointFile, space: ControlSpace, count: int, numbers: Header
) -> Array:
    vectors = np.zeros((count, space.layout.size))
    meshes: dict[str, fd.MeshGeometry] = {}
    for field in space.fields:
        name = field_name(field)
        if field.is_global:
            vectors[:, field.entries] = np.array(numbers[name])[:, : field.size]
        elif not field.mesh.topological_dimension:
            vectors[:, field.entries] = load_by_point(file, field, name, count)
        else:
            if field.mesh.name not in meshes:
                meshes[field.mesh.name] = file.load_mesh(numbers["meshes"][name])
            load = load_by_cell if name in numbers.get("by_cell", ()) else _load_by_node
            vectors[:, field.entries] = load(file, meshes[field.mesh.name], field, name, count)
    return vectors


def _goes_by_cell(field: Field) -> bool:
    if field.is_global or not field.mesh.topological_dimension:
        return False
    element = field.space.ufl_element()
    if element.family() not in LAGRANGE or field.width < field.space.value_size:
        return True
    if field.mesh.extruded and field.mesh.extruded_periodic:
        return True  # Firedrake misreads its continuous functions at points.
    is_polynomial = element.variant() in (None, "equispaced", "spectral")
    return not (is_nodal(field) and (is_polynomial or element in ufl.H1))


def _save_by_node(file: fd.CheckpointFile, field: Field, name: str, rows: Sequence[Array]) -> None:
    function = fd.Function(field.space, name=name)
    for index, row in enumerate(rows):
        field.write(function, row)
        file.save_function(function, idx=index)


def _load_by_node(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, field: Field, name: str, count: int
) -> list[Array]:
    rows, target, copy = [], fd.Function(field.space), None
    for index in range(count):
        stored = file.load_function(mesh, name, idx=index)
        copy = copy or renumbering(stored, target)
        copy(stored)
        rows.append(field.read(target).copy())
    return rows
