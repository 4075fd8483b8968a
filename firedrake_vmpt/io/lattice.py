"""Samples a field on a lattice that divides the cells of a mesh into straight ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from ..fem.elements import point_values
from ..fem.measures import extent
from ..fem.numbering import owned_cells
from ..fem.reference import cell_values, set_cell_values
from ..linalg.layout import Array

# No value lies closer to 0 than this fraction of those around it. So the surface passes through no
# node, where it could touch itself or have triangles without an area.
CLEARANCE = 2e-3
# A centre that would lie closer moves inwards: its corners' weights differ by up to this fraction.
OFF_CENTRE = 0.05
# Places of one node that differ by this fraction of the mesh are on two sides of a periodic seam.
APART = 1e-6
# A mean this far below its terms is 0, whichever rank has summed them first.
ROUNDING = 1e-12
# By a lattice's factors, the triangles and the quadrilaterals that bound a cell, or in 2D cover it.
FACES = {
    (1, 1): ([], [[0, 1, 3, 2]]),
    (2, 1): ([[0, 2, 4], [1, 3, 5]], [[0, 1, 3, 2], [2, 3, 5, 4], [4, 5, 1, 0]]),
    (1, 1, 1): (
        [],
        [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]],
    ),
}


@dataclass(frozen=True)
class Lattice:
    """This rank's small cells. Any two ranks list the points that they share in the same order.

    Attributes
    ----------
    factors
        The dimensions of the simplices whose product a cell is: (2, 1) for a prism.
    cells
        The points of each, with the last factor running fastest.
    values
        For each point, the field, and then what it carries along.
    """

    factors: tuple[int, ...]
    cells: Array
    points: Array
    values: Array


def on_lattice(expression: ufl.classes.Expr, mesh: fd.MeshGeometry, degree: int) -> Array:
    """Return the values at equally spaced nodes, by owned cell, node and component."""
    function = fd.Function(_equispaced(mesh, degree, expression.ufl_shape))
    return cell_values(function.interpolate(expression))[owned_cells(mesh)]


def sampled(
    field: ufl.classes.Expr, position: ufl.classes.Expr, carried: Sequence[ufl.classes.Expr]
) -> Lattice:
    """Sample a field whose sign matters. Where it jumps, a node takes the mean of its cells."""
    mesh = ufl.domain.extract_unique_domain(position)
    degree = _degree(field, mesh)
    factors = _factors(mesh.ufl_cell())
    by_cells = _equispaced(mesh, degree)
    by_nodes = fd.FunctionSpace(mesh, "CG", degree, variant="equispaced")

    def by_cell(expression: ufl.classes.Expr) -> Array:
        return on_lattice(expression, mesh, degree)[..., 0]

    def sums(values: Array) -> Array:
        terms = fd.Cofunction(by_cells.dual())
        set_cell_values(terms, values[..., None])
        total = fd.assemble(fd.interpolate(fd.TestFunction(by_nodes), terms))
        return by_cell(total.riesz_representation("l2"))

    own = by_cell(field)
    if any(mesh.comm.allgather(not np.isfinite(own).all())):
        raise ValueError("The field has values that are NaN or infinite. Check how it was made.")
    counts = sums(np.ones_like(own))
    values = sums(own) / counts
    values[np.abs(values) <= ROUNDING * sums(np.abs(own)) / counts] = 0.0
    around = sums(np.broadcast_to(np.abs(values).max(axis=1, keepdims=True), own.shape)) / counts
    least = np.maximum(CLEARANCE * around, np.finfo(np.float32).tiny)
    values = np.where(values >= 0, np.maximum(values, least), np.minimum(values, -least))
    numbers = fd.Function(by_nodes, val=by_nodes.dof_dset.lgmap.indices.astype(float))
    keys = np.rint(by_cell(numbers))
    x = fd.SpatialCoordinate(mesh)
    near = APART * extent(mesh)
    one_place = fd.Function(fd.VectorFunctionSpace(mesh, by_nodes.ufl_element())).interpolate(x)
    for is_across in np.moveaxis(np.abs(on_lattice(x - one_place, mesh, degree)) > near, -1, 0):
        keys = 2 * keys + is_across
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    points = on_lattice(position, mesh, degree).reshape(-1, len(x))[first]
    data = np.stack([v.ravel()[first] for v in (values, *map(by_cell, carried))], axis=1)
    parts = _parts(point_values(by_cells)[0], factors, degree)  # type: ignore[index]
    cells = inverse.reshape(keys.shape)[:, parts].reshape(-1, parts.shape[1])
    return Lattice(factors, cells, points, data)


def in_simplices(lattice: Lattice) -> Lattice:
    """Keep the cells in which the field is positive somewhere, and divide them into simplices.

    A diagonal would prefer one direction, and a symmetric design would lose its symmetry. So
    quadrilaterals are divided about their centres, and so are the solids that they bound.
    """
    cells = lattice.cells[lattice.values[lattice.cells, 0].max(axis=1) > 0]
    if len(lattice.factors) == 1 or not len(cells):
        return replace(lattice, cells=cells)
    triangular, quadrilateral = FACES[lattice.factors]
    rings = cells[:, quadrilateral]
    lattice, centres = _with_centres(lattice, rings)
    fans = np.stack(np.broadcast_arrays(rings, np.roll(rings, 1, -1), centres[..., None]), axis=-1)
    triangles = fans.reshape(len(cells), -1, 3)
    if sum(lattice.factors) == 2:
        return replace(lattice, factors=(2,), cells=triangles.reshape(-1, 3))
    if triangular:
        triangles = np.concatenate([triangles, cells[:, triangular]], axis=1)
    lattice, centres = _with_centres(lattice, cells)
    tetrahedra = np.c_[triangles.reshape(-1, 3), centres.repeat(triangles.shape[1])]
    return replace(lattice, factors=(3,), cells=tetrahedra)


def _with_centres(lattice: Lattice, corners: Array) -> tuple[Lattice, Array]:
    """Add one point for each distinct set of corners, and return the numbers of those points."""
    sets = np.sort(corners).reshape(-1, corners.shape[-1])
    sets, inverse = np.unique(sets, axis=0, return_inverse=True)
    field = lattice.values[sets, 0]
    field /= np.abs(field).max(axis=1, keepdims=True)
    is_on_surface = np.abs(field.mean(axis=1, keepdims=True)) < CLEARANCE
    weights = np.where(is_on_surface, 1 + OFF_CENTRE * field, 1.0)[..., None]
    weights /= weights.sum(axis=1, keepdims=True)
    points = np.vstack([lattice.points, (weights * lattice.points[sets]).sum(axis=1)])
    values = np.vstack([lattice.values, (weights * lattice.values[sets]).sum(axis=1)])
    numbers = len(lattice.points) + inverse.reshape(corners.shape[:-1])
    return replace(lattice, points=points, values=values), numbers


def _equispaced(mesh: fd.MeshGeometry, degree: int, shape: Sequence[int] = ()) -> fd.FunctionSpace:
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    scalars = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
    return fd.VectorFunctionSpace(mesh, scalars.ufl_element(), dim=shape[0]) if shape else scalars


def _degree(field: ufl.classes.Expr, mesh: fd.MeshGeometry) -> int:
    """A field that jumps is sampled between the vertices too, or thin members would melt away."""
    elements = [function.ufl_element() for function in extract_coefficients(field)]
    is_continuous = all(element in ufl.H1 or element.family() == "Real" for element in elements)
    degrees = [e.embedded_superdegree for e in (*elements, mesh.coordinates.ufl_element())]
    return int(max(*degrees, 1 if is_continuous else 2))


def _factors(cell: ufl.AbstractCell) -> tuple[int, ...]:
    if isinstance(cell, ufl.TensorProductCell):
        return tuple(size for part in cell.sub_cells for size in _factors(part))
    return (cell.topological_dimension,) if cell.is_simplex else (1,) * cell.topological_dimension


def _parts(nodes: Array, factors: tuple[int, ...], degree: int) -> Array:
    """Return the nodes of each small cell of the reference cell."""
    numbers = {tuple(place): n for n, place in enumerate(np.rint(degree * nodes).astype(int))}
    cells = product(*(_simplices(dimension, degree) for dimension in factors))
    return np.array([[numbers[tuple(np.concatenate(p))] for p in product(*cell)] for cell in cells])


def _simplices(dimension: int, degree: int) -> list[Array]:
    """Divide a simplex by Freudenthal's rule, in coordinates that fall from one to the next."""
    steps = np.eye(dimension + 1, dtype=int)
    paths = (
        np.append(start, 0) + np.cumsum([0 * steps[0], *steps[list(order)]], axis=0)
        for start in product(range(degree), repeat=dimension)
        for order in permutations(range(dimension))
    )
    return [corners for corners in (-np.diff(path) for path in paths) if corners.min() >= 0]
