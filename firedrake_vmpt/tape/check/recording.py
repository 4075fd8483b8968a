"""Compares a replay of the tape with what was recorded."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyadjoint.drivers import marked_controls

from ...compat import is_plain_copy, kind_of, was_replaced
from ...fem.values import duplicate, entries, same_values
from ..cache.cache import Cache, undefined_as_failure
from ..cache.conditions import Conditions
from .defects import live_constants

# Two sound solves agree to this. ``project`` records with an iteration, and replays with LU.
SAME_RESULT = 1e-6
# The error of an iterative solve is up to this many times its tolerance on the residual.
CONDITIONING = 1e3

BOUNDARY = (
    "was recorded with another boundary value than it is replayed with: set_value, homogenize "
    "or a changed expression leave no trace on the tape. Make a new DirichletBC for each value."
)
GUESS = (
    "was recorded from a first guess with a part in the null space, and is replayed from zero. "
    "Start it from zero, or write it as F == 0."
)
OTHER = (
    "gives another result than was recorded. Something changed without annotation, such as an "
    "array of values, a Constant or a dictionary of options, or the tape does not keep an "
    "argument such as form_compiler_parameters or subset. Use annotated operations."
)
CHANGED = "j differs from the recorded j, as it does if a value was changed after taping."

# The first replay overwrites the recorded values, so each functional's verdict is kept.
_VERDICTS: WeakKeyDictionary[BlockVariable, list[str]] = WeakKeyDictionary()


def allowed_error(cache: Cache) -> float:
    """Return the relative difference that two sound evaluations may show."""
    return SAME_RESULT + CONDITIONING * cache.noise


class Recording:
    """One comparison. It leaves the controls where they were.

    Attributes
    ----------
    warnings, notes
        What is wrong, and what may be.
    evaluations
        The replays that it took.
    """

    def __init__(self, cache: Cache) -> None:
        self._cache, self._graph, self._error = cache, cache.graph, allowed_error(cache)
        self.notes: list[str] = []
        self.evaluations = 0
        if self._graph.functional not in _VERDICTS:
            is_fresh = cache.taped.recompute_count == 0
            is_whole = is_fresh and not cache.is_scheduled
            found = list(self._by_blocks() if is_whole else self._by_replaced_conditions())
            if is_fresh and not is_whole and not found:
                here = [control.tape_value() for control in cache.controls]
                self.notes += [] if self._repeats(here) else [CHANGED]
            _VERDICTS[self._graph.functional] = found
        self.warnings = _VERDICTS[self._graph.functional]

    def _by_blocks(self) -> Iterator[str]:
        """Replay each block from its recorded inputs, and look for one that nothing excuses."""
        cache, graph = self._cache, self._graph
        self.evaluations += 1
        with cache.replaying(), marked_controls(cache.controls):
            misfits = {b: self._misfit(b, cache.stand_ins.get(b, b)) for b in self._comparable()}
            wrong = {block: misfit for block, misfit in misfits.items() if misfit is not None}
            suspects = (s for s in self._unexcused(wrong) if self._misfit(s[0], s[0]) is not None)
            suspect = next(suspects, None)
        if wrong and not self._repeats([control.tape_value() for control in cache.controls]):
            if suspect is None:
                self.notes.append(CHANGED)
            else:
                yield f"{graph.name(suspect[0])} {suspect[1]}"

    def _comparable(self) -> list[Block]:
        """pyadjoint records u += v after the sum, so the value that u had before may be lost."""
        blocks, lost = self._graph.feeding, set()
        for block in (block for block in blocks if kind_of(block) == "FunctionAssignBlock"):
            (result,) = block.get_outputs()
            lost |= {v for v in block.get_dependencies() if v.output is result.output}
        return [b for b in blocks if lost.isdisjoint([*b.get_dependencies(), *b.get_outputs()])]

    def _by_replaced_conditions(self) -> Iterator[str]:
        """Only the recorded j is left, and a changed Constant would explain any other value."""
        cache, graph = self._cache, self._graph
        for condition, blocks in self._live_conditions():
            if len(blocks) > 1 and was_replaced(condition):
                here = [control.tape_value() for control in cache.controls]
                repeats = self._repeats([control.control for control in cache.controls])
                self._repeats(here)
                if not repeats:
                    yield f"{graph.name(blocks[0])} {BOUNDARY}"
                return

    def _repeats(self, values: list[fd.Function | float]) -> bool:
        self.evaluations += 1
        try:
            value = self._cache.evaluate(values)
        except ConvergenceError:
            return False
        return bool(np.isclose(value, self._cache.functional, rtol=self._error, atol=0))

    def _misfit(self, block: Block, replayer: Block) -> fd.Function | float | None:
        """Return the replayed result minus the recorded one, or None if they agree."""
        variable, *others = block.get_outputs()
        if others or not isinstance(variable.output, fd.Function | fd.Cofunction | float):
            return None
        kept, recorded = variable.checkpoint, variable.saved_output
        if isinstance(kept, fd.Function):
            variable.checkpoint = duplicate(kept)  # pyadjoint's solves overwrite it in place.
        try:
            with undefined_as_failure():
                replayer.recompute()
            replayed = variable.saved_output
        except ConvergenceError:
            return None
        finally:
            variable.checkpoint = kept
        if isinstance(recorded, float):
            is_close = np.isclose(replayed, recorded, rtol=self._error, atol=0)
            return None if is_close else float(replayed - recorded)
        misfit = duplicate(replayed)
        misfit.dat -= recorded.dat
        return misfit if _norm(misfit) > self._error * _norm(recorded) else None

    def _unexcused(self, wrong: dict[Block, fd.Function | float]) -> Iterator[tuple[Block, str]]:
        """Yield the misfits that no change after the recording explains, with their cause."""
        graph, excused = self._graph, set[Block]()
        for condition, blocks in self._live_conditions() if wrong else ():
            # A change after the recording would show alike in all of the condition's solves.
            sizes = [_on_boundary(wrong.get(block), [condition]) for block in blocks]
            if min(sizes) < (1 - self._error) * max(sizes):
                yield blocks[int(np.argmax(sizes))], BOUNDARY
            excused.update(block for block, size in zip(blocks, sizes, strict=True) if size)
        first_readers = {v: b for b in reversed(graph.feeding) for v in b.get_dependencies()}
        for block in (block for block in wrong if block not in excused):
            if block in graph.solves and _on_boundary(wrong[block], graph.solves[block].conditions):
                yield block, BOUNDARY
            if block in graph.solves and self._is_in_null_space(wrong[block], block):
                yield block, GUESS
            read = block.get_dependencies()
            data = [v for v in read if v in graph.controls or first_readers[v] is block]
            is_updated = any(map(self._may_be_updated, data))
            if not is_updated and not self._may_read_changes(block, wrong):
                yield block, OTHER

    def _is_in_null_space(self, misfit: fd.Function, block: Block) -> bool:
        bases, rest = self._graph.solves[block].keywords.get("nullspace", ()), duplicate(misfit)
        parts = rest.subfunctions if isinstance(bases, fd.MixedVectorSpaceBasis) else [rest]
        for basis, part in zip(bases, parts, strict=False):  # type: ignore[call-overload]
            if isinstance(basis, fd.VectorSpaceBasis):
                basis.orthogonalize(part)
        return _norm(rest) <= self._error * _norm(block.get_outputs()[0].saved_output)

    def _may_be_updated(self, variable: BlockVariable) -> bool:
        """Tell whether ``Control.update`` may have replaced a variable's recorded value."""
        output, graph = variable.output, self._graph
        if variable in graph.written and variable not in graph.controls:
            # After u.assign(v), the tape keeps no value for u, and looks up that of v.
            return any(map(self._may_be_updated, self._assigned_from.get(variable, ())))
        if isinstance(output, fd.Function | fd.Cofunction | fd.Constant):
            return not graph.everywhere(same_values(variable.saved_output, output))
        return isinstance(output, float) and variable.saved_output != output

    @cached_property
    def _assigned_from(self) -> dict[BlockVariable, list[BlockVariable]]:
        blocks = (b for b in self._graph.feeding if kind_of(b) == "FunctionAssignBlock")
        return {b.get_outputs()[0]: b.get_dependencies() for b in blocks if is_plain_copy(b)}

    def _may_read_changes(self, block: Block, wrong: dict[Block, fd.Function | float]) -> bool:
        """Constants excuse a block, unless a later step of the same kind still fits them."""
        inputs, graph = self._cache.inputs, self._graph
        assert inputs is not None
        constants = live_constants(block, graph, inputs)
        if block in inputs.opaque or not constants:
            return block in inputs.opaque
        outputs = [variable.output for variable in block.get_outputs()]
        return not any(
            later not in wrong
            and type(later) is type(block)
            and later.get_outputs()[0].output is outputs[0]
            and live_constants(later, graph, inputs) == constants
            for later in graph.feeding[graph.feeding.index(block) :]
        )

    def _live_conditions(self) -> list[tuple[fd.DirichletBC, list[Block]]]:
        """Return each condition that is read as it is now, with the solves that read it."""
        readers, conditions, graph = defaultdict(list), {}, self._graph
        for block in (block for block in graph.feeding if block in graph.solves):
            for condition in Conditions(block, graph).live():
                conditions[id(condition)] = condition
                readers[id(condition)].append(block)
        return [(conditions[key], blocks) for key, blocks in readers.items()]


def _norm(function: fd.Function | fd.Cofunction) -> float:
    return float(np.sqrt(function.comm.allreduce(np.sum(entries(function) ** 2))))


def _on_boundary(misfit: fd.Function | None, conditions: list[fd.DirichletBC]) -> float:
    """Return the size of a misfit on the conditions' nodes, or 0 if that is only rounding."""
    if misfit is None:
        return 0.0
    inside = duplicate(misfit)
    for condition in conditions:
        if isinstance(condition, fd.DirichletBC):
            condition.zero(inside)
    inside.dat -= misfit.dat
    return size if (size := _norm(inside)) > SAME_RESULT * _norm(misfit) else 0.0
