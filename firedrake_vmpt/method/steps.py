"""The parts of one iteration: finding the direction, and moving along it."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError, Operator
from ..subproblem.quadratic import Status
from .direction import Direction, DirectionFinder
from .interfaces import Point
from .line_search import search_line
from .reason import Reason
from .state import State
from .stopping import Gauge

# A small step counts only if the subproblem was solved to this relative error.
CONFIRMING_ACCURACY = 1e-3
# A decrease within this many times the noise in j is measured by j' instead.
BLIND = 10
# A search goes on until the decrease that it expects is this share of what it can measure.
RESOLUTION = 0.1


@dataclass(frozen=True)
class Plan:
    """A direction, and the state with the metric and the penalty that suit it."""

    state: State
    direction: Direction
    finder: DirectionFinder

    @cached_property
    def gauge(self) -> Gauge:
        state = self.state
        stretch = self.direction.operator.damping / min(state.scaling.value, 1)
        parts, value = state.phase.problem.parts, state.phase.merit(state.point)
        return Gauge(state.stopping, parts, state.point.x, value, self.direction, stretch)

    @property
    def is_small(self) -> bool:
        tol = self.state.phase.settings.tol
        return self.gauge.is_small() or tol is not None and self.direction.stationarity <= tol

    @property
    def is_blind(self) -> bool:
        """Whether j is too noisy or too coarse to show what the step gains."""
        return self.gauge.promise <= BLIND * self.gauge.noise

    def trial(self, step: Array) -> Point:
        problem = self.state.phase.problem
        return problem.at(problem.admissible.move(self.state.point.x, step))


def plan_with(state: State, finder: DirectionFinder, operator: Operator, accuracy: float) -> Plan:
    model = state.phase.model(state.point, operator)
    direction = finder(model, operator, state.scaling.value, accuracy)
    phase, direction = state.phase.along(state.point, direction)
    return Plan(replace(state, phase=phase), direction, finder)


def plan_step(state: State, finder: DirectionFinder) -> Plan:
    """Solve the subproblem, with a stiffer metric for as long as it meets negative curvature."""
    while True:
        try:
            return _plan(state, finder)
        except NegativeCurvatureError:
            if (metric := state.metric.stiffened()) is None:
                raise
            state = replace(state, metric=metric)


def _plan(state: State, finder: DirectionFinder) -> Plan:
    accuracy = state.phase.settings.subproblem_rtol or state.metric.accuracy
    plan = plan_with(state, finder, state.metric.operator(state.point), accuracy)
    if plan.direction.status is Status.FAILED:  # An update, such as a Hessian, may be at fault.
        plan = plan_with(state, finder, plan.direction.operator.sparse_part(), accuracy)
    if not plan.is_small or accuracy <= CONFIRMING_ACCURACY:
        return plan
    accurate = plan_with(state, finder, plan.direction.operator, CONFIRMING_ACCURACY)
    work = plan.direction.work + accurate.direction.work
    return replace(accurate, direction=replace(accurate.direction, work=work))


def take_step(plan: Plan) -> State | Reason:
    """Search along the direction and move, or return why that failed."""
    state, direction, gauge = plan.state, plan.direction, plan.gauge
    phase, settings, layout = state.phase, state.phase.settings, direction.operator.layout
    is_blind, is_defined = plan.is_blind, list[bool]()

    @cache
    def trial(length: float) -> tuple[Point, float]:
        point = plan.trial(length * direction.step)
        enough = settings.armijo_sigma * length * direction.slope
        if length == 1 and phase.rise(state.point, point) > max(enough, is_blind * gauge.noise):
            point = _corrected(plan, point, enough)
        rise, step = phase.rise(state.point, point), point.x - state.point.x
        if layout.any(step):
            is_defined.append(math.isfinite(point.value))
        if rise > (gauge.noise if is_blind else enough) or not math.isfinite(rise):
            return point, rise
        bend = layout.dot(step, phase.change(state.point, point, direction))
        if not math.isfinite(bend):
            return point, math.inf
        is_hidden = is_blind and abs(rise) <= gauge.noise and layout.any(step)
        return point, length * direction.slope + bend / 2 if is_hidden else rise

    if not direction.slope < 0:
        return Reason.LINE_SEARCH
    resolution = RESOLUTION * (-direction.slope / BLIND if is_blind else gauge.noise)
    reach = state.point.reach(direction.step)
    length = search_line(lambda a: trial(a)[1], direction.slope, resolution, reach, settings)
    if isinstance(length, Reason):
        return Reason.EVALUATION if is_defined and not any(is_defined) else length
    return moved(plan, *trial(length), length)


def moved(plan: Plan, point: Point, rise: float, length: float) -> State:
    state, direction, phase, before = plan.state, plan.direction, plan.state.phase, plan.gauge.value
    step, change = point.x - state.point.x, phase.change(state.point, point, direction)
    scaling = state.scaling.after(length, rise / direction.slope, phase.settings, state.metric)
    # L-BFGS-B's test waits until λ no longer holds the steps back.
    is_slow = -rise < phase.settings.ftol * max(abs(before), abs(before + rise), 1.0)
    is_slow &= not (length == 1 and scaling.value > scaling.trusted)
    stopping = state.stopping.after(
        plan.gauge, step, -phase.rise(state.point, point), bool(is_slow)
    )
    metric = state.metric.learned(state.point, step, change)
    norm = direction.operator.sparse.norm(step)
    return State(point, phase, metric, scaling, stopping, state.index + 1, length, norm)


def _corrected(plan: Plan, rejected: Point, enough: float) -> Point:
    """Bend a full step back onto curved constraints, if straying from them is what spoilt it."""
    state, operator = plan.state, plan.direction.operator
    model = state.phase.correction(state.point, rejected, plan.direction, enough)
    if model is None:
        return rejected
    step = plan.finder(model, operator, state.scaling.value, CONFIRMING_ACCURACY).step
    if operator.sparse.norm(step - plan.direction.step) > operator.sparse.norm(plan.direction.step):
        return rejected
    corrected = plan.trial(step)
    return corrected if state.phase.rise(state.point, corrected) <= enough else rejected
