"""The shape of a tape: what depends on the controls, and what j depends on."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import firedrake as fd
from mpi4py import MPI
from pyadjoint import Block, Control, OverloadedType, Tape
from pyadjoint.block_variable import BlockVariable

from ..compat import TapedSolve, taped_solve
from .forms import Step, step_of


class Graph:
    """The blocks of a tape, as they stood when this was made.

    Attributes
    ----------
    writers
        The block that computes each variable. The variables that have none are the ``leaves``.
    moving
        The controls, and the variables that depend on them.
    meshes, unmoved_meshes
        The variables that hold a mesh, and those of them that a block is yet to move.
    moved
        The ids of the meshes that a block moves.
    """

    def __init__(self, tape: Tape, controls: Sequence[Control], functional: OverloadedType) -> None:
        self.blocks: list[Block] = list(tape.get_blocks())
        self._positions = {block: number for number, block in enumerate(self.blocks)}
        self.controls = [control.block_variable for control in controls]
        self.functional = functional.block_variable
        self.was_replayed = tape.recompute_count > 0
        self.writers = {v: block for block in self.blocks for v in block.get_outputs()}
        self.variables = list(dict.fromkeys([*self.controls, *variables_of(self.blocks)]))
        self.leaves = [variable for variable in self.variables if variable not in self.writers]
        self.moving = set(self.controls)
        for block in self.blocks:
            if self.moves(block):
                self.moving.update(block.get_outputs())
        self.meshes = tape_meshes(tape)
        self.moved = {id(v.output) for v in self.writers if isinstance(v.output, fd.MeshGeometry)}
        self.unmoved_meshes = [v for v in self.leaves if id(v.output) in self.moved]
        self._comms = [variable.output.comm for variable in self.meshes] or [MPI.COMM_SELF]
        self.comm = self._comms[0]

    def of(self, functional: OverloadedType) -> "Graph":
        """Return the graph of another number on this tape, for the cost of its own blocks."""
        twin = copy.copy(self)
        twin.functional = functional.block_variable
        twin.feeding = self.computing(twin.functional, self.inputs)
        return twin

    def computing(
        self,
        variable: BlockVariable,
        inputs: Callable[[Block], list[BlockVariable]] = Block.get_dependencies,
    ) -> list[Block]:
        """Return the blocks that compute a variable from the controls, in the tape's order."""
        seen = set(self.controls)
        waiting = [variable]
        found = set()
        while waiting:
            variable = waiting.pop()
            if variable not in seen and variable in self.writers:
                seen.add(variable)
                found.add(self.writers[variable])
                waiting += inputs(self.writers[variable])
        return sorted(found, key=self._positions.__getitem__)

    def moves(self, block: Block) -> bool:
        return not self.moving.isdisjoint(block.get_dependencies())

    def largest(self, value: float) -> float:
        """Return the largest value on any rank of the tape's meshes."""
        for number, comm in enumerate(self._comms):
            if number == 0 or comm != self._comms[number - 1]:
                value = max(comm.allgather(value))
        return value

    def everywhere(self, holds: bool) -> bool:
        return not self.largest(not holds)

    def name(self, block: Block) -> str:
        """Name a block so that users can find it in their script."""
        output = block.get_outputs()[0].output if block.get_outputs() else None
        tag = f", tagged {block.tag!r}" if block.tag else ""
        target = f", for {output.name()!r}" if isinstance(output, fd.Function) else ""
        return f"block {self._positions[block]} ({type(block).__name__}{tag}{target})"

    def inputs(self, block: Block) -> list[BlockVariable]:
        """Return a block's dependencies, without the first guess of a solve."""
        step = self.steps.get(block)
        guess = self.solves[block].unknown if step and not step.is_in_place else None
        return [variable for variable in block.get_dependencies() if variable.output is not guess]

    @cached_property
    def solves(self) -> dict[Block, TapedSolve]:
        """Each solve's description. The steps of a loop that repeat one call share theirs."""
        known: dict[object, TapedSolve] = {}
        described = ((block, taped_solve(block)) for block in self.blocks)
        return {b: known.setdefault((type(b), s.identity), s) for b, s in described if s}

    @cached_property
    def steps(self) -> dict[Block, Step]:
        """The equation that each solve really solves, where its forms are plain ones."""
        distinct = {id(solve): solve for solve in self.solves.values()}
        known = {key: step_of(solve) for key, solve in distinct.items()}
        steps = ((block, known[id(solve)]) for block, solve in self.solves.items())
        return {block: step for block, step in steps if step is not None}

    @cached_property
    def feeding(self) -> list[Block]:
        """The blocks that j depends on, other than as the first guess of a solve."""
        return self.computing(self.functional, self.inputs)

    @cached_property
    def first_readers(self) -> dict[BlockVariable, Block]:
        return {v: block for block in reversed(self.blocks) for v in block.get_dependencies()}

    @cached_property
    def changing(self) -> set[int]:
        """The ids of the functions and constants that have several values on the tape."""
        variables = defaultdict(set)
        for block in self.blocks:
            # A constant that is only assigned at the end has been changed for the next run.
            written = (v for v in block.get_outputs() if isinstance(v.output, fd.Function))
            for variable in (*block.get_dependencies(), *written):
                variables[id(variable.output)].add(variable)
        return {key for key, group in variables.items() if len(group) > 1}


def variables_of(blocks: Iterable[Block]) -> Iterable[BlockVariable]:
    return (v for block in blocks for v in (*block.get_dependencies(), *block.get_outputs()))


def tape_meshes(tape: Tape) -> list[BlockVariable]:
    """Return the tape's variables that hold a mesh."""
    variables = (v for block in tape.get_blocks() for v in block.get_dependencies())
    return list(dict.fromkeys(v for v in variables if isinstance(v.output, fd.MeshGeometry)))


def leading_to(
    blocks: Sequence[Block],
    variables: Iterable[BlockVariable],
    given: Iterable[BlockVariable] = (),
    inputs: Callable[[Block], list[BlockVariable]] = Block.get_dependencies,
) -> list[Block]:
    """Return the blocks that compute the ``variables``, back to those that are ``given``."""
    known = set(given)
    needed = set(variables) - known
    found = []
    for block in reversed(blocks):
        if not needed.isdisjoint(block.get_outputs()):
            found.append(block)
            needed |= set(inputs(block)) - known
    return found[::-1]
