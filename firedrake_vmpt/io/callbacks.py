"""Calls the user's functions on all ranks, and has all ranks do what any of them asks for."""

import signal
import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias

from mpi4py import MPI

from ..linalg.collective_errors import CollectiveErrors
from ..method.reason import Reason
from .monitors import Monitor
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
        self._callbacks = callbacks
        self._comm = comm
        self._monitors = [callback for callback in callbacks if isinstance(callback, Monitor)]
        self.may_change_j = len(self._monitors) < len(callbacks)
        self.stop: Reason | None = None
        # One for each, since it learns how long its callback may take.
        self._guards = {
            id(callback): CollectiveErrors(
                comm, "a callback", mild=(KeyboardInterrupt, StopIteration)
            )
            for callback in callbacks
        }

    def begin(self, earlier: Sequence[Record]) -> None:
        for monitor in self._monitors:
            with self._guards[id(monitor)]:
                monitor.begin(self._comm, earlier)

    def show(self, iteration: Iteration, is_start: bool) -> None:
        for callback in self._callbacks:
            if isinstance(callback, Monitor) or not (is_start or self.stop):
                self._call(callback, callback, iteration)

    def end(self, iteration: Iteration) -> None:
        for monitor in self._monitors:
            self._call(monitor, monitor.end, iteration)

    def _call(self, owner: Callback, function: Callback, iteration: Iteration) -> None:
        try:
            with self._guards[id(owner)]:
                function(iteration)
        except StopIteration:
            self.stop = Reason.CALLBACK
        except KeyboardInterrupt:
            self.stop = Reason.INTERRUPTED


class Interrupt:
    """Notes the first Ctrl-C, for all ranks to act on together. A second one raises at once."""

    is_requested = False

    def __enter__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        self._is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._is_ours:
            signal.signal(signal.SIGINT, self._note)

    def __exit__(self, *_: object) -> None:
        if self._is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *_: object) -> None:
        if self.is_requested:
            raise KeyboardInterrupt
        self.is_requested = True
