"""Callbacks on all ranks, and the ready-made ones that write a run as CSV or for ParaView."""

import csv
import numbers
import os
import signal
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..compat import write_grid
from ..fem.elements import components_of, discontinuous_space, stored_components
from ..fem.measures import filling_cells
from ..fem.numbering import restricted_order, unrestricted
from ..linalg.collective_errors import CollectiveErrors
from ..linalg.layout import on_first_rank
from ..method.reason import Reason
from .atomic_file import write_bytes
from .history import Iteration, Record, record_row

# A spreadsheet would run a cell that starts with one of these.
FORMULA_SIGNS = ("=", "+", "-", "@")
# VTK's vectors and tensors have at most this many components along an axis.
LONGEST_AXIS = 3

Callback: TypeAlias = Callable[[Iteration], object]


class Monitor:
    """A callback that also sees the start and the end of a run."""

    def begin(self, comm: MPI.Intracomm, earlier: Sequence[Record]) -> None:
        """Get ready. ``earlier`` is the history so far, of a run that resumes."""

    def __call__(self, iteration: Iteration) -> None:
        raise NotImplementedError

    def end(self, iteration: Iteration) -> None:
        """See the last iterate."""


def read_callbacks(callback: Callback | Sequence[Callback | None] | None) -> list[Callback]:
    callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
    if not all(item is None or callable(item) for item in callbacks):
        raise TypeError("callback must be a function of one argument, or a list of them.")
    return [item for item in callbacks if callable(item)]


class Callbacks:
    """Monitors see the start and the end too, and go on after another callback has asked to stop.

    Attributes
    ----------
    stop
        The reason to stop that a callback has given, if any.
    """

    def __init__(self, callbacks: Sequence[Callback], comm: MPI.Intracomm) -> None:
        self._callbacks = callbacks
        self._comm = comm
        self._monitors = [callback for callback in callbacks if isinstance(callback, Monitor)]
        self.may_change_j = len(self._monitors) < len(callbacks)
        self.stop: Reason | None = None
        # One for each, since it learns how long its callback may take.
        self._guards = {
            id(callback): CollectiveErrors(
                comm, "a callback", mild=(KeyboardInterrupt, StopIteration)
            )
            for callback in callbacks
        }

    def begin(self, earlier: Sequence[Record]) -> None:
        for monitor in self._monitors:
            with self._guards[id(monitor)]:
                monitor.begin(self._comm, earlier)

    def show(self, iteration: Iteration, is_start: bool) -> None:
        for callback in self._callbacks:
            if isinstance(callback, Monitor) or not (is_start or self.stop):
                self._call(callback, callback, iteration)

    def end(self, iteration: Iteration) -> None:
        for monitor in self._monitors:
            self._call(monitor, monitor.end, iteration)

    def _call(self, owner: Callback, function: Callback, iteration: Iteration) -> None:
        try:
            with self._guards[id(owner)]:
                function(iteration)
        except StopIteration:
            self.stop = Reason.CALLBACK
        except KeyboardInterrupt:
            self.stop = Reason.INTERRUPTED


class Interrupt:
    """Notes the first Ctrl-C, for all ranks to act on together. A second one raises at once."""

    is_requested = False

    def __enter__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        self._is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._is_ours:
            signal.signal(signal.SIGINT, self._note)

    def __exit__(self, *_: object) -> None:
        if self._is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *_: object) -> None:
        if self.is_requested:
            raise KeyboardInterrupt
        self.is_requested = True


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
        self._columns: list[str] = []

    def __call__(self, iteration: Iteration | Record) -> None:
        rows = [_columns(record) for record in (*self._waiting, iteration)]
        is_first = not self._columns
        if is_first:
            self._columns = list(dict.fromkeys(key for row in rows for key in row))
        on_first_rank(self._comm, lambda: self._write(rows, is_first))
        self._waiting = []

    def end(self, iteration: Iteration) -> None:
        if self._waiting:
            self(self._waiting.pop())

    def _write(self, rows: list[dict[str, object]], is_first: bool) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("w" if is_first else "a", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, self._columns)
            if is_first:
                writer.writeheader()
            writer.writerows(rows)


