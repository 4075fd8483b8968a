"""What the structure of the tape says about the metric that suits each control."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..linalg.layout import Array
from ..linalg.operator import NegativeCurvatureError
from ..problem.problem import TapedPoint, TapedProblem
from ..subproblem.preconditioner import LinearAlgebra
from .following import DensityBlock, PriorBlock, is_between_bounds, is_proper
from .forms import block_diagonal
from .kinds import Density, Prior
from .sparse import check_definite


class Reading:
    """Finds priors and densities among some controls, without evaluating j.

    Attributes
    ----------
    hessian
        That of the terms of j which the state does not reach, as `Prior` has it.
    curved
        The controls in which those terms are curved.
    is_reached
        Likewise, the entries.
    is_convex
        Whether that Hessian is positive definite on the admissible directions.
    materials
        The controls that lie between bounds, and change the operator of a state equation.
    densities
        Those of them that no prior shapes.
    """

    def __init__(
        self,
        problem: TapedProblem,
        start: TapedPoint,
        controls: Sequence[int],
        algebra: LinearAlgebra,
    ) -> None:
        model, space = problem.model, problem.model.space
        fields = [c for c in controls if not any(f.is_global for f in space.fields_of(c))]
        readable = fields if fields and model.prior is not None else []
        self.is_reached: Array = np.zeros(space.layout.size, bool)
        self.curved: set[int] = set()
        blocks: list[tuple[slice, PETSc.Mat | Array]] = []
        for control in range(len(space.controls)):
            entries, block = space.entries_of(control), PriorBlock(problem, control, Prior())
            matrix = block.hessian(start) if control in readable else None
            if matrix is not None and is_proper(matrix):
                self.curved.add(control)
                self.is_reached[entries] = matrix.getDiagonal().array_r != 0
                blocks.append((entries, block.shifted(matrix)))
            else:
                blocks.append((entries, np.zeros(entries.stop - entries.start)))
        self.hessian = block_diagonal(space, blocks)
        self.is_convex = bool(self.curved) and self._is_definite(problem, start.x, algebra)
        self.materials = {
            control
            for control in readable
            if is_between_bounds(problem, control)
            and model.prior_at(start.evaluation).is_coefficient(control)
        }
        self.densities = {
            control
            for control in self.materials
            if control not in self.curved or self._is_design(problem, start, control)
        }

    def _is_design(self, problem: TapedProblem, start: TapedPoint, control: int) -> bool:
        """Tell whether a control has a budget, and a convex prior that is too weak to matter."""
        entries, layout = problem.model.space.entries_of(control), problem.admissible.layout
        rows = np.vstack([problem.admissible.rows, start.jacobian])[:, entries]
        if not self.is_convex or not layout.any(rows):
            return False
        own = DensityBlock(problem, control, Density()).block(start)
        return bool(layout.sum((own - self.hessian.diagonal[entries]).sum()) > 0)

    def _is_definite(self, problem: TapedProblem, x: Array, algebra: LinearAlgebra) -> bool:
        steps, is_curved = problem.admissible.steps_from(x), self.hessian.petsc.getDiagonal().array
        lower, upper = (np.where(is_curved, bound, 0.0) for bound in (steps.lower, steps.upper))
        if steps.layout.any(is_curved < 0):
            return False
        try:
            check_definite(self.hessian, replace(steps, lower=lower, upper=upper), algebra)
        except NegativeCurvatureError:
            return False
        return True
