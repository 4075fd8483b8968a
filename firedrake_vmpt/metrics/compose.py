"""The user's metric as the loop sees it: one sparse base, and the updates on top of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Self

import numpy as np

from ..fem.controls import ControlSpace
from ..linalg.layout import Array, owned_rows
from ..linalg.operator import Operator
from ..method.interfaces import Point
from ..problem.problem import TapedPoint, taped
from ..tape.in_step import collective_errors
from .assembled import AssembledBase
from .base import BaseMetric
from .sobolev import ByPart, FieldMetric
from .updates import LBFGS, PAPERS_SCALINGS, Choice, Context, Memory, Metric, check_metric

# The key of the base's own memory. No class has this name.
BASE = "the base"


@dataclass
class Update:
    """A `Metric` without its base, and the one ``control`` that it acts on, if not on all."""

    metric: Metric
    control: int | None = None

    def mask(self, point: TapedPoint) -> Array:
        if self.control is None:
            return np.ones_like(point.x)
        mask = np.zeros_like(point.x)
        mask[point.problem.model.space.entries_of(self.control)] = 1.0
        return mask


def take_apart(metric: Choice, space: ControlSpace) -> tuple[list[BaseMetric | None], list[Update]]:
    """Return each control's base, or None for the default, and the updates, innermost first."""
    check_metric(metric)
    bases: list[BaseMetric | None] = [None] * len(space.controls)
    return bases, _take(metric, None, True, space, bases)


def _take(
    item: Choice,
    control: int | None,
    is_outermost: bool,
    space: ControlSpace,
    bases: list[BaseMetric | None],
) -> list[Update]:
    """Put the bases of an item into the list, and return its updates."""
    count = len(space.controls)
    controls = list(range(count)) if control is None else [control]
    if item is None and is_outermost:
        item = LBFGS()
    if isinstance(item, Metric):
        inner = _take(item.base, control, False, space, bases)
        return _over(inner, item, control if count > 1 else None)
    if not isinstance(item, list | tuple):
        for each in controls:
            bases[each] = item
        return []
    if len(controls) == 1 < len(item) == len(space.fields_of(controls[0])):
        parts = [part for part in item if isinstance(part, FieldMetric)]
        if len(parts) < len(item):
            raise TypeError("The parts of a mixed control take L2, H1 or Euclidean.")
        bases[controls[0]] = ByPart(parts, adaptive=any(part.adaptive for part in parts))
        return []
    if len(item) != len(controls):
        raise ValueError(
            f"There are {len(item)} metrics for {len(controls)} controls. Give one for each, "
            "or a single one for all."
        )
    found = []
    for part, each in zip(item, controls, strict=True):
        found += _take(part, each, is_outermost, space, bases)
    if len(item) == 1:
        return found
    updates = [update for update in found if update.control is not None]
    joint = [update.metric for update in found if update.control is None]
    # LBFGS comes last, since it learns the curvature that the others leave out.
    for outer in sorted(joint, key=lambda update: isinstance(update, LBFGS)):
        updates = _over(updates, outer, None)
    return updates


def _over(inner: list[Update], metric: Metric, control: int | None) -> list[Update]:
    """Put an update over others. The package's own act on all controls, and once each."""
    if metric._family is None:
        if control is not None and any(update.control is None for update in inner):
            name = type(metric).__name__
            raise ValueError(
                f"{name} is on one control, but holds {type(inner[-1].metric).__name__}, which "
                f"acts on all. Put that outside the list, as in LBFGS([{name}(…), …])."
            )
        return [*inner, Update(metric, control)]
    for number, update in enumerate(inner):
        if update.metric._family == metric._family:
            return [*inner[:number], *inner[number + 1 :], Update(metric._joined(update.metric))]
    return [*inner, Update(metric)]


def put_together(bases: Sequence[BaseMetric], updates: Sequence[Update]) -> Choice:
    """Return the metric as a user would write it, with copies of its weights."""
    items: list[Choice] = [
        [part._detached() for part in base.parts] if isinstance(base, ByPart) else base._detached()
        for base in bases
    ]
    for update in updates:
        if update.control is not None:
            items[update.control] = update.metric._over(items[update.control])
    is_one = len(set(map(repr, items))) == 1 and all(update.control is None for update in updates)
    metric = items[0] if is_one else items
    for update in updates:
        if update.control is None:
            metric = update.metric._over(metric)
    return metric


