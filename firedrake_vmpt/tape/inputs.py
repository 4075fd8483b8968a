"""What a tape's result depends on apart from the controls, and whether that has changed."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..compat import KNOWN_BLOCKS, boundary_value, kind_of, taped_forms
from .cache.conditions import Conditions
from .cache.rules import NULL_SPACES, SOLVER_CLASSES
from .forms import constants_in
from .graph import Graph

# A j that its own evaluations change this often in a row will never stand still.
MOST_IN_A_ROW = 3


class TapeInputs:
    """The constants, boundary values and data that each block reads.

    Attributes
    ----------
    constants
        For each block, the constants that its forms read as they are now.
    conditions
        For each solve, its boundary conditions.
    opaque
        The blocks that may read anything.
    """

    def __init__(self, graph: Graph) -> None:
        self.constants: dict[Block, list[fd.Constant]] = {}
        self.conditions = {block: Conditions(block, graph) for block in graph.solves}
        self.opaque: set[Block] = set()
        known: dict[int, list[fd.Constant | None]] = {}
        for block in graph.blocks:
            found = []
            for form in taped_forms(block):
                if id(form) not in known:
                    known[id(form)] = _constants(form)
                found += known[id(form)]
            self.constants[block] = [constant for constant in found if constant is not None]
            if len(self.constants[block]) < len(found) or not _is_known(block, graph):
                self.opaque.add(block)
        self._constants = list(dict.fromkeys(c for cs in self.constants.values() for c in cs))
        self._data = list(dict.fromkeys(graph.leaves).keys() - set(graph.controls))
        conditions = (v.output for v in graph.variables if isinstance(v.output, fd.DirichletBC))
        self._dirichlet = list({id(condition): condition for condition in conditions}.values())

    def stamp(self, with_data: bool = True) -> list[object]:
        """Return a value that differs, on this rank, once any of the inputs has changed."""
        watched = self.constants_in_force()
        for value in map(boundary_value, self._dirichlet):
            watched += [value, *extract_coefficients(value)]
        if with_data:  # A checkpoint schedule replaces the data's checkpoints as it runs.
            watched += [v.output if v.checkpoint is None else v.checkpoint for v in self._data]
        return [version(item) for item in watched]

    def constants_in_force(self) -> list[fd.Constant]:
        """Return the constants in the forms and in the boundary values."""
        inside = (c for each in self._dirichlet for c in constants_in(boundary_value(each)))
        return list(dict.fromkeys([*self._constants, *inside]))

    def live_constants(self, block: Block) -> list[fd.Constant]:
        """Return the constants that a block reads as they are now, boundary values included."""
        live = self.conditions[block].live() if block in self.conditions else []
        inside = [c for condition in live for c in constants_in(boundary_value(condition))]
        return self.constants[block] + inside


class Changes:
    """Finds out whether j has become another function during a run.

    Attributes
    ----------
    count
        How often j was found to have changed.
    """

    def __init__(self, inputs: TapeInputs | None, with_data: bool, comm: MPI.Comm) -> None:
        self._inputs = inputs
        self._with_data = with_data
        self._comm = comm
        self._stamp: list[object] | None = None
        self._is_written_by_hooks = False
        self._in_a_row = 0
        self.count = 0

    def note_evaluation(self) -> None:
        if self._stamp is None:
            self._stamp = self._take_stamp()

    def found(self, may_have_been_touched: bool, value_differs: Callable[[], bool]) -> bool:
        """Tell whether j is another function than at the last call.

        Parameters
        ----------
        may_have_been_touched
            Whether a callback has run.
        value_differs
            Evaluates j again at the iterate, and compares. It decides where a stamp cannot.
        """
        previous = self._stamp
        self._stamp = self._take_stamp()
        flags = (previous not in (None, self._stamp), not self._inputs or bool(self._inputs.opaque))
        is_written, is_opaque = map(bool, np.any(self._comm.allgather(flags), axis=0))
        # A hook may write the same values at every call, which a stamp takes for new ones.
        self._is_written_by_hooks |= is_written and self._in_a_row > 0
        changed = is_written and not self._is_written_by_hooks
        if not changed and (is_written or (is_opaque and may_have_been_touched)):
            changed = value_differs()
        self._in_a_row = self._in_a_row + 1 if changed else 0
        if self._in_a_row > MOST_IN_A_ROW:
            raise ValueError(
                "j has another value each time that it is evaluated at one point. A hook of j or "
                "of a Limit changes a value on the tape, or j is random. Make j a function of the "
                "controls alone, and change its parameters in a callback."
            )
        if changed:
            self._stamp = None
            self.count += 1
        return changed

    def _take_stamp(self) -> list[object]:
        return self._inputs.stamp(self._with_data) if self._inputs else []


class _Identity:
    """Equal for one and the same object. It holds on to it, since a freed id is given out again."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.item is self.item


def version(item: object) -> object:
    """Return a value that differs once ``item`` is changed, or replaced by something else."""
    if isinstance(item, fd.Constant):
        return item.values().tobytes()
    if isinstance(item, fd.Function | fd.Cofunction):
        return item.count(), item.dat.dat_version
    return item if isinstance(item, int | float) else _Identity(item)


def _constants(form: object) -> list[fd.Constant | None]:
    """Return the constants in any kind of form, and None for each part that may hide some."""
    if isinstance(form, fd.Cofunction | ufl.ZeroBaseForm | int | float):
        return []
    if isinstance(form, ufl.FormSum):
        return [c for part in (*form.components(), *form.weights()) for c in _constants(part)]
    if isinstance(form, ufl.Action | ufl.Adjoint):
        return [constant for part in form.ufl_operands for constant in _constants(part)]
    if not isinstance(form, ufl.Form | ufl.classes.Expr):
        return [None]
    operators = extract_type(form, ufl.classes.BaseFormOperator)
    hidden = [None for operator in operators if not isinstance(operator, ufl.Interpolate)]
    return constants_in(form) + hidden


def _is_known(block: Block, graph: Graph) -> bool:
    if any(type(variable) is not BlockVariable for variable in block.get_dependencies()):
        return False
    if block not in graph.solves:
        return kind_of(block) in KNOWN_BLOCKS
    solve = graph.solves[block]
    return (
        solve.keywords.keys() <= NULL_SPACES
        and (solve.solver is None or type(solve.solver) in SOLVER_CLASSES)
        and all(type(condition) is fd.DirichletBC for condition in solve.conditions)
    )
