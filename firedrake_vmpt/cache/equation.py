"""A state equation F(u, c; ·) = 0, with what is kept for all solves of that form."""

from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.exceptions import ConvergenceError
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from .._internals import TapedSolve
from .jacobian import Jacobian
from .linear_solvers import flat_parameters
from .template import Template, copy_values, duplicate, terminals

# The tolerance of PETSc's Newton method, which solves F == 0 even where F is affine.
NEWTON_TOLERANCE = 1e-8
NEWTON_STEPS = 50


def position(items: list[Any], wanted: Any) -> int:
    """Return the index by identity: == on UFL objects builds an expression."""
    return next(index for index, item in enumerate(items) if item is wanted)


def is_affine(form: ufl.Form, function: fd.Function) -> bool:
    # A switch on the function leaves no trace in the derivative.
    switches = extract_type(form, ufl.classes.Condition)
    switched = {f for switch in switches for f in extract_type(switch, ufl.Coefficient)}
    slope = expand_derivatives(fd.derivative(form, function))
    return function not in switched and function not in set(slope.coefficients())


class Equation(Template):
    """The residual as a template, with the Lagrangian -F(u, c; λ) that gives its derivatives.

    Attributes
    ----------
    jacobian_form, jacobian_slots
        ∂F/∂u, and the numbers of the slots in it.
    needs_newton
        Whether the Jacobian changes during a solve, or the user has set up the Newton method.
    """

    def __init__(self, taped: TapedSolve, bcs: list[fd.DirichletBC]) -> None:
        super().__init__(taped.residual)
        self.state_index = position(terminals(taped.residual), taped.state)
        self.state = self.slots[self.state_index]
        self.jacobian_form = expand_derivatives(fd.derivative(self.form, self.state))
        self.jacobian_slots = [position(self.slots, t) for t in terminals(self.jacobian_form)]
        self._keywords, self._bcs = taped.keywords, bcs
        parameters = flat_parameters(taped.keywords)
        newton = {key: value for key, value in parameters.items() if key.startswith("snes_")}
        is_one_step = newton.pop("snes_type", "ksponly" if taped.is_linear else "") == "ksponly"
        self._is_one_step = is_one_step and not newton
        is_plain = self._is_one_step or not any(key.startswith("snes_") for key in parameters)
        self.needs_newton = not is_plain or not is_affine(self.form, self.state)
        if taped.is_linear and self.needs_newton:
            self._keywords = taped.keywords | {
                "solver_parameters": {"snes_type": "ksponly", "ksp_rtol": 1e-7, **parameters}
            }
        self._multipliers: dict[int, fd.Function] = {}

    def lagrangian(self, order: int) -> ufl.Form:
        """Return -F(u, c; λ) for the adjoint (order 1) or its tangent (order 2)."""
        return -fd.action(self.form, self.multiplier(order))

    def multiplier(self, order: int) -> fd.Function:
        if order not in self._multipliers:
            self._multipliers[order] = fd.Function(self.state.function_space())
        return self._multipliers[order]

    def solve_affine(self, jacobian: Jacobian, bcs: list[fd.DirichletBC]) -> None:
        """Solve for the state slot, from the guess in it."""
        for condition in bcs:
            condition.apply(self.state)
        target = None
        for _ in range(NEWTON_STEPS):
            residual = self.assemble("residual", lambda: self.form)
            for condition in bcs:
                condition.zero(residual)
            size = _norm(residual)
            if target is not None and size <= target:
                return
            correction = jacobian.solve(residual)
            for ours, theirs in zip(self.state.dat, correction.dat, strict=True):
                ours.data[...] -= theirs.data_ro
            if self._is_one_step or _norm(correction) <= NEWTON_TOLERANCE * _norm(self.state):
                return
            target = NEWTON_TOLERANCE * size if target is None else target
        raise ConvergenceError(f"A solve did not converge in {NEWTON_STEPS} Newton steps.")

    def solve_by_newton(self, bcs: list[fd.DirichletBC]) -> None:
        """Solve for the state slot, from the guess in it."""
        solver, boundary_values = self._newton
        for condition, value in zip(bcs, boundary_values, strict=True):
            copy_values(value, _nodal_values(condition))
        solver.solve()

    @cached_property
    def _newton(self) -> tuple[fd.NonlinearVariationalSolver, list[fd.Function]]:
        values = [duplicate(_nodal_values(condition)) for condition in self._bcs]
        bcs = [c.reconstruct(g=value) for c, value in zip(self._bcs, values, strict=True)]
        problem = fd.NonlinearVariationalProblem(self.form, self.state, bcs)
        return fd.NonlinearVariationalSolver(problem, **self._keywords), values


def _nodal_values(condition: fd.DirichletBC) -> fd.Function:
    return fd.Function(condition.function_space()).assign(condition.function_arg)


def _norm(function: Any) -> float:
    with function.dat.vec_ro as vector:
        return float(vector.norm())
