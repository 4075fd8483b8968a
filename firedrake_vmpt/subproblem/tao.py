"""The subproblem by PETSc TAO.

TAO's Newton method for bounds minimises an augmented Lagrangian for the linear constraints and
the nodal sums. TAO's own ALMM is not used, since it hands its inner solver no Hessian, and then
the work grows with the mesh. A last projection makes the step admissible to round-off.
"""

from typing import cast

import numpy as np
import petsctools
import scipy.sparse
from petsc4py import PETSc

from ..linalg.factor import options_manager
from ..linalg.layout import EPSILON, Array, owned_rows, set_option
from .failures import FACTORISATION, PASS, Unfinished, ksp_complaint, reading_options
from .projection import project_nodes
from .quadratic import ROUNDING, Quadratic, SubproblemSolver

# The weight of a constraint's square, relative to the metric's diagonal.
PENALTY = 10.0
# Each update of the multipliers gains about a digit, unless the rows are nearly dependent.
MOST_UPDATES = 60
# Rounding has taken over when TAO has given up this often and the error has not halved.
MOST_STALLS = 2
# Entries are rescaled only by powers of this, since multigrid needs one unit for a whole field.
UNIT_STEP = 100.0
# The gradient understates the error in smooth directions, so it must fall this much further.
GRADIENT_MARGIN = 10
# This fraction of the diagonal lets the preconditioner of a seminorm be factorised.
SHIFT = 1e-8
# TAO's methods that keep bounds, with what each puts before the options of its linear solver.
BOUNDED_TYPES = {
    **dict.fromkeys(("bnls", "bntr", "bntl"), "tao_bnk_"),
    **dict.fromkeys(("tron", "bqnls", "bqnkls", "bqnktr", "bqnktl", "blmvm", "bncg"), ""),
}
DEFAULTS: dict[str, object] = {
    "tao_type": "bnls",
    "tao_max_it": 200,  # Newton's method frees one layer of nodes in each iteration.
    "tao_max_funcs": 10**9,  # The iterations are limit enough.
    "ksp_rtol": 1e-3,  # More is wasted while the active set still changes.
    "tao_bnk_as_tol": 1e-8,  # TAO's own value fixes entries that are well off their bounds.
}
# The line search of bqnkls shifts its matrix after a poor step, and TAO then cannot solve with it.
# So it gets no shift, and BFGS in place of SR1, which would need one.
WITHOUT_SHIFT: dict[str, object] = {"tao_bnk_imax": 0, "tao_bqnk_mat_type": "lmvmbfgs"}
_TAO = PETSc.TAO.ConvergedReason
TAO_WORDS = {
    _TAO.DIVERGED_MAXITS: "reached its limit on iterations. Raise tao_max_it.",
    _TAO.DIVERGED_MAXFCN: "reached its limit on evaluations. Raise tao_max_funcs.",
    _TAO.DIVERGED_NAN: 'met a NaN or an infinity. Use the subproblem solver "pdas".',
    _TAO.DIVERGED_LS_FAILURE: "found no lower point on its line. Raise subproblem_rtol.",
    _TAO.DIVERGED_TR_REDUCTION: "shrank its trust region to nothing. Raise subproblem_rtol.",
}


