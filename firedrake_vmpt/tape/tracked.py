"""The taped numbers that a user wants to see at every iterate."""

from collections.abc import Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from .cache.cache import Cache
from .wrappers import Unwrapped

Track: TypeAlias = Mapping[str, AdjFloat | fd.Function]


def is_trackable(number: object) -> bool:
    if isinstance(number, fd.Function):
        return not number.ufl_shape and number.ufl_element().family() == "Real"
    return isinstance(number, AdjFloat)


class Tracked:
    """Reads the numbers off the tape. Those of an ensemble's members are added, as j is."""

    def __init__(self, track: Track, functional: Unwrapped, cache: Cache | None) -> None:
        self._ensemble = functional.ensemble
        self._is_scheduled = cache is not None and cache.is_scheduled
        on_tape = {id(v.output): v for v in cache.graph.variables} if cache and track else {}
        self._variables: dict[str, BlockVariable] = {}
        for name, number in track.items():
            if id(number) not in on_tape:
                raise ValueError(
                    f"The tracked number {name!r} is not on the functional's tape. Assemble it "
                    "with annotation on, and do not cut it off by optimize_tape() or clear_tape()."
                )
            self._variables[name] = on_tape[id(number)]

    def read(self) -> dict[str, float]:
        """Return the numbers as the last replay left them."""
        numbers = {name: self._number(name, v) for name, v in self._variables.items()}
        if self._ensemble is None:
            return numbers
        members = self._ensemble.ensemble_comm.allgather(numbers)
        names = dict.fromkeys(name for own in members for name in own)
        return {name: sum(own.get(name, 0.0) for own in members) for name in names}

    def _number(self, name: str, variable: BlockVariable) -> float:
        if self._is_scheduled and variable.checkpoint is None:
            raise ValueError(
                f"The tape's checkpoint schedule does not keep the tracked number {name!r}. "
                "Leave it out of track, or tape without a schedule."
            )
        value = variable.saved_output
        return np.nan if isinstance(value, complex) else float(value)
