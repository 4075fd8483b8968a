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
from .stopping import round_off

# The penalty's weights stay this factor above the multipliers.
SAFETY = 1.2
# A step is asked to remove at least 2⁻¹² of the violation, or else only not to add to it.
MOST_HALVINGS = 12
# At an infeasible point, a run is stuck after a step this short, or if it can gain only this share.
SHORTEST_STEP, LEAST_GAIN = 1e-4, 1e-3
# One step may add this share of a constraint's size to its violation.
FAR = 0.2
# A run that keeps straying from the constraints is given up after this many attempts.
MOST_ATTEMPTS = 5
# Beside a constraint's terms, a limit below the first share is 0, as the assembled centroid of a
# symmetric shape is. One below the second cannot be met to six digits of its own.
ZERO, LEAST_SIZE = 1e-10, 1e-6


def excess(problem: Problem, values: Array) -> Array:
    """Return how far each value is above its upper limit, or minus how far below its lower."""
    return np.asarray(values - np.clip(values, problem.lower, problem.upper))


def sizes(problem: Problem, point: Point) -> Array:
    """Return each constraint's limit or, if that is 0 but for rounding, the size of its terms."""
    limits = np.abs(np.clip(point.constraints, problem.lower, problem.upper))
    terms = problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
    limits = np.where(limits > ZERO * terms, np.maximum(limits, LEAST_SIZE * terms), terms)
    return np.where(limits > 0, limits, 1.0)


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

    def rise(self, before: Point, after: Point) -> float:
        """Return the change in the merit, without the work of what the gradient leaves out."""
        rise, layout = self.merit(after) - self.merit(before), self.problem.admissible.layout
        return (
            rise
            if before.ignored is None
            else rise - layout.dot(before.ignored, after.x - before.x)
        )

    def gradient(self, point: Point) -> Array:
        """Return the subproblem's linear term."""
        return point.gradient

    def model(self, point: Point, operator: Operator) -> LocalModel:
        steps = self.problem.admissible.steps_from(point.x)
        return LocalModel(point.gradient, steps, len(steps.rows), None, point.kinks, point.springs)

    def change(self, before: Point, after: Point, direction: Direction) -> Array:
        """Return the change in the derivative whose curvature the metric should learn."""
        change = after.gradient - before.gradient
        if before.kinks and after.kinks:
            change = direction.shares @ (after.kinks.gradients - before.kinks.gradients)
        if before.springs and after.springs:
            change = change - after.springs.force() + before.springs.force()
        return np.asarray(change)

    def along(self, point: Point, direction: Direction) -> tuple["Phase", Direction]:
        """Return the phase whose merit falls along the direction, and that with its slope."""
        return self, direction

    def correction(
        self, point: Point, trial: Point, direction: Direction, enough: float
    ) -> LocalModel | None:
        """Return a model whose step may lower the merit by ``enough``, where the trial did not."""
        kinks = point.kinks
        if kinks is None or len(kinks.gaps) == 1 or not np.isfinite(trial.value):
            return None
        if direction.shares @ (trial.levels - point.levels.max()) > enough:
            return None  # It is not their drifting apart that spoilt the step.
        corrected = kinks.corrected(direction.step, trial.levels)
        return replace(self.model(point, direction.operator), kinks=corrected)

    def verdict(self, point: Point, length: float) -> Reason | None:
        """Return why the phase ends here, whatever the step, given the last α."""
        return None

    def may_rest(self, point: Point, direction: Direction) -> bool:
        """Tell whether a small step means that nothing is left to gain."""
        return not self.problem.admissible.layout.any(direction.zeros & (point.x != 0))

    def after(self, point: Point, direction: Direction, reason: Reason) -> "Phase | Reason":
        """Return what follows once this phase can go no further."""
        return reason

    def saved(self) -> dict[str, str | float | list[float]]:
        return {"name": "feasible"}


