"""The transfer of controls from one mesh to another of the same domain."""

import firedrake as fd
import numpy as np
from finat.physically_mapped import NeedsCoordinateMappingElement

from ..compat import parent_cells
from ..fem.controls import Controls
from ..fem.elements import discontinuous_space, is_on_facets, scalar_element, stored_components
from ..fem.measures import filling_cells
from ..fem.numbering import cell_nodes

# Locating a point leaves errors up to this fraction of the largest value.
LOCATION_ERROR = 1e-12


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
    cells = cell_nodes(means.function_space())[parent_cells(cloud), 0]
    terms = values.reshape(-1, space.block_size) / np.bincount(cells)[cells, None]
    sums = means.dat.data.reshape(-1, space.value_size)
    np.add.at(sums, cells, terms[:, stored_components(space)])
    return means
