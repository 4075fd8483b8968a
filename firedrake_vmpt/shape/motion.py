"""Finds where the controls move a mesh, and tries that before j is evaluated."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ..compat import ASSIGN_BLOCKS, MESH_BLOCKS, SOLVE_BLOCKS, kind_of
from ..fem.controls import ControlSpace, Value
from ..fem.placement import MeshConfiguration, Placement, placed
from ..fem.values import duplicate
from ..linalg.layout import Array
from ..problem.problem import UndefinedError
from ..tape.cache.cache import Cache
from ..tape.graph import Graph, leading_to
from .outline import Outline, outline_of
from .quality import MovingMesh


class MeshQualityError(UndefinedError):
    """A control would turn a cell inside out, or nearly."""


class Motion:
    """The meshes that the controls move. Most tapes have none.

    Attributes
    ----------
    displacements
        The controls that are vector fields on such a mesh, and move it without a solve.
    """

    def __init__(self, cache: Cache | None, space: ControlSpace) -> None:
        self._cache = cache
        self._space = space
        self._meshes: dict[int, MovingMesh] = {}
        self.displacements: dict[int, MovingMesh] = {}
        self._moves = [v for v in cache.graph.meshes if v in cache.graph.moving] if cache else []
        if cache is None or not self._moves:
            return
        self._blocks = leading_to(cache.graph.blocks, self._moves, cache.graph.controls)
        references = {id(v.output): v.checkpoint for v in cache.graph.unmoved_meshes}
        with self._trying([control.control for control in space.controls]) as moves:
            for mesh, coordinates in moves:
                if id(mesh) not in self._meshes:
                    self._meshes[id(mesh)] = MovingMesh(mesh, references.get(id(mesh), coordinates))
        for control in range(len(space.controls)):
            self._refuse_tearing(control, cache.graph)
            if (moving := self._displaced_by(control, cache.graph)) is not None:
                self.displacements[control] = moving

    def __bool__(self) -> bool:
        return bool(self._meshes)

    @property
    def reference(self) -> Placement:
        return [(moving.mesh, moving.reference) for moving in self._meshes.values()]

    def at(self, values: Sequence[Value]) -> MeshConfiguration:
        """Move the meshes alone, and raise `MeshQualityError` at the first that is spoilt."""
        last = {}
        worst = 1.0
        margin = math.inf
        with self._trying(values) as moves:
            for mesh, coordinates in moves:
                moving = self._meshes[id(mesh)]
                if not (quality := moving.quality(coordinates)) > moving.least_quality:
                    raise MeshQualityError(
                        f"spoils the mesh. A cell would get the quality {quality:.3g}, and needs "
                        f"{moving.least_quality:.3g}. Below 0 it is inside out.",
                        "Start from a smaller move, and check what the bounds and Fixed ask for.",
                    )
                last[id(mesh)] = (mesh, duplicate(coordinates))
                worst = min(worst, quality)
                margin = min(margin, quality / moving.least_quality)
        return MeshConfiguration(list(last.values()), worst, margin)

    def pull_back(self, x: Array, mesh: fd.MeshGeometry, forces: fd.Cofunction) -> Array:
        """Return X'(x)ᵀ times the forces, where X is the mesh's coordinates after its last move."""
        assert (cache := self._cache) is not None
        variables = {v for b in self._blocks for v in (*b.get_dependencies(), *b.get_outputs())}
        # A Hessian's action needs the adjoint values of j to stay.
        kept = {variable: variable.adj_value for variable in (*variables, *cache.graph.controls)}
        try:
            with self._trying(self._space.unpack(x)) as moves:
                for _ in moves:
                    pass
                for variable in kept:
                    variable.adj_value = None
                outputs = [block.get_outputs()[0] for block in self._blocks]
                [v for v in outputs if v.output is mesh][-1].adj_value = forces
                with cache.tape.marked_control_dependents(cache.controls):
                    for block in reversed(self._blocks):
                        cache.replayer(block).evaluate_adj(markings=True)
                return self._space.pack([control.get_derivative() for control in cache.controls])
        finally:
            for variable, value in kept.items():
                variable.adj_value = value

    def overlaps(self, configuration: MeshConfiguration) -> bool:
        return any(
            self._meshes[id(mesh)].overlaps(where) for mesh, where in configuration.placement
        )

    def outline(self, control: int) -> Outline | None:
        """Return what j sees of the mesh that a control displaces, if that is only its shape."""
        cache = self._cache
        moving = self.displacements[control]
        if cache is None or cache.inputs is None or cache.inputs.opaque or cache.is_scheduled:
            return None
        if self._space.fields_of(control)[0].space.ufl_element() != moving.reference.ufl_element():
            return None
        return outline_of(cache.graph, cache.graph.controls[control], moving.mesh)

    @contextmanager
    def _trying(self, values: Sequence[Value]) -> Iterator[Iterator[tuple[object, fd.Function]]]:
        """Yield each move before it is made, and leave the tape and the meshes as they were."""
        assert (cache := self._cache) is not None
        written = [variable for block in self._blocks for variable in block.get_outputs()]
        kept = {variable: variable.checkpoint for variable in (*written, *cache.graph.controls)}

        def moves() -> Iterator[tuple[object, fd.Function]]:
            for block in self._blocks:
                if (output := block.get_outputs()[0]) in self._moves:
                    yield output.output, block.get_dependencies()[0].saved_output
                cache.replayer(block).recompute()

        try:
            for variable in written:
                if isinstance(variable.checkpoint, fd.Function):  # Solves overwrite it in place.
                    variable.checkpoint = duplicate(variable.checkpoint)
            for control, value in zip(cache.controls, values, strict=True):
                control.update(value)
            here = [(variable.output, variable.output.coordinates) for variable in self._moves]
            with placed(here), cache.replaying(), cache.bare.marked_controls():
                cache.rewind_meshes()
                yield moves()
        finally:
            for variable, checkpoint in kept.items():
                variable.checkpoint = checkpoint

    def _refuse_tearing(self, control: int, graph: Graph) -> None:
        """A periodic mesh has discontinuous coordinates, so their space is none for a control."""
        field = self._space.fields_of(control)[0]
        if field.is_global or not field.mesh.topological_dimension:
            return
        reached = {graph.controls[control]}
        for block in self._blocks:
            if kind_of(block) in (*ASSIGN_BLOCKS, *MESH_BLOCKS) and _passes_on(block, reached):
                reached.update(block.get_outputs())
        if field.space.ufl_element() not in ufl.H1 and not reached.isdisjoint(self._moves):
            raise ValueError(
                "The displacement is discontinuous, like the coordinates of a periodic mesh, so it "
                'would tear the cells apart. Make it a Function in VectorFunctionSpace(mesh, "CG", '
                "1), and add Function(mesh.coordinates.function_space()).interpolate(move) to the "
                "coordinates."
            )

    def _displaced_by(self, control: int, graph: Graph) -> MovingMesh | None:
        (own, *others) = self._space.fields_of(control)
        reached = {graph.controls[control]}
        if others or own.is_global or own.space.ufl_element() not in ufl.H1:
            return None
        for block in self._blocks:
            if _passes_on(block, reached):
                reached.update(block.get_outputs())
        meshes = (variable.output for variable in self._moves if variable in reached)
        mesh = next((mesh for mesh in meshes if mesh.topology is own.mesh.topology), None)
        is_vector = mesh is not None and own.space.value_shape == (mesh.geometric_dimension,)
        return self._meshes[id(mesh)] if is_vector else None


def _passes_on(block: Block, reached: set[BlockVariable]) -> bool:
    return kind_of(block) not in SOLVE_BLOCKS and not reached.isdisjoint(block.get_dependencies())
