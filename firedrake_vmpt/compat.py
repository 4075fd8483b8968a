"""Every use of a private name of Firedrake or pyadjoint."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import ParamSpec, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import petsctools
import ufl
from checkpoint_schedules import EndReverse
from firedrake.adjoint_utils.checkpointing import CheckpointFunction, disk_checkpointing
from pyadjoint import Block, Tape, set_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.checkpointing import Mode

P = ParamSpec("P")
T = TypeVar("T")
Parameters: TypeAlias = dict[str, object]

SOLVE_BLOCKS = ("SolveVarFormBlock", "ProjectBlock", "NonlinearVariationalSolveBlock")
ASSIGN_BLOCKS = ("FunctionAssignBlock", "CofunctionAssignBlock")
MESH_BLOCKS = ("MeshInputBlock", "MeshOutputBlock")
ADJOINT_HOOKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")
REMEMBERING = re.compile("_lag_|_reuse_preconditioner|_guess_")
DEFAULT_KEYWORDS = {"restrict": False, "pre_apply_bcs": True}


class UnknownInternalsError(Exception):
    """This Firedrake or pyadjoint lacks a name that the tested releases have."""


def private(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that reads private names, so that a missing one has an error of its own."""

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except (AttributeError, KeyError) as error:
            raise UnknownInternalsError(
                f"this Firedrake or pyadjoint is untested, and lacks a name ({error})"
            ) from error

    return guarded


def kind_of(block: Block) -> str:
    """Return the name of a block's class if Firedrake or pyadjoint defines it, or else ""."""
    package = type(block).__module__.partition(".")[0]
    return type(block).__name__ if package in ("firedrake", "pyadjoint") else ""


@dataclass(frozen=True)
class TapedSolve:
    """What a solve block was asked to do: solve ``lhs == rhs`` for ``unknown``.

    Attributes
    ----------
    jacobian
        The Jacobian that Firedrake was given, if any.
    parameters, linear_parameters
        The PETSc options in force, defaults included: for the solve, and for its adjoint.
    keywords
        The solver's other arguments, where they differ from the defaults.
    preconditioner, context, is_restricted
        Its ``Jp``, ``appctx`` and ``restrict``. The tape keeps only the second of a solver object.
    solver
        The solver object that pyadjoint replays the block with. ``solve`` has none.
    """

    lhs: ufl.BaseForm
    rhs: ufl.BaseForm | int
    unknown: fd.Function
    conditions: list[fd.DirichletBC]
    jacobian: ufl.BaseForm | None
    is_linear: bool
    parameters: Parameters
    linear_parameters: Parameters
    keywords: dict[str, object]
    has_own_adjoint: bool
    solver: fd.NonlinearVariationalSolver | None = None
    has_constant_jacobian: bool = False
    preconditioner: ufl.BaseForm | None = None
    context: dict[str, object] = field(default_factory=dict)
    is_restricted: bool = False

    @property
    def identity(self) -> Hashable:
        """A value that is equal for the steps of a loop that repeat one call."""
        objects = (self.lhs, self.rhs, self.unknown, self.jacobian, self.preconditioner)
        given = (*objects, self.solver, *self.conditions, *self.keywords.values())
        words = (self.parameters, list(self.keywords), self.has_own_adjoint, self.is_restricted)
        return tuple(map(id, (*given, *self.context.values()))), repr(words)


