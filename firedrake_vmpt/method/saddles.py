"""The search for negative curvature by conjugate gradients (Royer, O'Neill and Wright, 2020).

Solve H·d = b on the critical cone, for a random b with n entries. Along an eigenvector of H whose
eigenvalue is not positive, the residual r never falls. So once

    ‖r‖ ≤ ‖b‖/(100·√n)

with no negative Ritz value so far, there is no such eigenvector, but for a chance of about 1%.
Each product costs an evaluation, and that may take many. The steps of a run are such a search too,
unless a symmetry confines them. So after 20 steps and products together, the search goes on only
while the least Ritz value is heading for 0.
"""

import math
from dataclasses import replace

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError, Operator
from ..subproblem.quadratic import Status
from .curvature import MOST_PROBES, HessianProbes
from .direction import ROUGH, Subproblem
from .interfaces import Point
from .quasi_newton import RitzPairs
from .reason import Reason
from .state import State
from .steps import VISIBLE, Plan, moved

# The chance that a search which runs to its end misses a negative eigenvalue.
RISK = 1e-2
# The steps of a run and the products of the search, after which the search may end early.
LEAST_EFFORT = 20


def leave_saddle(plan: Plan, probes: HessianProbes) -> State | Reason | None:
    """Return a state with a lower merit, or None if there is no saddle.

    A search that is cut short proves nothing. It gives the plan's own state, or why it has failed.
    """
    try:
        return _leave_saddle(plan, probes, probes.operator())
    except NegativeCurvatureError:  # Rounding can spoil a badly conditioned update.
        return _leave_saddle(plan, probes, probes.operator().sparse_part())


def _leave_saddle(plan: Plan, probes: HessianProbes, operator: Operator) -> State | Reason | None:
    status = _search(plan, probes, operator)
    if status is not Status.SOLVED:
        return _cut_short(plan, status)
    if not probes.steps:
        return None
    ritz = RitzPairs(operator, probes.steps, probes.changes)
    for unit, curvature in zip(np.eye(len(ritz.values)), ritz.values, strict=True):
        if curvature >= 0:
            break
        direction = ritz.step(unit)
        gradient = plan.state.phase.gradient(plan.state.point)
        downhill = -1 if operator.layout.dot(gradient, direction) > 0 else 1
        # The probes' length is known to work. It must also gain enough to be seen.
        length = max(
            1 / probes.norm(direction), math.sqrt(VISIBLE * _least_gain(plan) / -curvature)
        )
        for sign in (downhill, -downhill) if probes.is_one_sided else (downhill,):
            new = _extrapolate(plan, operator, sign * length * direction)
            if new is not None:
                return new
        if not probes.is_one_sided:  # Only a bound can spoil one direction and spare another.
            break
    return None


def _search(plan: Plan, probes: HessianProbes, operator: Operator) -> Status:
    """Add probes until one of the rules above ends the search."""
    layout = operator.layout
    rhs = probes.random_direction() * np.sqrt(operator.diagonal)
    for term in plan.state.phase.terms(plan.state.point):
        rhs = term.modelled_part(rhs)
    first = len(probes.steps)
    # Steps before a restoration have searched another function.
    steps_taken = 0 if plan.state.phase.attempt else plan.state.index
    residual = rhs
    target = ritz = None
    least = math.inf
    for count in range(1, MOST_PROBES + 1):
        preconditioned = plan.finder(Subproblem(-residual, probes.face, operator, accuracy=ROUGH))
        if not preconditioned.is_finished:
            return preconditioned.status
        square = -preconditioned.slope
        target = target or RISK**2 * square / layout.global_size
        if square <= target or not probes.add(preconditioned.step):
            break
        ritz = RitzPairs(operator, probes.steps, probes.changes, ritz)
        if ritz.values[0] < 0 or not probes.is_resolved(probes.steps[-1], probes.changes[-1]):
            break
        previous = least
        least = ritz.least_since(first)
        if steps_taken + count >= LEAST_EFFORT and least >= previous / 2:
            break
        curvatures = np.where(ritz.values > 0, ritz.values, np.inf)
        residual = rhs - ritz.change(ritz.components(rhs) / curvatures)
    return Status.SOLVED


def _cut_short(plan: Plan, status: Status) -> State | Reason:
    """After an interruption, the loop gets its state back, and finds out why it has to stop."""
    return Reason.SUBPROBLEM if status is Status.FAILED else plan.state


def _least_gain(plan: Plan) -> float:
    """Return the reduction below which leaving is not worth a step, or cannot be seen."""
    measure = plan.measure
    within_tolerance = measure.settings.relative_tolerance**2 * measure.energy
    return max(VISIBLE * measure.noise, within_tolerance, measure.predicted_reduction)


def _extrapolate(plan: Plan, operator: Operator, step: Array) -> State | Reason | None:
    """Make a step ten times longer for as long as the merit falls, and move to the best."""
    state = plan.state
    best = None
    best_change = -_least_gain(plan)
    for _ in range(state.phase.settings.maxls):
        longest = min((term.longest_step(step) for term in state.point.terms), default=math.inf)
        point = _along_constraints(plan, operator, min(longest, 1.0) * step)
        if isinstance(point, Status):
            if best is None:
                return _cut_short(plan, point)
            break
        change = state.phase.actual_change(state.point, point)
        if not change < best_change:
            break
        y = state.phase.gradient_change(state.point, point, plan.direction)
        if operator.layout.any(~np.isfinite(y)):
            break
        best = point
        best_change = change
        step = VISIBLE * step
    if best is None:
        return None
    state = replace(state, metric=state.metric.without_memory())
    leaving = Plan(state, replace(plan.direction, slope=best_change), plan.finder)
    return moved(leaving, best, best_change, 1.0).with_given_scaling()


def _along_constraints(plan: Plan, operator: Operator, step: Array) -> Point | Status:
    """Return the admissible point near x + step, with a second-order correction if it needs one.

    At a KKT point, the subproblem with the gradient F' - a(step, ·) has this step as its solution,
    if that lies in the critical cone. If a subproblem is not finished, return its status instead.
    """
    phase = plan.state.phase
    point = plan.state.point
    push = operator(step)

    def pushed(subproblem: Subproblem) -> Subproblem:
        return replace(subproblem, gradient=subproblem.gradient - push, operator=operator)

    direction = plan.finder(pushed(phase.subproblem(point, operator)))
    if not direction.is_finished:
        return direction.status
    trial = plan.trial(direction.step)
    correction = phase.second_order_correction(point, trial, direction, math.inf)
    if correction is None:
        return trial
    corrected = plan.finder(pushed(correction))
    return plan.trial(corrected.step) if corrected.is_finished else corrected.status
