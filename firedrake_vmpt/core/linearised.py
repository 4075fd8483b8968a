"""Nonlinear constraints, linearised in the subproblem under an exact penalty."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection
from .direction import Direction, DirectionFinder
from .state import DerivedMetric, Objective, State, VariableMetric

# The penalty's weights stay this factor above the multipliers.
SAFETY = 1.2
MOST_HALVINGS = 12
SHORTEST_STEP = 1e-4


class Nonlinear(Protocol):
    """The constraints lower ≤ c(x) ≤ upper."""

    lower: Array
    upper: Array

    def values(self, x: Array) -> Array:
        """Return c(x), with infinities where it is not defined."""

    def gradients(self, x: Array) -> Array:
        """Return c'(x), with one dual vector in each row."""


def excess(constraints: Nonlinear, values: Array) -> Array:
    """Return how far each value is above its upper limit, or minus how far below its lower."""
    return values - np.clip(values, constraints.lower, constraints.upper)


def penalty(state: State, violations: Array) -> float:
    return float(violations @ (state.weights + state.stiffnesses * violations / 2))


class Merit:
    """j + Σ νᵢeᵢ + ½ρᵢeᵢ², where e is the size of the excess. Its derivative is that of j alone.

    ν makes the penalty exact. It follows the local multipliers, which may be tiny, so ρ is there
    to keep a run from straying far from the constraints.
    """

    def __init__(self, objective: Objective, constraints: Nonlinear, state: State) -> None:
        self._objective, self._constraints, self._state = objective, constraints, state
        self.noise = objective.noise

    def value(self, x: Array) -> float:
        value, values = self._objective.value(x), self._constraints.values(x)
        if not np.all(np.isfinite(values)):
            return np.inf
        return value + penalty(self._state, np.abs(excess(self._constraints, values)))

    def derivative(self, x: Array) -> Array:
        return self._objective.derivative(x)


class LagrangianMetric(DerivedMetric):
    """Has a metric learn the curvature of j + μ·c, and not that of j."""

    def __init__(self, base: VariableMetric, finder: "LinearisedFinder") -> None:
        super().__init__(base)
        self._finder, self.accuracy = finder, base.accuracy
        self.first_scaling, self.largest_scaling = base.first_scaling, base.largest_scaling

    def learn(self, state: State, x: Array, change: Array) -> None:
        before = self._finder.linearisation(state.x)[1]
        after = self._finder.linearisation(x)[1]
        self._base.learn(state, x, change + state.multipliers @ (after - before))

    def assemble_again(self) -> None:
        self._finder.forget()
        self._base.assemble_again()


class LinearisedFinder(DirectionFinder):
    """Adds the rows c + c'v to the subproblem, and keeps the merit function descending."""

    def __init__(
        self, plain: DirectionFinder, objective: Objective, constraints: Nonlinear
    ) -> None:
        super().__init__(plain.metric, plain.admissible, plain.solver, plain.settings)
        self.metric = LagrangianMetric(plain.metric, self)
        self._objective, self.constraints = objective, constraints
        self._known: tuple[Array, Array, Array] | None = None

    def linearisation(self, x: Array) -> tuple[Array, Array]:
        if self._known is None or self._known[0] is not x:
            self._known = (x, self.constraints.values(x), self.constraints.gradients(x))
        return self._known[1:]

    def forget(self) -> None:
        self._known = None

    def __call__(self, state: State) -> Direction:
        values, rows = self.linearisation(state.x)
        direction = super().__call__(state)
        layout, step = self.admissible.layout, direction.step
        state.multipliers = direction.multipliers[len(self.admissible.rows) :]
        state.violations = np.abs(excess(self.constraints, values))
        rates = layout.sum(rows @ step)
        gains = np.maximum(state.violations - np.abs(excess(self.constraints, values + rates)), 0)
        needed = SAFETY * np.abs(state.multipliers)
        weights = np.maximum(needed, (state.weights + needed) / 2)
        slope = direction.slope - state.multipliers @ rates
        slope -= (state.stiffnesses * state.violations) @ gains
        shortfall = slope - weights @ gains - min(direction.slope, 0.0) / 2
        if shortfall > 0 and (helping := gains > 0).any():
            weights[helping] += 2 * shortfall / gains[helping] / np.count_nonzero(helping)
        state.weights = weights
        state.penalty = penalty(state, state.violations)
        state.value = self._objective.value(state.x) + state.penalty
        is_small = direction.is_small
        if (broken := self.is_broken(state.x)).any():
            # At an infeasible point, a small step means that the method is stuck.
            gains_nothing = bool(np.all(gains[broken] <= 1e-3 * state.violations[broken]))
            is_small = is_small and gains_nothing or 0 < state.step_length < SHORTEST_STEP
        return replace(direction, slope=slope - weights @ gains, is_small=is_small)

    def sizes(self, x: Array) -> Array:
        """Return each constraint's limit or, if that is 0, the size of the terms in it."""
        constraints, (values, rows) = self.constraints, self.linearisation(x)
        limits = np.abs(np.clip(values, constraints.lower, constraints.upper))
        terms = self.admissible.layout.sum(np.abs(rows) @ np.abs(x))
        return np.where(limits > 0, limits, np.where(terms > 0, terms, 1.0))

    def is_broken(self, x: Array, share: float | None = None) -> Array:
        missing = excess(self.constraints, self.linearisation(x)[0])
        return np.abs(missing) > (share or self.settings.constraint_rtol) * self.sizes(x)

    def _pose(self, state: State, operator: Operator) -> tuple[AdmissibleSet, Array | None]:
        """Return the set of steps, and a step in it."""
        values, rows = self.linearisation(state.x)
        steps, constraints = self.admissible.steps_from(state.x), self.constraints
        missing, zero = excess(constraints, values), np.zeros_like(state.x)

        def asking(share: float) -> AdmissibleSet:
            """Return the steps that remove this share of each excess."""
            left = (1 - share) * missing
            is_equality = constraints.lower == constraints.upper
            lower = constraints.lower - values + np.where(is_equality, left, np.minimum(left, 0))
            upper = constraints.upper - values + np.where(is_equality, left, np.maximum(left, 0))
            return steps.with_more_rows(rows, lower, upper)

        share, weights = 1.0, operator.diagonal
        if not missing.any():
            return asking(0.0), None
        for _ in range(MOST_HALVINGS):
            # Asking for all that the bounds allow would force every entry onto one.
            bolder = asking(2 * share)
            projected = DiagonalProjection(bolder, weights)(zero, zero)
            if projected.is_admissible:
                return asking(share), projected.x / 2
            share /= 2
        return asking(0.0), None
