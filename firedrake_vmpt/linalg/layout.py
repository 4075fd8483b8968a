"""Distributed vectors: NumPy arrays of the owned entries, and reductions over the ranks."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")

EPSILON = float(np.finfo(float).eps)


class Layout:
    """How the entries of a vector are spread over the ranks of ``comm``.

    Parameters
    ----------
    comm
        The ranks. Every method is collective over them.
    size
        The number of entries that this rank owns.
    """

    def __init__(self, comm: MPI.Intracomm, size: int) -> None:
        self.comm = comm
        self.size = size
        self.serial = comm.size == 1
        sizes = [size] if self.serial else comm.allgather(size)
        self.starts = np.concatenate([[0], np.cumsum(sizes)]).astype(int)
        self.start = int(self.starts[comm.rank])
        self.global_size = int(self.starts[-1])

    def sum(self, local: Any) -> Array:
        """Add up each rank's array of partial sums."""
        return self._reduce(local, MPI.SUM)

    def dot(self, left: Array, right: Array) -> float:
        return float(self.sum(left @ right))

    def max(self, values: Array) -> float:
        return float(self._reduce(np.max(values, initial=-np.inf), MPI.MAX))

    def min(self, values: Array) -> float:
        return float(self._reduce(np.min(values, initial=np.inf), MPI.MIN))

    def count(self, mask: Any) -> int:
        return int(self.sum(np.count_nonzero(mask)))

    def any(self, mask: Any) -> bool:
        return self.count(mask) > 0

    def wrap(self, values: Array) -> PETSc.Vec:
        """Return a PETSc vector that shares the memory of ``values``."""
        return PETSc.Vec().createWithArray(values, (self.size, self.global_size), comm=self.comm)

    def matrix(self, rows: Any, columns: "Layout | None" = None) -> PETSc.Mat:
        """Build a PETSc matrix from this rank's sparse ``rows``, with global column numbers."""
        columns = columns or self
        rows = scipy.sparse.csr_array(rows)
        rows.sort_indices()
        indices = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType))
        sizes = ((self.size, self.global_size), (columns.size, columns.global_size))
        return PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=self.comm)

    def _reduce(self, local: Any, operation: MPI.Op) -> Array:
        values = np.array(local, dtype=float, order="C")
        if not self.serial:
            self.comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values


def owned_rows(matrix: PETSc.Mat) -> Any:
    """Return this rank's rows of ``matrix`` as a SciPy array, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = (len(pointers) - 1, matrix.getSize()[1])
    return scipy.sparse.csr_array((values, columns, pointers), shape=shape)


def on_first_rank(comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and hand its result or its exception to every rank."""
    outcome: tuple[Any, Exception | None] = (None, None)
    if comm.rank == 0:
        try:
            outcome = (task(), None)
        except Exception as error:
            outcome = (None, error)
    result, failure = outcome if comm.size == 1 else comm.bcast(outcome)
    if failure is not None:
        raise failure
    return result
