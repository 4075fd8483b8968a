"""Ready-made callbacks that write a run to files."""

import numbers
import os
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from .monitor import Monitor
from .paraview import Series, drawable
from .records import Iteration, Record


class ParaViewSeries(Monitor):
    """Writes the controls and other taped functions, with the iteration as the time.

    Parameters
    ----------
    path
        A ``.pvd`` file. A run replaces the series; one that resumes adds to it.
    *functions
        Functions on the tape, such as the state. Each mesh is one part of the series.
    every
        Write every so many iterations. The start and the last iterate are always written.
    """

    def __init__(
        self, path: str | os.PathLike[str], *functions: fd.Function, every: int = 1
    ) -> None:
        self._path = Path(path).expanduser()
        self._functions = functions
        self._every = every
        if self._path.suffix != ".pvd":
            raise ValueError(f"The name of a ParaView series must end in .pvd, unlike {path!s}.")
        if not isinstance(every, numbers.Integral) or every < 1:
            raise ValueError(f"every is {every!r}, and must be a whole number ≥ 1.")
        if not all(isinstance(function, fd.Function) for function in functions):
            raise TypeError("ParaViewSeries writes Functions: ParaViewSeries(path, u, every=10).")

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        self._comm = comm
        self._series = Series(self._path, keeps_earlier=bool(earlier))
        self._written: int | None = None

    def __call__(self, iteration: Iteration) -> None:
        if iteration.index % self._every == 0:
            self.end(iteration)

    def end(self, iteration: Iteration) -> None:
        if self._written == iteration.index:
            return
        self._written = iteration.index
        controls = iteration.control if isinstance(iteration.control, list) else [iteration.control]
        functions = drawable([*controls, *map(iteration.value, self._functions)])
        # In an ensemble, only the member that holds the first rank writes.
        if functions and 0 in functions[0].comm.allgather(self._comm.rank):
            self._series.write(functions, iteration.index)
