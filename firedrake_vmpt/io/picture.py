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

from ..fem.numbering import owned_cells
from ..fem.reference import cell_values
from ..linalg.layout import Array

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
    palette = np.array([to_rgb(colour) for colour in colours])
    if dimension == mesh.topological_dimension == 3:
        from .surface import surface_of

        surface = surface_of(fd.Constant(0.5) - shares[-1], position, shares[:-1])
        if surface is not None:
            own = surface.values[surface.triangles].clip(np.finfo(float).tiny, 1).sum(axis=1)
            paint = own / own.sum(axis=1, keepdims=True) @ palette[:-1]
            _draw_solid(figure, surface.points[surface.triangles], paint)
        return mesh.comm
    if not dimension == mesh.topological_dimension == 2:
        raise ValueError("plot_phases draws a plane area or a volume. Use VTKFile for this mesh.")
    corners = _at_corners(mesh, [position[0], position[1], *shares])
    if corners.shape[1] == 4:
        corners = np.concatenate([corners[:, [0, 1, 2]], corners[:, [1, 2, 3]]])
    if (gathered := mesh.comm.gather(corners)) is not None:
        corners = np.concatenate(gathered)
        paint = (corners[..., 2:].clip(0, 1) @ palette).clip(0, 1)
        _draw_flat(figure, corners[..., :2], paint, show_mesh)
    return mesh.comm


def _at_corners(mesh: fd.MeshGeometry, expressions: list[ufl.classes.Expr]) -> Array:
    """Return an array by owned cell, corner and expression."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced", dim=len(expressions))
    values = fd.Function(space).interpolate(fd.as_vector(expressions))
    return cell_values(values)[owned_cells(mesh)]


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
    faces = (0.35 + 0.65 * paint) * light[:, None]
    axes.add_collection3d(Poly3DCollection(points, facecolors=faces, edgecolors=faces, lw=0.1))
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low)
    axes.locator_params(nbins=3)
