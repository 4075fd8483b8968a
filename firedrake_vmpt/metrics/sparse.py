"""The metric that the forms of all controls assemble to."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import cast

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from petsc4py import PETSc

from ..fem.measures import length_scale
from ..fem.nodal import component_masks
from ..fem.placement import placed
from ..linalg.factor import is_symmetric
from ..linalg.layout import Array, owned_rows
from ..linalg.operator import NegativeCurvatureError, Operator, SparseMatrix
from ..problem.problem import TapedPoint, TapedProblem
from ..subproblem.admissible import AdmissibleSet
from ..subproblem.face import Face
from ..subproblem.face_solver import FaceSolver
from ..subproblem.preconditioner import LinearAlgebra
from ..subproblem.quadratic import Quadratic
from .base import Choice
from .following import FOLLOWERS, Follower, PriorBlock, ShapeBlock, dominant
from .forms import assembled, block_diagonal, field_block, sobolev_form
from .kinds import H1, L2, Density, Euclidean, FormMetric, Prior, Shape

# Relative to the diagonal, a product or a residual of this size is rounding.
ROUNDING = 1e-14
# The conditions on constants have entries of size 1, so below this they count as 0.
RANK_TOLERANCE = 1e-8
# For H¹, the ratio of the diagonals of stiffness and mass is about this, over h².
STENCIL = 10


class AssembledBase:
    """One base metric for each control, as one block-diagonal matrix.

    Attributes
    ----------
    follows_slope, follows_shape
        Whether a part of it is in proportion to j', and whether one moves with a mesh.
    """

    def __init__(
        self,
        problem: TapedProblem,
        metrics: Sequence[Choice],
        x: Array,
        start: Callable[[], TapedPoint],
        algebra: LinearAlgebra,
    ) -> None:
        self._space = space = problem.model.space
        self._admissible, self._algebra = problem.admissible, algebra
        self._home = problem.model.reference
        self._x, self._at = x, start  # A bad metric is refused before j is evaluated.
        self._by_field = [
            metric if isinstance(metric, list) else [metric] * len(space.fields_of(control))
            for control, metric in enumerate(metrics)
        ]
        self._forms: dict[int, tuple[ufl.Form, fd.Function]] = {}
        for control, metric in enumerate(metrics):
            if isinstance(metric, FormMetric):
                self._forms[control] = self._user_form(control, metric, x)
        self._followers: dict[int, Follower] = {
            control: FOLLOWERS[type(metric)](problem, control, metric)
            for control, metric in enumerate(metrics)
            if type(metric) in FOLLOWERS
        }
        self._varies = any(at in set(form.coefficients()) for form, at in self._forms.values())
        self._added: dict[int, float] = {}
        self._scaled: tuple[Array, SparseMatrix] | None = None
        self._is_outdated = False
        self.follows_slope = any(isinstance(metric, Density) for metric in metrics)
        self.follows_shape = any(isinstance(metric, Shape) for metric in metrics)
        of_fields = [m for c, m in enumerate(metrics) if not space.fields_of(c)[0].is_global]
        weights = [float(m.weight) if isinstance(m, Prior) else 0.0 for m in of_fields]
        self._softest = 1 / max(min(weights), 1.0) if weights and all(weights) else None
        self._renew()
        self._added = self._missing_l2()
        if self._added:
            self._renew()

    def operator(self, point: TapedPoint, factors: Array | None) -> Operator:
        """Return the matrix there, with its curvature multiplied by a factor for each entry."""
        followers = self._followers.values()
        is_new = (self._varies or followers) and self._space.layout.any(point.x != self._x)
        self._x, self._at = point.x, lambda: point
        has_moved = is_new and (self._varies or any(f.is_stale(point) for f in followers))
        if has_moved or self._is_outdated:
            self._renew()
        if factors is None:
            return self._relieved(Operator(self.matrix, softest=self._softest), point, 1.0)
        if self._scaled is None or self._scaled[0] is not factors:
            self._scaled = (factors, self.matrix.scaled(factors))
        softest = self._softest and self._softest / self._space.layout.max(factors)
        return self._relieved(Operator(self._scaled[1], softest=softest), point, factors)

    def _relieved(self, operator: Operator, point: TapedPoint, factors: Array | float) -> Operator:
        for follower in self._followers.values():
            if isinstance(follower, ShapeBlock):
                columns = follower.relief(point) * np.sqrt(factors)
                operator = operator.plus_low_rank(columns, -np.eye(len(columns)))
        return operator

    def outdate(self) -> None:
        """Have the matrix assembled again, since a weight in it may have changed."""
        self._is_outdated = True

    def check_weights(self) -> None:
        """Raise `NegativeCurvatureError` if the user's forms or weights are indefinite."""
        weights = [
            getattr(m, name, 0) for ms in self._by_field for m in ms for name in ("weight", "l2")
        ]
        if self._forms or not all(isinstance(w, int | float | fd.Constant) for w in weights):
            self._check_definite()

    def _renew(self) -> None:
        self._scaled, self._is_outdated = None, False
        has_prior = any(isinstance(f, PriorBlock) for f in self._followers.values())
        try:
            self.matrix = self._assemble(is_mending=False)
            if has_prior:
                self._check_definite()
        except NegativeCurvatureError:
            if not has_prior:
                raise
            self.matrix = self._assemble(is_mending=True)

    def _check_definite(self) -> None:
        check_definite(self.matrix, self._admissible.steps_from(self._x), self._algebra)

    def _user_form(
        self, control: int, metric: FormMetric, x: Array
    ) -> tuple[ufl.Form, fd.Function]:
        fields = self._space.fields_of(control)
        if any(field.is_global for field in fields):
            raise ValueError(
                f"FormMetric cannot act on {self._space.name(control)}, which holds a number or a "
                "Real space. Use L2(weight) for it."
            )
        iterate = self._space.fill(fd.Function(self._space.whole_space(control)), control, x)
        space = iterate.function_space()
        form = metric.form(fd.TrialFunction(space), fd.TestFunction(space), iterate)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise TypeError("The function of FormMetric must return a bilinear form in p and y.")
        return form, iterate

    def _assemble(self, is_mending: bool) -> SparseMatrix:
        space, blocks = self._space, list[tuple[slice, PETSc.Mat | Array]]()
        for control, metrics in enumerate(self._by_field):
            if control in self._forms:
                blocks.append((space.entries_of(control), self._form_block(control)))
                continue
            if follower := self._followers.get(control):
                block = follower.block(self._at())
                if is_mending and isinstance(block, PETSc.Mat):
                    block = dominant(block)
                blocks.append((space.entries_of(control), block))
                continue
            for field, metric in zip(space.fields_of(control), metrics, strict=True):
                used = cast(L2 | H1 | Euclidean, metric)
                if isinstance(metric, H1) and control in self._added and not field.is_global:
                    used = H1(metric.weight, metric.weight * self._added[control])
                with placed(self._home):
                    blocks.append((field.entries, field_block(field, used, space.name(control))))
        matrix = block_diagonal(space, blocks)
        diagonal = matrix.petsc.getDiagonal().array_r
        if space.layout.any(~np.isfinite(diagonal)):
            raise ValueError("The metric has entries that are NaN or infinite. Check its weights.")
        if space.layout.any(diagonal < 0):
            raise NegativeCurvatureError
        if not space.layout.any(diagonal > 0):
            raise ValueError("The metric is zero on the control. Add an L2 term to its form.")
        return matrix

    def _form_block(self, control: int) -> PETSc.Mat:
        form, iterate = self._forms[control]
        self._space.fill(iterate, control, self._x)
        if control in self._added:
            form = form + sobolev_form(iterate.function_space(), 0, self._added[control])
        follows = self._home and self._varies
        with placed(self._at().evaluation.configuration.placement if follows else self._home):
            matrix = assembled(form)
        if np.isfinite(matrix.norm()) and not is_symmetric(matrix):
            raise ValueError("The form of FormMetric is not symmetric: a(p, y) must equal a(y, p).")
        return matrix

    def _missing_l2(self) -> dict[int, float]:
        """Find the controls to which a constant can be added that the metric does not see."""
        space, layout = self._space, self._space.layout
        masks = [
            (control, number, space.entries_of(control).start + np.flatnonzero(mask))
            for control, metrics in enumerate(self._by_field)
            if any(isinstance(metric, H1 | FormMetric) for metric in metrics)
            for number, mask in enumerate(component_masks(space.fields_of(control)))
        ]
        # The controls do not couple, so one product serves a component of each.
        constants: dict[int, Array] = defaultdict(lambda: np.zeros(layout.size))
        for _, number, entries in masks:
            constants[number][entries] = 1.0
        images = {number: np.abs(self.matrix(vector)) for number, vector in constants.items()}
        owners, unseen = [], []
        for control, number, entries in masks:
            sums = [
                images[number][space.entries_of(control)].sum(),
                self.matrix.diagonal[entries].sum(),
            ]
            if (totals := layout.sum(sums))[0] <= ROUNDING * totals[1]:
                owners.append(control)
                unseen.append(entries)
        if not unseen:
            return {}
        columns, starts = np.concatenate(unseen), np.cumsum([0, *map(len, unseen)])
        vectors = (np.ones(len(columns)), columns, starts)
        shape = (len(unseen), layout.size)
        combinations = _admissible_combinations(
            self._admissible, scipy.sparse.csr_array(vectors, shape)
        )
        free = np.abs(combinations).sum(axis=1) > RANK_TOLERANCE
        return {control: self._l2_weight(control) for control in np.array(owners)[free].tolist()}

    def _l2_weight(self, control: int) -> float:
        """Return 1/|Ω|^(2/d) for H1, and about the same multiple of any other form's weight."""
        space = self._space
        mesh = space.fields_of(control)[0].mesh
        if control not in self._forms:
            return 1 / length_scale(mesh) ** 2
        own = self._forms[control][1].function_space()
        mass = assembled(sobolev_form(own, 0, 1.0)).getDiagonal().sum()
        spacing = (space.comm.allreduce(mesh.cell_set.size)) ** (-1 / mesh.topological_dimension)
        stiffness = space.comm.allreduce(self.matrix.diagonal[space.entries_of(control)].sum())
        return stiffness / mass * spacing**2 / STENCIL


