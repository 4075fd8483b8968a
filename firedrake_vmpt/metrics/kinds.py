"""The metrics that are sparse matrices, as users write them."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import ufl

from ..fem.measures import Weight, is_zero
from .base import SparseMetric


@dataclass(frozen=True, eq=False, repr=False)
class L2(SparseMetric):
    """a(p, y) = weight·∫ p·y.

    Parameters
    ----------
    weight
        A positive number, ``Constant`` or expression.
    lumped
        Use the diagonal of the mass matrix, scaled to the same total.
    """

    weight: Weight = 1
    lumped: bool = False

    def __post_init__(self) -> None:
        _check_weights("L2", self.weight)

    def __repr__(self) -> str:
        return f"L2({_shown(self.weight)}{', lumped=True' if self.lumped else ''})"


@dataclass(frozen=True, eq=False, repr=False)
class H1(SparseMetric):
    """a(p, y) = weight·∫ ∇p:∇y + l2·∫ p·y.

    If ``l2`` is 0 and the constraints allow a constant to be added to the control, then
    l2 = weight/vol(Ω)^(2/d) is used, since the seminorm cannot see such a step.
    """

    weight: Weight = 1
    l2: Weight = 0

    def __post_init__(self) -> None:
        _check_weights("H1", self.weight, self.l2)

    def __repr__(self) -> str:
        l2 = "" if is_zero(self.l2) else f", l2={_shown(self.l2)}"
        return f"H1({_shown(self.weight)}{l2})"


@dataclass(frozen=True, eq=False, repr=False)
class Euclidean(SparseMetric):
    """a(p, y) = weight·Σᵢ pᵢyᵢ over the degrees of freedom. It depends on the mesh."""

    weight: Weight = 1

    def __post_init__(self) -> None:
        _check_weights("Euclidean", float(self.weight))

    def __repr__(self) -> str:
        return f"Euclidean({_shown(self.weight)})"


@dataclass(frozen=True, eq=False, repr=False)
class Prior(SparseMetric):
    """a(p, y) = weight·R''(φ)[p, y], where R is the part of j that the state does not reach.

    R is read from the tape. It may use the control through assignments, interpolations,
    projections and other solves with a mass matrix, which is lumped. Where R'' is not positive
    definite, its diagonal is raised until it is. `LBFGS` starts from this weight, and lowers it
    towards 1 as it finds softer directions.
    """

    weight: Weight = 1

    def __post_init__(self) -> None:
        _check_weights("Prior", float(self.weight))

    def __repr__(self) -> str:
        return f"Prior({_shown(self.weight)})"


@dataclass(frozen=True, eq=False, repr=False)
class Density(SparseMetric):
    """a(p, y) = weight·Σᵢ 2(gᵢ + ḡᵢ/10)/dᵢ·pᵢyᵢ, for a density between bounds or on the simplex.

    Here gᵢ is the size of an entry of j'(φ), and ḡ the mean of g spread by the nodal volumes. dᵢ
    is the distance to the bound that lies uphill, plus half the distance between the bounds. That
    is the curvature of Svanberg's approximation of j, with asymptotes that stay where they are.
    """

    weight: Weight = 1

    def __post_init__(self) -> None:
        _check_weights("Density", float(self.weight))

    def __repr__(self) -> str:
        return f"Density({_shown(self.weight)})"


@dataclass(frozen=True, eq=False, repr=False)
class Shape(SparseMetric):
    """a(p, y) = weight·∫ μ·(ε(p):ε(y) + ω(p):ω(y)/10), on the mesh as the control has moved it.

    ε and ω are the symmetric and the skew part of the gradient. The mean of ε costs only 3% of its
    share, and a shift by the mesh's length costs as much as a mean strain of 1. μ = (g/h)²/q has
    the geometric mean 1. Here h is a cell's size before the move, g ≥ 1 the factor by which it has
    grown or shrunk beside the others, and q its quality.
    """

    weight: Weight = 1

    def __post_init__(self) -> None:
        _check_weights("Shape", float(self.weight))

    def __repr__(self) -> str:
        return f"Shape({_shown(self.weight)})"


@dataclass(frozen=True, eq=False)
class FormMetric(SparseMetric):
    """a(p, y) = form(p, y, control), for any symmetric positive bilinear UFL form.

    Parameters
    ----------
    form
        Gets a trial function, a test function and a ``Function`` that holds the iterate. If the
        form uses the iterate, it is assembled again in every iteration.
    """

    form: Callable[[fd.Argument, fd.Argument, fd.Function], ufl.Form]

    def __post_init__(self) -> None:
        if isinstance(self.form, ufl.BaseForm) or not callable(self.form):
            raise TypeError(
                "FormMetric takes a function, as in FormMetric(lambda p, y, control: p * y * dx)."
            )


def _check_weights(name: str, *weights: Weight) -> None:
    for weight in weights:
        is_scalar = isinstance(weight, ufl.classes.Expr) and not weight.ufl_shape
        if not is_scalar and not isinstance(weight, numbers.Real):
            raise TypeError(f"A weight of {name} must be a scalar, not {weight!r}.")
        if isinstance(weight, numbers.Real | fd.Constant) and not 0 <= float(weight) < math.inf:
            raise ValueError(
                f"A weight of {name} is {float(weight)}, which makes the metric indefinite or "
                "undefined. Give a positive, finite weight."
            )
    if all(map(is_zero, weights)):
        raise ValueError(f"The metric {name} is zero. Give it a positive weight.")


def _shown(weight: Weight) -> str:
    is_number = isinstance(weight, numbers.Real | fd.Constant)
    return f"{float(weight):.12g}" if is_number else str(weight)
