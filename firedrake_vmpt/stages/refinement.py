"""Finer meshes of the same domain, and the transfer of controls between them.

Firedrake refines the DMPlex, whose coordinates are those that the mesh was first made with. Where
``mesh.coordinates`` are others, they are carried from each cell to its children here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from finat.physically_mapped import NeedsCoordinateMappingElement
from petsc4py import PETSc

from .. import compat
from ..fem.controls import Controls
from ..fem.elements import discontinuous_space, is_on_facets, scalar_element, stored_components
from ..fem.measures import filling_cells
from ..fem.numbering import cell_nodes
from ..fem.reference import carried, cell_values, reference_vertices, set_cell_values
from ..io.stored_vectors import broadcast_rows
from ..linalg.layout import Array

# With a period this many times the true one, no cell seems to cross the seam.
LONG_PERIOD = 64.0
# Locating a point leaves errors up to this fraction of the largest value.
LOCATION_ERROR = 1e-12


@dataclass(frozen=True)
class Lineage:
    """For each owned cell of a new mesh: its parent, and its vertices' reference places in that."""

    parents: Array
    corners: Array


def why_not_refinable(mesh: fd.MeshGeometry, is_adaptive: bool) -> str:
    if mesh.topological_dimension == 0:
        return "A point cloud cannot be refined. Give continuation the mesh that holds the points."
    if mesh.variable_layers:
        return "A mesh with variable layers cannot be refined. Give each Stage a mesh=."
    is_simplex = not mesh.extruded and mesh.ufl_cell().is_simplex
    if is_adaptive and not (is_simplex and mesh.topological_dimension > 1):
        return "adapt needs a mesh of triangles or tetrahedra. Use refine alone."
    return ""


def refined_uniformly(mesh: fd.MeshGeometry, levels: int) -> fd.MeshGeometry:
    """Halve h ``levels`` times. The result tops a hierarchy, for solvers that use multigrid."""
    if not levels:
        return mesh
    base = compat.base_mesh(mesh) if mesh.extruded else mesh
    plain = fd.MeshHierarchy(base, levels)
    if not mesh.extruded and _has_first_coordinates(mesh):
        return plain[-1]
    bases = [base]
    meshes = [mesh]
    for level in range(1, levels + 1):
        lineage = _lineage(plain[level - 1], plain[level], plain.fine_to_coarse_points[level])
        bases.append(_shaped_like(bases[-1], plain[level], lineage))
        fine = _extruded_like(meshes[-1], bases[-1], lineage) if mesh.extruded else bases[-1]
        meshes.append(fine)
    cells = (plain.coarse_to_fine_cells, plain.fine_to_coarse_cells)
    points = None if mesh.extruded else plain.fine_to_coarse_points
    return fd.HierarchyBase(meshes, *cells, nested=True, fine_to_coarse_points=points)[-1]


def refined_where(marks: fd.Function) -> fd.MeshGeometry:
    """Halve h in the marked cells, and as far around them as conformity needs."""
    coarse = marks.function_space().mesh()
    with _without_wrapping(coarse.topology_dm):
        fine = coarse.refine_marked_elements(marks)
    if _has_first_coordinates(coarse):
        return fine
    return _shaped_like(coarse, fine, _lineage(coarse, fine, compat.source_points(fine)))


def rebalanced(old: fd.MeshGeometry, name: str) -> fd.MeshGeometry:
    """Partition and number a simplicial mesh afresh, and drop its links to coarser ones."""
    plex = old.topology_dm.clone()
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(label)
    new = fd.Mesh(plex, name=name, reorder=True, comm=old.comm, tolerance=old.tolerance)
    if _has_first_coordinates(old):
        return new

    def sent(values: Array) -> Array:
        """Send one row for each old cell to the rank that now owns the cell."""
        rows = np.zeros((old.topology_dm.getChart()[1], *values.shape[1:]))
        rows[old.cell_closure[:, -1]] = values
        return _migrated(new, rows)[new.cell_closure[: new.cell_set.size, -1]]

    vertices = reference_vertices(old.coordinates.function_space())
    numbers = old.topology_dm.createPointNumbering().indices
    numbers = np.where(numbers < 0, -numbers - 1, numbers).astype(float)
    before = sent(numbers[old.cell_closure[:, : len(vertices)]])
    after = _migrated(new, numbers)[new.cell_closure[: new.cell_set.size, : len(vertices)]]
    corners = vertices[np.argmax(after[:, :, None] == before[:, None], axis=2)]
    return _with_geometry(old, new, [sent(cell_values(f)) for f in _geometry(old)], corners)


