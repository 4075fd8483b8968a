"""Limited-memory BFGS updates of any metric, in compact form."""

import numpy as np

from ..linalg.layout import Array, Layout
from ..linalg.operator import Operator
from .state import DerivedMetric, State, VariableMetric

# A pair counts only if its curvature is at least this share of what its terms add up to.
LEAST_CURVATURE = 1e-10


class QuasiNewton(DerivedMetric):
    """a = θa₀ - Wᵀ N⁻¹ W, with W = [θa₀P; Y] and N = [[θ a₀(P, P), L], [Lᵀ, -D]].

    The rows of P and Y are the last ``memory`` steps and changes in j'. L and D are the strictly
    lower and the diagonal part of P Yᵀ. θ is 1, unless j's curvature along all the steps is
    above that of the base a₀, or below it: then θ is the nearest of those ratios.
    """

    first_scaling = largest_scaling = 1.0

    def __init__(self, base: VariableMetric, memory: int, layout: Layout) -> None:
        super().__init__(base)
        self._memory, self._layout = memory, layout

    def at(self, state: State) -> Operator:
        base = self._base.at(state)
        if not state.pairs:
            return base
        steps, changes = (np.array(vectors) for vectors in zip(*state.pairs, strict=True))
        images = np.array([base(step) for step in steps])
        gram, cross = self._layout.sum([steps @ images.T, steps @ changes.T])
        if np.any(np.diag(gram) <= 0):
            return base
        curvatures = np.diag(cross) / np.diag(gram)
        scale = np.clip(1.0, curvatures.min(), curvatures.max())
        lower = np.tril(cross, -1)
        small = np.block([[scale * gram, lower], [lower.T, -np.diag(np.diag(cross))]])
        lengths = np.sqrt(np.abs(np.diag(small)))
        middle = -np.linalg.pinv(small / np.outer(lengths, lengths), rcond=1e-14, hermitian=True)
        columns = np.vstack([scale * images, changes])
        columns /= lengths[:, None]
        return base.times(scale).plus_low_rank(columns, middle)

    def learn(self, state: State, x: Array, change: Array) -> None:
        self._base.learn(state, x, change)
        step = x - state.x
        curvature, terms = self._layout.sum([step @ change, np.abs(step) @ np.abs(change)])
        if curvature > LEAST_CURVATURE * terms:
            state.pairs = [*state.pairs, (step, change)][-self._memory :]

    def retreat(self, state: State) -> bool:
        had_pairs, state.pairs = bool(state.pairs), []
        return had_pairs or self._base.retreat(state)

    def stiffen(self, state: State) -> bool:
        return self._base.stiffen(state) or self.retreat(state)
