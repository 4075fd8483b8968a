"""`Maximum`, the worst of several functionals. ``method/nonsmooth.py`` has its subproblem."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import Control
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..linalg.layout import Array
from ..method.direction import Direction
from ..method.nonsmooth import MINIMAX, Minimax
from ..problem.box import Box
from ..problem.functions import ConstraintFunction
from ..problem.kinds import Limit, limits
from ..problem.problem import SmoothPoint
from ..problem.term import CompositeFunctional, PointTerm, Report, Term
from ..tape.model import Model
from ..tape.outputs import Output

# Each costs an adjoint solve in every iteration, and a dense row in the subproblem.
MOST_FUNCTIONALS = 30


class _MaximumAtPoint(Minimax, PointTerm):
    def moments(self, noise: Array) -> Array:
        """A functional that has fallen to 0 is only known to the size of the others."""
        return np.array([self.values, np.full_like(self.values, np.abs(self.values).max())])

    def report(self, direction: Direction | None) -> Report:
        weights = np.full_like(self.values, np.nan)
        if direction is not None:
            weights = direction.term_multipliers.get(MINIMAX, weights).clip(0, 1)
        return Report(
            attributes={"values": tuple(self.values.tolist()), "weights": tuple(weights.tolist())}
        )


class _MaximumTerm(Term):
    """The first functional serves as j, and this term evaluates the others."""

    name = "maximum"
    position = 2
    is_smooth = False

    def __init__(self, features: Sequence["Maximum"], model: Model, box: Box) -> None:
        super().__init__(features, model, box)
        (maximum,) = features
        self._model = model
        self._factors = abs(maximum.scale) * np.array(maximum._factors[1:])
        self._others = [
            Output(model, rf, f"item {number} of Maximum")
            for number, rf in enumerate(maximum.functionals[1:], 1)
        ]

    def at(self, point: SmoothPoint) -> PointTerm:
        if not self._others:
            return PointTerm()
        layout = point.problem.admissible.layout
        return _MaximumAtPoint(
            layout, point.x, self._values(point), partial(self._gradients, point)
        )

    def signature(self) -> tuple[int, Sequence[Array]]:
        return len(self._others), ()

    def _values(self, point: SmoothPoint) -> Array:
        try:
            others = self._factors * [f.value(point.x) for f in self._others]
        except ConvergenceError as error:
            self._model.failure = error
            others = np.full(len(self._others), np.inf)
        return np.array([point.evaluation.value, *others])

    def _gradients(self, point: SmoothPoint) -> Array:
        first = point.evaluation.gradient
        try:
            others = [f.gradient(point.x) for f in self._others]
        except ConvergenceError as error:
            self._model.failure = error
            others = [np.nan * first] * len(self._others)
        return np.vstack([first, self._factors[:, None] * others])


class _LimitedMaximum(ConstraintFunction):
    """max fᵢ ≤ u holds if each fᵢ ≤ u, and these are smooth. A lower limit is one more row."""

    def __init__(self, limit: Limit, model: Model) -> None:
        maximum = limit.functional
        self._factors = maximum.scale * np.array(maximum._factors)
        self._sign = np.sign(maximum.scale)
        self._outputs = [Output(model, rf, repr(limit)) for rf in maximum.functionals]
        ((lower,), (upper,)) = limits(limit)
        # A negative scale makes it a minimum, for which the two limits change their roles.
        sides = [(-np.inf, upper), (lower, np.inf)]
        of_each, of_extreme = sides if self._sign > 0 else reversed(sides)
        count = len(self._outputs)
        rows = np.array([*[of_each] * count, of_extreme])
        self._is_limited = np.isfinite(rows).any(axis=1)
        super().__init__(repr(limit), *rows[self._is_limited].T)
        self.affine = limit.affine and not self._is_limited[-1]

    def values(self, x: Array) -> Array:
        return self._rows(self._items(x), x)

    def gradients(self, x: Array) -> Array:
        gradients = [output.gradient(x) for output in self._outputs]
        return self._rows(self._factors[:, None] * gradients, x)

    def _items(self, x: Array) -> Array:
        return self._factors * [output.value(x) for output in self._outputs]

    def _rows(self, items: Array, x: Array) -> Array:
        extreme = np.argmax(self._sign * self._items(x)) if self._is_limited[-1] else 0
        return np.asarray(np.concatenate([items, items[extreme][None]])[self._is_limited])


class Maximum(CompositeFunctional):
    """The largest of several functionals of the same controls, to pass in place of one.

    Parameters
    ----------
    functionals
        Reduced functionals. Those on the first one's tape share its replay.
    """

    _term = _MaximumTerm

    def __init__(self, functionals: Sequence[AbstractReducedFunctional]) -> None:
        is_list = isinstance(functionals, Sequence)
        if not is_list or not all(isinstance(rf, AbstractReducedFunctional) for rf in functionals):
            raise TypeError("Maximum takes a list, as in Maximum([ReducedFunctional(j, m), …]).")
        nested = (rf.functionals if isinstance(rf, Maximum) else [rf] for rf in functionals)
        self.functionals: list[AbstractReducedFunctional] = [rf for rfs in nested for rf in rfs]
        self._factors: list[float] = []
        for rf in functionals:
            is_nested = isinstance(rf, Maximum)
            self._factors += [rf.scale * factor for factor in rf._factors] if is_nested else [1.0]
        if not all(factor > 0 for factor in self._factors):
            raise ValueError(
                "A Maximum inside another needs a scale > 0: a negative one makes it a minimum. "
                "Give the scale to its functionals, if you mean the largest of their negatives."
            )
        if not 0 < len(self.functionals) <= MOST_FUNCTIONALS:
            raise ValueError(
                f"Maximum has {len(self.functionals)} functionals, and takes 1 to "
                f"{MOST_FUNCTIONALS}. For more, minimise a number that Pointwise keeps above each."
            )
        if len({tuple(id(c.control) for c in rf.controls) for rf in self.functionals}) > 1:
            raise ValueError("Give all functionals of Maximum the same controls, in one order.")
        self._largest = 0
        self.scale = 1.0

    def _split(self, sign: float) -> tuple[AbstractReducedFunctional, float]:
        if not sign * self.scale > 0:
            raise ValueError(
                "A Maximum can only be minimised. To raise the least of several functionals, "
                "minimise the Maximum of their negatives."
            )
        return self.functionals[0], sign * self.scale * self._factors[0]

    def _limited(self, limit: Limit, model: Model) -> ConstraintFunction:
        return _LimitedMaximum(limit, model)

    @property
    def controls(self) -> Sequence[Control]:
        return self.functionals[0].controls

    def __call__(self, values: object) -> float:
        """Return the largest value."""
        numbers = [f * rf(values) for f, rf in zip(self._factors, self.functionals, strict=True)]
        self._largest = int(np.argmax(numbers))
        return self.scale * max(numbers)

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> object:
        """Return the derivative of the functional that was the largest in the last call."""
        factor = self.scale * self._factors[self._largest]
        return self.functionals[self._largest].derivative(factor * adj_input, apply_riesz)

    def tlm(self, m_dot: object) -> object:
        raise NotImplementedError("Maximum has kinks. Ask one of its functionals.")

    def hessian(self, m_dot: object, *_: object, **__: object) -> object:
        raise NotImplementedError("Maximum has kinks. Ask one of its functionals.")
