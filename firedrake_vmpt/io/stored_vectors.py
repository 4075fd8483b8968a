"""Control vectors in a ``CheckpointFile``, whatever the numbering and the number of ranks.

A Lagrange field is stored by node. One on a point cloud is stored in the order in which the user
gave the points. One that ``CheckpointFile`` would round or refuse is stored as each cell's own
numbers, with the cell's vertices, since their order depends on the partition.
"""

from collections.abc import Callable, Sequence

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
from ..linalg.layout import Array
from .checkpoint_format import Header

# CheckpointFile keeps the nodes of these families, and takes others through a projection.
LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
# An interpolated node number is this close to a whole one, unless the mesh is another.
WHOLE = 1e-2
# Vertices are the same if they are within this fraction of their cell's size.
SAME_VERTEX = 1e-6
POINTS_GROUP = "/firedrake_vmpt_points"
# Points are the same if they are within this fraction of their coordinates' size.
SAME_POINT = 1e-12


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


def name_coordinates(mesh: fd.MeshGeometry) -> None:
    """Give the coordinates one name on all ranks, or each rank would write them to another place.

    A default name counts the functions that a rank has made, and those counts can differ.
    """
    coordinates = mesh.coordinates.topological
    coordinates.rename(mesh.comm.bcast(coordinates.name()))


def save_vectors(file: fd.CheckpointFile, space: ControlSpace, vectors: Sequence[Array]) -> None:
    for field in (field for field in space.fields if not field.is_global):
        name_coordinates(field.mesh)
        save = _save_by_cell if _goes_by_cell(field) else _save_by_node
        if not field.mesh.topological_dimension:
            save = _save_by_point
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
            vectors[:, field.entries] = _load_by_point(file, field, name, count)
        else:
            if field.mesh.name not in meshes:
                meshes[field.mesh.name] = file.load_mesh(numbers["meshes"][name])
            load = _load_by_cell if name in numbers.get("by_cell", ()) else _load_by_node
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
    rows = []
    target = fd.Function(field.space)
    copy = None
    for index in range(count):
        stored = file.load_function(mesh, name, idx=index)
        if copy is None:
            copy = _renumbering(stored, target)
        copy(stored)
        rows.append(field.read(target).copy())
    return rows


class OtherMeshError(ValueError):
    """The stored nodes are not those of the control."""


def _renumbering(stored: fd.Function, target: fd.Function) -> Callable[[fd.Function], None]:
    """Return a function that copies any function in the space of ``stored`` into ``target``."""
    numbers = fd.Function(stored.function_space())
    with numbers.dat.vec_wo as vector:
        vector.array[:] = indices = np.arange(*vector.getOwnershipRange())
    if not _numbered_alike(stored, target):
        indices = _located(numbers, target)
    chosen = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), target.comm)  # type: ignore
    with stored.dat.vec_ro as source, target.dat.vec_wo as destination:
        scatter = PETSc.Scatter().create(source, chosen, destination, None)

    def copy(function: fd.Function) -> None:
        with function.dat.vec_ro as source, target.dat.vec_wo as destination:
            scatter(source, destination)

    return copy


def _numbered_alike(stored: fd.Function, target: fd.Function) -> bool:
    """Whether every cell has the same place and nodes in both, so that no search is needed."""

    def numbering(space: fd.functionspaceimpl.WithGeometry) -> list[np.ndarray]:
        coordinates = space.mesh().coordinates
        cells = coordinates.function_space().cell_node_list
        places = coordinates.dat.data_ro_with_halos
        return [cells, places, space.cell_node_list, np.array(space.dof_dset.layout_vec.sizes)]

    theirs, ours = (numbering(f.function_space()) for f in (stored, target))
    is_alike = stored.ufl_element() == target.ufl_element()
    return all(target.comm.allgather(is_alike and all(map(np.array_equal, theirs, ours))))


