"""The constraints that act node by node: bounds, fixed values and the simplex."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np

from ..linalg.layout import Array
from ..subproblem.admissible import SimplexBlock
from ..tape.controls import ControlSpace
from .kinds import Fixed, Simplex
from .nodal import check_nodal, nodal_values, region_mask, unit_values

# Bounds that should be equal, or sum to 1, may miss that by this much.
ROUNDING = 1e-14

Bounds: TypeAlias = Sequence[Sequence[object]] | None


class Box:
    """The lower and upper bound of every entry, and the simplices."""

    def __init__(self, space: ControlSpace, bounds: Bounds) -> None:
        self._space, self._layout = space, space.layout
        self.lower = np.full(space.layout.size, -np.inf)
        self.upper = np.full(space.layout.size, np.inf)
        self.simplices: dict[int, SimplexBlock] = {}
        for control, pair in enumerate([] if bounds is None else bounds):
            self._bound(control, *pair)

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
        self.simplices[control] = SimplexBlock(field.entries, field.width)

    def add_fixed(self, fixed: Fixed) -> None:
        control = self._space.find(fixed.control, "Fixed")
        values = nodal_values(self._space, control, fixed.value, "The value of Fixed")
        self._pin(control, region_mask(self._space, control, fixed.where), values, "Fixed")

    def add_condition(self, condition: fd.DirichletBC) -> None:
        space, whole = self._space, condition.parent_function_space
        matches = space.in_space(whole)
        if len(matches) != 1:
            raise ValueError(
                f"A DirichletBC among the constraints is on the space of {len(matches)} controls, "
                "not of one. Use Fixed(value, where, control=…) instead."
            )
        values, free = fd.Function(whole), fd.Function(whole).assign(1)
        condition.apply(values)
        condition.zero(free)
        chosen = space.pack_one(matches[0], free) == 0
        self._pin(matches[0], chosen, space.pack_one(matches[0], values), "DirichletBC")

    def hold(self, control: int, start: Array) -> None:
        """Keep a control that is not to be optimised where it is."""
        entries = self._space.entries_of(control)
        self.lower[entries] = self.upper[entries] = start[entries]
        self.simplices.pop(control, None)

    def finish(self) -> tuple[SimplexBlock, ...]:
        """Apply the simplices' own bounds, and return the simplices."""
        for control, block in self.simplices.items():
            lower, upper = block.of(self.lower), block.of(self.upper)
            np.maximum(lower, 0.0, out=lower)
            np.minimum(upper, 1.0, out=upper)
            empty = (lower.sum(axis=1) > 1 + ROUNDING) | (upper.sum(axis=1) < 1 - ROUNDING)
            if count := self._layout.count(empty | (lower > upper).any(axis=1)):
                raise ValueError(
                    f"At {count} nodes, the bounds or fixed values of {self._space.name(control)} "
                    "leave no point of the simplex, whose components are ≥ 0 and sum to 1."
                )
        return tuple(self.simplices.values())

    def _bound(self, control: int, lower: object, upper: object) -> None:
        space, name = self._space, self._space.name(control)
        entries = space.entries_of(control)
        for side, given, bound in (("lower", lower, self.lower), ("upper", upper, self.upper)):
            if isinstance(given, list | tuple):
                none = -np.inf if side == "lower" else np.inf
                given = [none if item is None else item for item in given]
            if given is not None:
                bound[entries] = nodal_values(space, control, given, f"The {side} bound of {name}")
            if count := self._layout.count(np.isnan(bound[entries])):
                raise ValueError(
                    f"The {side} bound of {name} is NaN at {count} nodes. For no bound, use None "
                    "or infinity."
                )
        low, high = self.lower[entries], self.upper[entries]
        if count := self._layout.count((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(
                f"The lower bound of {name} is above its upper bound at {count} nodes."
                + (_SPELLINGS if len(space.controls) > 1 else " Give bounds=(lower, upper).")
            )
        for field in space.fields_of(control):
            own = np.isfinite(self.lower[field.entries]) | np.isfinite(self.upper[field.entries])
            if self._layout.any(own):
                check_nodal(field, "bounds")

    def _pin(self, control: int, chosen: Array, values: Array, what: str) -> None:
        entries, layout = self._space.entries_of(control), self._layout
        lower, upper = self.lower[entries], self.upper[entries]
        if not layout.any(chosen):
            raise ValueError(
                f"{what} picks no node of {self._space.name(control)}. Check its markers. A "
                "discontinuous control has no nodes on a boundary: fix cells, with dx(marker)."
            )
        values = np.where(chosen, values, 0.0)
        nearest = np.clip(values, lower, upper)
        allowed = np.isfinite(values) & (np.abs(nearest - values) <= ROUNDING * np.abs(values))
        if count := layout.count(chosen & ~allowed):
            raise ValueError(
                f"At {count} nodes, the value of {what} is not finite, or is outside the bounds, "
                "or differs from a value that another constraint has fixed."
            )
        lower[chosen] = upper[chosen] = nearest[chosen]


_SPELLINGS = (
    " With several controls, minimize reads bounds=[[lb1, lb2], [ub1, ub2]], and "
    "MinimizationProblem reads bounds=[(lb1, ub1), (lb2, ub2)]."
)
