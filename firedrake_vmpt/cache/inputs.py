"""What a tape's result depends on, apart from the controls."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients

from .._internals import boundary_value


class TapeInputs:
    """Watches the constants, boundary values and data on a tape.

    Attributes
    ----------
    is_complete
        False if the tape has blocks or variables of foreign kinds, which may read anything.
    """

    def __init__(self, tape: Tape, controls: list[Any]) -> None:
        blocks = tape.get_blocks()
        known = {id(v) for block in blocks for v in block.get_outputs()}
        known |= {id(control.block_variable) for control in controls}
        read = {id(v): v for block in blocks for v in block.get_dependencies()}
        self._leaves = [variable for key, variable in read.items() if key not in known]
        self._conditions = [v.output for v in read.values() if isinstance(v.output, fd.DirichletBC)]
        self._conditions = list({id(c): c for c in self._conditions}.values())
        held = {id(item): item for block in blocks for item in _expressions(block)}
        found = (c for item in held.values() for c in extract_firedrake_constants(item))
        self._constants = list({id(constant): constant for constant in found}.values())
        packages = {type(block).__module__.split(".")[0] for block in blocks}
        self.is_complete = packages <= {"firedrake", "pyadjoint"} and all(
            type(variable) is BlockVariable for variable in read.values()
        )

    def stamp(self, with_data: bool = True) -> list[Any]:
        """Return a value that differs, on this rank, once any of the inputs has changed."""
        watched = list(self._constants)
        for condition in self._conditions:
            value = boundary_value(condition)
            watched += [value, *extract_firedrake_constants(value), *extract_coefficients(value)]
        if with_data:  # A checkpoint schedule replaces the data's checkpoints as it runs.
            watched += [v.output if v.checkpoint is None else v.checkpoint for v in self._leaves]
        return [version(item) for item in watched]


class _Identity:
    """Equal for one and the same object. It holds on to it, since a freed id is given out again."""

    def __init__(self, item: Any) -> None:
        self._item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._item is self._item


def version(item: Any) -> Any:
    """Return a value that differs once ``item`` is changed, or replaced by something else."""
    if isinstance(item, fd.Constant):
        return item.values().tobytes()
    if isinstance(item, fd.Function | fd.Cofunction):
        return item.count(), item.dat.dat_version
    return item if isinstance(item, int | float) else _Identity(item)


def _expressions(block: Any) -> Iterator[Any]:
    for value in getattr(block, "__dict__", {}).values():
        if isinstance(value, ufl.classes.Expr | ufl.BaseForm):
            yield value
