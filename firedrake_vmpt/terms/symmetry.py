"""`Symmetric`, which keeps a control in a subspace x = Px, with a prolongation P.

The mappings carry each node through its orbit. The point of the orbit that lies lowest along one
direction stands for all, and a node that is not that point takes the control's value there.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc
from pyadjoint.optimization.constraints import Constraint

from ..fem.controls import ControlSpace, Field
from ..fem.elements import can_overshoot, discontinuous_scalars
from ..fem.measures import extent
from ..fem.nodal import is_nodal, node_positions
from ..linalg.layout import Array, Layout, owned_rows
from ..problem.assembly import check_shared
from ..problem.box import Box, Part
from ..problem.problem import SmoothPoint
from ..problem.term import Feature, PointTerm, Term, moments
from ..subproblem.admissible import AdmissibleSet, Prolongation
from ..tape.model import Model

# Two points are the same within this fraction of the mesh's extent, and a weight below it is 0.
SAME = 1e-8
# An image may lie this fraction of a cell outside the mesh, as it does beside a curved boundary.
OUTSIDE = 0.2
# Mappings that give a point more images than this do not repeat.
MOST_IMAGES = 256
# A cell is sampled at the nodes of this degree, which lie inside it.
SAMPLING_DEGREE = 3
# Ties are put into each other this often. Nodes that then still lead to tied ones are freed.
SUBSTITUTIONS = 2
# No mesh or mirror is likely to be square to this direction.
ASKEW = np.array([0.8191, 0.4871, 0.3029])


class _SymmetryAtPoint(PointTerm):
    suits_asymptotes = True

    def __init__(self, admissible: AdmissibleSet) -> None:
        self._admissible = admissible

    def moments(self, noise: Array) -> Array:
        return moments(self._admissible.layout, self._admissible.prolong(noise), noise)


class _SymmetryTerm(Term):
    name = "symmetric"
    position = 0  # Other terms may need the prolongation.

    def __init__(self, features: Sequence["Symmetric"], model: Model, box: Box) -> None:
        super().__init__(features, model, box)
        check_shared(model)
        box.prolongation = _prolongation(model.space, features, box)

    def at(self, point: SmoothPoint) -> PointTerm:
        return _SymmetryAtPoint(point.problem.admissible)

    def signature(self) -> tuple[int, Sequence[Array]]:
        return 1, ()


class Symmetric(Feature, Constraint):
    """The control has the same value at x and at ``mapping(x)``, wherever both are in the mesh.

    Parameters
    ----------
    mapping
        A mirror, a rotation or a shift, as a function from UFL coordinates to UFL coordinates.
    control
        As for `Simplex`.
    """

    _term = _SymmetryTerm

    def __init__(self, mapping: Callable[..., object], *, control: object = None) -> None:
        if isinstance(mapping, ufl.classes.Expr) or not callable(mapping):
            raise TypeError("Symmetric takes a function, as in lambda x: as_vector([-x[0], x[1]]).")
        self.mapping = mapping
        self.control = control

    def __repr__(self) -> str:
        return "Symmetric(…)"


def _prolongation(space: ControlSpace, constraints: Sequence[Symmetric], box: Box) -> Prolongation:
    """Return P, and give the ``box`` the bounds that tied entries pass on to free ones."""
    layout = space.layout
    nodal = box.admissible(box.parts)
    by_control = defaultdict(list)
    for constraint in constraints:
        by_control[space.find(constraint.control, "Symmetric")].append(constraint.mapping)
    blocks = []
    for field in space.fields:
        if field.control in by_control and not field.is_global:
            blocks.append(_images(space, field, by_control[field.control]))
        else:
            blocks.append(layout.diagonal(np.ones(layout.size))[field.entries])
    for control in by_control:
        if all(field.is_global for field in space.fields_of(control)):
            raise ValueError(f"Symmetric needs a field, and {space.name(control)} is a number.")
    rows = scipy.sparse.vstack(blocks, format="csr")
    # A fixed value would spread over the cell around its image, and clash with its neighbours.
    rows = _freeing(layout, rows, nodal.fixed & (np.diff(rows.indptr) > 1))
    # An image's cell may reach across a seam, to nodes that are tied themselves.
    for _ in range(SUBSTITUTIONS):
        matrix = layout.matrix(rows)
        rows = _freeing(layout, owned_rows(matrix.matMult(matrix)), np.zeros(layout.size, bool))
    reading = Prolongation(layout, abs(rows))
    rows = _freeing(layout, rows, reading.restrict(1.0 * reading.is_dependent) > 0)
    is_bounded = np.isfinite(nodal.lower) | np.isfinite(nodal.upper)
    if layout.any(is_bounded[rows.tocoo().row] & (rows.data < 0)):
        raise ValueError(
            "Where the mesh is not symmetric, Symmetric keeps bounds only in CG1 and DG0. Use one "
            "of these, or a symmetric mesh."
        )
    lower, upper = _passed_on(layout, rows, nodal)
    for control in by_control:
        own = space.entries_of(control)
        box.parts.append(
            Part("the images of these under Symmetric", control, lower[own], upper[own])
        )
    return Prolongation(layout, rows)


def _images(
    space: ControlSpace, field: Field, mappings: list[Callable[..., object]]
) -> scipy.sparse.csr_array:
    """Return the field's rows of the interpolation at the points that stand for its nodes."""
    if not is_nodal(field) or not field.mesh.topological_dimension:
        raise ValueError(
            "Symmetric needs a control on cells, whose degrees of freedom are values at points. "
            "Use a Lagrange or DG space for it."
        )
    element = field.space.ufl_element()
    scalars = fd.FunctionSpace(
        field.mesh, element.sub_elements[0] if field.space.value_shape else element
    )
    layout = space.layout
    (weights, ranges) = _weights(scalars, mappings)
    weights = scipy.sparse.kron(weights, scipy.sparse.eye_array(field.width), format="csr")
    weights.data[np.repeat(np.diff(weights.indptr) == 1, np.diff(weights.indptr))] = 1.0
    starts = field.width * ranges
    owners = np.searchsorted(starts, weights.indices, side="right") - 1
    shifts = space.comm.allgather(layout.start + field.entries.start) - starts[:-1]
    pieces = (weights.data, weights.indices + shifts[owners], weights.indptr)
    return scipy.sparse.csr_array(pieces, (field.size, layout.global_size))


