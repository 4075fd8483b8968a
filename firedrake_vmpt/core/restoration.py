"""Runs the loop under nonlinear constraints, and finds out when they cannot be met."""

from dataclasses import replace

import numpy as np

from .direction import Direction, DirectionFinder
from .layout import Array
from .linearised import LinearisedFinder, Merit, Nonlinear, excess
from .loop import Descent, Watcher
from .reason import Reason
from .state import Objective, State

MOST_RESTORATIONS = 5
# A step may miss a constraint by this share of its size, or by as much as the last iterate did.
FUNNEL = 0.2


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
    try:
        for _ in range(MOST_RESTORATIONS):
            state.violations = np.abs(excess(constraints, linearised.linearisation(state.x)[0]))
            merit = Merit(objective, constraints, state, FUNNEL * linearised.sizes(state.x))
            descent = Descent(merit, linearised, state)
            descent.evaluate_again()
            reason = descent.run(watcher)
            if not _has_stalled(reason) or not linearised.is_broken(state.x).any():
                return reason
            violation = _Violation(finder, objective, constraints, linearised, state)
            _forget(state)
            descent = Descent(violation, violation, state)
            descent.evaluate_again()
            reason = descent.run(watcher)
            _forget(state)
            if not _has_stalled(reason):
                return reason
            if linearised.is_broken(state.x).any():
                break
        return Reason.INFEASIBLE
    finally:
        finder.seconds = linearised.seconds


def _has_stalled(reason: Reason) -> bool:
    return reason.converged or reason is Reason.LINE_SEARCH


def _forget(state: State) -> None:
    state.pairs, state.weights = [], np.zeros_like(state.weights)
    state.scaling = state.trusted_scaling = 1.0
    state.step_length = state.largest_step = state.first_stationarity = 0.0


class _Violation(DirectionFinder):
    """½ Σ (excessᵢ/sizeᵢ)² at the scale of j, as the objective and with its own stopping test."""

    def __init__(
        self,
        plain: DirectionFinder,
        objective: Objective,
        constraints: Nonlinear,
        linearised: LinearisedFinder,
        state: State,
    ) -> None:
        vars(self).update(vars(plain))
        self._objective, self._constraints, self._linearised = objective, constraints, linearised
        self._weights = (abs(objective.value(state.x)) or 1.0) / linearised.sizes(state.x) ** 2
        self.noise = objective.noise

    def value(self, x: Array) -> float:
        values = self._constraints.values(x)
        if not np.all(np.isfinite(values)) or not np.isfinite(self._objective.value(x)):
            return np.inf
        return self._weights @ excess(self._constraints, values) ** 2 / 2

    def derivative(self, x: Array) -> Array:
        values, rows = self._linearised.linearisation(x)
        return (self._weights * excess(self._constraints, values)) @ rows

    def __call__(self, state: State, least_tolerance: float = 0.0) -> Direction:
        direction = super().__call__(state, least_tolerance)
        values, _ = self._linearised.linearisation(state.x)
        state.violations = np.abs(excess(self._constraints, values))
        state.penalty = state.value - self._objective.value(state.x)
        is_feasible = not self._linearised.is_broken(state.x).any()
        has_moved = state.largest_step > 0 or direction.stationarity == 0
        return replace(direction, is_small=is_feasible or direction.is_small and has_moved)
