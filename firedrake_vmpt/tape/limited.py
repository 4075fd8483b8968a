"""Taped quantities that have limits at all of their nodes."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.exceptions import ConvergenceError
from pyadjoint import AdjFloat, Block, Control
from pyadjoint.block_variable import BlockVariable

from ..compat import ASSIGN_BLOCKS, kind_of
from ..fem.controls import ControlSpace, Value
from ..fem.values import duplicate
from ..linalg.layout import Array
from .forms import is_number
from .graph import replaced
from .model import Evaluation, Model

# A quantity that is more blocks than this away from the controls has no sparse derivative.
MOST_BLOCKS = 12
# This is too small to matter, and has enough digits for two nodes not to get the same.
DISTURBANCE = 1e-11
# Any factor and shift would do that leave no number where it was.
FACTOR, SHIFT = 1.37, 0.11


class Limited:
    """The quantities as one vector u, in ``space``."""

    def __init__(self, model: Model, quantities: Sequence[Control]) -> None:
        self._model = model
        self._cache = model.cache
        self._graph = model.cache.graph
        self._variables = [quantity.block_variable for quantity in quantities]
        self._numbers = {variable: n for n, variable in enumerate(self._graph.controls)}
        if not self._graph.controls or model.functional.ensemble is not None:
            raise ValueError(
                "Pointwise needs the one tape of a ReducedFunctional, which an ensemble or this "
                "functional lacks. Aggregate the limits, and pass that number to Limit."
            )
        if not self._graph.moving.issuperset(self._variables):
            raise ValueError(
                "No control reaches a quantity of Pointwise on j's tape. Compute it with "
                "annotation on, make Pointwise after that, and do not cut it off by "
                "optimize_tape(). Interpolate a part of a mixed function into one of its own."
            )
        self.space = ControlSpace(quantities, model.space.comm, model.space.comm, "multiplier")
        self._cache.keep(self._variables)

    def read(self) -> Array:
        if self._cache.is_scheduled and not self._cache.is_on:
            raise ValueError(
                "Under a checkpoint schedule, Pointwise needs the cache, which is off or was given "
                "up. Tape without a schedule."
            )
        values = [variable.saved_output for variable in self._variables]
        return self.space.pack([np.inf if isinstance(v, complex) else v for v in values])

    def pull_back(self, evaluation: Evaluation, duals: Array, with_j: bool) -> Array:
        """Return u'ᵀ times the duals, plus j' if asked. Without hooks, that is a single sweep."""
        model = self._model
        if not math.isfinite(evaluation.value) or not self.space.layout.any(duals):
            return evaluation.gradient if with_j else 0 * evaluation.gradient
        is_joint = with_j and model.functional.is_bare
        apart = evaluation.gradient if with_j and not is_joint else 0.0
        model.settle(evaluation)
        product = self._sweep(duals, is_joint)
        if model.space.layout.any(~np.isfinite(product)):
            with replaced(self._off_kinks()):
                product = self._sweep(duals, is_joint)
        return apart + product

    def sparse_derivative(self) -> scipy.sparse.csr_array:
        """Return this rank's block of u', for the quantities that are affine node by node."""
        controls = self._model.space
        ones = np.ones(self.space.layout.size)
        pieces = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        with self._cache.tape.marked_control_dependents(controls.controls):
            for index, variable in enumerate(self._variables):
                found = self._nodewise(variable)
                if found is None:
                    continue
                slopes = self._slopes(index, *found, ones)
                # An affine block has the same slopes at other values of its numbers.
                with replaced({v: _shifted(v) for v in found[1] if is_number(v.output)}):
                    others = self._slopes(index, *found, ones)
                is_affine = all(np.array_equal(slopes[c], others[c]) for c in slopes)
                if self._graph.everywhere(is_affine):
                    rows = np.r_[self.space.entries_of(index)]
                    pieces += [(s, rows, np.r_[controls.entries_of(c)]) for c, s in slopes.items()]
        values, *places = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
        return scipy.sparse.csr_array((values, tuple(places)), (len(ones), controls.layout.size))

    def _sweep(self, duals: Array, with_j: bool) -> Array:
        model = self._model
        seeds = [(self._graph.functional, AdjFloat(model.functional.scale))] if with_j else []
        for index, variable in enumerate(self._variables):
            if self.space.layout.any(duals[self.space.entries_of(index)]):
                seeds.append((variable, self._dual(index, duals)))
        try:
            with model.sweeping():
                return model.space.embed(self._cache.sweep(seeds))
        except ConvergenceError as error:
            model.failure = error
            return np.full(model.space.layout.size, np.nan)

    def _off_kinks(self) -> dict[BlockVariable, fd.Function]:
        """Disturb the functions that the quantities are computed from, in their last digits.

        A stress such as √(e²) has no derivative where e is exactly 0. No limit is active there, but
        the reverse sweep would multiply that multiplier of 0 by infinity.
        """
        graph = self._graph
        writers = [b for b in graph.blocks if not set(b.get_outputs()).isdisjoint(self._variables)]
        read = [v for block in writers for v in block.get_dependencies() if v in graph.moving]
        copies = {v: duplicate(v.saved_output) for v in read if isinstance(v.output, fd.Function)}
        random = np.random.default_rng(0)
        for part in (part for copy in copies.values() for part in copy.subfunctions):
            values = part.dat.data
            largest = max(part.comm.allgather(np.abs(values).max(initial=0.0)))
            values += DISTURBANCE * (largest or 1.0) * random.random(values.shape)
        return copies

    def _slopes(
        self, index: int, blocks: list[Block], variables: list[BlockVariable], ones: Array
    ) -> dict[int, Array]:
        for variable in variables:
            variable.adj_value = None
        self._variables[index].adj_value = self._dual(index, ones)
        for block in blocks:
            self._cache.replayer(block).evaluate_adj(markings=True)
        reached = {self._numbers[v]: v.adj_value for v in variables if v in self._numbers}
        space = self._model.space
        return {c: space.pack_one(c, slope) for c, slope in reached.items() if slope is not None}

    def _nodewise(self, last: BlockVariable) -> tuple[list[Block], list[BlockVariable]] | None:
        """Return the blocks back to the controls, and their variables, if no node reads another."""
        graph = self._graph
        variables = [last]
        found = set()
        for variable in variables:
            if variable not in self._numbers and graph.writers[variable] not in found:
                found.add(graph.writers[variable])
                read = dict.fromkeys(graph.writers[variable].get_dependencies())
                variables += [v for v in read if v in graph.moving and v not in variables]
            if len(found) > MOST_BLOCKS:
                return None
        blocks = sorted(found, key=graph.positions.__getitem__, reverse=True)
        items = [variable.output for variable in variables]
        if all(map(is_number, items)):
            return blocks, variables
        spaces = {f.function_space() if isinstance(f, fd.Function) else None for f in items}
        is_sum = all(kind_of(block) in ASSIGN_BLOCKS for block in blocks)
        return (blocks, variables) if is_sum and len(spaces) == 1 else None

    def _dual(self, index: int, duals: Array) -> fd.Cofunction | AdjFloat:
        output = self._variables[index].output
        if not isinstance(output, fd.Function):
            return self.space.unpack_one(index, duals)
        return self.space.fill(fd.Cofunction(output.function_space().dual()), index, duals)


def _shifted(variable: BlockVariable) -> Value:
    value = variable.saved_output
    moved = AdjFloat(FACTOR * float(value) + np.copysign(SHIFT, float(value)))
    is_real = isinstance(value, fd.Function)
    return fd.Function(value.function_space(), val=moved) if is_real else moved
