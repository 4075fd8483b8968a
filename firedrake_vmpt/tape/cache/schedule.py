"""Replays a tape by its checkpoint schedule, and holds no more values than that allows.

pyadjoint's own manager is bound to the blocks of the user's tape, and copies every value that it
stores. This one follows the same list of actions.
"""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from checkpoint_schedules import Copy, Forward, Move, Reverse, StorageType
from pyadjoint import Block, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable

from ...compat import TapedSchedule, replay_before_adjoint
from ..forms import Field
from ..graph import Graph, variables_of
from ..in_step import collective_errors

Values = dict[BlockVariable, Field]


class ScheduledTape(Tape):
    """The ``blocks`` of a graph, cached or not, in the time steps of a schedule.

    Only computed fields are dropped, other than the last step's and those that are to be ``kept``.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        graph: Graph,
        rf: ReducedFunctional,
        schedule: TapedSchedule,
        kept: set[BlockVariable],
    ) -> None:
        super().__init__(blocks)
        self._controls = set(graph.controls)
        self._rf = rf
        self._schedule = schedule
        ends = np.cumsum([0, *schedule.lengths])
        self._steps = [blocks[first:last] for first, last in zip(ends, ends[1:], strict=False)]
        self._last_use = {v: n for n, step in enumerate(self._steps) for v in variables_of(step)}
        last = max(self._last_use.values(), default=0)
        fields = (v for v in graph.writers.keys() - self._controls - kept if _is_field(v.output))
        droppable = {v for v in fields if self._last_use[v] < last}
        self._written: list[list[BlockVariable]] = [
            [v for block in step for v in block.get_outputs() if v in droppable]
            for step in self._steps
        ]
        self._first_use = {v: n for n, written in enumerate(self._written) for v in written}
        self._held: set[BlockVariable] = set()
        self._stores: dict[StorageType, dict[int, Values] | _Disk] = defaultdict(dict)
        if schedule.folder is not None:
            self._stores[StorageType.DISK] = _Disk(schedule.folder, graph)
        self._ready_at: int | None = None

    def recompute(self) -> None:
        """Run the forward sweep, at the controls' values on the tape."""
        self._ready_at = None
        self._schedule.restore_data()
        self._drop(self._first_use)
        for store in self._stores.values():
            store.clear()
        replay_before_adjoint(self._rf)
        self._follow(self._schedule.forward, False)
        self._ready_at = self._schedule.tape.recompute_count

    def evaluate_adj(self, last_block: int = 0, markings: bool = False) -> None:
        """Run the reverse sweep, which uses up the checkpoints."""
        if self._ready_at != self._schedule.tape.recompute_count:
            self.recompute()
        self._ready_at = None
        self._follow(self._schedule.reverse, markings)

    def _follow(self, actions: Sequence[object], markings: bool) -> None:
        for action in actions:
            if isinstance(action, Forward):
                self._advance(action)
            elif isinstance(action, Reverse):
                for step in action:
                    self._reverse(step, markings)
            elif isinstance(action, Copy | Move):
                self._drop(self._held)
                store = self._stores[action.from_storage]
                for variable, value in store[action.n].items():
                    variable.checkpoint = value
                    self._held.add(variable)
                if isinstance(action, Move):
                    del store[action.n]

    def _advance(self, action: Forward) -> None:
        is_stored = action.storage is not StorageType.WORK
        if action.write_ics and is_stored:
            self._stores[action.storage][action.n0] = self._needed_in(action.n0)
        for step in range(action.n0, min(action.n1, len(self._steps))):
            self._held.update(self._written[step])
            for block in self._steps[step]:
                if self._controls.isdisjoint(block.get_outputs()):
                    block.recompute()
            if action.write_adj_deps and is_stored:
                self._stores[action.storage][step] = self._needed_in(step)
            if is_stored or not action.write_adj_deps:
                self._drop([v for v in self._held if self._last_use[v] <= step])

    def _reverse(self, step: int, markings: bool) -> None:
        for block in reversed(self._steps[step]):
            block.evaluate_adj(markings=markings)
            block.reset_adjoint_state()
        for variable in self._written[step]:
            variable.adj_value = None
        self._drop(self._written[step])

    def _needed_in(self, step: int) -> Values:
        needed = (v for v in self._held if self._first_use[v] <= step <= self._last_use[v])
        return {variable: variable.saved_output for variable in needed}

    def _drop(self, variables: Iterable[BlockVariable]) -> None:
        for variable in list(variables):
            variable.checkpoint = None
            self._held.discard(variable)


class _Disk:
    """One file for each rank and checkpoint, in a folder that goes when this object does."""

    def __init__(self, parent: str, graph: Graph) -> None:
        self._in_step = collective_errors(graph.comm, "a checkpoint of the tape on disk")
        with self._in_step:
            self._folder = tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True)
        self._variables: dict[int, list[BlockVariable]] = {}

    def __setitem__(self, step: int, values: Values) -> None:
        self._variables[step] = list(values)
        with self._in_step:
            np.savez(self._path(step), *(p.data_ro for f in values.values() for p in f.dat))

    def __getitem__(self, step: int) -> Values:
        values = {v: fd.Function(v.output.function_space()) for v in self._variables[step]}
        with self._in_step, np.load(self._path(step)) as file:
            for name, part in zip(file, (p for f in values.values() for p in f.dat), strict=True):
                part.data_wo[...] = file[name]
        return values

    def __delitem__(self, step: int) -> None:
        del self._variables[step]
        self._path(step).unlink(missing_ok=True)

    def clear(self) -> None:
        for step in list(self._variables):
            del self[step]

    def _path(self, step: int) -> Path:
        return Path(self._folder.name) / f"{step}.npz"


def _is_field(item: object) -> bool:
    is_function = isinstance(item, fd.Function | fd.Cofunction)
    return is_function and item.ufl_element().family() != "Real"  # type: ignore[attr-defined]
