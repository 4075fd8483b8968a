"""The Hessian as a metric."""

from collections.abc import Callable

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .state import DerivedMetric, State, VariableMetric

SMALLEST_SHIFT = 1e-3
LARGEST_SHIFT = 1e12


class ShiftedHessian(DerivedMetric):
    """a = j''(φ) + s·a₀, where s is zero until negative curvature or a failed search raises it."""

    first_scaling = largest_scaling = 1.0
    accuracy = 1e-3
    has_scale = True

    def __init__(self, base: VariableMetric, hessian: Callable[[Array, Array], Array]) -> None:
        super().__init__(base)
        self._hessian = hessian

    def at(self, state: State) -> Operator:
        base, x, shift = self._base.at(state), state.x, state.shift
        sparse, scale = base.sparse, base.scale * (1 + shift)

        def action(v: Array) -> Array:
            # The sparse part is there to precondition, so it is taken out again.
            product = self._hessian(x, v) - scale * sparse(v)
            return product + shift * base(v) if shift else product

        return Operator(sparse, scale, action=action)

    def learn(self, state: State, x: Array, change: Array) -> None:
        state.shift = state.shift / 3 if state.shift > SMALLEST_SHIFT else 0.0

    def retreat(self, state: State) -> bool:
        if state.shift >= 1:
            return False
        state.shift = 1.0
        return True

    def stiffen(self, state: State) -> bool:
        state.shift = max(5 * state.shift, 10 * SMALLEST_SHIFT)
        return state.shift < LARGEST_SHIFT
