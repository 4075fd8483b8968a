"""Makes the stand-ins, and shares the kept work between them."""

from collections.abc import Hashable

import firedrake as fd
from pyadjoint import Block

from ..forms import Terminal, terminals
from ..graph import Graph
from ..internals import TapedSolve, kind_of
from .blocks import KeptIntegral, KeptSolve, StandIn
from .conditions import Conditions, boundary_indices
from .equation import Equation
from .jacobian import Jacobian
from .rules import UnprovedError, prove_integral, prove_solve
from .template import Template, form_key

# More Jacobians of one form than this take turns, so that a long time loop holds few factors.
MOST_FACTORS = 8


class Library:
    """The templates and Jacobians of one tape."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._integrals: dict[Hashable, Template] = {}
        self._equations: dict[Hashable, Equation] = {}
        self._jacobians: dict[Hashable, dict[Hashable, Jacobian]] = {}

    def stand_in(self, block: Block) -> StandIn:
        """Return a faster block with the same values, or raise `UnprovedError`."""
        if block in self._graph.solves:
            return self._kept_solve(block)
        if kind_of(block) != "AssembleBlock":
            raise UnprovedError("the cache has no rule for its kind")
        form = prove_integral(block)
        if (key := form_key(form)) not in self._integrals:
            self._integrals[key] = Template(form)
        return KeptIntegral(block, form, self._integrals[key])

    def _kept_solve(self, block: Block) -> KeptSolve:
        step, solve = prove_solve(block, self._graph), self._graph.solves[block]
        # A projection assembles its load before it touches the target.
        old = solve.unknown if step.is_in_place and kind_of(block) != "ProjectBlock" else None
        given, setting = terminals(step.residual), _linear_setting(solve)
        roles = tuple((terminal is step.state, terminal is old) for terminal in given)
        key = (form_key(step.residual), roles, repr(sorted(solve.parameters.items())), setting)
        if key not in self._equations:
            self._equations[key] = Equation(step, solve, old)
        equation = self._equations[key]
        identity = tuple(_identity(given[index]) for index in equation.jacobian_slots)
        alike = self._jacobians.setdefault((form_key(equation.jacobian_form), setting), {})
        if identity not in alike and len(alike) < MOST_FACTORS:
            alike[identity] = Jacobian(equation.jacobian_form, solve)
        jacobian = alike.get(identity) or next(reversed(alike.values()))
        return KeptSolve(block, step.residual, equation, jacobian, Conditions(block, self._graph))


def _linear_setting(solve: TapedSolve) -> Hashable:
    """Return all that a linear solver depends on, besides its form."""
    return (
        tuple((boundary_indices(c), repr(c.sub_domain)) for c in solve.conditions),
        repr(sorted(solve.linear_parameters.items())),
        tuple(sorted((name, id(value)) for name, value in solve.keywords.items())),
    )


def _identity(terminal: Terminal) -> Hashable:
    return tuple(terminal.values()) if isinstance(terminal, fd.Constant) else id(terminal)
