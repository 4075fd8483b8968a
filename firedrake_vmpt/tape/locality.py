"""Splits a tape into the state and the rest.

A variable is *local* if each of its entries depends on a few entries of the controls: through
assignments, interpolations and solves with a mass matrix. All else that the controls move is the
state.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import or_

import firedrake as fd
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Division, Expr, Product, Sum
from ufl.domain import extract_domains

from ..compat import ASSEMBLE_BLOCK, declared_forms, kind_of, pointwise_expression, taped_forms
from .forms import Step, is_plain
from .graph import Graph


@dataclass(frozen=True)
class Link:
    """How a local variable comes about: from the expression ``rule``, or from ``rule`` = 0.

    Attributes
    ----------
    inputs
        The variables that ``rule`` reads.
    mass
        The operator of the equation, if it is one.
    """

    block: Block
    rule: Expr | ufl.Form
    inputs: list[BlockVariable]
    mass: ufl.Form | None = None


class Locality:
    """The local variables that j depends on.

    Attributes
    ----------
    sources
        For each variable that moves, the controls that it depends on, as the bits of a number.
    links
        For each local variable but the controls, how it is computed.
    terms
        Those terms of j's integrals in which only local variables move.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.sources = {variable: 1 << number for number, variable in enumerate(graph.controls)}
        self._controls = set(graph.controls)
        self.links: dict[BlockVariable, Link] = {}
        self.terms: list[Link] = []
        for block in filter(graph.moves, graph.blocks):
            for output in set(block.get_outputs()) - self._controls:
                self.sources[output] = self.sources_of(graph.inputs(block))
        local_parts: dict[object, ufl.Form] = {}  # The steps of a loop share their forms.
        for block in filter(graph.moves, graph.feeding):
            inputs = graph.inputs(block)
            state = {v.output for v in inputs if v in graph.moving and not self.is_local(v)}
            if kind_of(block) == ASSEMBLE_BLOCK and _is_integral(*taped_forms(block)):
                moving = {v.output for v in inputs if v in graph.moving}
                (whole,) = taped_forms(block)
                key = (whole, frozenset(state), frozenset(moving))
                if key not in local_parts:
                    local_parts[key] = _without(state, moving, whole)
                form = local_parts[key]
                if not form.empty():
                    self.terms.append(Link(block, form, inputs))
            elif not state:
                link = self._link(block, inputs)
                if link is not None:
                    self.links.update(dict.fromkeys(block.get_outputs(), link))

    def is_local(self, variable: BlockVariable) -> bool:
        return variable in self.links or variable in self._controls

    def sources_of(self, variables: Iterable[BlockVariable]) -> int:
        return reduce(or_, (self.sources.get(variable, 0) for variable in variables), 0)

    @cached_property
    def coefficients(self) -> int:
        """The controls that change the operator of a state equation, as a material does.

        The equation may be one that only a constraint depends on.
        """
        found = 0
        read: dict[int, set[int]] = {}
        for block, step in self._graph.steps.items():
            if self._graph.moves(block):
                if id(step) not in read:  # The steps of a loop share their equation.
                    read[id(step)] = set(map(id, _operator(step).coefficients()))
                inputs = self._graph.inputs(block)
                found |= self.sources_of(v for v in inputs if id(v.output) in read[id(step)])
        for block in filter(declared_forms, self._graph.blocks):
            found |= self.sources_of(block.get_dependencies())
        return found

    def _link(self, block: Block, inputs: list[BlockVariable]) -> Link | None:
        variables = (*inputs, *block.get_outputs())
        functions = [v.output for v in variables if v in self._graph.moving]
        if not all(isinstance(f, fd.Function) and _has_nodes(f) for f in functions):
            return None
        if len({part.mesh() for f in functions for part in f.function_space()}) > 1:
            return None
        if block in self._graph.steps:
            step = self._graph.steps[block]
            operator = _operator(step)
            is_fixed = {*functions, step.state}.isdisjoint(operator.coefficients())
            is_link = is_fixed and is_mass(operator)
            return Link(block, step.residual, inputs, operator) if is_link else None
        expression = pointwise_expression(block)
        return None if expression is None else Link(block, expression, inputs)


def is_mass(form: ufl.Form) -> bool:
    """Tell whether a bilinear form is over all cells, and takes no derivative."""
    is_whole = any(i.subdomain_id() in ("everywhere", ("otherwise",)) for i in form.integrals())
    is_on_cells = all(integral.integral_type() == "cell" for integral in form.integrals())
    is_single = all(len(argument.function_space()) == 1 for argument in form.arguments())
    return is_whole and is_on_cells and is_single and not extract_type(form, ufl.classes.Grad)


def _operator(step: Step) -> ufl.Form:
    return expand_derivatives(fd.derivative(step.residual, step.state))


def _has_nodes(function: fd.Function) -> bool:
    parts = function.function_space()
    return not any(part.ufl_element().family() == "Real" or part.boundary_set for part in parts)


def _is_integral(form: ufl.BaseForm) -> bool:
    if not is_plain(form) or form.arguments():
        return False
    return len({part for mesh in extract_domains(form) for part in mesh}) == 1


def _kept_summands(state: set[object], moving: set[object], term: Expr) -> Expr:
    kept = partial(_kept_summands, state, moving)
    read = set(extract_coefficients(term))
    if read.isdisjoint(state):
        return ufl.zero() if read.isdisjoint(moving) else term
    if isinstance(term, Sum):
        return sum(map(kept, term.ufl_operands))
    if isinstance(term, Product | Division):
        left, right = term.ufl_operands
        if moving.isdisjoint(extract_coefficients(right)):
            return type(term)(kept(left), right)
        if isinstance(term, Product) and moving.isdisjoint(extract_coefficients(left)):
            return left * kept(right)
    return ufl.zero()


def _without(state: set[object], moving: set[object], form: ufl.Form) -> ufl.Form:
    """Keep the summands in which something moves, but no state."""
    kept = partial(_kept_summands, state, moving)
    parts = [part.reconstruct(integrand=kept(part.integrand())) for part in form.integrals()]
    return ufl.Form([part for part in parts if not isinstance(part.integrand(), ufl.classes.Zero)])
