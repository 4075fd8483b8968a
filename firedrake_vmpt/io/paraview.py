"""A ParaView series of functions in any spaces, on any meshes, under any names."""

import os
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import firedrake as fd
import numpy as np

from ..compat import write_grid
from ..fem.elements import components_of, discontinuous_space, stored_components
from ..fem.measures import filling_cells
from ..fem.numbering import restricted_order, unrestricted
from ..linalg.collective_errors import CollectiveErrors
from ..linalg.layout import on_first_rank
from .atomic_file import write_bytes

# VTK's vectors and tensors have at most this many components along an axis.
LONGEST_AXIS = 3


class Series:
    """A ``.pvd`` file, with one part for each mesh. Firedrake's own takes only ASCII names.

    Parameters
    ----------
    keeps_earlier
        Whether to keep the entries that the file has from before the first time that is written.
    """

    def __init__(self, path: Path, keeps_earlier: bool) -> None:
        self._path = path.absolute()
        self._keeps_earlier = keeps_earlier
        self._files: list[fd.VTKFile] = []
        self._entries: list[dict[str, str]] = []

    def write(self, functions: list[fd.Function], time: int) -> None:
        """Write the results of `drawable`."""
        comm = functions[0].comm
        groups: dict[int, list[fd.Function]] = {}
        for function in functions:
            groups.setdefault(id(function.function_space().mesh()), []).append(function)
        if not self._files:
            self._entries = on_first_rank(comm, lambda: self._begin(time))
            self._files = [fd.VTKFile(str(self._path), mode="a", comm=comm) for _ in groups]
        for part, (file, group) in enumerate(zip(self._files, groups.values(), strict=True)):
            # Under MPI, Firedrake writes this name into the XML as it is.
            stem = "".join(c if _in_xml(c) == c else "_" for c in self._path.stem)
            file.vtu_basename = str(self._path.with_suffix("") / stem)
            file.counter = iter([len(self._entries)])
            with CollectiveErrors(comm, f"the writing of {self._path}"):
                grid = os.path.relpath(write_grid(file, group), self._path.parent)
            self._entries.append({"timestep": str(time), "part": str(part), "file": grid})
        on_first_rank(comm, lambda: self._write_index(self._entries))

    def _begin(self, time: int) -> list[dict[str, str]]:
        self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
        is_kept = self._keeps_earlier and self._path.exists()
        found = ElementTree.parse(self._path).iter("DataSet") if is_kept else []
        entries = [item.attrib for item in found if float(item.attrib["timestep"]) < time]
        self._write_index(entries)
        return entries

    def _write_index(self, entries: list[dict[str, str]]) -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        collection.extend([ElementTree.Element("DataSet", entry) for entry in entries])
        ElementTree.indent(root, "")
        write_bytes(self._path, ElementTree.tostring(root, "utf-8", xml_declaration=True))


def drawable(values: list[fd.Function]) -> list[fd.Function]:
    """Return functions that VTK can hold, with distinct names. Single numbers are left out."""
    found: dict[str, fd.Function] = {}
    for function in (value for value in values if isinstance(value, fd.Function)):
        for number, part in enumerate(function.subfunctions):
            stem = function.name() + (f"_{number}" if len(function.subfunctions) > 1 else "")
            for suffix, piece in _pieces(part).items():
                name = stem + suffix
                while name in found:
                    name += "_"
                found[name] = fd.Function(piece.function_space(), val=piece.dat, name=_in_xml(name))
    return list(found.values())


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
