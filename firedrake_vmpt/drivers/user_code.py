"""The users' own constraints and metrics, on the way in and on the way out."""

import copy
from collections.abc import Callable, Sequence
from typing import TypeVar

from mpi4py import MPI
from pyadjoint.optimization.constraints import Constraint, MergedConstraints

from ..metrics.base import Choice, Metric, SparseMetric
from ..metrics.kinds import FormMetric
from ..tape.in_step import agreement
from ..tape.snapshot import detached

T = TypeVar("T")


def agreed_constraints(given: object, comm: MPI.Intracomm) -> object:
    """Return the constraints, with hand-written ones that fail on all ranks or on none."""
    if isinstance(given, MergedConstraints | list | tuple):
        return [agreed_constraints(item, comm) for item in given]
    return (
        _agreed(given, ("function", "jacobian"), comm) if isinstance(given, Constraint) else given
    )


def agreed_updates(updates: Sequence[Metric], comm: MPI.Intracomm) -> list[Metric]:
    return [_agreed(update, ("build", "learn"), comm) for update in updates]


class AgreedForms:
    """``metric`` has functions in its `FormMetric`s that fail on all ranks or on none."""

    def __init__(self, given: Choice, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._originals: dict[SparseMetric, SparseMetric] = {}
        self.metric = _with_bases(given, self._agreed)

    def for_result(self, used: Choice) -> Choice:
        """Return the metric with the user's own functions, and with copies of its weights."""
        return _with_bases(used, lambda base: _detached(self._originals.get(base, base)))

    def _agreed(self, base: SparseMetric) -> SparseMetric:
        if not isinstance(base, FormMetric):
            return base
        twin = _agreed(base, ("form",), self._comm)
        self._originals[twin] = base
        return twin


def _agreed(original: T, methods: Sequence[str], comm: MPI.Intracomm) -> T:
    """Return an object of the same class, whose methods call those of the original."""
    twin = copy.copy(original)
    for name in methods:
        place = agreement(comm, f"{type(original).__name__}.{name}")
        object.__setattr__(twin, name, place.around(getattr(original, name)))
    return twin


def _with_bases(metric: Choice, change: Callable[[SparseMetric], SparseMetric]) -> Choice:
    if isinstance(metric, list | tuple):
        return [_with_bases(item, change) for item in metric]
    if isinstance(metric, Metric):
        return metric._over(_with_bases(metric.base, change))
    return change(metric) if isinstance(metric, SparseMetric) else metric


def _detached(base: SparseMetric) -> SparseMetric:
    twin = copy.copy(base)
    vars(twin).update({name: detached(value) for name, value in vars(base).items()})
    return base if isinstance(base, FormMetric) else twin
