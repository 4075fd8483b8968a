"""One step: the direction, the line search along it, and the updates that follow.

Where the predicted reduction is below the noise in F, Armijo's test uses the trapezoidal rule

    F(x + s) - F(x) ≈ ⟨F'(x), s⟩ + ½ sᵀy

in place of the values (the approximate Armijo condition of Hager and Zhang, 2005).
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError, Operator
from ..subproblem.quadratic import Status
from .direction import ACCURATE, Direction, DirectionFinder
from .interfaces import Point, Residuals
from .kkt import TRAVELLED, ConvergenceMeasure
from .line_search import search_line
from .penalty_search import initial_step_length
from .reason import Reason
from .scaling import next_scaling
from .sqp import SQP
from .state import State

# A reduction is visible if it is this many times the noise in F.
VISIBLE = 10


@dataclass(frozen=True)
class Plan:
    """A direction, and the state with the metric and the merit function that suit it."""

    state: State
    direction: Direction
    finder: DirectionFinder

    @cached_property
    def measure(self) -> ConvergenceMeasure:
        state = self.state
        return ConvergenceMeasure(
            progress=state.progress,
            settings=state.phase.settings,
            parts=state.phase.problem.parts,
            x=state.point.x,
            value=state.phase.merit(state.point),
            direction=self.direction,
            stretch=self.direction.operator.damping / min(state.scaling, 1),
        )

    @cached_property
    def residuals(self) -> Residuals:
        state = self.state
        reach = TRAVELLED * state.progress.largest_steps[state.phase.problem.parts.labels]
        return state.phase.residuals(state.point, self.direction, reach)

    @property
    def is_small(self) -> bool:
        settings = self.state.phase.settings
        if self.measure.stationarity() <= settings.relative_tolerance:
            return True
        return settings.tol is not None and self.direction.stationarity <= settings.tol

    @property
    def is_below_noise(self) -> bool:
        """Whether F is too noisy or too coarse to show the predicted reduction."""
        return self.measure.predicted_reduction <= VISIBLE * self.measure.noise

    def trial(self, step: Array) -> Point:
        problem = self.state.phase.problem
        return problem.at(problem.admissible.move(self.state.point.x, step))


def plan_with(state: State, finder: DirectionFinder, operator: Operator, accuracy: float) -> Plan:
    subproblem = state.phase.subproblem(state.point, operator)
    direction = finder(replace(subproblem, scaling=state.scaling, accuracy=accuracy))
    phase, direction = state.phase.with_descent(state.point, direction)
    return Plan(replace(state, phase=phase), direction, finder)


def plan_step(state: State, finder: DirectionFinder) -> Plan:
    """Solve the subproblem, and regularise the metric for as long as it is indefinite."""
    while True:
        try:
            return _plan(state, finder)
        except NegativeCurvatureError:
            metric = state.metric.regularised()
            if metric is None:
                raise
            state = replace(state, metric=metric)


def _plan(state: State, finder: DirectionFinder) -> Plan:
    accuracy = state.phase.settings.subproblem_rtol or state.metric.accuracy
    plan = plan_with(state, finder, state.metric.operator(state.point), accuracy)
    if plan.direction.status is Status.FAILED:  # An update, such as a Hessian, may be at fault.
        plan = plan_with(state, finder, plan.direction.operator.sparse_part(), accuracy)
    if not plan.is_small or accuracy <= ACCURATE:
        return plan
    accurate = plan_with(state, finder, plan.direction.operator, ACCURATE)
    work = plan.direction.work + accurate.direction.work
    return replace(accurate, direction=replace(accurate.direction, work=work))


def take_asymptotes_step(plan: Plan) -> State | None:
    """Move by the step of MMA, if it has one. If that fails, stay here and give MMA up."""
    state = plan.state
    phase = state.phase
    if state.asymptotes is None or not isinstance(phase, SQP):
        return None
    step = state.asymptotes.step(phase, state.point, plan.direction)
    if step is None:
        return None
    point = plan.trial(step)
    if not state.asymptotes.accepts(phase, point):
        return replace(state, asymptotes=None)
    y = phase.gradient_change(state.point, point, plan.direction)
    if plan.direction.operator.layout.any(~np.isfinite(y)):
        return replace(state, asymptotes=None)
    # Such a long step says little of the curvature at its end, and a rise of F is no stagnation.
    return moved(plan, point, phase.actual_change(state.point, point), 1.0).without_memory()


def take_step(plan: Plan) -> State | Reason:
    """Search along the direction and move, or return why that failed."""
    start = plan.state.point
    phase = plan.state.phase
    direction = plan.direction
    layout = direction.operator.layout
    noise = plan.measure.noise
    is_below_noise = plan.is_below_noise
    is_defined: list[bool] = []

    def allowed(length: float) -> float:
        return noise if is_below_noise else phase.settings.armijo_sigma * length * direction.slope

    @cache
    def evaluated(length: float) -> tuple[Point, float]:
        """Return the point at this α, and the change in the merit."""
        point = plan.trial(length * direction.step)
        if length == 1 and phase.actual_change(start, point) > max(allowed(length), 0.0):
            point = _corrected(plan, point, phase.settings.armijo_sigma * direction.slope)
        return point, phase.actual_change(start, point)

    @cache
    def trial(length: float) -> tuple[Point, float]:
        """Return the point at this α, and the change that Armijo's test gets."""
        point, change = evaluated(length)
        s = point.x - start.x
        has_moved = layout.any(s)
        if has_moved:
            is_defined.append(math.isfinite(point.value))
        if change > allowed(length) or not math.isfinite(change):
            return point, change
        curvature = layout.dot(s, phase.gradient_change(start, point, direction))
        if not math.isfinite(curvature):
            return point, math.inf
        if is_below_noise and abs(change) <= noise and has_moved:
            return point, length * direction.slope + curvature / 2
        return point, change

    if not direction.slope < 0:
        return Reason.LINE_SEARCH
    resolution = (-direction.slope / VISIBLE if is_below_noise else noise) / VISIBLE
    longest = min((term.longest_step(direction.step) for term in start.terms), default=math.inf)
    if not is_below_noise and phase.settings.line_search == "armijo":
        longest = initial_step_length(phase, start, evaluated, direction.slope, min(longest, 1.0))
    length = search_line(
        lambda alpha: trial(alpha)[1], direction.slope, resolution, longest, phase.settings
    )
    if isinstance(length, Reason):
        return Reason.EVALUATION if is_defined and not any(is_defined) else length
    return moved(plan, *trial(length), length)


