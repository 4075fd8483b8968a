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
from ..problem.problem import SmoothPoint
from ..problem.term import CompositeFunctional, PointTerm, Report, Term
from ..tape.model import Model

# Each costs an adjoint solve in every iteration, and a dense row in the subproblem.
MOST_FUNCTIONALS = 30


class _MaximumAtPoint(Minimax, PointTerm):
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
        self._factor = abs(maximum.scale)
        self._others = [
            model.output(rf, f"item {number} of Maximum")
            for number, rf in enumerate(maximum.functionals[1:], 1)
        ]

    def at(self, point: SmoothPoint) -> PointTerm:
        if not self._others:
            return PointTerm()
        layout = point.problem.admissible.layout
        return _MaximumAtPoint(layout, self._values(point), partial(self._gradients, point))

    def signature(self) -> tuple[int, Sequence[Array]]:
        return len(self._others), ()

    def _values(self, point: SmoothPoint) -> Array:
        try:
            others = [self._factor * self._model.value_of(f, point.x) for f in self._others]
        except ConvergenceError as error:
            self._model.failure = error
            others = [np.inf] * len(self._others)
        return np.array([point.evaluation.value, *others])

    def _gradients(self, point: SmoothPoint) -> Array:
        first = point.evaluation.gradient
        try:
            others = [self._factor * self._model.gradient_of(f, point.x) for f in self._others]
        except ConvergenceError as error:
            self._model.failure = error
            others = [np.nan * first] * len(self._others)
        return np.array([first, *others])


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
        if not 0 < len(self.functionals) <= MOST_FUNCTIONALS:
            raise ValueError(
                f"Maximum has {len(self.functionals)} functionals, and takes 1 to "
                f"{MOST_FUNCTIONALS}. For more, minimise a number that Pointwise keeps above each."
            )
        if len({tuple(id(c.control) for c in rf.controls) for rf in self.functionals}) > 1:
            raise ValueError("Give all functionals of Maximum the same controls, in one order.")
        self._largest = self.functionals[0]
        self.scale = 1.0

    def _split(self, sign: float) -> tuple[AbstractReducedFunctional, float]:
        if not sign * self.scale > 0:
            raise ValueError(
                "A Maximum can only be minimised. To raise the least of several functionals, "
                "minimise the Maximum of their negatives."
            )
        return self.functionals[0], sign * self.scale

    @property
    def controls(self) -> Sequence[Control]:
        return self.functionals[0].controls

    def __call__(self, values: object) -> float:
        """Return the largest value."""
        numbers = [rf(values) for rf in self.functionals]
        self._largest = self.functionals[int(np.argmax(numbers))]
        return self.scale * max(numbers)

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> object:
        """Return the derivative of the functional that was the largest in the last call."""
        return self._largest.derivative(self.scale * adj_input, apply_riesz)

    def tlm(self, m_dot: object) -> object:
        raise NotImplementedError("Maximum has kinks. Ask one of its functionals.")

    def hessian(self, m_dot: object, *_: object, **__: object) -> object:
        raise NotImplementedError("Maximum has kinks. Ask one of its functionals.")
