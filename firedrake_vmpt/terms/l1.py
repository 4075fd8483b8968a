"""`L1`, the term that makes a control sparse. ``method/nonsmooth.py`` has its subproblem."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ..fem.controls import ControlSpace
from ..fem.measures import Weight, integral, lumped, lumping_density
from ..fem.nodal import is_nodal, nodal_values
from ..fem.placement import placed
from ..linalg.layout import Array
from ..method.direction import Direction
from ..method.nonsmooth import SIGNS, L1Norm
from ..problem.box import Box
from ..problem.functions import as_function, is_moved, shape_derivative
from ..problem.problem import SmoothPoint
from ..problem.term import Feature, PointTerm, Term, moments
from ..tape.model import Model


class _L1AtPoint(L1Norm, PointTerm):
    def moments(self, noise: Array) -> Array:
        return moments(self._layout, self._weights, noise)


class _L1OnMovingMeshes(_L1AtPoint):
    """Its volumes depend smoothly on the controls, which adds a shape derivative to F'."""

    def __init__(self, term: "_L1Term", point: SmoothPoint) -> None:
        self._term = term
        self._placement = point.evaluation.configuration.placement
        with placed(self._placement):
            super().__init__(point.problem.admissible.layout, term.current_weights(), point.x)

    def gradient(self, inner: Callable[[], Array]) -> Array:
        gradient = inner()
        with placed(self._placement):
            return gradient + self._term.shape_derivative(self._x)

    def lagrangian_gradient(self, gradient: Array, direction: Direction) -> Array:
        return np.asarray(gradient + self._weights * direction.term_multipliers[SIGNS])


class _L1Term(Term):
    name = "l1"
    position = 3
    is_smooth = False

    def __init__(self, features: Sequence["L1"], model: Model, box: Box) -> None:
        super().__init__(features, model, box)
        self._model = model
        self._prolongation = box.prolongation
        space = model.space
        self._prices = model.functional.term_scale * _nodal_weights(space, features)
        priced = [field for field in space.fields if space.layout.any(self._prices[field.entries])]
        self._volumes = np.zeros_like(self._prices)
        for field in priced:
            self._volumes[field.entries] = lumped(field)
        self._moved = [(f, lumping_density(f)) for f in priced if is_moved(model, f)]
        self._weights = self._with_volumes(self._volumes)

    def at(self, point: SmoothPoint) -> PointTerm:
        if self._moved:
            return _L1OnMovingMeshes(self, point)
        return _L1AtPoint(point.problem.admissible.layout, self._weights, point.x)

    def signature(self) -> tuple[int, Sequence[Array]]:
        return 1, [self._weights]

    def current_weights(self) -> Array:
        """Return the weights with the volumes of the meshes as they stand."""
        volumes = self._volumes.copy()
        for field, density in self._moved:
            tested = integral(field.space, fd.inner(density, fd.TestFunction(field.space)))
            volumes[field.entries] = field.read(fd.assemble(tested))
        return self._with_volumes(volumes)

    def shape_derivative(self, x: Array) -> Array:
        derivative = np.zeros_like(x)
        for field, density in self._moved:
            cost = as_function(self._model, field, self._prices * np.abs(x))
            total = integral(field.space, fd.inner(density, cost))
            derivative += shape_derivative(self._model, field, total, x)
        return derivative

    def _with_volumes(self, volumes: Array) -> Array:
        weights = self._prices * volumes
        if self._prolongation is None:
            return np.asarray(weights)
        return np.abs(self._prolongation.restrict(weights))  # An entry pays for those that follow.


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
        weights[space.entries_of(control)] += values
    return weights
