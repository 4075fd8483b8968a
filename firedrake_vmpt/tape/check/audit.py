"""What can be said about a tape before it is moved."""

from collections.abc import Sequence

import firedrake as fd
from pyadjoint import Block

from ...compat import UnknownInternalsError
from ..cache.cache import Cache
from ..graph import Graph
from .defects import Defect, find_defects
from .parameters import Parameters
from .recording import Recording

NO_CONTROL = (
    "No control reaches j on the tape, so its derivative is zero. Compute j with annotation on, "
    "from the Function that the Control was made of, and make the Control before you use it. "
    "A shape needs an annotated mesh.coordinates.assign(mesh.coordinates + move)."
)


class Audit:
    """The known defects of a tape, and its comparison with the recorded values.

    Attributes
    ----------
    notes
        What is worth saying, but may be harmless.
    """

    def __init__(self, cache: Cache) -> None:
        self._cache, self.evaluations = cache, 0
        self.defects: list[Defect] = []
        self.notes: list[str] = []
        self._recorded: list[str] = []
        self._parameters: list[Parameters] = []
        self._ignored: list[str] = []
        try:
            if cache.inputs is not None and isinstance(cache.functional, float):
                self.defects = find_defects(cache.graph, cache.inputs, cache.is_scheduled)
                self.look_at_parameters([cache.graph])
                if not self._unmended():
                    recording = Recording(cache)
                    self._recorded = recording.warnings
                    self.notes += recording.notes
                    self.evaluations = recording.evaluations
        except UnknownInternalsError as error:
            cache.inputs = None
            cache.give_up(str(error))

    def look_at_parameters(self, added: Sequence[Graph] = ()) -> None:
        """Find the changes that the tape ignores, in the graphs so far and the ``added`` ones."""
        if self._cache.inputs is not None:
            self._parameters += map(Parameters, added)
        self._ignored = []
        for parameters in self._parameters:
            warnings, notes = parameters.ignored()
            self._ignored += warnings
            self.notes += [note for note in notes if note not in self.notes]

    def warnings(self) -> list[str]:
        """Return what is wrong with the tape as it is replayed now, with or without the cache."""
        found = [*self._unmended(), *self._ignored, *self._recorded]
        found += [*self._bypassed_controls(), *self._lost_states()]
        return [f"The tape is not the model that was run: {text}" for text in found]

    def _unmended(self) -> list[str]:
        """Name the first block with each defect, since a time loop repeats it."""
        cache, first = self._cache, dict[str, Block]()
        feeding = set(cache.graph.feeding) if self.defects else set()
        for defect in self.defects:
            is_mended = defect.is_mended and defect.block in cache.stand_ins
            if defect.text and defect.block in feeding and not is_mended:
                first.setdefault(defect.text, defect.block)
        return [f"{cache.graph.name(block)} {text}" for text, block in first.items()]

    def _lost_states(self) -> list[str]:
        """With ``restrict``, a solver object tapes a copy of its unknown that nothing reads."""
        graph = self._cache.graph
        solves = graph.solves.items() if self._cache.inputs is not None else ()
        copies = {
            id(solve.unknown): block
            for block, solve in solves
            if solve.solver is not None and graph.moves(block)
            if any(part.boundary_set for part in solve.unknown.function_space())
        }
        for block in graph.blocks if copies else ():
            own = graph.solves[block].unknown if block in graph.solves else None
            for variable in (v for v in block.get_dependencies() if v.output is not own):
                copies.pop(id(variable.output), None)
        return [
            f"{graph.name(block)} is a solver object with restrict=True, whose solution pyadjoint "
            "leaves off the tape. Drop restrict, use solve(…), or use a RestrictedFunctionSpace."
            for block in list(copies.values())[:1]
        ]

    def _bypassed_controls(self) -> list[str]:
        """Find the controls that j reads only as another variable, earlier or later."""
        graph, found = self._cache.graph, []
        blocks = graph.feeding if self._cache.inputs is not None else []
        read = {variable: block for block in blocks for variable in block.get_dependencies()}
        for number, control in enumerate(graph.controls):
            if control in read or not isinstance(control.output, fd.Function):
                continue
            data = {id(part) for part in control.output.dat}
            readers = [
                block
                for variable, block in read.items()
                if isinstance(variable.output, fd.Function) and variable not in graph.moving
                if not data.isdisjoint(map(id, variable.output.dat))
            ]
            if readers:
                found.append(
                    f"{graph.name(readers[0])} reads the Function of control {number}, but not the "
                    "value that the Control stands for. Make the Control of the whole Function, "
                    "after its last assignment and before j's first use of it."
                )
        return found
