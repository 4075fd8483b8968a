"""The metrics that users write."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl


class Metric:
    """The base class of all metrics."""


@dataclass(frozen=True, eq=False, repr=False)
class L2(Metric):
    """a(p, y) = weight·∫ p·y.

    Parameters
    ----------
    weight
        A positive number, ``Constant`` or expression.
    lumped
        Use the diagonal of the mass matrix, scaled to the same total.
    """

    weight: Any = 1
    lumped: bool = False

    def __post_init__(self) -> None:
        _check_weights("L2", self.weight)

    def __repr__(self) -> str:
        return f"L2({_shown(self.weight)}{', lumped=True' if self.lumped else ''})"


@dataclass(frozen=True, eq=False, repr=False)
class H1(Metric):
    """a(p, y) = weight·∫ ∇p:∇y + l2·∫ p·y.

    If ``l2`` is 0 and the constraints allow a constant to be added to the control, then
    l2 = weight/vol(Ω)^(2/d) is used, since the seminorm cannot see such a step.
    """

    weight: Any = 1
    l2: Any = 0

    def __post_init__(self) -> None:
        _check_weights("H1", self.weight, self.l2)

    def __repr__(self) -> str:
        l2 = "" if is_zero(self.l2) else f", l2={_shown(self.l2)}"
        return f"H1({_shown(self.weight)}{l2})"


@dataclass(frozen=True, eq=False, repr=False)
class Euclidean(Metric):
    """a(p, y) = weight·Σᵢ pᵢyᵢ over the degrees of freedom. It depends on the mesh."""

    weight: Any = 1

    def __post_init__(self) -> None:
        _check_weights("Euclidean", float(self.weight))

    def __repr__(self) -> str:
        return f"Euclidean({_shown(self.weight)})"


@dataclass(frozen=True, eq=False)
class FormMetric(Metric):
    """a(p, y) = form(p, y, control), for any symmetric positive bilinear UFL form.

    Parameters
    ----------
    form
        Gets a trial function, a test function and a ``Function`` that holds the iterate. If the
        form uses the iterate, it is assembled again in every iteration.
    """

    form: Callable[[Any, Any, Any], Any]

    def __post_init__(self) -> None:
        if isinstance(self.form, ufl.BaseForm) or not callable(self.form):
            raise TypeError(
                "FormMetric takes a function, as in FormMetric(lambda p, y, control: p * y * dx)."
            )


@dataclass(frozen=True, eq=False, repr=False)
class LBFGS(Metric):
    """The BFGS update a ← a - a(p,·)a(p,·)/a(p,p) + ⟨y,·⟩⟨y,·⟩/⟨y,p⟩ of another metric.

    Here p is a step and y the change in j' along it. Pairs with ⟨y,p⟩ ≤ 0 are skipped.

    Parameters
    ----------
    base
        A metric, a list with one for each control, or None to have one fitted.
    memory
        The number of pairs that are kept.
    """

    base: Any = None
    memory: int = 10

    def __post_init__(self) -> None:
        check_metric(self.base)
        if not isinstance(self.memory, numbers.Integral) or self.memory < 1:
            raise ValueError(f"The memory of LBFGS is {self.memory!r}. Give an integer ≥ 1.")

    def __repr__(self) -> str:
        return f"LBFGS({self.base!r}{'' if self.memory == 10 else f', memory={self.memory}'})"


@dataclass(frozen=True, eq=False, repr=False)
class _OnBase(Metric):
    base: Any = None

    def __post_init__(self) -> None:
        check_metric(self.base)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.base!r})"


class SecondOrder(_OnBase):
    """a = base + 2·Bᵀ A⁻¹ B, for a state equation A(φ)u = f with B = ∂(A(φ)u)/∂φ.

    A and B are taken from the tape, and A must be symmetric positive definite. With several
    load cases, the terms add up. Each product costs one back-substitution for each of them.
    """


class Newton(_OnBase):
    """a = j''(φ) + s·base, with s = 0 wherever the Hessian is positive definite.

    ``base`` also preconditions the Hessian, so it should model the highest derivatives in j.
    """


def check_metric(metric: Any) -> None:
    for item in metric if isinstance(metric, list | tuple) else [metric]:
        if item is not None and not isinstance(item, Metric):
            raise TypeError(
                f"{item!r} is not a metric. Use an object such as L2(), H1(weight) or "
                "LBFGS(H1(weight)), or a list with one for each control."
            )


def is_zero(weight: Any) -> bool:
    return isinstance(weight, numbers.Real | fd.Constant) and float(weight) == 0


def _check_weights(name: str, *weights: Any) -> None:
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


def _shown(weight: Any) -> str:
    return (
        f"{float(weight):.12g}" if isinstance(weight, numbers.Real | fd.Constant) else str(weight)
    )
