"""A taped functional and its constraints, as the method sees them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..linalg.layout import Array
from ..method.parts import Parts
from ..subproblem.admissible import AdmissibleSet
from ..tape.controls import ControlSpace
from ..tape.model import Evaluation, Model
from .assembly import Constraints
from .functions import ConstraintFunction


class TapedPoint:
    """An evaluation of j, with the nonlinear constraints there."""

    def __init__(self, evaluation: Evaluation, functions: Sequence[ConstraintFunction]) -> None:
        self.evaluation, self.x, self.value = evaluation, evaluation.x, evaluation.value
        self._functions, self._count = functions, sum(len(f.lower) for f in functions)

    @property
    def gradient(self) -> Array:
        return self.evaluation.gradient

    @cached_property
    def constraints(self) -> Array:
        try:
            return np.concatenate([[], *(function.values(self.x) for function in self._functions)])
        except ConvergenceError as error:
            self.evaluation.model.failure = error
            return np.full(self._count, np.inf)

    @cached_property
    def jacobian(self) -> Array:
        rows = np.full((self._count, len(self.x)), np.nan)
        try:
            return np.vstack([rows[:0], *(f.gradients(self.x) for f in self._functions)])
        except ConvergenceError as error:
            self.evaluation.model.failure = error
            return rows


class TapedProblem:
    """min j(x) over ``admissible``, with lower ≤ c(x) ≤ upper."""

    def __init__(self, model: Model, constraints: Constraints) -> None:
        self.model, self.constraints = model, constraints
        self.admissible = constraints.admissible
        self.parts = _parts(model.space, self.admissible)
        self.lower = np.concatenate([[], *(f.lower for f in constraints.nonlinear)])
        self.upper = np.concatenate([[], *(f.upper for f in constraints.nonlinear)])

    def at(self, x: Array) -> TapedPoint:
        return TapedPoint(self.model.at(x), self.constraints.nonlinear)

    def starting_at(self, x: Array) -> TapedPoint:
        """Evaluate at x, and refuse a point that the method cannot go on from."""
        point, layout = self.at(x), self.admissible.layout
        for name, values in (
            ("j", lambda: point.value),
            ("The derivative of j", lambda: point.gradient),
            ("A constraint", lambda: point.constraints),
            ("The derivative of a constraint", lambda: point.jacobian),
        ):
            if layout.any(~np.isfinite(values())):
                raise ValueError(
                    f"{name} is not finite at the start, or a solver fails there. Start from a "
                    "control at which the state equation can be solved."
                ) from self.model.failure
        return point


def _parts(space: ControlSpace, admissible: AdmissibleSet) -> Parts:
    """Each component may have its own unit, except on the simplex."""
    labels, is_number = np.zeros(space.layout.size, int), list[bool]()
    for field in space.fields:
        on_simplex = any(block.entries is field.entries for block in admissible.simplices)
        width = 1 if on_simplex else field.width
        labels[field.entries] = len(is_number) + np.arange(field.size) % width
        is_number += [field.is_global] * width
    # The members of an ensemble may have different controls, which then share the labels.
    return Parts(
        space.layout, labels, np.array(max(space.layout.comm.allgather(is_number), key=len))
    )
