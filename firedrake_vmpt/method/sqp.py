"""Sequential quadratic programming (SQP) with an ℓ1 merit function, and feasibility restoration.

Each nonlinear constraint adds its linearisation, lower ≤ c + c'v ≤ upper, to the subproblem. With
the violation e = |c - clip(c, lower, upper)|, the line search lowers the merit function

    F(x) + Σ νᵢ·eᵢ(x),   with  νᵢ ≥ 1.2·|μᵢ|.

If that stalls at an infeasible point, a restoration phase lowers ½ Σ wᵢ·eᵢ² instead
(Nocedal and Wright, sections 15.4 and 18.3).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection
from .direction import Direction, Subproblem
from .interfaces import Point, Problem
from .reason import Reason
from .settings import Settings
from .stopping import round_off

# The penalty parameters ν stay this factor above the multipliers.
SAFETY = 1.2
# A step is asked to remove at least 2⁻¹² of the violation, or else only not to add to it.
MOST_HALVINGS = 12
# At an infeasible point, SQP has stalled after a step this short, or if the linearised constraints
# can remove only this fraction of the violation.
SHORTEST_STEP, LEAST_REDUCTION = 1e-4, 1e-3
# One step may add this fraction of a constraint's size to its violation.
MOST_ADDED_VIOLATION = 0.2
# A run that keeps leaving the constraints is given up after this many restorations.
MOST_ATTEMPTS = 5
# Beside a constraint's terms, a limit below the first fraction is 0, as the assembled centroid of a
# symmetric shape is. One below the second cannot be met to six digits of its own.
ZERO, LEAST_SIZE = 1e-10, 1e-6


def signed_violation(problem: Problem, values: Array) -> Array:
    """Return how far each value is above its upper limit, or minus how far below its lower."""
    return np.asarray(values - np.clip(values, problem.lower, problem.upper))


def constraint_sizes(problem: Problem, point: Point) -> Array:
    """Return each constraint's limit or, if that is 0 but for rounding, the size of its terms."""
    limits = np.abs(np.clip(point.constraints, problem.lower, problem.upper))
    terms = problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
    limits = np.where(limits > ZERO * terms, np.maximum(limits, LEAST_SIZE * terms), terms)
    return np.where(limits > 0, limits, 1.0)


@dataclass(frozen=True)
class Phase:
    """Without nonlinear constraints, the merit function is F and every iterate is feasible."""

    problem: Problem
    settings: Settings

    def merit(self, point: Point) -> float:
        """Return what the line search lowers."""
        return point.value

    def actual_change(self, before: Point, after: Point) -> float:
        """Return the change in the merit, without what the terms leave out of the derivative."""
        unmodelled = sum(term.unmodelled_change(after.x - before.x) for term in before.terms)
        return self.merit(after) - self.merit(before) - unmodelled

    def gradient(self, point: Point) -> Array:
        """Return the subproblem's linear term."""
        return point.gradient

    def subproblem(self, point: Point, operator: Operator) -> Subproblem:
        steps = self.problem.admissible.steps_from(point.x)
        return Subproblem(point.gradient, steps, operator, len(steps.rows), point.terms)

    def gradient_change(self, before: Point, after: Point, direction: Direction) -> Array:
        """Return y, the change in the Lagrangian's derivative at the direction's multipliers."""
        gradients = []
        for point in (before, after):
            gradient = point.gradient
            for term in point.terms:
                gradient = term.lagrangian_gradient(gradient, direction)
            gradients.append(gradient)
        return np.asarray(gradients[1] - gradients[0])

    def with_descent(self, point: Point, direction: Direction) -> tuple["Phase", Direction]:
        """Return the phase whose merit falls along the direction, and that with its slope."""
        return self, direction

    def second_order_correction(
        self, point: Point, trial: Point, direction: Direction, required: float
    ) -> Subproblem | None:
        """Return a subproblem whose step may give the ``required`` change, where v did not."""
        if not np.isfinite(trial.value):
            return None
        pairs = zip(point.terms, trial.terms, strict=True)
        corrected = [own.corrected(there, direction, required) for own, there in pairs]
        if not any(corrected):
            return None
        terms = [new or own for new, own in zip(corrected, point.terms, strict=True)]
        return replace(self.subproblem(point, direction.operator), terms=terms)

    def is_over(self, point: Point, step_length: float) -> bool:
        """Tell whether another phase must take over here, whatever the next step."""
        return False

    def is_settled(self, point: Point, direction: Direction) -> bool:
        """Tell whether a small step means that nothing is left to gain."""
        return all(term.is_settled(direction) for term in point.terms)

    def following(self, point: Point, direction: Direction) -> "Phase | Reason | None":
        """Return what follows once this phase can go no further, unless it is the last."""
        return None

    def saved(self) -> dict[str, str | float | list[float]]:
        return {"name": "feasible"}


