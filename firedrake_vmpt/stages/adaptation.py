"""When an adaptive stage makes a new mesh, and where that is fine."""

import firedrake as fd
import ufl

from ..drivers.result import Result
from ..fem.controls import Controls
from ..fem.measures import filling_cells
from ..io.records import Iteration
from ..method.reason import Reason
from ..problem.box import Bounds
from .meshes import FineZone, interface, marked_cells, refined_around
from .stage import Stage

# Each new mesh costs the quasi-Newton memory, so the zone is checked only this often.
CHECK_EVERY = 10


class Adaptation:
    """The meshes of one adaptive stage. As a callback, it stops a run that its mesh hampers."""

    def __init__(self, stage: Stage, coarse: fd.MeshGeometry) -> None:
        self._stage, self._coarse = stage, coarse

    def new_mesh(self, control: Controls, bounds: Bounds) -> fd.MeshGeometry:
        marks = self._marks(control, bounds)
        return refined_around(self._coarse, marks, self._stage.refine, self._stage.margin)

    def begin(self, mesh: fd.MeshGeometry, bounds: Bounds) -> None:
        self._zone, self._bounds = FineZone(self._coarse, mesh, self._stage.refine), bounds
        self._has_stopped, self._steps = False, 0

    def __call__(self, iteration: Iteration) -> None:
        self._steps += 1
        if self._steps % CHECK_EVERY == 0:
            self._has_stopped = self._zone.is_outdated(self._marks(iteration.control, self._bounds))
            if self._has_stopped:
                raise StopIteration

    def wants_new_mesh(self, result: Result, took_steps: bool) -> bool:
        if result.converged:
            return took_steps and self._zone.is_left(self._marks(result.control, self._bounds))
        return self._has_stopped and result.reason is Reason.CALLBACK

    def _marks(self, control: Controls, bounds: Bounds) -> fd.Function:
        controls = control if isinstance(control, list) else [control]
        if callable(self._stage.adapt):
            indicator = self._stage.adapt(control)
            return marked_cells(self._mesh_of([indicator, *controls]), indicator)
        first = controls[0]
        mesh = self._mesh_of([first])
        pair = bounds[0] if bounds else (None, None)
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
