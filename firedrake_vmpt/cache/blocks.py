"""Blocks that stand in for pyadjoint's, on the same variables, and keep their work."""

from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks.solving import extract_subfunction
from pyadjoint import AdjFloat, Block

from .equation import Equation
from .jacobian import Jacobian
from .template import Template, copy_values, duplicate, terminals


class StandIn(Block):
    """A block that evaluates ``original``'s form through a shared template."""

    def __init__(self, original: Block, form: ufl.Form, template: Template) -> None:
        super().__init__()
        self.original, self.template = original, template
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

    def values(self) -> list[Any]:
        """Return each terminal's value on the tape. Constants are read live, as pyadjoint does."""
        return [
            self.inputs[index].saved_output if index in self.inputs else terminal
            for index, terminal in enumerate(self._terminals)
        ]

    def relevant(self, markings: bool) -> dict[int, Any]:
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

    def _gradient(self, index: int, factor: float, moving: Any = None) -> fd.Cofunction:
        """Return factor·∂form/∂slot, or its derivative along the slots that are ``moving``."""
        template = self.template

        def derive() -> ufl.Form:
            form = template.form if moving is None else template.along(template.form, moving)
            return template.gradient(form, index)

        gradient = template.assemble(("gradient", index, moving), derive) if factor else None
        if gradient is None:
            return fd.Cofunction(template.slots[index].function_space().dual())
        for part in gradient.dat:
            part.data[...] *= float(factor)
        return gradient


class KeptSolve(StandIn):
    """Stands in for a variational solve.

    Attributes
    ----------
    adjoint
        The adjoint state of the last derivative.
    live
        The boundary conditions that are read as they are now, and not as they were taped.
    """

    def __init__(
        self, original: Block, form: ufl.Form, equation: Equation, jacobian: Jacobian
    ) -> None:
        super().__init__(original, form, equation)
        self.equation, self.jacobian = equation, jacobian
        self._guess = self.inputs.pop(equation.state_index, None)
        self._boundaries = [
            v for v in self.get_dependencies() if isinstance(v.output, fd.DirichletBC)
        ]
        self.live: list[Any] = []
        self.adjoint: fd.Function | None = None

    def recompute(self, markings: bool = False) -> None:
        if self.output.is_control:
            return
        equation, values = self.equation, self.values()
        bcs = [v.output if v in self.live else v.saved_output for v in self._boundaries]
        values[equation.state_index] = None
        equation.load(values)
        if equation.needs_newton and self._guess is not None:
            copy_values(equation.state, self._guess.saved_output)
        else:  # From zero, a self-adjoint problem's load is seen to be the adjoint's as well.
            equation.state.zero()
        if equation.needs_newton:
            equation.solve_by_newton(bcs)
        else:
            self.jacobian.load([values[index] for index in equation.jacobian_slots])
            equation.solve_affine(self.jacobian, bcs)
        self.output.checkpoint = duplicate(equation.state)

    def linearise(self) -> None:
        """Load the equation and its Jacobian with the values on the tape."""
        self.equation.load(self.load_jacobian())

    def load_jacobian(self) -> list[Any]:
        """Load the Jacobian, and return the values of all slots."""
        values = self.values()
        values[self.equation.state_index] = self.output.saved_output
        self.jacobian.load([values[index] for index in self.equation.jacobian_slots])
        return values

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is None or not self._is_needed(markings):
            return
        self.linearise()
        self.adjoint = self._solve_adjoint(self.output.adj_value, 1, markings)
        for index, variable in self.relevant(markings).items():
            variable.add_adj_output(self._gradient(index, 1, ()))

    def evaluate_tlm(self, markings: bool = False) -> None:
        equation, tangents = self.equation, self.tangents()
        bcs = [v.tlm_value for v in self._boundaries if v.tlm_value is not None]
        if not tangents and not bcs:
            return
        self.linearise()
        lift = fd.Function(equation.state.function_space())
        if bcs:
            for variable in self._boundaries:  # In order, for the nodes that they share.
                if variable.tlm_value is None:
                    variable.output.zero(lift)
                else:
                    variable.tlm_value.apply(lift)
            tangents[equation.state_index] = lift
        moving = equation.load_directions(tangents)
        load = equation.assemble(("tlm", moving), lambda: equation.along(-equation.form, moving))
        if load is not None:
            lift.dat += self.jacobian.solve(load, keep=False).dat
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
        self._solve_adjoint(load, 2, markings)
        for index, variable in self.relevant(markings).items():
            variable.add_hessian_output(self._gradient(index, 2, moving))

    def _is_needed(self, markings: bool) -> bool:
        return bool(self.relevant(markings) or self._moving_boundaries(markings))

    def _moving_boundaries(self, markings: bool) -> list[Any]:
        return [v for v in self._boundaries if v.is_control_dependent or not markings]

    def _solve_adjoint(self, load: fd.Cofunction, order: int, markings: bool) -> fd.Function:
        """Solve for the multiplier of this order, and pass the reactions to the boundary values."""
        adjoint = self.jacobian.solve(duplicate(load), transpose=True, keep=False)
        copy_values(self.equation.multiplier(order), adjoint)
        if boundaries := self._moving_boundaries(markings):
            reactions = self._gradient(self.equation.state_index, order, ())
            reactions.dat += load.dat
            nodal = reactions.riesz_representation("l2")
            for variable in boundaries:
                condition = variable.output
                share = condition.reconstruct(
                    g=extract_subfunction(nodal, condition.function_space())
                )
                (variable.add_adj_output if order == 1 else variable.add_hessian_output)([share])
        return adjoint

    def _gradient(self, index: int, order: int | None, moving: tuple[int, ...]) -> fd.Cofunction:
        """Differentiate, in one slot, the Lagrangian of ``order`` plus the first one's tangent."""
        equation = self.equation

        def derive() -> ufl.Form:
            form = equation.along(equation.lagrangian(1), moving)
            return equation.gradient(form + equation.lagrangian(order) if order else form, index)

        gradient = equation.assemble(("gradient", index, order, moving), derive)
        if gradient is None:
            return fd.Cofunction(equation.slots[index].function_space().dual())
        return gradient
