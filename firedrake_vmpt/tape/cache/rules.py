"""The allow-list: the cache takes a block only if it passes the rule for its kind."""

from collections.abc import Hashable

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from ... import compat
from ...compat import TapedSolve, kind_of, options_key, taped_forms
from ..conditions import boundary_indices
from ..forms import (
    Load,
    Terminal,
    combination,
    is_number,
    terminals,
    with_quadrature,
    without_loads,
)
from ..graph import NULL_SPACES, SOLVER_CLASSES, Graph
from .blocks import CachedAssembly, CachedBlock, CachedIntegral, CachedMove, CachedSum
from .jacobian import Jacobian
from .options import has_tolerance, is_direct, remembering_options
from .solves import CachedSolve, Equation
from .template import Interpolation, Template, form_key

# More Jacobians of one form than this take turns, so that a long time loop holds few factors.
MOST_FACTORS = 8


class UnprovedError(Exception):
    """The message says why a block is left to pyadjoint."""


class Library:
    """Makes the cached blocks of one tape. Those with equal forms share assemblers and factors."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._templates: dict[Hashable, Template] = {}
        self._equations: dict[Hashable, Equation] = {}
        self._jacobians: dict[Hashable, dict[Hashable, Jacobian]] = {}
        self._solvers: dict[int, tuple[list[Terminal], Equation, Jacobian]] = {}

    def cached(self, block: Block) -> CachedBlock:
        """Return a faster block with the same values, or raise `UnprovedError`."""
        graph = self._graph
        if block in graph.solves:
            key = id(graph.solves[block])  # The steps of a loop share their description.
            if key not in self._solvers:
                _prove_solve(block, graph)
                self._solvers[key] = self._solver(block)
            return CachedSolve(block, graph, *self._solvers[key])
        if kind_of(block) in compat.ASSIGN_BLOCKS:
            return _proved_sum(block, graph)
        if kind_of(block) in compat.MESH_BLOCKS:
            return CachedMove(block, "mesh motion")
        if kind_of(block) != compat.ASSEMBLE_BLOCK:
            raise UnprovedError("the cache has no rule for its kind")
        (form,) = taped_forms(block)
        if isinstance(form, ufl.Interpolate):
            _prove_interpolation(form, graph)
            return CachedAssembly(block, "interpolation", graph, *self._template(form))
        form, loads = _prove_form(form)
        form = with_quadrature(form, compat.compiler_parameters(block))
        if loads or form.arguments():
            return CachedAssembly(block, "load", graph, *self._template(form), loads)
        return CachedIntegral(block, "integral", graph, *self._template(form))

    def _template(self, form: ufl.Form | ufl.Interpolate) -> tuple[list[Terminal], Template]:
        key = form_key(form)
        if key not in self._templates:
            self._templates[key] = (Template if isinstance(form, ufl.Form) else Interpolation)(form)
        return terminals(form), self._templates[key]

    def _solver(self, block: Block) -> tuple[list[Terminal], Equation, Jacobian]:
        step = self._graph.steps[block]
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
        return given, equation, jacobian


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


def _prove_interpolation(form: ufl.Interpolate, graph: Graph) -> None:
    """It must be of a plain expression, and set every node."""
    dual, operand = form.argument_slots()
    is_plain = isinstance(dual, ufl.Coargument | fd.Cofunction) and len(form.arguments()) == 1
    if not is_plain or extract_type(operand, ufl.classes.BaseFormOperator):
        raise UnprovedError("it holds another interpolation, a form or an external operator")
    if any(value not in (None, False) for value in vars(form.options).values()):
        raise UnprovedError("it has options, such as subset or allow_missing_dofs")
    meshes = {id(mesh) for mesh in (*extract_domains(operand), dual.function_space().mesh())}
    if len(meshes) > 1 and not meshes.isdisjoint(graph.moved):
        raise UnprovedError("it locates points in a mesh that moves")
    if len(dual.function_space()) > 1:
        raise UnprovedError("it interpolates into a mixed space")


def _proved_sum(block: Block, graph: Graph) -> CachedSum:
    """An assignment must be a weighted sum, and no weight may depend on the controls."""
    space = block.get_outputs()[0].output.function_space()
    terms = combination(compat.assigned(block))
    if terms is None or any(x is not None and x.function_space() != space for _, x in terms):
        raise UnprovedError("it is no sum of functions in its own space")
    if any(v in graph.moving and is_number(v.output) for v in block.get_dependencies()):
        raise UnprovedError("a number in it depends on the controls")
    offset = sum(weight for weight, x in terms if x is None)
    return CachedSum(block, [(w, x) for w, x in terms if x is not None], offset)


def _prove_solve(block: Block, graph: Graph) -> None:
    """The result must depend on nothing but what the cache loads."""
    solve = graph.solves[block]
    for form in taped_forms(block):
        _prove_form(form)
    step = graph.steps[block]
    _prove_solver(solve)
    _prove_conditions(solve, graph)
    taped = {id(variable.output) for variable in block.get_dependencies()} | {id(step.state)}
    if any(id(load) not in taped for _, load in step.loads):
        raise UnprovedError("pyadjoint has not recorded its loads")
    is_taped = all(id(function) in taped for function in step.residual.coefficients())
    if not step.has_exact_jacobian or not is_taped:
        raise UnprovedError("it has a Jacobian of its own")
    in_matrix = solve.jacobian.coefficients() if solve.jacobian else ()
    is_fixed = solve.is_linear and graph.changing.isdisjoint(map(id, in_matrix))
    if solve.has_constant_jacobian and not is_fixed:
        raise UnprovedError("its Jacobian is declared constant, but changes on the tape")


def _prove_form(whole: ufl.BaseForm) -> tuple[ufl.Form, list[Load]]:
    parts = without_loads(whole)
    if parts is None:
        raise UnprovedError("it holds an interpolation, an action or an external operator")
    form = parts[0]
    meshes = {*form.ufl_domains(), *(f.function_space().mesh() for f in form.coefficients())}
    if len({part for mesh in meshes for part in mesh}) > 1:
        raise UnprovedError("it spans several meshes")
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        raise UnprovedError("its measure has subdomain data")
    return parts


def _prove_solver(solve: TapedSolve) -> None:
    unknown = sorted(solve.keywords.keys() - NULL_SPACES)
    if unknown:
        raise UnprovedError(f"it was given {', '.join(unknown)}")
    if solve.has_own_adjoint:
        raise UnprovedError("its adjoint has options or callbacks of its own")
    remembering = sorted(remembering_options(solve.parameters))
    if remembering:
        raise UnprovedError(f"it has the option {', '.join(remembering)}")
    if solve.solver is not None and type(solve.solver) not in SOLVER_CLASSES:
        raise UnprovedError(f"its solver is a {type(solve.solver).__name__}")
    is_exact = has_tolerance(solve.parameters) or is_direct(solve.parameters)
    if solve.preconditioner is not None and not has_tolerance(solve.parameters):
        raise UnprovedError("it was given Jp without a Krylov method")
    if solve.is_restricted and (solve.keywords or not is_exact):
        raise UnprovedError("it was given restrict, with a null space or an inexact solver")


def _prove_conditions(solve: TapedSolve, graph: Graph) -> None:
    if any(type(condition) is not fd.DirichletBC for condition in solve.conditions):
        raise UnprovedError("it has a boundary condition that is not a DirichletBC")
    rebuilt = [fd.DirichletBC(c.function_space(), 0, c.sub_domain) for c in solve.conditions]
    pairs = zip(solve.conditions, rebuilt, strict=True)
    if not graph.everywhere(all([np.array_equal(given.nodes, own.nodes) for given, own in pairs])):
        raise UnprovedError("the nodes of a boundary condition were set by hand")
