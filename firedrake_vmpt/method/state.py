"""All that the next iteration depends on, and so all that a checkpoint holds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .interfaces import Point, Problem, VariableMetric
from .scaling import Scaling
from .settings import Settings
from .sqp import Phase, first_phase
from .stopping import StoppingTest


@dataclass(frozen=True)
class State:
    """An iterate, with the values that the parts of the method have reached there.

    Its fields are never assigned. The point and the metric keep what they have computed, but that
    follows from x, the problem and the metric's memory.

    Attributes
    ----------
    step_length, step_norm
        α and the size of the step that led here.
    """

    point: Point
    phase: Phase
    metric: VariableMetric
    scaling: Scaling
    stopping: StoppingTest
    index: int = 0
    step_length: float = 0.0
    step_norm: float = 0.0

    @classmethod
    def first(
        cls,
        problem: Problem,
        settings: Settings,
        metric: VariableMetric,
        point: Point,
        index: int = 0,
    ) -> Self:
        stopping = StoppingTest(settings, np.zeros(len(problem.parts.is_number)))
        scaling = Scaling.first(settings, metric.scalings)
        return cls(point, first_phase(problem, settings), metric, scaling, stopping, index)

    def in_phase(self, phase: Phase) -> Self:
        """Start another phase from this iterate."""
        scaling = Scaling.first(phase.settings, self.metric.scalings)
        return replace(self._without_memory(), phase=phase, scaling=scaling, step_length=0.0)

    def evaluated_again(self) -> Self:
        """Go on from this iterate after j has become another function."""
        return replace(self._without_memory(), point=self.phase.problem.at(self.point.x))

    def with_problem(self, problem: Problem) -> Self:
        """Go on with the next problem of an outer iteration, whose curvature is much the same."""
        stopping = StoppingTest(self.phase.settings, self.stopping.travel)
        phase = replace(self.phase, problem=problem)
        return replace(self, point=problem.at(self.point.x), phase=phase, stopping=stopping)

    def _without_memory(self) -> Self:
        stopping = StoppingTest(self.phase.settings, self.stopping.travel)
        return replace(self, metric=self.metric.without_memory(), stopping=stopping)
