"""Ready-made callbacks that write a run to files."""

import csv
import os
import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..linalg.layout import on_first_rank
from .records import Iteration, Record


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

    Parameters
    ----------
    path
        The file. A run replaces it; one that resumes starts it with the history so far.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        self._comm, self._waiting, self._mode = comm, list(earlier), "w"

    def __call__(self, iteration: Iteration | Record) -> None:
        rows = [_columns(record) for record in (*self._waiting, iteration)]
        on_first_rank(self._comm, lambda: self._write(rows))
        self._waiting, self._mode = [], "a"

    def end(self, iteration: Iteration) -> None:
        if self._waiting:
            self(self._waiting.pop())

    def _write(self, rows: list[dict[str, object]]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open(self._mode, newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[-1]))
            if self._mode == "w":
                writer.writeheader()
            writer.writerows(rows)


def _columns(record: Iteration | Record) -> dict[str, object]:
    values = {field.name: getattr(record, field.name) for field in fields(Record)}
    for name in ("violations", "multipliers"):
        values[name] = " ".join(map(repr, values[name]))
    return values


class ParaViewSeries(Monitor):
    """Writes the controls and other taped functions, with the iteration as the time.

    Parameters
    ----------
    path
        A ``.pvd`` file. A run replaces the series; one that resumes adds to it.
    *functions
        Functions on the tape, such as the state. They must be on the controls' mesh.
    every
        Write every so many iterations. The start and the last iterate are always written.
    """

    def __init__(
        self, path: str | os.PathLike[str], *functions: fd.Function, every: int = 1
    ) -> None:
        self._path, self._functions, self._every = Path(path).expanduser(), functions, every
        if self._path.suffix != ".pvd":
            raise ValueError(f"The name of a ParaView series must end in .pvd, unlike {path!s}.")
        if not isinstance(every, int) or every < 1:
            raise ValueError(f"every is {every!r}, and must be a whole number ≥ 1.")
        if not all(isinstance(function, fd.Function) for function in functions):
            raise TypeError("ParaViewSeries writes Functions: ParaViewSeries(path, u, every=10).")
        name = self._path.stem
        if not name.isascii() or set(name) & set('<>&"'):  # Firedrake writes it into XML as it is.
            raise ValueError(
                f'The name of a ParaView file must be ASCII, without <, >, & or ", unlike {name!r}.'
            )

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        self._comm = comm
        self._file: fd.VTKFile | None = None
        self._written: int | None = None
        exists = on_first_rank(comm, self._path.exists)
        self._mode = "a" if earlier and exists else "w"

    def __call__(self, iteration: Iteration) -> None:
        if iteration.index % self._every == 0:
            self.end(iteration)

    def end(self, iteration: Iteration) -> None:
        if self._written == iteration.index:
            return
        self._written = iteration.index
        controls = iteration.control if isinstance(iteration.control, list) else [iteration.control]
        functions = _parts([*controls, *map(iteration.value, self._functions)])
        # In an ensemble, only the member that holds the first rank writes.
        if not functions or 0 not in functions[0].comm.allgather(self._comm.rank):
            return
        if self._file is None:
            if self._mode == "a":
                on_first_rank(functions[0].comm, lambda: self._drop_from(iteration.index))
            self._file = fd.VTKFile(str(self._path), mode=self._mode, comm=functions[0].comm)
        self._file.write(*functions, time=iteration.index)

    def _drop_from(self, time: int) -> None:
        """Remove the entries that will be written again. Firedrake puts one on each line."""
        lines = self._path.read_text(encoding="utf-8").splitlines(keepends=True)
        times = [re.search(r'timestep="([^"]+)"', line) for line in lines]
        kept = [line for line, t in zip(lines, times, strict=True) if not t or float(t[1]) < time]
        self._path.write_text("".join(kept), encoding="utf-8")


def _parts(values: list[fd.Function]) -> list[fd.Function]:
    """Split mixed functions, drop single numbers, and make the names distinct and safe in XML."""
    parts: dict[str, fd.Function] = {}
    for function in (value for value in values if isinstance(value, fd.Function)):
        for number, part in enumerate(function.subfunctions):
            name = function.name() + (f"_{number}" if len(function.subfunctions) > 1 else "")
            name = "".join(c if c.isascii() and c not in "<>&\"'" else "_" for c in name)
            while name in parts:
                name += "_"
            if part.ufl_element().family() != "Real":
                parts[name] = fd.Function(part.function_space(), val=part.dat, name=name)
    return list(parts.values())
