"""Which bounds to let go of in one active-set step.

The signs of the multipliers free only the outermost layer of an active region that is too
large, so the number of steps would grow with the mesh. But a freed node no longer carries its
pull: that falls on the held nodes behind it. Passing it on, layer by layer, until their
multipliers have used it up is a Newton step for the position of the free boundary.
"""

import numpy as np

from ..linalg.layout import Array
from ..linalg.operator import SparseMatrix
from .face import Face
from .quadratic import Point, Quadratic


def release(problem: Quadratic, face: Face, point: Point, multipliers: Array) -> tuple[Face, int]:
    """Return ``face`` without the limits that pull, and the number of layers passed through."""
    admissible, matrix = problem.admissible, problem.operator.sparse
    force = _bound_forces(problem, face.sides, point.gradient + multipliers @ admissible.rows)
    held = (face.sides != 0) & ~admissible.pinned
    front = np.flatnonzero(held & (force * face.sides > 0))
    held[front], layers = False, 0
    if not matrix.is_diagonal and admissible.layout.any(len(front)):
        held, layers = _pass_on(matrix, face.sides, held, force, front)
    held_rows = admissible.equalities | (multipliers * face.row_sides >= 0)
    return Face(face.sides * (held | admissible.pinned), face.row_sides * held_rows), layers


def _pass_on(
    matrix: SparseMatrix, sides: Array, held: Array, force: Array, front: Array
) -> tuple[Array, int]:
    """Pass on the pull of the freed entries ``front``. Return what stays held, and the layers.

    The number of layers grows with the mesh, so each must cost only as much as it has entries.
    """
    couplings, row_sums = matrix.couplings, matrix.row_sums
    holds, force, layers = couplings.padded(held), couplings.padded(force), 0
    while matrix.layout.any(len(front)):
        layers += 1
        behind = couplings.gather(front, holds)
        passing, behind = front[behind > 0], behind[behind > 0]
        # A zeroth-order term in the metric absorbs part of the pull in every layer.
        absorbed = np.sqrt(np.maximum(row_sums[passing], 0.0) * behind)
        reached = couplings.spread(passing, force[passing] / (behind + absorbed), force)
        front = reached[holds[reached] * force[reached] * sides[reached] > 0]
        holds[front] = 0.0
    return holds[: len(held)] > 0, layers


def _bound_forces(problem: Quadratic, sides: Array, gradient: Array) -> Array:
    """Take the multiplier of each node's sum out of ``gradient``, in place."""
    for block in problem.admissible.simplices:
        forces, side, ones = block.of(gradient), block.of(sides), np.ones(block.phases)
        free_count = (side == 0) @ ones
        level = (forces * (side == 0)) @ ones / np.maximum(free_count, 1)
        # With no free phase, any level between the two kinds of bound will do.
        stuck = np.flatnonzero(free_count == 0)
        kinds = side[stuck] * ~block.of(problem.admissible.pinned)[stuck]
        spread = np.abs(forces[stuck]).max(axis=1, keepdims=True)
        top = np.where(kinds < 0, forces[stuck], spread).min(axis=1)
        bottom = np.where(kinds > 0, forces[stuck], -spread).max(axis=1)
        level[stuck] = (top + bottom) / 2
        forces -= level[:, None]
    return gradient
