"""Matches the nodes of a stored mesh with those of the same mesh under another numbering."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..fem.elements import discontinuous_space

# An interpolated node number is this close to a whole one, unless the mesh is another.
WHOLE = 1e-2


class OtherMeshError(ValueError):
    """The stored nodes are not those of the control."""


def renumbering(stored: fd.Function, target: fd.Function) -> Callable[[fd.Function], None]:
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
    space, total = target.function_space(), numbers.dof_dset.layout_vec.getSize()
    is_continuous = space.ufl_element() in ufl.H1
    moved = fd.Function(space if is_continuous else discontinuous_space(space, space.mesh()))
    moved.interpolate(numbers, allow_missing_dofs=True, default_missing_val=-0.5)
    found = np.ravel(fd.Function(space).interpolate(moved).dat.data_ro)
    indices = np.rint(found)
    misfits, checksum = target.comm.allreduce(
        np.array([np.count_nonzero(np.abs(found - indices) > WHOLE), indices.sum()])
    )
    if misfits or checksum != total * (total - 1) / 2:
        raise OtherMeshError
    return indices
