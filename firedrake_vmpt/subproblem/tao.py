"""The subproblem by PETSc TAO.

TAO's Newton method for bounds minimises an augmented Lagrangian that holds the dense rows and
the nodal sums. TAO's own ALMM is not used, since it hands its inner solver no Hessian, and then
the work grows with the mesh. A last projection makes the step admissible to round-off.
"""

import numpy as np
import petsctools
import scipy.sparse
from petsc4py import PETSc

from ..linalg.factor import options_manager
from ..linalg.layout import Array, owned_rows, set_option
from ..linalg.operator import NegativeCurvatureError
from .face import Face
from .preconditioner import LinearAlgebra
from .projection import project_nodes
from .quadratic import Quadratic, Solution

# The weight of a constraint's square, relative to the metric's diagonal.
PENALTY = 10.0
# Each update of the multipliers gains about a digit, unless the rows are nearly dependent.
MOST_UPDATES = 60
# The gradient understates the error in smooth directions, so it must fall this much further.
GRADIENT_MARGIN = 10
# This share of the diagonal lets the preconditioner of a seminorm be factorised.
SHIFT = 1e-8
DEFAULTS: dict[str, object] = {
    "tao_type": "bnls",
    "tao_max_it": 200,  # Newton's method frees one layer of nodes in each iteration.
    "tao_max_funcs": 10**9,  # The iterations are limit enough.
    "tao_bnk_ksp_rtol": 1e-3,  # More is wasted while the active set still changes.
    "tao_bnk_as_tol": 1e-8,  # TAO's own value holds entries that are well off their bounds.
}


class TaoSolver:
    """Solves subproblems with TAO. ``solver_parameters`` may hold its ``tao_`` options."""

    def __init__(self, algebra: LinearAlgebra) -> None:
        self._algebra = algebra

    def solve(self, problem: Quadratic, accuracy: float) -> Solution:
        layout = problem.operator.layout
        lagrangian = _Lagrangian(problem)
        if lagrangian.unit == 0:
            return Solution(problem.origin.v, lagrangian.multipliers, 0)
        scaled, work = np.zeros(layout.size), 0
        tao, options = self._set_up(lagrangian, layout.wrap(scaled))
        allowed = accuracy / GRADIENT_MARGIN * lagrangian.first_residual
        try:
            for _ in range(MOST_UPDATES):
                tao.setTolerances(gatol=allowed, grtol=0.0, gttol=0.0)
                with options.inserted_options():
                    tao.solve()
                work += tao.getIterationNumber()
                if lagrangian.update(lagrangian.unit * scaled) <= allowed:
                    break
        finally:
            tao.destroy()
        return Solution(_descending(problem, lagrangian, scaled), lagrangian.multipliers, work)

    def close(self) -> None:
        """Do nothing: TAO keeps no factors between solves."""

    def _set_up(
        self, lagrangian: "_Lagrangian", solution: PETSc.Vec
    ) -> tuple[PETSc.TAO, petsctools.OptionsManager]:
        admissible, algebra = lagrangian.admissible, self._algebra
        layout = admissible.layout
        linear = algebra.choose(layout.global_size, layout.comm.size, columns=1)
        del linear["ksp_type"]
        parameters = {k if k.startswith("tao_") else f"tao_bnk_{k}": v for k, v in linear.items()}
        options = options_manager(DEFAULTS | parameters, algebra.prefix)
        tao = PETSc.TAO().create(layout.petsc_comm)
        tao.setSolution(solution)
        bounds = (admissible.lower / lagrangian.unit, admissible.upper / lagrangian.unit)
        lower, upper = (layout.wrap(b.clip(PETSc.NINFINITY, PETSc.INFINITY)) for b in bounds)
        tao.setVariableBounds((lower, upper))
        tao.setObjectiveGradient(lagrangian.evaluate, solution.duplicate())
        sizes = (layout.size, layout.global_size)
        hessian = PETSc.Mat().createPython((sizes, sizes), lagrangian, comm=layout.petsc_comm)
        set_option(hessian, PETSc.Mat.Option.SYMMETRIC, True)
        hessian.setUp()
        tao.setHessian(lagrangian.linearise, hessian, lagrangian.sparse_part())
        options.set_from_options(tao)
        return tao, options


