"""When the multipliers of pointwise limits are updated, and what their first penalties are."""

from dataclasses import replace

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .direction import DirectionFinder, LocalModel
from .interfaces import Point, Problem
from .multipliers import MOST_RAISINGS, MOST_STRIKES, Multipliers
from .phases import Restoring, is_stuck
from .reason import Reason
from .state import State
from .steps import Plan

# An update is due once the decrease that is left is this share of what the update gains.
PRIMAL_SHARE = 0.3
# A metric that has seen fewer steps since the last one may take that decrease for too small.
LEAST_STEPS = 2
# The first penalty has this many times the metric's curvature, along the step that it asks for.
FIRST_STIFFNESS = 10.0
# Only the size of that step counts.
ROUGHLY = 0.1


def first_multipliers(
    problem: Problem,
    point: Point,
    operator: Operator,
    finder: DirectionFinder,
) -> Multipliers:
    """Choose each ρ from ⟨b, A⁻¹b⟩, where b is u'ᵀ times the excess, or else times 1.

    A soft metric would give a ρ that lets j run away. So missing the limits everywhere by their
    own size must cost at least what j's first step gains.
    """
    multipliers, steps = problem.multipliers, problem.admissible.steps_from(point.x)
    assert multipliers is not None
    gain = -finder(LocalModel(point.gradient, steps, 0), operator, 1.0, ROUGHLY).slope
    free = np.where(steps.pinned, 0.0, np.inf)
    steps = replace(steps.with_rows(np.zeros(len(steps.rows), bool)), lower=-free, upper=free)
    is_limited = np.isfinite(multipliers.lower) | np.isfinite(multipliers.upper)
    noise = np.random.default_rng(steps.layout.comm.rank).normal(size=len(is_limited))
    patterns = (multipliers.excess(point.limited), 1.0 * is_limited, noise * is_limited)
    penalties = np.ones(len(multipliers.groups.is_number))
    for group in range(len(penalties)):
        for pattern in (p * (multipliers.groups.labels == group) for p in patterns):
            if size := multipliers.layout.dot(multipliers.weights, pattern**2):
                model = LocalModel(point.pull_back(multipliers.weights * pattern), steps, 0)
                if (compliance := -finder(model, operator, 1.0, ROUGHLY).slope) > 0:
                    penalties[group] = FIRST_STIFFNESS * size / compliance
                    break
    sizes = np.maximum(multipliers.limits[multipliers.groups.labels], np.abs(point.limited))
    costs = multipliers.groups.sums(multipliers.weights * is_limited * sizes**2)
    least = gain / np.where(costs > 0, costs, np.inf)
    return replace(multipliers, penalties=np.maximum(penalties, least))


def update_if_due(plan: Plan) -> State | Reason | None:
    """Return the state with new multipliers, if the Lagrangian is near enough to its minimum."""
    state = plan.state
    if (multipliers := _unsettled(state)) is None or not plan.direction.is_finished:
        return None
    # Before limits are called infeasible, each minimum is sought more thoroughly than the last.
    enough = PRIMAL_SHARE * multipliers.dual_gain(state.point.limited) / 2**multipliers.strikes
    is_near = plan.gauge.promise <= enough and state.index >= multipliers.index + LEAST_STEPS
    return _updated(state, multipliers) if is_near or plan.is_small else None


def update_unless_settled(state: State, reason: Reason) -> State | Reason:
    """A run that can go no further has only arrived if its multipliers have too."""
    multipliers = _unsettled(state) if is_stuck(reason) else None
    return reason if multipliers is None else _updated(state, multipliers)


def _unsettled(state: State) -> Multipliers | None:
    multipliers, rtol = state.phase.problem.multipliers, state.phase.settings.pointwise_rtol
    if multipliers is None or isinstance(state.phase, Restoring):
        return None
    return multipliers if multipliers.unsettled(state.point.limited, rtol).any() else None


def _updated(state: State, multipliers: Multipliers) -> State | Reason:
    if multipliers.strikes >= MOST_STRIKES:
        return Reason.INFEASIBLE
    if multipliers.raisings >= MOST_RAISINGS:
        return Reason.STALLED
    rtol, point = state.phase.settings.pointwise_rtol, state.point
    multipliers = replace(multipliers, terms=_terms(multipliers, point))
    return state.with_multipliers(multipliers.updated(point.limited, rtol, state.index))


def _terms(multipliers: Multipliers, point: Point) -> Array:
    forces = np.abs(multipliers.weights * multipliers.estimates(point.limited))
    terms = multipliers.terms * np.ones_like(totals := multipliers.groups.sums(forces))
    for group in np.flatnonzero((multipliers.limits == 0) & (totals > 0)):
        slopes = point.pull_back(forces * (multipliers.groups.labels == group) / totals[group])
        terms[group] = multipliers.layout.dot(np.abs(slopes), np.abs(point.x))
    return np.asarray(terms)