def check_definite(matrix: SparseMatrix, steps: AdmissibleSet, algebra: LinearAlgebra) -> None:
    """Raise `NegativeCurvatureError` if a solve on all admissible directions meets any."""
    diagonal, rows = matrix.petsc.getDiagonal().array_r, owned_rows(matrix.petsc)
    layout, lack = steps.layout, np.maximum(abs(rows).sum(axis=1) - 2 * diagonal, 0.0)
    if not layout.any(lack > ROUNDING * diagonal):
        return  # By Gershgorin's theorem.
    operator, chosen = (
        Operator(matrix),
        algebra.choose(layout.count(~steps.pinned), layout.comm.size, 0),
    )
    if chosen.get("pc_type") != "cholesky":
        # Multigrid would invert the negative modes too, and so hide them from conjugate gradients.
        operator = Operator(matrix.plus_diagonal(2 * lack)).plus_action(lambda v: -2 * lack * v)
    noise = np.random.default_rng(layout.comm.rank).normal(size=layout.size)
    problem = Quadratic(operator, noise * np.sqrt(matrix.diagonal), steps)
    face = Face(-steps.pinned.astype(np.int8), -steps.equalities.astype(np.int8))
    with closing(FaceSolver(algebra)) as faces:
        faces.minimise(problem, face, problem.origin, np.zeros(len(steps.rows)), ROUNDING)


def _admissible_combinations(admissible: AdmissibleSet, vectors: scipy.sparse.csr_array) -> Array:
    """Return a basis of the combinations that keep pinned entries, equalities and nodal sums."""
    layout, rows = admissible.layout, admissible.rows[admissible.equalities]
    sizes = layout.sum(np.abs(rows).sum(axis=1))
    kept = layout.sum(rows @ vectors.T) / np.where(sizes > 0, sizes, 1.0)[:, None]
    conditions: list[Array] = [
        kept,
        np.diag(layout.sum(vectors @ admissible.pinned.astype(float)) > 0),
    ]
    for block in admissible.simplices:
        conditions.append(layout.sum(vectors[:, block.entries].sum(axis=1))[None] > 0)
    # The extra 1 gives the rank decision an absolute scale.
    stacked = scipy.linalg.block_diag(np.vstack(conditions), 1.0)
    return scipy.linalg.null_space(stacked, rcond=RANK_TOLERANCE)[:-1]
