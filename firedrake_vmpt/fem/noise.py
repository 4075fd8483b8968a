"""A fixed pseudo-random vector that depends on positions, and not on the numbering or the ranks."""

import firedrake as fd
import numpy as np

from ..linalg.layout import Array
from .controls import ControlSpace, Field
from .elements import discontinuous_scalars
from .measures import extent, integral
from .nodal import is_nodal, node_positions


def nodal_noise(space: ControlSpace) -> Array:
    """Return values between -1 and 1, which differ between any two nodes, components and fields."""
    noise = np.empty(space.layout.size)
    phases: dict[object, Array] = {}
    first = 0
    for field in space.fields:
        numbers = first + np.arange(field.width)
        first += field.width
        if field.is_global:
            noise[field.entries] = _waves(np.ones(1), numbers).ravel()[: field.size]
        elif is_nodal(field):
            if field.space not in phases:
                phases[field.space] = _phases(field.space)
            noise[field.entries] = _waves(phases[field.space], numbers).ravel()
        else:
            noise[field.entries] = _moments(field, numbers[0])
    return noise


def _phases(space: fd.FunctionSpace) -> Array:
    """Return a number for each node. The arbitrary weights keep it free of any symmetry."""
    mesh = space.mesh()
    points = node_positions(space).dat.data_ro.reshape(-1, mesh.geometric_dimension)
    points = points / (extent(mesh) or 1.0)
    return 1 + points @ np.sqrt([2.0, 3.0, 5.0])[: points.shape[1]] + np.sin(points).prod(axis=1)


def _waves(phases: Array, numbers: Array) -> Array:
    return np.sin(np.outer(phases, 1e4 * np.sqrt(7 + numbers)))


def _moments(field: Field, number: int) -> Array:
    """Test noise on the cells against the basis, which works for any element."""
    cells = discontinuous_scalars(field.mesh)
    noise = fd.Function(cells, val=None)
    noise.dat.data_wo[:] = _waves(_phases(cells), np.array([number])).ravel()
    shape = field.space.value_shape
    direction = fd.Constant(np.sqrt(1.0 + np.arange(field.space.value_size)).reshape(shape))
    tested = integral(field.space, noise * fd.inner(direction, fd.TestFunction(field.space)))
    moments = field.read(fd.assemble(tested))
    return moments / max(field.mesh.comm.allgather(np.abs(moments).max(initial=0.0)))
