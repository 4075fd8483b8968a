"""Pictures of phase fields. This module needs Matplotlib."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from matplotlib.collections import PolyCollection, TriMesh
from matplotlib.colors import LightSource, to_rgb
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from matplotlib.typing import ColorType
from mpi4py import MPI

from ..linalg.layout import Array
from ..problem.reference import cell_values
from ..tape.numbering import owned_cells

WIDTH = 7.0


def draw_phases(
    figure: Figure,
    shares: Sequence[ufl.classes.Expr],
    colours: Sequence[ColorType],
    displacement: ufl.classes.Expr,
    show_mesh: bool,
) -> MPI.Intracomm:
    """Draw on the first rank's ``figure``, and return the mesh's communicator."""
    mesh = ufl.domain.extract_unique_domain(shares[0])
    dimension, position = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
    position = position if displacement is None else position + displacement
    corners = _at_corners(mesh, [*(position[axis] for axis in range(dimension)), *shares])
    if (dimension, corners.shape[1]) not in ((2, 3), (2, 4), (3, 4)):
        raise ValueError("plot_phases draws triangles, quadrilaterals or tetrahedra. Use VTKFile.")
    if dimension == 3:
        corners = _surface(corners)
    elif corners.shape[1] == 4:
        corners = np.concatenate([corners[:, [0, 1, 2]], corners[:, [1, 2, 3]]])
    gathered = mesh.comm.gather(corners)
    if mesh.comm.rank == 0:
        corners, palette = np.concatenate(gathered), np.array([to_rgb(c) for c in colours])
        paint = (corners[..., dimension:].clip(0, 1) @ palette).clip(0, 1)
        if dimension == 3:
            _draw_solid(figure, corners[..., :3], paint)
        else:
            _draw_flat(figure, corners[..., :2], paint, show_mesh)
    return mesh.comm


def _at_corners(mesh: fd.MeshGeometry, expressions: list[ufl.classes.Expr]) -> Array:
    """Return an array by owned cell, corner and expression."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced", dim=len(expressions))
    values = fd.Function(space).interpolate(fd.as_vector(expressions))
    return cell_values(values)[owned_cells(mesh)]


def _surface(cells: Array) -> Array:
    """Return the outer faces of the tetrahedra that are mostly not the last phase."""
    solid = cells[cells[..., -1].mean(axis=1) < 0.5]
    faces = solid[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3, cells.shape[2])
    centres = np.round(faces[..., :3].sum(axis=1) / np.abs(cells[..., :3]).max(initial=1e-300), 9)
    _, first, counts = np.unique(centres, axis=0, return_index=True, return_counts=True)
    outer = faces[first[counts == 1]]
    outer[..., -1] = 0
    outer[..., 3:] /= np.maximum(outer[..., 3:].sum(axis=2, keepdims=True), 1e-12)
    outer[outer[..., 3:].sum(axis=2) < 0.5, 3] = 1
    return outer


def _draw_flat(figure: Figure, points: Array, paint: Array, show_mesh: bool) -> None:
    flat, axes = points.reshape(-1, 2), figure.add_subplot()
    triangles = Triangulation(flat[:, 0], flat[:, 1], np.arange(len(flat)).reshape(-1, 3))
    axes.add_collection(TriMesh(triangles, facecolors=paint.reshape(-1, 3)))
    if show_mesh:
        lines = PolyCollection(list(points), facecolors="none", edgecolors="#2b8cbe")
        lines.set_linewidth(0.15)
        axes.add_collection(lines)
    low, high = flat.min(axis=0), flat.max(axis=0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor="0.88")
    shape = (high - low) / (high - low).max()
    figure.set_size_inches((WIDTH * shape if shape[1] < 0.7 else 0.7 * WIDTH * shape) + 0.6)


def _draw_solid(figure: Figure, points: Array, paint: Array) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    axes = figure.add_subplot(projection="3d", proj_type="ortho")
    figure.set_size_inches(WIDTH, 0.7 * WIDTH)
    if not len(points):
        return
    normals = np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    light = 0.45 + 0.55 * np.abs(normals @ LightSource(150, 55).direction)
    faces = (0.35 + 0.65 * paint.mean(axis=1)) * light[:, None]
    axes.add_collection3d(Poly3DCollection(points, facecolors=faces, edgecolors=faces, lw=0.1))
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low)
    axes.locator_params(nbins=3)