@dataclass(frozen=True)
class Stack:
    """The base, and its ``updates`` and their ``memories``, by the names of their classes."""

    base: AssembledBase
    updates: dict[str, Update]
    memories: Mapping[str, Memory]

    @classmethod
    def first(cls, base: AssembledBase, updates: Sequence[Update]) -> Self:
        named: dict[str, Update] = {}
        for update in updates:
            name = type(update.metric).__name__
            earlier = sum(type(other.metric).__name__ == name for other in named.values())
            named[f"{name} {earlier + 1}" if earlier else name] = update
        return cls(base, named, {})

    @property
    def scalings(self) -> tuple[float, float]:
        is_plain = not self.updates and not self.base.is_adaptive
        return PAPERS_SCALINGS if is_plain else self._outermost._scalings

    @property
    def accuracy(self) -> float:
        return self._outermost._accuracy

    @property
    def allows_asymptotes(self) -> bool:
        return self.base.allows_asymptotes

    @property
    def _outermost(self) -> Metric:
        return [*self.updates.values()][-1].metric if self.updates else Metric()

    def operator(self, point: Point) -> Operator:
        operator = self._below(taped(point), len(self.updates))
        fraction = self.base.prior_fraction(self._base_memory)
        if fraction is None:
            return operator
        return replace(operator, lower_bound=fraction / operator.scale)

    def updated(self, point: Point, s: Array, y: Array) -> Self:
        point = taped(point)
        kept = self.base.pairs_to_keep(point, s, y)
        stack = self if kept == math.inf else replace(self, memories={BASE: self._base_memory})
        memories = {**stack.memories, BASE: self.base.learn(point, self._base_memory, s, y)}
        for number, (key, update) in enumerate(self.updates.items() if kept else ()):
            context = stack._context(point, key, stack._below(point, number))
            mask = update.mask(point)
            with collective_errors(point.problem.model.functional.comm, f"{key}.learn"):
                memories[key] = update.metric.learn(context, mask * s, mask * y)
        return replace(self, memories=memories)

    def restarted(self) -> Self | None:
        for key, update in reversed(self.updates.items()):
            memory = update.metric.retreat(self.memories.get(key, {}))
            if memory is not None:
                return replace(self, memories={**self.memories, key: memory})
        return None

    def regularised(self) -> Self | None:
        for key, update in self.updates.items():
            memory = update.metric.stiffen(self.memories.get(key, {}))
            if memory is not None:
                return replace(self, memories={**self.memories, key: memory})
        return None

    def without_memory(self) -> Self:
        return replace(self, base=self.base.outdated(), memories={BASE: self._base_memory})

    def rescaled(self, factors: Array) -> Self:
        return replace(self, memories={BASE: self.base.rescale(self._base_memory, factors)})

    @property
    def _base_memory(self) -> Memory:
        return self.memories.get(BASE, {})

    def _context(self, point: TapedPoint, key: str, base: Operator) -> Context:
        memory = self.memories.get(key, {})
        return Context(base, memory, point.evaluation, self.base.is_all_adaptive)

    def _below(self, point: TapedPoint, count: int) -> Operator:
        """Return the base with so many of the updates."""
        operator = self.base.operator(point, self._base_memory)
        for key, update in islice(self.updates.items(), count):
            with collective_errors(point.problem.model.functional.comm, f"{key}.build"):
                built = update.metric.build(self._context(point, key, operator))
            if update.control is not None:
                built = _on_entries(built, operator, update.mask(point))
            operator = built
        return operator


def _on_entries(new: Operator, old: Operator, mask: Array) -> Operator:
    """Return the operator that is ``new`` on the entries of a mask, and ``old`` on the others."""
    own = new.sparse.scaled(new.scale * mask)
    joined = Operator(own.plus(owned_rows(old.sparse.scaled(old.scale * (1 - mask)).petsc)))
    for operator, part in ((new, mask), (old, 1 - mask)):
        if operator.columns is not None:
            joined = joined.plus_low_rank(operator.columns * part, operator.middle)
        if operator.action is not None:
            joined = joined.plus_action(partial(_masked, operator.action, part))
    return joined


def _masked(action: Callable[[Array], Array], mask: Array, vector: Array) -> Array:
    return np.asarray(mask * action(mask * vector))
