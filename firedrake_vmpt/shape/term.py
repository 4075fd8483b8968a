"""What a moving mesh adds to a problem: a guard on its cells, a cap on steps, a filter on j'."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ..linalg.layout import Array
from ..method.reason import Reason
from ..method.settings import Settings
from ..problem.box import Box
from ..problem.problem import SmoothPoint, TapedProblem
from ..problem.term import Columns, Feature, PointTerm, Term
from ..tape.model import Model
from .elasticity import MeshStiffness
from .motion import MeshQualityError, Motion
from .normal_forces import TangentialPart

# No step strains a cell by more, or the metric's view of the mesh would be outdated.
MOST_STRAIN = 0.5
# A mesh does not resolve a shape more finely, and the last digits can cost its corner cells.
SHAPE_RTOL = 5e-4
# Within the first factor of the least quality, a step that was cut is blocked by the mesh. Within
# the second, the mesh is so stiff that a small step proves neither an optimum nor infeasibility.
BLOCKED, CRUSHED = 2.0, 10.0


class ShapeTerm(Term):
    """The meshes that the controls move.

    Attributes
    ----------
    stiffnesses
        For each control that is a displacement, the elasticity of its mesh.
    shapes
        The displacements that stand for a shape alone, and not for the places of its nodes.
    """

    name = "shape"

    def __init__(self, features: Sequence["MovingMeshes"], model: Model, box: Box) -> None:
        super().__init__(features, model, box)
        self._model = model
        self.motion = features[0].motion
        self.stiffnesses = {
            control: MeshStiffness(model.space.fields_of(control)[0], moving)
            for control, moving in self.motion.displacements.items()
        }
        self.one_unit = list(self.stiffnesses)
        self.shapes: Sequence[int] = ()
        for control in self.stiffnesses:
            own = model.space.entries_of(control)
            if box.prolongation and model.space.layout.any(box.prolongation.is_dependent[own]):
                raise ValueError(
                    "Symmetric does not flip a vector, so it cannot mirror a shape. Mesh half of "
                    "it, and let its plane of symmetry slide, as in Fixed([0, None], marker)."
                )

    def of_shapes(self, controls: Sequence[int]) -> Self:
        twin = copy.copy(self)
        twin.shapes = controls
        return twin

    def at(self, point: SmoothPoint) -> PointTerm:
        return _ShapeAtPoint(self, point)

    def default_rtol(self, settings: Settings) -> float | None:
        return SHAPE_RTOL if self.shapes else None

    def signature(self) -> tuple[int, Sequence[Array]]:
        return 0, ()  # The moves are on the tape, which a checkpoint compares anyway.

    @cached_property
    def tangential_parts(self) -> list[TangentialPart]:
        """One for each shape of which j sees only the outline."""
        functional = self._model.functional
        if not functional.is_plain or functional.ensemble is not None:
            return []
        fields = {control: self._model.space.fields_of(control)[0] for control in self.shapes}
        outlines = {control: self.motion.outline(control) for control in self.shapes}
        return [
            TangentialPart(fields[control], self.stiffnesses[control], outline)
            for control, outline in outlines.items()
            if outline is not None
        ]


class MovingMeshes(Feature):
    """The one feature that users do not write: it is found on the tape."""

    _term = ShapeTerm

    def __init__(self, motion: Motion) -> None:
        self.motion = motion


def guard_moving_meshes(model: Model) -> list[Feature]:
    """Return the feature if the controls move a mesh, and keep j from spoiling its cells."""
    motion = Motion(model.cache, model.space)
    if not any(model.functional.comm.allgather(bool(motion))):
        return []
    model.guard_meshes(motion)
    return [MovingMeshes(motion)]


def shape_term(problem: TapedProblem) -> ShapeTerm | None:
    return next((term for term in problem.terms if isinstance(term, ShapeTerm)), None)


class _ShapeAtPoint(PointTerm):
    def __init__(self, term: ShapeTerm, point: SmoothPoint) -> None:
        self._term = term
        self._point = point
        self._model = point.problem.model
        self._configuration = point.evaluation.configuration
        self._tangential: Array | None = None

    def gradient(self, inner: Callable[[], Array]) -> Array:
        """Leave out the forces that only slide nodes, where no constraint or kink needs them."""
        gradient = inner()
        self._tangential = self._tangential_part(gradient)
        return gradient if self._tangential is None else gradient - self._tangential

    def modelled_part(self, dual: Array) -> Array:
        tangential = self._tangential_part(dual)
        return dual if tangential is None else dual - tangential

    def _tangential_part(self, gradient: Array) -> Array | None:
        point = self._point
        admissible = point.problem.admissible
        is_coupled = len(admissible.rows) > 0 or admissible.prolongation is not None
        is_smooth = all(term.is_smooth for term in point.problem.terms)
        if is_coupled or not is_smooth or not self._term.tangential_parts:
            return None
        if admissible.layout.any(~np.isfinite([gradient, *point.jacobian])):
            return None
        parts = self._term.tangential_parts
        forces = [part.of(point.evaluation, gradient, point.jacobian, admissible) for part in parts]
        return np.asarray(np.sum(forces, axis=0))

    def unmodelled_change(self, step: Array) -> float:
        if self._tangential is None:
            return 0.0
        return self._point.problem.admissible.layout.dot(self._tangential, step)

    def longest_step(self, step: Array) -> float:
        stiffnesses = self._term.stiffnesses.values()
        strain = max((s.strain(self._point.evaluation, step) for s in stiffnesses), default=0.0)
        return MOST_STRAIN / strain if strain > 0 else math.inf

    def columns(self) -> Columns:
        return Columns(tracked={"mesh_quality": self._configuration.quality})

    def obstacle(self, step_length: float) -> Reason | None:
        is_blocked = 0 < step_length < 1 and self._configuration.margin < BLOCKED
        return Reason.MESH_QUALITY if self._anywhere(is_blocked) else None

    def failure(self, reason: Reason) -> tuple[Reason, str] | None:
        """Blame the mesh if a run is stuck against it, where its stiffness makes any step small."""
        is_crossed = self._anywhere(self._term.motion.overlaps(self._configuration))
        diagnosis = "The boundary of the mesh has crossed itself." if is_crossed else ""
        if reason is Reason.EVALUATION:
            is_blocked = isinstance(self._model.failure, MeshQualityError)
        else:
            is_at_rest = reason.is_at_rest or reason is Reason.INFEASIBLE
            is_blocked = is_at_rest and (is_crossed or self._configuration.margin < CRUSHED)
        if self._anywhere(is_blocked):
            return Reason.MESH_QUALITY, diagnosis
        return (reason, diagnosis) if is_crossed else None

    def _anywhere(self, holds: bool) -> bool:
        """The members of an ensemble may have meshes of their own."""
        return any(self._model.functional.comm.allgather(holds))
