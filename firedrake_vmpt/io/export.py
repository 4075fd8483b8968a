"""The region where a field is above a level: as triangles, and as a file for CAD or a printer."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.sparse.csgraph
import scipy.spatial
import ufl
from pyadjoint import stop_annotating

from ..fem.measures import filling_cells
from ..linalg.layout import Array, on_first_rank
from .atomic_file import write_bytes
from .lattice import Lattice, in_simplices, sampled

FACET = np.dtype([("vectors", "<f4", (4, 3)), ("attributes", "<u2")])
FACET_TEXT = "facet normal %r %r %r\nouter loop\n" + "vertex %r %r %r\n" * 3 + "endloop\nendfacet\n"
# Two ranks place a point alike, to this fraction of its coordinates.
SAME = 1e-12


@dataclass(frozen=True)
class Surface:
    """Triangles that run anticlockwise: around the region as seen from outside, or in 2D over it.

    Attributes
    ----------
    values
        What was carried along, at each point.
    """

    points: Array
    triangles: Array
    values: Array

    def rim(self) -> Array:
        """Return the edges that belong to one triangle alone, with that on their left."""
        return _unshared(self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))


def export_design(
    f: ufl.classes.Expr,
    path: str | os.PathLike[str],
    level: float = 0.5,
    *,
    thickness: float | None = None,
) -> None:
    """Write the region where f ≥ level, in the mesh's units. Call it on all ranks.

    An STL file has a closed surface with outward normals, which is capped at the mesh's boundary.
    An SVG file has the outline. An existing file is replaced only once the new one is whole.

    Parameters
    ----------
    f
        A scalar ``Function`` or expression, such as a density or ``phases[0]``.
    path
        A file that ends in ``.stl`` or, in 2D, in ``.svg``.
    thickness
        For an STL file of a 2D design, how far it extends along z.
    """
    target = Path(path).expanduser()
    level = float(level)
    mesh = _mesh_of(f)
    _check_format(target, mesh.geometric_dimension, thickness)
    if not math.isfinite(level):
        raise ValueError(f"level is {level}. Give a number within the range of f.")
    with stop_annotating():
        field = filling_cells(f) if isinstance(f, fd.Function) else f
        surface = surface_of(field - fd.Constant(level), fd.SpatialCoordinate(mesh))

    def write() -> None:
        assert surface is not None
        if not len(surface.triangles):
            raise ValueError(
                f"The region where f ≥ {level:g} is empty, so nothing was written. Give a lower "
                "level, such as 0 for a phase field in [-1, 1]."
            )
        if target.suffix.lower() == ".svg":
            content = _svg(surface)
        elif thickness is None:
            content = _stl(surface.points, surface.triangles)
        else:
            content = _stl(*_extruded(surface, float(thickness)))
        try:
            write_bytes(target, content)
        except OSError as error:
            raise OSError(
                f"The design {target} was not written: {error}. Any earlier file there is whole. "
                "Make room on the disk, or choose another folder."
            ) from None

    on_first_rank(mesh.comm, write)


def _mesh_of(f: object) -> fd.MeshGeometry:
    if not isinstance(f, ufl.classes.Expr) or len(ufl.domain.extract_domains(f)) != 1:
        raise TypeError(
            "export_design takes a Function, such as result.control, or an expression on one mesh."
        )
    if f.ufl_shape:
        raise ValueError(f"f has the shape {f.ufl_shape}. Give one component, as in f[0].")
    mesh = ufl.domain.extract_unique_domain(f)
    if not 1 < mesh.topological_dimension == mesh.geometric_dimension or mesh.variable_layers:
        raise ValueError(
            "export_design needs a mesh of a plane area or of a volume, without variable layers. "
            "Use VTKFile for others."
        )
    return mesh


def _check_format(path: Path, dimension: int, thickness: float | None) -> None:
    suffixes = (".stl", ".svg") if dimension == 2 else (".stl",)
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"The suffix of {path.name!r} is no format for a {dimension}D design. Use "
            f"{' or '.join(suffixes)}."
        )
    if (thickness is not None) != (dimension == 2 and path.suffix.lower() == ".stl"):
        raise ValueError("Give thickness= for an STL file of a 2D design, and for no other file.")
    if thickness is not None and not 0 < float(thickness) < math.inf:
        raise ValueError(f"thickness is {thickness}. Give a finite number above 0.")


def _extruded(surface: Surface, thickness: float) -> tuple[Array, Array]:
    count = len(surface.points)
    start, end = surface.rim().T
    points = np.c_[np.tile(surface.points, (2, 1)), np.repeat([0.0, thickness], count)]
    walls = [np.c_[start, end, end + count], np.c_[start, end + count, start + count]]
    return points, np.vstack([surface.triangles[:, ::-1], surface.triangles + count, *walls])


def _stl(points: Array, triangles: Array) -> bytes:
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    vectors = np.concatenate([normals[:, None], corners], axis=1)
    # Binary STL has single precision, in which the points of a part far from the origin merge.
    if len(np.unique(points.astype(np.float32), axis=0)) < len(points):
        facets = (FACET_TEXT % tuple(row) for row in vectors.reshape(-1, 12).tolist())
        return f"solid design\n{''.join(facets)}endsolid design\n".encode()
    records = np.zeros(len(vectors), FACET)
    records["vectors"] = vectors
    return b"firedrake_vmpt".ljust(80) + len(records).to_bytes(4, "little") + records.tobytes()


def _svg(surface: Surface) -> bytes:
    """Write one path with a loop for each boundary. SVG's y runs downwards."""
    rim = surface.rim()
    points = surface.points * [1, -1]
    text = ""
    graph = scipy.sparse.csr_array((np.ones(len(rim)), rim.T), (len(points),) * 2)
    labels = scipy.sparse.csgraph.connected_components(graph)[1]
    for start in rim[np.unique(labels[rim[:, 0]], return_index=True)[1], 0]:
        loop = scipy.sparse.csgraph.depth_first_order(graph, start, return_predecessors=False)
        text += "M " + " L ".join(f"{x:.12g},{y:.12g}" for x, y in points[loop] + 0.0) + " Z\n"
    box = " ".join(f"{n:.12g}" for n in (*points.min(axis=0), *np.ptp(points, axis=0)))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}">\n'
        f'<path fill-rule="evenodd" d="{text}"/>\n</svg>\n'
    ).encode()


