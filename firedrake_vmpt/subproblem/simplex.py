"""Projection onto one small simplex for each node, for all nodes at once."""

import numpy as np

from ..linalg.layout import EPSILON, Array

# A shift of more than this multiple of the result has cost digits, and is repeated.
CANCELLATION = 8
# The rounding error of a sum over a few phases, relative to the size of its terms.
NODAL_ROUND_OFF = 4 * EPSILON
# Passes beyond one for each phase. Each removes about 16 digits of cancellation.
SPARE_PASSES = 3


def shift_to_sum(z: Array, mobility: Array, lower: Array, upper: Array, total: float) -> None:
    """Add τ·mobility to each row of z so that its clip sums to ``total``.

    Most rows keep the bounds that they are on. For these, τ comes from the free entries alone,
    which is quick, and keeps the size of the held ones out of the rounding error.
    """
    ones = np.ones(z.shape[1])
    missing = total - np.minimum(np.maximum(z, lower), upper) @ ones
    room = (((lower < z) & (z < upper)) * mobility) @ ones
    shifted = z + missing[:, None] * (mobility / np.where(room > 0, room, np.inf)[:, None])
    after = np.minimum(np.maximum(shifted, lower), upper)
    is_hard = np.abs(total - after @ ones) > NODAL_ROUND_OFF * (np.abs(after) @ ones)
    hard = np.flatnonzero(is_hard)
    rest, mobility, lower, upper = (a.take(hard, axis=0) for a in (z, mobility, lower, upper))
    _fix_variables(rest, mobility, lower, upper, total)
    z[:] = shifted
    z[hard] = rest


def _fix_variables(z: Array, mobility: Array, lower: Array, upper: Array, total: float) -> None:
    """Do the same for any rows.

    Each pass solves for τ as if the unfixed components had no bounds, then fixes those on the
    side that overshoots more. The spare passes remove cancellation when z is large.
    """
    # With the phases along the first axis, NumPy's sums over them run at full speed.
    target, mobility, lower, upper = (
        np.ascontiguousarray(a.T) for a in (z, mobility, lower, upper)
    )
    free: Array = lower < upper
    nodes: Array = np.arange(len(z))
    fixed_values = np.where(free, 0.0, lower)
    for number in range(z.shape[1] + SPARE_PASSES):
        room = (free * mobility).sum(axis=0)
        missing = total - np.where(free, target, fixed_values).sum(axis=0)
        target += missing / np.where(room > 0, room, np.inf) * mobility
        z[nodes if number else slice(None)] = target.T
        clipped = np.minimum(np.maximum(target, lower), upper)
        overshoot = (clipped - target) * free
        fixing = (overshoot != 0) & (overshoot * overshoot.sum(axis=0) >= 0)
        np.copyto(fixed_values, clipped, where=fixing)
        free &= ~fixing
        cancels = np.abs(missing) > CANCELLATION * np.abs(clipped).sum(axis=0)
        unsettled = np.flatnonzero((fixing.any(axis=0) | cancels) & free.any(axis=0))
        if not len(unsettled):
            return
        nodes, target, mobility, lower, upper, free, fixed_values = (
            a.take(unsettled, axis=-1)
            for a in (nodes, target, mobility, lower, upper, free, fixed_values)
        )