@dataclass(frozen=True)
class Penalised(Phase):
    """Lowers j + Σ νᵢeᵢ, where e is the size of the excess. The subproblem holds c + c'v.

    Attributes
    ----------
    weights
        ν, which makes the penalty exact. It follows the local multipliers, which may be 0.
    ceilings, toll
        Beyond a ceiling, e costs the toll for each multiple of it. That is more than the step can
        gain, so it cannot stray far however small ν is.
    """

    weights: Array
    attempt: int = 0
    ceilings: Array | float = np.inf
    toll: float = 0.0

    def merit(self, point: Point) -> float:
        if not np.isfinite(point.value) or not np.all(np.isfinite(point.constraints)):
            return np.inf
        astray = np.max(np.abs(excess(self.problem, point.constraints)) / self.ceilings)
        return (
            point.value
            + self._penalty(point.constraints)
            + float(self.toll * astray * (astray > 1))
        )

    def model(self, point: Point, operator: Operator) -> LocalModel:
        return self._linearised(point, point.constraints, operator)

    def correction(
        self, point: Point, trial: Point, direction: Direction, enough: float
    ) -> LocalModel | None:
        if not np.isfinite(self.merit(trial)):
            return None
        rates = self.problem.admissible.layout.sum(point.jacobian @ direction.step)
        errors = trial.constraints - point.constraints - rates
        multipliers = direction.multipliers[len(self.problem.admissible.rows) :]
        # Without the linearisation's error, j would change by μ times that error.
        hoped = trial.value + multipliers @ errors + self._penalty(point.constraints + rates)
        if hoped - self.merit(trial) + self.rise(point, trial) > enough:
            return None
        return self._linearised(point, point.constraints + errors, direction.operator)

    def change(self, before: Point, after: Point, direction: Direction) -> Array:
        multipliers = direction.multipliers[len(self.problem.admissible.rows) :]
        change = super().change(before, after, direction)
        return np.asarray(change + multipliers @ (after.jacobian - before.jacobian))

    def along(self, point: Point, direction: Direction) -> tuple[Phase, Direction]:
        multipliers = direction.multipliers[len(self.problem.admissible.rows) :]
        misses, rates, gains = self._progress(point, direction)
        needed = SAFETY * np.abs(multipliers)
        weights = np.maximum(needed, (self.weights + needed) / 2)
        slope = direction.slope - multipliers @ rates
        shortfall = slope - weights @ gains - min(direction.slope, 0.0) / 2
        if shortfall > 0 and (helping := gains > 0).any():
            weights[helping] += 2 * shortfall / gains[helping] / np.count_nonzero(helping)
        change = self.problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(direction.step))
        ceilings = misses + FAR * (sizes(self.problem, point) + change)
        slope = float(slope - weights @ gains)
        phase = replace(self, weights=weights, ceilings=ceilings, toll=2 * abs(slope))
        return phase, replace(direction, slope=slope)

    def verdict(self, point: Point, length: float) -> Reason | None:
        return Reason.STALLED if 0 < length < SHORTEST_STEP and self._broken(point).any() else None

    def may_rest(self, point: Point, direction: Direction) -> bool:
        broken, (misses, _, gains) = self._broken(point), self._progress(point, direction)
        is_exhausted = bool(np.all(gains[broken] <= LEAST_GAIN * misses[broken]))
        return is_exhausted and super().may_rest(point, direction)

    def after(self, point: Point, direction: Direction, reason: Reason) -> Phase | Reason:
        if not is_stuck(reason) or not self._broken(point).any():
            return reason
        if self.attempt + 1 == MOST_ATTEMPTS:
            return Reason.INFEASIBLE
        # The common factor gives the violation a curvature of the size of the metric's.
        weights, layout = 1 / sizes(self.problem, point) ** 2, self.problem.admissible.layout
        curvatures = layout.sum(point.jacobian**2 @ (1 / direction.operator.diagonal))
        weights /= weights @ (curvatures * self._broken(point)) or 1.0
        then = Penalised(self.problem, self.settings, np.zeros_like(weights), self.attempt + 1)
        return Restoring(self.problem, self.settings, weights, then)

    def saved(self) -> dict[str, str | float | list[float]]:
        return {"name": "penalised", "attempt": self.attempt, "nu": self.weights.tolist()}

    def _linearised(self, point: Point, values: Array, operator: Operator) -> LocalModel:
        problem, plain = self.problem, super().model(point, operator)
        # Within rounding, a constraint is on its limit: dependent rows could not all remove that.
        rounding = round_off(1.0) * problem.admissible.layout.sum(
            np.abs(point.jacobian) @ np.abs(point.x)
        )
        for limit in (problem.lower, problem.upper):
            values = np.where(np.abs(values - limit) <= rounding, limit, values)
        missing, zero = excess(problem, values), np.zeros_like(point.x)

        def asking(share: float) -> AdmissibleSet:
            """Return the steps that remove this share of each excess."""
            left, is_equality = (1 - share) * missing, problem.lower == problem.upper
            lower = problem.lower - values + np.where(is_equality, left, np.minimum(left, 0))
            upper = problem.upper - values + np.where(is_equality, left, np.maximum(left, 0))
            return plain.steps.with_more_rows(point.jacobian, lower, upper)

        for share in 0.5 ** np.arange(MOST_HALVINGS if missing.any() else 0):
            projected = DiagonalProjection(asking(share).untied(), operator.diagonal)(zero, zero)
            if projected.is_admissible:
                # Asking for nearly all that the bounds allow would force every entry onto one.
                part = 1.0 if share == 1 else 0.5
                inside = part * plain.steps.spread(projected.x)
                return replace(plain, steps=asking(part * share), inside=inside)
        return replace(plain, steps=asking(0.0))

    def _penalty(self, values: Array) -> float:
        return float(self.weights @ np.abs(excess(self.problem, values)))

    def _broken(self, point: Point) -> Array:
        return is_broken(self.problem, point, self.settings.constraint_rtol)

    def _progress(self, point: Point, direction: Direction) -> tuple[Array, Array, Array]:
        """Return the violations, c'v, and how much of each violation that removes."""
        misses = np.abs(excess(self.problem, point.constraints))
        rates = self.problem.admissible.layout.sum(point.jacobian @ direction.step)
        left = np.abs(excess(self.problem, point.constraints + rates))
        return misses, rates, np.maximum(misses - left, 0)


