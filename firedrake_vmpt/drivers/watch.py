"""The loop's observer, which hands each iterate to all that watch a run."""

import time
from collections.abc import Callable
from typing import cast

import numpy as np

from ..fem.placement import place
from ..io.callbacks import Callbacks
from ..io.interrupt import Interrupt
from ..io.progress import Progress, scalar_controls
from ..io.records import History, Iteration
from ..method.direction import Direction
from ..method.phases import is_stuck
from ..method.reason import Reason
from ..method.state import State
from ..problem.problem import TapedPoint
from ..shape.motion import MeshQualityError
from ..tape.model import Evaluation
from .options import Options

# Within the first factor of the least quality, a step that was cut is blocked by the mesh. Within
# the second, the mesh is so stiff that a small step proves neither an optimum nor infeasibility.
BLOCKED, CRUSHED = 2.0, 10.0


class Watch:
    """Records, prints, calls back and saves, in that order.

    Attributes
    ----------
    state, direction
        The last accepted iterate, and its direction if that was found.
    seconds
        The time that callbacks and checkpoints took.
    """

    def __init__(
        self,
        first: State,
        options: Options,
        history: History,
        callbacks: Callbacks,
        save: Callable[[State], None],
    ) -> None:
        self.state, self.history, self._callbacks, self._save = first, history, callbacks, save
        self._model, self._options = self.evaluation.model, options
        self._progress = Progress(self._model.functional.comm, options.disp)
        self.interrupt = Interrupt()
        self.direction: Direction | None = None
        self.diagnosis, self.seconds, self._is_due = "", 0.0, False
        callbacks.begin(history.records)

    @property
    def evaluation(self) -> Evaluation:
        return cast(TapedPoint, self.state.point).evaluation

    def reach(self, state: State) -> None:
        self.state, self.direction = state, None

    def see(self, state: State, direction: Direction) -> Reason | None:
        self.direction, history = direction, self.history
        if history.note(self._model, state, direction):
            self._progress.show(
                history.records[-1], scalar_controls(self._model.space, state.point.x)
            )
            started = time.perf_counter()
            self.show_meshes()
            self._callbacks.show(self._iteration(), state.index == history.first_index)
            self.seconds += time.perf_counter() - started
            self._is_due = state.index % self._options.checkpoint_every == 0
        return self._callbacks.stop or self._exhausted(state)

    def finds_changed(self, state: State, ending: Reason | None = None) -> bool:
        model, current = self._model, self.evaluation
        if ending in (Reason.LINE_SEARCH, Reason.STALLED) and self.direction is not None:
            found = model.diagnose(current, self.direction.step)
            self.diagnosis = found or ""
            return found is None
        if ending is not None:
            return ending.converged and model.check(current, is_last=True)
        if model.has_changed(current, self._callbacks.may_change_j):
            self._progress.say("A value on the tape has changed, so j is evaluated afresh.")
            return True
        if model.check(current):
            return True
        if self._is_due:  # Only now is the state known to belong to the j that is saved with it.
            started, self._is_due = time.perf_counter(), False
            self._save(state)
            self.seconds += time.perf_counter() - started
        return False

    def must_stop(self) -> bool:
        """Tell whether Ctrl-C or the clock ends the run, in the middle of a subproblem."""
        is_late = self.interrupt.is_requested or self.history.seconds >= self._options.max_time
        return bool(self._model.functional.comm.allreduce(is_late))

    def explained(self, reason: Reason) -> Reason:
        """Blame the mesh if a run is stuck against it, where its stiffness makes any step small."""
        model, geometry = self._model, self.evaluation.configuration
        if not model.has_motion:
            return reason
        anywhere = model.functional.comm.allreduce
        if is_crossed := anywhere(model.motion.overlaps(geometry)):
            self.diagnosis = "The boundary of the mesh has crossed itself."
        is_refused = reason is Reason.EVALUATION and isinstance(model.failure, MeshQualityError)
        is_at_rest = is_stuck(reason) or reason is Reason.INFEASIBLE
        is_blocked = is_refused or is_at_rest and (is_crossed or geometry.margin < CRUSHED)
        return Reason.MESH_QUALITY if anywhere(is_blocked) else reason

    def show_meshes(self) -> None:
        place(self.evaluation.configuration.placement)

    def end(self) -> None:
        if self.direction is not None:
            self.show_meshes()
            self._callbacks.end(self._iteration())

    def _iteration(self) -> Iteration:
        return Iteration(self.history.records[-1], self.evaluation)

    def _exhausted(self, state: State) -> Reason | None:
        """The limits on a run hold on all ranks once they do on any."""
        is_cut = 0 < state.step_length < 1
        reached = {
            Reason.INTERRUPTED: self.interrupt.is_requested,
            Reason.MAX_ITERATIONS: state.index >= self._options.maxiter,
            Reason.MESH_QUALITY: is_cut and self.evaluation.configuration.margin < BLOCKED,
            Reason.MAX_EVALUATIONS: self._model.counts["objective"] >= self._options.maxfun,
            Reason.MAX_TIME: self.history.seconds >= self._options.max_time,
        }
        anywhere = np.any(self._model.functional.comm.allgather(list(reached.values())), axis=0)
        return next((r for r, holds in zip(reached, anywhere, strict=True) if holds), None)
