"""The parts of one iteration: finding the direction, and moving along it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..linalg.operator import NegativeCurvatureError, Operator
from .direction import Direction, DirectionFinder
from .interfaces import Point
from .line_search import round_off, search_line
from .reason import Reason
from .state import State
from .stopping import Solve, base_decrease

# In multiples of the noise in j: a decrease that is too small to judge a metric by, one that is
# asked for then, one that is believed, and one that shows that an update has hidden progress.
FAINT, ASKED, BELIEVED, HIDDEN = 1e2, 1e3, 1e1, 1e6


@dataclass(frozen=True)
class Plan:
    """A direction, and the state with the metric and the penalty that suit it."""

    state: State
    direction: Direction
    solve: Solve
    ending: Reason | None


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
    point, phase, metric, scaling = state.point, state.phase, state.metric, state.scaling.value

    def solve(operator: Operator, accuracy: float) -> Direction:
        return finder(phase.model(point, operator), operator, scaling, accuracy)

    accuracy = phase.settings.subproblem_rtol or metric.accuracy
    direction = solve(metric.operator(point), accuracy)
    stopping, direction, is_small = state.stopping.judge(
        point.x, solve, direction, accuracy, scaling, metric.has_scale
    )
    ending = Reason.SMALL_DECREASE if stopping.is_slow else None
    if phase.is_over(point, direction, is_small, state.step_length):
        ending = Reason.CONVERGED
    descending, direction = phase.along(point, direction)
    return Plan(replace(state, phase=descending, stopping=stopping), direction, solve, ending)


def take_step(plan: Plan, finder: DirectionFinder) -> State | Reason:
    """Search along the direction and move. On a failure, rule out that the metric is to blame."""
    state, direction, problem = plan.state, plan.direction, plan.state.phase.problem
    merit, scaling = state.phase.merit, state.scaling
    trial = cache(lambda α: problem.at(problem.admissible.move(state.point.x, α * direction.step)))
    length = search_line(
        lambda α: merit(trial(α)) - merit(state.point),
        direction.slope,
        # A λ that failures have shrunk must not make the prediction look like noise.
        -direction.slope * max(1.0, scaling.trusted / scaling.value),
        merit(state.point),
        problem.noise,
        state.phase.settings,
    )
    outcome = length if isinstance(length, Reason) else _moved(plan, trial(length), length)
    return (
        (_recovered(plan, outcome, finder) or outcome) if isinstance(outcome, Reason) else outcome
    )


def _moved(plan: Plan, point: Point, length: float) -> State | Reason:
    state, direction, phase = plan.state, plan.direction, plan.state.phase
    step, change = point.x - state.point.x, phase.change(state.point, point, direction)
    if direction.operator.layout.any(~np.isfinite(change)):
        return Reason.EVALUATION
    before, after = phase.merit(state.point), phase.merit(point)
    gain = (after - before) / direction.slope
    scaling = state.scaling.after(length, gain, phase.settings, state.metric)
    norm, is_growing = (
        direction.operator.sparse.norm(step),
        length == 1 and scaling.value > scaling.trusted,
    )
    stopping = state.stopping.after(norm, before, after, is_growing)
    metric = state.metric.learned(state.point, step, change)
    return State(point, phase, metric, scaling, stopping, state.index + 1, length, norm)


def _recovered(plan: Plan, failure: Reason, finder: DirectionFinder) -> State | None:
    state, direction, problem = plan.state, plan.direction, plan.state.phase.problem
    value = state.phase.merit(state.point)
    noise = max(round_off(value), problem.noise * abs(value))
    may_be_too_short = not state.metric.has_scale or state.scaling.value < 1
    if (
        not state.stopping.largest_step
        and may_be_too_short
        and 0 < -direction.slope < FAINT * noise
    ):
        # This tells a start at the optimum from a metric that is far too large.
        scaling = replace(
            state.scaling, value=state.scaling.value * (ASKED * noise / -direction.slope)
        )
        longer = plan_step(replace(state, scaling=scaling), finder)
        point = problem.at(problem.admissible.move(state.point.x, longer.direction.step))
        merit = longer.state.phase.merit
        moved = merit(point) < merit(state.point) - BELIEVED * noise and _moved(longer, point, 1.0)
        return moved if isinstance(moved, State) else None
    if failure is Reason.NOISE and (
        direction.operator.columns is None
        or base_decrease(plan.solve, direction.operator) <= HIDDEN * noise
    ):
        return None
    metric = state.metric.retreated()
    return None if metric is None else replace(state, metric=metric)
