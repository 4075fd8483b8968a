"""All that the next iteration depends on, and so all that a checkpoint holds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .direction import Direction
from .interfaces import Point, Problem, VariableMetric
from .multipliers import Multipliers
from .phases import Phase, first_phase
from .reason import Reason
from .scaling import Scaling
from .settings import Settings
from .stopping import StoppingTest


@dataclass(frozen=True)
class State:
    """An iterate, with the values that the parts of the method have reached there.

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
        scaling = Scaling.first(settings, metric)
        return cls(point, first_phase(problem, settings), metric, scaling, stopping, index)

    def after_phase(self, direction: Direction, reason: Reason) -> Self | Reason:
        """Start the next phase from this iterate, or return why the run ends."""
        phase = self.phase.after(self.point, direction, reason)
        if isinstance(phase, Reason):
            return phase
        scaling = Scaling.first(phase.settings, self.metric)
        return replace(self._afresh(), phase=phase, scaling=scaling, step_length=0.0)

    def evaluated_again(self) -> Self:
        """Go on from this iterate after j has become another function."""
        return replace(self._afresh(), point=self.phase.problem.at(self.point.x))

    def with_multipliers(self, multipliers: Multipliers) -> Self:
        """Go on with another term for the pointwise limits, whose curvature is much the same."""
        problem = self.phase.problem.with_multipliers(multipliers)
        stopping = StoppingTest(self.phase.settings, self.stopping.travel)
        phase = replace(self.phase, problem=problem)
        return replace(self, point=problem.at(self.point.x), phase=phase, stopping=stopping)

    def _afresh(self) -> Self:
        stopping = StoppingTest(self.phase.settings, self.stopping.travel)
        return replace(self, metric=self.metric.afresh(), stopping=stopping)
