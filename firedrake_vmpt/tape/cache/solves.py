"""The cached block of a variational solve."""

import firedrake as fd
import ufl
from pyadjoint import Block

from ...fem.values import add_multiple, copy_values, duplicate
from ..forms import Load, Terminal
from ..graph import Graph
from .blocks import Templated, Terms, accumulate
from .conditions import Conditions
from .equation import Equation
from .jacobian import Jacobian


class CachedSolve(Templated):
    """Solves F(u, c; ·) + loads = 0. ``adj_state`` is the adjoint state of the last derivative."""

    kind = "solve"

    def __init__(
        self,
        original: Block,
        graph: Graph,
        terminals: list[Terminal],
        loads: list[Load],
        equation: Equation,
        jacobian: Jacobian,
        conditions: Conditions,
    ) -> None:
        super().__init__(original, graph, terminals, equation)
        self._loads = Terms(self, loads)
        self.equation = equation
        self.jacobian = jacobian
        self._conditions = conditions
        old = None if equation.old_index is None else self.inputs[equation.old_index]
        self._guess = self.inputs.pop(equation.state_index, old)

    def values(self) -> list[Terminal]:
        """Firedrake applies the boundary values to the unknown before any form reads it."""
        values = super().values()
        old = self.equation.old_index
        if old is not None:
            values[old] = self._conditions.apply(duplicate(values[old]))
        return values

    def tangents(self) -> dict[int, fd.Function]:
        tangents = super().tangents()
        old = self.equation.old_index
        if old is not None and (old in tangents or self._conditions.has_tangent()):
            tangent = duplicate(tangents[old]) if old in tangents else self._zero()
            tangents[old] = self._conditions.apply_tangent(tangent)
        return tangents

    def recompute(self, markings: bool = False) -> None:
        if self.output.is_control:
            return
        equation = self.equation
        values = self.values()
        # From zero, a self-adjoint problem's load is seen to be the adjoint's as well.
        has_guess = equation.needs_guess and self._guess is not None
        values[equation.state_index] = self._guess.saved_output if has_guess else self._zero()
        equation.load(values)
        if equation.source is not None:
            equation.source.dat.zero()
            self._loads.add_to(equation.source)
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
        if self.output.adj_value is not None and (is_needed or self._loads.moving(markings)):
            self.linearise()
            self.adj_state = self._pull_back(self.output.adj_value, 1, (), markings, "adj_value")

    def evaluate_tlm(self, markings: bool = False) -> None:
        equation = self.equation
        tangents = self.tangents()
        lift = self._zero()
        if self._conditions.has_tangent():
            tangents[equation.state_index] = self._conditions.apply_tangent(lift)
        if not tangents and not self._loads.has_tangent():
            return
        self.linearise()
        moving = equation.load_directions(tangents)
        load = equation.assemble(("tlm", moving), lambda: equation.along(-equation.form, moving))
        load = fd.Cofunction(lift.function_space().dual()) if load is None else load
        add_multiple(lift, 1.0, self.jacobian.solve(self._loads.add_to(load, "tlm_value", -1.0)))
        self.output.add_tlm_output(lift)

    def evaluate_hessian(self, markings: bool = False) -> None:
        equation = self.equation
        output = self.output
        if output.hessian_value is None or output.tlm_value is None:
            return
        if self.adj_state is None:
            raise RuntimeError("Call derivative() before hessian().")
        self.linearise()
        copy_values(equation.multiplier(1), self.adj_state)
        tangents = self.tangents() | {equation.state_index: output.tlm_value}
        moving = equation.load_directions(tangents)
        load = self._gradient(equation.state_index, None, moving)
        load.dat += output.hessian_value.dat
        self._pull_back(load, 2, moving, markings, "hessian_value")

    def _zero(self) -> fd.Function:
        return fd.Function(self.equation.state.function_space())

    def _pull_back(
        self,
        load: fd.Cofunction,
        order: int,
        moving: tuple[int, ...],
        markings: bool,
        kind: str,
    ) -> fd.Function:
        """Solve for the multiplier of this order, and return it.

        Each input gets its gradient, in its attribute of this ``kind``.
        """
        equation = self.equation
        conditions = self._conditions
        adjoint = self.jacobian.solve(duplicate(load), transpose=True)
        copy_values(equation.multiplier(order), adjoint)
        gradients = {
            index: self._gradient(index, order, moving) for index in self.relevant(markings)
        }
        old = equation.old_index
        if conditions.moving(markings):
            reactions = self._gradient(equation.state_index, order, ())
            reactions.dat += load.dat
            conditions.pull_back(reactions, markings, kind)
            if old is not None and old not in gradients:
                conditions.pull_back(self._gradient(old, order, moving), markings, kind)
        if old in gradients:
            conditions.pull_back(gradients[old], markings, kind)
        for index, gradient in gradients.items():
            accumulate(self.inputs[index], kind, gradient)
        self._loads.pull_back(adjoint, markings, kind, -1.0)
        return adjoint

    def _gradient(self, index: int, order: int | None, moving: tuple[int, ...]) -> fd.Cofunction:
        """Differentiate, in one slot, the Lagrangian of ``order`` plus the first one's tangent."""
        equation = self.equation

        def derive() -> ufl.Form:
            form = equation.along(equation.lagrangian(1), moving)
            return form + equation.lagrangian(order) if order else form

        return equation.gradient(index, (order, moving), derive)
