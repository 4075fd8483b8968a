"""Solvers for one bilinear form, which keep their matrix and their factors or preconditioner."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ...compat import Parameters, TapedSolve
from ...fem.values import copy_values, duplicate
from ...linalg.factor import MUMPS, LinearSolver, cholesky_parameters, is_symmetric
from .options import is_direct, is_division

# PETSc's transposed solve is wrong with SuperLU_DIST. These packages are tested.
TRANSPOSING_PACKAGES = ("mumps", "petsc", "cholmod")


def linear_solver(
    form: ufl.Form, preconditioner: ufl.Form | None, bcs: list[fd.DirichletBC], solve: TapedSolve
) -> "Factors | Diagonal | FiredrakeSolver":
    """Return a solver that honours the user's options."""
    parameters, space = solve.linear_parameters, form.arguments()[0].function_space()
    package = parameters.get("pc_factor_mat_solver_type", "petsc" if space.comm.size == 1 else "")
    is_real = any(part.ufl_element().family() == "Real" for part in space)
    is_plain = not solve.keywords and not is_real and preconditioner is None
    if is_plain and is_division(parameters) and len(space) == 1:
        return Diagonal(form, bcs)
    if not is_plain or not is_direct(parameters):
        return FiredrakeSolver(form, preconditioner, bcs, solve)
    if parameters == dict(fd.LinearVariationalSolver.DEFAULT_KSP_PARAMETERS):
        fastest = cholesky_parameters(space.comm.size)
        ladder = [fastest, MUMPS | {"pc_type": "cholesky"}, MUMPS | {"pc_type": "lu"}]
        return Factors(form, bcs, ladder)
    if package in TRANSPOSING_PACKAGES:
        return Factors(form, bcs, [{k: v for k, v in parameters.items() if k != "mat_type"}])
    return FiredrakeSolver(form, None, bcs, solve)


class Factors:
    """A direct solver, which takes the first set of options on the ``ladder`` that works."""

    def __init__(self, form: ufl.Form, bcs: list[fd.DirichletBC], ladder: list[Parameters]) -> None:
        self._assembler = get_assembler(form, bcs=bcs, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._solver: LinearSolver | None = None
        self._ladder, self._rung = ladder, 0
        self.is_symmetric = False

    def update(self) -> None:
        matrix, last = self._assembler.assemble(tensor=self._matrix).petscmat, len(self._ladder) - 1
        if not np.isfinite(matrix.norm()):
            raise ConvergenceError("The matrix of a linear solve has entries that are not finite.")
        self.is_symmetric = is_symmetric(matrix)
        for rung in range(self._rung if self.is_symmetric else last, last + 1):
            if rung != self._rung:
                self._start_again(rung)
            is_cholesky = self._ladder[rung]["pc_type"] == "cholesky"
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_cholesky)
            self._solver = self._solver or LinearSolver(matrix, self._ladder[rung])
            if self._solver.set_up():
                return
        self._start_again(0)
        raise ConvergenceError("The factorisation of a linear solve's matrix failed.")

    def assembled(self) -> PETSc.Mat:
        return self._matrix.petscmat

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        assert self._solver is not None
        solution, ksp = fd.Function(load.function_space().dual()), self._solver.ksp
        with load.dat.vec_ro as right, solution.dat.vec_wo as left:
            (ksp.solveTranspose if transpose and not self.is_symmetric else ksp.solve)(right, left)
        if ksp.is_diverged:
            reason = ksp.getConvergedReason()
            self._start_again(0)
            raise ConvergenceError(f"A linear solve failed with reason {reason}.")
        return solution

    def _start_again(self, rung: int) -> None:
        self._rung = rung
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None


class Diagonal:
    """Divides by the diagonal, as one step of Jacobi's method does. That solves a lumped mass."""

    is_symmetric = True

    def __init__(self, form: ufl.Form, bcs: list[fd.DirichletBC]) -> None:
        self._form, self._bcs = form, bcs
        self._assembler = get_assembler(form, diagonal=True)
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
        self._form, self._preconditioner, self._bcs = form, preconditioner, bcs
        self._solve, self._spaces = solve, solve.keywords
        self._solution = fd.Function(form.arguments()[0].function_space())
        self._load = fd.Cofunction(self._solution.function_space().dual())
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}
        self._is_assembled = False

    def update(self) -> None:
        for solver in self._solvers.values():
            solver.invalidate_jacobian()
        self._is_assembled = False
        vars(self).pop("_is_symmetric", None)

    @property
    def is_symmetric(self) -> bool:
        return self._is_assembled and self._is_symmetric

    @cached_property
    def _is_symmetric(self) -> bool:
        return is_symmetric(self._solvers[False].snes.ksp.getOperators()[0])

    def assembled(self) -> PETSc.Mat:
        """Assemble the form afresh: the user's solver may not store its entries."""
        return fd.assemble(self._form, bcs=self._bcs, mat_type="aij").petscmat

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        """Solve. The adjoint of a solve that leaves out a null space leaves it out of the load."""
        is_transposed = transpose and not self.is_symmetric
        was_assembled, self._is_assembled = self._is_assembled, False
        # A solver that fails is not put back, since it may fail from then on.
        solver = self._solvers.pop(is_transposed, None) or self._new_solver(is_transposed)
        copy_values(self._load, load)
        if transpose and not is_transposed and "nullspace" in self._spaces:
            with self._load.dat.vec as vector:
                solver.snes.ksp.getOperators()[0].getNullSpace().remove(vector)
        self._solution.zero()
        solver.solve()
        self._solvers[is_transposed] = solver
        self._is_assembled = was_assembled or not is_transposed
        return duplicate(self._solution)

    def _new_solver(self, is_transposed: bool) -> fd.LinearVariationalSolver:
        form, preconditioner, spaces = self._form, self._preconditioner, dict(self._spaces)
        if is_transposed:
            form = fd.adjoint(form)
            preconditioner = None if preconditioner is None else fd.adjoint(preconditioner)
            spaces["nullspace"] = self._spaces.get("transpose_nullspace")
            spaces["transpose_nullspace"] = self._spaces.get("nullspace")
        problem = fd.LinearVariationalProblem(
            form, self._load, self._solution, self._bcs, preconditioner, constant_jacobian=True
        )
        parameters, context = self._solve.linear_parameters, dict(self._solve.context)
        return fd.LinearVariationalSolver(
            problem, solver_parameters=parameters, appctx=context, **spaces
        )