def _located(numbers: fd.Function, target: fd.Function) -> np.ndarray:
    """Return the stored number of each entry of ``target``.

    The numbers are interpolated, since the values would lose their last bits.
    """
    space = target.function_space()
    total = numbers.dof_dset.layout_vec.getSize()
    is_continuous = space.ufl_element() in ufl.H1
    moved = fd.Function(space if is_continuous else discontinuous_space(space, space.mesh()))
    moved.interpolate(numbers, allow_missing_dofs=True, default_missing_val=-0.5)
    found = np.ravel(fd.Function(space).interpolate(moved).dat.data_ro)
    indices = np.rint(found)
    misfits = target.comm.allreduce(np.count_nonzero(np.abs(found - indices) > WHOLE))
    if misfits or target.comm.allreduce(indices.sum()) != total * (total - 1) / 2:
        raise OtherMeshError
    return indices


def _save_by_cell(file: fd.CheckpointFile, field: Field, name: str, rows: Sequence[Array]) -> None:
    function = fd.Function(field.space)
    file.save_function(_as_function(field.mesh, _vertices(field.mesh), f"{name}_vertices"))
    for index, row in enumerate(rows):
        field.write(function, row)
        values = cell_values(function)[owned_cells(field.mesh)]
        file.save_function(_as_function(field.mesh, values, name), idx=index)


def _load_by_cell(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, field: Field, name: str, count: int
) -> list[Array]:
    read = _reader(mesh, field.mesh)
    space = field.space
    ours = _vertices(field.mesh)
    theirs = read(file.load_function(mesh, f"{name}_vertices")).reshape(ours.shape)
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
        values = read(file.load_function(mesh, name, idx=index)).reshape(shape)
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


def _reader(stored: fd.MeshGeometry, mesh: fd.MeshGeometry) -> Callable[[fd.Function], Array]:
    """Return a function that gives each owned cell of ``mesh`` its row of a stored function."""
    source, target = (fd.Function(discontinuous_scalars(each)) for each in (stored, mesh))
    copy = _renumbering(source, target)
    order = cell_nodes(target.function_space())[owned_cells(mesh), 0]

    def read(function: fd.Function) -> Array:
        columns = []
        for column in function.dat.data_ro.reshape(-1, function.function_space().block_size).T:
            source.dat.data_wo[:] = column
            copy(source)
            columns.append(target.dat.data_ro[order])
        return np.column_stack(columns)

    return read


def _save_by_point(file: fd.CheckpointFile, field: Field, name: str, rows: Sequence[Array]) -> None:
    name_coordinates(parent_mesh(field.mesh))
    file.save_mesh(parent_mesh(field.mesh))  # An adaptive stage resumes on it.
    function = fd.Function(field.space)
    as_given = _in_given_order(field)
    _save_vector(file, field.mesh.input_ordering.coordinates, f"{name}_points")
    for index, row in enumerate(rows):
        field.write(function, row)
        _save_vector(file, as_given.interpolate(function), f"{name}_{index}")


def _load_by_point(file: fd.CheckpointFile, field: Field, name: str, count: int) -> list[Array]:
    ours = field.mesh.input_ordering.coordinates
    theirs = _load_vector(file, fd.Function(ours.function_space()), f"{name}_points")
    is_same = np.allclose(ours.dat.data_ro, theirs.dat.data_ro, SAME_POINT, 0.0)
    if not all(field.mesh.comm.allgather(is_same)):
        raise OtherMeshError
    stored = (_load_vector(file, _in_given_order(field), f"{name}_{i}") for i in range(count))
    return [field.read(fd.Function(field.space).interpolate(function)) for function in stored]


def _in_given_order(field: Field) -> fd.Function:
    return fd.Function(field.space.reconstruct(mesh=field.mesh.input_ordering))


def _save_vector(file: fd.CheckpointFile, function: fd.Function, name: str) -> None:
    file.viewer.pushGroup(POINTS_GROUP)
    with function.dat.vec_ro as vector:
        vector.setName(name)
        vector.view(file.viewer)
    file.viewer.popGroup()


def _load_vector(file: fd.CheckpointFile, function: fd.Function, name: str) -> fd.Function:
    with function.dat.vec_wo as vector:
        if file.h5pyfile[POINTS_GROUP][name].size != vector.getSize():
            raise OtherMeshError
        stored = vector.duplicate()  # Loading replaces a vector's memory.
        stored.setName(name)
        file.viewer.pushGroup(POINTS_GROUP)
        stored.load(file.viewer)
        file.viewer.popGroup()
        stored.copy(vector)
    return function
