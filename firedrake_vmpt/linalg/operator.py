"""The inner product of one iteration: sparse, plus low rank, plus matrix-free."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from .couplings import Couplings
from .layout import EPSILON, Array, Layout, owned_rows, set_option

# A Gram matrix's eigenvalues below this share of the largest are mostly rounding.
GRAM_RANK_TOLERANCE = 1e-12
# A direction any stiffer than this, relative to the diagonal, leaves a projection too few digits.
MOST_STIFFNESS = EPSILON**-0.5


class NegativeCurvatureError(ValueError):
    """The metric is negative along an admissible direction."""

    def __init__(self) -> None:
        super().__init__(
            "The metric is indefinite: a(p, p) < 0 for a direction p that the constraints allow. "
            "Check the signs in its form, or add an L2 term to it."
        )


class SparseMatrix:
    """A symmetric PETSc matrix that multiplies arrays."""

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self.layout = layout
        self.petsc = matrix
        self._input, self._output = matrix.createVecRight(), matrix.createVecLeft()

    def __call__(self, vector: Array) -> Array:
        self._input.array[:] = vector
        self.petsc.mult(self._input, self._output)
        return self._output.array_r.copy()

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(max(self.layout.dot(vector, self(vector)), 0.0)))

    def scaled(self, factors: Array) -> "SparseMatrix":
        """Return √F·S·√F, for the diagonal matrix F of the factors."""
        matrix = self.petsc.copy()
        self._input.array[:] = np.sqrt(factors)
        matrix.diagonalScale(self._input, self._input)
        return SparseMatrix(self.layout, matrix)

    def plus(self, rows: scipy.sparse.csr_array) -> "SparseMatrix":
        """Add a symmetric matrix, given as this rank's rows with global column numbers."""
        return SparseMatrix(self.layout, self.layout.matrix(owned_rows(self.petsc) + rows))

    def plus_diagonal(self, entries: Array) -> "SparseMatrix":
        matrix = self.petsc.copy()
        set_option(matrix, PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._input.array[:] = entries
        matrix.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)
        return SparseMatrix(self.layout, matrix)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal, made positive, for use as a cheap metric."""
        self.petsc.getDiagonal(self._output)
        entries = np.abs(self._output.array_r)
        return np.where(entries > 0, entries, self.layout.max(entries) or 1.0)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether no entry is stored off the diagonal."""
        self.petsc.getDiagonal(self._output)
        stored = self.petsc.getInfo()["nz_used"]  # Summed over the ranks.
        return stored == self.layout.count(self._output.array_r)

    @cached_property
    def couplings(self) -> Couplings:
        return Couplings(self.layout, self.petsc)

    @cached_property
    def row_sums(self) -> Array:
        return self(np.ones(self.layout.size))


@dataclass(frozen=True)
class Operator:
    """The symmetric operator A = scale·S + Uᵀ M U + F.

    Attributes
    ----------
    sparse
        S. It also preconditions the other two parts.
    scale
        The factor on S, kept apart so that factors of S outlive a rescaling.
    columns, middle
        U, with one distributed vector in each row, and the small matrix M.
    action
        F, known only by its products.
    likeness
        A diagonal of about F's size, if known.
    damping
        The factor by which a shift that makes A definite shortens the step.
    softest
        The factor on A that suits the directions in which j is least curved, if known.
    """

    sparse: SparseMatrix
    scale: float = 1.0
    columns: Array | None = None
    middle: Array = field(default_factory=lambda: np.zeros((0, 0)))
    action: Callable[[Array], Array] | None = None
    damping: float = 1.0
    softest: float | None = None
    likeness: Array | None = None

    @property
    def layout(self) -> Layout:
        return self.sparse.layout

    @cached_property
    def diagonal(self) -> Array:
        return self.scale * self.sparse.diagonal

    @cached_property
    def preconditioned(self) -> "Operator":
        """The same A, with F's likeness moved into S, where the solvers can invert it."""
        if (likeness := self.likeness) is None:
            return self
        moved = replace(self, sparse=self.sparse.plus_diagonal(likeness / self.scale))
        return replace(moved.plus_action(lambda vector: -likeness * vector), likeness=None)

    def __call__(self, vector: Array) -> Array:
        product = self.sparse(vector)
        product *= self.scale
        if self.columns is not None:
            product += (self.middle @ self.layout.sum(self.columns @ vector)) @ self.columns
        if self.action is not None:
            product += self.action(vector)
        return product

    def stiff_directions(self) -> Array | None:
        """Return rows b such that Σ bbᵀ is the part of UᵀMU that outweighs the diagonal."""
        if self.columns is None:
            return None
        gram = self.layout.sum(self.columns / self.diagonal @ self.columns.T)
        units = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))[:, None]
        squares, axes = np.linalg.eigh(gram / units / units.T)
        kept = squares > GRAM_RANK_TOLERANCE * squares.max()
        axes, lengths = axes[:, kept], np.sqrt(squares[kept])
        root = units * axes * lengths
        curvatures, modes = np.linalg.eigh(root.T @ self.middle @ root)
        curvatures = np.minimum(curvatures, MOST_STIFFNESS)
        stiff = curvatures > 1
        mixing = (axes / units / lengths) @ modes[:, stiff] * np.sqrt(curvatures[stiff])
        return mixing.T @ self.columns if stiff.any() else None

    def low_rank_round_off(self, vector: Array) -> float:
        """Estimate the rounding error of vᵀUᵀMUv."""
        if self.columns is None:
            return 0.0
        sums = [self.columns @ vector, EPSILON * (np.abs(self.columns) @ np.abs(vector))]
        values, errors = np.abs(self.layout.sum(sums))
        return float(errors @ np.abs(self.middle) @ (values + errors))

    def plus_low_rank(self, columns: Array, middle: Array) -> "Operator":
        if self.columns is not None:
            columns = np.vstack([self.columns, columns])
        return replace(self, columns=columns, middle=scipy.linalg.block_diag(self.middle, middle))

    def plus_action(self, action: Callable[[Array], Array]) -> "Operator":
        first = self.action
        if first is None:
            return replace(self, action=action)
        return replace(self, action=lambda vector: first(vector) + action(vector))

    def sparse_part(self) -> "Operator":
        return Operator(self.sparse, self.scale)

    def times(self, factor: float) -> "Operator":
        action = self.action
        return replace(
            self,
            scale=factor * self.scale,
            middle=factor * self.middle,
            softest=self.softest and self.softest / factor,
            likeness=None if self.likeness is None else factor * self.likeness,
            action=None if action is None else lambda vector: factor * action(vector),
        )
