"""The allow-list: the cache takes a block only if it passes the rule for its kind."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from ...compat import TapedSolve, assigned, compiler_parameters, taped_forms
from ..forms import (
    Field,
    Load,
    Step,
    Weight,
    combination,
    is_number,
    with_quadrature,
    without_loads,
)
from ..graph import Graph
from .options import has_tolerance, is_direct, remembering_options

NULL_SPACES = {"nullspace", "transpose_nullspace", "near_nullspace"}
SOLVER_CLASSES = (fd.LinearVariationalSolver, fd.NonlinearVariationalSolver)


class UnprovedError(Exception):
    """The message says why a block is left to pyadjoint."""


def prove_assembly(block: Block) -> tuple[ufl.Form, list[Load]]:
    """Return the integrals and the loads of an assembly, if it has nothing else."""
    form, loads = _prove_form(*taped_forms(block))
    return with_quadrature(form, compiler_parameters(block)), loads


def prove_interpolation(block: Block, graph: Graph) -> ufl.Interpolate:
    """Return an interpolation, if it is of a plain expression and sets every node."""
    (form,) = taped_forms(block)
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
    return form


def prove_sum(block: Block, graph: Graph) -> tuple[list[tuple[Weight, Field]], Weight]:
    """Return the terms and the offset of an assignment, if no weight depends on the controls."""
    space = block.get_outputs()[0].output.function_space()
    terms = combination(assigned(block))
    if terms is None or any(x is not None and x.function_space() != space for _, x in terms):
        raise UnprovedError("it is no sum of functions in its own space")
    if any(v in graph.moving and is_number(v.output) for v in block.get_dependencies()):
        raise UnprovedError("a number in it depends on the controls")
    offsets = [weight for weight, x in terms if x is None]
    return [(w, x) for w, x in terms if x is not None], sum(offsets[1:], *offsets[:1])


def prove_solve(block: Block, graph: Graph) -> Step:
    """Return the equation of a solve, if its result depends on nothing but what the cache loads."""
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
    return step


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
