"""Keeps the history of a run, calls the user's callbacks, and enforces the limits."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.direction import Direction
from ..core.reason import Reason
from ..core.state import State
from ..options import Options
from ..result import Iteration, Record
from ..subproblem.admissible import AdmissibleSet
from ..tape.model import Model
from .interrupt import Interrupt
from .progress import Progress
from .writers import Monitor


def read_callbacks(callback: Any) -> list[Callable[[Iteration], Any]]:
    callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
    if not all(item is None or callable(item) for item in callbacks):
        raise TypeError("callback must be a function of one argument, or a list of them.")
    return [item for item in callbacks if item is not None]


class Supervisor:
    """The loop's watcher.

    Attributes
    ----------
    direction
        The latest one.
    save
        Writes a checkpoint.
    """

    def __init__(
        self,
        comm: Any,
        options: Options,
        callbacks: Sequence[Callable[[Iteration], Any]],
        progress: Progress,
    ) -> None:
        self._options, self._callbacks = options, callbacks
        self._progress, self._comm = progress, comm
        self._monitors = [callback for callback in callbacks if isinstance(callback, Monitor)]
        self._started = time.perf_counter()
        self._stop: Reason | None = None
        self.interrupt = Interrupt()
        self.history: list[Record] = []
        self.direction: Direction | None = None
        self.save: Callable[[], None] | None = None
        self.callback_seconds = 0.0

    @property
    def seconds_in_this_run(self) -> float:
        return time.perf_counter() - self._started

    def begin(
        self,
        objective: Model,
        admissible: AdmissibleSet,
        history: list[Record],
        stage: int,
        pause: float,
        resumes: bool,
    ) -> None:
        """Go on from ``history``. If the run ``resumes``, its first iterate is in there already."""
        self._objective, self._admissible, self._stage = objective, admissible, stage
        self.history, self._first_index = history, history[-1].index if history else 0
        self._seen = self._first_index if resumes else None
        self._seconds_before = pause + (history[-1].seconds if history else 0.0)
        self._evaluations_before = history[-1].objective_evaluations if history else 0
        for monitor in self._monitors:
            monitor.begin(self._comm, history)

    def see(self, state: State, direction: Direction) -> Reason | None:
        self.direction, record = direction, self._record(state, direction)
        self.current = self._objective.at(state.x)
        if state.index == self._seen:
            self.history[-1] = record
        else:
            self._seen = state.index
            self.history.append(record)
            self._progress.show(record)
            started = time.perf_counter()
            self._call(
                self._callbacks if state.index > self._first_index else self._monitors, state
            )
            if self.save is not None and state.index % self._options.checkpoint_every == 0:
                self.save()
            self.callback_seconds += time.perf_counter() - started
        return self._stop or self._limit_reached(state)

    def changed_objective(self) -> bool:
        model, is_watched = self._objective, len(self._callbacks) > len(self._monitors)
        changed = model.has_changed(self.current, is_watched)
        if changed:
            self._progress.say("A value on the tape has changed, so j is evaluated afresh.")
        return changed or model.check(self.current)

    def end(self, state: State) -> None:
        if state.index == self._seen:
            self._call([monitor.end for monitor in self._monitors], state)

    def _record(self, state: State, direction: Direction) -> Record:
        objective = self._objective
        return Record(
            state.index,
            objective.functional.sign * float(state.value - state.penalty),
            direction.stationarity,
            state.step_norm,
            float(state.step_length),
            float(state.scaling),
            self._admissible.free_count(state.x),
            direction.work,
            self._evaluations_before + objective.counts["objective"],
            self._comm.bcast(self._seconds_before + self.seconds_in_this_run),  # One clock for all.
            tuple(state.violations.tolist()),
            tuple(state.multipliers.tolist()),
            self._stage,
        )

    def _call(self, callbacks: Sequence[Callable[[Iteration], Any]], state: State) -> None:
        """Call back, and have all ranks do what any of them asks for."""
        iteration = Iteration(self.history[-1], self.current)
        for callback in callbacks:
            if self._stop and callbacks is self._callbacks and callback not in self._monitors:
                continue
            failure: BaseException | None = None
            try:
                callback(iteration)
            except (Exception, KeyboardInterrupt) as error:
                failure = error
            for kind, text in self._comm.allgather((_kind(failure), repr(failure))):
                if kind is Exception:
                    raise failure or RuntimeError(f"The callback failed on another rank: {text}")
                if kind is not None:
                    self._stop = Reason.CALLBACK if kind is StopIteration else Reason.INTERRUPTED

    def _limit_reached(self, state: State) -> Reason | None:
        options = self._options
        reached = {
            Reason.INTERRUPTED: self.interrupt.is_requested,
            Reason.MAX_ITERATIONS: state.index >= options.maxiter,
            Reason.MAX_EVALUATIONS: self._objective.counts["objective"] >= options.maxfun,
            Reason.MAX_TIME: self.seconds_in_this_run >= options.max_time,
        }
        anywhere = np.any(self._comm.allgather(list(reached.values())), axis=0)
        return next((r for r, holds in zip(reached, anywhere, strict=True) if holds), None)


def _kind(failure: BaseException | None) -> Any:
    kinds = (StopIteration, KeyboardInterrupt, Exception)
    return next((kind for kind in kinds if isinstance(failure, kind)), None)
