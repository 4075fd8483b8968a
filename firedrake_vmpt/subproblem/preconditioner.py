"""Approximate inverses of the metric on one face."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..linalg.factor import MUMPS, LinearSolver, cholesky_parameters, options_manager
from ..linalg.layout import EPSILON, Array, Layout, set_option
from ..linalg.operator import NegativeCurvatureError, Operator, SparseMatrix
from .admissible import SUM_ROUND_OFF
from .face import FaceBasis, FaceRows
from .failures import (
    FACTORISATION,
    PIVOT_FAILURES,
    Budget,
    factor_failure,
    ksp_complaint,
    plain_error,
    reading_options,
)

# Multiples of the diagonal to add, in turn. The first lets a seminorm be factorised.
SHIFTS = (1e-11, 1e-6, 1e-4, 1e-2, 1.0, 1e2)
# By mesh dimension, the most free entries for which Cholesky beats multigrid.
DIRECT_LIMITS = {1: np.inf, 2: 300_000, 3: 30_000}
# On a Laplacian or a mass matrix, Cholesky loses from this size on, unless the mesh is 1D.
EASY_LIMIT = 5_000
# On several ranks the limits fall by this factor, since MUMPS analyses each face on one of them.
PARALLEL_LOSS = 25
# For one factorisation of a face, minimum degree orders five times as fast as METIS.
MINIMUM_DEGREE = {"mat_mumps_icntl_7": 0}
# A face's factors serve many solves and no second factorisation, and solve faster by columns.
SIMPLICIAL = {"mat_cholmod_final_super": False}
# Singular values of the equilibrated border below this fraction of the largest are rounding.
BORDER_RANK_TOLERANCE = 1e-15
# From this many rows on, as in a long memory, it pays to look for those that were solved before.
MANY_ROWS = 32
# TAO's own names for the options of its linear solver start like this.
TAO_LINEAR_PREFIX = re.compile(r"^tao_bnk_(?=(ksp|pc|mat|mg|sub)_)")
# Unit rows are the same if this many random projections of them agree to so many roundings.
PROJECTIONS = 3
ROUNDINGS = 64


@dataclass(frozen=True)
class LinearAlgebra:
    """How to invert the sparse part of the metric.

    Attributes
    ----------
    dimension
        The mesh's dimension, which decides how fast Cholesky factors fill in.
    parameters, prefix
        The user's PETSc options, which override the automatic choice. Those under ``prefix`` on
        the command line come first. An unknown type of solver raises a ValueError.
    """

    dimension: int = 2
    parameters: Mapping[str, object] = field(default_factory=dict)
    prefix: str | None = None

    def __post_init__(self) -> None:
        # Now, since a diagonal metric never gets to use them.
        for key, kind in (("ksp_type", PETSc.KSP), ("pc_type", PETSc.PC), ("tao_type", PETSc.TAO)):
            if key in self.given:
                with reading_options():
                    kind().create(PETSc.COMM_SELF).setType(str(self.given[key]))

    @cached_property
    def given(self) -> dict[str, object]:
        """All of the user's options. The defaults depend on them, so PETSc cannot merge them."""
        pairs = list(self.parameters.items())
        if self.prefix is not None:
            pairs += options_manager({}, self.prefix).parameters.items()
        return {TAO_LINEAR_PREFIX.sub("", key): value for key, value in pairs}

    def choose(self, matrix: SparseMatrix, size: int) -> dict[str, object]:
        """Return PETSc options for a face of ``size`` unknowns, by the whole matrix's kind."""
        ranks = matrix.layout.comm.size
        defaults: Mapping[str, object]
        if "pc_type" in self.given:
            defaults = MUMPS if self.given["pc_type"] in ("lu", "cholesky") else {}
        elif any(key.startswith("mat_mumps_") for key in self.given):
            defaults = {**MUMPS, "pc_type": "cholesky"}
        elif "pc_factor_mat_solver_type" in self.given or self._suits_cholesky(matrix, size):
            defaults = cholesky_parameters(ranks) | (MINIMUM_DEGREE if ranks > 1 else SIMPLICIAL)
        elif matrix.is_like_mass and not any(key.startswith("pc_") for key in self.given):
            defaults = {"pc_type": "jacobi"}
        else:
            defaults = self._multigrid()
        return {"ksp_type": "preonly", **defaults, **self.given}

    def _suits_cholesky(self, matrix: SparseMatrix, size: int) -> bool:
        limit = DIRECT_LIMITS.get(self.dimension, np.inf)
        if size > (limit if matrix.layout.serial else limit / PARALLEL_LOSS):
            return False
        if limit == np.inf or size <= EASY_LIMIT:
            return True
        return not (matrix.is_like_mass or matrix.is_like_laplacian)

    def _multigrid(self) -> dict[str, object]:
        if not PETSc.Sys.hasExternalPackage("hypre"):
            return {"pc_type": "gamg"}
        return {  # Sparse coarse levels and a symmetric cycle: it is set up often, and serves CG.
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_no_CF": True,
            "pc_hypre_boomeramg_relax_type_coarse": "symmetric-SOR/Jacobi",
            "pc_hypre_boomeramg_agg_nl": 1,
        }


