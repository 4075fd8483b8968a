"""`L1`, the term that makes a control sparse. ``method/nonsmooth.py`` has its subproblem."""

from collections.abc import Sequence

import numpy as np

from ..fem.controls import ControlSpace
from ..fem.measures import Weight, lumped
from ..fem.nodal import is_nodal, nodal_values
from ..linalg.layout import Array
from ..method.nonsmooth import L1Norm
from ..problem.box import Box
from ..problem.problem import SmoothPoint
from ..problem.term import Feature, PointTerm, Term
from ..tape.model import Model


class _L1AtPoint(L1Norm, PointTerm):
    pass


class _L1Term(Term):
    name = "l1"
    position = 3
    is_smooth = False

    def __init__(self, features: Sequence["L1"], model: Model, box: Box) -> None:
        super().__init__(features, model, box)
        self._weights = abs(model.functional.scale) * _nodal_weights(model.space, features)
        if box.prolongation is not None:  # An entry also pays for those that follow it.
            self._weights = np.abs(box.prolongation.restrict(self._weights))

    def at(self, point: SmoothPoint) -> PointTerm:
        return _L1AtPoint(point.problem.admissible.layout, self._weights, point.x)

    def signature(self) -> tuple[int, Sequence[Array]]:
        return 1, [self._weights]


class L1(Feature):
    """The term ∫ weight·abs(m), as Σᵢ volumeᵢ·weightᵢ·abs(mᵢ) over the nodes and components of m.

    Parameters
    ----------
    weight
        A number ≥ 0, a ``Constant``, a ``Function``, an expression, or a list of components.
    control
        With several controls, the one meant: its ``Control``, its ``Function`` or its number.
    """

    _term = _L1Term

    def __init__(self, weight: Weight | Sequence[Weight], *, control: object = None) -> None:
        self.weight = weight
        self.control = control
        if weight is None or (isinstance(weight, int | float) and not 0 <= weight < np.inf):
            raise ValueError(f"The weight of L1 is {weight}. Give a finite number ≥ 0.")


def _nodal_weights(space: ControlSpace, features: Sequence[L1]) -> Array:
    weights = np.zeros(space.layout.size)
    for feature in features:
        control = space.find(feature.control, "L1")
        fields = space.fields_of(control)
        if not all(map(is_nodal, fields)):
            raise ValueError(
                f"L1 needs values at points, which {space.name(control)} lacks. Use a Lagrange or "
                "DG space for it."
            )
        values = nodal_values(space, control, feature.weight, "The weight of L1", 0.0)
        if count := space.layout.count(~((values >= 0) & (values < np.inf))):
            raise ValueError(f"At {count} nodes, the weight of L1 is negative or not finite.")
        weights[space.entries_of(control)] += values * np.concatenate([lumped(f) for f in fields])
    return weights
