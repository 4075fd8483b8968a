"""Minimisation of the quadratic on one face, by projected conjugate gradients."""

from collections.abc import Callable

import numpy as np

from ..linalg.layout import EPSILON, Array
from ..linalg.operator import NegativeCurvatureError
from .face import Face, FaceBasis, FaceRows
from .preconditioner import LinearAlgebra, SparseInverse, bordered_inverse
from .projection import project_nodes
from .quadratic import Point, Quadratic

# Only a poor preconditioner needs more, and the next face goes on from where this one ends.
MOST_CG_STEPS = 500
# Relative to the diagonal. Flat directions get this curvature, and so run on to a bound.
LEAST_CURVATURE = 1e-13
# Relative to the diagonal. Rounding in a product cannot explain a curvature below this.
NEGATIVE_CURVATURE = -100 * LEAST_CURVATURE
# The share of a gradient that the few sums which make it leave uncertain.
GRADIENT_ROUND_OFF = 8 * EPSILON
# Held entries are pushed this many steps beyond their bounds, so that no nodal sum frees them.
HOLDING_PUSH = 1e3


class FaceSolver:
    """Minimises over faces, and keeps the factors for as long as the free entries stay."""

    def __init__(self, algebra: LinearAlgebra) -> None:
        self._algebra = algebra
        self._inverse: SparseInverse | None = None

    def minimise(
        self, problem: Quadratic, face: Face, start: Point, guess: Array, tolerance: float
    ) -> tuple[Point, Array]:
        """Minimise q with the limits of ``face`` held and all others ignored.

        Parameters
        ----------
        start
            A point that has the nodal sums and is on the bounds that ``face`` holds.
        guess
            Multipliers of the rows. They stand wherever the face leaves them undetermined.
        tolerance
            The error allowed in q, relative to q.

        Returns
        -------
        point, multipliers
        """
        admissible = problem.admissible
        inverse = self._inverse_on(problem, face.sides == 0)
        basis, held = inverse.basis, face.row_sides != 0
        multipliers = guess * held
        if basis.layout.global_size == 0:
            return start, multipliers
        rows = FaceRows(basis, admissible.rows[held])
        limits = np.where(face.row_sides < 0, admissible.row_lower, admissible.row_upper)
        missing = (limits - admissible.row_values(start.v))[held]
        if np.any(np.abs(missing) > admissible.row_round_off(start.v)[held]):
            start = problem.at(start.v + basis.extend((rows.mixing @ missing) @ rows.orthonormal))
        precondition = bordered_inverse(problem.operator, inverse, rows)
        point = _conjugate_gradients(problem, basis, rows, precondition, start, tolerance)
        left_over = basis.restrict(point.gradient + multipliers @ admissible.rows)
        multipliers[held] -= rows.components(left_over) @ rows.mixing
        return point, multipliers

    def close(self) -> None:
        if self._inverse is not None:
            self._inverse.destroy()
            self._inverse = None

    def _inverse_on(self, problem: Quadratic, free: Array) -> SparseInverse:
        operator, kept = problem.operator, self._inverse
        same_matrix = kept is not None and kept.matrix is operator.sparse
        if kept is not None and same_matrix and not operator.layout.any(free != kept.basis.free):
            return kept
        self.close()
        low_rank = 0 if operator.columns is None else len(operator.columns)
        basis = FaceBasis(problem.admissible, free)
        self._inverse = SparseInverse(operator.sparse, basis, self._algebra, low_rank)
        return self._inverse


def _conjugate_gradients(
    problem: Quadratic,
    basis: FaceBasis,
    rows: FaceRows,
    precondition: Callable[[Array], Array],
    start: Point,
    tolerance: float,
) -> Point:
    operator, dot = problem.operator, basis.layout.dot
    diagonal = basis.restrict_diagonal(operator.diagonal)
    v, gradient, value = start.v.copy(), start.gradient.copy(), start.value
    residual = basis.restrict(gradient)
    round_off = GRADIENT_ROUND_OFF**2 * dot(residual, residual / diagonal)
    direction, previous = np.zeros_like(residual), np.inf
    for _ in range(MOST_CG_STEPS):
        residual = rows.remove_from(residual)
        if dot(residual, residual / diagonal) <= round_off:
            break
        descent = -precondition(residual)
        remaining = -dot(descent, residual)
        if remaining <= 0:  # Rounding spoilt the preconditioner.
            descent = -rows.remove_from(residual / diagonal)
            remaining, previous = -dot(descent, residual), np.inf
        # The first step is always taken: the caller's own test has asked for progress.
        if remaining <= 0 or (value < start.value and remaining <= tolerance * abs(value)):
            break
        direction = rows.remove_from(descent + remaining / previous * direction)
        step = basis.extend(direction)
        product = operator(step)
        reduced_product = basis.restrict(product)
        curvature, size = dot(direction, reduced_product), dot(direction, diagonal * direction)
        if curvature < NEGATIVE_CURVATURE * size:
            raise NegativeCurvatureError
        if size == 0:
            break
        slope = dot(direction, residual)
        length = -slope / max(curvature, LEAST_CURVATURE * size)
        v += length * step
        gradient += length * product
        value += length * (slope + length * curvature / 2)
        if curvature <= LEAST_CURVATURE * size:
            break
        residual, previous = residual + length * reduced_product, remaining
    return problem.at(v, gradient - problem.linear)


def clip_holding(problem: Quadratic, point: Point, sides: Array) -> Point:
    """Bring ``point`` within the bounds and simplices, with the held entries where they are."""
    admissible = problem.admissible
    if not admissible.layout.any((point.v < admissible.lower) | (point.v > admissible.upper)):
        return point
    push = HOLDING_PUSH * admissible.layout.max(np.abs(point.v))
    clipped, _ = project_nodes(admissible, problem.operator.diagonal, point.v + push * sides)
    return problem.at(clipped)