class SparseInverse:
    """The inverse of ZᵀSZ: by its diagonal, by Cholesky factors, or by one multigrid cycle."""

    def __init__(
        self, operator: Operator, basis: FaceBasis, algebra: LinearAlgebra, budget: Budget
    ) -> None:
        self.matrix = matrix = operator.sparse
        self.basis = basis
        self.diagonal = basis.restrict_diagonal(matrix.diagonal)
        self._solver: LinearSolver | None = None
        self._cache: SolveCache | None = None
        self._total_shift = 0.0
        self.is_exact = True
        self.complaint = ""
        layout = basis.layout
        if matrix.is_diagonal or layout.global_size == 0:
            return
        parameters = algebra.choose(matrix, layout.global_size)
        if parameters["pc_type"] == "jacobi" and not algebra.given:
            self.is_exact = False  # Without a solver, a call divides by the diagonal.
            return
        reduced = basis.restrict_matrix(matrix)
        set_option(reduced, PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._input, self._output = reduced.createVecRight(), reduced.createVecLeft()
        for shift in SHIFTS:
            budget.spend(FACTORISATION)
            self._total_shift += shift
            self._input.array[:] = shift * self.diagonal
            reduced.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)
            set_option(reduced, PETSc.Mat.Option.SYMMETRIC, True)
            if parameters["pc_type"] == "hypre" and not algebra.given:
                reduced.convert("hypre")  # Otherwise hypre would keep a copy. It needs no pivots.
            with reading_options():
                self._solver = solver = LinearSolver(reduced, parameters, algebra.prefix)
            try:
                is_definite = solver.set_up() and not solver.found_negative_pivots()
            except PETSc.Error as error:
                raise plain_error(error) from None
            if is_definite:
                self.is_exact = solver.is_direct and shift == SHIFTS[0]
                return
            solver.destroy()
            if solver.failure and solver.failure not in PIVOT_FAILURES:  # No shift mends this.
                raise factor_failure(solver.failure)
        raise NegativeCurvatureError

    def __call__(self, vector: Array) -> Array:
        """Apply the inverse to a vector, or to each row of an array."""
        if self._solver is None:
            return vector / self.diagonal
        if vector.ndim > 1:
            return self._of_block(vector)
        self._input.array[:] = vector
        self._solver.ksp.solve(self._input, self._output)
        self.complaint = ksp_complaint(self._solver.ksp)
        return self._output.array_r.copy()

    def on_face(self, operator: Operator) -> Operator | None:
        """Return ZᵀAZ, if an inexact inverse needs many products, and the face is small enough."""
        is_small = 2 * self.basis.layout.global_size <= operator.layout.global_size
        if self._solver is None or self.is_exact or operator.action is not None or not is_small:
            return None
        shifts = operator.scale * self._total_shift * self.diagonal
        return Operator(
            sparse=SparseMatrix(self.basis.layout, self._solver.matrix),
            scale=operator.scale,
            columns=None if operator.columns is None else self.basis.restrict(operator.columns),
            middle=operator.middle,
            action=lambda vector: -shifts * vector,
        )

    def of_border(self, rows: Array) -> Array:
        """Apply the inverse to rows, of which many may have been in the last border."""
        if self._solver is None or len(rows) < MANY_ROWS:
            return self(rows)
        if self._cache is None:
            self._cache = SolveCache(self.basis.layout)
        return self._cache(rows, self._of_block)

    def _of_block(self, rows: Array) -> Array:
        if self._solver is None or not self._solver.is_direct or len(rows) < 2:
            return np.array([self(row) for row in rows]).reshape(rows.shape)
        layout = self.basis.layout
        sizes = ((layout.size, layout.global_size), (PETSc.DECIDE, len(rows)))
        block = PETSc.Mat().createDense(sizes, comm=layout.petsc_comm)
        block.getDenseArray()[:] = rows.T
        block.assemble()
        solved = block.duplicate()
        self._solver.ksp.matSolve(block, solved)
        solutions = solved.getDenseArray(readonly=True).T.copy()
        block.destroy()
        solved.destroy()
        return solutions

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
            for owned in (self._solver.matrix, self._input, self._output):
                owned.destroy()
            self._solver = None


