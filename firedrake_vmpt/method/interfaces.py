"""What the method is given: a problem, the terms of its objective, and a metric.

The problem is

    min  F(x) = j(x) + Σ terms(x)   over x in Φ,   with  lower ≤ c(x) ≤ upper.

Φ is convex and holds every iterate (Blank and Rupprecht). c is nonlinear and holds at the end.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from .direction import Direction, Solve, Subproblem
from .parts import Parts
from .settings import NEAR, Settings


@dataclass(frozen=True)
class Residuals:
    """How far some constraints are from feasibility and complementarity, relative to their sizes.

    Attributes
    ----------
    is_feasible, is_complementary
        Whether each is within the tolerance of its own kind of constraint.
    """

    feasibility: float = 0.0
    complementarity: float = 0.0
    is_feasible: bool = True
    is_complementary: bool = True

    @property
    def is_near(self) -> bool:
        """Whether complementarity is close enough for a run that noise has stopped."""
        return self.is_complementary or self.complementarity <= NEAR

    @classmethod
    def within(
        cls, feasibility: float, complementarity: float, tolerance: float, settings: Settings
    ) -> Self:
        """A slack costs accuracy and not feasibility, so it may be as large as ``rtol``."""
        is_complementary = complementarity <= max(tolerance, settings.relative_tolerance)
        return cls(feasibility, complementarity, feasibility <= tolerance, is_complementary)

    @classmethod
    def worst(cls, several: Iterable["Residuals"]) -> Self:
        items = [Residuals(), *several]
        return cls(
            max(item.feasibility for item in items),
            max(item.complementarity for item in items),
            all(item.is_feasible for item in items),
            all(item.is_complementary for item in items),
        )


@dataclass(frozen=True)
class InnerProgress:
    """How far the minimisation has got, for a term that has an outer iteration around it.

    Attributes
    ----------
    index
        The number of steps so far.
    predicted_reduction
        What further steps are expected to lower F by.
    is_finished
        Whether no further step is worth taking.
    """

    index: int
    predicted_reduction: float
    is_finished: bool
    settings: Settings
    direction: Direction


class LocalTerm:
    """One term of F at one point. As it stands here it adds nothing: override what yours does.

    Attributes
    ----------
    penalty
        What the term adds to F, but not to the objective that users see.
    needs_restoration
        Whether the term's outer iteration has just given up on meeting its limits.
    suits_asymptotes
        Whether F and F' describe it well enough for long steps without a line search.
    """

    penalty = 0.0
    suits_asymptotes = False
    needs_restoration = False

    @property
    def infeasibility(self) -> float:
        """Half the mean square of the relative violations, if the term has limits."""
        return 0.0

    @property
    def infeasibility_gradient(self) -> Array | float:
        return 0.0

    def objective(self, inner: float) -> float:
        """Return the objective with this term, given that of j and the earlier terms."""
        return inner

    def gradient(self, inner: Callable[[], Array]) -> Array:
        """Likewise for F'. What `solve` holds exactly may be left out."""
        return inner()

    def solve(self, subproblem: Subproblem, inner: Solve) -> Direction:
        """Solve the subproblem with this term's own model in it, by calls of ``inner``."""
        return inner(subproblem)

    def lagrangian_gradient(self, gradient: Array, direction: Direction) -> Array:
        """Turn F' into the derivative whose curvature the metric has to learn."""
        return gradient

    def unmodelled_change(self, step: Array) -> float:
        """Return the first-order change of F along a step that `gradient` leaves out on purpose."""
        return 0.0

    def longest_step(self, step: Array) -> float:
        """Return the largest multiple of a step that may be tried."""
        return math.inf

    def penalty_slope(self, trial: Self) -> Callable[[float], float] | None:
        """Return a model of the penalty's derivative on the way to a trial, from t = 0 to 1."""
        return None

    def corrected(self, trial: Self, direction: Direction, required: float) -> Self | None:
        """Return a second-order correction of the model, if that may change F by ``required``."""
        return None

    def residuals(self, direction: Direction, settings: Settings) -> Residuals:
        """Measure the term's part of the KKT conditions."""
        return Residuals()

    def kink_normals(self, direction: Direction) -> Sequence[Array]:
        """Return the dual vectors that a step must keep at 0, for F to be smooth along it."""
        return ()

    def modelled_part(self, dual: Array) -> Array:
        """Take from a dual vector what `gradient` would leave out of it."""
        return dual

    def for_probes(self, problem: "Problem") -> "Problem":
        """Return the problem without any curvature that sets in only beside this point."""
        return problem

    def outer_update(self, progress: InnerProgress) -> "Problem | None":
        """Return the next problem of an outer iteration if it is due."""
        return None


class Point(Protocol):
    """A control x, with F and c there. Derivatives are computed when they are asked for.

    Values are infinite, and derivatives NaN, where they are not defined.
    """

    @property
    def x(self) -> Array: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def constraints(self) -> Array: ...

    @property
    def jacobian(self) -> Array:
        """c'(x), with one dual vector in each row."""

    @property
    def terms(self) -> Sequence[LocalTerm]: ...


class Problem(Protocol):
    """The set Φ, the limits on c, and a way to evaluate."""

    admissible: AdmissibleSet
    lower: Array
    upper: Array
    parts: Parts

    @property
    def random_vector(self) -> Array:
        """A fixed vector of size about 1 that has no symmetry, the same on any number of ranks."""

    def at(self, x: Array) -> Point: ...


class VariableMetric(Protocol):
    """The inner product a. It is a value: what it learns gives a new one."""

    @property
    def scalings(self) -> tuple[float, float]:
        """The defaults for the first and the largest λ."""

    @property
    def accuracy(self) -> float:
        """The default relative error of the subproblem's solution."""

    @property
    def allows_asymptotes(self) -> bool:
        """Whether all controls are densities, whose layout moving asymptotes can find."""

    def operator(self, point: Point) -> Operator: ...

    def updated(self, point: Point, s: Array, y: Array) -> Self:
        """Take in the step s from the point, and the change y in the derivative along it."""

    def restarted(self) -> Self | None:
        """Move towards the base metric after a failed search, unless this is there already."""

    def regularised(self) -> Self | None:
        """Respond to negative curvature in the subproblem, unless nothing can be done."""

    def rescaled(self, factors: Array) -> Self:
        """Multiply the curvature of the base by a factor for each entry, and forget the rest."""

    def without_memory(self) -> Self:
        """Forget what was learned, since the function to minimise is another one."""
