"""Solvers for one bilinear form, which keep their matrix and their factors or preconditioner."""

from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ...compat import Parameters, TapedSolve, assembler, keep_matrix
from ...fem.values import copy_values, duplicate
from ...linalg.factor import MUMPS, LinearSolver, cholesky_parameters, is_symmetric
from .options import is_direct, is_division

Solver = tuple[fd.LinearVariationalProblem, fd.LinearVariationalSolver]

# PETSc's transposed solve is wrong with SuperLU_DIST. These packages are tested.
TRANSPOSING_PACKAGES = ("mumps", "petsc", "cholmod")


def linear_solver(
    form: ufl.Form, preconditioner: ufl.Form | None, bcs: list[fd.DirichletBC], solve: TapedSolve
) -> "Factors | Diagonal | FiredrakeSolver":
    """Return a solver that honours the user's options."""
    parameters = solve.linear_parameters
    space = form.arguments()[0].function_space()
    package = parameters.get("pc_factor_mat_solver_type", "petsc" if space.comm.size == 1 else "")
    is_real = any(part.ufl_element().family() == "Real" for part in space)
    is_plain = not solve.keywords and not is_real and preconditioner is None
    if is_plain and is_division(parameters) and len(space) == 1:
        return Diagonal(form, bcs)
    if not is_plain or not is_direct(parameters):
        return FiredrakeSolver(form, preconditioner, bcs, solve)
    if parameters == dict(fd.LinearVariationalSolver.DEFAULT_KSP_PARAMETERS):
        fastest = cholesky_parameters(space.comm.size)
        choices = [fastest, MUMPS | {"pc_type": "cholesky"}, MUMPS | {"pc_type": "lu"}]
        return Factors(form, bcs, choices)
    if package in TRANSPOSING_PACKAGES:
        return Factors(form, bcs, [{k: v for k, v in parameters.items() if k != "mat_type"}])
    return FiredrakeSolver(form, None, bcs, solve)


class Factors:
    """A direct solver, which takes the first set of options among the ``choices`` that works."""

    def __init__(
        self, form: ufl.Form, bcs: list[fd.DirichletBC], choices: list[Parameters]
    ) -> None:
        self._assembler = assembler(form, bcs=bcs, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._solver: LinearSolver | None = None
        self._choices = choices
        self._choice = 0
        self.is_symmetric = False

    def update(self) -> None:
        matrix = self._assembler.assemble(tensor=self._matrix).petscmat
        last = len(self._choices) - 1
        if not np.isfinite(matrix.norm()):
            raise ConvergenceError("The matrix of a linear solve has entries that are not finite.")
        self.is_symmetric = is_symmetric(matrix)
        for choice in range(self._choice if self.is_symmetric else last, last + 1):
            if choice != self._choice:
                self._start_again(choice)
            is_cholesky = self._choices[choice]["pc_type"] == "cholesky"
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_cholesky)
            self._solver = self._solver or LinearSolver(matrix, self._choices[choice])
            if self._solver.set_up():
                return
        self._start_again(0)
        raise ConvergenceError("The factorisation of a linear solve's matrix failed.")

    def assembled(self) -> PETSc.Mat:
        return self._matrix.petscmat

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        assert self._solver is not None
        solution = fd.Function(load.function_space().dual())
        ksp = self._solver.ksp
        with load.dat.vec_ro as right, solution.dat.vec_wo as left:
            if transpose and not self.is_symmetric:
                ksp.solveTranspose(right, left)
            else:
                ksp.solve(right, left)
        if ksp.is_diverged:
            reason = ksp.getConvergedReason()
            self._start_again(0)
            raise ConvergenceError(f"A linear solve failed with reason {reason}.")
        return solution

    def _start_again(self, choice: int) -> None:
        self._choice = choice
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None


