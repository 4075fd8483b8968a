"""The rule for λ, the factor on j' in the subproblem."""

from dataclasses import dataclass
from typing import Self

from .interfaces import VariableMetric
from .settings import Settings

# A full step has paid off if it gives this share of the decrease that j' predicts.
PAYOFF = 0.1


@dataclass(frozen=True)
class Scaling:
    """λ, and its value at the last full step that paid off."""

    value: float
    trusted: float = 1.0

    @classmethod
    def first(cls, settings: Settings, metric: VariableMetric) -> Self:
        default = min(metric.scalings[0], settings.lambda_max or metric.scalings[1])
        return cls(settings.lambda_initial or max(default, settings.lambda_min))

    def after(
        self, length: float, gain: float, settings: Settings, metric: VariableMetric
    ) -> "Scaling":
        """Raise λ after a full step and lower it after a shorter one.

        Parameters
        ----------
        gain
            The decrease of j, over the one that j' predicts.
        """
        factor = 1 / settings.lambda_factor if length == 1 else settings.lambda_factor
        largest = settings.lambda_max or max(metric.scalings[1], settings.lambda_initial or 0.0)
        value = min(max(factor * self.value, settings.lambda_min), largest)
        return Scaling(value, self.value if length == 1 and gain >= PAYOFF else self.trusted)
