"""What the benchmarks share: the floor, a stopwatch and Markdown tables."""

import gc
import sys
import time
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler

ROOT = Path(__file__).parent.parent
sys.path += [str(ROOT / "tests"), str(ROOT / "demos")]
PETSc.Options()["options_left"] = False

import problems  # noqa: E402

from firedrake_vmpt.phasefield import ginzburg_landau, interpolate_materials  # noqa: E402

GO_ON = {"error_on_nonconvergence": False}


def megabytes(kind):
    status = Path("/proc/self/status").read_text()
    return int(status.partition(kind + ":")[2].split()[0]) / 1000


def timed(task, *arguments, **keywords):
    gc.collect()
    started = time.perf_counter()
    outcome = task(*arguments, **keywords)
    return outcome, time.perf_counter() - started


class Table:
    """Prints each row as it comes."""

    def __init__(self, title, *columns):
        PETSc.Sys.Print(f"\n{title}\n")
        self.lines = []
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
        self.lines.append("| " + " | ".join(texts) + " |")
        PETSc.Sys.Print(self.lines[-1])


class Floor:
    """The cantilever's j and j' written by hand.

    That is one assembly into a kept matrix, one numeric CHOLMOD factorisation, one
    back-substitution, and the assembly of j and j'.
    """

    def __init__(self, n):
        mesh = problems.cantilever_mesh(n)
        self.phi, space = Function(FunctionSpace(mesh, "CG", 1)), VectorFunctionSpace(mesh, "CG", 1)
        self._u, v, wall = Function(space), TestFunction(space), DirichletBC(space, 0, 1)
        stiffness = interpolate_materials(self.phi, [5000.0, 10.0])
        energy = 0.5 * ginzburg_landau(self.phi, Constant(0.04)) * dx
        self._stiffness = get_assembler(
            problems.elasticity(stiffness, TrialFunction(space), v), bcs=wall, mat_type="aij"
        )
        self._value = get_assembler(problems.tip_load(mesh, self._u) + energy)
        lagrangian = energy - problems.elasticity(stiffness, self._u, self._u)
        self._derivative = get_assembler(derivative(lagrangian, self.phi))
        self._matrix, self._gradient = self._stiffness.assemble(), self._derivative.allocate()
        self._matrix.petscmat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._load = assemble(problems.tip_load(mesh, v), bcs=wall)
        self._ksp = PETSc.KSP().create(mesh.comm)
        self._ksp.setOperators(self._matrix.petscmat)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("cholesky")
        self._ksp.getPC().setFactorSolverType("cholmod")
        self._samples = []
        self.evaluate()

    def evaluate(self):
        self._stiffness.assemble(tensor=self._matrix)
        with self._load.dat.vec_ro as load, self._u.dat.vec_wo as u:
            self._ksp.solve(load, u)
        return self._value.assemble(), self._derivative.assemble(tensor=self._gradient)

    def measure(self, repeats=7):
        """Return the median of all timings so far. Call it before and after what it is to scale."""
        self._samples += [timed(self.evaluate)[1] for _ in range(repeats)]
        return float(np.median(self._samples))
