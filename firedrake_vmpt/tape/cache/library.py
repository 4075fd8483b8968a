"""Makes the cached blocks, and lets those with equal forms use one set of assemblers."""

from collections.abc import Hashable
from typing import TypeAlias

import firedrake as fd
import ufl
from pyadjoint import Block

from ... import compat
from ...compat import TapedSolve, kind_of, options_key, taped_forms
from ..forms import Load, Terminal, terminals
from ..graph import Graph
from .assemblies import CachedIntegral, CachedInterpolation, CachedLoad, CachedMove, CachedSum
from .blocks import CachedBlock
from .conditions import Conditions, boundary_indices
from .equation import Equation
from .jacobian import Jacobian
from .rules import UnprovedError, prove_assembly, prove_interpolation, prove_solve, prove_sum
from .solves import CachedSolve
from .template import Interpolation, Template, form_key

Solver: TypeAlias = tuple[list[Terminal], list[Load], Equation, Jacobian]

# More Jacobians of one form than this take turns, so that a long time loop holds few factors.
MOST_FACTORS = 8


class Library:
    """The templates and Jacobians of one tape."""

    def __init__(self, graph: Graph, conditions: dict[Block, Conditions]) -> None:
        self._graph = graph
        self._conditions = conditions
        self._templates: dict[Hashable, Template] = {}
        self._equations: dict[Hashable, Equation] = {}
        self._jacobians: dict[Hashable, dict[Hashable, Jacobian]] = {}
        self._solvers: dict[int, Solver] = {}

    def cached(self, block: Block) -> CachedBlock:
        """Return a faster block with the same values, or raise `UnprovedError`."""
        graph = self._graph
        if block in graph.solves:
            key = id(graph.solves[block])  # The steps of a loop share their description.
            if key not in self._solvers:
                self._solvers[key] = self._solver(block)
            return CachedSolve(block, graph, *self._solvers[key], self._conditions[block])
        if kind_of(block) in compat.ASSIGN_BLOCKS:
            return CachedSum(block, *prove_sum(block, graph))
        if kind_of(block) in compat.MESH_BLOCKS:
            return CachedMove(block)
        if kind_of(block) != compat.ASSEMBLE_BLOCK:
            raise UnprovedError("the cache has no rule for its kind")
        if isinstance(taped_forms(block)[0], ufl.Interpolate):
            form = prove_interpolation(block, graph)
            return CachedInterpolation(block, graph, *self._template(form))
        form, loads = prove_assembly(block)
        if loads or form.arguments():
            return CachedLoad(block, graph, *self._template(form), loads)
        return CachedIntegral(block, graph, *self._template(form))

    def _template(self, form: ufl.Form | ufl.Interpolate) -> tuple[list[Terminal], Template]:
        key = form_key(form)
        if key not in self._templates:
            self._templates[key] = (Template if isinstance(form, ufl.Form) else Interpolation)(form)
        return terminals(form), self._templates[key]

    def _solver(self, block: Block) -> Solver:
        step = prove_solve(block, self._graph)
        solve = self._graph.solves[block]
        # A projection assembles its load before it touches the target.
        old = solve.unknown if step.is_in_place and kind_of(block) != compat.PROJECT_BLOCK else None
        given = terminals(step.residual)
        setting = _linear_setting(solve)
        roles = tuple((terminal is step.state, terminal is old) for terminal in given)
        key: tuple[Hashable, ...] = (form_key(step.residual), bool(step.loads), roles, setting)
        key += (options_key(solve.parameters),)
        if key not in self._equations:
            self._equations[key] = Equation(step, solve, old)
        equation = self._equations[key]
        identity = tuple(_identity(given[index]) for index in equation.jacobian_slots)
        alike = self._jacobians.setdefault((form_key(equation.jacobian_form), setting), {})
        if identity not in alike and len(alike) < MOST_FACTORS:
            alike[identity] = Jacobian(equation.jacobian_form, equation.preconditioner, solve)
        jacobian = alike.get(identity) or next(reversed(alike.values()))
        return given, step.loads, equation, jacobian


def _linear_setting(solve: TapedSolve) -> Hashable:
    """Return all that a linear solver depends on, besides its form."""
    return (
        tuple((boundary_indices(c), repr(c.sub_domain)) for c in solve.conditions),
        options_key(solve.linear_parameters),
        tuple(sorted((name, id(value)) for name, value in solve.keywords.items())),
        tuple((name, id(value)) for name, value in solve.context.items()),
        None if solve.preconditioner is None else form_key(solve.preconditioner),
    )


def _identity(terminal: Terminal) -> Hashable:
    return tuple(terminal.values()) if isinstance(terminal, fd.Constant) else id(terminal)
