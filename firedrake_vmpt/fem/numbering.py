"""Which nodes each cell has, and how a restricted space renumbers them."""

import firedrake as fd
import numpy as np

from ..linalg.layout import Array


def cell_nodes(space: fd.FunctionSpace) -> Array:
    """Return the nodes of each cell, with the halo's cells last. Columns run from the bottom."""
    nodes = space.cell_node_list
    mesh = space.mesh()
    if not mesh.extruded:
        return nodes
    count = mesh.layers - 1
    # Under periodic extrusion, the top nodes of a column are its bottom ones.
    ahead = 0 if space.offset_quotient is None else space.offset_quotient
    layers = (np.arange(count)[:, None] + ahead) % count - ahead % count
    return (nodes[:, None] + layers * space.offset).reshape(-1, nodes.shape[1])


def owned_cells(mesh: fd.MeshGeometry) -> slice:
    """Return the rows of `cell_nodes` that this rank owns."""
    return slice(mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1))


def unrestricted(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """Return the space of the same element that is no part of another, and keeps all its nodes."""
    if space.boundary_set or space.index is not None:
        return fd.FunctionSpace(space.mesh(), space.ufl_element())
    return space


def restricted_order(space: fd.FunctionSpace) -> Array | slice:
    """Return the numbers in ``space`` of the owned nodes of its `unrestricted` space."""
    if not space.boundary_set:
        return slice(None)
    whole = unrestricted(space)
    order = np.empty(whole.node_set.total_size, int)
    order[cell_nodes(whole)] = cell_nodes(space)
    return order[: whole.node_set.size]
