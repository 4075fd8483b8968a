"""The user's metric as the loop sees it: one sparse base, and the updates on top of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

from ..linalg.layout import Array
from ..linalg.operator import Operator
from ..method.interfaces import Point
from ..method.quasi_newton import is_curved
from ..problem.problem import TapedPoint
from .base import PAPERS_SCALINGS, Choice, Context, Memory, Metric, check_metric
from .kinds import H1, L2, Euclidean
from .sparse import AssembledBase
from .updates import LBFGS

# The key of the base's own memory. No class has this name.
BASE = "the base"
# A step within this factor of the longest outdates what was learned on the earlier meshes.
FAR = 2.0


def take_apart(metric: Choice, parts: Sequence[int]) -> tuple[list[Choice], list[Metric]]:
    """Return the base of each control, with None for one to be fitted, and the updates in order.

    Parameters
    ----------
    parts
        For each control, its number of parts: more than 1 for a mixed one.
    """
    check_metric(metric)
    bases: list[Choice] = [None] * len(parts)
    updates: dict[int, Metric] = {}

    def take(item: Choice, controls: Sequence[int], is_outermost: bool) -> None:
        if isinstance(item, list | tuple) and len(controls) == 1 < len(item) == parts[controls[0]]:
            if not all(isinstance(part, L2 | H1 | Euclidean) for part in item):
                raise TypeError("The parts of a mixed control take L2, H1 or Euclidean.")
            bases[controls[0]] = list(item)
        elif isinstance(item, list | tuple):
            if len(item) != len(controls):
                raise ValueError(
                    f"There are {len(item)} metrics for {len(controls)} controls. Give one for "
                    "each, or a single one for all."
                )
            for part, control in zip(item, controls, strict=True):
                take(part, [control], is_outermost)
        elif isinstance(item := LBFGS() if item is None and is_outermost else item, Metric):
            updates[item._rank] = updates.get(item._rank, item)._joined(item)
            take(item.base, controls, False)
        else:
            for control in controls:
                bases[control] = item

    take(metric, range(len(parts)), True)
    return bases, [updates[rank] for rank in sorted(updates)]


def put_together(bases: Sequence[Choice], updates: Sequence[Metric]) -> Choice:
    """Return the metric as a user would write it."""
    metric = bases[0] if len({repr(base) for base in bases}) == 1 else list(bases)
    for update in updates:
        metric = update._over(metric)
    return metric


@dataclass(frozen=True)
class Stack:
    """The updates act on all controls together.

    Attributes
    ----------
    memories
        Theirs, by the name of the class.
    shown
        The whole metric as a user would write it.
    """

    base: AssembledBase
    updates: Sequence[Metric]
    memories: Mapping[str, Memory]
    shown: Choice = None

    @property
    def scalings(self) -> tuple[float, float]:
        return self.updates[-1]._scalings if self.updates else PAPERS_SCALINGS

    @property
    def accuracy(self) -> float:
        return (self.updates[-1] if self.updates else Metric)._accuracy

    def operator(self, point: Point, depth: int | None = None) -> Operator:
        operator = self.base.operator(cast(TapedPoint, point), self._factors)
        for update in self.updates[:depth]:
            operator = update.build(self._context(update, operator, point))
        return operator

    def learned(self, point: Point, step: Array, change: Array) -> Self:
        if self.base.follows_slope and not is_curved(self.base.matrix.layout, step, change):
            # Where j is concave, j' grows by large factors, and the base outdates what was learned.
            return replace(self, memories={BASE: self.memories.get(BASE, {})})
        if self.base.follows_shape and point.reach(step) < FAR:
            self = replace(self, memories={BASE: self.memories.get(BASE, {})})
        memories = dict(self.memories)
        for depth, update in enumerate(self.updates):
            context = self._context(update, self.operator(point, depth), point)
            memories[_name(update)] = update.learn(context, step, change)
        return replace(self, memories=memories)

    def retreated(self) -> Self | None:
        return self._first_change(reversed(self.updates), lambda update: update.retreat)

    def stiffened(self) -> Self | None:
        return self._first_change(self.updates, lambda update: update.stiffen)

    def afresh(self) -> Self:
        self.base.outdate()
        return replace(self, memories={BASE: self.memories.get(BASE, {})})

    def rescaled(self, factors: Array) -> Self:
        factors = factors if self._factors is None else factors * self._factors
        return replace(self, memories={BASE: {"factors": (factors,)}})

    @property
    def _factors(self) -> Array | None:
        return cast(tuple[Array | None], self.memories.get(BASE, {}).get("factors", (None,)))[0]

    def _context(self, update: Metric, base: Operator, point: Point) -> Context:
        memory = self.memories.get(_name(update), {})
        return Context(base, memory, cast(TapedPoint, point).evaluation)

    def _first_change(
        self,
        updates: Iterable[Metric],
        respond: Callable[[Metric], Callable[[Memory], Memory | None]],
    ) -> Self | None:
        for update in updates:
            if (memory := respond(update)(self.memories.get(_name(update), {}))) is not None:
                return replace(self, memories={**self.memories, _name(update): memory})
        return None


def _name(update: Metric) -> str:
    return type(update).__name__
