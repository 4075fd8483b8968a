"""Limited-memory BFGS updates of any operator, in compact form."""

import numpy as np

from ..linalg.layout import Array, Layout
from ..linalg.operator import Operator

# A pair counts only if its curvature is at least this share of what its terms add up to.
LEAST_CURVATURE = 1e-10
# Pairs that repeat each other make N singular, to about this share of its size.
DEPENDENT = 1e-14
# Relative to the base, a measured curvature below this cannot be told from none.
LEAST_MEASURED = 1e-10
# Where j's curvature is within the first share of the metric's, that falls to the second share.
# Otherwise a run that starts with short steps would creep along a straight stretch of j.
STRAIGHT, SOFTENING = 1e-2, 0.1


def is_curved(layout: Layout, step: Array, change: Array) -> bool:
    curvature, terms = layout.sum([step @ change, np.abs(step) @ np.abs(change)])
    return bool(curvature > LEAST_CURVATURE * terms)


def bfgs(base: Operator, steps: Array, changes: Array) -> Operator:
    """Return θa₀ - Wᵀ N⁻¹ W, with W = [θa₀P; Y] and N = [[θ a₀(P, P), L], [Lᵀ, -D]].

    The rows of P and Y are the steps and the changes in j'. L and D are the strictly lower and
    the diagonal part of P Yᵀ. θ is the base's ``softest`` factor or 1, unless j's curvature along
    all the steps is above that multiple of a₀, or below it: then θ is the nearest of those ratios.
    """
    images = np.array([base(step) for step in steps])
    gram, cross = base.layout.sum([steps @ images.T, steps @ changes.T])
    if np.any(np.diag(gram) <= 0):
        return base
    curvatures = np.diag(cross) / np.diag(gram)
    scale = np.clip(base.softest or 1.0, curvatures.min(), curvatures.max())
    lower = np.tril(cross, -1)
    small = np.block([[scale * gram, lower], [lower.T, -np.diag(np.diag(cross))]])
    lengths = np.sqrt(np.abs(np.diag(small)))
    middle = -np.linalg.pinv(small / np.outer(lengths, lengths), rcond=DEPENDENT, hermitian=True)
    columns = np.vstack([scale * images, changes])
    columns /= lengths[:, None]
    return base.times(scale).plus_low_rank(columns, middle)


def softening(operator: Operator, step: Array, change: Array) -> Array | None:
    """Return a change in j' that softens the metric along a step on which j is straight."""
    image = operator(step)
    curvature, own = operator.layout.sum([step @ change, step @ image])
    return SOFTENING * image if abs(curvature) < STRAIGHT * own else None


def conjugate_pairs(
    base: Operator, probes: list[Array], responses: list[Array]
) -> tuple[Array, Array, Array]:
    """Mix probes into pairs that do not undo each other's updates, with |curvature| along each.

    Returns
    -------
    steps, changes, curvatures
        The last are j's over the base's, with their signs, in rising order.
    """
    steps, changes = np.array(probes), np.array(responses)
    images = np.array([base(step) for step in steps])
    gram, cross = base.layout.sum([steps @ images.T, steps @ changes.T])
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = squares > DEPENDENT * squares.max()
    whitening = (axes[:, kept] / np.sqrt(squares[kept])).T / lengths
    curvatures, axes = np.linalg.eigh(whitening @ (cross + cross.T) / 2 @ whitening.T)
    mixing = axes.T @ whitening
    steps, images, changes = mixing @ steps, mixing @ images, mixing @ changes
    wanted = np.maximum(np.abs(curvatures), LEAST_MEASURED)
    changes += (np.diag(wanted) - (mixing @ cross @ mixing.T).T) @ images
    is_flat = wanted == LEAST_MEASURED
    changes[is_flat] = LEAST_MEASURED * images[is_flat]
    return steps, changes, np.where(is_flat, 0.0, curvatures)
