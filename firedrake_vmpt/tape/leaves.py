"""The tape's copies of the values that it starts from: when they were made, and on which ranks.

A ``Function`` refers to its block variable weakly. If it goes onto a second tape, it keeps the
variable of the first, with the copy of its value, on those ranks where the first tape has not been
collected yet. On the others it gets a new copy. The two differ in what decides collective calls:
whether their PETSc vector exists, whether their halo is valid, and where UFL sorts them in a form.
"""

from itertools import islice
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from ..fem.values import duplicate
from .forms import is_number
from .graph import Graph

# For each leaf, UFL's count of the copy that all ranks made together, and of the one before it.
_RENEWED: WeakKeyDictionary[BlockVariable, dict[int, int]] = WeakKeyDictionary()


def renew_leaves(graph: Graph) -> None:
    """Replace the copies that may be older on some ranks than on others. No field changes."""
    if graph.comm.size == 1:
        return
    numbers = [leaf for leaf in graph.leaves if isinstance(leaf.output, AdjFloat)]
    values = graph.comm.bcast([float(leaf.saved_output) for leaf in numbers])
    for leaf, value in zip(numbers, values, strict=True):
        if leaf.saved_output != value:
            leaf.checkpoint = AdjFloat(value)
    kinds = (fd.Function, fd.Cofunction, fd.MeshGeometry)
    fields = [leaf for leaf in graph.leaves if isinstance(leaf.output, kinds)]
    is_own = [_is_own_copy(leaf) for leaf in fields]
    for leaf, is_due in zip(fields, np.any(graph.comm.allgather(is_own), axis=0), strict=True):
        if is_due:
            _copy_anew(leaf)


def was_updated(variable: BlockVariable, graph: Graph) -> bool:
    """Tell whether ``Control.update`` has replaced a value on a tape that was never replayed.

    Taping makes a copy with the function's name, just before its first reader runs. So that is
    older than all results from then on, and about as old as the reader's other copies.
    """
    output = variable.output
    if isinstance(output, float):
        return bool(variable.saved_output != output)
    reader = graph.first_readers.get(variable)
    if not _is_in_memory(variable) or reader is None:
        return False
    read = [v for v in reader.get_dependencies() if _is_in_memory(v)]
    later = graph.blocks[graph.positions[reader] :]
    results = islice((v for block in later for v in block.get_outputs() if _is_in_memory(v)), 1)
    fresh = [v for v in read if v in graph.writers and graph.first_readers[v] is reader]
    counts = [v.checkpoint.copy(deepcopy=True).count() for v in read + read[:1]]
    latest = [_count(v) for v in results] + [_count(v) + counts[-1] - counts[0] - 1 for v in fresh]
    is_newer = any(_count(variable) > count for count in latest)
    return graph.everywhere(is_newer or variable.checkpoint.name() != output.name())


def _is_in_memory(variable: BlockVariable) -> bool:
    return all(isinstance(f, fd.Function) for f in (variable.output, variable.checkpoint))


def _count(variable: BlockVariable) -> int:
    """Return when a variable got its value, by UFL's count of the functions made so far."""
    count = variable.checkpoint.count()
    return _RENEWED.get(variable, {}).get(count, count)


def _is_own_copy(leaf: BlockVariable) -> bool:
    """Tell whether a copy in memory was made by this rank alone, for all that is known."""
    is_field = isinstance(leaf.checkpoint, fd.Function | fd.Cofunction)
    return is_field and leaf.checkpoint.count() not in _RENEWED.get(leaf, {})


def _copy_anew(leaf: BlockVariable) -> None:
    if isinstance(leaf.output, fd.MeshGeometry):  # Reading its value would move the mesh.
        old = leaf.output.coordinates if leaf.checkpoint is None else leaf.checkpoint
    else:
        old = leaf.saved_output
    new = duplicate(old)
    new.rename(old.name())
    if is_number(new):
        new.dat.data_wo[...] = new.comm.bcast(new.dat.data_ro)
    for dat in new.dat:
        # A relabelled mesh's coordinates are read-only to a halo exchange, so they must get these.
        dat.data_ro_with_halos  # noqa: B018
    leaf.checkpoint = new
    _RENEWED[leaf] = {new.count(): _RENEWED.get(leaf, {}).get(old.count(), old.count())}
