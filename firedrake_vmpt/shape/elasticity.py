"""A mesh that the controls move: the quality of its cells, and how it resists being deformed."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from .. import compat
from ..compat import kept_interpolation
from ..fem.controls import Field
from ..fem.elements import discontinuous_scalars
from ..fem.measures import extent
from ..fem.values import copy_values, duplicate
from ..linalg.layout import Array
from ..tape.model import Evaluation

# No step may leave a cell with less than this share of the worst quality that the mesh came with.
LEAST_SHARE = 2e-3
# A point this share of a facet off the boundary lies outside. Its cube counts as rounding.
OUTSIDE = 1e-3
# Turning a cell does not spoil it. Free turns would let a round shape spin.
TURNING = 0.1
# Nor does a strain that is the same everywhere. At full cost, nodes would pile up at thin ends.
UNIFORM = 0.03
# The modulus goes with this power of 1/h, and of the factor by which h has grown or shrunk.
SIZE_POWER = 2

# Firedrake keeps the kernels of every mesh for good, so all runs on a mesh share one twin. An entry
# lasts as long as its mesh, so the ranks agree on whether a mesh that they hold has one.
_TWINS: WeakKeyDictionary[fd.MeshGeometry, fd.MeshGeometry] = WeakKeyDictionary()


class MovingMesh:
    """Measures any coordinates of ``mesh``, on a twin that the tape does not see.

    Attributes
    ----------
    reference
        The coordinates before the move, which decide which way round each cell is.
    least_quality
        Below this, j is not evaluated.
    """

    def __init__(self, mesh: fd.MeshGeometry, reference: fd.Function) -> None:
        self.mesh = mesh
        self.reference = duplicate(reference)
        if mesh not in _TWINS:
            _TWINS[mesh] = fd.Mesh(duplicate(reference))
        self.twin = _TWINS[mesh]
        is_simplex = mesh.ufl_cell().is_simplex
        degree = reference.ufl_element().embedded_superdegree
        # The Jacobian is constant on a straight simplex. Otherwise it is worst at a corner, or
        # between the nodes of a curved edge.
        degree = 2 * (degree - 1) if is_simplex else 2 * degree - 1
        family = "DG" if is_simplex else "DQ"
        variant = "equispaced" if degree else None
        self._samples = fd.FunctionSpace(self.twin, family, degree, variant=variant)
        self._measure = kept_interpolation(fd.interpolate(_mean_ratio(self.twin), self._samples))
        self._orientation = np.sign(self._ratios(reference))
        self.least_quality = LEAST_SHARE * self.quality(reference)

    def qualities(self, coordinates: fd.Function) -> Array:
        """Return the mean ratio of each owned cell, which is negative if that is inverted."""
        return np.asarray((self._orientation * self._ratios(coordinates)).min(axis=1))

    def quality(self, coordinates: fd.Function) -> float:
        return float(min(self.mesh.comm.allgather(self.qualities(coordinates).min(initial=1.0))))

    def overlaps(self, coordinates: fd.Function) -> bool:
        """Tell whether the boundary has crossed itself, which no single cell shows."""
        dimension = self.mesh.topological_dimension
        if not 1 < dimension == self.mesh.geometric_dimension:
            return False
        is_periodic = self.reference.ufl_element() not in ufl.H1
        return not is_periodic and self._covered(coordinates) > self._covered(self.reference)

    def _covered(self, coordinates: fd.Function) -> int:
        """Count the boundary nodes that have a cell just outside them."""
        mesh = self.twin_at(coordinates)
        test = fd.TestFunction(mesh.coordinates.function_space())
        normals = fd.assemble(fd.dot(test, fd.FacetNormal(mesh)) * fd.ds).dat.data_ro
        areas = np.linalg.norm(normals, axis=1, keepdims=True)
        is_outer = areas[:, 0] > OUTSIDE**3 * areas.max(initial=0.0)
        normals = normals[is_outer]
        areas = areas[is_outer]
        offsets = OUTSIDE * areas ** (1 / (mesh.topological_dimension - 1)) * normals / areas
        points = coordinates.dat.data_ro[is_outer] + offsets
        cloud = fd.VertexOnlyMesh(
            mesh, points, missing_points_behaviour="ignore", redundant=False, tolerance=OUTSIDE**3
        )
        return int(mesh.comm.allreduce(cloud.cell_set.size))

    def twin_at(self, coordinates: fd.Function) -> fd.MeshGeometry:
        copy_values(self.twin.coordinates, coordinates)
        return self.twin

    def _ratios(self, coordinates: fd.Function) -> Array:
        self.twin_at(coordinates)
        nodes = self._samples.cell_node_list[: self.mesh.cell_set.size]
        return np.nan_to_num(self._measure().dat.data_ro[nodes], posinf=0.0, neginf=0.0)


def _mean_ratio(mesh: fd.MeshGeometry) -> ufl.classes.Expr:
    """Return d·det(A)^(2/d)/|A|², where A maps a regular cell onto this one."""
    dimension = mesh.topological_dimension
    edges = (np.eye(dimension) + mesh.ufl_cell().is_simplex) / (1 + mesh.ufl_cell().is_simplex)
    stretch = fd.Jacobian(mesh) * fd.as_matrix(np.linalg.inv(np.linalg.cholesky(edges).T).tolist())
    is_immersed = dimension < mesh.geometric_dimension  # Then no cell has a wrong side.
    size = fd.sqrt(abs(fd.det(stretch.T * stretch))) if is_immersed else fd.det(stretch)
    return dimension * fd.sign(size) * abs(size) ** (2 / dimension) / fd.inner(stretch, stretch)


class MeshStiffness:
    """∫ μ·(ε(p):ε(y) + ω(p):ω(y)/10 + 0.03·p·y/L²) on the moved mesh, as `Shape` has it."""

    def __init__(self, field: Field, moving: MovingMesh) -> None:
        self._field = field
        self._moving = moving
        self._mesh = mesh = moving.twin_at(moving.reference)
        self.space = fd.FunctionSpace(mesh, field.space.ufl_element())
        self._modulus = modulus = fd.Function(cells := discontinuous_scalars(mesh))
        self._step = fd.Function(self.space)
        self._at: fd.Function | None = None
        p = fd.TrialFunction(self.space)
        y = fd.TestFunction(self.space)
        cell = fd.TestFunction(cells)
        # A fixed degree, since the estimate explodes on quadrilaterals and curved cells.
        self.dx = dx = fd.dx(mesh, degree=2 * self.space.ufl_element().embedded_superdegree)
        strain = fd.sym(fd.grad(y))
        own = fd.sym(fd.grad(self._step))
        energy = fd.inner(fd.grad(p), strain + TURNING * fd.skew(fd.grad(y)))
        energy += fd.Constant(UNIFORM / extent(mesh) ** 2) * fd.inner(p, y)
        self._assembler = compat.assembler(modulus * energy * dx, mat_type="aij")
        self._matrix = self._assembler.allocate()
        self._volumes = kept_vector(cell * dx)
        self._masses = kept_vector(fd.inner(p, y) * dx, diagonal=True)
        self._strains = kept_vector(fd.inner(own, own) * cell * dx)
        self._direction = fd.Constant(np.zeros(strain.ufl_shape))
        self._mean_strain = kept_vector(modulus * fd.inner(self._direction, strain) * dx)
        self._reference_sizes = self._log_sizes()

    def matrix(self, evaluation: Evaluation) -> PETSc.Mat:
        """Bring the twin of the mesh to a point, and return a matrix that the next call reuses."""
        coordinates = self._move_to(evaluation)
        if self._at is not coordinates:
            cells = self._modulus.function_space().cell_node_list[: self._mesh.cell_set.size, 0]
            logs = SIZE_POWER * (
                np.abs(self._log_sizes() - self._reference_sizes) - self._reference_sizes
            )
            logs[cells] -= np.log(self._moving.qualities(coordinates))
            self._modulus.dat.data_wo[:] = np.exp(self._centred(logs))
            self._assembler.assemble(tensor=self._matrix)
            self._at = coordinates
        return self._matrix.petscmat

    def low_rank_correction(self, evaluation: Evaluation) -> Array:
        """Return rows u, such that Σ (u·p)² is what the mean strain of p is spared."""
        self.matrix(evaluation)
        rows = []
        width = self._field.width
        for unit in np.eye(width**2):
            self._direction.assign(unit.reshape(width, width))
            rows.append(self._mean_strain())
        total = self._mesh.comm.allreduce(self._volumes() @ self._modulus.dat.data_ro)
        return np.asarray(np.array(rows) * np.sqrt((1 - UNIFORM) / total))

    def strain(self, evaluation: Evaluation, step: Array) -> float:
        """Return the largest strain that a step causes in a cell."""
        self._move_to(evaluation)
        self._field.write(self._step, step[self._field.entries])
        squares = self._strains() / self._volumes()
        return float(np.sqrt(max(self._mesh.comm.allgather(squares.max(initial=0.0)))))

    def spacings(self) -> Array:
        """Return the size of the cells around each entry, at the point of the last `matrix`."""
        return np.asarray(self._masses() ** (1 / self._mesh.topological_dimension))

    def _move_to(self, evaluation: Evaluation) -> fd.Function:
        self._moving.twin_at(coordinates := evaluation.configuration.coordinates(self._moving.mesh))
        return coordinates

    def _log_sizes(self) -> Array:
        return self._centred(np.log(self._volumes()) / self._mesh.topological_dimension)

    def _centred(self, values: Array) -> Array:
        total, count = self._mesh.comm.allreduce(np.array([values.sum(), len(values)]))
        return np.asarray(values - total / count)


def kept_vector(form: fd.Form, **keywords: object) -> Callable[[], Array]:
    assembler = compat.assembler(form, **keywords)
    tensor = assembler.allocate()
    return lambda: assembler.assemble(tensor=tensor).dat.data_ro.flatten()
