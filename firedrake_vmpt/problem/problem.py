"""A taped functional and its constraints, as the method sees them."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..linalg.layout import Array
from ..method.kinks import Kinks
from ..method.multipliers import Multipliers
from ..method.parts import Parts
from ..method.springs import Springs
from ..shape.elasticity import MeshStiffness
from ..shape.motion import MeshQualityError
from ..shape.normal_forces import Sliding
from ..subproblem.admissible import AdmissibleSet
from ..tape.model import Model
from .assembly import Constraints
from .objectives import L1, l1_weights

# No step strains a cell of a moving mesh by more, or the metric's view of it would be outdated.
MOST_STRAIN = 0.5


class TapedPoint:
    """An evaluation of j, with the constraints there.

    Attributes
    ----------
    objective, value
        j with its L¹ term, and that with the term of the pointwise limits too.
    """

    def __init__(self, problem: "TapedProblem", x: Array) -> None:
        self._problem, self._functions = problem, problem.constraints.nonlinear
        self.evaluation = evaluation = problem.model.at(x)
        self.x, self._count, layout = evaluation.x, len(problem.lower), problem.admissible.layout
        pointwise = problem.constraints.pointwise
        self.limited = np.zeros(0) if pointwise is None else pointwise.quantities.read()
        self.levels = np.array([evaluation.value, *self._other_levels()])
        self.objective = float(self.levels.max())
        if problem.weights is not None:
            self.objective += layout.dot(problem.weights, np.abs(self.x))
        self.value = self.objective
        if problem.multipliers is not None:
            is_defined = not layout.any(~np.isfinite(self.limited))
            self.value += problem.multipliers.term(self.limited) if is_defined else math.inf
        self.value = self.value if math.isfinite(self.value) else math.inf

    @cached_property
    def gradient(self) -> Array:
        gradient = self._gradients[0] if len(self.levels) == 1 else self._gradients.mean(axis=0)
        return gradient if self.ignored is None else gradient - self.ignored

    @cached_property
    def ignored(self) -> Array | None:
        problem, gradient = self._problem, self._gradients[0]
        if not problem.slidings or not math.isfinite(self.value):
            return None
        if problem.admissible.layout.any(~np.isfinite([gradient, *self.jacobian])):
            return None
        given = (self.evaluation, gradient, self.jacobian, problem.admissible)
        return np.asarray(sum(sliding.force(*given) for sliding in problem.slidings))

    @cached_property
    def kinks(self) -> Kinks | None:
        problem, gaps = self._problem, np.nan_to_num(self.levels).max() - self.levels
        if problem.weights is None and not problem.others:
            return None
        weights = np.zeros_like(self.x) if problem.weights is None else problem.weights
        return Kinks(problem.admissible.layout, self.x, weights, self._gradients, gaps)

    @cached_property
    def springs(self) -> Springs | None:
        pointwise, multipliers = self._problem.constraints.pointwise, self._problem.multipliers
        if pointwise is None or multipliers is None or multipliers.penalties is None:
            return None
        rates = pointwise.sparse_derivative
        return (
            Springs(multipliers, rates, self.limited) if multipliers.layout.any(rates.nnz) else None
        )

    def reach(self, step: Array) -> float:
        strains = [s.strain(self.evaluation, step) for s in self._problem.stiffnesses.values()]
        return MOST_STRAIN / max(strains) if any(strains) else math.inf

    def pull_back(self, duals: Array, with_j: bool = False) -> Array:
        """Return the derivative of ⟨duals, u⟩ for the limited values u, plus j' if asked."""
        assert (pointwise := self._problem.constraints.pointwise) is not None
        return self._problem.model.pull_back(self.evaluation, pointwise.quantities, duals, with_j)

    @cached_property
    def _gradients(self) -> Array:
        """The derivative of each level, plus that of the pointwise limits' term."""
        problem, model = self._problem, self._problem.model
        undefined = np.full((len(self.levels), len(self.x)), np.nan)
        if not math.isfinite(self.value):
            return undefined
        limits = problem.multipliers
        duals = None if limits is None else limits.weights * limits.estimates(self.limited)
        if not problem.others:
            own = self.evaluation.gradient if duals is None else self.pull_back(duals, with_j=True)
            return own[None]
        try:
            rows = [self.evaluation.gradient]
            rows += [problem.factor * model.gradient_of(other, self.x) for other in problem.others]
        except ConvergenceError as error:
            model.failure = error
            return undefined
        return np.array(rows) + (0.0 if duals is None else self.pull_back(duals))

    def _other_levels(self) -> list[float]:
        problem, model = self._problem, self._problem.model
        try:
            return [problem.factor * model.value_of(other, self.x) for other in problem.others]
        except ConvergenceError as error:
            model.failure = error
            return [math.inf] * len(problem.others)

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
    """min j(x) over ``admissible``, with lower ≤ c(x) ≤ upper.

    Attributes
    ----------
    others, factor
        The other functionals of a `Maximum`, and its scale.
    weights
        Those of the L¹ term, if there is one.
    """

    def __init__(
        self,
        model: Model,
        constraints: Constraints,
        nonsmooth: Sequence[L1] = (),
        others: Sequence[AbstractReducedFunctional] = (),
        factor: float = 1.0,
    ) -> None:
        self.model, self.constraints = model, constraints
        self.admissible = constraints.admissible
        self.parts = _parts(model, self.admissible)
        self.slidings: list[Sliding] = []
        self.stiffnesses = {
            control: MeshStiffness(model.space.fields_of(control)[0], moving)
            for control, moving in model.motion.displacements.items()
        }
        self.lower = np.concatenate([[], *(f.lower for f in constraints.nonlinear)])
        self.upper = np.concatenate([[], *(f.upper for f in constraints.nonlinear)])
        self.others = [model.output(rf, f"item {n} of Maximum") for n, rf in enumerate(others, 1)]
        self.factor, pointwise = factor, constraints.pointwise
        self.multipliers = None if pointwise is None else pointwise.multipliers
        self.weights: Array | None = None
        if nonsmooth:
            weights = abs(model.functional.scale) * l1_weights(model.space, nonsmooth)
            ties = self.admissible.ties
            self.weights = weights if ties is None else np.abs(ties.collect(weights))

    def at(self, x: Array) -> TapedPoint:
        return TapedPoint(self, x)

    def with_multipliers(self, multipliers: Multipliers) -> Self:
        twin = copy.copy(self)
        twin.multipliers = multipliers
        return twin

    def of_shapes(self, controls: Sequence[int]) -> Self:
        """Return the problem in which these displacements change shapes, and slide no nodes."""
        twin, model, admissible = copy.copy(self), self.model, self.admissible
        has_kinks = bool(self.others) or self.weights is not None
        is_free = not len(admissible.rows) and admissible.ties is None and not has_kinks
        if is_free and model.functional.is_plain and model.functional.ensemble is None:
            twin.slidings = [
                Sliding(model.space.fields_of(control)[0], self.stiffnesses[control], outline)
                for control in controls
                if (outline := model.motion.outline(control))
            ]
        return twin

    def starting_at(self, x: Array) -> TapedPoint:
        """Evaluate at x, and refuse a point that the method cannot go on from."""
        point, layout = self.at(x), self.admissible.layout
        for name, values in (
            ("A quantity of Pointwise", lambda: point.limited),
            ("j", lambda: point.value),
            ("The derivative of j", lambda: point.gradient),
            ("A constraint", lambda: point.constraints),
            ("The derivative of a constraint", lambda: point.jacobian),
        ):
            if layout.any(~np.isfinite(values())):
                if isinstance(self.model.failure, MeshQualityError):
                    raise ValueError(
                        f"The start spoils the mesh. {self.model.failure} Start from a smaller "
                        "move, and check what the bounds and Fixed ask for."
                    )
                raise ValueError(
                    f"{name} is not finite at the start, or a solver fails there. Start from a "
                    "control at which the state equation can be solved."
                ) from self.model.failure
        return point


def _parts(model: Model, admissible: AdmissibleSet) -> Parts:
    """Each component may have its own unit, except on the simplex and in a displacement."""
    space = model.space
    labels, is_number = np.zeros(space.layout.size, int), list[bool]()
    for field in space.fields:
        on_simplex = any(block.entries is field.entries for block in admissible.simplices)
        width = 1 if on_simplex or field.control in model.motion.displacements else field.width
        labels[field.entries] = len(is_number) + np.arange(field.size) % width
        is_number += [field.is_global] * width
    # The members of an ensemble may have different controls, which then share the labels.
    return Parts(
        space.layout, labels, np.array(max(space.layout.comm.allgather(is_number), key=len))
    )
