"""Distributed vectors: NumPy arrays of the owned entries, and reductions over the ranks."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .collective_errors import CollectiveErrors

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")

EPSILON = float(np.finfo(float).eps)


def round_off(value: float) -> float:
    """Bound the rounding error of a computed number."""
    return 16 * EPSILON * abs(value)


def largest(comm: MPI.Intracomm, values: ArrayLike) -> Array:
    """Return the largest of each entry on any rank. NaN counts as infinity, so that all agree."""
    own = np.array(values, dtype=float, order="C")
    own[np.isnan(own)] = np.inf
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, own, MPI.MAX)
    return own


def anywhere(comm: MPI.Intracomm, holds: bool | np.bool_) -> bool:
    return bool(largest(comm, holds))


def everywhere(comm: MPI.Intracomm, holds: bool | np.bool_) -> bool:
    return not anywhere(comm, not holds)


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
        self.petsc_comm = PETSc.Comm(comm)  # type: ignore[call-arg]
        self.size = size
        self.serial = comm.size == 1
        sizes = [size] if self.serial else comm.allgather(size)
        self.starts = np.concatenate([[0], np.cumsum(sizes)]).astype(int)
        self.start = int(self.starts[comm.rank])
        self.global_size = int(self.starts[-1])

    def sum(self, local: ArrayLike) -> Array:
        """Add up each rank's array of partial sums."""
        return self._reduce(local, MPI.SUM)

    def dot(self, left: Array, right: Array) -> float:
        return float(self.sum(left @ right))

    def max(self, values: Array) -> float:
        return float(self._reduce(np.max(values, initial=-np.inf), MPI.MAX))

    def min(self, values: Array) -> float:
        return float(self._reduce(np.min(values, initial=np.inf), MPI.MIN))

    def count(self, mask: ArrayLike) -> int:
        return int(self.sum(np.count_nonzero(mask)))

    def any(self, mask: ArrayLike) -> bool:
        return self.count(mask) > 0

    def gather(self, local: Array) -> Array:
        """Join the ranks' parts of a short vector, or of each row of an array."""
        return local if self.serial else np.concatenate(self.comm.allgather(local), axis=-1)

    def wrap(self, values: Array) -> PETSc.Vec:
        """Return a PETSc vector that shares the memory of ``values``."""
        sizes = (self.size, self.global_size)
        return PETSc.Vec().createWithArray(cast(list[float], values), sizes, comm=self.petsc_comm)

    def matrix(
        self, rows: "Array | scipy.sparse.sparray", columns: "Layout | None" = None
    ) -> PETSc.Mat:
        """Build a PETSc matrix from this rank's sparse ``rows``, with global column numbers."""
        columns = columns or self
        rows = scipy.sparse.csr_array(rows)
        rows.sum_duplicates()
        pointers = rows.indptr.astype(PETSc.IntType, copy=False)
        csr = (pointers, rows.indices.astype(PETSc.IntType, copy=False), rows.data)
        sizes = ((self.size, self.global_size), (columns.size, columns.global_size))
        # This copies. A matrix that shared SciPy's arrays would crash once it gained an entry.
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.petsc_comm)

    def diagonal(self, entries: Array) -> scipy.sparse.csr_array:
        """Return this rank's rows of a diagonal matrix, with global column numbers."""
        places = (entries, np.arange(self.size), np.arange(self.size + 1))
        return self.with_global_columns(scipy.sparse.csr_array(places, (self.size, self.size)))

    def with_global_columns(self, local: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Renumber the columns of a matrix that has one for each owned entry."""
        csr = (local.data, local.indices + self.start, local.indptr)
        return scipy.sparse.csr_array(csr, (local.shape[0], self.global_size))

    def _reduce(self, local: ArrayLike, operation: MPI.Op) -> Array:
        values = np.array(local, dtype=float, order="C")
        if not self.serial:
            self.comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values


def owned_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Return this rank's rows of ``matrix`` as a SciPy array, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = (len(pointers) - 1, matrix.getSize()[1])
    return scipy.sparse.csr_array((values, columns, pointers), shape=shape)


def significant_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Return the `owned_rows` of a symmetric matrix, without the entries that are only rounding.

    Edges at right angles have no coupling in H¹. On a box of tetrahedra, what rounding leaves of
    these zeros would make up 40% of the matrix. One limit for all rows keeps the symmetry.
    """
    diagonal = matrix.getDiagonal()
    diagonal.abs()
    limit = round_off(diagonal.min()[1])
    diagonal.destroy()
    rows = owned_rows(matrix)
    rows.data[(-limit < rows.data) & (rows.data < limit)] = 0.0
    rows.eliminate_zeros()
    return rows


def set_option(matrix: PETSc.Mat, option: int, value: bool) -> None:
    """Set a ``Mat.Option``, whose members petsc4py's stubs declare as plain integers."""
    matrix.setOption(cast(PETSc.Mat.Option, option), value)


def on_first_rank(comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and hand its result or its exception to every rank."""
    with CollectiveErrors(comm, "work that it does alone"):
        result = task() if comm.rank == 0 else None
    return cast(T, result if comm.size == 1 else comm.bcast(result))
