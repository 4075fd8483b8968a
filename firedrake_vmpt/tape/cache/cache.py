"""A second tape over the same variables, whose blocks keep their work."""

import logging
import traceback
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
from firedrake.exceptions import ConvergenceError
from pyadjoint import AdjFloat, Block, Control, ReducedFunctional, Tape, set_working_tape
from pyadjoint.block_variable import BlockVariable

from ... import compat
from ...fem.controls import Value
from ...fem.values import same_values
from ..graph import Graph, version
from ..in_step import collective_errors
from ..leaves import renew_leaves
from .blocks import CachedBlock, accumulate
from .rules import Library, UnprovedError
from .schedule import ScheduledTape


class CacheError(Exception):
    """A cached block has failed, where pyadjoint's own may not."""


class Cache:
    """Replays the tape of ``rf`` without its hooks, by cached blocks wherever a rule allows.

    Parameters
    ----------
    is_wanted
        If not, the tape is only read, and none of pyadjoint's objects is replaced.
    obstacle
        A reason to leave the whole tape to pyadjoint.

    Attributes
    ----------
    bare
        The user's functional, without its hooks and its scale.
    taped, tape
        The user's tape, and the one to replay: the same one, if there is an obstacle.
    blocks
        The cached block for each of pyadjoint's that has one.
    is_readable, is_opaque
        Whether the blocks could be read, and whether one may have inputs that the graph misses.
    failure
        Why the cache could not be made or was given up, if it was wanted and applies.
    """

    def __init__(self, rf: ReducedFunctional, is_wanted: bool = True, obstacle: str = "") -> None:
        self.bare = ReducedFunctional(rf.functional, list(rf.controls), tape=rf.tape)
        self.taped = self.tape = rf.tape
        self.functional = rf.functional
        self.controls = list(rf.controls)
        self.graph = Graph(rf.tape, self.controls, rf.functional)
        renew_leaves(self.graph)
        self.is_readable = False
        self.is_opaque = True
        self.blocks: dict[Block, CachedBlock] = {}
        self.uncached: Counter[str] = Counter()
        self.failure = ""
        self.is_scheduled = False
        self.is_wanted = is_wanted
        self._in_step = collective_errors(self.graph.comm, "a replay of the tape")
        self._schedule: compat.TapedSchedule | None = None
        self._kept: set[BlockVariable] = set()
        self._stamp: object = None
        self.solvers = compat.SolverObjects(Tape(), is_wanted)
        try:
            with collective_errors(self.graph.comm, "the reading of the tape"):
                self._read_tape(obstacle if is_wanted else "the option cache is False")
        except Exception as error:
            is_explained = isinstance(error, compat.UnknownInternalsError)
            self.give_up(str(error) if is_explained else f"reading the tape raised {error!r}")

    @property
    def is_on(self) -> bool:
        return self.tape is not self.taped

    @property
    def cached(self) -> Counter[str]:
        return Counter(block.kind for block in self.blocks.values())

    def replayer(self, block: Block) -> Block:
        return self.blocks.get(block, block)

    def point(self) -> list[Value]:
        return [control.tape_value() for control in self.controls]

    def switch_off(self, reason: str) -> None:
        """Leave the whole tape to pyadjoint from now on, and free the factors."""
        self.tape = self.taped
        self.blocks = {}
        self.uncached = Counter([f"the whole tape, since {reason}"])
        self.forget()

    def give_up(self, failure: str) -> None:
        self.failure = failure
        self.switch_off(failure)

    def forget(self) -> None:
        """Have the next evaluation replay the whole tape."""
        self._stamp = None

    def evaluate(self, values: Sequence[Value]) -> AdjFloat:
        """Bring the tape to ``values``, by as few blocks as will do, and return the functional."""
        if self.is_on:
            with self.falling_back():
                is_current = self.is_current()
                is_there = is_current and all(map(_is_at, self.controls, values))
                if not self.graph.everywhere(is_there):
                    self.replay(values, self.tape, is_whole=not is_current)
                    self._stamp = self._take_stamp()
                return self.functional.block_variable.saved_output
        with self.replaying():
            self.rewind_meshes()
            return self.bare(list(values))

    def keep(self, variables: Iterable[BlockVariable]) -> None:
        """Have a checkpoint schedule leave these values on the tape."""
        self._kept.update(variables)
        if self.is_on:
            self.tape = self.tape_without(())
            self.forget()

    def tape_without(self, left: Container[Block]) -> Tape:
        """Return a tape of the cached blocks, on which those ``left`` are pyadjoint's own."""
        blocks = [block if block in left else self.replayer(block) for block in self.graph.blocks]
        if self._schedule is None:
            return Tape(blocks)
        return ScheduledTape(blocks, self.graph, self.bare, self._schedule, self._kept)

    def replay(self, values: Sequence[Value], tape: Tape, is_whole: bool = True) -> None:
        """Run all of a tape from `tape_without`, or only what the controls change."""
        for control, value in zip(self.controls, values, strict=True):
            control.update(AdjFloat(value) if isinstance(value, int | float) else value)
        tape.reset_blocks()
        compat.count_replay(self.taped)
        with self.replaying(), self.bare.marked_controls():
            self.restore_meshes()
            self.rewind_meshes()
            if isinstance(tape, ScheduledTape):
                tape.recompute()
                return
            for block in tape.get_blocks():
                # An interpolation reads a moving mesh without saying so.
                if is_whole or self.graph.moved or self.graph.moves(block):
                    block.recompute()

    def sweep(
        self, seeds: Iterable[tuple[BlockVariable, object]], blocks: list[Block] | None = None
    ) -> list[tuple[int, Value]]:
        """Pull adjoint values back through some or all blocks, to the controls that they reach."""
        tape = self.tape if blocks is None else Tape([self.replayer(block) for block in blocks])
        tape.reset_variables()
        for variable in (self.graph.functional, *self.graph.controls):
            variable.adj_value = None
        for variable, seed in seeds:
            accumulate(variable, "adj_value", seed)
        with tape.marked_control_dependents(self.controls), self.bare.marked_controls():
            tape.evaluate_adj(markings=True)
        reached = (n for n, v in enumerate(self.graph.controls) if v.adj_value is not None)
        return [(number, self.controls[number].get_derivative()) for number in reached]

    def is_current(self) -> bool:
        """Tell whether the tape is as the last evaluation left it."""
        is_known = self._stamp is not None and not self.is_opaque
        return is_known and self.graph.everywhere(self._stamp == self._take_stamp())

    def restore_meshes(self) -> None:
        for variable in self.graph.meshes:
            variable.saved_output  # noqa: B018  Reading it puts the taped coordinates back.

    def rewind_meshes(self) -> None:
        """Undo the moves, which pyadjoint would leave in place for the next replay's start."""
        for variable in self.graph.unmoved_meshes:
            variable.saved_output  # noqa: B018

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Leave pyadjoint's own solvers fit for any later use, whatever happens inside.

        pyadjoint logs each control that a sweep does not reach, which is ordinary under
        constraints. The self-check looks into that once.
        """

        def is_of_interest(record: logging.LogRecord) -> bool:
            return "value is None" not in str(record.msg)

        self.solvers.refresh()
        logging.root.addFilter(is_of_interest)
        try:
            with set_working_tape(self.taped), _undefined_as_failure():
                yield
        finally:
            logging.root.removeFilter(is_of_interest)
            self.solvers.refresh()

    @contextmanager
    def falling_back(self) -> Iterator[None]:
        """If a cached block raises an error, give the cache up on all ranks, and go on below."""
        try:
            with self._in_step:
                try:
                    yield
                except Exception as error:
                    is_ours = isinstance(_raising_block(error), CachedBlock)
                    if isinstance(error, ConvergenceError) or not is_ours:
                        raise
                    raise CacheError(f"one of its blocks raised {error!r}") from error
        except CacheError as error:
            self.give_up(str(error))

    def _read_tape(self, obstacle: str) -> None:
        self.is_scheduled, is_on_disk = compat.checkpointing(self.taped)
        if self.is_scheduled:
            self._schedule = compat.TapedSchedule(self.taped, self.graph.writers)
        self.solvers = compat.SolverObjects(self.taped, self.is_wanted)
        compat.require_names(self.graph.blocks)
        self.is_opaque = self.graph.has_hidden_inputs()
        self.graph.stamp()  # If that fails, it must fail here.
        self.is_readable = True
        obstacle = obstacle or self._obstacle(is_on_disk)
        if obstacle:
            self.switch_off(obstacle)
            return
        library = Library(self.graph)
        for block in self.graph.blocks:
            try:
                self.blocks[block] = library.cached(block)
            except UnprovedError as reason:
                self.uncached[f"{type(block).__name__}, since {reason}"] += 1
        self.tape = self.tape_without(())

    def _obstacle(self, is_on_disk: bool) -> str:
        if is_on_disk:
            return "it keeps all values on disk, where a checkpoint schedule would keep some"
        if self._schedule is not None and not self._schedule.reverse:
            return "its checkpoint schedule has no reverse sweep"
        if self.graph.moved and self.is_scheduled:
            return "a mesh moves on it under a checkpoint schedule"
        if not isinstance(self.functional, AdjFloat):
            return "the functional is not a number"
        if not all(isinstance(c.control, fd.Function | AdjFloat) for c in self.controls):
            return "a control is neither a Function nor a number"
        return ""

    def _take_stamp(self) -> object:
        versions = [version(variable.checkpoint) for variable in self.graph.controls]
        return self.taped.recompute_count, versions, self.graph.stamp()


class NoTape(Cache):
    """Stands for the cache of a functional that is no ``ReducedFunctional``."""

    def __init__(self) -> None:
        super().__init__(ReducedFunctional(AdjFloat(0.0), [], tape=Tape()))

    @contextmanager
    def replaying(self) -> Iterator[None]:
        with _undefined_as_failure(everywhere=True):
            yield

    def _read_tape(self, obstacle: str) -> None:
        self.uncached["the whole functional, since it has no tape"] = 1


@contextmanager
def _undefined_as_failure(everywhere: bool = False) -> Iterator[None]:
    """Turn a block's overflow or domain error into a solver's failure. A hook's stays its own."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        is_in_block = everywhere or _raising_block(error) is not None
        if is_in_block and (isinstance(error, ArithmeticError) or "domain" in str(error)):
            raise ConvergenceError(f"j is not defined here: {error!r}") from error
        raise


def _raising_block(error: Exception) -> Block | None:
    """Return the innermost block in an error's traceback."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return next((owner for owner in reversed(owners) if isinstance(owner, Block)), None)


def _is_at(control: Control, value: Value) -> bool:
    point = control.block_variable.saved_output
    return bool(point == value) if isinstance(point, float) else same_values(point, value)
