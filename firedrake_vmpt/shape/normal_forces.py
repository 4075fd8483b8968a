"""The tangential and interior part of a discrete shape derivative.

By Hadamard's structure theorem, only the normal forces on the outline change a shape. The rest
slides nodes along the boundary or inside, which changes the discretisation error of j. A run that
followed it would go on until the cells collapse.
"""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import scipy.sparse
from petsc4py import PETSc
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients

from ..compat import ASSIGN_BLOCKS, MESH_BLOCKS, boundary_value, kind_of, taped_forms
from ..fem.controls import Field
from ..fem.elements import discontinuous_scalars
from ..fem.nodal import marked
from ..linalg.factor import LinearSolver
from ..linalg.layout import Array, Layout
from ..linalg.operator import SparseMatrix
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.preconditioner import LinearAlgebra
from ..tape.forms import reads_geometry, without_loads
from ..tape.graph import Graph
from ..tape.model import Evaluation
from .elasticity import MeshStiffness, kept_vector

# Beside the area of a facet, a normal of this length is rounding. So is this angle, squared.
ROUNDING = 1e-8
SOLVER = {"ksp_type": "cg", "ksp_rtol": 1e-9}


@dataclass(frozen=True)
class Outline:
    """What has a shape, besides the whole mesh.

    Attributes
    ----------
    regions, materials
        The markers of cells that have integrals of their own, and the data that are given by cell.
    patches
        The markers of exterior facets with integrals or conditions of their own.
    anchors
        The markers of facets on which the place of every node may matter.
    """

    regions: set[object] = field(default_factory=set)
    materials: list[fd.Function] = field(default_factory=list)
    patches: set[object] = field(default_factory=set)
    anchors: set[object] = field(default_factory=set)


def outline_of(graph: Graph, control: BlockVariable, mesh: fd.MeshGeometry) -> Outline | None:
    """Return None if j may depend on where the nodes are inside, beyond a discretisation error.

    It does if it reads the control, or data that ride on the nodes.
    """
    if mesh.topological_dimension < mesh.geometric_dimension:
        return None
    outline = Outline()
    direct = {control}
    intrinsic = set[BlockVariable]()
    for block in graph.blocks:
        read = graph.inputs(block)
        outputs = block.get_outputs()
        if kind_of(block) in MESH_BLOCKS:
            continue
        if not direct.isdisjoint(read):
            if kind_of(block) not in ASSIGN_BLOCKS:
                return None
            direct.update(outputs)
        data = [v for v in read if v not in intrinsic and not _is_uniform(v, graph)]
        if any(v.output is mesh and v in graph.moving for v in read):
            if not _add_block(outline, block, graph, data):
                return None
            intrinsic.update(outputs)
        elif not data and not reads_geometry(block):
            intrinsic.update(outputs)
    return outline


def _is_uniform(variable: BlockVariable, graph: Graph) -> bool:
    if not isinstance(variable.output, fd.Function | fd.Cofunction):
        return True
    if variable.output.ufl_element().family() == "Real":
        return True
    if variable in graph.moving:
        return False
    parts = (p.data_ro_with_halos for p in variable.saved_output.dat)
    return graph.everywhere(all([np.all(values == values[:1]) for values in parts]))


def _add_block(outline: Outline, block: Block, graph: Graph, data: list[BlockVariable]) -> bool:
    """Note the shapes in an integral or a solve. Return whether it has nothing else."""
    for variable in data:
        space = variable.output.function_space()
        is_by_cell = space.ufl_element().embedded_superdegree == 0 and not space.value_shape
        if variable in graph.moving or not is_by_cell:
            return False
        if not any(variable.saved_output is known for known in outline.materials):
            outline.materials.append(variable.saved_output)
    for form in taped_forms(block):
        if (parts := without_loads(form)) is None or len(parts[0].ufl_domains()) > 1:
            return False
        for integral in parts[0].integrals():
            kinds = {"cell": outline.regions, "exterior_facet": outline.patches}
            if integral.subdomain_data() is not None:
                return False
            if (markers := integral.subdomain_id()) != "everywhere":
                kinds.get(integral.integral_type(), outline.anchors).add(markers)
    for condition in graph.solves[block].conditions if block in graph.solves else ():
        markers = tuple(np.ravel(np.array(condition.sub_domain, object)))
        functions = extract_coefficients(boundary_value(condition))
        if any(function.ufl_element().family() != "Real" for function in functions):
            outline.anchors.add(markers)
        elif "on_boundary" not in markers:
            outline.patches.add(markers)
    return True


