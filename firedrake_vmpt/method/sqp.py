"""Sequential quadratic programming (SQP) with an ℓ1 merit function (Nocedal and Wright, 18.3).

Each nonlinear constraint adds its linearisation, lower ≤ c + c'v ≤ upper, to the subproblem. With
the violation e = |c - clip(c, lower, upper)|, the line search lowers the merit function

    F(x) + Σ νᵢ·eᵢ(x),   with  νᵢ ≥ 1.2·|μᵢ|.

If no step within the bounds meets the linearisation, then x is far from feasible, and what the
linearisation says of long steps is worthless. The step then has a move limit, and lowers the worst
relative violation, while the other constraints may be missed by as much (Burke and Han, 1989).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.layout import Array, round_off
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.projection import DiagonalProjection
from .direction import Direction, Subproblem
from .interfaces import Point, Problem, Residuals
from .line_search import MOST_CHANGE
from .phase import Phase
from .settings import ROUNDING

# The penalty parameters ν stay this factor above the multipliers.
SAFETY = 1.2
# Under a move limit, an entry moves by at most this fraction of the gap between its bounds.
MOVE_LIMIT = 0.2
# A violation cannot be reduced if a step removes less than this fraction of it.
LEAST_REDUCTION = 1e-3
# No step raises a violation beyond this fraction of its constraint's size.
MOST_VIOLATION = 0.2
# A limit below this fraction of a constraint's terms cannot be met to six digits of its own.
LEAST_SIZE = 1e-6


def signed_violation(problem: Problem, values: Array) -> Array:
    """Return how far each value is above its upper limit, or minus how far below its lower."""
    return np.asarray(values - np.clip(values, problem.lower, problem.upper))


def constraint_sizes(problem: Problem, point: Point) -> Array:
    """Return each constraint's limit or, if that is 0 but for rounding, the size of its terms."""
    limits = np.abs(np.clip(point.constraints, problem.lower, problem.upper))
    terms = problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
    limits = np.where(limits > ROUNDING * terms, np.maximum(limits, LEAST_SIZE * terms), terms)
    # At a flat start, the value is all that has the constraint's unit. If it is 0 too, any will do.
    sizes = np.where(limits > 0, limits, np.abs(point.constraints))
    return np.where(sizes > 0, sizes, 1.0)


def worst_violation(problem: Problem, point: Point, values: Array) -> float:
    """Return the largest relative violation, maxᵢ eᵢ/sizeᵢ."""
    violations = np.abs(signed_violation(problem, values))
    return float(np.max(violations / _relative_sizes(problem, point, values)))


def as_the_worst(problem: Problem, point: Point, values: Array) -> Array:
    """Return the worst relative violation in the unit of each violated constraint, or else 0."""
    sizes = _relative_sizes(problem, point, values) * (signed_violation(problem, values) != 0)
    return np.asarray(sizes * worst_violation(problem, point, values))


def _relative_sizes(problem: Problem, point: Point, values: Array) -> Array:
    """Return sizes by which half of a limit and twice a limit are equally far from it."""
    sizes = constraint_sizes(problem, point)
    has_its_sign = values * np.clip(values, problem.lower, problem.upper) > 0
    return np.where(has_its_sign, np.minimum(sizes, np.abs(values)), sizes)


def move_limited(admissible: AdmissibleSet, steps: AdmissibleSet) -> AdmissibleSet:
    moves = MOVE_LIMIT * (admissible.upper - admissible.lower)
    lower = np.maximum(steps.lower, -moves)
    return replace(steps, lower=lower, upper=np.minimum(steps.upper, moves))


def is_defined(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.all(np.isfinite(point.constraints)))


