"""What a tape's result depends on, apart from the controls."""

import firedrake as fd
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..compat import MESH_BLOCKS, SOLVE_BLOCKS, boundary_value, kind_of, taped_forms
from .cache.rules import NULL_SPACES, SOLVER_CLASSES
from .graph import Graph

# These read nothing but their variables, and the constants and boundary values of their forms.
KNOWN_BLOCKS = {
    *SOLVE_BLOCKS,
    *("AssembleBlock", "SupermeshProjectBlock", "DirichletBCBlock", "AdjFloatExprBlock"),
    *("FunctionAssignBlock", "CofunctionAssignBlock", "ConstantAssignBlock"),
    *("SubfunctionBlock", "FunctionMergeBlock", *MESH_BLOCKS),
}


class TapeInputs:
    """Watches the constants, boundary values and data on a tape.

    Attributes
    ----------
    constants
        For each block, the constants that its forms read as they are now.
    opaque
        The blocks that may read anything.
    """

    def __init__(self, graph: Graph) -> None:
        self.constants: dict[Block, list[fd.Constant]] = {}
        self.opaque: set[Block] = set()
        self._graph = graph
        known: dict[int, list[fd.Constant | None]] = {}
        for block in graph.blocks:
            for form in (forms := taped_forms(block)):
                if id(form) not in known:
                    known[id(form)] = _constants(form)
            found = [constant for form in forms for constant in known[id(form)]]
            self.constants[block] = [constant for constant in found if constant is not None]
            if len(self.constants[block]) < len(found) or not _is_known(block, graph):
                self.opaque.add(block)
        self.all_constants = list(dict.fromkeys(c for cs in self.constants.values() for c in cs))
        computed = graph.written.union(graph.controls)
        self._leaves = [variable for variable in graph.variables if variable not in computed]
        conditions = (v.output for v in graph.variables if isinstance(v.output, fd.DirichletBC))
        self._conditions = list({id(condition): condition for condition in conditions}.values())

    def stamp(self, with_data: bool = True) -> list[object]:
        """Return a value that differs, on this rank, once any of the inputs has changed."""
        watched = list(self.all_constants)
        for condition in self._conditions:
            value = boundary_value(condition)
            watched += [value, *extract_firedrake_constants(value), *extract_coefficients(value)]
        if with_data:  # A checkpoint schedule replaces the data's checkpoints as it runs.
            watched += [v.output if v.checkpoint is None else v.checkpoint for v in self._leaves]
        return [version(item) for item in watched]

    def constants_in_force(self) -> list[fd.Constant]:
        """Return the constants in the forms and in the boundary values."""
        values = map(boundary_value, self._conditions)
        inside = (c for v in values for c in extract_firedrake_constants(v))
        return list(dict.fromkeys([*self.all_constants, *inside]))


class _Identity:
    """Equal for one and the same object. It holds on to it, since a freed id is given out again."""

    def __init__(self, item: object) -> None:
        self._item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._item is self._item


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
    return [*extract_firedrake_constants(form), *hidden]


def _is_known(block: Block, graph: Graph) -> bool:
    if any(type(variable) is not BlockVariable for variable in block.get_dependencies()):
        return False
    if solve := graph.solves.get(block):
        return (
            solve.keywords.keys() <= NULL_SPACES
            and (solve.solver is None or type(solve.solver) in SOLVER_CLASSES)
            and all(type(condition) is fd.DirichletBC for condition in solve.conditions)
        )
    return kind_of(block) in KNOWN_BLOCKS