def _weights(
    scalars: fd.FunctionSpace, mappings: list[Callable[..., object]]
) -> tuple[scipy.sparse.csr_array, Array]:
    """Return how each node reads the others, and the first column of each rank.

    Single images would read some nodes often and others never. A design could then hide wiggles
    from them, and be lopsided on any mesh. So a node takes the mean over the region around it.
    """
    mesh = scalars.mesh()
    degree = scalars.ufl_element().embedded_superdegree
    if degree == 0:
        return _regional(scalars, mappings)
    weights, ranges = _at_images(scalars, scalars, mappings)
    is_between = np.diff(weights.indptr) > 1
    if can_overshoot(scalars) or not any(mesh.comm.allgather(is_between.any())):
        return weights, ranges
    choose = scipy.sparse.diags_array
    means = _regional(scalars, mappings)[0]
    return choose(1.0 * is_between) @ means + choose(1.0 * ~is_between) @ weights, ranges


def _regional(
    scalars: fd.FunctionSpace, mappings: list[Callable[..., object]]
) -> tuple[scipy.sparse.csr_array, Array]:
    """Average the images of the points at which a node's basis function is the largest."""
    mesh = scalars.mesh()
    sampled = discontinuous_scalars(mesh, SAMPLING_DEGREE)
    weights, ranges = _at_images(scalars, sampled, mappings)
    own = fd.assemble(fd.interpolate(fd.TrialFunction(scalars), sampled), mat_type="aij").petscmat
    shapes = owned_rows(own)
    largest = np.repeat(shapes.max(axis=1).toarray(), np.diff(shapes.indptr))
    shapes.data = 1.0 * (shapes.data >= largest - SAME)
    volumes = fd.assemble(fd.TestFunction(sampled) * fd.dx).dat.data_ro
    regions = scipy.sparse.diags_array(volumes) @ _normalised(shapes)
    samples, nodes = (Layout(mesh.comm, size) for size, _ in own.getSizes())
    sums = samples.matrix(regions, nodes).transposeMatMult(samples.matrix(weights, nodes))
    means = _normalised(owned_rows(sums))
    means.eliminate_zeros()
    return means, ranges


def _at_images(
    scalars: fd.FunctionSpace, sampled: fd.FunctionSpace, mappings: list[Callable[..., object]]
) -> tuple[scipy.sparse.csr_array, Array]:
    """Return the interpolation at the points that stand for the nodes of ``sampled``."""
    positions = node_positions(sampled)
    nodes, lowest = _lowest_images(positions, mappings)
    is_moved = np.any(lowest != nodes, axis=1)
    if not any(positions.comm.allgather(is_moved.any())):
        raise ValueError(
            "The mapping of Symmetric carries no node to another point of the mesh. To mirror the "
            "unit square, give lambda x: as_vector([1 - x[0], x[1]])."
        )
    # An image on the edge of a cell goes half to each side, on any number of ranks.
    nudge = SAME**1.5 * extent(scalars.mesh()) * ASKEW[: nodes.shape[1]] * is_moved[:, None]
    halves = [_interpolation(scalars, lowest + side * nudge) for side in (1, -1)]
    weights = owned_rows(halves[0]) + owned_rows(halves[1])
    weights.data[(np.abs(weights.data) if can_overshoot(scalars) else weights.data) < SAME] = 0.0
    weights.eliminate_zeros()
    return _normalised(weights), np.array(halves[0].getOwnershipRangesColumn())


def _normalised(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / rows.sum(axis=1)) @ rows)


