"""Collects the garbage of earlier runs, without a full collection for each short one."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

# A full collection takes about a twentieth of this, and runs this short leave little.
SECONDS_BETWEEN = 3.0


def collect(comm: MPI.Intracomm) -> None:
    """Collect on all ranks, since PETSc frees only what all of them have let go of."""
    gc.collect()
    PETSc.garbage_cleanup(comm)  # type: ignore[arg-type]


class GarbageCollection:
    """Firedrake's assemblers are in reference cycles, which Python may leave for dozens of runs."""

    def __init__(self) -> None:
        self._seconds = 0.0

    @contextmanager
    def around_run(self, comm: MPI.Intracomm) -> Iterator[None]:
        """Collect first, if the runs since the last time have taken long enough on any rank."""
        if comm.allreduce(self._seconds, MPI.MAX) >= SECONDS_BETWEEN:
            collect(comm)
            self._seconds = 0.0
        started = time.perf_counter()
        try:
            yield
        finally:
            self._seconds += time.perf_counter() - started


GARBAGE_COLLECTION = GarbageCollection()
