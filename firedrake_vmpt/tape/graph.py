"""The shape of a tape: what depends on the controls, and what j depends on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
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
    written
        The variables that a block computes.
    moving
        The controls, and the variables that depend on them.
    meshes, unmoved_meshes
        The variables that hold a mesh, and those of them that a block is yet to move.
    moved
        The ids of the meshes that a block moves.
    """

    def __init__(self, tape: Tape, controls: Sequence[Control], functional: OverloadedType) -> None:
        self.blocks: list[Block] = list(tape.get_blocks())
        self.controls = [control.block_variable for control in controls]
        self.functional = functional.block_variable
        self.was_replayed = tape.recompute_count > 0
        self.written = {variable for block in self.blocks for variable in block.get_outputs()}
        self.moving = set(self.controls)
        for block in self.blocks:
            if self.moves(block):
                self.moving.update(block.get_outputs())
        self.meshes = tape_meshes(tape)
        self.moved = {id(v.output) for v in self.written if isinstance(v.output, fd.MeshGeometry)}
        self.unmoved_meshes = [
            v for v in self.meshes if id(v.output) in self.moved and v not in self.written
        ]
        self._comms = [variable.output.comm for variable in self.meshes] or [MPI.COMM_SELF]
        self.comm = self._comms[0]

    def moves(self, block: Block) -> bool:
        return not self.moving.isdisjoint(block.get_dependencies())

    def everywhere(self, holds: bool) -> bool:
        """Tell whether something holds on all ranks of the tape's meshes."""
        for comm in self._comms:
            holds = all(comm.allgather(holds))
        return holds

    def name(self, block: Block) -> str:
        """Name a block so that users can find it in their script."""
        output = block.get_outputs()[0].output if block.get_outputs() else None
        tag = f", tagged {block.tag!r}" if block.tag else ""
        target = f", for {output.name()!r}" if isinstance(output, fd.Function) else ""
        return f"block {self.blocks.index(block)} ({type(block).__name__}{tag}{target})"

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
        return {b: step for b, solve in self.solves.items() if (step := known[id(solve)])}

    @cached_property
    def feeding(self) -> list[Block]:
        """The blocks that j depends on, other than as the first guess of a solve."""
        needed, blocks = {self.functional}, []
        for block in reversed(self.blocks):
            if not needed.isdisjoint(block.get_outputs()):
                blocks.append(block)
                step = self.steps.get(block)
                guess = self.solves[block].unknown if step and not step.is_in_place else None
                needed.update(v for v in block.get_dependencies() if v.output is not guess)
                needed.difference_update(self.controls)
        return blocks[::-1]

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

    @cached_property
    def variables(self) -> list[BlockVariable]:
        """All variables, in the order in which they were made."""
        found = (v for b in self.blocks for v in (*b.get_dependencies(), *b.get_outputs()))
        return list(dict.fromkeys([*self.controls, *found]))


def tape_meshes(tape: Tape) -> list[BlockVariable]:
    """Return the tape's variables that hold a mesh."""
    variables = (v for block in tape.get_blocks() for v in block.get_dependencies())
    return list(dict.fromkeys(v for v in variables if isinstance(v.output, fd.MeshGeometry)))


def leading_to(
    blocks: Sequence[Block], variables: Iterable[BlockVariable], given: Iterable[BlockVariable] = ()
) -> list[Block]:
    """Return the blocks that compute the ``variables``, back to those that are ``given``."""
    known = set(given)
    needed, found = set(variables) - known, []
    for block in reversed(blocks):
        if not needed.isdisjoint(block.get_outputs()):
            found.append(block)
            needed |= set(block.get_dependencies()) - known
    return found[::-1]
