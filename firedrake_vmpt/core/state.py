"""What the loop works on: its constants, its state, and the two things that it is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator


@dataclass(frozen=True)
class Settings:
    """The constants of the method. The manual's page on options describes each."""

    tol: float | None = None
    rtol: float | None = None
    ftol: float = 0.0
    constraint_rtol: float = 1e-6
    line_search: str = "armijo"
    armijo_sigma: float = 1e-4
    armijo_beta: float = 0.5
    maxls: int = 50
    lambda_initial: float | None = None
    lambda_min: float = 1e-12
    lambda_max: float | None = None
    lambda_factor: float = 0.75
    subproblem_rtol: float | None = None


@dataclass
class State:
    """All that the next iteration depends on, and so all that a checkpoint holds.

    Attributes
    ----------
    scaling, trusted_scaling
        λ, and its value at the last full step that paid off.
    step_length, step_norm
        α and the size of the step that led here.
    pairs
        The quasi-Newton memory: steps, and the changes in j' along them.
    shift
        The multiple of the base metric that makes the Hessian definite.
    penalty
        The part of ``value`` that stands for the nonlinear constraints, and not for j.
    violations, multipliers, weights, stiffnesses
        For each nonlinear constraint: by how much it is missed, μ, and the penalty's ν and ρ.
    """

    x: Array
    value: float
    gradient: Array
    scaling: float
    trusted_scaling: float = 1.0
    index: int = 0
    step_length: float = 0.0
    step_norm: float = 0.0
    largest_step: float = 0.0
    first_stationarity: float = 0.0
    pairs: list[tuple[Array, Array]] = field(default_factory=list)
    shift: float = 0.0
    penalty: float = 0.0
    violations: Array = field(default_factory=lambda: np.zeros(0))
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    stiffnesses: Array = field(default_factory=lambda: np.zeros(0))


class Objective(Protocol):
    """j and its derivative as a dual vector."""

    @property
    def noise(self) -> float:
        """The relative error in j that the tolerances of its solvers allow."""

    def value(self, x: Array) -> float:
        """Return j(x), or infinity where the state equation cannot be solved."""

    def derivative(self, x: Array) -> Array:
        """Return j'(x)."""


class VariableMetric(ABC):
    """The inner products a_k.

    Attributes
    ----------
    first_scaling, largest_scaling
        Defaults for λ. A metric that models the Hessian has no use for λ > 1.
    accuracy
        The default relative error of the subproblem's solution.
    has_scale
        Whether the metric is known to be of the size of j's curvature from the start.
    """

    first_scaling = 0.005
    largest_scaling = 1e12
    accuracy = 0.05
    has_scale = False

    @abstractmethod
    def at(self, state: State) -> Operator:
        """Return the inner product at the iterate."""

    def learn(self, state: State, x: Array, change: Array) -> None:  # noqa: B027
        """Take in the step from the iterate to x, and the change in j' along it."""

    def assemble_again(self) -> None:  # noqa: B027
        """Take in that a constant in a form may have changed."""

    def retreat(self, state: State) -> bool:
        """Move towards the base metric after a failure. Return False if already there."""
        return False

    def stiffen(self, state: State) -> bool:
        """Respond to negative curvature. Return False if nothing can be done."""
        return self.retreat(state)


class DerivedMetric(VariableMetric):
    """A metric that is built on another one, and passes on whatever it does not handle."""

    def __init__(self, base: VariableMetric) -> None:
        self._base = base
        self.has_scale = self.has_scale or base.has_scale

    def at(self, state: State) -> Operator:
        return self._base.at(state)

    def learn(self, state: State, x: Array, change: Array) -> None:
        self._base.learn(state, x, change)

    def assemble_again(self) -> None:
        self._base.assemble_again()

    def retreat(self, state: State) -> bool:
        return self._base.retreat(state)

    def stiffen(self, state: State) -> bool:
        return self._base.stiffen(state)
