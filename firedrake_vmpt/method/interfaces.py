"""What the method is given: a problem and a metric."""

from typing import Protocol, Self

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..subproblem.admissible import AdmissibleSet
from .kinks import Kinks
from .multipliers import Multipliers
from .parts import Parts
from .springs import Springs


class Point(Protocol):
    """A control x, with j and the nonlinear constraints c there. Each is computed when asked for.

    Values are infinite, and derivatives NaN, where they are not defined.
    """

    @property
    def x(self) -> Array: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def ignored(self) -> Array | None:
        """A part of j' that is only a discretisation error, and that ``gradient`` leaves out."""

    @property
    def constraints(self) -> Array: ...

    @property
    def jacobian(self) -> Array:
        """c'(x), with one dual vector in each row."""

    @property
    def kinks(self) -> Kinks | None:
        """The model of a j that has kinks. ``gradient`` is then only typical of its pieces."""

    @property
    def springs(self) -> Springs | None: ...

    @property
    def levels(self) -> Array:
        """The functionals of which j is the largest."""

    @property
    def limited(self) -> Array:
        """The values u that have multipliers. Their term is part of ``value`` and ``gradient``."""

    def reach(self, step: Array) -> float:
        """Return the multiple of a step beyond which the metric here means nothing."""

    def pull_back(self, duals: Array) -> Array:
        """Return the derivative of ⟨duals, u⟩."""


class Problem(Protocol):
    """min j(x) over an admissible set, with lower ≤ c(x) ≤ upper."""

    admissible: AdmissibleSet
    lower: Array
    upper: Array
    parts: Parts
    multipliers: Multipliers | None

    def at(self, x: Array) -> Point: ...

    def with_multipliers(self, multipliers: Multipliers) -> Self: ...


class VariableMetric(Protocol):
    """The inner product a_k. It is a value: what it learns gives a new one."""

    @property
    def scalings(self) -> tuple[float, float]:
        """The defaults for the first and the largest λ."""

    @property
    def accuracy(self) -> float:
        """The default relative error of the subproblem's solution."""

    def operator(self, point: Point) -> Operator: ...

    def learned(self, point: Point, step: Array, change: Array) -> Self:
        """Take in a step from the point, and the change in the derivative along it."""

    def retreated(self) -> Self | None:
        """Move towards the base metric after a failure, unless this is there already."""

    def stiffened(self) -> Self | None:
        """Respond to negative curvature, unless nothing can be done."""

    def rescaled(self, factors: Array) -> Self:
        """Multiply the curvature of the base by a factor for each entry, and forget the rest."""

    def afresh(self) -> Self:
        """Forget what was learned, since the function to minimise is another one."""
