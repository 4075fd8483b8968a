"""The `Pointwise` constraints of a problem, as limits on one vector."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse

from ..fem.controls import Field
from ..fem.measures import lumped
from ..fem.nodal import is_nodal, nodal_values, node_positions, region_mask
from ..linalg.layout import Array
from ..method.multipliers import Multipliers
from ..method.parts import Parts
from ..tape.model import Model
from .kinds import Pointwise


class PointwiseLimits:
    """The quantities of all these constraints, one after the other.

    Attributes
    ----------
    multipliers
        The limits, with multipliers of 0 and no penalty yet.
    """

    def __init__(self, model: Model, constraints: Sequence[Pointwise]) -> None:
        self.constraints = list(constraints)
        self.quantities = model.limited([q for c in constraints for q in c.quantities])
        self.space = space = self.quantities.space
        firsts = np.cumsum([0, *(len(constraint.quantities) for constraint in constraints)])
        self._indices = [range(*pair) for pair in zip(firsts, firsts[1:], strict=False)]
        size = space.layout.size
        lower, upper, labels = np.empty(size), np.empty(size), np.empty(size, int)
        for group, (constraint, indices) in enumerate(zip(constraints, self._indices, strict=True)):
            for index, limits in zip(indices, constraint.limits(), strict=True):
                own = space.entries_of(index)
                lower[own], upper[own] = self._limits(constraint, index, *limits)
                labels[own] = group
            own = slice(space.entries_of(indices[0]).start, own.stop)
            if not space.layout.any(np.isfinite([lower[own], upper[own]])):
                raise ValueError(f"{constraint!r} limits no node. Check its limits and its where=.")
        volumes: dict[object, Array] = {}  # A time loop has many functions in one space.
        for field in (field for field in space.fields if field.space not in volumes):
            volumes[field.space] = np.ones(field.size) if field.is_global else lumped(field)
        weights = np.concatenate([volumes[field.space] for field in space.fields])
        groups = Parts(space.layout, labels, np.zeros(len(constraints), bool))
        self.multipliers = Multipliers(groups, lower, upper, weights, np.zeros(size))

    @cached_property
    def sparse_derivative(self) -> scipy.sparse.csr_array:
        return self.quantities.sparse_derivative()

    def by_constraint(self, values: Array) -> list[object]:
        """Return, for each constraint, a function, a number, an array or a list, like its u."""
        found: list[object] = []
        for constraint, indices in zip(self.constraints, self._indices, strict=True):
            items = [self.space.unpack_one(index, values) for index in indices]
            items = [item if isinstance(item, fd.Function) else float(item) for item in items]
            for function in (item for item in items if isinstance(item, fd.Function)):
                function.rename("multiplier")
            are_numbers = all(isinstance(item, float) for item in items)
            found.append(
                (np.array(items) if are_numbers else items) if constraint.is_list else items[0]
            )
        return found

    def worst(self, u: Array) -> str:
        """Say where each broken constraint is missed most."""
        misses, texts = np.abs(self.multipliers.excess(u)), []
        for constraint, indices, largest in zip(
            self.constraints, self._indices, self.multipliers.violations(u), strict=True
        ):
            fields = (field for index in indices for field in self.space.fields_of(index))
            if largest > 0:
                field = next(
                    f for f in fields if self.space.layout.any(misses[f.entries] == largest)
                )
                place = f" in item {field.control - indices[0]}" * constraint.is_list
                place += _position(field, misses[field.entries] == largest)
                texts.append(f"{constraint!r} is missed most{place}, by {largest:.3g}.")
        return " ".join(texts)

    def _limits(self, constraint: Pointwise, index: int, low: object, high: object) -> list[Array]:
        space = self.space
        if not all(map(is_nodal, space.fields_of(index))):
            raise ValueError(
                f"{constraint!r} needs a Function whose degrees of freedom are values at points. "
                "Interpolate it into a Lagrange or DG space first."
            )
        lower = nodal_values(space, index, low, f"at_least of {constraint!r}", -np.inf)
        upper = nodal_values(space, index, high, f"at_most of {constraint!r}", np.inf)
        where = constraint.where
        inside = np.ones(len(lower), bool) if where is None else region_mask(space, index, where)
        is_possible = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if count := space.layout.count(inside & ~is_possible):
            raise ValueError(
                f"At {count} nodes, no value satisfies {constraint!r}. Check for NaN, and that "
                "at_least ≤ at_most."
            )
        return [np.where(inside, lower, -np.inf), np.where(inside, upper, np.inf)]


def _position(field: Field, is_worst: Array) -> str:
    if field.is_global:
        return ""
    own = node_positions(field.space).dat.data_ro[np.flatnonzero(is_worst)[:1] // field.width]
    point = np.ravel(np.concatenate(field.mesh.comm.allgather(own))[0])
    return f" at ({', '.join(f'{x:.4g}' for x in point)})"