@private
def taped_solve(block: Block) -> TapedSolve | None:
    """Describe ``block``, if it is a variational solve of a known kind."""
    if kind_of(block) not in SOLVE_BLOCKS:
        return None
    forward, adjoint = (_given(k) for k in (block.forward_kwargs, block.adj_kwargs))
    jacobian, _ = forward.pop("J", None), adjoint.pop("J", None)
    preconditioner, _ = forward.pop("Jp", None), adjoint.pop("Jp", None)
    # Firedrake writes the state of each new solver into the user's dictionary.
    context = {key: value for key, value in forward.pop("appctx", {}).items() if key != "state"}
    has_own_adjoint = any(getattr(block, hook) for hook in ADJOINT_HOOKS) or (
        forward.keys() != adjoint.keys()
        or any(value is not forward[name] for name, value in adjoint.items())
    )
    given, prefix = forward.pop("solver_parameters", {}), forward.pop("options_prefix", None)
    is_restricted = bool(forward.pop("restrict", False))
    if block.forward_args:
        forward["positional options"] = block.forward_args
    solver, is_constant = None, False
    if kind_of(block) == "NonlinearVariationalSolveBlock":
        # The solvers hold the options as they were. The user's dictionary may have changed since.
        solver, transposed = block._ad_solvers["forward_nlvs"], block._ad_solvers["adjoint_lvs"]
        parameters, linear = dict(solver.parameters), dict(transposed.parameters)
        jacobian, is_linear = block.problem_J, solver._problem.is_linear
        is_constant = solver._problem._constant_jacobian
    else:
        is_linear = len(block.lhs.arguments()) == 2
        kind = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
        parameters, linear = (
            _in_force(solver_class, given, prefix, block.function_space)
            for solver_class in (kind, fd.LinearVariationalSolver)
        )
    linear = {key: value for key, value in linear.items() if not key.startswith("snes_")}
    return TapedSolve(
        *(block.lhs, block.rhs, block.func, list(block.bcs), jacobian, is_linear),
        *(parameters, linear, forward, has_own_adjoint, solver, is_constant),
        *(preconditioner, context, is_restricted),
    )


def _given(keywords: Mapping[str, T]) -> dict[str, T]:
    return {
        name: value
        for name, value in keywords.items()
        if value is not None
        and value is not DEFAULT_KEYWORDS.get(name)
        and not (isinstance(value, dict) and not value)
    }


def _in_force(
    kind: type[fd.NonlinearVariationalSolver], given: object, prefix: object, space: object
) -> Parameters:
    parameters = fd.solving_utils.set_defaults(
        petsctools.flatten_parameters(given),
        (fd.TestFunction(space), fd.TrialFunction(space)),
        ksp_defaults=kind.DEFAULT_KSP_PARAMETERS,
        snes_defaults=kind.DEFAULT_SNES_PARAMETERS,
    )
    typed = fd.PETSc.Options(f"{prefix}".removesuffix("_") + "_").getAll() if prefix else {}
    return {**petsctools.flatten_parameters(parameters), **typed}


@private
def taped_forms(block: Block) -> list[ufl.BaseForm]:
    """Return the forms that a block of a known kind assembles."""
    if kind_of(block) == "AssembleBlock":
        return [block.form]
    if kind_of(block) not in SOLVE_BLOCKS:
        return []
    forms = [block.lhs, block.rhs, getattr(block, "problem_J", block.forward_kwargs.get("J"))]
    return [form for form in forms if form is not None and not isinstance(form, int)]


@private
def solver_objects(tape: Tape) -> list[dict[str, fd.NonlinearVariationalSolver]]:
    """Return pyadjoint's record of each solver object on the tape."""
    blocks = (b for b in tape.get_blocks() if kind_of(b) == "NonlinearVariationalSolveBlock")
    return list({id(block._ad_solvers): block._ad_solvers for block in blocks}.values())


@private
def expire_jacobians(tape: Tape, records: list[dict[str, fd.NonlinearVariationalSolver]]) -> None:
    """Have solver objects with a constant Jacobian assemble it again.

    pyadjoint does so only if they took part in the replay just before, on the working tape.
    """
    for record in records:
        record["recompute_count"] = tape.recompute_count
        if record["forward_nlvs"]._problem._constant_jacobian:
            record["forward_nlvs"].invalidate_jacobian()
            record["update_adjoint"] = True


@private
def renew_solvers(records: list[dict[str, fd.NonlinearVariationalSolver]]) -> None:
    """Replace the solver objects whose next solve would depend on an earlier replay.

    Some options keep a matrix or a guess. And once MUMPS has failed, it fails on any matrix.
    """
    for record in records:
        for role in ("forward_nlvs", "adjoint_lvs"):
            old = record[role]
            reason = old.snes.getConvergedReason()
            if reason < 0 or reason > 0 and any(map(REMEMBERING.search, old.parameters)):
                record[role] = _like(old, old._problem)


