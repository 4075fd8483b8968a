"""Solvers for one bilinear form, which keep their matrix and their factors or preconditioner."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.assemble import get_assembler
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ..core.factor import MUMPS, LinearSolver, cholesky_parameters
from .template import copy_values, duplicate


def flat_parameters(keywords: dict[str, Any]) -> dict[str, Any]:
    return dict(petsctools.flatten_parameters(keywords.get("solver_parameters") or {}))


def linear_solver(
    form: ufl.Form, bcs: list[fd.DirichletBC], keywords: dict[str, Any]
) -> "Factors | FiredrakeSolver":
    """Return a solver that honours the user's ``keywords``."""
    parameters = {k: v for k, v in flat_parameters(keywords).items() if not k.startswith("snes_")}
    space = form.arguments()[0].function_space()
    is_plain = (
        keywords.keys() <= {"solver_parameters"}
        and all(part.ufl_element().family() != "Real" for part in space)
        and parameters.get("mat_type", "aij") == "aij"
    )
    if is_plain and (not parameters or parameters.get("pc_type") in ("lu", "cholesky")):
        parameters.pop("mat_type", None)
        return Factors(form, bcs, parameters)
    return FiredrakeSolver(form, bcs, keywords | {"solver_parameters": parameters})


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Compare Ax with Aᵀx for a random x, row by row, since rows may differ in scale."""
    probe, product = matrix.createVecs()
    transposed = product.duplicate()
    probe.array[:] = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, probe.getLocalSize())
    matrix.mult(probe, product)
    matrix.multTranspose(probe, transposed)
    sizes = np.abs(product.array_r)
    if matrix.getType().endswith("aij"):
        matrix.getDiagonal(probe)
        sizes += np.abs(probe.array_r)
    agree = bool(np.all(np.abs(product.array_r - transposed.array_r) <= 1e-11 * sizes))
    for vector in (probe, product, transposed):
        vector.destroy()
    return all(matrix.comm.tompi4py().allgather(agree))


class Factors:
    """A direct solver. Without ``parameters``, it takes the first of LLᵀ, LDLᵀ, LU that works."""

    def __init__(
        self, form: ufl.Form, bcs: list[fd.DirichletBC], parameters: dict[str, Any]
    ) -> None:
        self._assembler = get_assembler(form, bcs=bcs, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._solver: LinearSolver | None = None
        self._ladder = [{"ksp_rtol": 1e-7, **parameters}]
        if not parameters:
            fastest = cholesky_parameters(self._matrix.petscmat.comm.size)
            self._ladder = [fastest, MUMPS | {"pc_type": "cholesky"}, MUMPS | {"pc_type": "lu"}]
        self.is_symmetric = False

    def update(self) -> None:
        matrix = self._assembler.assemble(tensor=self._matrix).petscmat
        if not np.isfinite(matrix.norm()):
            raise ConvergenceError("The matrix of a linear solve has entries that are not finite.")
        self.is_symmetric = is_symmetric(matrix)
        while len(self._ladder) > 1 and not self.is_symmetric:
            self._step_down()
        while True:
            if self._ladder[0]["pc_type"] == "cholesky":
                matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._solver = self._solver or LinearSolver(matrix, self._ladder[0])
            if self._solver.set_up():
                return
            if len(self._ladder) == 1:
                self._solver.destroy()
                self._solver = None
                raise ConvergenceError("The factorisation of a linear solve's matrix failed.")
            self._step_down()

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        assert self._solver is not None
        solution, ksp = fd.Function(load.function_space().dual()), self._solver.ksp
        with load.dat.vec_ro as right, solution.dat.vec_wo as left:
            (ksp.solveTranspose if transpose else ksp.solve)(right, left)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(f"A linear solve failed with reason {ksp.getConvergedReason()}.")
        return solution

    def _step_down(self) -> None:
        self._ladder.pop(0)
        self._matrix.petscmat.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None


class FiredrakeSolver:
    """Any other solver, set up by Firedrake so that all of its preconditioners work."""

    def __init__(self, form: ufl.Form, bcs: list[fd.DirichletBC], keywords: dict[str, Any]) -> None:
        self._form, self._bcs, self._keywords = form, bcs, keywords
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

    def solve(self, load: fd.Cofunction, transpose: bool) -> fd.Function:
        if transpose not in self._solvers:
            form = fd.adjoint(self._form) if transpose else self._form
            problem = fd.LinearVariationalProblem(
                form, self._load, self._solution, bcs=self._bcs, constant_jacobian=True
            )
            self._solvers[transpose] = fd.LinearVariationalSolver(problem, **self._keywords)
        copy_values(self._load, load)
        self._solution.zero()
        self._solvers[transpose].solve()
        self._is_assembled |= not transpose
        return duplicate(self._solution)
