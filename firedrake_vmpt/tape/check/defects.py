"""The places where pyadjoint is known to replay or differentiate another model than was run."""

from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from ...compat import boundary_value, kind_of, taped_forms
from ...fem.values import duplicate, same_values
from ..cache.conditions import Conditions
from ..forms import is_affine, reads_geometry, without_loads
from ..graph import Graph
from ..inputs import TapeInputs


@dataclass(frozen=True)
class Defect:
    """A block that pyadjoint gets wrong, or may.

    Attributes
    ----------
    text
        The cause and the remedy, to follow the block's name. It is empty if only values can tell.
    is_mended
        Whether the cache gets the block right, if it takes it.
    spoils_value
        Whether j is wrong too, and not only its derivatives.
    """

    block: Block
    text: str = ""
    is_mended: bool = True
    spoils_value: bool = False


def find_defects(graph: Graph, inputs: TapeInputs, is_scheduled: bool) -> list[Defect]:
    moving_data = {
        id(part)
        for variable in graph.moving
        if isinstance(variable.output, fd.Function)
        for part in variable.output.dat
    }
    defects = [*_of_constants(graph, inputs), *_of_moves(graph)]
    defects += [Defect(block) for block in graph.blocks if _reads_moving_load(block, graph)]
    for block in graph.solves:
        defects += [*_of_equation(block, graph), *_of_conditions(block, graph, moving_data)]
    return defects + (list(_of_schedule(graph)) if is_scheduled else [])


def _reads_moving_load(block: Block, graph: Graph) -> bool:
    """pyadjoint gets the derivative of a sum or an interpolation of cofunctions wrong, or fails."""
    loads = (v for v in block.get_dependencies() if isinstance(v.output, fd.Cofunction))
    return kind_of(block) == "AssembleBlock" and not graph.moving.isdisjoint(loads)


def _of_moves(graph: Graph) -> Iterator[Defect]:
    """An interpolation takes a mesh where the last block left it, in this replay or the last."""
    waiting, rewound = set(graph.moved), {id(variable.output) for variable in graph.unmoved_meshes}
    for block in graph.blocks if waiting else ():
        waiting -= {id(variable.output) for variable in block.get_outputs()}
        if reads_geometry(block):
            meshes = waiting & set(map(id, extract_domains(*taped_forms(block)[0].ufl_operands)))
            if meshes if graph.moves(block) else meshes - rewound:
                text = (
                    "interpolates the position or a gradient before the mesh moves, and pyadjoint "
                    "takes them from the moved mesh. Interpolate that into a Function first, with "
                    "annotation off."
                )
                yield Defect(block, text, is_mended=False)


def _of_schedule(graph: Graph) -> Iterator[Defect]:
    """A schedule drops values that no block computes again, and reads the user's objects."""
    for block in graph.blocks:
        data = (v for v in block.get_dependencies() if v not in graph.written)
        functions = [v for v in data if isinstance(v.output, fd.Function | fd.Cofunction)]
        guess = graph.solves[block].unknown if block in graph.steps else None
        lost = [v for v in functions if v.checkpoint is None and v.output.block_variable is not v]
        if any(v.output is not guess or graph.steps[block].is_in_place for v in lost):
            text = (
                "reads a value that the checkpoint schedule has dropped, and that was overwritten "
                "since. Give the Function that value by an annotated assign."
            )
            yield Defect(block, text, is_mended=False)
        if block in graph.solves:
            conditions = Conditions(block, graph)
            values = [v.checkpoint for v in conditions.variables if conditions.is_taped(v)]
            if any(v in graph.moving or id(v.output) in graph.changing for v in values):
                text = (
                    "has a boundary value that changes on the tape, which pyadjoint ignores under "
                    "a checkpoint schedule. Tape without one, or let the cache take this solve."
                )
                yield Defect(block, text, spoils_value=True)


