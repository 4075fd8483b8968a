"""A subspace in which some entries depend on others, and the subproblem reduced to the rest."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from ..linalg.layout import Array, Layout
from ..linalg.operator import Operator, SparseMatrix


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
