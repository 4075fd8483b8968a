"""Every use of a private name of Firedrake or pyadjoint."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import (
    NonlinearVariationalSolveBlock,
    ProjectBlock,
    SolveVarFormBlock,
)


@dataclass(frozen=True)
class TapedSolve:
    """What a solve block was asked to do.

    Attributes
    ----------
    residual, state
        F, and the coefficient in it that is solved for.
    jacobian
        The user's own Jacobian, if there is one.
    keywords
        The options that were passed to the solver.
    """

    residual: Any
    state: fd.Function
    jacobian: Any
    is_linear: bool
    keywords: dict[str, Any]


def taped_solve(block: Any) -> TapedSolve | None:
    """Describe ``block``, if it is a variational solve of a known kind."""
    if type(block) is NonlinearVariationalSolveBlock:
        problem = block._ad_solvers["forward_nlvs"]._problem
        keywords = dict(block.solver_kwargs)
        if problem.restrict:
            keywords["restrict"] = True
        if problem._constant_jacobian and not problem.is_linear:
            keywords["constant_jacobian"] = True
        return TapedSolve(block.lhs, block.func, block.problem_J, problem.is_linear, keywords)
    if type(block) not in (SolveVarFormBlock, ProjectBlock):
        return None
    keywords = dict(block.forward_kwargs)
    jacobian = keywords.pop("J", None)
    if not block.linear:
        return TapedSolve(block.lhs, block.func, jacobian, False, keywords)
    state = fd.Function(block.function_space)
    if not isinstance(block.rhs, ufl.Form):
        return TapedSolve(block.rhs, state, jacobian, True, keywords)
    return TapedSolve(fd.action(block.lhs, state) - block.rhs, state, jacobian, True, keywords)


def has_schedule(tape: Any) -> bool:
    return tape._checkpoint_manager is not None


def has_disk_checkpoints(tape: Any) -> bool:
    return bool(tape._package_data)


def count_replay(tape: Any) -> None:
    """Tell the tape's solver objects that a new replay begins."""
    tape._recompute_count += 1


def boundary_value(condition: fd.DirichletBC) -> Any:
    """Return the expression that is in force. Reading ``function_arg`` would evaluate it."""
    update = getattr(condition, "_function_arg_update", None)
    if update is None:
        return condition._function_arg
    if isinstance(update, partial):
        return update.func.__self__.operand  # type: ignore[attr-defined]
    return update.__self__.source  # The element has no interpolation, so this is a projection.


def boundary_indices(condition: fd.DirichletBC) -> tuple[int, ...]:
    """Return the indices of the calls to ``sub`` that lead to the condition's space."""
    return tuple(condition._indices)


def riesz_inner_product(riesz_map: Any) -> Any:
    """Return the form of a ``RieszMap``, or "l2"."""
    return riesz_map._inner_product


def parent_cells(cloud: Any) -> Any:
    """Return the numbers of the cells that hold this rank's points of a ``VertexOnlyMesh``."""
    return cloud.topology.cell_parent_cell_list[: cloud.cell_set.size]
