"""Frees what earlier runs have left, without a full collection for each short one."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A full collection takes about a twentieth of this, and runs this short leave little.
SECONDS_BETWEEN = 3.0


class Leftovers:
    """Firedrake's assemblers are in reference cycles, which Python may leave for dozens of runs."""

    def __init__(self) -> None:
        self._seconds = 0.0

    @contextmanager
    def of_run(self) -> Iterator[None]:
        if self._seconds >= SECONDS_BETWEEN:
            gc.collect()
            self._seconds = 0.0
        started = time.perf_counter()
        try:
            yield
        finally:
            self._seconds += time.perf_counter() - started


LEFTOVERS = Leftovers()
