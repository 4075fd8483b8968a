"""The second-order metric."""

from ..core.state import DerivedMetric, State, VariableMetric
from ..linalg.operator import Operator
from ..tape.model import Model


class StateCurvature(DerivedMetric):
    """a = a₀ + 2 Σ w·Bᵀ A⁻¹ B, over the state equations A(φ)u = f, with B = ∂(A(φ)u)/∂φ."""

    first_scaling = largest_scaling = 1.0

    def __init__(self, base: VariableMetric, model: Model) -> None:
        super().__init__(base)
        self._model = model

    def at(self, state: State) -> Operator:
        return self._base.at(state).plus_action(self._model.at(state.x).state_curvature)
