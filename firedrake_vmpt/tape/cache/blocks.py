"""The cached blocks that solve nothing: sums, assemblies, interpolations and moves of a mesh."""

from collections.abc import Sequence

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from ...fem.values import add_multiple, copy_values, duplicate
from ..forms import Field, Terminal, Weight, number
from ..graph import Graph
from .template import MESH, Template

Terms = Sequence[tuple[Weight, Field]]


class CachedBlock(Block):
    """Computes ``original``'s output from the same variables, and leaves second derivatives to it.

    Parameters
    ----------
    kind
        Its name in a report.
    terms
        A sum Σ wᵢxᵢ that it reads, over functions xᵢ in one space.
    """

    template: object = None

    def __init__(self, original: Block, kind: str, terms: Terms = ()) -> None:
        super().__init__()
        self._original = original
        self.kind = kind
        self.get_dependencies().extend(original.get_dependencies())
        self.get_outputs().extend(original.get_outputs())
        self.output = self.get_outputs()[0]
        self._variables = {id(variable.output): variable for variable in self.get_dependencies()}
        self._terms = [(weight, self._variables[id(field)]) for weight, field in terms]

    def evaluate_adj(self, markings: bool = False) -> None:
        self._original.evaluate_adj(markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        self._original.evaluate_tlm(markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._original.evaluate_hessian(markings)

    def _add_terms(self, total: Field, kind: str = "saved_output", sign: float = 1.0) -> Field:
        """Add the sum of the variables' values, or of their attributes of another ``kind``."""
        for weight, variable in self._terms:
            value = getattr(variable, kind)
            if value is not None:
                add_multiple(total, sign * self._number(weight), value)
        return total

    def _pull_back_terms(self, dual: Field, markings: bool, kind: str, sign: float = 1.0) -> None:
        for weight, variable in self._terms:
            if variable.is_control_dependent or not markings:
                if getattr(variable, kind) is None:
                    setattr(variable, kind, fd.Function(variable.output.function_space().dual()))
                add_multiple(getattr(variable, kind), sign * self._number(weight), dual)

    def _number(self, weight: Weight) -> float:
        """Evaluate a weight, with the tape's value for whatever the block has a variable of."""
        taped = self._variables
        return number(weight, lambda t: taped[id(t)].saved_output if id(t) in taped else t)


class CachedSum(CachedBlock):
    """The assignment of Σ wᵢxᵢ + offset."""

    def __init__(self, original: Block, terms: Terms, offset: Weight) -> None:
        super().__init__(original, "assignment", terms)
        self._offset = ufl.as_ufl(offset)
        self._has_offset = not isinstance(self._offset, ufl.classes.Zero)
        self._is_copy = len(terms) == 1 and bool(terms[0][0] == 1) and not self._has_offset

    def recompute(self, markings: bool = False) -> None:
        space = self.output.output.function_space()
        if self._is_copy:  # No value on the tape is changed once it is there.
            self.output.checkpoint = fd.Function(space, val=self._terms[0][1].saved_output.dat)
            return
        total = self._add_terms(fd.Function(space))
        if self._has_offset:
            for part in total.dat:
                part.data[...] += self._number(self._offset)
        self.output.checkpoint = total

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is not None:
            self._pull_back_terms(self.output.adj_value, markings, "adj_value")


class CachedMove(CachedBlock):
    """The step from a mesh to its coordinates, or back. Both hold the same values."""

    def recompute(self, markings: bool = False) -> None:
        (source,) = self.get_dependencies()
        value = source.saved_output
        self.output.checkpoint = duplicate(getattr(value, "coordinates", value))
        self.output.saved_output  # noqa: B018  Reading a mesh's variable moves it.


class CachedAssembly(CachedBlock):
    """A linear form plus the terms, or an interpolation. The template's slots take the terminals.

    Attributes
    ----------
    inputs
        The variable of each slot that has one. A mesh that moves is one more.
    """

    def __init__(
        self,
        original: Block,
        kind: str,
        graph: Graph,
        terminals: list[Terminal],
        template: Template,
        terms: Terms = (),
    ) -> None:
        super().__init__(original, kind, terms)
        self.template: Template = template
        self._terminals = terminals
        taped = self._variables
        self.inputs = {n: taped[id(t)] for n, t in enumerate(terminals) if id(t) in taped}
        for key in graph.moved & taped.keys():
            self.inputs[MESH] = taped[key]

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

    def recompute(self, markings: bool = False) -> None:
        self.template.load(self.values())
        total = self.template.value()
        total = fd.Cofunction(self.output.output.function_space()) if total is None else total
        self.output.checkpoint = self._add_terms(total)

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is None:
            return
        self._pull_back_terms(self.output.adj_value, markings, "adj_value")
        if self.relevant(markings):
            self.template.load(self.values())
            copy_values(self.template.multiplier(1), self.output.adj_value)
        for index, variable in self.relevant(markings).items():
            gradient = self.template.pulled_back(index)
            if gradient is not None:
                accumulate(variable, "adj_value", gradient)


class CachedIntegral(CachedAssembly):
    """The assembly of a number."""

    def recompute(self, markings: bool = False) -> None:
        self.template.load(self.values())
        self.output.checkpoint = AdjFloat(self.template.value() or 0.0)

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is None or not self.relevant(markings):
            return
        self.template.load(self.values())
        for index, variable in self.relevant(markings).items():
            accumulate(variable, "adj_value", self._gradient(index, self.output.adj_value))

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
            return fd.Cofunction(template.space(index).dual())
        form = template.form
        gradient = template.gradient(
            index, moving, lambda: form if moving is None else template.along(form, moving)
        )
        for part in gradient.dat:
            part.data[...] *= float(factor)
        return gradient


def accumulate(variable: BlockVariable, kind: str, contribution: Field) -> None:
    """Do what ``add_adj_output`` and its like do, without a kernel. The field may be kept."""
    total = getattr(variable, kind)
    if isinstance(total, fd.Function | fd.Cofunction):
        add_multiple(total, 1.0, contribution)
    else:
        setattr(variable, kind, contribution if total is None else total + contribution)
