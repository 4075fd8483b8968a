"""Fields on point clouds, stored in the order in which the user gave the points."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ..compat import parent_mesh
from ..fem.controls import Field
from ..linalg.layout import Array
from .matching import OtherMeshError

GROUP = "/firedrake_vmpt_points"
# Points are the same if they are within this share of their coordinates' size.
SAME_POINT = 1e-12


def save_by_point(file: fd.CheckpointFile, field: Field, name: str, rows: Sequence[Array]) -> None:
    file.save_mesh(parent_mesh(field.mesh))  # An adaptive stage resumes on it.
    function, as_given = fd.Function(field.space), _in_given_order(field)
    _save(file, field.mesh.input_ordering.coordinates, f"{name}_points")
    for index, row in enumerate(rows):
        field.write(function, row)
        _save(file, as_given.interpolate(function), f"{name}_{index}")


def load_by_point(file: fd.CheckpointFile, field: Field, name: str, count: int) -> list[Array]:
    ours = field.mesh.input_ordering.coordinates
    theirs = _load(file, fd.Function(ours.function_space()), f"{name}_points")
    is_same = np.allclose(ours.dat.data_ro, theirs.dat.data_ro, SAME_POINT, 0.0)
    if not all(field.mesh.comm.allgather(is_same)):
        raise OtherMeshError
    stored = (_load(file, _in_given_order(field), f"{name}_{index}") for index in range(count))
    return [field.read(fd.Function(field.space).interpolate(function)) for function in stored]


def _in_given_order(field: Field) -> fd.Function:
    return fd.Function(field.space.reconstruct(mesh=field.mesh.input_ordering))


def _save(file: fd.CheckpointFile, function: fd.Function, name: str) -> None:
    file.viewer.pushGroup(GROUP)
    with function.dat.vec_ro as vector:
        vector.setName(name)
        vector.view(file.viewer)
    file.viewer.popGroup()


def _load(file: fd.CheckpointFile, function: fd.Function, name: str) -> fd.Function:
    with function.dat.vec_wo as vector:
        if file.h5pyfile[GROUP][name].size != vector.getSize():
            raise OtherMeshError
        stored = vector.duplicate()  # Loading replaces a vector's memory.
        stored.setName(name)
        file.viewer.pushGroup(GROUP)
        stored.load(file.viewer)
        file.viewer.popGroup()
        stored.copy(vector)
    return function
