"""What differences of a function show: its slope, and its noise."""

import math
from collections.abc import Callable

import numpy as np

from ..linalg.layout import EPSILON

# The first suits most functions. The others cover strong curvature, and noise.
LENGTHS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-3, 1e-2, 1e-1)
# A slope counts as right to this share, which leaves room for the curvature at the first length.
SAME_SLOPE = 1e-3
# Quotients have settled once they differ by less than this share of their distance to the slope.
SETTLED = 0.1
# Six more evaluations give differences up to the fourth order, three of each at least.
NOISE_POINTS = 7


def measured_slope(
    along: Callable[[float], float], value: float, slope: float, allowed: float
) -> float | None:
    """Return ``slope`` if a difference quotient confirms it, or else the quotients' own limit.

    Parameters
    ----------
    along, value
        t ↦ j(x + tv) for t in [0, 1], and j(x).
    allowed
        The error that ``slope`` may have.

    Returns
    -------
    float or None
        None if the quotients do not settle, as under noise.
    """
    quotients = {}
    for length in LENGTHS:
        quotient = (along(length) - value) / length
        if abs(quotient - slope) <= allowed:
            return slope
        if math.isfinite(quotient) and EPSILON * abs(value) / length < SETTLED * abs(
            quotient - slope
        ):
            quotients[length] = quotient
    ordered = [quotients[length] for length in sorted(quotients)]
    for three in zip(ordered, ordered[1:], ordered[2:], strict=False):
        if max(three) - min(three) <= SETTLED * min(abs(quotient - slope) for quotient in three):
            return three[1]
    return None


def measured_noise(along: Callable[[float], float]) -> float:
    """Return the standard deviation of the noise in t ↦ j(x + tv), from a table of differences.

    The k-th differences of independent errors have the variance (2k)!/(k!)² σ². Those of a smooth
    function fall off with k, so the least estimate is the noise's (Moré and Wild, 2011).
    """
    values = np.array([along(t) for t in np.linspace(0, 1, NOISE_POINTS)])
    if not np.all(np.isfinite(values)):
        return 0.0
    orders = range(1, NOISE_POINTS - 2)
    return math.sqrt(min(np.mean(np.diff(values, k) ** 2) / math.comb(2 * k, k) for k in orders))
