"""The region in which a field is at least 0, as triangles. This module needs VTK."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial
import ufl
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import (
    VTK_TETRA,
    VTK_TRIANGLE,
    vtkCellArray,
    vtkUnstructuredGrid,
)
from vtkmodules.vtkFiltersGeneral import vtkTableBasedClipDataSet
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

from ..linalg.layout import Array
from .lattice import Lattice, in_simplices, sampled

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


def surface_of(
    field: ufl.classes.Expr, position: ufl.classes.Expr, carried: Sequence[ufl.classes.Expr] = ()
) -> Surface | None:
    """Each rank cuts its own cells. The first gets the joined surface, and the others None."""
    comm = ufl.domain.extract_unique_domain(position).comm
    pieces = comm.gather(_clipped(in_simplices(sampled(field, position, carried))))
    return None if pieces is None else _joined(pieces)


def _clipped(lattice: Lattice) -> tuple[Array, Array, Array, Array]:
    """Return the points, the values, the triangles and the quadrilaterals of a rank's piece."""
    dimension = sum(lattice.factors)
    simplices = lattice.cells.copy()
    if not len(simplices):
        no_faces = np.zeros((0, 4), int)
        return lattice.points[:0], lattice.values[:0, 1:], no_faces[:, :3], no_faces
    corners = lattice.points[simplices]
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    simplices[is_mirrored, :2] = simplices[is_mirrored, 1::-1]
    clip = vtkTableBasedClipDataSet()
    faces = vtkGeometryFilter()
    clip.SetInputData(_grid(lattice, VTK_TRIANGLE if dimension == 2 else VTK_TETRA, simplices))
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


def _grid(lattice: Lattice, kind: int, cells: Array) -> vtkUnstructuredGrid:
    grid = vtkUnstructuredGrid()
    points = vtkPoints()
    connections = vtkCellArray()
    in_space = np.pad(lattice.points, ((0, 0), (0, 3 - lattice.points.shape[1])))
    points.SetData(numpy_to_vtk(in_space, deep=True))
    numbers = numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True)
    connections.SetData(cells.shape[1], numbers)
    grid.SetPoints(points)
    grid.SetCells(kind, connections)
    grid.GetPointData().SetScalars(numpy_to_vtk(lattice.values[:, 0].copy(), deep=True))
    values = numpy_to_vtk(lattice.values, deep=True)
    values.SetName("values")
    grid.GetPointData().AddArray(values)
    return grid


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