def _interpolation(scalars: fd.FunctionSpace, points: Array) -> PETSc.Mat:
    cloud = _located(scalars.mesh(), points)
    found, given = (fd.FunctionSpace(mesh, "DG", 0) for mesh in (cloud, cloud.input_ordering))
    steps = [fd.interpolate(fd.TrialFunction(a), b) for a, b in ((found, given), (scalars, found))]
    return fd.assemble(fd.action(*steps), mat_type="aij").petscmat


def _lowest_images(
    positions: fd.Function, mappings: list[Callable[..., object]]
) -> tuple[Array, Array]:
    """Return the nodes, and for each the lowest point of its orbit within the mesh."""
    mesh = positions.function_space().mesh()
    comm = positions.comm
    nodes = positions.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()
    near = SAME * extent(mesh)
    images = [nodes]
    formulas = [mapping_formula(mapping, positions) for mapping in mappings]

    def mapped(formula: ufl.classes.Expr, points: Array) -> Array:
        positions.dat.data_wo[...] = np.nan_to_num(points).reshape(positions.dat.data_ro.shape)
        moved = fd.Function(positions.function_space()).interpolate(formula)
        return np.where(np.isnan(points), np.nan, moved.dat.data_ro.reshape(points.shape))

    # A shift has no lowest image unless it goes downwards.
    drift = comm.allreduce(sum(np.nansum(mapped(f, nodes) - nodes, axis=0) for f in formulas))
    drift /= comm.allreduce(len(nodes)) * extent(mesh)
    direction = ASKEW[: nodes.shape[1]] / MOST_IMAGES**2 - drift * (np.abs(drift) > SAME)
    for points in images:
        for image in (mapped(formula, points) for formula in formulas):
            for known in images:
                image[np.linalg.norm(image - known, axis=1) <= near] = np.nan
            image[~_is_inside(mesh, image)] = np.nan
            if any(comm.allgather(np.isfinite(image).any())):
                images.append(image)
        if len(images) > MOST_IMAGES:
            raise ValueError(
                f"Under Symmetric, a point has over {MOST_IMAGES} images. Give a mirror, a shift, "
                "or a rotation by a whole fraction of a turn, with all digits of its angle."
            )
    heights = np.nan_to_num(np.array(images) @ direction, nan=np.inf)
    return nodes, np.array(images)[np.argmin(heights, axis=0), np.arange(len(nodes))]


def mapping_formula(mapping: Callable[..., object], positions: fd.Function) -> ufl.classes.Expr:
    image = mapping(positions)
    image = [image] if getattr(image, "ufl_shape", None) == () else image
    formula = fd.as_vector(image) if isinstance(image, list | tuple) else image
    if getattr(formula, "ufl_shape", None) != positions.ufl_shape:
        raise ValueError(
            f"The mapping of Symmetric must return a point with {len(positions)} coordinates, as "
            "lambda x: as_vector([1 - x[0], x[1]]) does in 2D."
        )
    return formula


def _located(mesh: fd.MeshGeometry, points: Array) -> fd.MeshGeometry:
    tolerance = mesh.tolerance
    try:
        keywords = {"missing_points_behaviour": "ignore", "redundant": False}
        return fd.VertexOnlyMesh(mesh, points, tolerance=OUTSIDE, **keywords)
    finally:
        mesh.tolerance = tolerance


def _is_inside(mesh: fd.MeshGeometry, points: Array) -> Array:
    is_inside = np.isfinite(points).all(axis=1)
    if any(mesh.comm.allgather(is_inside.any())):
        cloud = _located(mesh, points[is_inside])
        ones = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).assign(1.0)
        found = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0)).interpolate(ones)
        is_inside[is_inside] = found.dat.data_ro > 0
    return np.asarray(is_inside)


def _freeing(layout: Layout, rows: scipy.sparse.csr_array, chosen: Array) -> scipy.sparse.csr_array:
    """Make the chosen entries stand for themselves, and all that read themselves."""
    chosen = chosen | (rows.diagonal(layout.start) != 0)
    freed = scipy.sparse.diags_array(1.0 * ~chosen) @ rows + layout.diagonal(1.0 * chosen)
    freed.eliminate_zeros()
    return scipy.sparse.csr_array(freed)


def _passed_on(layout: Layout, rows: scipy.sparse.csr_array, nodal: AdmissibleSet) -> list[Array]:
    """Return, for each entry, the tightest bounds among those of the entries that read it."""
    tightest = []
    pattern = rows.tocoo()
    for sign, bound in ((1, nodal.lower), (-1, nodal.upper)):
        values = scipy.sparse.csr_array((sign * bound[pattern.row], pattern.coords), rows.shape)
        transposed = owned_rows(layout.matrix(values).transpose())
        is_read = np.diff(transposed.indptr) > 0
        own = sign * bound
        own[is_read] = np.maximum.reduceat(transposed.data, transposed.indptr[:-1][is_read])
        tightest.append(sign * own)
    return tightest