def surface_of(
    field: ufl.classes.Expr, position: ufl.classes.Expr, carried: Sequence[ufl.classes.Expr] = ()
) -> Surface | None:
    """Each rank cuts its own cells. The first gets the joined surface, and the others None."""
    comm = ufl.domain.extract_unique_domain(position).comm
    pieces = comm.gather(_clipped(in_simplices(sampled(field, position, carried))))
    return None if pieces is None else _joined(pieces)


def _clipped(lattice: Lattice) -> tuple[Array, Array, Array, Array]:
    """Return the points, the values, the triangles and the quadrilaterals of a rank's piece."""
    # VTK is slow to import.
    from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkFiltersGeneral, vtkFiltersGeometry
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy

    dimension = sum(lattice.factors)
    simplices = lattice.cells.astype(np.int64)
    if not len(simplices):
        no_faces = np.zeros((0, 4), int)
        return lattice.points[:0], lattice.values[:0, 1:], no_faces[:, :3], no_faces
    corners = lattice.points[simplices]
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    simplices[is_mirrored, :2] = simplices[is_mirrored, 1::-1]

    places = vtkCommonCore.vtkPoints()
    places.SetData(numpy_to_vtk(np.pad(lattice.points, ((0, 0), (0, 3 - dimension))), deep=True))
    cells = vtkCommonDataModel.vtkCellArray()
    cells.SetData(dimension + 1, numpy_to_vtkIdTypeArray(simplices.ravel(), deep=True))
    kind = vtkCommonDataModel.VTK_TRIANGLE if dimension == 2 else vtkCommonDataModel.VTK_TETRA
    carried = numpy_to_vtk(lattice.values, deep=True)
    carried.SetName("values")
    grid = vtkCommonDataModel.vtkUnstructuredGrid()
    grid.SetPoints(places)
    grid.SetCells(kind, cells)
    grid.GetPointData().SetScalars(numpy_to_vtk(lattice.values[:, 0].copy(), deep=True))
    grid.GetPointData().AddArray(carried)

    clip = vtkFiltersGeneral.vtkTableBasedClipDataSet()
    clip.SetInputData(grid)
    faces = vtkFiltersGeometry.vtkGeometryFilter()
    faces.SetInputConnection(clip.GetOutputPort())
    faces.Update()
    piece = faces.GetOutput()

    starts = vtk_to_numpy(piece.GetPolys().GetOffsetsArray())
    numbers = vtk_to_numpy(piece.GetPolys().GetConnectivityArray())
    triangles, quadrilaterals = (
        numbers[starts[:-1][np.diff(starts) == size, None] + np.arange(size)] for size in (3, 4)
    )
    points = vtk_to_numpy(piece.GetPoints().GetData())[:, :dimension].copy()
    values = vtk_to_numpy(piece.GetPointData().GetArray("values")).reshape(len(points), -1)
    return points, values[:, 1:].copy(), triangles, quadrilaterals


def _joined(pieces: list[tuple[Array, Array, Array, Array]]) -> Surface:
    """Merge the points that ranks share, and drop the faces between their pieces."""
    points, values = (np.concatenate([piece[index] for piece in pieces]) for index in (0, 1))
    near = SAME * np.abs(points).max(initial=0.0)
    pairs = scipy.spatial.KDTree(points).query_pairs(near, output_type="ndarray")
    links = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    merged = np.unique(labels, return_index=True)[1][labels]
    starts = np.cumsum([0, *(len(piece[0]) for piece in pieces)])
    triangles, quadrilaterals = (
        _unshared(merged[np.concatenate([p[i] + n for p, n in zip(pieces, starts, strict=False)])])
        for i in (2, 3)
    )
    halves = quadrilaterals[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    used, triangles = np.unique(np.vstack([triangles, halves]), return_inverse=True)
    return Surface(points[used], triangles.reshape(-1, 3), values[used])


def _unshared(faces: Array) -> Array:
    _, first, counts = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    return faces[first[counts == 1]]