@dataclass(frozen=True, kw_only=True)
class SQP(Phase):
    """Lowers F + Σ νᵢeᵢ + κ·r·[r > 1], where r = maxᵢ eᵢ/capᵢ.

    Attributes
    ----------
    penalties
        ν, which makes the penalty exact. It follows the local multipliers, which may be 0.
    is_relaxed
        Whether the last step could not meet the linearised constraints. The move limit then stays.
    violation_caps, cap_penalty
        The caps, and κ. It is more than the step can gain, so no step goes far beyond a constraint
        whose ν is small.
    """

    penalties: Array
    is_relaxed: bool = False
    violation_caps: Array | float = np.inf
    cap_penalty: float = 0.0

    def merit(self, point: Point) -> float:
        if not is_defined(point):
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
        shift = self._multipliers(direction) @ errors
        shift += self._penalty(point.constraints + rates) - (self.merit(trial) - trial.value)
        of_terms = super().second_order_correction(point, trial, direction, required - shift)
        if of_terms is None and self.actual_change(point, trial) + shift > required:
            return None
        corrected = self._linearised(point, point.constraints + errors, direction.operator)
        return corrected if of_terms is None else replace(corrected, terms=of_terms.terms)

    def lagrangian_change(self, before: Point, after: Point, direction: Direction) -> float:
        change = Phase(self.problem, self.settings).actual_change(before, after)
        of_constraints = self._multipliers(direction) @ (after.constraints - before.constraints)
        return change + float(of_constraints)

    def gradient_change(self, before: Point, after: Point, direction: Direction) -> Array:
        y = super().gradient_change(before, after, direction)
        # A constraint that the step has left far behind has no derivative there.
        is_known = self.problem.admissible.layout.sum(np.count_nonzero(after.jacobian, axis=1)) > 0
        multipliers = np.where(is_known, self._multipliers(direction), 0.0)
        return np.asarray(y + multipliers @ (after.jacobian - before.jacobian))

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
        sizes = constraint_sizes(self.problem, point) + change
        remaining = violations - reductions
        phase = replace(
            self,
            penalties=penalties,
            is_relaxed=bool(np.any(remaining > self.settings.constraint_rtol * sizes)),
            violation_caps=np.max([violations, remaining, MOST_VIOLATION * sizes], axis=0),
            cap_penalty=2 * abs(slope),
        )
        return phase, replace(direction, slope=slope)

    def is_violated(self, point: Point) -> Array:
        allowed = self.settings.constraint_rtol * constraint_sizes(self.problem, point)
        return np.asarray(self._violation(point.constraints) > allowed)

    def residuals(
        self, point: Point, direction: Direction, reach: Array | float = 0.0
    ) -> Residuals:
        sizes = constraint_sizes(self.problem, point)
        multipliers = self._multipliers(direction)
        values = point.constraints
        limits = np.where(multipliers > 0, self.problem.upper, self.problem.lower)
        limits = np.where(np.isfinite(limits), limits, values)
        reached = self.problem.admissible.layout.sum((np.abs(point.jacobian) * reach).sum(axis=1))
        slacks = np.sign(multipliers) * (limits - values)
        slacks /= np.max([sizes, np.abs(limits), reached], axis=0)
        own = Residuals.within(
            feasibility=float(np.max(self._violation(values) / sizes)),
            complementarity=float(np.max(slacks, initial=0.0)),
            tolerance=self.settings.constraint_rtol,
            settings=self.settings,
        )
        return Residuals.worst([own, super().residuals(point, direction)])

    def is_over(
        self, point: Point, direction: Direction, step_length: float, is_small: bool
    ) -> bool:
        """SQP has stalled if it cannot lower a violation, or if its last α was too small."""
        is_violated = self.is_violated(point)
        violations, _, reductions = self._linear_progress(point, direction)
        # To double a value that is far below its limit is progress too.
        distances = np.minimum(violations, _relative_sizes(self.problem, point, point.constraints))
        is_reducible = is_violated & (reductions > LEAST_REDUCTION * distances)
        is_stuck = (is_small or self.is_relaxed) and not is_reducible.any()
        is_cut = 0 < step_length < (1 / MOST_CHANGE if self.is_relaxed else LEAST_REDUCTION)
        return (is_stuck or is_cut) and bool(is_violated.any())

    def saved(self) -> dict[str, object]:
        own = {"nu": self.penalties.tolist(), "is_relaxed": self.is_relaxed}
        return {"name": "penalised", "attempt": self.attempt} | own

    def _linearised(self, point: Point, values: Array, operator: Operator) -> Subproblem:
        """Return the subproblem, with its constraints relaxed until some step meets them."""
        problem = self.problem
        plain = super().subproblem(point, operator)
        # Within rounding, a constraint is on its limit: dependent rows could not all remove that.
        terms = problem.admissible.layout.sum(np.abs(point.jacobian) @ np.abs(point.x))
        for limit in (problem.lower, problem.upper):
            values = np.where(np.abs(values - limit) <= round_off(1.0) * terms, limit, values)
        violation = signed_violation(problem, values)

        def allowing(steps: AdmissibleSet, missed: Array | float) -> AdmissibleSet:
            lower = problem.lower - values - missed * (violation < 0)
            upper = problem.upper - values + missed * (violation > 0)
            return steps.with_more_rows(point.jacobian, lower, upper)

        if not violation.any():
            return replace(plain, steps=allowing(plain.steps, 0.0))
        misses = as_the_worst(problem, point, values)
        limited = move_limited(problem.admissible, plain.steps)
        attempts = [] if self.is_relaxed else [(plain.steps, 1.0)]
        attempts += [(limited, fraction) for fraction in 0.5 ** np.arange(-np.log2(LEAST_SIZE))]
        zero = np.zeros_like(point.x)
        for steps, fraction in attempts:
            relaxed = allowing(steps, (1 - fraction) * misses)
            nearest = DiagonalProjection(relaxed.reduced(), operator.diagonal)(zero, zero)
            if nearest.is_admissible:
                return replace(plain, steps=relaxed, feasible_step=steps.prolong(nearest.x))
        return replace(plain, steps=allowing(plain.steps, np.abs(violation)))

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
        return violations, rates, violations - self._violation(point.constraints + rates)
