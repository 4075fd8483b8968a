"""A risk as the objective or in a `Limit`, by the primal-dual method of Kouri and Surowiec.

A risk is the largest ⟨q, f⟩ of the cases' values f, over the weights q in a convex envelope. With
weights w, a width τ and the envelope's capacities c, the inner iteration sees the smooth

    Φ(f) = max ⟨q, f⟩ - τ/2·Σ (qᵢ - wᵢ)²/cᵢ,

whose derivative is the maximiser q. The outer iteration sets w ← q. These q are exact multipliers
for the values f - δ, with δ = τ·(q - w)/c. So it ends once δ is negligible, and τ need not vanish.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..linalg.layout import EPSILON, Array, round_off
from ..method import augmented_lagrangian as outer
from ..method.direction import ROUGH, Direction, Solve, Subproblem
from ..method.interfaces import InnerProgress, Residuals
from ..method.kkt import quotient
from ..method.settings import Settings
from ..problem.functions import ConstraintFunction
from ..problem.kinds import Limit, limits
from ..problem.problem import SmoothPoint, TapedProblem
from ..problem.term import PointTerm, Report, Term
from ..tape.model import Model
from .cases import Cases


class RiskTerm(Term):
    """The cases, and the state of the outer iteration.

    Attributes
    ----------
    function
        The constraint whose value is Φ, or None if Φ takes the place of j.
    weights, width
        w and τ. Before τ is chosen, Φ is the plain mean.
    extent, error, index
        The values' largest range so far. The risk of |δ| at the last update, and its iterate.
    """

    name = "risk"
    position = 1.25
    function: "LimitedRisk | None" = None

    def __init__(self, features: Sequence[Any], model: Model, box: object = None) -> None:
        self.features = (given,) = list(features)
        self.risk = given.functional if isinstance(given, Limit) else given
        self.sign = np.sign(self.risk.scale) if isinstance(given, Limit) else model.functional.sign
        if self.risk.ensemble and model.differs(x := model.start(), self.risk._members.bcast(x)):
            raise ValueError("The ensemble's members have different starts. Use Control.update.")
        self.cases = Cases(model, self.risk, abs(self.risk.scale))
        self.outputs = list(self.cases.groups)
        self.weights = self.risk._probabilities
        self.width = self.extent = 0.0
        self.error = math.inf
        self.index = 0

    def at(self, point: SmoothPoint) -> PointTerm:
        return (_RiskAtPoint if self.function else _ObjectiveAtPoint)(self, point)

    def smoothed(self, values: Array) -> tuple[float, Array, Array]:
        """Return Φ, q and δ."""
        if not (self.width and np.isfinite(values).all()):
            return self.weights @ values, self.weights, np.zeros_like(values)
        weights = self.risk._projected(self.weights, (values - self.weights @ values) / self.width)
        shifts = self.width * quotient(weights - self.weights, self.risk._capacities)
        return weights @ values - (weights - self.weights) @ shifts / 2, weights, shifts

    def room(self, value: float) -> float:
        """Return the distance to the nearest limit, which is negative beyond it."""
        if self.function is None:
            return 0.0
        value *= self.sign
        return float(min(value - self.function.lower[0], self.function.upper[0] - value))

    def started(self, point: SmoothPoint, first: Subproblem, solve: Solve, index: int) -> Self:
        """Scale τ by the values' deviation, or by the change that awaits them if that is more."""
        values = self.cases.values(point.x)
        deviation = math.sqrt(self.weights @ (values - self.weights @ values) ** 2)
        change = self.room(self.risk._value(values)) or solve(replace(first, accuracy=ROUGH)).slope
        scale = max(deviation, abs(change), math.sqrt(EPSILON) * np.abs(values).max()) or 1.0
        return self.with_state(
            weights=self.risk._worst_weights(values),
            width=scale / outer.STIFFNESS,
            extent=max(scale, np.ptp(values)),
            index=index,
        )

    def with_state(self, **state: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(state)
        return twin

    def signature(self) -> tuple[int, Sequence[Array]]:
        return len(self.weights), ()

    def saved(self) -> tuple[dict[str, Any], Sequence[Array]]:
        keys = ("weights", "width", "extent", "error", "index")
        return {key: np.array(getattr(self, key)).tolist() for key in keys}, ()

    def restored(self, header: Mapping[str, Any], vectors: Sequence[Array]) -> Self:
        return self.with_state(**{**header, "weights": np.array(header["weights"])})


class LimitedRisk(ConstraintFunction):
    """lower ≤ Φ ≤ upper, which is one smooth constraint between two updates."""

    affine = False
    term: RiskTerm

    def __init__(self, limit: Limit, model: Model) -> None:
        super().__init__(repr(limit), *limits(limit))
        self.term = RiskTerm([limit], model)
        self.term.function = self
        if limit.functional._has_kinks and np.isfinite(
            self.lower if self.term.sign > 0 else self.upper
        ):
            raise ValueError(
                f"{limit!r} bounds a risk from below. Use at_most, and to keep the least cases "
                "high, limit the risk of their negatives."
            )

    def values(self, x: Array) -> Array:
        return np.array([self.term.sign * self.term.smoothed(self.term.cases.values(x))[0]])

    def gradients(self, x: Array) -> Array:
        _, weights, _ = self.term.smoothed(self.term.cases.values(x))
        return self.term.cases.pull_back(x, self.term.sign * weights)[None]


class _RiskAtPoint(PointTerm):
    def __init__(self, term: RiskTerm, point: SmoothPoint) -> None:
        self._term = term
        self._point = point
        self._values = term.cases.values(point.x)
        self._risk = term.risk._value(self._values)
        self._smoothed, self._weights, self._shifts = term.smoothed(self._values)
        self._error = term.risk._value(np.abs(self._shifts))

    def residuals(self, direction: Direction, settings: Settings) -> Residuals:
        """Measure δ, and the violation that Φ hides. Under a slack limit, any weights will do."""
        term = self._term
        magnitude = float(np.abs(self._weights) @ np.abs(self._values))
        size = max(magnitude, np.median(np.abs(self._values - self._risk)) / outer.ONE_SCALE)
        # A constant added to all cases must not loosen the test, so their range caps the size.
        size = np.clip(size, math.sqrt(EPSILON) * term.extent, term.extent)
        hidden = min(-term.room(self._risk), abs(self._risk - self._smoothed))
        is_slack = min(term.room(self._risk), term.room(self._smoothed)) > self._error
        errors = np.array([hidden, 0.0 if is_slack else self._error]) - round_off(magnitude)
        violation, slack = quotient(errors.clip(0), size).tolist()
        own = Residuals.within(violation, slack, settings.constraint_rtol, settings)
        # It takes an update to remove that violation, so a restoration must not wait for it.
        return Residuals(violation, slack, True, own.is_feasible and own.is_complementary)

    def outer_update(self, progress: InnerProgress) -> TapedProblem | None:
        """Update w once that gains more than further steps do. Cut τ unless δ falls fast."""
        term = self._term
        problem = self._point.problem
        residuals = self.residuals(progress.direction, progress.settings)
        gain = (self._weights - term.weights) @ self._shifts / 2
        if term.function is not None:
            gain *= abs(progress.direction.multipliers[problem.first_row(term.function)])
        is_due = progress.predicted_reduction <= outer.PRIMAL_FRACTION * gain
        is_due = progress.is_finished or is_due and progress.index >= term.index + outer.LEAST_STEPS
        if not is_due or residuals.is_complementary:
            return None
        is_slow = outer.STIFFNESS * self._error > term.error
        following = term.with_state(
            weights=self._weights,
            width=term.width / outer.PENALTY_INCREASE if is_slow else term.width,
            extent=max(term.extent, np.ptp(self._values)),
            error=self._error,
            index=progress.index,
        )
        return problem.with_term(following)

    def report(self, direction: Direction | None) -> Report:
        is_slack = self._term.room(self._risk) > self._error
        weights = self._term.risk._worst_weights(self._values) if is_slack else self._weights
        cases = {"values": tuple(self._values.tolist()), "weights": tuple(weights.tolist())}
        return Report(violations=[max(0.0, -self._term.room(self._risk))], attributes=cases)

    def violated(self) -> str:
        missed = -self._term.room(self._risk)
        return (
            f"Without smoothing, the risk misses its limit by {missed:.3g}." if missed > 0 else ""
        )

    def moments(self, noise: Array) -> Array:
        numbers = [self._values, self._term.risk._probabilities, self._term.risk._capacities]
        sizes = np.repeat(np.abs(numbers).max(axis=1), len(self._values))
        return np.array([np.ravel(numbers), sizes])


class _ObjectiveAtPoint(_RiskAtPoint):
    def __init__(self, term: RiskTerm, point: SmoothPoint) -> None:
        super().__init__(term, point)
        self.penalty = float(self._smoothed - self._risk) if math.isfinite(self._risk) else math.inf

    def objective(self, inner: float) -> float:
        return self._term.sign * self._risk

    def gradient(self, inner: Callable[[], Array]) -> Array:
        gradient = self._term.cases.pull_back(self._point.x, self._term.sign * self._weights)
        if self._point.problem.terms[0].name == self._term.name:
            return gradient
        # Earlier terms have added to the first case's derivative, and their part stays.
        return gradient + (inner() - self._point.evaluation.gradient)

    def penalty_slope(self, trial: Self) -> Callable[[float], float]:
        change = trial._values - self._values
        of_risk = trial._risk - self._risk
        return lambda t: self._term.smoothed(self._values + t * change)[1] @ change - of_risk
