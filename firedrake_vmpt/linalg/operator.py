"""The inner product of one iteration: sparse, plus low rank, plus matrix-free."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from .layout import EPSILON, Array, Layout, owned_rows, set_option

# A Gram matrix's eigenvalues below this fraction of the largest are mostly rounding.
GRAM_RANK_TOLERANCE = 1e-12
# An eigenvalue above this, relative to the diagonal, would leave a projection too few digits.
LARGEST_EIGENVALUE = EPSILON**-0.5
# A Laplacian's row has as much off its diagonal as on it, or a little more at obtuse angles. In
# elasticity, where multigrid is several times slower, that ratio is 1.3 to 2 on average.
LAPLACIAN_RATIO = 1.25
# If each row sums to this fraction of its diagonal, and no entry off it is positive, then Jacobi's
# preconditioner leaves a condition number below 8. It does so for a mass matrix too.
MASS_RATIO = 0.25


class Couplings:
    """The couplings w_ij = max(-S_ij, 0) of a symmetric matrix S.

    The cost of `gather` and `scatter` is that of the rows asked for and of the ranks' borders,
    where a product with S would cost that of all rows. Both are collective. They work on padded
    vectors: the owned entries, and then room for their neighbours on other ranks.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self._size = layout.size
        self._serial = layout.serial
        rows = owned_rows(matrix)
        np.negative(rows.data, out=rows.data)
        np.maximum(rows.data, 0.0, out=rows.data)
        rows.eliminate_zeros()
        columns = rows.indices - layout.start
        foreign = np.flatnonzero((columns < 0) | (columns >= layout.size))
        ghosts, places = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign] = layout.size + places
        shape = (layout.size, layout.size + len(ghosts))
        self._weights = scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape=shape)
        self._border = np.unique(np.searchsorted(rows.indptr, foreign, side="right") - 1)
        if not layout.serial:
            owners = np.searchsorted(layout.starts, ghosts, side="right") - 1
            sources = np.column_stack([owners, ghosts - layout.starts[owners]])
            self._halo = PETSc.SF().create(layout.petsc_comm)
            self._halo.setGraph(layout.size, None, sources.ravel().tolist())

    def padded(self, vector: Array) -> Array:
        """Return a padded copy of ``vector``."""
        padded = np.zeros(self._weights.shape[1])
        padded[: self._size] = vector
        return padded

    def gather(self, rows: Array, padded: Array) -> Array:
        """Return Σ_j w_ij·padded_j for each i in ``rows``."""
        if not self._serial:
            owned, ghosts = np.split(padded, [self._size])
            self._halo.bcastBegin(MPI.DOUBLE, owned, ghosts, MPI.REPLACE)
            self._halo.bcastEnd(MPI.DOUBLE, owned, ghosts, MPI.REPLACE)
        return np.asarray(self._weights[rows] @ padded)

    def scatter(self, rows: Array, amounts: Array, padded: Array) -> Array:
        """Add Σ_i amounts_i·w_ij to each padded_j. Return the owned j that may have changed."""
        weights = self._weights[rows]
        owned, ghosts = np.split(padded, [self._size])
        ghosts[:] = 0.0
        np.add.at(padded, weights.indices, weights.data * amounts.repeat(np.diff(weights.indptr)))
        if not self._serial:
            self._halo.reduceBegin(MPI.DOUBLE, ghosts, owned, MPI.SUM)
            self._halo.reduceEnd(MPI.DOUBLE, ghosts, owned, MPI.SUM)
        return np.union1d(weights.indices[weights.indices < self._size], self._border)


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

    def scaled(self, factors: Array, added: Array | None = None) -> "SparseMatrix":
        """Return √F·S·√F + D, for the diagonal matrices F of ``factors`` and D of ``added``."""
        matrix = self.petsc.copy()
        self._input.array[:] = np.sqrt(factors)
        matrix.diagonalScale(self._input, self._input)
        if added is not None:
            set_option(matrix, PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._input.array[:] = added
            matrix.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)
        return SparseMatrix(self.layout, matrix)

    def plus(self, rows: scipy.sparse.csr_array) -> "SparseMatrix":
        """Add a symmetric matrix, given as this rank's rows with global column numbers."""
        return SparseMatrix(self.layout, self.layout.matrix(owned_rows(self.petsc) + rows))

    def plus_diagonal(self, entries: Array) -> "SparseMatrix":
        return self.scaled(np.ones_like(entries), added=entries)

    def off_diagonal_sums(self) -> Array:
        """Return Σ|S_ij| over j ≠ i, for each row i."""
        rows = owned_rows(self.petsc)
        np.abs(rows.data, out=rows.data)
        self.petsc.getDiagonal(self._output)
        return np.asarray(rows.sum(axis=1) - np.abs(self._output.array_r))

    @cached_property
    def is_like_laplacian(self) -> bool:
        """Whether the rows that couple have, on average, about as much on the diagonal as off."""
        ratios = self.off_diagonal_sums() / self.diagonal
        total, count = self.layout.sum([ratios.sum(), np.count_nonzero(ratios)])
        return bool(total <= LAPLACIAN_RATIO * count)

    @cached_property
    def is_like_mass(self) -> bool:
        """Whether smooth modes are nearly as stiff as single entries, so multigrid has no work."""
        return self.layout.min(self.row_sums / self.diagonal) >= MASS_RATIO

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
    action_diagonal
        A diagonal approximation of F, if known.
    damping
        The factor by which a shift that makes A definite shortens the step.
    lower_bound
        A lower bound on the curvature of j, as a multiple of A, if known.
    """

    sparse: SparseMatrix
    scale: float = 1.0
    columns: Array | None = None
    middle: Array = field(default_factory=lambda: np.zeros((0, 0)))
    action: Callable[[Array], Array] | None = None
    damping: float = 1.0
    lower_bound: float | None = None
    action_diagonal: Array | None = None

    @property
    def layout(self) -> Layout:
        return self.sparse.layout

    @cached_property
    def diagonal(self) -> Array:
        return self.sparse.diagonal if self.scale == 1 else self.scale * self.sparse.diagonal

    @cached_property
    def preconditioned(self) -> "Operator":
        """The same A, with the approximation of F moved into S, where the solvers can invert it."""
        diagonal = self.action_diagonal
        if diagonal is None:
            return self
        moved = replace(self, sparse=self.sparse.plus_diagonal(diagonal / self.scale))
        return replace(moved.plus_action(lambda vector: -diagonal * vector), action_diagonal=None)

    def __call__(self, vector: Array) -> Array:
        product = self.sparse(vector)
        product *= self.scale
        if self.columns is not None:
            product += (self.middle @ self.layout.sum(self.columns @ vector)) @ self.columns
        if self.action is not None:
            product += self.action(vector)
        return product

    def dominant_modes(self) -> Array | None:
        """Return scaled eigenvectors b, with Σ bbᵀ the part of UᵀMU that outweighs the diagonal."""
        if self.columns is None:
            return None
        gram = self.layout.sum(self.columns / self.diagonal @ self.columns.T)
        units = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))[:, None]
        squares, axes = np.linalg.eigh(gram / units / units.T)
        kept = squares > GRAM_RANK_TOLERANCE * squares.max()
        axes, lengths = axes[:, kept], np.sqrt(squares[kept])
        root = units * axes * lengths
        curvatures, modes = np.linalg.eigh(root.T @ self.middle @ root)
        curvatures = np.minimum(curvatures, LARGEST_EIGENVALUE)
        is_large = curvatures > 1
        mixing = (axes / units / lengths) @ modes[:, is_large] * np.sqrt(curvatures[is_large])
        return mixing.T @ self.columns if is_large.any() else None

    def low_rank_round_off(self, vector: Array) -> float:
        """Estimate the rounding error of vᵀUᵀMUv."""
        if self.columns is None:
            return 0.0
        sizes = EPSILON * np.abs(vector)
        sums = [(column @ vector, np.abs(column) @ sizes) for column in self.columns]
        values, errors = np.abs(self.layout.sum(sums)).reshape(-1, 2).T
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
            lower_bound=None if self.lower_bound is None else self.lower_bound / factor,
            action_diagonal=None if self.action_diagonal is None else factor * self.action_diagonal,
            action=None if action is None else lambda vector: factor * action(vector),
        )