@dataclass(frozen=True)
class Restoring(Phase):
    """Lowers ½ Σ wᵢeᵢ² until the constraints hold."""

    weights: Array
    then: Penalised

    def merit(self, point: Point) -> float:
        if not np.isfinite(point.value) or not np.all(np.isfinite(point.constraints)):
            return np.inf
        return float(self.weights @ excess(self.problem, point.constraints) ** 2 / 2)

    def rise(self, before: Point, after: Point) -> float:
        return self.merit(after) - self.merit(before)

    def gradient(self, point: Point) -> Array:
        pulls = self.weights * excess(self.problem, point.constraints)
        with np.errstate(invalid="ignore"):  # Where the state is undefined, NaN is the answer.
            return np.asarray(pulls @ point.jacobian)

    def model(self, point: Point, operator: Operator) -> LocalModel:
        steps = self.problem.admissible.steps_from(point.x)
        return LocalModel(self.gradient(point), steps, len(steps.rows))

    def change(self, before: Point, after: Point, direction: Direction) -> Array:
        return np.asarray(self.gradient(after) - self.gradient(before))

    def correction(self, point: Point, trial: Point, direction: Direction, enough: float) -> None:
        return None

    def verdict(self, point: Point, length: float) -> Reason | None:
        return None if self.then._broken(point).any() else Reason.CONVERGED

    def after(self, point: Point, direction: Direction, reason: Reason) -> Phase | Reason:
        if not is_stuck(reason):
            return reason
        return Reason.INFEASIBLE if self.then._broken(point).any() else self.then

    def saved(self) -> dict[str, str | float | list[float]]:
        return self.then.saved() | {"name": "restoring", "w": self.weights.tolist()}


def first_phase(problem: Problem, settings: Settings) -> Phase:
    count = len(problem.lower)
    return Penalised(problem, settings, np.zeros(count)) if count else Phase(problem, settings)


def saved_phase(problem: Problem, settings: Settings, saved: Mapping[str, object]) -> Phase:
    if saved["name"] == "feasible":
        return Phase(problem, settings)
    phase = Penalised(problem, settings, np.array(saved["nu"]), int(np.array(saved["attempt"])))
    is_restoring = saved["name"] == "restoring"
    return Restoring(problem, settings, np.array(saved["w"]), phase) if is_restoring else phase


def is_stuck(reason: Reason) -> bool:
    return reason.converged or reason in (Reason.LINE_SEARCH, Reason.STALLED)
