"""Control vectors in a ``CheckpointFile``, whatever the numbering and the number of ranks.

A Lagrange field is stored by node. One on a point cloud is stored in the order in which the user
gave the points. One that ``CheckpointFile`` would round or refuse is stored as each cell's own
numbers, with the cell's vertices, since their order depends on the partition.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..compat import parent_mesh
from ..fem.controls import ControlSpace, Field
from ..fem.elements import basis_at, discontinuous_scalars, discontinuous_space
from ..fem.nodal import is_nodal
from ..fem.numbering import cell_nodes, owned_cells
from ..fem.reference import (
    carried,
    cell_values,
    change_of_basis,
    distinct,
    reference_vertices,
    set_cell_values,
)
from ..linalg.layout import Array, Layout

# CheckpointFile keeps the nodes of these families, and takes others through a projection.
LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
# An interpolated node number is this close to a whole one, unless the mesh is another.
WHOLE = 1e-2
# Vertices are the same if they are within this fraction of their cell's size.
SAME_VERTEX = 1e-6
POINTS_GROUP = "/firedrake_vmpt_points"
# Points are the same if they are within this fraction of their coordinates' size.
SAME_POINT = 1e-12

Header: TypeAlias = dict[str, Any]


class OtherMeshError(ValueError):
    """The stored nodes are not those of the control."""


def vectors_header(space: ControlSpace, vectors: Sequence[Array]) -> Header:
    """Return what `load_vectors` needs, with the numbers and Real parts, which need no mesh."""
    numbers: Header = {
        "by_cell": [_name(field) for field in space.fields if _goes_by_cell(field)],
        "meshes": {_name(field): field.mesh.name for field in space.fields if not field.is_global},
    }
    for field in space.fields:
        if field.is_global:
            numbers[_name(field)] = [space.field_values(field, v).tolist() for v in vectors]
    return {"vectors": len(vectors), "numbers": numbers}


def save_mesh(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> None:
    """Give the coordinates one name on all ranks, or each rank would write them to another place.

    A default name counts the functions that a rank has made, and those counts can differ.
    """
    coordinates = mesh.coordinates.topological
    coordinates.rename(mesh.comm.bcast(coordinates.name()))
    file.save_mesh(mesh)


def save_vectors(file: fd.CheckpointFile, space: ControlSpace, vectors: Sequence[Array]) -> None:
    for field in (field for field in space.fields if not field.is_global):
        save = _save_by_cell if _goes_by_cell(field) else _save_by_node
        if not field.mesh.topological_dimension:
            save = _save_by_point
        save(file, field, [vector[field.entries] for vector in vectors])


def load_vectors(file: fd.CheckpointFile, space: ControlSpace, header: Header) -> list[Array]:
    count = header.get("vectors", 1)
    numbers = header["numbers"]
    vectors = np.zeros((count, space.layout.size))
    for field in space.fields:
        name = _name(field)
        if field.is_global:
            vectors[:, field.entries] = np.array(numbers[name])[:, : field.size]
        elif not field.mesh.topological_dimension:
            vectors[:, field.entries] = _load_by_point(file, field, count)
        else:
            mesh = file.load_mesh(numbers["meshes"][name])
            load = _load_by_cell if name in numbers.get("by_cell", ()) else _load_by_node
            vectors[:, field.entries] = load(file, mesh, field, count)
    return list(vectors)


def _name(field: Field) -> str:
    return f"{field.role}_{field.control}_{field.part}"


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


def _save_by_node(file: fd.CheckpointFile, field: Field, rows: Sequence[Array]) -> None:
    save_mesh(file, field.mesh)
    function = fd.Function(field.space, name=_name(field))
    for index, row in enumerate(rows):
        field.write(function, row)
        file.save_function(function, idx=index)


def _load_by_node(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, field: Field, count: int
) -> list[Array]:
    functions = [file.load_function(mesh, _name(field), index) for index in range(count)]
    nodes = _stored_nodes(functions[0].function_space(), field.space)
    return [_at(function, nodes).ravel() for function in functions]


def _at(function: fd.Function, nodes: Array) -> Array:
    """Return a row of values for each of the nodes, whichever rank owns it."""
    width = function.function_space().block_size
    values = np.empty((len(nodes), width))
    chosen = PETSc.IS().createBlock(width, nodes.astype(PETSc.IntType), function.comm)  # type: ignore
    target = Layout(function.comm, values.size).wrap(values.ravel())
    with function.dat.vec_ro as source:
        PETSc.Scatter().create(source, chosen, target, None)(source, target)
    return values


def _stored_nodes(stored: fd.FunctionSpace, space: fd.FunctionSpace) -> Array:
    """Return the global number in ``stored`` of each owned node of ``space``.

    The numbers are interpolated, since the values would lose their last bits.
    """
    comm = space.mesh().comm
    numbers = fd.Function(stored)
    with numbers.dat.vec_wo as vector:
        vector.array[:] = indices = np.arange(*vector.getOwnershipRange())
        total = vector.getSize()
    is_alike = all(map(np.array_equal, _numbering(stored), _numbering(space)))
    if not all(comm.allgather(is_alike and stored.ufl_element() == space.ufl_element())):
        is_continuous = space.ufl_element() in ufl.H1
        moved = fd.Function(space if is_continuous else discontinuous_space(space, space.mesh()))
        moved.interpolate(numbers, allow_missing_dofs=True, default_missing_val=-0.5)
        found = np.ravel(fd.Function(space).interpolate(moved).dat.data_ro)
        indices = np.rint(found)
        misfits = comm.allreduce(np.count_nonzero(np.abs(found - indices) > WHOLE))
        if misfits or comm.allreduce(indices.sum()) != total * (total - 1) / 2:
            raise OtherMeshError
    return indices[:: space.block_size] // space.block_size


def _numbering(space: fd.FunctionSpace) -> list[Array]:
    """Return the place and the nodes of every cell. If they agree, no search is needed."""
    coordinates = space.mesh().coordinates
    cells = coordinates.function_space().cell_node_list
    places = coordinates.dat.data_ro_with_halos
    return [cells, places, space.cell_node_list, np.array(space.dof_dset.layout_vec.sizes)]


def _save_by_cell(file: fd.CheckpointFile, field: Field, rows: Sequence[Array]) -> None:
    save_mesh(file, field.mesh)
    function = fd.Function(field.space)
    file.save_function(_as_function(field.mesh, _vertices(field.mesh), f"{_name(field)}_vertices"))
    for index, row in enumerate(rows):
        field.write(function, row)
        values = cell_values(function)[owned_cells(field.mesh)]
        file.save_function(_as_function(field.mesh, values, _name(field)), idx=index)


def _load_by_cell(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, field: Field, count: int
) -> list[Array]:
    space = field.space
    constants = discontinuous_scalars(field.mesh)
    order = cell_nodes(constants)[owned_cells(field.mesh), 0]
    cells = _stored_nodes(discontinuous_scalars(mesh), constants)[order]
    ours = _vertices(field.mesh)
    theirs = _at(file.load_function(mesh, f"{_name(field)}_vertices"), cells).reshape(ours.shape)
    distances = np.linalg.norm(ours[:, :, None] - theirs[:, None], axis=3)
    is_other = distances.min(axis=2).max(axis=1) > SAME_VERTEX * distances.max(axis=(1, 2))
    if any(mesh.comm.allgather(is_other.any())):
        raise OtherMeshError
    corners = reference_vertices(space)[distances.argmin(axis=2)]
    _check_basis(field, corners, count)
    rows = []
    function = fd.Function(space)
    shape = (len(ours), space.cell_node_list.shape[1], field.width)
    for index in range(count):
        values = _at(file.load_function(mesh, _name(field), index), cells).reshape(shape)
        set_cell_values(function, carried(space, values, corners))
        rows.append(field.read(function).copy())
    return rows


def _check_basis(field: Field, corners: Array, count: int) -> None:
    """A metric remembers derivatives too. Only orthogonal changes act on them as on functions."""
    changes = [change_of_basis(field.space, pattern) for pattern in distinct(corners)[0]]
    if count > 1:
        is_fit = all(np.allclose(change @ change.T, np.eye(len(change))) for change in changes)
    else:
        is_fit = all(np.isfinite(change).all() for change in changes)
    if not all(field.mesh.comm.allgather(is_fit)):
        raise ValueError(
            f"The basis of this {field.space.ufl_element().family()} space depends on the mesh's "
            "numbering, which is not the checkpoint's. Resume on as many ranks as wrote it."
        )


def _vertices(mesh: fd.MeshGeometry) -> Array:
    """Return the positions by owned cell, vertex and axis."""
    space = mesh.coordinates.function_space()
    weights = basis_at(space, reference_vertices(space)).T
    return weights @ cell_values(mesh.coordinates)[owned_cells(mesh)]


def _as_function(mesh: fd.MeshGeometry, values: Array, name: str) -> fd.Function:
    width = int(np.prod(values.shape[1:]))
    space = fd.VectorFunctionSpace(mesh, discontinuous_scalars(mesh).ufl_element(), dim=width)
    function = fd.Function(space, name=name)
    set_cell_values(function, values.reshape(-1, 1, width))
    return function


def _save_by_point(file: fd.CheckpointFile, field: Field, rows: Sequence[Array]) -> None:
    def save(function: fd.Function, suffix: object) -> None:
        with function.dat.vec_ro as vector:
            vector.setName(f"{_name(field)}_{suffix}")
            vector.view(file.viewer)

    save_mesh(file, parent_mesh(field.mesh))  # An adaptive stage resumes on it.
    function = fd.Function(field.space)
    as_given = fd.Function(field.space.reconstruct(mesh=field.mesh.input_ordering))
    file.viewer.pushGroup(POINTS_GROUP)
    save(field.mesh.input_ordering.coordinates, "points")
    for index, row in enumerate(rows):
        field.write(function, row)
        save(as_given.interpolate(function), index)
    file.viewer.popGroup()


def _load_by_point(file: fd.CheckpointFile, field: Field, count: int) -> list[Array]:
    def load(space: fd.FunctionSpace, suffix: object) -> fd.Function:
        path = f"{POINTS_GROUP}/{_name(field)}_{suffix}"
        if file.h5pyfile[path].size != space.dim():  # A dataset in a variable would block closing.
            raise OtherMeshError
        first, stop = np.array(space.dof_dset.layout_vec.getOwnershipRange()) // space.block_size
        function = fd.Function(space)
        values = file.h5pyfile[path][first:stop]
        function.dat.data_wo[...] = values.reshape(function.dat.data_ro.shape)
        return function

    ours = field.mesh.input_ordering.coordinates
    theirs = load(ours.function_space(), "points")
    is_same = np.allclose(ours.dat.data_ro, theirs.dat.data_ro, SAME_POINT, 0.0)
    if not all(field.mesh.comm.allgather(is_same)):
        raise OtherMeshError
    as_given = field.space.reconstruct(mesh=field.mesh.input_ordering)
    stored = (load(as_given, index) for index in range(count))
    return [field.read(fd.Function(field.space).interpolate(function)) for function in stored]
