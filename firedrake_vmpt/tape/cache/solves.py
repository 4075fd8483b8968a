"""The cached block of a variational solve, and its state equation F(u, c; ·) = 0."""

from types import SimpleNamespace

import firedrake as fd
import ufl
from petsc4py import PETSc
from pyadjoint import Block
from ufl.algorithms import expand_derivatives

from ...compat import TapedSolve
from ...fem.values import add_multiple, copy_values, duplicate
from ...linalg.factor import options_manager
from ..conditions import part_of
from ..forms import Step, Terminal, is_affine, terminals, with_quadrature
from ..graph import Graph
from .blocks import CachedAssembly, accumulate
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
        self.state_index = _position(terminals(step.residual), step.state)
        self.old_index = None if old is None else _position(terminals(step.residual), old)
        self.state = self.slots[self.state_index]
        self.jacobian_form = expand_derivatives(fd.derivative(self.form, self.state))
        self.jacobian_slots = [_position(self.slots, t) for t in terminals(self.jacobian_form)]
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
        residual = self.value()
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


class CachedSolve(CachedAssembly):
    """Solves F(u, c; ·) + loads = 0. ``adj_state`` is the adjoint state of the last derivative."""

    def __init__(
        self,
        original: Block,
        graph: Graph,
        terminals: list[Terminal],
        equation: Equation,
        jacobian: Jacobian,
    ) -> None:
        super().__init__(original, "solve", graph, terminals, equation, graph.steps[original].loads)
        self.equation = equation
        self.jacobian = jacobian
        self._conditions = graph.conditions[original]
        old = None if equation.old_index is None else self.inputs[equation.old_index]
        self._guess = self.inputs.pop(equation.state_index, old)

    def values(self) -> list[Terminal]:
        """Firedrake applies the boundary values to the unknown before any form reads it."""
        values = super().values()
        old = self.equation.old_index
        if old is not None:
            values[old] = self._conditions.apply(duplicate(values[old]))
        return values

    def tangents(self) -> dict[int, fd.Function]:
        tangents = super().tangents()
        old = self.equation.old_index
        if old is not None and (old in tangents or self._conditions.has_tangent()):
            tangent = duplicate(tangents[old]) if old in tangents else self._zero()
            tangents[old] = self._conditions.apply_tangent(tangent)
        return tangents

    def recompute(self, markings: bool = False) -> None:
        if self.output.is_control:
            return
        equation = self.equation
        values = self.values()
        # From zero, a self-adjoint problem's load is seen to be the adjoint's as well.
        has_guess = equation.needs_guess and self._guess is not None
        values[equation.state_index] = self._guess.saved_output if has_guess else self._zero()
        equation.load(values)
        if equation.source is not None:
            equation.source.dat.zero()
            self._add_terms(equation.source)
        equation.solve(self.jacobian, self._conditions.current())
        self.output.checkpoint = duplicate(equation.state)

    def linearise(self) -> None:
        """Load the equation and its Jacobian with the values on the tape."""
        self.equation.load(self.load_jacobian())

    def load_jacobian(self) -> list[Terminal]:
        """Load the Jacobian, and return the values of all slots."""
        values = self.values()
        values[self.equation.state_index] = self.output.saved_output
        self.jacobian.load([values[index] for index in self.equation.jacobian_slots])
        return values

    def evaluate_adj(self, markings: bool = False) -> None:
        is_needed = self.relevant(markings) or self._conditions.moving(markings)
        has_load = any(v.is_control_dependent or not markings for _, v in self._terms)
        if self.output.adj_value is not None and (is_needed or has_load):
            self.linearise()
            self.adj_state = self._pull_back(self.output.adj_value, 1, (), markings, "adj_value")

    def evaluate_tlm(self, markings: bool = False) -> None:
        equation = self.equation
        tangents = self.tangents()
        lift = self._zero()
        if self._conditions.has_tangent():
            tangents[equation.state_index] = self._conditions.apply_tangent(lift)
        if not tangents and all(variable.tlm_value is None for _, variable in self._terms):
            return
        self.linearise()
        moving = equation.load_directions(tangents)
        load = equation.assemble(("tlm", moving), lambda: equation.along(-equation.form, moving))
        load = fd.Cofunction(lift.function_space().dual()) if load is None else load
        add_multiple(lift, 1.0, self.jacobian.solve(self._add_terms(load, "tlm_value", -1.0)))
        self.output.add_tlm_output(lift)

    def evaluate_hessian(self, markings: bool = False) -> None:
        equation = self.equation
        output = self.output
        if output.hessian_value is None or output.tlm_value is None:
            return
        if self.adj_state is None:
            raise RuntimeError("Call derivative() before hessian().")
        self.linearise()
        copy_values(equation.multiplier(1), self.adj_state)
        tangents = self.tangents() | {equation.state_index: output.tlm_value}
        moving = equation.load_directions(tangents)
        load = self._gradient(equation.state_index, None, moving)
        load.dat += output.hessian_value.dat
        self._pull_back(load, 2, moving, markings, "hessian_value")

    def _zero(self) -> fd.Function:
        return fd.Function(self.equation.state.function_space())

    def _pull_back(
        self,
        load: fd.Cofunction,
        order: int,
        moving: tuple[int, ...],
        markings: bool,
        kind: str,
    ) -> fd.Function:
        """Solve for the multiplier of this order, and return it.

        Each input gets its gradient, in its attribute of this ``kind``.
        """
        equation = self.equation
        conditions = self._conditions
        adjoint = self.jacobian.solve(duplicate(load), transpose=True)
        copy_values(equation.multiplier(order), adjoint)
        gradients = {
            index: self._gradient(index, order, moving) for index in self.relevant(markings)
        }
        old = equation.old_index
        if conditions.moving(markings):
            reactions = self._gradient(equation.state_index, order, ())
            reactions.dat += load.dat
            conditions.pull_back(reactions, markings, kind)
            if old is not None and old not in gradients:
                conditions.pull_back(self._gradient(old, order, moving), markings, kind)
        if old in gradients:
            conditions.pull_back(gradients[old], markings, kind)
        for index, gradient in gradients.items():
            accumulate(self.inputs[index], kind, gradient)
        self._pull_back_terms(adjoint, markings, kind, -1.0)
        return adjoint

    def _gradient(self, index: int, order: int | None, moving: tuple[int, ...]) -> fd.Cofunction:
        """Differentiate, in one slot, the Lagrangian of ``order`` plus the first one's tangent."""
        equation = self.equation

        def derive() -> ufl.Form:
            form = equation.along(equation.lagrangian(1), moving)
            return form + equation.lagrangian(order) if order else form

        return equation.gradient(index, (order, moving), derive)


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

        def precondition(_: PETSc.PC, right: PETSc.Vec, left: PETSc.Vec) -> None:
            with load.dat.vec_wo as vector:
                right.copy(vector)
            try:
                with jacobian.solve(load, keep=True).dat.vec_ro as solution:
                    solution.copy(left)
            except fd.ConvergenceError as error:  # PETSc would wrap it, so SNES gets NaN.
                failures.append(error)
                left.set(float("nan"))

        load = fd.Cofunction(equation.state.function_space().dual())
        failures: list[fd.ConvergenceError] = []
        self._snes.setFunction(evaluate, self._residual)
        self._snes.setJacobian(lambda *_: None, jacobian.matrix())
        self._snes.ksp.getPC().setPythonContext(SimpleNamespace(apply=precondition))
        with equation.state.dat.vec_ro as state:
            state.copy(self._iterate)
        with self._options.inserted_options():
            self._snes.solve(None, self._iterate)
        with equation.state.dat.vec_wo as state:
            self._iterate.copy(state)
        if failures:
            raise failures[-1]
        reason = self._snes.getConvergedReason()
        if reason < 0:  # type: ignore[operator]
            raise fd.ConvergenceError(f"Newton's method failed with SNES reason {reason}.")


def _position(items: list[Terminal], wanted: Terminal) -> int:
    """Return the index by identity: == on UFL objects builds an expression."""
    return next(index for index, item in enumerate(items) if item is wanted)
