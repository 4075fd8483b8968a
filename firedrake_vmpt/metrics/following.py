"""The base metrics that are read from the problem, and follow the iterate."""

from functools import cached_property
from typing import Protocol, cast

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..fem.measures import lumped
from ..linalg.layout import Array, Layout, owned_rows, set_option
from ..problem.problem import TapedPoint, TapedProblem
from .kinds import Density, Prior, Shape
from .patterns import pattern

# A prior may be blind to constants or ramps. They get this share of its curvature on one wave.
SHIFT = 1e-2
# The asymptotes lie this share of the width beyond the bounds, which keeps the first steps short.
ASYMPTOTE = 0.5
# No entry counts as pulled by less than this share of the mean, or it would jump between bounds.
LEAST_PULL = 0.1
# The first step of a shape strains the cells at its boundary by about this much.
FIRST_STRAIN = 0.3


class Follower(Protocol):
    """One control's block of the base metric."""

    def is_stale(self, point: TapedPoint) -> bool:
        """Tell whether the block differs at this new iterate."""

    def block(self, point: TapedPoint) -> PETSc.Mat | Array:
        """Return the matrix, or its diagonal if that is all there is."""


class PriorBlock:
    """weight·(R + S), with the Hessian R of j's local terms and a small diagonal S."""

    def __init__(self, problem: TapedProblem, control: int, metric: Prior) -> None:
        self._model, self._control, self._weight = problem.model, control, float(metric.weight)
        self._weights: list[float] = []

    @cached_property
    def _wave(self) -> Array:
        fields = self._model.space.fields_of(self._control)
        return np.concatenate([pattern(field, False, 0) for field in fields])

    def is_stale(self, point: TapedPoint) -> bool:
        assert self._model.prior is not None
        is_varying = self._control in self._model.prior.varies
        return is_varying or point.evaluation.prior_weights is not self._weights

    def hessian(self, point: TapedPoint) -> PETSc.Mat | None:
        self._weights = point.evaluation.prior_weights
        factor = self._weight * self._model.functional.scale
        return self._model.prior_at(point.evaluation).matrix(self._control, self._weights, factor)

    def block(self, point: TapedPoint) -> PETSc.Mat:
        if (matrix := self.hessian(point)) is None:
            name = self._model.space.name(self._control)
            raise ValueError(
                f"Prior finds no term of j that is curved in {name} and that the state does not "
                "reach. It reads fields, but no numbers or Real spaces. Use L2 or H1 instead."
            )
        return self.shifted(matrix if is_proper(matrix) else self._tamed(matrix))

    def _tamed(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Stand in for a Hessian that is infinite, as that of φ^1.5 is at 0, or that vanishes."""
        space, rows = self._model.space, owned_rows(matrix)
        masses = np.concatenate([lumped(field) for field in space.fields_of(self._control)])
        layout, diagonal = Layout(space.comm, len(masses)), matrix.getDiagonal().array_r
        is_finite = np.isfinite(diagonal)
        stiffest = layout.max(np.append(diagonal[is_finite] / masses[is_finite], 0.0)) or 1.0
        rows.data[~np.isfinite(rows.data)] = 0.0
        is_lost = ~is_finite | (not layout.any(rows.data))
        added = scipy.sparse.diags_array(
            is_lost * stiffest * masses, offsets=layout.start, shape=rows.shape
        )
        return layout.matrix(rows + added)

    def shifted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        wave, image, diagonal = (
            matrix.createVecRight(),
            matrix.createVecLeft(),
            matrix.getDiagonal(),
        )
        wave.array[:] = self._wave
        matrix.mult(wave, image)
        sizes = np.abs(diagonal.array_r)
        sizes[sizes == 0] = self._model.space.comm.allreduce(sizes.sum()) / diagonal.getSize()
        total = self._model.space.comm.allreduce(self._wave**2 @ sizes)
        diagonal.array[:] = SHIFT * abs(image.dot(wave)) / (total or 1.0) * sizes
        set_option(matrix, PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix


class DensityBlock:
    """The curvature of the method of moving asymptotes, with the asymptotes held."""

    def __init__(self, problem: TapedProblem, control: int, metric: Density) -> None:
        space, admissible = problem.model.space, problem.admissible
        if not is_between_bounds(problem, control):
            raise ValueError(
                f"Density needs a lower and an upper bound at every node of {space.name(control)}, "
                "or a Simplex. Give bounds, or use L2 or H1 instead."
            )
        self._comm, self._entries = space.comm, space.entries_of(control)
        self._weight, self._simplices = float(metric.weight), admissible.simplices
        self._lower, self._upper = admissible.lower[self._entries], admissible.upper[self._entries]
        self._masses = np.concatenate([lumped(field) for field in space.fields_of(control)])
        self._labels = problem.parts.labels[self._entries]
        self._parts = len(problem.parts.is_number)
        self._is_free = ~admissible.pinned[self._entries]
        widths = np.where(self._is_free, self._upper - self._lower, 0.0)
        self._widths = np.where(self._is_free, widths, self._means(widths * self._masses))

    def is_stale(self, point: TapedPoint) -> bool:
        return True

    def block(self, point: TapedPoint) -> Array:
        x, pull = point.x[self._entries], point.gradient.copy()
        for block in self._simplices:  # Only the differences between a node's phases matter.
            block.of(pull)[:] -= block.of(pull).max(axis=1, keepdims=True)
        pull = pull[self._entries]
        sizes = np.abs(pull) + LEAST_PULL * self._masses * self._means(np.abs(pull))
        behind = np.where(pull <= 0, x - self._lower, self._upper - x)
        return np.asarray(2 * self._weight * sizes / (behind + ASYMPTOTE * self._widths))

    def _means(self, loads: Array) -> Array:
        """Return, at each entry, the mean density of its part's loads, or 1 in place of 0."""
        sums = [
            np.bincount(self._labels, v * self._is_free, self._parts) for v in (loads, self._masses)
        ]
        totals, masses = self._comm.allreduce(np.array(sums))
        means = np.divide(totals, masses, out=np.ones_like(totals), where=totals > 0)
        return means[self._labels]


class ShapeBlock:
    """The stiffness of the mesh that the control displaces."""

    def __init__(self, problem: TapedProblem, control: int, metric: Shape) -> None:
        if control not in problem.stiffnesses:
            raise ValueError(
                f"Shape needs a continuous vector field that moves its own mesh on the tape, as in "
                f"mesh.coordinates.assign(mesh.coordinates + move), and "
                f"{problem.model.space.name(control)} is none. Use L2 or H1 for it."
            )
        self._entries = problem.model.space.entries_of(control)
        self._stiffness, self._weight = problem.stiffnesses[control], float(metric.weight)

    def is_stale(self, point: TapedPoint) -> bool:
        return True

    def block(self, point: TapedPoint) -> PETSc.Mat:
        block = self._stiffness.matrix(point.evaluation).copy()
        block.scale(self._weight)
        return block

    def relief(self, point: TapedPoint) -> Array:
        own = self._stiffness.relief(point.evaluation)
        rows = np.zeros((len(own), len(point.x)))
        rows[:, self._entries] = np.sqrt(self._weight) * own
        return rows


def shape_weight(problem: TapedProblem, control: int, point: TapedPoint) -> float:
    """Return the weight at which the forces of j, or else of the constraints, cause a strain."""
    stiffness, own = problem.stiffnesses[control], problem.model.space.entries_of(control)
    layout, diagonal = problem.admissible.layout, stiffness.matrix(point.evaluation).getDiagonal()
    resistance = diagonal.array_r * stiffness.spacings()
    for forces in (point.evaluation.gradient, point.gradient, *point.jacobian):
        sizes = np.abs(forces * ~problem.admissible.pinned)[own]
        if total := layout.sum(sizes.sum()):
            return float(layout.dot(sizes, sizes / resistance) / total / FIRST_STRAIN)
    return 1.0


def is_between_bounds(problem: TapedProblem, control: int) -> bool:
    admissible, entries = problem.admissible, problem.model.space.entries_of(control)
    return not admissible.layout.any(
        np.isinf([admissible.lower[entries], admissible.upper[entries]])
    )


def is_proper(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix is finite, and not zero."""
    return 0 < cast(float, matrix.norm()) < np.inf


def dominant(matrix: PETSc.Mat) -> PETSc.Mat:
    """Make a matrix positive definite, by a diagonal that outweighs the rest of its row."""
    diagonal = matrix.getDiagonal()
    own = np.abs(diagonal.array_r)
    rest = abs(owned_rows(matrix)).sum(axis=1) - own
    diagonal.array[:] = np.maximum(own, rest) + SHIFT * np.abs(own - rest)
    matrix.setDiagonal(diagonal)
    return matrix


FOLLOWERS: dict[type, type] = {Prior: PriorBlock, Density: DensityBlock, Shape: ShapeBlock}
