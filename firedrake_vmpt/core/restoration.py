"""Runs the loop under nonlinear constraints, and finds out when they cannot be met."""

from dataclasses import replace

import numpy as np

from ..linalg.layout import Array
from .direction import Direction, DirectionFinder
from .linearised import LinearisedFinder, Merit, Nonlinear, excess
from .loop import Descent, Watcher
from .reason import Reason
from .state import Objective, State

MOST_RESTORATIONS = 5
# A start that misses a constraint by more than this share of its size is moved closer first.
FAR = 0.2
# ρ, in units of j at the start and of the constraint's size.
STIFFNESS = 10.0


def descend_under(
    constraints: Nonlinear,
    objective: Objective,
    finder: DirectionFinder,
    state: State,
    watcher: Watcher,
) -> Reason:
    """Lower the merit function. Where that stalls at an infeasible point, lower the violation."""
    linearised = LinearisedFinder(finder, objective, constraints)
    if not len(state.weights):
        state.weights = np.zeros(len(constraints.lower))
        state.stiffnesses = STIFFNESS * abs(state.value) / linearised.sizes(state.x) ** 2
    # From far outside, the linearised constraints are a poor guide.
    is_far = state.largest_step == 0 and linearised.is_broken(state.x, FAR).any()
    try:
        for attempt in range(MOST_RESTORATIONS):
            if attempt or is_far:
                goal = finder.settings.constraint_rtol if attempt else FAR / 2
                reason = _Violation(finder, objective, linearised, state, goal).lower(watcher)
                if not _has_stalled(reason):
                    return reason
                if linearised.is_broken(state.x, goal).any():
                    break
            descent = Descent(Merit(objective, constraints, state), linearised, state)
            descent.evaluate_again()
            reason = descent.run(watcher)
            if not _has_stalled(reason) or not linearised.is_broken(state.x).any():
                return reason
        return Reason.INFEASIBLE
    finally:
        finder.seconds = linearised.seconds


def _has_stalled(reason: Reason) -> bool:
    return reason.converged or reason is Reason.LINE_SEARCH


class _Violation(DirectionFinder):
    """½ Σ (excessᵢ/sizeᵢ)² at the scale of j, as the objective and with its own stopping test."""

    def __init__(
        self,
        plain: DirectionFinder,
        objective: Objective,
        linearised: LinearisedFinder,
        state: State,
        goal: float,
    ) -> None:
        super().__init__(plain.metric, plain.admissible, plain.solver, plain.settings)
        self._objective, self._linearised, self._state = objective, linearised, state
        self._constraints, self._goal, self.noise = linearised.constraints, goal, objective.noise
        self._weights = (abs(objective.value(state.x)) or 1.0) / linearised.sizes(state.x) ** 2

    def lower(self, watcher: Watcher) -> Reason:
        """Descend until no constraint is missed by more than the share ``goal`` of its size."""
        self._start_afresh()
        descent = Descent(self, self, self._state)
        descent.evaluate_again()
        reason = descent.run(watcher)
        self._linearised.seconds += self.seconds
        self._start_afresh()
        return reason

    def _start_afresh(self) -> None:
        state = self._state
        state.pairs, state.weights = [], np.zeros_like(state.weights)
        state.multipliers = np.zeros_like(state.weights)
        state.scaling = state.trusted_scaling = 1.0
        state.step_length = state.largest_step = state.first_stationarity = 0.0

    def value(self, x: Array) -> float:
        values = self._constraints.values(x)
        if not np.all(np.isfinite(values)) or not np.isfinite(self._objective.value(x)):
            return np.inf
        return self._weights @ excess(self._constraints, values) ** 2 / 2

    def derivative(self, x: Array) -> Array:
        values, rows = self._linearised.linearisation(x)
        return (self._weights * excess(self._constraints, values)) @ rows

    def __call__(self, state: State) -> Direction:
        direction = super().__call__(state)
        values, _ = self._linearised.linearisation(state.x)
        state.violations = np.abs(excess(self._constraints, values))
        state.penalty = state.value - self._objective.value(state.x)
        is_feasible = not self._linearised.is_broken(state.x, self._goal).any()
        has_moved = state.largest_step > 0 or direction.stationarity == 0
        return replace(direction, is_small=is_feasible or direction.is_small and has_moved)
