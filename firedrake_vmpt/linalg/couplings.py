"""How the entries of a vector drag their neighbours along, for work on a few rows at a time."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from .layout import Array, Layout, owned_rows


class Couplings:
    """The weights w_ij = max(-S_ij, 0) of a symmetric matrix S.

    The cost of `gather` and `spread` is that of the rows asked for and of the ranks' borders,
    where a product with S would cost that of all rows. Both are collective. They work on padded
    vectors: the owned entries, and then room for their neighbours on other ranks.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat) -> None:
        self._size, self._serial = layout.size, layout.serial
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
            exchange = (MPI.DOUBLE, padded[: self._size], padded[self._size :], MPI.REPLACE)
            self._halo.bcastBegin(*exchange)
            self._halo.bcastEnd(*exchange)
        return np.asarray(self._weights[rows] @ padded)

    def spread(self, rows: Array, amounts: Array, padded: Array) -> Array:
        """Add Σ_i amounts_i·w_ij to each padded_j. Return the owned j that may have changed."""
        weights, ghosts = self._weights[rows], padded[self._size :]
        ghosts[:] = 0.0
        np.add.at(padded, weights.indices, weights.data * amounts.repeat(np.diff(weights.indptr)))
        if not self._serial:
            exchange = (MPI.DOUBLE, ghosts, padded[: self._size], MPI.SUM)
            self._halo.reduceBegin(*exchange)
            self._halo.reduceEnd(*exchange)
        return np.union1d(weights.indices[weights.indices < self._size], self._border)
