"""Calls the user's functions on all ranks, and has all ranks do what any of them asks for."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from mpi4py import MPI

from ..method.reason import Reason
from .monitor import Monitor
from .records import Iteration, Record

Callback: TypeAlias = Callable[[Iteration], object]


def read_callbacks(callback: Callback | Sequence[Callback | None] | None) -> list[Callback]:
    callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
    if not all(item is None or callable(item) for item in callbacks):
        raise TypeError("callback must be a function of one argument, or a list of them.")
    return [item for item in callbacks if callable(item)]


class Callbacks:
    """Monitors see the start and the end too, and go on after another callback has asked to stop.

    Attributes
    ----------
    stop
        The reason to stop that a callback has given, if any.
    """

    def __init__(self, callbacks: Sequence[Callback], comm: MPI.Intracomm) -> None:
        self._callbacks, self._comm = callbacks, comm
        self._monitors = [callback for callback in callbacks if isinstance(callback, Monitor)]
        self.may_change_j = len(self._monitors) < len(callbacks)
        self.stop: Reason | None = None

    def begin(self, earlier: Sequence[Record]) -> None:
        for monitor in self._monitors:
            monitor.begin(self._comm, earlier)

    def show(self, iteration: Iteration, is_start: bool) -> None:
        for callback in self._callbacks:
            if isinstance(callback, Monitor) or not (is_start or self.stop):
                self._call(callback, iteration)

    def end(self, iteration: Iteration) -> None:
        for monitor in self._monitors:
            self._call(monitor.end, iteration)

    def _call(self, callback: Callback, iteration: Iteration) -> None:
        # The exception itself is not kept: its frames would outlive the run on this rank alone.
        try:
            callback(iteration)
        except StopIteration:
            self._agree(Reason.CALLBACK)
        except KeyboardInterrupt:
            self._agree(Reason.INTERRUPTED)
        except Exception as error:
            self._comm.allgather(repr(error))
            raise
        else:
            self._agree(None)

    def _agree(self, stop: Reason | None) -> None:
        for outcome in self._comm.allgather(stop):
            if isinstance(outcome, str):
                raise RuntimeError(f"The callback failed on another rank: {outcome}")
            self.stop = outcome or self.stop
