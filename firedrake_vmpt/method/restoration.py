"""Feasibility restoration, and the changes of phase (Nocedal and Wright, section 15.4).

If a run stalls where constraints are violated, it leaves F aside, and minimises

    w·V(x),   where  V = ½ Σ (eᵢ/sizeᵢ)²

for the violations e of the nonlinear constraints, and likewise those of the terms. It hands back as
soon as they hold. INFEASIBLE needs a local minimiser of V at which they do not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .direction import Direction
from .interfaces import LocalTerm, Point, Problem, Residuals
from .phase import Phase
from .settings import MOST_ATTEMPTS, Settings
from .sqp import LEAST_REDUCTION, SQP, constraint_sizes, is_defined, signed_violation


@dataclass(frozen=True, kw_only=True)
class Restoration(Phase):
    """Minimises the violation.

    Attributes
    ----------
    weights, term_weight
        w/size² for each nonlinear constraint, and w.
    """

    weights: Array
    term_weight: float

    @property
    def next_phase(self) -> Phase:
        """The phase to hand back to."""
        return replace(first_phase(self.problem, self.settings), attempt=self.attempt)

    def terms(self, point: Point) -> Sequence[LocalTerm]:
        return ()

    def merit(self, point: Point) -> float:
        if not is_defined(point):
            return np.inf
        own = self.weights @ signed_violation(self.problem, point.constraints) ** 2 / 2
        return float(own + self.term_weight * sum(term.infeasibility for term in point.terms))

    def gradient(self, point: Point) -> Array:
        if not is_defined(point):
            return np.full_like(point.x, np.nan)
        multipliers = self.weights * signed_violation(self.problem, point.constraints)
        of_terms = sum(term.infeasibility_gradient for term in point.terms)
        return np.asarray(multipliers @ point.jacobian + self.term_weight * of_terms)

    def residuals(
        self, point: Point, direction: Direction, reach: Array | float = 0.0
    ) -> Residuals:
        """No constraint has a multiplier in this phase."""
        zero_multipliers = np.zeros(len(self.problem.admissible.rows) + len(self.weights))
        return self.next_phase.residuals(point, replace(direction, multipliers=zero_multipliers))

    def is_solved(
        self, point: Point, direction: Direction, residuals: Residuals, noise_limited: bool = False
    ) -> bool:
        """However short the step is, it must not promise to remove much of the violation."""
        return -direction.slope <= LEAST_REDUCTION * self.merit(point)

    def is_over(
        self, point: Point, direction: Direction, step_length: float, is_small: bool
    ) -> bool:
        return self.residuals(point, direction).is_feasible

    def saved(self) -> dict[str, object]:
        weights = {"w": self.weights.tolist(), "term_weight": self.term_weight}
        return {"name": "restoring", "attempt": self.attempt} | weights


def first_phase(problem: Problem, settings: Settings) -> Phase:
    count = len(problem.lower)
    return SQP(problem, settings, penalties=np.zeros(count)) if count else Phase(problem, settings)


def restoration(phase: Phase, point: Point, operator: Operator) -> Restoration | None:
    """Return the restoration from a point, unless there have been too many."""
    if phase.attempt == MOST_ATTEMPTS:
        return None
    problem = phase.problem
    weights = 1 / constraint_sizes(problem, point) ** 2
    unit = Restoration(problem, phase.settings, phase.attempt + 1, weights=weights, term_weight=1.0)
    # w gives V a curvature of the size of the metric's: in one dimension, V'' = V'²/(2V).
    gradient = unit.gradient(point)
    square = operator.layout.dot(gradient, gradient / operator.diagonal)
    factor = 2 * unit.merit(point) / square if square > 0 else 1.0
    return replace(unit, weights=factor * weights, term_weight=factor)


def following_phase(phase: Phase, point: Point, direction: Direction) -> Phase | None:
    """Return what takes over once a phase can go no further, if anything does."""
    if isinstance(phase, Restoration):
        return phase.next_phase if phase.residuals(point, direction).is_feasible else None
    if isinstance(phase, SQP) and phase.is_violated(point).any():
        return restoration(phase, point, direction.operator)
    return None


def restored_phase(problem: Problem, settings: Settings, saved: Mapping[str, Any]) -> Phase:
    attempt = saved.get("attempt", 0)
    if saved["name"] == "feasible":
        return Phase(problem, settings, attempt)
    if saved["name"] == "restoring":
        weights = np.array(saved["w"])
        term_weight = saved.get("term_weight", 1.0)
        return Restoration(problem, settings, attempt, weights=weights, term_weight=term_weight)
    penalties = np.array(saved["nu"])
    return SQP(
        problem, settings, attempt, penalties=penalties, is_relaxed=saved.get("is_relaxed", False)
    )
