"""The first step length for Armijo's search, when F has a penalty that a full step runs into.

A penalty is a wall that F does not show until a step meets it. Backtracking alone would creep up to
that wall, and the metric would never learn of it. So α is bracketed until it also meets Wolfe's
curvature condition (Nocedal and Wright, section 3.5), by a model that needs no derivative:

    F(x + t·αv) ≈ a parabola in t + the penalty at u(x) + t·(u(x + αv) - u(x)).
"""

import math
from collections.abc import Callable

import scipy.optimize

from .interfaces import Point
from .phase import Phase
from .settings import MOST_ATTEMPTS

# Wolfe's condition holds once the slope has risen to this fraction of the first.
WOLFE = 0.9


def initial_step_length(
    phase: Phase,
    start: Point,
    trial: Callable[[float], tuple[Point, float]],
    slope: float,
    longest: float,
) -> float:
    """Return ``longest`` if that is acceptable or F has no penalty, or else a better α.

    Parameters
    ----------
    trial
        α ↦ the point there, and the change in the merit.
    """

    def is_rejected(length: float) -> bool:
        return not trial(length)[1] <= phase.settings.armijo_sigma * length * slope

    def model(length: float) -> Callable[[float], float] | None:
        return _modelled_slope(phase, start, *trial(length), length * slope)

    low = 0.0
    high = longest
    if not is_rejected(longest):
        return longest
    for _ in range(MOST_ATTEMPTS):
        to_high = model(high)
        if to_high is None or not to_high(1.0) > 0:
            break
        fraction = scipy.optimize.brentq(to_high, 0.0, 1.0, xtol=math.ulp(0), rtol=1e-3, disp=False)
        # Each trial halves the logarithm of the bracket at least.
        length = max(float(fraction) * high, math.sqrt(low * high))
        if is_rejected(length):
            high = length
        elif (here := model(length)) and here(1.0) < WOLFE * length * slope:
            low = length
        else:
            return length
    return low or high


def _modelled_slope(
    phase: Phase, start: Point, end: Point, change: float, slope: float
) -> Callable[[float], float] | None:
    """Return the model's derivative by t, if there is a penalty and F is defined at the end."""
    if not math.isfinite(change):
        return None
    pairs = list(zip(phase.terms(start), phase.terms(end), strict=True))
    models = list(filter(None, (own.penalty_slope(there) for own, there in pairs)))
    if not models:
        return None
    first = sum(model(0.0) for model in models)
    of_penalties = sum(there.penalty - own.penalty for own, there in pairs) - first
    curvature = 2 * (change - slope - of_penalties)
    return lambda t: slope + curvature * t + (sum(model(t) for model in models) - first)
