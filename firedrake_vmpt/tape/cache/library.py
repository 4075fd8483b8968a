"""Makes the stand-ins, and shares the kept work between them."""

from collections.abc import Hashable
from typing import TypeAlias

import firedrake as fd
import ufl
from pyadjoint import Block

from ...compat import ASSIGN_BLOCKS, MESH_BLOCKS, TapedSolve, kind_of, taped_forms
from ..forms import Load, Terminal, terminals
from ..graph import Graph
from .assemblies import KeptIntegral, KeptInterpolation, KeptLoad, KeptMove, KeptSum
from .conditions import Conditions, boundary_indices
from .equation import Equation
from .jacobian import Jacobian
from .rules import UnprovedError, prove_assembly, prove_interpolation, prove_solve, prove_sum
from .solves import KeptSolve
from .stand_in import StandIn
from .template import Interpolation, Template, form_key

Solver: TypeAlias = tuple[list[Terminal], list[Load], Equation, Jacobian]

# More Jacobians of one form than this take turns, so that a long time loop holds few factors.
MOST_FACTORS = 8


class Library:
    """The templates and Jacobians of one tape."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._templates: dict[Hashable, Template] = {}
        self._equations: dict[Hashable, Equation] = {}
        self._jacobians: dict[Hashable, dict[Hashable, Jacobian]] = {}
        self._solvers: dict[int, Solver] = {}

    def stand_in(self, block: Block) -> StandIn:
        """Return a faster block with the same values, or raise `UnprovedError`."""
        graph = self._graph
        if solve := graph.solves.get(block):
            if id(solve) not in self._solvers:  # The steps of a loop share their description.
                self._solvers[id(solve)] = self._solver(block)
            return KeptSolve(block, graph, *self._solvers[id(solve)], Conditions(block, graph))
        if kind_of(block) in ASSIGN_BLOCKS:
            return KeptSum(block, *prove_sum(block, graph))
        if kind_of(block) in MESH_BLOCKS:
            return KeptMove(block)
        if kind_of(block) != "AssembleBlock":
            raise UnprovedError("the cache has no rule for its kind")
        if isinstance(taped_forms(block)[0], ufl.Interpolate):
            return KeptInterpolation(
                block, graph, *self._template(prove_interpolation(block, graph))
            )
        form, loads = prove_assembly(block)
        if loads or form.arguments():
            return KeptLoad(block, graph, *self._template(form), loads)
        return KeptIntegral(block, graph, *self._template(form))

    def _template(self, form: ufl.Form | ufl.Interpolate) -> tuple[list[Terminal], Template]:
        if (key := form_key(form)) not in self._templates:
            self._templates[key] = (Template if isinstance(form, ufl.Form) else Interpolation)(form)
        return terminals(form), self._templates[key]

    def _solver(self, block: Block) -> Solver:
        step, solve = prove_solve(block, self._graph), self._graph.solves[block]
        # A projection assembles its load before it touches the target.
        old = solve.unknown if step.is_in_place and kind_of(block) != "ProjectBlock" else None
        given, setting = terminals(step.residual), _linear_setting(solve)
        roles = (bool(step.loads), *((t is step.state, t is old) for t in given))
        key = (form_key(step.residual), roles, repr(sorted(solve.parameters.items())), setting)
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
        repr(sorted(solve.linear_parameters.items())),
        tuple(sorted((name, id(value)) for name, value in solve.keywords.items())),
        tuple((name, id(value)) for name, value in solve.context.items()),
        None if solve.preconditioner is None else form_key(solve.preconditioner),
    )


def _identity(terminal: Terminal) -> Hashable:
    return tuple(terminal.values()) if isinstance(terminal, fd.Constant) else id(terminal)
