"""Control vectors in a ``CheckpointFile``, whatever the numbering and the number of ranks."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..linalg.layout import Array
from ..tape.controls import ControlSpace, Field
from .checkpoint_format import Header

# An interpolated node number is this close to a whole one, unless the mesh is another.
WHOLE = 1e-2


class OtherMeshError(ValueError):
    """The stored nodes are not those of the control."""


def field_name(field: Field) -> str:
    return f"control_{field.control}_{field.part}"


def global_entries(space: ControlSpace, vectors: Sequence[Array]) -> Header:
    """Return the numbers and Real parts, which need no mesh."""
    return {
        field_name(field): [space.field_values(field, vector).tolist() for vector in vectors]
        for field in space.fields
        if field.is_global
    }


def save_vectors(file: fd.CheckpointFile, space: ControlSpace, vectors: Sequence[Array]) -> None:
    for field in space.fields:
        if not field.is_global:
            function = fd.Function(field.space, name=field_name(field))
            for index, vector in enumerate(vectors):
                function.dat.data_wo.reshape(-1)[:] = vector[field.entries]
                file.save_function(function, idx=index)


def load_vectors(
    file: fd.CheckpointFile, space: ControlSpace, count: int, numbers: Header
) -> Array:
    vectors = np.zeros((count, space.layout.size))
    meshes: dict[str, fd.MeshGeometry] = {}
    for field in space.fields:
        if field.is_global:
            vectors[:, field.entries] = np.array(numbers[field_name(field)])[:, : field.size]
            continue
        if field.mesh.name not in meshes:
            meshes[field.mesh.name] = file.load_mesh(numbers["meshes"][field_name(field)])
        mesh, target, scatter = meshes[field.mesh.name], fd.Function(field.space), None
        for index in range(count):
            stored = file.load_function(mesh, field_name(field), idx=index)
            scatter = scatter or _renumbering(stored, target)
            with stored.dat.vec_ro as source, target.dat.vec_wo as destination:
                scatter(source, destination)
            vectors[index, field.entries] = field.read(target)
    return vectors


def _renumbering(stored: fd.Function, target: fd.Function) -> PETSc.Scatter:
    """Match the nodes by interpolating their numbers. Values would lose their last bits."""
    numbers = fd.Function(stored.function_space())
    with numbers.dat.vec_wo as vector:
        vector.array[:] = np.arange(*vector.getOwnershipRange())
        total = vector.getSize()
    moved = fd.Function(_with_inner_nodes(target.function_space()))
    moved.interpolate(numbers, allow_missing_dofs=True, default_missing_val=-0.5)
    found = np.ravel(fd.Function(target.function_space()).interpolate(moved).dat.data_ro)
    indices = np.rint(found)
    misfits, checksum = target.comm.allreduce(
        np.array([np.count_nonzero(np.abs(found - indices) > WHOLE), indices.sum()])
    )
    if misfits or checksum != total * (total - 1) / 2:
        raise OtherMeshError
    chosen = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), target.comm)  # type: ignore
    with stored.dat.vec_ro as source, target.dat.vec_wo as destination:
        return PETSc.Scatter().create(source, chosen, destination, None)


def _with_inner_nodes(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """Return a space that holds this one, and has no node where a function of it may jump."""
    element = space.ufl_element()
    if element in ufl.H1:
        return space
    scalars = fd.FunctionSpace(space.mesh(), "DG", int(np.max(element.degree()))).ufl_element()
    shaped = fd.TensorElement(scalars, shape=space.value_shape) if space.value_shape else scalars
    return fd.FunctionSpace(space.mesh(), shaped)
