"""Decides whether a run has converged, and confirms that by evaluations before it says so."""

import math
from dataclasses import replace

import numpy as np

from ..linalg.layout import EPSILON, Array
from ..linalg.operator import NegativeCurvatureError
from ..subproblem.projection import project_nodes
from ..subproblem.quadratic import Status
from .curvature import Probes, can_judge, radii_for
from .differences import measured_noise
from .direction import ACCURATE
from .quasi_newton import rayleigh_ritz
from .reason import Reason
from .scaling import Scaling
from .state import State
from .steps import VISIBLE, Plan, moved, plan_with, take_step
from .stopping import PATIENCE, Gauge, round_off

# How far another estimate of the step may exceed the tolerance, when the metric's own meets it.
ALLOWANCE = 30.0
# The base metric's step only gives directions, and is compared with loose limits.
BASE_ACCURACY = 0.1
# Probes that are too short to judge by are repeated up to this often, 100 times as far each time.
MOST_WIDENINGS = 4
# Steps that j is too coarse to see may overturn this many confirmations in a row.
MOST_DOUBTS = 5
# The shares of each part's reach by which a step leaves a saddle.
ESCAPES = (1.0, 0.1, 0.01)
# The noise is measured over this share of the failed step, but over at least so many roundings.
NOISE_SPAN, NOISE_ROUNDINGS = 1e-2, 100
# No error of j is taken to exceed this many standard deviations of a difference.
DEVIATIONS = 6


def judge(plan: Plan, stop: Reason | None) -> State | Reason | None:
    """Return why the phase ends here, a better state that the confirmation found, or None.

    Parameters
    ----------
    stop
        Why the run must end anyway. Only at its last iteration is it worth confirming even so.
    """
    state, direction = plan.state, plan.direction
    if not direction.is_finished:
        return Reason.SUBPROBLEM if direction.status is Status.FAILED else stop or state
    verdict: State | Reason | None = (
        Reason.STALLED if state.phase.is_over(state.point, state.step_length) else None
    )
    may_rest = plan.is_small and state.phase.is_settled(state.point, direction)
    if verdict is None and may_rest and _meets_tol(plan):
        verdict = Reason.CONVERGED
    if verdict is None and stop in (None, Reason.MAX_ITERATIONS):
        # A tol that j is too coarse to verify is not claimed.
        is_exhausted = not state.stopping.rtol and plan.is_below_noise and plan.gauge.is_near
        if may_rest and plan.gauge.is_small():
            verdict = _confirmed(plan, Reason.CONVERGED, Reason.STALLED)
        elif state.stopping.is_slow:
            verdict = Reason.SMALL_DECREASE
        elif state.stopping.idle >= PATIENCE or is_exhausted:
            is_noisy = plan.gauge.noise > plan.gauge.negligible
            verdict = _confirmed(
                plan, Reason.NOISE if is_noisy else Reason.CONVERGED, Reason.STALLED
            )
    return verdict if stop is None or isinstance(verdict, Reason) and verdict.converged else stop


def recover(plan: Plan, failure: Reason) -> State | Reason:
    """Find out why a line search failed: noise, an optimum, or a poor metric."""
    state = plan.state
    if failure is Reason.LINE_SEARCH:
        if not plan.is_below_noise:
            stopping = replace(state.stopping, noise=DEVIATIONS * _noise(plan))
            plan = replace(plan, state=replace(state, stopping=stopping))
            if plan.is_below_noise and isinstance(new := take_step(plan), State):
                return new
        if (outcome := _confirmed(plan, Reason.NOISE, failure)) is not failure:
            return outcome
    metric = state.metric.restarted()
    return failure if metric is None else replace(plan.state, metric=metric)


def _meets_tol(plan: Plan) -> bool:
    """Apply the paper's test. An update that is too stiff makes v small, so the base must agree."""
    tol, direction = plan.state.phase.settings.tol, plan.direction
    if tol is None or direction.stationarity > tol or direction.status is not Status.SOLVED:
        return False
    if direction.operator.columns is None or direction.stationarity == 0:
        return True
    base, scaling = _base_plan(plan).direction, plan.state.scaling.value
    length = math.sqrt(scaling * max(-base.slope, 0.0) / base.operator.scale) / min(scaling, 1)
    return length <= ALLOWANCE * tol and base.status is not Status.INTERRUPTED


def _base_plan(plan: Plan) -> Plan:
    return plan_with(plan.state, plan.finder, plan.direction.operator.sparse_part(), BASE_ACCURACY)


