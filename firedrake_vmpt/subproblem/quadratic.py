"""The subproblem, min q(v) = ½ vᵀAv + gᵀv over a set that holds 0, and its solvers' interface."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .admissible import AdmissibleSet
from .projection import DiagonalProjection


@dataclass(frozen=True)
class Point:
    """A step v with the gradient Av + g and the value q(v)."""

    v: Array
    gradient: Array
    value: float


@dataclass(frozen=True)
class Solution:
    """An admissible step with q(step) ≤ 0.

    Attributes
    ----------
    multipliers
        μ, such that A·step + g + rowsᵀμ vanishes along the free directions.
    work
        The number of steps that the solver took.
    """

    step: Array
    multipliers: Array
    work: int


@dataclass(frozen=True)
class Quadratic:
    """One subproblem, with A = ``operator`` and g = ``linear``.

    Attributes
    ----------
    springs
        Stiff directions of A, which projections take into account on top of its diagonal.
    """

    operator: Operator
    linear: Array
    admissible: AdmissibleSet
    springs: Array | None = None

    @cached_property
    def project(self) -> DiagonalProjection:
        return DiagonalProjection(self.admissible, self.operator.diagonal, self.springs)

    @cached_property
    def origin(self) -> Point:
        return Point(np.zeros_like(self.linear), self.linear, 0.0)

    def at(self, v: Array, product: Array | None = None) -> Point:
        """Evaluate at v. Pass Av as ``product`` where it is known."""
        gradient = (self.operator(v) if product is None else product) + self.linear
        return Point(v, gradient, self.operator.layout.dot(v, gradient + self.linear) / 2)

    def rise(self, start: Point, end: Point) -> float:
        """Return q(end) - q(start), without the cancellation of that difference."""
        return self.operator.layout.dot(end.v - start.v, end.gradient + start.gradient) / 2

    def nearest_holding(self, v: Array, sides: Array) -> Point:
        """Project v, leaving the entries that ``sides`` holds on their bounds if that is near."""
        admissible = self.admissible
        face = replace(
            admissible,
            lower=np.where(sides > 0, admissible.upper, admissible.lower),
            upper=np.where(sides < 0, admissible.lower, admissible.upper),
        )
        onto_face = DiagonalProjection(face, self.operator.diagonal, self.springs)
        nearest = onto_face(v, v, rival=self.origin.v)
        return self.at(nearest.x if nearest.is_admissible else self.project(v, v).x)


class SubproblemSolver(Protocol):
    """What the loop asks of a subproblem solver."""

    def solve(self, problem: Quadratic, accuracy: float) -> Solution:
        """Minimise q, to a relative error of about ``accuracy`` in the norm of A."""

    def close(self) -> None:
        """Free the factors and work space."""
