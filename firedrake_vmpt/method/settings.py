"""The constants of the method."""

from dataclasses import dataclass

from ..linalg.layout import EPSILON

DEFAULT_RTOL = 1e-6
# A run that noise has stopped counts as converged if its residuals are below this.
NEAR = 1e-3
# Whatever may be tried again, such as a probe or a restoration, is tried this often.
MOST_ATTEMPTS = 5
# The relative error of a long sum or of a solve, which may lose a quarter of the digits.
ROUNDING = EPSILON**0.75


@dataclass(frozen=True)
class Settings:
    """The constants of the method. The manual's page on options describes each."""

    tol: float | None = None
    rtol: float | None = None
    ftol: float = 0.0
    constraint_rtol: float = 1e-6
    pointwise_rtol: float = 5e-5
    line_search: str = "armijo"
    armijo_sigma: float = 1e-4
    armijo_beta: float = 0.5
    maxls: int = 50
    lambda_initial: float | None = None
    lambda_min: float = 1e-12
    lambda_max: float | None = None
    lambda_factor: float = 0.75
    subproblem_rtol: float | None = None

    @property
    def relative_tolerance(self) -> float:
        """``rtol``, which has no default once ``tol`` is given."""
        if self.rtol is not None:
            return self.rtol
        return DEFAULT_RTOL if self.tol is None else 0.0
