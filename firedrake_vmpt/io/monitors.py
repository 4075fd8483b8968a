"""Ready-made callbacks that write a run to files: as CSV, and for ParaView."""

import csv
import numbers
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..linalg.layout import on_first_rank
from .paraview import Series, drawable
from .records import Iteration, Record

# A spreadsheet would run a cell that starts with one of these.
FORMULA_SIGNS = ("=", "+", "-", "@")


class Monitor:
    """A callback that also sees the start and the end of a run."""

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        """Get ready. ``earlier`` is the history so far, of a run that resumes."""

    def __call__(self, iteration: Iteration) -> None:
        raise NotImplementedError

    def end(self, iteration: Iteration) -> None:
        """See the last iterate."""


class CSVHistory(Monitor):
    """Writes one line for each iterate, with the attributes of `Record` as columns.

    Each tracked number has a column of its own.

    Parameters
    ----------
    path
        The file. A run replaces it; one that resumes starts it with the history so far.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        self._comm = comm
        self._waiting = list(earlier)
        self._mode = "w"
        self._columns: list[str] = []

    def __call__(self, iteration: Iteration | Record) -> None:
        rows = [_columns(record) for record in (*self._waiting, iteration)]
        self._columns = self._columns or list(dict.fromkeys(key for row in rows for key in row))
        on_first_rank(self._comm, lambda: self._write(rows))
        self._waiting = []
        self._mode = "a"

    def end(self, iteration: Iteration) -> None:
        if self._waiting:
            self(self._waiting.pop())

    def _write(self, rows: list[dict[str, object]]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open(self._mode, newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, self._columns)
            if self._mode == "w":
                writer.writeheader()
            writer.writerows(rows)


def _columns(record: Iteration | Record) -> dict[str, object]:
    values = {field.name: getattr(record, field.name) for field in fields(Record)}
    for name in ("violations", "multipliers"):
        values[name] = " ".join(map(repr, values[name]))
    del values["tracked"]
    return values | {_as_text(name): value for name, value in record.tracked.items()}


def _as_text(name: str) -> str:
    return "'" + name if name.lstrip().startswith(FORMULA_SIGNS) else name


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