@dataclass(frozen=True)
class SQP(Phase):
    """Lowers F + Σ νᵢeᵢ + κ·r·[r > 1], where r = maxᵢ eᵢ/capᵢ.

    Attributes
    ----------
    penalties
        ν, which makes the penalty exact. It follows the local multipliers, which may be 0.
    attempt
        The number of restorations so far.
    violation_caps, cap_penalty
        The caps, and κ. It is more than the step can gain, so no step goes far beyond a constraint
        whose ν is small.
    """

    penalties: Array
    attempt: int = 0
    violation_caps: Array | float = np.inf
    cap_penalty: float = 0.0

    def merit(self, point: Point) -> float:
        if not _is_defined(point):
            return np.inf
        merit = point.value + self._penalty(point.constraints)
        ratio = float(np.max(self._violation(point.constraints) / self.violation_caps))
        return merit + self.cap_penalty * ratio if ratio > 1 else merit

    def subproblem(self, point: Point, operator: Operator) -> Subproblem:
        return self._linearised(point, point.constraints, operator)

    def second_order_correction(
        self, point: Point, trial: Point, direction: Direction, required: float
    ) -> Subproblem | None:
        """Linearise c with the values c(x + v) - c'v, against the Maratos effect."""
        if not np.isfinite(self.merit(trial)):
            return None
        rates = self.problem.admissible.layout.sum(point.jacobian @ direction.step)
        errors = trial.constraints - point.constraints - rates
        # Without the linearisation's error, F would change by μ times that error.
        corrected_value = trial.value + self._multipliers(direction) @ errors
        corrected_merit = corrected_value + self._penalty(point.constraints + rates)
        if corrected_merit - self.merit(trial) + self.actual_change(point, trial) > required:
            return None
        return self._linearised(point, point.constraints + errors, direction.operator)

    def gradient_change(self, before: Point, after: Point, direction: Direction) -> Array:
        y = super().gradient_change(before, after, direction)
        return np.asarray(y + self._multipliers(direction) @ (after.jacobian - before.jacobian))

    def with_descent(self, point: Point, direction: Direction) -> tuple[Phase, Direction]:
        """Update ν by Powell's rule, and raise it until v is a descent direction for the merit."""
        multipliers = self._multipliers(direction)
        violations, rates, reductions = self._linear_progress(point, direction)
        needed = SAFETY * np.abs(multipliers)
        penalties = np.maximum(needed, (self.penalties + needed) / 2)
        slope = direction.slope - multipliers @ rates
        shortfall = slope - penalties @ reductions - min(direction.slope, 0.0) / 2
        is_reduced = reductions > 0
        if shortfall > 0 and is_reduced.any():
            count = np.count_nonzero(is_reduced)
            penalties[is_reduced] += 2 * shortfall / reductions[is_reduced] / count
        slope = float(slope - penalties @ reductions)
        change = self.problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(direction.step))
        caps = violations + MOST_ADDED_VIOLATION * (constraint_sizes(self.problem, point) + change)
        phase = replace(self, penalties=penalties, violation_caps=caps, cap_penalty=2 * abs(slope))
        return phase, replace(direction, slope=slope)

    def is_violated(self, point: Point) -> Array:
        allowed = self.settings.constraint_rtol * constraint_sizes(self.problem, point)
        return np.asarray(self._violation(point.constraints) > allowed)

    def is_over(self, point: Point, step_length: float) -> bool:
        return 0 < step_length < SHORTEST_STEP and bool(self.is_violated(point).any())

    def is_settled(self, point: Point, direction: Direction) -> bool:
        violations, _, reductions = self._linear_progress(point, direction)
        is_reducible = self.is_violated(point) & (reductions > LEAST_REDUCTION * violations)
        return not is_reducible.any() and super().is_settled(point, direction)

    def following(self, point: Point, direction: Direction) -> Phase | Reason | None:
        is_violated = self.is_violated(point)
        if not is_violated.any():
            return None
        if self.attempt + 1 == MOST_ATTEMPTS:
            return Reason.INFEASIBLE
        # The common factor gives the violation a curvature of the size of the metric's.
        weights = 1 / constraint_sizes(self.problem, point) ** 2
        squares = point.jacobian**2 @ (1 / direction.operator.diagonal)
        weights /= weights @ (self.problem.admissible.layout.sum(squares) * is_violated) or 1.0
        then = SQP(self.problem, self.settings, np.zeros_like(weights), self.attempt + 1)
        return Restoration(self.problem, self.settings, weights, then)

    def saved(self) -> dict[str, str | float | list[float]]:
        return {"name": "penalised", "attempt": self.attempt, "nu": self.penalties.tolist()}

    def _linearised(self, point: Point, values: Array, operator: Operator) -> Subproblem:
        """Return the subproblem, with its constraints relaxed until some step meets them."""
        problem = self.problem
        plain = super().subproblem(point, operator)
        # Within rounding, a constraint is on its limit: dependent rows could not all remove that.
        terms = problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
        for limit in (problem.lower, problem.upper):
            values = np.where(np.abs(values - limit) <= round_off(1.0) * terms, limit, values)
        violation = signed_violation(problem, values)
        is_equality = problem.lower == problem.upper

        def relaxed(fraction: float) -> AdmissibleSet:
            """Return the steps that remove this fraction of each violation."""
            left = (1 - fraction) * violation
            lower = problem.lower - values + np.where(is_equality, left, np.minimum(left, 0))
            upper = problem.upper - values + np.where(is_equality, left, np.maximum(left, 0))
            return plain.steps.with_more_rows(point.jacobian, lower, upper)

        zero = np.zeros_like(point.x)
        for fraction in 0.5 ** np.arange(MOST_HALVINGS if violation.any() else 0):
            nearest = DiagonalProjection(relaxed(fraction).reduced(), operator.diagonal)(zero, zero)
            if nearest.is_admissible:
                # Asking for nearly all that the bounds allow would force every entry onto one.
                margin = 1.0 if fraction == 1 else 0.5
                feasible_step = margin * plain.steps.prolong(nearest.x)
                return replace(plain, steps=relaxed(margin * fraction), feasible_step=feasible_step)
        return replace(plain, steps=relaxed(0.0))

    def _multipliers(self, direction: Direction) -> Array:
        return direction.multipliers[len(self.problem.admissible.rows) :]

    def _violation(self, values: Array) -> Array:
        return np.asarray(np.abs(signed_violation(self.problem, values)))

    def _penalty(self, values: Array) -> float:
        return float(self.penalties @ self._violation(values))

    def _linear_progress(self, point: Point, direction: Direction) -> tuple[Array, Array, Array]:
        """Return the violations, c'v, and how much of each violation that removes."""
        violations = self._violation(point.constraints)
        rates = self.problem.admissible.layout.sum(point.jacobian @ direction.step)
        reductions = np.maximum(violations - self._violation(point.constraints + rates), 0)
        return violations, rates, reductions


