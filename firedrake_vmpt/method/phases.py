"""What a run lowers: j, j with a penalty on the nonlinear constraints, or their violation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection
from .direction import Direction, LocalModel
from .interfaces import Point, Problem
from .reason import Reason
from .settings import Settings

# The penalty's weights stay this factor above the multipliers.
SAFETY = 1.2
# ρ, in units of j at the start and of the constraint's size.
STIFFNESS = 10.0
# A step is asked to remove at least 2⁻¹² of the violation, or else only not to add to it.
MOST_HALVINGS = 12
# At an infeasible point, a run is stuck after a step this short, or if it can gain only this share.
SHORTEST_STEP, LEAST_GAIN = 1e-4, 1e-3
# Where a constraint is missed by this share of its size, its linearisation is a poor guide.
FAR = 0.2
# A run that keeps straying from the constraints is given up after this many attempts.
MOST_ATTEMPTS = 5


def excess(problem: Problem, values: Array) -> Array:
    """Return how far each value is above its upper limit, or minus how far below its lower."""
    return np.asarray(values - np.clip(values, problem.lower, problem.upper))


def sizes(problem: Problem, point: Point) -> Array:
    """Return each constraint's limit or, if that is 0, the size of the terms in it."""
    limits = np.abs(np.clip(point.constraints, problem.lower, problem.upper))
    terms = problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
    return np.where(limits > 0, limits, np.where(terms > 0, terms, 1.0))


def is_broken(problem: Problem, point: Point, share: float) -> Array:
    return np.asarray(np.abs(excess(problem, point.constraints)) > share * sizes(problem, point))


@dataclass(frozen=True)
class Phase:
    """The feasible phase, in which j is lowered and every iterate meets all constraints."""

    problem: Problem
    settings: Settings

    def merit(self, point: Point) -> float:
        """Return what the line search lowers."""
        return point.value

    def gradient(self, point: Point) -> Array:
        """Return the subproblem's linear term."""
        return point.gradient

    def model(self, point: Point, operator: Operator) -> LocalModel:
        admissible = self.problem.admissible
        return LocalModel(
            self.gradient(point), admissible.steps_from(point.x), len(admissible.rows)
        )

    def change(self, before: Point, after: Point, direction: Direction) -> Array:
        """Return the change in the derivative whose curvature the metric should learn."""
        return np.asarray(self.gradient(after) - self.gradient(before))

    def along(self, point: Point, direction: Direction) -> tuple["Phase", Direction]:
        """Return the phase whose merit falls along the direction, and that with its slope."""
        return self, direction

    def is_over(self, point: Point, direction: Direction, is_small: bool, length: float) -> bool:
        """Tell whether the phase ends here, given the stopping test's verdict and the last α."""
        return is_small

    def after(self, point: Point, reason: Reason) -> "Phase | Reason":
        """Return what follows once this phase can go no further."""
        return reason

    def saved(self) -> dict[str, str | float | list[float]]:
        return {"name": "feasible"}