def moved(plan: Plan, point: Point, change: float, length: float) -> State:
    """Return the state at an accepted point, at which the merit has changed by ``change``."""
    state = plan.state
    phase = state.phase
    s = point.x - state.point.x
    y = phase.gradient_change(state.point, point, plan.direction)
    scaling = next_scaling(state.scaling, length, phase.settings, state.metric.scalings)
    before = plan.measure.value
    # L-BFGS-B's test waits until λ no longer holds the steps back.
    meets_ftol = -change < phase.settings.ftol * max(abs(before), abs(before + change), 1.0)
    meets_ftol &= length < 1 or scaling <= state.scaling
    reduction = -phase.actual_change(state.point, point)
    progress = replace(
        state.progress.after(plan.measure, s, reduction), meets_ftol=bool(meets_ftol)
    )
    metric = state.metric.updated(state.point, s, y)
    norm = plan.direction.operator.sparse.norm(s)
    asymptotes = state.asymptotes and state.asymptotes.after(phase, point, s)
    return State(point, phase, metric, scaling, progress, state.index + 1, length, norm, asymptotes)


def _corrected(plan: Plan, rejected: Point, required: float) -> Point:
    """Return the point of a second-order correction if that is acceptable, or the rejected one."""
    state = plan.state
    direction = plan.direction
    subproblem = state.phase.second_order_correction(state.point, rejected, direction, required)
    if subproblem is None:
        return rejected
    try:
        step = plan.finder(replace(subproblem, scaling=state.scaling)).step
    except NegativeCurvatureError:  # The metric was definite along the first solve's path only.
        return rejected
    norm = direction.operator.sparse.norm
    if norm(step - direction.step) > norm(direction.step):
        return rejected
    corrected = plan.trial(step)
    return corrected if state.phase.actual_change(state.point, corrected) <= required else rejected
