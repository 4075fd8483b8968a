"""The history as a CSV file."""

import csv
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from mpi4py import MPI

from ..linalg.layout import on_first_rank
from .monitor import Monitor
from .records import Iteration, Record

# A spreadsheet would run a cell that starts with one of these.
FORMULA_SIGNS = ("=", "+", "-", "@")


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
