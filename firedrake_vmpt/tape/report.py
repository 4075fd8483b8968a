"""What users are told about their tape."""

from collections.abc import Mapping
from dataclasses import dataclass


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
