"""Backtracking line search along a feasible direction (Nocedal and Wright, section 3.1).

It returns an α in 1, β, β², … that meets Armijo's condition

    F(x + αv) - F(x) ≤ σ·α·⟨F'(x), v⟩.
"""

import math
from collections.abc import Callable

from .reason import Reason
from .settings import Settings

# What one trial shows is trusted to change the length of a step by at most this factor.
MOST_CHANGE = 10.0


def search_line(
    actual_change: Callable[[float], float],
    slope: float,
    resolution: float,
    longest: float,
    settings: Settings,
) -> float | Reason:
    """Return α, or why none was found.

    It is the largest one if F is a parabola. Powers of β that a trial rules out are skipped.

    Parameters
    ----------
    actual_change
        α ↦ F(x + αv) - F(x), or infinity where F or F' is not defined.
    slope
        ⟨F'(x), v⟩.
    resolution
        The least reduction that ``actual_change`` can show.
    longest
        The largest α to try.
    """
    beta = settings.armijo_beta
    length = min(longest, 1.0)
    change = math.inf
    if settings.line_search == "exact" and longest >= 1:
        curvature = 2 * (actual_change(1.0) - slope)
        if -slope < curvature < math.inf:
            length = -slope / curvature
    for trial in range(settings.maxls):
        change = actual_change(length)
        if change <= settings.armijo_sigma * length * slope:
            return length
        # A parabola would cut a step too far where F explodes, and halving it would take too long.
        # So the cut is limited, and the limit grows with each rejected trial.
        fraction = MOST_CHANGE**-trial
        if math.isfinite(change):
            # The parabola through this trial is back at F(x) at this fraction of α.
            fraction = max(-slope * length / (change - slope * length), fraction / MOST_CHANGE)
        length *= beta ** max(math.floor(math.log(fraction, beta)), 1)
        if -length * slope <= resolution and math.isfinite(change):
            break
    return Reason.LINE_SEARCH if math.isfinite(change) else Reason.EVALUATION
