"""What a metric is given, and what it must provide."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self, TypeAlias

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..tape.model import Evaluation

Memory: TypeAlias = Mapping[str, float | tuple[Array, ...]]
Choice: TypeAlias = "Metric | SparseMetric | list[Choice] | tuple[Choice, ...] | None"

# The paper's first λ, and a largest one that no run reaches.
PAPERS_SCALINGS = (0.005, 1e12)


class SparseMetric:
    """A metric that is a sparse matrix on one control."""


@dataclass(frozen=True)
class Context:
    """What a `Metric` builds on.

    Attributes
    ----------
    base
        The operator of the base metric.
    memory
        What the metric's `learn` returned last. It starts empty.
    evaluation
        j at the iterate: its ``x``, ``value``, ``gradient`` and ``hessian(v)``.
    """

    base: Operator
    memory: Memory
    evaluation: Evaluation


@dataclass(frozen=True, eq=False, repr=False)
class Metric:
    """A metric that builds on another one, for all controls together. Subclass it to add your own.

    Vectors are NumPy arrays of the degrees of freedom that a rank owns. A metric never changes:
    what it remembers is a dictionary of numbers and tuples of vectors, which checkpoints store.

    Parameters
    ----------
    base
        A metric, a list with one for each control, or None to have one fitted.
    """

    base: Choice = None

    # Of several, the one with the highest rank is applied last.
    _rank: ClassVar[int] = 0
    _accuracy: ClassVar[float] = 0.05
    _needs_tangents: ClassVar[bool] = False
    # The first λ and the largest. A model of the Hessian needs no longer step than its own.
    _scalings: ClassVar[tuple[float, float]] = (1.0, 1.0)

    def __post_init__(self) -> None:
        check_metric(self.base)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.base!r})"

    def build(self, context: Context) -> Operator:
        """Return the inner product at an iterate.

        Start from ``context.base``, and use its ``times(factor)``, ``plus_action(function)`` and
        ``plus_low_rank(rows, matrix)``. ``context.base.layout.dot`` sums over the ranks.
        """
        raise NotImplementedError(f"{type(self).__name__} must define build(context).")

    def learn(self, context: Context, step: Array, change: Array) -> Memory:
        """Return the memory after a step, along which j' has changed by ``change``."""
        return context.memory

    def retreat(self, memory: Memory) -> Memory | None:
        """Return a memory that is closer to the base, after a failed search, or None."""
        return {} if memory else None

    def stiffen(self, memory: Memory) -> Memory | None:
        """Return a memory that gives a stiffer metric, after negative curvature, or None."""
        return self.retreat(memory)

    def _over(self, base: Choice) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, "base", base)
        return twin

    def _joined(self, other: "Metric") -> "Metric":
        """Return the one metric that stands for two of the same rank."""
        if type(self) is not type(other):
            names = f"{type(self).__name__} and {type(other).__name__}"
            raise ValueError(f"{names} both model j's curvature. Use only one.")
        return self


def check_metric(metric: object) -> None:
    if isinstance(metric, list | tuple):
        for item in metric:
            check_metric(item)
    elif metric is not None and not isinstance(metric, Metric | SparseMetric):
        raise TypeError(
            f"{metric!r} is not a metric. Use an object such as L2(), H1(weight) or "
            "LBFGS(H1(weight)), or a list with one for each control."
        )
