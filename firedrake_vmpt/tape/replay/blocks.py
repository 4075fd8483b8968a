"""Blocks that stand in for pyadjoint's, on the same variables, and keep their work."""

from collections.abc import Callable

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from ..forms import Terminal, terminals
from .conditions import Conditions
from .equation import Equation
from .jacobian import Jacobian
from .template import Template, copy_values, duplicate


class StandIn(Block):
    """A block that evaluates ``original``'s form through a shared template."""

    def __init__(self, original: Block, form: ufl.Form, template: Template) -> None:
        super().__init__()
        self.template = template
        self.get_dependencies().extend(original.get_dependencies())
        self.get_outputs().extend(original.get_outputs())
        self.output = self.get_outputs()[0]
        self._terminals = terminals(form)
        variables = {id(variable.output): variable for variable in self.get_dependencies()}
        self.inputs = {
            index: variables[id(terminal)]
            for index, terminal in enumerate(self._terminals)
            if id(terminal) in variables
        }

    def values(self) -> list[Terminal]:
        """Return each terminal's value on the tape. Constants are read live, as pyadjoint does."""
        return [
            self.inputs[index].saved_output if index in self.inputs else terminal
            for index, terminal in enumerate(self._terminals)
        ]

    def relevant(self, markings: bool) -> dict[int, BlockVariable]:
        return {i: v for i, v in self.inputs.items() if v.is_control_dependent or not markings}

    def tangents(self) -> dict[int, fd.Function]:
        return {i: v.tlm_value for i, v in self.inputs.items() if v.tlm_value is not None}


class KeptIntegral(StandIn):
    """Stands in for the assembly of a number."""

    def recompute(self, markings: bool = False) -> None:
        template = self.template
        template.load(self.values())
        self.output.checkpoint = AdjFloat(template.assemble("value", lambda: template.form) or 0.0)

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is None:
            return
        self.template.load(self.values())
        for index, variable in self.relevant(markings).items():
            variable.add_adj_output(self._gradient(index, self.output.adj_value))

    def evaluate_tlm(self, markings: bool = False) -> None:
        template = self.template
        moving = template.load_directions(self.tangents())
        if moving:
            template.load(self.values())
            rate = template.assemble(("tlm", moving), lambda: template.along(template.form, moving))
            self.output.add_tlm_output(AdjFloat(rate or 0.0))

    def evaluate_hessian(self, markings: bool = False) -> None:
        if self.output.hessian_value is None:
            return
        self.template.load(self.values())
        moving = self.template.load_directions(self.tangents())
        for index, variable in self.relevant(markings).items():
            variable.add_hessian_output(self._gradient(index, self.output.hessian_value))
            variable.add_hessian_output(self._gradient(index, self.output.adj_value, moving))

    def _gradient(
        self, index: int, factor: float, moving: tuple[int, ...] | None = None
    ) -> fd.Cofunction:
        """Return factor·∂form/∂slot, or its derivative along the slots that are ``moving``."""
        template = self.template
        if not factor:
            return fd.Cofunction(template.slots[index].function_space().dual())
        form = template.form
        gradient = template.gradient(
            index, moving, lambda: form if moving is None else template.along(form, moving)
        )
        for part in gradient.dat:
            part.data[...] *= float(factor)
        return gradient


