"""Control vectors in a ``CheckpointFile``, whatever the numbering and the number of ranks.

A Lagrange field is stored by node. A field on a point cloud is stored in the order in which the
user gave the points. A field that ``CheckpointFile`` would round or refuse is stored as each cell's
own numbers, with the cell's vertices, since their order depends on the partition.

Each ``Function`` takes milliseconds to write. So a checkpoint has all vectors of a space in one
table, in the writer's numbering, and a function that holds the table's row of each entry.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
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
TABLES_GROUP = "/firedrake_vmpt_tables"
# Beside a table, the first vector of so many fields is stored as a function, for other programs.
MOST_FUNCTIONS = 10
# Points are the same if they are within this fraction of their coordinates' size.
SAME_POINT = 1e-12

Header: TypeAlias = dict[str, Any]
# From a stored function's name and index to its numbers, in the order of our nodes or cells.
Reader: TypeAlias = Callable[[str, int], Array]


class OtherMeshError(ValueError):
    """The stored nodes are not those of the control."""


def vectors_header(space: ControlSpace, vectors: Sequence[Array], in_tables: bool) -> Header:
    """Return what `load_vectors` needs, with the numbers and Real parts, which need no mesh."""
    numbers: Header = {
        "by_cell": [_name(field) for field in space.fields if _goes_by_cell(field)],
        "meshes": {_name(field): field.mesh.name for field in space.fields if not field.is_global},
    }
    for field in space.fields:
        if field.is_global:
            numbers[_name(field)] = space.comm.bcast([v[field.entries].tolist() for v in vectors])
    if in_tables:
        by_space = _by_space(space).items()
        numbers["tables"] = {_name(f): [t, n] for t, same in by_space for n, f in enumerate(same)}
    return {"vectors": len(vectors), "numbers": numbers}


def save_mesh(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> None:
    """Give the coordinates one name on all ranks, or each rank would write them to another place.

    A default name counts the functions that a rank has made, and those counts can differ.
    """
    coordinates = mesh.coordinates.topological
    coordinates.rename(mesh.comm.bcast(coordinates.name()))
    file.save_mesh(mesh)


def save_vectors(
    file: fd.CheckpointFile, space: ControlSpace, vectors: Sequence[Array], in_tables: bool
) -> None:
    """Without tables, only the first vector is saved."""
    for name, fields in _by_space(space).items():
        mesh = fields[0].mesh
        save = _save_by_cell if _goes_by_cell(fields[0]) else _save_by_node
        if not mesh.topological_dimension:
            save = _save_by_point
            mesh = parent_mesh(mesh)  # An adaptive stage resumes on it.
        save_mesh(file, mesh)
        for field in fields[:MOST_FUNCTIONS] if in_tables else fields:
            save(file, field, _name(field), vectors[0][field.entries])
        if in_tables:
            layout = Layout(space.comm, fields[0].size)
            save(file, fields[0], f"{name}_rows", layout.start + np.arange(layout.size))
            shape = (len(fields), layout.global_size, len(vectors))
            path = f"{TABLES_GROUP}/{name}"
            file.h5pyfile.create_dataset(path, shape, float)
            for number, field in enumerate(fields):
                rows = np.column_stack([vector[field.entries] for vector in vectors])
                file.h5pyfile[path][number, layout.start : layout.start + layout.size] = rows


def load_vectors(file: fd.CheckpointFile, space: ControlSpace, header: Header) -> list[Array]:
    numbers = header["numbers"]
    comm = space.comm
    vectors = np.zeros((header.get("vectors", 1), space.layout.size))
    for field in (field for field in space.fields if field.is_global):
        vectors[:, field.entries] = np.array(numbers[_name(field)])[:, : field.size]
    for fields in _by_space(space).values():
        reader_for = cache(partial(_reader, file, fields[0], numbers))
        for field in fields:
            if "tables" in numbers:
                name, number = numbers["tables"][_name(field)]
                read, corners = reader_for(name)
                path = f"{TABLES_GROUP}/{name}"
                count = file.h5pyfile[path].shape[1]
                first, stop = np.array([comm.rank, comm.rank + 1]) * count // comm.size
                piece = file.h5pyfile[path][number, first:stop]
                stored = _rows_at(piece, read(f"{name}_rows", 0), comm).T
            else:
                read, corners = reader_for(_name(field))
                stored = np.array([read(_name(field), index) for index in range(len(vectors))])
            own = stored if corners is None else _from_cells(field, stored, corners)
            vectors[:, field.entries] = own
    return list(vectors)


def _reader(
    file: fd.CheckpointFile, field: Field, numbers: Header, name: str
) -> tuple[Reader, Array | None]:
    """Match the field with a stored one. If that goes by cell, also return the cells' corners."""
    if not field.mesh.topological_dimension:
        return _point_reader(file, field, name), None
    mesh = file.load_mesh(numbers["meshes"][name])
    if name in numbers.get("by_cell", ()):
        return _cell_reader(file, mesh, field, name)
    nodes = _stored_nodes(file.load_function(mesh, name, 0).function_space(), field.space)
    return partial(_read, file, mesh, nodes), None