def _columns(record: Iteration | Record) -> dict[str, object]:
    values = record_row(record)
    for name in ("violations", "multipliers"):
        values[name] = " ".join(map(repr, values[name]))
    for name, value in values.pop("tracked").items():
        values["'" + name if name.lstrip().startswith(FORMULA_SIGNS) else name] = value
    return values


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
        self._pvd = self._path.absolute()
        self._resumes = bool(earlier)
        self._files: list[fd.VTKFile] = []
        self._written: int | None = None

    def __call__(self, iteration: Iteration) -> None:
        if iteration.index % self._every == 0:
            self.end(iteration)

    def end(self, iteration: Iteration) -> None:
        if self._written == iteration.index:
            return
        self._written = iteration.index
        controls = iteration.control if isinstance(iteration.control, list) else [iteration.control]
        by_mesh = _drawable([*controls, *map(iteration.value, self._functions)])
        # In an ensemble, only the member that holds the first rank writes.
        if by_mesh and 0 in by_mesh[0][0].comm.allgather(self._comm.rank):
            self._write(by_mesh, iteration.index)

    def _write(self, by_mesh: list[list[fd.Function]], time: int) -> None:
        """Firedrake writes only the grids, since its own ``.pvd`` file takes only ASCII names."""
        comm = by_mesh[0][0].comm
        if not self._files:
            self._entries = on_first_rank(comm, lambda: self._entries_before(time))
            self._files = [fd.VTKFile(str(self._pvd), mode="a", comm=comm) for _ in by_mesh]
        # Under MPI, Firedrake writes this name into the XML as it is.
        stem = "".join(c if _in_xml(c) == c else "_" for c in self._pvd.stem)
        for part, (file, functions) in enumerate(zip(self._files, by_mesh, strict=True)):
            file.vtu_basename = str(self._pvd.with_suffix("") / stem)
            file.counter = iter([len(self._entries)])
            with CollectiveErrors(comm, f"the writing of {self._pvd}"):
                grid = os.path.relpath(write_grid(file, functions), self._pvd.parent)
            self._entries.append({"timestep": str(time), "part": str(part), "file": grid})
        on_first_rank(comm, lambda: self._write_index(self._entries))

    def _entries_before(self, time: int) -> list[dict[str, str]]:
        """Leave in the file only what a run that resumes has written before this time."""
        self._pvd.with_suffix("").mkdir(parents=True, exist_ok=True)
        is_kept = self._resumes and self._pvd.exists()
        found = ElementTree.parse(self._pvd).iter("DataSet") if is_kept else []
        entries = [item.attrib for item in found if float(item.attrib["timestep"]) < time]
        self._write_index(entries)
        return entries

    def _write_index(self, entries: list[dict[str, str]]) -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        collection.extend([ElementTree.Element("DataSet", entry) for entry in entries])
        ElementTree.indent(root, "")
        write_bytes(self._pvd, ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _drawable(values: list[fd.Function]) -> list[list[fd.Function]]:
    """Return, by mesh, functions that VTK can hold, with distinct names. Numbers are left out."""
    names = set()
    by_mesh: dict[int, list[fd.Function]] = {}
    for function in (value for value in values if isinstance(value, fd.Function)):
        for number, part in enumerate(function.subfunctions):
            stem = function.name() + (f"_{number}" if len(function.subfunctions) > 1 else "")
            for suffix, piece in _pieces(part).items():
                name = stem + suffix
                while name in names:
                    name += "_"
                names.add(name)
                space = piece.function_space()
                named = fd.Function(space, val=piece.dat, name=_in_xml(name))
                by_mesh.setdefault(id(space.mesh()), []).append(named)
    return list(by_mesh.values())


def _pieces(function: fd.Function) -> dict[str, fd.Function]:
    """Return the function, or its components if it has too many, by the ends of their names."""
    space = function.function_space()
    if space.ufl_element().family() == "Real":
        return {}
    if space.boundary_set:
        values = function.dat.data_ro[restricted_order(space)]
        function = fd.Function(unrestricted(space))
        function.dat.data_wo[...] = values
    function = filling_cells(function)
    space = function.function_space()
    shape = function.ufl_shape
    if len(shape) <= 2 and max(shape, default=1) <= LONGEST_AXIS:
        is_packed = max(stored_components(space)) + 1 < space.value_size
        if is_packed and not space.mesh().topological_dimension:  # Only there it is not unpacked.
            function = fd.Function(discontinuous_space(space, space.mesh())).interpolate(function)
        return {"": function}
    element = space.ufl_element().sub_elements[0]
    if element.reference_value_shape:
        element = discontinuous_space(space, space.mesh()).ufl_element().sub_elements[0]
    scalars = fd.FunctionSpace(space.mesh(), element)
    return {
        "".join(f"_{i}" for i in index): fd.Function(scalars).interpolate(component)
        for index, component in zip(np.ndindex(shape), components_of(function), strict=True)
    }


def _in_xml(name: str) -> str:
    """Spell a name in ASCII, so that an XML parser reads it as it was."""
    text = "".join(c if c.isprintable() else " " for c in name)
    return escape(text, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