class KeptSolve(StandIn):
    """Stands in for a variational solve.

    Attributes
    ----------
    adjoint
        The adjoint state of the last derivative.
    """

    def __init__(
        self,
        original: Block,
        form: ufl.Form,
        equation: Equation,
        jacobian: Jacobian,
        conditions: Conditions,
    ) -> None:
        super().__init__(original, form, equation)
        self.equation, self.jacobian, self._conditions = equation, jacobian, conditions
        old = None if equation.old_index is None else self.inputs[equation.old_index]
        self._guess = self.inputs.pop(equation.state_index, old)
        self.adjoint: fd.Function | None = None

    def values(self) -> list[Terminal]:
        """Firedrake applies the boundary values to the unknown before any form reads it."""
        values, old = super().values(), self.equation.old_index
        if old is not None:
            values[old] = self._conditions.apply(duplicate(values[old]))
        return values

    def tangents(self) -> dict[int, fd.Function]:
        tangents, old = super().tangents(), self.equation.old_index
        if old is not None and (old in tangents or self._conditions.has_tangent()):
            tangent = duplicate(tangents[old]) if old in tangents else self._zero()
            tangents[old] = self._conditions.apply_tangent(tangent)
        return tangents

    def recompute(self, markings: bool = False) -> None:
        if self.output.is_control:
            return
        equation, values = self.equation, self.values()
        # From zero, a self-adjoint problem's load is seen to be the adjoint's as well.
        has_guess = equation.needs_guess and self._guess is not None
        values[equation.state_index] = self._guess.saved_output if has_guess else self._zero()
        equation.load(values)
        equation.solve(self.jacobian, self._conditions.current())
        self.output.checkpoint = duplicate(equation.state)

    def linearise(self) -> None:
        """Load the equation and its Jacobian with the values on the tape."""
        self.equation.load(self.load_jacobian())

    def load_jacobian(self) -> list[Terminal]:
        """Load the Jacobian, and return the values of all slots."""
        values = self.values()
        values[self.equation.state_index] = self.output.saved_output
        self.jacobian.load([values[index] for index in self.equation.jacobian_slots])
        return values

    def evaluate_adj(self, markings: bool = False) -> None:
        is_needed = self.relevant(markings) or self._conditions.moving(markings)
        if self.output.adj_value is not None and is_needed:
            self.linearise()
            add = BlockVariable.add_adj_output
            self.adjoint = self._pull_back(self.output.adj_value, 1, (), markings, add)

    def evaluate_tlm(self, markings: bool = False) -> None:
        equation, tangents, lift = self.equation, self.tangents(), self._zero()
        if self._conditions.has_tangent():
            tangents[equation.state_index] = self._conditions.apply_tangent(lift)
        if not tangents:
            return
        self.linearise()
        moving = equation.load_directions(tangents)
        load = equation.assemble(("tlm", moving), lambda: equation.along(-equation.form, moving))
        if load is not None:
            lift.dat += self.jacobian.solve(load).dat
        self.output.add_tlm_output(lift)

    def evaluate_hessian(self, markings: bool = False) -> None:
        equation, output = self.equation, self.output
        if output.hessian_value is None or output.tlm_value is None:
            return
        if self.adjoint is None:
            raise RuntimeError("Call derivative() before hessian().")
        self.linearise()
        copy_values(equation.multiplier(1), self.adjoint)
        tangents = self.tangents() | {equation.state_index: output.tlm_value}
        moving = equation.load_directions(tangents)
        load = self._gradient(equation.state_index, None, moving)
        load.dat += output.hessian_value.dat
        self._pull_back(load, 2, moving, markings, BlockVariable.add_hessian_output)

    def _zero(self) -> fd.Function:
        return fd.Function(self.equation.state.function_space())

    def _pull_back(
        self,
        load: fd.Cofunction,
        order: int,
        moving: tuple[int, ...],
        markings: bool,
        add: Callable[[BlockVariable, object], None],
    ) -> fd.Function:
        """Solve for the multiplier of this order, ``add`` each input's share, and return it."""
        equation, conditions = self.equation, self._conditions
        adjoint = self.jacobian.solve(duplicate(load), transpose=True)
        copy_values(equation.multiplier(order), adjoint)
        shares = {index: self._gradient(index, order, moving) for index in self.relevant(markings)}
        old = equation.old_index
        if conditions.moving(markings):
            reactions = self._gradient(equation.state_index, order, ())
            reactions.dat += load.dat
            conditions.pull_back(reactions, markings, add)
            if old is not None and old not in shares:
                conditions.pull_back(self._gradient(old, order, moving), markings, add)
        if old in shares:
            conditions.pull_back(shares[old], markings, add)
        for index, share in shares.items():
            add(self.inputs[index], share)
        return adjoint

    def _gradient(self, index: int, order: int | None, moving: tuple[int, ...]) -> fd.Cofunction:
        """Differentiate, in one slot, the Lagrangian of ``order`` plus the first one's tangent."""
        equation = self.equation

        def derive() -> ufl.Form:
            form = equation.along(equation.lagrangian(1), moving)
            return form + equation.lagrangian(order) if order else form

        return equation.gradient(index, (order, moving), derive)