def _of_equation(block: Block, graph: Graph) -> Iterator[Defect]:
    solve, step = graph.solves[block], graph.steps.get(block)
    if solve.keywords.get("nullspace") is not solve.keywords.get("transpose_nullspace"):
        yield Defect(block)  # Its adjoint does not swap the two.
    if solve.preconditioner is not None or solve.is_restricted:
        yield Defect(block)  # Its adjoint refuses these arguments.
    if isinstance(solve.rhs, ufl.FormSum):
        text = (
            "has a sum with a Cofunction on its right-hand side, which pyadjoint replays as 0. "
            "Write it as F == 0, or use a LinearVariationalSolver."
        )
        yield Defect(block, text, is_mended=False)
    if step is None:
        return
    if step.loads:
        yield Defect(block)  # Beside a cofunction, it loses other terms of the derivative.
    if len(solve.lhs.arguments()) == 2:
        if isinstance(solve.rhs, int):
            yield Defect(block, spoils_value=True)
        if step.is_in_place and solve.conditions and kind_of(block) != "ProjectBlock":
            text = (
                "reads its own unknown, which Firedrake first gives the boundary values and "
                "pyadjoint does not. Put the old value in a Function of its own."
            )
            yield Defect(block, "" if _meets_conditions(block, graph) else text, spoils_value=True)
    elif step.is_in_place:
        is_sure = graph.moves(block) and (
            solve.is_linear or not is_affine(without_loads(solve.lhs)[0], solve.unknown)  # type: ignore[index]
        )
        text = (
            "takes one linear step from its own unknown, which pyadjoint differentiates as if it "
            "solved F = 0. Put the old value in a Function of its own, and assign to that."
        )
        yield Defect(block, text if is_sure else "")


def _meets_conditions(block: Block, graph: Graph) -> bool:
    """Tell whether the unknown has its boundary values before the solve, whatever the control."""
    conditions, unknown = Conditions(block, graph), graph.solves[block].unknown
    old = next(v.saved_output for v in block.get_dependencies() if v.output is unknown)
    is_met = same_values(old, conditions.apply(duplicate(old)))
    return graph.everywhere(is_met) and graph.moving.isdisjoint(conditions.variables)


def _of_conditions(block: Block, graph: Graph, moving_data: set[int]) -> Iterator[Defect]:
    conditions, is_solver_object = Conditions(block, graph), graph.solves[block].solver is not None
    for number, variable in enumerate(conditions.variables):
        if not conditions.is_taped(variable):
            functions = extract_coefficients(boundary_value(variable.output))
            if any(id(part) in moving_data for function in functions for part in function.dat):
                text = (
                    "has a boundary value that depends on the control, but is an expression or "
                    "was set later, and so is not on the tape. Interpolate it into a Function, "
                    "and make the DirichletBC from that."
                )
                yield Defect(block, text, is_mended=False)
            elif variable in graph.moving:
                text = "has a boundary value that was replaced. Make a new DirichletBC."
                yield Defect(block, text)
            continue
        if is_solver_object:
            text = (
                "is a solver object whose boundary value changes on the tape, and pyadjoint "
                "replays it with the last one. Use solve(…) for it."
            )
            yield Defect(block, text, spoils_value=True)
        later = [other.output for other in conditions.variables[number + 1 :]]
        if variable in graph.moving and not graph.everywhere(_is_apart(variable.output, later)):
            text = (
                "has a controlled boundary condition that a later one overrides at some nodes, "
                "which pyadjoint's derivative ignores. List the controlled condition last."
            )
            yield Defect(block, text)


def _is_apart(condition: fd.DirichletBC, others: list[fd.DirichletBC]) -> bool:
    marks = fd.Function(condition.parent_function_space)
    condition.set(marks, 1.0)
    before = [part.data_ro.copy() for part in marks.dat]
    for other in others:
        other.zero(marks)
    return all(np.array_equal(a, b.data_ro) for a, b in zip(before, marks.dat, strict=True))


def live_constants(block: Block, graph: Graph, inputs: TapeInputs) -> list[fd.Constant]:
    """Return the constants that a block reads as they are now, in forms and boundary values."""
    found = list(inputs.constants[block])
    if block in graph.solves:
        for condition in Conditions(block, graph).live():
            found += extract_firedrake_constants(boundary_value(condition))
    return found


def _of_constants(graph: Graph, inputs: TapeInputs) -> Iterator[Defect]:
    """Find the first Constant whose readers saw several values, or one that the control sets."""
    feeding = set(graph.feeding)
    assigned: dict[fd.Constant, Block] = {}
    first_seen: dict[fd.Constant, tuple[Block, list[float] | None]] = {}
    for block in graph.blocks:
        if kind_of(block) == "ConstantAssignBlock":
            assigned[block.get_outputs()[0].output] = block
        for constant in live_constants(block, graph, inputs) if block in feeding else ():
            source = assigned.get(constant)
            value = None if source is None else _assigned_value(source)
            reader, first_value = first_seen.setdefault(constant, (block, value))
            if value != first_value or source is not None and graph.moves(source):
                text = (
                    f"reads the Constant {constant.name!r}, which is assigned on the tape, but is "
                    "replayed with its last value. Use a Function in the Real space instead."
                )
                yield Defect(reader, text, is_mended=False)
                return


def _assigned_value(assignment: Block) -> list[float]:
    values = (variable.saved_output for variable in assignment.get_dependencies())
    return [n for v in values for n in np.ravel(v.values() if isinstance(v, fd.Constant) else v)]
