"""All that the next iteration depends on, and so all that a checkpoint holds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .asymptotes import Asymptotes
from .interfaces import Point, Problem, VariableMetric
from .kkt import Progress
from .phase import Phase
from .restoration import first_phase
from .scaling import first_scaling
from .settings import Settings


@dataclass(frozen=True)
class State:
    """An iterate, with the values that the parts of the method have reached there.

    Its fields are never assigned. The point and the metric keep what they have computed, but that
    follows from x, the problem and the metric's memory.

    Attributes
    ----------
    scaling
        λ.
    step_length, step_norm
        α and the size of the step that led here.
    asymptotes
        Those of a design whose layout has yet to emerge.
    """

    point: Point
    phase: Phase
    metric: VariableMetric
    scaling: float
    progress: Progress
    index: int = 0
    step_length: float = 0.0
    step_norm: float = 0.0
    asymptotes: Asymptotes | None = None

    @classmethod
    def first(
        cls,
        problem: Problem,
        settings: Settings,
        metric: VariableMetric,
        point: Point,
        index: int = 0,
    ) -> Self:
        progress = Progress(np.zeros(len(problem.parts.is_number)))
        scaling = first_scaling(settings, metric.scalings)
        phase = first_phase(problem, settings)
        asymptotes = Asymptotes.first(phase, point) if metric.allows_asymptotes else None
        return cls(point, phase, metric, scaling, progress, index, asymptotes=asymptotes)

    def in_phase(self, phase: Phase) -> Self:
        """Start another phase from this iterate."""
        scaling = first_scaling(phase.settings, self.metric.scalings)
        fresh = self.without_memory()
        return replace(fresh, phase=phase, scaling=scaling, step_length=0.0, asymptotes=None)

    def evaluated_again(self) -> Self:
        """Go on from this iterate after j has become another function."""
        return replace(self.without_memory(), point=self.phase.problem.at(self.point.x))

    def with_problem(self, problem: Problem) -> Self:
        """Go on with the next problem of an outer iteration, whose curvature is much the same."""
        progress = Progress(self.progress.largest_steps)
        phase = replace(self.phase, problem=problem)
        return replace(self, point=problem.at(self.point.x), phase=phase, progress=progress)

    def with_given_scaling(self) -> Self:
        """A measured step is taken with λ = 1. After it, the λ that the user gave holds again."""
        given = self.phase.settings.lambda_initial
        return self if given is None else replace(self, scaling=given)

    def without_memory(self) -> Self:
        """Forget what the metric has learned, and what the convergence test has seen of F."""
        progress = Progress(self.progress.largest_steps)
        return replace(self, metric=self.metric.without_memory(), progress=progress)
