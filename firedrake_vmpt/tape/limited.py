"""Taped quantities that have limits at all of their nodes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import scipy.sparse
from pyadjoint import AdjFloat, Block, Control
from pyadjoint.block_variable import BlockVariable

from ..compat import ASSIGN_BLOCKS, kind_of
from ..fem.controls import ControlSpace
from ..fem.values import duplicate
from ..linalg.layout import Array
from .cache.blocks import accumulate
from .cache.cache import Cache
from .forms import is_number

# A quantity that is more blocks than this away from the controls has no sparse derivative.
MOST_BLOCKS = 12
# This is too small to matter, and has enough digits for two nodes not to get the same.
DISTURBANCE = 1e-11
# Any factor and shift would do that leave no number where it was.
FACTOR, SHIFT = 1.37, 0.11


class Limited:
    """The quantities as one vector, in ``space``."""

    def __init__(self, quantities: Sequence[Control], cache: Cache, controls: ControlSpace) -> None:
        self.space = ControlSpace(quantities, controls.comm, controls.comm, "multiplier")
        self._cache = cache
        self._controls = controls
        self._variables = [quantity.block_variable for quantity in quantities]
        cache.keep(self._variables)

    def read(self) -> Array:
        if self._cache.is_scheduled and not self._cache.is_on:
            raise ValueError(
                "Under a checkpoint schedule, Pointwise needs the cache, which is off or was given "
                "up. Tape without a schedule."
            )
        values = [variable.saved_output for variable in self._variables]
        return self.space.pack([np.inf if isinstance(v, complex) else v for v in values])

    def pull_back(self, duals: Array, weight_of_j: float) -> Array:
        """Return u'ᵀ times the duals, plus a multiple of j', by one reverse sweep."""
        cache = self._cache
        controls = self._controls.controls
        cache.tape.reset_variables()
        for variable in cache.graph.controls:
            variable.adj_value = None
        if weight_of_j:
            cache.graph.functional.adj_value = AdjFloat(weight_of_j)
        for index, variable in enumerate(self._variables):
            if self.space.layout.any(duals[self.space.entries_of(index)]):
                accumulate(variable, "adj_value", self._dual(index, duals))
        with cache.tape.marked_control_dependents(controls), cache.bare.marked_controls():
            cache.tape.evaluate_adj(markings=True)
        return self._controls.pack([control.get_derivative() for control in controls])

    @contextmanager
    def off_kinks(self) -> Iterator[None]:
        """Disturb the functions that the quantities are computed from, in their last digits.

        A stress such as √(e²) has no derivative where e is exactly 0. No limit is active there, but
        the reverse sweep would multiply that multiplier of 0 by infinity.
        """
        graph = self._cache.graph
        writers = [b for b in graph.blocks if not set(b.get_outputs()).isdisjoint(self._variables)]
        read = [v for block in writers for v in block.get_dependencies() if v in graph.moving]
        kept = {v: v.checkpoint for v in read if isinstance(v.output, fd.Function)}
        random = np.random.default_rng(0)
        try:
            for variable in kept:
                variable.checkpoint = disturbed = duplicate(variable.saved_output)
                for part in disturbed.subfunctions:
                    values = part.dat.data
                    largest = max(part.comm.allgather(np.abs(values).max(initial=0.0)))
                    values += DISTURBANCE * (largest or 1.0) * random.random(values.shape)
            yield
        finally:
            for variable, checkpoint in kept.items():
                variable.checkpoint = checkpoint

    def sparse_derivative(self) -> scipy.sparse.csr_array:
        """Return this rank's block of u', for the quantities that are affine node by node."""
        graph = self._cache.graph
        ones = np.ones(self.space.layout.size)
        writers = {v: n for n, block in enumerate(graph.blocks) for v in block.get_outputs()}
        numbers = {variable: number for number, variable in enumerate(graph.controls)}
        pieces = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        with self._cache.tape.marked_control_dependents(self._controls.controls):
            for index, variable in enumerate(self._variables):
                found = self._nodewise(variable, writers, numbers)
                if found is None:
                    continue
                slopes = self._slopes(index, *found, ones, numbers)
                with _elsewhere(found[1]):
                    others = self._slopes(index, *found, ones, numbers)
                if graph.everywhere(all(np.array_equal(slopes[c], others[c]) for c in slopes)):
                    rows = np.r_[self.space.entries_of(index)]
                    columns = self._controls.entries_of
                    pieces += [(slope, rows, np.r_[columns(c)]) for c, slope in slopes.items()]
        values, *places = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
        shape = (self.space.layout.size, self._controls.layout.size)
        return scipy.sparse.csr_array((values, tuple(places)), shape)

    def _slopes(
        self,
        index: int,
        blocks: list[Block],
        variables: list[BlockVariable],
        ones: Array,
        controls: dict[BlockVariable, int],
    ) -> dict[int, Array]:
        for variable in variables:
            variable.adj_value = None
        self._variables[index].adj_value = self._dual(index, ones)
        for block in blocks:
            self._cache.replayer(block).evaluate_adj(markings=True)
        reached = (v for v in variables if v in controls and v.adj_value is not None)
        return {
            controls[v]: self._controls.pack_one(controls[v], v.adj_value).copy() for v in reached
        }

    def _nodewise(
        self,
        last: BlockVariable,
        writers: dict[BlockVariable, int],
        controls: dict[BlockVariable, int],
    ) -> tuple[list[Block], list[BlockVariable]] | None:
        """Return the blocks back to the controls, and their variables, if no node reads another."""
        graph = self._cache.graph
        variables = [last]
        found = set[int]()
        for variable in variables:
            if variable not in controls and writers[variable] not in found:
                found.add(writers[variable])
                read = graph.blocks[writers[variable]].get_dependencies()
                variables += [
                    v for v in dict.fromkeys(read) if v in graph.moving and v not in variables
                ]
            if len(found) > MOST_BLOCKS:
                return None
        blocks = [graph.blocks[number] for number in sorted(found, reverse=True)]
        items = [variable.output for variable in variables]
        if all(map(is_number, items)):
            return blocks, variables
        spaces = {
            item.function_space() if isinstance(item, fd.Function) else None for item in items
        }
        is_sum = all(kind_of(block) in ASSIGN_BLOCKS for block in blocks)
        return (blocks, variables) if is_sum and len(spaces) == 1 else None

    def _dual(self, index: int, duals: Array) -> fd.Cofunction | AdjFloat:
        output = self._variables[index].output
        if not isinstance(output, fd.Function):
            return self.space.unpack_one(index, duals)
        return self.space.fill(fd.Cofunction(output.function_space().dual()), index, duals)


@contextmanager
def _elsewhere(variables: list[BlockVariable]) -> Iterator[None]:
    """Give the numbers among these other values, at which an affine block has the same slopes."""
    kept = {v: (v.checkpoint, v.saved_output) for v in variables if is_number(v.output)}
    try:
        for variable, (_, value) in kept.items():
            moved = AdjFloat(FACTOR * float(value) + np.copysign(SHIFT, float(value)))
            is_real = isinstance(value, fd.Function)
            variable.checkpoint = (
                fd.Function(value.function_space(), val=moved) if is_real else moved
            )
        yield
    finally:
        for variable, (checkpoint, _) in kept.items():
            variable.checkpoint = checkpoint