@private
def unshare_adjoints(records: list[dict[str, fd.NonlinearVariationalSolver]]) -> None:
    """Give adjoint solvers their own coefficients. As made, they overwrite the user's."""
    for record in (record for record in records if not record.get("is_unshared")):
        old, problem = record["adjoint_lvs"], record["adjoint_lvs"]._problem
        copies = {function: function.copy(deepcopy=True) for function in problem.J.coefficients()}
        own = fd.LinearVariationalProblem(
            *(ufl.replace(problem.J, copies), problem.F._components[1], problem.u, problem.bcs),
            constant_jacobian=problem._constant_jacobian,
        )
        own._ad_count_map_update({copies[f]: problem._ad_count_map[f] for f in copies})
        record.update(adjoint_lvs=_like(old, own), is_unshared=True)


def _like(
    old: fd.NonlinearVariationalSolver, problem: fd.NonlinearVariationalProblem
) -> fd.NonlinearVariationalSolver:
    return type(old)(problem, **old._ad_kwargs | {"solver_parameters": dict(old.parameters)})


@private
def checkpointing(tape: Tape) -> tuple[bool, bool]:
    """Tell whether the tape has a checkpoint schedule, and whether it puts all values on disk."""
    is_scheduled = tape._checkpoint_manager is not None
    return is_scheduled, disk_checkpointing() or bool(tape._package_data) and not is_scheduled


@dataclass(frozen=True)
class TapedSchedule:
    """The checkpoint schedule of a ``tape``.

    Attributes
    ----------
    forward, reverse
        The actions of the two sweeps. Some schedules have no reverse one.
    lengths
        The number of blocks in each time step.
    data
        Values that no block computes, and which pyadjoint drops all the same.
    folder
        Where checkpoints on disk go, if there are any.
    """

    tape: Tape
    forward: list[object]
    reverse: list[object]
    lengths: list[int]
    data: dict[BlockVariable, object]
    folder: str | None

    def restore_data(self) -> None:
        for variable, value in self.data.items():
            if variable.checkpoint is None:
                variable.checkpoint = value


@private
def taped_schedule(tape: Tape, written: set[BlockVariable]) -> TapedSchedule:
    """End the recording, as the first replay would, and describe the schedule."""
    manager = tape._checkpoint_manager
    if manager.mode is Mode.RECORD:
        manager.end_taping()
    reverse, actions = manager.reverse_schedule, iter(manager._schedule)
    while not (reverse and isinstance(reverse[-1], EndReverse)):
        if (action := next(actions, None)) is None:
            break
        reverse.append(action)
    data = {}
    for number, step in enumerate(tape.timesteps):
        for variable, value in step._checkpoint.items():
            is_needed = number == 0 or variable.output.block_variable is not variable
            if is_needed and variable not in written and variable not in data:
                data[variable] = value.restore() if isinstance(value, CheckpointFunction) else value
    for block in (block for block in tape.get_blocks() if kind_of(block) == "DirichletBCBlock"):
        data |= dict(zip(block.get_outputs(), block.get_dependencies(), strict=False))
    disk = tape._package_data.get("firedrake")
    folder = disk and (disk._local_dirname or disk.dirname)
    lengths = [len(step) for step in tape.timesteps]
    return TapedSchedule(tape, manager.forward_schedule, reverse, lengths, data, folder)


def replay_before_adjoint(
    tape: Tape, controls: list[BlockVariable], functional: BlockVariable
) -> None:
    """Have pyadjoint renew its checkpoints, if it is asked for a derivative before a replay."""
    manager, count = tape._checkpoint_manager, tape.recompute_count

    def evaluate_adj(last_block: int, markings: bool) -> None:
        del manager.evaluate_adj
        if tape.recompute_count == count:
            unmarked = [variable for variable in controls if not variable.is_control]
            for variable in unmarked:
                variable.is_control = True
            count_replay(tape)
            try:
                with set_working_tape(tape):
                    manager.recompute(functional.output)
            finally:
                for variable in unmarked:
                    variable.is_control = False
        manager.evaluate_adj(last_block, markings)

    manager.evaluate_adj = evaluate_adj