@dataclass(frozen=True)
class Restoration(Phase):
    """Lowers ½ Σ wᵢeᵢ² until the constraints hold, and ``then`` hands back to SQP."""

    weights: Array
    then: SQP

    def merit(self, point: Point) -> float:
        if not _is_defined(point):
            return np.inf
        return float(self.weights @ signed_violation(self.problem, point.constraints) ** 2 / 2)

    def actual_change(self, before: Point, after: Point) -> float:
        return self.merit(after) - self.merit(before)

    def gradient(self, point: Point) -> Array:
        multipliers = self.weights * signed_violation(self.problem, point.constraints)
        with np.errstate(invalid="ignore"):  # Where the state is undefined, NaN is the answer.
            return np.asarray(multipliers @ point.jacobian)

    def subproblem(self, point: Point, operator: Operator) -> Subproblem:
        steps = self.problem.admissible.steps_from(point.x)
        return Subproblem(self.gradient(point), steps, operator, len(steps.rows))

    def gradient_change(self, before: Point, after: Point, direction: Direction) -> Array:
        return np.asarray(self.gradient(after) - self.gradient(before))

    def second_order_correction(
        self, point: Point, trial: Point, direction: Direction, required: float
    ) -> None:
        return None

    def is_over(self, point: Point, step_length: float) -> bool:
        return not self.then.is_violated(point).any()

    def following(self, point: Point, direction: Direction) -> Phase | Reason:
        return Reason.INFEASIBLE if self.then.is_violated(point).any() else self.then

    def saved(self) -> dict[str, str | float | list[float]]:
        return self.then.saved() | {"name": "restoring", "w": self.weights.tolist()}


def first_phase(problem: Problem, settings: Settings) -> Phase:
    count = len(problem.lower)
    return SQP(problem, settings, np.zeros(count)) if count else Phase(problem, settings)


def restored_phase(problem: Problem, settings: Settings, saved: Mapping[str, object]) -> Phase:
    if saved["name"] == "feasible":
        return Phase(problem, settings)
    phase = SQP(problem, settings, np.array(saved["nu"]), int(np.array(saved["attempt"])))
    if saved["name"] == "restoring":
        return Restoration(problem, settings, np.array(saved["w"]), phase)
    return phase


def _is_defined(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.all(np.isfinite(point.constraints)))