class TaoSolver(SubproblemSolver):
    """TAO's solves, with an update of the multipliers after each."""

    def improve(self, accuracy: float) -> None:
        self._complaint = ""
        lagrangian = _Lagrangian(self.problem)
        self.first_step = lagrangian.first_step
        self.multipliers = lagrangian.multipliers
        if not self.layout.any(self.first_step):
            return
        scaled = np.zeros(self.layout.size)
        allowed = accuracy / GRADIENT_MARGIN * lagrangian.first_residual
        change = np.inf
        stalls = 0
        tao = PETSc.TAO().create(self.layout.petsc_comm)
        try:
            self._pose(tao, lagrangian, self.layout.wrap(scaled))
            tao.setTolerances(gatol=allowed, grtol=0.0, gttol=0.0)
            options = self._read_options(tao)
            for _ in range(MOST_UPDATES):
                try:
                    self._run(tao, options)
                finally:
                    self.steps += tao.getIterationNumber()
                    self.latest = self.admissible.move(self.best.v, lagrangian.units * scaled)
                previous, change = change, lagrangian.update(lagrangian.units * scaled)
                self.multipliers = lagrangian.multipliers
                reason = cast(int, tao.getConvergedReason())
                if reason < 0 and change > previous / 2:
                    stalls += 1
                if change <= allowed or stalls == MOST_STALLS:
                    break
        finally:
            tao.destroy()
        if reason < 0:
            unknown = f"gave up with PETSc's reason {reason}. Change tao_type."
            raise Unfinished(f"TAO {TAO_WORDS.get(reason, unknown)}")
        if change > allowed:
            raise Unfinished(ROUNDING)
        self.fall_back()

    def complaint(self) -> str:
        return self._complaint

    def _run(self, tao: PETSc.TAO, options: petsctools.OptionsManager) -> None:
        try:
            with options.inserted_options():
                tao.solve()
        except PETSc.Error as error:
            cause = self.callers_error or error.__cause__
            if cause is not None:  # PETSc wraps what its callbacks raise.
                raise cause from cause.__cause__
            self._watch(tao)
            # The line search raises an error when rounding has made its data inconsistent.
            if "TaoLineSearchApply" in str(error):
                raise Unfinished(ROUNDING) from None
            raise

    def _watch(self, tao: PETSc.TAO) -> None:
        """Read the linear solver's reason. TAO would hide a failure by taking gradient steps."""
        ksp = tao.getKSP()
        if ksp:
            self._complaint = ksp_complaint(ksp)

    def _read_options(self, tao: PETSc.TAO) -> petsctools.OptionsManager:
        algebra = self.algebra
        chosen = DEFAULTS | algebra.choose(self.problem.operator.sparse, self.layout.global_size)
        if "ksp_type" not in algebra.given:  # TAO's own Krylov method sees the whole Hessian.
            del chosen["ksp_type"]
        if chosen["tao_type"] not in BOUNDED_TYPES:
            raise ValueError(
                f"The tao_type {chosen['tao_type']} cannot keep bounds with a matrix-free Hessian. "
                f"Use one of {', '.join(BOUNDED_TYPES)}."
            )
        if chosen["tao_type"] == "bqnkls":
            chosen = WITHOUT_SHIFT | chosen
        linear = BOUNDED_TYPES[str(chosen["tao_type"])]
        parameters = {k if k.startswith("tao_") else linear + k: v for k, v in chosen.items()}
        options = options_manager(parameters, algebra.prefix)
        with reading_options():
            options.set_from_options(tao)
        return options

    def _pose(self, tao: PETSc.TAO, lagrangian: "_Lagrangian", solution: PETSc.Vec) -> None:
        admissible = self.admissible
        layout = self.layout
        tao.setSolution(solution)
        bounds = (admissible.lower / lagrangian.units, admissible.upper / lagrangian.units)
        lower, upper = (layout.wrap(b.clip(PETSc.NINFINITY, PETSc.INFINITY)) for b in bounds)
        tao.setVariableBounds((lower, upper))
        tao.setObjectiveGradient(lagrangian.evaluate, solution.duplicate())
        sizes = (layout.size, layout.global_size)
        hessian = PETSc.Mat().createPython((sizes, sizes), lagrangian, comm=layout.petsc_comm)
        set_option(hessian, PETSc.Mat.Option.SYMMETRIC, True)
        hessian.setUp()
        tao.setHessian(lagrangian.linearise, hessian, lagrangian.sparse_part())
        tao.setMonitor(self._watch)


