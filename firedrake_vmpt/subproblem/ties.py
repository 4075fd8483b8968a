"""Entries that are tied to others, and the subproblem in the entries that are left."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from ..linalg.layout import Array, Layout
from ..linalg.operator import Operator, SparseMatrix


class Ties:
    """The subspace x = Px. A tied entry is a mean of free ones, and a free one is itself.

    Parameters
    ----------
    rows
        This rank's rows of P, with global column numbers.
    """

    def __init__(self, layout: Layout, rows: scipy.sparse.csr_array) -> None:
        self.is_tied: Array = rows.diagonal(layout.start) == 0
        self._layout = layout
        self._matrix = layout.matrix(rows)
        self._reduced: tuple[SparseMatrix, SparseMatrix] | None = None

    def spread(self, vector: Array) -> Array:
        """Return P times a vector: its free entries, and what follows from them."""
        result = np.empty_like(vector)
        self._matrix.mult(self._layout.wrap(np.array(vector)), self._layout.wrap(result))
        return result

    def collect(self, duals: Array) -> Array:
        """Return Pᵀ times a dual vector, or times each row of an array."""
        results = np.empty(duals.shape)
        wrap = self._layout.wrap
        for dual, result in zip(np.atleast_2d(duals), np.atleast_2d(results), strict=True):
            self._matrix.multTranspose(wrap(np.array(dual, float)), wrap(result))
        return results

    def reduced(self, operator: Operator) -> Operator:
        """Return PᵀAP, with A's diagonal at the tied entries."""
        sparse = operator.sparse
        action = operator.action
        if self._reduced is None or self._reduced[0] is not sparse:
            product = SparseMatrix(self._layout, sparse.petsc.ptap(self._matrix))
            padding = self._layout.diagonal(sparse.diagonal * self.is_tied)
            self._reduced = (sparse, product.plus(padding))
        return replace(
            operator,
            sparse=self._reduced[1],
            columns=None if operator.columns is None else self.collect(operator.columns),
            likeness=None if operator.likeness is None else self.collect(operator.likeness),
            action=None if action is None else lambda v: self.collect(action(self.spread(v))),
        )
