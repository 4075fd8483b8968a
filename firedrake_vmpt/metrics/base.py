"""The interface of a base metric: a sparse matrix on one control."""

import copy
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from pyadjoint import Control

from ..fem.controls import Field
from ..fem.elements import has_gradient
from ..fem.measures import Weight, as_coefficient, integral, is_zero, lumped, unit_values
from ..linalg.layout import Array
from ..problem.problem import TapedPoint, TapedProblem
from ..tape.snapshot import detached

if TYPE_CHECKING:
    from .prior import LocalTerms

T = TypeVar("T")
# A matrix, or its diagonal if that is all there is.
Block: TypeAlias = PETSc.Mat | Array
# What a checkpoint keeps of a base that the default has chosen: weights by name, for each part.
Weights: TypeAlias = Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class Site:
    """One control of a problem, at the iterate x.

    Attributes
    ----------
    evaluate
        Returns the point at x. A base that does not call it is checked before j is evaluated.
    """

    problem: TapedProblem
    control: int
    x: Array
    evaluate: Callable[[], TapedPoint]
    _kept: dict[object, Any] = field(default_factory=dict)

    @property
    def fields(self) -> list[Field]:
        return self.problem.model.space.fields_of(self.control)

    @property
    def entries(self) -> slice:
        return self.problem.model.space.entries_of(self.control)

    @property
    def name(self) -> str:
        return self.problem.model.space.name(self.control)

    @property
    def is_number(self) -> bool:
        return self.fields[0].is_global

    def once(self, make: Callable[["Site"], T]) -> T:
        """Return what ``make`` gave when it was first called for this control in this run."""
        return self._once(make, self.control)

    def once_per_space(self, make: Callable[["Site"], T]) -> T:
        """Do the same for all controls with the same spaces, as those of a time loop have."""
        return self._once(make, tuple(field.space for field in self.fields))

    def _once(self, make: Callable[["Site"], T], owner: Hashable) -> T:
        if (make, owner) not in self._kept:
            self._kept[make, owner] = make(self)
        return self._kept[make, owner]


@dataclass(frozen=True)
class Suggestion:
    """Why a base suits a control, and with which weights."""

    reason: str
    weights: Weights


@dataclass(frozen=True, eq=False, repr=False)
class BaseMetric:
    """A base metric. A subclass needs `_blocks`, and the default can choose it by two more methods.

    Parameters
    ----------
    adaptive
        Fit its size to j: by Polyak's rule at the start, and then to each step.

    Attributes
    ----------
    _is_hessian
        Whether it is a part of j''. Then its blocks are checked, and given a dominant diagonal if
        they are indefinite. If it is adaptive, they keep their size, and L² is fitted to the rest.
    _wants_long_memory
        Whether many quasi-Newton pairs pay over it, as they do over any adaptive base.
    """

    adaptive: bool = field(default=False, kw_only=True)
    _is_hessian: ClassVar[bool] = False
    _wants_long_memory: ClassVar[bool] = False
    _may_be_seminorm: ClassVar[bool] = False

    def _blocks(self, site: Site) -> list[Block]:
        """Return the diagonal blocks of its matrix on the control, in order."""
        raise NotImplementedError

    def _key(self, site: Site) -> Hashable:
        """Return a value that two controls share only if they have the same blocks."""
        return site.control

    def _is_stale(self, assembled: Site, site: Site) -> bool:
        """Tell whether the blocks at a new iterate differ from those that were assembled."""
        return False

    @classmethod
    def _suggest(cls, site: Site, terms: "LocalTerms") -> Suggestion | None:
        """Tell whether this kind suits a control."""
        return None

    @classmethod
    def _from_weights(cls, weights: Weights, control: Control) -> "BaseMetric | None":
        """Return the base that a suggestion or a checkpoint stands for, if it is of this kind."""
        return None

    def _low_rank(self, site: Site) -> Array | None:
        """Return rows u on the control's entries, such that Σ uuᵀ is taken from the blocks."""
        return None

    def _lower_bound(self) -> float | None:
        """Return the least curvature that j can have, in multiples of this base, if known."""
        return None

    def _allows_asymptotes(self) -> bool:
        """Tell whether its control is a design between bounds, which MMA may lay out."""
        return False

    def _pairs_to_keep(self, site: Site, s: Array, y: Array) -> float:
        """Return how many of the latest quasi-Newton pairs still hold: 0, 1 or infinity."""
        return math.inf

    def _is_surely_positive(self) -> bool:
        """Tell whether its weights are numbers, whose signs have been checked."""
        return not any(
            isinstance(value, ufl.classes.Expr) and not isinstance(value, fd.Constant)
            for value in vars(self).values()
        )

    def _with_l2(self, site: Site, diagonal: Array) -> "BaseMetric":
        """Return a norm in place of a seminorm whose matrix has this diagonal."""
        return self

    def _written(self, arguments: str) -> str:
        return f"{type(self).__name__}({arguments}{', adaptive=True' if self.adaptive else ''})"

    def _detached(self) -> Self:
        """Return a copy that later changes of its weights leave alone."""
        twin = copy.copy(self)
        vars(twin).update({name: detached(value) for name, value in vars(self).items()})
        return twin


@dataclass(frozen=True, eq=False, repr=False)
class WeightedBase(BaseMetric):
    """A base with one number as its weight."""

    weight: Weight = 1

    def __post_init__(self) -> None:
        check_weights(type(self).__name__, float(self.weight))

    def __repr__(self) -> str:
        return self._written(shown(self.weight))


def check_weights(name: str, *weights: Weight) -> None:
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


def shown(weight: Weight) -> str:
    is_number = isinstance(weight, numbers.Real | fd.Constant)
    return f"{float(weight):.12g}" if is_number else str(weight)


def masses(site: Site) -> Array:
    return np.concatenate([lumped(field) for field in site.fields])


def constants(site: Site) -> Array:
    return np.concatenate([unit_values(field) for field in site.fields])


def is_continuous(space: fd.FunctionSpace) -> bool:
    return space.ufl_element() in ufl.H1


def sobolev_form(space: fd.FunctionSpace, weight: Weight, l2: Weight) -> ufl.Form:
    p, y = fd.TrialFunction(space), fd.TestFunction(space)
    integrand = as_coefficient(l2) * fd.inner(p, y)
    if not is_zero(weight) and has_gradient(space):
        integrand += as_coefficient(weight) * fd.inner(fd.grad(p), fd.grad(y))
    return integral(space, integrand)


def assembled(form: ufl.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat
