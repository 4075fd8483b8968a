"""Tells whether j sees a moving mesh only through its boundaries and interfaces."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients

from ..compat import ASSIGN_BLOCKS, MESH_BLOCKS, boundary_value, kind_of, taped_forms
from ..tape.forms import reads_geometry, without_loads
from ..tape.graph import Graph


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
