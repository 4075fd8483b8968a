"""A `Mean` as rows of the admissible set, or as a nonlinear constraint if its mesh moves."""

import copy
from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl

from ..fem.controls import ControlSpace
from ..fem.elements import (
    components_of,
    discontinuous_scalars,
    fills_cells,
    is_on_facets,
    point_values,
)
from ..fem.measures import as_coefficient, integral, unit_values
from ..fem.nodal import listed
from ..fem.placement import placed
from ..linalg.layout import Array
from ..tape.model import Model
from .functions import ConstraintFunction
from .kinds import Mean, limits
from .moving import as_function, is_moved, shape_derivative


def mean_rows(space: ControlSpace, mean: Mean) -> Iterator[tuple[Array, float, float, str]]:
    """Yield each row with its lower and upper limits and its name."""
    control = space.find(mean.control, repr(mean))
    (lower, upper) = limits(mean)
    fields = space.fields_of(control)
    if fields[0].space is None:
        raise TypeError(f"{mean!r} needs a Function as its control. For a number, use bounds.")
    tests = [(f, test) for f in fields for test in components_of(fd.TestFunction(f.space))]
    weights = _weights(mean, len(tests))
    is_cost = len(weights) > len(lower)
    if len(lower) != len(tests) and not is_cost:
        raise ValueError(
            f"{mean!r} needs one number for each of the control's {len(tests)} components. Use "
            "None for a component whose mean is free. For a cost, give weight= one for each."
        )
    weights *= len(tests) // len(weights)
    rows = np.zeros((len(tests), space.layout.size))
    for row, (field, test), weight in zip(rows, tests, weights, strict=True):
        _check_measure(mean, field.space)
        density = fd.Constant(1.0) if is_cost else weight
        row[field.entries] = field.read(
            fd.assemble(integral(field.space, density * test, mean.measure))
        )
        if field.is_global or point_values(field.space) is not None:
            # Its own sum makes a row exact for constants, and so for any offset of the control.
            total = float(space.layout.sum(np.sum(row[field.entries] * unit_values(field))))
        else:
            one = fd.Function(discontinuous_scalars(field.mesh)).assign(1.0)
            total = fd.assemble(integral(field.space, density * one, mean.measure))
        if not 0 < total < np.inf:
            raise ValueError(
                f"The weight of {mean!r} integrates to {total:g} over its region, and must be "
                "positive there. Check weight=, and the markers in measure=."
            )
        if is_cost:
            form = integral(field.space, weight * test, mean.measure)
            row[field.entries] = field.read(fd.assemble(form))
        row /= total
    for index, row in enumerate(rows.sum(axis=0, keepdims=True) if is_cost else rows):
        name = repr(mean) if len(lower) == 1 else f"component {index} of {mean!r}"
        yield row, lower[index], upper[index], name


def is_on_moving_mesh(model: Model, mean: Mean) -> bool:
    fields = model.space.fields_of(model.space.find(mean.control, repr(mean)))
    return any(is_moved(model, field) for field in fields)


class MovingMean(ConstraintFunction):
    """c = ∫ wφ / ∫ w over the mesh where it is. The weight w moves with it, as the control does."""

    affine = False

    def __init__(self, model: Model, mean: Mean) -> None:
        super().__init__(repr(mean), *limits(mean))
        self._model = model
        self._fields = model.space.fields_of(model.space.find(mean.control, repr(mean)))
        count = sum(field.space.value_size for field in self._fields)
        before = {fd.SpatialCoordinate(mesh): where for mesh, where in model.reference}
        self._weights = [ufl.replace(weight, before) for weight in _weights(mean, count)]
        self._is_cost = len(self._weights) > len(self.lower)
        self._mean = copy.copy(mean)
        self._mean.weight = self._weights if len(self._weights) > 1 else self._weights[0]
        self._weights = self._weights * (count // len(self._weights))

    def values(self, x: Array) -> Array:
        evaluation = self._model.at(x)
        if not np.isfinite(evaluation.value):
            return np.full(len(self.lower), np.inf)
        with placed(evaluation.configuration.placement):
            return self._model.space.layout.sum(self._rows() @ x)

    def gradients(self, x: Array) -> Array:
        """Add the shape derivative of ∫ wφ - c·∫ w, divided by ∫ w."""
        model = self._model
        evaluation = model.at(x)
        if not np.isfinite(evaluation.value):
            return np.full((len(self.lower), len(x)), np.nan)
        parts = [
            (f, part) for f in self._fields for part in components_of(as_function(model, f, x))
        ]
        with placed(evaluation.configuration.placement):
            rows = self._rows()
            for index, ((field, part), weight) in enumerate(zip(parts, self._weights, strict=True)):
                one = fd.Function(discontinuous_scalars(field.mesh)).assign(1.0)
                weighted, density = (
                    integral(field.space, integrand, self._mean.measure)
                    for integrand in (weight * part, one if self._is_cost else weight * one)
                )
                total = fd.assemble(density)
                balance = weighted - fd.Constant(fd.assemble(weighted) / total) * density
                if is_moved(model, field):
                    row = 0 if self._is_cost else index
                    rows[row] += shape_derivative(model, field, balance, x) / total
        return rows

    def _rows(self) -> Array:
        return np.array([row for row, *_ in mean_rows(self._model.space, self._mean)])


def _weights(mean: Mean, count: int) -> list[ufl.classes.Expr]:
    """Return one weight for all components, or one for each."""
    given = 1.0 if mean.weight is None else mean.weight
    items = components_of(given) if getattr(given, "ufl_shape", ()) else listed(given)
    if items is not None and len(items) != count:
        raise ValueError(
            f"The weight of {mean!r} has {len(items)} components, but the control has {count}. "
            "Give one for each, or a single one for all."
        )
    weights = [as_coefficient(item) for item in items or [given]]
    if not all(isinstance(w, ufl.classes.Expr) and not w.ufl_shape for w in weights):
        raise TypeError(f"The weights of {mean!r} must be numbers or scalar expressions.")
    # UFL drops a literal zero from a form, and the test function with it.
    return [fd.Constant(0.0) if isinstance(w, ufl.classes.Zero) else w for w in weights]


def _check_measure(mean: Mean, space: fd.FunctionSpace) -> None:
    if isinstance(mean.measure, ufl.Measure) and not fills_cells(space):
        if is_on_facets(space) == (mean.measure.integral_type() == "cell"):
            place, wanted = ("facets", "ds or dS") if is_on_facets(space) else ("cells", "dx")
            raise ValueError(
                f"The control of {mean!r} has values only on {place}. Give measure= as {wanted}."
            )
