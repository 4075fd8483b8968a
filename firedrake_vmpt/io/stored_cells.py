"""Fields that ``CheckpointFile`` would round or refuse, stored as each cell's own numbers.

The cells' vertices are stored too, since their order in a cell depends on the partition.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ..fem.controls import Field
from ..fem.elements import basis_at, discontinuous_scalars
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
from .matching import OtherMeshError, renumbering

# Vertices are the same if they are within this share of their cell's size.
SAME_VERTEX = 1e-6


def save_by_cell(file: fd.CheckpointFile, field: Field, name: str, rows: Sequence[Array]) -> None:
    function = fd.Function(field.space)
    file.save_function(_as_function(field.mesh, _vertices(field.mesh), f"{name}_vertices"))
    for index, row in enumerate(rows):
        field.write(function, row)
        values = cell_values(function)[owned_cells(field.mesh)]
        file.save_function(_as_function(field.mesh, values, name), idx=index)


def load_by_cell(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, field: Field, name: str, count: int
) -> list[Array]:
    read, space = _reader(mesh, field.mesh), field.space
    ours = _vertices(field.mesh)
    theirs = read(file.load_function(mesh, f"{name}_vertices")).reshape(ours.shape)
    distances = np.linalg.norm(ours[:, :, None] - theirs[:, None], axis=3)
    is_other = distances.min(axis=2).max(axis=1) > SAME_VERTEX * distances.max(axis=(1, 2))
    if any(mesh.comm.allgather(is_other.any())):
        raise OtherMeshError
    corners = reference_vertices(space)[distances.argmin(axis=2)]
    _check_basis(field, corners, count)
    rows, function = [], fd.Function(space)
    shape = (len(ours), space.cell_node_list.shape[1], field.width)
    for index in range(count):
        values = read(file.load_function(mesh, name, idx=index)).reshape(shape)
        set_cell_values(function, carried(space, values, corners))
        rows.append(field.read(function).copy())
    return rows


def _check_basis(field: Field, corners: Array, count: int) -> None:
    """A metric remembers derivatives too. Only orthogonal changes act on them as on functions."""
    changes = [change_of_basis(field.space, pattern) for pattern in distinct(corners)[0]]
    is_fit = all(
        np.allclose(change @ change.T, np.eye(len(change)))
        if count > 1
        else np.isfinite(change).all()
        for change in changes
    )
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
    function = fd.Function(
        fd.VectorFunctionSpace(mesh, discontinuous_scalars(mesh).ufl_element(), dim=width),
        name=name,
    )
    set_cell_values(function, values.reshape(-1, 1, width))
    return function


def _reader(stored: fd.MeshGeometry, mesh: fd.MeshGeometry) -> Callable[[fd.Function], Array]:
    """Return a function that gives each owned cell of ``mesh`` its row of a stored function."""
    source, target = (fd.Function(discontinuous_scalars(each)) for each in (stored, mesh))
    copy = renumbering(source, target)
    order = cell_nodes(target.function_space())[owned_cells(mesh), 0]

    def read(function: fd.Function) -> Array:
        columns = []
        for column in function.dat.data_ro.reshape(-1, function.function_space().block_size).T:
            source.dat.data_wo[:] = column
            copy(source)
            columns.append(target.dat.data_ro[order])
        return np.column_stack(columns)

    return read
