"""Backtracking along a feasible direction, which tells noise in j from a wrong derivative."""

import math
from collections.abc import Callable

from ..linalg.layout import EPSILON
from .reason import Reason
from .settings import Settings

# Scatter in j above this share of it is taken for curvature, never for noise.
LARGEST_NOISE = 1e-8
# The noise is up to this many times the scatter that three trials show.
SCATTER_FACTOR = 4
# Below this α, no curvature is left in the scatter.
STRAIGHT = 1e-6
# In multiples of round-off: the least prediction that is worth a trial, and that must come true.
WORTH_TRYING, MUST_SHOW = 10, 100


def round_off(value: float) -> float:
    return 16 * EPSILON * abs(value)


def search_line(
    rise: Callable[[float], float],
    slope: float,
    promise: float,
    value: float,
    noise: float,
    settings: Settings,
) -> float | Reason:
    """Return the largest α in 1, β, β², … with j(φ + αv) - j(φ) ≤ σ α ⟨j'(φ), v⟩.

    Parameters
    ----------
    rise
        α ↦ j(φ + αv) - j(φ).
    slope
        ⟨j'(φ), v⟩.
    promise
        The decrease that a full step predicts. Only this is ever compared with the noise: the
        prediction for a short enough step is below any noise, even if j' is wrong.
    value, noise
        j(φ), and the relative error that its solvers allow.
    """
    if promise <= round_off(value):
        return Reason.NOISE
    length, rises = 1.0, []
    if settings.line_search == "exact":
        curvature = 2 * (rise(1.0) - slope)
        if -slope < curvature < math.inf:
            length = -slope / curvature
    for _ in range(settings.maxls):
        rises.append(rise(length))
        if rises[-1] <= settings.armijo_sigma * length * slope:
            return length
        scatter = _scatter(rises, settings.armijo_beta)
        hidden = max(noise * abs(value), min(SCATTER_FACTOR * scatter, LARGEST_NOISE * abs(value)))
        if len(rises) >= 3 and math.isfinite(rises[-1]) and promise <= hidden:
            return Reason.NOISE
        length *= settings.armijo_beta
        if len(rises) >= 3 and -length * slope <= WORTH_TRYING * round_off(value):
            break
    if not math.isfinite(rises[-1]):
        return Reason.EVALUATION
    scatter *= SCATTER_FACTOR if length < STRAIGHT else 0.0
    is_noise = promise <= max(MUST_SHOW * round_off(value), scatter)
    return Reason.NOISE if is_noise else Reason.LINE_SEARCH


def _scatter(rises: list[float], beta: float) -> float:
    """Return how far the last three trials are from a parabola through the origin."""
    if len(rises) < 3 or not all(map(math.isfinite, rises[-3:])):
        return 0.0
    long, middle, short = rises[-3:]
    return abs(short - beta * (1 + beta) * middle + beta**3 * long)
