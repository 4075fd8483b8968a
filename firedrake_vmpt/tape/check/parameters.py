"""Finds values that the user has changed after taping, where the tape replays its own copy."""

from collections import defaultdict
from weakref import WeakKeyDictionary

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...compat import kind_of
from ..cache.conditions import Conditions
from ..graph import Graph

# The digest of a value that the user's object is known to have without harm.
_HARMLESS: WeakKeyDictionary[BlockVariable, int] = WeakKeyDictionary()


def excuse_controls(graph: Graph) -> None:
    """Note that a run moves these values on the tape, so that a later one does not blame them."""
    for variable in graph.moving:
        if _is_number(variable.output) or variable in graph.controls:
            if isinstance(variable.output, fd.Function):
                _HARMLESS[variable] = _digest(variable.output)


class Parameters:
    """The functions and constants that j reads with one value, which no control affects."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._writers = {v: block for block in graph.blocks for v in block.get_outputs()}
        self._read = {v for block in graph.blocks for v in block.get_dependencies()}
        self._boundary_values: set[BlockVariable] = set()
        readers: dict[BlockVariable, Block] = {}
        for block in graph.feeding:
            for variable in self._copies_read_by(block):
                if isinstance(variable.output, fd.Function | fd.Constant):
                    readers.setdefault(variable, block)
        versions = defaultdict(list)
        for variable in readers:
            versions[id(variable.output)].append(variable)
        self._readers = {
            variable: readers[variable]
            for variable, *others in versions.values()
            if not others and variable not in graph.moving
            if self._is_parameter(variable) or variable not in self._writers
            if variable.output.block_variable is variable or self._is_assigned_late(variable)
        }

    def ignored(self) -> tuple[list[str], list[str]]:
        """Return warnings for parameters, and notes for fields, which scripts often use again."""
        warnings, notes = list[str](), list[str]()
        for variable, block in self._readers.items():
            if self._is_changed(variable):
                found = warnings if self._is_parameter(variable) else notes
                found.append(f"{self._graph.name(block)} {self._advice(variable)}")
        return warnings, notes[:1]

    def _copies_read_by(self, block: Block) -> list[BlockVariable]:
        graph = self._graph
        if kind_of(block) == "DirichletBCBlock":  # Its solve decides which value is read.
            return []
        if block not in graph.solves:
            return list(block.get_dependencies())
        conditions, unknown = Conditions(block, graph), graph.solves[block].unknown
        values = [v.checkpoint for v in conditions.variables if conditions.is_taped(v)]
        self._boundary_values.update(values)
        return [*values, *(v for v in block.get_dependencies() if v.output is not unknown)]

    def _is_parameter(self, variable: BlockVariable) -> bool:
        return _is_number(variable.output) or variable in self._boundary_values

    def _is_assigned_late(self, variable: BlockVariable) -> bool:
        """Tell whether a new value was taped after j. A step of a clock, t + dt, is no change."""
        last, blocks = variable.output.block_variable, self._graph.blocks
        writer = self._writers.get(last)
        return (
            writer is not None
            and last not in self._read
            and blocks.index(writer) > blocks.index(self._graph.feeding[-1])
            and all(v.output is not variable.output for v in writer.get_dependencies())
        )

    def _is_changed(self, variable: BlockVariable) -> bool:
        everywhere, digest = self._graph.everywhere, _digest(variable.output)
        if everywhere(_HARMLESS.get(variable) == digest):
            return False
        is_same = everywhere(_digest(variable.saved_output) == digest)
        # A variable that an earlier tape has left may be known on some ranks only.
        is_new = everywhere(variable not in _HARMLESS)
        if is_same or is_new and self._may_be_updated(variable):
            _HARMLESS[variable] = digest
            return False
        _HARMLESS[variable] = _digest(variable.saved_output)
        return True

    def _may_be_updated(self, variable: BlockVariable) -> bool:
        """Tell whether it may be the tape's copy that was changed, as by ``Control.update``."""
        output, copy = variable.output, variable.saved_output
        if variable in self._writers:
            sources = self._writers[variable].get_dependencies()
            is_literal = all(
                isinstance(v.output, float) and v.saved_output == v.output for v in sources
            )
            return self._graph.was_replayed and not is_literal
        if isinstance(output, fd.Constant):  # It cannot be a control, so updates are rare.
            return False
        # The copy that taping makes has the function's name.
        everywhere = self._graph.everywhere
        return not everywhere(copy.name() == output.name()) or everywhere(
            not output.dat.dat_version
        )

    def _advice(self, variable: BlockVariable) -> str:
        output = variable.output
        is_constant = isinstance(output, fd.Constant)
        name = f"Constant {output.name!r}" if is_constant else f"Function {output.name()!r}"
        remedy = "Tape the model again"
        if variable not in self._writers and output.block_variable is variable:
            remedy += ", or call Control(p).update(p) after each change of that object p"
        if _is_number(output):
            remedy += ". A Constant inside a form is always read as it is now"
        return (
            f"reads the {name} as it was taped. It has been changed since, which pyadjoint "
            f"ignores. {remedy}."
        )


def _is_number(item: object) -> bool:
    if isinstance(item, fd.Function):
        return item.ufl_element().family() == "Real"
    return isinstance(item, fd.Constant)


def _digest(value: fd.Function | fd.Constant) -> int:
    return hash(tuple(part.data_ro.tobytes() for part in value.dat))
