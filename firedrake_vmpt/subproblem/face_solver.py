"""Minimisation of the quadratic on one face, by projected conjugate gradients."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import scipy.optimize

from ..linalg.layout import EPSILON, Array
from .admissible import AdmissibleSet
from .face import Face, FaceBasis, FaceRows
from .failures import FACTORISATION, PASS
from .preconditioner import LinearAlgebra, SparseInverse, bordered_inverse, dense_inverse
from .projection import project_nodes
from .quadratic import Point, Quadratic

# Only a poor preconditioner needs more, and the next face goes on from where this one ends.
MOST_CG_STEPS = 500
# Relative to the diagonal. Flat directions get this curvature, and so run on to a bound.
LEAST_CURVATURE = 1e-13
# CG has stalled after this many steps in a row that are too slow to matter within MOST_CG_STEPS.
MOST_STALLS = 10
# A dense inverse needs one step, and a few to refine it. Any more only follow rounding errors.
MOST_DENSE_STEPS = 20
# If q falls from this multiple of its last size, the updated gradient has lost too many digits.
MOST_CANCELLATION = 1e3
# The relative rounding error of a gradient, which is made of a few sums.
GRADIENT_ROUND_OFF = 8 * EPSILON
# The dual problem of dependent rows is singular, so this fraction of its size is added to it.
DUAL_SHIFT = 1e-10
# Active entries are pushed this many steps beyond their bounds, so that no nodal sum frees them.
ACTIVE_PUSH = 1e3


class Ending(Enum):
    """Why the last minimisation on a face ended."""

    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    STALLED = auto()  # By rounding, or along a flat direction.


class FaceSolver:
    """Minimises over faces, and keeps the factors for as long as the free entries stay."""

    def __init__(self, algebra: LinearAlgebra) -> None:
        self._algebra = algebra
        self.inverse: SparseInverse | None = None
        self.ending = Ending.CONVERGED

    def minimise(
        self, problem: Quadratic, face: Face, start: Point, guess: Array, tolerance: float
    ) -> tuple[Point, Array]:
        """Minimise q under the constraints of ``face`` alone. Return the point and multipliers.

        Parameters
        ----------
        start
            A point that has the nodal sums and is on the active bounds of ``face``.
        guess
            Multipliers of the rows. They are kept wherever the face leaves them undetermined.
        tolerance
            The error allowed in q, relative to q.
        """
        admissible = problem.admissible
        inverse = self._inverse_on(problem, face.sides == 0)
        basis = inverse.basis
        active = face.row_sides != 0
        multipliers = np.where(active, guess, 0.0)
        self.ending = Ending.CONVERGED
        if basis.layout.global_size == 0:
            return start, multipliers
        rows = FaceRows(basis, admissible.with_rows(active), problem.operator.diagonal)
        limits = np.where(face.row_sides < 0, admissible.row_lower, admissible.row_upper)
        missing = (limits - admissible.row_values(start.v))[active]
        if np.any(np.abs(missing) > admissible.row_round_off(start.v)[active]):
            start = problem.at(start.v + basis.extend(rows.step_for(missing)))
        precondition = _preconditioner(problem, inverse, rows)
        on_face = inverse.on_face(problem.operator)
        if on_face is None:
            point, self.ending = _conjugate_gradients(
                problem, basis, rows, precondition, start, tolerance
            )
        else:  # The active entries take no part in the products.
            steps = AdmissibleSet.unconstrained(basis.layout)
            smaller = Quadratic(
                on_face, basis.restrict(start.gradient), steps, None, problem.budget
            )
            origin = replace(smaller.origin, value=start.value)
            step, self.ending = _conjugate_gradients(
                smaller, FaceBasis(steps, ~steps.fixed), rows, precondition, origin, tolerance
            )
            point = problem.at(start.v + basis.extend(step.v))
        gradient = basis.restrict(point.gradient + multipliers @ admissible.rows)
        multipliers[active] -= rows.components(gradient) @ rows.mixing
        return point, multipliers

    def choose_rows(
        self, problem: Quadratic, face: Face, start: Point, guess: Array
    ) -> tuple[Face, Array]:
        """Return the face with the rows that are active at the minimiser under its bounds.

        Linear constraints that overlap are violated together, and yet only a few should be active.
        Let K ≈ A⁻¹ be the preconditioner under the bounds and equalities, and Cv ≤ b the others.
        Their multipliers, which are returned in the place of ``guess``, solve the dual problem

            min ½ μᵀCKCᵀμ - μᵀ(Cv - b - CK∇q)   over μ ≥ 0.
        """
        admissible = problem.admissible
        limits = np.array([admissible.row_lower, admissible.row_upper])
        is_upper, row_of_limit = np.nonzero(np.isfinite(limits) & ~admissible.equalities)
        if len(set(row_of_limit)) < 2:
            return face, guess
        inverse = self._inverse_on(problem, face.sides == 0)
        basis = inverse.basis
        if basis.layout.global_size == 0:
            return face, guess
        diagonal = problem.operator.diagonal
        equalities = FaceRows(basis, admissible.with_rows(admissible.equalities), diagonal)
        signed_scales = (2 * is_upper - 1) / admissible.row_lengths(diagonal)[row_of_limit]
        normals = basis.restrict(admissible.rows)[row_of_limit] * signed_scales[:, None]
        values = admissible.row_values(start.v)
        missing = (admissible.row_lower - values)[admissible.equalities]
        onto_equalities = equalities.step_for(missing)
        gradient = start.gradient
        if missing.any():
            gradient = gradient + problem.product(basis.extend(onto_equalities))
        solved = _preconditioner(problem, inverse, equalities)(normals)
        changes = normals @ onto_equalities - solved @ basis.restrict(gradient)
        violations = (values[row_of_limit] - limits[is_upper, row_of_limit]) * signed_scales
        violations += basis.layout.sum(changes)
        curvatures, axes = np.linalg.eigh(basis.layout.sum(normals @ solved.T))
        roots = np.sqrt(np.abs(curvatures) + DUAL_SHIFT * max(curvatures[-1], 1.0))
        try:
            amounts = scipy.optimize.nnls((axes * roots).T, violations @ axes / roots)[0]
        except (RuntimeError, ValueError):  # It has cycled, or something has overflowed.
            return face, guess
        multipliers = np.bincount(row_of_limit, amounts * signed_scales, len(values))
        row_sides = np.where(admissible.equalities, face.row_sides, np.sign(multipliers))
        chosen = Face(face.sides, row_sides.astype(np.int8))
        return chosen, multipliers + guess * admissible.equalities

    def close(self) -> None:
        if self.inverse is not None:
            self.inverse.destroy()
            self.inverse = None

    def _inverse_on(self, problem: Quadratic, free: Array) -> SparseInverse:
        operator = problem.operator
        if self.inverse is not None and self.inverse.matrix is operator.sparse:
            if not operator.layout.any(free != self.inverse.basis.free):
                return self.inverse
        self.close()
        basis = FaceBasis(problem.admissible, free)
        self.inverse = SparseInverse(operator, basis, self._algebra, problem.budget)
        return self.inverse


def _preconditioner(
    problem: Quadratic, inverse: SparseInverse, rows: FaceRows
) -> Callable[[Array], Array]:
    if not problem.is_dense:
        return bordered_inverse(problem.operator, inverse, rows)
    problem.budget.spend(FACTORISATION)
    return dense_inverse(problem.operator, inverse.basis, rows)


def _conjugate_gradients(
    problem: Quadratic,
    basis: FaceBasis,
    rows: FaceRows,
    precondition: Callable[[Array], Array],
    start: Point,
    tolerance: float,
) -> tuple[Point, Ending]:
    dot = basis.layout.dot
    diagonal = rows.diagonal
    v = start.v.copy()
    gradient = start.gradient.copy()
    value = start.value
    residual = basis.restrict(gradient)
    round_off = GRADIENT_ROUND_OFF**2 * dot(residual, residual / diagonal)
    direction = np.zeros_like(residual)
    previous = np.inf
    ending = Ending.STALLED
    stalls = 0
    for _ in range(MOST_DENSE_STEPS if problem.is_dense else MOST_CG_STEPS):
        residual = rows.residual(residual)
        if dot(residual, residual / diagonal) <= round_off:
            ending = Ending.CONVERGED
            break
        descent = -precondition(residual)
        remaining = -dot(descent, residual)
        if remaining <= 0:  # Rounding spoilt the preconditioner.
            descent = -rows.tangent(residual / diagonal)
            remaining = -dot(descent, residual)
            previous = np.inf
        # The first step is always taken: the caller's own test has asked for progress.
        if remaining <= 0 or (value < start.value and remaining <= tolerance * abs(value)):
            ending = Ending.CONVERGED
            break
        direction = rows.tangent(descent + remaining / previous * direction)
        step = basis.extend(direction)
        product = problem.product(step)
        curvature = problem.curvature(step, product)
        least = LEAST_CURVATURE * dot(direction, diagonal * direction)
        if least == 0:
            break
        slope = dot(direction, residual)
        length = -slope / max(abs(curvature), least)
        v += length * step
        gradient += length * product
        reduction = -length * (slope + length * curvature / 2)
        value -= reduction
        stalls = stalls + 1 if MOST_CG_STEPS * reduction <= tolerance * abs(value) else 0
        if curvature <= least or stalls == MOST_STALLS:
            break
        residual = residual + length * basis.restrict(product)
        previous = remaining
    else:
        ending = Ending.STALLED if problem.is_dense else Ending.OUT_OF_STEPS
    has_drifted = problem.is_dense or start.value > MOST_CANCELLATION * abs(value)
    return problem.at(v, None if has_drifted else gradient - problem.linear), ending


def clip_on_face(problem: Quadratic, point: Point, sides: Array) -> Point:
    """Bring ``point`` within the bounds and simplices, with the active entries where they are."""
    admissible = problem.admissible
    if not admissible.layout.any((point.v < admissible.lower) | (point.v > admissible.upper)):
        return point
    push = np.abs(point.v)
    for block in admissible.simplices:
        push[block.entries] = block.sums(push).repeat(block.phases)
    problem.budget.spend(PASS)
    target = point.v + ACTIVE_PUSH * push * sides
    clipped, _ = project_nodes(admissible, problem.operator.diagonal, target)
    return problem.at(clipped)
