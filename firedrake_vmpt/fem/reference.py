"""Carries functions cell by cell, to cells that are parts of others or numbered otherwise.

``corners`` are the places of a new cell's vertices, in the reference coordinates of the old cell.
No point has to be located, so this is exact on curved, immersed and periodic meshes too.
"""

import firedrake as fd
import numpy as np
from finat.physically_mapped import NeedsCoordinateMappingElement

from ..linalg.layout import Array
from .elements import basis_at, fills_cells, point_values, sample_points, scalar_element
from .numbering import cell_nodes

# Weights this close to a multiple of the grid are that multiple, so that copies stay exact.
WEIGHT_ERROR, WEIGHT_GRID = 1e-11, 2.0**-10
# Facets may share a node's point. Drawing it this far to its facet's centre tells them apart.
INWARDS = 0.1


def reference_vertices(space: fd.FunctionSpace) -> Array:
    return np.array(scalar_element(space).cell.get_vertices(), float)


def cell_values(function: fd.Function) -> Array:
    """Return the degrees of freedom by cell, node and component, with the halo's cells last."""
    space = function.function_space()
    return function.dat.data_ro_with_halos.reshape(-1, space.block_size)[cell_nodes(space)]


def set_cell_values(function: fd.Function, values: Array) -> None:
    """Set the degrees of freedom from those of the owned cells, which hold all the owned nodes."""
    space = function.function_space()
    nodes = cell_nodes(space)[: len(values)]
    data = function.dat.data_wo
    is_owned = nodes < len(data)
    data.reshape(-1, space.block_size)[nodes[is_owned]] = values[is_owned]


def carried(space: fd.FunctionSpace, values: Array, corners: Array) -> Array:
    """Turn the `cell_values` of old cells into those of new ones, one for each."""
    patterns, kinds = distinct(corners)
    result = np.empty_like(values)
    for kind, pattern in enumerate(patterns):
        result[kinds == kind] = change_of_basis(space, pattern) @ values[kinds == kind]
    return result


def distinct(corners: Array) -> tuple[Array, Array]:
    """Return the few ways in which new cells lie in old ones, and which is each cell's."""
    patterns, kinds = np.unique(corners, axis=0, return_inverse=True)
    return patterns, kinds.ravel()


def change_of_basis(space: fd.FunctionSpace, corners: Array) -> Array:
    """Return the matrix from an old cell's degrees of freedom to a new one's, or one of NaN."""
    element = scalar_element(space)
    vertices = reference_vertices(space)
    size = element.space_dimension()
    if np.array_equal(corners, vertices):
        return np.eye(size)
    affine = np.linalg.lstsq(np.c_[vertices, np.ones(len(vertices))], corners)[0]
    jacobian = affine[:-1].T
    shift = affine[-1]
    if not fills_cells(space):
        places = _node_places(space)
        matches = np.abs((places @ jacobian.T + shift)[:, None] - places).max(axis=2) < WEIGHT_ERROR
        return matches * (1.0 if matches.any(axis=1).all() else np.nan)
    pullbacks = _pullbacks(element.mapping, jacobian)
    if pullbacks is None or isinstance(element, NeedsCoordinateMappingElement):
        return np.full((size, size), np.nan)
    points = sample_points(space)
    new = basis_at(space, points)
    old = basis_at(space, points @ jacobian.T + shift)
    for axis, pullback in enumerate(pullbacks, start=1):
        old = np.moveaxis(np.tensordot(pullback, old, (1, axis)), 0, axis)
    weights = np.linalg.lstsq(new.reshape(size, -1).T, old.reshape(size, -1).T)[0]
    on_grid = np.rint(weights / WEIGHT_GRID) * WEIGHT_GRID
    return np.where(np.abs(weights - on_grid) < WEIGHT_ERROR, on_grid, weights)


def _pullbacks(mapping: str, jacobian: Array) -> list[Array] | None:
    """Return the matrix that acts on each axis of a reference value."""
    covariant = jacobian.T
    contravariant = np.linalg.det(jacobian) * np.linalg.inv(jacobian)
    return {
        "affine": [],
        "covariant piola": [covariant],
        "contravariant piola": [contravariant],
        "double covariant piola": [covariant, covariant],
        "double contravariant piola": [contravariant, contravariant],
    }.get(mapping)


def _node_places(space: fd.FunctionSpace) -> Array:
    element = scalar_element(space)
    vertices = reference_vertices(space)
    nodes = point_values(space)
    if nodes is None:
        return np.full((element.space_dimension(), vertices.shape[1]), np.nan)
    places = nodes[0] * (1 - INWARDS)
    for dimension, entities in element.entity_dofs().items():
        for entity, own in entities.items():
            around = list(element.cell.get_topology()[dimension][entity])
            places[own] += INWARDS * vertices[around].mean(axis=0)
    return places
