"""A state equation F(u, c; ·) = 0, with what is kept for all solves of that form."""

import firedrake as fd
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ...compat import TapedSolve
from ...fem.values import add_multiple, copy_values, duplicate
from ...linalg.factor import options_manager
from ..forms import Step, is_affine, position, terminals, with_quadrature
from .conditions import part_of
from .jacobian import Jacobian
from .options import is_exact, is_plain
from .template import Template


class Equation(Template):
    """The residual as a template, with the Lagrangian -F(u, c; λ) that gives its derivatives.

    Parameters
    ----------
    old
        The function in F that is overwritten by the solve, and gets its boundary values first.

    Attributes
    ----------
    jacobian_form, jacobian_slots
        ∂F/∂u, and the numbers of the slots in it.
    needs_guess
        Whether the first guess can change the result by more than rounding.
    source
        The slot for the sum of the loads, if there are any.
    """

    def __init__(self, step: Step, solve: TapedSolve, old: fd.Function | None) -> None:
        super().__init__(step.residual)
        self.state_index = position(terminals(step.residual), step.state)
        self.old_index = None if old is None else position(terminals(step.residual), old)
        self.state = self.slots[self.state_index]
        self.jacobian_form = expand_derivatives(fd.derivative(self.form, self.state))
        self.jacobian_slots = [position(self.slots, t) for t in terminals(self.jacobian_form)]
        self._solve = solve
        self._is_affine = is_affine(self.form, self.state)
        # Under other options than these, the solve is left to Firedrake's own solver.
        self._method = solve.parameters["snes_type"] if is_plain(solve.parameters, "snes_") else ""
        is_unique = is_exact(solve.parameters) and not solve.keywords
        self.needs_guess = not (self._method == "ksponly" and is_unique)
        self.source = fd.Cofunction(self.state.function_space().dual()) if step.loads else None
        self.preconditioner = solve.preconditioner
        if self.preconditioner is not None:
            given = with_quadrature(self.preconditioner, solve.compiler_parameters)
            self.preconditioner = self.in_slots(given)
        self._newton: _AffineNewton | _Newton | None = None

    def lagrangian(self, order: int) -> ufl.Form:
        """Return -F(u, c; λ) for the adjoint (order 1) or its tangent (order 2)."""
        return -fd.action(self.form, self.multiplier(order))

    def residual(self) -> fd.Cofunction:
        residual = self.assemble("residual", lambda: self.form)
        if self.source is not None:
            add_multiple(residual, 1.0, self.source)
        for condition in self._solve.conditions:
            condition.zero(residual)
        return residual

    def solve(self, jacobian: Jacobian, bcs: list[fd.DirichletBC]) -> None:
        """Solve for the state slot, from the guess in it."""
        for condition in bcs:
            condition.apply(self.state)
        if self._is_affine:
            jacobian.load([self.slots[index] for index in self.jacobian_slots])
        if self._method == "ksponly":
            add_multiple(self.state, -1.0, jacobian.solve(self.residual(), keep=True))
            return
        # A solver that fails is not put back, since it may fail from then on.
        kind = _AffineNewton if self._is_affine and self._method == "newtonls" else _Newton
        newton = self._newton or kind(self, self._solve)
        self._newton = None
        newton.solve(self, jacobian)
        self._newton = newton


class _Newton:
    """Firedrake's own solver, with the boundary values that the state holds at the start."""

    def __init__(self, equation: Equation, solve: TapedSolve) -> None:
        self._start = duplicate(equation.state)
        bcs = [c.reconstruct(g=part_of(self._start, c)) for c in solve.conditions]
        residual = equation.form if equation.source is None else equation.form + equation.source
        jacobians = (equation.jacobian_form, equation.preconditioner)
        self._solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, equation.state, bcs, *jacobians),
            solver_parameters=solve.parameters,
            appctx=dict(solve.context),
            **solve.keywords,
        )

    def solve(self, equation: Equation, _: Jacobian) -> None:
        copy_values(self._start, equation.state)
        self._solver.solve()


class _AffineNewton:
    """PETSc's SNES, whose linear solves are those of the kept Jacobian."""

    def __init__(self, equation: Equation, solve: TapedSolve) -> None:
        parameters = {k: v for k, v in solve.parameters.items() if k.startswith("snes_")}
        self._options = options_manager(parameters | {"ksp_type": "preonly"}, None)
        self._snes = PETSc.SNES().create(equation.state.comm)
        with equation.state.dat.vec_ro as state:
            self._iterate = state.duplicate()
            self._residual = state.duplicate()
        self._snes.ksp.getPC().setType("python")
        self._options.set_from_options(self._snes)

    def solve(self, equation: Equation, jacobian: Jacobian) -> None:
        def evaluate(_: PETSc.SNES, iterate: PETSc.Vec, residual: PETSc.Vec) -> None:
            with equation.state.dat.vec_wo as state:
                iterate.copy(state)
            with equation.residual().dat.vec_ro as assembled:
                assembled.copy(residual)

        inverse = _Inverse(jacobian, equation.state.function_space().dual())
        self._snes.setFunction(evaluate, self._residual)
        self._snes.setJacobian(lambda *_: None, jacobian.matrix())
        self._snes.ksp.getPC().setPythonContext(inverse)
        with equation.state.dat.vec_ro as state:
            state.copy(self._iterate)
        with self._options.inserted_options():
            self._snes.solve(None, self._iterate)
        with equation.state.dat.vec_wo as state:
            self._iterate.copy(state)
        if inverse.failure is not None:
            raise inverse.failure
        reason = self._snes.getConvergedReason()
        if reason < 0:  # type: ignore[operator]
            raise fd.ConvergenceError(f"Newton's method failed with SNES reason {reason}.")


class _Inverse:
    """A PETSc preconditioner. PETSc would wrap an exception, so it is kept, and SNES gets NaN."""

    def __init__(self, jacobian: Jacobian, space: fd.FunctionSpace) -> None:
        self._jacobian = jacobian
        self._load = fd.Cofunction(space)
        self.failure: fd.ConvergenceError | None = None

    def apply(self, _: PETSc.PC, right: PETSc.Vec, left: PETSc.Vec) -> None:
        with self._load.dat.vec_wo as load:
            right.copy(load)
        try:
            with self._jacobian.solve(self._load, keep=True).dat.vec_ro as solution:
                solution.copy(left)
        except fd.ConvergenceError as error:
            self.failure = error
            left.set(float("nan"))
