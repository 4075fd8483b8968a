"""Constraints that are given as functions c of the controls, with lower ≤ c ≤ upper."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint.ufl_constraints import UFLConstraint
from firedrake.exceptions import ConvergenceError
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, InequalityConstraint

from ..linalg.layout import Array
from ..tape.forms import is_affine
from ..tape.in_step import collective_errors
from ..tape.model import Model
from .kinds import Limit, limits
from .term import CompositeFunctional

# So many constraints are always differentiated: those that are nearest to their limits.
ALWAYS_NEAR = 20
# Any other is near if its slack is at most this fraction of the median one.
NEAR_SLACK = 0.1


class ConstraintFunction(ABC):
    """One of the user's constraints.

    Attributes
    ----------
    affine
        Whether c is affine, or None if only its values can tell.
    """

    affine: bool | None = None

    def __init__(self, name: str, lower: Array | float, upper: Array | float) -> None:
        self.name = name
        self.lower = np.asarray(lower)
        self.upper = np.asarray(upper)

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Return c(x)."""

    @abstractmethod
    def gradients(self, x: Array) -> Array:
        """Return c'(x), with one dual vector in each row."""


def near_limits(values: Array, lower: Array, upper: Array) -> Array:
    """Tell which constraints are worth a derivative. Violated ones and equalities always are.

    A wrong guess costs only a shorter step, since the line search sees all values. And a KKT point
    of the near constraints is one of all, with the multiplier 0 for the others.
    """
    if len(values) <= ALWAYS_NEAR or not np.isfinite(values).all():
        return np.ones(len(values), bool)
    limits = np.where(values - lower < upper - values, lower, upper)
    sizes = np.where(np.isfinite(limits) & (limits != 0), np.abs(limits), 1.0)
    slacks = np.minimum(values - lower, upper - values) / sizes
    is_near = slacks <= NEAR_SLACK * max(np.median(slacks), 0.0)
    is_near[np.argsort(slacks, kind="stable")[:ALWAYS_NEAR]] = True
    return is_near


def constraint_function(constraint: object, model: Model) -> ConstraintFunction:
    if isinstance(constraint, Limit):
        if isinstance(constraint.functional, CompositeFunctional):
            return constraint.functional._limited(constraint, model)
        return _Taped(constraint, model)
    if not isinstance(constraint, EqualityConstraint | InequalityConstraint):
        hint = " Give it a limit: Limit(rf, at_most=…)." if hasattr(constraint, "controls") else ""
        raise TypeError(
            f"A {type(constraint).__name__} is not a constraint. Use Mean, Simplex, Fixed, Limit, "
            "Pointwise, Symmetric, a DirichletBC, or pyadjoint's EqualityConstraint or "
            f"InequalityConstraint.{hint}"
        )
    upper = 0.0 if isinstance(constraint, EqualityConstraint) else np.inf
    if isinstance(constraint, UFLConstraint):
        return _Integral(constraint, model, upper)
    return _HandWritten(constraint, model, upper)


class _Taped(ConstraintFunction):
    def __init__(self, limit: Limit, model: Model) -> None:
        super().__init__(repr(limit), *limits(limit))
        self.affine = limit.affine
        self._model = model
        self._output = model.output(limit.functional, self.name)

    def values(self, x: Array) -> Array:
        return np.array([self._model.value_of(self._output, x)])

    def gradients(self, x: Array) -> Array:
        return self._model.gradient_of(self._output, x)[None]


class _Integral(ConstraintFunction):
    def __init__(self, constraint: UFLConstraint, model: Model, upper: float) -> None:
        super().__init__(type(constraint).__name__, 0.0, upper)
        self._space = model.space
        self._function, self._jacobian = _failing_together(constraint, model)
        self.affine = is_affine(constraint.form, constraint.u)
        # The constraint holds a copy of its control, and any other function as itself.
        matches = self._space.in_space(constraint.V)
        moving = any(map(model.depends_on_controls, constraint.form.coefficients()))
        if len(matches) != 1 or moving:
            cause = "holds a state or a second control" if moving else "fits no single control"
            raise ValueError(
                f"A {self.name} {cause}. Assemble its form on the tape, and pass "
                "Limit(ReducedFunctional(value, controls), at_least=0) instead."
            )
        self._control = matches[0]

    def values(self, x: Array) -> Array:
        control = self._space.unpack_one(self._control, x)
        return np.array([float(self._function(control))])

    def gradients(self, x: Array) -> Array:
        (row,) = self._jacobian(self._space.unpack_one(self._control, x))
        return self._space.embed(self._control, row)[None]


class _HandWritten(ConstraintFunction):
    """A subclass of pyadjoint's. Each of pyadjoint's optimisers passes the controls its own way."""

    def __init__(self, constraint: Constraint, model: Model, upper: float) -> None:
        super().__init__(type(constraint).__name__, 0.0, upper)
        self._space = space = model.space
        self._function, self._jacobian = _failing_together(constraint, model)
        self._styles: list[Callable[[Array], object]] = [space.unpack]
        self._found: dict[str, Callable[[Array], object]] = {}
        if len(space.controls) == 1:
            self._styles.append(lambda x: space.unpack_one(0, x))
        if space.layout.serial:
            self._styles.append(np.copy)

    def values(self, x: Array) -> Array:
        return self._call(self._values, x)

    def gradients(self, x: Array) -> Array:
        return self._call(self._rows, x)

    def _call(self, method: Callable[[object], Array], x: Array) -> Array:
        """Find the style that the method takes. From then on, its errors are its own."""
        name = method.__name__
        if name in self._found:
            return method(self._found[name](x))
        failures = []
        for style in self._styles:
            try:
                result = method(style(x))
            except ConvergenceError:
                raise
            except Exception as error:
                failures.append(error)
            else:
                self._found[name] = style
                return result
        raise ValueError(
            f"The function or jacobian of {self.name} failed: {failures[0]!r}. Each gets a list "
            "of the controls' values (or, in serial only, one array), and jacobian returns a "
            "list with one Cofunction for each number that function returns."
        ) from failures[0]

    def _values(self, controls: object) -> Array:
        return np.array(_flat(self._function(controls)))

    def _rows(self, controls: object) -> Array:
        pieces = _leaves(self._jacobian(controls))
        space = self._space
        count = len(self._space.controls)
        if any(isinstance(piece, fd.Function | fd.Cofunction) for piece in pieces):
            firsts = range(0, len(pieces), count)
            return np.array([space.pack(pieces[i : i + count]) for i in firsts])
        entries = np.concatenate([np.ravel(piece) for piece in pieces]).astype(float)
        if not space.layout.serial:
            raise TypeError("under MPI, the rows must be Cofunctions, not arrays")
        return entries.reshape(-1, space.layout.size)


def _failing_together(constraint: Constraint, model: Model) -> list[Callable[..., Any]]:
    """Return its ``function`` and its ``jacobian``, which then fail on all ranks or on none."""
    name = type(constraint).__name__
    return [
        collective_errors(model.functional.comm, f"{name}.{method}").around(
            getattr(constraint, method)
        )
        for method in ("function", "jacobian")
    ]


def _leaves(nested: fd.Cofunction) -> list[fd.Cofunction]:
    if isinstance(nested, list | tuple):
        return [item for part in nested for item in _leaves(part)]
    return [nested]


def _flat(value: Any) -> list[float]:
    if isinstance(value, fd.Constant):
        return list(value.values())
    if isinstance(value, list | tuple) or isinstance(value, np.ndarray) and value.ndim:
        return [number for item in value for number in _flat(item)]
    return [float(value)]
