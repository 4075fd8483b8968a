"""Finds values that the user has changed after taping, where the tape replays its own copy."""

from collections import Counter
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...compat import CONDITION_BLOCK, kind_of
from ..cache.conditions import Conditions
from ..graph import Graph
from .recording import relative_misfit, size
from .solver_error import SAME_RESULT

# The digest of a value that the user's object is known to have without harm.
_HARMLESS: WeakKeyDictionary[BlockVariable, int] = WeakKeyDictionary()


def excuse_controls(graph: Graph) -> None:
    """Note that a run moves these values on the tape, so that a later one does not blame them."""
    for variable in graph.moving:
        if _is_number(variable.output) or variable in graph.controls:
            if isinstance(variable.output, fd.Function):
                _HARMLESS[variable] = _digest(variable.output)


class Parameters:
    """The functions and constants that j reads with one value, which no control affects.

    Attributes
    ----------
    notes
        For fields that already differ from the tape at the first look. Scripts often use a
        function again after taping, so only a later change is warned of.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        readers: dict[BlockVariable, Block] = {}
        boundary_values = set()
        for block in graph.feeding:
            values = Conditions(block, graph).taped_values() if block in graph.solves else []
            boundary_values.update(values)
            if kind_of(block) != CONDITION_BLOCK:  # Its solve decides which value is read.
                values += graph.inputs(block)
            for variable in values:
                if isinstance(variable.output, fd.Function | fd.Cofunction | fd.Constant):
                    readers.setdefault(variable, block)
        versions = Counter(id(variable.output) for variable in readers)
        self._readers = {
            variable: block
            for variable, block in readers.items()
            if versions[id(variable.output)] == 1 and variable not in graph.moving
            if variable.output.block_variable is variable or self._is_assigned_late(variable)
        }
        self.notes: list[str] = []
        for variable in self._readers:
            # A variable that an earlier tape has left may be known on some ranks only.
            if not graph.everywhere(variable in _HARMLESS):
                _HARMLESS[variable] = _digest(variable.saved_output)
                is_parameter = _is_number(variable.output) or variable in boundary_values
                if self._is_changed(variable):
                    is_updated = self._may_be_updated(variable)
                    if not (is_parameter or is_updated or variable in graph.writers or self.notes):
                        self.notes.append(self._advice(variable))
                    if is_updated or not is_parameter:
                        _HARMLESS[variable] = _digest(variable.output)

    def ignored(self) -> Iterator[str]:
        """Yield a warning for each value that has changed in vain."""
        return (self._advice(variable) for variable in self._readers if self._is_changed(variable))

    def _is_assigned_late(self, variable: BlockVariable) -> bool:
        """Tell whether a new value was taped after j. A step of a clock, t + dt, is no change."""
        graph = self._graph
        last = variable.output.block_variable
        writer = graph.writers.get(last)
        if writer is None:
            return False
        is_late = graph.blocks.index(writer) > graph.blocks.index(graph.feeding[-1])
        is_step = any(v.output is variable.output for v in writer.get_dependencies())
        return is_late and last not in graph.first_readers and not is_step

    def _is_changed(self, variable: BlockVariable) -> bool:
        digest = _digest(variable.output)
        if self._graph.everywhere(_HARMLESS[variable] == digest):
            return False
        is_changed = not self._graph.everywhere(_digest(variable.saved_output) == digest)
        if is_changed and variable in self._graph.writers and not _is_number(variable.output):
            # The user may have computed it again, which need not give the same bits.
            misfit = relative_misfit(self._graph, variable.output, variable.saved_output)
            is_changed = size(self._graph, misfit) > SAME_RESULT
        _HARMLESS[variable] = _digest(variable.saved_output) if is_changed else digest
        return is_changed

    def _may_be_updated(self, variable: BlockVariable) -> bool:
        """Tell whether it may be the tape's copy that was changed, as by ``Control.update``."""
        graph = self._graph
        output = variable.output
        if variable in graph.writers:
            sources = graph.writers[variable].get_dependencies()
            numbers = (isinstance(v.output, float) and v.saved_output == v.output for v in sources)
            return graph.was_replayed and not all(numbers)
        if isinstance(output, fd.Constant):  # It cannot be a control, so updates are rare.
            return False
        # The copy that taping makes has the function's name.
        is_named_alike = graph.everywhere(variable.saved_output.name() == output.name())
        return not is_named_alike or graph.everywhere(not output.dat.dat_version)

    def _advice(self, variable: BlockVariable) -> str:
        output = variable.output
        is_constant = isinstance(output, fd.Constant)
        name = f"Constant {output.name!r}" if is_constant else f"Function {output.name()!r}"
        remedy = "Tape the model again"
        if variable not in self._graph.writers and output.block_variable is variable:
            remedy += ", or call Control(p).update(p) after each change of that object p"
        if _is_number(output):
            remedy += ". A Constant inside a form is always read as it is now"
        return (
            f"{self._graph.name(self._readers[variable])} reads the {name} as it was taped. It has "
            f"been changed since, which pyadjoint ignores. {remedy}."
        )


def _is_number(item: object) -> bool:
    if isinstance(item, fd.Function):
        return item.ufl_element().family() == "Real"
    return isinstance(item, fd.Constant)


def _digest(value: fd.Function | fd.Constant) -> int:
    return hash(tuple(part.data_ro.tobytes() for part in value.dat))