def _confirmed(plan: Plan, success: Reason, failure: Reason) -> State | Reason:
    """Take the step again under a fresh metric with measured curvature. Go on if j falls."""
    base, radii = _base_plan(plan).direction, radii_for(plan.gauge)
    for _ in range(MOST_WIDENINGS):
        probes = Probes(plan.state.phase, plan.state.point, plan.gauge, base, radii)
        try:
            fresh = _measured_plan(plan, probes)
        except NegativeCurvatureError:
            return failure
        if fresh.direction.status is Status.INTERRUPTED:
            return plan.state
        is_solved = probes.is_complete and fresh.direction.status is Status.SOLVED
        is_sure = is_solved and can_judge(radii, fresh.gauge)
        if not is_solved or not _agrees(plan.gauge, fresh.gauge):
            break
        if is_sure:
            return _going_on(_escape(fresh, probes)) or success
        radii = np.maximum(radii, radii_for(fresh.gauge))
    if plan.state.stopping.doubts < MOST_DOUBTS:
        if new := _going_on(take_step(replace(fresh, state=_taught(fresh.state, probes)))):
            return new
    return Reason.NOISE if is_sure and fresh.gauge.is_near else failure


def _going_on(outcome: State | Reason | None) -> State | None:
    """A measured step is taken with λ = 1. After it, a λ that the user has given holds again."""
    if not isinstance(outcome, State):
        return None
    given = outcome.phase.settings.lambda_initial
    return outcome if given is None else replace(outcome, scaling=Scaling(given))


def _agrees(own: Gauge, measured: Gauge) -> bool:
    """Tell whether the measured step bears out a small one, or shows a stuck run to be near."""
    if own.is_small():
        return measured.is_small(ALLOWANCE) or measured.promise <= measured.negligible
    return measured.is_near and (own.is_near or measured.promise <= round_off(measured.value))


def _measured_plan(plan: Plan, probes: Probes) -> Plan:
    state = replace(plan.state, scaling=Scaling(1.0))
    fresh = plan_with(state, plan.finder, probes.operator()[0], ACCURATE)
    # Within a field, the first probe sees the stiff directions, and this one the softer ones.
    if probes.add(fresh.direction.step):
        fresh = plan_with(state, plan.finder, probes.operator()[0], ACCURATE)
    return fresh


def _taught(state: State, probes: Probes) -> State:
    """Give the run's own metric what the probes have shown, in place of what it believed."""
    metric = state.metric
    if state.phase.settings.tol is None:  # The paper's test needs the base as it was given.
        metric = metric.rescaled(probes.ratios[state.phase.problem.parts.labels])
    if probes.steps:
        base = metric.operator(state.point).sparse_part()
        steps, changes, _ = rayleigh_ritz(base, probes.steps, probes.changes)
        for step, change in zip(steps, changes, strict=True):
            metric = metric.updated(state.point, step, change)
    doubts = state.stopping.doubts + 1
    stopping = replace(state.stopping, idle=0, least_promise=math.inf, doubts=doubts)
    return replace(state, metric=metric, stopping=stopping)


def _escape(plan: Plan, probes: Probes) -> State | None:
    """Try to leave along a direction of negative curvature."""
    state, gauge, (operator, downhill) = plan.state, plan.gauge, probes.operator()
    if downhill is None:
        return None
    model, phase = state.phase.subproblem(state.point, operator), state.phase
    downhill = downhill / np.max(gauge.sizes(downhill) / gauge.reaches)
    downhill *= -1 if operator.layout.dot(model.gradient, downhill) > 0 else 1
    enough = max(VISIBLE * gauge.noise, gauge.test.rtol**2 * gauge.energy, gauge.promise)
    for share in ESCAPES:
        pushed = replace(
            model,
            gradient=-share * operator.sparse(downhill),
            terms=(),
            operator=operator.sparse_part(),
            accuracy=BASE_ACCURACY,
        )
        point = plan.trial(plan.finder(pushed).step)
        if (rise := phase.actual_change(state.point, point)) >= -enough:
            continue
        if not operator.layout.any(
            ~np.isfinite(phase.gradient_change(state.point, point, plan.direction))
        ):
            state = replace(state, metric=state.metric.without_memory())
            leaving = Plan(state, replace(plan.direction, slope=rise), plan.finder)
            return moved(leaving, point, rise, 1.0)
    return None


def _noise(plan: Plan) -> float:
    phase, x, step = plan.state.phase, plan.state.point.x, NOISE_SPAN * plan.direction.step
    span: Array = step + np.sign(step) * NOISE_ROUNDINGS * EPSILON * np.abs(x)

    def along(share: float) -> float:
        inside, _ = project_nodes(phase.problem.admissible, np.ones_like(x), x + share * span)
        return phase.merit(phase.problem.at(inside)) if share else plan.gauge.value

    return measured_noise(along)