class TangentialPart:
    """Splits a force f on the nodes into normal forces on the outline, and the rest r.

    With the stiffness E and the projection P onto the sliding directions, r = E·w, where w slides
    and P(E·w - f) = 0. So r does no work along any motion that normal forces bring about.
    """

    def __init__(self, field: Field, stiffness: MeshStiffness, outline: Outline) -> None:
        self._field = field
        self._stiffness = stiffness
        space = stiffness.space
        mesh = space.mesh()
        self._width = field.width
        self._layout = Layout(mesh.comm, field.size)
        cells = discontinuous_scalars(mesh)
        dx = stiffness.dx
        swelling = fd.div(fd.TestFunction(space))
        forms = [swelling * dx]
        forms += [swelling * dx(region) for region in sorted(outline.regions, key=repr)]
        for material in outline.materials:
            share = fd.Function(cells, val=material.dat.data_ro_with_halos.copy())
            with share.dat.vec as values:
                values.scale(1 / values.norm(PETSc.NormType.INFINITY))
            forms.append(share * swelling * dx)
        self._normals = [kept_vector(form) for form in forms]
        self._is_anchored = _anchored(field, space, outline)

    def of(
        self, evaluation: Evaluation, gradient: Array, jacobian: Array, admissible: AdmissibleSet
    ) -> Array:
        """Return r for the Lagrangian, whose multipliers balance the normal forces best."""
        own = self._field.entries
        layout = self._layout
        x = evaluation.x
        is_held = ((x <= admissible.lower) | (x >= admissible.upper))[own]
        forces = np.vstack([gradient, jacobian])[:, own]
        stiffness = self._stiffness.matrix(evaluation)
        diagonal = stiffness.getDiagonal().array
        rests = self._rests(forces, stiffness, self._projection(is_held)) * ~is_held
        normal = (forces - rests) * ~is_held
        gram = layout.sum(normal / diagonal @ normal.T)
        sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))[1:]
        shares = np.linalg.lstsq(
            gram[1:, 1:] / np.outer(sizes, sizes), gram[1:, 0] / sizes, ROUNDING
        )
        rest = np.zeros_like(gradient)
        rest[own] = rests[0] - shares[0] / sizes @ rests[1:]
        return rest

    def _projection(self, is_held: Array) -> Array:
        """Return, for each node, the projection onto the directions in which it slides."""
        width = self._width
        areas = self._stiffness.spacings()[::width, None] ** (width - 1)
        spans = np.eye(width) * (is_held | self._is_anchored).reshape(-1, width, 1)
        for normals in (assemble().reshape(-1, width) for assemble in self._normals):
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            normals = normals / np.where(lengths > ROUNDING * areas, lengths, np.inf)
            spans += normals[:, :, None] * normals[:, None]
        sizes, axes = np.linalg.eigh(spans)
        return np.asarray((axes * (sizes < ROUNDING)[:, None]) @ axes.transpose(0, 2, 1))

    def _rests(self, forces: Array, stiffness: PETSc.Mat, projections: Array) -> Array:
        layout = self._layout
        count = len(projections)
        places = (layout.start // self._width + np.arange(count), np.arange(count + 1))

        def nodal(blocks: Array) -> PETSc.Mat:
            shape = (layout.size, layout.global_size)
            return layout.matrix(scipy.sparse.bsr_array((blocks, *places), shape))

        scales = stiffness.getDiagonal().array.reshape(count, self._width).mean(axis=1)
        projection = nodal(projections)
        held = nodal(scales[:, None, None] * (np.eye(self._width) - projections))
        matrix = stiffness.ptap(projection)
        matrix.axpy(1.0, held)
        algebra = LinearAlgebra(self._width)
        parameters = algebra.choose(SparseMatrix(layout, matrix), layout.global_size)
        solver = LinearSolver(matrix, parameters | SOLVER)
        rests = np.zeros_like(forces)
        load = matrix.createVecLeft()
        slide = matrix.createVecRight()
        solver.set_up()
        for force, rest in zip(forces, rests, strict=True):
            projection.mult(layout.wrap(force.copy()), load)
            solver.ksp.solve(load, slide)
            stiffness.mult(slide, layout.wrap(rest))
        for item in (solver, matrix, projection, held):
            item.destroy()
        return rests


def _anchored(field: Field, twin: fd.FunctionSpace, outline: Outline) -> Array:
    """Return the entries that may not slide: on the anchors, and where a patch ends."""
    product = fd.inner(fd.TrialFunction(twin), fd.TestFunction(twin))
    whole = kept_vector(product * fd.ds(twin.mesh()), diagonal=True)()
    is_anchored = np.zeros(len(whole), bool)
    for markers in sorted(outline.anchors, key=repr):
        is_anchored |= marked(field, markers)
    for markers in sorted(outline.patches, key=repr):
        part = kept_vector(product * fd.ds(markers, domain=twin.mesh()), diagonal=True)()
        is_anchored |= marked(field, markers) & ((part < (1 - ROUNDING) * whole) | (whole == 0))
    return is_anchored
