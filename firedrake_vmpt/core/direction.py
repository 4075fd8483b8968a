"""The search direction, and the stopping test that it feeds."""

import math
import time
from dataclasses import dataclass, replace

from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError, Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.quadratic import Quadratic, SubproblemSolver
from .state import Settings, State, VariableMetric

DEFAULT_RTOL = 1e-6
CONFIRMING_ACCURACY = 1e-3
# How far the base metric's step may exceed the tolerance when the full metric's step meets it.
BASE_ALLOWANCE = 30.0


@dataclass(frozen=True)
class Direction:
    """The subproblem's solution v at an iterate.

    Attributes
    ----------
    slope
        ⟨j', v⟩.
    stationarity
        ‖v‖ / min(λ, 1), in the norm of the metric's sparse part. A shift of the Hessian by more
        than the base metric shortens v as a small λ does, and is undone likewise.
    multipliers
        Those of the rows, for j itself.
    """

    step: Array
    operator: Operator
    slope: float
    stationarity: float
    multipliers: Array
    work: int
    is_small: bool = False


class DirectionFinder:
    """Poses and solves the subproblem min ½ a(v, v) + λ⟨j', v⟩ with φ + v admissible."""

    def __init__(
        self,
        metric: VariableMetric,
        admissible: AdmissibleSet,
        solver: SubproblemSolver,
        settings: Settings,
    ) -> None:
        self.metric, self.admissible, self.settings = metric, admissible, settings
        self.solver = solver
        self.seconds = 0.0

    def __call__(self, state: State) -> Direction:
        """Find the direction. Call it small only if an accurate solve agrees."""
        while True:
            started = time.perf_counter()
            try:
                return self._find(state)
            except NegativeCurvatureError:
                if not self.metric.stiffen(state):
                    raise
            finally:
                self.seconds += time.perf_counter() - started

    def tolerance(self, state: State, operator: Operator) -> float:
        settings = self.settings
        if settings.tol is not None and settings.rtol is None:
            return settings.tol
        size = max(operator.sparse.norm(state.x), state.largest_step)
        if not self.metric.has_scale:  # Then v may be small only because the metric is large.
            size = min(size, state.first_stationarity)
        rtol = DEFAULT_RTOL if settings.rtol is None else settings.rtol
        return max(rtol * size, settings.tol or 0.0)

    def base_decrease(self, state: State, operator: Operator) -> float:
        """Return -⟨j', v⟩ for the metric's sparse part alone, which no update has inflated."""
        return max(-self._solve(state, Operator(operator.sparse, operator.scale), 0.1).slope, 0.0)

    def _find(self, state: State) -> Direction:
        operator = self.metric.at(state)
        accuracy = self.settings.subproblem_rtol or self.metric.accuracy
        direction = self._solve(state, operator, accuracy)
        state.first_stationarity = state.first_stationarity or direction.stationarity
        tolerance = self.tolerance(state, operator)
        if direction.stationarity > tolerance:
            return direction
        if accuracy > CONFIRMING_ACCURACY:
            accurate = self._solve(state, operator, CONFIRMING_ACCURACY)
            direction = replace(accurate, work=direction.work + accurate.work)
        is_small = direction.stationarity <= tolerance
        if is_small and state.pairs and direction.stationarity > 0:
            squared = state.scaling * self.base_decrease(state, operator) / operator.scale
            is_small = math.sqrt(squared) / min(state.scaling, 1) <= BASE_ALLOWANCE * tolerance
        return replace(direction, is_small=is_small)

    def _pose(self, state: State, operator: Operator) -> tuple[AdmissibleSet, Array | None]:
        """Return the set of steps and, unless it holds 0, a step in it."""
        return self.admissible.steps_from(state.x), None

    def _solve(self, state: State, operator: Operator, accuracy: float) -> Direction:
        steps, inside = self._pose(state, operator)
        linear = state.scaling * state.gradient
        if inside is None:
            solution = self.solver.solve(Quadratic(operator, linear, steps), accuracy)
            step = solution.step
        else:
            shifted = Quadratic(operator, linear + operator(inside), steps.steps_from(inside))
            solution = self.solver.solve(shifted, accuracy)
            step = steps.move(inside, solution.step)
        multipliers = solution.multipliers / state.scaling * steps.rows_at_limits(step)
        # Without the rows' share, rounding in a large multiple of them could swamp the slope.
        held = multipliers * steps.equalities
        held[len(self.admissible.rows) :] = multipliers[len(self.admissible.rows) :]
        return Direction(
            step,
            operator,
            operator.layout.dot(state.gradient + held @ steps.rows, step),
            operator.sparse.norm(step) * max(state.shift, 1.0) / min(state.scaling, 1.0),
            multipliers,
            solution.work,
        )
