"""What can be said about a tape before the controls move."""

from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ..cache.cache import Cache
from ..graph import Graph
from ..in_step import collective_errors
from .defects import TEXTS, Defect, find_defects
from .parameters import Parameters
from .recording import Recording

T = TypeVar("T")

# The first replay overwrites the recorded values, so the warnings for each functional are kept.
_COMPARED: WeakKeyDictionary[BlockVariable, list[str]] = WeakKeyDictionary()


class Audit:
    """The known defects of a tape, its comparison with the recording, and its changed values."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._parameters: list[Parameters] = []
        self.defects: list[Defect] = []
        self.notes: list[str] = []
        self.evaluations = 0

    def run(self) -> None:
        cache = self._cache
        if cache.inputs is not None and isinstance(cache.functional, float):
            self.defects = self.attempt("look for defects", lambda: find_defects(cache)) or []
            self.watch(cache.graph)
            if not self._unmended() and cache.graph.functional not in _COMPARED:
                self.attempt("compare a replay with the recording", self._compare)

    def attempt(self, task: str, work: Callable[[], T]) -> T | None:
        """Do a part of the check. An error in it is noted on all ranks, and ends nothing else."""
        try:
            with collective_errors(self._cache.graph.comm, "the self-check"):
                return work()
        except Exception as error:
            self.notes.append(f"The self-check could not {task}, because of {error!r}.")
            self._cache.forget()
            return None

    def watch(self, graph: Graph) -> None:
        """Look at the parameters of this graph from now on: j's, or a constraint's."""
        if self._cache.inputs is not None:
            parameters = self.attempt("look at the parameters", lambda: Parameters(graph))
            if parameters is not None:
                self._parameters.append(parameters)
                self.notes += parameters.notes

    def warnings(self) -> list[str]:
        """Return what is wrong with the tape as it is replayed now, with or without the cache."""
        found = self._unmended()
        found += [text for parameters in self._parameters for text in parameters.ignored()]
        found += _COMPARED.get(self._cache.graph.functional, [])
        return [f"The tape is not the model that was run: {text}" for text in found]

    def _compare(self) -> None:
        self.evaluations += self._cache.taped.recompute_count == 0
        recording = Recording(self._cache)
        _COMPARED[self._cache.graph.functional] = recording.warnings
        self.notes += recording.notes

    def _unmended(self) -> list[str]:
        """Name the first block with each defect, since a time loop repeats it."""
        first: dict[str, Block] = {}
        for defect in self.defects:
            if defect.cause and not (defect.is_mended and defect.block in self._cache.blocks):
                first.setdefault(defect.cause, defect.block)
        return [f"{self._cache.graph.name(block)} {TEXTS[cause]}" for cause, block in first.items()]
