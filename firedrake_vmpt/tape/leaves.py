"""Gives all ranks the same kind of copy of each value that a tape starts from.

A ``Function`` refers to its block variable weakly. If it goes onto a second tape, it keeps the
variable of the first, with the copy of its value, on those ranks where the first tape has not been
collected yet. On the others it gets a new copy. The two differ in what decides collective calls:
whether their PETSc vector exists, whether their halo is valid, and where UFL sorts them in a form.
"""

from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from ..fem.values import duplicate
from .forms import is_number
from .graph import Graph

# The copies that all ranks have made together, by their ids.
_SHARED: WeakValueDictionary[int, fd.Function] = WeakValueDictionary()


def share_leaves(graph: Graph) -> None:
    """Replace the copies that may be older on some ranks than on others. No field changes."""
    if graph.comm.size == 1:
        return
    leaves = [variable for variable in graph.variables if variable not in graph.written]
    numbers = [leaf for leaf in leaves if isinstance(leaf.output, AdjFloat)]
    values = graph.comm.bcast([float(leaf.saved_output) for leaf in numbers])
    for leaf, value in zip(numbers, values, strict=True):
        if leaf.saved_output != value:
            leaf.checkpoint = AdjFloat(value)
    kinds = (fd.Function, fd.Cofunction, fd.MeshGeometry)
    fields = [leaf for leaf in leaves if isinstance(leaf.output, kinds)]
    is_own = [_is_own_copy(leaf) for leaf in fields]
    for leaf, is_due in zip(fields, np.any(graph.comm.allgather(is_own), axis=0), strict=True):
        if is_due:
            _copy_anew(leaf)


def _is_own_copy(leaf: BlockVariable) -> bool:
    """Tell whether a copy in memory was made by this rank alone, for all that is known."""
    copy = leaf.checkpoint
    return isinstance(copy, fd.Function | fd.Cofunction) and _SHARED.get(id(copy)) is not copy


def _copy_anew(leaf: BlockVariable) -> None:
    if isinstance(leaf.output, fd.MeshGeometry):  # Reading its value would move the mesh.
        old = leaf.output.coordinates if leaf.checkpoint is None else leaf.checkpoint
    else:
        old = leaf.saved_output
    new = duplicate(old)
    new.rename(old.name())
    if is_number(new):
        new.dat.data_wo[...] = new.comm.bcast(new.dat.data_ro)
    leaf.checkpoint = _SHARED[id(new)] = new
