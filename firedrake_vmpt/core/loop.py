"""The variable metric projection method."""

from functools import cache
from typing import Protocol

import numpy as np

from ..linalg.layout import Array
from .direction import Direction, DirectionFinder
from .line_search import round_off, search_line
from .reason import Reason
from .state import Objective, State


class Watcher(Protocol):
    """Sees every iterate, and may end the run or change j."""

    def see(self, state: State, direction: Direction) -> Reason | None:
        """Return a reason to stop, if any. One iterate may be shown more than once."""

    def changed_objective(self) -> bool:
        """Tell whether j is another function than at the last call."""


class Descent:
    """Lowers j from the admissible point in ``state``, which it updates in place."""

    def __init__(self, objective: Objective, finder: DirectionFinder, state: State) -> None:
        self.objective, self.finder, self.state = objective, finder, state
        self._metric, self._settings = finder.metric, finder.settings

    def run(self, watcher: Watcher) -> Reason:
        state, stalled = self.state, False
        while True:
            direction = self.finder(state)
            stop = watcher.see(state, direction)
            if watcher.changed_objective():
                self.evaluate_again()
                self._metric.assemble_again()
                state.pairs, stalled = [], False
                if stop is None:
                    continue
            elif direction.is_small:
                return Reason.CONVERGED
            elif stalled:
                return Reason.SMALL_DECREASE
            if stop is not None:
                return stop
            previous = state.value
            failure = self._step(direction)
            if failure is not None and not self._recover(failure, direction):
                return failure
            decrease = (previous - state.value) / max(abs(previous), abs(state.value), 1.0)
            stalled = failure is None and self._is_stalled(decrease)

    def evaluate_again(self) -> None:
        self.state.value = self.objective.value(self.state.x)
        self.state.gradient = self.objective.derivative(self.state.x)

    def _step(self, direction: Direction) -> Reason | None:
        """Search along the direction and move, or return why that failed."""
        state = self.state

        def point(length: float) -> Array:
            return self.finder.admissible.move(state.x, length * direction.step)

        value = cache(lambda length: self.objective.value(point(length)))
        # A λ that failures have shrunk must not make the prediction look like noise.
        promise = -direction.slope * max(1.0, state.trusted_scaling / state.scaling)
        length = search_line(
            lambda length: value(length) - state.value,
            direction.slope,
            promise,
            state.value,
            self.objective.noise,
            self._settings,
        )
        if isinstance(length, Reason):
            return length
        return self._accept(point(length), value(length), length, direction)

    def _accept(self, x: Array, value: float, length: float, direction: Direction) -> Reason | None:
        state, settings = self.state, self._settings
        gradient = self.objective.derivative(x)
        if direction.operator.layout.any(~np.isfinite(gradient)):
            return Reason.EVALUATION
        step = x - state.x
        self._metric.learn(state, x, gradient - state.gradient)
        if length == 1 and value - state.value <= direction.slope / 10:
            state.trusted_scaling = state.scaling
        factor = 1 / settings.lambda_factor if length == 1 else settings.lambda_factor
        largest = settings.lambda_max or self._metric.largest_scaling
        state.scaling = min(max(factor * state.scaling, settings.lambda_min), largest)
        state.x, state.value, state.gradient = x, value, gradient
        state.step_length, state.step_norm = length, direction.operator.sparse.norm(step)
        state.largest_step = max(state.largest_step, state.step_norm)
        state.index += 1
        return None

    def _recover(self, failure: Reason, direction: Direction) -> bool:
        """Rule out that the metric is to blame for ``failure``. Return whether to go on."""
        state = self.state
        noise = max(round_off(state.value), self.objective.noise * abs(state.value))
        may_be_too_short = not self._metric.has_scale or state.scaling < 1
        if not state.largest_step and may_be_too_short and 0 < -direction.slope < 100 * noise:
            return self._try_longer_step(1000 * noise / -direction.slope, noise)
        if failure is not Reason.NOISE:
            return self._metric.retreat(state)
        if state.pairs and self.finder.base_decrease(state, direction.operator) > 1e6 * noise:
            return self._metric.retreat(state)
        return False

    def _try_longer_step(self, factor: float, noise: float) -> bool:
        """Tell a start at the optimum from a metric that is far too large."""
        state, scaling = self.state, self.state.scaling
        state.scaling *= factor
        direction = self.finder(state)
        x = self.finder.admissible.move(state.x, direction.step)
        value = self.objective.value(x)
        if value < state.value - 10 * noise and self._accept(x, value, 1.0, direction) is None:
            return True
        state.scaling = scaling
        return False

    def _is_stalled(self, decrease: float) -> bool:
        """Apply L-BFGS-B's ftol test, once λ no longer holds the steps back."""
        state = self.state
        is_growing = state.step_length == 1 and state.scaling > state.trusted_scaling
        return decrease <= self._settings.ftol and not is_growing
