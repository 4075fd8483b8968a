"""The subproblem, min q(v) = ½ vᵀAv + gᵀv over a set that contains 0, and its solvers' protocol."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Protocol

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError, Operator
from .admissible import AdmissibleSet
from .budget import PRODUCT, Breakdown, Budget
from .projection import DiagonalProjection

# Relative to the diagonal. Rounding in the sparse part cannot explain a curvature below this.
NEGATIVE_CURVATURE = -1e-11
# The low-rank term's rounding is only estimated, so it must be beaten by this factor.
ROUND_OFF_MARGIN = 16
# Up to this many entries, a dense eigenproblem costs no more than Python's overhead on a face.
MOST_DENSE_ENTRIES = 64

NOT_SMOOTH = "Keep the control away from points where the model is not smooth, with bounds."
BAD_PRODUCT = f"A product with the metric or the Hessian is NaN or infinite. {NOT_SMOOTH}"
OVERFLOW = "The subproblem's step overflows. Scale the objective down, or the metric up."


class Status(Enum):
    """How a solve ended.

    Attributes
    ----------
    SOLVED
        The step has the accuracy that was asked for.
    INEXACT
        The limit on the work, or rounding, came first. The step is admissible, with q ≤ 0.
    FAILED
        The data are not finite, or the linear algebra failed. The step is zero.
    INTERRUPTED
        The solver was asked to stop. The step is the best admissible one so far.
    """

    SOLVED = auto()
    INEXACT = auto()
    FAILED = auto()
    INTERRUPTED = auto()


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
    detail
        Unless the status is SOLVED, its cause and what to do about it.
    """

    step: Array
    multipliers: Array
    work: int
    status: Status = Status.SOLVED
    detail: str = ""


@dataclass(frozen=True)
class Quadratic:
    """One subproblem, with A = ``operator`` and g = ``linear``.

    Attributes
    ----------
    modes
        The dominant modes of A, which projections take into account on top of its diagonal.
    budget
        What products, factorisations and projections are counted in. Each solve brings its own.
    """

    operator: Operator
    linear: Array
    admissible: AdmissibleSet
    modes: Array | None = None
    budget: Budget = field(default_factory=Budget)

    @cached_property
    def is_dense(self) -> bool:
        """Whether A is a diagonal plus a low-rank term, and small enough to write out."""
        operator = self.operator
        is_explicit = operator.columns is not None and operator.action is None
        is_small = operator.layout.global_size <= MOST_DENSE_ENTRIES
        return is_explicit and is_small and operator.sparse.is_diagonal

    @cached_property
    def project(self) -> DiagonalProjection:
        return DiagonalProjection(self.admissible, self.operator.diagonal, self.modes, self.budget)

    @cached_property
    def origin(self) -> Point:
        return Point(np.zeros_like(self.linear), self.linear, 0.0)

    def check_finite(self) -> None:
        """Raise `Breakdown` if any stored number is NaN, or infinite without being a limit."""
        operator = self.operator
        steps = self.admissible
        low_rank = [] if operator.columns is None else [operator.columns, operator.middle]
        limits = (steps.lower, steps.upper, steps.row_lower, steps.row_upper)
        parts = {
            "The derivative": [self.linear],
            "The metric's matrix": [operator.scale * operator.sparse.row_sums],
            "The metric's low-rank term": low_rank,
            "A constraint": [steps.rows],
        }
        flaws = [not all(np.isfinite(array).all() for array in part) for part in parts.values()]
        flaws[-1] |= any(np.isnan(limit).any() for limit in limits)
        for name, is_flawed in zip(parts, operator.layout.sum(flaws), strict=True):
            if is_flawed:
                raise Breakdown(f"{name} has entries that are NaN or infinite. {NOT_SMOOTH}")

    def product(self, v: Array) -> Array:
        """Return Av, and count the work."""
        self.budget.spend(PRODUCT)
        return self.finite(self.operator(self.finite(v)), BAD_PRODUCT)

    def at(self, v: Array, product: Array | None = None) -> Point:
        """Evaluate at v. Pass Av as ``product`` where it is known."""
        gradient = (self.product(v) if product is None else product) + self.linear
        value = self.operator.layout.dot(v, gradient + self.linear) / 2
        if not np.isfinite(value):
            raise Breakdown(OVERFLOW)
        return Point(v, gradient, value)

    def curvature(self, v: Array, product: Array) -> float:
        """Return vᵀAv from Av. Raise `NegativeCurvatureError` if it is negative beyond rounding."""
        operator = self.operator
        curvature = operator.layout.dot(v, product)
        if curvature < 0:
            least = NEGATIVE_CURVATURE * operator.layout.dot(v, operator.diagonal * v)
            if curvature < least - ROUND_OFF_MARGIN * operator.low_rank_round_off(v):
                raise NegativeCurvatureError
        return curvature

    def along(self, start: Point, move: Array) -> Point:
        """Minimise q on the segment from ``start`` to ``start + move``."""
        curvature = self.curvature(move, self.product(move))
        slope = self.operator.layout.dot(move, start.gradient)
        length = 1.0 if curvature <= max(-slope, 0.0) else max(-slope / curvature, 0.0)
        return self.at(self.admissible.move(start.v, length * move))

    def change(self, start: Point, end: Point) -> float:
        """Return q(end) - q(start), without the cancellation of that difference."""
        return self.operator.layout.dot(end.v - start.v, end.gradient + start.gradient) / 2

    def nearest_on_face(self, v: Array, sides: Array) -> Point:
        """Project v, keeping the active bounds ``sides`` unless that face is far away."""
        admissible = self.admissible
        face = replace(
            admissible,
            lower=np.where(sides > 0, admissible.upper, admissible.lower),
            upper=np.where(sides < 0, admissible.lower, admissible.upper),
        )
        onto_face = DiagonalProjection(face, self.operator.diagonal, self.modes, self.budget)
        nearest = onto_face(v, v, fallback=self.origin.v)
        return self.at(nearest.x if nearest.is_admissible else self.project(v, v).x)

    def finite(self, vector: Array, message: str = OVERFLOW) -> Array:
        """Return ``vector``, or raise `Breakdown` on all ranks if it is not finite."""
        if self.operator.layout.any(not np.isfinite(vector).all()):
            raise Breakdown(message)
        return vector


class SubproblemSolver(Protocol):
    """What the loop asks of a subproblem solver."""

    def solve(self, problem: Quadratic, accuracy: float) -> Solution:
        """Minimise q, to a relative error of about ``accuracy`` in the norm of A."""

    def close(self) -> None:
        """Free the factors and work space."""
