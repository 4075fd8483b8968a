"""The constraints that act node by node: bounds, fixed values and the simplex."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np

from ..compat import riesz_conditions
from ..fem.controls import ControlSpace
from ..fem.measures import unit_values
from ..fem.nodal import (
    check_nodal,
    condition_mask,
    given_entries,
    listed,
    marked,
    nodal_values,
    region_mask,
)
from ..linalg.layout import EPSILON, Array
from ..subproblem.admissible import AdmissibleSet, SimplexBlock
from ..subproblem.projection import project_nodes
from ..subproblem.prolongation import Prolongation
from .kinds import Fixed, Simplex

# A fixed value that should be on a bound may miss it by this share of the values' size.
ROUNDING = 8 * EPSILON

Bounds: TypeAlias = Sequence[Sequence[object]] | None


@dataclass(frozen=True, eq=False)
class Part:
    """What one of the user's constraints asks of each entry of one control."""

    name: str
    control: int
    lower: Array | float
    upper: Array | float
    simplex: SimplexBlock | None = None


class Box:
    """The nodal constraints, kept apart so that a conflict can name them.

    Attributes
    ----------
    prolongation
        A subspace that a term keeps the controls in, if any.
    """

    def __init__(self, space: ControlSpace, bounds: Bounds) -> None:
        self._space = space
        self._layout = space.layout
        self.prolongation: Prolongation | None = None
        self.parts: list[Part] = []
        for control, pair in enumerate([] if bounds is None else bounds):
            self._bound(control, *pair)

    def admissible(self, parts: Sequence[Part]) -> AdmissibleSet:
        """Return the set that some of the parts allow."""
        size = self._layout.size
        none = np.zeros(0)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        for part in parts:
            entries = self._space.entries_of(part.control)
            lower[entries] = np.maximum(lower[entries], part.lower)
            upper[entries] = np.minimum(upper[entries], part.upper)
        simplices = tuple({part.control: part.simplex for part in parts if part.simplex}.values())
        return AdmissibleSet(self._layout, lower, upper, np.zeros((0, size)), none, none, simplices)

    def add_simplex(self, simplex: Simplex) -> None:
        control = self._space.find(simplex.control, "Simplex")
        field, *others = self._space.fields_of(control)
        if others or field.width < 2:
            raise ValueError(
                f"Simplex needs one component for each phase, but {self._space.name(control)} is "
                'not a vector. Use VectorFunctionSpace(mesh, "CG", 1, dim=phases), or bounds.'
            )
        check_nodal(field, "the simplex's bounds")
        if self._layout.any(unit_values(field) != 1):
            raise ValueError('Simplex needs values at points. Give the space variant="point".')
        block = SimplexBlock(field.entries, field.width)
        self.parts.append(Part(self._named(repr(simplex), control), control, 0.0, 1.0, block))

    def add_fixed(self, fixed: Fixed) -> None:
        space = self._space
        what = "The value of Fixed"
        control = space.find(fixed.control, "Fixed")
        values = nodal_values(space, control, fixed.value, what)
        chosen = region_mask(space, control, fixed.where)
        self._pin(control, chosen & given_entries(space, control, fixed.value, what), values, fixed)

    def add_condition(self, condition: fd.DirichletBC) -> None:
        space = self._space
        whole = condition.parent_function_space
        matches = space.in_space(whole)
        if len(matches) != 1:
            raise ValueError(
                f"A DirichletBC among the constraints is on the space of {len(matches)} controls, "
                "not of one. Use Fixed(value, where, control=…) instead."
            )
        control = matches[0]
        values = fd.Function(whole)
        condition.apply(values)
        markers = ", ".join(map(str, listed(condition.sub_domain) or [condition.sub_domain]))
        chosen = condition_mask(space, control, condition)
        name = f"the DirichletBC on {markers}"
        self._pin(control, chosen, space.pack_one(control, values), name)

    def hold(self, control: int, start: Array) -> None:
        """Keep a control that is not to be optimised where it is."""
        values = start[self._space.entries_of(control)]
        name = "derivative_components"
        self.parts = [part for part in self.parts if part.control != control]
        self.parts.append(Part(self._named(name, control), control, values, values))

    def keep_restrictions(self, start: Array) -> None:
        """Keep the values at the nodes that a restricted space leaves out."""
        for control in range(len(self._space.controls)):
            chosen = np.zeros(self._layout.size, bool)
            for field in self._space.fields_of(control):
                if not field.is_global and (markers := field.given_space.boundary_set):
                    masks = [marked(field, marker) for marker in sorted(markers, key=str)]
                    chosen[field.entries] = np.any(masks, axis=0)
            self._keep(control, chosen, start, "the start on the restricted space's boundary")

    def keep_riesz_conditions(self, start: Array) -> None:
        """Keep the nodes at which a ``RieszMap`` makes every gradient zero, once admissible."""
        for control, given in enumerate(self._space.controls):
            if conditions := riesz_conditions(given.riesz_map):
                chosen = np.zeros(self._layout.size, bool)
                masks = [condition_mask(self._space, control, c) for c in conditions]
                chosen[self._space.entries_of(control)] = np.any(masks, axis=0)
                inside, _ = project_nodes(self.admissible(self.parts), np.ones_like(start), start)
                self._keep(control, chosen, inside, "the RieszMap's boundary conditions")

    def _keep(self, control: int, chosen: Array, x: Array, name: str) -> None:
        """Pin the chosen entries of x, unless the user has given them a value."""
        entries = self._space.entries_of(control)
        chosen = chosen & ~self.admissible(self.parts).fixed
        if self._layout.any(chosen):
            self._pin(control, chosen[entries], x[entries], name)

    def _bound(self, control: int, lower: object, upper: object) -> None:
        space = self._space
        name = self._space.name(control)
        low = nodal_values(space, control, lower, f"The lower bound of {name}", -np.inf)
        high = nodal_values(space, control, upper, f"The upper bound of {name}", np.inf)
        for side, bound in (("lower", low), ("upper", high)):
            if count := self._layout.count(np.isnan(bound)):
                raise ValueError(
                    f"The {side} bound of {name} is NaN at {count} nodes. For no bound, use None "
                    "or infinity."
                )
        is_bounded = np.zeros(self._layout.size, bool)
        is_bounded[space.entries_of(control)] = np.isfinite(low) | np.isfinite(high)
        for field in space.fields_of(control):
            if self._layout.any(is_bounded[field.entries]):
                check_nodal(field, "bounds")
        if count := self._layout.count((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(
                f"The lower bound of {name} is above its upper bound at {count} nodes."
                + (_SPELLINGS if len(space.controls) > 1 else " Give bounds=(lower, upper).")
            )
        self.parts.append(Part(self._named("the bounds", control), control, low, high))

    def _pin(self, control: int, chosen: Array, values: Array, source: Fixed | str) -> None:
        entries = self._space.entries_of(control)
        layout = self._layout
        if not layout.any(chosen):
            raise ValueError(
                f"{source} picks no node of {self._space.name(control)}. Check its markers. A "
                "discontinuous control has no nodes on a boundary: fix cells, with dx(marker)."
            )
        if count := layout.count(chosen & ~np.isfinite(values)):
            raise ValueError(f"At {count} nodes, the value of {source} is not finite.")
        so_far = self.admissible(self.parts)
        lower, upper = so_far.lower[entries], so_far.upper[entries]
        size = layout.max(np.abs(values[np.isfinite(values)]))
        values = np.where(chosen, values, 0.0)
        nearest = np.clip(values, lower, upper)
        values = np.where(np.abs(nearest - values) <= ROUNDING * size, nearest, values)
        low, high = (np.where(chosen, values, none) for none in (-np.inf, np.inf))
        self.parts.append(Part(self._named(str(source), control), control, low, high))

    def _named(self, name: str, control: int) -> str:
        return name if len(self._space.controls) == 1 else f"{name} of control {control}"


_SPELLINGS = (
    " With several controls, minimize reads bounds=[[lb1, lb2], [ub1, ub2]], and "
    "MinimizationProblem reads bounds=[(lb1, ub1), (lb2, ub2)]."
)
