"""The Hessian of the part of j that the state does not reach, as a sparse matrix.

It is Σ w·TᵀHT over j's local terms. H is a term's Hessian in the local variables, T their
derivative in the control, and w the term's weight in j. Mass matrices that T inverts are lumped.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.classes import Expr

from ..compat import kind_of
from ..fem.controls import ControlSpace
from .graph import Graph
from .locality import Link, Locality, is_mass
from .majorant import majorant


class PriorHessian:
    """Reads the tape's values as they stand, and changes none of them.

    Attributes
    ----------
    varies
        The controls whose matrix has shown itself to depend on the point, besides its `weights`.
    """

    def __init__(self, graph: Graph, space: ControlSpace) -> None:
        self._graph, self.locality = graph, Locality(graph)
        self._spaces = {
            variable: space.whole_space(control)
            for control, variable in enumerate(graph.controls)
            if not any(field.is_global for field in space.fields_of(control))
        }
        self._derived: dict[tuple[object, ...], ufl.Form | Expr | None] = {}
        self._held: dict[fd.Function, fd.Function] = {}
        self.varies: set[int] = set()
        self._needed = {v for term in self.locality.terms for v in _read_by(term.rule, term)}
        for output, link in reversed(self.locality.links.items()):
            self._needed.update(link.inputs if output in self._needed else ())
        self._links: dict[int, list[BlockVariable]] = defaultdict(list)
        self._terms: dict[int, list[int]] = defaultdict(list)
        for variable in (v for v in self.locality.links if v in self._needed):
            for control in _bits(self.locality.sources[variable]):
                self._links[control].append(variable)
        for number, term in enumerate(self.locality.terms):
            local = filter(self.locality.is_local, term.inputs)
            for control in _bits(self.locality.sources_of(local)):
                self._terms[control].append(number)
        self._weights: list[float] = []

    def weights(self) -> list[float]:
        """Return the derivative of the functional in each term, through arithmetic alone.

        It is the list of the last call, if its numbers are.
        """
        graph = self._graph
        blocks = [block for block in graph.feeding if kind_of(block) == "AdjFloatExprBlock"]
        results = [term.block.get_outputs()[0] for term in self.locality.terms]
        used = (v for block in blocks for v in (*block.get_dependencies(), *block.get_outputs()))
        before = {variable: variable.adj_value for variable in (graph.functional, *results, *used)}
        try:
            for variable in before:
                variable.adj_value = 1.0 if variable is graph.functional else None
            for block in reversed(blocks):
                # pyadjoint differentiates a power in its constant exponent too, by a logarithm.
                with np.errstate(invalid="ignore", divide="ignore"):
                    block.evaluate_adj()
            weights = [float(result.adj_value or 0.0) for result in results]
            self._weights = self._weights if weights == self._weights else weights
            return self._weights
        finally:
            for variable, value in before.items():
                variable.adj_value = value

    def is_coefficient(self, control: int) -> bool:
        return bool(self.locality.coefficients >> control & 1)

    def matrix(self, control: int, weights: list[float], factor: float) -> PETSc.Mat | None:
        """Return a multiple of the Hessian in one control, or None if there is none."""
        source, total = self._graph.controls[control], None
        if source not in self._spaces:
            return None
        tangents: dict[BlockVariable, PETSc.Mat] = {}
        for variable in self._links[control]:
            link = self.locality.links[variable]
            if (tangent := self._tangent(control, link, variable, tangents)) is not None:
                tangents[variable] = tangent
        for number in self._terms[control]:
            term, weight = self.locality.terms[number], factor * weights[number]
            inputs = [v for v in term.inputs if v is source or v in tangents]
            for left, right in product(inputs, repeat=2) if weight else ():
                if (form := self._derivative(control, term, left, right)) is None:
                    continue
                share = _assembled(form)
                origin = self.locality.links.get(left)
                # M⁻¹·M·M⁻¹ is closest to M⁻¹ if all three are lumped.
                if left is right and origin and origin.mass is not None and is_mass(form):
                    diagonal, share = _lumped(share), tangents[right].copy()
                    share.diagonalScale(L=diagonal)
                elif right is not source:
                    share = share.matMult(tangents[right])
                share = share if left is source else tangents[left].transposeMatMult(share)
                total = _plus(total, weight, share)
        return total

    def _tangent(
        self,
        control: int,
        link: Link,
        output: BlockVariable,
        tangents: dict[BlockVariable, PETSc.Mat],
    ) -> PETSc.Mat | None:
        source, total = self._graph.controls[control], None
        for variable in link.inputs:
            is_reached = variable is source or variable in tangents
            if is_reached and (rule := self._derivative(control, link, variable)) is not None:
                space = output.output.function_space()
                step = _assembled(fd.interpolate(rule, space) if link.mass is None else rule)
                total = _plus(
                    total, 1.0, step if variable is source else step.matMult(tangents[variable])
                )
        if total is not None and link.mass is not None:
            factors = fd.Function(output.output.function_space())
            with factors.dat.vec_wo as vector:
                diagonal = _lumped(_assembled(self._at_tape(link.mass, link))).array_r
                vector.array_w[:] = -np.divide(1, diagonal, where=diagonal != 0, out=0 * diagonal)
            for condition in self._graph.solves[link.block].conditions:
                condition.zero(factors)
            with factors.dat.vec_ro as vector:
                total.diagonalScale(L=vector)
        return total

    def _derivative(
        self, control: int, link: Link, *variables: BlockVariable
    ) -> ufl.Form | Expr | None:
        """Differentiate in each variable in turn, up to the trial function. None is for zero."""
        if (key := (link.block, *variables)) not in self._derived:
            rule = link.rule if len(variables) == 1 else majorant(link.rule, self._twins(link))
            for number, variable in enumerate(variables, start=2 - len(variables)):
                space = self._spaces.get(variable) or variable.output.function_space()
                rule = ufl.derivative(rule, variable.output, fd.Argument(space, number))
            rule = expand_derivatives(rule)
            self._derived[key] = rule if extract_arguments(rule) else None
        if (rule := self._derived[key]) is None:
            return None
        twins = self._twins(link)
        if not {*twins, *twins.values()}.isdisjoint(extract_coefficients(rule)):
            self.varies.add(control)
        return self._at_tape(rule, link)

    def _twins(self, link: Link) -> dict[fd.Function, fd.Function]:
        """Return a second symbol for each function that moves, which no derivative acts on."""
        moving = [v.output for v in _functions(link) if v in self._graph.moving]
        for function in (function for function in moving if function not in self._held):
            self._held[function] = fd.Function(function.function_space())
        return {function: self._held[function] for function in moving}

    def _at_tape(self, rule: ufl.Form | Expr, link: Link) -> ufl.Form | Expr:
        values = {variable.output: variable.saved_output for variable in _functions(link)}
        return ufl.replace(rule, values | {b: values[a] for a, b in self._twins(link).items()})


def _bits(number: int) -> Iterator[int]:
    while number:
        yield (bit := number.bit_length() - 1)
        number ^= 1 << bit


def _functions(link: Link) -> list[BlockVariable]:
    return [variable for variable in link.inputs if isinstance(variable.output, fd.Function)]


def _read_by(rule: ufl.Form | Expr, link: Link) -> list[BlockVariable]:
    read = set(map(id, extract_coefficients(rule)))
    return [variable for variable in link.inputs if id(variable.output) in read]


def _assembled(form: ufl.BaseForm) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat.convert("aij", PETSc.Mat())


def _lumped(mass: PETSc.Mat) -> PETSc.Vec:
    """Return the diagonal, scaled to the matrix's total. For P1 that gives the row sums."""
    diagonal = mass.getDiagonal()
    if trace := diagonal.sum():
        diagonal.scale(max(abs(mass.getRowSum().sum() / trace), 1.0))
    return diagonal


def _plus(total: PETSc.Mat | None, factor: float, term: PETSc.Mat) -> PETSc.Mat:
    term.scale(factor)
    if total is None:
        return term
    total.axpy(1.0, term)
    return total