class _Lagrangian:
    """q plus the penalties, as a function of v/unit, scaled so that TAO sees numbers near 1."""

    def __init__(self, problem: Quadratic) -> None:
        self.problem, self.admissible = problem, problem.admissible
        self._layout, admissible = problem.admissible.layout, problem.admissible
        diagonal = problem.operator.diagonal
        # One projected gradient step gives the units and a start for all multipliers.
        first = problem.project(-problem.linear / diagonal, problem.origin.v)
        self.multipliers, self.first_step = first.multipliers, first.x
        self.unit = self._layout.max(np.abs(first.x))
        self._stiffness = float(self._layout.sum(diagonal.sum())) / self._layout.global_size
        self._force = self._stiffness * self.unit or 1.0
        self.first_residual = self._length(diagonal * first.x)
        target = -(problem.linear + self.multipliers @ admissible.rows) / diagonal
        self._sum_forces = (target - project_nodes(admissible, diagonal, target)[1]) * diagonal
        self._sums = _sum_penalty(problem)
        lengths = self._layout.sum(
            np.einsum("ij,ij->i", admissible.rows, admissible.rows / diagonal)
        )
        self._row_weights = PENALTY / np.where(lengths > 0, lengths, 1.0)
        self._active = np.ones(len(lengths), bool)

    def evaluate(self, _: PETSc.TAO, scaled: PETSc.Vec, gradient: PETSc.Vec) -> float:
        v = self.unit * scaled.array_r
        # Splitting off the large constant forces keeps small changes in the value visible.
        linear = self.problem.linear + self._sum_forces + self.multipliers @ self.admissible.rows
        product, pushes = self.problem.operator(v) + self._sums @ v, self._row_forces(v)
        extra = pushes - self.multipliers
        gradient.array[:] = (product + linear + extra @ self.admissible.rows) / self._force
        values = self.admissible.row_values(v)
        slack = values - extra / self._row_weights
        value = self._layout.dot(v, product / 2 + linear) - self.multipliers @ slack
        return float(value + extra @ (extra / self._row_weights) / 2) / (self._force * self.unit)

    def linearise(self, _: PETSc.TAO, scaled: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._active = self.admissible.equalities | (
            self._row_forces(self.unit * scaled.array_r) != 0
        )

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, product: PETSc.Vec) -> None:
        v, admissible = direction.array_r, self.admissible
        pushes = self._active * self._row_weights * admissible.row_values(v)
        total = self.problem.operator(v) + self._sums @ v + pushes @ admissible.rows
        product.array[:] = total / self._stiffness

    def sparse_part(self) -> PETSc.Mat:
        operator, layout = self.problem.operator, self._layout
        local = (self._sums + scipy.sparse.diags_array(SHIFT * operator.diagonal)).tocsr()
        shape = (layout.size, layout.global_size)
        added = scipy.sparse.csr_array(
            (local.data, local.indices + layout.start, local.indptr), shape
        )
        rows = operator.scale * owned_rows(operator.sparse.petsc) + added
        matrix = layout.matrix(rows / self._stiffness)
        set_option(matrix, PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def update(self, v: Array) -> float:
        """Move the multipliers, and return by how much that changes the scaled gradient."""
        pushes, sum_forces = self._row_forces(v), self._sums @ v
        change = sum_forces + (pushes - self.multipliers) @ self.admissible.rows
        self.multipliers, self._sum_forces = pushes, self._sum_forces + sum_forces
        return self._length(change)

    def _row_forces(self, v: Array) -> Array:
        admissible = self.admissible
        shifted = admissible.row_values(v) + self.multipliers / self._row_weights
        excess = shifted - shifted.clip(admissible.row_lower, admissible.row_upper)
        return np.asarray(self._row_weights * excess)

    def _length(self, force: Array) -> float:
        return float(np.sqrt(self._layout.dot(force, force))) / self._force


def _sum_penalty(problem: Quadratic) -> scipy.sparse.csr_array:
    """Return the local matrix of the squared nodal sums."""
    size = len(problem.linear)
    matrix = scipy.sparse.csr_array((size, size))
    for block in problem.admissible.simplices:
        weights = PENALTY * block.of(problem.operator.diagonal).mean(axis=1)
        entries = np.arange(size)[block.entries]
        places = (np.arange(len(entries)) // block.phases, entries)
        sums = scipy.sparse.csr_array((np.ones(len(entries)), places), (len(weights), size))
        matrix = matrix + sums.T @ (sums * weights[:, None])
    return matrix.tocsr()


def _descending(problem: Quadratic, lagrangian: _Lagrangian, scaled: Array) -> Array:
    """Make TAO's step admissible, and no worse than the projected gradient step."""
    admissible, dot = problem.admissible, problem.operator.layout.dot
    v = admissible.move(problem.origin.v, lagrangian.unit * scaled)
    point = problem.nearest_holding(v, Face.through(admissible, v).sides)
    first = lagrangian.first_step
    curvature, slope = dot(first, problem.operator(first)), dot(first, problem.linear)
    if min(curvature, dot(point.v, point.gradient - problem.linear)) < 0:
        raise NegativeCurvatureError
    length = 1.0 if curvature <= -slope else max(-slope / curvature, 0.0)
    return point.v if point.value <= length * (slope + length * curvature / 2) else length * first
