"""Measures the error of the tape's solvers, by one step of iterative refinement.

For F(u) = 0 with the Jacobian A, the error of u is about A⁻¹F(u). For the adjoint Aᵀλ = b, with a
random b in the range, it is A⁻ᵀ(b - Aᵀλ).
"""

from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from ufl.algorithms import expand_derivatives

from ...fem.values import add_multiple, duplicate
from ..cache.linear_solvers import FiredrakeSolver
from ..forms import number
from ..graph import Graph

# Two evaluations by accurate solvers agree to this. ``project`` records with an iteration.
SAME_RESULT = 1e-6
# One step only estimates the error, and the other evaluation has an error of its own.
SAFETY = 10.0
# Beyond this, a solver does not approximate its equation: it is another model.
LARGEST_ERROR = 0.05


def allowed_difference(graph: Graph) -> float:
    """Return the relative difference that two sound evaluations may show, at the tape's point."""
    last = {id(graph.steps[block]): block for block in graph.feeding if block in graph.steps}
    error = 0.0
    for block in last.values():
        is_kept = block.get_outputs()[0].checkpoint is not None
        if is_kept and not graph.steps[block].is_in_place:
            with suppress(fd.ConvergenceError):
                error = max(error, *_relative_errors(block, graph))
    return SAME_RESULT + min(SAFETY * error, LARGEST_ERROR)


def _relative_errors(block: Block, graph: Graph) -> tuple[float, float]:
    step = graph.steps[block]
    solve = graph.solves[block]
    state = duplicate(block.get_outputs()[0].saved_output)
    values = {id(variable.output): variable.saved_output for variable in graph.inputs(block)}
    values[id(step.state)] = state
    form = ufl.replace(step.residual, {f: values[id(f)] for f in step.residual.coefficients()})
    residual = fd.assemble(form)
    for weight, load in step.loads:
        add_multiple(residual, number(weight, lambda terminal: terminal), values[id(load)])
    jacobian = expand_derivatives(fd.derivative(form, state))
    conditions = [condition.reconstruct(g=0) for condition in solve.conditions]
    # An absolute tolerance would accept zero as the solution for a small residual.
    relative = replace(solve, linear_parameters=solve.linear_parameters | {"ksp_atol": 0.0})
    solver = FiredrakeSolver(jacobian, None, conditions, relative)
    correction = solver.solve(residual, False)
    adjoint = fd.Function(state.function_space())
    with adjoint.dat.vec_wo as vector:
        vector.array[:] = np.random.default_rng(state.comm.rank).random(vector.local_size)
    load = fd.assemble(fd.action(fd.adjoint(jacobian), adjoint))
    adjoint = solver.solve(load, True)
    add_multiple(load, -1.0, fd.assemble(fd.action(fd.adjoint(jacobian), adjoint)))
    pairs = ((correction, state), (solver.solve(load, True), adjoint))
    forward, reverse = (a.dat.norm / b.dat.norm if b.dat.norm else 0.0 for a, b in pairs)
    return forward, reverse
