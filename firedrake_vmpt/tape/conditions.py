"""The boundary conditions of one solve, with the values that Firedrake's own solve would apply."""

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ..compat import TapedSolve, boundary_value
from ..fem.values import duplicate


def boundary_indices(condition: fd.DirichletBC) -> tuple[int, ...]:
    """Return the indices of the calls to ``sub`` that lead to the condition's space."""
    space = condition.function_space()
    indices = []
    while space is not None:
        indices += [index for index in (space.index, space.component) if index is not None]
        space = space.parent
    return tuple(indices[::-1])


def part_of(function: fd.Function, condition: fd.DirichletBC) -> fd.Function:
    """Return a view of the part of ``function`` that the condition acts on."""
    for index in boundary_indices(condition):
        function = function.sub(index)
    return function


class Conditions:
    """Each condition has a variable, whose checkpoint is the variable of its first value, if any.

    ``solve`` replays with that taped value. A solver object replays with the value in force, which
    is right only if the tape does not change it.
    """

    def __init__(
        self, block: Block, solve: TapedSolve, moving: set[BlockVariable], changing: set[int]
    ) -> None:
        variables = {id(variable.output): variable for variable in block.get_dependencies()}
        dirichlet = (c for c in solve.conditions if isinstance(c, fd.DirichletBC))
        self.variables = [variables[id(condition)] for condition in dirichlet]
        self._is_solver_object = solve.solver is not None
        self._moving = moving
        self._changing = changing

    def is_taped(self, variable: BlockVariable) -> bool:
        """Tell whether a condition's value is the one on the tape, and not the one in force."""
        value = variable.checkpoint
        if value is None or not self._is_solver_object:
            return value is not None
        is_changed = value in self._moving or id(value.output) in self._changing
        return is_changed and boundary_value(variable.output) is value.output

    def current(self) -> list[fd.DirichletBC]:
        return [v.saved_output if self.is_taped(v) else v.output for v in self.variables]

    def live(self) -> list[fd.DirichletBC]:
        return [variable.output for variable in self.variables if not self.is_taped(variable)]

    def taped_values(self) -> list[BlockVariable]:
        return [variable.checkpoint for variable in self.variables if self.is_taped(variable)]

    def moving(self, markings: bool) -> list[BlockVariable]:
        taped = (variable for variable in self.variables if self.is_taped(variable))
        return [variable for variable in taped if variable.is_control_dependent or not markings]

    def has_tangent(self) -> bool:
        return any(v.tlm_value is not None and self.is_taped(v) for v in self.variables)

    def apply(self, function: fd.Function) -> fd.Function:
        for condition in self.current():
            condition.apply(function)
        return function

    def apply_tangent(self, function: fd.Function) -> fd.Function:
        for variable in self.variables:
            if variable.tlm_value is not None and self.is_taped(variable):
                variable.tlm_value.apply(function)
            else:
                variable.output.zero(function)
        return function

    def pull_back(self, load: fd.Cofunction, markings: bool, kind: str) -> None:
        """Move the boundary entries of ``load`` to the conditions. A shared node is the last's."""
        moving = self.moving(markings)
        for variable in reversed(self.variables):
            if variable in moving:
                value = part_of(duplicate(load).riesz_representation("l2"), variable.output)
                earlier = getattr(variable, kind) or []
                setattr(variable, kind, [*earlier, variable.output.reconstruct(g=value)])
            variable.output.zero(load)
