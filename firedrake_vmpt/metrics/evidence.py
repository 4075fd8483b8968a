"""What the tape and the constraints tell about the base that suits each control. It solves nothing.

R is the Hessian of those terms of j that the state does not reach, as `Prior` has it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..fem.measures import length_scale, lumped
from ..linalg.layout import Array, owned_rows
from ..linalg.operator import NegativeCurvatureError, SparseMatrix
from ..subproblem.preconditioner import LinearAlgebra
from .adaptive import gradient_weights
from .assembled import block_diagonal, check_definite
from .base import Block, Site
from .density import Density, is_between_bounds
from .form import has_riesz_map
from .prior import Prior, is_proper, shifted
from .shape import shape_controls
from .sobolev import assembled, is_continuous, sobolev_form


@dataclass(frozen=True)
class _Hessian:
    """R, and the entries in which it is curved."""

    matrix: SparseMatrix
    is_reached: Array


class Evidence:
    """Answers the questions of the default's bases. It works only once it is asked.

    Attributes
    ----------
    controls
        Those that need a base.
    """

    def __init__(self, sites: Sequence[Site], controls: list[int], algebra: LinearAlgebra) -> None:
        self.problem = sites[0].problem
        self.controls = controls
        self._sites = sites
        self._algebra = algebra

    def site(self, control: int) -> Site:
        return self._sites[control]

    def has_convex_prior(self, control: int) -> bool:
        """Tell whether R is convex, and reaches all entries of a control on which j depends."""
        if not self._is_curved(control) or not self._is_convex:
            return False
        site = self._sites[control]
        admissible = self.problem.admissible
        matters = (site.evaluate().gradient != 0) & ~admissible.fixed
        return not admissible.layout.any((matters & ~self._hessian.is_reached)[site.entries])

    def is_density(self, control: int) -> bool:
        """Tell whether a control is a scarce material, and its R too weak to shape the design.

        A material lies between bounds and changes the operator of a state equation. It is scarce
        if a constraint holds it, or if j has a price or a concave penalty for it.
        """
        site = self._sites[control]
        if control not in self._readable or not is_between_bounds(site):
            return False
        prior = self.problem.model.prior_at(site.evaluate().evaluation)
        if not prior.is_coefficient(control):
            return False
        admissible = self.problem.admissible
        rows = np.vstack([admissible.rows, site.evaluate().jacobian])[:, site.entries]
        on_simplex = any(b.entries is f.entries for b in admissible.simplices for f in site.fields)
        has_budget = admissible.layout.any(rows) or on_simplex
        if not self._is_curved(control):
            return has_budget or prior.is_linear_in(control)
        if not self._is_convex:
            return self.gradient_term(control) is None
        (own,) = Density()._blocks(site)
        excess = np.sum(own - self._hessian.matrix.diagonal[site.entries])
        return has_budget and bool(admissible.layout.sum(excess) > 0)

    def gradient_term(self, control: int) -> dict[str, float] | None:
        """Fit the entries of R by l2·M + h1·K, and return these weights if h1 counts.

        M and K are the mass and the stiffness matrix. Where l2 is less than h1/|Ω|^(2/d), as it is
        for a double well, it is raised to that.
        """
        site = self._sites[control]
        field, *others = site.fields
        if others or not self._is_curved(control) or not is_continuous(field.space):
            return None
        hessian = Prior()._hessian(site)
        assert hessian is not None
        forms = (sobolev_form(field.space, 0, 1.0), sobolev_form(field.space, 1.0, 0))
        rows = [owned_rows(matrix) for matrix in (*map(assembled, forms), hessian)]
        weights = lumped(field) ** -2.0
        sums = [[weights @ (a * b).sum(axis=1) for a in rows] for b in rows]
        gram = self.problem.admissible.layout.sum(sums)
        h1 = float(gradient_weights(gram[:, :, None])[0])
        if h1 == 0:
            return None
        l2 = float(gram[0, 2] - h1 * gram[0, 1]) / float(gram[0, 0])
        return {"h1": h1, "l2": max(l2, h1 / length_scale(field.mesh) ** 2)}

    def _is_curved(self, control: int) -> bool:
        if control not in self._readable:
            return False
        return self.problem.admissible.layout.any(
            self._hessian.is_reached[self._sites[control].entries]
        )

    @cached_property
    def _readable(self) -> set[int]:
        """The fields for which R can be read from the tape, and would be used."""
        model = self.problem.model
        fields = {
            control
            for control in self.controls
            if control not in shape_controls(self.problem)
            and not has_riesz_map(model.space.controls[control])
            and not any(field.is_global for field in self._sites[control].fields)
        }
        return fields if fields and model.prior is not None else set()

    @cached_property
    def _hessian(self) -> _Hessian:
        is_reached = np.zeros(self.problem.admissible.layout.size, bool)
        blocks: list[Block] = []
        for site in self._sites:
            matrix = Prior()._hessian(site) if site.control in self._readable else None
            if matrix is not None and is_proper(matrix):
                is_reached[site.entries] = matrix.getDiagonal().array_r != 0
                blocks.append(shifted(matrix, site))
            else:
                blocks.append(np.zeros_like(site.x[site.entries]))
        return _Hessian(block_diagonal(self.problem.model.space, blocks), is_reached)

    @cached_property
    def _is_convex(self) -> bool:
        """Whether R is positive definite on the admissible directions that it reaches."""
        steps = self.problem.admissible.steps_from(self._sites[0].x)
        diagonal = self._hessian.matrix.petsc.getDiagonal().array
        if steps.layout.any(diagonal < 0):
            return False
        lower = np.where(diagonal, steps.lower, 0.0)
        upper = np.where(diagonal, steps.upper, 0.0)
        try:
            check_definite(
                self._hessian.matrix, replace(steps, lower=lower, upper=upper), self._algebra
            )
        except NegativeCurvatureError:
            return False
        return True
