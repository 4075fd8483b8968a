"""The noise of a function, from a table of its differences."""

import math
from collections.abc import Callable

import numpy as np

# Six more evaluations give differences up to the fourth order, three of each at least.
NOISE_POINTS = 7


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
