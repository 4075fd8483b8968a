"""The second-order metric, from the state equations on the tape."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyadjoint import Tape
from ufl.algorithms import expand_derivatives

from ..cache.blocks import KeptSolve
from ..cache.functional import CachedReducedFunctional
from ..cache.jacobian import entries
from ..core.layout import Array
from ..core.operator import Operator
from ..core.state import DerivedMetric, State, VariableMetric
from ..functional.objective import TapeObjective

NO_STATE = (
    "SecondOrder needs a state equation A(φ)u = f on the tape, with A symmetric positive "
    "definite, but {}. Use LBFGS(H1(…)) or Newton instead."
)


class StateCurvature(DerivedMetric):
    """a = a₀ + 2 Σ w·Bᵀ A⁻¹ B, over the state equations A(φ)u = f, with B = ∂(A(φ)u)/∂φ.

    Where the adjoint state is a multiple of u, as in compliance, w is that multiple's size, so
    that the term has the scale of j. Otherwise w is 1. If A depends on φ through other steps on
    the tape, such as a filter, B includes them.
    """

    first_scaling = largest_scaling = 1.0

    def __init__(self, base: VariableMetric, objective: TapeObjective, x: Array) -> None:
        super().__init__(base)
        self._objective, self._space = objective, objective.space
        if not isinstance(objective.local, CachedReducedFunctional):
            raise ValueError(NO_STATE.format("the cache, which finds it, is off or does not apply"))
        tape = objective.local.tape
        objective.derivative(x)
        with tape.marked_control_dependents(self._space.controls):
            self._terms = [_Term(block) for block in _state_solves(tape)]
        self._inputs = list({id(v): v for t in self._terms for v in t.inputs.values()}.values())
        self._upstream = _leading_to(tape, self._inputs, self._space.controls)
        self._point: Array | None = None

    def at(self, state: State) -> Operator:
        x = state.x
        return self._base.at(state).plus_action(lambda v: self._product(x, v))

    def assemble_again(self) -> None:
        self._base.assemble_again()
        self._point = None

    def _product(self, x: Array, direction: Array) -> Array:
        objective, controls, upstream = self._objective, self._space.controls, self._upstream
        if x is not self._point or not objective.is_at(x):
            objective.derivative(x)
            for term in self._terms:
                term.linearise(objective.functional.factor)
            self._point = x
        variables = [control.block_variable for control in controls]
        upstream.reset_variables(("adjoint", "tlm"))
        for variable in variables + self._inputs:
            variable.reset_variables(("adjoint", "tlm"))
        objective.lose_adjoint()
        for variable, value in zip(variables, self._space.unpack(direction), strict=True):
            variable.tlm_value = value
        with upstream.marked_control_dependents(controls):
            upstream.evaluate_tlm(markings=True)
            for term in self._terms:
                term.push_back()
            for block in reversed(upstream.get_blocks()):
                block.evaluate_adj(markings=True)
        product = np.zeros_like(direction)
        for index, variable in enumerate(variables):
            if variable.adj_value is not None:
                product += self._space.embed(index, variable.adj_value)
        return product


class _Term:
    """One state equation's share."""

    def __init__(self, block: KeptSolve) -> None:
        self._block, equation = block, block.equation
        self.inputs = block.relevant(markings=True)
        if in_operator := self.inputs.keys() & set(equation.jacobian_slots):
            self.inputs = {index: self.inputs[index] for index in sorted(in_operator)}
        self._assemblers = {}
        for index in self.inputs:
            slot = equation.slots[index]
            form = expand_derivatives(fd.derivative(equation.form, slot))
            is_real = any(part.ufl_element().family() == "Real" for part in slot.function_space())
            self._assemblers[index] = get_assembler(form, mat_type="matfree" if is_real else "aij")
        self._matrices = {index: kept.allocate() for index, kept in self._assemblers.items()}
        self._weight = 1.0

    def linearise(self, factor: float) -> None:
        block = self._block
        block.linearise()
        for index, assembler in self._assemblers.items():
            assembler.assemble(tensor=self._matrices[index])
        state = entries(block.output.saved_output)
        ratio = block.jacobian.ratio(entries(block.adjoint), state, 1e-4)
        self._weight = abs(factor * ratio) if ratio else 1.0

    def push_back(self) -> None:
        """Add 2w·Bᵀ A⁻¹ B times the inputs' tangents to their adjoint values."""
        block = self._block
        block.load_jacobian()
        load = fd.Cofunction(block.equation.state.function_space().dual())
        for index, variable in self.inputs.items():
            if variable.tlm_value is not None:
                with variable.tlm_value.dat.vec_ro as tangent, load.dat.vec as total:
                    self._matrices[index].petscmat.multAdd(tangent, total, total)
        response = block.jacobian.solve(load, keep=False)
        for index, variable in self.inputs.items():
            share = fd.Cofunction(variable.output.function_space().dual())
            with response.dat.vec_ro as source, share.dat.vec_wo as target:
                self._matrices[index].petscmat.multTranspose(source, target)
                target.scale(2 * self._weight)
            variable.add_adj_output(share)


def _state_solves(tape: Tape) -> list[KeptSolve]:
    """Return the solves whose operator the control changes, or else the last ones it feeds."""
    solves = [
        block
        for block in tape.get_blocks()
        if isinstance(block, KeptSolve) and block.relevant(True) and block.adjoint is not None
    ]
    if not solves:
        raise ValueError(NO_STATE.format("the cache found no solve that j and the control share"))
    states = [b for b in solves if b.relevant(True).keys() & set(b.equation.jacobian_slots)]
    if not states:
        fed = _leading_to(tape, [v for b in solves for v in b.inputs.values()], []).get_blocks()
        states = [block for block in solves if block not in fed]
    for block in states:
        block.linearise()
        if not block.jacobian.is_positive_definite():
            name = block.output.output.name()
            raise ValueError(NO_STATE.format(f"the operator that is solved for {name!r} is not"))
    return states


def _leading_to(tape: Tape, variables: list[Any], controls: list[Any]) -> Tape:
    """Return the blocks that the variables are computed by, back to the controls."""
    given = {id(control.block_variable) for control in controls}
    needed, blocks = {id(variable) for variable in variables} - given, []
    for block in reversed(tape.get_blocks()):
        if any(id(variable) in needed for variable in block.get_outputs()):
            blocks.append(block)
            needed |= {id(variable) for variable in block.get_dependencies()} - given
    return Tape(blocks[::-1])
