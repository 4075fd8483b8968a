"""The kinks of an objective, which the subproblem keeps: a largest of several, and an L¹ term.

Their model is convex, and linear on each piece. The subproblem is solved on one piece after
another. Each starts at the last one's minimiser, so the model falls and no piece comes twice.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..linalg.layout import Array, Layout
from ..subproblem.admissible import AdmissibleSet

# The shares of the functionals may miss the simplex by this much, for rounding.
SHARE_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Piece:
    """The steps at which one functional is the ``largest``, and x + v has these ``signs``."""

    largest: int
    signs: Array


@dataclass(frozen=True)
class Kinks:
    """v ↦ maxᵢ (⟨gradientsᵢ, v⟩ - gapsᵢ) + Σ weights·(|x + v| - |x|)."""

    layout: Layout
    x: Array
    weights: Array
    gradients: Array
    gaps: Array

    def corrected(self, step: Array, levels: Array) -> Self:
        """Return the model that has the functionals' true ``levels`` at the end of a step."""
        shifted = levels - self.layout.sum(self.gradients @ step)
        return replace(self, gaps=shifted.max() - shifted)

    def piece_at(self, step: Array, steps: AdmissibleSet) -> Piece:
        largest = int(np.argmax(self.layout.sum(self.gradients @ step) - self.gaps))
        may_rise, may_fall = steps.upper > -self.x, steps.lower < -self.x
        rises = may_rise & (~may_fall | (self.gradients[largest] < 0))
        moved = self.x + step
        return Piece(largest, np.where((moved > 0) | (moved == 0) & rises, 1.0, -1.0))

    def on(self, piece: Piece, steps: AdmissibleSet) -> tuple[Array, float, AdmissibleSet]:
        """Return the model's gradient and constant on a piece, and the steps that stay on it."""
        k, is_weighted = piece.largest, self.weights > 0
        others = np.arange(len(self.gaps)) != k
        lower = np.maximum(steps.lower, np.where(is_weighted & (piece.signs > 0), -self.x, -np.inf))
        upper = np.minimum(steps.upper, np.where(is_weighted & (piece.signs < 0), -self.x, np.inf))
        rows = (
            self.gradients[others] - self.gradients[k],
            -np.inf,
            self.gaps[others] - self.gaps[k],
        )
        crossed = self.layout.dot(self.weights, piece.signs * self.x - np.abs(self.x))
        gradient = self.gradients[k] + self.weights * piece.signs
        inside = replace(steps, lower=lower, upper=upper).with_more_rows(*rows)
        return gradient, crossed - float(self.gaps[k]), inside

    def shares(self, piece: Piece, multipliers: Array) -> Array:
        """Return each functional's multiplier, from those of the rows that `on` has added."""
        return np.insert(multipliers, piece.largest, 1 - multipliers.sum())

    def pulls(self, piece: Piece, steps: AdmissibleSet, step: Array, forces: Array) -> Array:
        """Return how hard each zero is pulled to its other side, by the ``forces`` on the piece."""
        has_room = np.where(piece.signs > 0, steps.lower < -self.x, steps.upper > -self.x)
        excess = np.maximum(piece.signs * forces - 2 * self.weights, 0.0)
        return np.asarray(excess * (has_room & self.zeros(step)))

    def zeros(self, step: Array) -> Array:
        return np.asarray((self.weights > 0) & (self.x + step == 0))

    def after(self, piece: Piece, shares: Array, flipped: Array) -> Piece | None:
        """Return the piece on which the model falls further, if there is one."""
        is_outweighed = shares[piece.largest] < -SHARE_ROUND_OFF
        if not is_outweighed and not self.layout.any(flipped):
            return None
        largest = int(np.argmax(shares)) if is_outweighed else piece.largest
        return Piece(largest, np.where(flipped, -piece.signs, piece.signs))