class Diagonal:
    """Divides by the diagonal, as one step of Jacobi's method does. That solves a lumped mass."""

    is_symmetric = True

    def __init__(self, form: ufl.Form, bcs: list[fd.DirichletBC]) -> None:
        self._form = form
        self._bcs = bcs
        self._assembler = assembler(form, diagonal=True)
        self._diagonal = self._assembler.allocate()

    def update(self) -> None:
        values = self._assembler.assemble(tensor=self._diagonal).dat.data
        values[values == 0] = 1.0  # As in PETSc.

    def assembled(self) -> PETSc.Mat:
        return fd.assemble(self._form, bcs=self._bcs, mat_type="aij").petscmat

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        solution = fd.Function(load.function_space().dual())
        np.divide(load.dat.data_ro, self._diagonal.dat.data_ro, out=solution.dat.data_wo)
        return solution


class FiredrakeSolver:
    """Any other solver, set up by Firedrake so that all of its preconditioners work."""

    def __init__(
        self,
        form: ufl.Form,
        preconditioner: ufl.Form | None,
        bcs: list[fd.DirichletBC],
        solve: TapedSolve,
    ) -> None:
        self._forms = (form, preconditioner)
        self._bcs = bcs
        self._solve = solve
        self._solution = fd.Function(form.arguments()[0].function_space())
        self._load = fd.Cofunction(self._solution.function_space().dual())
        # These are by whether the solver is the transposed one.
        self._solvers: dict[bool, Solver] = {}
        self._is_assembled: set[bool] = set()
        self._is_symmetric: bool | None = None
        self._can_update = True

    def update(self) -> None:
        if not self._can_update:
            self._solvers.clear()
        self._is_assembled.clear()
        self._is_symmetric = None

    @property
    def is_symmetric(self) -> bool:
        if self._is_symmetric is None and False in self._is_assembled:
            self._is_symmetric = is_symmetric(self._matrix())
        return bool(self._is_symmetric) and False in self._is_assembled

    def assembled(self) -> PETSc.Mat:
        """Assemble the form afresh: the user's solver may not store its entries."""
        return fd.assemble(self._forms[0], bcs=self._bcs, mat_type="aij").petscmat

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        """Solve. The adjoint swaps the null spaces of the load and of the solution."""
        copy_values(self._load, load)
        if not transpose or not self.is_symmetric:
            return self._solve_once(transpose)
        if "nullspace" in self._solve.keywords:
            with self._load.dat.vec as vector:
                self._matrix().getNullSpace().remove(vector)
        solution = self._solve_once(False)
        if "transpose_nullspace" in self._solve.keywords:
            with solution.dat.vec as vector:
                self._matrix().getTransposeNullSpace().remove(vector)
        return solution

    def _solve_once(self, is_transposed: bool) -> fd.Function:
        was_kept = is_transposed in self._solvers
        if was_kept:  # Some nested preconditioners fail when they are set up a second time.
            with suppress(PETSc.Error, ConvergenceError):
                return self._solve_by(self._solvers.pop(is_transposed), is_transposed)
        solution = self._solve_by(self._new_solver(is_transposed), is_transposed)
        self._can_update &= not was_kept
        return solution

    def _solve_by(self, kept: Solver, is_transposed: bool) -> fd.Function:
        problem, solver = kept
        # Splits and coarse levels copy this flag when they are made, and keep it for good. So it
        # is off whenever the preconditioner is set up.
        keep_matrix(problem, is_transposed in self._is_assembled)
        self._is_assembled.discard(is_transposed)
        self._solution.zero()
        solver.solve()
        self._solvers[is_transposed] = kept  # One that has failed may fail from then on.
        self._is_assembled.add(is_transposed)
        return duplicate(self._solution)

    def _matrix(self) -> PETSc.Mat:
        return self._solvers[False][1].snes.ksp.getOperators()[0]

    def _new_solver(self, is_transposed: bool) -> Solver:
        form, preconditioner = self._forms
        spaces = dict(self._solve.keywords)
        if is_transposed:
            form = fd.adjoint(form)
            preconditioner = None if preconditioner is None else fd.adjoint(preconditioner)
            spaces["nullspace"] = self._solve.keywords.get("transpose_nullspace")
            spaces["transpose_nullspace"] = self._solve.keywords.get("nullspace")
        problem = fd.LinearVariationalProblem(
            form, self._load, self._solution, self._bcs, preconditioner
        )
        solver = fd.LinearVariationalSolver(
            problem,
            solver_parameters=self._solve.linear_parameters,
            appctx=dict(self._solve.context),
            **spaces,
        )
        return problem, solver
