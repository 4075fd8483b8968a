"""Sorts the user's constraints into the admissible set, the nonlinear constraints and the terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from pyadjoint.optimization.constraints import MergedConstraints

from ..fem.measures import lumped
from ..linalg.layout import Array
from ..subproblem.admissible import SUM_ROUND_OFF, AdmissibleSet
from ..subproblem.projection import project_nodes
from ..tape.model import Model
from .box import Bounds, Box
from .feasibility import check_nodes, is_admissible, nearest_admissible
from .functions import ConstraintFunction, constraint_function
from .kinds import Fixed, Limit, Mean, Simplex
from .means import MovingMean, is_on_moving_mesh, mean_rows
from .term import Feature, build_terms

# Each constraint takes a dense vector of the control's size, whether it is active or not.
MOST_ROWS = 5000
# An affine function misses its linearisation by at most this share of its terms.
AFFINE_TOLERANCE = 1e-9


class Constraints:
    """The bounds and constraints of one problem.

    Attributes
    ----------
    admissible
        The set that holds every iterate.
    nonlinear
        The other constraints, each with its lower and upper limits as arrays.
    terms
        Those of the ``features``, and of the constraints that are features.
    start, was_projected
        An admissible point, and whether it differs from the one given.
    """

    def __init__(
        self, model: Model, bounds: Bounds, constraints: object, features: Sequence[Feature] = ()
    ) -> None:
        self._given = given = _flattened(constraints)
        self._space = model.space
        self._layout = model.space.layout
        self._rows: list[tuple[Array, float, float, str]] = []
        self._row_owners: list[int] = []
        self._nonlinear_owners: list[int] = []
        self._presumed: list[tuple[ConstraintFunction, Array, Array]] = []
        self.nonlinear: list[ConstraintFunction] = []
        start = model.start()
        if count := self._layout.count(~np.isfinite(start)):
            raise ValueError(f"The start is NaN or infinite at {count} nodes. Give it a value.")
        box, dense = self._box(model, bounds, given, start)
        own_features = [constraint for constraint in given if isinstance(constraint, Feature)]
        self.terms = build_terms([*own_features, *features], model, box)
        check_nodes(box)
        nodal = replace(box.admissible(box.parts), prolongation=box.prolongation)
        self._widths = nodal.upper - nodal.lower
        inside, _ = project_nodes(nodal, np.ones_like(start), start)
        _check_count(len(dense))
        for owner, constraint in dense:
            if isinstance(constraint, Mean) and is_on_moving_mesh(model, constraint):
                self._add_function(owner, MovingMean(model, constraint), nodal, inside)
            elif isinstance(constraint, Mean):
                for row in mean_rows(self._space, constraint):
                    self._add_row(owner, *row)
            else:
                self._add_function(owner, constraint_function(constraint, model), nodal, inside)
        self.admissible = self._with_rows(nodal)
        self.start = self._admissible_start(start, box)
        self.was_projected = not is_admissible(self.admissible, start)
        if box.prolongation is not None:
            self.was_projected |= self._layout.any(~np.isclose(start, self.start, atol=0))

    def by_constraint(
        self, numbers: Array, of_features: Mapping[int, object], merge: Callable[[Array], float]
    ) -> list[object]:
        """Return an item for each of the user's constraints: None, a number or an array.

        Parameters
        ----------
        numbers
            One for each affine and then each nonlinear row.
        of_features
            The items of the constraints that are features, by their ids.
        merge
            Makes one number of the rows of a `Limit`.
        """
        owners = np.array(self._row_owners + self._nonlinear_owners)
        items: list[object] = []
        for owner, constraint in enumerate(self._given):
            own = numbers[owners == owner]
            if len(own) == 0:
                items.append(of_features.get(id(constraint)))
            elif len(own) == 1 or isinstance(constraint, Limit):
                items.append(float(merge(own)))
            else:
                items.append(own)
        return items

    @property
    def row_names(self) -> list[str]:
        """One for each affine and then each nonlinear row."""
        names = [name for *_, name in self._rows]
        for function in self.nonlinear:
            count = len(function.lower)
            rows = [f"row {row} of {function.name}" for row in range(count)]
            names += rows if count > 1 else [function.name]
        return names

    def confirm_affine(self, x: Array) -> None:
        """Check at x the constraints that were taken for affine without proof."""
        for function, rows, offsets in self._presumed:
            if not self._predicts(function, rows, offsets, x):
                raise ValueError(
                    f"{function.name} was taken for affine, but is not, so the result may break "
                    "it. Put it on the tape, and pass it as Limit(rf, …) without affine=True."
                )

    def _admissible_start(self, start: Array, box: Box) -> Array:
        admissible = self.admissible
        prolongation = self.admissible.prolongation
        # Far from zero, a miss that is too small to mention may still be too large to keep.
        is_untied = prolongation is None or not self._layout.any(
            prolongation.prolong(start) != start
        )
        if is_untied and is_admissible(admissible, start, SUM_ROUND_OFF):
            return start
        names = self.row_names[: len(self._rows)]
        mass = np.concatenate([lumped(field) for field in self._space.fields])
        if prolongation is None:
            return nearest_admissible(admissible, mass, start, names, box)
        masses = np.where(prolongation.is_dependent, mass, np.abs(prolongation.restrict(mass)))
        means = start + prolongation.restrict(mass * (start - prolongation.prolong(start))) / masses
        free = replace(admissible, rows=prolongation.restrict(admissible.rows))
        nearest = prolongation.prolong(nearest_admissible(free, masses, means, names, box))
        return np.asarray(np.clip(nearest, admissible.lower, admissible.upper))

    def _box(
        self, model: Model, bounds: Bounds, given: Sequence[object], start: Array
    ) -> tuple[Box, list[tuple[int, object]]]:
        box = Box(self._space, bounds)
        dense = []
        for owner, constraint in enumerate(given):
            if isinstance(constraint, Simplex):
                box.add_simplex(constraint)
            elif isinstance(constraint, Fixed):
                box.add_fixed(constraint)
            elif isinstance(constraint, fd.DirichletBC):
                box.add_condition(constraint)
            elif not isinstance(constraint, Feature):
                dense.append((owner, constraint))
        if dense:
            check_shared(model)
        if wanted := getattr(model.functional.local, "derivative_components", None):
            for control in set(range(len(self._space.controls))) - set(wanted):
                box.hold(control, start)
        box.keep_restrictions(start)
        check_nodes(box)
        box.keep_riesz_conditions(start)
        return box, dense

    def _with_rows(self, nodal: AdmissibleSet) -> AdmissibleSet:
        if not self._rows:
            return nodal
        rows, lower, upper, _ = map(np.array, zip(*self._rows, strict=True))
        return replace(nodal, rows=rows, row_lower=lower, row_upper=upper)

    def _add_row(self, owner: int, row: Array, lower: float, upper: float, name: str) -> None:
        if self._layout.any(~np.isfinite(row)) or np.isnan(lower) or np.isnan(upper):
            raise ValueError(f"{name} is NaN or infinite at the start. Check its data.")
        self._rows.append((row, lower, upper, name))
        self._row_owners.append(owner)

    def _add_function(
        self, owner: int, function: ConstraintFunction, nodal: AdmissibleSet, x: Array
    ) -> None:
        values = function.values(x)
        _check_count(len(self._rows) + len(self._nonlinear_owners) + len(values))
        function.lower = np.broadcast_to(function.lower, values.shape)
        function.upper = np.broadcast_to(function.upper, values.shape)
        if function.affine is not False:
            rows = function.gradients(x)
            if len(rows) != len(values):
                raise ValueError(
                    f"{function.name} has {len(values)} values, but {len(rows)} rows in its "
                    "jacobian. Return one row for each value."
                )
            offsets = values - self._layout.sum(rows @ x)
            if function.affine or self._seems_affine(function, rows, offsets, nodal, x):
                self._presumed.append((function, rows, offsets))
                lower, upper = function.lower - offsets, function.upper - offsets
                for row, low, high in zip(rows, lower, upper, strict=True):
                    self._add_row(owner, row, low, high, function.name)
                return
        self.nonlinear.append(function)
        self._nonlinear_owners += [owner] * len(values)

    def _seems_affine(
        self,
        function: ConstraintFunction,
        rows: Array,
        offsets: Array,
        nodal: AdmissibleSet,
        x: Array,
    ) -> bool:
        """Compare the linearisation with the function at far points within the bounds."""
        size = self._typical_moves(rows, offsets, x)
        noise = np.random.default_rng(self._layout.comm.rank).uniform(-1, 3, len(x))
        points = [project_nodes(nodal, np.ones_like(x), x + s * size * noise)[0] for s in (1, -1)]
        if all(self._predicts(function, rows, offsets, point) for point in points):
            return True
        if not any(self._layout.any(function.gradients(point) != rows) for point in points):
            raise ValueError(
                f"The jacobian of {function.name} is constant, but is not the derivative of its "
                "function. Check its sign and scale, and that it is a Cofunction, not a gradient."
            )
        return False

    def _typical_moves(self, rows: Array, offsets: Array, x: Array) -> Array:
        """Guess how far each entry may move, in its control's own units."""
        layout = self._layout
        sizes = np.empty_like(x)
        for field in self._space.fields:
            slopes = layout.sum(np.abs(rows[:, field.entries]).sum(axis=1))
            to_cancel = np.abs(offsets)[slopes > 0] / slopes[slopes > 0]
            sizes[field.entries] = max([layout.max(np.abs(x[field.entries])), *to_cancel]) or 1.0
        return np.where(np.isfinite(self._widths), self._widths, sizes)

    def _predicts(
        self, function: ConstraintFunction, rows: Array, offsets: Array, x: Array
    ) -> bool:
        # An offset that the bounds force on the control only adds rounding.
        sizes = np.abs(x) * SUM_ROUND_OFF + np.minimum(np.abs(x), self._widths) * AFFINE_TOLERANCE
        linear, slack = self._layout.sum([rows @ x, np.abs(rows) @ sizes])
        values = function.values(x)
        constant = np.minimum(np.abs(offsets), np.abs(values))
        slack += SUM_ROUND_OFF * np.abs(offsets) + AFFINE_TOLERANCE * constant
        return bool(
            np.all(np.abs(values - linear - offsets) <= slack) and np.isfinite(values).all()
        )


def _check_count(count: int) -> None:
    if count > MOST_ROWS:
        raise ValueError(
            f"There are at least {count:,} constraints, and the limit is {MOST_ROWS:,}. Use bounds "
            "or Fixed for those that act at single nodes, and Pointwise for a field or a long list."
        )


def check_shared(model: Model) -> None:
    """Refuse a constraint that couples nodes, if each member of an ensemble has its own."""
    if not model.functional.is_shared:
        raise ValueError(
            "With scatter_control=False, only bounds, Simplex and Fixed are supported. For "
            "other constraints, share the controls among the ensemble's members."
        )


def _flattened(constraints: object) -> list[object]:
    if isinstance(constraints, MergedConstraints | list | tuple):
        return [item for constraint in constraints for item in _flattened(constraint)]
    return [] if constraints is None else [constraints]
