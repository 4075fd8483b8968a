"""The noise of a function, from a table of its differences (Moré and Wild, 2011).

The k-th differences of independent errors have the variance (2k)!/(k!)²·σ². Those of a smooth
function fall off with k, so the least of these estimates is the noise's σ.
"""

import math
from collections.abc import Callable

import numpy as np

from ..linalg.layout import EPSILON
from ..subproblem.projection import project_nodes
from .kkt import CONSTANT
from .steps import VISIBLE, Plan

# The table has so many values. They give differences up to the fourth order, three of each.
NOISE_POINTS = 7
# No error of F is taken to exceed this many standard deviations.
DEVIATIONS = 6


def measured_noise(along: Callable[[float], float]) -> float:
    """Return σ for a function on [0, 1]."""
    values = np.array([along(t) for t in np.linspace(0, 1, NOISE_POINTS)])
    if not np.all(np.isfinite(values)):
        return 0.0
    orders = range(1, NOISE_POINTS - 2)
    return math.sqrt(min(np.mean(np.diff(values, k) ** 2) / math.comb(2 * k, k) for k in orders))


def noise_along_step(plan: Plan) -> float:
    """Return the merit's largest error on a short piece of the step, yet of many roundings."""
    phase = plan.state.phase
    x = plan.state.point.x
    span = plan.direction.step / VISIBLE**2
    span = span + np.sign(span) * CONSTANT * EPSILON * np.abs(x)

    def along(fraction: float) -> float:
        if fraction == 0:
            return plan.measure.value
        inside, _ = project_nodes(phase.problem.admissible, np.ones_like(x), x + fraction * span)
        return phase.merit(phase.problem.at(inside))

    return DEVIATIONS * measured_noise(along)