@private
def count_replay(tape: Tape) -> None:
    tape._recompute_count += 1


@private
def boundary_value(condition: fd.DirichletBC) -> ufl.classes.Expr:
    """Return the expression that is in force. Reading ``function_arg`` would evaluate it."""
    update = getattr(condition, "_function_arg_update", None)
    if update is None:
        return condition._function_arg
    if isinstance(update, partial):
        return update.func.__self__.operand  # type: ignore[attr-defined]
    return update.__self__.source  # The element has no interpolation, so this is a projection.


@private
def assigned(assignment: Block) -> ufl.classes.Expr | fd.Cofunction:
    """Return the right-hand side of an assignment."""
    expression = getattr(assignment, "expr", None)
    return assignment.get_dependencies()[0].output if expression is None else expression


@private
def kept_interpolation(form: ufl.Interpolate) -> Callable[[], fd.Function | fd.Cofunction]:
    """Return what runs the kernels, which ``assemble`` would look up again each time."""
    return fd.get_interpolator(form)._get_callable()


@private
def is_plain_copy(assignment: Block) -> bool:
    """Tell whether a ``FunctionAssignBlock`` copies one function into another."""
    sources = [variable.output for variable in assignment.get_dependencies()]
    return assignment.expr is None and all(isinstance(source, fd.Function) for source in sources)


@private
def pointwise_expression(block: Block) -> ufl.classes.Expr | None:
    """Return what an assignment, an interpolation or the taking of a part computes at each node."""
    kind, first = kind_of(block), block.get_dependencies()[0].output
    if kind == "FunctionAssignBlock":
        return assigned(block)
    if kind == "SubfunctionBlock":
        return ufl.split(first)[block.sub_idx]
    if kind == "AssembleBlock" and isinstance(block.form, ufl.Interpolate):
        return block.form.ufl_operands[0] if len(block.form.arguments()) == 1 else None
    return None


@private
def was_replaced(condition: fd.DirichletBC) -> bool:
    """Tell whether ``set_value`` has given the condition another value than its first."""
    return len(condition._ad_args) > 1 and condition._original_arg is not condition._ad_args[1]


def riesz_inner_product(riesz_map: fd.RieszMap) -> ufl.Form | str:
    """Return the form of a ``RieszMap``, or "l2"."""
    return riesz_map._inner_product


def riesz_conditions(riesz_map: object) -> list[fd.DirichletBC]:
    """Return the boundary conditions of a control's ``riesz_map``, of whatever kind that is."""
    given = riesz_map._bcs if isinstance(riesz_map, fd.RieszMap) else None
    return [given] if isinstance(given, fd.DirichletBC) else list(given or ())


def parent_cells(cloud: fd.MeshGeometry) -> np.ndarray:
    """Return the numbers of the cells that hold this rank's points of a ``VertexOnlyMesh``."""
    return cloud.topology.cell_parent_cell_list[: cloud.cell_set.size]


def parent_mesh(cloud: fd.MeshGeometry) -> fd.MeshGeometry:
    """Return the mesh that holds the points of a ``VertexOnlyMesh``."""
    return cloud._parent_mesh


def base_mesh(extruded: fd.MeshGeometry) -> fd.MeshGeometry:
    """Return the mesh that was extruded. One made from coordinates knows only its topology."""
    if extruded._base_mesh is not None:
        return extruded._base_mesh
    return fd.mesh.make_mesh_from_mesh_topology(extruded.topology._base_mesh, "base")


def source_points(adapted: fd.MeshGeometry) -> np.ndarray:
    """Return the DMPlex point that ``refine_marked_elements`` made each of a mesh's from."""
    return adapted._adaptive_fine_to_coarse_points


def is_oriented(mesh: fd.MeshGeometry) -> bool:
    """Tell whether ``init_cell_orientations`` was called."""
    return hasattr(mesh, "_cell_orientations")


def write_grid(file: fd.VTKFile, functions: list[fd.Function]) -> str:
    """Write the functions without an entry in the ``.pvd`` file, and return the file's path."""
    return file._write_vtu(*functions)
