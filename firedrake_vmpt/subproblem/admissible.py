"""The convex set that every iterate lies in."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.sparse

from ..linalg.layout import EPSILON, Array, Layout
from ..linalg.operator import Operator, SparseMatrix

# The rounding error of a long sum, in units of the last place of its terms' total size.
SUM_ROUND_OFF = 16 * EPSILON
# A row this many rounding errors from a limit is on it: several sums went into placing it.
ON_LIMIT = 16
# A row this many rounding errors from a limit keeps its multiplier, since solves are inexact.
NEAR_LIMIT = 1e6
# Up to this many rows, dense algebra on all of them costs less than finding those that matter.
FEW_ROWS = 100


class Prolongation:
    """P, for the subspace x = Px. Each dependent entry is a mean of independent ones.

    Parameters
    ----------
    rows
        This rank's rows of P, with global column numbers.
    """

    def __init__(self, layout: Layout, rows: scipy.sparse.csr_array) -> None:
        self.is_dependent: Array = rows.diagonal(layout.start) == 0
        self._layout = layout
        self._matrix = layout.matrix(rows)
        self._reduced: tuple[SparseMatrix, SparseMatrix] | None = None

    def prolong(self, vector: Array) -> Array:
        """Return P times a vector: its independent entries, and what follows from them."""
        result = np.empty_like(vector)
        self._matrix.mult(self._layout.wrap(np.array(vector)), self._layout.wrap(result))
        return result

    def restrict(self, duals: Array) -> Array:
        """Return Pᵀ times a dual vector, or times each row of an array."""
        results = np.empty(duals.shape)
        wrap = self._layout.wrap
        for dual, result in zip(np.atleast_2d(duals), np.atleast_2d(results), strict=True):
            self._matrix.multTranspose(wrap(np.array(dual, float)), wrap(result))
        return results

    def reduced(self, operator: Operator) -> Operator:
        """Return PᵀAP, with A's diagonal at the dependent entries."""
        sparse = operator.sparse
        action = operator.action
        if self._reduced is None or self._reduced[0] is not sparse:
            product = SparseMatrix(self._layout, sparse.petsc.ptap(self._matrix))
            padding = self._layout.diagonal(sparse.diagonal * self.is_dependent)
            self._reduced = (sparse, product.plus(padding))
        diagonal = operator.action_diagonal
        return replace(
            operator,
            sparse=self._reduced[1],
            columns=None if operator.columns is None else self.restrict(operator.columns),
            action_diagonal=None if diagonal is None else self.restrict(diagonal),
            action=None if action is None else lambda v: self.restrict(action(self.prolong(v))),
        )


@dataclass(frozen=True)
class SimplexBlock:
    """A run of entries, ``phases`` to a node, whose sum at each node is given."""

    entries: slice
    phases: int

    def of(self, vector: Array) -> Array:
        """View the block's part of ``vector`` with one row for each node."""
        return vector[self.entries].reshape(-1, self.phases)

    def sums(self, vectors: Array) -> Array:
        """Return the nodal sums of a vector, or of each row of an array."""
        return nodal_sums(vectors[..., self.entries], self.phases)

    def runs(self, indices: Array) -> tuple[slice, Array]:
        """Return the block's part of some sorted entries, and where each node starts in that."""
        own = slice(*np.searchsorted(indices, [self.entries.start, self.entries.stop]))
        nodes = (indices[own] - self.entries.start) // self.phases
        return own, np.flatnonzero(np.diff(nodes, prepend=-1))


def nodal_sums(vectors: Array, phases: int) -> Array:
    """Add up each run of ``phases`` entries. NumPy's own sums over a short axis are slow."""
    return np.asarray(reduce(np.add, (vectors[..., phase::phases] for phase in range(phases))))


