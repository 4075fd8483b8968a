"""A phase of a run: the merit function that its line search lowers, and its subproblem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .direction import Direction, Subproblem
from .interfaces import LocalTerm, Point, Problem, Residuals
from .settings import Settings


@dataclass(frozen=True)
class Phase:
    """Without nonlinear constraints, the merit function is F.

    Attributes
    ----------
    attempt
        The number of restorations so far.
    """

    problem: Problem
    settings: Settings
    attempt: int = 0

    def terms(self, point: Point) -> Sequence[LocalTerm]:
        """Return the terms that are part of the merit."""
        return point.terms

    def merit(self, point: Point) -> float:
        """Return what the line search lowers."""
        return point.value

    def lagrangian_change(self, before: Point, after: Point, direction: Direction) -> float:
        """Return the change in the Lagrangian, at the direction's multipliers."""
        return self.actual_change(before, after)

    def gradient(self, point: Point) -> Array:
        """Return the subproblem's linear term."""
        return point.gradient

    def actual_change(self, before: Point, after: Point) -> float:
        """Return the change in the merit, without what the terms leave out of the derivative."""
        unmodelled = sum(term.unmodelled_change(after.x - before.x) for term in self.terms(before))
        return self.merit(after) - self.merit(before) - unmodelled

    def subproblem(self, point: Point, operator: Operator) -> Subproblem:
        steps = self.problem.admissible.steps_from(point.x)
        return Subproblem(self.gradient(point), steps, operator, len(steps.rows), self.terms(point))

    def gradient_change(self, before: Point, after: Point, direction: Direction) -> Array:
        """Return y, the change in the Lagrangian's derivative at the direction's multipliers."""
        gradients = []
        for point in (before, after):
            gradient = self.gradient(point)
            for term in self.terms(point):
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
        pairs = list(zip(self.terms(point), self.terms(trial), strict=True))
        corrected = [own.corrected(there, direction, required) for own, there in pairs]
        if not any(corrected):
            return None
        terms = [new or own for new, (own, _) in zip(corrected, pairs, strict=True)]
        return replace(self.subproblem(point, direction.operator), terms=terms)

    def residuals(
        self, point: Point, direction: Direction, reach: Array | float = 0.0
    ) -> Residuals:
        """Return the worst of all nonlinear constraints and terms.

        Parameters
        ----------
        reach
            A length for each entry, which stands in for |x| where the optimum is at x = 0.
        """
        return Residuals.worst(term.residuals(direction, self.settings) for term in point.terms)

    def is_solved(
        self, point: Point, direction: Direction, residuals: Residuals, noise_limited: bool = False
    ) -> bool:
        """Tell whether all that a solution of this phase needs is there, but for stationarity."""
        return residuals.is_feasible and (
            residuals.is_near if noise_limited else residuals.is_complementary
        )

    def is_over(
        self, point: Point, direction: Direction, step_length: float, is_small: bool
    ) -> bool:
        """Tell whether another phase must take over, after a step of this α and before this one."""
        return False

    def saved(self) -> dict[str, object]:
        return {"name": "feasible", "attempt": self.attempt}
