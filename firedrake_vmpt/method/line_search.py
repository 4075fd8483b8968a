"""Backtracking along a feasible direction."""

import math
from collections.abc import Callable

from .reason import Reason
from .settings import Settings

# The first rejected trial shortens the step by at most this factor, the next by its square, and so
# on. A parabola would cut a step too far where j explodes, and halving it would take too long.
DEEPEST_CUT = 0.1
# Where j is not defined, the powers of β that are skipped double from trial to trial, up to this.
MOST_POWERS = 16


def search_line(
    rise: Callable[[float], float],
    slope: float,
    resolution: float,
    reach: float,
    settings: Settings,
) -> float | Reason:
    """Return an α in 1, β, β², … with j(φ + αv) - j(φ) ≤ σ α ⟨j'(φ), v⟩.

    It is the largest one if j is a parabola. Powers that the last trial rules out are skipped.

    Parameters
    ----------
    rise
        α ↦ j(φ + αv) - j(φ), or infinity where j or j' is not defined.
    slope
        ⟨j'(φ), v⟩.
    resolution
        The least decrease that ``rise`` can show.
    reach
        The longest α to try.
    """
    length, beta, found = min(reach, 1.0), settings.armijo_beta, math.inf
    if settings.line_search == "exact" and reach >= 1:
        curvature = 2 * (rise(1.0) - slope)
        if -slope < curvature < math.inf:
            length = -slope / curvature
    for trial in range(settings.maxls):
        if (found := rise(length)) <= settings.armijo_sigma * length * slope:
            return length
        powers = 2**trial
        if math.isfinite(found):  # The parabola through it is back at j(φ) at this share of α.
            share = max(-slope * length / (found - slope * length), DEEPEST_CUT ** (trial + 1))
            powers = max(math.floor(math.log(share, beta)), 1)
        length *= beta ** min(powers, MOST_POWERS)
        if -length * slope <= resolution and math.isfinite(found):
            break
    return Reason.LINE_SEARCH if math.isfinite(found) else Reason.EVALUATION