def bordered_inverse(
    operator: Operator, inverse: SparseInverse, rows: FaceRows
) -> Callable[[Array], Array]:
    """Return r ↦ z, where (S + UᵀMU) z + Qᵀν = r and Q z = 0 on the face. r may have many rows.

    With W = [U; Q], z = S⁻¹(r - Wᵀc), and c solves a small system with the matrix W S⁻¹ Wᵀ.
    The low-rank term is left out unless S⁻¹ is exact and the rest of the operator: only then is
    the result sure to be positive definite.
    """
    layout = inverse.basis.layout
    border = rows.orthonormal
    weights = np.eye(len(rows.orthonormal))
    rank = 0
    if operator.columns is not None and inverse.is_exact and operator.action is None:
        rank = len(operator.columns)
        border = np.vstack([inverse.basis.restrict(operator.columns), border])
        weights = scipy.linalg.block_diag(operator.middle, weights)
    if not len(border):
        return lambda residual: inverse(residual) / operator.scale
    solved = inverse.of_border(border) / operator.scale
    gram = layout.sum(border @ solved.T)
    system = weights @ gram + np.diag(np.arange(len(border)) < rank)
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    system /= lengths
    heights = np.abs(system).max(axis=1, keepdims=True)
    # Multiplied out, these factors would lose the digits that a singular S needs to cancel.
    left, singular, right = np.linalg.svd(system / heights)
    kept = singular > BORDER_RANK_TOLERANCE * singular[0]
    into = left.T[kept]
    back = right[kept] / singular[kept, None] / lengths
    weights = weights / heights

    def apply(residual: Array) -> Array:
        plain = inverse(residual) / operator.scale
        amounts = layout.sum(plain @ border.T) @ weights.T @ into.T @ back
        return rows.tangent(plain - amounts @ solved)

    return apply


def dense_inverse(operator: Operator, basis: FaceBasis, rows: FaceRows) -> Callable[[Array], Array]:
    """Do the same for a few entries and a diagonal S, from the face's matrix written out.

    The border loses the digits by which the low-rank term outweighs S or cancels it, and may
    then be indefinite. This inverse is positive definite at any condition number.
    """
    assert operator.columns is not None
    layout = basis.layout
    own = slice(layout.start, layout.start + layout.size)
    columns = layout.gather(basis.restrict(operator.columns))
    sparse = np.zeros((layout.global_size, layout.global_size))
    entries = np.diag(operator.scale * operator.sparse.row_sums)
    sparse[own, own] = basis.restrict(basis.restrict(entries).T)
    matrix = layout.sum(sparse) + columns.T @ operator.middle @ columns
    units = np.maximum(np.abs(np.diag(matrix)), layout.gather(rows.diagonal)) ** -0.5
    normals = layout.gather(rows.orthonormal) * units
    tangents = units[:, None] * np.linalg.qr(normals.T, mode="complete")[0][:, len(normals) :]
    curvatures, modes = np.linalg.eigh(tangents.T @ matrix @ tangents)
    root = tangents @ modes / np.sqrt(np.maximum(np.abs(curvatures), SUM_ROUND_OFF))
    return lambda residual: layout.sum(residual @ root[own]) @ root[own].T


class SolveCache:
    """Solves for many rows, reusing the solutions for multiples of the last call's rows."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._axes = np.random.default_rng(layout.comm.rank).normal(size=(layout.size, PROJECTIONS))
        self._signatures = np.zeros((0, PROJECTIONS))
        self._solutions = np.zeros((0, layout.size))

    def __call__(self, rows: Array, solve: Callable[[Array], Array]) -> Array:
        squares = np.einsum("ij,ij->i", rows, rows)
        sums = self._layout.sum(np.column_stack([rows @ self._axes, squares]))
        lengths = np.sqrt(np.where(sums[:, -1:] > 0, sums[:, -1:], 1.0))
        signatures = sums[:, :-1] / lengths
        is_same = np.all(
            np.abs(signatures[:, None] - self._signatures) <= ROUNDINGS * EPSILON, axis=2
        )
        is_new = ~is_same.any(axis=1)
        solutions = np.empty_like(rows)
        known, earlier = np.nonzero(is_same)
        solutions[known] = self._solutions[earlier]
        solutions[is_new] = solve(rows[is_new]) / lengths[is_new]
        self._signatures = signatures
        self._solutions = solutions
        return np.asarray(solutions * lengths)
