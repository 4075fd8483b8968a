"""When an adaptive stage makes a new mesh, and where that is fine."""

import math
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from ..compat import parent_cells
from ..drivers.result import Result
from ..fem.controls import Controls
from ..fem.measures import Weight, filling_cells
from ..io.history import Iteration
from ..linalg.layout import Array
from ..method.reason import Reason
from ..problem.box import Bounds
from .refinement import moved, rebalanced, refined_where

# Each new mesh costs the quasi-Newton memory, so the zone is checked only this often.
CHECK_EVERY = 10
# A phase field counts as pure within this fraction of its range.
PURE = 1e-3
# Once the region to refine has shrunk to this fraction of its first size, a new mesh pays off.
SHRUNK = 0.6
# Likewise once this fraction of it is at the edge of the fine zone.
NEAR_EDGE = 0.005
EQUAL = 1.01  # Cells count as equal within this ratio of sizes.
COARSER = 1.2  # They count as a level apart beyond this one.


class Adaptation:
    """The meshes of one adaptive stage. As a callback, it stops a run that its mesh hampers."""

    def __init__(
        self, coarse: fd.MeshGeometry, levels: int, margin: int, indicator: bool | Callable
    ) -> None:
        self._coarse = coarse
        self._levels = levels
        self._margin = margin
        self._indicator = indicator

    def new_mesh(self, control: Controls, bounds: Bounds) -> fd.MeshGeometry:
        self._bounds = bounds
        return refined_around(self._coarse, self._marks(control), self._levels, self._margin)

    def begin(self, mesh: fd.MeshGeometry, bounds: Bounds) -> None:
        """Find the cells that lie outside the fine zone of the mesh, and those near its edge."""
        sizes = _cells(self._coarse)
        sizes.dat.data_wo[:] = _sizes(self._coarse)
        with sizes.dat.vec_ro as vector:
            smallest, largest = vector.min()[1], vector.max()[1]
        ancestors = largest if largest < EQUAL * smallest else moved(sizes, mesh).dat.data_ro
        self._is_outside = _sizes(mesh) > COARSER * ancestors / 2**self._levels
        outside = _cells(mesh)
        outside.dat.data_wo[:] = self._is_outside
        self._is_near_edge = _grown(outside, 1).dat.data_ro > 0
        self._bounds = bounds
        self._has_stopped = False
        self._steps = 0
        self._first_count = 0

    def __call__(self, iteration: Iteration) -> None:
        """Stop if the marks near the zone's edge, or have shrunk, enough for a new mesh."""
        self._steps += 1
        if self._steps % CHECK_EVERY == 0:
            marks = self._marks(iteration.control)
            count = _count(marks, slice(None))
            self._first_count = self._first_count or count
            is_too_wide = count < SHRUNK * self._first_count
            if is_too_wide or _count(marks, self._is_near_edge) > NEAR_EDGE * count:
                self._has_stopped = True
                raise StopIteration

    def wants_new_mesh(self, result: Result, took_steps: bool) -> bool:
        if result.converged:
            return took_steps and _count(self._marks(result.control), self._is_outside) > 0
        return self._has_stopped and result.reason is Reason.CALLBACK

    def _marks(self, control: Controls) -> fd.Function:
        controls = control if isinstance(control, list) else [control]
        if callable(self._indicator):
            indicator = self._indicator(control)
            return marked_cells(self._mesh_of([indicator, *controls]), indicator)
        first = controls[0]
        mesh = self._mesh_of([first])
        pair = self._bounds[0] if self._bounds else (None, None)
        if not first.ufl_shape and any(bound is None for bound in pair):
            raise ValueError(
                "adapt=True finds the interface between a control's two bounds, and this one "
                "lacks them. Give adapt a function of the control instead."
            )
        return marked_cells(mesh, interface(filling_cells(first), *pair))

    def _mesh_of(self, values: list[Controls]) -> fd.MeshGeometry:
        expressions = [value for value in values if isinstance(value, ufl.classes.Expr)]
        for mesh in (mesh for e in expressions for mesh in ufl.domain.extract_domains(e)):
            if mesh.topological_dimension == self._coarse.topological_dimension:
                return mesh
        raise ValueError(
            "adapt finds no field on the mesh's cells to refine by. Give it a function of the "
            "control that returns an expression on the mesh."
        )


