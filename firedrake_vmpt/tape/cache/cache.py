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
from pyadjoint.drivers import marked_controls

from ... import compat
from ...fem.controls import Value
from ...fem.values import same_values
from ..graph import Graph
from ..inputs import TapeInputs, version
from ..leaves import share_leaves
from .library import Library
from .options import tolerance
from .rules import UnprovedError
from .schedule import ScheduledTape
from .stand_in import StandIn


class Cache:
    """Replays the tape of ``rf`` without its hooks, through stand-ins wherever a rule allows.

    Parameters
    ----------
    obstacle
        A reason to leave the whole tape to pyadjoint.

    Attributes
    ----------
    taped, tape
        The user's tape, and the one to replay: the same one, if there is an obstacle.
    inputs
        None if this Firedrake's blocks cannot be read.
    """

    def __init__(self, rf: ReducedFunctional, obstacle: str = "") -> None:
        self.taped = self.tape = rf.tape
        self.functional, self.controls = rf.functional, list(rf.controls)
        self.graph = Graph(rf.tape, self.controls, rf.functional)
        share_leaves(self.graph)
        self.inputs: TapeInputs | None = None
        self.stand_ins: dict[Block, StandIn] = {}
        self.uncached: Counter[str] = Counter()
        self.is_scheduled = False
        self._schedule: compat.TapedSchedule | None = None
        self._kept: set[BlockVariable] = set()
        self._stamp: object = None
        self._solvers: list[dict[str, fd.NonlinearVariationalSolver]] = []
        try:
            self.is_scheduled, is_on_disk = compat.checkpointing(rf.tape)
            if self.is_scheduled:
                self._schedule = compat.taped_schedule(rf.tape, self.graph.written)
                self._schedule.restore_data()
            self._solvers = compat.solver_objects(rf.tape)
            compat.unshare_adjoints(self._solvers)
            self._refresh_solvers()
            self.inputs = TapeInputs(self.graph)
            obstacle = obstacle or self._obstacle(is_on_disk)
            if not obstacle:
                self._take_blocks()
        except compat.UnknownInternalsError as error:
            obstacle, self.inputs, self._solvers = str(error), None, []
        if obstacle:
            self.give_up(obstacle)

    @property
    def is_on(self) -> bool:
        return self.tape is not self.taped

    @property
    def cached(self) -> Counter[str]:
        return Counter(block.kind for block in self.stand_ins.values())

    @property
    def noise(self) -> float:
        """The loosest tolerance of the tape's iterative solvers."""
        solves = self.graph.solves.values() if self.inputs else ()
        return max((tolerance(solve.parameters) for solve in solves), default=0.0)

    def give_up(self, reason: str) -> None:
        """Leave the whole tape to pyadjoint from now on, and free the factors."""
        self.tape, self.stand_ins, self._stamp = self.taped, {}, None
        self.uncached = Counter([f"the whole tape, since {reason}"])

    def evaluate(self, values: Sequence[Value]) -> AdjFloat:
        """Bring the tape to ``values``, by as few blocks as will do, and return the functional."""
        if not self.is_on:
            with self.replaying():
                self.rewind_meshes()
                return ReducedFunctional(self.functional, self.controls, tape=self.taped)(values)
        is_current = self.is_current()
        if not (is_current and self.graph.everywhere(all(map(_is_at, self.controls, values)))):
            self.replay(values, self.tape, is_whole=not is_current)
            self._stamp = self._take_stamp()
        return self.functional.block_variable.saved_output

    def keep(self, variables: Iterable[BlockVariable]) -> None:
        """Have a checkpoint schedule leave these values on the tape."""
        self._kept.update(variables)
        if self.is_on:
            self.tape, self._stamp = self.tape_with(self.stand_ins), None

    def tape_with(self, replaced: Container[Block]) -> Tape:
        """Return a tape on which these blocks have their stand-ins."""
        blocks = [self.stand_ins[b] if b in replaced else b for b in self.graph.blocks]
        if self._schedule is None:
            return Tape(blocks)
        return ScheduledTape(blocks, self.graph, self._schedule, self._kept)

    def replay(self, values: Sequence[Value], tape: Tape, is_whole: bool = True) -> None:
        """Run all of a `tape_with` stand-ins, or only what the controls change."""
        for control, value in zip(self.controls, values, strict=True):
            control.update(AdjFloat(value) if isinstance(value, int | float) else value)
        tape.reset_blocks()
        compat.count_replay(self.taped)
        with self.replaying(), marked_controls(self.controls):
            self.restore_meshes()
            self.rewind_meshes()
            if isinstance(tape, ScheduledTape):
                tape.recompute()
                return
            for block in tape.get_blocks():
                # An interpolation reads a moving mesh without saying so.
                if is_whole or self.graph.moved or self.graph.moves(block):
                    block.recompute()

    def is_current(self) -> bool:
        """Tell whether the tape is as the last evaluation left it."""
        is_known = self._stamp is not None and self.inputs is not None and not self.inputs.opaque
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
        self._refresh_solvers()
        logging.root.addFilter(unreached := lambda record: "value is None" not in str(record.msg))
        try:
            with set_working_tape(self.taped), undefined_as_failure():
                yield
        finally:
            logging.root.removeFilter(unreached)
            self._refresh_solvers()

    def _refresh_solvers(self) -> None:
        compat.renew_solvers(self._solvers)
        compat.expire_jacobians(self.taped, self._solvers)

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
        compat.count_replay(Tape())  # A missing name must show now, and not in a replay.
        return ""

    def _take_blocks(self) -> None:
        library = Library(self.graph)
        for block in self.graph.blocks:
            try:
                self.stand_ins[block] = library.stand_in(block)
            except UnprovedError as reason:
                self.uncached[f"{type(block).__name__}, since {reason}"] += 1
        self.tape = self.tape_with(self.stand_ins)

    def _take_stamp(self) -> object:
        assert self.inputs is not None
        versions = [version(variable.checkpoint) for variable in self.graph.controls]
        return self.taped.recompute_count, versions, self.inputs.stamp()


@contextmanager
def undefined_as_failure(everywhere: bool = False) -> Iterator[None]:
    """Turn a block's overflow or domain error into a solver's failure. A hook's stays its own."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        is_in_block = everywhere or any(isinstance(f.f_locals.get("self"), Block) for f in frames)
        if is_in_block and (isinstance(error, ArithmeticError) or "domain" in str(error)):
            raise ConvergenceError(f"j is not defined here: {error!r}") from error
        raise


def _is_at(control: Control, value: Value) -> bool:
    point = control.block_variable.saved_output
    return bool(point == value) if isinstance(point, float) else same_values(point, value)
