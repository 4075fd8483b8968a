"""The shapes of the perturbations that a metric is fitted with."""

import firedrake as fd
import numpy as np

from ..fem.controls import Field
from ..fem.nodal import is_nodal, shaped_for
from ..linalg.layout import Array


def pattern(field: Field, is_rough: bool, number: int) -> Array:
    """Return values in [-1, 1] that depend on the position alone, and not on the numbering.

    The constants are arbitrary. They only keep the patterns free of any symmetry.
    """
    if field.is_global:
        return np.cos(2.0 * (number + np.arange(field.size)))
    mesh = field.mesh
    corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lows = np.min(mesh.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
    highs = np.max(mesh.comm.allgather(corners.max(axis=0, initial=-np.inf)), axis=0)
    if is_nodal(field):
        components = [fd.SpatialCoordinate(mesh)[axis] for axis in range(len(lows))]
        places = [
            field.read(fd.Function(field.space).interpolate(shaped_for(field, [c] * field.width)))
            for c in components
        ]
        points = (np.column_stack(places) - lows) / np.where(highs > lows, highs - lows, 1.0)
    else:
        points = np.random.default_rng(mesh.comm.rank).random((field.size, len(lows)))
    phase = 2.0 * (np.arange(field.size) % field.width) + 0.7 * number
    if is_rough:
        scramble = points @ np.sqrt([2.0, 3.0, 5.0])[: len(lows)] + (points**2).sum(axis=1)
        return np.sin(1e5 * scramble + phase)
    return np.prod(np.sin(2 * np.pi * points + 0.5), axis=1) * np.cos(phase + 0.3)