@dataclass(frozen=True)
class AdmissibleSet:
    """The x with lower ≤ x ≤ upper, row_lower ≤ rows·x ≤ row_upper and given nodal sums.

    Attributes
    ----------
    rows
        The linear constraints, each a distributed vector. Equal limits make one an equality.
    total
        The sum at every node of the simplex blocks: 1 for points and 0 for steps.
    prolongation
        P, with x = Px. Solvers and projections ignore it: give them `reduced` steps.
    """

    layout: Layout
    lower: Array
    upper: Array
    rows: Array
    row_lower: Array
    row_upper: Array
    simplices: tuple[SimplexBlock, ...] = ()
    total: float = 1.0
    prolongation: Prolongation | None = None

    @classmethod
    def unconstrained(cls, layout: Layout) -> "AdmissibleSet":
        far = np.full(layout.size, np.inf)
        return cls(layout, -far, far, np.zeros((0, layout.size)), np.zeros(0), np.zeros(0))

    @cached_property
    def fixed(self) -> Array:
        return self.lower >= self.upper

    @cached_property
    def equalities(self) -> Array:
        return self.row_lower >= self.row_upper

    def row_values(self, x: Array) -> Array:
        return self.layout.sum(self.rows @ x) if len(self.rows) else np.zeros(0)

    def row_violations(self, x: Array) -> Array:
        values = self.row_values(x)
        return np.asarray(np.abs(values - values.clip(self.row_lower, self.row_upper)))

    def row_round_off(self, x: Array) -> Array:
        """Bound the rounding error of ``row_values(x)``."""
        if not len(self.rows):
            return np.zeros(0)
        return SUM_ROUND_OFF * self.layout.sum(self._magnitudes @ np.abs(x))

    def row_lengths(self, weights: Array) -> Array:
        """Return each row's change over a step of length 1 in the metric diag(``weights``).

        Fixed entries count only in a row that has no others, which they still give a unit.
        """
        if not len(self.rows):
            return np.zeros(0)
        squares = self.rows**2
        movable = np.sqrt(self.layout.sum(squares @ (~self.fixed / weights)))
        if movable.all():
            return np.asarray(movable)
        fixed = np.sqrt(self.layout.sum(squares @ (1 / weights)))
        return np.where(movable > 0, movable, np.where(fixed > 0, fixed, 1.0))

    def rows_at_limits(self, x: Array, cancelled: Array | float = 0.0) -> Array:
        """Tell which rows are active. ``cancelled`` is an undone move whose rounding remains."""
        sizes = NEAR_LIMIT * np.abs(x) + ON_LIMIT * np.abs(cancelled)
        values = self.row_values(x)
        slack = self.row_round_off(sizes)
        is_near = (values <= self.row_lower + slack) | (values >= self.row_upper - slack)
        return np.asarray(is_near | self.equalities)

    def working_set(self, rows: Array, x: Array, weights: Array) -> Array | None:
        """Add to the mask ``rows`` the other rows that x violates most, or return None if none.

        This is constraint generation: a solution under some of the rows solves the whole problem
        if it meets the others too. The set at most doubles, since a few rows often settle the rest.
        """
        violations = self.row_violations(x)
        missing = np.flatnonzero(~rows & (violations > self.row_round_off(x)))
        if not len(missing):
            return None
        distances = violations[missing] / self.with_rows(missing).row_lengths(weights)
        count = max(np.count_nonzero(rows), FEW_ROWS // 2)
        larger = rows.copy()
        larger[missing[np.argsort(-distances, kind="stable")[:count]]] = True
        return larger

    def with_rows(self, keep: Array) -> "AdmissibleSet":
        return replace(
            self,
            rows=self.rows[keep],
            row_lower=self.row_lower[keep],
            row_upper=self.row_upper[keep],
        )

    def with_more_rows(
        self, rows: Array, lower: Array | float, upper: Array | float
    ) -> "AdmissibleSet":
        return replace(
            self,
            rows=np.vstack([self.rows, rows]),
            row_lower=np.concatenate([self.row_lower, np.broadcast_to(lower, len(rows))]),
            row_upper=np.concatenate([self.row_upper, np.broadcast_to(upper, len(rows))]),
        )

    def steps_from(self, x: Array) -> "AdmissibleSet":
        """Return the set of steps v with x + v admissible. It contains v = 0 exactly."""
        values = self.row_values(x)
        slack = ON_LIMIT * self.row_round_off(x)
        below, above = self.row_lower - values, self.row_upper - values
        return replace(
            self,
            lower=self.lower - x,
            upper=self._needed_upper - x,
            row_lower=np.where(self.equalities | (below > -slack), 0.0, below),
            row_upper=np.where(self.equalities | (above < slack), 0.0, above),
            total=0.0,
        )

    def reduced(self) -> "AdmissibleSet":
        """Return the steps of the independent entries, with the dependent ones at 0."""
        if self.prolongation is None:
            return self
        lower = np.where(self.prolongation.is_dependent, 0.0, self.lower)
        upper = np.where(self.prolongation.is_dependent, 0.0, self.upper)
        return replace(
            self, lower=lower, upper=upper, rows=self.restrict(self.rows), prolongation=None
        )

    def prolong(self, step: Array) -> Array:
        """Return the whole step, given a `reduced` one."""
        return step if self.prolongation is None else self.prolongation.prolong(step)

    def restrict(self, dual: Array) -> Array:
        """Return the dual vector that acts on `reduced` steps as this one does on whole ones."""
        return dual if self.prolongation is None else self.prolongation.restrict(dual)

    def move(self, x: Array, step: Array) -> Array:
        """Return x + step, exactly on each bound that it reaches to within rounding."""
        moved = x + step
        slack = 2 * EPSILON * np.abs(step)  # One rounding in the step, and one in the sum.
        moved = np.where(moved - self.lower <= slack, self.lower, moved)
        return np.where(self.upper - moved <= slack, self.upper, moved)

    def movable(self, free: Array) -> Array:
        """List the ``free`` entries, except for phases that are the only free one of their node."""
        moves = free.copy()
        for block in self.simplices:
            moves[block.entries] &= (block.sums(free.astype(np.int16)) > 1).repeat(block.phases)
        return np.flatnonzero(moves)

    def free_count(self, x: Array) -> int:
        return self.layout.count((self.lower < x) & (x < self._needed_upper) & (x < self.upper))

    @cached_property
    def _magnitudes(self) -> Array:
        return np.asarray(np.abs(self.rows))

    @cached_property
    def _needed_upper(self) -> Array:
        """The upper bounds, without those that the simplex implies: they only add degeneracy."""
        upper = self.upper.copy()
        for block in self.simplices:
            lower = block.of(self.lower)
            implied = self.total - (lower.sum(axis=1, keepdims=True) - lower)
            block.of(upper)[(block.of(upper) >= implied) & ~block.of(self.fixed)] = np.inf
        return upper
