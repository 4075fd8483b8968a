"""The stopping test."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .direction import Direction
from .settings import Settings

DEFAULT_RTOL = 1e-6
# A small step counts only if the subproblem was solved to this relative error.
CONFIRMING_ACCURACY = 1e-3
# How far the base metric's step may exceed the tolerance when the full metric's step meets it.
BASE_ALLOWANCE = 30.0
# The base metric's step is only compared with loose limits.
BASE_ACCURACY = 0.1

Solve = Callable[[Operator, float], Direction]


def base_decrease(solve: Solve, operator: Operator) -> float:
    """Return -⟨j', v⟩ for the metric's sparse part alone, which no update has inflated."""
    return max(-solve(Operator(operator.sparse, operator.scale), BASE_ACCURACY).slope, 0.0)


@dataclass(frozen=True)
class StoppingTest:
    """The one place that may call a step small.

    Attributes
    ----------
    is_slow
        Whether the last step met L-BFGS-B's ftol test.
    """

    settings: Settings
    largest_step: float = 0.0
    first_stationarity: float = 0.0
    is_slow: bool = False

    def judge(
        self,
        x: Array,
        solve: Solve,
        direction: Direction,
        accuracy: float,
        scaling: float,
        has_scale: bool,
    ) -> tuple[Self, Direction, bool]:
        """Call the direction small only if an accurate solve and the base metric agree."""
        test = replace(self, first_stationarity=self.first_stationarity or direction.stationarity)
        operator = direction.operator
        tolerance = test._tolerance(operator.sparse.norm(x), has_scale)
        if direction.stationarity <= tolerance and accuracy > CONFIRMING_ACCURACY:
            accurate = solve(operator, CONFIRMING_ACCURACY)
            direction = replace(accurate, work=direction.work + accurate.work)
        is_small = direction.stationarity <= tolerance
        if is_small and operator.columns is not None and direction.stationarity > 0:
            squared = scaling * base_decrease(solve, operator) / operator.scale
            is_small = math.sqrt(squared) / min(scaling, 1) <= BASE_ALLOWANCE * tolerance
        return test, direction, is_small

    def after(self, step_norm: float, before: float, after: float, is_growing: bool) -> Self:
        """Take in a step. The ftol test waits until λ no longer holds the steps back."""
        decrease = (before - after) / max(abs(before), abs(after), 1.0)
        is_slow = decrease <= self.settings.ftol and not is_growing
        return replace(self, largest_step=max(self.largest_step, step_norm), is_slow=is_slow)

    def saved(self) -> dict[str, float]:
        return {
            "largest_step": self.largest_step,
            "first_stationarity": self.first_stationarity,
            "is_slow": self.is_slow,
        }

    def restored(self, saved: Mapping[str, float]) -> Self:
        largest, first = saved["largest_step"], saved["first_stationarity"]
        return type(self)(self.settings, largest, first, bool(saved.get("is_slow")))

    def _tolerance(self, norm: float, has_scale: bool) -> float:
        settings = self.settings
        if settings.tol is not None and settings.rtol is None:
            return settings.tol
        size = max(norm, self.largest_step)
        if not has_scale:  # Then v may be small only because the metric is large.
            size = min(size, self.first_stationarity)
        rtol = DEFAULT_RTOL if settings.rtol is None else settings.rtol
        return max(rtol * size, settings.tol or 0.0)
