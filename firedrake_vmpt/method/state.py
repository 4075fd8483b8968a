"""All that the next iteration depends on, and so all that a checkpoint holds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .interfaces import Point, Problem, VariableMetric
from .phases import Phase, first_phase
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
        phase, scaling = first_phase(problem, settings), Scaling.first(settings, metric)
        return cls(
            point,
            phase,
            metric,
            scaling,
            StoppingTest(settings, np.zeros(len(problem.parts.is_number))),
            index,
        )

    def entering(self, phase: Phase) -> Self:
        """Start another phase from this iterate."""
        settings, metric = phase.settings, self.metric.afresh()
        scaling, stopping = (
            Scaling.first(settings, metric),
            StoppingTest(settings, self.stopping.travel),
        )
        return replace(
            self, phase=phase, metric=metric, scaling=scaling, stopping=stopping, step_length=0.0
        )

    def evaluated_again(self) -> Self:
        """Go on from this iterate after j has become another function."""
        point, stopping = (
            self.phase.problem.at(self.point.x),
            StoppingTest(self.phase.settings, self.stopping.travel),
        )
        return replace(self, point=point, metric=self.metric.afresh(), stopping=stopping)
