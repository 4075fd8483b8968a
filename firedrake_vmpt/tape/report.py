"""What users are told about their tape."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

# The seconds after which a run says what it is waiting for.
PATIENCE = 5.0


@contextmanager
def waiting(say: Callable[[str], None], task: str) -> Iterator[None]:
    """Name the work inside, if it takes long. Nothing but the message depends on the clock."""
    text = f"VMPT is waiting for {task}, which may compile kernels."
    timer = threading.Timer(PATIENCE, say, [text])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class TapeWarning(UserWarning):
    """The tape is not the model that was run, or no control reaches j.

    The message names the block and the remedy. The result may be the optimum of another function.
    """


@dataclass(frozen=True)
class TapeReport:
    """How a run replayed its tape, and what the self-check found.

    Attributes
    ----------
    cached
        The number of blocks that the cache took, by their kind.
    uncached
        The number of other blocks, by their kind and the reason.
    warnings
        The text of each `TapeWarning`.
    notes
        What else was found, such as a cache that had to be given up.
    check_evaluations, check_derivatives
        What the self-check took, on top of the run's own counts. Its time is in ``timings``.
    """

    cached: Mapping[str, int]
    uncached: Mapping[str, int]
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    check_evaluations: int = 0
    check_derivatives: int = 0

    def __str__(self) -> str:
        lines = [f"{n} × left to pyadjoint: {kind}" for kind, n in sorted(self.uncached.items())]
        lines += [f"{n} × sped up: {kind}" for kind, n in sorted(self.cached.items())]
        return "\n".join([*lines, *self.warnings, *self.notes])
