"""The update of λ, the factor on F' in the subproblem (Blank and Rupprecht).

With the option ``lambda_factor`` = κ, and within the limits on λ:

    λ ← λ/κ  after a full step,   λ ← κ·λ  after a shorter one.
"""

from dataclasses import dataclass
from typing import Self

from .settings import Settings

# A full step is successful if its actual reduction is this fraction of the predicted one.
SUCCESSFUL_RATIO = 0.1


@dataclass(frozen=True)
class Scaling:
    """λ, and its value at the last successful full step."""

    value: float
    trusted: float = 1.0

    @classmethod
    def first(cls, settings: Settings, defaults: tuple[float, float]) -> Self:
        """``defaults`` are the metric's first and largest λ."""
        default = min(defaults[0], settings.lambda_max or defaults[1])
        return cls(settings.lambda_initial or max(default, settings.lambda_min))

    def after(
        self, length: float, ratio: float, settings: Settings, defaults: tuple[float, float]
    ) -> "Scaling":
        """Take in a step of this α, and its ``ratio`` of actual to predicted reduction."""
        factor = 1 / settings.lambda_factor if length == 1 else settings.lambda_factor
        largest = settings.lambda_max or max(defaults[1], settings.lambda_initial or 0.0)
        value = min(max(factor * self.value, settings.lambda_min), largest)
        is_successful = length == 1 and ratio >= SUCCESSFUL_RATIO
        return Scaling(value, self.value if is_successful else self.trusted)