def _by_space(space: ControlSpace) -> dict[str, list[Field]]:
    """Return the fields that share a function space, under the name of the first of them."""
    found: dict[tuple[int, object], list[Field]] = {}
    for field in space.fields:
        if not field.is_global:
            found.setdefault((id(field.mesh), field.space.ufl_element()), []).append(field)
    return {_name(fields[0]): fields for fields in found.values()}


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


def _function(field: Field, name: str, values: Array) -> fd.Function:
    function = fd.Function(field.space, name=name)
    field.write(function, values)
    return function


def _save_by_node(file: fd.CheckpointFile, field: Field, name: str, values: Array) -> None:
    file.save_function(_function(field, name, values), idx=0)


def _read(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, nodes: Array, name: str, index: int | None
) -> Array:
    function = file.load_function(mesh, name, index)
    rows = function.dat.data_ro.reshape(-1, function.function_space().block_size)
    return _rows_at(rows, nodes, mesh.comm).ravel()


def _rows_at(rows: Array, numbers: Array, comm: MPI.Intracomm) -> Array:
    """Return the rows with these global numbers, of an array that the ranks hold in pieces."""
    starts = Layout(comm, len(rows)).starts
    owners = np.searchsorted(starts, numbers, "right") - 1
    forest = PETSc.SF().create(comm)  # type: ignore[arg-type]
    forest.setGraph(len(rows), None, np.c_[owners, numbers - starts[owners]].astype(PETSc.IntType))
    found = broadcast_rows(forest, rows, len(numbers))
    forest.destroy()
    return found


def broadcast_rows(forest: PETSc.SF, roots: Array, count: int) -> Array:
    """Send a row from each root of a star forest to its ``count`` leaves on this rank."""
    leaves = np.empty((count, *roots.shape[1:]))
    unit = MPI.DOUBLE.Create_contiguous(int(np.prod(roots.shape[1:]))).Commit()
    forest.bcastBegin(unit, roots, leaves, MPI.REPLACE)
    forest.bcastEnd(unit, roots, leaves, MPI.REPLACE)
    unit.Free()
    return leaves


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


def _save_by_cell(file: fd.CheckpointFile, field: Field, name: str, values: Array) -> None:
    by_cell = cell_values(_function(field, name, values))[owned_cells(field.mesh)]
    file.save_function(_as_function(field.mesh, _vertices(field.mesh), f"{name}_vertices"))
    file.save_function(_as_function(field.mesh, by_cell, name), idx=0)


def _cell_reader(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, field: Field, name: str
) -> tuple[Reader, Array]:
    """Also return the places of our cells' vertices in the stored reference cells."""
    constants = discontinuous_scalars(field.mesh)
    order = cell_nodes(constants)[owned_cells(field.mesh), 0]
    read = partial(_read, file, mesh, _stored_nodes(discontinuous_scalars(mesh), constants)[order])
    ours = _vertices(field.mesh)
    theirs = read(f"{name}_vertices", None).reshape(ours.shape)
    distances = np.linalg.norm(ours[:, :, None] - theirs[:, None], axis=3)
    is_other = distances.min(axis=2).max(axis=1) > SAME_VERTEX * distances.max(axis=(1, 2))
    if any(mesh.comm.allgather(is_other.any())):
        raise OtherMeshError
    return read, reference_vertices(field.space)[distances.argmin(axis=2)]


def _from_cells(field: Field, stored: Array, corners: Array) -> list[Array]:
    _check_basis(field, corners, len(stored))
    rows = []
    function = fd.Function(field.space)
    shape = (len(corners), field.space.cell_node_list.shape[1], field.width)
    for values in stored:
        set_cell_values(function, carried(field.space, values.reshape(shape), corners))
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


def _save_by_point(file: fd.CheckpointFile, field: Field, name: str, values: Array) -> None:
    given = field.mesh.input_ordering
    as_given = fd.Function(field.space.reconstruct(mesh=given))
    as_given.interpolate(_function(field, name, values))
    file.viewer.pushGroup(POINTS_GROUP)
    for suffix, function in (("points", given.coordinates), ("0", as_given)):
        with function.dat.vec_ro as vector:
            vector.setName(f"{name}_{suffix}")
            vector.view(file.viewer)
    file.viewer.popGroup()


def _point_reader(file: fd.CheckpointFile, field: Field, name: str) -> Reader:
    def load(space: fd.FunctionSpace, key: str) -> fd.Function:
        path = f"{POINTS_GROUP}/{key}"
        if file.h5pyfile[path].size != space.dim():  # A dataset in a variable would block closing.
            raise OtherMeshError
        first, stop = np.array(space.dof_dset.layout_vec.getOwnershipRange()) // space.block_size
        function = fd.Function(space)
        values = file.h5pyfile[path][first:stop]
        function.dat.data_wo[...] = values.reshape(function.dat.data_ro.shape)
        return function

    def read(name: str, index: int) -> Array:
        as_given = load(field.space.reconstruct(mesh=field.mesh.input_ordering), f"{name}_{index}")
        return field.read(fd.Function(field.space).interpolate(as_given))

    ours = field.mesh.input_ordering.coordinates
    theirs = load(ours.function_space(), f"{name}_points")
    is_same = np.allclose(ours.dat.data_ro, theirs.dat.data_ro, SAME_POINT, 0.0)
    if not all(field.mesh.comm.allgather(is_same)):
        raise OtherMeshError
    return read
