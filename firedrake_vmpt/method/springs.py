"""Limits on values that are sparse and affine in the control, such as rates.

The subproblem holds their term of the augmented Lagrangian as it is: a quadratic on each piece.
So a step sees the limits that it is about to meet, and the metric need not learn them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.sparse

from ..linalg.layout import Array
from ..linalg.operator import Operator
from .multipliers import Multipliers


@dataclass(frozen=True)
class Springs:
    """v ↦ the term of the ``multipliers`` at u + Jv, for the rows that J has.

    Attributes
    ----------
    rates
        This rank's block of J. No row reads another rank's entries.
    """

    multipliers: Multipliers
    rates: scipy.sparse.csr_array
    u: Array

    def force(self, step: Array | None = None) -> Array:
        """Return the term's derivative, at the iterate or after a step."""
        u = self.u if step is None else self.u + self.rates @ step
        return np.asarray((self.multipliers.weights * self.multipliers.estimates(u)) @ self.rates)

    def sides(self, step: Array) -> Array:
        return np.asarray(np.sign(self.multipliers.estimates(self.u + self.rates @ step)))

    def around(self, step: Array, operator: Operator, scaling: float) -> tuple[Operator, Array]:
        """Return the operator on the piece that holds a step, and what to add to the gradient."""
        layout, stiffness = operator.layout, self.multipliers.stiffness(self.u + self.rates @ step)
        own = self.rates.T @ scipy.sparse.diags_array(stiffness) @ self.rates
        rows = own @ layout.diagonal(np.full(layout.size, scaling / operator.scale))
        shift = self.force(step) - own @ step - self.force()
        return replace(operator, sparse=operator.sparse.plus(rows)), shift

    def towards(
        self, step: Array, goal: Array, gradient: Array, operator: Operator, scaling: float
    ) -> Array:
        """Return the model's minimiser between two steps, given the gradient at the iterate."""
        move, dot = goal - step, operator.layout.dot
        first = dot(move, operator(step) / scaling + gradient - self.force())
        bend = dot(move, operator(move)) / scaling

        def slope(length: float) -> float:
            return first + length * bend + dot(move, self.force(step + length * move))

        is_inside = slope(0.0) < 0 < slope(1.0)
        return (
            step + scipy.optimize.brentq(slope, 0.0, 1.0, disp=False) * move if is_inside else goal
        )
