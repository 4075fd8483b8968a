"""Limited-memory BFGS updates of any operator, in compact form."""

import numpy as np

from ..linalg.layout import Array, Layout
from ..linalg.operator import Operator

# A pair counts only if its curvature is at least this share of what its terms add up to.
LEAST_CURVATURE = 1e-10
# Pairs that repeat each other make N singular, to about this share of its size.
DEPENDENT = 1e-14


def is_curved(layout: Layout, step: Array, change: Array) -> bool:
    curvature, terms = layout.sum([step @ change, np.abs(step) @ np.abs(change)])
    return bool(curvature > LEAST_CURVATURE * terms)


def bfgs(base: Operator, steps: Array, changes: Array) -> Operator:
    """Return θa₀ - Wᵀ N⁻¹ W, with W = [θa₀P; Y] and N = [[θ a₀(P, P), L], [Lᵀ, -D]].

    The rows of P and Y are the steps and the changes in j'. L and D are the strictly lower and
    the diagonal part of P Yᵀ. θ is 1, unless j's curvature along all the steps is above that of
    the base a₀, or below it: then θ is the nearest of those ratios.
    """
    images = np.array([base(step) for step in steps])
    gram, cross = base.layout.sum([steps @ images.T, steps @ changes.T])
    if np.any(np.diag(gram) <= 0):
        return base
    curvatures = np.diag(cross) / np.diag(gram)
    scale = np.clip(1.0, curvatures.min(), curvatures.max())
    lower = np.tril(cross, -1)
    small = np.block([[scale * gram, lower], [lower.T, -np.diag(np.diag(cross))]])
    lengths = np.sqrt(np.abs(np.diag(small)))
    middle = -np.linalg.pinv(small / np.outer(lengths, lengths), rcond=DEPENDENT, hermitian=True)
    columns = np.vstack([scale * images, changes])
    columns /= lengths[:, None]
    return base.times(scale).plus_low_rank(columns, middle)
