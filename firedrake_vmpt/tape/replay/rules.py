"""The allow-list: the cache takes a block only if it passes the rule for its kind."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block

from ..forms import Step, is_plain
from ..graph import Graph
from ..internals import TapedSolve, taped_forms
from .options import unproved_options

NULL_SPACES = {"nullspace", "transpose_nullspace", "near_nullspace"}
SOLVER_CLASSES = (fd.LinearVariationalSolver, fd.NonlinearVariationalSolver)


class UnprovedError(Exception):
    """The message says why a block is left to pyadjoint."""


def prove_integral(block: Block) -> ufl.Form:
    """Return the form of an assembly, if that is a number from a plain form."""
    (form,) = taped_forms(block)
    _prove_form(form)
    if form.arguments():
        raise UnprovedError("it assembles a vector")
    return form


def prove_solve(block: Block, graph: Graph) -> Step:
    """Return the equation of a solve, if its result depends on nothing but what the cache loads."""
    solve = graph.solves[block]
    for form in taped_forms(block):
        _prove_form(form)
    step = graph.steps[block]
    _prove_solver(solve)
    _prove_conditions(solve, graph)
    taped = {id(variable.output) for variable in block.get_dependencies()} | {id(step.state)}
    is_taped = all(id(function) in taped for function in step.residual.coefficients())
    if not step.has_exact_jacobian or not is_taped:
        raise UnprovedError("it has a Jacobian of its own")
    in_matrix = solve.jacobian.coefficients() if solve.jacobian else ()
    is_fixed = solve.is_linear and graph.changing.isdisjoint(map(id, in_matrix))
    if solve.has_constant_jacobian and not is_fixed:
        raise UnprovedError("its Jacobian is declared constant, but changes on the tape")
    return step


def _prove_form(form: ufl.BaseForm) -> None:
    if not is_plain(form):
        raise UnprovedError("it holds an interpolation, a cofunction or an external operator")
    meshes = {*form.ufl_domains(), *(f.function_space().mesh() for f in form.coefficients())}
    if len({part for mesh in meshes for part in mesh}) > 1:
        raise UnprovedError("it spans several meshes")
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        raise UnprovedError("its measure has subdomain data")


def _prove_solver(solve: TapedSolve) -> None:
    if unknown := sorted(solve.keywords.keys() - NULL_SPACES):
        raise UnprovedError(f"it was given {', '.join(unknown)}")
    if solve.has_own_adjoint:
        raise UnprovedError("its adjoint has options or callbacks of its own")
    if unknown := sorted(unproved_options(solve.parameters)):
        raise UnprovedError(f"it has the option {', '.join(unknown)}")
    if solve.solver is not None and type(solve.solver) not in SOLVER_CLASSES:
        raise UnprovedError(f"its solver is a {type(solve.solver).__name__}")
    if any(part.boundary_set for part in solve.unknown.function_space()):
        raise UnprovedError("it solves in a restricted space")


def _prove_conditions(solve: TapedSolve, graph: Graph) -> None:
    if any(type(condition) is not fd.DirichletBC for condition in solve.conditions):
        raise UnprovedError("it has a boundary condition that is not a DirichletBC")
    rebuilt = [fd.DirichletBC(c.function_space(), 0, c.sub_domain) for c in solve.conditions]
    pairs = zip(solve.conditions, rebuilt, strict=True)
    if not graph.everywhere(all([np.array_equal(given.nodes, own.nodes) for given, own in pairs])):
        raise UnprovedError("the nodes of a boundary condition were set by hand")