@dataclass(frozen=True)
class Penalised(Phase):
    """Lowers j + Σ νᵢeᵢ + ½ρᵢeᵢ², where e is the size of the excess. The subproblem holds c + c'v.

    ν makes the penalty exact. It follows the local multipliers, which may be tiny, so ρ is there
    to keep a run from straying far from the constraints.
    """

    weights: Array
    stiffnesses: Array
    attempt: int = 0

    def merit(self, point: Point) -> float:
        if not np.all(np.isfinite(point.constraints)):
            return np.inf
        misses = np.abs(excess(self.problem, point.constraints))
        return point.value + float(misses @ (self.weights + self.stiffnesses * misses / 2))

    def model(self, point: Point, operator: Operator) -> LocalModel:
        problem, plain, values = self.problem, super().model(point, operator), point.constraints
        missing, zero = excess(problem, values), np.zeros_like(point.x)

        def asking(share: float) -> AdmissibleSet:
            """Return the steps that remove this share of each excess."""
            left, is_equality = (1 - share) * missing, problem.lower == problem.upper
            lower = problem.lower - values + np.where(is_equality, left, np.minimum(left, 0))
            upper = problem.upper - values + np.where(is_equality, left, np.maximum(left, 0))
            return plain.steps.with_more_rows(point.jacobian, lower, upper)

        for share in 0.5 ** np.arange(MOST_HALVINGS if missing.any() else 0):
            # Asking for all that the bounds allow would force every entry onto one.
            projected = DiagonalProjection(asking(2 * share), operator.diagonal)(zero, zero)
            if projected.is_admissible:
                return replace(plain, steps=asking(share), inside=projected.x / 2)
        return replace(plain, steps=asking(0.0))

    def change(self, before: Point, after: Point, direction: Direction) -> Array:
        multipliers = direction.multipliers[len(self.problem.admissible.rows) :]
        change = super().change(before, after, direction)
        return np.asarray(change + multipliers @ (after.jacobian - before.jacobian))

    def along(self, point: Point, direction: Direction) -> tuple[Phase, Direction]:
        multipliers = direction.multipliers[len(self.problem.admissible.rows) :]
        misses, rates, gains = self._progress(point, direction)
        needed = SAFETY * np.abs(multipliers)
        weights = np.maximum(needed, (self.weights + needed) / 2)
        slope = direction.slope - multipliers @ rates - (self.stiffnesses * misses) @ gains
        shortfall = slope - weights @ gains - min(direction.slope, 0.0) / 2
        if shortfall > 0 and (helping := gains > 0).any():
            weights[helping] += 2 * shortfall / gains[helping] / np.count_nonzero(helping)
        return replace(self, weights=weights), replace(direction, slope=slope - weights @ gains)

    def is_over(self, point: Point, direction: Direction, is_small: bool, length: float) -> bool:
        if not (broken := is_broken(self.problem, point, self.settings.constraint_rtol)).any():
            return is_small
        misses, _, gains = self._progress(point, direction)
        gains_nothing = bool(np.all(gains[broken] <= LEAST_GAIN * misses[broken]))
        return is_small and gains_nothing or 0 < length < SHORTEST_STEP

    def after(self, point: Point, reason: Reason) -> Phase | Reason:
        goal = self.settings.constraint_rtol
        if not _is_stuck(reason) or not is_broken(self.problem, point, goal).any():
            return reason
        if self.attempt + 1 == MOST_ATTEMPTS:
            return Reason.INFEASIBLE
        return replace(self, attempt=self.attempt + 1).restoring(point, goal)

    def restoring(self, point: Point, goal: float) -> "Restoring":
        weights = (abs(point.value) or 1.0) / sizes(self.problem, point) ** 2
        then = replace(self, weights=np.zeros_like(weights))
        return Restoring(self.problem, self.settings, weights, goal, then)

    def saved(self) -> dict[str, str | float | list[float]]:
        penalty = {"nu": self.weights.tolist(), "rho": self.stiffnesses.tolist()}
        return {"name": "penalised", "attempt": self.attempt, **penalty}

    def _progress(self, point: Point, direction: Direction) -> tuple[Array, Array, Array]:
        """Return the violations, c'v, and how much of each violation that removes."""
        misses = np.abs(excess(self.problem, point.constraints))
        rates = self.problem.admissible.layout.sum(point.jacobian @ direction.step)
        left = np.abs(excess(self.problem, point.constraints + rates))
        return misses, rates, np.maximum(misses - left, 0)


@dataclass(frozen=True)
class Restoring(Phase):
    """Lowers ½ Σ wᵢeᵢ² until each constraint holds to the share ``goal`` of its size."""

    weights: Array
    goal: float
    then: Penalised

    def merit(self, point: Point) -> float:
        if not np.isfinite(point.value) or not np.all(np.isfinite(point.constraints)):
            return np.inf
        return float(self.weights @ excess(self.problem, point.constraints) ** 2 / 2)

    def gradient(self, point: Point) -> Array:
        return np.asarray((self.weights * excess(self.problem, point.constraints)) @ point.jacobian)

    def is_over(self, point: Point, direction: Direction, is_small: bool, length: float) -> bool:
        is_stuck = is_small and (length > 0 or direction.stationarity == 0)
        return is_stuck or not is_broken(self.problem, point, self.goal).any()

    def after(self, point: Point, reason: Reason) -> Phase | Reason:
        if not _is_stuck(reason):
            return reason
        return Reason.INFEASIBLE if is_broken(self.problem, point, self.goal).any() else self.then

    def saved(self) -> dict[str, str | float | list[float]]:
        return self.then.saved() | {
            "name": "restoring",
            "goal": self.goal,
            "w": self.weights.tolist(),
        }


def first_phase(problem: Problem, settings: Settings, point: Point) -> Phase:
    if not len(problem.lower):
        return Phase(problem, settings)
    stiffnesses = STIFFNESS * abs(point.value) / sizes(problem, point) ** 2
    phase = Penalised(problem, settings, np.zeros_like(stiffnesses), stiffnesses)
    return phase.restoring(point, FAR / 2) if is_broken(problem, point, FAR).any() else phase


def saved_phase(problem: Problem, settings: Settings, saved: Mapping[str, object]) -> Phase:
    if saved["name"] == "feasible":
        return Phase(problem, settings)
    nu, rho, attempt = (np.array(saved[key]) for key in ("nu", "rho", "attempt"))
    phase = Penalised(problem, settings, nu, rho, int(attempt))
    if saved["name"] == "penalised":
        return phase
    return Restoring(problem, settings, np.array(saved["w"]), float(np.array(saved["goal"])), phase)


def _is_stuck(reason: Reason) -> bool:
    return reason.converged or reason is Reason.LINE_SEARCH
