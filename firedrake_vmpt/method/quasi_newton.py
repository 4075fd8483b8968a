"""Limited-memory BFGS updates of any operator a₀, in compact form.

With the steps s as the rows of S, and the changes y in the derivative as those of Y,

    a = θa₀ - Wᵀ N⁻¹ W,   W = [θa₀S; Y],   N = [[θ·a₀(S, S), L], [Lᵀ, -D]].

L and D are the strictly lower and the diagonal part of S Yᵀ (Nocedal and Wright, section 7.2).
"""

import numpy as np

from ..linalg.layout import EPSILON, Array, Layout
from ..linalg.operator import Operator
from .line_search import MOST_CHANGE

# A difference of derivatives cannot tell a smaller relative curvature from none.
LEAST_CURVATURE = EPSILON ** (2 / 3)
# Pairs that repeat each other make N singular, to within this much rounding.
DEPENDENT = 64 * EPSILON
# A pair is made conjugate if its asymmetry is at most this fraction of the curvature that is left.
MOST_ASYMMETRY = 0.15


def has_positive_curvature(layout: Layout, s: Array, y: Array) -> bool:
    curvature, terms = layout.sum([s @ y, np.abs(s) @ np.abs(y)])
    return bool(curvature > LEAST_CURVATURE * terms)


def bfgs(base: Operator, steps: Array, changes: Array, rescales: bool = True) -> Operator:
    """Return the updated operator.

    θ is the base's lower spectral bound or 1, unless sᵀy/a₀(s, s) is above that for all pairs, or
    below it for all. Then θ is the nearest of those ratios. Without ``rescales``, it is 1.
    """
    images = np.array([base(s) for s in steps])
    gram, cross = base.layout.sum([steps @ images.T, steps @ changes.T])
    if np.any(np.diag(gram) <= 0):
        return base
    curvatures = np.diag(cross) / np.diag(gram)
    theta = 1.0
    if rescales:
        theta = np.clip(base.lower_bound or 1.0, curvatures.min(), curvatures.max())
    lower = np.tril(cross, -1)
    small = np.block([[theta * gram, lower], [lower.T, -np.diag(np.diag(cross))]])
    lengths = np.sqrt(np.abs(np.diag(small)))
    middle = -np.linalg.pinv(small / np.outer(lengths, lengths), rcond=DEPENDENT, hermitian=True)
    columns = np.vstack([theta * images, changes])
    columns /= lengths[:, None]
    return base.times(theta).plus_low_rank(columns, middle)


def conjugated(layout: Layout, s: Array, y: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Make the pair (s, y) conjugate to the one before it, (p, q), if F is nearly quadratic.

    Then the new update does not undo the last, and full steps do the work of exact line searches
    (Vlček and Lukšan). For a quadratic F, sᵀq = pᵀy, so their difference measures the error.
    """
    sy, sq, py, pq = layout.sum([s @ y, s @ q, p @ y, p @ q])
    left = sy - sq * py / pq
    if left <= np.sqrt(EPSILON) * sy or (sq - py) ** 2 > MOST_ASYMMETRY**2 * pq * left:
        return s, y
    return s - sq / pq * p, y - py / pq * q


def damped_change(operator: Operator, s: Array, y: Array) -> Array | None:
    """Return a y that lowers the metric's curvature along s, if F is nearly straight there.

    Otherwise a run that starts with short steps would creep along such a stretch. The lowered
    curvature must still be far above that of F.
    """
    image = operator(s)
    curvature, modelled = operator.layout.sum([s @ y, s @ image])
    return image / MOST_CHANGE if MOST_CHANGE**2 * abs(curvature) < modelled else None


def rayleigh_ritz(
    base: Operator, probes: list[Array], responses: list[Array]
) -> tuple[Array, Array, Array]:
    """Combine pairs (s, y) into Ritz pairs of the Hessian, relative to the base.

    Those are conjugate, so their BFGS updates do not undo each other.

    Returns
    -------
    steps, changes, ritz_values
        The Ritz values rise, and have their signs. The changes have their absolute values.
    """
    steps = np.array(probes)
    changes = np.array(responses)
    images = np.array([base(s) for s in steps])
    gram, cross = base.layout.sum([steps @ images.T, steps @ changes.T])
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = squares > DEPENDENT * squares.max()
    whitening = (axes[:, kept] / np.sqrt(squares[kept])).T / lengths
    ritz_values, axes = np.linalg.eigh(whitening @ (cross + cross.T) / 2 @ whitening.T)
    mixing = axes.T @ whitening
    steps = mixing @ steps
    images = mixing @ images
    changes = mixing @ changes
    wanted = np.maximum(np.abs(ritz_values), LEAST_CURVATURE)
    changes += (np.diag(wanted) - (mixing @ cross @ mixing.T).T) @ images
    is_flat = wanted == LEAST_CURVATURE
    changes[is_flat] = LEAST_CURVATURE * images[is_flat]
    return steps, changes, np.where(is_flat, 0.0, ritz_values)
