"""A reduced functional that does no work twice."""

from collections import Counter
from typing import Any

import firedrake as fd
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, ReducedFunctional, Tape, stop_annotating
from pyadjoint.enlisting import Enlist

from .._internals import count_replay, has_disk_checkpoints, has_schedule
from .blocks import KeptSolve
from .inputs import TapeInputs, version
from .library import Library, NotCacheable
from .template import duplicate, same_values


def tape_meshes(tape: Tape) -> list[Any]:
    """Return the tape's variables that hold a mesh."""
    variables = (v for block in tape.get_blocks() for v in block.get_dependencies())
    return list({id(v): v for v in variables if isinstance(v.output, fd.MeshGeometry)}.values())


class CachedReducedFunctional(ReducedFunctional):
    """The values, derivatives and Hessian actions of ``rf``, without repeated work.

    Assemblers, matrices and solvers are kept from one replay to the next. An operator is
    factorised only when a value in it has changed, and the adjoint and tangent solves use the
    same factors. VMPT applies this class by itself; pyadjoint's other optimisers accept it too.

    Parameters
    ----------
    rf
        A ``ReducedFunctional``. It shares its tape's values with this one, and works as before.
    """

    def __init__(self, rf: ReducedFunctional) -> None:
        if type(rf) not in (ReducedFunctional, CachedReducedFunctional):
            raise TypeError(
                f"CachedReducedFunctional needs a plain ReducedFunctional, not {type(rf).__name__}."
            )
        self.__dict__.update(vars(rf))
        self._replayed: Any = None
        self._differentiated: Any = None
        if isinstance(rf, CachedReducedFunctional):
            return
        self._taped: Tape = rf.tape
        self._meshes = tape_meshes(rf.tape)
        self._comms = [variable.output.comm for variable in self._meshes] or [MPI.COMM_SELF]
        self._notes: Counter[str] = Counter()
        varying = [v for block in rf.tape.get_blocks() for v in block.get_outputs()]
        varying += [control.block_variable for control in self.controls]
        if obstacle := self._obstacle(varying):
            self._notes[f"left to pyadjoint: the whole tape, since {obstacle}"] = 1
            return
        library = Library(varying)
        with stop_annotating():
            self.tape = Tape([self._stand_in(library, block) for block in rf.tape.get_blocks()])
        self._inputs = TapeInputs(rf.tape, list(self.controls))
        with self.tape.marked_control_dependents(self.controls):
            self._moving = [
                block
                for block in self.tape.get_blocks()
                if any(variable.is_control_dependent for variable in block.get_dependencies())
            ]

    def report(self) -> str:
        """Say which parts of the tape are sped up, and which are left to pyadjoint and why."""
        return "\n".join(f"{count} × {note}" for note, count in sorted(self._notes.items()))

    def __call__(self, values: Any) -> Any:
        """Return j at ``values``."""
        if self.tape is self._taped:
            return super().__call__(values)
        values = Enlist(values)
        self._check(values)
        with stop_annotating():
            self.eval_cb_pre(self.controls.delist(values))
            if not self._is_current():
                self._replay(values, self.tape.get_blocks())
            elif not self._everywhere(all(map(_is_at, self.controls, values))):
                self._replay(values, self._moving)
            value = self.functional.block_variable.saved_output * self.scale
            self.eval_cb_post(value, self.controls.delist(values))
        return value

    def derivative(self, adj_input: Any = 1.0, apply_riesz: bool = False) -> Any:
        """Return j' at the last point of evaluation."""
        if self.tape is self._taped:
            return super().derivative(adj_input, apply_riesz)
        shadow, seed = self.tape, self.functional.block_variable
        kept = self._differentiated
        # The adjoint values on the tape must still be ours, since a Hessian action reads them.
        is_known = (
            kept is not None
            and isinstance(adj_input, float)
            and kept[0] == adj_input * self.scale
            and kept[1] is seed.adj_value
            and self._is_current()
        )
        try:
            if is_known:
                for variable, value in kept[2]:
                    variable.adj_value = _copy(value)
                self.tape = Tape()  # pyadjoint then runs the hooks, and no block.
            else:
                self._restore_meshes()
            self._differentiated = None
            derivative = super().derivative(adj_input, apply_riesz)
        finally:
            self.tape = shadow
        if isinstance(adj_input, float):
            self._differentiated = (adj_input * self.scale, seed.adj_value, self._adjoints())
        return derivative

    def _stand_in(self, library: Library, block: Block) -> Block:
        try:
            stand_in = library.stand_in(block)
        except NotCacheable as reason:
            why = f", since {reason}" if str(reason) else ""
            self._notes[f"left to pyadjoint: {type(block).__name__}{why}"] += 1
            return block
        self._notes["sped up: " + ("solve" if isinstance(stand_in, KeptSolve) else "integral")] += 1
        return stand_in

    def _obstacle(self, varying: list[Any]) -> str | None:
        if has_schedule(self._taped) or has_disk_checkpoints(self._taped):
            return "it uses checkpointing"
        if set(varying) & set(self._meshes):
            return "a mesh moves on it"
        if not isinstance(self.functional, AdjFloat):
            return "the functional is not a number"
        if not all(isinstance(c.control, fd.Function | AdjFloat) for c in self.controls):
            return "a control is neither a Function nor a number"
        return None

    def _check(self, values: list[Any]) -> None:
        if len(values) != len(self.controls):
            raise ValueError(f"Pass one value for each of the {len(self.controls)} controls.")
        for control, value in zip(self.controls, values, strict=True):
            kind = type(control.control)
            if not isinstance(value, int | float if kind is AdjFloat else kind):
                raise TypeError(f"Pass a {kind.__name__}, like the control, not {type(value)}.")

    def _replay(self, values: list[Any], blocks: list[Block]) -> None:
        self._replayed = self._differentiated = None
        for control, value in zip(self.controls, values, strict=True):
            control.update(AdjFloat(value) if isinstance(value, int | float) else value)
        self.tape.reset_blocks()
        count_replay(self._taped)
        self._restore_meshes()
        with self.marked_controls():
            for block in blocks:
                block.recompute()
        self._replayed = self._stamp()

    def _restore_meshes(self) -> None:
        for variable in self._meshes:
            variable.saved_output  # noqa: B018  Reading it puts the taped coordinates back.

    def _stamp(self) -> Any:
        versions = [version(control.block_variable.checkpoint) for control in self.controls]
        return self._taped.recompute_count, versions, self._inputs.stamp()

    def _is_current(self) -> bool:
        """Tell whether the tape is as our last replay left it."""
        is_known = self._replayed is not None and self._inputs.is_complete
        return is_known and self._everywhere(self._replayed == self._stamp())

    def _everywhere(self, holds: bool) -> bool:
        for comm in self._comms:
            holds = all(comm.allgather(holds))
        return holds

    def _adjoints(self) -> list[tuple[Any, Any]]:
        variables = (control.block_variable for control in self.controls)
        return [(variable, _copy(variable.adj_value)) for variable in variables]


def _copy(value: Any) -> Any:
    return duplicate(value) if isinstance(value, fd.Function | fd.Cofunction) else value


def _is_at(control: Any, value: Any) -> bool:
    point = control.block_variable.checkpoint
    return point == value if isinstance(point, float) else same_values(point, value)
