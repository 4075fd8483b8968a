"""Every use of a private name of Firedrake, outside the tape."""

import firedrake as fd
import numpy as np
import ufl


def riesz_inner_product(riesz_map: fd.RieszMap) -> ufl.Form | str:
    """Return the form of a ``RieszMap``, or "l2"."""
    return riesz_map._inner_product


def riesz_conditions(riesz_map: object) -> list[fd.DirichletBC]:
    """Return the boundary conditions of a control's ``riesz_map``, of whatever kind that is."""
    given = riesz_map._bcs if isinstance(riesz_map, fd.RieszMap) else None
    return [given] if isinstance(given, fd.DirichletBC) else list(given or ())


def parent_cells(cloud: fd.MeshGeometry) -> np.ndarray:
    """Return the numbers of the cells that hold this rank's points of a ``VertexOnlyMesh``."""
    return cloud.topology.cell_parent_cell_list[: cloud.cell_set.size]


def parent_mesh(cloud: fd.MeshGeometry) -> fd.MeshGeometry:
    """Return the mesh that holds the points of a ``VertexOnlyMesh``."""
    return cloud._parent_mesh


def base_mesh(extruded: fd.MeshGeometry) -> fd.MeshGeometry:
    """Return the mesh that was extruded. One made from coordinates knows only its topology."""
    if extruded._base_mesh is not None:
        return extruded._base_mesh
    return fd.mesh.make_mesh_from_mesh_topology(extruded.topology._base_mesh, "base")


def source_points(adapted: fd.MeshGeometry) -> np.ndarray:
    """Return the DMPlex point that ``refine_marked_elements`` made each of a mesh's from."""
    return adapted._adaptive_fine_to_coarse_points


def is_oriented(mesh: fd.MeshGeometry) -> bool:
    """Tell whether ``init_cell_orientations`` was called."""
    return hasattr(mesh, "_cell_orientations")


def write_grid(file: fd.VTKFile, functions: list[fd.Function]) -> str:
    """Write the functions without an entry in the ``.pvd`` file, and return the file's path."""
    return file._write_vtu(*functions)