def interface(phi: fd.Function, lower: Weight = -1.0, upper: Weight = 1.0) -> ufl.classes.Expr:
    """Return an expression that is positive where the phases mix, at the centres of cells."""
    if phi.ufl_shape:
        return 1 - fd.inner(phi, phi) - 2 * PURE
    return (phi - lower) * (upper - phi) - PURE * (upper - lower) ** 2


def marked_cells(mesh: fd.MeshGeometry, indicator: object) -> fd.Function:
    if not isinstance(indicator, ufl.classes.Expr) or indicator.ufl_shape:
        raise TypeError("adapt must return a scalar expression or a condition, such as gt(u, 0).")
    condition = indicator if isinstance(indicator, ufl.classes.Condition) else fd.gt(indicator, 0)
    return _cells(mesh).interpolate(fd.conditional(condition, 1, 0))


def refined_around(
    coarse: fd.MeshGeometry, marks: fd.Function, levels: int, margin: int
) -> fd.MeshGeometry:
    """Refine ``coarse`` around the cells that ``marks`` picks on any mesh of the same domain.

    Starting from the coarse mesh every time is what lets go of refinement that is not needed.
    """
    old = marks.function_space().mesh()
    centres = fd.Function(fd.VectorFunctionSpace(old, "DG", 0))
    centres.interpolate(fd.SpatialCoordinate(old))
    points = centres.dat.data_ro[marks.dat.data_ro > 0]
    if not coarse.comm.allreduce(len(points)):
        return coarse
    # The centres stand for whole cells only while these are no larger than the new ones.
    sizes = _sizes(old)[marks.dat.data_ro > 0]
    mean_size = coarse.comm.allreduce(sizes.sum()) / coarse.comm.allreduce(len(sizes))
    mesh = coarse
    for level in range(levels):
        size = min(mesh.comm.allgather(_sizes(mesh).min(initial=np.inf)))
        chosen = _cells_containing(mesh, _thinned(points, _least_width(mesh)))
        layers = max(math.ceil(margin / 2 ** (levels - level)), math.ceil(mean_size / size / 2))
        mesh = refined_where(_grown(chosen, layers))
    return rebalanced(mesh, coarse.name)


def _count(marks: fd.Function, cells: Array | slice) -> int:
    return marks.comm.allreduce(np.count_nonzero(marks.dat.data_ro[cells]))


def _cells(mesh: fd.MeshGeometry) -> fd.Function:
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0))


def _sizes(mesh: fd.MeshGeometry) -> Array:
    """Return the length of the legs of a right simplex with each cell's volume."""
    volumes = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx)
    dimension = mesh.topological_dimension
    return (math.factorial(dimension) * volumes.dat.data_ro) ** (1 / dimension)


def _least_width(mesh: fd.MeshGeometry) -> float:
    """Return a length that is shorter than any cell is wide, however stretched that is."""
    inverse = fd.JacobianInverse(mesh)
    squares = _cells(mesh).interpolate(fd.inner(inverse, inverse)).dat.data_ro
    return max(mesh.comm.allgather(squares.max(initial=0.0))) ** -0.5


def _thinned(points: Array, spacing: float) -> Array:
    """Keep one point in each box of a grid, since locating them is the dearest step."""
    boxes = np.floor(points / spacing).astype(np.int64) @ (2 ** (21 * np.arange(points.shape[1])))
    return points[np.unique(boxes, return_index=True)[1]]


def _cells_containing(mesh: fd.MeshGeometry, points: Array) -> fd.Function:
    cloud = fd.VertexOnlyMesh(mesh, points, redundant=False, missing_points_behaviour="ignore")
    marks = _cells(mesh)
    marks.dat.data_wo[marks.function_space().cell_node_list[parent_cells(cloud), 0]] = 1
    return marks


def _grown(marks: fd.Function, layers: int) -> fd.Function:
    """Add, ``layers`` times, the cells that share a vertex with a marked one."""
    nodes = fd.Function(fd.FunctionSpace(marks.function_space().mesh(), "CG", 1))
    for _ in range(layers):
        touched = fd.assemble(marks * fd.TestFunction(nodes.function_space()) * fd.dx)
        nodes.dat.data_wo[:] = touched.dat.data_ro > 0
        marks.interpolate(fd.conditional(fd.gt(nodes, 1e-6), 1, 0))
    return marks
