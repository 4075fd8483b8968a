"""What all cached blocks have: the variables of one of pyadjoint's, and sums of their values."""

from collections.abc import Sequence
from typing import ClassVar

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...fem.values import add_multiple, copy_values
from ..forms import Field, Terminal, Weight, number
from ..graph import Graph
from .template import MESH, Template


class CachedBlock(Block):
    """Computes ``original``'s output from the same variables, and leaves second derivatives to it.

    Attributes
    ----------
    kind
        Its name in a report.
    template
        The form that it evaluates, if it has one.
    """

    kind: ClassVar[str]
    template: object = None

    def __init__(self, original: Block) -> None:
        super().__init__()
        self._original = original
        self.get_dependencies().extend(original.get_dependencies())
        self.get_outputs().extend(original.get_outputs())
        self.output = self.get_outputs()[0]
        self.variables = {id(variable.output): variable for variable in self.get_dependencies()}

    def evaluate_tlm(self, markings: bool = False) -> None:
        self._original.evaluate_tlm(markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._original.evaluate_hessian(markings)


class Templated(CachedBlock):
    """Evaluates a form through a shared template, whose slots stand for these ``terminals``.

    Attributes
    ----------
    inputs
        The variable of each slot that has one. A mesh that moves is one more.
    """

    def __init__(
        self, original: Block, graph: Graph, terminals: list[Terminal], template: Template
    ) -> None:
        super().__init__(original)
        self.template: Template = template
        self._terminals = terminals
        self.inputs = {
            index: self.variables[id(terminal)]
            for index, terminal in enumerate(terminals)
            if id(terminal) in self.variables
        }
        for key in graph.moved & self.variables.keys():
            self.inputs[MESH] = self.variables[key]

    def values(self) -> list[Terminal]:
        """Return each terminal's value on the tape. Constants are read live, as pyadjoint does."""
        if MESH in self.inputs:
            mesh = self.inputs[MESH]
            copy_values(mesh.output.coordinates, mesh.checkpoint)
        return [
            self.inputs[index].saved_output if index in self.inputs else terminal
            for index, terminal in enumerate(self._terminals)
        ]

    def relevant(self, markings: bool) -> dict[int, BlockVariable]:
        return {i: v for i, v in self.inputs.items() if v.is_control_dependent or not markings}

    def tangents(self) -> dict[int, fd.Function]:
        return {i: v.tlm_value for i, v in self.inputs.items() if v.tlm_value is not None}


class Terms:
    """Σ wᵢxᵢ, over variables xᵢ in one space."""

    def __init__(self, block: CachedBlock, terms: Sequence[tuple[Weight, Field]]) -> None:
        self._terms = [(weight, block.variables[id(field)]) for weight, field in terms]
        self._variables = block.variables

    def __bool__(self) -> bool:
        return bool(self._terms)

    def moving(self, markings: bool) -> list[tuple[Weight, BlockVariable]]:
        return [(w, v) for w, v in self._terms if v.is_control_dependent or not markings]

    def has_tangent(self) -> bool:
        return any(variable.tlm_value is not None for _, variable in self._terms)

    def add_to(self, total: Field, kind: str = "saved_output", sign: float = 1.0) -> Field:
        """Add the sum of the variables' values, or of their attributes of another ``kind``."""
        for weight, variable in self._terms:
            value = getattr(variable, kind)
            if value is not None:
                add_multiple(total, sign * self.number(weight), value)
        return total

    def pull_back(self, dual: Field, markings: bool, kind: str, sign: float = 1.0) -> None:
        for weight, variable in self.moving(markings):
            if getattr(variable, kind) is None:
                setattr(variable, kind, fd.Function(variable.output.function_space().dual()))
            add_multiple(getattr(variable, kind), sign * self.number(weight), dual)

    def number(self, weight: Weight) -> float:
        """Evaluate a weight, with the tape's value for whatever the block has a variable of."""
        taped = self._variables
        return number(weight, lambda t: taped[id(t)].saved_output if id(t) in taped else t)


def accumulate(variable: BlockVariable, kind: str, contribution: Field) -> None:
    """Do what ``add_adj_output`` and its like do, without a kernel. The field may be kept."""
    total = getattr(variable, kind)
    if isinstance(total, fd.Function | fd.Cofunction):
        add_multiple(total, 1.0, contribution)
    else:
        setattr(variable, kind, contribution if total is None else total + contribution)
