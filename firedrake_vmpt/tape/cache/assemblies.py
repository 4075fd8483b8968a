"""The cached blocks that solve nothing: integrals, loads, interpolations, sums, moves."""

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, Block

from ...fem.values import copy_values, duplicate
from ..forms import Field, Load, Terminal, Weight
from ..graph import Graph
from .blocks import CachedBlock, Templated, Terms, accumulate
from .template import Interpolation, Template


class CachedIntegral(Templated):
    """The assembly of a number."""

    kind = "integral"

    def recompute(self, markings: bool = False) -> None:
        template = self.template
        template.load(self.values())
        self.output.checkpoint = AdjFloat(template.assemble("value", lambda: template.form) or 0.0)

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


class CachedLoad(Templated):
    """The assembly of a linear form, to which cofunctions may be added."""

    kind = "load"

    def __init__(
        self,
        original: Block,
        graph: Graph,
        terminals: list[Terminal],
        template: Template,
        loads: list[Load],
    ) -> None:
        super().__init__(original, graph, terminals, template)
        self._loads = Terms(self, loads)

    def recompute(self, markings: bool = False) -> None:
        template = self.template
        template.load(self.values())
        total = template.assemble("value", lambda: template.form)
        total = fd.Cofunction(self.output.output.function_space()) if total is None else total
        self.output.checkpoint = self._loads.add_to(total)

    def evaluate_adj(self, markings: bool = False) -> None:
        template = self.template
        dual = self.output.adj_value
        if dual is None:
            return
        self._loads.pull_back(dual, markings, "adj_value")
        if not self.relevant(markings):
            return
        template.load(self.values())
        multiplier = template.multiplier(1)
        copy_values(multiplier, dual)
        for index, variable in self.relevant(markings).items():
            gradient = template.gradient(index, None, lambda: fd.action(template.form, multiplier))
            accumulate(variable, "adj_value", gradient)


class CachedInterpolation(Templated):
    """An interpolation, or for the adjoint of one."""

    kind = "interpolation"
    template: Interpolation

    def recompute(self, markings: bool = False) -> None:
        self.template.load(self.values())
        self.output.checkpoint = self.template.value()

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is None or not self.relevant(markings):
            return
        self.template.load(self.values())
        copy_values(self.template.multiplier(1), self.output.adj_value)
        for index, variable in self.relevant(markings).items():
            gradient = self.template.pulled_back(index)
            if gradient is not None:
                accumulate(variable, "adj_value", gradient)


class CachedSum(CachedBlock):
    """The assignment of Σ wᵢxᵢ + offset."""

    kind = "assignment"

    def __init__(self, original: Block, terms: list[tuple[Weight, Field]], offset: Weight) -> None:
        super().__init__(original)
        self._terms = Terms(self, terms)
        self._offset = ufl.as_ufl(offset)
        self._has_offset = not isinstance(self._offset, ufl.classes.Zero)
        is_copy = len(terms) == 1 and terms[0][0] == 1 and not self._has_offset
        self._copied = self.variables[id(terms[0][1])] if is_copy else None

    def recompute(self, markings: bool = False) -> None:
        space = self.output.output.function_space()
        if self._copied is not None:  # No value on the tape is changed once it is there.
            self.output.checkpoint = fd.Function(space, val=self._copied.saved_output.dat)
            return
        total = self._terms.add_to(fd.Function(space))
        if self._has_offset:
            for part in total.dat:
                part.data[...] += self._terms.number(self._offset)
        self.output.checkpoint = total

    def evaluate_adj(self, markings: bool = False) -> None:
        if self.output.adj_value is not None:
            self._terms.pull_back(self.output.adj_value, markings, "adj_value")


class CachedMove(CachedBlock):
    """The step from a mesh to its coordinates, or back. Both hold the same values."""

    kind = "mesh motion"

    def recompute(self, markings: bool = False) -> None:
        (source,) = self.get_dependencies()
        value = source.saved_output
        self.output.checkpoint = duplicate(getattr(value, "coordinates", value))
        self.output.saved_output  # noqa: B018  Reading a mesh's variable moves it.

    def evaluate_adj(self, markings: bool = False) -> None:
        self._original.evaluate_adj(markings)