class _Lagrangian:
    """q plus the penalties, as a function of v/units, scaled so that TAO sees numbers near 1."""

    def __init__(self, problem: Quadratic) -> None:
        self.problem = problem
        self.admissible = admissible = problem.admissible
        self._layout = admissible.layout
        diagonal = problem.operator.diagonal
        # One projected gradient step gives the units and a start for all multipliers.
        first = problem.project(-problem.linear / diagonal, problem.origin.v)
        self.multipliers = first.multipliers
        self.first_step = problem.finite(first.x)
        size = self._layout.global_size
        exponents = np.log(diagonal) / np.log(UNIT_STEP) / 2
        self._scales = UNIT_STEP ** np.round(self._layout.sum(exponents.sum()) / size - exponents)
        self._unit = self._layout.max(np.abs(first.x / self._scales))
        self.units = self._unit * self._scales
        self._hessian_unit = self._layout.dot(self._scales, diagonal * self._scales) / size
        self._gradient_unit = self._hessian_unit * self._unit or 1.0
        self.first_residual = self._length(diagonal * first.x)
        target = -(problem.linear + self.multipliers @ admissible.rows) / diagonal
        problem.budget.spend(PASS)
        self._sum_gradient = (target - project_nodes(admissible, diagonal, target)[1]) * diagonal
        self._sums = _sum_penalty(problem)
        self._row_weights = PENALTY / admissible.row_lengths(diagonal) ** 2
        self._active = np.ones(len(admissible.rows), bool)

    def evaluate(self, _: PETSc.TAO, scaled: PETSc.Vec, gradient: PETSc.Vec) -> float:
        v = self.units * scaled.array_r
        # Splitting off the large constant terms keeps small changes in the value visible.
        linear = self.problem.linear + self._sum_gradient + self.multipliers @ self.admissible.rows
        product = self.problem.product(v) + self._sums @ v
        values = self.admissible.row_values(v)
        shifted = values + self.multipliers / self._row_weights
        slack = np.clip(shifted, self.admissible.row_lower, self.admissible.row_upper)
        extra = self._row_weights * (values - slack)
        total = product + linear + extra @ self.admissible.rows
        gradient.array[:] = self._scales * total / self._gradient_unit
        value = self._layout.dot(v, product / 2 + linear) - self.multipliers @ slack
        value += extra @ (extra / self._row_weights) / 2
        return float(value) / (self._gradient_unit * self._unit)

    def linearise(self, _: PETSc.TAO, scaled: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.problem.budget.spend(FACTORISATION)
        if EPSILON * self._layout.max(np.abs(scaled.array_r)) > 1:  # It is running away.
            raise Unfinished(ROUNDING)
        multipliers = self._next_multipliers(self.units * scaled.array_r)
        self._active = self.admissible.equalities | (multipliers != 0)

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, product: PETSc.Vec) -> None:
        v = self._scales * direction.array_r
        admissible = self.admissible
        penalties = self._active * self._row_weights * admissible.row_values(v)
        total = self.problem.product(v) + self._sums @ v + penalties @ admissible.rows
        product.array[:] = self._scales * total / self._hessian_unit

    def sparse_part(self) -> PETSc.Mat:
        operator = self.problem.operator
        layout = self._layout
        local = (self._sums + scipy.sparse.diags_array(SHIFT * operator.diagonal)).tocsr()
        rows = operator.scale * owned_rows(operator.sparse.petsc)
        rows = rows + layout.with_global_columns(local)
        matrix = layout.matrix(rows / self._hessian_unit)
        scales = layout.wrap(self._scales)
        matrix.diagonalScale(scales, scales)
        set_option(matrix, PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def update(self, v: Array) -> float:
        """Move the multipliers, and return by how much that changes the scaled gradient."""
        updated = self._next_multipliers(v)
        sum_gradient = self._sums @ v
        change = sum_gradient + (updated - self.multipliers) @ self.admissible.rows
        self.multipliers = updated
        self._sum_gradient = self._sum_gradient + sum_gradient
        return self._length(change)

    def _next_multipliers(self, v: Array) -> Array:
        admissible = self.admissible
        shifted = admissible.row_values(v) + self.multipliers / self._row_weights
        violation = shifted - shifted.clip(admissible.row_lower, admissible.row_upper)
        return np.asarray(self._row_weights * violation)

    def _length(self, gradient: Array) -> float:
        scaled = self._scales * gradient / self._gradient_unit
        return float(np.sqrt(self._layout.dot(scaled, scaled)))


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
