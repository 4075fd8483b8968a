"""The update of λ, the factor on F' in the subproblem (Blank and Rupprecht).

With the option ``lambda_factor`` = κ, and within the limits on λ:

    λ ← λ/κ  after a full step,   λ ← κ·λ  after a shorter one.
"""

from dataclasses import dataclass
from typing import Self

from .settings import Settings


@dataclass(frozen=True)
class Scaling:
    """λ."""

    value: float

    @classmethod
    def first(cls, settings: Settings, defaults: tuple[float, float]) -> Self:
        """``defaults`` are the metric's first and largest λ."""
        default = min(defaults[0], settings.lambda_max or defaults[1])
        return cls(settings.lambda_initial or max(default, settings.lambda_min))

    def after(self, length: float, settings: Settings, defaults: tuple[float, float]) -> "Scaling":
        """Take in a step of this α."""
        factor = 1 / settings.lambda_factor if length == 1 else settings.lambda_factor
        largest = settings.lambda_max or max(defaults[1], settings.lambda_initial or 0.0)
        return Scaling(min(max(factor * self.value, settings.lambda_min), largest))
