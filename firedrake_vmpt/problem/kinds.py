"""The constraints that users write."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint.optimization.constraints import Constraint
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..fem.measures import Weight
from ..fem.nodal import listed
from ..linalg.layout import Array

Numbers: TypeAlias = float | fd.Constant | Sequence[float | fd.Constant | None] | Array | None


class Simplex(Constraint):
    """The Gibbs simplex: φᵢ ≥ 0 and Σᵢ φᵢ = 1 at every node of a vector control.

    Parameters
    ----------
    control
        With several controls, the one meant: its ``Control``, its ``Function`` or its number.
    """

    def __init__(self, *, control: object = None) -> None:
        self.control = control

    def __repr__(self) -> str:
        return "Simplex()"


class Fixed(Constraint):
    """The control keeps ``value`` on part of the mesh.

    Parameters
    ----------
    value
        A number, a ``Constant``, a ``Function`` or an expression, or a list with one of these for
        each component. None in the list leaves that component free.
    where
        Boundary markers as ``DirichletBC`` takes them, or a measure: ``ds(1)`` for a boundary,
        ``dx(2)`` for all nodes of the marked cells. A condition such as ``lt(x, 0.1)`` picks the
        nodes at which it holds.
    control
        As for `Simplex`.
    """

    def __init__(self, value: object, where: object, *, control: object = None) -> None:
        self.value = value
        self.where = where
        self.control = control
        if all(item is None for item in listed(value) or [value]):
            raise ValueError("Fixed needs a value for at least one component.")

    def __repr__(self) -> str:
        return f"Fixed({brief(self.value)}, {brief(self.where)})"


class Mean(Constraint):
    """Fixes or limits the mean ∫ w φ / ∫ w of the control.

    Parameters
    ----------
    value, at_most, at_least
        Give the value, or one or both limits. For a vector control, each is a list with one
        number for each component, and None for a component that is free.
    measure
        The region, such as ``dx(1)`` or ``ds``. The default is the whole mesh.
    weight
        The density w. For a vector control it may be a list or a vector, with a weight for each
        component. With a single value or limit, the constraint is then on the cost per volume,
        ∫ Σᵢ wᵢφᵢ / ∫ 1. With a list of them, each component has its own mean ∫ wᵢφᵢ / ∫ wᵢ.
    control
        As for `Simplex`.
    """

    def __init__(
        self,
        value: Numbers = None,
        *,
        at_most: Numbers = None,
        at_least: Numbers = None,
        measure: ufl.Measure | None = None,
        weight: Weight | Sequence[Weight] | Array | None = None,
        control: object = None,
    ) -> None:
        self.value = value
        self.at_most = at_most
        self.at_least = at_least
        self.measure = measure
        self.weight = weight
        self.control = control
        limits(self)

    def __repr__(self) -> str:
        return f"Mean({_arguments(self)})"


class Limit(Constraint):
    """Fixes or limits any number on a tape, such as a volume, a stress or a displacement.

    Parameters
    ----------
    functional
        A ``ReducedFunctional`` with the controls of j. On the tape of j, it shares j's solves.
    value, at_most, at_least
        Give the value, or one or both limits.
    affine
        Declares that the number is affine in the controls. It then holds at every iterate, and
        its derivative is computed once. Otherwise it holds at convergence.
    """

    def __init__(
        self,
        functional: AbstractReducedFunctional,
        value: Numbers = None,
        *,
        at_most: Numbers = None,
        at_least: Numbers = None,
        affine: bool = False,
    ) -> None:
        self.functional = functional
        self.affine = affine
        self.value = value
        self.at_most = at_most
        self.at_least = at_least
        if not hasattr(functional, "controls"):
            raise TypeError("Limit takes a functional: Limit(ReducedFunctional(c, control), …).")
        if len(limits(self)[0]) != 1:
            raise ValueError("Limit takes single numbers. Use one Limit for each functional.")

    def __repr__(self) -> str:
        return f"Limit({_arguments(self)})"


def limits(constraint: Mean | Limit) -> tuple[Array, Array]:
    """Return the lower and the upper limits, with the present value of any ``Constant``."""
    name = type(constraint).__name__
    value = constraint.value
    if (value is None) == (constraint.at_least is None and constraint.at_most is None):
        raise ValueError(f"Give {name} either a value, or at_most, at_least or both.")
    lower = _numbers(constraint.at_least if value is None else value, -np.inf, name)
    upper = _numbers(constraint.at_most if value is None else value, np.inf, name)
    has_both = constraint.at_least is not None and constraint.at_most is not None
    if has_both and len(lower) != len(upper):
        raise ValueError(f"at_least and at_most of {name} differ in length.")
    lower, upper = np.broadcast_arrays(lower, upper)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"No number satisfies {constraint!r}. Check for NaN, and that at_least ≤ at_most."
        )
    return lower, upper


def _numbers(given: Any, missing: float, name: str) -> Array:
    if getattr(given, "ufl_shape", ()) and hasattr(given, "values"):
        given = given.values()
    try:
        items = np.ravel(given) if isinstance(given, np.ndarray) else given
        items = items if isinstance(items, list | tuple | np.ndarray) else [items]
        return np.array([missing if item is None else float(item) for item in items])
    except (TypeError, ValueError):
        raise TypeError(f"{name} takes numbers or a list of numbers, not {given!r}.") from None


def _arguments(constraint: Mean | Limit) -> str:
    def shown(given: Numbers) -> str:
        items = [None if np.isnan(n) and listed(given) else n for n in _numbers(given, np.nan, "")]
        return brief(items[0] if len(items) == 1 else items)

    given = {"": constraint.value, "at_least=": constraint.at_least, "at_most=": constraint.at_most}
    return ", ".join(key + shown(value) for key, value in given.items() if value is not None)


def brief(given: object) -> str:
    """Show an argument well enough for users to tell which of their constraints it is."""
    if (items := listed(given)) is not None:
        return f"[{', '.join(map(brief, items))}]"
    if isinstance(given, fd.Constant):
        return brief(given.values() if given.ufl_shape else float(given))
    if isinstance(given, numbers.Real):
        return f"{float(given):.15g}"
    if isinstance(given, ufl.Measure):
        name = ufl.measure.integral_type_to_measure_name[given.integral_type()]
        markers = given.subdomain_id()
        return name if markers == "everywhere" else f"{name}({brief(markers)})"
    return repr(given) if given is None or isinstance(given, str) else "…"
