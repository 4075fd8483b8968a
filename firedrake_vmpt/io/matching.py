"""Matches the nodes of a stored mesh with those of the same mesh under another numbering."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..problem.elements import discontinuous_space

# An interpolated node number is this close to a whole one, unless the mesh is another.
WHOLE = 1e-2


class OtherMeshError(ValueError):
    """The stored nodes are not those of the control."""


def renumbering(stored: fd.Function, target: fd.Function) -> Callable[[fd.Function], None]:
    """Return a function that copies any function in the space of ``stored`` into ``target``.

    The nodes' numbers are interpolated, since the values would lose their last bits.
    """
    numbers, space = fd.Function(stored.function_space()), target.function_space()
    with numbers.dat.vec_wo as vector:
        vector.array[:] = np.arange(*vector.getOwnershipRange())
        total = vector.getSize()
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
    chosen = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), target.comm)  # type: ignore
    with stored.dat.vec_ro as source, target.dat.vec_wo as destination:
        scatter = PETSc.Scatter().create(source, chosen, destination, None)

    def copy(function: fd.Function) -> None:
        with function.dat.vec_ro as source, target.dat.vec_wo as destination:
            scatter(source, destination)

    return copy
