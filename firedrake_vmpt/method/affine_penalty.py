"""The augmented Lagrangian's penalty inside the subproblem, by the semismooth Newton method."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.sparse

from ..linalg.layout import Array
from ..subproblem.quadratic import Status
from .augmented_lagrangian import AugmentedLagrangian
from .direction import MOST_PIECES, Direction, Solve, Subproblem


@dataclass(frozen=True)
class AffinePenalty:
    """The penalty at u + Jv, for the values u that are sparse and affine in x, such as rates.

    The subproblem holds it as it is, piecewise quadratic. So a step sees the limits that it is
    about to meet, and the metric need not learn them.

    Attributes
    ----------
    jacobian
        This rank's block of J. No row reads another rank's entries.
    """

    lagrangian: AugmentedLagrangian
    jacobian: scipy.sparse.csr_array
    u: Array

    def gradient(self, step: Array | None = None) -> Array:
        """Return the penalty's derivative, at the iterate or after a step."""
        u = self.u if step is None else self.u + self.jacobian @ step
        return np.asarray((self.lagrangian.volumes * self.lagrangian.estimates(u)) @ self.jacobian)

    def solve(self, subproblem: Subproblem, inner: Solve) -> Direction:
        """Run the semismooth Newton method, whose exact line search keeps it from cycling."""
        layout = subproblem.operator.layout
        step = np.zeros_like(subproblem.gradient)
        found: list[Direction] = []
        work = 0
        for _ in range(MOST_PIECES):
            piece = self._on_piece(subproblem, step)
            new = inner(piece)
            work += new.work
            new = replace(
                new,
                slope=new.slope - layout.dot(piece.gradient - subproblem.gradient, new.step),
                operator=subproblem.operator,
                stationarity=subproblem.stationarity(new.step),
                work=work,
            )
            if not new.is_finished or not layout.any(self._sides(new.step) != self._sides(step)):
                return new
            found.append(new)
            step = self._line_minimum(subproblem, step, new.step)
        descending = [direction for direction in found if direction.slope < 0] or found
        return replace(descending[-1], status=Status.INEXACT)

    def _sides(self, step: Array) -> Array:
        return np.asarray(np.sign(self.lagrangian.estimates(self.u + self.jacobian @ step)))

    def _on_piece(self, subproblem: Subproblem, step: Array) -> Subproblem:
        """Return the quadratic subproblem of the piece that holds a step."""
        operator = subproblem.operator
        curvature = self.lagrangian.curvature(self.u + self.jacobian @ step)
        hessian = self.jacobian.T @ scipy.sparse.diags_array(curvature) @ self.jacobian
        factors = np.full(operator.layout.size, subproblem.scaling / operator.scale)
        sparse = operator.sparse.plus(hessian @ operator.layout.diagonal(factors))
        gradient = subproblem.gradient + (self.gradient(step) - hessian @ step - self.gradient())
        return replace(subproblem, gradient=gradient, operator=replace(operator, sparse=sparse))

    def _line_minimum(self, subproblem: Subproblem, start: Array, end: Array) -> Array:
        operator = subproblem.operator
        dot = operator.layout.dot
        move = end - start
        smooth = operator(start) / subproblem.scaling + subproblem.gradient - self.gradient()
        first_slope = dot(move, smooth)
        curvature = dot(move, operator(move)) / subproblem.scaling

        def slope(length: float) -> float:
            of_penalty = dot(move, self.gradient(start + length * move))
            return first_slope + length * curvature + of_penalty

        if not slope(0.0) < 0 < slope(1.0):
            return end
        return np.asarray(start + scipy.optimize.brentq(slope, 0.0, 1.0, disp=False) * move)