@contextmanager
def _without_wrapping(plex: PETSc.DMPlex) -> Iterator[None]:
    """PETSc takes all cells of a refined periodic mesh for halved, and refuses any that is not."""
    if not plex.getCoordinatesLocalized():
        yield
        return
    cell, start, period = (np.array(numbers) for numbers in plex.getPeriodicity())
    long = np.full(plex.getCoordinateDim(), LONG_PERIOD * period.max(initial=0.0))
    if long.any():
        plex.setPeriodicity(list(long / 2), list(start - long / 2), list(long))
    try:
        yield
    finally:
        if long.any():
            plex.setPeriodicity(list(cell), list(start), list(period))


def _has_first_coordinates(mesh: fd.MeshGeometry) -> bool:
    """Tell whether the DMPlex says all about the geometry. Firedrake then also rounds spheres."""
    element = mesh.ufl_coordinate_element()
    dimension = mesh.topology_dm.getCoordinateDim()
    is_plain = element == fd.VectorElement("Lagrange", mesh.ufl_cell(), 1, dim=dimension)
    if not is_plain or mesh.topology_dm.getCoordinatesLocalized() or compat.is_oriented(mesh):
        return False
    first = fd.mesh.coordinates_from_topology(mesh.topology, element)
    return all(mesh.comm.allgather(np.array_equal(first.dat.data_ro, mesh.coordinates.dat.data_ro)))


def _lineage(coarse: fd.MeshGeometry, fine: fd.MeshGeometry, sources: Array) -> Lineage:
    """Each new vertex is the centre of its source: a vertex, an edge, a face or a cell."""
    cell = coarse.coordinates.function_space().finat_element.cell
    vertices = np.array(cell.get_vertices())
    topology = cell.get_topology()
    entities = [topology[d][e] for d in sorted(topology) for e in sorted(topology[d])]
    centres = np.array([vertices[list(entity)].mean(axis=0) for entity in entities])
    numbers = np.empty(coarse.topology_dm.getChart()[1], int)
    numbers[coarse.cell_closure[:, -1]] = np.arange(len(coarse.cell_closure))
    origins = sources[fine.cell_closure[: fine.cell_set.size]]
    parents = numbers[origins[:, -1]]
    is_source = origins[:, : len(vertices), None] == coarse.cell_closure[parents][:, None]
    return Lineage(parents, centres[np.argmax(is_source, axis=2)])


def _shaped_like(
    coarse: fd.MeshGeometry, fine: fd.MeshGeometry, lineage: Lineage
) -> fd.MeshGeometry:
    values = [cell_values(function)[lineage.parents] for function in _geometry(coarse)]
    return _with_geometry(coarse, fine, values, lineage.corners)


def _extruded_like(
    coarse: fd.MeshGeometry, base: fd.MeshGeometry, lineage: Lineage
) -> fd.MeshGeometry:
    """Extrude the refined base by twice the layers."""
    count = coarse.layers - 1
    cells, vertices, dimension = lineage.corners.shape
    fine = fd.ExtrudedMesh(base, 2 * count, periodic=coarse.extruded_periodic)
    layers = np.arange(2 * count)
    corners = np.empty((cells, len(layers), vertices, 2, dimension + 1))
    corners[..., :-1] = lineage.corners[:, None, :, None]
    corners[..., -1] = (layers[:, None, None] % 2 + np.arange(2)) / 2
    parents = (count * lineage.parents[:, None] + layers // 2).ravel()
    columns = Lineage(parents, corners.reshape(-1, 2 * vertices, dimension + 1))
    return _shaped_like(coarse, fine, columns)


def _geometry(mesh: fd.MeshGeometry) -> list[fd.Function]:
    """Return the coordinates, and the normals if the user has oriented a surface."""
    if not compat.is_oriented(mesh):
        return [mesh.coordinates]
    normals = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    return [mesh.coordinates, normals.interpolate(fd.CellNormal(mesh))]


def _with_geometry(
    old: fd.MeshGeometry, new: fd.MeshGeometry, values: list[Array], corners: Array
) -> fd.MeshGeometry:
    """Give ``new`` the `_geometry` of which ``values`` has the part in each cell's parent."""
    element = old.ufl_coordinate_element()
    is_same_kind = element == new.ufl_coordinate_element()
    coordinates = new.coordinates if is_same_kind else fd.Function(fd.FunctionSpace(new, element))
    set_cell_values(coordinates, carried(coordinates.function_space(), values[0], corners))
    if not is_same_kind:
        coordinates.rename(f"{new.name}_coordinates")
        new = fd.Mesh(coordinates, name=new.name)
    new.tolerance = old.tolerance
    for cell_normals in values[1:]:
        normals = fd.Function(fd.VectorFunctionSpace(new, "DG", 0))
        set_cell_values(normals, cell_normals)
        new.init_cell_orientations(normals)
    return new


def _migrated(mesh: fd.MeshGeometry, rows: Array) -> Array:
    """Return the row of each of the mesh's points, given those from before it was distributed."""
    if not mesh.sfBC:
        return rows
    return broadcast_rows(mesh.sfBC, rows, mesh.topology_dm.getChart()[1])


def moved(value: Controls, mesh: fd.MeshGeometry) -> fd.Function:
    """Interpolate functions onto ``mesh``, and return anything else as it is.

    Firedrake cannot interpolate from facets or from a point cloud, so these give cell means.
    """
    if isinstance(value, list):
        return [moved(item, mesh) for item in value]
    if not isinstance(value, fd.Function):
        return value
    parts = [_readable(part, mesh) for part in value.subfunctions]
    dimensions = {part.function_space().mesh().topological_dimension for part in parts}
    if dimensions != {mesh.topological_dimension}:
        return value  # It is on a part of the mesh that only the user's function can make.
    spaces = [part.function_space().collapse().reconstruct(mesh=mesh) for part in parts]
    space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)
    function = fd.Function(space, name=value.name())
    for new, old in zip(function.subfunctions, parts, strict=True):
        if old.function_space().mesh() is mesh or old.ufl_element().family() == "Real":
            new.dat.data_wo[...] = old.dat.data_ro
        else:
            _interpolate(new, filling_cells(old))
            _restore_zeros(new)
    return function


def _readable(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    space = function.function_space()
    if mesh.topological_dimension and not space.mesh().topological_dimension:
        return _means_of_points(function, mesh)
    return filling_cells(function) if is_on_facets(space) else function


def _interpolate(new: fd.Function, old: fd.Function) -> None:
    space = new.function_space()
    source = old.function_space()
    is_mapped = isinstance(scalar_element(source), NeedsCoordinateMappingElement)
    if is_mapped or (source.mesh().extruded and source.mesh().extruded_periodic):
        # At points, Firedrake misreads Hermite's element and its like, and columns that are rings.
        old = fd.Function(discontinuous_space(source, source.mesh())).interpolate(old)
    if space.ufl_element().family() in ("Lagrange", "Q") and not space.boundary_set:
        new.interpolate(old)
        return
    # Nodes inside the new cells cannot be located on the wrong side of a jump.
    inner = fd.Function(discontinuous_space(source, space.mesh())).interpolate(old)
    if is_mapped:
        new.project(inner)
    else:
        new.interpolate(inner)


def _restore_zeros(function: fd.Function) -> None:
    """Nodes that are fixed at their start, such as a restricted space's, should stay exactly 0."""
    values = function.dat.data.reshape(-1, function.function_space().block_size)
    sizes = np.max(function.comm.allgather(np.abs(values).max(axis=0, initial=0.0)), axis=0)
    values[np.abs(values) < LOCATION_ERROR * sizes] = 0.0


def _means_of_points(old: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """Return the mean over the points in each cell of ``mesh``, or 0 if it has none."""
    space = old.function_space()
    cloud = fd.VertexOnlyMesh(mesh, space.mesh().coordinates.dat.data_ro, redundant=False)
    as_given = fd.Function(space.reconstruct(mesh=cloud.input_ordering))
    as_given.dat.data_wo[...] = old.dat.data_ro
    values = fd.Function(space.reconstruct(mesh=cloud)).interpolate(as_given).dat.data_ro
    means = fd.Function(discontinuous_space(space, mesh))
    cells = cell_nodes(means.function_space())[compat.parent_cells(cloud), 0]
    terms = values.reshape(-1, space.block_size) / np.bincount(cells)[cells, None]
    sums = means.dat.data.reshape(-1, space.value_size)
    np.add.at(sums, cells, terms[:, stored_components(space)])
    return means
